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
from gevlogit.shocks._arrays import finite_or_zero, with_diagonal
from gevlogit.shocks._nest_graph import LOWEST, Level, NestGraph, NestParameters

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
            if from_best or not self._evaluate_directly(level):
                for step in level.steps(u.shape[1]):
                    self._evaluate_from_best(step)
            if not level.is_root:
                self.log_shares[level.edges_above] = self.inclusive_values[level.nests]

    def _evaluate_from_best(self, step: Level) -> None:
        """Evaluate some nests, each from its own best member as in `soft_maximum`."""
        parameters, is_scaled = self.parameters, self.parameters.is_scaled(step)
        exponents, shares = self.log_shares[step.edges], self.shares[step.edges]
        best = step.reduce_by_nest(np.maximum, exponents)
        exponents -= step.repeat_by_edge(np.maximum(best, LOWEST))
        if is_scaled:
            exponents /= step.repeat_by_edge(parameters.scales[step.nests, None])
        totals = step.reduce_by_nest(np.add, np.exp(exponents, out=shares))
        # The best member adds 1, so only an empty nest has less.
        np.maximum(totals, 1.0, out=totals)

        values = np.log(totals, out=self.inclusive_values[step.nests])
        exponents -= step.repeat_by_edge(values)
        shares *= step.repeat_by_edge(np.reciprocal(totals, out=totals))
        if is_scaled:
            values *= parameters.scales[step.nests, None]
        values += best

    def _evaluate_directly(self, level: Level) -> bool:
        """Evaluate a level with no maximum subtracted. Return False if that is out of range."""
        exponents, shares = self.log_shares[level.edges], self.shares[level.edges]
        scales = self.parameters.edge_scales[level.edges]
        is_scaled = self.parameters.is_scaled(level)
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

    def paths(self) -> Floats:
        """Return the probability that the choice passes along each edge, as (edge, case)."""
        if self.graph.is_flat:
            return self.shares
        return _descend(self.graph, self.shares.copy(), np.multiply)

    def log_paths(self) -> Floats:
        """Return the logarithms of `paths`, which do not underflow."""
        return _descend(self.graph, self.log_shares.copy(), np.add)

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

    def within_nests(self) -> Floats:
        """Return q(a|r), each alternative's probability given each nest, as (r, a, case)."""
        return self._gather_up(self.shares, self.shares[self.graph.nest_edge, None])

    def _gather_up(self, by_edge: Floats, factors: Floats) -> Floats:
        """Add up (edge, case) over each nest's paths to each alternative, as (nest, that, case).

        What passes from a nest to its parent is multiplied by the nest's entry of ``factors``.
        """
        graph = self.graph
        totals = np.zeros((len(graph.nests), *self.u.shape))
        totals[graph.leaf_cells] = by_edge[graph.edge_leaf >= 0]
        for level in graph.levels[1:]:
            passed_up = totals[level.children] * factors[level.children]
            sums = level.child_adder @ passed_up.reshape(len(passed_up), self.u.size)
            totals[level.nests] += sums.reshape(len(sums), *self.u.shape)
        return totals

    def log_jacobian(self) -> Floats:
        """Return ∂ ln P_a/∂u_b as (a, b, case).

        For b ≠ a it is −Σ_r rate_r R(r|a) q(b|r), where R(r|a) is the part of P_a that passes
        through the nest r, and the rates are `NestParameters.rates`.
        """
        through = self._gather_up(self.routes(), np.ones((len(self.graph.nests), 1, 1)))
        through *= -self.parameters.rates[:, None, None]
        by_case = np.ascontiguousarray(through.T) @ self.within_nests().transpose(2, 0, 1).copy()
        return with_diagonal(by_case.transpose(1, 2, 0))


def _descend(graph: NestGraph, by_edge: Floats, combine: np.ufunc) -> Floats:
    """Combine each edge's row of (..., edge, case) with those of the edges above it, in place."""
    for step in reversed(graph.steps(by_edge.size // graph.n_edges)[:-1]):
        below = by_edge[..., step.edges, :]
        combine(below, step.repeat_by_edge(by_edge[..., step.edges_above, :]), out=below)
    return by_edge


class Tangent:
    """The derivatives of a pass along some directions, in which its inputs all may move.

    They follow the pass up the graph:

        dV = Σ_e q_e (db_e − ℓ_e dσ),    dℓ_e = (db_e − ℓ_e dσ − dV) / σ.

    ``du`` is (direction, alternative, case), ``d_scales`` (direction, nest), and ``d_shifts``
    (direction, edge). The derivative along an edge whose share is zero is finite and arbitrary.
    """

    def __init__(self, nests: NestPass, du: Floats, d_scales: Floats, d_shifts: Floats) -> None:
        self.nests, self.d_scales = nests, d_scales
        graph, parameters, n_cases = nests.graph, nests.parameters, nests.u.shape[1]
        moves_scales, moves_shifts = d_scales.any(), d_shifts.any()

        # Up: each edge's dℓ.
        slopes = np.empty((len(du), graph.n_edges, n_cases))
        for step in graph.steps(len(du) * n_cases):
            slopes[:, step.leaf_edges] = du[:, step.leaves]
            edges, members = step.edges, slopes[:, step.edges]
            if moves_shifts and d_shifts[:, edges].any():
                members += d_shifts[:, edges, None]
            if moves_scales and d_scales[:, step.nests].any():
                by_edge = step.repeat_by_edge(d_scales[:, step.nests, None])
                members -= by_edge * finite_or_zero(nests.log_shares[edges])
            d_values = step.mean_by_nest(members, nests.shares[edges])
            members -= step.repeat_by_edge(d_values)
            if parameters.is_scaled(step):
                members /= step.repeat_by_edge(parameters.scales[step.nests, None])
            if not step.is_root:
                slopes[:, step.edges_above] = d_values

        #: (direction, case): the derivative of `NestPass.log_sum`.
        self.log_sum = d_values[:, 0]
        #: (direction, edge, case): that of `NestPass.log_paths`, which adds dℓ along the paths.
        self.log_paths = _descend(graph, slopes, np.add)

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
