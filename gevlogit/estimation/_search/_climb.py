"""The climb from one start to the nearest maximum.

Exact Hessians on all the data and all the nodes are what a fit pays for. So a climb first nears the
maximum on a cheaper *pilot* problem, then closes in by BFGS from the pilot's Hessian, and takes
Newton's steps only at the end. Often one exact Hessian is then enough.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gevlogit._types import Floats
from gevlogit.estimation._likelihood import Sums
from gevlogit.estimation._likelihood._outer_product import OuterProductLikelihood
from gevlogit.estimation._search._coordinates import nonzero_rows
from gevlogit.estimation._search._pivoting import Factor
from gevlogit.estimation._search._problem import Problem
from gevlogit.estimation._search._singular import holding_zero_columns
from gevlogit.estimation._search._starts import default_start
from gevlogit.estimation._search._trust_region import (
    Report,
    Run,
    TrustRegion,
    orthonormal_basis,
    with_bfgs,
)

#: The most steps by BHHH that open a simulated pilot's search.
_BHHH_STEPS = 5
#: The scores' outer product is near the information only with this many choosers a parameter.
_CHOOSERS_FOR_BHHH = 10
#: BFGS hands over within this share of the precision, so that a second Hessian is seldom needed.
_HANDOVER = 0.4
#: The most steps on a pilot problem.
_PILOT_STEPS = 30
#: A simulated pilot ends once it can gain only this much for each parameter, which is to say that
#: the typical one is within 0.06 of a standard error.
_PILOT_GAIN = 0.002
#: The most steps by BFGS after the pilot's.
_BFGS_STEPS = 15
#: So many of them may stall, since they shrink less steadily than Newton's and cost far less.
_BFGS_STALLS = 6
#: Their first radius on a simulated likelihood, whose curvature is less sure than its slope.
_CLOSING_RADIUS = 0.2
#: How often those steps may stop to reorder correlated coefficients.
_MOST_LATE_PIVOTS = 3


# Newton's steps.


def _closing_search(problem: Problem, report: Report) -> TrustRegion:
    """Set up a search that starts near the maximum."""
    search = problem.search(report=report)
    return replace(search, first_radius=_CLOSING_RADIUS) if problem.tastes.is_simulated else search


def without_crossing(search: TrustRegion) -> TrustRegion:
    """Return a search in which no step of Newton's takes a spread below 0.

    It follows a run that `Run.is_mirrored`, to find the maximum on the nodes as they really are.
    """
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


def _newton(problem: Problem, search: TrustRegion, x: Floats, maxiter: int) -> Run:
    """Climb with the exact Hessian, and on across zero spreads for as long as that gains."""
    search = replace(search, objective=holding_zero_columns(problem, search.objective))
    run = search.run(x, maxiter, until=problem.is_rounded)
    if run.is_mirrored:
        again = without_crossing(search).run(run.x, maxiter - run.iterations, problem.is_rounded)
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


# Closing in from a maximum of nearly the same likelihood.


def _definite(information: Floats, metric: Floats) -> Floats:
    """Turn any negative eigenvalues of the information, in a metric, into their absolute values."""
    basis = orthonormal_basis(metric)
    values, vectors = np.linalg.eigh(basis.T @ information @ basis)
    upward = metric @ basis @ vectors[:, values < 0]
    return information - 2 * (upward * values[values < 0]) @ upward.T


def quasi_newton(
    problem: Problem,
    x: Floats,
    information: Floats,
    maxiter: int,
    report: Report,
    until: Callable[[Floats], bool] | None = None,
) -> Run:
    """Climb by BFGS, from a good estimate of minus the Hessian.

    The run stops where ``until`` is true, and at any limit, where only the exact Hessian can tell
    the way on.
    """

    def must_stop(x: Floats) -> bool:
        return problem.is_on_limit(x) or (until is not None and until(x))

    if problem.tastes.is_simulated:
        # Near such a maximum, the curvature in a small spread may have the wrong sign by chance.
        information = _definite(information, problem.metric(x))
    search = _closing_search(problem, report)
    if not problem.tastes.is_simulated:
        search.near_enough = _HANDOVER * search.precision
    search.precision, search.most_stalls = np.inf, _BFGS_STALLS
    search.objective = with_bfgs(problem.objective, information)
    run = search.run(x, maxiter, must_stop)
    if not run.is_mirrored or run.sums.hessian is None or must_stop(run.x):
        return run
    objective = with_bfgs(problem.objective, -run.sums.hessian)
    search.objective = holding_zero_columns(problem, objective)
    again = without_crossing(search).run(run.x, maxiter - run.iterations, must_stop)
    return replace(again, iterations=run.iterations + again.iterations)


def _closer(
    problem: Problem,
    run: Run,
    maxiter: int,
    report: Report,
    until: Callable[[Floats], bool] | None = None,
) -> Run:
    """Go on from a run by BFGS, wherever that saves Hessians. The iterations include the run's."""
    n_steps, is_simulated = min(maxiter - run.iterations, _BFGS_STEPS), problem.tastes.is_simulated
    # Where each pass reads the table again, that is what it costs, unless there are nodes too.
    saves_hessians = is_simulated or (problem.source.in_memory and run.converged)
    if n_steps <= 0 or not saves_hessians or run.sums.hessian is None or problem.is_on_limit(run.x):
        return run
    closer = quasi_newton(problem, run.x, -run.sums.hessian, n_steps, report, until)
    return replace(closer, iterations=run.iterations + closer.iterations)


def _finished(problem: Problem, run: Run, maxiter: int, report: Report) -> Run:
    """Go on from a run that is near the maximum by Newton's steps."""
    last = _newton(problem, _closing_search(problem, report), run.x, maxiter - run.iterations)
    return replace(last, iterations=run.iterations + last.iterations)


