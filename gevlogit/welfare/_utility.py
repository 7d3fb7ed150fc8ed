"""Each alternative's indirect utility, as a function of a lump sum ``t`` added to income.

Every question in this package is about ``T``, the least ``t`` at which the best utility reaches
the best reference utility, under the same shocks. Utilities have the axes (slot, row, draw). A
*row* is a case with all its draws of the coefficients, or with a group of them. NumPy's
floating-point warnings are off wherever this code runs, since utilities are asked for beyond their
domain by design.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.shocks._formulas import Formulas

EPS = float(np.finfo(float).eps)
#: Utilities are capped here, so that differences and sums of them stay finite.
_HUGE = 1e200
#: The most utilities in one request, and the most that a formula builds for it.
_BATCH, _BUILT = 2**20, 2**17
_PROBES = (1e-6, 1e-3, 1.0, 1e3)

#: Takes cases, which may repeat, a lump sum for each, and draws as (case, some) or None for all.
#: Gives a new array of utilities, with NaN or −∞ where they are undefined.
Curve = Callable[[Ints, Floats, Ints | None], Floats]


class Choice(Protocol):
    """What the integrals need of the shocks' formulas."""

    def probabilities(self, u: Floats, /) -> Floats: ...

    def probability_derivative(self, u: Floats, du: Floats, /) -> Floats: ...

    def jacobian(self, u: Floats, /) -> Floats: ...


