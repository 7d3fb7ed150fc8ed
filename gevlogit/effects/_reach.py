"""Whether the choice sets allow some shares at all."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from gevlogit._types import Bools, Floats, Ints

#: The flow is in whole numbers, which add up to this.
_WHOLE = 2**30
#: The part of a choice set's weight that each of its members must get, between them.
_RESERVED = 1e-6


class ChoiceSets:
    """The distinct sets of members that cases offer, and the weight of the cases with each."""

    def __init__(self, case: Ints, member: Ints, weights: Floats, n_members: int) -> None:
        offers = sparse.csr_matrix((np.ones(len(case)), (case, member)), (len(weights), n_members))
        offers = offers.sign()[weights > 0]
        keys = pd.util.hash_array(offers.indices.astype(np.int64) + 1)
        _, first, kind = np.unique(
            np.add.reduceat(keys, offers.indptr[:-1]), return_index=True, return_inverse=True
        )
        totals = np.bincount(kind, weights[weights > 0])
        self.offers, self.weights = offers[first], totals / totals.sum()

    def reach(self, members: Bools) -> float:
        """The weight of the cases that offer any of these."""
        return float(self.weights @ (self.offers @ members > 0))

    def overdrawn(self, targets: Floats) -> Bools | None:
        """Some members whose targets ask for all of the cases that offer them, or more.

        By Hall's theorem the targets can be met unless there are such, and a minimum cut finds
        them. A model gives every alternative on offer some chance, so a little is set aside first.
        """
        members = self._cut(targets)
        reach, asked = self.reach(members), targets[members].sum()
        shared = (self.offers @ members * (self.offers @ ~members)).any()
        return members if asked > reach + (-1e-9 if shared else 1e-9) else None

    def _cut(self, targets: Floats) -> Bools:
        """The flow runs from a source through the members and the choice sets to a sink."""
        n_sets, n = self.offers.shape
        reserved = _RESERVED * self.offers.T @ (self.weights / np.diff(self.offers.indptr))
        demand = _whole(np.maximum(targets - reserved, 0))
        supply = _whole((1 - _RESERVED) * self.weights)
        source, sink, links = n + n_sets, n + n_sets + 1, self.offers.tocoo()
        tails = np.concatenate([np.full(n, source), links.col, n + np.arange(n_sets)])
        heads = np.concatenate([np.arange(n), n + links.row, np.full(n_sets, sink)])
        sizes = np.concatenate([demand, np.full(links.nnz, 3 * _WHOLE // 2), supply])
        graph = sparse.csr_matrix((sizes.astype(np.int32), (tails, heads)), (sink + 1, sink + 1))
        spare = graph - csgraph.maximum_flow(graph, source, sink).flow > 0
        return np.isin(np.arange(n), csgraph.breadth_first_order(spare, source)[0])


def _whole(parts: Floats) -> Floats:
    """Rounded so that the errors do not add up."""
    return np.diff(np.round(_WHOLE * parts.cumsum()), prepend=0.0)
