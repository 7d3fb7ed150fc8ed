"""An older path to these names, which `_formula` holds."""

from gevlogit.data._formula import caller_names

__all__ = ["caller_names"]
