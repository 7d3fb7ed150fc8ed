"""Type aliases shared by every layer."""

from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]

#: The name of an alternative, a nest or a level, as it stands in the user's table.
Label: TypeAlias = Hashable
#: The name of a column. A tuple of names is an id made of several columns.
ColumnName: TypeAlias = Hashable
#: A user's table: a pandas, Polars or Dask DataFrame, an Arrow table, or a dict of columns.
#: These share no base class, and only pandas need be installed.
Table: TypeAlias = Any
#: The plain values from which an object is saved and rebuilt, by their keys in the saved format.
State: TypeAlias = dict[str, Any]
#: What starts a stream of random numbers, as ``numpy.random.default_rng`` takes it.
Seed: TypeAlias = int | np.random.Generator | None
