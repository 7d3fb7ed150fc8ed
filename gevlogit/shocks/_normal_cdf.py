"""The multivariate normal c.d.f., by fixed rules, so that it is smooth and repeatable.

Plackett's (1954) identity says that the derivative in a correlation is a bivariate density times a
c.d.f. of two dimensions fewer. Integrating it gives the c.d.f. to rounding error. Far in the lower
tail the terms cancel and leave no digits, so there `_normal_tail` takes over.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from gevlogit._types import Floats
from gevlogit.shocks._arrays import log
from gevlogit.shocks._normal_tail import log_tail_cdf, sampled_slopes
from gevlogit.shocks._quadrature import gauss_legendre

#: Beyond this many standard deviations a tail underflows.
_UNDERFLOW = 39.0
#: Limits are clipped here, so that their squares stay finite.
_FARTHEST = 1e100
#: The most numbers in a working array, beyond which the matrices are taken in halves.
_AT_ONCE = 1 << 18
#: Plackett's sum is kept if it is above this.
_LEAST = 1e-20
#: Its terms cancel, so it must also be above this part of their total size.
_LEAST_PART = 1e-6


def log_normal_cdf(limits: Floats, cov: Floats, keep_tiny: bool = True) -> Floats:
    """Return ``ln Pr(X ≤ limits)`` as (case,), for X of mean zero and covariance ``cov``.

    ``limits`` is (variable, case), and may be infinite. Unless ``keep_tiny``, a probability that is
    sure to underflow is not worked out, and gives −∞.
    """
    sd = np.sqrt(np.diag(cov))
    x, corr = limits / sd[:, None], cov / np.outer(sd, sd)
    result = np.full(x.shape[1], -np.inf)
    reach = np.inf if keep_tiny else _UNDERFLOW
    possible = (x > -reach).all(axis=0)
    # Cases in which the same limits bind, as told by the bits of a number, are taken together.
    patterns = (1 << np.arange(len(x))) @ (x < reach)
    for pattern in np.unique(patterns[possible]):
        cases = np.flatnonzero(possible & (patterns == pattern))
        binding = x[:, cases[0]] < reach
        clipped = np.clip(x[np.ix_(binding, cases)], -_FARTHEST, _FARTHEST)
        result[cases] = _log_standard_cdf(clipped, corr[np.ix_(binding, binding)])
    return result


def log_normal_cdf_slope(limits: Floats, cov: Floats, k: int, keep_tiny: bool = True) -> Floats:
    """Return the log of the derivative of ``Pr(X ≤ limits)`` in limit k, as (case,).

    The derivative is the density of X_k at its limit, times the others' c.d.f. given that value.
    """
    rest, variance = np.arange(len(cov)) != k, cov[k, k]
    counts = np.abs(limits[k]) < (np.inf if keep_tiny else _UNDERFLOW * math.sqrt(variance))
    at, loading = np.clip(limits[k], -_FARTHEST, _FARTHEST), cov[rest, k] / variance
    given = np.full(len(at), -np.inf)
    given[counts] = log_normal_cdf(
        (limits[rest] - loading[:, None] * at)[:, counts],
        cov[np.ix_(rest, rest)] - np.outer(loading, cov[k, rest]),
        keep_tiny,
    )
    return given - (at**2 / variance + math.log(2 * math.pi * variance)) / 2


def tail_slopes(limits: Floats, cov: Floats) -> Floats:
    """Estimate the gradient of `log_normal_cdf` at one case's limits (variable,) by sampling.

    Returns independent estimates, as (variable, estimate). Each is ``−Σ⁻¹ E[X | X ≤ limits]``, so
    their errors cancel when that mean is formed again.
    """
    binding = limits < np.inf
    sd = np.sqrt(np.diag(cov))[binding]
    x = np.clip(limits[binding] / sd, -_FARTHEST, _FARTHEST)
    standardised = sampled_slopes(x, cov[np.ix_(binding, binding)] / np.outer(sd, sd))
    slopes = np.zeros((len(limits), standardised.shape[1]))
    slopes[binding] = standardised / sd[:, None]
    return slopes


def log_normal_cdf_near_one(limits: Floats, cov: Floats) -> Floats:
    """Return `log_normal_cdf`, keeping the digits of one less the probability."""
    result = log_normal_cdf(limits, cov, keep_tiny=False)
    near = np.flatnonzero(result > -1e-3)
    # Split the complement by the first variable that exceeds its limit.
    outside = np.zeros(len(near))
    for k in range(len(cov)):
        signs = np.r_[np.ones(k), -1.0]
        flipped = cov[: k + 1, : k + 1] * np.outer(signs, signs)
        outside += np.exp(
            log_normal_cdf(signs[:, None] * limits[: k + 1, near], flipped, keep_tiny=False)
        )
    result[near] = np.log1p(-outside)
    return result


def _log_standard_cdf(x: Floats, corr: Floats) -> Floats:
    """Return the log c.d.f. at finite limits (variable, case), for variables of unit variance."""
    if len(x) < 2:
        return special.log_ndtr(x).sum(axis=0)
    value, size = _plackett(x[None], corr[None])[:, 0]
    result = log(np.clip(value, 0.0, 1.0))
    lost = np.flatnonzero(value < np.maximum(_LEAST, _LEAST_PART * size))
    result[lost] = log_tail_cdf(x[:, lost].T, corr)
    return result


def _plackett(x: Floats, corr: Floats) -> Floats:
    """Return the c.d.f. and the total size of its terms, as (2, matrix, case).

    ``x`` is (matrix, variable, case), and ``corr`` holds a correlation matrix for each. One
    variable's correlations grow from zero in proportion. Its multiple correlation with the rest is
    ``tanh s`` on the way. The integrand is then bounded within π/4 of the real s, which suits
    Gauss–Legendre.
    """
    n_matrices, n, _ = x.shape
    if n < 2:
        value = special.ndtr(x).prod(axis=1)
        return np.array([value, value])

    # The path is shortest for the variable that the others explain least.
    explained = 1 - 1 / np.diagonal(np.linalg.inv(corr), axis1=1, axis2=2)
    first = int(explained.max(axis=0).argmin())
    others = np.delete(np.arange(n), first)
    multiple = np.sqrt(np.clip(explained[:, first], 1e-30, 1 - 1e-15))[:, None]
    length = np.arctanh(multiple)
    # The error falls as exp(−2 n asinh(π / 2 length)), so this many points leave about 1e-13.
    points, weights = gauss_legendre(4 + math.ceil(14 / math.asinh(math.pi / 2 / length.max())))
    if n_matrices > 1 and x.size * len(points) > _AT_ONCE:
        halves = zip(np.array_split(x, 2), np.array_split(corr, 2), strict=True)
        return np.concatenate([_plackett(*half) for half in halves], axis=1)

    # The correlation matrices along the path, as (matrix, point, variable, variable).
    grown = np.tanh(length * points)
    weights = weights * length * (1 - grown**2) / multiple
    path = np.repeat(corr[:, None], len(points), axis=1)
    path[:, :, first, others] *= (grown / multiple)[..., None]
    path[:, :, others, first] = path[:, :, first, others]

    # Start where that variable is independent, and add the integral in each of its correlations.
    total = special.ndtr(x[:, first]) * _plackett(x[:, others], corr[:, others][:, :, others])
    for k in others[corr[:, first, others].any(axis=0)]:
        terms = _pair_derivative(x, path, first, k)
        rates = weights * corr[:, first, k, None]
        total += (np.array([rates, np.abs(rates)])[:, :, None] @ terms)[:, :, 0]
    return total


def _pair_derivative(x: Floats, corr: Floats, i: int, k: int) -> Floats:
    """Return the c.d.f.'s derivative in the correlation of i and k, and the size of its terms.

    It is ``φ₂(x_i, x_k; ρ) Pr(the rest ≤ their limits | X_i = x_i, X_k = x_k)``. ``corr`` is
    (matrix, point, variable, variable), and the result broadcasts to (2, matrix, point, case).
    """
    rho = corr[:, :, i, k, None]
    spread = np.sqrt(1 - rho**2)
    # The two variables as independent ones, and the loadings of the rest on those.
    z_i = x[:, None, i]
    z_k = (x[:, None, k] - rho * z_i) / spread
    density = np.exp(-0.5 * (z_i**2 + z_k**2)) / (2 * math.pi * spread)
    rest = np.delete(np.arange(x.shape[1]), [i, k])
    if not len(rest):
        return density
    on_i = corr[:, :, rest, i, None]
    on_k = (corr[:, :, rest, k, None] - rho[..., None] * on_i) / spread[..., None]
    # The distribution of the rest given the two.
    cov = corr[:, :, rest[:, None], rest] - on_i * on_i.swapaxes(2, 3) - on_k * on_k.swapaxes(2, 3)
    sd = np.sqrt(np.diagonal(cov, axis1=2, axis2=3))[..., None]
    limits = (x[:, None, rest] - on_i * z_i[:, :, None] - on_k * z_k[:, :, None]) / sd
    given = _plackett(np.concatenate(limits), np.concatenate(cov / sd / sd.swapaxes(2, 3)))
    return density * given.reshape(2, *density.shape)
