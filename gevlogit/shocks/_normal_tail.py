"""The multivariate normal c.d.f. far in its lower tail. Cases come first in these arrays.

Write ``X = D Z`` with Z independent and D lower triangular. Then each Z_k in turn has an upper
limit given those before it. Each is integrated under a normal of shifted mean, the minimax tilt of
Botev (2017), which as a rule makes the integrand nearly constant. Where one variable all but
follows from others, its limit is a cliff in the integrand. Gauss–Hermite rules miss cliffs, so
scrambled Sobol points check them there.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy import special, stats

from gevlogit._findings import warn_of_inaccuracy
from gevlogit._types import Floats, Ints
from gevlogit.shocks._arrays import inverse_mills

#: The most numbers in a working array.
_AT_ONCE = 1 << 16
#: The Gauss–Hermite points for each variable but the last, by the number of variables.
_POINTS = {2: 48, 3: 32, 4: 20, 5: 12, 6: 8, 7: 6}
MOST_VARIABLES = max(_POINTS)
#: An integrand is taken for constant if its variance is below this part of its squared mean.
_CONSTANT = 1e-4
#: The independent sets of Sobol points, whose scatter measures their error.
_SETS = 8
#: The sizes of a set that are tried in turn, as powers of 2.
_SOBOL_POWERS = (8, 10, 12, 14, 16)
#: The relative standard error that ends the sampling.
_AIM = 2.5e-4
#: The relative standard error that earns a warning.
_TOO_ROUGH = 1e-3


def log_tail_cdf(x: Floats, corr: Floats) -> Floats:
    """Return the log c.d.f. (case,) at limits (case, variable), for variables of unit variance."""
    n = len(corr)
    result, step = np.empty(len(x)), max(1, _AT_ONCE // _POINTS[n] ** (n - 1))
    for start in range(0, len(x), step):
        limits, factor, _, _ = _in_order(x[start : start + step], corr)
        tilt, log_cdf = _tilt(limits, factor), result[start : start + step]
        log_cdf[:], variance = _by_hermite(limits, factor, tilt)
        # Where a cliff may lie between the points, the rule stands only if sampling agrees.
        steep = np.abs(factor).max(axis=(1, 2)) > math.sqrt(_POINTS[n]) / 2
        for k in np.flatnonzero(steep & (variance > _CONSTANT)):
            sampled, ratios, _ = _by_sobol(limits[k], factor[k], tilt[k])
            if not is_plausible(log_cdf[k] - sampled, ratios - 1):
                log_cdf[k] = sampled
    return result


def sampled_slopes(x: Floats, corr: Floats) -> Floats:
    """Estimate the log c.d.f.'s gradient at one case's limits, as (variable, set of points)."""
    limits, factor, order, sd = _in_order(x[None], corr)
    _, _, means = _by_sobol(limits[0], factor[0], _tilt(limits, factor)[0])
    return (-np.linalg.solve(factor[0].T, means) / sd.T)[np.argsort(order[0])]


def is_plausible(value: Floats, estimates: Floats) -> bool:
    """Tell whether a rule's value is within four standard errors of the sets' estimates (..., set).

    If so it is to be preferred, since it may have many more digits.
    """
    return bool((np.abs(value - estimates.mean(axis=-1)) <= 4 * _standard_error(estimates)).all())


def _standard_error(estimates: Floats) -> Floats:
    """Return the standard error of the mean of estimates (..., set)."""
    return estimates.std(axis=-1, ddof=1) / math.sqrt(_SETS)


def _tilted_point(room: Floats, mean: Floats, log_level: Floats) -> tuple[Floats, Floats]:
    """Return the quantile ``exp(log_level)`` of N(mean, 1) truncated above at ``room``.

    Also returns the log of its importance weight, ``Φ(room − mean) φ(z) / φ(z − mean)``.
    """
    log_mass = special.log_ndtr(room - mean)
    z = mean + special.ndtri_exp(log_mass + log_level)
    return z, log_mass + mean * (mean / 2 - z)


def _by_hermite(limits: Floats, factor: Floats, tilt: Floats) -> tuple[Floats, Floats]:
    """Integrate by a product of Gauss–Hermite rules, for the arrays that `_in_order` returns.

    Returns each case's log c.d.f., and its integrand's variance over its squared mean.
    """
    n_cases, n = limits.shape
    scores, weights = special.roots_hermitenorm(_POINTS[n])
    log_levels, log_weights = special.log_ndtr(scores), np.log(weights / weights.sum())
    # Each variable in turn branches every path so far into its log_cdf points.
    room, total, paths = limits[:, :, None], np.zeros((n_cases, 1)), np.zeros(1)
    for k in range(n - 1):
        z, gain = _tilted_point(room[:, 0, :, None], tilt[:, k, None, None], log_levels)
        room = room[:, 1:, :, None] - factor[:, k + 1 :, k, None, None] * z[:, None]
        room = room.reshape(n_cases, n - k - 1, -1)
        total = (total[..., None] + gain).reshape(n_cases, -1)
        paths = (paths[:, None] + log_weights).ravel()
    total += special.log_ndtr(room[:, 0])
    top = total.max(axis=1)
    heights, path_weights = np.exp(total - top[:, None]), np.exp(paths)
    mean = heights @ path_weights
    return top + np.log(mean), heights**2 @ path_weights / mean**2 - 1


@cache
def _log_sobol(power: int) -> Floats:
    """Return the logs of ``2**power`` Sobol points in each set, as (variable, set, point).

    The seeds are fixed, so the same limits give the same answer.
    """
    sets = [stats.qmc.Sobol(MOST_VARIABLES - 1, seed=k).random_base2(power) for k in range(_SETS)]
    return np.log(np.array(sets).transpose(2, 0, 1).copy() + 2.0**-31)


def _by_sobol(limits: Floats, factor: Floats, tilt: Floats) -> tuple[float, Floats, Floats]:
    """Integrate one case on ever more Sobol points, until the sets agree.

    Returns the log c.d.f., each set's ratio to that c.d.f., and the means of Z as (variable, set).
    """
    for power in _SOBOL_POWERS:
        z, total = np.zeros((len(limits), _SETS, 2**power)), np.zeros((_SETS, 2**power))
        for k, log_levels in enumerate(_log_sobol(power)[: len(limits) - 1]):
            room = limits[k] - np.tensordot(factor[k, :k], z[:k], axes=1)
            z[k], gain = _tilted_point(room, tilt[k], log_levels)
            total += gain
        room = limits[-1] - np.tensordot(factor[-1], z, axes=1)
        # The last variable is integrated exactly, and stands at its truncated mean.
        z[-1] = -inverse_mills(room)
        total += special.log_ndtr(room)
        sampled = float(special.logsumexp(total)) - math.log(total.size)
        weights = np.exp(total - sampled)
        ratios = weights.mean(axis=1)
        if _standard_error(ratios) < _AIM:
            break
    if not _standard_error(ratios) < _TOO_ROUGH:
        warn_of_inaccuracy(
            "cov is so nearly singular that some tiny probabilities, and figures given those "
            "choices, are inaccurate. Add a little to its diagonal, or give an alternative that is "
            "not on offer the utility -np.inf.",
            f"They may be off by {3 * _standard_error(ratios):.1%}.",
        )
    return sampled, ratios, (z * weights).mean(axis=2) / np.maximum(ratios, 1e-300)


def _in_order(x: Floats, corr: Floats) -> tuple[Floats, Floats, Ints, Floats]:
    """Put each case's most binding variables first, and divide each by its conditional deviation.

    Returns the limits (case, variable), the factor D (case, variable, variable), which then has a
    unit diagonal, the order of the variables, and the deviations.
    """

    def arranged(order: Ints) -> tuple[Floats, Floats, Ints, Floats]:
        cholesky = np.linalg.cholesky(corr[order[:, :, None], order[:, None]])
        sd = np.diagonal(cholesky, axis1=1, axis2=2)
        return np.take_along_axis(x, order, axis=1) / sd, cholesky / sd[..., None], order, sd

    # Sort by the limits, and then again by how hard each binds at the saddle point.
    limits, factor, order, sd = arranged(np.argsort(x, axis=1))
    ranks = np.argsort(-_saddle_mills_ratios(limits, factor) / sd, axis=1, kind="stable")
    return arranged(np.take_along_axis(order, ranks, axis=1))


def _tilt(limits: Floats, factor: Floats) -> Floats:
    """Return the means ``(I − D′) λ`` under which Z is integrated, as (case, variable)."""
    ratios = _saddle_mills_ratios(limits, factor)
    return ratios - np.einsum("ckj,ck->cj", factor, ratios)


def _saddle_mills_ratios(limits: Floats, factor: Floats) -> Floats:
    """Solve ``w = limits + (DD′ − I) λ(w)`` by damped Newton steps, and return λ(w).

    Here λ is the inverse Mills ratio, and the solution is Botev's saddle point.
    """
    identity = np.eye(limits.shape[1])
    coupling = factor @ factor.swapaxes(1, 2) - identity

    def height(w: Floats) -> tuple[Floats, Floats]:
        """Return a function that is convex in λ and least at that point, and its rounding."""
        ratio = inverse_mills(w)
        pushed = np.abs(coupling) @ ratio[..., None]
        terms = ratio * ((coupling @ ratio[..., None])[..., 0] / 2 + limits - w)
        size = ratio * (pushed[..., 0] + np.abs(limits) + np.abs(w))
        return (terms + special.log_ndtr(w)).sum(axis=1), 1e-12 * (1 + size.sum(axis=1))

    w = limits.copy()
    for _ in range(200):
        ratio = inverse_mills(w)
        # Minus the derivative of λ(w), by its asymptote where the exact form cancels.
        rate = np.where(w < -1e3, 1 - 1 / (1 + w**2), ratio * (w + ratio))
        gap = w - limits - (coupling @ ratio[..., None])[..., 0]
        step = np.linalg.solve(identity + coupling * rate[:, None], gap[..., None])[..., 0]
        if (np.abs(step) <= 1e-9 * (1 + np.abs(w))).all():
            break
        # Whole steps can go round in a cycle.
        here, rounding = height(w)
        for _ in range(30):
            if not (rises := height(w - step)[0] > here + rounding).any():
                break
            step[rises] /= 2
        w -= step
    return ratio
