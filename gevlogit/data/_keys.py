"""Hashes of ids and labels, which are the same in any table that holds them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gevlogit._types import Floats
from gevlogit.data._rows import Rows
from gevlogit.data._values import encode

Keys = NDArray[np.uint64]

#: An odd multiplier, 2⁶⁴ over the golden ratio, that sets small numbers far apart.
_SPREAD = np.uint64(0x9E3779B97F4A7C15)


def _mixed(keys: Keys) -> Keys:
    return pd.util.hash_array(keys.ravel()).reshape(keys.shape)


def joined(keys: Keys, *others: Any) -> Keys:
    """A key for each combination, broadcast. The others are keys or whole numbers."""
    for other in others:
        keys = _mixed(_mixed(keys) + np.atleast_1d(other).astype(np.uint64) * _SPREAD)
    return keys


def keys_of(values: pd.Series | pd.Index) -> Keys:
    """A key for each id or label. 7, 7.0 and "7" have the same."""
    if isinstance(values, pd.MultiIndex):
        return joined(*(keys_of(values.get_level_values(k)) for k in range(values.nlevels)))
    codes, labels = encode(pd.Series(values))
    texts = [str(label) for label in [*labels, np.nan]]
    return pd.util.hash_array(np.array(texts, dtype=object))[codes]


def case_keys(rows: Rows, columns: Iterable[Any]) -> Keys:
    """A key for each case, from its id and its cells in some columns, in any order of the rows."""
    names = [name for name in columns if name in rows.table.columns]
    cells = rows.table[names].take(rows.row_numbers()[: rows.n_listed])
    sums = np.zeros(len(rows.cases), dtype=np.uint64)
    row_keys = pd.util.hash_pandas_object(cells, index=False).to_numpy()
    np.add.at(sums, rows.case[: rows.n_listed], row_keys)
    return joined(keys_of(rows.cases), sums)


def uniforms(keys: Keys) -> Floats:
    """A number strictly between 0 and 1 for each key."""
    return ((_mixed(keys) >> np.uint64(12)) + 0.5) / 2**52
