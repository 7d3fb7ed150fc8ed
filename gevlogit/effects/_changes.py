"""The ways in which a variable can move, as changes in the design."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gevlogit._errors import DataError, show
from gevlogit._findings import Finding
from gevlogit._types import Bools, Floats
from gevlogit.effects._covariates import Covariates
from gevlogit.effects._fillers import ignored, is_binary, on_fillers, partners
from gevlogit.effects._steps import jumps_in
from gevlogit.prediction._column_response import check_used, utility_columns
from gevlogit.prediction._scenario import DesignColumns


@dataclass
class Change:
    """Either a ``slope``, or a step between two designs that counts as ``size`` units."""

    name: str
    column: Any
    #: Whether each alternative's value moves on its own, and not all together.
    separately: bool
    #: The variable itself, by which an elasticity is multiplied.
    values: Floats
    slope: DesignColumns = field(default_factory=dict)
    step: tuple[DesignColumns, DesignColumns] | None = None
    size: float = 1.0
    #: Whether ``slope`` is a derivative in the column, and not the gap between two levels.
    is_derivative: bool = False


def variables(covariates: Covariates) -> list[Any]:
    """The columns that can move: all but the alternatives' labels and a constant."""
    schema = covariates.schema
    still = [schema.roles.alt]
    if schema.constant is not None:
        pieces = schema.chooser.columns[schema.constant].pieces
        still += [schema.chooser.factors[f].columns[0][0] for f, _ in pieces]
    return [name for name in utility_columns(schema) if name not in still]


def pick_columns(covariates: Covariates, columns: Any) -> list[Any]:
    """The columns asked for, checked; by default the formula's variables, without offsets."""
    movable = variables(covariates)
    if columns is None:
        return [name for name in movable if covariates.factors(name)]
    chosen = list(dict.fromkeys([columns] if isinstance(columns, str) else columns))
    for name in chosen:
        check_used(covariates.schema, name)
        if name not in movable:
            raise DataError(f"{show(name)} is a constant or the labels, so it cannot move.")
    return chosen


def is_count(covariates: Covariates, column: Any) -> bool:
    seen = covariates.numbers(column)[~ignored(covariates, column)]
    return bool((seen >= 0).all() and np.isfinite(seen).all() and not (seen % 1).any())


def _derivative(covariates: Covariates, column: Any, slope: DesignColumns) -> Change:
    separately, values = not covariates.is_chooser(column), covariates.numbers(column)
    return Change(str(column), column, separately, values, slope, is_derivative=True)


def derivative_in(covariates: Covariates, column: Any) -> Change:
    """The derivative in a numeric column, for a caller that has no other way to move it."""
    check_used(covariates.schema, column)
    slope = {} if covariates.levels(column) else covariates.slope(column)
    if not slope:
        raise DataError(
            f"{show(column)} enters the formula only through its levels or steps, so it has no "
            "derivative. Use get_margeff(dummy=True), or shares(changed, baseline=data)."
        )
    return _derivative(covariates, column, slope)


def at_jumps(
    covariates: Covariates, change: Change, proportional: bool = False
) -> list[tuple[Finding, Bools]]:
    """The entries for which a derivative would leave out a jump, with the finding on each term."""
    jumps = jumps_in(covariates, change.column, proportional) if change.is_derivative else {}
    text = (
        "{term} jumps as {column} moves, so utility has no derivative in it, and those figures are "
        "NaN. For the effect of a finite change, use shares(changed, baseline=data); for that of "
        "a 0/1 column or a count, get_margeff(dummy=True, count=True)."
    )
    return [
        (Finding("undefined", text.format(term=term, column=show(change.column))), entries)
        for term, entries in jumps.items()
    ]


def at_placeholders(
    covariates: Covariates, change: Change, given: Collection[Any] = ()
) -> list[tuple[Finding, Bools]]:
    """The entries where a change would read a placeholder, with the finding on each such column.

    Columns that the user has ``given`` a value hold no placeholders.
    """
    column, reasons = change.column, []
    for partner in partners(covariates, column):
        if partner not in given and (entries := on_fillers(covariates, column, partner)).any():
            text = (
                f"Where {show(column)} switches {show(partner)} off, its effect would rest on "
                "cells that the fit never read, so those figures are NaN. If those rows are "
                f"choosing nothing, fit with outside= in place of {show(column)}. If the cells are "
                "real, use shares(changed, baseline=data)."
            )
            reasons.append((Finding("undefined", text), entries))
    return reasons


def undefined_rows(covariates: Covariates, change: Change) -> list[tuple[Finding, Bools]]:
    """Each reason why a change has no value, yet to warn, with the entries for which it holds."""
    return at_jumps(covariates, change) + at_placeholders(covariates, change)


def changes_in(
    covariates: Covariates, column: Any, dummy: bool = False, count: bool = False
) -> Iterator[Change]:
    """A number's derivative or step, and each level of a factor against its base."""
    separately = not covariates.is_chooser(column)

    def between(
        name: str, low: Covariates, high: Covariates, values: Floats, apart: bool, size: float = 1.0
    ) -> Change:
        below, above = low.design([column]), high.design([column])
        if apart:
            return Change(name, column, separately, values, step=(below, above), size=size)
        gaps = {k: above[k] - below[k] for k in above}
        # A gap that is zero in one partition may not be in the next.
        kept: DesignColumns = {
            k: v for k, v in gaps.items() if covariates.whole is not None or v.any()
        }
        return Change(name, column, separately, values, kept)

    known = covariates.levels(column)
    if known is not None:
        levels, base = known
        low = covariates.with_column(column, levels[base])
        for level in levels[:base] + levels[base + 1 :]:
            there = (covariates.get(column).astype(object) == level).to_numpy(dtype=float)
            yield between(
                f"{column}[T.{level}]", low, covariates.with_column(column, level), there, dummy
            )
        return

    x = covariates.numbers(column)
    binary = (dummy or count) and covariates.ask(is_binary, column)
    if slope := covariates.slope(column):
        if dummy and binary:
            ends = covariates.with_column(column, 0.0), covariates.with_column(column, 1.0)
            yield between(str(column), *ends, x, True)
        elif count and not binary and covariates.ask(is_count, column):
            ends = covariates.with_column(column, x - 1), covariates.with_column(column, x + 1)
            yield between(str(column), *ends, x, True, 2.0)
        else:
            yield _derivative(covariates, column, slope)
    # A step such as I(x > 3) is a variable of its own, listed under its first numeric column.
    for factor in {f.name: f for f in covariates.factors(column) if f.levels is not None}.values():
        numeric = [name for name, _ in factor.columns if covariates.levels(name) is None]
        if numeric[0] == column and factor.levels is not None:
            separately = not all(covariates.is_chooser(name) for name, _ in factor.columns)
            base, codes = covariates.base(factor), covariates.coded(factor)
            for k, level in enumerate(factor.levels):
                if k != base:
                    ends = covariates.with_codes(factor, base), covariates.with_codes(factor, k)
                    yield between(f"{factor.name}[T.{level}]", *ends, 1.0 * (codes == k), dummy)


def check_finite_design(
    name: str, design: DesignColumns, where: str = "for some of these data"
) -> None:
    if not all(np.isfinite(values).all() for values in design.values()):
        raise DataError(
            f"The formula has no finite value or slope in {name} {where}, as with a logarithm or "
            "a square root at zero. Evaluate it elsewhere, or leave those cases out."
        )
