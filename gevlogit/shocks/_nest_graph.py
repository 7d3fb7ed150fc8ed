"""The graph of nests behind every closed-form model, and the values of its parameters.

The multinomial, nested, cross-nested and ordered logits differ only in their graph. Its leaves
are the alternatives, and its root is the nest that holds everything. The nests form a tree, but an
alternative may lie in several of them. A nest with the scale σ has the inclusive value

    V = σ ln Σ_e exp(b_e / σ),

where b_e is the value at the far end of its edge e, plus the edge's shift σ ln W_e.

`NestGraph` is the graph, `NestParameters` adds the scales and shifts, and `NestPass`, in
`_nest_pass`, evaluates them at some utilities. Arrays put the cases last, so that sums over
alternatives run over contiguous rows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from gevlogit import _scratch
from gevlogit._limits import check_cells
from gevlogit._types import Floats, Ints
from gevlogit.shocks._arrays import COPIES, MOST_AT_ONCE

#: A matrix of zeros and ones with more cells than this is quicker to multiply when it is sparse.
_MOST_DENSE_CELLS = 2_000
#: From so many cases on, a step for each nest is quicker than one that spreads values over edges.
_MANY_CASES = 256
#: The lowest finite number. It stands for the maximum of an empty nest, since −∞ less −∞ is NaN.
LOWEST = -float(np.finfo(float).max)

#: A matrix that is used only in products.
Matrix: TypeAlias = Floats | sparse.csr_array


@dataclass(frozen=True)
class NestMembers:
    """What a nest holds. Its edges go to its ``leaves``, and then to its ``children``."""

    #: Alternatives, by their position.
    leaves: Ints
    #: Other nests, by their number in the graph.
    children: tuple[int, ...] = ()


class NestGraph:
    """Nests listed children first, so that the root is last. Edges are numbered in that order."""

    def __init__(self, n_leaves: int, nests: Sequence[NestMembers]) -> None:
        self.n_leaves = n_leaves
        self.nests = tuple(nests)
        sizes = [len(nest.leaves) + len(nest.children) for nest in self.nests]
        ends = np.cumsum(sizes).tolist()
        self.n_edges = ends[-1]
        #: Each nest's run of edges, and the part of that run which goes to alternatives.
        self.edges = [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
        self.leaf_edges = [
            slice(edges.start, edges.start + len(nest.leaves))
            for nest, edges in zip(self.nests, self.edges, strict=True)
        ]
        #: The first edge of each nest, and the nest that each edge starts from.
        self.first_edges = np.subtract(ends, sizes)
        self.edge_nest = np.repeat(np.arange(len(sizes)), sizes)
        #: The alternative that each edge ends at; −1 where it ends at a nest.
        self.edge_leaf = np.full(self.n_edges, -1, dtype=np.intp)
        #: The edge that ends at each nest, and the nest that it starts from; −1 for the root.
        self.nest_edge = np.full(len(sizes), -1, dtype=np.intp)
        self.parents = np.full(len(sizes), -1, dtype=np.intp)
        for k, (nest, to_leaves) in enumerate(zip(self.nests, self.leaf_edges, strict=True)):
            self.edge_leaf[to_leaves] = nest.leaves
            self.nest_edge[list(nest.children)] = range(to_leaves.stop, ends[k])
            self.parents[list(nest.children)] = k
        #: Whether the edges are the alternatives themselves, in order, as in a multinomial logit.
        self.is_flat = np.array_equal(self.edge_leaf, np.arange(n_leaves))

    @cached_property
    def edges_into(self) -> Ints:
        """The edges that end at each alternative, as (path, alternative), padded with −1.

        Nests have one parent each, so such an edge stands for a whole path from the root.
        """
        # Sorted by their alternative, the edges that end at nests come first, and are dropped.
        edges = np.argsort(self.edge_leaf, kind="stable")[len(self.nests) - 1 :]
        leaves = self.edge_leaf[edges]
        path = np.arange(len(edges)) - np.searchsorted(leaves, leaves)
        table = np.full((path.max() + 1, self.n_leaves), -1, dtype=np.intp)
        table[path, leaves] = edges
        return table

    @cached_property
    def leaf_cells(self) -> tuple[Ints, Ints]:
        """The nest and the alternative of each edge that ends at an alternative."""
        ends_at_leaf = self.edge_leaf >= 0
        return self.edge_nest[ends_at_leaf], self.edge_leaf[ends_at_leaf]

    @cached_property
    def is_tree(self) -> bool:
        """Whether exactly one path leads to each alternative."""
        return len(self.edges_into) == 1 and bool((self.edges_into >= 0).all())

    @cached_property
    def depth(self) -> int:
        """The number of edges on the longest path from the root."""
        heights: list[int] = []
        for nest in self.nests:
            heights.append(1 + max((heights[child] for child in nest.children), default=0))
        return heights[-1]

    @cached_property
    def levels(self) -> list[Level]:
        """The nests in runs, from the bottom up, such that no nest is in one run with its child."""
        firsts = [0]
        for k, nest in enumerate(self.nests):
            if max(nest.children, default=-1) >= firsts[-1]:
                firsts.append(k)
        stops = [*firsts[1:], len(self.nests)]
        return [Level(self, first, stop) for first, stop in zip(firsts, stops, strict=True)]

    def steps(self, n_cases: int) -> list[Level]:
        """List the `Level.steps` of every level, from the bottom up."""
        return [step for level in self.levels for step in level.steps(n_cases)]

    @cached_property
    def leaf_index(self) -> list[slice | Ints]:
        """Each nest's alternatives, as a slice where they are evenly spaced."""
        return [as_slice(nest.leaves) for nest in self.nests]

    @cached_property
    def _leaf_adder(self) -> Matrix:
        """The matrix that adds up the edges to each alternative, as far as the last such edge."""
        return adder(self.edge_leaf[: self.edges_into.max() + 1], self.n_leaves)

    def sum_by_nest(self, values: Floats) -> Floats:
        """Add up (edge, ...) over each nest's edges. For long rows a `Level`'s sum is faster."""
        return np.add.reduceat(values, self.first_edges)

    def sum_by_leaf(self, values: Floats) -> Floats:
        """Add up finite (edge, case) over the edges to each alternative, for the likelihood.

        It is `by_alternative` as one product of matrices, which is faster where nests overlap.
        """
        if self.is_flat:
            return values
        if self.is_tree:
            return _scratch.take(values, self.edges_into[0], 0)
        return self._leaf_adder @ values[: self._leaf_adder.shape[1]]

    @cached_property
    def _later_paths(self) -> list[tuple[slice | Ints, slice | Ints]]:
        """The alternatives that have a second path, with its edges; then a third; and so on."""
        return [
            (as_slice(np.flatnonzero(edges >= 0)), as_slice(edges[edges >= 0]))
            for edges in self.edges_into[1:]
        ]

    def by_alternative(self, values: Floats, combine: np.ufunc = np.add) -> Floats:
        """Add up (..., edge, case), or else ``combine`` it, over the edges to each alternative."""
        if self.is_flat:
            return values
        if self.is_tree:
            return values[..., self.edges_into[0], :]
        total = values.take(self.edges_into[0], axis=-2)
        total[..., self.edges_into[0] < 0, :] = combine.identity
        for leaves, edges in self._later_paths:
            total[..., leaves, :] = combine(total[..., leaves, :], values[..., edges, :])
        return total


