"""The multivariate normal c.d.f. far in its lower tail. Cases come first.

The variables are integrated one after another under Botev's exponential tilt, which as a rule makes
the integrand nearly constant. Where one variable all but follows from others, its limit is a cliff
in the integrand. Gauss–Hermite rules miss those, so scrambled Sobol points check them there.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy import special, stats

from gevlogit._types import Floats, Ints
from gevlogit.shocks._accuracy import report_inaccuracy
from gevlogit.shocks._arrays import inverse_mills

_AT_ONCE = 1 << 16
#: The Gauss–Hermite points for each variable but the last, by the number of variables.
_POINTS = {2: 48, 3: 32, 4: 20, 5: 12, 6: 8, 7: 6}
MOST_VARIABLES = max(_POINTS)
#: An integrand is taken for constant if its variance is below this part of its squared mean.
_CONSTANT = 1e-4
#: The independent sets of Sobol points, and the sizes of a set that are tried, as powers of 2.
_SETS, _POWERS = 8, (8, 10, 12, 14, 16)
#: The relative standard error that ends the sampling, and the one that earns a warning.
_AIM, _TOO_ROUGH = 2.5e-4, 1e-3


def log_tilted(x: Floats, corr: Floats) -> Floats:
    """The log c.d.f. of standard normals, for limits (case, variable)."""
    n = len(corr)
    result, step = np.empty(len(x)), max(1, _AT_ONCE // _POINTS[n] ** (n - 1))
    for start in range(0, len(x), step):
        limits, factor, _, _ = _in_order(x[start : start + step], corr)
        tilt, own = _tilt(limits, factor), result[start : start + step]
        own[:], variance = _by_hermite(limits, factor, tilt)
        steep = np.abs(factor).max(axis=(1, 2)) > math.sqrt(_POINTS[n]) / 2
        for k in np.flatnonzero(steep & (variance > _CONSTANT)):
            level, ratios, _ = _by_sobol(limits[k], factor[k], tilt[k])
            if not is_plausible(own[k] - level, ratios - 1):
                own[k] = level
    return result


def sampled_slopes(x: Floats, corr: Floats) -> Floats:
    """The log c.d.f.'s gradient for one case, as (variable, set of points)."""
    limits, factor, order, sd = _in_order(x[None], corr)
    _, _, means = _by_sobol(limits[0], factor[0], _tilt(limits, factor)[0])
    return (-np.linalg.solve(factor[0].T, means) / sd.T)[np.argsort(order[0])]


def is_plausible(value: Floats, estimates: Floats) -> bool:
    """Whether a rule's value, which may have many more digits, agrees with the sets' estimates."""
    return bool((np.abs(value - estimates.mean(axis=-1)) <= 4 * _error(estimates)).all())


def _error(estimates: Floats) -> Floats:
    return estimates.std(axis=-1, ddof=1) / math.sqrt(_SETS)


def _tilted_point(room: Floats, mean: Floats, log_level: Floats) -> tuple[Floats, Floats]:
    """A quantile of N(mean, 1) below ``room``, and the log of its weight as a point of N(0, 1)."""
    log_mass = special.log_ndtr(room - mean)
    z = mean + special.ndtri_exp(log_mass + log_level)
    return z, log_mass + mean * (mean / 2 - z)


def _by_hermite(limits: Floats, factor: Floats, tilt: Floats) -> tuple[Floats, Floats]:
    """The log c.d.f. by a product rule, and the integrand's variance over its squared mean."""
    n_cases, n = limits.shape
    scores, weights = special.roots_hermitenorm(_POINTS[n])
    log_levels, log_weights = special.log_ndtr(scores), np.log(weights / weights.sum())
    # Each variable in turn branches every path so far into its own points.
    room, total, paths = limits[:, :, None], np.zeros((n_cases, 1)), np.zeros(1)
    for k in range(n - 1):
        z, gain = _tilted_point(room[:, 0, :, None], tilt[:, k, None, None], log_levels)
        room = room[:, 1:, :, None] - factor[:, k + 1 :, k, None, None] * z[:, None]
        room = room.reshape(n_cases, n - k - 1, -1)
        total = (total[..., None] + gain).reshape(n_cases, -1)
        paths = (paths[:, None] + log_weights).ravel()
    total += special.log_ndtr(room[:, 0])
    top = total.max(axis=1)
    heights, chances = np.exp(total - top[:, None]), np.exp(paths)
    mean = heights @ chances
    return top + np.log(mean), heights**2 @ chances / mean**2 - 1


