"""Find each alternative's threshold, and the range of lump sums that holds the probability.

The threshold of a slot is the least lump sum at which it is on offer and as good as in the
reference state: the paper's y_i less income, or else the point where it becomes affordable.
The search climbs a geometric ladder away from zero on each side, so it never asks about incomes
much further out than it needs.
"""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.shocks._winners import roughly
from gevlogit.welfare._path import EPS, Path
from gevlogit.welfare._roots import first_crossing

RATIO = 4.0
#: The ladder ends RATIO ** RUNGS steps out; a tail that goes further is extrapolated.
RUNGS = 64
#: Rungs per RATIO on a second try, in case a long stride passed a turning point needlessly.
_FINE = 16
#: Rungs taken at once when no row has any probability left that matters. It divides RUNGS.
_LEAP = 4
#: The part of the tolerance that may be spent on ignoring a tail.
NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class Panels:
    """Intervals of lump sums, in order of row and then of position."""

    rows: Ints
    left: Floats
    right: Floats

    def take(self, which: Ints) -> Panels:
        return Panels(self.rows[which], self.left[which], self.right[which])


class Span:
    """A path with its thresholds and its range, ``low`` to ``high``.

    ``endless[side]`` marks the rows with probability beyond the ladder's end, and ``falling`` those
    whose utility does not rise where it matters.
    """

    def __init__(self, path: Path, tol: float) -> None:
        self.path, self.tol = path, tol
        n_rows = len(path.rows)
        self.thresholds = np.zeros(path.reference.shape)
        self.falling = path.falling.copy()
        self.endless = {side: np.zeros(n_rows, dtype=bool) for side in (-1, 1)}
        ends = {side: np.zeros(n_rows) for side in (-1, 1)}
        for side in (-1, 1):
            rows = path.rows[~self.falling]
            for density in (1, _FINE):
                rows = self._climb(rows, side, density, ends[side])
            self.falling[rows] = True
        self._merge_ties()

        first, last = self.bounds()
        self.high = np.maximum(np.minimum(ends[1], last), ends[-1])
        self.low = np.minimum(np.maximum(ends[-1], first), self.high)

    def bounds(self) -> tuple[Floats, Floats]:
        """The least and the greatest value of T."""
        chosen_first = self.path.reference > -np.inf
        last = np.where(chosen_first, self.thresholds, -np.inf).max(axis=1)
        return self.thresholds.min(axis=1), last

    def far(self, rows: Ints, side: int) -> Floats:
        """The ladder's last rung."""
        return side * self.path.step[rows] * RATIO**RUNGS

    def slack(self, rows: Ints) -> Floats:
        """How far rounding may have moved each threshold."""
        path, thresholds = self.path, self.thresholds[rows]
        slopes = path.slopes[rows]
        # The slope is known only at zero, so the allowance for a flat utility is limited.
        flat = np.minimum(path.noise[rows] / slopes, 1e-9 * path.step[rows, None])
        size = np.abs(thresholds) + (path.income + path.step)[rows, None]
        return np.where(np.isfinite(thresholds), 16 * EPS * size + np.where(slopes > 0, flat, 0), 0)

    def snap(self, t: Floats) -> Floats:
        """Move a lump sum for each row onto a threshold from which only rounding parts it."""
        rows = self.path.rows
        gap = np.abs(self.thresholds - t[:, None])
        near = gap <= self.slack(rows)
        nearest = np.where(near, gap, np.inf).argmin(axis=1)
        return np.where(near.any(axis=1), self.thresholds[rows, nearest], t)

    def panels(self, low: Floats, high: Floats) -> Panels:
        """Cut the range at zero, at the thresholds and at the rungs."""
        step = self.path.step
        cuts = [np.column_stack([low, high, np.zeros(len(low))]), self.thresholds]
        for side, end in ((-1, low), (1, high)):
            count = np.log(np.max(side * end / step, initial=1.0)) / np.log(RATIO)
            cuts.append(side * step[:, None] * RATIO ** np.arange(np.ceil(count)))
        points = np.sort(np.clip(np.hstack(cuts), low[:, None], high[:, None]), axis=1)
        rows, k = np.nonzero(points[:, 1:] > points[:, :-1])
        return Panels(rows, points[rows, k], points[rows, k + 1])

    def _climb(self, rows: Ints, side: int, density: int, end: Floats) -> Ints:
        """Settle the thresholds and the end on one side. Returns the rows where utility fell."""
        path = self.path
        inner, reference = path.current[rows], path.reference[rows]
        reached = _reached(inner, reference)
        pending = ~reached if side > 0 else reached & (inner > reference)
        self.thresholds[rows] = np.where(pending, side * np.inf, self.thresholds[rows])
        end[rows] = 0.0
        keep = (pending & (reference > -np.inf) if side > 0 else pending).any(axis=1)
        rows, inner, pending, reached = rows[keep], inner[keep], pending[keep], reached[keep]
        if not len(rows):
            return rows

        small = NEGLIGIBLE * self.tol * path.probabilities(rows, inner, reached)
        mattered = np.ones(len(rows), dtype=bool)
        failed, brackets = [], []
        previous = 0.0
        for number in range(2 - 2 * density, RUNGS * density + 1):
            if number % (_LEAP * density) and not mattered.any():
                continue
            rung = RATIO ** (number / density)
            step, reference = side * path.step[rows], path.reference[rows]
            outer = path.utilities(rows, step * rung)
            fell = path.fell(rows, *(inner, outer)[::side])
            trusted = mattered | ~fell
            reached = _reached(outer, reference)
            crossed = pending & (reached == (side > 0)) & trusted[:, None]
            k, slots = np.nonzero(crossed)
            sums, values = (step[k] * previous, step[k] * rung), (inner[crossed], outer[crossed])
            brackets.append((rows[k], slots, *sums[::side], *values[::side]))
            pending = pending & ~crossed

            mass = np.zeros(outer.shape)
            for needed in (True, False):
                k = np.flatnonzero(pending.any(axis=1) & (mattered == needed))
                if len(k):
                    # Past the range, a probability only shows how the tail ends.
                    with nullcontext() if needed else roughly():
                        mass[k] = path.probabilities(rows[k], outer[k], reached[k]) * pending[k]
            # The square is there for the variance.
            matters = (mass * max(rung, 1.0) ** 2 > small).any(axis=1) & trusted
            end[rows[mattered | matters]] = (step * rung)[mattered | matters]
            failed.append(rows[fell & matters])

            # Going on where it no longer matters finds far thresholds, and thin tails that diverge.
            left = (mass > 0).any(axis=1) & ~fell
            keep = left | (pending & np.isfinite(outer - reference)).any(axis=1) & ~fell
            rows, inner, pending, small = rows[keep], outer[keep], pending[keep], small[keep]
            mattered, left, previous = matters[keep], left[keep], rung
            if not len(rows):
                break
        self.endless[side][rows[left]] = True

        failed.append(self._solve(side, end, *map(np.concatenate, zip(*brackets, strict=True))))
        return np.unique(np.concatenate(failed))

    def _solve(
        self,
        side: int,
        end: Floats,
        rows: Ints,
        slots: Ints,
        left: Floats,
        right: Floats,
        below: Floats,
        above: Floats,
    ) -> Ints:
        """Find bracketed thresholds. Returns the rows where a utility fell within a bracket."""
        path = self.path
        target = path.reference[rows, slots]

        def excess(values: Floats, target: Floats) -> Floats:
            return np.where(values > -np.inf, values - target, -np.inf)

        def function(which: Ints, t: Floats) -> Floats:
            values = np.empty(len(t))
            for k in path.batches(rows[which]):
                values[k] = path.utilities(rows[which[k]], t[k])[np.arange(len(k)), slots[which[k]]]
            return excess(values, target[which])

        top = excess(above, target)
        size = (path.income + path.step)[rows] + np.maximum(-left, right)
        noise = np.where(target > -np.inf, EPS * np.abs(target), 0.0)
        roots, values = first_crossing(
            function, (left, right), (excess(below, target), top), EPS * size, noise
        )
        self.thresholds[rows, slots] = roots
        return rows[(values > top + 1e-9 * path.spread) & (side * roots < side * end[rows])]

    def _merge_ties(self) -> None:
        """Give thresholds that differ by rounding alone the greatest of their values."""
        order = np.argsort(self.thresholds, axis=1)
        points = np.take_along_axis(self.thresholds, order, axis=1)
        slack = np.take_along_axis(self.slack(self.path.rows), order, axis=1)
        tied = (np.diff(points, axis=1) <= slack[:, 1:] + slack[:, :-1]) & (points[:, :-1] != 0)
        for k in np.flatnonzero(tied.any(axis=0))[::-1]:
            points[:, k] = np.where(tied[:, k], points[:, k + 1], points[:, k])
        np.put_along_axis(self.thresholds, order, points, axis=1)


def _reached(utilities: Floats, reference: Floats) -> Bools:
    return (utilities >= reference) & (utilities > -np.inf)
