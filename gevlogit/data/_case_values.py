"""The one rule by which values that a user gives, such as clusters, are matched to cases.

They may come with one for each row of a table, as a Series indexed by case id, or with one for each
case. The last is taken only where the table's order and the ids' order cannot be confused.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, name_cases
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._ids import differs_within
from gevlogit.data._table import UserArray, as_column


class CaseRows(NamedTuple):
    """How the rows of a table belong to cases."""

    table_index: pd.Index
    #: Each row's position among the cases, or −1 if it is not in use.
    case: Ints
    #: Reduces a value for each row, indexed from 0, to one for each case.
    by_case: Callable[[pd.Series], pd.Series]


def in_order_of(ids: pd.Index, others: pd.Index) -> pd.Index:
    """Put the columns of a joint id in the order that other ids have them."""
    same_columns = len(set(ids.names)) == ids.nlevels > 1 and set(ids.names) == set(others.names)
    return ids.reorder_levels(others.names) if same_columns else ids


def match_to_cases(
    given: UserArray,
    purpose: str,
    cases: pd.Index,
    tables: Sequence[CaseRows],
    has_id_column: bool,
    needed: Bools | None = None,
) -> pd.Series:
    """Return a value for each of the ``cases``, indexed from 0. Blanks are left to the caller.

    Values by row are read in the first of the ``tables`` that they line up with. The last table is
    the one that the cases come from. ``has_id_column`` is false if their ids are only its index.
    A Series by id must hold the cases marked ``needed``, by default all. ``purpose`` names the
    values in a message, as "the cluster" does.
    """
    if np.ndim(given) != 1:
        raise DataError(
            f"Give {purpose} as one column, or list the names of the columns that together "
            "make its id. Two-way clustering is not offered."
        )
    by_id = None
    if isinstance(given, pd.Series):
        ids = in_order_of(given.index, cases)
        wanted = cases if needed is None else cases[needed]
        if ids.nlevels == cases.nlevels and ids.is_unique and wanted.isin(ids).all():
            by_id = given.set_axis(ids).reindex(cases).reset_index(drop=True)
            # Row numbers may hold every case's id by chance, so the index's name decides.
            if has_id_column and ids.names == cases.names:
                return by_id

    for table in tables:
        index = table.table_index
        if len(given) != len(index):
            continue
        # In the last table, as_column refuses a Series of the right length and the wrong index.
        if table is tables[-1] or not isinstance(given, pd.Series) or index.isin(given.index).all():
            return table.by_case(pd.Series(as_column(pd.DataFrame(index=index), purpose, given)))
    if by_id is not None:
        return by_id

    case = tables[-1].case
    in_id_order = (np.diff(pd.unique(case[case >= 0])) > 0).all()
    if len(given) == len(cases) and not isinstance(given, pd.Series) and in_id_order:
        return pd.Series(given)
    raise DataError(
        f"The {len(given):,} values of {purpose} cannot be matched to the {len(cases):,} cases. "
        f"Name a column, or pass a value for each of the {len(case):,} rows or a Series indexed by "
        "case id. A plain array with a value for each case serves only if the cases appear in the "
        "order of their ids."
    )


def check_by_chooser(
    chooser: Ints, ids: pd.Index, values: Floats | Ints, what: str, ids_of_cases: bool = False
) -> None:
    """Refuse values, one for each case, that differ among the cases of a chooser.

    ``chooser`` numbers each case's chooser. The message cites ``ids``, which are the choosers' or,
    with ``ids_of_cases``, the cases'.
    """
    differs = differs_within(chooser, values)
    if not differs.any():
        return
    if ids_of_cases:
        where = f", as in {name_cases(ids[differs])}"
    else:
        where = f" {first_few(ids[np.unique(chooser[differs])])}"
    raise DataError(
        f"{what} varies within the panel's choosers{where}. A chooser's cases are one "
        "observation: give them one value."
    )