class IndirectUtility:
    """Reference utilities, and the utilities that are to match them, for a block of cases.

    ``spread`` is the size of the shocks. ``income`` tells how finely a lump sum can be resolved.
    ``weights`` are the probabilities of each case's draws. A curve that costs the same for one case
    as for all of them is ``dense``. Given ``slopes``, by case and draw, utility is the straight
    line through the curve's values at zero. If ``reversible``, a draw whose utilities all fall with
    income is followed backwards, and its ``direction`` is −1.
    """

    def __init__(
        self,
        shocks: Choice,
        spread: float,
        reference: Floats,
        curve: Curve,
        income: Floats,
        weights: Floats,
        *,
        dense: bool = False,
        slopes: Floats | None = None,
        reversible: bool = False,
    ) -> None:
        self.shocks, self.spread, self.reference, self.dense = shocks, spread, reference, dense
        self.n_slots, n_cases, self.n_draws = reference.shape
        self.income, self.weights = np.abs(income), np.broadcast_to(weights, reference.shape[1:])
        self.is_linear, self._curve = slopes is not None, curve
        #: Called at each step of work, for a progress display.
        self.tick: Callable[[], None] = lambda: None
        self.rows: Ints = np.arange(n_cases)
        #: Each row's case; and, once they are grouped, its draws and the groups' probabilities.
        self.case = self.rows
        self.draws: Ints | None = None
        self.row_weights = np.ones((n_cases, 1))

        self.current = self.at_money(self.rows, np.zeros(n_cases))
        offered = self.current > -np.inf
        rates = self._rough_slopes() if slopes is None else np.where(offered, slopes, 0.0)
        self.direction: Floats = np.ones(self.weights.shape)
        if reversible:
            self.direction[((rates < 0) | ~offered).all(axis=0) & offered.any(axis=0)] = -1.0
            rates *= self.direction
        self.slopes = rates

        # A difference that rounding alone explains is no change, so that no change is worth 0.
        self.noise = 16 * EPS * (np.abs(self.current) + spread + rates * self.income[:, None])
        self.noise[~offered] = 0.0
        np.copyto(self.current, reference, where=np.abs(self.current - reference) <= self.noise)

    def grouped(self, size: int) -> IndirectUtility:
        """The same with a row for each ``size`` draws of one direction and of similar slopes."""
        n_cases = len(self.rows)
        draws, weights = self._in_groups(size)
        other = copy.copy(self)
        for name in ("step", "falling"):
            vars(other).pop(name, None)
        other.rows, other.n_draws = np.arange(draws.size // size), size
        other.case, other.draws = (
            other.rows // (len(other.rows) // n_cases),
            draws.reshape(-1, size),
        )
        cells = other.case[:, None] * self.n_draws + other.draws
        other.reference, other.current, other.slopes, other.noise, other.direction = (
            values.reshape(*values.shape[:-2], -1).take(cells, axis=-1)
            for values in (self.reference, self.current, self.slopes, self.noise, self.direction)
        )
        weights = weights.reshape(-1, size)
        totals = weights.sum(axis=1, keepdims=True)
        other.income, other.weights = self.income[other.case], np.where(totals, weights / totals, 1)
        other.row_weights = totals.reshape(n_cases, -1)
        return other

    def take(self, rows: slice) -> IndirectUtility:
        """Some of the rows alone. They need not be whole cases, so `by_case` does not apply."""
        other = copy.copy(self)
        for name in ("step", "falling"):
            vars(other).pop(name, None)
        other.reference, other.current, other.slopes, other.noise = (
            values[:, rows] for values in (self.reference, self.current, self.slopes, self.noise)
        )
        other.case, other.income = self.case[rows], self.income[rows]
        other.direction, other.weights = self.direction[rows], self.weights[rows]
        other.draws = None if self.draws is None else self.draws[rows]
        other.rows = np.arange(len(other.case))
        return other

    def _in_groups(self, size: int) -> tuple[Ints, Floats]:
        """Each case's draws by slope, and their weights. Copies of no weight fill the groups up."""
        order = np.argsort(self.direction * np.abs(self.slopes).max(axis=0), axis=1)
        backwards = (self.direction < 0).sum(axis=1, keepdims=True)
        spare = -self.n_draws % size + size * (size > 1 and backwards.any())
        place = np.arange(self.n_draws + spare)
        first = place < backwards + -backwards % size
        rank = np.where(first, place, place - spare)
        kept = np.where(first, np.minimum(rank, backwards - 1), np.maximum(rank, backwards))
        draws = np.take_along_axis(order, np.minimum(kept, self.n_draws - 1), axis=1)
        return draws, np.take_along_axis(self.weights, draws, axis=1) * (kept == rank)

    @cached_property
    def step(self) -> Floats:
        """By row, the lump sum that moves utility by about the size of the shocks."""
        steepest = self.slopes.max(axis=0).mean(axis=1)
        return np.where(steepest > 0, self.spread / steepest, np.maximum(self.income, 1.0) / 64)

    @cached_property
    def falling(self) -> Bools:
        """The rows in which some utility does not rise at the actual income."""
        return np.asarray(((self.current > -np.inf) & ~(self.slopes > 0)).any(axis=(0, 2)))

    def at_money(self, rows: Ints, money: Floats, draws: Ints | None = None) -> Floats:
        """Utilities with ``money`` added to income, whatever the direction; −∞ if undefined."""
        self.tick()
        if self.draws is not None:
            draws = self.draws[rows] if draws is None else self.draws[rows[:, None], draws]
        values = self._curve(self.case[rows], money, draws)
        if values.max(initial=0.0) < _HUGE:
            return values
        return np.minimum(np.fmax(values, -np.inf, out=values), _HUGE, out=values)

    def at(self, rows: Ints, t: Floats, draws: Ints | None = None) -> Floats:
        """Utilities at the lump sums ``t``, under all of each row's draws or some of them."""
        if not self.is_linear:
            return self.at_money(rows, t * self.direction[rows, 0], draws)
        self.tick()
        current, slopes = (
            values.take(rows, axis=1) if draws is None else values[:, rows[:, None], draws]
            for values in (self.current, self.slopes)
        )
        return np.minimum(current + slopes * t[:, None], _HUGE)

    def batches(self, rows: Ints, points: int = 1) -> list[Ints]:
        """Split requests, each for some points of one row, into lots of bounded memory."""
        order = np.arange(len(rows))
        size = max(1, min(_BATCH // self.n_draws, _BUILT) // (points * self.n_slots))
        if self.dense:
            # A lot should ask as little as possible of any one row.
            ranked = np.argsort(rows, kind="stable")
            turn = order - np.searchsorted(rows[ranked], rows[ranked])
            order, size = ranked[np.argsort(turn, kind="stable")], max(size, len(self.rows))
        return [order[start : start + size] for start in range(0, len(rows), size)]

    def verify(self) -> None:
        """Refuse to go on if a user's function has changed since it was first called."""
        if self.dense:
            now = self.at_money(self.rows, np.zeros(len(self.rows)))
            if (np.abs(now - self.current) > 2 * self.noise + 1e-12 * self.spread).any():
                raise ValueError(
                    "The utility function no longer gives the values that it first gave. It must "
                    "not draw random numbers, and the variables that it reads must not change."
                )

    def envelope(self, rows: Ints, utilities: Floats, active: Bools) -> Floats:
        """The paper's h: utility in the slots that have reached the reference, and that elsewhere.

        ``active`` is (slot, row). The utilities may have an axis of points before the rows.
        """
        shape = (self.n_slots, *[1] * (utilities.ndim - 3), len(rows), -1)
        ceiling = np.where(active, np.inf, -np.inf).reshape(shape)
        h = np.minimum(utilities, ceiling)
        return np.maximum(h, self.reference.take(rows, axis=1).reshape(shape), out=h)

    def probabilities(self, u: Floats) -> Floats:
        """At h, active slots add up to Pr(T ≤ t), and each other is Pr(T > t, chosen first)."""
        return np.moveaxis(self.shocks.probabilities(slots_last(u)), -1, 0)

    def shares(self, rows: Ints, utilities: Floats, active: Bools) -> Floats:
        """P(h) over the draws, as (slot, row)."""
        return self.mix(self.probabilities(self.envelope(rows, utilities, active)), rows)

    def mix(self, values: Floats, rows: Any = slice(None)) -> Floats:
        """Average values (..., row, draw) over each row's draws."""
        return _weighted(values, self.weights[rows])

    def by_case(self, values: Floats, cases: Any = slice(None)) -> Floats:
        """Average values (..., row) over each case's rows."""
        weights = self.row_weights[cases]
        return _weighted(values.reshape(*values.shape[:-1], *weights.shape), weights)

    def worst(self, values: Any) -> Any:
        """The greatest of each case's values by row."""
        return values.reshape(self.row_weights.shape).max(axis=1)

    def fell(self, noise: Floats, lower: Floats, upper: Floats) -> Bools:
        """Whether any utility is less at the higher income, by more than rounding explains."""
        margin = 1e-9 * self.spread + 1e-12 * np.abs(lower) + noise
        return np.asarray((upper < lower - margin).any(axis=(0, -1)))

    def linear_between(self, before: Floats, after: Floats) -> IndirectUtility:
        """``after + t`` under the same shocks, with which a lump sum changes no choice."""
        before, after = (u.reshape(self.n_slots, -1, 1) for u in (before, after))
        ones = np.ones(before.shape[1:])
        line = IndirectUtility(
            self.shocks,
            self.spread,
            before,
            lambda *_: after + 0,
            0 * ones[:, 0],
            ones,
            slopes=ones,
        )
        line.tick = self.tick
        return line

    def _rough_slopes(self) -> Floats:
        """Marginal utilities, over the shortest step that stands out from rounding."""
        slopes = np.zeros(self.current.shape)
        rows = self.rows
        for probe in _PROBES:
            step = probe * np.maximum(self.income[rows], 1.0)
            start, known = self.current.take(rows, axis=1), slopes.take(rows, axis=1)
            rise = self.at_money(rows, step) - start
            unknown = (start > -np.inf) & (known == 0)
            clear = np.abs(rise) > 256 * EPS * (np.abs(start) + self.spread)
            slopes[:, rows] = np.where(unknown & clear, rise / step[:, None], known)
            rows = rows[(unknown & ~clear).any(axis=(0, 2))]
            if not len(rows):
                break
        return slopes


def spread_of(shocks: Formulas, n_slots: int) -> float:
    """The size of the shocks: the interquartile range of the largest."""
    low, high = shocks.max_utility(np.zeros(n_slots)).ppf([0.25, 0.75])
    return float(high - low)


def slots_last(values: Floats) -> Floats:
    """A view in the order that the shocks' formulas take."""
    return np.moveaxis(values, 0, -1)


def _weighted(values: Floats, weights: Floats) -> Floats:
    if weights.shape[1] == 1:
        return values[..., 0]
    if not weights.all():
        values = np.where(weights > 0, values, 0.0)
    return np.einsum("...rd,rd->...r", values, weights)
