"""A logit's probabilities and their responses, averaged over the tastes, without a jet at a point.

A term of the gradient of utility is a column x[slot, case] times a factor f[point], and it moves
ln P_a by f (x_a − Σ_b P_b x_b). So the points are summed first, by products of matrices, and only
those sums meet the columns and then the directions. Cases come first here, and points last.
"""

from __future__ import annotations

import numpy as np

from gevlogit import _scratch
from gevlogit._jets import jet_of
from gevlogit._types import Floats
from gevlogit.prediction._scenario import Scenario
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.shocks._graph import soft_maximum
from gevlogit.specification._utility import MixedUtility, Utility


def is_mixed_logit(scenario: Scenario) -> bool:
    """Whether tastes vary, with no nests, and utility is linear in the coefficients alone."""
    model = scenario.model
    curved = model.shift_slopes or any(len(entries) for entries in model.nonlinear_entries)
    return scenario.points.vary and len(model.nesting.nests) == 1 and not curved


class _Terms:
    """A utility, and the terms of the derivative of utility over δ."""

    def __init__(self, utility: Utility, directions: Floats, delta: float, d_delta: Floats) -> None:
        assert isinstance(utility, MixedUtility)
        self.values = utility.values
        loadings, columns, factors = utility.factored(directions, -d_delta / delta)
        #: (term, direction), (case, slot, term) and (case or 1, term, point).
        self.loadings, self.columns = loadings.T / delta, columns.T.copy()
        self.factors = factors.swapaxes(0, 1)

    def sums(self, weights: Floats) -> Floats:
        """Weights (case, row, point) times each factor, as (case, row, term)."""
        return weights @ self.factors.swapaxes(1, 2)


class MixedProbabilities:
    """As `Probabilities`, of the utility itself and not of its jet."""

    def __init__(
        self,
        scenario: Scenario,
        utility: Utility,
        log_masses: Floats | None,
        directions: Floats,
        log: bool,
    ) -> None:
        self.log, self.delta = log, scenario.network().delta
        self._moves = directions, self.delta, scenario.shock_slopes(directions)[0][:, 0]
        self.terms = terms = self.terms_of(utility)
        log_p = _scratch.empty(*utility.values.shape)
        log_p[:], p = utility.values, _scratch.empty(*log_p.shape)
        soft_maximum(log_p, self.delta, p)
        self.p = self.by_case(p)
        #: Each term's mean over the slots, as (case, term, point).
        self._means = _scratch.empty(len(self.p), *terms.factors.shape[1:])
        np.matmul(terms.columns.swapaxes(1, 2), self.p, out=self._means)
        self._means *= terms.factors
        if log_masses is None:
            masses, self._mass_slopes = np.exp(scenario.log_weights), None
        else:
            masses = np.maximum(np.exp(log_masses[0]), 1e-300)[:, None]
            self._mass_slopes = log_masses[1:].transpose(1, 2, 0)
        #: Each point's part in the mean of P, or in ln P, as (case, slot, point).
        self.parts = _scratch.empty(*self.p.shape)
        if log:
            np.add(self.by_case(log_p), np.log(masses), out=self.parts)
            top = finite_or_zero(self.parts.max(axis=2, keepdims=True))
            np.exp(np.subtract(self.parts, top, out=self.parts), out=self.parts)
            total = np.maximum(self.parts.sum(axis=2, keepdims=True), 1.0)
            self.parts /= total
        else:
            np.multiply(self.p, masses, out=self.parts)
        #: As (jet, case, slot).
        self.jet = self.summed(self.parts, terms.columns, 1)
        if log:
            self.jet[0] = (top + np.log(total))[..., 0]

    def terms_of(self, utility: Utility) -> _Terms:
        return _Terms(utility, *self._moves)

    def by_case(self, values: Floats) -> Floats:
        """(slot, case × point) as (case, slot, point)."""
        return values.reshape(len(values), len(self.terms.columns), -1).swapaxes(0, 1)

    def summed(self, products: Floats, columns: Floats, power: int) -> Floats:
        """The jet of a sum over the points, as (jet, case, row).

        Each of ``products`` is a mass times ``power`` probabilities times something held fixed,
        and ``columns`` is the sum of those probabilities' own.
        """
        by_term = self.terms.sums(products) * columns
        by_term -= power * (products @ self._means.swapaxes(1, 2))
        slopes = by_term @ self.terms.loadings
        if self._mass_slopes is not None:
            slopes += products @ self._mass_slopes
        return jet_of(products.sum(axis=2), slopes.transpose(2, 0, 1))

    def levels(self) -> Floats:
        """P or ln P as (jet, slot, case); 0 where not on offer."""
        return self.jet.swapaxes(1, 2)

    def total(self, weights: Floats) -> Floats:
        """The weighted sum of P over the cases, as (jet, slot)."""
        return weights @ self.jet


