"""How each case's mean, and its chances to gain and to lose, vary with the estimates.

A figure's *deviations* are its changes under uncorrelated unit errors in the parameters. They add
up over the cases as the figure does, and the sum of the total's squared deviations is its variance.

By the delta method, they are derivatives along the columns of the covariance's factor.

The shares who gain and lose jump where an alternative turns from better to worse, which a
derivative does not see. If the estimates leave that open, their deviations come from draws of the
parameters instead, as Krinsky and Robb propose.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from gevlogit._types import Floats, Ints
from gevlogit.inference._hypothesis import without_unit
from gevlogit.prediction._design_columns import of_cases
from gevlogit.prediction._mixture import log_point_probabilities, mixture_varies
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.shocks._nest_graph import as_slice
from gevlogit.shocks._nest_pass import NestPass
from gevlogit.specification._design import Design
from gevlogit.specification._integration_rules import sobol_uniforms
from gevlogit.specification._parameters import Parameters
from gevlogit.specification._tastes import Points
from gevlogit.specification._utility import utility_at
from gevlogit.welfare._blocks import CaseBlock
from gevlogit.welfare._by_case import CaseDistributions
from gevlogit.welfare._derivatives import Derivatives
from gevlogit.welfare._gradients import points_for
from gevlogit.welfare._policy import ROUNDING, Policy, cut_into_blocks, real_change

#: A change in utility within this many standard errors of zero may have either sign.
_DOUBTFUL = 4
#: Utilities at a time under each draw of the parameters, so that their design stays in the cache.
_DRAWN_AT_ONCE = 2**15
#: The most that a draw changes the logarithm of a scale or a weight, so that neither overflows.
_WIDEST_LOG_CHANGE = 9


def n_parameter_draws(n_utilities: int) -> int:
    """Choose how many vectors to draw for a table with so many cases × draws × slots."""
    return 256 if n_utilities < 2**16 else 64


def deviations(policy: Policy, distributions: CaseDistributions, n_vectors: int) -> list[Floats]:
    """Compute the deviations of the mean, the gain and the loss, each as (case, error).

    Those of the last two come from ``n_vectors`` draws of the parameters, unless that is 0.
    """
    fit = policy.fit
    if (fit.undefined & ~np.isin(fit.parameters.free, fit.held)).any():
        return [np.full((distributions.n_cases, 1), np.nan)] * 3
    if not fit.cov_factor.size:
        return [np.zeros((distributions.n_cases, 0))] * 3
    directions = fit.full_cov_factor.T
    drawn = _ParameterDraws(policy, n_vectors) if n_vectors else None

    def of_block(block: CaseBlock) -> list[Floats]:
        """Compute one block's three deviations, each as (error, case)."""
        derivatives = Derivatives(policy, block, directions)
        # The population's table needs these too, and a large table's utilities are not kept.
        _ = block.shares_and_logsum, block.better_and_worse
        if drawn is not None:
            return [derivatives.mean(), *drawn.deviations(block.cases)]
        better, worse = derivatives.better_and_worse()
        gain, lose = (better, worse) if policy.measure == "cv" else (worse, better)
        return [derivatives.mean(), gain, lose]

    mean, gain, lose = distributions.gather("Standard errors", of_block)
    mean[~np.isfinite(distributions.mean())] = np.nan
    return [mean, gain, lose]


# Draws of the parameters.


def sign_is_in_doubt(policy: Policy) -> bool:
    """Tell whether some alternative's change in utility is too near zero to be sure of its sign."""
    before, after = policy.before, policy.after
    if not policy.fit.cov_factor.size:
        return False
    for cases in cut_into_blocks(before.n_cases, 1, before.n_slots):
        old, new = before.columns_of(cases), after.columns_of(cases)
        with np.errstate(all="ignore"):
            changes = {k: real_change(old[k], new[k]) for k in old if (old[k] != new[k]).any()}
            if not changes:
                continue
            design = before.change(cases, changes)
            if not points_for(before.points, design.entries).vary:
                # No term that changes is random, so one point of the tastes stands for all.
                if _is_near_zero(policy, cases, design, Points(before.points.shared)):
                    return True
                continue
            for k in cut_into_blocks(len(cases), before.n_draws, before.n_slots):
                design = before.change(cases[k], of_cases(changes, k))
                points = points_for(before.points_of(cases[k]), design.entries)
                if _is_near_zero(policy, cases[k], design, points):
                    return True
    return False


