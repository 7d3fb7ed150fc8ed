"""A model's whole search: the first start, and then more wherever there may be several maxima."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from gevlogit._types import Floats
from gevlogit.data._source import LocalSource
from gevlogit.estimation._class_search import ClassSearch
from gevlogit.estimation._climb import climb
from gevlogit.estimation._diagnosis import Diagnosis, diagnose
from gevlogit.estimation._multistart import End, LocalMaximum, Starts, explore, ranked, settle
from gevlogit.estimation._newton import Run
from gevlogit.estimation._problem import Problem
from gevlogit.estimation._secant import Report, secant_steps
from gevlogit.estimation._start import (
    check_unit,
    inside,
    logit_origin,
    n_inside_terms,
    random_start,
    solve_logit,
)
from gevlogit.estimation._trial import SUBSAMPLE_CASES, Trial, judged, same_maximum

#: statsmodels' names for optimisers are taken, so that its programs run. All mean Newton's steps.
METHODS = ("newton", "bfgs", "lbfgs", "nm", "cg", "ncg", "powell", "basinhopping", "minimize")
_SECANT_STEPS = 12
#: The fewest and the most starts. With free weights the best maximum often has a small basin.
_WITH_WEIGHTS = 16, 60
#: With overlapping nests whose weights are given, or with parameters inside terms.
_RUGGED = 8, 30
#: With a lognormal coefficient in a panel, where half of the starts may end at a lower maximum.
_LOGNORMAL_PANEL = 6, 10
_OTHERWISE = 4, 20
#: A sample of this many subsamples is large. It gets fewer starts, as a simulated likelihood does.
_LARGE = 25
#: A subsample has at least so many cases for each parameter.
_CASES_PER_PARAMETER = 100
#: A ``maxiter`` below this is the caller's wish to stop.
_FEW_STEPS = 50


@dataclass
class Solution:
    run: Run
    diagnosis: Diagnosis
    #: The one reported, and then the others from the highest down, each with its full vector.
    maxima: list[LocalMaximum]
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
    if problem.tastes.has_classes:
        return ClassSearch(problem, 50, seed, lambda _: None).best_start()
    return solve_logit(problem, 50, lambda _: None)


def _first_run(problem: Problem, start: Floats | None, maxiter: int, report: Report) -> Run:
    """The search from a full vector, or else from the logit's solution."""
    if start is None:
        x, taken = _piloted_start(problem, maxiter, report)
    else:
        x, taken = problem.coordinates.from_full(start), 0
    run = climb(problem, inside(problem, x), maxiter - taken, report)
    run.iterations += taken
    return run


def _needs_more_starts(problem: Problem, first: End, is_given: bool, maxiter: int) -> bool:
    """Whether a likelihood that is not concave gets them unasked."""
    if not maxiter or (not first.converged and maxiter < _FEW_STEPS):
        return False
    likelihood, tastes = problem.likelihood, problem.tastes
    # Mixing a linear logit over a symmetric law leaves one maximum, in every sample that was tried.
    one_maximum = (
        tastes.is_random
        and not (tastes.log_means or len(likelihood.nesting.nests) > 1)
        and likelihood.curvature is None
    )
    return not first.regular or not (is_given or one_maximum)


def _how_many(trial: Trial) -> tuple[int, int]:
    """The fewest and the most starts that a model gets unasked."""
    problem = trial.whole
    if problem.tastes.log_means and problem.has_repeats:
        return _LOGNORMAL_PANEL
    if problem.coordinates.wanted[problem.parameters.are("weight")].any():
        least, most = _WITH_WEIGHTS
    elif problem.likelihood.nesting.overlaps or n_inside_terms(problem):
        least, most = _RUGGED
    else:
        least, most = _OTHERWISE
    if problem.tastes.is_simulated or problem.tally.n_cases > _LARGE * trial.problem.tally.n_cases:
        least = max(least // 2, _OTHERWISE[0])
        most = 2 * least
    return least, most


def _from_random_starts(
    problem: Problem, first: End, maxiter: int, restarts: int | None, seed: int, report: Report
) -> tuple[list[End], int]:
    """The ends of the first search and of others about the logit's solution; and their number."""
    size = max(SUBSAMPLE_CASES, _CASES_PER_PARAMETER * len(problem.parameters.free))
    trial = Trial(problem, size, maxiter, report)
    rng, centre = np.random.default_rng(seed), solve_logit(trial.problem, maxiter, report)
    numbers = itertools.count()

    def climb_from_new(count: int) -> list[End]:
        drawn = (random_start(trial.problem, centre, rng, next(numbers)) for _ in range(count))
        return list(map(trial.climb, drawn))

    def finish(end: End) -> End:
        run = climb(problem, end.point, maxiter, report)
        return judged(problem, run, diagnose(problem, run), maxiter)

    least, most = _how_many(trial) if restarts is None else (restarts + 1, restarts + 1)
    starts = Starts(climb_from_new, least, most, same_maximum(problem))
    tried = explore(starts, [trial.counterpart(first)])
    return settle(tried, finish, trial.reach, trial.exact), sum(end.searches for end in tried)


def _solution(problem: Problem, ends: list[End], n_starts: int) -> Solution:
    """The best of the ends, with the list of them all."""
    best, *others = ranked(ends, same_maximum(problem), problem.tally.mean_sample_weight)
    assert best.run is not None
    check_unit(problem, best.point)
    coordinates = problem.coordinates
    if coordinates.divided:
        # Where the numeraire has the wrong sign, the overall scale is negative: that is no maximum.
        others = [end for end in others if end.point[coordinates.rate] > 0]
    maxima = [end.as_maximum(coordinates.to_full) for end in (best, *others)]
    return Solution(best.run, diagnose(problem, best.run), maxima, n_starts - 1)


def maximise(
    problem: Problem,
    start: Floats | None,
    maxiter: int,
    restarts: int | None,
    seed: int,
    report: Report,
) -> Solution:
    """The highest regular maximum, from a full vector ``start`` and ``restarts`` other starts.

    With ``restarts=None`` there are as many as the model needs. A start that is given is then the
    only one, unless it ends badly.
    """
    if problem.tastes.has_classes:
        classes = ClassSearch(problem, maxiter, seed, report)
        solution = _solution(problem, *classes.run(start, restarts))
        classes.check_signs(solution.run, solution.diagnosis)
        return solution
    run = _first_run(problem, start, maxiter, report)
    diagnosis = diagnose(problem, run)
    first = judged(problem, run, diagnosis, maxiter)
    if restarts is None:
        # In a linear utility, separation is the same from every start.
        separated = diagnosis.diverging.any() and problem.likelihood.curvature is None
        more = not separated and _needs_more_starts(problem, first, start is not None, maxiter)
    else:
        more = restarts > 0
    if more and not problem.is_concave:
        return _solution(
            problem, *_from_random_starts(problem, first, maxiter, restarts, seed, report)
        )
    check_unit(problem, run.x)
    return Solution(run, diagnosis, [first.as_maximum(problem.coordinates.to_full)], 0)
