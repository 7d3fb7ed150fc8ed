"""One pass over a graph of nests: from utilities to inclusive values, shares and probabilities.

The pass goes up from the alternatives. Each nest gets its inclusive value V, and each of its edges
the share q_e = exp ℓ_e, where ℓ_e = (b_e − V) / σ. A path's probability is the product of the
shares along it, and an alternative's is the sum over its paths. The likelihood, the predictions and
the public distributions all take their probabilities from here.
"""

from __future__ import annotations

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Floats
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.shocks._nest_graph import Level, NestParameters, soft_maximum

#: A sum of exponentials within this factor of 1 has not overflowed, and any term of it that has
#: underflowed was a negligible share.
_SAFE_RANGE = 1e65


class NestPass:
    """A graph evaluated at utilities ``u`` of shape (alternative, case).

    It takes ``u`` over, and measures it from each case's best utility, ``origin``. So a small scale
    does not magnify the rounding of a large utility, and no case's digits depend on another's.

    The likelihood needs speed more than those last digits, and passes ``from_best=False``. Then a
    maximum is subtracted only where an exponential is out of range, and ``u`` is not kept.
    """

    def __init__(self, parameters: NestParameters, u: Floats, from_best: bool = True) -> None:
        self.parameters = parameters
        self.graph = graph = parameters.graph
        self.origin: Floats | float = 0.0
        if from_best:
            self.origin = finite_or_zero(u.max(axis=0))
            u -= self.origin
        self.u = u
        #: (edge, case): ℓ and q. Until its nest is evaluated, a row of the first holds b.
        is_in_place = graph.is_flat and not from_best
        self.log_shares = u if is_in_place else _scratch.take(u, graph.edge_leaf, 0)
        self.shares = _scratch.empty(*self.log_shares.shape)
        #: (nest, case): V, measured from the origin.
        self.inclusive_values = _scratch.empty(len(graph.nests), u.shape[1])

        for level in graph.levels:
            if parameters.is_shifted and parameters.shifts[level.edges].any():
                self.log_shares[level.edges] += parameters.shifts[level.edges, None]
            if from_best or not self._evaluate_together(level):
                self._evaluate_each(level)
            if not level.is_root:
                self.log_shares[level.edges_above] = self.inclusive_values[level.nests]

    def _evaluate_each(self, level: Level) -> None:
        """Evaluate a level's nests one by one, each from its own best member."""
        for k in range(level.nests.start, level.nests.stop):
            edges, scale = self.graph.edges[k], self.parameters.scales[k]
            value = soft_maximum(self.log_shares[edges], scale, self.shares[edges])
            self.inclusive_values[k] = value

    def _evaluate_together(self, level: Level) -> bool:
        """Evaluate a level with no maximum subtracted. Return False if that is out of range."""
        exponents, shares = self.log_shares[level.edges], self.shares[level.edges]
        scales = self.parameters.scales[self.graph.edge_nest[level.edges], None]
        is_scaled = (scales != 1.0).any()
        if is_scaled:
            exponents *= 1 / scales
        totals = level.sum_by_nest(np.exp(exponents, out=shares))

        empty, least = None, totals.min()
        if least == 0:
            empty = level.sum_by_nest(exponents != -np.inf) == 0
            totals[empty] = 1.0
            least = totals.min()
        if not (least > 1 / _SAFE_RANGE and totals.max() < _SAFE_RANGE):
            exponents *= scales
            return False

        values = np.log(totals, out=self.inclusive_values[level.nests])
        exponents -= level.repeat_by_edge(values)
        shares *= level.repeat_by_edge(np.reciprocal(totals, out=totals))
        if is_scaled:
            values *= self.parameters.scales[level.nests, None]
        if empty is not None:
            values[empty] = -np.inf
        return True

    def log_sum(self) -> Floats:
        """Return the root's inclusive value δ ln U, by case."""
        return self.origin + self.inclusive_values[-1]

    def _descend(self, by_edge: Floats, combine: np.ufunc) -> Floats:
        """Combine, in place, each edge's row with those of the edges above it."""
        graph = self.graph
        for k in reversed(range(len(graph.nests) - 1)):
            below = by_edge[graph.edges[k]]
            combine(below, by_edge[graph.nest_edge[k]], out=below)
        return by_edge

    def paths(self) -> Floats:
        """Return the probability that the choice passes along each edge, as (edge, case)."""
        return self.shares if self.graph.is_flat else self._descend(self.shares.copy(), np.multiply)

    def log_paths(self) -> Floats:
        """Return the logarithms of `paths`, which do not underflow."""
        return self._descend(self.log_shares.copy(), np.add)

    def probabilities(self) -> Floats:
        """Return P, as (alternative, case)."""
        return self.graph.by_alternative(self.paths())

    def log_probabilities(self) -> Floats:
        """Return ln P, as (alternative, case)."""
        return self.graph.by_alternative(self.log_paths(), np.logaddexp)

    def routes(self) -> Floats:
        """Return the part of an alternative's probability that arrives by each of its edges.

        The array is (edge, case), with 0 for the edges that end at nests.
        """
        graph, leaf = self.graph, self.graph.edge_leaf
        log_paths = np.where(leaf[:, None] >= 0, self.log_paths(), -np.inf)
        log_p = finite_or_zero(graph.by_alternative(log_paths, np.logaddexp))
        parts = np.exp(log_paths - log_p[leaf])
        # Logs of tiny probabilities are too coarse for the parts to sum to one unaided.
        total = graph.by_alternative(parts)[leaf]
        return parts / np.where(total > 0, total, 1.0)


