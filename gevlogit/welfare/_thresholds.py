"""Find each alternative's threshold, and the range of lump sums that holds the probability.

The threshold of a slot is the least lump sum at which it is on offer and as good as in the
reference state: the paper's y_i less income, or else the point where it becomes affordable.
The search climbs a geometric ladder away from zero on each side, so it never asks about incomes
much further out than it needs.

Where only prices and incomes change, a case has the same thresholds under every draw of the
coefficients. They are then found once, and the draws share the points of every integral.
"""

from __future__ import annotations

import copy
from contextlib import nullcontext

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.shocks._accuracy import collecting
from gevlogit.shocks._quadrature import Panels
from gevlogit.welfare._roots import first_crossing
from gevlogit.welfare._utility import EPS, IndirectUtility

RATIO = 4.0
#: The ladder ends RATIO ** RUNGS steps out; a tail that goes further is extrapolated.
RUNGS = 64
#: Rungs per RATIO on a second try, in case a long stride passed a turning point needlessly.
_FINE = 16
#: Rungs taken at once when no row has any probability left that matters. It divides RUNGS.
_LEAP = 4
#: The part of the tolerance that may be spent on ignoring a tail.
NEGLIGIBLE = 1e-3
#: Draws whose slopes differ by more than this factor need other points, and go in smaller groups.
_ALIKE, _GROUP = 64, 32


class _DrawsDifferError(Exception):
    """The draws of some row do not share their thresholds."""


def find_thresholds(utility: IndirectUtility, tol: float) -> Thresholds:
    """With as many of a case's draws in one row as can share the points of an integral."""
    if utility.n_draws == 1:
        return Thresholds(utility, tol)
    slopes = utility.slopes.max(axis=0)
    alike = (utility.direction > 0).all() and (slopes < _ALIKE * slopes.min(axis=1)[:, None]).all()
    try:
        return Thresholds(utility if alike else utility.grouped(min(_GROUP, utility.n_draws)), tol)
    except _DrawsDifferError:
        return Thresholds(utility.grouped(1), tol)


