"""How a case's probabilities respond to its utilities, under any nests and tastes.

At one point of the tastes, the Jacobian is a diagonal less one product for each nest n:

    ∂P_a/∂u_b = [a = b] Σ_e p_e / σ_e − Σ_n rate_n · (Σ_e under n p_e) · q(b | n).

Here e runs over the edges of the nest graph that end at a, p_e is the probability of passing along
e, and σ_e is the scale of the nest that e leaves. q(b | n) is the probability of b given n, and
``rate_n = 1/σ_n − 1/σ_parent``, with no second term at the root. For a logit this is Train's
``P_a ([a = b] − P_b)``. With p_e / P_a in the place of p_e, it is the derivative of ln P_a.

The matrix is formed only if it is asked for, so own effects take time linear in the alternatives.

Draws, latent classes and a known chooser's posterior are all points with probabilities, over which
the Jacobian is averaged. Every array here is a jet (see `gevlogit._jets`), so an effect comes with
its derivatives in the parameters.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gevlogit._jets import exp, from_log_slopes, jet_of, outer, times
from gevlogit._types import Floats, Ints
from gevlogit.prediction._mixture import log_point_probabilities, mixture_varies
from gevlogit.prediction._scenario import DesignColumns, Scenario
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.shocks._nest_pass import NestPass, Tangent
from gevlogit.specification._tastes import Points
from gevlogit.specification._utility import Utility, utility_at

#: A point's probability is kept above this, so that its logarithm is finite.
_LEAST_PROBABILITY = 1e-300


@dataclass
class JetBlock:
    """Some of a scenario's cases, and the directions along which their jets are taken."""

    scenario: Scenario
    cases: Ints
    #: (direction, entry of the full vector).
    directions: Floats
    #: The jet of the points' log probabilities, as (jet, case, point). It is None where they are
    #: the scenario's ``log_weights``, which depend on neither the case nor the parameters.
    log_points: Floats | None

    @classmethod
    def all_of(
        cls, scenario: Scenario, directions: Floats, cost: int, least: int
    ) -> Iterator[JetBlock]:
        """Cut a scenario into blocks. ``cost`` and ``least`` are as for `Scenario.blocks`."""
        for cases in scenario.blocks(cost, least):
            log_points = None
            if mixture_varies(scenario):
                log_points = log_point_probabilities(scenario, cases, directions)
            yield cls(scenario, cases, directions, log_points)

    def point_probabilities(self) -> Floats:
        """Return the values of the points' probabilities, as (case or 1, point)."""
        if self.log_points is None:
            return np.exp(self.scenario.log_weights)[None]
        return np.maximum(np.exp(self.log_points[0]), _LEAST_PROBABILITY)

    def utility(self) -> Utility:
        """Compute the cases' utilities at every point."""
        return utility_at(self.scenario.design(self.cases), self._points)

    def utility_of(self, columns: DesignColumns) -> Utility:
        """Compute what some design columns add to utility. One case's may stand for all."""
        width = max((values.shape[1] for values in columns.values()), default=len(self.cases))
        return utility_at(self.scenario.change(self.cases[:width], columns), self._points)

    def jet(self, utility: Utility) -> Floats:
        """Make the jet of a utility, as (jet, slot, case × point)."""
        return jet_of(utility.values, utility.along(self.directions))

    @cached_property
    def _points(self) -> Points:
        return self.scenario.points_of(self.cases)


