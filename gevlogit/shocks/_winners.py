"""Integrals over the level x of the maximum utility, for independent shocks.

Alternative a wins at x with density ``f_a(x − u_a) Π_{b≠a} F_b(x − u_b)``. One grid serves all the
alternatives of a case. It starts from anchors at the shocks' medians and the ends of their
supports, where the integrands gather or break, with ``x = anchor + spread · sinh z`` so that
heavy tails are in reach. Panels are halved until each integrand is a polynomial on them, judged
against that integrand's own total and in logs, so that tiny probabilities keep their digits.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gevlogit._limits import check_cells
from gevlogit._types import Floats, Ints
from gevlogit.shocks._accuracy import report_inaccuracy
from gevlogit.shocks._arrays import COPIES, finite_or_zero, log, lots, with_diagonal
from gevlogit.shocks._margins import RUNGS, Margin, Margins, sum_of_others
from gevlogit.shocks._quadrature import Panels, Rule, refine

_RULE = Rule(24, inset=1e-9)
_TOLERANCE = 1e-10
_NARROWEST = 1e-12
_HALVINGS_PER_ALTERNATIVE = 500
#: The error above which a result comes with a warning.
_ACCEPTABLE = 1e-7


@dataclass(frozen=True)
class _Stretches(Panels):
    """Panels of z about an anchor."""

    anchor: Floats


class _Samples(NamedTuple):
    """Arrays of shape (alternatives, points, panels), or (alternatives, panels) for sums."""

    t: Floats
    log_pdf: Floats
    log_cdf: Floats
    log_terms: Floats
    log_sum: Floats
    log_error: Floats


def _cover(margins: Margins, anchors: Floats) -> tuple[_Stretches, Ints]:
    """Panels over the whole line for each column of sorted anchors, and the gap each lies in."""
    n = anchors.shape[1]
    half = np.arcsinh(np.diff(anchors, axis=0) / (2 * margins.spread))
    left, right = (np.full((1, n), reach) for reach in margins.reach)
    lengths = np.array([np.vstack([left, half]), np.vstack([half, right])])
    case, anchor, side, rung = np.nonzero(lengths.T[..., None] > RUNGS[:-1])
    near, far = RUNGS[rung], np.minimum(RUNGS[rung + 1], lengths[side, anchor, case])
    z0, z1 = np.where(side, near, -far), np.where(side, far, -near)
    return _Stretches(case, z0, z1, anchors[anchor, case]), anchor + side


class Grid:
    """Panels refined for the utilities ``u[:, owner]``. ``means`` also resolves first moments."""

    def __init__(self, margins: Margins, u: Floats, panels: _Stretches, means: bool) -> None:
        self._margins, self._u, self._means = margins, u, means
        most = _HALVINGS_PER_ALTERNATIVE * len(u)
        self.panels, self._samples = refine(panels, self._sample, _errors, _TOLERANCE, most)
        _report(self.by_owner(_errors(self.panels, self._samples)).max(initial=0.0))
        self.log_totals = self.panels.by_owner(self._samples.log_sum, u.shape[1], np.logaddexp)
        #: The shock at each point, and the point's part of its alternative's integral.
        self.t = self._samples.t
        scale = finite_or_zero(self.log_totals)[:, None, self.panels.owner]
        self.weights = np.exp(self._samples.log_terms - scale)
        # Logs of tiny totals are too coarse for the parts to sum to one unaided.
        total = self.by_owner(self.weights.sum(axis=1))
        self.weights /= np.where(total > 0, total, 1.0)[:, None, self.panels.owner]

    def by_owner(self, values: Floats) -> Floats:
        """Sum over each owner's panels, which are on the last axis."""
        return self.panels.by_owner(values, self._u.shape[1])

    def average(self, values: Floats) -> Floats:
        """The mean of ``values`` given that each alternative wins; NaN if it cannot."""
        means = self.by_owner((self.weights * values).sum(axis=1))
        return np.where(self.log_totals > -np.inf, means, np.nan)

    def log_jacobian(self) -> Floats:
        """``∂ ln P_a / ∂u_b``, which is minus the mean of ``f_b / F_b`` given that a wins."""
        log_hazard = self._samples.log_pdf - finite_or_zero(self._samples.log_cdf)
        hazard = np.exp(np.minimum(log_hazard, 700.0))
        n_alternatives, n_cases = self._u.shape
        total_shape = (n_alternatives, n_alternatives, n_cases)
        check_cells("The work on the Jacobian", (COPIES, *total_shape), "Use fewer alternatives.")
        total = np.zeros(total_shape)
        for some in lots(len(self.panels), n_alternatives**2):
            terms = np.einsum("akp,bkp->abp", self.weights[..., some], hazard[..., some])
            total -= self.panels.take(some).by_owner(terms, n_cases)
        return with_diagonal(total)

    def _sample(self, panels: _Stretches) -> _Samples:
        margins, u = self._margins, self._u[:, None, panels.owner]
        width = panels.right - panels.left
        z = np.vstack([panels.left, panels.left + width * _RULE.points[:, None], panels.right])
        t = (panels.anchor - finite_or_zero(u)) + margins.spread * np.sinh(z)
        log_cdf = np.where(u > -np.inf, margins.log_cdf(t), 0.0)
        mass = np.maximum(np.exp(log_cdf[:, -1]) - np.exp(log_cdf[:, 0]), 0.0)
        z, t, log_cdf = z[1:-1], t[:, 1:-1], log_cdf[:, 1:-1]
        log_pdf = np.where(u > -np.inf, margins.log_pdf(t), -np.inf)
        steps = margins.spread * width * np.cosh(z) * _RULE.weights[:, None]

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

        others = sum_of_others(log_cdf)
        log_terms = log_pdf + others + np.log(steps)
        top = finite_or_zero(log_terms.max(axis=1))
        terms = np.exp(log_terms - top[:, None])
        total = terms.sum(axis=1)
        if self._means:
            terms *= np.cosh(z)
        error = _RULE.error(terms / _RULE.weights[:, None])
        rounding = 1e-14 * (np.abs(top) + 10) * terms.sum(axis=1)
        log_error = np.maximum(
            top + log(np.where(error > rounding, error, 0.0)),
            log(np.where(missed > _ACCEPTABLE, missed, 0.0)) + others[:, -1],
        )
        return _Samples(t, log_pdf, log_cdf, log_terms, top + log(total), log_error)