class MixedJacobian:
    """As `Jacobian`, but that its methods take the terms of a change in utility and not its jet.

    ∂P_a/∂u_b is the mean of ([a = b] P_a − P_a P_b) / δ.
    """

    def __init__(self, response: MixedProbabilities, weights: Floats, pooled: bool) -> None:
        self._response, self._weights, self._pooled = response, weights, pooled
        self._pairs: Floats | None = None

    def _moved(self, products: Floats, columns: Floats, power: int, change: _Terms) -> Floats:
        """`summed` for products (case, row, moving slot, point), times the change in that slot."""
        response, (n_cases, *shape, n_points) = self._response, products.shape
        rows = n_cases, shape[0] * shape[1]
        with _scratch.reused():
            moved = _scratch.product(products, response.by_case(change.values)[:, None])
            columns = columns.reshape(*rows, columns.shape[-1])
            jet = response.summed(moved.reshape(*rows, n_points), columns, power) / response.delta
        sums = change.sums(products.reshape(*rows, n_points))
        by_term = sums.reshape(n_cases, *shape, len(change.loadings)) * change.columns[:, None]
        jet[1:] += (by_term.reshape(sums.shape) @ change.loadings).transpose(2, 0, 1)
        return jet.reshape(len(jet), n_cases, *shape)

    def _diagonal(self, change: _Terms) -> Floats:
        response = self._response
        return self._moved(response.parts[:, None], response.terms.columns, 1, change)[:, :, 0]

    def _grouped(self, jet: Floats) -> Floats:
        """From (jet, case, responding slot, ...), in which the parts' total was held fixed."""
        if self._response.log:
            slopes = self._response.jet[1:]
            jet[1:] -= jet[0] * (slopes if jet.ndim == 3 else slopes[..., None])
        jet = np.einsum("dg...,g->dg...", jet, self._weights)
        return jet.sum(axis=1, keepdims=True) if self._pooled else jet

    def together(self, change: _Terms) -> Floats:
        return self.separately(change).sum(axis=-1)

    def reweighted(self, change: Floats) -> Floats:
        response = self._response
        jet = response.summed(response.parts * change[0][:, None], response.terms.columns, 1)
        jet[1:] += (response.parts @ change[1:].transpose(1, 2, 0)).transpose(2, 0, 1)
        return self._grouped(jet)

    def own(self, change: _Terms) -> Floats:
        response = self._response
        with _scratch.reused():
            squares = _scratch.product(response.parts, response.p)[:, None]
            lost = self._moved(squares, 2 * response.terms.columns, 2, change)[:, :, 0]
        return self._grouped(self._diagonal(change) - lost)

    def separately(self, change: _Terms) -> Floats:
        response = self._response
        columns, (n_cases, n_slots, n_points) = response.terms.columns, response.p.shape
        if self._pairs is None:
            self._pairs = _scratch.empty(n_cases, n_slots, n_slots, n_points)
            np.multiply(response.parts[:, :, None], response.p[:, None], out=self._pairs)
        jet = -self._moved(self._pairs, columns[:, :, None] + columns[:, None], 2, change)
        slots = np.arange(n_slots)
        jet[:, :, slots, slots] += self._diagonal(change)
        return self._grouped(jet)
