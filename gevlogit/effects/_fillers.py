"""Cells that no utility reads, and that may therefore hold any filler."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import first_few, warn
from gevlogit._types import Bools, Ints
from gevlogit.effects._covariates import Covariates, quantiles

#: For a column and a partner, each alternative's entries that are `on_fillers`, and its others.
Fillers = dict[tuple[Any, Any], Ints]


def ignored(covariates: Covariates, column: Any) -> Bools:
    """The entries whose cell in this column no utility reads.

    They are an offset's for other alternatives, and an attribute's where ``only()``, ``outside=``
    or another attribute switches it off, as ``buy`` does in ``brand:buy``. A chooser variable
    switches nothing off: under ``time:female``, men's times are real, and are worth nothing.
    """
    known = covariates.ignored_cells
    if column not in known:
        known[column] = ~_read(covariates.unchanged(), column)
    return known[column]


def partners(covariates: Covariates, column: Any) -> list[Any]:
    """The other data columns that share a term with this one."""
    found = [
        name
        for part in covariates.schema.parts
        for term in part.terms
        if any(part.factors[f].uses(column) for f in term)
        for f in term
        for name, _ in part.factors[f].columns
    ]
    return [name for name in dict.fromkeys(found) if name != column]


def on_fillers(covariates: Covariates, column: Any, partner: Any) -> Bools:
    """The entries where the effect of a column depends on an ignored cell of another."""
    unread = ignored(covariates, partner)
    if not unread.any() or covariates.levels(column):
        return unread
    now, moved = covariates.slope(column), np.zeros(len(covariates), dtype=bool)
    for value in _some_values(covariates, partner):
        for k, slopes in covariates.with_column(partner, value).slope(column).items():
            moved |= slopes != now[k]
    return unread & moved


def with_real_levels(covariates: Covariates, k: int) -> Bools:
    """The entries that show which levels lie behind design column k: not those of fillers."""
    real = np.ones(len(covariates), dtype=bool)
    k = k if k < 0 else k % covariates.schema.n_columns
    for first, part in covariates.parts():
        if not 0 <= k - first < len(part.columns):
            continue
        for f, _ in part.columns[k - first].pieces:
            if part.factors[f].levels is not None:
                for name, _ in part.factors[f].columns:
                    real &= ~ignored(covariates, name)
    return real


def filler_rows(covariates: Covariates, columns: list[Any], size: int) -> Fillers:
    """``size`` is the number of alternatives."""
    found = {}
    for column in columns:
        for partner in [] if covariates.is_chooser(column) else partners(covariates, column):
            unread = on_fillers(covariates, column, partner)
            found[column, partner] = np.array(
                [np.bincount(covariates.label[side], minlength=size) for side in (unread, ~unread)]
            ).T
    return found


def filler_notes(
    parts: list[tuple[pd.Index, Fillers]], labels: pd.Index, typical: bool
) -> list[str]:
    """Cautions for an attribute whose effect runs through cells that no utility reads as it is.

    Each part of the table comes with its own alternatives. A typical case takes in such cells only
    for an alternative that has no others.
    """
    notes = []
    for column, partner in parts[0][1]:
        counts = np.zeros((len(labels), 2))
        for own, found in parts:
            counts[labels.get_indexer(own)] += found[column, partner]
        unread, read = counts.T > 0
        whole = unread & ~read
        if whole.any() or (unread.any() and not typical):
            only = whole.any() and (typical or (whole == unread).all())
            where = f"for {first_few(labels[whole])}" if only else "in some rows"
            notes.append(
                f"The effect of {column} {where} depends on {partner} there, which utility ignores "
                f"while {column} stays as it is. If those cells are fillers, put in the values "
                f"that they would have, or leave {column} out with columns=."
            )
            warn(notes[-1], ValueWarning)
    return notes


def _read(covariates: Covariates, column: Any) -> Bools:
    """The entries whose design changes when the column is set to other values."""
    read = np.zeros(len(covariates), dtype=bool)
    for name, applies in covariates.offsets():
        read |= applies & (name == column)
    if not covariates.factors(column):
        return read
    parts = covariates.schema.parts
    terms = [[part.factors[f] for f in term] for part in parts for term in part.terms]
    alone = any({name for f in term for name, _ in f.columns} == {column} for term in terms)
    followed = all(f.rowwise for term in terms for f in term)
    if covariates.is_chooser(column):
        return np.ones(len(covariates), dtype=bool)
    if alone or not followed:
        return covariates.among(covariates.schema.read_among().get(column))

    for table in _with_other_choosers(covariates, column):
        now = table.design([column])
        for value in _some_values(covariates, column):
            for k, values in table.with_column(column, value).design([column]).items():
                read |= values != now[k]
        if not covariates.levels(column):
            for values in table.slope(column).values():
                read |= values != 0
        if read.all():
            break
    return read


def _with_other_choosers(covariates: Covariates, column: Any) -> list[Covariates]:
    """The table, and copies with the chooser variables beside a column low, middling and high."""
    choosers = [name for name in partners(covariates, column) if covariates.is_chooser(name)]
    tables = [covariates]
    for place in (0, 0.5, 1) if choosers else ():
        table = covariates
        for name in choosers:
            some = _some_values(covariates, name)
            table = table.with_column(name, some[round(place * (len(some) - 1))])
        tables.append(table)
    return tables


def _some_values(covariates: Covariates, column: Any) -> list[Any]:
    """A column's levels, or its least, middle and greatest number."""
    if known := covariates.levels(column):
        return known[0]
    is_set = column in covariates.columns
    values = quantiles(covariates, column) if is_set else covariates.ask(quantiles, column)
    return list(values[[0, len(values) // 2, -1]])  # type: ignore[index, arg-type]