def _errors(panels: _Stretches, samples: _Samples) -> Floats:
    """Each panel's greatest error, relative to the total of the alternative that it affects."""
    log_totals = finite_or_zero(panels.owners_total(samples.log_sum, np.logaddexp))
    errors = np.exp((samples.log_error - log_totals).max(axis=0, initial=-np.inf))
    # Beside a pole rounding leaves many small errors, which no halving removes.
    return np.where((errors > _TOLERANCE) & (panels.right - panels.left > _NARROWEST), errors, 0.0)


def _report(error: float) -> None:
    if not error <= _ACCEPTABLE:
        report_inaccuracy(
            "The integrals over these shocks may be off. The density has a sharp pole or a very "
            "heavy tail, or disagrees with the c.d.f. Check against draws from rvs.",
            f"The error is {error:.0e} or more.",
        )


def winners(margins: Margins, u: Floats, means: bool = False, cut: Floats | None = None) -> Grid:
    """The grid for utilities (alternatives, cases) with a maximum of 0. No panel spans ``cut``."""
    offered = u > -np.inf
    level = finite_or_zero(u)
    centre = (u + margins.median).max(axis=0)
    medians = np.sort(np.where(offered, level + margins.median, centre), axis=0)
    crowded = np.diff(np.floor(2 * medians / margins.spread), axis=0, prepend=-np.inf) == 0
    medians = np.maximum.accumulate(np.where(crowded, -np.inf, medians), axis=0)
    # Below the highest of the lower ends nothing can win, so the other lower ends do not matter.
    ends = np.vstack(
        [(u + margins.lower).max(axis=0), np.where(offered, level + margins.upper, np.inf)]
    )
    anchors = [medians, np.where(np.isfinite(ends), ends, medians[-1])]
    if cut is not None:
        anchors.append(cut[None])
    grid = Grid(margins, u, _cover(margins, np.sort(np.vstack(anchors), axis=0))[0], means)
    log_sum = np.logaddexp.reduce(grid.log_totals, axis=0)
    _report(np.abs(log_sum).max(initial=margins.moment_out_of_reach() if means else 0.0))
    grid.log_totals -= log_sum
    return grid


def truncated_means(margin: Margin, t: Floats) -> Floats:
    """``E[ε | ε ≤ t]`` for a vector of limits.

    The line is cut wherever the c.d.f. has grown by a factor e², so that every partial integral is
    accurate relative to its own size, and each limit is then read off its panel's polynomial.
    """
    margins = Margins([margin])
    t = np.minimum(t, margin.upper)
    ordered = np.sort(t)
    log_cdf = margin.log_cdf(ordered)
    jumps = np.diff(np.floor(np.maximum(log_cdf, -1e300) / 2)) != 0
    knots = np.r_[ordered[[0, -1]], ordered[:-1][jumps], ordered[1:][jumps]]
    knots = np.unique(np.r_[knots, margin.lower, margin.median, margin.upper])
    knots = knots[np.isfinite(knots)]
    panels, gap = _cover(margins, knots[:, None])
    owner = np.minimum(gap, np.searchsorted(knots, margin.median) + 1)
    grid = Grid(margins, np.zeros((1, len(knots) + 1)), replace(panels, owner=owner), means=True)

    order = np.lexsort((grid.panels.left, grid.panels.anchor))
    panels, weights = grid.panels.take(order), grid.weights[0][:, order]
    moments = weights * grid.t[0][:, order]
    log_scale = grid.log_totals[0, panels.owner]
    # The log mass, and the mean, of all that lies before each panel.
    log_before = np.logaddexp.accumulate(np.r_[-np.inf, log_scale + log(weights.sum(axis=0))])
    scale = finite_or_zero(log_before[1:])
    kept, added = np.exp(log_before[:-1] - scale), np.exp(np.minimum(log_scale - scale, 700.0))
    mean_before = np.zeros(len(order) + 1)
    for i, (mass, moment) in enumerate(zip(weights.sum(axis=0), moments.sum(axis=0), strict=True)):
        total = kept[i] + added[i] * mass
        mean_before[i + 1] = (kept[i] * mean_before[i] + added[i] * moment) / (total or 1.0)

    starts = np.maximum.accumulate(panels.anchor + margins.spread * np.sinh(panels.left))
    p = np.maximum(np.searchsorted(starts, t, side="right") - 1, 0)
    z = np.arcsinh((t - panels.anchor[p]) / margins.spread)
    place = np.clip((z - panels.left[p]) / (panels.right - panels.left)[p], 0.0, 1.0)
    partial = _RULE.weights_up_to(place) / _RULE.weights[:, None]
    mass, moment = ((partial * values[:, p]).sum(axis=0) for values in (weights, moments))
    total = kept[p] + added[p] * mass
    means = (kept[p] * mean_before[p] + added[p] * moment) / np.where(total > 0, total, 1.0)
    return np.clip(np.where(total > 0, means, t), margin.lower, np.maximum(t, margin.lower))
