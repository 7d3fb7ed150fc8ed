"""Secant steps, which close in on a maximum by gradients so that one exact Hessian is enough."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gevlogit._types import Floats
from gevlogit.data._block import Block
from gevlogit.data._source import LocalSource
from gevlogit.estimation._likelihood import Evaluation, Sums
from gevlogit.estimation._newton import whitener
from gevlogit.estimation._problem import Problem
from gevlogit.specification._products import weighted_square

Report = Callable[[float], None]
#: A step shorter than this, in the problem's metric, is the last.
_CLOSE = 3e-7
#: With fewer cases times draws than this, a Hessian costs little more than a gradient.
_LEAST_WORK = 200_000
#: With fewer draws the surface is often rugged, even where each step goes as promised.
_LEAST_DRAWS = 256
_PILOT_STEPS, _OUTER_STEPS = 30, 4
#: On a smooth peak, a step gains within this factor of what the curvature promised.
_AS_PROMISED = 5.0
#: A gain in the log-likelihood that is too small to say anything of its shape.
_SLIGHT = 0.01


@dataclass
class Steps:
    x: Floats
    taken: int
    #: Whether they reached the maximum.
    closed: bool = False


def _updated(matrix: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update of a curvature, given the fall in the gradient over a step."""
    if change @ step <= 0:
        return matrix
    pushed = matrix @ step
    added = np.outer(change, change) / (change @ step)
    return matrix + added - np.outer(pushed, pushed) / (pushed @ step)


def secant_steps(
    problem: Problem, x: Floats, curvature: Floats, steps: int, report: Report, strict: bool = False
) -> Steps:
    """Full BFGS steps from a good curvature, until one fails or would meet a limit.

    If ``strict``, a step that matters also fails by gaining much more or less than it promised.
    """
    found = Steps(x, 0)
    if not steps or (problem.region.slack(x) <= 0).any():
        return found
    frame = whitener(problem.metric(x), np.ones(len(x), dtype=bool))
    matrix: Floats = frame.T @ curvature @ frame
    here = problem.objective(x, 1)
    while found.taken < steps and here.gradient is not None:
        gradient = frame.T @ here.gradient
        step = np.linalg.solve(matrix, gradient)
        trial = found.x + frame @ step
        if (problem.region.slack(trial) <= 0).any():
            break
        if np.linalg.norm(step) < _CLOSE:
            return Steps(trial, found.taken + 1, closed=True)
        there, noise = problem.objective(trial, 1), 1e-13 * abs(here.value)
        gain, promised = there.value - here.value, gradient @ step / 2
        if there.gradient is None or gain < -noise:
            break
        matters = strict and promised > _SLIGHT * problem.mean_weight
        if matters and not 1 / _AS_PROMISED < gain / promised < _AS_PROMISED:
            break
        matrix = _updated(matrix, step, gradient - frame.T @ there.gradient)
        found, here = Steps(trial, found.taken + 1), there
        report(here.value)
    return found


def _with_outer_product(point: Evaluation, block: Block) -> Sums:
    units = point.units(block)
    outer = weighted_square(units.scores, units.weights)
    return Sums(float(units.weights @ units.log_p), units.scores @ units.weights, -outer)


def _rough_maximum(problem: Problem, x: Floats, report: Report) -> Floats | None:
    """By the outer product of the scores at first (BHHH), and then by BFGS; None on any trouble."""
    coordinates, region = problem.coordinates, problem.region
    frame = whitener(problem.metric(x), np.ones(len(x), dtype=bool))

    def at(x: Floats) -> tuple[float, Floats, Floats]:
        point = problem.likelihood.at(coordinates.inner(x), coordinates.wanted)
        sums = problem.source.total(partial(_with_outer_product, point))
        assert sums.gradient is not None
        assert sums.hessian is not None
        ways = coordinates.basis[point.rows] @ frame
        return sums.value, sums.gradient @ ways, -ways.T @ sums.hessian @ ways

    value, gradient, matrix = at(x)
    share = 1.0
    for count in range(_PILOT_STEPS):
        if not _is_definite(matrix):
            return None
        step = np.linalg.solve(matrix, gradient)
        if gradient @ step / 2 <= 1e-5 * problem.tally.weight:
            return x if (region.slack(x + frame @ step) <= 0).any() else x + frame @ step
        trial = x + share * (frame @ step)
        there = at(trial) if (region.slack(trial) > 0).all() else None
        if there is None or not there[0] > value:
            share /= 3
            continue
        outer = count < _OUTER_STEPS
        matrix = there[2] if outer else _updated(matrix, share * step, gradient - there[1])
        x, value, gradient, share = trial, there[0], there[1], min(3 * share, 1.0)
        report(value)
    return None


def _is_definite(matrix: Floats) -> bool:
    """Whether it is positive definite, and so far from singular that steps by it can be trusted."""
    if not np.isfinite(matrix).all():
        return False
    values = np.linalg.eigvalsh(matrix)
    return bool(values[0] > 1e-8 * values[-1])


def shortcut(problem: Problem, x: Floats, maxiter: int, report: Report) -> Steps | None:
    """The maximum of a simulated likelihood, if it is a smooth peak clear of the limits.

    With too few draws the surface is rugged, and the path decides which of its peaks is found.
    On any sign of that this gives None, and the path is that of Newton's steps.
    """
    likelihood, n_draws = problem.likelihood, problem.tastes.n_points
    # Where each pass reads the data and makes the draws afresh, few passes are best.
    suited = likelihood.has_kernel and isinstance(problem.source, LocalSource)
    worth = n_draws >= _LEAST_DRAWS and n_draws * problem.tally.n_cases >= _LEAST_WORK
    # On a peak that is nearly quadratic, BFGS needs about as many steps as there are dimensions.
    most = max(len(x) + 3, 12)
    if not (suited and worth and len(x) and maxiter > 2 * most):
        return None
    if (cheaper := likelihood.cheaper()) is None or (problem.region.slack(x) <= 0).any():
        return None
    pilot = replace(problem, likelihood=cheaper)
    with np.errstate(all="ignore"):
        near = _rough_maximum(pilot, x, report)
    if near is None or (hessian := pilot.objective(near, 2).hessian) is None:
        return None
    frame = whitener(problem.metric(near), np.ones(len(x), dtype=bool))
    if not _is_definite(-frame.T @ hessian @ frame):
        return None
    steps = secant_steps(problem, near, -hessian, most, report, strict=True)
    return steps if steps.closed else None
