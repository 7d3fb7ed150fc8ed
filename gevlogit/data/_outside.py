"""The alternative of choosing nothing, whose rows a table may leave implied."""

from __future__ import annotations

from typing import Any

import pandas as pd

from gevlogit._types import Bools
from gevlogit.data._positions import POSITION
from gevlogit.data._table import get_column
from gevlogit.data._values import encode, locate

#: A column that marks part of a larger table, which does have rows for the outside alternative.
LISTED = "<outside is listed>"
#: The outside alternative's nest where the table gives it none. It is alone there.
OWN_NEST = "<outside>"


def is_listed(alt: Any, outside: Any, table: pd.DataFrame) -> bool:
    """Whether the table has rows for the outside alternative, on offer or not."""
    if LISTED in table.columns or alt == POSITION or not len(table):
        return LISTED in table.columns
    return bool((locate(encode(get_column(table, alt))[1], [outside]) >= 0).any())


def with_label(values: pd.Series, rows: Bools, label: Any) -> pd.Series:
    """A column of labels with another one on some rows."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        known = list(values.dtype.categories)
        (where,) = locate([label], known)
        found = values.copy() if where >= 0 else values.cat.add_categories([label])
        label = label if where < 0 else known[where]
    else:
        alike = values.dtype == "int64" and type(label) is int
        found = values.copy() if alike else values.astype(object)
    found[rows] = label
    return found
