"""The log probabilities of the choices made, with their exact derivatives, for any graph of nests.

The notation is that of `shocks._nest_pass`: a nest has the scale σ and the value V, and its edge e
has the shift s_e and the share q_e = exp ℓ_e. Write z_e for the gradient of what the edge ends at,
which is an alternative's utility or another nest's value, and g for that of V. Then

    a_e = z_e + ∇s_e − ℓ_e ∇σ,    g = Σ q_e a_e,    ∇ℓ_e = (a_e − g) / σ.

The log-likelihood has the gradient Σ f_e ∇ℓ_e, where the *flow* f_e is the weight of the choices
whose path takes e. If an alternative has several paths, its weight is shared among them by their
probabilities. One pass down the graph then gives the slope in every value (reverse-mode
differentiation): λ in a nest's V, and μ_e in the value along an edge, by

    λ = μ_(the edge above) − Σ f_e / σ,    μ_e = q_e λ + f_e / σ.

The Hessian is

    Σ_nests (λ/σ) (Σ q_e a_e a_e′ − g g′) − Σ_edges (f_e/σ) (∇ℓ_e ∇σ′ + ∇σ ∇ℓ_e′)
        + Σ_edges μ_e ∇²(u + s_e) + Σ_choices weight · Cov(the scores of its paths).

For a multinomial logit this is the familiar −Σ P (x − x̄)(x − x̄)′ / σ². Each sum is gathered over
the whole graph first, so that the data enter through a few large products.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Floats, Ints
from gevlogit.estimation._likelihood._nest_gradients import NestGradients
from gevlogit.shocks._nest_graph import NestParameters, soft_maximum
from gevlogit.shocks._nest_pass import NestPass
from gevlogit.specification._nesting import NestDerivatives
from gevlogit.specification._utility_gradient import UtilityGradient, weighted_square

#: Stands for the log of a zero share, so that its product with that share is zero.
_LOG_ZERO = -1e100
#: A choice whose log probability is above this is certain, but for rounding.
_CERTAIN = -1e-15


class ChoiceProbabilities:
    """The log probabilities ``log_p`` of choosing ``slot`` in ``case``, for some such pairs.

    ``utility`` is (slot, case). A *cell* is a place in an array (row, case) that is laid flat.
    """

    def __init__(self, parameters: NestParameters, utility: Floats, slot: Ints, case: Ints) -> None:
        self.nests = NestPass(parameters, utility, from_best=False)
        self.slot, self.case = slot, case
        graph, n_cases = parameters.graph, utility.shape[1]
        #: (path, choice): the last edge of each path, its cell, and the cell of its nest.
        self.edges = graph.edges_into.take(slot, axis=1)
        self.edge_cells = self.edges * n_cases + case
        self.nest_cells = case[None]

        log_paths = self.nests.log_shares.take(self.edge_cells)
        if len(graph.nests) > 1:
            self.nest_cells = (graph.edge_nest * n_cases).take(self.edges) + case
            log_paths += self._log_nest_probabilities().take(self.nest_cells)

        #: (path, choice): each path's share of the probability; None if there is only one.
        self.path_shares: Floats | None = None
        if len(log_paths) == 1:
            log_p = log_paths[0]
        else:
            log_paths[self.edges < 0] = -np.inf
            self.path_shares = np.empty_like(log_paths)
            log_p = soft_maximum(log_paths, 1.0, self.path_shares)
        self.log_p = np.minimum(log_p, 0.0, out=log_p)

    def _log_nest_probabilities(self) -> Floats:
        """Compute the log probability that the choice passes through each nest, as (nest, case)."""
        graph, log_shares = self.nests.graph, self.nests.log_shares
        logs = _scratch.empty(len(graph.nests), log_shares.shape[1])
        logs[-1] = 0.0
        for level in reversed(graph.levels[:-1]):
            logs[level.nests] = log_shares[level.edges_above]
            if graph.depth > 2:
                logs[level.nests] += logs[graph.parents[level.nests]]
        return logs


@dataclass
class _Slopes:
    """What the pass down the graph finds for a weighted sum of log probabilities."""

    #: The choices' weights.
    weights: Floats
    #: (nest, case): Σ f_e over the nest's edges, and λ.
    flows: Floats
    in_nests: Floats
    #: (edge, case): μ.
    in_edges: Floats


class ChoiceDerivatives:
    """The derivatives of some choices' log probabilities.

    Their rows are those of the gradient ``x`` of utility, and then the parameters of ``d_nests``.
    """

    def __init__(
        self, choices: ChoiceProbabilities, x: UtilityGradient, d_nests: NestDerivatives
    ) -> None:
        self._choices, self._x, self._d_nests = choices, x, d_nests
        nests = choices.nests
        self._graph, self._scales = nests.graph, nests.parameters.scales
        self._shares, self._log_shares = nests.shares, nests.log_shares
        self._n_cases = nests.shares.shape[1]
        if d_nests.moves_scales and self._log_shares.min() < _LOG_ZERO:
            np.maximum(self._log_shares, _LOG_ZERO, out=self._log_shares)

    # A weighted sum over the choices.

    def sums(self, weights: Floats, order: int) -> list[Floats]:
        """List the gradient of Σ weights · log_p, and then its Hessian if ``order`` is 2."""
        slopes, d_nests = self._pass_down(weights), self._d_nests
        in_utilities = self._graph.sum_by_leaf(slopes.in_edges)
        in_nesting = np.zeros(d_nests.size)
        if d_nests.moves_scales:
            in_scales = -np.vecdot(slopes.in_edges, self._log_shares)
            in_nesting += d_nests.scales @ self._graph.sum_by_nest(in_scales)
        if d_nests.moves_shifts:
            in_shifts = slopes.in_edges.sum(axis=1)
            in_nesting += d_nests.shifts @ in_shifts
        gradient = np.concatenate([self._x.total(in_utilities), in_nesting])
        if order < 2:
            return [gradient]

        k, hessian = self._x.size, self._nest_terms(slopes)
        hessian[:k, :k] += self._x.second_derivatives(in_utilities)
        if d_nests.moves_shifts:
            hessian[k:, k:] += d_nests.shift_hessian(in_shifts)
        if self._choices.path_shares is not None:
            hessian += self._path_covariance(self._choices.path_shares, slopes.weights)
        return [gradient, hessian]

    def _pass_down(self, weights: Floats) -> _Slopes:
        """Find the flows through the nests, and then λ and μ from the root down."""
        choices, graph, rates = self._choices, self._graph, 1 / self._scales
        # A certain choice adds nothing, but with a large variable its terms would swamp the rest.
        if choices.log_p.max() > _CERTAIN:
            weights = np.where(choices.log_p > _CERTAIN, 0.0, weights)
        path_flows = weights[None] if choices.path_shares is None else weights * choices.path_shares

        flows = _scratch.zeros(len(graph.nests), self._n_cases)
        np.add.at(flows.ravel(), choices.nest_cells.ravel(), path_flows.ravel())
        for level in graph.levels[1:]:
            flows[level.nests] += level.sum_over_children(flows)

        in_nests = _scratch.product(flows, -rates[:, None])
        in_edges = _scratch.empty(*self._shares.shape)
        for level in reversed(graph.levels):
            nests, edges = level.nests, level.edges
            if not level.is_root:
                in_edges[level.edges_above] += flows[nests] * rates[graph.parents[nests], None]
                in_nests[nests] += in_edges[level.edges_above]
            by_edge = level.repeat_by_edge(in_nests[nests])
            np.multiply(self._shares[edges], by_edge, out=in_edges[edges])
        # Few of the edges to alternatives have a flow, so theirs is added cell by cell.
        last_steps = _scratch.take(rates[graph.edge_nest], choices.edges, 0)
        last_steps *= path_flows
        np.add.at(in_edges.ravel(), choices.edge_cells.ravel(), last_steps.ravel())
        return _Slopes(weights, flows, in_nests, in_edges)

    @cached_property
    def _nest_gradients(self) -> NestGradients:
        """g for every nest."""
        return NestGradients(self._choices.nests, self._x, self._d_nests)

    def _nest_terms(self, slopes: _Slopes) -> Floats:
        """Compute the first line of the Hessian's formula."""
        graph, k = self._graph, self._x.size
        # The weight on a_e a_e′ is q_e λ/σ.
        per_scale = _scratch.product(slopes.in_nests, 1 / self._scales[:, None])
        on_edges = _scratch.empty(*self._shares.shape)
        for level in graph.levels:
            by_edge = level.repeat_by_edge(per_scale[level.nests])
            np.multiply(self._shares[level.edges], by_edge, out=on_edges[level.edges])

        # The terms in z z′ and g g′. Along the edge above a nest, z is that nest's g.
        on_nests = np.negative(per_scale, out=per_scale)
        for level in graph.levels[:-1]:
            on_nests[level.nests] += on_edges[level.edges_above]
        hessian = self._nest_gradients.square(on_nests)
        hessian[:k, :k] += self._x.gram(graph.sum_by_leaf(on_edges))

        if self._d_nests.size:
            half = self._nesting_columns(slopes, on_edges)
            hessian[:, k:] += half
            hessian[k:, :] += half.T
        return hessian

    def _nesting_columns(self, slopes: _Slopes, on_edges: Floats) -> Floats:
        """Compute the terms in ∇σ and ∇s, as a matrix that is to be added to its transpose.

        With ω_e = q_e λ/σ, which is ``on_edges``, φ_e = f_e/σ² and c_e = −ω_e ℓ_e − φ_e, it is

            Σ_e [c_e (z_e + ∇s_e) + φ_e g + ½ (φ_e − c_e) ℓ_e ∇σ] ∇σ′
                + Σ_e ω_e (z_e + ½ ∇s_e) ∇s_e′.

        Returns its columns for the nesting's parameters, which are all that it has.
        """
        graph, d_nests, k = self._graph, self._d_nests, self._x.size
        half = np.zeros((k + d_nests.size, d_nests.size))
        c_totals = np.zeros(graph.n_edges)
        if d_nests.moves_scales:
            # This is μ_e/σ − ω_e, which saves laying out the flows by edge.
            phi = _scratch.product(slopes.in_edges, 1 / self._scales[graph.edge_nest, None])
            phi -= on_edges
            minus_c = _scratch.product(on_edges, self._log_shares)
            minus_c += phi
            if d_nests.moves_shifts:
                c_totals = -minus_c.sum(axis=1)

            # A nest's g stands as g under its own scale, and as z under its parent's.
            on_g = _scratch.empty(len(graph.nests), 2, self._n_cases)
            np.divide(slopes.flows, self._scales[:, None] ** 2, out=on_g[:, 0])
            on_g[:, 1] = minus_c[graph.nest_edge]
            by_nest, as_child = self._nest_gradients.totals(on_g)
            by_nest[:k] -= graph.sum_by_nest(self._leaf_totals(minus_c)).T

            squares = np.vecdot(np.add(phi, minus_c, out=phi), self._log_shares)
            by_nest[k:] += d_nests.scales * (graph.sum_by_nest(squares) / 2)
            half += by_nest @ d_nests.scales.T
            half -= as_child[:, :-1] @ d_nests.scales[:, graph.parents[:-1]].T
        if d_nests.moves_shifts:
            half[:k] += (d_nests.shifts @ self._leaf_totals(on_edges)).T
            half[k:] += d_nests.shift_products(on_edges.sum(axis=1) / 2, c_totals)
        return half

    def _leaf_totals(self, weights: Floats) -> Floats:
        """Sum weights (edge, case) times x over the cases, as (edge, row); 0 on edges to nests."""
        edges = self._graph.edges_into
        totals = np.zeros((self._graph.n_edges, self._x.size))
        by_path = self._x.sum_over_cases(_scratch.take(weights, edges, 0))
        totals[edges[edges >= 0]] = by_path[edges >= 0]
        return totals

    # Each choice by itself.

    def scores(self) -> Floats:
        """Return the gradient of each choice's log probability, as (row, choice)."""
        choices, root = self._choices, self._nest_gradients.root
        x = self._x.at(choices.slot, choices.case)
        scores = self._path_scores(0, x)
        if choices.path_shares is not None:
            scores *= choices.path_shares[0]
            for path in range(1, len(choices.edges)):
                with _scratch.reused():
                    of_path = self._path_scores(path, x)
                    scores += np.multiply(of_path, choices.path_shares[path], out=of_path)
        if len(choices.case) != self._n_cases or (np.diff(choices.case) != 1).any():
            root = _scratch.take(root, choices.case, 1)
        scores -= root if self._scales[-1] == 1.0 else root / self._scales[-1]
        return scores

    def _path_scores(self, path: int, x: Floats) -> Floats:
        """Compute Σ ∇ℓ_e along one path to each choice, as (row, choice), but for the root's −g/δ.

        ``x`` is the gradient of the chosen utilities. The g of any other nest on the path enters
        twice: over its parent's scale as a z, and over its own as a g. So it is multiplied by minus
        the nest's `NestParameters.rates`.
        """
        choices, graph, d_nests, k = self._choices, self._graph, self._d_nests, self._x.size
        inner_rates = np.append(choices.nests.parameters.rates[:-1], 0.0)
        moves_delta = d_nests.scale_rows[-1] < d_nests.size
        edge, gradients = choices.edges[path], self._nest_gradients
        nest = graph.edge_nest.take(edge)
        per_scale = (1 / self._scales).take(nest)
        scores = _scratch.empty(k + d_nests.size, len(edge))
        np.multiply(x, per_scale, out=scores[:k])
        scores[k:] = d_nests.shifts_at(edge) * per_scale if d_nests.moves_shifts else 0.0

        # Up from the alternative's nest. A short path arrives early at −1, past the root.
        for steps_left in reversed(range(graph.depth)):
            if moves_delta or (steps_left and d_nests.moves_scales):
                log_share = self._log_shares.take(edge * self._n_cases + choices.case)
                log_share[nest < 0] = 0.0
                log_share /= self._scales.take(nest)
                scores[k:] -= d_nests.scales.take(nest, axis=1) * log_share
            if steps_left:
                with _scratch.reused():
                    term = gradients.at(nest, choices.case)
                    term *= inner_rates.take(nest)
                    scores -= term
                edge, nest = graph.nest_edge.take(nest), graph.parents.take(nest)
        return scores

    def _path_covariance(self, shares: Floats, weights: Floats) -> Floats | float:
        """Sum, over the choices, the weight times the covariance of the scores of its paths.

        The paths join a running mean one by one (West 1979), so that two of them cost one square.
        """
        x = self._x.at(self._choices.slot, self._choices.case)
        covariance: Floats | float = 0.0
        mean, share_before = self._path_scores(0, x), shares[0]
        for path in range(1, len(shares)):
            part = shares[path] / np.maximum(share_before + shares[path], 1e-300)
            with _scratch.reused():
                scores = self._path_scores(path, x)
                gap = np.subtract(scores, mean, out=_scratch.empty(*mean.shape))
                covariance += weighted_square(gap, weights * share_before * part)
                if path + 1 < len(shares):
                    # Unlike mean + part · gap, this drops a mean of no weight without rounding.
                    mean *= 1 - part
                    mean += np.multiply(scores, part, out=scores)
            share_before = share_before + shares[path]
        return covariance
