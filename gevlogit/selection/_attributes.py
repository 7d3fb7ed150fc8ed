"""Regressors that vary by alternative, where a table gives them for only one of each case's."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few
from gevlogit._findings import Finding
from gevlogit._types import Ints
from gevlogit.data._ids import id_columns
from gevlogit.data._table import as_table, column_names, get_column
from gevlogit.data._values import encode, locate
from gevlogit.selection._first_stage import FirstStage
from gevlogit.selection._outcome_table import OutcomeTable


@dataclass(frozen=True, eq=False)
class Attributes:
    """The outcome's regressors that either stage's table shows to vary within a case."""

    names: list[Any] = field(default_factory=list)
    #: The first stage's rows of those that the outcome's table gives once a case.
    table: pd.DataFrame | None = None


def find_attributes(first: FirstStage, outcomes: OutcomeTable, regressors: list[Any]) -> Attributes:
    own = first.observed
    if first.alt is None or own.table is None:
        return Attributes()
    names = [name for name in regressors if outcomes.varies(name)]
    there = column_names(own.table)
    once = [name for name in regressors if name in there and outcomes.given_once(name)]
    if once:
        full = first.own_table()
        once = [name for name in once if full.varies(name)]
    if not once:
        return Attributes(names)
    kept = [*id_columns([first.case]), first.alt, first.available, *once]
    table = pd.DataFrame({name: get_column(own.table, name) for name in kept if name in there})
    return Attributes(names + once, table.copy())


def _matched(first: FirstStage, outcomes: OutcomeTable, data: Any) -> OutcomeTable | None:
    """A first stage's table on the cases of ``outcomes``; None if it cannot be matched to them."""
    ids = replace(outcomes.ids, alt=first.alt, available=first.available, subset=True)
    try:
        full = OutcomeTable(as_table(data), ids, first.case, [])
        full.alternatives  # noqa: B018 (refuses repeats)
    except (DataError, TypeError):
        return None
    return full


def _owners(first: FirstStage, outcomes: OutcomeTable, name: Any, chosen: Ints | None) -> Ints:
    """The alternative that each case's one value belongs to; −1 if that is not known."""
    if first.alt not in column_names(outcomes.table):
        return np.full(outcomes.n_cases, -1) if chosen is None else chosen
    codes, labels = encode(get_column(outcomes.table, first.alt))
    return np.append(locate(labels, first.labels), -1)[codes[outcomes.source(name, None)]]


def _extends(
    full: OutcomeTable, outcomes: OutcomeTable, name: Any, owners: Ints, labels: list[Any]
) -> bool:
    """Whether a long table has the same values of a column, and real ones on its other rows."""
    if name not in column_names(full.table) or not full.varies(name):
        return False
    source = outcomes.source(name, None)
    cases, rows = np.flatnonzero(source >= 0), np.full(outcomes.n_cases, -1)
    for code in np.unique(owners[owners >= 0]):
        rows = np.where(owners == code, full.source(name, labels[code]), rows)
    if (rows[cases] < 0).any():
        return False
    column = get_column(full.table, name)
    here = get_column(outcomes.table, name).take(source[cases]).to_numpy(dtype=object)
    if not (here == column.take(rows[cases]).to_numpy(dtype=object)).all():
        return False
    # One value, such as zero, on all the other rows means that only the chosen row's is known.
    others = np.setdiff1d(full.rows[source[full.case[full.rows]] >= 0], rows[cases])
    return bool(column.take(others).nunique() > 1)


def with_attributes(
    first: FirstStage,
    outcomes: OutcomeTable,
    names: list[Any],
    regimes: list[int],
    data: Any,
    chosen: Ints | None,
    may_copy: bool,
) -> OutcomeTable:
    """Read from ``data``, a first stage's table, the attributes that are given once a case.

    Without a column of alternatives, such a value is taken to be that of the one ``chosen``.
    A value that is not a regime's own is refused, unless ``may_copy``.
    """
    once = [name for name in names if outcomes.given_once(name)]
    full = _matched(first, outcomes, data) if once and data is not None else None
    found, copied = {}, []
    for name in once:
        owners = _owners(first, outcomes, name, chosen)
        if full is not None and _extends(full, outcomes, name, owners, first.labels):
            found[name] = full
        elif len(regimes) > 1 or not (
            np.isin(owners[outcomes.source(name, None) >= 0], (-1, *regimes)).all()
        ):
            copied.append(name)
    if copied:
        fault = (
            f"{first_few(copied)} varies by alternative in the fit's data, but the outcome's table "
            "has one value a case"
        )
        if not may_copy:
            raise DataError(
                f"{fault}. Pass a table with a row for each alternative, and on it the value that "
                "the case would have there. If one value holds for all, repeat it on each row."
            )
        Finding("approximate inference", f"{fault}, which is used under every regime.").warn()
    return outcomes.borrowing(found)
