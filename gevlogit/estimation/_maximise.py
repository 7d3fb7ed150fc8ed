"""The whole search: a start, a pilot on part of the data, Newton's steps, and restarts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gevlogit._types import Floats
from gevlogit.data._source import LocalSource
from gevlogit.estimation._climb import climb
from gevlogit.estimation._diagnosis import Diagnosis, diagnose
from gevlogit.estimation._newton import Run
from gevlogit.estimation._problem import Problem
from gevlogit.estimation._secant import Report, secant_steps
from gevlogit.estimation._start import (
    check_unit,
    inside,
    logit_origin,
    scattered,
    solve_logit,
    with_scattered_coefficients,
)

#: statsmodels' names for optimisers are taken, so that its programs run. All mean Newton's steps.
METHODS = ("newton", "bfgs", "lbfgs", "nm", "cg", "ncg", "powell", "basinhopping", "minimize")
AUTOMATIC_RESTARTS = 8
_SECANT_STEPS = 12


@dataclass
class Solution:
    run: Run
    diagnosis: Diagnosis
    #: The searches' distinct ends, best first: (log-likelihood, times found, full vector).
    maxima: list[tuple[float, int, Floats]]
    restarts: int


def _default_start(problem: Problem, maxiter: int, report: Report) -> Floats:
    coordinates = problem.coordinates
    if problem.is_linear:
        return logit_origin(problem)
    x = inside(problem, coordinates.from_full(solve_logit(problem, maxiter, report)))
    weights = problem.parameters.are("weight")[problem.parameters.free]
    if weights.any() and not weights.all():
        # Without nesting the weights have no effect, so the scales move first.
        x = problem.search(~weights, report, rough=True).run(x, min(maxiter, 2)).x
    return x


def _piloted_start(problem: Problem, maxiter: int, report: Report) -> tuple[Floats, int]:
    """A start, and the steps already taken on the whole sample to reach it."""
    source = None if problem.tastes.is_random else problem.source.pilot()
    if source is not None and (pilot := problem.on(source)).tally.n_weighted:
        x = _default_start(pilot, maxiter, report)
        run = pilot.search(np.ones(len(x), dtype=bool), report, rough=True).run(x, maxiter)
        if run.converged and _is_clear(pilot, run):
            assert run.sums.hessian is not None
            curvature = -run.sums.hessian * problem.tally.weight / pilot.tally.weight
            # Where each pass reads the data afresh, the Hessian is not what a pass costs.
            steps = min(maxiter, _SECANT_STEPS) * isinstance(problem.source, LocalSource)
            found = secant_steps(problem, run.x, curvature, steps, report)
            return found.x, found.iterations
    return _default_start(problem, maxiter, report), 0


def _is_clear(problem: Problem, run: Run) -> bool:
    """Whether a pilot ended well inside its limits, with every parameter pinned down."""
    assert run.sums.hessian is not None
    region, metric = problem.region, problem.metric(run.x)
    if (region.slack(run.x)[region.floors | region.edges] < 0.01).any():
        return False
    size = np.sqrt(np.diag(metric))
    mean_weight = problem.mean_weight
    try:
        np.linalg.cholesky((-run.sums.hessian / mean_weight - 2 * metric) / size / size[:, None])
    except np.linalg.LinAlgError:
        return False
    return True


def usual_start(problem: Problem, seed: int) -> Floats:
    """The full vector that supplies the values which ``start_params`` leaves out."""
    from gevlogit.estimation._class_search import ClassSearch

    if problem.tastes.has_classes:
        return ClassSearch(problem, seed, lambda _: None).best_start()
    return solve_logit(problem, 50, lambda _: None)


def maximise(
    problem: Problem,
    start: Floats | None,
    maxiter: int,
    restarts: int | None,
    seed: int,
    report: Report,
) -> Solution:
    from gevlogit.estimation._class_search import ClassSearch

    if problem.tastes.has_classes:
        return ClassSearch(problem, seed, report).run(start, maxiter, restarts)
    return maximise_plain(problem, start, maxiter, restarts, seed, report)


def maximise_plain(
    problem: Problem,
    start: Floats | None,
    maxiter: int,
    restarts: int | None,
    seed: int,
    report: Report,
) -> Solution:
    """``start`` is a full vector. ``restarts=None`` restarts only after a bad first end."""
    coordinates = problem.coordinates
    x, taken = (
        _piloted_start(problem, maxiter, report)
        if start is None
        else (coordinates.from_full(start), 0)
    )
    x = inside(problem, x)
    budget = maxiter - taken
    first = climb(problem, x, budget, report)
    first.iterations += taken
    if first.sums.hessian is None:
        raise ValueError(
            "The log-likelihood is not finite at the starting values. Leave start_params out, and "
            "check the sizes of fixed= and offset=."
        )
    diagnosis = diagnose(problem, first)
    if restarts is None:
        on_edge = any(problem.parameters.kinds[k.parameter] == "weight" for k in diagnosis.binding)
        bad = diagnosis.is_bad or on_edge or not first.converged
        # A small maxiter is the caller's wish to stop, and separation has no maximum to find.
        worth = (first.converged or budget >= 50) and not diagnosis.diverging.any()
        restarts = AUTOMATIC_RESTARTS if bad and worth and budget else 0
    if problem.is_concave:
        restarts = 0

    runs = [first]
    if restarts:
        rng, centre = np.random.default_rng(seed), solve_logit(problem, maxiter, report)
        for _ in range(restarts):
            x = inside(problem, coordinates.from_full(scattered(problem, centre, rng)))
            if problem.is_linear:
                x = with_scattered_coefficients(problem, x, rng)
            elif coordinates.linear.any():
                x = problem.search(coordinates.linear, report, rough=True).run(x, 10).x
            runs.append(climb(problem, x, maxiter, report))
    same = 1e-6 * problem.mean_weight
    best = first
    for run in runs[1:]:
        margin = -same if run.converged and not best.converged else same
        if run.sums.value > best.sums.value + margin:
            best = run
    check_unit(problem, best.x)

    maxima = [(best.sums.value, 1, coordinates.to_full(best.x))]
    for run in sorted(runs, key=lambda run: -run.sums.value):
        if (
            run is not best
            and run.converged
            and not (coordinates.divided and run.x[coordinates.rate] <= 0)
        ):
            value, count, full = maxima[-1]
            if value - run.sums.value <= 100 * same:
                maxima[-1] = (value, count + 1, full)
            else:
                maxima.append((run.sums.value, 1, coordinates.to_full(run.x)))
    diagnosis = diagnosis if best is first else diagnose(problem, best)
    return Solution(best, diagnosis, maxima, restarts)
