"""A batch of panels: their nodes, the utilities there, and the weights of each of their pieces.

With p the polynomial through a function's values at a panel's nodes, the integral of p over a piece
and its value at the piece's end are both weighted sums of those values. The weights depend only on
where the thresholds lie in the panel, so all the draws and nests share them.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from gevlogit._types import Bools, Floats, Ints
from gevlogit.shocks._arrays import MOST_AT_ONCE, finite_or_zero
from gevlogit.shocks._nest_graph import NestParameters
from gevlogit.shocks._quadrature import Intervals, LobattoRule
from gevlogit.welfare._nest_sums import NestSums, PanelUtilities
from gevlogit.welfare._thresholds import Thresholds, Window

#: Numbers in the arrays of one step, so that they stay in the cache.
_CHUNK = 2**17
#: A step has at least this many numbers for each nest, to outweigh Python's work on the nest.
_CHUNK_BY_NEST = 2**14
#: This stands for the infinite rise from a utility's pole, in an average over the draws.
_HUGE_RISE = 1e100


class PanelRule(LobattoRule):
    """A Gauss–Lobatto rule that also integrates, and interpolates, up to any place in [0, 1]."""

    def __init__(self, n: int) -> None:
        super().__init__(n)
        self.n = n
        #: These take values at the points to the Chebyshev coefficients of their polynomial, and
        #: of its integral from 0.
        self.series = np.linalg.inv(chebyshev.chebvander(2 * self.points - 1, n - 1))
        self.integral_series = chebyshev.chebint(self.series, lbnd=-1) / 2

    def basis(self, places: Floats) -> Floats:
        """Evaluate Chebyshev's polynomials up to the degree n, as (place, degree)."""
        values, x = np.empty((self.n + 1, places.size)), 2 * places.ravel() - 1
        values[0], values[1] = 1.0, x
        x *= 2
        for k in range(2, self.n + 1):
            np.multiply(x, values[k - 1], out=values[k])
            values[k] -= values[k - 2]
        return values.T

    def misfit(self, curves: Floats) -> Floats:
        """Estimate how far the polynomial through each of curves (..., node) is from the curve.

        It is the size of the last two terms, since one alone may vanish by symmetry.
        """
        last = np.abs(self.series[-2:] @ curves.reshape(-1, self.n).T)
        return (last[0] + last[1]).reshape(curves.shape[:-1])


panel_rule = cache(PanelRule)


class Pieces(NamedTuple):
    """How the thresholds cut some panels, of which the first has the most pieces."""

    #: By panel, the number of its pieces.
    counts: Ints
    #: (panel, piece): each piece's right end, from 0 to 1 within its panel; padded with 1.
    stops: Floats
    #: (panel, slot): the first piece in which a slot has reached its threshold; if none, the most.
    first_piece: Ints


