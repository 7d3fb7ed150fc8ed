"""Discrete choice models in the manner of statsmodels."""

from gevlogit import shocks

__all__ = ["shocks"]