class Probabilities:
    """The probabilities P of a block's cases, or with ``log`` ln P, averaged over the tastes.

    ``utility`` is a jet to take in place of that of the block's own utilities.
    """

    def __init__(self, block: JetBlock, log: bool, utility: Floats | None = None) -> None:
        scenario = block.scenario
        self.block, self.log, self.n_points = block, log, scenario.n_draws
        #: The jet of utility divided by the case's scale, as (jet, slot, case × point).
        self.utility = block.jet(block.utility()) if utility is None else utility
        self.nests = NestPass(scenario.nest_parameters(), self.utility[0].copy())
        self.graph = self.nests.graph
        d_scales, d_shifts = scenario.shock_slopes(block.directions)
        self.tangent = Tangent(self.nests, self.utility[1:], d_scales, d_shifts)

        shape = (len(block.cases), self.n_points)
        weights = np.broadcast_to(block.point_probabilities(), shape).ravel()
        #: What passes along each edge at each point, p_e times the point's probability, as (edge,
        #: case × point). With ``log`` it is divided by the P_a of the alternative at its end.
        self.parts: Floats = self.nests.paths() * weights
        #: The derivatives of the logarithm of that, as (direction, edge, case × point).
        self.log_slopes: Floats = self.tangent.log_paths
        if block.log_points is not None:
            self.log_slopes = self.log_slopes + block.log_points[1:].reshape(-1, 1, len(weights))
        if log:
            self._log_levels = self._divide_by_probability(weights)

    def _divide_by_probability(self, weights: Floats) -> Floats:
        """Divide the `parts` by P, in logarithms lest it underflow, and return the jet of ln P."""
        leaves, n_slots = self.graph.edge_leaf, self.utility.shape[1]
        by_point = self.nests.log_probabilities() + np.log(weights)
        by_point = by_point.reshape(n_slots, -1, self.n_points)
        log_p = finite_or_zero(np.logaddexp.reduce(by_point, axis=2))
        posterior = np.exp(by_point - log_p[..., None]).reshape(n_slots, -1)
        self.parts = self.nests.routes() * posterior[leaves]
        slopes = self._over_points(self.graph.by_alternative(self.log_slopes * self.parts))
        self.log_slopes = self.log_slopes - slopes.repeat(self.n_points, axis=2)[:, leaves]
        return jet_of(log_p, slopes)

    def _over_points(self, values: Floats) -> Floats:
        """Add up values (..., case × point) over the points."""
        if self.n_points == 1:
            return values
        return values.reshape(*values.shape[:-1], len(self.block.cases), self.n_points).sum(axis=-1)

    def levels(self) -> Floats:
        """Return P or ln P as (jet, case, slot), with 0 where nothing is on offer."""
        if self.log:
            return self._log_levels.swapaxes(1, 2)
        edges = from_log_slopes(self.parts, self.log_slopes)
        return self._over_points(self.graph.by_alternative(edges)).swapaxes(1, 2)

    def jacobian(self, weights: Floats, pooled: bool) -> Jacobian:
        """Prepare the responses of these probabilities, with a weight for each case."""
        return Jacobian(self, weights, pooled)

    def utility_slope(self, slope: DesignColumns) -> Floats:
        """Turn a slope of the design into the jet of the slope of `utility`.

        That is u = x'β / exp(z'γ), so ``du = dx'β / exp(z'γ) − u dz'γ``.
        """
        of_design, of_log_scale = self._moves(slope)
        if of_log_scale is None:
            return of_design
        return of_design - times(finite_or_zero(self.utility), of_log_scale)

    def utility_step(self, step: DesignColumns) -> Floats:
        """Turn a finite change in the design into the jet of the change in `utility`."""
        of_design, of_log_scale = self._moves(step)
        if of_log_scale is None:
            return of_design
        before = finite_or_zero(self.utility)
        return times(before + of_design, exp(-of_log_scale)) - before

    def _moves(self, columns: DesignColumns) -> tuple[Floats, Floats | None]:
        """Return the jets of ``dx'β / exp(z'γ)`` and of ``dz'γ``, or None if z does not move."""
        block = self.block
        of_log_scale = block.scenario.log_scale(block.cases, columns, block.directions)
        return block.jet(block.utility_of(columns)), of_log_scale


@dataclass
class _NestProduct:
    """One nest's product in the Jacobian, between the slots that are its ``members``."""

    members: Ints | slice
    #: Σ_e p_e of each responding slot, and q(b | n) of each moving one: (jet, group, member, term).
    responding: Floats
    moving: Floats
    #: (jet, 1, 1, 1).
    rate: Floats


