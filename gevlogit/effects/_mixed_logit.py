"""The responses of `_jacobian`, several times as fast, for a logit with random coefficients.

`_jacobian` carries a jet through every point of the tastes, so its work is points × directions.
Here the points are summed first. The derivative of utility in the parameters is a sum of *terms*,
each a column x[slot, case] times a factor f[point], and in a logit one term moves ln P_a by

    f · (x_a − Σ_b P_b x_b).

So a sum over the points needs only products of matrices, and only its result meets the columns and
then the directions. Cases come first in the arrays here, and points last.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gevlogit import _scratch
from gevlogit._jets import jet_of
from gevlogit._types import Floats
from gevlogit.effects._jacobian import JetBlock
from gevlogit.prediction._scenario import DesignColumns, Scenario
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.shocks._nest_graph import soft_maximum
from gevlogit.specification._utility import MixedUtility, Utility


def is_mixed_logit(scenario: Scenario) -> bool:
    """Say whether tastes vary, with no nests, and utility is linear in the coefficients alone."""
    model, blocks = scenario.model, scenario.model.parameters.blocks
    is_linear = not (model.shift_slopes or blocks.nonlinear or blocks.case_scale)
    return scenario.points.vary and len(model.nesting.nests) == 1 and is_linear


def mixed_logit_cost(scenario: Scenario, rows: int) -> int:
    """Count the numbers held for each utility, if each slot has so many ``rows`` of sums."""
    n_parameters = len(scenario.full)
    return rows * (1 + n_parameters // scenario.n_draws) + n_parameters // scenario.n_slots


class _Terms:
    """A utility u, and the terms of the derivative of u/δ, where δ is the logit's scale."""

    def __init__(self, utility: Utility, directions: Floats, delta: float, d_delta: Floats) -> None:
        assert isinstance(utility, MixedUtility)
        loadings, columns, factors = utility.factored(directions, -d_delta / delta)
        #: (slot, case × point).
        self.values = utility.values
        #: How much of each term is in each direction, as (term, direction).
        self.loadings = loadings.T / delta
        #: (case, slot, term).
        self.columns = columns.T.copy()
        #: (case or 1, term, point).
        self.factors = factors.swapaxes(0, 1)

    def sums(self, weights: Floats) -> Floats:
        """Add up weights (case, row, point) times each factor, as (case, row, term)."""
        return weights @ self.factors.swapaxes(1, 2)


class MixedProbabilities:
    """What `Probabilities` gives, for a scenario that `is_mixed_logit`."""

    def __init__(self, block: JetBlock, log: bool) -> None:
        self.block, self.log, self.delta = block, log, block.scenario.nest_parameters().delta
        self._d_delta = block.scenario.shock_slopes(block.directions)[0][:, 0]
        self.terms = terms = self.terms_of(block.utility())

        log_p, p = _scratch.empty(*terms.values.shape), _scratch.empty(*terms.values.shape)
        log_p[:] = terms.values
        soft_maximum(log_p, self.delta, p)
        #: The logit's probabilities, as (case, slot, point).
        self.p = self.by_case(p)
        #: f · Σ_b P_b x_b for each term, as (case, term, point).
        self._means = _scratch.empty(len(self.p), *terms.factors.shape[1:])
        np.matmul(terms.columns.swapaxes(1, 2), self.p, out=self._means)
        self._means *= terms.factors

        weights = block.point_probabilities()[:, None]
        #: `p` times the point's probability, and with ``log`` over the sum of that over the points.
        self.parts = _scratch.empty(*self.p.shape)
        if log:
            logs = self.by_case(log_p)
            logs += np.log(weights)
            log_totals = soft_maximum(logs.transpose(2, 0, 1), 1.0, self.parts.transpose(2, 0, 1))
        else:
            np.multiply(self.p, weights, out=self.parts)
        self._levels = self.summed(self.parts, terms.columns, 1)
        if log:
            self._levels[0] = finite_or_zero(log_totals)

    def terms_of(self, utility: Utility) -> _Terms:
        return _Terms(utility, self.block.directions, self.delta, self._d_delta)

    def by_case(self, values: Floats) -> Floats:
        """View values (slot, case × point) as (case, slot, point)."""
        return values.reshape(len(values), len(self.block.cases), -1).swapaxes(0, 1)

    def summed(self, products: Floats, columns: Floats, power: int) -> Floats:
        """Make the jet of the sum of ``products`` (case, row, point) over the points.

        Each is the point's probability, times ``power`` of the logit's probabilities, times
        something that is held fixed. ``columns`` (case, row, term) is the sum of the x_a of those
        probabilities. So a term moves the product's logarithm by ``f (columns − power Σ P_b x_b)``.
        """
        by_term = self.terms.sums(products) * columns
        by_term -= power * (products @ self._means.swapaxes(1, 2))
        slopes = by_term @ self.terms.loadings
        if self.block.log_points is not None:
            slopes += products @ self.block.log_points[1:].transpose(1, 2, 0)
        return jet_of(products.sum(axis=2), slopes.transpose(2, 0, 1))

    def levels(self) -> Floats:
        """Return P or ln P as (jet, case, slot), with 0 where nothing is on offer."""
        return self._levels

    def jacobian(self, weights: Floats, pooled: bool) -> MixedJacobian:
        """Prepare the responses of these probabilities, with a weight for each case."""
        return MixedJacobian(self, weights, pooled)


