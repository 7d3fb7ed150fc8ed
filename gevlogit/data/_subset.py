"""``subset=``: the rows of a table to use, less the cases that chose one of the others."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, show
from gevlogit._findings import Finding, Note
from gevlogit._types import Bools
from gevlogit.data._formula import some_rows
from gevlogit.data._positions import with_positions
from gevlogit.data._schema import Schema
from gevlogit.data._table import as_column, get_column, to_pandas
from gevlogit.data._values import as_flags, encode

#: The column in which a Dask DataFrame carries its mask.
SUBSET = "<subset>"
_FORMS = "subset= takes True or False for each row, the name of such a column, or index labels."


def subset_mask(table: pd.DataFrame, subset: Any) -> Bools:
    """Which rows a mask, the name of a mask's column or some labels of the index pick."""
    if isinstance(subset, str):
        return _checked(get_column(table, subset), f"Column {show(subset)}, given as subset=,")
    if isinstance(subset, slice):
        return _labelled(table, subset)
    if isinstance(subset, Hashable) and not isinstance(subset, range | tuple):
        raise DataError(f"{_FORMS} It is {subset!r}.")
    values = subset if isinstance(subset, pd.Index) else to_pandas(subset)
    values = list(values) if isinstance(values, set | range | tuple) else values
    if pd.api.types.infer_dtype(values) != "boolean":
        return _labelled(table, values)
    return _checked(pd.Series(as_column(table, "subset", subset)), "subset=")


def _checked(values: pd.Series, what: str) -> Bools:
    flags = as_flags(values)
    if not (flags >= 0).all():
        odd = values[~(flags >= 0)].iloc[0]
        raise DataError(f"{what} must be true or false on every row, but holds {show(odd)}.")
    return np.asarray(flags == 1)


def _labelled(table: pd.DataFrame, labels: Any) -> Bools:
    if not isinstance(labels, slice) and np.ndim(labels) == 1 and pd.Index(labels).has_duplicates:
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
    """The table's rows to use, and how many cases were lost with the row that they chose."""
    roles = schema.roles
    table = with_positions(roles.case, roles.alt, table)
    if not roles.long or mask.all():
        return table[mask], 0
    # Only the cases that the mask runs through are read.
    case = encode(get_column(table, roles.case))[0] + 1
    kept, sizes = np.bincount(case, mask), np.bincount(case)
    cut = np.flatnonzero(((kept > 0) & (kept < sizes))[case] & (case > 0))
    if not len(cut):
        return table[mask], 0
    get = some_rows(partial(get_column, table), cut)
    lost, changes = schema.response.without_rows(get, case[cut], ~mask[cut])
    table = table.copy(deep=False)
    for name, values in changes.items():
        whole = get_column(table, name).to_numpy(dtype=object, copy=True)
        whole[cut] = values
        table[name] = whole
    return table[mask & ~np.isin(case, lost)], len(lost)


def report_subset(n_rows: int, n_lost: int) -> list[Note]:
    """Refuse an empty subset. Warn of the cases lost, and return a note on them."""
    if not n_rows:
        reason = " Every case that it keeps chose a row that it leaves out." * bool(n_lost)
        raise DataError(f"subset= leaves no row to fit.{reason} Check the mask or the labels.")
    if not n_lost:
        return []
    note = f"Cases dropped because they chose a row that subset= leaves out: {n_lost:,}."
    return [Finding("cases dropped", note).warn()]
