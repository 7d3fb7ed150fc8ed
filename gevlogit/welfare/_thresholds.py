"""Each alternative's threshold, and the range of lump sums that holds the probability.

The *threshold* of a slot is the least lump sum at which it is on offer and as good as its
reference. It solves v_i(t) = reference_i, and is the paper's y_i less income, or else it is the
point where the slot becomes affordable. The distribution of T has an atom at each threshold and is
smooth between them, so every integral is split there.

The search steps away from zero on a geometric grid, one side at a time, so that it never asks
about incomes much further out than it needs. A root finder then works within each bracket.

Where only prices and incomes change, a case has the same thresholds under every draw of the
coefficients. They are then found once, and the draws share the nodes of every integral. If money
also adds as much to utility under every draw, the search follows only one of them.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple, cast

import numpy as np

from gevlogit._findings import holding
from gevlogit._types import Bools, Floats, Ints
from gevlogit.shocks._quadrature import Intervals
from gevlogit.welfare._utility import EPS, IndirectUtility, Values

#: The grid's points are ``step * GRID_RATIO ** k``, where ``step`` is `IndirectUtility.step`.
GRID_RATIO = 4.0
#: The last k, which is about 1e38 steps out. A tail that goes further is extrapolated.
GRID_END = 64
#: The part of the tolerance that may be spent on ignoring a tail.
NEGLIGIBLE = 1e-3
#: How many times finer a second try is, in case a long stride passed a turning point needlessly.
_FINER = 16
#: Points passed at once when no row has any probability left that matters. It divides GRID_END.
_STRIDE = 4
#: Draws whose slopes differ by more than this factor need other nodes for their integrals.
_SIMILAR_SLOPES = 64
#: Such draws are sorted by slope, and this many go in a row.
_GROUP = 32
#: Bisection alone would reach rounding error within this many steps.
_MOST_ROOT_STEPS = 200

#: The ends of a closed range of T, for each row.
Window = tuple[Floats, Floats]


class _DrawsDifferError(Exception):
    """The draws of some row do not share their thresholds."""


class _Brackets(NamedTuple):
    """Intervals that each hold the threshold of one slot in one row, under one of its draws."""

    slots: Ints
    rows: Ints
    draws: Ints
    left: Floats
    right: Floats
    utility_left: Floats
    utility_right: Floats


def find_thresholds(utility: IndirectUtility, tol: float) -> Thresholds:
    """Find the thresholds, with as many of a case's draws in one row as can share them."""
    if utility.n_draws == 1:
        return Thresholds(utility, tol)
    slopes = utility.slopes.max(axis=0)
    similar = (slopes < _SIMILAR_SLOPES * slopes.min(axis=1, keepdims=True)).all()
    try:
        if utility.is_separable or (similar and (utility.direction > 0).all()):
            return Thresholds(utility, tol)
        return Thresholds(utility.grouped(min(_GROUP, utility.n_draws)), tol)
    except _DrawsDifferError:
        return Thresholds(utility.grouped(1), tol)


