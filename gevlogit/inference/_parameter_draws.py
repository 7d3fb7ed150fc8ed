"""Draws from the estimates' sampling distribution, as Krinsky and Robb propose.

They take the delta method's place for a figure that jumps with the parameters, such as the share
who gain from a policy, and so has no useful derivative.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from gevlogit._types import Floats
from gevlogit.inference._hypothesis import without_unit
from gevlogit.specification._integration_rules import sobol_uniforms
from gevlogit.specification._parameters import Parameters

#: The most that a draw changes the logarithm of a scale or a weight, so that neither overflows.
_WIDEST_LOG_CHANGE = 9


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