def climb_on(problem: Problem, run: Run, maxiter: int, report: Report) -> Run:
    """Climb to the maximum from where a run ended on a likelihood that is nearly the same."""
    return _finished(problem, _closer(problem, run, maxiter, report), maxiter, report)


# Pilots.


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
    """Set up a pilot's search. On few nodes, it ends before their error would steer it."""
    search = pilot.search(report=report, rough=True)
    if not pilot.tastes.is_simulated:
        return search
    least_gain = _PILOT_GAIN * len(pilot.parameters.free) * pilot.mean_weight
    return replace(search, tolerance=max(search.tolerance, least_gain), precision=np.inf)


def _pilot_start(pilot: Problem, maxiter: int, report: Report) -> Floats:
    """Return the default start, moved on by BHHH's cheaper steps on a simulated likelihood."""
    x = default_start(pilot, maxiter, report)
    has_few_choosers = pilot.counts.n_choosers < _CHOOSERS_FOR_BHHH * len(x)
    # In a plain panel most of a pass is the placing of the nodes, which BHHH does not save.
    is_plain_panel = pilot.has_repeats and pilot.likelihood.is_linear_logit
    if not pilot.tastes.is_simulated or has_few_choosers or is_plain_panel:
        return x
    by_bhhh = replace(pilot, likelihood=OuterProductLikelihood(pilot.likelihood))
    search = by_bhhh.search(report=report, rough=True)
    search = replace(search, tolerance=pilot.mean_weight, precision=np.inf)
    return search.run(x, min(maxiter, _BHHH_STEPS)).x


def _is_good_guide(pilot: Problem, run: Run) -> bool:
    """Say whether the whole problem's search should go on from where its pilot's ended."""
    limits = pilot.limits
    if run.sums.hessian is None:
        return False
    if pilot.tastes.is_simulated:
        # On few nodes, a spread may fall to 0 by chance, and have no slope to rise again by. One
        # with a mirror rises by its curvature.
        edges = limits.edges & ~nonzero_rows(limits.rows[:, pilot.mirrors.diagonals])
        return bool((limits.slack(run.x)[edges] > 0).all())
    # A part of the sample may run to a limit, or lack the few cases that pin some parameter down.
    if not run.converged or (limits.slack(run.x)[limits.floors | limits.edges] < 0.01).any():
        return False
    return pilot.is_peak(run, 2 * pilot.mean_weight)


def _guide(problem: Problem, pilot: Problem, run: Run) -> Run:
    """Pass on only a pilot's point, and its Hessian scaled up to the whole sample."""
    hessian = run.sums.derivatives[1] * (problem.counts.weight / pilot.counts.weight)
    return Run(run.x, Sums(np.nan, None, hessian), 0, run.converged)


def climb(problem: Problem, x: Floats | None, maxiter: int, report: Report) -> Run:
    """Climb to a maximum from x, or from the default start, by way of a pilot if there is one."""
    # A start that is given must lead to its own maximum, which a part of the sample may lack.
    pilot = _pilot_problem(problem, may_drop_cases=x is None) if maxiter else None
    if pilot is not None:
        start = _pilot_start(pilot, maxiter, report) if x is None else x
        run = _pilot_search(pilot, report).run(start, min(maxiter, _PILOT_STEPS))
        if _is_good_guide(pilot, run):
            return climb_on(problem, _guide(problem, pilot, run), maxiter, report)
    start = default_start(problem, maxiter, report) if x is None else x
    return _newton(problem, problem.search(report=report), start, maxiter)


# Correlated coefficients.


def _pivoting_pilot(pilot: Factor, x: Floats, maxiter: int, report: Report) -> tuple[Factor, Run]:
    """Climb on a pilot problem, and reorder its coefficients whenever their order becomes poor."""
    radius = None
    while True:
        if pilot.is_poorly_ordered(x):
            pilot, x = pilot.pivoted(x)
        search = _pilot_search(pilot.problem, report)
        search.first_radius = radius or search.first_radius
        run = search.run(x, maxiter, until=pilot.is_poorly_ordered)
        x, radius, maxiter = run.x, run.radius, maxiter - run.iterations
        if radius is None:
            return pilot, run


def climb_pivoting(
    problem: Problem, start: Floats | None, maxiter: int, report: Report
) -> tuple[Problem, Run | None]:
    """Do as `climb` from a full vector, and reorder any correlated coefficients on the way.

    Returns the problem in its last order, and the run; or None if there is nothing to reorder.
    """
    whole = Factor.of(problem)
    if whole is None or not whole.is_large or not maxiter:
        return problem, None
    cheaper = _pilot_problem(problem, may_drop_cases=False) or problem
    if start is None:
        x = _pilot_start(cheaper, maxiter, report)
    else:
        x = problem.nearest_feasible(problem.coordinates.from_full(start))
    pilot, run = _pivoting_pilot(
        replace(whole, problem=cheaper), x, min(maxiter, _PILOT_STEPS), report
    )

    taken = 0
    for pivots_left in range(_MOST_LATE_PIVOTS, -1, -1):
        problem = whole.in_order(pilot.order).problem
        if not _is_good_guide(pilot.problem, run):
            return problem, climb(problem, run.x, maxiter, report)
        guide = replace(_guide(problem, pilot.problem, run), iterations=taken)
        run = _closer(
            problem, guide, maxiter, report, pilot.is_poorly_ordered if pivots_left else None
        )
        if not (pivots_left and pilot.is_poorly_ordered(run.x)):
            break
        # A pilot that takes no step gives the Hessian in the new order.
        taken, (pilot, run) = run.iterations, _pivoting_pilot(pilot, run.x, 0, report)
    return problem, _finished(problem, run, maxiter, report)