class PanelBatch:
    """Some panels, and the part of utility that money moves at their nodes."""

    def __init__(
        self,
        thresholds: Thresholds,
        nests: NestParameters,
        rule: PanelRule,
        panels: Intervals,
        pieces: Pieces,
    ) -> None:
        self._thresholds, self._nests, self._rule = thresholds, nests, rule
        self._panels, self.pieces, utility = panels, pieces, thresholds.utility
        self.rows, self.length = panels.owner, panels.right - panels.left
        self.draw_weights = utility.draw_weights.take(self.rows, axis=0)

        #: (panel, node): the lump sums.
        self.t = panels.left[:, None] + self.length[:, None] * rule.points
        self.t[:, -1] = panels.right
        moving = utility.moving_part(self.rows.repeat(rule.n), self.t.ravel())
        moving = moving.reshape(utility.n_slots, *self.t.shape, -1)
        self._at_right = moving[:, :, -1].copy()
        moving -= finite_or_zero(self._at_right)[:, :, None]
        #: (panel, slot, node, draw or 1), as in `PanelUtilities`.
        self.from_right = moving.swapaxes(0, 1)
        is_never_reached = pieces.first_piece == pieces.counts[0]
        self._at_right[is_never_reached.T] = -np.inf

    @cached_property
    def _basis_at_stops(self) -> Floats:
        return self._rule.basis(self.pieces.stops)

    def weights(self, window: Window | None = None) -> Floats:
        """Give the weights (panel, piece, node) that integrate over the pieces, within a window."""
        rule, n_panels = self._rule, len(self.rows)
        if window is None:
            up_to = (self._basis_at_stops @ rule.integral_series).reshape(n_panels, -1, rule.n)
            weights = up_to.copy()
            weights[:, 1:] -= up_to[:, :-1]
        else:
            start, stop = ((end[self.rows] - self._panels.left) / self.length for end in window)
            ends = np.vstack([np.zeros(n_panels), self.pieces.stops.T])
            ends = np.clip(np.clip(ends, start, stop), 0.0, 1.0).T
            up_to = (rule.basis(ends) @ rule.integral_series).reshape(n_panels, -1, rule.n)
            weights = np.diff(up_to, axis=1) * (np.diff(ends) > 0)[..., None]
        weights.reshape(n_panels, -1)[:] *= self.length[:, None]
        return weights

    def weights_at_stops(self) -> Floats:
        """Give the weights (panel, piece, node) that interpolate at each piece's right end."""
        weights = self._basis_at_stops[:, :-1] @ self._rule.series
        # The panel's end is a node, where a small value keeps its digits.
        weights[self.pieces.stops.ravel() == 1] = self._rule.points == 1
        return weights.reshape(*self.pieces.stops.shape, -1)

    def sums(self, width: int = 1, by_panel: int = 1) -> Iterator[tuple[slice, NestSums]]:
        """Yield runs of the panels, and their root's sums.

        The caller holds ``width`` numbers for each piece, node and draw, and others ``by_panel``.
        """
        utility, graph = self._thresholds.utility, self._nests.graph
        n_nests, n_draws = len(graph.nests), utility.n_draws
        n_terms = graph.n_edges * max(self.from_right.shape[-1] / n_draws, 2 / self._rule.n)
        budget = max(_CHUNK, min(_CHUNK_BY_NEST * n_nests, MOST_AT_ONCE))
        start = 0
        while start < len(self.rows):
            utility.tick()
            n_pieces = int(self.pieces.counts[start])
            n_states = min(n_pieces * n_nests, n_pieces + graph.n_edges + n_nests)
            size = self._rule.n * n_draws * max(n_states, n_terms, n_pieces * width)
            size = max(size, n_pieces * graph.n_edges, by_panel)
            k = slice(start, start + max(int(budget // size), 1))
            rows, start = self.rows[k], k.stop

            at_right = self._at_right[:, k]
            if utility.fixed_part is not None:
                at_right = utility.fixed_part.take(rows, axis=1) + at_right
            utilities = PanelUtilities(
                utility.reference.take(rows, axis=1).swapaxes(0, 1),
                at_right.swapaxes(0, 1),
                self.from_right[k],
                np.minimum(self.pieces.first_piece[k], n_pieces),
                n_pieces,
                self.draw_weights[k],
            )
            yield k, NestSums(self._nests, utilities)

    def marginal_utilities(self) -> Floats:
        """Compute v′ from the polynomial through the nodes, in the shape of `from_right`."""
        rise, derivative = self.from_right.swapaxes(0, 1), self._rule.derivative
        if rise.min() == -np.inf:
            rise = finite_or_zero(rise)
        if rise.shape[-1] == 1:
            slopes = (rise.reshape(-1, self._rule.n) @ derivative.T).reshape(rise.shape)
        else:
            slopes = derivative @ rise
        slopes *= 1 / self.length[:, None, None]
        return slopes.swapaxes(0, 1)

    def rise_from(self, node: int) -> Floats:
        """Give the most that a reached slot's utility rises after a node, as (panel, draw or 1)."""
        is_reached = self._at_right > -np.inf
        rises = np.where(is_reached, -self.from_right[:, :, node].swapaxes(0, 1), 0.0)
        return np.minimum(rises.max(axis=0), _HUGE_RISE)

    def holds_threshold(self) -> Bools:
        """Mark, as (panel, slot), the thresholds above a panel's left end and up to its right."""
        values = self._thresholds.values.take(self.rows, axis=1)
        return ((values > self._panels.left) & (values <= self._panels.right)).T

    def has_fallen(self) -> Bools:
        """Mark the panels in which some utility falls between two nodes."""
        utility, by_slot = self._thresholds.utility, self.from_right.transpose(1, 2, 0, 3)
        lower, upper = by_slot[:, :-1], by_slot[:, 1:]
        if utility.is_linear or not (upper < lower).any():
            return np.zeros(len(self.rows), dtype=bool)
        rounding = utility.rounding[:, None, self.rows, : lower.shape[-1]]
        return np.asarray(utility.has_fallen(rounding, lower, upper).any(axis=0))


def add_by_row(rows: Ints, *totals_and_values: tuple[Floats, Floats]) -> None:
    """Add each of some values (panel, ...) into its totals (row, ...), by the panels' ``rows``."""
    first, n_panels = rows.min(), len(rows)
    counts = np.bincount(rows - first)
    if counts.max() == 1:
        for totals, values in totals_and_values:
            totals[rows] += values
        return
    distinct, place = first + np.flatnonzero(counts), np.cumsum(counts > 0)[rows - first] - 1
    adder = sparse.csc_array((np.ones(n_panels), place, np.arange(n_panels + 1)))
    for totals, values in totals_and_values:
        totals[distinct] += (adder @ values.reshape(n_panels, -1)).reshape(-1, *values.shape[1:])
