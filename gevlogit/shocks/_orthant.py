"""The multivariate normal c.d.f., by fixed rules that are smooth in the limits. Cases come last.

Plackett's identity, that the derivative in a correlation is a bivariate density times a
c.d.f. of two dimensions fewer, gives it to rounding error. Far in the lower tail that leaves no
digits, so there the variables are integrated one after another, under Botev's exponential
tilt, which makes the integrand nearly constant.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from gevlogit._types import Floats
from gevlogit.shocks._arrays import log
from gevlogit.shocks._quadrature import gauss_legendre

#: Beyond this many standard deviations a tail underflows.
_UNDERFLOW = 39.0
#: Limits are clipped here, so that their squares stay finite.
_FARTHEST = 1e100
_AT_ONCE = 1 << 16
#: Plackett's sum is kept if it is above this, and above this part of its terms' total size.
_LEAST, _LEAST_PART = 1e-20, 1e-6
#: The tilted rule's points for each variable but the last, by the number of variables.
_TILTED_POINTS = {2: 48, 3: 32, 4: 20, 5: 12, 6: 8, 7: 6}
MOST_VARIABLES = max(_TILTED_POINTS)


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
    step = max(1, _AT_ONCE // _TILTED_POINTS[len(x)] ** (len(x) - 1))
    for start in range(0, len(lost), step):
        cases = lost[start : start + step]
        result[cases] = _log_tilted(x[:, cases].T, corr)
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


def _log_tilted(x: Floats, corr: Floats) -> Floats:
    """The log c.d.f. for limits (case, variable), by a product of Gauss–Hermite rules."""
    n_cases, n = x.shape
    limits, factor = _in_order(x, corr)
    tilt = _tilt(limits, factor)
    scores, weights = special.roots_hermitenorm(_TILTED_POINTS[n])
    log_levels, log_weights = special.log_ndtr(scores), np.log(weights / weights.sum())
    # Each variable in turn branches every path so far into its own points.
    room, total = limits[:, :, None], np.zeros((n_cases, 1))
    for k in range(n - 1):
        mean = tilt[:, k, None, None]
        log_mass = special.log_ndtr(room[:, 0, :, None] - mean)
        z = mean + special.ndtri_exp(log_mass + log_levels)
        total = total[..., None] + log_mass + mean * (mean / 2 - z) + log_weights
        room = room[:, 1:, :, None] - factor[:, k + 1 :, k, None, None] * z[:, None]
        room, total = room.reshape(n_cases, n - k - 1, -1), total.reshape(n_cases, -1)
    return special.logsumexp(total + special.log_ndtr(room[:, 0]), axis=1)


def _in_order(x: Floats, corr: Floats) -> tuple[Floats, Floats]:
    """Limits and a Cholesky factor of unit diagonal, with the most binding variables first."""
    order = np.argsort(x, axis=1)
    for _ in range(2):
        root = np.linalg.cholesky(corr[order[:, :, None], order[:, None]])
        sd = np.diagonal(root, axis1=1, axis2=2)
        limits, factor = np.take_along_axis(x, order, axis=1) / sd, root / sd[..., None]
        pull = _pull(limits, factor) / sd
        order = np.take_along_axis(order, np.argsort(-pull, axis=1, kind="stable"), axis=1)
    return limits, factor


def _tilt(limits: Floats, factor: Floats) -> Floats:
    pull = _pull(limits, factor)
    return pull - np.einsum("ckj,ck->cj", factor, pull)


def _pull(limits: Floats, factor: Floats) -> Floats:
    """The Mills ratios λ at Botev's saddle point, where ``w = limits + (DD' − I) λ(w)``."""
    identity = np.eye(limits.shape[1])
    coupling = factor @ factor.swapaxes(1, 2) - identity
    w = limits.copy()
    for _ in range(50):
        ratio = math.sqrt(2 / math.pi) / special.erfcx(-w / math.sqrt(2))
        rate = np.where(w < -1e3, 1 - 1 / (1 + w**2), ratio * (w + ratio))
        gap = w - limits - (coupling @ ratio[..., None])[..., 0]
        step = np.linalg.solve(identity + coupling * rate[:, None], gap[..., None])[..., 0]
        w -= step
        if (np.abs(step) <= 1e-9 * (1 + np.abs(w))).all():
            break
    return ratio
