"""An older path to these names, which `_learn` holds."""

from gevlogit.data._learn import learn_transforms

__all__ = ["learn_transforms"]
