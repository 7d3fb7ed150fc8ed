"""Discrete choice models in the manner of statsmodels."""
