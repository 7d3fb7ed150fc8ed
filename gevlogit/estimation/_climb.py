"""One search, from one start to the nearest maximum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gevlogit._types import Floats
from gevlogit.estimation._newton import Run
from gevlogit.estimation._problem import Problem
from gevlogit.estimation._secant import Report, shortcut
from gevlogit.estimation._start import inside


def climb(problem: Problem, x: Floats, maxiter: int, report: Report) -> Run:
    """Newton's steps in every coordinate, on a cheaper likelihood first where there is one."""
    everything = np.ones(len(x), dtype=bool)
    steps, taken = shortcut(problem, x, maxiter, report), 0
    if steps is not None:
        x, taken = steps.x, steps.taken
    elif maxiter and (cheaper := problem.likelihood.cheaper()) is not None:
        pilot = replace(problem, likelihood=cheaper)
        run = pilot.search(everything, report, rough=True).run(x, min(maxiter, 30))
        if (problem.region.slack(run.x) > 0)[problem.region.edges].all():
            x = run.x
    search = problem.search(everything, report)
    run = search.run(x, maxiter - taken)
    run.iterations += taken
    for _ in range(len(problem.tastes.mirrors()) + 1 if maxiter else 0):
        start = _mirrored(problem, run.x)
        other = None if start is None else search.run(start, maxiter)
        if other is None or other.sums.value <= run.sums.value + 1e3 * problem.tolerance:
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
