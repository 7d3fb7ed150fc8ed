"""Keys: 64-bit hashes of ids and labels, which are the same in any table that holds them.

They match cases across tables and partitions without comparing ids. They also serve as random
numbers that follow a case wherever it is.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from gevlogit._types import ColumnName, Floats
from gevlogit.data._labels import encode
from gevlogit.data._rows import Rows

Keys = NDArray[np.uint64]

#: An odd multiplier, 2⁶⁴ over the golden ratio, that sets small numbers far apart.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def keys_of(values: pd.Series | pd.Index) -> Keys:
    """Make a key for each id or label, from its text. So 7, 7.0 and "7" have the same."""
    if isinstance(values, pd.MultiIndex):
        return joined(*(keys_of(values.get_level_values(k)) for k in range(values.nlevels)))
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu":
        # Whole numbers are already plain labels. Ids may be millions, and `encode` sorts them.
        codes, distinct = pd.factorize(values.to_numpy())
        labels = distinct.tolist()
    else:
        codes, labels = encode(pd.Series(values))
    # A missing value has the code -1, and so takes the last text.
    texts = np.array([str(label) for label in [*labels, np.nan]], dtype=object)
    return pd.util.hash_array(texts, categorize=False)[codes]


def joined(keys: Keys, *others: ArrayLike) -> Keys:
    """Make a key for each combination, broadcast. The ``others`` are keys or whole numbers."""
    for other in others:
        keys = _hashed(_hashed(keys) + np.atleast_1d(other).astype(np.uint64) * _GOLDEN)
    return keys


def case_keys(rows: Rows, columns: Iterable[ColumnName]) -> Keys:
    """Make a key for each case from its id and its cells in some columns, in any order of rows."""
    names = [name for name in columns if name in rows.table.columns]
    cells = rows.table[names].take(rows.row_numbers()[: rows.n_listed])
    row_keys = pd.util.hash_pandas_object(cells, index=False).to_numpy()
    sums = np.zeros(len(rows.cases), dtype=np.uint64)
    np.add.at(sums, rows.case[: rows.n_listed], row_keys)
    return joined(keys_of(rows.cases), sums)


def uniforms(keys: Keys) -> Floats:
    """Turn each key into a number strictly between 0 and 1, from 52 bits, which a float holds."""
    return ((_hashed(keys) >> np.uint64(12)) + 0.5) / 2**52


def _hashed(keys: Keys) -> Keys:
    return pd.util.hash_array(keys.ravel()).reshape(keys.shape)
