"""Means of functions of independent Gumbel shocks, tabulated once."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from gevlogit._types import Floats

#: The tables of truncated moments span these limits; above them truncation has no effect.
_LOWEST, _HIGHEST = -4.0, 36.0
_WIDEST = 24.0


def gumbel_rule(step: float, reach: float) -> tuple[Floats, Floats]:
    """Points and weights for a mean over a standard Gumbel, with an error near exp(−π²/step)."""
    points = np.arange(_LOWEST, reach, step)
    weights = np.exp(-points - np.exp(-points))
    return points, weights / weights.sum()


def standardised(shock: Floats, normal: bool) -> Floats:
    """A standard Gumbel shock less its mean, or the standard normal of the same rank."""
    if not normal:
        return shock - np.euler_gamma
    tail = np.exp(-np.minimum(shock, 600.0))
    return np.where(shock < 600.0, special.ndtri_exp(-tail), -special.ndtri_exp(-np.abs(shock)))


@cache
def _gain_table() -> CubicSpline:
    points, weights = gumbel_rule(0.2, 40.0)
    x = _WIDEST * np.linspace(0.002, 1.0, 800) ** 2
    surprise = np.expm1(x)
    g = standardised(surprise[:, None] + points, normal=True) @ weights
    return CubicSpline(x, g / -np.expm1(-surprise) * np.exp(-x / 2))


def normal_gain(log_p: Floats) -> Floats:
    """``g(P) / (1 − P)``, with g(P) the winner's mean normal score. It is smooth at P = 1."""
    x = np.minimum(np.log1p(-log_p), _WIDEST)
    return _gain_table()(x) * np.exp(x / 2)


@cache
def _moment_table(normal: bool) -> CubicSpline:
    points, weights = gumbel_rule(0.2, 40.0)
    limits = np.linspace(_LOWEST, _HIGHEST, 801)
    # exp(−ε) is exponential, so truncation only shifts it.
    values = standardised(-np.logaddexp(-limits[:, None], -points), normal)
    mean = values @ weights
    return CubicSpline(limits, np.column_stack([mean, (values - mean[:, None]) ** 2 @ weights]))


def truncated_moments(limit: Floats, normal: bool) -> tuple[Floats, Floats]:
    """The mean and the variance of the `standardised` value of a shock that lies below a limit."""
    moments = _moment_table(normal)(np.minimum(limit, _HIGHEST))
    return moments[..., 0], moments[..., 1]
