"""How probabilities respond to changes in utility, with that response's own derivatives.

The Jacobian of a case is never formed. It is a diagonal less one product for each nest n,

    ∂P_a/∂u_b = [a = b] Σ_e p_e / σ_e − Σ_n rate_n · (Σ_e under n p_e) · q(b | n),

where e runs over the edges that end at a, and p_e is the probability of passing along e. With
p_e / P_a in its place, this is the derivative of ln P_a.

Everything here is a jet. A *group* is a case, or all the block's cases where they are pooled.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gevlogit._jets import from_log_slopes, jet_of, outer, times
from gevlogit._types import Floats, Ints
from gevlogit.prediction._scenario import Scenario
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.shocks._flow import Flow, by_alternative
from gevlogit.shocks._tangent import Tangent
from gevlogit.specification._utility import Utility


class Probabilities:
    """The probabilities of a block of cases, or their logarithms, averaged over the tastes.

    ``u`` is the jet of utility, as (jet, slot, case × point). ``log_masses`` is that of the
    points' log probabilities, as (jet, case, point), where those vary.
    """

    def __init__(
        self,
        scenario: Scenario,
        u: Floats,
        log_masses: Floats | None,
        directions: Floats,
        log: bool,
    ) -> None:
        self.net, self.u, self.log = scenario.network(), u, log
        self.flow = flow = Flow(self.net, u[0].copy())
        self.tangent = Tangent(flow, u[1:], *scenario.shock_slopes(directions))
        self.n_points = scenario.n_draws
        if log_masses is None:
            masses = np.tile(np.exp(scenario.log_weights), u.shape[2] // self.n_points)
        else:
            masses = np.maximum(np.exp(log_masses[0].ravel()), 1e-300)
        #: Each edge's part in the mean of P, or in ln P, and the derivatives of ln parts.
        self.parts: Floats = flow.paths() * masses
        self.slopes: Floats = self.tangent.log_paths
        if log_masses is not None:
            self.slopes = self.slopes + log_masses[1:].reshape(-1, 1, u.shape[2])
        if log:
            log_p = (flow.log_probabilities() + np.log(masses)).reshape(
                len(u[0]), -1, self.n_points
            )
            self._log_p = finite_or_zero(np.logaddexp.reduce(log_p, axis=2))
            posterior = np.exp(log_p - self._log_p[..., None]).reshape(len(u[0]), -1)
            leaves = self.net.graph.edge_leaf
            self.parts = flow.routes() * posterior[leaves]
            self._log_p_slopes = self._by_case(by_alternative(self.net, self.slopes * self.parts))
            self.slopes = self.slopes - self._log_p_slopes.repeat(self.n_points, axis=2)[:, leaves]

    def _by_case(self, values: Floats) -> Floats:
        if self.n_points == 1:
            return values
        *leading, length = values.shape
        return values.reshape(*leading, length // self.n_points, self.n_points).sum(axis=-1)

    def levels(self) -> Floats:
        """P or ln P as (jet, slot, case); 0 where not on offer."""
        if self.log:
            return jet_of(self._log_p, self._log_p_slopes)
        return self._by_case(by_alternative(self.net, from_log_slopes(self.parts, self.slopes)))

    def total(self, weights: Floats) -> Floats:
        """The weighted sum of P over the cases, as (jet, slot)."""
        parts = self.parts * weights.repeat(self.n_points)
        sums = jet_of(parts.sum(axis=1), np.einsum("den,en->de", self.slopes, parts))
        return by_alternative(self.net, sums[..., None])[..., 0]


@dataclass
class _NestProduct:
    """One product of the Jacobian. ``left`` and ``right`` are (jet, group, member, entry)."""

    members: Ints | slice
    left: Floats
    right: Floats
    rate: Floats


class Jacobian:
    """Its methods take the jet of a change in utility, as (jet, slot, case × point).

    A change that is the same in all of a pool's cases may be given for one.
    """

    def __init__(self, response: Probabilities, weights: Floats, pooled: bool) -> None:
        net, flow, tangent = response.net, response.flow, response.tangent
        graph, self._n_groups = net.graph, 1 if pooled else len(weights)
        parts = response.parts * weights.repeat(response.n_points)
        inverse = jet_of(1 / net.scales, -tangent.d_scales / net.scales**2)
        edges = from_log_slopes(parts, response.slopes)
        self._diagonal = self._grouped(
            by_alternative(net, times(edges, inverse[:, graph.edge_node, None]))
        )

        self._nests: list[_NestProduct] = []
        #: For each node, the edges to alternatives under it, and their shares given the node.
        under: list[tuple[Ints, Floats]] = []
        for k, node in enumerate(graph.nodes):
            own = np.arange(graph.n_edges)[net.leaf_edges[k]]
            below = [
                (under[c][0], under[c][1] * flow.shares[graph.node_edge[c]]) for c in node.children
            ]
            index = np.concatenate([own, *(index for index, _ in below)])
            shares = np.concatenate([flow.shares[own], *(shares for _, shares in below)])
            under.append((index, shares))
            if net.parents[k] < 0:
                right = by_alternative(net, from_log_slopes(flow.paths(), tangent.log_paths))
                members, left, rate = slice(None), by_alternative(net, edges), inverse[:, k]
            else:
                slopes = (
                    tangent.log_paths[:, index] - tangent.log_paths[:, graph.node_edge[k], None]
                )
                left, right = edges[:, index], from_log_slopes(shares, slopes)
                members, rate = graph.edge_leaf[index], inverse[:, k] - inverse[:, net.parents[k]]
            self._nests.append(
                _NestProduct(
                    members, self._grouped(left), self._grouped(right), rate[:, None, None, None]
                )
            )

    def _grouped(self, jet: Floats) -> Floats:
        """(jet, slot, case × point) as (jet, group, slot, entry of the group)."""
        return jet.reshape(*jet.shape[:2], self._n_groups, -1).swapaxes(1, 2)

    def together(self, change: Floats) -> Floats:
        """With all the utilities moving at once, as (jet, group, responding slot)."""
        du = self._grouped(change)
        found = times(self._diagonal, du).sum(axis=-1)
        for nest in self._nests:
            rise = times(nest.right, du[:, :, nest.members]).sum(axis=2, keepdims=True)
            found[:, :, nest.members] -= outer(nest.left, times(rise, nest.rate))[..., 0]
        return found

    def reweighted(self, change: Floats) -> Floats:
        """As `together`, for a change in the points' log probabilities, as (jet, case, point)."""
        by_slot = self._nests[-1].left
        return times(by_slot, self._grouped(change.reshape(len(change), 1, -1))).sum(axis=-1)

    def own(self, change: Floats) -> Floats:
        """With each slot responding to its own utility, as (jet, group, slot)."""
        diagonal = self._diagonal.copy()
        for nest in self._nests:
            diagonal[:, :, nest.members] -= times(times(nest.left, nest.right), nest.rate)
        return times(diagonal, self._grouped(change)).sum(axis=-1)

    def separately(self, change: Floats) -> Floats:
        """With one utility moving at a time, as (jet, group, responding slot, moving slot)."""
        du = self._grouped(change)
        if du.shape[-1] == 1:
            return times(self._matrix, du.swapaxes(2, 3))
        return self._times(du)

    @cached_property
    def _matrix(self) -> Floats:
        return self._times(None)

    def _times(self, du: Floats | None) -> Floats:
        diagonal = (self._diagonal if du is None else times(self._diagonal, du)).sum(axis=-1)

        def product(nest: _NestProduct) -> Floats:
            right = nest.right if du is None else times(nest.right, du[:, :, nest.members])
            if right.shape[2] > right.shape[3]:
                return outer(nest.left, times(right, -nest.rate))
            return times(outer(nest.left, right), -nest.rate)

        *inner, root = self._nests
        slots, found = np.arange(diagonal.shape[2]), product(root)
        for nest in inner:
            members = slots[nest.members]
            found[:, :, members[:, None], members] += product(nest)
        found[:, :, slots, slots] += diagonal
        return found


def utility_jet(utility: Utility, directions: Floats) -> Floats:
    return jet_of(utility.values, utility.along(directions))