@cache
def _log_sobol(power: int) -> Floats:
    """As (variable, set, point). The seeds are fixed, so the same limits give the same answer."""
    sets = [stats.qmc.Sobol(MOST_VARIABLES - 1, seed=k).random_base2(power) for k in range(_SETS)]
    return np.log(np.array(sets).transpose(2, 0, 1).copy() + 2.0**-31)


def _by_sobol(limits: Floats, factor: Floats, tilt: Floats) -> tuple[float, Floats, Floats]:
    """For one case: the log c.d.f., and by set its ratio to that and the independent variables'
    means, as (variable, set)."""
    for power in _POWERS:
        z, total = np.zeros((len(limits), _SETS, 2**power)), np.zeros((_SETS, 2**power))
        for k, log_levels in enumerate(_log_sobol(power)[: len(limits) - 1]):
            room = limits[k] - np.tensordot(factor[k, :k], z[:k], axes=1)
            z[k], gain = _tilted_point(room, tilt[k], log_levels)
            total += gain
        room = limits[-1] - np.tensordot(factor[-1], z, axes=1)
        z[-1] = -inverse_mills(room)
        total += special.log_ndtr(room)
        level = float(special.logsumexp(total)) - math.log(total.size)
        weights = np.exp(total - level)
        ratios = weights.mean(axis=1)
        if _error(ratios) < _AIM:
            break
    if not _error(ratios) < _TOO_ROUGH:
        report_inaccuracy(
            "cov is so nearly singular that some tiny probabilities, and figures given those "
            "choices, are inaccurate. Add a little to its diagonal, or give an alternative that is "
            "not on offer the utility -np.inf.",
            f"They may be off by {3 * _error(ratios):.1%}.",
        )
    return level, ratios, (z * weights).mean(axis=2) / np.maximum(ratios, 1e-300)


def _in_order(x: Floats, corr: Floats) -> tuple[Floats, Floats, Ints, Floats]:
    """Limits and a Cholesky factor of unit diagonal, with the most binding variables first.

    Also that order, and the diagonal by which both were divided.
    """

    def arranged(order: Ints) -> tuple[Floats, Floats, Ints, Floats]:
        root = np.linalg.cholesky(corr[order[:, :, None], order[:, None]])
        sd = np.diagonal(root, axis1=1, axis2=2)
        return np.take_along_axis(x, order, axis=1) / sd, root / sd[..., None], order, sd

    limits, factor, order, sd = arranged(np.argsort(x, axis=1))
    ranks = np.argsort(-_pull(limits, factor) / sd, axis=1, kind="stable")
    return arranged(np.take_along_axis(order, ranks, axis=1))


def _tilt(limits: Floats, factor: Floats) -> Floats:
    pull = _pull(limits, factor)
    return pull - np.einsum("ckj,ck->cj", factor, pull)


def _pull(limits: Floats, factor: Floats) -> Floats:
    """The Mills ratios λ at Botev's saddle point, where ``w = limits + (DD' − I) λ(w)``."""
    identity = np.eye(limits.shape[1])
    coupling = factor @ factor.swapaxes(1, 2) - identity

    def height(w: Floats) -> tuple[Floats, Floats]:
        """A function that is convex in λ and least at that point, and its rounding error."""
        ratio = inverse_mills(w)
        pushed = np.abs(coupling) @ ratio[..., None]
        terms = ratio * ((coupling @ ratio[..., None])[..., 0] / 2 + limits - w)
        size = ratio * (pushed[..., 0] + np.abs(limits) + np.abs(w))
        return (terms + special.log_ndtr(w)).sum(axis=1), 1e-12 * (1 + size.sum(axis=1))

    w = limits.copy()
    for _ in range(200):
        ratio = inverse_mills(w)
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