class Jacobian:
    """The response of a block's `Probabilities` to slopes of the design, times the cases' weights.

    The answers are by *group*, which is a case; or, if they are ``pooled``, all the block's cases
    added up. A group's *terms* are its cases' points, over which the sums run. In a pool, a slope
    that is the same in every case may be given for one.
    """

    def __init__(self, probabilities: Probabilities, weights: Floats, pooled: bool) -> None:
        self._probabilities, self._n_groups = probabilities, 1 if pooled else len(weights)
        graph, scales = probabilities.graph, probabilities.nests.parameters.scales
        parts = probabilities.parts * weights.repeat(probabilities.n_points)
        edges = from_log_slopes(parts, probabilities.log_slopes)
        inverse_scales = jet_of(1 / scales, -probabilities.tangent.d_scales / scales**2)
        over_scale = times(edges, inverse_scales[:, graph.edge_nest, None])
        #: Σ_e p_e / σ_e, as (jet, group, slot, term).
        self._diagonal = self._grouped(graph.by_alternative(over_scale))
        #: One for each nest. The root's comes last.
        self._products = list(self._nest_products(edges, inverse_scales))

    def _nest_products(self, edges: Floats, inverse_scales: Floats) -> Iterator[_NestProduct]:
        """Yield each nest's product, from the jets of the weighted p_e and of each 1/σ_n."""
        graph, nests = self._probabilities.graph, self._probabilities.nests
        log_paths = self._probabilities.tangent.log_paths

        def product(members: Ints | slice, p: Floats, q: Floats, rate: Floats) -> _NestProduct:
            return _NestProduct(
                members, self._grouped(p), self._grouped(q), rate[:, None, None, None]
            )

        # For each nest, the edges to the alternatives under it, and their probabilities given it.
        under: list[Ints] = []
        given: list[Floats] = []
        for k, nest in enumerate(graph.nests[:-1]):
            direct = np.arange(graph.n_edges)[graph.leaf_edges[k]]
            deeper = [given[c] * nests.shares[graph.nest_edge[c]] for c in nest.children]
            under.append(np.concatenate([direct, *(under[c] for c in nest.children)]))
            given.append(np.concatenate([nests.shares[direct], *deeper]))
            # q(b | n) = p_b / p_n, so the slopes of their logarithms subtract.
            log_slopes = log_paths[:, under[k]] - log_paths[:, graph.nest_edge[k], None]
            rate = inverse_scales[:, k] - inverse_scales[:, graph.parents[k]]
            q = from_log_slopes(given[k], log_slopes)
            yield product(graph.edge_leaf[under[k]], edges[:, under[k]], q, rate)
        q = graph.by_alternative(from_log_slopes(nests.paths(), log_paths))
        yield product(slice(None), graph.by_alternative(edges), q, inverse_scales[:, -1])

    def _grouped(self, jet: Floats) -> Floats:
        """Reshape (jet, slot, case × point) to (jet, group, slot, term)."""
        return jet.reshape(*jet.shape[:2], self._n_groups, -1).swapaxes(1, 2)

    def _du(self, slope: DesignColumns) -> Floats:
        return self._grouped(self._probabilities.utility_slope(slope))

    def together(self, slope: DesignColumns) -> Floats:
        """Move all the utilities at once: ``Σ_b ∂P_a/∂u_b du_b``, as (jet, group, slot a)."""
        du = self._du(slope)
        response = times(self._diagonal, du).sum(axis=-1)
        for nest in self._products:
            mean = times(nest.moving, du[:, :, nest.members]).sum(axis=2, keepdims=True)
            response[:, :, nest.members] -= outer(nest.responding, times(mean, nest.rate))[..., 0]
        return response

    def own(self, slope: DesignColumns) -> Floats:
        """Move each slot's own utility: ``∂P_a/∂u_a du_a``, as (jet, group, slot a)."""
        diagonal = self._diagonal.copy()
        for nest in self._products:
            diagonal[:, :, nest.members] -= times(times(nest.responding, nest.moving), nest.rate)
        return times(diagonal, self._du(slope)).sum(axis=-1)

    def separately(self, slope: DesignColumns) -> Floats:
        """Move one utility at a time: ``∂P_a/∂u_b du_b``, as (jet, group, slot a, slot b)."""
        du = self._du(slope)
        if du.shape[-1] == 1:
            # It is the same in all of a group's terms, so one matrix serves every such slope.
            return times(self._unit_matrix, du.swapaxes(2, 3))
        return self._matrix(du)

    def reweighted(self, change: Floats) -> Floats:
        """Move the points' log probabilities by a jet (jet, case, point): (jet, group, slot a)."""
        change = self._grouped(change.reshape(len(change), 1, -1))
        return times(self._products[-1].responding, change).sum(axis=-1)

    @cached_property
    def _unit_matrix(self) -> Floats:
        return self._matrix(None)

    def _matrix(self, du: Floats | None) -> Floats:
        """Add up ``∂P_a/∂u_b du_b`` over each group's terms. None stands for a ``du`` of 1."""

        def product(nest: _NestProduct) -> Floats:
            """Add up ``−rate · Σ_e p_e · q(b | n) du_b`` for one nest, between its members."""
            moving = nest.moving if du is None else times(nest.moving, du[:, :, nest.members])
            # The rate multiplies whichever is smaller, this factor or the product.
            if moving.shape[2] > moving.shape[3]:
                return outer(nest.responding, times(moving, -nest.rate))
            return times(outer(nest.responding, moving), -nest.rate)

        *inner, root = self._products
        matrix = product(root)
        slots = np.arange(matrix.shape[2])
        for nest in inner:
            members = slots[nest.members]
            matrix[:, :, members[:, None], members] += product(nest)
        diagonal = self._diagonal if du is None else times(self._diagonal, du)
        matrix[:, :, slots, slots] += diagonal.sum(axis=-1)
        return matrix
