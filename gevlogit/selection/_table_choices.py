"""The choices that a table holds, read through the left side of the first stage's formula."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, name_cases, show
from gevlogit._types import Ints
from gevlogit.data._formula import Factor, Part, refuse_pooled_terms, some_rows
from gevlogit.data._table import column_names, get_column
from gevlogit.data._values import as_flags, encode, locate
from gevlogit.selection._first_stage import FirstStage
from gevlogit.selection._outcome_table import OutcomeTable


def _responses(left: Factor, table: OutcomeTable) -> tuple[Ints, pd.Series]:
    """The rows that have a response, and its values there."""
    get = partial(get_column, table.table)
    rows: Ints = table.rows
    for name in left.data_columns():
        rows = table.filled(get(name), rows)
    refuse_pooled_terms(Part([left]))
    return rows, pd.Series(left.evaluate(some_rows(get, rows), len(rows)))


def choices_in(first: FirstStage, table: OutcomeTable, labels: list[Any]) -> Ints | None:
    """Each case's choice among the labels, or −1 if it has no row; None if the table has none."""
    left, names = first.left_side, column_names(table.table)
    if left is None or not all(name in names for name in left.data_columns()):
        return None
    rows, values = _responses(left, table)
    chosen = np.full(table.n_cases, -1)
    if first.alt is not None and ((flags := as_flags(values)) >= 0).all():
        if first.alt not in names:
            return None
        if first.implied is not None:
            chosen[table.case[rows]] = locate([first.implied], labels)[0]
        rows = rows[flags == 1]
        values = get_column(table.table, first.alt).take(rows)
    codes, found = encode(values)
    cases, codes = table.case[rows], np.append(locate(found, labels), -1)[codes]
    chosen[cases] = codes
    odd = table.present & (chosen < 0)
    odd[cases[chosen[cases] != codes]] = True
    if odd.any():
        what = f"Column {show(left.columns[0][0])}" if left.is_column else left.name
        wanted = "0 or 1" if labels == [0, 1] else f"one choice among {first_few(labels)}"
        raise DataError(
            f"{what} is not {wanted} in {name_cases(table.ids.used[odd])}. "
            "Correct it, or drop the column to count each case by its probabilities."
        )
    return chosen
