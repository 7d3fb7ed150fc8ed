"""The integrals behind independent shocks, over the level x of the maximum utility.

Alternative a wins at x with density ``f_a(x − u_a) Π_{b≠a} F_b(x − u_b)`` (Foltyn 2022, section
2.1). One grid serves all the alternatives of a case. It starts from anchors at the shocks' medians
and the ends of their supports, where the integrands gather or break, with
``x = anchor + spread · sinh z`` so that heavy tails are in reach. Intervals are halved until each
integrand is a polynomial on them. Each is judged against its own total, and in logs, so that tiny
probabilities keep their digits.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gevlogit._findings import warn_of_inaccuracy
from gevlogit._limits import check_cells
from gevlogit._types import Floats, Ints
from gevlogit.shocks._arrays import (
    COPIES,
    MOST_AT_ONCE,
    batches,
    finite_or_zero,
    log,
    with_diagonal,
)
from gevlogit.shocks._marginals import TAIL_CUTS, Marginal, Marginals, sum_of_others
from gevlogit.shocks._quadrature import Intervals, LobattoRule, refine_intervals

#: The inset keeps the outer points off the ends of a support, where a density may jump.
_RULE = LobattoRule(24, inset=1e-9)
#: The relative error sought in each integral.
_TOLERANCE = 1e-10
#: An interval of z this narrow is not halved again.
_NARROWEST = 1e-12
#: A case is given up once it needs more halvings at a time than this for each alternative.
_HALVINGS_PER_ALTERNATIVE = 500
#: The error above which a result comes with a warning.
_ACCEPTABLE = 1e-7
#: About how many numbers a grid holds at once for each alternative at each point.
_HELD_BY_POINT = 12


@dataclass(frozen=True)
class _AnchoredIntervals(Intervals):
    """Intervals of z, where ``x = anchor + spread · sinh z``. Their owners are the cases."""

    anchor: Floats


class _Samples(NamedTuple):
    """The integrands on some intervals."""

    #: Each alternative's shock ``x − u_a``, and its log density and log c.d.f. there, as
    #: (alternative, point, interval).
    t: Floats
    log_pdf: Floats
    log_cdf: Floats
    #: The log of each point's term in the quadrature, likewise.
    log_terms: Floats
    #: The logs of the interval's integral and of its error, as (alternative, interval).
    log_sum: Floats
    log_error: Floats


def _cover_line(marginals: Marginals, anchors: Floats) -> tuple[_AnchoredIntervals, Ints]:
    """Cover the real line with intervals, for each case's sorted anchors (anchor, case).

    Each anchor serves half of the way to its neighbours, and the outer two serve the tails. Also
    returns the gap that each interval lies in: gap k is between the anchors k − 1 and k.
    """
    n_cases = anchors.shape[1]
    half_gaps = np.arcsinh(np.diff(anchors, axis=0) / (2 * marginals.spread))
    left_tail, right_tail = (np.full((1, n_cases), reach) for reach in marginals.reach)
    # How far in z each anchor serves, as (side, anchor, case), with the left side first.
    lengths = np.array([np.vstack([left_tail, half_gaps]), np.vstack([half_gaps, right_tail])])
    case, anchor, side, cut = np.nonzero(lengths.T[..., None] > TAIL_CUTS[:-1])
    near, far = TAIL_CUTS[cut], np.minimum(TAIL_CUTS[cut + 1], lengths[side, anchor, case])
    left, right = np.where(side, near, -far), np.where(side, far, -near)
    return _AnchoredIntervals(case, left, right, anchors[anchor, case]), anchor + side


class Grid:
    """Quadrature points and weights that resolve every alternative's integrand in some cases.

    ``u`` is (alternative, case). With ``means``, the grid also resolves the shocks' first moments.
    """

    def __init__(
        self, marginals: Marginals, u: Floats, intervals: _AnchoredIntervals, means: bool
    ) -> None:
        self._margins, self._u, self._means = marginals, u, means
        most = _HALVINGS_PER_ALTERNATIVE * len(u)
        self.intervals, self._samples = refine_intervals(
            intervals, self._sample, _relative_errors, _TOLERANCE, most
        )
        _warn_if_inaccurate(
            self.by_owner(_relative_errors(self.intervals, self._samples)).max(initial=0.0)
        )
        #: ln P, as (alternative, case).
        self.log_totals = self.intervals.by_owner(self._samples.log_sum, u.shape[1], np.logaddexp)
        #: The shock at each point, and the point's part of its alternative's probability, both as
        #: (alternative, point, interval).
        self.t = self._samples.t
        scale = finite_or_zero(self.log_totals)[:, None, self.intervals.owner]
        self.weights = np.exp(self._samples.log_terms - scale)
        # Logs of tiny totals are too coarse for the parts to sum to one unaided.
        total = self.by_owner(self.weights.sum(axis=1))
        self.weights /= np.where(total > 0, total, 1.0)[:, None, self.intervals.owner]

    def by_owner(self, values: Floats) -> Floats:
        """Add up values (..., interval) to give (..., case)."""
        return self.intervals.by_owner(values, self._u.shape[1])

    def average(self, values: Floats) -> Floats:
        """Average values (alternative, point, interval) given that each alternative wins.

        The result is (alternative, case), and NaN for an alternative that cannot win.
        """
        means = self.by_owner((self.weights * values).sum(axis=1))
        return np.where(self.log_totals > -np.inf, means, np.nan)

    def log_jacobian(self) -> Floats:
        """Return ``∂ ln P_a/∂u_b = −E[f_b / F_b | a wins]`` for b ≠ a, as (a, b, case)."""
        log_hazard = self._samples.log_pdf - finite_or_zero(self._samples.log_cdf)
        hazard = np.exp(np.minimum(log_hazard, 700.0))
        n_alternatives, n_cases = self._u.shape
        total_shape = (n_alternatives, n_alternatives, n_cases)
        check_cells("The work on the Jacobian", (COPIES, *total_shape), "Use fewer alternatives.")
        total = np.zeros(total_shape)
        for batch in batches(len(self.intervals), n_alternatives**2):
            terms = np.einsum("akp,bkp->abp", self.weights[..., batch], hazard[..., batch])
            total -= self.intervals.take(batch).by_owner(terms, n_cases)
        return with_diagonal(total)

    def _sample(self, intervals: _AnchoredIntervals) -> _Samples:
        """Evaluate every alternative's integrand, and its error, on some intervals."""
        shape = len(self._u), len(_RULE.points) * len(intervals)
        if math.prod(shape) > MOST_AT_ONCE:
            check_cells("The quadrature", (_HELD_BY_POINT, *shape), "Use fewer alternatives.")
        marginals, u = self._margins, self._u[:, None, intervals.owner]
        # The points, with the exact ends added to find each shock's probability in the interval.
        width = intervals.right - intervals.left
        z = np.vstack(
            [intervals.left, intervals.left + width * _RULE.points[:, None], intervals.right]
        )
        t = (intervals.anchor - finite_or_zero(u)) + marginals.spread * np.sinh(z)
        log_cdf = np.where(u > -np.inf, marginals.log_cdf(t), 0.0)
        mass = np.maximum(np.exp(log_cdf[:, -1]) - np.exp(log_cdf[:, 0]), 0.0)
        z, t, log_cdf = z[1:-1], t[:, 1:-1], log_cdf[:, 1:-1]
        log_pdf = np.where(u > -np.inf, marginals.log_pdf(t), -np.inf)
        # The weight of a point, times dx/dz.
        steps = marginals.spread * width * np.cosh(z) * _RULE.weights[:, None]

        # Where the points miss mass, as beside a pole, the c.d.f. says how much there is.
        seen = (np.exp(log_pdf) * steps).sum(axis=1)
        missed = np.abs(mass - seen)
        mended = np.where(
            (seen > 0)[:, None],
            log_pdf + (log(mass) - finite_or_zero(log(seen)))[:, None],
            log(mass / steps.sum(axis=0))[:, None],
        )
        log_pdf = np.where((missed > 1e-13)[:, None], mended, log_pdf)
        # Rounding can put a point on the very end of a support, where f/F must stay finite.
        log_cdf = np.where((log_cdf == -np.inf) & (log_pdf > -200), log_pdf - 500, log_cdf)

        # The integrand, scaled by its largest term so that it cannot underflow.
        others = sum_of_others(log_cdf)
        log_terms = log_pdf + others + np.log(steps)
        top = finite_or_zero(log_terms.max(axis=1))
        terms = np.exp(log_terms - top[:, None])
        total = terms.sum(axis=1)

        # The error. That of a first moment is judged with cosh z, which grows as x does.
        if self._means:
            terms *= np.cosh(z)
        error = _RULE.error(terms / _RULE.weights[:, None])
        rounding = 1e-14 * (np.abs(top) + 10) * terms.sum(axis=1)
        log_error = np.maximum(
            top + log(np.where(error > rounding, error, 0.0)),
            log(np.where(missed > _ACCEPTABLE, missed, 0.0)) + others[:, -1],
        )
        return _Samples(t, log_pdf, log_cdf, log_terms, top + log(total), log_error)


