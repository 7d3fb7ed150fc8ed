"""The probabilities P(h(t)) of a GEV model on all the pieces of a panel, from its nests' sums.

A *panel* is a range of lump sums with one set of nodes, and its thresholds cut it into *pieces*.
Within a piece the same slots have reached their thresholds, so a nest's sum of exponentials is

    S(t) = Σ_unreached exp(reference_i / σ) + Σ_reached exp(v_j(t) / σ) + Σ_children S_c(t)^(σ_c/σ).

Each term is computed once at the panel's nodes, and a piece only picks which of them to add. The
work on a piece is then by nest and not by slot. A nest with few members has few distinct sums, one
for each of its *states*, which are the runs of pieces between its own members' thresholds.

The nest's *tail* is the probability, given the nest, of a slot that has not reached its threshold:

    q = U / S,   U = Σ_unreached exp(reference_i / σ) + Σ_children q_c S_c^(σ_c/σ).

The root's tail is Pr(T > t). One sweep back down the graph differentiates its integral in every
utility, scale and weight. Arrays have the axes (panel, slot or state, node, draw), or some of them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.shocks._nest_graph import NestParameters
from gevlogit.welfare._utility import EPS

#: A sum of exponentials is raised to this, so that its reciprocal and its logarithm are finite.
_LEAST_SUM = 1e-250


class PanelUtilities(NamedTuple):
    """The utilities on some panels, each of which is given ``n_pieces`` pieces."""

    #: (panel, slot, draw).
    reference: Floats
    #: (panel, slot, draw): v at the panel's right end; −∞ if the slot is reached in no piece.
    at_right: Floats
    #: (panel, slot, node, draw or 1): v(t) less v at the right end; 0 if reached in no piece.
    from_right: Floats
    #: (panel, slot): the first piece in which a slot has reached its threshold, or ``n_pieces``.
    first_piece: Ints
    n_pieces: int
    #: (panel, draw): the draws' probabilities.
    draw_weights: Floats


@dataclass
class TailSlopes:
    """The parts of ∫ Pr(T > t) dt over each panel, and its derivatives.

    Arrays (panel, slot, draw) are given the draw. The others are weighted by its probability.
    """

    #: (panel, slot, draw): ∫ P_i(h(t)) dt, up to the slot's threshold.
    by_slot: Floats
    #: (panel, slot, draw): the derivatives in the reference, and in a shift of the whole of v.
    in_reference: Floats
    in_level: Floats
    #: (panel, slot, node, draw or 1): the derivatives in v at each node.
    in_nodes: Floats
    #: (panel, nest) and (panel, edge): the derivatives in the scales and shifts, if wanted.
    in_scales: Floats
    in_shifts: Floats

    @classmethod
    def zeros(cls, nests: NestParameters, shape: tuple[int, ...], n_draws: int) -> TailSlopes:
        """Start the sums, for ``in_nodes`` of some shape."""
        n_panels, n_slots = shape[:2]
        by_slot, in_reference, in_level = np.zeros((3, n_panels, n_slots, n_draws))
        in_scales, in_shifts = (np.zeros((n_panels, len(x))) for x in (nests.scales, nests.shifts))
        return cls(by_slot, in_reference, in_level, np.zeros(shape), in_scales, in_shifts)

    def part(self, panels: slice) -> TailSlopes:
        """View the sums of some of the panels."""
        return TailSlopes(*(array[panels] for array in vars(self).values()))


class NestSums:
    """One nest's sums in each of its states, and those of the nests below it."""

    def __init__(self, nests: NestParameters, utilities: PanelUtilities, number: int = -1) -> None:
        graph = nests.graph
        self.nests, self.utilities, self.number = nests, utilities, number
        self.scale, self.slots = nests.scales[number], graph.leaf_index[number]
        self.children = [NestSums(nests, utilities, k) for k in graph.nests[number].children]
        self.has_slots = len(graph.nests[number].leaves) > 0
        #: The slots in the nest or below it.
        self.members = graph.nests[number].leaves
        if self.children:
            below = [child.members for child in self.children]
            self.members = np.unique(np.concatenate([self.members, *below]))
        #: (panel, state): the first piece of each state, and the first piece after it.
        self.starts, self.stops = _states(utilities, self.members)

        # Utilities are measured from the nest's greatest, so that no term is much above 1.
        shifts = nests.shifts[graph.leaf_edges[number], None]
        reference, at_right = utilities.reference[:, self.slots], utilities.at_right[:, self.slots]
        if shifts.any():
            reference, at_right = reference + shifts, at_right + shifts
        #: (panel, draw); −∞ where nothing in the nest is on offer.
        self.greatest: Floats = np.maximum(reference, at_right).max(axis=1, initial=-np.inf)
        for child in self.children:
            np.maximum(self.greatest, child.greatest, out=self.greatest)
        origin = finite_or_zero(self.greatest)

        sums: list[tuple[Floats, Floats]] = []
        if self.has_slots:
            sums.append(self._add_slots(reference - origin[:, None], at_right - origin[:, None]))
        if self.children:
            sums.append(self._add_children(origin))
        total, unreached = sums[0] if len(sums) == 1 else map(np.add, *sums)

        #: (panel, draw): where S has underflowed, or is zero, in some state at some node.
        self.underflows: Bools | None = None
        if total.min() < _LEAST_SUM:
            self.underflows = np.asarray((total < _LEAST_SUM).any(axis=(1, 2)))
            np.maximum(total, _LEAST_SUM, out=total)
        #: S and q, as (panel, state, node, draw).
        self.total, self.tail = total, unreached / total

    def _add_slots(self, reference: Floats, at_right: Floats) -> tuple[Floats, Floats]:
        """Add up the parts of S and U that come from the nest's own slots."""
        utilities = self.utilities
        self._exponents = reference / self.scale, at_right / self.scale
        self._reference_terms = np.exp(self._exponents[0])
        self._from_right = utilities.from_right[:, self.slots]
        is_shared = self._from_right.shape[-1] < at_right.shape[-1]

        is_reached = utilities.first_piece[:, None, self.slots] <= self.starts[:, :, None]
        #: (panel, state, slot): ones and zeros that pick the terms of each state.
        self._reached, self._unreached = is_reached.astype(float), (~is_reached).astype(float)
        self._rising = (_SharedRise if is_shared else _RiseByDraw)(
            self._reached, self._exponents[1], self._from_right / self.scale
        )
        unreached = (self._unreached @ self._reference_terms)[:, :, None]
        total = self._rising.sums()
        total += unreached
        return total, unreached

    def _add_children(self, origin: Floats) -> tuple[Floats, Floats]:
        """Add up the parts of S and U that come from the children, whose states lie end to end."""
        self._child_starts = np.hstack([child.starts for child in self.children])[:, None]
        self._child_stops = np.hstack([child.stops for child in self.children])[:, None]
        starts = self.starts[:, :, None]
        #: (panel, state, child's state): ones that pick each child's state during this nest's.
        self._during = ((self._child_starts <= starts) & (starts < self._child_stops)).astype(float)
        ends = np.cumsum([child.starts.shape[1] for child in self.children])
        self._spans = [slice(start, stop) for start, stop in zip([0, *ends], ends, strict=False)]

        shape = (len(origin), ends[-1], *self.children[0].total.shape[2:])
        self._child_exponents, self._child_tails = np.empty((2, *shape))
        for child, span in zip(self.children, self._spans, strict=True):
            level = (child.greatest - origin)[:, None, None] / self.scale
            exponents = np.log(child.total) * (child.scale / self.scale)
            np.add(exponents, level, out=self._child_exponents[:, span])
            self._child_tails[:, span] = child.tail
        self._child_terms = np.exp(self._child_exponents)
        self._child_unreached = self._child_terms * self._child_tails
        total = _picked(self._during, self._child_terms)
        return total, _picked(self._during, self._child_unreached)

    # What shows whether a panel is short enough.

    def nests_below(self) -> Iterator[NestSums]:
        """Yield this nest, and all those below it."""
        yield self
        for child in self.children:
            yield from child.nests_below()

    def child_curves(self) -> Floats:
        """Give each child's part of U, over the draws, as (panel, child's state, node)."""
        is_used = (self._child_starts < self._child_stops)[:, 0, :, None]
        return over_draws(self._child_unreached, self.utilities.draw_weights) * is_used

    def is_out_of_range(self) -> Bools:
        """Mark the panels in which underflow, here or below, has changed some probability."""
        harmed = np.zeros(self.greatest.shape, dtype=bool)
        if self.underflows is not None:
            harmed |= self.underflows
        for nest in self.nests_below():
            for child in nest.children:
                if child.underflows is not None:
                    level = child.greatest - nest.greatest + child.scale * np.log(_LEAST_SUM)
                    is_felt = np.exp(level / nest.scale) > EPS * nest.total.min(axis=(1, 2))
                    harmed |= child.underflows & is_felt
        return np.asarray(harmed.any(axis=1))

    # Sweeps down the graph.

    def add_atoms(self, at_stops: Floats, atoms: Floats, above: Floats | float = 1.0) -> None:
        """Add P_i(h(t)) at the end of each slot's last unreached piece into (panel, slot, draw).

        ``at_stops`` (panel, piece, node) interpolates at each piece's right end. ``above`` is the
        nest's probability at the end of each of its states, as (panel, state, draw).
        """
        weights = at_stops[np.arange(len(at_stops))[:, None], self.stops - 1]
        is_used = (self.starts < self.stops)[:, None]
        if self.has_slots:
            ends_here = self.utilities.first_piece[:, self.slots, None] == self.stops[:, None]
            factors = above * _over_nodes(weights, 1 / self.total)
            atoms[:, self.slots] += self._reference_terms * ((ends_here & is_used) @ factors)
        if self.children:
            # A child's share is interpolated whole, since its term alone may be the rougher.
            ends_here = (self._child_stops.swapaxes(1, 2) == self.stops[:, None]) & is_used
            state = np.arange(len(at_stops))[:, None], ends_here.argmax(axis=2)
            shares = _over_nodes(weights[state], self._child_terms / self.total[state])
            if isinstance(above, np.ndarray):
                shares *= above[state]
            for child, span in zip(self.children, self._spans, strict=True):
                child.add_atoms(at_stops, atoms, shares[:, span])

    def add_slopes(
        self, weights: Floats, slopes: TailSlopes, in_shocks: bool, in_value: Floats | None = None
    ) -> None:
        """Differentiate Σ weights · q, and add the result into ``slopes``.

        ``weights`` are (panel, state, node, draw or 1). The nest's inclusive value σ ln S also acts
        through its parent, with the derivative ``in_value``. Scales and shifts come ``in_shocks``.
        """
        draw_weights, scale = self.utilities.draw_weights, self.scale

        def total_of(values: Floats) -> Floats:
            return over_draws(values, draw_weights).reshape(len(values), -1).sum(axis=1)

        # The derivatives in U, and minus those in S.
        in_unreached = weights / self.total
        against_total = in_unreached * self.tail
        if in_value is not None:
            against_total -= scale * in_value / self.total
            if in_shocks:
                slopes.in_scales[:, self.number] += total_of(in_value * np.log(self.total))

        if self.has_slots:
            picks = self._unreached.swapaxes(1, 2)
            by_slot, against = (
                self._reference_terms * (picks @ np.einsum("psnr->psr", by_node))
                for by_node in (in_unreached, against_total)
            )
            in_reference = (by_slot - against) / scale
            in_level, in_nodes = self._rising.slopes(against_total, -1 / scale, draw_weights)
            slopes.by_slot[:, self.slots] += by_slot
            slopes.in_reference[:, self.slots] += in_reference
            slopes.in_level[:, self.slots] += in_level
            slopes.in_nodes[:, self.slots] += in_nodes
            if in_shocks:
                # A term exp(u / σ) moves with σ as it does with u, times −u / σ.
                of_reference, of_level = map(finite_or_zero, self._exponents)
                through = total_of(in_reference * of_reference + in_level * of_level)
                through += (
                    np.einsum("pjnr,pjnr->p", in_nodes, finite_or_zero(self._from_right)) / scale
                )
                slopes.in_scales[:, self.number] -= through
                edges = self.nests.graph.leaf_edges[self.number]
                slopes.in_shifts[:, edges] = over_draws(in_reference + in_level, draw_weights)

        if self.children:
            picks = self._during.swapaxes(1, 2)
            in_tails = _picked(picks, in_unreached) * self._child_terms
            in_values = in_tails * self._child_tails
            in_values -= _picked(picks, against_total) * self._child_terms
            in_values /= scale
            if in_shocks:
                exponents = finite_or_zero(self._child_exponents)
                slopes.in_scales[:, self.number] -= total_of(in_values * exponents)
            for child, span in zip(self.children, self._spans, strict=True):
                child.add_slopes(in_tails[:, span], slopes, in_shocks, in_values[:, span])

    def add_switches(self, weights: Floats, rates: Floats, t: Floats, pairs: Floats) -> None:
        """Integrate the density of switching from i to j, and t times it, into (2, panel, i, j).

        With Q a nest's probability and the r of `NestParameters.rates`, for i other than j

            −∂P_i/∂u_j = Σ_nests r Q Pr(i | nest) Pr(j | nest).

        ``weights`` (panel, state, node, draw or 1) are the rule's, times Q. ``rates`` are v′, as
        (panel, slot, node, draw or 1), and ``t`` is (panel, node).
        """
        n_panels, rate = len(t), self.nests.rates[self.number]
        by_order = [np.ones(t.shape), t]
        draw_weights = rate * self.utilities.draw_weights
        if self.children:
            leaving, arriving = self._switching_shares(rates)
            leaving *= (weights * draw_weights[:, None, None])[:, None]
            factors = [(leaving * power[:, None, None, :, None], arriving) for power in by_order]
        else:
            # The reference terms are the same at all the nodes, which can so be summed first.
            terms = self._reference_terms * draw_weights[:, None]
            leaving = self._unreached.swapaxes(1, 2)[..., None] * terms[:, :, None]
            by_node = weights / self.total / self.total
            slopes = [rates[:, self.slots] * power[:, None, :, None] for power in by_order]
            factors = [(leaving, self._rising.flows(by_node, slope)) for slope in slopes]
        slots, flat = self.members, (n_panels, len(self.members), -1)
        is_whole = np.array_equal(slots, np.arange(pairs.shape[-1]))
        cells = np.s_[:] if is_whole else np.s_[:, slots[:, None], slots]
        for total, (first, second) in zip(pairs, factors, strict=True):
            total[cells] += first.reshape(flat) @ second.reshape(flat).swapaxes(1, 2)

        if self.children:
            below = _picked(self._during.swapaxes(1, 2), weights / self.total) * self._child_terms
            for child, span in zip(self.children, self._spans, strict=True):
                child.add_switches(below[:, span], rates, t, pairs)

    def _switching_shares(self, rates: Floats) -> tuple[Floats, Floats]:
        """Compute Pr(i | nest) for the unreached `members`, and Pr(j | nest) v_j′ for the others.

        Each is (panel, member, state, node, draw).
        """
        n_panels = len(self.total)
        leaving, arriving = np.zeros((2, n_panels, len(self.members), *self.total.shape[1:]))
        if self.has_slots:
            rows = np.searchsorted(self.members, self.nests.graph.nests[self.number].leaves)
            reached = self._reached.swapaxes(1, 2)[..., None, None]
            leaving[:, rows] = (1 - reached) * self._reference_terms[:, :, None, None]
            arriving[:, rows] = reached * (self._rising.terms() * rates[:, self.slots])[:, :, None]
        for k, child in enumerate(self.children):
            rows, terms = np.searchsorted(self.members, child.members), self._child_terms
            state = (child.starts[:, None] <= self.starts[:, :, None]).sum(axis=2) - 1
            cells = (
                np.arange(n_panels)[:, None, None],
                np.arange(len(rows))[:, None],
                state[:, None],
            )
            for total, shares in zip(
                (leaving, arriving), child._switching_shares(rates), strict=True
            ):
                total[:, rows] += (shares * terms[:, None, self._spans[k]])[cells]
        reciprocal = 1 / self.total[:, None]
        leaving *= reciprocal
        arriving *= reciprocal
        return leaving, arriving


