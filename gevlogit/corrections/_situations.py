"""Cases as a correction sees them: its terms by alternative, and their slopes in the parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.corrections._terms import Correction, log_mean

_BLOCK_CELLS = 200_000
#: Steps, as shares of the shocks' scale: for the terms, and for utilities that are not linear.
_STEP, _UTILITY_STEP = 1e-6, 1e-3


@dataclass
class Directions:
    """Columns of changes in ``params``, each of which moves utility by about ``scale``.

    Only the first ``n_shape`` change the distribution of the shocks.
    """

    params: Floats
    columns: Floats
    n_shape: int
    scale: float


@dataclass
class Situations:
    """Alternatives are given by their position in ``alternatives``, which starts with the fit's."""

    alternatives: list[Any]
    #: Each slot's alternative, as (cases, slots); None where slots are alternatives.
    labels: Ints | None
    offered: Bools
    n_draws: int
    #: (cases, params) -> (cases, draws, slots). None stands for the fitted ``params``.
    utilities: Callable[[Ints, Any], Floats]
    shocks: Callable[[Any], Any]

    def blocks(self, n_cases: int, cost: int = 1) -> Iterator[slice]:
        size = max(_BLOCK_CELLS // (self.offered.shape[1] * max(self.n_draws, cost)), 1)
        return (slice(start, start + size) for start in range(0, n_cases, size))

    def without_idle_draws(self, cases: Ints) -> Situations:
        """With one draw if all are alike in these cases, as where no coefficient has a spread."""
        if self.n_draws == 1:
            return self
        each = (self.utilities(cases[block], None) for block in self.blocks(len(cases)))
        if not all((u == u[:, :1]).all() for u in each):
            return self
        return replace(self, n_draws=1, utilities=lambda *at: self.utilities(*at)[:, :1])

    def slots(self, cases: Ints, codes: Any) -> Ints:
        """Where an alternative stands in each case, or −1 if it is not on offer."""
        if self.labels is None:
            return np.where(self.offered[cases, codes], codes, -1)
        found = (self.labels[cases] == np.reshape(codes, (-1, 1))) & self.offered[cases]
        return np.where(found.any(axis=1), found.argmax(axis=1), -1)

    def _by_alternative(self, values: Floats, cases: Ints, fill: float) -> Floats:
        if self.labels is None:
            return values
        offered = self.offered[cases]
        wide = np.full((len(cases), len(self.alternatives)), fill)
        wide[np.nonzero(offered)[0], self.labels[cases][offered]] = values[offered]
        return wide

    def log_shares(self, cases: Ints, code: int) -> Floats:
        """``ln P`` of one alternative."""
        shocks, slots = self.shocks(None), self.slots(cases, code)
        found = np.full(len(cases), -np.inf)
        live = np.flatnonzero(slots >= 0)
        for block in self.blocks(len(live)):
            rows = live[block]
            log_p = shocks.log_probabilities(self.utilities(cases[rows], None))
            found[rows] = log_mean(log_p[np.arange(len(rows)), :, slots[rows]])
        return found

    def _terms(
        self, correction: Correction, shocks: Any, u: Floats, cases: Ints, slots: Ints
    ) -> Floats:
        terms = correction.terms(shocks, u, slots)
        # An alternative without a slot has no nest in that case, so the choice says nothing of it.
        return self._by_alternative(terms, cases, 0.0) if correction.every_shock else terms

    def terms(self, correction: Correction, cases: Ints, codes: Any, params: Any = None) -> Floats:
        """The terms given that ``codes`` is chosen; NaN where it is not on offer."""
        shocks, slots = self.shocks(params), self.slots(cases, codes)
        found = np.full((len(cases), len(correction.names(self.alternatives, None))), np.nan)
        live = np.flatnonzero(slots >= 0)
        for block in self.blocks(len(live)):
            rows = live[block]
            u = self.utilities(cases[rows], params)
            found[rows] = self._terms(correction, shocks, u, cases[rows], slots[rows])
        return found

    def _utility_slope(self, cases: Ints, u: Floats, params: Floats, way: Floats) -> Floats:
        # Long steps, because a variable with a large level leaves utility few digits.
        with np.errstate(invalid="ignore"):
            if self.n_draws == 1:
                slope = self.utilities(cases, params + way) - u
            else:
                up, down = (
                    self.utilities(cases, params + s * _UTILITY_STEP * way) for s in (1, -1)
                )
                slope = (up - down) / (2 * _UTILITY_STEP)
        return np.where(u > -np.inf, slope, 0.0)

    def slopes(
        self, correction: Correction, cases: Ints, code: int, ways: Directions
    ) -> Iterator[tuple[slice, Floats]]:
        """Block by block, the derivatives of a regime's regressors: (cases, regressor, direction).

        Where slots are fewer than directions, it is cheaper to move each utility in turn.
        """
        shocks, n_slots, n_ways = self.shocks(None), self.offered.shape[1], ways.columns.shape[1]
        by_slot = self.n_draws == 1 and n_ways - ways.n_shape >= n_slots
        n_direct = ways.n_shape if by_slot else n_ways
        step = _STEP * ways.scale
        moved = [self.shocks(ways.params + _STEP * way) for way in ways.columns.T[: ways.n_shape]]

        def block_slopes(own: Ints) -> Floats:
            u, slots = self.utilities(own, None), self.slots(own, code)
            level = u - u.max(axis=2, keepdims=True)

            def at(law: Any, change: Any) -> Floats:
                terms = self._terms(correction, law, level + change, own, slots)
                return correction.regressors(terms, code)

            here = at(shocks, 0.0)
            found = np.empty((*here.shape, n_ways))
            du = (self._utility_slope(own, u, ways.params, way) for way in ways.columns.T)
            for k in range(n_direct):
                law = moved[k] if k < ways.n_shape else shocks
                found[:, :, k] = (at(law, _STEP * next(du)) - here) / _STEP
            if by_slot:
                # Only differences of utility matter, so the first slot need not move.
                each = [at(shocks, step * unit) - here for unit in np.eye(n_slots)[1:]]
                rest = np.stack([slope[:, 0] for slope in du], axis=2)
                found[:, :, n_direct:] = np.stack(each, axis=2) / step @ (rest[:, 1:] - rest[:, :1])
            return found

        for block in self.blocks(len(cases), max(n_ways // 4, 1)):
            yield block, block_slopes(cases[block])
