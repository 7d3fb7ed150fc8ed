"""The integrals over the lump sum under GEV shocks, with one set of nodes for many thresholds.

Pr(T > t) jumps at each threshold, so `_integrals` gives every piece between two of them nodes of
its own, and evaluates every slot there. That is work as the square of the slots. But the formula
that holds on one piece is smooth beyond it. So here it is evaluated at the nodes of a whole *panel*
of many pieces, by `NestSums`, and the polynomial through those values is integrated over the piece.

A panel is halved until those polynomials fit. Its nodes then serve every answer: with ``low`` the
bottom of T's range, theorems 3 and 4 of the paper give

    E[T; i first]                = low · P_i + ∫ P_i(h(t)) dt, from ``low`` up to i's threshold
    density of (T = t, j second) = −v_j′(t) ∂ Pr(T > t) / ∂u_j

This is a shortcut. A row that it cannot bring within the tolerance is left to the general way, as
are all rows under other shocks, and a test holds the two equal.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from gevlogit._types import Bools, Floats, Ints
from gevlogit.shocks._arrays import MOST_AT_ONCE, finite_or_zero
from gevlogit.shocks._gev import GEVFormulas
from gevlogit.shocks._nest_graph import NestParameters
from gevlogit.shocks._quadrature import Intervals, refine_intervals
from gevlogit.welfare._integrals import MINOR, RULE
from gevlogit.welfare._nest_sums import NestSums, PanelUtilities, TailSlopes, over_draws
from gevlogit.welfare._thresholds import Thresholds, Window
from gevlogit.welfare._utility import EPS

_N_NODES = len(RULE.points)
#: Numbers in the arrays of one step, so that they stay in the cache.
_CHUNK = 2**17
#: A step has at least this many numbers for each nest, to outweigh Python's work on the nest.
_CHUNK_BY_NEST = 2**14
#: The most pieces in a panel, which bounds the matrices of pieces by slots.
_MOST_PIECES = 256
#: A row is left to the general way when this many more of its panels need halving than it had.
_MOST_HALVED = 16
#: So is one whose range moves utility by less than this multiple of its rounding error, since v′
#: cannot be had from the nodes.
_LEAST_RISE = 1e7


def serves(thresholds: Thresholds) -> bool:
    """Tell whether the shortcut applies to the shocks."""
    return isinstance(thresholds.utility.shocks, GEVFormulas)


class _PanelIntegrals(NamedTuple):
    """∫ Pr(T > t) dt and ∫ (t − left) Pr(T > t) dt on each panel, and how far to trust them."""

    tail: Floats
    moment: Floats
    #: The first integral's error from the polynomials' misfit, and from rounding.
    misfit: Floats
    rounding: Floats
    #: The greatest misfit of any curve, relative to how far that curve falls within the panel.
    roughness: Floats


class ChoiceIntegrals(NamedTuple):
    """What the figures by one choice need, each as (slot, row)."""

    #: ∫ P_i(h(t)) dt, from the bottom of the range up to the slot's threshold.
    tails: Floats
    #: The probability of switching to each slot between thresholds, and E[T; that switch].
    arriving: Floats
    arriving_moment: Floats
    #: P_i(h(t_i)), for the thresholds above the bottom of the range.
    staying: Floats


class Panels:
    """The panels of the rows that the shortcut `serves`, and the mean and variance of T in them."""

    def __init__(self, thresholds: Thresholds) -> None:
        self.thresholds = thresholds
        n_rows = len(thresholds.low)
        #: The rows whose integrals are found here. The figures of any other row are to be ignored.
        self.is_served = np.zeros(n_rows, dtype=bool)
        #: By row, over its range: T's mean and variance, and the greater of their relative errors.
        self.mean, self.variance, self.error = thresholds.low.copy(), *np.zeros((2, n_rows))
        self.intervals = Intervals(np.zeros(0, dtype=np.intp), np.zeros(0), np.zeros(0))
        self._by_choice: ChoiceIntegrals | None = None
        if serves(thresholds):
            self._lay_out()

    def take(self, rows: slice) -> Panels:
        """Keep some of the rows."""
        start, stop, _ = rows.indices(len(self.mean))
        if stop - start == len(self.mean):
            return self
        subset = copy.copy(self)
        subset.thresholds, subset._by_choice = self.thresholds.take(rows), None
        for name in ("is_served", "mean", "variance", "error", "_noise", "_ranks", "_points"):
            if name in vars(self):
                setattr(subset, name, getattr(self, name)[rows])
        kept = self.intervals.take(slice(*np.searchsorted(self.intervals.owner, [start, stop])))
        subset.intervals = Intervals(kept.owner - start, kept.left, kept.right)
        return subset

    @property
    def nests(self) -> NestParameters:
        return cast(GEVFormulas, self.thresholds.utility.shocks).parameters

    # Laying out the panels.

    def _lay_out(self) -> None:
        """Halve the panels until they meet the tolerance, and find the moments on the way."""
        thresholds, utility = self.thresholds, self.thresholds.utility
        low, high = thresholds.low, thresholds.high
        self._ranks, self._points = _distinct(thresholds.values.T)
        rounding = utility.mean_over_draws(utility.rounding.max(axis=0))
        #: By row, the relative error that the rounding of utilities puts on a probability.
        self._noise = rounding / self.nests.scales.min() + 64 * EPS

        rise = (high - low) / utility.step * utility.shock_spread
        self.is_served = (low == high) | (rise > _LEAST_RISE * rounding)
        self.is_served &= (high < thresholds.grid_end(utility.rows, 1)) & ~thresholds.not_rising
        self.is_served &= low > thresholds.grid_end(utility.rows, -1)
        # The formula of a piece is not smooth where a slot that it counts cannot be afforded.
        is_cut = (thresholds.values > low) & (thresholds.values < high)
        if is_cut.any() and not utility.is_linear:
            is_cut &= (utility.moving_part(utility.rows, low) == -np.inf).any(axis=2)
        else:
            is_cut[:] = False
        first = thresholds.intervals(low, np.where(self.is_served, high, low), is_cut)
        first = self._with_few_pieces(first, utility.n_draws)
        if not len(first):
            return

        most = _MOST_HALVED + np.bincount(first.owner).max()
        panels, parts = refine_intervals(
            first, self._integrate, self._relative_errors, thresholds.tol / 2, most
        )
        rows = panels.owner
        self.mean[rows], self.variance[rows], _ = self._moments(panels, parts)
        with_rounding = parts._replace(misfit=parts.misfit + parts.rounding)
        self.error = panels.by_owner(self._relative_errors(panels, with_rounding), len(low))
        self.is_served &= self.error <= thresholds.tol
        kept = panels.take(self.is_served[rows])
        self.intervals = kept.take(np.argsort(kept.owner, kind="stable"))

    def _integrate(self, panels: Intervals) -> _PanelIntegrals:
        """Integrate the tail over some panels, and judge how well their polynomials fit."""
        parts = _PanelIntegrals(*np.zeros((5, len(panels))))
        for batch in self._batches(panels):
            self.is_served[batch.rows[batch.has_fallen()]] = False
            tails, roughness = np.zeros(batch.weights.shape), np.zeros(len(batch.rows))
            noise = self._noise[batch.rows, None]
            for k, root in batch.sums():
                tails[k, : root.tail.shape[1]] = over_draws(root.tail, root.utilities.draw_weights)
                curves = [nest.child_curves() for nest in root.nests_below() if nest.children]
                if curves:
                    roughness[k] = _roughness(np.hstack(curves), noise[k])
                roughness[k] += root.is_out_of_range()

            at, by_node = batch.positions, np.einsum("pkn,pkn->pn", tails, batch.weights)
            parts.tail[at] = batch.length * (by_node @ np.ones(_N_NODES))
            parts.moment[at] = batch.length**2 * (by_node @ RULE.points)
            # Rounding moves a probability near 1 no more than it does its complement.
            level = np.minimum(tails[..., 0], 1 - tails[..., -1])
            misfit = np.maximum(_misfit(tails) - noise * level - 16 * EPS * tails[..., 0], 0.0)
            parts.misfit[at] = batch.length * np.einsum("pk,pk->p", misfit, np.diff(batch.places))
            parts.rounding[at] = batch.length * 4 * EPS * tails[:, 0, 0]
            parts.roughness[at] = np.maximum(roughness, _roughness(tails, noise))
        return parts

    def _moments(self, panels: Intervals, parts: _PanelIntegrals) -> tuple[Floats, Floats, Floats]:
        """Give, for each panel, its row's E[T], Var T and E|T|."""
        low = self.thresholds.low[panels.owner]
        about_low = parts.moment + (panels.left - low) * parts.tail
        terms = np.array([parts.tail, about_low, parts.tail * (panels.right <= 0)])
        excess, half_square, below_zero = panels.owners_total(terms)
        size = low + excess - 2 * (np.minimum(low, 0) + below_zero)
        return low + excess, np.maximum(2 * half_square - excess**2, 0.0), np.abs(size)

    def _relative_errors(self, panels: Intervals, parts: _PanelIntegrals) -> Floats:
        """Give each panel's greatest relative error: in the mean, the variance or a density."""
        mean, variance, size = self._moments(panels, parts)
        reach = np.maximum(panels.right - mean, mean - panels.left)
        in_moments = np.where(parts.misfit > 0, np.maximum(1 / size, 2 * reach / variance), 0.0)
        errors = np.fmin(np.maximum(parts.misfit * in_moments, parts.roughness), 1.0)
        # Halving mends no row that is already given up.
        return np.where(self.is_served[panels.owner], errors, 0.0)

    def _inner_thresholds(self, panels: Intervals) -> tuple[Ints, Ints]:
        """Give the rank of the first distinct threshold inside each panel, and count its pieces."""
        points = self._points[panels.owner]
        first = np.count_nonzero(points <= panels.left[:, None], axis=1)
        return first, 1 + np.count_nonzero(points < panels.right[:, None], axis=1) - first

    def _with_few_pieces(self, panels: Intervals, width: int) -> Intervals:
        """Cut panels at thresholds, so that ``width`` numbers by piece and node fit in memory."""
        most = int(np.clip(MOST_AT_ONCE // (_N_NODES * width), 1, _MOST_PIECES))
        if self._points.shape[1] < most:
            return panels
        first, n_pieces = self._inner_thresholds(panels)
        source = np.repeat(np.arange(len(panels)), -(-n_pieces // most))
        part = np.arange(len(source)) - np.searchsorted(source, source)
        cut, later = panels.take(source), np.flatnonzero(part)
        rank = first[source[later]] + most * part[later] - 1
        cut.left[later] = cut.right[later - 1] = self._points[cut.owner[later], rank]
        return cut

    def _batches(self, panels: Intervals, window: Window | None = None) -> Iterator[PanelBatch]:
        """Evaluate utility on some panels at a time."""
        utility = self.thresholds.utility
        for positions in utility.in_batches(panels.owner, _N_NODES, moving_part=True):
            first, n_pieces = self._inner_thresholds(panels.take(positions))
            order = np.argsort(-n_pieces, kind="stable")
            some, first, n_pieces = panels.take(positions[order]), first[order], n_pieces[order]
            ranks = np.minimum(
                first[:, None] + np.arange(n_pieces[0] - 1), self._points.shape[1] - 1
            )
            is_inner = np.arange(1, n_pieces[0]) < n_pieces[:, None]
            inner = np.where(is_inner, self._points[some.owner[:, None], ranks], np.inf)
            first_piece = np.maximum(self._ranks[some.owner] + 1 - first[:, None], 0)
            first_piece[first_piece >= n_pieces[:, None]] = n_pieces[0]
            yield PanelBatch(self, positions[order], some, inner, first_piece, n_pieces, window)

    # The choices, and the derivatives.

    def slopes(self, in_shocks: bool = False) -> Iterator[tuple[PanelBatch, TailSlopes, Floats]]:
        """Differentiate ∫ Pr(T > t) dt by panel, in the scales and shifts too if ``in_shocks``.

        Yields each batch, its slopes, and P_i(h(t_i)) as (panel, slot, draw). The figures of
        `by_choice` cost little more, and are kept.
        """
        totals = np.zeros((len(self.mean), 4, self.thresholds.utility.n_slots))
        for batch in self._batches(self.intervals):
            shape = batch.from_right.shape
            slopes = TailSlopes.zeros(self.nests, shape, batch.draw_weights.shape[1])
            staying = np.zeros(slopes.by_slot.shape)
            for k, root in batch.sums():
                n_pieces = root.tail.shape[1]
                weights = batch.weights[k, :n_pieces] * batch.length[k, None, None]
                root.add_slopes(weights[..., None], slopes.part(k), in_shocks)
                root.add_atoms(batch.at_stops[k, :n_pieces], staying[k])
            staying *= batch.holds_threshold()[..., None]

            arriving = -np.einsum("pjnr,pjnr->pjn", slopes.in_nodes, batch.marginal_utilities())
            figures = [
                over_draws(slopes.by_slot, batch.draw_weights),
                arriving @ np.ones(_N_NODES),
                np.einsum("pjn,pn->pj", arriving, batch.t),
                over_draws(staying, batch.draw_weights),
            ]
            batch.add_by_row(totals, np.stack(figures, axis=1))
            yield batch, slopes, staying
        self._by_choice = ChoiceIntegrals(*totals.transpose(1, 2, 0))

    def by_choice(self) -> ChoiceIntegrals:
        """Integrate for the figures by one choice, unless `slopes` has."""
        if self._by_choice is None:
            for _ in self.slopes():
                pass
        return cast(ChoiceIntegrals, self._by_choice)

    def switches(self, window: Window | None) -> tuple[Floats, Floats]:
        """Integrate the density of each pair of choices over all of T, or a ``window`` of it.

        Returns the probabilities and E[T; the pair], as (2, first, second, row), and the
        ``staying`` of `ChoiceIntegrals`.
        """
        utility = self.thresholds.utility
        n_rows, n_slots = len(self.mean), utility.n_slots
        totals, by_slot = np.zeros((2, n_rows, n_slots, n_slots)), np.zeros((n_rows, n_slots))
        # A nest with children writes out every slot's share on every piece.
        width = 1 if self.nests.graph.depth == 1 else n_slots
        panels = self._with_few_pieces(self.intervals, utility.n_draws * width)
        for batch in self._batches(panels, window):
            rates = batch.marginal_utilities()
            for k, root in batch.sums(max(width, n_slots // 4)):
                n_panels, n_pieces = root.tail.shape[:2]
                weights = batch.weights[k, :n_pieces] * batch.length[k, None, None]
                pairs = np.zeros((2, n_panels, n_slots, n_slots))
                root.add_switches(weights[..., None], rates[k], batch.t[k], pairs)
                staying = np.zeros((n_panels, n_slots, utility.n_draws))
                root.add_atoms(batch.at_stops[k, :n_pieces], staying)
                staying = over_draws(staying, batch.draw_weights[k]) * batch.holds_threshold()[k]
                for total, values in zip((*totals, by_slot), (*pairs, staying), strict=True):
                    batch.add_by_row(total, values, k)
        return totals.transpose(0, 2, 3, 1), by_slot.T


class PanelBatch:
    """Some panels, those with the most pieces first, and the part of utility that money moves.

    ``inner`` (panel, piece − 1) holds the thresholds inside each, padded with ∞. ``first_piece`` is
    that of `PanelUtilities`. Pieces are integrated only within a ``window``, if there is one.
    """

    def __init__(
        self,
        whole: Panels,
        positions: Ints,
        panels: Intervals,
        inner: Floats,
        first_piece: Ints,
        n_pieces: Ints,
        window: Window | None,
    ) -> None:
        self._thresholds, self._nests = whole.thresholds, whole.nests
        self._panels, self._first_piece, self._n_pieces = panels, first_piece, n_pieces
        utility, left = whole.thresholds.utility, panels.left[:, None]
        self.positions, self.rows, self.length = positions, panels.owner, panels.right - panels.left
        self.draw_weights = utility.draw_weights[self.rows]

        #: (panel, node): the lump sums.
        self.t = left + self.length[:, None] * RULE.points
        self.t[:, -1] = panels.right
        moving = utility.moving_part(self.rows.repeat(_N_NODES), self.t.ravel())
        self._moving = moving.reshape(utility.n_slots, *self.t.shape, -1).swapaxes(0, 1)
        at_right = self._moving[:, :, -1]
        self._rises = (first_piece < n_pieces[0])[..., None] & (at_right > -np.inf)
        #: (panel, slot, node, draw or 1), as in `PanelUtilities`.
        self.from_right = np.zeros(self._moving.shape)
        rises = self._rises[:, :, None]
        np.subtract(self._moving, at_right[:, :, None], out=self.from_right, where=rises)

        #: (panel, piece + 1): the ends of the pieces, from 0 to 1 within the panel.
        self.places = np.ones((len(panels), n_pieces[0] + 1))
        self.places[:, 0] = 0.0
        np.minimum((inner - left) / self.length[:, None], 1.0, out=self.places[:, 1:-1])
        limits = self.places
        if window is not None:
            start, stop = ((end[self.rows, None] - left) / self.length[:, None] for end in window)
            limits = np.clip(np.clip(limits, start, stop), 0.0, 1.0)
        #: (panel, piece, node): the weights that integrate over each piece, in a panel of length 1.
        self.weights = np.diff(_at_places(_INTEGRAL_UP_TO, limits), axis=1)

    @cached_property
    def at_stops(self) -> Floats:
        """As (panel, piece, node), the weights that interpolate at each piece's right end."""
        return _at_places(RULE.coefficients, self.places[:, 1:])

    def sums(self, width: int = 1) -> Iterator[tuple[slice, NestSums]]:
        """Yield runs of the panels, with their root's sums. A piece holds ``width`` at each node."""
        utility, graph = self._thresholds.utility, self._nests.graph
        n_terms = graph.n_edges * self.from_right.shape[-1] / utility.n_draws
        budget = max(_CHUNK, min(_CHUNK_BY_NEST * len(graph.nests), MOST_AT_ONCE))
        start = 0
        while start < len(self.rows):
            utility.tick()
            n_pieces = int(self._n_pieces[start])
            n_states = min(n_pieces * len(graph.nests), n_pieces + graph.n_edges + len(graph.nests))
            size = _N_NODES * utility.n_draws * max(n_states, n_terms, n_pieces * width)
            k = slice(start, start + max(int(budget // size), 1))
            rows, start = self.rows[k], k.stop

            at_right = np.where(self._rises[k], self._moving[k, :, -1], -np.inf)
            if utility.fixed_part is not None:
                at_right = at_right + utility.fixed_part.take(rows, axis=1).swapaxes(0, 1)
            utilities = PanelUtilities(
                utility.reference.take(rows, axis=1).swapaxes(0, 1),
                at_right,
                self.from_right[k],
                np.minimum(self._first_piece[k], n_pieces),
                n_pieces,
                self.draw_weights[k],
            )
            yield k, NestSums(self._nests, utilities)

    def marginal_utilities(self) -> Floats:
        """Compute v′ from the polynomial through the nodes, in the shape of `from_right`."""
        rise = finite_or_zero(self.from_right)
        if rise.shape[-1] == 1:
            slopes = (rise.reshape(-1, _N_NODES) @ RULE.derivative.T).reshape(rise.shape)
        else:
            slopes = RULE.derivative @ rise
        slopes /= self.length[:, None, None, None]
        return slopes

    def holds_threshold(self) -> Bools:
        """Mark, as (panel, slot), the thresholds above a panel's left end and up to its right."""
        values = self._thresholds.values.T[self.rows]
        return (values > self._panels.left[:, None]) & (values <= self._panels.right[:, None])

    def has_fallen(self) -> Bools:
        """Mark the panels in which some utility falls between two nodes."""
        utility = self._thresholds.utility
        by_slot = self._moving.transpose(1, 2, 0, 3)
        lower, upper = by_slot[:, :-1], by_slot[:, 1:]
        if utility.is_linear or not (upper < lower).any():
            return np.zeros(len(self.rows), dtype=bool)
        rounding = utility.rounding[:, None, self.rows, : lower.shape[-1]]
        return np.asarray(utility.has_fallen(rounding, lower, upper).any(axis=0))

    def add_by_row(self, totals: Floats, values: Floats, panels: slice = slice(None)) -> None:
        """Add the values (panel, ...) of some of the panels into their rows' totals (row, ...)."""
        rows, row_of_panel = np.unique(self.rows[panels], return_inverse=True)
        n_panels = len(values)
        if len(rows) == n_panels:
            totals[self.rows[panels]] += values
            return
        adder = sparse.csc_array((np.ones(n_panels), row_of_panel, np.arange(n_panels + 1)))
        totals[rows] += (adder @ values.reshape(n_panels, -1)).reshape(-1, *values.shape[1:])


#: Takes values at the nodes to the Legendre coefficients of their polynomial's integral from 0.
_INTEGRAL_UP_TO = legendre.legint(RULE.coefficients, lbnd=-1) / 2


def _at_places(coefficients: Floats, places: Floats) -> Floats:
    """Evaluate Legendre series (degree, node) at places in [0, 1], as (..., node)."""
    values = np.empty((*places.shape, _N_NODES))
    values[:] = coefficients.sum(axis=0)
    values[places == 0] = (-1.0) ** np.arange(len(coefficients)) @ coefficients
    is_inside = (places > 0) & (places < 1)
    if is_inside.any():
        basis = legendre.legvander(2 * places[is_inside] - 1, len(coefficients) - 1)
        values[is_inside] = basis @ coefficients
    return values


def _distinct(values: Floats) -> tuple[Ints, Floats]:
    """Rank values (row, slot) among their row's distinct ones, and list those, padded with ∞."""
    order = np.argsort(values, axis=1)
    rows = np.arange(len(values))[:, None]
    ascending = values[rows, order]
    sorted_ranks = np.zeros(values.shape, dtype=np.intp)
    np.cumsum(ascending[:, 1:] > ascending[:, :-1], axis=1, out=sorted_ranks[:, 1:])
    ranks, points = (
        np.empty_like(sorted_ranks),
        np.full((len(rows), sorted_ranks.max() + 1), np.inf),
    )
    ranks[rows, order], points[rows, sorted_ranks] = sorted_ranks, ascending
    return ranks, points


def _misfit(curves: Floats) -> Floats:
    """Estimate how far the polynomial through each of curves (..., node) is from the curve.

    The measure is that of the general way: a quarter of the last three Legendre coefficients.
    """
    last = np.abs(RULE.coefficients[-3:] @ curves.reshape(-1, _N_NODES).T)
    return last.sum(axis=0).reshape(curves.shape[:-1]) / 4


def _roughness(curves: Floats, noise: Floats) -> Floats:
    """Find the greatest misfit of falling curves (panel, curve, node), relative to their fall.

    A density is a curve's slope, so this is about its relative error. ``noise`` is (panel, 1).
    """
    misfit = np.maximum(_misfit(curves) - noise * curves[..., 0], 0.0)
    return (misfit / np.maximum(curves[..., 0] - curves[..., -1], MINOR)).max(axis=1)
