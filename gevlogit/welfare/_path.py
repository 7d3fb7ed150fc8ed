"""Utilities along the path on which a lump sum ``t`` is added to income.

Every question in this package is about ``T``, the least ``t`` at which the best utility on the
path reaches the best reference utility, under the same shocks. A *row* is one case under one draw
of the coefficients. NumPy's floating-point warnings are off wherever this code runs, since
utilities are asked for beyond their domain by design.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.shocks._base import Shocks, formulas_of

EPS = float(np.finfo(float).eps)
#: Utilities are capped here, so that differences and sums of them stay finite.
_HUGE = 1e200
_BATCH = 2**19
_PROBES = (1e-6, 1e-3, 1.0, 1e3)

#: Maps rows, which may repeat, and one lump sum for each to utilities of shape (rows, slots).
Curve = Callable[[Ints, Floats], Floats]


class Kernel(Protocol):
    """What the integrals need of a distribution of shocks."""

    def probabilities(self, u: Floats, /) -> Floats: ...

    def probability_derivative(self, u: Floats, du: Floats, /) -> Floats: ...

    def jacobian(self, u: Floats, /) -> Floats: ...


class Path:
    """Reference utilities, and the utilities that are to match them, for a block of rows.

    ``spread`` is the size of the shocks. ``income`` tells how finely a lump sum can be resolved.
    A curve that costs the same for one row as for all of them is ``dense``. Given ``slopes``, the
    path is the straight line through ``curve``'s values at zero. If ``reversible``, a row whose
    utilities all fall with income is followed backwards, and its ``direction`` is −1.
    """

    def __init__(
        self,
        kernel: Kernel | Shocks,
        spread: float,
        reference: Floats,
        curve: Curve,
        income: Floats,
        *,
        dense: bool = False,
        slopes: Floats | None = None,
        reversible: bool = False,
    ) -> None:
        if isinstance(kernel, Shocks):
            kernel = formulas_of(kernel, reference.shape[1])
        self.kernel, self.spread, self.reference, self.dense = kernel, spread, reference, dense
        self.income = np.abs(income)
        self.rows: Ints = np.arange(len(reference))
        self.direction = np.ones(len(reference))
        self.straight = slopes is not None
        self._curve = curve
        #: Called at each step of work, for a progress display.
        self.tick: Callable[[], None] = lambda: None
        self.current = self.utilities(self.rows, np.zeros(len(reference)))
        offered = self.current > -np.inf

        rates = self._slopes() if slopes is None else np.where(offered, slopes[:, None], 0.0)
        if reversible:
            backwards = ((rates < 0) | ~offered).all(axis=1) & offered.any(axis=1)
            self.direction[backwards] = -1.0
            rates *= self.direction[:, None]
        #: Rows in which some utility does not rise at the outset.
        self.falling = np.asarray((offered & ~(rates > 0)).any(axis=1))
        self.slopes = rates
        steepest = rates.max(axis=1)
        #: The lump sum that moves utility by about the size of the shocks.
        self.step = np.where(steepest > 0, spread / steepest, np.maximum(self.income, 1.0) / 64)

        # A difference that rounding alone explains is no change, so that no change is worth 0.
        self.noise = 16 * EPS * (np.abs(self.current) + spread + rates * self.income[:, None])
        self.noise[~offered] = 0.0
        self.current = np.where(
            np.abs(self.current - reference) <= self.noise, reference, self.current
        )
        if slopes is not None:
            origin = self.current
            self._curve = lambda rows, t: origin[rows] + (slopes[rows] * t)[:, None]

    def utilities(self, rows: Ints, t: Floats) -> Floats:
        """Utilities at the lump sums ``t``; −∞ where they are undefined."""
        self.tick()
        values = np.fmax(self._curve(rows, t * self.direction[rows]), -np.inf)
        return np.minimum(values, _HUGE, out=values)

    def batches(self, rows: Ints, points: int = 1) -> list[Ints]:
        """Split requests, each for some points of one row, into lots of bounded memory."""
        order = np.arange(len(rows))
        size = max(1, _BATCH // (points * self.reference.shape[1]))
        if self.dense:
            # A lot should ask as little as possible of any one row.
            ranked = np.argsort(rows, kind="stable")
            turn = order - np.searchsorted(rows[ranked], rows[ranked])
            order, size = ranked[np.argsort(turn, kind="stable")], max(size, len(self.rows))
        return [order[start : start + size] for start in range(0, len(rows), size)]

    def verify(self) -> None:
        """Refuse to go on if a user's function has changed since the thresholds were found."""
        if self.dense:
            now = self.utilities(self.rows, np.zeros(len(self.rows)))
            if (np.abs(now - self.current) > 2 * self.noise + 1e-12 * self.spread).any():
                raise ValueError(
                    "The utility function no longer gives the values that it first gave. It must "
                    "not draw random numbers, and the variables that it reads must not change."
                )

    def envelope(self, rows: Ints, utilities: Floats, active: Bools) -> Floats:
        """The paper's h: the path's utility where it has reached the reference, else that."""
        reference = self.reference[rows]
        return np.where(active, np.maximum(utilities, reference), reference)

    def probabilities(self, rows: Ints, utilities: Floats, active: Bools) -> Floats:
        """P(h). Its active slots add up to Pr(T ≤ t), and each other is Pr(T > t, chosen first)."""
        return self.kernel.probabilities(self.envelope(rows, utilities, active))

    def fell(self, rows: Ints, lower: Floats, upper: Floats) -> Bools:
        """Whether any utility is less at the higher income, by more than rounding explains."""
        margin = 1e-9 * self.spread + 1e-12 * np.abs(lower) + self.noise[rows]
        return np.asarray((upper < lower - margin).any(axis=-1))

    def straight_between(self, before: Floats, after: Floats) -> Path:
        """The path ``after + t`` under the same shocks, on which a lump sum changes no choice."""
        ones = np.ones(len(before))
        path = Path(self.kernel, self.spread, before, lambda k, t: after[k], 0 * ones, slopes=ones)
        path.tick = self.tick
        return path

    def _slopes(self) -> Floats:
        """Rough marginal utilities, over the shortest step that stands out from rounding."""
        slopes = np.zeros(self.current.shape)
        rows = self.rows
        for probe in _PROBES:
            step = probe * np.maximum(self.income[rows], 1.0)
            start = self.current[rows]
            rise = self.utilities(rows, step) - start
            unknown = (start > -np.inf) & (slopes[rows] == 0)
            clear = np.abs(rise) > 256 * EPS * (np.abs(start) + self.spread)
            slopes[rows] = np.where(unknown & clear, rise / step[:, None], slopes[rows])
            rows = rows[(unknown & ~clear).any(axis=1)]
            if not len(rows):
                break
        return slopes
