"""An older path to these names, which `_learn` holds."""

from gevlogit.data._learn import alphabetical, is_id

__all__ = ["alphabetical", "is_id"]
