"""A choice model's whole search: the first start, and more wherever there may be several maxima.

Exact Hessians on all the data and all the nodes are what a fit pays for. So a climb first nears the
maximum on a cheaper *pilot* problem, then closes in by BFGS from the pilot's Hessian, and takes
Newton's steps only at the end. Often one exact Hessian is then enough.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gevlogit._types import Floats
from gevlogit.estimation._class_shares import class_order, class_totals
from gevlogit.estimation._likelihood import Sums
from gevlogit.estimation._search._class_starts import (
    best_class_start,
    check_class_units,
    class_starts,
)
from gevlogit.estimation._search._coordinates import nonzero_rows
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
from gevlogit.estimation._search._pivoting import Factor
from gevlogit.estimation._search._problem import Problem
from gevlogit.estimation._search._starts import (
    check_unit,
    default_start,
    logit_start,
    random_starts,
)
from gevlogit.estimation._search._trust_region import (
    Report,
    Run,
    TrustRegion,
    orthonormal_basis,
    report_nothing,
    with_bfgs,
)

#: The most steps on a pilot problem.
_PILOT_STEPS = 30
#: A simulated pilot ends once it can gain only this much for each parameter, which is to say that
#: the typical one is within 0.06 of a standard error.
_PILOT_GAIN = 0.002
_MOST_LATE_PIVOTS = 3
#: The most steps by BFGS after them.
_BFGS_STEPS = 15
#: The first radius after them on a simulated likelihood, whose curvature may be noisy.
_CLOSING_RADIUS = 0.5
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


# From one start to the nearest maximum.


def _closing_search(problem: Problem, report: Report) -> TrustRegion:
    """Set up a search that starts near the maximum."""
    search = problem.search(report=report)
    return replace(search, first_radius=_CLOSING_RADIUS) if problem.tastes.is_simulated else search


def _without_crossing(search: TrustRegion) -> TrustRegion:
    """Return a search in which no step of Newton's takes a spread below 0."""
    assert search.mirrors is not None
    return replace(search, mirrors=replace(search.mirrors, reach=np.inf))


def _across_zero_spreads(problem: Problem, x: Floats) -> Floats | None:
    """Return a start on the other side of any zero at which a Cholesky factor stopped, or None.

    It stops there if a bound or a constraint denies its column a mirror. The way on is to negate
    the rest of the column.
    """
    places = {k: place for place, k in enumerate(problem.parameters.free)}
    start = x.copy()
    for spread, loadings in problem.tastes.sign_ambiguities():
        if not loadings or not {spread, *loadings} <= places.keys():
            continue
        size, place = problem.metric.sizes[spread], places[spread]
        if x[place] < 1e-4 * size and place not in problem.mirrors.diagonals:
            below = [places[k] for k in loadings]
            start[place], start[below] = 0.1 * size, -x[below]
    return None if (start == x).all() else problem.nearest_feasible(start)


def _newton(
    problem: Problem, x: Floats, maxiter: int, report: Report, is_near: bool = False
) -> Run:
    """Climb with the exact Hessian, and on across zero spreads for as long as that gains."""
    search = _closing_search(problem, report) if is_near else problem.search(report=report)
    run = search.run(x, maxiter, until=problem.is_rounded)
    if run.is_mirrored:
        again = _without_crossing(search).run(run.x, maxiter - run.iterations, problem.is_rounded)
        run = replace(again, iterations=run.iterations + again.iterations)
    if not maxiter:
        return run
    least_gain = max(1e3 * problem.tolerance, problem.noise)
    for _ in range(len(problem.tastes.sign_ambiguities()) + 1):
        if (start := _across_zero_spreads(problem, run.x)) is None:
            break
        other = search.run(start, maxiter)
        if other.sums.value <= run.sums.value + least_gain:
            break
        run = replace(other, iterations=run.iterations + other.iterations)
    return run


def _definite(information: Floats, metric: Floats) -> Floats:
    """Turn any negative eigenvalues of the information, in a metric, into their absolute values."""
    basis = orthonormal_basis(metric)
    values, vectors = np.linalg.eigh(basis.T @ information @ basis)
    upward = metric @ basis @ vectors[:, values < 0]
    return information - 2 * (upward * values[values < 0]) @ upward.T


def quasi_newton(
    problem: Problem, x: Floats, information: Floats, maxiter: int, report: Report, until=None
) -> Run:
    """Climb by BFGS, from a good estimate of minus the Hessian.

    The run stops at any limit, where only the exact Hessian can tell the way on.
    """
    search = replace(_closing_search(problem, report), precision=np.inf)
    objective = with_bfgs(problem.objective, _definite(information, problem.metric(x)))
    stop = lambda x: problem.is_on_limit(x) or (until is not None and until(x))
    run = replace(search, objective=objective).run(x, maxiter, stop)
    if not run.is_mirrored or stop(run.x) or run.sums.hessian is None:
        return run
    objective = with_bfgs(problem.objective, -run.sums.hessian)
    search = replace(_without_crossing(search), objective=objective)
    again = search.run(run.x, maxiter - run.iterations, stop)
    return replace(again, iterations=run.iterations + again.iterations)


