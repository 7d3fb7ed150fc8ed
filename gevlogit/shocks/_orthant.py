"""The multivariate normal c.d.f., by fixed rules. Cases come last.

Plackett's identity, that the derivative in a correlation is a bivariate density times a
c.d.f. of two dimensions fewer, gives it to rounding error. Far in the lower tail that leaves no
digits, so there `_tilted` takes over.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from gevlogit._types import Floats
from gevlogit.shocks._arrays import log
from gevlogit.shocks._quadrature import gauss_legendre
from gevlogit.shocks._tilted import log_tilted, sampled_slopes

#: Beyond this many standard deviations a tail underflows.
_UNDERFLOW = 39.0
#: Limits are clipped here, so that their squares stay finite.
_FARTHEST = 1e100
_AT_ONCE = 1 << 16
#: Plackett's sum is kept if it is above this, and above this part of its terms' total size.
_LEAST, _LEAST_PART = 1e-20, 1e-6


def log_orthant(limits: Floats, cov: Floats, tiny: bool = True) -> Floats:
    """``ln Pr(X ≤ limits)`` for X of mean zero. Limits are (variable, case) and may be infinite.

    Unless ``tiny``, a probability that is sure to underflow is not worked out, and gives −∞.
    """
    sd = np.sqrt(np.diag(cov))
    x, corr = limits / sd[:, None], cov / np.outer(sd, sd)
    result = np.full(x.shape[1], -np.inf)
    reach = np.inf if tiny else _UNDERFLOW
    possible = (x > -reach).all(axis=0)
    patterns = (1 << np.arange(len(x))) @ (x < reach)
    for pattern in np.unique(patterns[possible]):
        cases = np.flatnonzero(possible & (patterns == pattern))
        bound = x[:, cases[0]] < reach
        some = np.clip(x[np.ix_(bound, cases)], -_FARTHEST, _FARTHEST)
        result[cases] = _log_standard(some, corr[np.ix_(bound, bound)])
    return result


def log_orthant_slope(limits: Floats, cov: Floats, k: int, tiny: bool = True) -> Floats:
    """The log of the derivative of ``Pr(X ≤ limits)`` in limit k."""
    rest, variance = np.arange(len(cov)) != k, cov[k, k]
    counts = np.abs(limits[k]) < (np.inf if tiny else _UNDERFLOW * math.sqrt(variance))
    at, loading = np.clip(limits[k], -_FARTHEST, _FARTHEST), cov[rest, k] / variance
    given = np.full(len(at), -np.inf)
    given[counts] = log_orthant(
        (limits[rest] - loading[:, None] * at)[:, counts],
        cov[np.ix_(rest, rest)] - np.outer(loading, cov[k, rest]),
        tiny,
    )
    return given - (at**2 / variance + math.log(2 * math.pi * variance)) / 2


def tail_slopes(limits: Floats, cov: Floats) -> Floats:
    """Independent estimates of one case's gradient of `log_orthant`, as (variable, estimate).

    They are ``−Σ⁻¹ E[X | X ≤ limits]``, so their errors cancel when that mean is formed again.
    """
    bound = limits < np.inf
    sd = np.sqrt(np.diag(cov))[bound]
    x = np.clip(limits[bound] / sd, -_FARTHEST, _FARTHEST)
    own = sampled_slopes(x, cov[np.ix_(bound, bound)] / np.outer(sd, sd))
    slopes = np.zeros((len(limits), own.shape[1]))
    slopes[bound] = own / sd[:, None]
    return slopes


def log_orthant_near_one(limits: Floats, cov: Floats) -> Floats:
    """As `log_orthant`, but keeping the digits of one less the probability."""
    result = log_orthant(limits, cov, tiny=False)
    near = np.flatnonzero(result > -1e-3)
    # Split the complement by the first variable that exceeds its limit.
    outside = np.zeros(len(near))
    for k in range(len(cov)):
        signs = np.r_[np.ones(k), -1.0]
        flipped = cov[: k + 1, : k + 1] * np.outer(signs, signs)
        outside += np.exp(log_orthant(signs[:, None] * limits[: k + 1, near], flipped, tiny=False))
    result[near] = np.log1p(-outside)
    return result


def _log_standard(x: Floats, corr: Floats) -> Floats:
    if len(x) < 2:
        return special.log_ndtr(x).sum(axis=0)
    value, size = _plackett(x[None], corr[None])[:, 0]
    result = log(np.clip(value, 0.0, 1.0))
    lost = np.flatnonzero(value < np.maximum(_LEAST, _LEAST_PART * size))
    result[lost] = log_tilted(x[:, lost].T, corr)
    return result


def _plackett(x: Floats, corr: Floats) -> Floats:
    """The c.d.f. and the total size of its terms, for limits (matrix, variable, case).

    One variable's correlations grow from zero in proportion. Its multiple correlation with the
    rest is ``tanh s`` on the way, and the integrand is then bounded within π/4 of the real s.
    """
    n_matrices, n, _ = x.shape
    if n < 2:
        value = special.ndtr(x).prod(axis=1)
        return np.array([value, value])
    explained = 1 - 1 / np.diagonal(np.linalg.inv(corr), axis1=1, axis2=2)
    first = int(explained.max(axis=0).argmin())
    others = np.delete(np.arange(n), first)
    multiple = np.sqrt(np.clip(explained[:, first], 1e-30, 1 - 1e-15))[:, None]
    length = np.arctanh(multiple)
    points, weights = gauss_legendre(4 + math.ceil(14 / math.asinh(math.pi / 2 / length.max())))
    if n_matrices > 1 and x.size * len(points) > 4 * _AT_ONCE:
        halves = zip(np.array_split(x, 2), np.array_split(corr, 2), strict=True)
        return np.concatenate([_plackett(*half) for half in halves], axis=1)

    grown = np.tanh(length * points)
    weights = weights * length * (1 - grown**2) / multiple
    path = np.repeat(corr[:, None], len(points), axis=1)
    path[:, :, first, others] *= (grown / multiple)[..., None]
    path[:, :, others, first] = path[:, :, first, others]

    total = special.ndtr(x[:, first]) * _plackett(x[:, others], corr[:, others][:, :, others])
    for k in others[corr[:, first, others].any(axis=0)]:
        terms = _pair_derivative(x, path, first, k)
        rates = weights * corr[:, first, k, None]
        total += (np.array([rates, np.abs(rates)])[:, :, None] @ terms)[:, :, 0]
    return total


def _pair_derivative(x: Floats, corr: Floats, i: int, k: int) -> Floats:
    """The c.d.f.'s derivative in one correlation, and its size. ``corr`` has an axis of points."""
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
    cov = corr[:, :, rest[:, None], rest] - on_i * on_i.swapaxes(2, 3) - on_k * on_k.swapaxes(2, 3)
    sd = np.sqrt(np.diagonal(cov, axis1=2, axis2=3))[..., None]
    limits = (x[:, None, rest] - on_i * z_i[:, :, None] - on_k * z_k[:, :, None]) / sd
    given = _plackett(np.concatenate(limits), np.concatenate(cov / sd / sd.swapaxes(2, 3)))
    return density * given.reshape(2, *density.shape)