class Level:
    """Consecutive nests that can be evaluated together, with a few operations on whole arrays."""

    def __init__(self, graph: NestGraph, first: int, stop: int) -> None:
        self.nests = slice(first, stop)
        self.edges = slice(graph.edges[first].start, graph.edges[stop - 1].stop)
        #: The edges that end at these nests. The root, which is a level by itself, has none.
        self.edges_above = as_slice(graph.nest_edge[first:stop])
        self.is_root = stop == len(graph.nests)
        self._graph = graph
        self._edge_nest = graph.edge_nest[self.edges] - first
        self._first_edges = graph.first_edges[self.nests] - self.edges.start

    def steps(self, n_cases: int) -> list[Level]:
        """Return the level whole, or nest by nest if that is quicker for so many cases."""
        return [self] if n_cases < _MANY_CASES else self._nest_by_nest

    @cached_property
    def _nest_by_nest(self) -> list[Level]:
        return [Level(self._graph, k, k + 1) for k in range(self.nests.start, self.nests.stop)]

    @cached_property
    def leaf_edges(self) -> slice | Ints:
        """Those of the graph's edges that go from these nests to alternatives."""
        return as_slice(self.edges.start + np.flatnonzero(self._graph.edge_leaf[self.edges] >= 0))

    @cached_property
    def leaves(self) -> slice | Ints:
        """The alternatives at which the `leaf_edges` end."""
        return as_slice(self._graph.edge_leaf[self.leaf_edges])

    @cached_property
    def _edge_adder(self) -> Matrix:
        return adder(self._edge_nest, len(self._first_edges))

    @cached_property
    def children(self) -> slice | Ints:
        """The nests whose parents these are."""
        parents = self._graph.parents
        return as_slice(np.flatnonzero((parents >= self.nests.start) & (parents < self.nests.stop)))

    @cached_property
    def child_adder(self) -> Matrix:
        """The matrix that adds up the `children` of each nest."""
        return adder(self._graph.parents[self.children] - self.nests.start, len(self._first_edges))

    def reduce_by_nest(self, combine: np.ufunc, by_edge: Floats) -> Floats:
        """Combine a step's (..., edge, case) over each nest's edges."""
        if len(self._first_edges) == 1:
            return combine.reduce(by_edge, axis=-2, keepdims=True)
        return combine.reduceat(by_edge, self._first_edges, axis=-2)

    def mean_by_nest(self, by_edge: Floats, shares: Floats) -> Floats:
        """Average a step's (direction, edge, case) over each nest's edges, by their shares."""
        if len(self._first_edges) == 1:
            return np.einsum("den,en->dn", by_edge, shares)[:, None]
        return self.reduce_by_nest(np.add, by_edge * shares)

    def sum_by_nest(self, by_edge: Floats) -> Floats:
        """Add up the level's (edge, case) over each nest's edges."""
        return self._edge_adder @ by_edge

    def sum_over_children(self, by_nest: Floats) -> Floats:
        """Add up the whole graph's (nest, case) over the children of each of the level's nests."""
        return self.child_adder @ by_nest[self.children]

    def repeat_by_edge(self, by_nest: Floats) -> Floats:
        """Repeat the level's (..., nest, case) for each nest's edges. One is left to broadcast."""
        if len(self._first_edges) == 1:
            return by_nest
        return _scratch.take(by_nest, self._edge_nest, by_nest.ndim - 2)