def climb_on(problem: Problem, run: Run, maxiter: int, report: Report) -> Run:
    """Climb to the maximum from where a run ended on a likelihood that is nearly the same."""
    x, taken = run.x, run.iterations
    n_steps = min(maxiter - taken, _BFGS_STEPS)
    # Where each pass reads the table again, that is what it costs, unless there are nodes too.
    hessian_is_costly = problem.source.in_memory or problem.tastes.is_simulated
    # Near its maximum, a simulated likelihood's curvature may have the wrong sign by chance.
    is_near = run.converged or problem.tastes.is_simulated
    is_interior = is_near and not problem.is_on_limit(x)
    if n_steps > 0 and hessian_is_costly and is_interior and run.sums.hessian is not None:
        closer = quasi_newton(problem, x, -run.sums.hessian, n_steps, report)
        x, taken = closer.x, taken + closer.iterations
    finished = _newton(problem, x, maxiter - taken, report, is_near=True)
    return replace(finished, iterations=taken + finished.iterations)


def _pilot_problem(problem: Problem, may_drop_cases: bool) -> Problem | None:
    """Return the problem on fewer nodes, or else on a part of a large sample, if there is one."""
    if (cheaper := problem.likelihood.cheaper()) is not None:
        return replace(problem, likelihood=cheaper)
    if may_drop_cases and not problem.tastes.is_random:
        source = problem.source.pilot()
        if source is not None and (pilot := problem.on(source)).counts.n_weighted:
            return pilot
    return None


def _pilot_search(pilot: Problem, report: Report) -> TrustRegion:
    """Set up a pilot's search. On few nodes, it ends where their error would steer it."""
    search = pilot.search(report=report, rough=True)
    if not pilot.tastes.is_simulated:
        return search
    least_gain = _PILOT_GAIN * len(pilot.parameters.free) * pilot.mean_weight
    tolerance = max(search.tolerance, least_gain)
    return replace(search, tolerance=tolerance, precision=np.inf, least_damped_gain=0.0)


def _is_good_guide(pilot: Problem, run: Run) -> bool:
    """Say whether the whole problem's search should go on from where its pilot's ended."""
    limits = pilot.limits
    if pilot.tastes.is_simulated:
        # On few nodes, a spread may fall to 0 by chance, and have no slope to rise again by. One
        # with a mirror rises by its curvature.
        edges = limits.edges & ~nonzero_rows(limits.rows[:, pilot.mirrors.diagonals])
        return bool((limits.slack(run.x)[edges] > 0).all())
    # A part of the sample may run to a limit, or lack the few cases that pin some parameter down.
    if not run.converged or (limits.slack(run.x)[limits.floors | limits.edges] < 0.01).any():
        return False
    return pilot.is_peak(run, 2 * pilot.mean_weight)


def _guide(problem: Problem, pilot: Problem, run: Run) -> Run | None:
    """Pass on a pilot's point, and its Hessian scaled up to the whole sample, if they will serve."""
    if run.sums.hessian is None or not _is_good_guide(pilot, run):
        return None
    hessian = run.sums.hessian * (problem.counts.weight / pilot.counts.weight)
    return Run(run.x, Sums(np.nan, None, hessian), 0, run.converged)


def climb(problem: Problem, x: Floats | None, maxiter: int, report: Report) -> Run:
    """Climb to a maximum from x, or from the default start, by way of a pilot if there is one."""
    # A start that is given must lead to its own maximum, which a part of the sample may lack.
    pilot = _pilot_problem(problem, may_drop_cases=x is None) if maxiter else None
    if pilot is not None:
        start = default_start(pilot, maxiter, report) if x is None else x
        run = _pilot_search(pilot, report).run(start, min(maxiter, _PILOT_STEPS))
        if (guide := _guide(problem, pilot, run)) is not None:
            return climb_on(problem, guide, maxiter, report)
    start = default_start(problem, maxiter, report) if x is None else x
    return _newton(problem, start, maxiter, report)


def climb_pivoting(
    problem: Problem, start: Floats | None, maxiter: int, report: Report
) -> tuple[Problem, Run | None]:
    """Do as `climb` from a full vector, and reorder correlated coefficients as the pilot goes.

    Returns the problem in its last order, and the run; or None if there is nothing to reorder.
    """
    pilot = _pilot_problem(problem, may_drop_cases=start is None) if maxiter else None
    if pilot is None or (factor := Factor.of(pilot)) is None:
        return problem, None
    if start is None:
        x = default_start(pilot, maxiter, report)
    else:
        x = problem.nearest_feasible(problem.coordinates.from_full(start))

    steps_left, radius = min(maxiter, _PILOT_STEPS), None
    while True:
        if factor.is_poorly_ordered(x):
            factor, x = factor.pivoted(x)
        search = _pilot_search(factor.problem, report)
        search.first_radius = radius or search.first_radius
        run = search.run(x, steps_left, until=factor.is_poorly_ordered)
        x, radius, steps_left = run.x, run.radius, steps_left - run.iterations
        if radius is None or not steps_left:
            break

    # Close in on all the nodes. After each new order, the pilot gives the Hessian again.
    hessian, taken = run.sums.hessian, 0
    for _ in range(_MOST_LATE_PIVOTS):
        whole = Factor.of(problem).in_order(factor.order).paired(x)
        if hessian is None or taken >= maxiter:
            break
        closer = quasi_newton(whole, x, -hessian, min(maxiter - taken, _BFGS_STEPS), report, factor.is_poorly_ordered)
        x, taken = closer.x, taken + closer.iterations
        if not factor.is_poorly_ordered(x):
            break
        factor, x = factor.pivoted(x)
        hessian = factor.problem.objective(x, 2).hessian
    else:
        whole = Factor.of(problem).in_order(factor.order).paired(x)
        closer = quasi_newton(whole, x, -hessian, min(maxiter - taken, _BFGS_STEPS), report)
        x, taken = closer.x, taken + closer.iterations
    run = _newton(whole, x, maxiter - taken, report, is_near=True)
    return whole, replace(run, iterations=taken + run.iterations)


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
