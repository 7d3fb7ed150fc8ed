"""The results classes, in the manner of statsmodels. They hold docstrings, and delegate."""
