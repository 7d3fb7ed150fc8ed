"""A graph with its parameters, and the flow of probability through it. Cases come last."""

from __future__ import annotations

import numpy as np

from gevlogit._types import Floats
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.shocks._graph import Graph, soft_maximum


class Network:
    """A graph, a scale for each node and a shift for each edge."""

    def __init__(self, graph: Graph, scales: Floats, shifts: Floats) -> None:
        self.graph, self.scales, self.shifts = graph, scales, shifts
        self.delta = float(scales[-1])
        self.width = graph.n_edges
        #: Each node's run of edges to alternatives.
        self.leaf_edges = [
            slice(edges.start, edges.start + len(node.leaves))
            for node, edges in zip(graph.nodes, graph.edges, strict=True)
        ]
        self.parents = np.where(graph.node_edge < 0, -1, graph.edge_node[graph.node_edge])
        #: How fast the log share of a path through each node falls as the node's value rises.
        self.rates = 1 / scales - np.where(self.parents < 0, 0.0, 1 / scales[self.parents])
        #: Whether one path leads to each alternative.
        self.is_tree = np.array_equal(
            np.sort(graph.edge_leaf[graph.edge_leaf >= 0]), np.arange(graph.n_leaves)
        )
        #: Whether the edges are the alternatives themselves, in order.
        self.is_flat = np.array_equal(graph.edge_leaf, np.arange(graph.n_leaves))
        self.is_shifted = bool(shifts.any())

    def solo_values(self) -> Floats:
        """Each node's value (rows) with one alternative (columns) on offer, at zero utility."""
        values = np.full((len(self.scales), self.graph.n_leaves), -np.inf)
        for k, (node, scale) in enumerate(zip(self.graph.nodes, self.scales, strict=True)):
            values[k, node.leaves] = self.shifts[self.leaf_edges[k]]
            below = values[[k, *node.children]]
            values[k] = soft_maximum(below, scale, np.empty_like(below))
        return values


class Flow:
    """A network evaluated at utilities of shape (alternatives, cases), which it takes over.

    ``u`` and ``values`` are measured from ``origin``, each case's best utility, so that a small
    scale does not magnify the rounding of a large utility.
    """

    def __init__(self, net: Network, u: Floats) -> None:
        graph = net.graph
        self.net = net
        self.origin = finite_or_zero(u.max(axis=0))
        u -= self.origin
        self.u = u
        self.log_shares = u.copy() if net.is_flat else u[graph.edge_leaf]
        if net.is_shifted:
            self.log_shares += net.shifts[:, None]
        self.shares = np.empty_like(self.log_shares)
        self.values = np.empty((len(graph.nodes), u.shape[1]))
        for k, edges in enumerate(graph.edges):
            self.values[k] = soft_maximum(self.log_shares[edges], net.scales[k], self.shares[edges])
            if graph.node_edge[k] >= 0:
                self.log_shares[graph.node_edge[k]] = self.values[k]

    def log_sum(self) -> Floats:
        return self.origin + self.values[-1]

    def _descend(self, edge_values: Floats, combine: np.ufunc) -> Floats:
        """Accumulate, in place, each edge's value with those of the edges above it."""
        graph = self.net.graph
        for k in reversed(range(len(graph.nodes) - 1)):
            below = edge_values[graph.edges[k]]
            combine(below, edge_values[graph.node_edge[k]], out=below)
        return edge_values

    def _collect(self, edge_values: Floats, combine: np.ufunc) -> Floats:
        """Combine the edges that end at each alternative."""
        net = self.net
        if net.is_flat:
            return edge_values
        total = np.full((net.graph.n_leaves, *edge_values.shape[1:]), float(combine.identity))
        for node, edges in zip(net.graph.nodes, net.leaf_edges, strict=True):
            found = edge_values[edges]
            total[node.leaves] = found if net.is_tree else combine(total[node.leaves], found)
        return total

    def paths(self) -> Floats:
        """The probability that the choice passes along each edge."""
        return self.shares if self.net.is_flat else self._descend(self.shares.copy(), np.multiply)

    def log_paths(self) -> Floats:
        return self._descend(self.log_shares.copy(), np.add)

    def probabilities(self) -> Floats:
        return self._collect(self.paths(), np.add)

    def log_probabilities(self) -> Floats:
        return self._collect(self.log_paths(), np.logaddexp)

    def routes(self) -> Floats:
        """The part of an alternative's probability that arrives by each edge; 0 for other edges."""
        leaf = self.net.graph.edge_leaf
        parts = np.where(leaf[:, None] >= 0, self.log_paths(), -np.inf)
        parts = np.exp(parts - finite_or_zero(self._collect(parts, np.logaddexp))[leaf])
        # Logs of tiny probabilities are too coarse for the parts to sum to one unaided.
        total = self._collect(parts, np.add)[leaf]
        return parts / np.where(total > 0, total, 1.0)

    def beneath(self, edge_values: Floats, conditional: bool = False) -> Floats:
        """Sum the values of the edges to each alternative that lie under each node.

        The result is (nodes, alternatives, cases). If ``conditional``, a node passes up its sums
        times its own share, so that ``shares`` give the probabilities within each node.
        """
        net, graph = self.net, self.net.graph
        if net.is_flat:
            return edge_values[None]
        sums = np.zeros((len(graph.nodes), *self.u.shape))
        for k, node in enumerate(graph.nodes):
            sums[k, node.leaves] = edge_values[net.leaf_edges[k]]
            for child in node.children:
                share = self.shares[graph.node_edge[child]]
                sums[k] += share * sums[child] if conditional else sums[child]
        return sums

    def factors(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The matrix that `derivative` applies, as ``diag(own) − Σ_nodes left ⊗ right``."""
        net = self.net
        own = self._collect(weights / net.scales[net.graph.edge_node, None], np.add)
        right = self.beneath(self.shares, conditional=True) * net.rates[:, None, None]
        return own, self.beneath(weights), right

    def derivative(self, directions: Floats, weights: Floats) -> Floats:
        """Sum, over the paths to each alternative, a weight times the slope of the log path.

        ``directions`` is (alternatives, K, cases or 1) and the result (alternatives, K, cases).
        With ``paths`` as the weights it is the derivative of P, and with ``routes`` that of ln P.
        """
        graph = self.net.graph
        slopes = np.empty((graph.n_edges, directions.shape[1], self.u.shape[1]))
        slopes[:] = directions[graph.edge_leaf]
        for k, edges in enumerate(graph.edges):
            mean = np.einsum("ekn,en->kn", slopes[edges], self.shares[edges])
            slopes[edges] -= mean
            slopes[edges] /= self.net.scales[k]
            if graph.node_edge[k] >= 0:
                slopes[graph.node_edge[k]] = mean
        return self._collect(self._descend(slopes, np.add) * weights[:, None], np.add)