def _relative_errors(intervals: _AnchoredIntervals, samples: _Samples) -> Floats:
    """Return each interval's greatest error, relative to the probability that it affects."""
    log_totals = finite_or_zero(intervals.owners_total(samples.log_sum, np.logaddexp))
    errors = np.exp((samples.log_error - log_totals).max(axis=0, initial=-np.inf))
    # Beside a pole rounding leaves many small errors, which no halving removes.
    return np.where(
        (errors > _TOLERANCE) & (intervals.right - intervals.left > _NARROWEST), errors, 0.0
    )


def _warn_if_inaccurate(error: float) -> None:
    """Warn if a relative error is above the acceptable one, or is NaN."""
    if not error <= _ACCEPTABLE:
        warn_of_inaccuracy(
            "The integrals over these shocks may be off. The density has a sharp pole or a very "
            "heavy tail, or disagrees with the c.d.f. Check against draws from rvs.",
            f"The error is {error:.0e} or more.",
        )


def grid_for(
    marginals: Marginals, u: Floats, means: bool = False, cut: Floats | None = None
) -> Grid:
    """Build the grid for utilities (alternative, case), whose maximum in each case is 0.

    ``means`` is as in `Grid`. ``cut`` is a level of x in each case that no interval may span.
    """
    offered = u > -np.inf
    level = finite_or_zero(u)

    # Anchor at the medians, but at only one of those within half a spread of each other.
    centre = (u + marginals.median).max(axis=0)
    medians = np.sort(np.where(offered, level + marginals.median, centre), axis=0)
    crowded = np.diff(np.floor(2 * medians / marginals.spread), axis=0, prepend=-np.inf) == 0
    medians = np.maximum.accumulate(np.where(crowded, -np.inf, medians), axis=0)
    # Below the highest of the lower ends nothing can win, so the other lower ends do not matter.
    ends = np.vstack(
        [(u + marginals.lower).max(axis=0), np.where(offered, level + marginals.upper, np.inf)]
    )
    anchors = [medians, np.where(np.isfinite(ends), ends, medians[-1])]
    if cut is not None:
        anchors.append(cut[None])
    intervals, _ = _cover_line(marginals, np.sort(np.vstack(anchors), axis=0))
    grid = Grid(marginals, u, intervals, means)

    # The probabilities must sum to one, which checks the whole calculation.
    log_sum = np.logaddexp.reduce(grid.log_totals, axis=0)
    _warn_if_inaccurate(
        np.abs(log_sum).max(initial=marginals.moment_out_of_reach() if means else 0.0)
    )
    grid.log_totals -= log_sum
    return grid