def _states(utilities: PanelUtilities, members: Ints) -> tuple[Ints, Ints]:
    """Cut the pieces into runs over which no member reaches its threshold. A run may be empty.

    Returns the first piece of each run, and the first after it, as (panel, state).
    """
    n_panels, n_pieces = len(utilities.first_piece), utilities.n_pieces
    if n_pieces <= len(members) + 1:
        cuts = np.broadcast_to(np.arange(n_pieces + 1), (n_panels, n_pieces + 1))
    else:
        cuts = np.full((n_panels, len(members) + 2), n_pieces)
        cuts[:, 0], cuts[:, 1:-1] = 0, np.sort(utilities.first_piece[:, members], axis=1)
    return cuts[:, :-1], cuts[:, 1:]


class _RiseByDraw:
    """The terms exp(v_j(t) / σ) of a nest's own slots, written out at every node and draw.

    ``reached`` (panel, state, slot) picks those that count in each state. A term's exponent is the
    sum of ``at_right`` (panel, slot, draw) and ``from_right`` (panel, slot, node, draw).
    """

    def __init__(self, reached: Floats, at_right: Floats, from_right: Floats) -> None:
        from_right += at_right[:, :, None]
        self._reached, self._terms = reached, np.exp(from_right, out=from_right)

    def terms(self) -> Floats:
        """Give the terms, as (panel, slot, node, draw)."""
        return self._terms

    def sums(self) -> Floats:
        """Add up each state's terms, as (panel, state, node, draw)."""
        return _picked(self._reached, self._terms)

    def slopes(self, weights: Floats, factor: float, draw_weights: Floats) -> tuple[Floats, Floats]:
        """Split ``factor`` times Σ weights · `sums` by slot: by draw, and by node over the draws."""
        by_node = _picked(factor * self._reached.swapaxes(1, 2), weights)
        by_node *= self._terms
        by_draw = np.einsum("pjnr->pjr", by_node)
        if draw_weights.shape[1] > 1:
            by_node *= draw_weights[:, None, None]
        return by_draw, by_node

    def flows(self, weights: Floats, rates: Floats) -> Floats:
        """Sum weights · rates · term over the nodes, as (panel, slot, state, draw)."""
        slopes = self._terms * rates
        if weights.shape[-1] == 1:
            flows = (slopes[..., 0] @ weights[..., 0].swapaxes(1, 2))[..., None]
        else:
            flows = np.einsum("pjnr,psnr->pjsr", slopes, weights)
        flows *= self._reached.swapaxes(1, 2)[..., None]
        return flows


