"""The search for the highest regular maximum of the joint likelihood, by profiles over each ρ.

With ρ held, Heckman's likelihood has one maximum, so its several maxima are the peaks of that
profile. The peaks are the starts.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gevlogit._types import Floats
from gevlogit.estimation._multistart import CLOSE, End, distinct, ranked, settle
from gevlogit.estimation._newton import Run
from gevlogit.estimation._trial import SUBSAMPLE_CASES, is_drawn
from gevlogit.selection._curvature import curvature_at
from gevlogit.selection._joint import LARGEST_ANGLE, JointLikelihood

#: The values of each ρ in its profile, unless the caller asks for another number.
_PROFILE_POINTS = 12
#: Beyond this ρ, the likelihood may have levelled off on its way to ±1.
_NEAR_ONE = 0.9
#: In observations: log-likelihoods this close are one maximum, and a profile's precision.
SAME, _ROUGH = 1e-4, 0.02
#: A subsample has at least so many outcomes in each regime.
_SUBSAMPLE_OUTCOMES = 1_000
#: A higher maximum in one regime changes the others' profiles, which are then taken once more.
_SWEEPS = 2


def climb(likelihood: JointLikelihood, x: Floats, maxiter: int) -> Run:
    """Newton's steps from x. A ρ at which the likelihood has levelled off goes on to its limit."""
    run, angles = likelihood.climb(x, maxiter), likelihood.angles
    for k in angles if maxiter else ():
        if run.converged and np.arctanh(_NEAR_ONE) < abs(run.x[k]) < LARGEST_ANGLE - 1e-9:
            x = run.x.copy()
            x[k] = np.copysign(LARGEST_ANGLE, x[k])
            limit = likelihood.climb(x, maxiter, angles == k)
            gain = limit.sums.value - run.sums.value
            if limit.converged and -1e3 * likelihood.tolerance <= gain < SAME * likelihood.unit:
                run = replace(limit, iterations=run.iterations + limit.iterations)
    return run


def _end(likelihood: JointLikelihood, run: Run) -> End:
    """A run's end, which is a spike if some ρ is on its bound."""
    if run.sums.hessian is None:
        return End(-np.inf, run.x, converged=False, spike=True, run=run)
    curvature = curvature_at(likelihood, run.x, run.sums.hessian)
    collapsed = likelihood.held(curvature.tight)[likelihood.angles].any()
    spike = collapsed or curvature.indefinite or not run.converged
    return End(run.sums.value, run.x, run.converged, spike, bool(curvature.flat.any()), run=run)


def _peaks(likelihood: JointLikelihood, x: Floats, regime: int, n_points: int) -> Iterator[Floats]:
    """The points of one regime's profile that lie next to a peak, other than the maximum x."""
    k, held = likelihood.angles[regime], np.arange(len(likelihood.angles)) == regime
    # Even steps in atanh ρ would leave only a few points inside ±0.9.
    places = np.linspace(-1, 1, n_points) if n_points > 1 else np.ones(1)
    angles = LARGEST_ANGLE * np.sinh(1.5 * places) / np.sinh(1.5)
    profile = {x[k]: (likelihood.sums(x, 0).value, 0.0, x)}
    for side in (angles[angles > x[k]], angles[angles < x[k]][::-1]):
        here = x
        for angle in side:
            start = np.where(np.arange(len(x)) == k, angle, here)
            run = likelihood.climb(start, 20, held, _ROUGH * likelihood.unit)
            if run.sums.gradient is not None:
                here, profile[angle] = run.x, (run.sums.value, run.sums.gradient[k], run.x)
    values, slopes, points = zip(*(profile[angle] for angle in sorted(profile)), strict=True)
    for place, point in enumerate(points):
        uphill = place + int(np.sign(slopes[place]))
        if not 0 <= uphill < len(points) or values[uphill] < values[place]:
            yield point


def _subsample(likelihood: JointLikelihood) -> JointLikelihood:
    """The likelihood of some of the cases, or of all unless they are twice as many as needed."""
    fewest = min(len(equation.y) for equation in likelihood.equations)
    share = max(SUBSAMPLE_CASES / len(likelihood.weights), _SUBSAMPLE_OUTCOMES / fewest)
    return likelihood if share > 0.5 else likelihood.on(is_drawn(likelihood.choosers, share))


def search(
    likelihood: JointLikelihood,
    start: Floats,
    maxiter: int,
    n_points: int | None,
    is_given: bool,
    sample_weight: float,
) -> list[End]:
    """The distinct maxima, with the one to report first, from a start and profiles of ``n_points``.

    With None, a start that ``is_given`` is the only one, unless it ends badly.
    """

    def finish(end: End) -> End:
        return _end(likelihood, climb(likelihood, end.point, maxiter))

    first, same = _end(likelihood, climb(likelihood, start, maxiter)), SAME * likelihood.unit
    if n_points is None:
        cut_short = not first.converged and maxiter < 50
        n_points = 0 if cut_short or (is_given and first.regular) else _PROFILE_POINTS
    if not (n_points and maxiter and np.isfinite(first.value)):
        return [first]

    trial = _subsample(likelihood)
    exact = trial is likelihood

    def tried_from(x: Floats) -> End:
        end = _end(trial, climb(trial, x, maxiter))
        return replace(end, finished=end if exact else None)

    tried = [replace(first if exact else tried_from(first.point), finished=first)]
    n_regimes, best = len(likelihood.angles), tried[0]
    profiled: set[int] = set()
    for regime in [*range(n_regimes)] * (_SWEEPS if n_regimes > 1 else 1):
        if regime not in profiled:
            tried += map(tried_from, _peaks(trial, best.point, regime, n_points))
            leader = ranked(tried, same, sample_weight)[0]
            if abs(leader.value - best.value) > same:
                best, profiled = leader, set()
            profiled.add(regime)
    ends = settle(distinct(tried, same), finish, CLOSE * likelihood.unit, exact)
    return ranked(ends, same, sample_weight)
