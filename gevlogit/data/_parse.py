"""An older path to these names, which `_formula` holds."""

from gevlogit.data._formula import parse, read_sum, split_outside

__all__ = ["parse", "read_sum", "split_outside"]