class MixedJacobian:
    """What `Jacobian` gives, for a logit.

    ∂P_a/∂u_b is the mean over the points of ``([a = b] P_a − P_a P_b) / δ``.
    """

    def __init__(self, probabilities: MixedProbabilities, weights: Floats, pooled: bool) -> None:
        self._probabilities, self._weights, self._pooled = probabilities, weights, pooled

    def together(self, slope: DesignColumns) -> Floats:
        """Move all the utilities at once, as (jet, group, slot a)."""
        return self.separately(slope).sum(axis=-1)

    def own(self, slope: DesignColumns) -> Floats:
        """Move each slot's own utility, as (jet, group, slot a)."""
        probabilities, du = self._probabilities, self._du(slope)
        with _scratch.reused():
            squares = _scratch.product(probabilities.parts, probabilities.p)[:, None]
            lost = self._times_slope(squares, 2 * probabilities.terms.columns, 2, du)[:, :, 0]
        return self._grouped(self._diagonal(du) - lost)

    def separately(self, slope: DesignColumns) -> Floats:
        """Move one utility at a time, as (jet, group, slot a, slot b)."""
        columns, du = self._probabilities.terms.columns, self._du(slope)
        jet = -self._times_slope(self._pairs, columns[:, :, None] + columns[:, None], 2, du)
        slots = np.arange(jet.shape[2])
        jet[:, :, slots, slots] += self._diagonal(du)
        return self._grouped(jet)

    def reweighted(self, change: Floats) -> Floats:
        """Move the points' log probabilities by a jet (jet, case, point): (jet, group, slot a)."""
        probabilities, parts = self._probabilities, self._probabilities.parts
        jet = probabilities.summed(parts * change[0][:, None], probabilities.terms.columns, 1)
        jet[1:] += (parts @ change[1:].transpose(1, 2, 0)).transpose(2, 0, 1)
        return self._grouped(jet)

    def _du(self, slope: DesignColumns) -> _Terms:
        return self._probabilities.terms_of(self._probabilities.block.utility_of(slope))

    @cached_property
    def _pairs(self) -> Floats:
        """Multiply the parts of P_a by P_b, as (case, slot a, slot b, point)."""
        parts, p = self._probabilities.parts, self._probabilities.p
        pairs = _scratch.empty(len(p), p.shape[1], *p.shape[1:])
        return np.multiply(parts[:, :, None], p[:, None], out=pairs)

    def _diagonal(self, du: _Terms) -> Floats:
        """Make the jet of the mean of ``P_a du_a / δ``, as (jet, case, slot a)."""
        parts, columns = self._probabilities.parts, self._probabilities.terms.columns
        return self._times_slope(parts[:, None], columns, 1, du)[:, :, 0]

    def _times_slope(self, products: Floats, columns: Floats, power: int, du: _Terms) -> Floats:
        """Make the jet of the sum over the points of ``products`` times du_b / δ.

        ``products`` is (case, row, slot b, point), and the result (jet, case, row, slot b).
        ``columns`` and ``power`` are as for `MixedProbabilities.summed`.
        """
        probabilities = self._probabilities
        n_cases, n_rows, n_slots, n_points = products.shape
        flat = (n_cases, n_rows * n_slots)
        # By the product rule: first with du/δ held fixed,
        with _scratch.reused():
            moved = _scratch.product(products, probabilities.by_case(du.values)[:, None])
            columns = columns.reshape(*flat, columns.shape[-1])
            jet = probabilities.summed(moved.reshape(*flat, n_points), columns, power)
        jet /= probabilities.delta
        # and then with the products held fixed.
        sums = du.sums(products.reshape(*flat, n_points))
        by_term = sums.reshape(n_cases, n_rows, n_slots, len(du.loadings)) * du.columns[:, None]
        jet[1:] += (by_term.reshape(sums.shape) @ du.loadings).transpose(2, 0, 1)
        return jet.reshape(len(jet), n_cases, n_rows, n_slots)

    def _grouped(self, jet: Floats) -> Floats:
        """Weight a jet (jet, case, slot a, ...) by case, and add it up if the cases are pooled."""
        if self._probabilities.log:
            # The parts were divided by P_a, which their slopes have so far taken as fixed.
            log_slopes = self._probabilities.levels()[1:]
            jet[1:] -= jet[0] * (log_slopes if jet.ndim == 3 else log_slopes[..., None])
        jet = np.einsum("dg...,g->dg...", jet, self._weights)
        return jet.sum(axis=1, keepdims=True) if self._pooled else jet