def _is_near_zero(policy: Policy, cases: Ints, design: Design, points: Points) -> bool:
    """Tell whether any change in utility, of which this is the ``design``, may have either sign."""
    fit, before = policy.fit, policy.before
    overall, cov_factor = fit.parameters.overall, fit.full_cov_factor
    # Only these entries move the change, so as many directions stand for all.
    entries = np.union1d(design.entries, range(before.schema.n_coefficients, overall + 1))
    factor = np.linalg.qr(cov_factor[entries].T, mode="r")
    directions = np.zeros((len(factor), len(cov_factor)))
    directions[:, entries] = factor

    # The change is judged in units of the overall scale σ, which may be estimated too:
    # σ d(Δu / σ) = dΔu − Δu dσ / σ.
    change = utility_at(design, points)
    slopes = change.along(directions)
    if directions[:, overall].any():
        slopes -= directions[:, overall, None, None] / fit.full[overall] * change.values
    is_near = change.values**2 < _DOUBTFUL**2 * np.einsum("djn,djn->jn", slopes, slopes)
    counts = (before.offered & policy.after.offered)[cases].T & (before.weights[cases] > 0)
    return bool((is_near.reshape(*counts.shape, -1) & counts[..., None]).any())


class _ParameterDraws:
    """The shares who gain and lose, under ``n_vectors`` draws of the estimates."""

    def __init__(self, policy: Policy, n_vectors: int) -> None:
        fit, self._before, self._after = policy.fit, policy.before, policy.after
        vectors = draw_parameters(fit.parameters, fit.full, fit.cov_factor, n_vectors)
        self._scale, self._leaves_alone = fit.full[fit.parameters.overall], policy.leaves_alone
        self._moves = vectors - fit.full
        # A coefficient and the power inside its term trade off along a curve, which normal draws
        # would leave. Utility itself is nearer to normal, so it is then moved in a straight line.
        inside_terms = fit.parameters.starts.keys() & set(fit.parameters.varying)
        # Without random tastes that is exact.
        is_exact = not self._before.tastes.is_random and not fit.parameters.blocks.case_scale
        self._is_linearised = bool(inside_terms or fit.model.shift_slopes or is_exact)
        self._shocks_vary = np.ptp(vectors[:, fit.parameters.blocks.shocks], axis=0).any()
        nonlinear = fit.parameters.blocks.nonlinear
        vectors[:, nonlinear] = fit.full[nonlinear]
        self._drawn = [(at, at.nest_parameters()) for at in map(self._before.at, vectors)]

    def deviations(self, cases: Ints) -> Floats:
        """Scale the shares' departures from their mean, so that their squares add to the variance.

        Returns (gain or lose, vector, case).
        """
        size = max(_DRAWN_AT_ONCE // (self._before.n_draws * self._before.n_slots), 1)
        parts = np.split(cases, range(size, len(cases), size))
        shares = np.concatenate([self._shares(part) for part in parts], axis=2)
        return (shares - shares.mean(axis=1, keepdims=True)) / np.sqrt(len(self._drawn))

    def _shares(self, cases: Ints) -> Floats:
        """Compute the shares who gain and lose, as (gain or lose, vector, case)."""
        designs = [self._before.design(cases), self._after.design(cases)]
        at_estimates = [utility_at(design, self._before.points_of(cases)) for design in designs]
        weights, draws = self._draw_weights(cases), self._before.draws_of(cases)

        def utilities(vectors: slice) -> list[Floats]:
            """Compute the utilities before and after, each as (vector, slot, case × draw)."""
            if self._is_linearised:
                return [u.values + u.along(self._moves[vectors]) for u in at_estimates]
            points = [
                at.points if draws is at.draws else at.tastes.points(at.full, draws)
                for at, _ in self._drawn[vectors]
            ]
            by_table = [[utility_at(design, at).values for at in points] for design in designs]
            return [
                values[0][None] if len(points) == 1 else np.array(values) for values in by_table
            ]

        # Only these slots can be better or worse. A change within rounding is none.
        changed = as_slice(np.flatnonzero(~self._leaves_alone(cases).all(axis=1)))
        rounding = ROUNDING * (
            np.abs(finite_or_zero(at_estimates[0].values[changed])) + self._scale
        )
        some_undefined = any(np.isnan(u.values).any() for u in at_estimates)

        shares = np.empty((2, len(self._drawn), len(cases)))
        size = max(_DRAWN_AT_ONCE // at_estimates[0].values.size, 1)
        for start in range(0, len(self._drawn), size):
            k = slice(start, start + size)
            h, after = utilities(k)
            if some_undefined:
                h, after = np.fmax(h, -np.inf), np.fmax(after, -np.inf)
            change = after[:, changed] - h[:, changed]
            h[:, changed] = np.maximum(h[:, changed], after[:, changed])
            probabilities = self._probabilities(k, h)[:, changed]
            for share, slots in zip(shares, (change > rounding, change < -rounding), strict=True):
                by_draw = (probabilities * slots).sum(axis=1).reshape(len(h), len(cases), -1)
                share[k] = np.vecdot(by_draw, weights[k])
        return shares

    def _probabilities(self, vectors: slice, u: Floats) -> Floats:
        """Compute P for utilities (vector, slot, case × draw), each under its vector's shocks."""
        nests = [parameters for _, parameters in self._drawn[vectors]]
        if self._shocks_vary:
            pairs = zip(nests, u, strict=True)
            return np.array([NestPass(*pair, from_best=False).probabilities() for pair in pairs])
        together = NestPass(nests[0], u.swapaxes(0, 1).reshape(u.shape[1], -1), from_best=False)
        return together.probabilities().reshape(u.shape[1], len(u), -1).swapaxes(0, 1)

    def _draw_weights(self, cases: Ints) -> Floats:
        """Give the draws' probabilities (vector, case or 1, draw), whose logs move in a line."""
        if not mixture_varies(self._before):
            return np.tile(np.exp(self._before.log_weights), (len(self._drawn), 1, 1))
        logs = log_point_probabilities(self._before, cases, self._moves)
        return special.softmax(logs[0] + logs[1:], axis=2)


def draw_parameters(parameters: Parameters, full: Floats, cov_factor: Floats, n: int) -> Floats:
    """Draw at least n full vectors, as rows. ``cov_factor`` is that of the estimated parameters.

    The draws do not depend on how the unit of utility was set. They are made with the overall scale
    at 1, in logarithms for scales and weights, and are then put back into the fit's own unit.
    """
    overall = parameters.overall
    factor = without_unit(parameters, overall, full, parameters.affine[1] @ cov_factor)
    factor[parameters.has_unit] *= full[overall]
    factor = _triangular(factor)

    changes = _normal_points(factor.shape[1], n) @ factor.T
    draws = full + changes
    positive = parameters.are("scale", "weight") & (full > 0)
    log_changes = changes[:, positive] / full[positive]
    log_changes = np.clip(log_changes, -_WIDEST_LOG_CHANGE, _WIDEST_LOG_CHANGE)
    draws[:, positive] = full[positive] * np.exp(log_changes)
    for simplex in parameters.simplexes:
        draws[:, simplex] /= draws[:, simplex].sum(axis=1, keepdims=True)
    return draws


def _triangular(factor: Floats) -> Floats:
    """Find the Cholesky factor of ``factor @ factor.T``, less any empty columns, by Gram-Schmidt.

    A covariance has many factors, but only one of this kind, so equal fits give equal draws.
    """
    basis = np.empty((0, factor.shape[1]))
    for row in factor:
        residual = row - basis.T @ (basis @ row)
        if np.linalg.norm(residual) > 1e-6 * np.linalg.norm(row):
            basis = np.vstack([basis, residual / np.linalg.norm(residual)])
    return factor @ basis.T


def _normal_points(dimensions: int, n: int) -> Floats:
    """Make at least n standard normal points, as rows, with exactly the right mean and covariance.

    They are Sobol' points, whitened, and then their opposites.
    """
    if not dimensions:
        return np.zeros((1, 0))
    power = (max(n // 2, 2 * dimensions) - 1).bit_length()
    z = special.ndtri(sobol_uniforms(dimensions, 2**power, 0)[:, 0].T)
    values, vectors = np.linalg.eigh(z.T @ z / len(z))
    z = z @ (vectors / np.sqrt(values)) @ vectors.T
    return np.vstack([z, -z])
