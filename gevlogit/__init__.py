"""Discrete choice models in the manner of statsmodels."""

from gevlogit import shocks, welfare

__all__ = ["shocks", "welfare"]
