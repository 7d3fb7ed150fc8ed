"""Lee's (1983) normal copula: what one case with an outcome adds to the log-likelihood.

The choice of a regime with probability P is written as a standard normal falling below
``z = Φ⁻¹(P)``, and the outcome's error has the correlation ρ with minus that normal. After a probit
z is the probit's own index, and this is Heckman's likelihood.

A case's term is a function of z, the outcome's index x'b, ln σ (which a 0/1 outcome lacks) and the
*angle* atanh ρ. The angle has no bounds, and ``cosh(angle) = 1/√(1 − ρ²)``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from gevlogit._types import Floats
from gevlogit.shocks._arrays import inverse_mills

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
#: A choice whose log probability is above this is certain, and its slopes are mere rounding.
_CERTAIN = -1e-14
#: Below this probability, Owen's formula has lost half its digits to cancellation.
_SMALL = 1e-6
#: Beyond this, an argument of the bivariate normal is as good as infinite.
_FAR = 1e4


@dataclass(frozen=True)
class CaseTerms:
    """Each case's log-likelihood, and its derivatives in ln P (or z), x'b, ln σ and the angle."""

    value: Floats
    #: As (argument, case).
    gradient: Floats
    #: As (argument, argument, case).
    hessian: Floats


def case_terms(y: Floats, log_p: Floats, index: Floats, error_params: Floats) -> CaseTerms:
    """Compute the terms of cases whose choice has the log probability ``log_p``.

    ``error_params`` holds ln σ and the angle, or for a 0/1 outcome the angle alone.
    """
    z = _normal_index(log_p)
    if len(error_params) == 1:
        terms = _binary_terms(y, z, index, *error_params)
    else:
        terms = _linear_terms(y, z, index, *error_params)

    # Change from z to ln P, in place: z' = P/φ(z), and z'' = z' + z z'².
    gradient, hessian = terms.gradient, terms.hessian
    slope = np.where(log_p < _CERTAIN, np.exp(log_p - _log_density(z)), 0.0)
    hessian[0, 0] += z * gradient[0]
    hessian[0] *= slope
    hessian[:, 0] *= slope
    gradient[0] *= slope
    hessian[0, 0] += gradient[0]
    return terms


def probability_of_one(index: Floats, log_p: Floats, rho: float) -> Floats:
    """Compute the mean of a 0/1 outcome given an event of probability P: ``Φ₂(x'b, z; ρ) / P``.

    It is NaN where the event cannot happen.
    """
    possible = log_p > -np.inf
    z = _normal_index(np.where(possible, log_p, 0.0))
    share = np.exp(log_bivariate_cdf(index, z, rho) - special.log_ndtr(z))
    return np.where(possible, np.minimum(share, 1.0), np.nan)


def _normal_index(log_p: Floats) -> Floats:
    """Compute ``Φ⁻¹(P)``, kept finite where P is 1."""
    return special.ndtri_exp(np.minimum(log_p, -1e-300))


def _log_density(x: Floats) -> Floats:
    return -x * x / 2 - _LOG_ROOT_TWO_PI


def _symmetric(lower: Sequence[Sequence[Floats | float]], n_cases: int) -> Floats:
    """Fill a symmetric (row, column, case) array from the rows of its lower triangle."""
    matrix = np.empty((len(lower), len(lower), n_cases))
    for i, row in enumerate(lower):
        for j, entry in enumerate(row):
            matrix[i, j] = matrix[j, i] = entry
    return matrix


def _linear_terms(y: Floats, z: Floats, index: Floats, log_sigma: float, angle: float) -> CaseTerms:
    """Compute ``ln φ(e)/σ + ln Φ(a)``, with ``e = (y − x'b)/σ`` and ``a = (z + ρe)/√(1 − ρ²)``.

    With λ = φ(a)/Φ(a), the gradient of ln Φ(a) is λ a', and its Hessian λ a'' − λ(λ + a) a' a'.
    """
    sigma, cosh, sinh = np.exp(log_sigma), np.cosh(angle), np.sinh(angle)
    e, ones = (y - index) / sigma, np.ones(len(y))
    a = z * cosh + e * sinh
    mills = inverse_mills(a)
    a_slopes = np.array([cosh * ones, -sinh / sigma * ones, -sinh * e, z * sinh + e * cosh])
    gradient = mills * a_slopes
    gradient[1] += e / sigma
    gradient[2] += e * e - 1
    # λ a'', plus the Hessian of the normal density's part.
    lower = [
        [0.0],
        [0.0, -1 / sigma**2],
        [0.0, (mills * sinh - 2 * e) / sigma, (mills * sinh - 2 * e) * e],
        [mills * sinh, -mills * cosh / sigma, -mills * cosh * e, mills * a],
    ]
    hessian = _symmetric(lower, len(y))
    hessian -= (mills * (mills + a) * a_slopes)[:, None] * a_slopes
    return CaseTerms(_log_density(e) - log_sigma + special.log_ndtr(a), gradient, hessian)


def _binary_terms(y: Floats, z: Floats, index: Floats, angle: float) -> CaseTerms:
    """Compute ``ln Φ₂(h, z; ρ)`` with h = x'b for a 1. For a 0, both h and ρ change sign.

    The slope of Φ₂ in z is ``φ(z) Φ((h − ρz)/√(1 − ρ²))``, likewise in h, and its slope in ρ is
    the bivariate density (Plackett 1954).
    """
    sign, cosh = 2 * y - 1, np.cosh(angle)
    h, rho = sign * index, sign * np.tanh(angle)
    value = log_bivariate_cdf(h, z, rho)
    h_given_z, z_given_h = (h - rho * z) * cosh, (z - rho * h) * cosh
    # The three slopes, each over Φ₂.
    by_z = np.exp(_log_density(z) + special.log_ndtr(h_given_z) - value)
    by_h = np.exp(_log_density(h) + special.log_ndtr(z_given_h) - value)
    by_rho = np.exp(_log_density(z) + _log_density(h_given_z) - value) * cosh
    gradient = np.array([by_z, sign * by_h, sign * by_rho / cosh**2])
    # The second derivatives of Φ₂, over Φ₂.
    lower = [
        [-z * by_z - rho * by_rho],
        [sign * by_rho, -h * by_h - rho * by_rho],
        [
            -sign * by_rho * z_given_h / cosh,
            -by_rho * h_given_z / cosh,
            by_rho * (h * z - rho * (1 + z * z + h_given_z**2)) / cosh**2,
        ],
    ]
    return CaseTerms(value, gradient, _symmetric(lower, len(y)) - gradient[:, None] * gradient)


# The bivariate normal. SciPy's has only an absolute accuracy, and a likelihood needs the tails.


def log_bivariate_cdf(h: Floats, k: Floats, rho: Floats | float) -> Floats:
    """Compute ``ln Φ₂(h, k; ρ)`` for −1 < ρ < 1, with its digits kept far into the tails."""
    h, k, r = np.broadcast_arrays(np.clip(h, -_FAR, _FAR), np.clip(k, -_FAR, _FAR), rho)
    p = _by_owens_t(h, k, r)
    log_p, small = np.log(np.maximum(p, _SMALL)), p < _SMALL
    if small.any():
        log_p[small] = _log_tail(h[small], k[small], r[small])
    return log_p


def _by_owens_t(h: Floats, k: Floats, rho: Floats) -> Floats:
    """Compute Φ₂ by Owen's (1956) reduction to his function T."""
    # The formula divides by its arguments.
    h, k = (np.where(np.abs(x) < 1e-100, 1e-100, x) for x in (h, k))
    conditional_sd = np.sqrt((1 - rho) * (1 + rho))

    def half(a: Floats, b: Floats) -> Floats:
        return special.ndtr(a) / 2 - special.owens_t(a, (b - rho * a) / (a * conditional_sd))

    return half(h, k) + half(k, h) - 0.5 * (h * k < 0)


def _log_tail(h: Floats, k: Floats, rho: Floats) -> Floats:
    """Compute ln Φ₂ from its value at ρ = −1 and the integral of its slope in ρ, the density.

    No term is negative, so nothing cancels. With ρ = sin t the integrand is
    ``exp(−((h − k sin t)²/cos²t + k²)/2) / 2π``. A tanh-sinh rule takes each side of its peak.
    """
    # The rule on (0, 1), whose nodes crowd towards both ends.
    steps = np.linspace(-3.0, 3.0, 121)[:, None]
    nodes = special.expit(np.pi * np.sinh(steps))
    weights = 0.05 * np.pi * np.cosh(steps) * nodes * nodes[::-1]

    top = np.arcsin(rho)
    peak = np.minimum(np.arcsin(h * k / np.maximum(np.maximum(h * h, k * k), 1e-300)), top)
    low, high = special.log_ndtr(-np.maximum(h, k)), special.log_ndtr(np.minimum(h, k))
    with np.errstate(divide="ignore"):
        # At ρ = −1 the value is Φ(h) − Φ(−k), or else zero.
        log_parts = [high + np.log(-np.expm1(np.minimum(low - high, 0.0)))]
        for start, end in ((-np.pi / 2, peak), (peak, top)):
            t = start + (end - start) * nodes
            exponent = -(((h - k * np.sin(t)) / np.cos(t)) ** 2 + k * k) / 2
            log_mean = special.logsumexp(exponent + np.log(weights), axis=0)
            log_parts.append(log_mean + np.log((end - start) / (2 * np.pi)))
    return np.logaddexp.reduce(log_parts)
