"""What the fit's data teach: the alternatives, their groups, and the formula's factors.

Every step maps a function over chunks of whole cases and merges the answers, so one table in
memory and many Dask partitions take the same path.
"""

from gevlogit.data._learn._factors import learn_transforms
from gevlogit.data._learn._survey import Survey, learn

__all__ = ["Survey", "learn", "learn_transforms"]
