"""The marginal law of the lump sum T: tail probabilities, mean and variance (theorem 3)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.shocks._quadrature import Panels
from gevlogit.welfare._integrals import Nodes, integrate
from gevlogit.welfare._thresholds import NEGLIGIBLE, RATIO, Thresholds
from gevlogit.welfare._utility import IndirectUtility


@dataclass(frozen=True)
class Moments:
    """By row. ``error`` is relative, and the greater of the two moments'."""

    mean: Floats
    variance: Floats
    error: Floats
    falling: Bools
    #: The point from which the tails were integrated outwards, and the panels that it took.
    centre: Floats
    panels: list[Panels]


def split(utility: IndirectUtility, rows: Ints, t: Floats, active: Bools) -> Floats:
    """By row and draw, the probabilities below and above ``t``, each summed apart to be exact."""
    shares = utility.probabilities(utility.envelope(rows, utility.at(rows, t), active))
    return np.array([np.einsum("jrd,jr->rd", shares, 1.0 * side) for side in (active, ~active)])


def tails(thresholds: Thresholds, rows: Ints, t: Floats, inclusive: Bools) -> tuple[Floats, Floats]:
    """Pr(T ≤ t) and Pr(T > t); where not ``inclusive``, an atom at ``t`` counts as above."""
    under = (t < thresholds.low[rows]) & ~thresholds.endless[-1][rows] | (t == -np.inf)
    over = (t > thresholds.high[rows]) & ~thresholds.endless[1][rows] | (t == np.inf)
    below, above = over.astype(float), under.astype(float)
    k = np.flatnonzero(~(under | over))
    if len(k):
        utility, values = thresholds.utility, thresholds.values[:, rows[k]]
        active = np.where(inclusive[k], values <= t[k], values < t[k])
        both = utility.mix(split(utility, rows[k], t[k], active), rows[k])
        below[k], above[k] = both / both.sum(axis=0)
    return below, above


def tail_signs(nodes: Nodes, centre: Floats) -> Floats:
    """Weights (slot, panel) that sum P(h) to Pr(T > t) above the centre, and −Pr(T ≤ t) below."""
    upper = nodes.panels.left >= centre[nodes.panels.owner]
    return (nodes.active != upper) * np.where(upper, 1.0, -1.0)


def power_tail(nearer: Floats, mass: Floats, far: Floats, order: int) -> Floats:
    """E[T^order; beyond ``far``], if the probability beyond t goes on falling as a power of t.

    ``nearer`` is the probability beyond the rung before.
    """
    power = np.log(nearer / mass) / np.log(RATIO)
    factor = np.where(power > order + 1e-9, 1 + order / (power - order), np.inf)
    return np.where(mass > 0, mass * far**order * factor, 0.0)


def moments(thresholds: Thresholds) -> Moments:
    """Integrate the tail probabilities outwards from a point near the median."""
    utility = thresholds.utility
    panels = thresholds.panels(thresholds.low, thresholds.high)
    centre = _centre(thresholds, panels)
    falling = np.zeros(len(centre), dtype=bool)

    def integrand(nodes: Nodes) -> tuple[Floats, float]:
        rows = nodes.panels.owner
        shares = utility.mix(utility.probabilities(nodes.envelope), rows)
        tail = np.einsum("jnp,jp->np", shares, tail_signs(nodes, centre))
        lower, higher = nodes.utilities[:, :-1], nodes.utilities[:, 1:]
        if not utility.is_linear and (higher < lower).any():
            matters = np.abs(tail) > NEGLIGIBLE * thresholds.tol
            fell = utility.fell(utility.noise[:, None, rows], lower, higher)
            falling[rows[(fell & (matters[1:] | matters[:-1])).any(axis=0)]] = True
        return tail[None], 0.0

    integrals = integrate(thresholds, panels, integrand, 1, centre)
    value, error, size = (a[:, 0] for a in (integrals.value, integrals.error, integrals.size))
    for side in (-1, 1):
        rows = np.flatnonzero(thresholds.endless[side])
        if len(rows):
            extra, doubt = (utility.mix(own, rows) for own in beyond(thresholds, rows, side))
            value[:, rows] += extra
            size[:, rows] += np.abs(extra)
            error[:, rows] += doubt

    shift = value[0]
    variance = np.where(np.isfinite(shift), np.maximum(2 * value[1] - shift**2, 0), np.inf)
    relative = np.where((size > 0) & (size < np.inf), error / size, 0.0).max(axis=0)
    return Moments(centre + shift, variance, relative, falling, centre, integrals.panels)


def _centre(thresholds: Thresholds, panels: Panels) -> Floats:
    """The last cut on the way from zero to the median.

    Moments about it lose little to cancellation, and E|T − centre| is at most E|T|.
    """
    utility, centre = thresholds.utility, np.clip(0.0, thresholds.low, thresholds.high)
    for k in utility.batches(panels.owner):
        some = panels.take(k)
        rows, positive = some.owner, some.left >= 0
        outer = np.where(positive, some.right, some.left)
        active = thresholds.passed(rows, some.left)
        below, above = utility.mix(split(utility, rows, outer, active), rows)
        up, down = positive & (above > 0.5), ~positive & (below > 0.5)
        np.maximum.at(centre, rows[up], outer[up])
        np.minimum.at(centre, rows[down], outer[down])
    return centre


def beyond(thresholds: Thresholds, rows: Ints, side: int) -> tuple[Floats, Floats]:
    """By draw, the two integrals past the ladder's end, and how far they move with the power."""
    utility, far = thresholds.utility, thresholds.far(rows, side)
    mass, second, third = (
        split(utility, rows, t, thresholds.passed(rows, t))[int(side > 0)]
        for t in (far, far / RATIO, far / RATIO**2)
    )
    far = far[:, None]
    estimate, other = (
        np.array([(power_tail(nearer, mass, far, k) - mass * far**k) / k for k in (1, 2)])
        for nearer in (second, mass * (third / second))
    )
    doubt = np.abs(estimate - other)
    return estimate, np.where(np.isnan(doubt), 0.0, doubt)
