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

    def paths(self) -> Floats:
        """The probability that the choice passes along each edge."""
        return self.shares if self.net.is_flat else self._descend(self.shares.copy(), np.multiply)

    def log_paths(self) -> Floats:
        return self._descend(self.log_shares.copy(), np.add)

    def probabilities(self) -> Floats:
        return by_alternative(self.net, self.paths())

    def log_probabilities(self) -> Floats:
        return by_alternative(self.net, self.log_paths(), np.logaddexp)

    def routes(self) -> Floats:
        """The part of an alternative's probability that arrives by each edge; 0 for other edges."""
        leaf = self.net.graph.edge_leaf
        parts = np.where(leaf[:, None] >= 0, self.log_paths(), -np.inf)
        parts = np.exp(parts - finite_or_zero(by_alternative(self.net, parts, np.logaddexp))[leaf])
        # Logs of tiny probabilities are too coarse for the parts to sum to one unaided.
        total = by_alternative(self.net, parts)[leaf]
        return parts / np.where(total > 0, total, 1.0)


def by_alternative(net: Network, values: Floats, combine: np.ufunc = np.add) -> Floats:
    """Add up (..., edge, case), or else ``combine`` it, over the edges to each alternative."""
    if net.is_flat:
        return values
    graph = net.graph
    if net.is_tree:
        return values[..., np.argsort(graph.edge_leaf)[-graph.n_leaves :], :]
    total = np.full((*values.shape[:-2], graph.n_leaves, values.shape[-1]), float(combine.identity))
    for node, edges in zip(graph.nodes, net.leaf_edges, strict=True):
        so_far = total[..., node.leaves, :]
        total[..., node.leaves, :] = combine(so_far, values[..., edges, :], out=so_far)
    return total
