"""Signs that a table or a formula is not what its author meant."""

from __future__ import annotations

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, show, suggest
from gevlogit._types import Floats
from gevlogit.data._factor import Columns, Factor
from gevlogit.data._values import as_numbers

_COMMON = 20
_GROSS = 1e7


def strays(column: Any, rows: Counter[Any]) -> list[str]:
    """A label on a single row, where the others are common."""
    lone = [label for label, count in rows.items() if count == 1]
    common = [label for label, count in rows.items() if count >= _COMMON]
    if not lone or len(lone) + len(common) < len(rows) or len(lone) > len(common):
        return []
    return [
        f"In column {show(column)}, {first_few(lone)} is on only one row, yet counts as an "
        f"alternative of its own. {suggest(lone[0], common)}"
    ]


def outlier(name: str, values: Floats) -> str | None:
    """A value so far beyond the rest that it swamps their digits."""
    sizes = np.sort(np.abs(values[:: len(values) // 200 + 1]))
    sizes = sizes[sizes > 0]
    if len(sizes) < 10:
        return None
    typical, largest = sizes[len(sizes) * 8 // 10], max(values.max(), -values.min())
    if not _GROSS * typical < largest < np.inf:
        return None
    return (
        f"{name} reaches a size of {largest:.0e}, where most values are below {typical:.0e}. If "
        "that is a code for a missing value, make it NaN: as it is, it can spoil the fit."
    )


def _one_row(get: Columns, row: int, name: Any) -> pd.Series:
    return get(name).iloc[[row]].reset_index(drop=True)


def is_rowwise(factor: Factor, get: Columns, value: Any) -> bool:
    """Whether rows keep their values when alone: the ends, the middle and the extremes."""
    whole = np.asarray(value)
    rows = {0, len(whole) // 2, len(whole) - 1}
    for column in (get(name) for name, _ in factor.columns):
        if pd.api.types.is_numeric_dtype(column):
            numbers = as_numbers(column)
            rows |= {int(numbers.argmin()), int(numbers.argmax())}
    for row in rows:
        try:
            alone = np.asarray(factor.evaluate(partial(_one_row, get, row), 1))
        except DataError:
            return False
        if whole.dtype.kind == alone.dtype.kind == "f":
            if not np.allclose(alone[0], whole[row], rtol=1e-9, atol=1e-300, equal_nan=True):
                return False
        elif np.any(alone[0] != whole[row]):
            return False
    return True
