"""Terms that change by steps, which a derivative leaves out."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import first_few, show, warn
from gevlogit._types import Floats, Ints
from gevlogit.data._formula._factor import Factor
from gevlogit.effects._covariates import Covariates, quantiles

#: The most rows that are tried for each reason: as drawn at random, and for their alternative.
_ROWS, _MOST_LABELS = 50, 1000


def numeric_steps(covariates: Covariates, column: Any) -> list[str]:
    """The numeric factors that step with a column, as ``np.where(x > 60, 1, 0)`` does."""
    return covariates.ask(stepping_factors, column)


def stepping_factors(covariates: Covariates, column: Any) -> list[str]:
    found = [
        factor.name
        for factor in covariates.factors(column)
        if factor.levels is None and not factor.is_column and _jumps(covariates, factor, column)
    ]
    return list(dict.fromkeys(found))


def warn_of_steps(column: Any, names: list[str]) -> None:
    if names:
        warn(
            f"{first_few(names)} changes by steps, which a derivative in {show(column)} leaves "
            "out. To include them, compare shares() on changed data. A step that is written as a "
            "bare comparison, such as I(x > 60), has a row of its own in get_margeff and wtp.",
            ValueWarning,
        )


def _rows_to_try(covariates: Covariates, factor: Factor, column: Any, grid: Floats) -> Ints:
    """Some at random, one of each alternative, and those in which the factor moves most."""
    drawn = np.random.default_rng(0).integers(len(covariates), size=_ROWS)
    rows = [drawn, np.unique(covariates.label, return_index=True)[1][:_MOST_LABELS]]
    if len(factor.data_columns()) > 1:
        # The other columns can confine a step to a few choosers, whom a draw would miss.
        low, high = (covariates.with_column(column, end).coded(factor) for end in grid[[0, -1]])
        for other in (high, covariates.coded(factor)):
            with np.errstate(invalid="ignore"):
                move = np.nan_to_num(other - low, posinf=0, neginf=0)
            rows += [move.argmin(axis=0), move.argmax(axis=0)]
    return np.unique(np.concatenate(rows))


def _jumps(covariates: Covariates, factor: Factor, column: Any) -> bool:
    """Whether it moves far more between neighbouring values than its slopes allow."""
    grid = np.unique(covariates.ask(quantiles, column))
    tried = _rows_to_try(covariates, factor, column, grid)
    rows = tried.repeat(len(grid))
    few = Covariates(
        covariates.schema,
        lambda name: covariates.read(name).take(rows).reset_index(drop=True),
        covariates.case[rows],
        covariates.label[rows],
    ).with_column(column, np.tile(grid, len(tried)))
    shape = (len(tried), len(grid), -1)
    values = few.coded(factor).reshape(shape)
    slopes = few.factor_slope(factor, column).reshape(shape)
    with np.errstate(invalid="ignore"):
        steepest = np.fmax.reduce(np.abs(slopes), axis=1, keepdims=True)
        allowed = 3 * steepest * np.diff(grid)[:, None] + 1e-9 * np.abs(values[:, 1:])
        return bool((np.abs(np.diff(values, axis=1)) > allowed).any())
