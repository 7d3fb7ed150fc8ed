"""Cells that no utility reads, and that may therefore hold any placeholder."""

from __future__ import annotations

from typing import Any

import numpy as np

from gevlogit._types import Bools
from gevlogit.data._formula import rows_read
from gevlogit.data._values import missing_rows
from gevlogit.effects._covariates import Covariates


def _read(covariates: Covariates, column: Any, switched_on: Any = None) -> Bools:
    """The entries whose cell in ``column`` is read, if no 0 in ``switched_on`` counts."""
    if covariates.factors(column) and covariates.is_chooser(column):
        return np.ones(len(covariates), dtype=bool)

    def switches(columns: list[Any]) -> bool:
        return switched_on not in columns and not all(map(covariates.is_chooser, columns))

    read = rows_read(covariates.schema.parts, column, covariates.read, len(covariates), switches)
    for name, applies in covariates.offsets():
        if name == column:
            read |= applies
    return read


def _unread(covariates: Covariates, column: Any) -> Bools:
    if column not in covariates.unread_cells:
        covariates.unread_cells[column] = ~_read(covariates, column)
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
    unread = _unread(covariates, partner)
    return unread & _read(covariates, partner, switched_on=column) if unread.any() else unread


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
