"""Fieller's interval for a ratio of two estimates that are jointly normal."""

from __future__ import annotations

import numpy as np

from gevlogit._types import Floats


def fieller(
    estimate: Floats, error: Floats, denominator: Floats, z: float
) -> tuple[Floats, Floats]:
    """The values t for which ``N − t D = 0`` is not rejected; the whole line if unbounded.

    ``denominator`` holds the variance of ln D and its covariance with the estimate ``N / D``.
    """
    variance, covariance = z**2 * denominator
    bounded = variance < 1
    room = np.where(bounded, 1 - variance, 1.0)
    centre = estimate - covariance / room
    margin = np.where(bounded, np.sqrt(covariance**2 + room * (z * error) ** 2) / room, np.inf)
    return centre - margin, centre + margin
