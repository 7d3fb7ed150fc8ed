"""The independent groups of cases: the first stage's own observations, or the user's clusters."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, name_cases
from gevlogit._types import Ints
from gevlogit.data._rows import code_cases
from gevlogit.data._table import as_column, column_names, get_column, no_such_column
from gevlogit.selection._covariance import Groups
from gevlogit.selection._first import Cases
from gevlogit.selection._match import Matched


def _numbered(cases: Cases, codes: Ints) -> tuple[Ints, int]:
    weighted, numbers = cases.weights > 0, np.full(len(codes), -1)
    found, numbers[weighted] = np.unique(codes[weighted], return_inverse=True)
    return numbers, len(found)


def observations(cases: Cases) -> Groups:
    """Cases, or the choosers of a panel, each as many times as its frequency weight."""
    codes, count = _numbered(cases, cases.units)
    copies = np.empty(count)
    copies[codes[codes >= 0]] = cases.repeats[codes >= 0]
    return Groups(codes, copies)


def _candidates(cases: Cases, matched: Matched, given: Any) -> list[tuple[Matched, pd.Series]]:
    """The tables that could hold the clusters, each with its column of them."""
    tables = [matched]
    if cases.table is not None:
        tables.append(Matched(cases.table, cases.keys, cases.keys.case, []))
    if np.ndim(given) == 0:
        found = [(m, get_column(m.table, given)) for m in tables if given in column_names(m.table)]
        if not found:
            raise no_such_column(given, column_names(matched.table))
        return found
    if np.ndim(given) != 1:
        raise DataError("Give the cluster as one column; two-way clustering is not offered.")
    ids, labelled = cases.keys.cases, isinstance(given, pd.Series)
    sized = [m for m in tables if len(m.table) == len(given)]
    aligned = [m for m in sized if not labelled or given.index.equals(m.table.index)]
    by_id = labelled and cases.keys.case is not None and given.index.name == cases.keys.case
    if (
        (by_id or not aligned)
        and labelled
        and given.index.is_unique
        and ids.isin(given.index).all()
    ):
        table = given.reindex(ids).to_frame("groups")
        return [(Matched(table, cases.keys, None, []), get_column(table, "groups"))]
    if not sized:
        raise DataError(
            f"The {len(given):,} clusters cannot be matched to the {len(ids):,} cases. Name a "
            "column, or pass a value for each row of the table or a Series indexed by case id."
        )
    own = (aligned or sized)[0]
    return [(own, pd.Series(as_column(own.table, "groups", given)))]


def clusters(cases: Cases, matched: Matched, given: Any) -> Groups:
    ids, weighted = cases.keys.cases, cases.weights > 0
    for own, column in _candidates(cases, matched, given):
        source, varies = own.shared(column)
        if len(varies):
            raise DataError(
                f"The cluster varies within {name_cases(ids[varies])}. Give each case one value."
            )
        if (source[weighted] >= 0).all():
            break
    else:
        raise DataError(
            f"The cluster is missing for {name_cases(ids[weighted & (source < 0)])}. Every case of "
            "the first stage needs one, selected or not: put the column in its table."
        )
    codes = np.full(len(ids), -1)
    codes[weighted] = code_cases(column.take(source[weighted]))[0]
    home = np.empty(cases.units.max() + 1, dtype=codes.dtype)
    home[cases.units] = codes
    if (home[cases.units] != codes).any():
        raise DataError(
            f"The cluster varies within the panel's choosers, as in "
            f"{name_cases(ids[home[cases.units] != codes])}. A chooser's cases are one "
            "observation: give them one value."
        )
    if codes.max() < 1:
        raise DataError("The cases all fall in one cluster. Clustered errors need at least two.")
    return Groups(codes, np.ones(codes.max() + 1))
