"""The regressors that correct an outcome for selection, on arrays. Nothing here is public."""
