"""The gradient g of each nest's inclusive value, kept only in the rows that can move it.

A nest's value does not depend on the constants of the alternatives outside it, or on the scales and
weights of the nests beside it. Each *pair* of a nest and a row that can move it has one entry for a
case, so time and memory follow the size of the graph, and not its nests times its parameters. The
notation is that of `_choices`:

    g = Σ_e q_e (z_e + ∇s_e − ℓ_e ∇σ),

where z_e is the gradient x of an alternative's utility, or the g of a nest below.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Floats, Ints
from gevlogit.shocks._nest_graph import Matrix, NestGraph, adder, as_slice
from gevlogit.shocks._nest_pass import NestPass
from gevlogit.specification._nesting import NestDerivatives
from gevlogit.specification._utility_gradient import UtilityGradient, weighted_square

#: Numbers in a batch of nests' gradients, which stays in the core's own cache between two uses.
_BATCH_CELLS = 50_000
#: A parent's pair takes few of its children's, so their sum is sparse beyond so many cells.
_MOST_DENSE_PAIRS = 300


class _Run(NamedTuple):
    """Consecutive nests of one level that have equally many pairs."""

    nests: slice
    pairs: slice
    #: (nest, pair, pair): where each entry of a nest's g g′ lies in the Hessian, laid flat.
    cells: Ints


class _LevelPairs(NamedTuple):
    """The pairs of a level below the root."""

    pairs: slice
    runs: list[_Run]
    #: The pairs of the nests' parents, and the matrix that adds the level's pairs to those.
    parents: slice | Ints
    to_parents: Matrix


class _Pairs:
    """The pairs of a graph, numbered nest by nest. The root has a pair for every row.

    The rows are those of a `UtilityGradient` that has this ``slot_of_row``, and then those of
    ``d_nests``.
    """

    def __init__(self, graph: NestGraph, slot_of_row: Ints, d_nests: NestDerivatives) -> None:
        n_nests, k = len(graph.nests), len(slot_of_row)
        # In both tables the last column takes the entries that stand for nothing.
        holds = np.zeros((n_nests, graph.n_leaves + 1), dtype=bool)
        holds[graph.edge_nest, graph.edge_leaf] = True
        in_nesting = np.zeros((n_nests, d_nests.size + 1), dtype=bool)
        in_nesting[graph.edge_nest, d_nests.edge_rows] = True
        is_pair = np.hstack([(slot_of_row < 0) | holds[:, slot_of_row], in_nesting[:, :-1]])
        for nest, parent in enumerate(graph.parents[:-1]):
            is_pair[parent] |= is_pair[nest]
        is_pair[-1] = True

        self._nest, self._row = is_pair.nonzero()
        self.count = len(self._row)
        #: (row, nest): the number of the pair, or ``count`` where there is none.
        self.number = np.full(is_pair.T.shape, self.count)
        self.number[self._row, self._nest] = np.arange(self.count)
        #: Where each nest's pairs begin, and then their end.
        self.firsts: list[int] = [0, *is_pair.sum(axis=1).cumsum().tolist()]
        #: Each nest's rows of utility's gradient, which are its first.
        self.utility_rows = [np.flatnonzero(rows[:k]) for rows in is_pair]
        self.levels = [self._level(level.nests, graph.parents) for level in graph.levels[:-1]]
        self.runs = [run for level in self.levels for run in level.runs]

    def _level(self, nests: slice, parent_of: Ints) -> _LevelPairs:
        """Describe the pairs of a level's nests."""
        sizes = np.diff(self.firsts[nests.start : nests.stop + 1])
        firsts = nests.start + np.flatnonzero(np.diff(sizes, prepend=-1))
        runs = [self._run(first, stop) for first, stop in pairwise([*firsts.tolist(), nests.stop])]
        pairs = slice(self.firsts[nests.start], self.firsts[nests.stop])
        above = self.number[self._row[pairs], parent_of[self._nest[pairs]]]
        parents, place = np.unique(above, return_inverse=True)
        to_parents = adder(place, len(parents), _MOST_DENSE_PAIRS)
        return _LevelPairs(pairs, runs, as_slice(parents), to_parents)

    def _run(self, first: int, stop: int) -> _Run:
        """Describe the run of the nests from ``first`` up to ``stop``."""
        pairs = slice(self.firsts[first], self.firsts[stop])
        rows = self._row[pairs].reshape(stop - first, self.firsts[first + 1] - self.firsts[first])
        return _Run(slice(first, stop), pairs, rows[:, :, None] * len(self.number) + rows[:, None])


#: The pairs of each graph, by the rows in use. All the blocks and passes of a search share them.
_KNOWN_PAIRS: WeakKeyDictionary[NestGraph, dict[tuple[bytes, bytes, int], _Pairs]]
_KNOWN_PAIRS = WeakKeyDictionary()


def _pairs_of(graph: NestGraph, slot_of_row: Ints, d_nests: NestDerivatives) -> _Pairs:
    """Return the `_Pairs` of a graph, which are made once."""
    of_graph = _KNOWN_PAIRS.setdefault(graph, {})
    key = slot_of_row.tobytes(), d_nests.edge_rows.tobytes(), d_nests.size
    if key not in of_graph:
        of_graph[key] = _Pairs(graph, slot_of_row, d_nests)
    return of_graph[key]


