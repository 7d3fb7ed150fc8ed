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
from typing import NamedTuple, cast

import numpy as np

from gevlogit._types import Floats, Ints
from gevlogit.shocks._arrays import MOST_AT_ONCE
from gevlogit.shocks._gev import GEVFormulas
from gevlogit.shocks._nest_graph import NestParameters
from gevlogit.shocks._quadrature import Intervals, refine_intervals
from gevlogit.welfare._integrals import MINOR
from gevlogit.welfare._nest_sums import TailSlopes
from gevlogit.welfare._panel_batch import PanelBatch, Pieces, add_by_row, panel_rule
from gevlogit.welfare._rising_terms import over_draws
from gevlogit.welfare._thresholds import Thresholds, Window
from gevlogit.welfare._utility import EPS

#: With fewer nodes, a polynomial's last two terms say too little of the next.
_FEWEST_NODES = 7
#: With more, halving a panel costs less.
_MOST_NODES = 21
#: The share of the panels that the number of nodes is chosen to serve without halving.
_SERVED_AT_ONCE = 0.85
#: In a panel of several pieces, utility may rise by this many scales for each node. The polynomials
#: then also fit probabilities too small for the tolerance to see, and their conditional means.
_MOST_RISE = 0.3
#: The most pieces in a panel, which bounds the matrices of pieces by slots.
_MOST_PIECES = 256
#: A row is left to the general way when this many more of its panels need halving than it had.
_MOST_HALVED = 16
#: So is one whose range moves utility by less than this multiple of its rounding error, since v′
#: cannot be had from the nodes.
_LEAST_RISE = 1e7
#: And one in which utility rises by more scales than this over half a panel. Its probabilities are
#: nearly steps, which the general way finds sooner.
_SHARPEST = 150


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
    #: The greatest misfit of any curve, relative to how far that curve falls.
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
        self.mean, self.variance = thresholds.low.copy(), np.zeros(n_rows)
        self.error: Floats = np.zeros(n_rows)
        self.intervals = Intervals(np.zeros(0, dtype=np.intp), np.zeros(0), np.zeros(0))
        #: As (slot, row), each threshold's rank among the distinct ones, and those in order.
        self._ranks: Ints = np.zeros((0, n_rows), dtype=np.intp)
        self._points: Floats = np.zeros((0, n_rows))
        #: By row, the relative error that the rounding of utilities puts on a probability.
        self._noise: Floats = np.zeros(n_rows)
        #: The answer of `by_choice`, once it is known.
        self.choice_integrals: ChoiceIntegrals | None = None
        self.rule = panel_rule(_MOST_NODES)
        if serves(thresholds):
            self._lay_out()

    def take(self, rows: slice) -> Panels:
        """Keep some of the rows."""
        start, stop, _ = rows.indices(len(self.mean))
        if stop - start == len(self.mean):
            return self
        subset = copy.copy(self)
        subset.thresholds, subset.choice_integrals = self.thresholds.take(rows), None
        for name in ("is_served", "mean", "variance", "error", "_noise", "_ranks", "_points"):
            setattr(subset, name, getattr(self, name)[..., rows])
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
        self._ranks, self._points = _distinct(thresholds.values)
        rounding = thresholds.utility_rounding
        self._noise = rounding / self.nests.scales.min() + 64 * EPS

        rise = (high - low) / utility.step * utility.shock_spread
        self.is_served = (low == high) | (rise > _LEAST_RISE * rounding)
        self.is_served &= (high < thresholds.grid_end(utility.rows, 1)) & ~thresholds.not_rising
        self.is_served &= low > thresholds.grid_end(utility.rows, -1)
        # The formula of a piece is not smooth where a slot that it counts cannot be afforded.
        is_cut = (thresholds.values > low) & (thresholds.values < high) & (not utility.is_linear)
        if is_cut.any():
            is_cut &= (utility.moving_part(utility.rows, low) == -np.inf).any(axis=2)
        first = thresholds.intervals(low, np.where(self.is_served, high, low), is_cut)
        if not len(first):
            return
        self.rule = panel_rule(self._count_nodes(first))
        first = self._with_few_pieces(first, utility.n_draws)

        most = _MOST_HALVED + np.bincount(first.owner).max()
        panels, parts = refine_intervals(
            first, self._integrate, self._relative_errors, thresholds.tol / 2, most
        )
        rows = panels.owner
        self.mean[rows], self.variance[rows] = self._moments(panels, parts)
        with_rounding = parts._replace(misfit=parts.misfit + parts.rounding)
        self.error = panels.by_owner(self._relative_errors(panels, with_rounding), len(low))
        self.is_served &= self.error <= thresholds.tol
        kept = panels.take(self.is_served[rows])
        self.intervals = kept.take(np.argsort(kept.owner, kind="stable"))

    def _count_nodes(self, panels: Intervals) -> int:
        """Guess how many nodes bring most panels within the tolerance. Halving mends the rest.

        A logit curve has poles πσ off the real line, and utility often has one where income runs
        out. With the nearer at the distance d, the terms of the polynomial on a panel of length L
        fall by the factor ρ = exp asinh(2d / L) (Bernstein's ellipse).
        """
        utility, rows = self.thresholds.utility, panels.owner
        distance = np.pi * self.nests.scales.min() / utility.shock_spread * utility.step[rows]
        if not utility.is_linear:
            distance = np.minimum(distance, np.maximum(utility.income[rows] / 2, distance / 4))
        length = np.quantile((panels.right - panels.left) / distance, _SERVED_AT_ONCE)
        n_terms = np.log(1 / self.thresholds.tol) / np.arcsinh(2 / length)
        return int(np.clip(np.ceil(n_terms) + 3, _FEWEST_NODES, _MOST_NODES))

    def _integrate(self, panels: Intervals) -> _PanelIntegrals:
        """Integrate the tail over some panels, and judge how well their polynomials fit."""
        thresholds, rule, least_scale = self.thresholds, self.rule, self.nests.scales.min()
        parts = _PanelIntegrals(*np.zeros((5, len(panels))))
        span = np.minimum(thresholds.high - thresholds.low, thresholds.utility.step)
        for at, batch in self._batches(panels):
            is_too_sharp = batch.rise_from(rule.n // 2).max(axis=1) > _SHARPEST * least_scale
            self.is_served[batch.rows[is_too_sharp | batch.has_fallen()]] = False
            noise, stretch = self._noise[batch.rows], np.maximum(span[batch.rows] / batch.length, 1)
            weights = batch.weights()
            rise = over_draws(batch.rise_from(0), batch.draw_weights)
            is_steep = (batch.pieces.counts > 1) & (rise > _MOST_RISE * rule.n * least_scale)
            tails, roughness = np.zeros(weights.shape), is_steep.astype(float)
            for k, root in batch.sums():
                tails[k, : root.n_states] = root.mean_tail()
                if root.children:
                    curves = np.hstack(root.curves_below())
                    roughness[k] += _roughness(curves, rule.misfit(curves), noise[k], stretch[k])
                roughness[k] += root.is_out_of_range()

            by_node, misfit = np.einsum("pkn,pkn->pn", tails, weights), rule.misfit(tails)
            parts.tail[at] = by_node @ np.ones(rule.n)
            parts.moment[at] = batch.length * (by_node @ rule.points)
            parts.roughness[at] = np.maximum(roughness, _roughness(tails, misfit, noise, stretch))
            # Rounding moves a probability near 1 no more than it does its complement.
            highest, lowest = tails[..., 0], tails[..., -1]
            misfit -= noise[:, None] * np.minimum(highest, 1 - lowest) + 8 * EPS * highest
            lengths = np.diff(batch.pieces.stops, prepend=0.0)
            parts.misfit[at] = batch.length * np.einsum("pk,pk->p", np.maximum(misfit, 0), lengths)
            parts.rounding[at] = batch.length * 4 * EPS * highest[:, 0]
        return parts

    def _moments(self, panels: Intervals, parts: _PanelIntegrals) -> tuple[Floats, Floats]:
        """Give, for each panel, its row's E[T] and Var T."""
        low = self.thresholds.low[panels.owner]
        about_low = parts.moment + (panels.left - low) * parts.tail
        excess, half_square = panels.owners_total(np.array([parts.tail, about_low]))
        return low + excess, np.maximum(2 * half_square - excess**2, 0.0)

    def _relative_errors(self, panels: Intervals, parts: _PanelIntegrals) -> Floats:
        """Give each panel's greatest relative error: in the mean, the variance or a density."""
        mean, variance = self._moments(panels, parts)
        reach = np.maximum(panels.right - mean, mean - panels.left)
        # E|T| is at least half of E|T − mean|, which is at least Var T over the greatest reach.
        size = np.maximum(np.abs(mean), variance / (2 * panels.owners_total(reach, np.maximum)))
        in_moments = np.where(parts.misfit > 0, np.maximum(1 / size, 2 * reach / variance), 0.0)
        errors = np.fmin(np.maximum(parts.misfit * in_moments, parts.roughness), 1.0)
        # Halving mends no row that is already given up.
        return np.where(self.is_served[panels.owner], errors, 0.0)

    # The pieces of the panels.

    def _inner_thresholds(self, panels: Intervals) -> tuple[Ints, Ints]:
        """Give the rank of the first distinct threshold inside each panel, and count its pieces."""
        points = self._points.take(panels.owner, axis=1)
        first = (points <= panels.left).sum(axis=0)
        return first, 1 + (points < panels.right).sum(axis=0) - first

    def _with_few_pieces(self, panels: Intervals, width: int) -> Intervals:
        """Cut panels at thresholds, so that ``width`` numbers by piece and node fit in memory."""
        most = int(np.clip(MOST_AT_ONCE // (self.rule.n * width), 1, _MOST_PIECES))
        if len(self._points) < most:
            return panels
        first, n_pieces = self._inner_thresholds(panels)
        source = np.repeat(np.arange(len(panels)), -(-n_pieces // most))
        part = np.arange(len(source)) - np.searchsorted(source, source)
        cut, later = panels.take(source), np.flatnonzero(part)
        rank = first[source[later]] + most * part[later] - 1
        cut.left[later] = cut.right[later - 1] = self._points[rank, cut.owner[later]]
        return cut

    def _batches(self, panels: Intervals) -> Iterator[tuple[Ints, PanelBatch]]:
        """Evaluate utility on some panels at a time. Yields their positions, and the batch."""
        for positions in self.thresholds.utility.in_batches(
            panels.owner, self.rule.n, moving_part=True
        ):
            first, counts = self._inner_thresholds(panels.take(positions))
            order = np.argsort(-counts, kind="stable")
            some, first, counts = panels.take(positions[order]), first[order], counts[order]
            piece = np.arange(counts[0])[:, None]
            inner = self._points[np.minimum(first + piece, len(self._points) - 1), some.owner]
            stops = np.where(piece < counts - 1, (inner - some.left) / (some.right - some.left), 1)
            first_piece = np.maximum(self._ranks.take(some.owner, axis=1) + 1 - first, 0)
            first_piece[first_piece >= counts] = counts[0]
            pieces = Pieces(counts, stops.T, first_piece.T)
            yield positions[order], PanelBatch(self.thresholds, self.nests, self.rule, some, pieces)

    # The choices, and the derivatives.

    def slopes(self, in_shocks: bool = False) -> Iterator[tuple[PanelBatch, TailSlopes, Floats]]:
        """Differentiate ∫ Pr(T > t) dt by panel, in the scales and shifts too if ``in_shocks``.

        Yields each batch, its slopes, and P_i(h(t_i)) as (panel, slot, draw). The figures of
        `by_choice` cost little more, and are kept.
        """
        totals = np.zeros((len(self.mean), 4, self.thresholds.utility.n_slots))
        for _, batch in self._batches(self.intervals):
            weights, at_stops = batch.weights()[..., None], batch.weights_at_stops()
            slopes = TailSlopes.zeros(self.nests, batch.from_right, batch.draw_weights.shape[1])
            staying, holds_threshold = np.zeros(slopes.by_slot.shape), batch.holds_threshold()
            for k, root in batch.sums():
                root.add_atoms(at_stops[k], holds_threshold[k], staying[k])
                root.add_slopes(weights[k, : root.n_states], slopes.part(k), in_shocks)

            arriving = np.einsum("pjnr,pjnr->pjn", slopes.in_nodes, batch.marginal_utilities())
            figures = [
                over_draws(slopes.by_slot, batch.draw_weights),
                -np.einsum("pjn->pj", arriving),
                -np.einsum("pjn,pn->pj", arriving, batch.t),
                over_draws(staying, batch.draw_weights),
            ]
            add_by_row(batch.rows, (totals, np.stack(figures, axis=1)))
            yield batch, slopes, staying
        self.choice_integrals = ChoiceIntegrals(*totals.transpose(1, 2, 0))

    def by_choice(self) -> ChoiceIntegrals:
        """Integrate for the figures by one choice, unless `slopes` has."""
        if self.choice_integrals is None:
            for _ in self.slopes():
                pass
        return cast(ChoiceIntegrals, self.choice_integrals)

    def switches(self, window: Window | None, with_moment: bool) -> tuple[Floats, Floats]:
        """Integrate the density of each pair of choices over all of T, or a ``window`` of it.

        Returns the probabilities, and E[T; the pair] if ``with_moment``, as (1 or 2, first, second,
        row). Then comes the ``staying`` of `ChoiceIntegrals`.
        """
        utility = self.thresholds.utility
        n_rows, n_slots = len(self.mean), utility.n_slots
        totals = np.zeros((1 + with_moment, n_rows, n_slots, n_slots))
        by_slot = np.zeros((n_rows, n_slots))
        # A nest with children writes out every slot's share on every piece.
        width = 1 if self.nests.graph.depth == 1 else n_slots
        panels = self._with_few_pieces(self.intervals, utility.n_draws * width)
        for _, batch in self._batches(panels):
            weights, at_stops = batch.weights(window)[..., None], batch.weights_at_stops()
            rates, holds_threshold = batch.marginal_utilities(), batch.holds_threshold()
            for k, root in batch.sums(max(width, n_slots // self.rule.n), n_slots**2):
                rows, t = batch.rows[k], batch.t[k] if with_moment else None
                pairs = root.switches(weights[k, : root.n_states], rates[k], t)
                if not np.array_equal(root.members, np.arange(n_slots)):
                    by_member = pairs
                    pairs = np.zeros((len(totals), len(rows), n_slots, n_slots))
                    pairs[:, :, root.members[:, None], root.members] = by_member
                by_draw = np.zeros((len(rows), n_slots, utility.n_draws))
                root.add_atoms(at_stops[k], holds_threshold[k], by_draw)
                staying = over_draws(by_draw, batch.draw_weights[k])
                add_by_row(rows, *zip(totals, pairs, strict=True), (by_slot, staying))
        return totals.transpose(0, 2, 3, 1), by_slot.T


def _distinct(values: Floats) -> tuple[Ints, Floats]:
    """Rank values (slot, row) among their row's distinct ones, and list those, padded with ∞."""
    order, rows = np.argsort(values, axis=0), np.arange(values.shape[1])
    ascending = values[order, rows]
    sorted_ranks = np.zeros(values.shape, dtype=np.intp)
    np.cumsum(ascending[1:] > ascending[:-1], axis=0, out=sorted_ranks[1:])
    ranks, points = (
        np.empty_like(sorted_ranks),
        np.full((sorted_ranks.max() + 1, len(rows)), np.inf),
    )
    ranks[order, rows], points[sorted_ranks, rows] = sorted_ranks, ascending
    return ranks, points


def _roughness(curves: Floats, misfit: Floats, noise: Floats, stretch: Floats) -> Floats:
    """Find the greatest ``misfit`` of falling curves (panel, curve, node), relative to their fall.

    A density is a curve's slope, so this is about the relative error of its integral. ``noise`` is
    the curves' relative rounding error, by panel. A panel that halving has made short, as around a
    kink, holds little of that integral, so its fall is extended over ``stretch`` times its length.
    """
    highest, lowest = curves[..., 0].T, curves[..., -1].T
    fall = np.clip(np.minimum(stretch * (highest - lowest), highest), MINOR, None)
    return np.max((misfit.T - noise * highest) / fall, axis=0, initial=0.0)
