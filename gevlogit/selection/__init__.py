"""Corrections for selection, and the model and the fit of an outcome seen only after a choice."""
