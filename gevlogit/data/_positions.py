"""Unlabelled alternatives. Without ``alt=``, a row's label is its number within its case."""

from __future__ import annotations

from typing import Any

import pandas as pd

from gevlogit.data._table import get_column
from gevlogit.data._values import encode

#: The column of those numbers, which takes the role of ``alt``.
POSITION = "<row>"


def with_positions(case: Any, alt: Any, table: pd.DataFrame) -> pd.DataFrame:
    """Number each case's rows from 1, if ``alt`` asks for that and the table has no numbers yet."""
    if alt != POSITION or POSITION in table.columns or not len(table):
        return table
    codes = encode(get_column(table, case))[0]
    table = table.copy(deep=False)
    table[POSITION] = pd.Series(codes).groupby(codes).cumcount().to_numpy() + 1
    return table
