"""How far other draws would move a simulated likelihood and its maximum."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gevlogit._types import Floats
from gevlogit.data._block import Block
from gevlogit.estimation._covariance import sum_by
from gevlogit.estimation._likelihood import Evaluation
from gevlogit.estimation._problem import Problem


def with_other_draws(problem: Problem, number: int) -> Problem:
    """For any likelihood that has ``redrawn(seed=)`` and ``tastes.seed``."""
    likelihood: Any = problem.likelihood
    return replace(problem, likelihood=likelihood.redrawn(seed=likelihood.tastes.seed + number))


def _squared_gaps(own: Evaluation, other: Evaluation, ways: Floats, block: Block) -> Floats:
    a, b = own.units(block), other.units(block)
    gaps = np.column_stack([(a.scores - b.scores).T @ ways, a.log_p - b.log_p])
    by_chooser = sum_by(a.case, gaps * a.weights[:, None], len(block.cases))
    return (by_chooser**2).sum(axis=0)


def simulation_errors(problem: Problem, x: Floats, frame: Floats) -> tuple[Floats, float]:
    """The standard deviations, over seeds, of the estimates and of the log-likelihood.

    Choosers' draws are independent, so a single other seed serves: half the squared change in each
    chooser's term estimates its variance. ``frame @ frame.T`` is the inverse of the information.
    """
    coordinates = problem.coordinates
    own = problem.likelihood.at(coordinates.inner(x), coordinates.wanted)
    other = with_other_draws(problem, 1).likelihood.at(coordinates.inner(x), coordinates.wanted)
    ways = coordinates.basis[own.rows] @ frame @ (coordinates.jacobian(x) @ frame).T
    errors = np.sqrt(problem.source.total(partial(_squared_gaps, own, other, ways)) / 2)
    return errors[:-1], float(errors[-1])
