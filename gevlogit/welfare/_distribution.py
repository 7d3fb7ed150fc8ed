"""The distribution of the lump sum T alone: its tails, quantiles, mean and variance.

All of it follows from the paper's theorem 3. With h(t) = max(reference, v(t)) and the ordinary
choice probabilities P,

    Pr(T > t, i chosen at the reference) = P_i(h(t))   while t is below i's threshold, and then 0.

So Pr(T > t) is the sum of P(h(t)) over the slots that have not reached their thresholds, and
Pr(T ≤ t) is the sum over those that have. With random coefficients, each line is averaged over the
draws (section 5).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.shocks._quadrature import Intervals
from gevlogit.welfare._integrals import Nodes, integrate, power_tail
from gevlogit.welfare._panels import Panels
from gevlogit.welfare._thresholds import (
    GRID_END,
    GRID_RATIO,
    NEGLIGIBLE,
    Thresholds,
    first_crossing,
)
from gevlogit.welfare._utility import EPS, IndirectUtility

# Tails and quantiles.


def tails_by_draw(utility: IndirectUtility, rows: Ints, t: Floats, reached: Bools) -> Floats:
    """Compute the probabilities below and above each row's ``t``, as (2, row, draw).

    Each is summed on its own, so that a small one keeps its digits.
    """
    shares = utility.probabilities(utility.envelope(rows, utility.at(rows, t), reached))
    return np.array([np.einsum("jrd,jr->rd", shares, 1.0 * side) for side in (reached, ~reached)])


def tails(
    thresholds: Thresholds, rows: Ints, signs: Floats, x: Floats, inclusive: bool = True
) -> tuple[Floats, Floats]:
    """Compute Pr(sign · T ≤ x) and Pr(sign · T > x), with a sign and an x for each of ``rows``.

    If not ``inclusive``, an atom at x counts as above it.
    """
    t, same_way = signs * x, signs > 0
    has_far_tail = thresholds.has_far_tail
    under_range = ((t < thresholds.low[rows]) & ~has_far_tail[-1][rows]) | (t == -np.inf)
    over_range = ((t > thresholds.high[rows]) & ~has_far_tail[1][rows]) | (t == np.inf)
    below, above = over_range.astype(float), under_range.astype(float)

    k = np.flatnonzero(~(under_range | over_range))
    if len(k):
        utility, values = thresholds.utility, thresholds.values[:, rows[k]]
        reached = np.where(same_way[k] == inclusive, values <= t[k], values < t[k])
        both = utility.mean_over_draws(tails_by_draw(utility, rows[k], t[k], reached), rows[k])
        below[k], above[k] = both / both.sum(axis=0)
    return np.where(same_way, below, above), np.where(same_way, above, below)


def quantiles(thresholds: Thresholds, signs: Floats, q: Floats) -> Floats:
    """Find, by case, the least x with Pr(sign · T ≤ x) ≥ q. ``signs`` is by row, ``q`` by case."""
    utility, n_cases = thresholds.utility, len(q)
    rows_per_case = len(signs) // n_cases

    def excess(cases: Ints, x: Floats, inclusive: bool = True) -> Floats:
        """Compute the c.d.f. less q, from whichever tail is the smaller."""
        rows = (cases[:, None] * rows_per_case + np.arange(rows_per_case)).ravel()
        level, x = np.repeat(q[cases], rows_per_case), np.repeat(x, rows_per_case)
        below, above = tails(thresholds, rows, signs[rows], x, inclusive)
        by_row = np.where(level > 0.5, 1 - level - above, below - level)
        return utility.mean_over_rows(by_row, cases)

    # Bisect among the atoms and the points of the grid, for two neighbours that bracket it.
    step = utility.step.reshape(n_cases, -1).min(axis=1)
    grid = step[:, None] * np.append(GRID_RATIO ** np.arange(GRID_END + 1), np.inf)
    points = np.hstack([(signs * thresholds.values).T.reshape(n_cases, -1), grid, -grid])
    points.sort(axis=1)
    cases = np.arange(n_cases)
    lower, upper = np.zeros(n_cases, dtype=np.intp), np.full(n_cases, points.shape[1] - 1)
    while (upper - lower > 1).any():
        middle = (lower + upper + 1) // 2
        enough = excess(cases, points[cases, middle]) >= 0
        lower, upper = np.where(enough, lower, middle), np.where(enough, middle, upper)
    left, right = points[cases, lower], points[cases, upper]

    # It is the atom at the right end, unless the c.d.f. passes q on the way there.
    x = np.where(left == -np.inf, left, right)
    short_of_atom = excess(cases, right, inclusive=False)
    k = np.flatnonzero(np.isfinite(left + right) & (short_of_atom > 0) & (q > 0) & (q < 1))
    if len(k):
        money = np.abs(left) + np.abs(right) + utility.income[::rows_per_case]
        x[k], _ = first_crossing(
            lambda which, at: excess(k[which], at),
            bracket=(left[k], right[k]),
            values=(excess(k, left[k]), short_of_atom[k]),
            x_tol=4 * EPS * money[k],
            f_tol=8 * EPS * np.minimum(q, 1 - q)[k],
        )
    support = (signs[:, None] * np.column_stack(thresholds.support)).reshape(n_cases, -1)
    return np.select([q == 0, q == 1], [support.min(axis=1), support.max(axis=1)], x)


# Mean and variance.


@dataclass(frozen=True)
class Moments:
    """The mean and variance of T, by row."""

    mean: Floats
    variance: Floats
    #: The greater of the two moments' relative errors.
    error: Floats
    #: The rows in which utility fell between two nodes where there is probability.
    not_rising: Bools
    #: The point from which the tails were integrated outwards, and the intervals that it took. The
    #: mean's derivatives in the parameters are integrated on the same.
    centre: Floats
    intervals: list[Intervals]


def moments(panels: Panels) -> Moments:
    """Integrate the tails outwards from a centre c near the median, unless the ``panels`` have.

    With g(t) = Pr(T > t) above c and −Pr(T ≤ t) below it,

        E[T − c] = ∫ g(t) dt   and   E[(T − c)²] = 2 ∫ (t − c) g(t) dt.

    The paper's integrals start at an income of 0, but Y may lie below that.
    """
    thresholds, is_served = panels.thresholds, panels.is_served
    utility, low = thresholds.utility, thresholds.low
    intervals = thresholds.intervals(low, np.where(is_served, low, thresholds.high))
    centre = np.where(is_served, panels.mean, _centre(thresholds, intervals))
    not_rising = np.zeros(len(centre), dtype=bool)

    def signed_tail(nodes: Nodes) -> tuple[Floats, float]:
        """Evaluate g, and note on the way where utility falls between two nodes."""
        rows = nodes.intervals.owner
        shares = utility.mean_over_draws(utility.probabilities(nodes.envelope), rows)
        tail = np.einsum("jnp,jp->np", shares, tail_signs(nodes, centre))
        lower, upper = nodes.utilities[:, :-1], nodes.utilities[:, 1:]
        if not utility.is_linear and (upper < lower).any():
            matters = np.abs(tail) > NEGLIGIBLE * thresholds.tol
            fell = utility.has_fallen(utility.rounding[:, None, rows], lower, upper)
            not_rising[rows[(fell & (matters[1:] | matters[:-1])).any(axis=0)]] = True
        return tail[None], 0.0

    integrals = integrate(thresholds, intervals, signed_tail, 1, centre)
    value, error, size = integrals.value[:, 0], integrals.error[:, 0], integrals.size[:, 0]
    value[1, is_served] = size[1, is_served] = panels.variance[is_served] / 2
    error[1, is_served] = (panels.error * panels.variance)[is_served] / 2
    size[0, is_served] = np.abs(centre[is_served]) + np.sqrt(panels.variance[is_served])
    for side in (-1, 1):
        rows = np.flatnonzero(thresholds.has_far_tail[side])
        if len(rows):
            by_draw, error_by_draw = far_tail_integrals(thresholds, rows, side)
            far_part = utility.mean_over_draws(by_draw, rows)
            value[:, rows] += far_part
            size[:, rows] += np.abs(far_part)
            error[:, rows] += utility.mean_over_draws(error_by_draw, rows)

    shift = value[0]
    variance = np.where(np.isfinite(shift), np.maximum(2 * value[1] - shift**2, 0), np.inf)
    relative = np.where((size > 0) & (size < np.inf), error / size, 0.0).max(axis=0)
    return Moments(centre + shift, variance, relative, not_rising, centre, integrals.intervals)


def tail_signs(nodes: Nodes, centre: Floats) -> Floats:
    """Give the weights (slot, interval), each 1, 0 or −1, that sum P(h) to the g of `moments`."""
    above_centre = nodes.intervals.left >= centre[nodes.intervals.owner]
    return (nodes.reached != above_centre) * np.where(above_centre, 1.0, -1.0)


def _centre(thresholds: Thresholds, intervals: Intervals) -> Floats:
    """Find, by row, the last end of an interval on the way from zero to the median.

    Moments about it lose little to cancellation, and E|T − centre| is at most E|T|.
    """
    utility, centre = thresholds.utility, np.clip(0.0, thresholds.low, thresholds.high)
    for k in utility.in_batches(intervals.owner):
        rows, left, right = intervals.owner[k], intervals.left[k], intervals.right[k]
        positive = left >= 0
        outer = np.where(positive, right, left)
        by_draw = tails_by_draw(utility, rows, outer, thresholds.reached(rows, left))
        below, above = utility.mean_over_draws(by_draw, rows)
        up, down = positive & (above > 0.5), ~positive & (below > 0.5)
        np.maximum.at(centre, rows[up], outer[up])
        np.minimum.at(centre, rows[down], outer[down])
    return centre


def far_tail(thresholds: Thresholds, rows: Ints, t: Floats, side: int) -> Floats:
    """Compute the probability beyond each row's ``t`` on one side, as (row, draw)."""
    below, above = tails_by_draw(thresholds.utility, rows, t, thresholds.reached(rows, t))
    return above if side > 0 else below


def far_tail_integrals(thresholds: Thresholds, rows: Ints, side: int) -> tuple[Floats, Floats]:
    """Extrapolate ∫ g and ∫ t g beyond the grid's end, as (2, row, draw), and their errors.

    By parts, ∫ t ** (k − 1) g = (E[T ** k; beyond the end] − end ** k · tail) / k. The error is
    how far they move if the tail's power is measured one point earlier.
    """
    end = thresholds.grid_end(rows, side)
    tail, nearer, nearest = (
        far_tail(thresholds, rows, end / GRID_RATIO**k, side) for k in range(3)
    )

    def integrals(nearer: Floats) -> Floats:
        t = end[:, None]
        return np.array([(power_tail(nearer, tail, t, k) - tail * t**k) / k for k in (1, 2)])

    estimate = integrals(nearer)
    error = np.abs(estimate - integrals(tail * (nearest / nearer)))
    return estimate, np.where(np.isnan(error), 0.0, error)
