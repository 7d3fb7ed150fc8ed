"""``subset=``: the rows of a table to fit.

A subset may leave out a row that a case chose. Each kind of response says what then happens to the
case, in `Response.without_rows`.
"""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, show
from gevlogit._findings import Finding, Note
from gevlogit._types import Bools
from gevlogit.data._formula._code import some_rows
from gevlogit.data._labels import encode
from gevlogit.data._roles import with_positions
from gevlogit.data._schema import Schema
from gevlogit.data._table import UserArray, as_column, get_column, to_pandas
from gevlogit.data._values import as_flags

#: The column in which a Dask DataFrame carries its mask.
SUBSET = "<subset>"
_FORMS = "subset= takes True or False for each row, the name of such a column, or index labels."


def subset_mask(table: pd.DataFrame, subset: UserArray) -> Bools:
    """Mark the rows that a mask, the name of a mask's column or some labels of the index pick."""
    if isinstance(subset, str):
        return _read_mask(get_column(table, subset), f"Column {show(subset)}, given as subset=,")
    if isinstance(subset, slice):
        return _mask_of_labels(table, subset)
    if isinstance(subset, set | range | tuple):
        subset = list(subset)
    if isinstance(subset, Hashable):
        raise DataError(f"{_FORMS} It is {subset!r}.")
    values = to_pandas(subset)
    if pd.api.types.infer_dtype(values) != "boolean":
        return _mask_of_labels(table, values)
    return _read_mask(pd.Series(as_column(table, "subset", subset)), "subset=")


def _read_mask(values: pd.Series, what: str) -> Bools:
    """Read a column of yes and no. ``what`` names it in an error."""
    flags = as_flags(values)
    if not (flags >= 0).all():
        example = values[~(flags >= 0)].iloc[0]
        raise DataError(f"{what} must be true or false on every row, but holds {show(example)}.")
    return np.asarray(flags == 1)


def _mask_of_labels(table: pd.DataFrame, labels: UserArray) -> Bools:
    """Mark the rows that ``table.loc[labels]`` would give."""
    if np.ndim(labels) == 1 and pd.Index(labels).has_duplicates:
        raise DataError(
            f"subset= repeats the index label {show(pd.Index(labels).value_counts().index[0])}. If "
            "it is a mask of 1 and 0, pass it with .astype(bool). To count rows several times, use "
            "freq_weights=."
        )
    try:
        picked = pd.Series(np.arange(len(table)), index=table.index).loc[labels]
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(f"{_FORMS} These are not all in the table's index: {error}") from error
    return np.isin(np.arange(len(table)), picked)


def take_subset(schema: Schema, mask: Bools, table: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    """Return the table's rows to fit, and how many cases were lost with the row that they chose."""
    roles = schema.roles
    table = with_positions(roles, table)
    if not roles.long or mask.all():
        return table[mask], 0

    # Only the cases that lose some of their rows are read. Rows with no id are in case 0.
    case = encode(get_column(table, roles.case))[0] + 1
    n_kept, n_rows = np.bincount(case, mask), np.bincount(case)
    is_cut = (n_kept > 0) & (n_kept < n_rows)
    rows = np.flatnonzero(is_cut[case] & (case > 0))
    if not len(rows):
        return table[mask], 0
    get = some_rows(partial(get_column, table), rows)
    lost, changes = schema.response.without_rows(get, case[rows], ~mask[rows])

    table = table.copy(deep=False)
    for name, values in changes.items():
        column = get_column(table, name).to_numpy(dtype=object, copy=True)
        column[rows] = values
        table[name] = column
    return table[mask & ~np.isin(case, lost)], len(lost)


def report_subset(n_rows: int, n_lost: int) -> list[Note]:
    """Refuse an empty subset. Warn of the cases lost, and return a note on them."""
    if not n_rows:
        reason = " Every case that it keeps chose a row that it leaves out." if n_lost else ""
        raise DataError(f"subset= leaves no row to fit.{reason} Check the mask or the labels.")
    if not n_lost:
        return []
    note = f"Cases dropped because they chose a row that subset= leaves out: {n_lost:,}."
    return [Finding("cases dropped", note).warn()]