class NestParameters:
    """A graph with a scale for each nest and a shift for each edge."""

    def __init__(self, graph: NestGraph, scales: Floats, shifts: Floats) -> None:
        self.graph, self.scales, self.shifts = graph, scales, shifts
        #: The overall scale, which is the root's.
        self.delta = float(scales[-1])
        self.is_shifted = bool(shifts.any())
        #: (edge, 1): the scale of each edge's nest.
        self.edge_scales = scales.take(graph.edge_nest)[:, None]
        self._differs_from_one: list[bool] = (scales != 1.0).tolist()

    def is_scaled(self, level: Level) -> bool:
        """Tell whether some nest of a level has a scale other than 1."""
        return any(self._differs_from_one[level.nests])

    @cached_property
    def rates(self) -> Floats:
        """1/σ − 1/(the parent's σ) for each nest, and 1/δ for the root.

        The log probability of a path falls at this rate as the value of a nest on it rises.
        """
        rates = 1 / self.scales
        rates[:-1] -= rates[self.graph.parents[:-1]]
        return rates

    def solo_values(self) -> Floats:
        """Return the inclusive values with one alternative on offer, as (nest, that alternative).

        The alternative's utility is zero.
        """
        graph = self.graph
        shape = len(graph.nests), graph.n_leaves
        if math.prod(shape) > MOST_AT_ONCE:
            check_cells("The work on every nest", (COPIES, *shape), "Use fewer alternatives.")
        values = np.full(shape, -np.inf)
        values[graph.leaf_cells] = self.shifts[graph.edge_leaf >= 0]
        for k, nest in enumerate(graph.nests):
            if nest.children:
                members = values[[k, *nest.children]]
                values[k] = soft_maximum(members, self.scales[k], np.empty_like(members))
        return values


def soft_maximum(values: Floats, scale: float, shares: Floats) -> Floats:
    """Return σ ln Σ exp(values / σ) over the first axis, which is one nest's inclusive value.

    It works in place: afterwards ``values`` holds the log shares, and ``shares`` the shares. Where
    every value is −∞ the result is −∞ and the shares are zero.
    """
    top = values.max(axis=0)
    values -= np.maximum(top, LOWEST)
    if scale != 1.0:
        values /= scale
    # The best member adds 1, so only an empty nest has less.
    total = np.maximum(np.exp(values, out=shares).sum(axis=0), 1.0)
    shares *= 1.0 / total
    np.log(total, out=total)
    values -= total
    top += scale * total
    return top


def matrix_of(
    values: Floats,
    cells: tuple[Ints, Ints],
    shape: tuple[int, int],
    most_dense_cells: int = _MOST_DENSE_CELLS,
) -> Matrix:
    """Make a matrix that adds up ``values`` in their rows and columns, and is sparse if large."""
    if shape[0] * shape[1] > most_dense_cells:
        return sparse.csr_array((values, cells), shape)
    matrix = np.zeros(shape)
    np.add.at(matrix, cells, values)
    return matrix


def adder(groups: Ints, n_groups: int, most_dense_cells: int = _MOST_DENSE_CELLS) -> Matrix:
    """Make the matrix that adds up the rows in each group. A negative group is left out."""
    rows, shape = np.flatnonzero(groups >= 0), (n_groups, len(groups))
    return matrix_of(np.ones(len(rows)), (groups[rows], rows), shape, most_dense_cells)


def as_slice(positions: Ints) -> slice | Ints:
    """Turn evenly rising positions into a slice, which indexes without copying."""
    listed = positions.tolist()
    if not listed:
        return positions
    step = listed[1] - listed[0] if len(listed) > 1 else 1
    if step > 0 and listed == list(range(listed[0], listed[-1] + 1, step)):
        return slice(listed[0], listed[-1] + 1, step)
    return positions