class Thresholds:
    """The thresholds of some rows. A *side* is −1 for negative lump sums, and 1 for positive."""

    def __init__(self, utility: IndirectUtility, tol: float) -> None:
        self.utility, self.tol = utility, tol
        n_rows = len(utility.rows)
        #: As (slot, row). It is infinite where the search found none.
        self.values = np.zeros((utility.n_slots, n_rows))
        #: By row, the `IndirectUtility.direction` that its draws share.
        self.direction = _shared_by_draws(utility.direction)
        #: The rows whose utility does not rise with income where that matters.
        self.not_rising = utility.not_rising.copy()
        #: By side, the rows that have probability beyond the grid's end.
        self.has_far_tail = {side: np.zeros(n_rows, dtype=bool) for side in (-1, 1)}
        #: The rows in which a slot is better than its reference as soon as it can be afforded.
        self.has_jump = np.zeros(n_rows, dtype=bool)

        #: The draws that the search follows, and by row the probability of those.
        self._followed = utility
        self._followed_weight: Floats = np.ones(n_rows)
        if utility.is_separable and utility.n_draws > 1:
            self._followed, self._followed_weight = utility.likeliest_draw()
            self._check_same_shortfalls()
        ends = {side: np.zeros(n_rows) for side in (-1, 1)}
        for side in (-1, 1):
            fallen = self._search(utility.rows[~self.not_rising], side, 1, ends[side])
            if len(fallen):
                self.not_rising[self._search(fallen, side, _FINER, ends[side])] = True
        #: As (slot, row), how far rounding may have moved each threshold.
        self.rounding = self._rounding()
        #: By row, about how far it may have moved a utility.
        followed = self._followed
        self.utility_rounding = followed.mean_over_draws(followed.rounding.max(axis=0))
        self._merge_ties()
        #: By row, the least and the greatest value of T.
        in_reference = _shared_by_draws(self._followed.reference > -np.inf)
        least, greatest = (
            self.values.min(axis=0),
            np.where(in_reference, self.values, -np.inf).max(axis=0),
        )
        self.support = least, greatest
        del self._followed
        #: By row, the range of T that is integrated. It holds all but a negligible probability,
        #: or else stops at the grid's end.
        self.high = np.maximum(np.minimum(ends[1], greatest), ends[-1])
        self.low = np.minimum(np.maximum(ends[-1], least), self.high)

    def take(self, rows: slice) -> Thresholds:
        """Keep the thresholds of some of the rows."""
        subset = copy.copy(self)
        subset.utility, subset.values = self.utility.take(rows), self.values[:, rows]
        subset.direction, subset.not_rising = self.direction[rows], self.not_rising[rows]
        subset.has_jump, subset.rounding = self.has_jump[rows], self.rounding[:, rows]
        subset.utility_rounding = self.utility_rounding[rows]
        subset.support = self.support[0][rows], self.support[1][rows]
        subset.low, subset.high = self.low[rows], self.high[rows]
        subset.has_far_tail = {side: flags[rows] for side, flags in self.has_far_tail.items()}
        return subset

    def reached(self, rows: Ints, t: Floats) -> Bools:
        """Mark, as (slot, row), the thresholds that are at or below each row's lump sum."""
        return self.values.take(rows, axis=1) <= t

    def grid_end(self, rows: Ints, side: int) -> Floats:
        """Give the last point of each row's grid on one side."""
        return side * self.utility.step[rows] * GRID_RATIO**GRID_END

    def _rounding(self) -> Floats:
        """Bound how far rounding may have moved each threshold, as (slot, row)."""
        utility = self._followed
        of_money = 16 * EPS * (np.abs(self.values) + utility.income + utility.step)
        of_utility = np.where(utility.slopes > 0, utility.rounding / utility.slopes, 0.0)
        # The slope is known only at zero, so the allowance for a flat utility is limited.
        of_utility = np.minimum(of_utility.min(axis=2), 1e-9 * utility.step)
        return np.where(np.isfinite(self.values), of_money + of_utility, 0.0)

    def snap(self, t: Floats) -> Floats:
        """Move each row's lump sum onto a threshold from which only rounding parts it."""
        gap = np.abs(self.values - t)
        near = gap <= self.rounding
        nearest = np.where(near, gap, np.inf).argmin(axis=0)
        return np.where(near.any(axis=0), self.values[nearest, self.utility.rows], t)

    def distinct(self, start: Floats, stop: Floats) -> list[tuple[Ints, Floats]]:
        """List the distinct thresholds that lie in each row's range and in [start, stop].

        Each entry holds some rows, and one threshold of each.
        """
        points = np.sort(self.values, axis=0)
        wanted = np.diff(points, axis=0, prepend=-np.inf) > 0
        wanted &= (points >= np.maximum(self.low, start)) & (points <= np.minimum(self.high, stop))
        by_rank = zip(wanted, points, strict=True)
        return [(np.flatnonzero(rows), t[rows]) for rows, t in by_rank if rows.any()]

    def intervals(self, low: Floats, high: Floats, is_cut: Bools | None = None) -> Intervals:
        """Cut each row's range [low, high] at zero, at the grid and at the thresholds.

        Given ``is_cut`` (slot, row), only the thresholds that it marks count, and zero does not.
        """
        owners = np.flatnonzero(low < high)
        low, high, step = low[owners], high[owners], self.utility.step[owners]
        values = self.values[:, owners]
        if is_cut is None:
            values = np.vstack([values, np.zeros(len(owners))])
        else:
            values = np.where(is_cut[:, owners], values, low)[is_cut.any(axis=1)]
        cuts = [np.column_stack([low, high]), values.T]
        for side, end in ((-1, low), (1, high)):
            n_points = np.log(np.max(side * end / step, initial=1.0)) / np.log(GRID_RATIO)
            cuts.append(side * step[:, None] * GRID_RATIO ** np.arange(np.ceil(n_points)))
        points = np.sort(np.clip(np.hstack(cuts), low[:, None], high[:, None]), axis=1)
        rows, k = np.nonzero(points[:, 1:] > points[:, :-1])
        return Intervals(owners[rows], points[rows, k], points[rows, k + 1])

    # The search.

    def _search(self, rows: Ints, side: int, fineness: int, end: Floats) -> Ints:
        """Settle the thresholds on one side, with ``fineness`` points for each of the grid's.

        Writes into ``end``, by row, the first point beyond which the probability is negligible.
        Returns the rows whose utility fell with income short of that point.
        """
        utility = self._followed

        # Start at zero. The thresholds that are pending lie on this side of it.
        inner, reference = utility.current.take(rows, axis=1), utility.reference.take(rows, axis=1)
        reached = _has_reached(inner, reference)
        pending = ~reached if side > 0 else _shared_by_draws(inner > reference)
        self.values[:, rows] = np.where(pending, side * np.inf, self.values[:, rows])
        end[rows] = 0.0
        # T is positive only for those whose choice at the reference has got worse.
        going = (pending & (reference[..., 0] > -np.inf) if side > 0 else pending).any(axis=0)
        rows = rows[going]
        if not len(rows):
            return rows
        inner, pending = inner.compress(going, axis=1), pending.compress(going, axis=1)
        shares_at_zero = np.full(self.values.shape, np.nan)
        # Each threshold is solved for under the draw that resolves it best.
        steepest = utility.slopes.max(axis=0).argmax(axis=1)

        in_range = np.ones(len(rows), dtype=bool)
        fallen, brackets, previous = [], [], 0.0
        for number in range(2 - 2 * fineness, GRID_END * fineness + 1):
            if number % (_STRIDE * fineness) and not in_range.any():
                continue
            # Step from the inner point to the outer one. `[::side]` puts a pair in rising order.
            multiple = GRID_RATIO ** (number / fineness)
            step, reference = side * utility.step[rows], utility.reference.take(rows, axis=1)
            outer = utility.at(rows, step * multiple)
            fell = utility.has_fallen(utility.rounding.take(rows, axis=1), *(inner, outer)[::side])
            trusted = in_range | ~fell

            # Bracket the thresholds that this step has crossed.
            reached = _has_reached(outer, reference)
            crossed = pending & (reached == (side > 0)) & trusted
            slots, k = np.nonzero(crossed)
            draws = steepest[rows[k]]
            sums = (step[k] * previous, step[k] * multiple)[::side]
            utilities = (inner[slots, k, draws], outer[slots, k, draws])[::side]
            brackets.append(_Brackets(slots, rows[k], draws, *sums, *utilities))
            pending = pending & ~crossed

            # Widen the range while the tail matters. The square is there for the variance.
            # No share exceeds 1, so as a rule the draws that are followed settle that alone.
            tail = self._tail_by_slot(utility, rows, outer, reached, pending, in_range)
            negligible = NEGLIGIBLE * self.tol / max(multiple, 1.0) ** 2
            matters = np.asarray((tail * self._followed_weight[rows] > negligible).any(axis=0))
            if len(k := np.flatnonzero(~matters & pending.any(axis=0))):
                if utility is not self.utility:
                    of_all = self.utility.at(rows[k], step[k] * multiple)
                    tail[:, k] = self._tail_by_slot(
                        self.utility, rows[k], of_all, reached[:, k], pending[:, k], in_range[k]
                    )
                if len(new := rows[k][np.isnan(shares_at_zero[0, rows[k]])]):
                    shares_at_zero[:, new] = self._shares_at_zero(new)
                matters[k] = (tail[:, k] > negligible * shares_at_zero[:, rows[k]]).any(axis=0)
            matters &= trusted
            end[rows[in_range | matters]] = (step * multiple)[in_range | matters]
            fallen.append(rows[fell & matters])

            # Going on past the range finds far thresholds, and thin tails that diverge.
            has_tail = (tail > 0).any(axis=0) & ~fell
            may_cross = pending & np.isfinite(outer[..., 0] - reference[..., 0])
            going = has_tail | (may_cross.any(axis=0) & ~fell)
            rows, in_range, has_tail = rows[going], matters[going], has_tail[going]
            inner, pending = outer.compress(going, axis=1), pending.compress(going, axis=1)
            previous = multiple
            if not len(rows):
                break
        self.has_far_tail[side][rows[has_tail]] = True

        joined = _Brackets(*map(np.concatenate, zip(*brackets, strict=True)))
        fallen.append(self._solve(joined, side, end))
        return np.unique(np.concatenate(fallen))

    def _shares_at_zero(self, rows: Ints) -> Floats:
        """Average P(h(0)) over the draws, as (slot, row)."""
        utility = self.utility
        h = np.maximum(utility.current.take(rows, axis=1), utility.reference.take(rows, axis=1))
        return utility.mean_over_draws(utility.probabilities(h), rows)

    @staticmethod
    def _tail_by_slot(
        utility: IndirectUtility,
        rows: Ints,
        utilities: Floats,
        reached: Bools,
        pending: Bools,
        in_range: Bools,
    ) -> Floats:
        """Split the probability beyond a point of the grid among the slots that are ``pending``."""
        tail = np.zeros(pending.shape)
        for must_be_accurate in (True, False):
            k = np.flatnonzero(pending.any(axis=0) & (in_range == must_be_accurate))
            if len(k):
                h = utility.envelope(rows[k], utilities.take(k, axis=1), reached[:, k])
                # Past the range, a probability only shows how the tail ends, so a warning of its
                # inaccuracy is dropped.
                with nullcontext() if must_be_accurate else holding():
                    tail[:, k] = utility.mean_over_draws(utility.probabilities(h), rows[k])
        return tail * pending

    def _solve(self, brackets: _Brackets, side: int, end: Floats) -> Ints:
        """Find the bracketed thresholds. Returns the rows whose utility fell within a bracket."""
        utility = self._followed
        slots, rows, draws, left, right, utility_left, utility_right = brackets
        target = utility.reference[slots, rows, draws]

        def excess(values: Floats, target: Floats) -> Floats:
            return np.where(values > -np.inf, values - target, -np.inf)

        def excess_at(which: Ints, t: Floats) -> Floats:
            """Evaluate v(t) less the reference, for some brackets."""
            values = utility.of_slots(slots[which], rows[which], t, draws[which, None])[:, 0]
            return excess(values, target[which])

        excess_right = excess(utility_right, target)
        x_tol = EPS * ((utility.income + utility.step)[rows] + np.maximum(-left, right))
        roots, excess_there = first_crossing(
            excess_at,
            bracket=(left, right),
            values=(excess(utility_left, target), excess_right),
            x_tol=x_tol,
            f_tol=np.where(target > -np.inf, EPS * np.abs(target), 0.0),
        )
        if utility.n_draws > 1:
            self._check_shared_by_draws(slots, rows, roots, x_tol)
        self.values[slots, rows] = roots
        jumps = jumps_past(utility, target, target + excess_there) & (target > -np.inf)
        self.has_jump[rows[jumps]] = True
        fell = excess_there > excess_right + 1e-9 * utility.shock_spread
        return rows[fell & (side * roots < side * end[rows])]

    def _check_shared_by_draws(self, slots: Ints, rows: Ints, roots: Floats, x_tol: Floats) -> None:
        """Require that each root is the threshold under every draw of its row."""
        utility = self.utility
        at_root, reference = utility.of_slots(slots, rows, roots), utility.reference[slots, rows]
        margin = utility.rounding[slots, rows] + 16 * EPS * (np.abs(at_root) + utility.shock_spread)
        is_met = np.abs(at_root - reference) < margin
        # An alternative that the policy adds has its threshold where it can first be afforded.
        if len(k := np.flatnonzero(reference[:, 0] == -np.inf)):
            just_short = utility.of_slots(slots[k], rows[k], roots[k] - 4 * x_tol[k])
            is_met[k] = (np.maximum(reference[k], just_short) == -np.inf) & (at_root[k] > -np.inf)
        if not is_met.all():
            raise _DrawsDifferError

    def _check_same_shortfalls(self) -> None:
        """Require that every draw leaves money as much to make up as the one that is followed."""
        utility, followed = self.utility, self._followed
        fixed_part = cast(Floats, utility.fixed_part)
        gaps, expected = (
            utility.reference - fixed_part,
            followed.reference - cast(Floats, followed.fixed_part),
        )
        gaps -= expected
        # As a rule, the rounding of the draw that is followed explains all.
        is_near = np.abs(gaps, out=gaps) <= followed.rounding
        slots, rows = np.nonzero(~is_near.all(axis=2))
        reference, fixed = utility.reference[slots, rows], fixed_part[slots, rows]
        margin = 16 * EPS * (np.abs(reference) + np.abs(fixed) + utility.shock_spread)
        is_same = gaps[slots, rows] <= margin + followed.rounding[slots, rows]
        is_same[_shared_by_draws(reference == -np.inf) | _shared_by_draws(fixed == -np.inf)] = True
        if not is_same.all():
            raise _DrawsDifferError

    def _merge_ties(self) -> None:
        """Give thresholds that differ by rounding alone the greatest of their values."""
        order = np.argsort(self.values, axis=0)
        points = np.take_along_axis(self.values, order, axis=0)
        rounding = np.take_along_axis(self.rounding, order, axis=0)
        tied = (np.diff(points, axis=0) <= rounding[1:] + rounding[:-1]) & (points[:-1] != 0)
        for k in np.flatnonzero(tied.any(axis=1))[::-1]:
            points[k] = np.where(tied[k], points[k + 1], points[k])
        np.put_along_axis(self.values, order, points, axis=0)