class Thresholds:
    """The thresholds ``values``, as (slot, row), and the range ``low`` to ``high``.

    ``endless[side]`` marks the rows with probability beyond the ladder's end, and ``falling`` those
    whose utility does not rise where it matters.
    """

    def __init__(self, utility: IndirectUtility, tol: float) -> None:
        self.utility, self.tol = utility, tol
        n_rows = len(utility.rows)
        self.direction = _common(utility.direction)
        self.values = np.zeros((utility.n_slots, n_rows))
        self.falling = utility.falling.copy()
        self.endless = {side: np.zeros(n_rows, dtype=bool) for side in (-1, 1)}
        ends = {side: np.zeros(n_rows) for side in (-1, 1)}
        for side in (-1, 1):
            rows = utility.rows[~self.falling]
            for density in (1, _FINE):
                rows = self._climb(rows, side, density, ends[side])
            self.falling[rows] = True
        self._merge_ties()

        first, last = self.bounds()
        self.high = np.maximum(np.minimum(ends[1], last), ends[-1])
        self.low = np.minimum(np.maximum(ends[-1], first), self.high)

    def take(self, rows: slice) -> Thresholds:
        """Those of some of the rows."""
        other = copy.copy(self)
        other.utility, other.values = self.utility.take(rows), self.values[:, rows]
        other.direction, other.falling = self.direction[rows], self.falling[rows]
        other.low, other.high = self.low[rows], self.high[rows]
        other.endless = {side: flags[rows] for side, flags in self.endless.items()}
        return other

    def bounds(self) -> tuple[Floats, Floats]:
        """The least and the greatest value of T."""
        chosen_first = _common(self.utility.reference > -np.inf)
        last = np.where(chosen_first, self.values, -np.inf).max(axis=0)
        return self.values.min(axis=0), last

    def passed(self, rows: Ints, t: Floats) -> Bools:
        """The slots that are active at a lump sum for each of some rows."""
        return self.values.take(rows, axis=1) <= t

    def far(self, rows: Ints, side: int) -> Floats:
        """The ladder's last rung."""
        return side * self.utility.step[rows] * RATIO**RUNGS

    def slack(self) -> Floats:
        """How far rounding may have moved each threshold."""
        utility = self.utility
        # The slope is known only at zero, so the allowance for a flat utility is limited.
        flat = np.where(utility.slopes > 0, utility.noise / utility.slopes, 0.0).min(axis=2)
        size = np.abs(self.values) + utility.income + utility.step
        slack = 16 * EPS * size + np.minimum(flat, 1e-9 * utility.step)
        return np.where(np.isfinite(self.values), slack, 0.0)

    def snap(self, t: Floats) -> Floats:
        """Move a lump sum for each row onto a threshold from which only rounding parts it."""
        gap = np.abs(self.values - t)
        near = gap <= self.slack()
        nearest = np.where(near, gap, np.inf).argmin(axis=0)
        return np.where(near.any(axis=0), self.values[nearest, self.utility.rows], t)

    def distinct(self, start: Floats, stop: Floats) -> list[tuple[Ints, Floats]]:
        """The thresholds within a window and the range, in turns of some rows and one for each."""
        points = np.sort(self.values, axis=0)
        wanted = np.diff(points, axis=0, prepend=-np.inf) > 0
        wanted &= (points >= np.maximum(self.low, start)) & (points <= np.minimum(self.high, stop))
        turns = zip(wanted, points, strict=True)
        return [(np.flatnonzero(rows), t[rows]) for rows, t in turns if rows.any()]

    def panels(self, low: Floats, high: Floats) -> Panels:
        """Cut the range at zero, at the thresholds and at the rungs."""
        step = self.utility.step
        cuts = [np.column_stack([low, high, np.zeros(len(low))]), self.values.T]
        for side, end in ((-1, low), (1, high)):
            count = np.log(np.max(side * end / step, initial=1.0)) / np.log(RATIO)
            cuts.append(side * step[:, None] * RATIO ** np.arange(np.ceil(count)))
        points = np.sort(np.clip(np.hstack(cuts), low[:, None], high[:, None]), axis=1)
        rows, k = np.nonzero(points[:, 1:] > points[:, :-1])
        return Panels(rows, points[rows, k], points[rows, k + 1])

    def _climb(self, rows: Ints, side: int, density: int, end: Floats) -> Ints:
        """Settle the thresholds and the end on one side. Returns the rows where utility fell."""
        utility = self.utility
        inner, reference = (u.take(rows, axis=1) for u in (utility.current, utility.reference))
        reached = _reached(inner, reference)
        pending = ~reached if side > 0 else _common(inner > reference)
        self.values[:, rows] = np.where(pending, side * np.inf, self.values[:, rows])
        end[rows] = 0.0
        keep = (pending & (reference[..., 0] > -np.inf) if side > 0 else pending).any(axis=0)
        rows = rows[keep]
        if not len(rows):
            return rows
        inner, pending, reached = (a.compress(keep, axis=1) for a in (inner, pending, reached))

        small = NEGLIGIBLE * self.tol * utility.shares(rows, inner, reached)
        mattered = np.ones(len(rows), dtype=bool)
        # Thresholds are found under the draw that resolves them best.
        steepest = utility.slopes.max(axis=0).argmax(axis=1)
        failed, brackets = [], []
        previous = 0.0
        for number in range(2 - 2 * density, RUNGS * density + 1):
            if number % (_LEAP * density) and not mattered.any():
                continue
            rung = RATIO ** (number / density)
            step, reference = side * utility.step[rows], utility.reference.take(rows, axis=1)
            outer = utility.at(rows, step * rung)
            fell = utility.fell(utility.noise.take(rows, axis=1), *(inner, outer)[::side])
            trusted = mattered | ~fell
            reached = _reached(outer, reference)
            crossed = pending & (reached == (side > 0)) & trusted
            slots, k = np.nonzero(crossed)
            draws = steepest[rows[k]]
            sums = step[k] * previous, step[k] * rung
            values = inner[slots, k, draws], outer[slots, k, draws]
            brackets.append((slots, rows[k], draws, *sums[::side], *values[::side]))
            pending = pending & ~crossed

            mass = np.zeros(pending.shape)
            for needed in (True, False):
                k = np.flatnonzero(pending.any(axis=0) & (mattered == needed))
                if len(k):
                    # Past the range, a probability only shows how the tail ends.
                    with nullcontext() if needed else collecting(wanted=False):
                        shares = utility.shares(rows[k], outer.take(k, axis=1), reached[:, k])
                    mass[:, k] = shares * pending[:, k]
            # The square is there for the variance.
            matters = (mass * max(rung, 1.0) ** 2 > small).any(axis=0) & trusted
            end[rows[mattered | matters]] = (step * rung)[mattered | matters]
            failed.append(rows[fell & matters])

            # Going on where it no longer matters finds far thresholds, and thin tails that diverge.
            left = (mass > 0).any(axis=0) & ~fell
            finite = np.isfinite(outer[..., 0] - reference[..., 0])
            keep = left | (pending & finite).any(axis=0) & ~fell
            inner, pending, small = (a.compress(keep, axis=1) for a in (outer, pending, small))
            rows, mattered, left, previous = rows[keep], matters[keep], left[keep], rung
            if not len(rows):
                break
        self.endless[side][rows[left]] = True

        failed.append(self._solve(side, end, *map(np.concatenate, zip(*brackets, strict=True))))
        return np.unique(np.concatenate(failed))

    def _solve(
        self,
        side: int,
        end: Floats,
        slots: Ints,
        rows: Ints,
        draws: Ints,
        left: Floats,
        right: Floats,
        below: Floats,
        above: Floats,
    ) -> Ints:
        """Find bracketed thresholds. Returns the rows where a utility fell within a bracket."""
        utility = self.utility
        target = utility.reference[slots, rows, draws]

        def excess(values: Floats, target: Floats) -> Floats:
            return np.where(values > -np.inf, values - target, -np.inf)

        def function(which: Ints, t: Floats) -> Floats:
            values = np.empty(len(t))
            for k in utility.batches(rows[which]):
                found = utility.at(rows[which[k]], t[k], draws[which[k], None])
                values[k] = found[slots[which[k]], np.arange(len(k)), 0]
            return excess(values, target[which])

        top = excess(above, target)
        size = (utility.income + utility.step)[rows] + np.maximum(-left, right)
        noise = np.where(target > -np.inf, EPS * np.abs(target), 0.0)
        roots, values = first_crossing(
            function, (left, right), (excess(below, target), top), EPS * size, noise
        )
        if utility.n_draws > 1:
            self._require_common(slots, rows, roots)
        self.values[slots, rows] = roots
        return rows[(values > top + 1e-9 * utility.spread) & (side * roots < side * end[rows])]

    def _require_common(self, slots: Ints, rows: Ints, roots: Floats) -> None:
        """At a root, utility must meet the reference under every draw."""
        utility = self.utility
        for k in utility.batches(rows):
            found = utility.at(rows[k], roots[k])[slots[k], np.arange(len(k))]
            gap = np.abs(found - utility.reference[slots[k], rows[k]])
            noise = utility.noise[slots[k], rows[k]] + 16 * EPS * (np.abs(found) + utility.spread)
            if not (gap < noise).all():
                raise _DrawsDifferError

    def _merge_ties(self) -> None:
        """Give thresholds that differ by rounding alone the greatest of their values."""
        order = np.argsort(self.values, axis=0)
        points = np.take_along_axis(self.values, order, axis=0)
        slack = np.take_along_axis(self.slack(), order, axis=0)
        tied = (np.diff(points, axis=0) <= slack[1:] + slack[:-1]) & (points[:-1] != 0)
        for k in np.flatnonzero(tied.any(axis=1))[::-1]:
            points[k] = np.where(tied[k], points[k + 1], points[k])
        np.put_along_axis(self.values, order, points, axis=0)


def _reached(utilities: Floats, reference: Floats) -> Bools:
    return _common((utilities >= reference) & (utilities > -np.inf))


def _common(values: np.ndarray) -> np.ndarray:
    """Values that are the same under each draw, without that axis."""
    if values.shape[-1] > 1 and (values != values[..., :1]).any():
        raise _DrawsDifferError
    return values[..., 0]
