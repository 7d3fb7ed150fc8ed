"""Terms that change by steps, which a derivative leaves out."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import first_few, show, warn
from gevlogit.data._formula._factor import Factor
from gevlogit.effects._covariates import Covariates, quantiles

#: A factor is tried at the column's quantiles in this many rows, and in one of each alternative.
_ROWS = 50
_MOST_LABELS = 1000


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


def _jumps(covariates: Covariates, factor: Factor, column: Any) -> bool:
    """Whether it moves far more between neighbouring values than its slopes allow."""
    grid = np.unique(covariates.ask(quantiles, column))
    drawn = np.random.default_rng(0).integers(len(covariates), size=_ROWS)
    tried = np.union1d(drawn, np.unique(covariates.label, return_index=True)[1][:_MOST_LABELS])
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