class Tangent:
    """The derivatives of a pass along some directions, in which its inputs all may move.

    They follow the pass up the graph:

        dV = Σ_e q_e (db_e − ℓ_e dσ),    dℓ_e = (db_e − ℓ_e dσ − dV) / σ.

    ``du`` is (direction, alternative, case), ``d_scales`` (direction, nest), and ``d_shifts``
    (direction, edge). The derivative along an edge whose share is zero is finite and arbitrary.
    """

    def __init__(self, nests: NestPass, du: Floats, d_scales: Floats, d_shifts: Floats) -> None:
        self.nests, self.d_scales = nests, d_scales
        graph, scales = nests.graph, nests.parameters.scales

        # Up: each edge's dℓ.
        slopes = np.empty((len(du), graph.n_edges, nests.u.shape[1]))
        for k, edges in enumerate(graph.edges):
            slopes[:, graph.leaf_edges[k]] = du[:, graph.leaf_index[k]]
            members = slopes[:, edges]
            if d_shifts[:, edges].any():
                members += d_shifts[:, edges, None]
            if d_scales[:, k].any():
                members -= d_scales[:, k, None, None] * finite_or_zero(nests.log_shares[edges])
            d_value = np.einsum("den,en->dn", members, nests.shares[edges])
            members -= d_value[:, None]
            if scales[k] != 1.0:
                members /= scales[k]
            if graph.nest_edge[k] >= 0:
                slopes[:, graph.nest_edge[k]] = d_value

        # Down: their sums along the paths.
        for k in reversed(range(len(graph.nests) - 1)):
            slopes[:, graph.edges[k]] += slopes[:, graph.nest_edge[k], None]

        #: (direction, case): the derivative of `NestPass.log_sum`.
        self.log_sum = d_value
        #: (direction, edge, case): that of `NestPass.log_paths`.
        self.log_paths = slopes

    def probabilities(self) -> Floats:
        """Return the derivative of P, as (direction, alternative, case)."""
        return self.nests.graph.by_alternative(self.log_paths * self.nests.paths())


def utility_slopes(nests: NestPass, du: Floats, weights: Floats) -> Floats:
    """Differentiate P, or ln P, along changes in utility alone.

    ``du`` is (direction, alternative, case or 1), and the result (direction, alternative, case).
    ``weights`` is `NestPass.paths` for the derivative of P, and `NestPass.routes` for that of ln P.
    """
    unmoved = np.zeros((1, nests.graph.n_edges))
    slopes = Tangent(nests, du, unmoved, unmoved).log_paths
    slopes *= weights
    return nests.graph.by_alternative(slopes)