class _SharedRise:
    """The same terms where money adds as much to utility under every draw.

    A term is then a factor by draw times a factor by node, so every sum is a product of matrices.
    """

    def __init__(self, reached: Floats, at_right: Floats, from_right: Floats) -> None:
        self._by_draw, self._by_node = np.exp(at_right), np.exp(from_right)
        #: (panel, state, node, slot): the factors by node that count in each state.
        self._picked = reached[:, :, None] * self._by_node[..., 0].swapaxes(1, 2)[:, None]
        self._matrix = self._picked.reshape(len(reached), -1, reached.shape[2])

    def terms(self) -> Floats:
        return self._by_draw[:, :, None] * self._by_node

    def sums(self) -> Floats:
        return (self._matrix @ self._by_draw).reshape(*self._picked.shape[:3], -1)

    def slopes(self, weights: Floats, factor: float, draw_weights: Floats) -> tuple[Floats, Floats]:
        weights, terms = weights.reshape(*self._matrix.shape[:2], -1), factor * self._by_draw
        by_draw = terms * (self._matrix.swapaxes(1, 2) @ weights)
        by_state = weights @ (terms * draw_weights[:, None]).swapaxes(1, 2)
        by_node = np.einsum("psnj,psnj->pjn", by_state.reshape(self._picked.shape), self._picked)
        return by_draw, by_node[..., None]

    def flows(self, weights: Floats, rates: Floats) -> Floats:
        slopes = self._picked.swapaxes(2, 3) * rates[:, None, :, :, 0]
        return np.multiply((slopes @ weights).swapaxes(1, 2), self._by_draw[:, :, None], order="C")


def _picked(picks: Floats, values: Floats) -> Floats:
    """Multiply matrices (panel, a, b) into values (panel, b, node, draw)."""
    sums = picks @ values.reshape(*values.shape[:2], -1)
    return sums.reshape(*picks.shape[:2], *values.shape[2:])


def _over_nodes(weights: Floats, values: Floats) -> Floats:
    """Sum values (panel, state, node, draw) over the nodes, with weights (panel, state, node)."""
    if values.shape[-1] == 1:
        return np.einsum("psn,psnr->psr", weights, values)
    return (weights[:, :, None] @ values)[:, :, 0]


def over_draws(values: Floats, draw_weights: Floats) -> Floats:
    """Average finite values (panel, ..., draw) with the probabilities (panel, draw)."""
    if values.shape[-1] == 1:
        return values[..., 0]
    flat = values.reshape(len(values), -1, values.shape[-1])
    return (flat @ draw_weights[:, :, None]).reshape(values.shape[:-1])