def truncated_means(marginal: Marginal, t: Floats) -> Floats:
    """Return ``E[ε | ε ≤ t]`` for a vector of limits t.

    The line is cut wherever the c.d.f. has grown by a factor e², so that every partial integral is
    accurate relative to its own size. Each limit is then read off its interval's polynomial.
    """
    marginals = Marginals([marginal])
    t = np.minimum(t, marginal.upper)

    # Integrate the density between knots, as the "probability" of a lone alternative.
    ordered = np.sort(t)
    log_cdf = marginal.log_cdf(ordered)
    jumps = np.diff(np.floor(np.maximum(log_cdf, -1e300) / 2)) != 0
    knots = np.r_[ordered[[0, -1]], ordered[:-1][jumps], ordered[1:][jumps]]
    knots = np.unique(np.r_[knots, marginal.lower, marginal.median, marginal.upper])
    knots = knots[np.isfinite(knots)]
    intervals, gap = _cover_line(marginals, knots[:, None])
    owner = np.minimum(gap, np.searchsorted(knots, marginal.median) + 1)
    grid = Grid(
        marginals, np.zeros((1, len(knots) + 1)), replace(intervals, owner=owner), means=True
    )

    # Accumulate the intervals from left to right.
    order = np.lexsort((grid.intervals.left, grid.intervals.anchor))
    intervals, weights = grid.intervals.take(order), grid.weights[0][:, order]
    moments = weights * grid.t[0][:, order]
    log_scale = grid.log_totals[0, intervals.owner]
    # The log mass, and the mean, of all that lies before each interval.
    log_before = np.logaddexp.accumulate(np.r_[-np.inf, log_scale + log(weights.sum(axis=0))])
    scale = finite_or_zero(log_before[1:])
    # The factors that put what lies before an interval, and the interval, on one scale.
    kept, added = np.exp(log_before[:-1] - scale), np.exp(np.minimum(log_scale - scale, 700.0))
    mean_before = np.zeros(len(order) + 1)
    for i, (mass, moment) in enumerate(zip(weights.sum(axis=0), moments.sum(axis=0), strict=True)):
        total = kept[i] + added[i] * mass
        mean_before[i + 1] = (kept[i] * mean_before[i] + added[i] * moment) / (total or 1.0)

    # Add the part of its own interval, p, that lies below each limit.
    starts = np.maximum.accumulate(intervals.anchor + marginals.spread * np.sinh(intervals.left))
    p = np.maximum(np.searchsorted(starts, t, side="right") - 1, 0)
    z = np.arcsinh((t - intervals.anchor[p]) / marginals.spread)
    place = np.clip((z - intervals.left[p]) / (intervals.right - intervals.left)[p], 0.0, 1.0)
    partial = _RULE.weights_up_to(place) / _RULE.weights[:, None]
    mass, moment = ((partial * values[:, p]).sum(axis=0) for values in (weights, moments))
    total = kept[p] + added[p] * mass
    means = (kept[p] * mean_before[p] + added[p] * moment) / np.where(total > 0, total, 1.0)
    return np.clip(np.where(total > 0, means, t), marginal.lower, np.maximum(t, marginal.lower))
