"""An older path to these names, which `_formula` holds."""

from gevlogit.data._formula import Columns, Factor, Resolver

__all__ = ["Columns", "Factor", "Resolver"]
