"""The graph behind every closed-form model, and the one step that evaluates a node.

A node with scale σ has the value ``V = σ ln Σ_e exp(b_e / σ)``, where ``b_e`` is the value at the
far end of edge ``e`` plus the edge's shift ``σ ln W_e``. Nodes form a tree; only alternatives
may have several parents. Arrays here put the alternatives first, so that sums run over
contiguous rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gevlogit._types import Floats, Ints


@dataclass(frozen=True)
class Node:
    """A nest. Its edges are its ``leaves`` (alternatives) and then its ``children`` (nodes)."""

    leaves: Ints
    children: tuple[int, ...] = ()


class Graph:
    """Nodes listed children first, so that the root is last. Edges are numbered in that order."""

    def __init__(self, n_leaves: int, nodes: Sequence[Node]) -> None:
        self.n_leaves = n_leaves
        self.nodes = tuple(nodes)
        sizes = [len(node.leaves) + len(node.children) for node in self.nodes]
        ends = np.cumsum(sizes)
        self.n_edges = int(ends[-1])
        #: Each node's run of edges.
        self.edges = [slice(int(end) - n, int(end)) for n, end in zip(sizes, ends, strict=True)]
        #: The node that each edge leaves from.
        self.edge_node = np.repeat(np.arange(len(sizes)), sizes)
        #: The alternative that each edge ends at, or -1 where it ends at a node.
        self.edge_leaf = np.concatenate(
            [np.append(node.leaves, [-1] * len(node.children)) for node in self.nodes]
        ).astype(np.intp)
        #: The edge that ends at each node; -1 for the root.
        self.node_edge = np.full(len(sizes), -1, dtype=np.intp)
        for node, edges in zip(self.nodes, self.edges, strict=True):
            self.node_edge[list(node.children)] = range(edges.stop - len(node.children), edges.stop)


def soft_maximum(values: Floats, scale: float, shares: Floats) -> Floats:
    """Evaluate one node over the first axis of ``values``, in place.

    On return ``values`` holds the log shares and ``shares`` the shares. Where every value is
    −∞ the node's value is −∞ and its shares are zero.
    """
    top = values.max(axis=0)
    empty = top == -np.inf
    any_empty = empty.any()
    if any_empty:
        top[empty] = 0.0
    values -= top
    if scale != 1.0:
        values /= scale
    np.exp(values, out=shares)
    total = shares.sum(axis=0)
    if any_empty:
        total[empty] = 1.0
    shares *= 1.0 / total
    np.log(total, out=total)
    values -= total
    top += scale * total
    if any_empty:
        top[empty] = -np.inf
    return top
