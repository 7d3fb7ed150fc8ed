"""One search, from one start to the nearest maximum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gevlogit._types import Floats
from gevlogit.estimation._newton import Run
from gevlogit.estimation._problem import Problem
from gevlogit.estimation._secant import Report, secant_steps
from gevlogit.estimation._start import inside

#: The most steps on a cheaper likelihood, and the most secant steps after them.
_ROUGH_STEPS, _SECANT_STEPS = 30, 15


def climb(problem: Problem, x: Floats, maxiter: int, report: Report) -> Run:
    """The maximum from x, approached on a cheaper likelihood where there is one."""
    if maxiter and (cheaper := problem.likelihood.cheaper()) is not None:
        pilot = replace(problem, likelihood=cheaper)
        search = pilot.search(np.ones(len(x), dtype=bool), report, rough=True)
        run = search.run(x, min(maxiter, _ROUGH_STEPS))
        # On few nodes, a spread may fall to 0 by chance, and have no slope to rise again by.
        if (problem.region.slack(run.x) > 0)[problem.region.edges].all():
            return climb_on(problem, replace(run, iterations=0), maxiter, report)
    return _by_newton(problem, x, maxiter, report)


def climb_on(problem: Problem, run: Run, maxiter: int, report: Report) -> Run:
    """The maximum from where a run ended on a likelihood that is nearly the same."""
    x, taken = run.x, run.iterations
    if run.converged and run.sums.hessian is not None and (problem.region.slack(x) > 0).all():
        steps = secant_steps(
            problem, x, -run.sums.hessian, min(maxiter - taken, _SECANT_STEPS), report
        )
        x, taken = steps.x, taken + steps.iterations
    finished = _by_newton(problem, x, maxiter - taken, report)
    return replace(finished, iterations=finished.iterations + taken)


def _by_newton(problem: Problem, x: Floats, maxiter: int, report: Report) -> Run:
    search = problem.search(np.ones(len(x), dtype=bool), report)
    run = search.run(x, maxiter)
    for _ in range(len(problem.tastes.mirrors()) + 1 if maxiter else 0):
        start = _mirrored(problem, run.x)
        other = None if start is None else search.run(start, maxiter)
        if other is None or other.sums.value <= run.sums.value + max(
            1e3 * problem.tolerance, problem.noise
        ):
            break
        run = replace(other, iterations=run.iterations + other.iterations)
    return run


def _mirrored(problem: Problem, x: Floats) -> Floats | None:
    """A start across any zero on a Cholesky factor's diagonal.

    There the column's sign is arbitrary, so the limit is no real one: the way on is to negate
    the rest of the column.
    """
    position = {k: p for p, k in enumerate(problem.parameters.free)}
    start = x.copy()
    for spread, entries in problem.tastes.mirrors():
        size = problem.sizes[spread]
        if {spread, *entries} <= set(position) and x[position[spread]] < 1e-4 * size:
            below = [position[k] for k in entries]
            start[position[spread]], start[below] = 0.1 * size, -x[below]
    return None if (start == x).all() else inside(problem, start)
