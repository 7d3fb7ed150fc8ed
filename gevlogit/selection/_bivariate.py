"""The bivariate normal distribution function, with its digits kept far into the tails."""

from __future__ import annotations

import numpy as np
from scipy import special

from gevlogit._types import Floats

#: Below this, Owen's formula has lost half its digits to cancellation.
_SMALL = 1e-6
#: Beyond this an argument is as good as infinite.
_FAR = 1e4


def _by_owen(h: Floats, k: Floats, rho: Floats) -> Floats:
    """Owen's (1956) reduction to his function T, which needs arguments other than zero."""
    h, k = (np.where(np.abs(x) < 1e-100, 1e-100, x) for x in (h, k))
    spread = np.sqrt((1 - rho) * (1 + rho))
    halves = (
        special.ndtr(a) / 2 - special.owens_t(a, (b - rho * a) / (a * spread))
        for a, b in ((h, k), (k, h))
    )
    return sum(halves) - 0.5 * (h * k < 0)


def _in_the_tail(h: Floats, k: Floats, rho: Floats) -> Floats:
    """The log of the value at ρ = −1 plus the integral of its slope in ρ, which is the density.

    No term is negative. The integral is over arcsin ρ, by a tanh-sinh rule on each side of the
    integrand's peak.
    """
    steps = np.linspace(-3.0, 3.0, 121)[:, None]
    nodes = special.expit(np.pi * np.sinh(steps))
    weights = 0.05 * np.pi * np.cosh(steps) * nodes * nodes[::-1]
    top = np.arcsin(rho)
    peak = np.minimum(np.arcsin(h * k / np.maximum(np.maximum(h * h, k * k), 1e-300)), top)
    low, high = special.log_ndtr(-np.maximum(h, k)), special.log_ndtr(np.minimum(h, k))
    with np.errstate(divide="ignore"):
        parts = [high + np.log(-np.expm1(np.minimum(low - high, 0.0)))]
        for start, end in ((-np.pi / 2, peak), (peak, top)):
            angle = start + (end - start) * nodes
            exponent = -(((h - k * np.sin(angle)) / np.cos(angle)) ** 2 + k * k) / 2
            area = special.logsumexp(exponent + np.log(weights), axis=0)
            parts.append(area + np.log((end - start) / (2 * np.pi)))
    return np.logaddexp.reduce(parts)


def log_bivariate_cdf(h: Floats, k: Floats, rho: Floats | float) -> Floats:
    """``ln Φ₂(h, k; ρ)``, for −1 < ρ < 1."""
    h, k, r = np.broadcast_arrays(np.clip(h, -_FAR, _FAR), np.clip(k, -_FAR, _FAR), rho)
    p = _by_owen(h, k, r)
    found, small = np.log(np.maximum(p, _SMALL)), p < _SMALL
    if small.any():
        found[small] = _in_the_tail(h[small], k[small], r[small])
    return found
