"""The gradient g of each nest's inclusive value, kept only in the rows that can move it.

A nest's value does not depend on the constants of the alternatives outside it, or on the scales and
weights of the nests beside it. Each *pair* of a nest and a row that can move it has one entry for a
case, so time and memory follow the size of the graph, and not its nests times its parameters. The
notation is that of `_choices`:

    g = Σ_e q_e (z_e + ∇s_e − ℓ_e ∇σ),

where z_e is the gradient x of an alternative's utility, or the g of a nest below.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Floats, Ints
from gevlogit.shocks._nest_graph import Level, NestGraph, adder, as_slice
from gevlogit.shocks._nest_pass import NestPass
from gevlogit.specification._nesting import NestDerivatives
from gevlogit.specification._utility_gradient import UtilityGradient, weighted_square

#: Numbers in a batch of nests' gradients, which stays in the core's own cache between two uses.
_BATCH_CELLS = 50_000
#: A parent's pair takes few of its children's, so their sum is sparse beyond so many cells.
_MOST_DENSE_PAIRS = 300


class _Pairs:
    """The pairs of a graph, numbered nest by nest. The root has a pair for every row.

    ``slot_of_row`` is that of the `UtilityGradient`. ``edge_rows`` is `NestDerivatives.edge_rows`,
    of ``n_nesting`` parameters whose rows follow those of utility.
    """

    def __init__(
        self, graph: NestGraph, slot_of_row: Ints, edge_rows: Ints, n_nesting: int
    ) -> None:
        n_nests, k = len(graph.nests), len(slot_of_row)
        # In both tables the last column takes the entries that stand for nothing.
        holds = np.zeros((n_nests, graph.n_leaves + 1), dtype=bool)
        holds[graph.edge_nest, graph.edge_leaf] = True
        in_nesting = np.zeros((n_nests, n_nesting + 1), dtype=bool)
        in_nesting[graph.edge_nest, edge_rows] = True
        is_pair = np.hstack([(slot_of_row < 0) | holds[:, slot_of_row], in_nesting[:, :-1]])
        for nest, parent in enumerate(graph.parents[:-1]):
            is_pair[parent] |= is_pair[nest]
        is_pair[-1] = True

        #: Each pair's nest and row.
        self.nest, self.row = is_pair.nonzero()
        self.count = len(self.row)
        #: (row, nest): the number of the pair, or ``count`` where there is none.
        self.number = np.full(is_pair.T.shape, self.count)
        self.number[self.row, self.nest] = np.arange(self.count)
        #: Where each nest's pairs begin, and then their end.
        self.firsts: list[int] = [0, *is_pair.sum(axis=1).cumsum().tolist()]
        #: Each nest's rows of utility's gradient, which are its first.
        self.utility_rows = [np.flatnonzero(rows[:k]) for rows in is_pair]

        #: For each level below the root: its runs of nests that have equally many pairs; the pairs
        #: of their parents; and the matrix that adds the level's pairs to those.
        self.runs = [self._runs(level.nests) for level in graph.levels[:-1]]
        self.parents, self.to_parents = [], []
        for level in graph.levels[:-1]:
            pairs = self.of(level.nests)
            above = self.number[self.row[pairs], graph.parents[self.nest[pairs]]]
            parents, place = np.unique(above, return_inverse=True)
            self.parents.append(as_slice(parents))
            self.to_parents.append(adder(place, len(parents), _MOST_DENSE_PAIRS))

    def of(self, nests: slice) -> slice:
        """Return the pairs of some consecutive nests."""
        return slice(self.firsts[nests.start], self.firsts[nests.stop])

    def _runs(self, nests: slice) -> list[slice]:
        """Split consecutive nests into runs in which each has the same number of pairs."""
        sizes = np.diff(self.firsts[nests.start : nests.stop + 1])
        firsts = nests.start + np.flatnonzero(np.diff(sizes, prepend=-1))
        return [slice(first, stop) for first, stop in pairwise([*firsts.tolist(), nests.stop])]


@lru_cache(maxsize=16)
def _pairs_of(graph: NestGraph, slot_of_row: bytes, edge_rows: bytes, n_nesting: int) -> _Pairs:
    """Make the `_Pairs`, which all the blocks and passes of a search share."""
    slots, rows = np.frombuffer(slot_of_row, np.intp), np.frombuffer(edge_rows, np.intp)
    return _Pairs(graph, slots, rows.reshape(-1, graph.n_edges), n_nesting)


class NestGradients:
    """The gradients g of a pass. Their rows are those of ``x``, and then those of ``d_nests``."""

    def __init__(self, nests: NestPass, x: UtilityGradient, d_nests: NestDerivatives) -> None:
        self._nests, self._n_cases = nests, nests.shares.shape[1]
        keys = x.slot_of_row.astype(np.intp).tobytes(), d_nests.edge_rows.tobytes()
        self._pairs = pairs = _pairs_of(nests.graph, *keys, d_nests.size)
        #: (pair, case), and then a row of zeros.
        self._values = _scratch.zeros(pairs.count + 1, self._n_cases)
        #: (row, case): the root's g.
        self.root = self._values[pairs.firsts[-2] : -1]

        with _scratch.reused():
            self._write_utility_terms(x)
            self._write_nesting_terms(x.size, d_nests)
        for number, level in enumerate(nests.graph.levels[:-1]):
            with _scratch.reused():
                self._add_to_parents(number, level)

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

    def _of_run(self, nests: slice) -> Floats:
        """View the gradients of nests that have equally many pairs, as (nest, pair, case)."""
        pairs, n_nests = self._pairs.of(nests), nests.stop - nests.start
        size = (pairs.stop - pairs.start) // n_nests
        return self._values[pairs].reshape(n_nests, size, self._n_cases)

    def _add_to_parents(self, number: int, level: Level) -> None:
        """Add each nest's q_e g to its parent's g, in the level that has this ``number``."""
        pairs, edge_above = self._pairs, self._nests.graph.nest_edge
        of_level = pairs.of(level.nests)
        weighted = rest = _scratch.empty(of_level.stop - of_level.start, self._n_cases)
        for run in pairs.runs[number]:
            g = self._of_run(run)
            n_pairs = g.shape[0] * g.shape[1]
            part, rest = rest[:n_pairs], rest[n_pairs:]
            np.multiply(g, self._nests.shares[edge_above[run], None], out=part.reshape(g.shape))
        self._values[pairs.parents[number]] += pairs.to_parents[number] @ weighted

    def _batches(self) -> Iterator[tuple[slice, Floats]]:
        """Yield the nests below the root a few at a time, with their g as (nest, pair, case)."""
        for runs in self._pairs.runs:
            for run in runs:
                g = self._of_run(run)
                step = max(_BATCH_CELLS // max(g[0].size, 1), 1)
                for first in range(0, len(g), step):
                    batch = g[first : first + step]
                    yield slice(run.start + first, run.start + first + len(batch)), batch

    def at(self, nest: Ints, case: Ints) -> Floats:
        """Return g at some pairs of a nest and a case, as (row, such pair)."""
        cells = (self._pairs.number * self._n_cases).take(nest, axis=1)
        cells += case
        return _scratch.take(self._values.ravel(), cells, 0)

    def square(self, weights: Floats) -> Floats:
        """Compute Σ w g g′ over the nests and the cases, for weights (nest, case)."""
        total = weighted_square(self.root, weights[-1])
        for nests, g in self._batches():
            with _scratch.reused():
                squares = _scratch.product(g, weights[nests, None]) @ g.swapaxes(1, 2)
            rows = self._pairs.row[self._pairs.of(nests)].reshape(g.shape[:2])
            cells = rows[:, :, None] * len(total) + rows[:, None, :]
            np.add.at(total.ravel(), cells.ravel(), squares.ravel())
        return total

    def totals(self, weights: Floats) -> Floats:
        """Compute Σ w g over the cases, as (set, row, nest), for weights (nest, set, case)."""
        by_pair = [(g @ weights[nests].swapaxes(1, 2)) for nests, g in self._batches()]
        by_pair += [self.root @ weights[-1].T, np.zeros((1, weights.shape[1]))]
        stacked = np.concatenate([part.reshape(-1, weights.shape[1]) for part in by_pair])
        return stacked.T.take(self._pairs.number, axis=1)