def jumps_past(utility: IndirectUtility, reference: Floats, at_threshold: Floats) -> Bools:
    """Mark the slots that are already better than their reference when they become affordable."""
    return at_threshold > reference + 1e-9 * utility.shock_spread + 1e-12 * np.abs(at_threshold)


def _has_reached(utilities: Floats, reference: Floats) -> Bools:
    """Mark, as (slot, row), the slots that are on offer and as good as their reference."""
    return _shared_by_draws((utilities >= reference) & (utilities > -np.inf))


def _shared_by_draws(values: Values) -> Values:
    """Drop the last axis, that of the draws, along which the values must not differ."""
    if values.shape[-1] > 1 and (values != values[..., :1]).any():
        raise _DrawsDifferError
    return values[..., 0]


def first_crossing(
    function: Callable[[Ints, Floats], Floats],
    bracket: tuple[Floats, Floats],
    values: tuple[Floats, Floats],
    x_tol: Floats,
    f_tol: Floats,
) -> tuple[Floats, Floats]:
    """Find where each of many rising functions first reaches zero, and its value there.

    ``function(which, x)`` evaluates some of them. Their ``values`` at the ends of the bracket are
    negative at the lower end and not at the upper. A function may jump or be infinite: a search
    that ends on a jump returns the point just above it. Each search stops when its bracket is
    narrower than twice its ``x_tol``, or its value is within its ``f_tol`` of zero.

    This is Chandrupatla's method, as in SciPy's ``elementwise.find_root``. That takes no tolerance
    by element, and two to four times as long on a small problem.
    """
    # a is the newest point, b the other end of the bracket, and c the point last discarded.
    (a, b), (fa, fb) = bracket, values
    root, value = b.copy(), fb.copy()
    which: Ints = np.arange(len(a))
    # The next point's place between a and b. The first is the secant's.
    fraction: Floats = np.where(np.isfinite(fa - fb), fa / (fa - fb), 0.5)
    for _ in range(_MOST_ROOT_STEPS):
        if not len(which):
            break
        least = np.minimum(x_tol[which] / np.abs(b - a), 0.5)
        x = a + np.clip(fraction, least, 1 - least) * (b - a)
        fx = function(which, x)
        same_sign = (fx < 0) == (fa < 0)
        c, fc = np.where(same_sign, a, b), np.where(same_sign, fa, fb)
        b, fb = np.where(same_sign, b, a), np.where(same_sign, fb, fa)
        a, fa = x, fx

        is_zero = np.abs(fa) <= f_tol[which]
        a_is_best = is_zero | (fa >= 0)
        root[which], value[which] = np.where(a_is_best, a, b), np.where(a_is_best, fa, fb)

        # Interpolate by an inverse quadratic where it is monotone, and otherwise bisect.
        xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
        is_monotone = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)
        quadratic = (fa / (fb - fa)) * (fc / (fb - fc))
        quadratic += (c - a) / (b - a) * (fa / (fc - fa)) * (fb / (fc - fb))
        fraction = np.where(is_monotone, quadratic, 0.5)

        going = ~is_zero & (np.abs(b - a) > 2 * x_tol[which])
        which = which[going]
        a, b, fa, fb, fraction = (array[going] for array in (a, b, fa, fb, fraction))
    return root, value
