"""Cells that no utility reads, and that may therefore hold any placeholder."""

from __future__ import annotations

from typing import Any

import numpy as np

from gevlogit._types import Bools
from gevlogit.data._formula import rows_read
from gevlogit.data._values import missing_rows
from gevlogit.effects._covariates import Covariates

#: A move that is small beside a value, or beside 1, and yet is not lost in rounding.
_NUDGE = 1e-9


def _read(covariates: Covariates, column: Any) -> Bools:
    """The entries whose cell in a column some utility reads."""
    if covariates.factors(column) and covariates.is_chooser(column):
        return np.ones(len(covariates), dtype=bool)

    def switches(columns: list[Any]) -> bool:
        return not all(map(covariates.is_chooser, columns))

    read = rows_read(covariates.schema.parts, column, covariates.get, len(covariates), switches)
    for name, applies in covariates.offsets():
        if name == column:
            read |= applies
    return read


def _unread(covariates: Covariates, column: Any) -> Bools:
    if column not in covariates.unread_cells:
        covariates.unread_cells[column] = ~_read(covariates.unchanged(), column)
    return covariates.unread_cells[column]


def ignored(covariates: Covariates, column: Any) -> Bools:
    """The entries whose cell in this column is blank, or is read by no utility.

    They are an offset's for other alternatives, and an attribute's where ``only()``, ``outside=``
    or another attribute switches it off, as ``buy`` does in ``brand:buy``.
    """
    unread, blank = _unread(covariates, column), missing_rows(covariates.read(column))
    return unread if blank is None else unread | blank


def partners(covariates: Covariates, column: Any) -> list[Any]:
    """The other data columns that share a term with this one."""
    names = [
        name
        for part in covariates.schema.parts
        for term in part.terms
        if any(part.factors[f].uses(column) for f in term)
        for f in term
        for name, _ in part.factors[f].columns
    ]
    return [name for name in dict.fromkeys(names) if name != column]


def on_fillers(covariates: Covariates, column: Any, partner: Any) -> Bools:
    """The entries where moving ``column`` would switch on an unread cell of ``partner``."""
    table, unread = covariates.unchanged(), _unread(covariates, partner)
    if not unread.any() or table.is_chooser(column):
        return np.zeros_like(unread)

    def read_at(values: Any) -> Bools:
        return _read(table.with_column(column, values), partner)

    if (known := table.levels(column)) is not None:
        # A factor of its own has a dummy for each level, and so switches nothing off.
        levels = [] if all(factor.is_column for factor in table.factors(column)) else known[0]
        return unread & np.any([read_at(level) for level in levels], axis=0)
    x = table.numbers(column)
    nudge = _NUDGE * (1 + np.abs(x))
    # A kink's flat side, as in np.maximum(x, 0):w, stays 0 under a small move.
    switched_on = read_at(x - nudge) & read_at(x + nudge)
    return unread & (switched_on | read_at(1 - x) if table.ask(is_binary, column) else switched_on)


def is_binary(covariates: Covariates, column: Any) -> bool:
    """Whether every cell that is read holds 0 or 1."""
    return bool(np.isin(covariates.numbers(column)[~ignored(covariates, column)], (0, 1)).all())


def with_real_levels(covariates: Covariates, k: int) -> Bools:
    """The entries that show which levels lie behind design column k: not those of placeholders."""
    real = np.ones(len(covariates), dtype=bool)
    k = k if k < 0 else k % covariates.schema.n_columns
    for first, part in covariates.parts():
        if not 0 <= k - first < len(part.columns):
            continue
        for f, _ in part.columns[k - first].pieces:
            if part.factors[f].levels is not None:
                for name, _ in part.factors[f].columns:
                    real &= ~_unread(covariates, name)
    return real
