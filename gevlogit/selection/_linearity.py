"""Whether σ and ρ are near enough to linear in a correction's coefficients for the delta method.

With a those coefficients, ``σ² = s² + a'Qa`` and ``ρ = a'L / σ``. So σ has no slope where selection
is absent, and ρ levels off where it is strong. The check draws a from its normal approximation.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special, stats

from gevlogit._types import Bools, Floats

#: An error is rough if it is off by this factor, or if its 95% interval covers less than this.
_FACTOR, _COVERAGE = 1.15, 0.925
_DRAWS = 2**12


def _forms(at: Callable[[Floats], Floats], size: int) -> tuple[Floats, Floats]:
    """Q and L, from a function that gives ``a'Qa`` and then ``a'L``."""
    units = np.eye(size)
    single = np.array([at(unit) for unit in units])
    pairs = np.array([[at(one + other)[0] for one in units] for other in units])
    return (pairs - single[:, 0] - single[:, :1]) / 2, single[:, 1:]


def are_rough(
    at: Callable[[Floats], Floats], left: float, added: Floats, root: Floats, errors: Floats
) -> Bools:
    """For σ and each ρ, whether its error by the delta method would mislead.

    ``left`` is s², and ``root`` a factor of the covariance of the coefficients, ``added``.
    """
    if not np.isfinite(errors).all():
        return np.zeros(len(errors), dtype=bool)
    quadratic, linear = _forms(at, len(added))
    axes, lengths, _ = np.linalg.svd(root, full_matrices=False)
    root = axes * lengths @ axes.T

    def estimates(a: Floats) -> tuple[Floats, Floats]:
        """For each row of a: σ and ρ, and the variances that the delta method takes from a."""
        sigma = np.sqrt(left + (a @ quadratic * a).sum(axis=1, keepdims=True))
        rho, slopes, links = a @ linear / sigma, a @ quadratic @ root / sigma, root @ linear
        of_sigma = (slopes**2).sum(axis=1, keepdims=True)
        of_rho = (links**2).sum(axis=0) - 2 * rho * (slopes @ links) + rho**2 * of_sigma
        return np.hstack([sigma, rho]), np.hstack([of_sigma, of_rho / sigma**2])

    z = special.ndtri(stats.qmc.Sobol(len(added) + 1, seed=0).random(_DRAWS) + 2.0**-31)
    with np.errstate(invalid="ignore"):
        centre, own = estimates(added[None])
        values, variances = estimates(added + z[:, 1:] @ root)
        # The rest of the error, from the residuals and the first stage, is taken as linear.
        rest = np.maximum(errors**2 - own, 0.0)
        gaps = values - centre + z[:, :1] * np.sqrt(rest)
        coverage = (gaps**2 <= 1.96**2 * (variances + rest)).mean(axis=0)
    spread = np.nanstd(gaps, axis=0)
    return (spread > _FACTOR * errors) | (errors > _FACTOR * spread) | (coverage < _COVERAGE)
