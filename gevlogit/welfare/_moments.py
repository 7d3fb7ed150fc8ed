"""The marginal law of the lump sum T: tail probabilities, mean and variance (theorem 3)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.welfare._quadrature import Nodes, integrate
from gevlogit.welfare._span import NEGLIGIBLE, RATIO, Panels, Span


@dataclass(frozen=True)
class Moments:
    """By row. ``error`` is relative, and the greater of the two moments'."""

    mean: Floats
    variance: Floats
    error: Floats
    falling: Bools


def split(span: Span, rows: Ints, t: Floats, active: Bools) -> tuple[Floats, Floats]:
    """The probability below ``t`` and that above it, each summed apart to keep small ones exact."""
    probabilities = span.path.probabilities(rows, span.path.utilities(rows, t), active)
    return np.einsum("ij,ij->i", probabilities, active), np.einsum(
        "ij,ij->i", probabilities, ~active
    )


def tails(span: Span, rows: Ints, t: Floats, inclusive: Bools) -> tuple[Floats, Floats]:
    """Pr(T ≤ t) and Pr(T > t); where not ``inclusive``, an atom at ``t`` counts as above."""
    under = (t < span.low[rows]) & ~span.endless[-1][rows] | (t == -np.inf)
    over = (t > span.high[rows]) & ~span.endless[1][rows] | (t == np.inf)
    below, above = over.astype(float), under.astype(float)
    k = np.flatnonzero(~(under | over))
    if len(k):
        thresholds, at = span.thresholds[rows[k]], t[k, None]
        active = np.where(inclusive[k, None], thresholds <= at, thresholds < at)
        below[k], above[k] = split(span, rows[k], t[k], active)
        total = below[k] + above[k]
        below[k] /= total
        above[k] /= total
    return below, above


def power_tail(nearer: Floats, mass: Floats, far: Floats, order: int) -> Floats:
    """E[T^order; beyond ``far``], if the probability beyond t goes on falling as a power of t.

    ``nearer`` is the probability beyond the rung before.
    """
    power = np.log(nearer / mass) / np.log(RATIO)
    factor = np.where(power > order + 1e-9, 1 + order / (power - order), np.inf)
    return np.where(mass > 0, mass * far**order * factor, 0.0)


def moments(span: Span) -> Moments:
    """Integrate the tail probabilities outwards from a point near the median."""
    path = span.path
    panels = span.panels(span.low, span.high)
    centre = _centre(span, panels)
    falling = np.zeros(len(centre), dtype=bool)

    def integrand(nodes: Nodes) -> tuple[Floats, float]:
        rows = nodes.panels.rows
        upper = nodes.panels.left >= centre[rows]
        signs = (nodes.active != upper[:, None]) * np.where(upper, 1.0, -1.0)[:, None]
        tail = path.kernel.probabilities(nodes.envelope) @ signs[:, :, None]
        if not path.straight:
            lower, higher = nodes.utilities[:, :-1], nodes.utilities[:, 1:]
            k = np.unique(np.flatnonzero(higher < lower) // lower[0].size)
            matters = np.abs(tail[k, :, 0]) > NEGLIGIBLE * span.tol
            fell = path.fell(rows[k, None], lower[k], higher[k])
            falling[rows[k][(fell & (matters[:, 1:] | matters[:, :-1])).any(axis=1)]] = True
        return tail, 0.0

    integrals = integrate(span, panels, integrand, 1, centre)
    value, error, size = (a[..., 0] for a in (integrals.value, integrals.error, integrals.size))
    for side in (-1, 1):
        rows = np.flatnonzero(span.endless[side])
        if len(rows):
            extra, doubt = _beyond(span, rows, side)
            value[rows] += extra
            size[rows] += np.abs(extra)
            error[rows] += doubt

    shift = value[:, 0]
    variance = np.where(np.isfinite(shift), np.maximum(2 * value[:, 1] - shift**2, 0), np.inf)
    relative = np.where((size > 0) & (size < np.inf), error / size, 0.0)
    return Moments(centre + shift, variance, relative.max(axis=1), falling)


def _centre(span: Span, panels: Panels) -> Floats:
    """The last cut on the way from zero to the median.

    Moments about it lose little to cancellation, and E|T − centre| is at most E|T|.
    """
    centre = np.clip(0.0, span.low, span.high)
    for k in span.path.batches(panels.rows):
        some = panels.take(k)
        positive = some.left >= 0
        outer = np.where(positive, some.right, some.left)
        active = span.thresholds[some.rows] <= some.left[:, None]
        below, above = split(span, some.rows, outer, active)
        up, down = positive & (above > 0.5), ~positive & (below > 0.5)
        np.maximum.at(centre, some.rows[up], outer[up])
        np.minimum.at(centre, some.rows[down], outer[down])
    return centre


def _beyond(span: Span, rows: Ints, side: int) -> tuple[Floats, Floats]:
    """The two integrals past the ladder's end, and how far they move with the power used."""
    far = span.far(rows, side)
    masses = [
        split(span, rows, t, span.thresholds[rows] <= t[:, None])[side > 0]
        for t in (far, far / RATIO, far / RATIO**2)
    ]
    estimates = [
        np.column_stack(
            [(power_tail(nearer, masses[0], far, k) - masses[0] * far**k) / k for k in (1, 2)]
        )
        for nearer in (masses[1], masses[0] * (masses[2] / masses[1]))
    ]
    doubt = np.abs(estimates[0] - estimates[1])
    return estimates[0], np.where(np.isnan(doubt), 0.0, doubt)