class NestGradients:
    """The gradients g of a pass. Their rows are those of ``x``, and then those of ``d_nests``."""

    def __init__(self, nests: NestPass, x: UtilityGradient, d_nests: NestDerivatives) -> None:
        self._nests, self._n_cases = nests, nests.shares.shape[1]
        self._pairs = pairs = _pairs_of(nests.graph, x.slot_of_row, d_nests)
        #: (pair, case), and then a row of zeros.
        self._values = _scratch.zeros(pairs.count + 1, self._n_cases)
        #: (row, case): the root's g.
        self.root = self._values[pairs.firsts[-2] : -1]

        with _scratch.reused():
            self._write_utility_terms(x)
            self._write_nesting_terms(x.size, d_nests)
        for level in pairs.levels:
            with _scratch.reused():
                self._add_to_parents(level)

    def _write_utility_terms(self, x: UtilityGradient) -> None:
        """Write Σ q_e x_e, over each nest's edges to alternatives."""
        graph, pairs = self._nests.graph, self._pairs
        every_row = _scratch.empty(x.size, self._n_cases)
        for number, nest in enumerate(graph.nests):
            if not len(nest.leaves):
                continue
            slots, shares = graph.leaf_index[number], self._nests.shares[graph.leaf_edges[number]]
            rows, first = pairs.utility_rows[number], pairs.firsts[number]
            g = self._values[first : first + len(rows)]
            if len(rows) == x.size:
                x.sum_over_slots(slots, shares, g)
                continue
            if nest.children:
                # The sum leaves alone the rows that belong to the children's alternatives.
                every_row[rows] = 0.0
            x.sum_over_slots(slots, shares, every_row)
            every_row.take(rows, 0, g, mode="wrap")

    def _write_nesting_terms(self, first_row: int, d_nests: NestDerivatives) -> None:
        """Write Σ q_e (∇s_e − ℓ_e ∇σ). A nest's slope in its scale is the entropy of its shares."""
        number, shares = self._pairs.number[first_row:], self._nests.shares
        if d_nests.moves_shifts:
            rows, nests, slopes = d_nests.shifts_by_nest
            self._values[number[rows, nests]] = slopes @ shares
        if d_nests.moves_scales:
            for level in self._nests.graph.levels:
                (moved,) = (d_nests.scale_rows[level.nests] < d_nests.size).nonzero()
                if len(moved):
                    nests, edges = level.nests.start + moved, level.edges
                    q_log_q = _scratch.product(shares[edges], self._nests.log_shares[edges])
                    pairs = number[d_nests.scale_rows[nests], nests]
                    self._values[pairs] -= level.sum_by_nest(q_log_q)[moved]

    def _add_to_parents(self, level: _LevelPairs) -> None:
        """Add each nest's q_e g to its parent's g, where e is the edge between them."""
        edge_above, first = self._nests.graph.nest_edge, level.pairs.start
        weighted = _scratch.empty(level.pairs.stop - first, self._n_cases)
        for run in level.runs:
            g, shares = self._of_run(run), self._nests.shares.take(edge_above[run.nests], 0)
            part = weighted[run.pairs.start - first : run.pairs.stop - first]
            np.multiply(g, shares[:, None], out=part.reshape(g.shape))
        self._values[level.parents] += level.to_parents @ weighted

    def _of_run(self, run: _Run) -> Floats:
        """View the gradients of a run's nests as (nest, pair, case)."""
        return self._values[run.pairs].reshape(*run.cells.shape[:2], self._n_cases)

    def at(self, nest: Ints, case: Ints) -> Floats:
        """Return g of the i-th ``nest`` in the i-th ``case``, as (row, i)."""
        cells = (self._pairs.number * self._n_cases).take(nest, axis=1)
        cells += case
        return _scratch.take(self._values.ravel(), cells, 0)

    def square(self, weights: Floats) -> Floats:
        """Compute Σ w g g′ over the nests and the cases, for weights (nest, case)."""
        total = weighted_square(self.root, weights[-1])
        for run in self._pairs.runs:
            g, of_run, squares = self._of_run(run), weights[run.nests], np.empty(run.cells.shape)
            step = max(_BATCH_CELLS // max(g[0].size, 1), 1)
            for some in (slice(first, first + step) for first in range(0, len(g), step)):
                with _scratch.reused():
                    weighted = _scratch.product(g[some], of_run[some, None])
                    np.matmul(weighted, g[some].swapaxes(1, 2), out=squares[some])
            np.add.at(total.ravel(), run.cells.ravel(), squares.ravel())
        return total

    def totals(self, weights: Floats) -> Floats:
        """Compute Σ w g over the cases, as (set, row, nest), for weights (nest, set, case)."""
        runs = self._pairs.runs
        by_pair = [self._of_run(run) @ weights[run.nests].swapaxes(1, 2) for run in runs]
        by_pair += [self.root @ weights[-1].T, np.zeros((1, weights.shape[1]))]
        stacked = np.concatenate([part.reshape(-1, weights.shape[1]) for part in by_pair])
        return stacked.T.take(self._pairs.number, axis=1)
