"""Lee's normal copula: what one case with an outcome adds to the log-likelihood.

Each term is a function of z = Φ⁻¹(P), the outcome's index x'b, ln σ (which a 0/1 outcome lacks) and
atanh ρ. Gradients and Hessians list those in that order, with the cases last.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from gevlogit._types import Floats
from gevlogit.selection._bivariate import log_bivariate_cdf
from gevlogit.shocks._arrays import inverse_mills

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class Terms:
    value: Floats
    gradient: Floats
    hessian: Floats


def normal_index(log_p: Floats) -> Floats:
    """``Φ⁻¹(P)``, kept finite where P is 1."""
    return special.ndtri_exp(np.minimum(log_p, -1e-300))


def log_density(x: Floats) -> Floats:
    return -x * x / 2 - _LOG_ROOT_TWO_PI


def _symmetric(lower: Sequence[Sequence[Floats | float]], n: int) -> Floats:
    matrix = np.empty((len(lower), len(lower), n))
    for i, row in enumerate(lower):
        for j, entry in enumerate(row):
            matrix[i, j] = matrix[j, i] = entry
    return matrix


def linear_terms(y: Floats, z: Floats, index: Floats, log_sigma: float, angle: float) -> Terms:
    """``ln φ(e)/σ + ln Φ(a)``, with ``e = (y − x'b)/σ`` and ``a = (z + ρe)/√(1 − ρ²)``."""
    sigma, cosh, sinh = np.exp(log_sigma), np.cosh(angle), np.sinh(angle)
    e, ones = (y - index) / sigma, np.ones(len(y))
    a = z * cosh + e * sinh
    log_cdf = special.log_ndtr(a)
    mills = inverse_mills(a)
    da = np.array([cosh * ones, -sinh / sigma * ones, -sinh * e, z * sinh + e * cosh])
    gradient = mills * da
    gradient[1] += e / sigma
    gradient[2] += e * e - 1
    lower = [
        [0.0],
        [0.0, -1 / sigma**2],
        [0.0, (mills * sinh - 2 * e) / sigma, (mills * sinh - 2 * e) * e],
        [mills * sinh, -mills * cosh / sigma, -mills * cosh * e, mills * a],
    ]
    hessian = _symmetric(lower, len(y))
    hessian -= (mills * (mills + a) * da)[:, None] * da
    return Terms(log_density(e) - log_sigma + log_cdf, gradient, hessian)


def binary_terms(y: Floats, z: Floats, index: Floats, angle: float) -> Terms:
    """``ln Φ₂(x'b, z; ρ)`` for a 1, and ``ln Φ₂(−x'b, z; −ρ)`` for a 0."""
    sign, cosh = 2 * y - 1, np.cosh(angle)
    h, rho = sign * index, sign * np.tanh(angle)
    value = log_bivariate_cdf(h, z, rho)
    h_given, z_given = (h - rho * z) * cosh, (z - rho * h) * cosh
    # The slopes of Φ₂ in z, h and ρ, each over Φ₂.
    by_z = np.exp(log_density(z) + special.log_ndtr(h_given) - value)
    by_h = np.exp(log_density(h) + special.log_ndtr(z_given) - value)
    by_rho = np.exp(log_density(z) + log_density(h_given) - value) * cosh
    gradient = np.array([by_z, sign * by_h, sign * by_rho / cosh**2])
    lower = [
        [-z * by_z - rho * by_rho],
        [sign * by_rho, -h * by_h - rho * by_rho],
        [
            -sign * by_rho * z_given / cosh,
            -by_rho * h_given / cosh,
            by_rho * (h * z - rho * (1 + z * z + h_given**2)) / cosh**2,
        ],
    ]
    return Terms(value, gradient, _symmetric(lower, len(y)) - gradient[:, None] * gradient)


def chance_of_one(index: Floats, log_p: Floats, rho: float) -> Floats:
    """The mean of a 0/1 outcome given an event of probability P, with ρ between the two."""
    possible = log_p > -np.inf
    z = normal_index(np.where(possible, log_p, 0.0))
    share = np.exp(log_bivariate_cdf(index, z, rho) - special.log_ndtr(z))
    return np.where(possible, np.minimum(share, 1.0), np.nan)
