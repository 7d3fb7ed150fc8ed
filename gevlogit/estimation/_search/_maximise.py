"""A choice model's whole search: the first start, and more wherever there may be several maxima."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gevlogit._types import Floats
from gevlogit.estimation._class_shares import class_order, class_totals
from gevlogit.estimation._search._class_starts import (
    best_class_start,
    check_class_units,
    class_starts,
)
from gevlogit.estimation._search._climb import climb
from gevlogit.estimation._search._diagnosis import (
    Diagnosis,
    diagnose,
    has_idle_weights,
    is_collapsed,
)
from gevlogit.estimation._search._multistart import (
    End,
    LocalMaximum,
    Multistart,
    Trial,
    wants_more_starts,
)
from gevlogit.estimation._search._problem import Problem
from gevlogit.estimation._search._starts import (
    check_unit,
    logit_start,
    random_starts,
)
from gevlogit.estimation._search._trust_region import (
    Report,
    Run,
    report_nothing,
)

#: The most steps for a rough fit that only supplies some values.
ROUGH_STEPS = 50


@dataclass
class Solution:
    """The maximum that a search reports, and what else it found."""

    run: Run
    diagnosis: Diagnosis
    #: The one reported, and then the others from the highest down, each with its full vector.
    maxima: list[LocalMaximum]
    #: The number of starts beside the first.
    restarts: int


# The end of one climb.


def _in_class_order(problem: Problem, run: Run, maxiter: int, report: Report) -> Run:
    """Return the same maximum, with any latent classes in their `class_order`."""
    tastes, coordinates = problem.tastes, problem.coordinates
    if tastes.n_classes == 1 or not maxiter or run.sums.hessian is None:
        return run
    full = coordinates.to_full(run.x)
    order = class_order(problem, full, class_totals(problem, full).by_chooser.sizes)
    if (np.diff(order) == 1).all():
        return run
    x = problem.nearest_feasible(coordinates.from_full(tastes.renumbered(full, order)))
    # A search that was cut short is only renumbered.
    again = climb(problem, x, maxiter if run.converged else 0, report)
    return replace(again, iterations=run.iterations + again.iterations)


def _finish(problem: Problem, maxiter: int, report: Report, x: Floats | None) -> End:
    """Climb from x, or from the default start, on the true likelihood, and judge the end."""
    start = None if x is None else problem.nearest_feasible(x)
    run = _in_class_order(problem, climb(problem, start, maxiter, report), maxiter, report)
    return _judged(problem, run, maxiter)


def _judged(problem: Problem, run: Run, maxiter: int) -> End:
    """Say what kind of end a run on the true likelihood has reached."""
    diagnosis, parameters = diagnose(problem, run), problem.parameters
    diverges, vector = bool(diagnosis.diverging.any()), problem.coordinates.likelihood_vector(run.x)
    # A search that stalls in the noise of its nodes is as near as they allow, and gets more later.
    converged = run.converged or (problem.noise > 0 and run.iterations < maxiter)
    is_spike = is_collapsed(parameters, vector) or problem.is_rounded(run.x)
    # A latent class that never takes some alternative has a constant that rightly diverges.
    if not problem.tastes.has_classes:
        is_spike = is_spike or diverges or diagnosis.indefinite or not converged
    is_flat = diverges or bool(diagnosis.flat.any()) or has_idle_weights(parameters, vector)
    return End(run.sums.value, run.x, converged, is_spike, is_flat, run=run, diagnosis=diagnosis)


# From several starts to the highest maximum.


def _needs_more_starts(problem: Problem, first: End, is_given: bool, maxiter: int) -> bool:
    """Say whether a likelihood that is not concave gets more starts unasked, after the first."""
    assert first.diagnosis is not None
    tastes = problem.tastes
    is_linear = not problem.parameters.are("nonlinear").any()
    # Latent classes have a first start only if it was given, and it is then the only one. In a
    # linear utility, separation is the same from every start.
    if tastes.has_classes or (is_linear and first.diagnosis.diverging.any()):
        return False
    # Mixing a linear logit symmetrically leaves one maximum, in every sample that was tried.
    has_nests = len(problem.likelihood.nesting.nests) > 1
    has_one_maximum = tastes.is_random and is_linear and not (tastes.log_means or has_nests)
    # If its search stalled in the noise of the nodes, what it needs is more of those.
    assert first.run is not None
    if has_one_maximum and first.converged and not first.run.converged:
        return False
    return wants_more_starts(first, is_given or has_one_maximum, maxiter)


def _solution(problem: Problem, ends: list[End], n_starts: int) -> Solution:
    """Report the first of the ranked ends, unless it needs a negative scale."""
    (best, *others), coordinates = ends, problem.coordinates
    assert best.run is not None
    assert best.diagnosis is not None
    check_unit(problem, best.point)
    if coordinates.divided:
        # Where the numeraire has the wrong sign, the overall scale is negative: that is no maximum.
        others = [end for end in others if end.point[coordinates.rate] > 0]
    maxima = [end.as_maximum(coordinates.to_full) for end in (best, *others)]
    return Solution(best.run, best.diagnosis, maxima, n_starts - 1)


def maximise(
    problem: Problem,
    start: Floats | None,
    maxiter: int,
    restarts: int | None,
    seed: int,
    report: Report = report_nothing,
    first_run: Run | None = None,
) -> Solution:
    """Find the highest regular maximum, from a full vector ``start`` and ``restarts`` others.

    With ``restarts=None`` there are as many as the model needs. A start that is given is then the
    only one, unless it ends badly. ``first_run`` is the climb from the first start, if it is made.
    """
    finish = partial(_finish, problem, maxiter, report)
    has_classes = problem.tastes.has_classes

    # The first start. Latent classes have no default one, since the logit is a saddle of theirs.
    first, wants_more = None, True
    if start is not None or not has_classes:
        if first_run is not None:
            first = _judged(problem, first_run, maxiter)
        else:
            first = finish(None if start is None else problem.coordinates.from_full(start))
        if restarts is None:
            wants_more = _needs_more_starts(problem, first, start is not None, maxiter)
        else:
            wants_more = restarts > 0

    # The others.
    if first is not None and (problem.is_concave or not wants_more):
        solution = _solution(problem, [first], 1)
    else:
        trial = Trial(problem, maxiter, report)
        if trial.is_exact and first is not None and first.run is not None:
            trial.remember(first, first.run)
        generator = class_starts if has_classes else random_starts
        n_starts = None if restarts is None else restarts + 1
        weights = problem.mean_weight, problem.counts.mean_sample_weight
        multistart = Multistart(trial.climb, finish, trial.same, *weights, trial.is_exact)
        ends = multistart.run(
            first, partial(generator, trial, n_starts, np.random.default_rng(seed))
        )
        solution = _solution(problem, ends, multistart.n_starts)
    if maxiter:
        check_class_units(problem, solution.run.x, solution.diagnosis)
    return solution


def usual_start(problem: Problem, seed: int) -> Floats:
    """Return the full vector that supplies the values which ``start_params`` leaves out."""
    if problem.tastes.has_classes:
        trial = Trial(problem, ROUGH_STEPS, report_nothing)
        return best_class_start(trial, np.random.default_rng(seed))
    return logit_start(problem, ROUGH_STEPS, report_nothing)
