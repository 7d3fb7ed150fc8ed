"""The formulas of every generalised extreme value distribution, and the one built on a graph."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from gevlogit._types import Floats, Ints
from gevlogit.shocks._arrays import batches, by_block, with_diagonal
from gevlogit.shocks._base import Formulas, Shocks
from gevlogit.shocks._flow import Flow, Network
from gevlogit.shocks._graph import Graph, soft_maximum
from gevlogit.shocks._inversion import invert_network
from gevlogit.shocks._laws import GumbelLaw, Law
from gevlogit.shocks._losers import conditional_means
from gevlogit.shocks._tangent import utility_slopes


class LogSumFormulas(Formulas):
    """The formulas that hold because the maximum utility is Gumbel, whichever alternative wins."""

    delta: float

    def surplus(self, u: Floats) -> Floats:
        return self.max_utility(u).mean()

    def selection(self, u: Floats) -> Floats:
        return self.winning_shock(u).mean()

    # Every shock is below its limit when the maximum of ε − eps is below zero.

    def log_cdf(self, eps: Floats) -> Floats:
        u, possible = _against(eps)
        return np.where(possible, -np.exp(self.surplus(u) / self.delta - np.euler_gamma), -np.inf)

    def cdf_gradient(self, eps: Floats) -> Floats:
        u, possible = _against(eps)
        law = self.max_utility(u)
        return (law.pdf(0.0) * possible)[..., None] * self.probabilities(u)


class GEVFormulas(LogSumFormulas):
    """The formulas that follow from a network's log-sum ``δ ln U`` and its gradient."""

    def __init__(self, network: Network) -> None:
        self.network, self.delta = network, network.delta

    def probabilities(self, u: Floats) -> Floats:
        net = self.network
        if net.is_flat and not net.is_shifted:
            return by_block(lambda u: _logit_shares(u, net.delta), net.width, u)
        return by_block(lambda u: Flow(net, u).probabilities(), net.width, u)

    def log_probabilities(self, u: Floats) -> Floats:
        net = self.network
        return by_block(lambda u: Flow(net, u).log_probabilities(), net.width, u)

    def probability_derivative(self, u: Floats, du: Floats) -> Floats:
        net = self.network

        def block(u: Floats, du: Floats) -> Floats:
            directions = np.where(u > -np.inf, du, 0.0)[None]
            flow = Flow(net, u)
            return utility_slopes(flow, directions, flow.paths())[0]

        return by_block(block, 2 * net.width, u, du)

    def jacobian(self, u: Floats) -> Floats:
        net, width = self.network, u.shape[-1]

        def block(u: Floats) -> Floats:
            flow = Flow(net, u)
            paths, own = flow.paths(), np.arange(width)
            # The Jacobian is symmetric, so each direction gives a row.
            rows = [
                utility_slopes(flow, 1.0 * (own[some, None] == own)[..., None], paths)
                for some in batches(width, net.width * u.shape[1])
            ]
            return with_diagonal(rows[0] if len(rows) == 1 else np.vstack(rows))

        return by_block(block, width * width, u)

    def conditional_means(self, u: Floats, chosen: Ints) -> Floats:
        net = self.network
        if not net.is_flat:
            return by_block(lambda u, s: conditional_means(net, u, s[0]), net.width, u, chosen)
        # Without nests the integral has the closed form −P_j ln P_j / (1 − P_j), which tends to 1.
        log_shares = self.log_probabilities(u)
        safe = np.clip(log_shares, -700.0, -1e-300)
        shift = np.where(np.arange(u.shape[-1]) == chosen, -log_shares, safe / np.expm1(-safe))
        return net.shifts + net.delta * (np.euler_gamma + shift)

    def max_utility(self, u: Floats) -> Law:
        net = self.network
        return GumbelLaw(by_block(lambda u: Flow(net, u).log_sum(), net.width, u), net.delta)

    def winning_shock(self, u: Floats) -> Law:
        net = self.network

        def location(u: Floats) -> Floats:
            flow = Flow(net, u)
            return np.where(flow.u > -np.inf, flow.values[-1] - flow.u, np.nan)

        return GumbelLaw(by_block(location, net.width, u), net.delta)

    def invert(self, log_shares: Floats) -> Floats:
        net = self.network
        width = net.width * (1 if net.is_tree else log_shares.shape[-1])
        return by_block(lambda target: invert_network(net, target), width, log_shares)

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        nodes = self.network.graph.nodes
        shocks = network_shocks(
            self.network,
            n,
            lambda k: rng.gumbel(size=(len(nodes[k].leaves), n)),
            lambda _: (1.0 - rng.random(n), rng.gumbel(size=n)),
        )
        return np.ascontiguousarray(shocks.T)


class GraphGEV(Shocks):
    """Any graph, with one scale per node (the root's last) and one shift ``σ ln W`` per edge.

    Nothing is validated. Probabilities, their derivatives and the surplus remain the model's
    formulas when a scale exceeds its parent's, though no distribution then lies behind them.
    """

    n_alternatives: int

    def __init__(self, graph: Graph, scales: ArrayLike, shifts: ArrayLike) -> None:
        self.n_alternatives = graph.n_leaves
        self._net = Network(graph, np.array(scales, dtype=float), np.array(shifts, dtype=float))

    def _formulas(self, width: int) -> Formulas:
        return GEVFormulas(self._net)

    def mean(self) -> Floats:
        return self._net.solo_values()[-1] + self._net.delta * np.euler_gamma

    def __repr__(self) -> str:
        return f"<GEV formulas for {self.n_alternatives} alternatives>"


def _logit_shares(u: Floats, scale: float) -> Floats:
    """What a flow through one nest gives, in half the passes over the utilities."""
    shares = np.empty_like(u)
    soft_maximum(u, scale, shares)
    return shares


def _against(eps: Floats) -> tuple[Floats, Floats]:
    """The utilities ``−eps``, and zero for the cases in which some limit is −∞, else one."""
    impossible = eps == -np.inf
    return np.where(impossible, 0.0, -eps), 1.0 - impossible.any(axis=-1)


def network_shocks(
    net: Network,
    n_cases: int,
    of_members: Callable[[int], Floats],
    of_nest: Callable[[int], tuple[Floats, Floats]],
) -> Floats:
    """Make exact draws of the shocks, as (alternative, case), from independent random numbers.

    For a node, ``of_members`` gives a standard Gumbel for each of its alternatives, as (member,
    case), and ``of_nest`` a uniform and a standard Gumbel for what its members share. An
    alternative's shock is the best over the nests that hold it.
    """
    shocks = np.full((net.graph.n_leaves, n_cases), -np.inf)
    pending = [(len(net.graph.nodes) - 1, np.zeros(n_cases))]
    while pending:
        k, shared = pending.pop()
        node, scale = net.graph.nodes[k], net.scales[k]
        members = scale * of_members(k) + (shared + net.shifts[net.leaf_edges[k], None])
        shocks[node.leaves] = np.maximum(shocks[node.leaves], members)
        for child in node.children:
            index = net.scales[child] / scale
            added = scale * _log_stable(index, *of_nest(child)) if index < 1 else 0.0
            pending.append((child, shared + added))
    return shocks


def _log_stable(index: float, uniform: Floats, gumbel: Floats) -> Floats:
    """``α ln Z`` for positive stable Z of index α, by Kanter's (1975) representation."""
    angle = np.pi * uniform
    return (
        index * np.log(np.sin(index * angle))
        + (1 - index) * (np.log(np.sin((1 - index) * angle)) + gumbel)
        - np.log(np.sin(angle))
    )
