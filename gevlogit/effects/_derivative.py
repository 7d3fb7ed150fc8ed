"""The slope of a formula's factor in a data column, whatever code the factor runs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gevlogit._types import Floats

#: Steps, as powers of two times the column's spread.
_POWERS = range(-12, -45, -6)
_AGREEMENT = 1e-6


def derivative(function: Callable[[Floats], Floats], x: Floats) -> Floats:
    """The derivative of a function that maps each entry of ``x`` to a row of numbers.

    Each entry takes the longest step at which differences over one step and over two agree. On a
    kink that gives the mean of the two slopes. On a jump, or at the edge of the function's domain,
    it gives the slope on the smooth side. Where there is no finite slope the answer is NaN.
    A blank entry, which the function fills in, does not move and has the slope 0.
    """
    blank = np.isnan(x)
    present = np.zeros(1) if blank.all() else x[~blank]
    spread, size = float(np.ptp(present)), float(np.abs(present).max())
    if spread <= 1e-12 * size:
        spread = size or 1.0
    middle = function(x)
    slopes = np.full(middle.shape, np.nan)
    slopes[blank] = 0.0
    with np.errstate(all="ignore"):
        typical = (np.abs(middle - np.median(middle, axis=0))).mean(axis=0) / spread
        for power in _POWERS:
            # A power of two adds to x with next to no rounding.
            h = np.maximum(2.0 ** (np.floor(np.log2(spread)) + power), 4 * np.spacing(np.abs(x)))
            down2, down, up, up2 = (function(x + k * h) for k in (-2, -1, 1, 2))
            for near, far, order in (
                ((up - down) / 2, (up2 - down2) / 4, 2),
                (up - middle, (up2 - middle) / 2, 1),
                (middle - down, (middle - down2) / 2, 1),
            ):
                near, far = near / h[:, None], far / h[:, None]
                agree = np.abs(near - far) <= _AGREEMENT * (np.abs(near) + 1e-3 * typical)
                found = np.isnan(slopes) & agree & np.isfinite(near)
                slopes[found] = (near + (near - far) / (2**order - 1))[found]
            if not np.isnan(slopes).any():
                break
    return slopes
