"""What all generalised extreme value distributions share, and the one built on a graph."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from gevlogit._types import Floats, Ints
from gevlogit.shocks._arrays import by_block
from gevlogit.shocks._base import Shocks
from gevlogit.shocks._flow import Flow, Network
from gevlogit.shocks._graph import Graph
from gevlogit.shocks._inversion import invert_network
from gevlogit.shocks._laws import GumbelLaw, Law
from gevlogit.shocks._losers import conditional_means


class GEV(Shocks):
    """The formulas that follow from the log-sum ``δ ln U`` and its gradient alone."""

    @abstractmethod
    def _network(self, width: int) -> Network:
        """The graph and its parameters for ``width`` alternatives."""

    def _probabilities(self, u: Floats) -> Floats:
        net = self._network(u.shape[-1])
        return by_block(lambda u: Flow(net, u).probabilities(), net.width, u)

    def _log_probabilities(self, u: Floats) -> Floats:
        net = self._network(u.shape[-1])
        return by_block(lambda u: Flow(net, u).log_probabilities(), net.width, u)

    def _probability_derivative(self, u: Floats, du: Floats) -> Floats:
        net = self._network(u.shape[-1])

        def block(u: Floats, du: Floats) -> Floats:
            directions = np.where(u > -np.inf, du, 0.0)[:, None]
            flow = Flow(net, u)
            return flow.derivative(directions, flow.paths())[:, 0]

        return by_block(block, 2 * net.width, u, du)

    def _cross_derivatives(self, u: Floats) -> Floats:
        net = self._network(u.shape[-1])
        directions = np.eye(u.shape[-1])[..., None]

        def block(u: Floats) -> Floats:
            flow = Flow(net, u)
            return flow.derivative(directions, flow.paths())

        return by_block(block, net.width * u.shape[-1], u)

    def _flow(self, u: Floats) -> Flow:
        """The network at a copy of ``u``, which is (alternatives, cases)."""
        return Flow(self._network(len(u)), u.copy())

    def _surplus(self, u: Floats) -> Floats:
        return self._max_utility(u).mean()

    def _selection(self, u: Floats) -> Floats:
        return self._winning_shock(u).mean()

    def _conditional_means(self, u: Floats, chosen: Ints) -> Floats:
        net = self._network(u.shape[-1])
        return by_block(lambda u, s: conditional_means(net, u, s[0]), net.width, u, chosen)

    def _max_utility(self, u: Floats) -> Law:
        net = self._network(u.shape[-1])
        return GumbelLaw(by_block(lambda u: Flow(net, u).log_sum(), net.width, u), net.delta)

    def _winning_shock(self, u: Floats) -> Law:
        net = self._network(u.shape[-1])

        def location(u: Floats) -> Floats:
            flow = Flow(net, u)
            return np.where(flow.u > -np.inf, flow.values[-1] - flow.u, np.nan)

        return GumbelLaw(by_block(location, net.width, u), net.delta)

    def _invert(self, log_shares: Floats) -> Floats:
        net = self._network(log_shares.shape[-1])
        width = net.width * (1 if net.is_tree else log_shares.shape[-1])
        return by_block(lambda target: invert_network(net, target), width, log_shares)

    # Every shock is below its limit when the maximum of ε − eps is below zero.

    def _cdf(self, eps: Floats) -> Floats:
        u, possible = _against(eps)
        return self._max_utility(u).cdf(0.0) * possible

    def _log_cdf(self, eps: Floats) -> Floats:
        u, possible = _against(eps)
        delta = self._network(u.shape[-1]).delta
        return np.where(possible, -np.exp(self._surplus(u) / delta - np.euler_gamma), -np.inf)

    def _cdf_gradient(self, eps: Floats) -> Floats:
        u, possible = _against(eps)
        law = self._max_utility(u)
        return (law.pdf(0.0) * possible)[..., None] * self._probabilities(u)

    def _draw(self, rng: np.random.Generator, n: int, width: int) -> Floats:
        net = self._network(width)
        graph = net.graph
        draws = np.full((width, n), -np.inf)
        pending = [(len(graph.nodes) - 1, np.zeros(n))]
        while pending:
            k, common = pending.pop()
            node, scale = graph.nodes[k], net.scales[k]
            own = rng.gumbel(0.0, scale, (len(node.leaves), n))
            own += common + net.shifts[net.leaf_edges[k], None]
            draws[node.leaves] = np.maximum(draws[node.leaves], own)
            for child in node.children:
                index = net.scales[child] / scale
                pending.append((child, common + scale * _log_stable(rng, index, n)))
        return np.ascontiguousarray(draws.T)


class GraphGEV(GEV):
    """Any graph, with one scale per node (the root's last) and one shift ``σ ln W`` per edge.

    Nothing is validated. Probabilities, their derivatives and the surplus remain the model's
    formulas when a scale exceeds its parent's, though no distribution then lies behind them.
    """

    n_alternatives: int

    def __init__(self, graph: Graph, scales: ArrayLike, shifts: ArrayLike) -> None:
        self.n_alternatives = graph.n_leaves
        self._net = Network(graph, np.array(scales, dtype=float), np.array(shifts, dtype=float))

    def _network(self, width: int) -> Network:
        return self._net

    def mean(self) -> Floats:
        return self._net.solo_values()[-1] + self._net.delta * np.euler_gamma

    def __repr__(self) -> str:
        return f"<GEV formulas for {self.n_alternatives} alternatives>"


def _against(eps: Floats) -> tuple[Floats, Floats]:
    """The utilities ``−eps``, and zero for the cases in which some limit is −∞, else one."""
    impossible = eps == -np.inf
    return np.where(impossible, 0.0, -eps), 1.0 - impossible.any(axis=-1)


def _log_stable(rng: np.random.Generator, index: float, n: int) -> Floats:
    """``α ln Z`` for positive stable Z of index α, by Kanter's (1975) representation."""
    if index == 1.0:
        return np.zeros(n)
    angle = np.pi * (1.0 - rng.random(n))
    return (
        index * np.log(np.sin(index * angle))
        + (1 - index) * (np.log(np.sin((1 - index) * angle)) + rng.gumbel(size=n))
        - np.log(np.sin(angle))
    )
