"""A bracketed root finder for many increasing functions at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gevlogit._types import Floats, Ints

_MAX_STEPS = 200


def first_crossing(
    function: Callable[[Ints, Floats], Floats],
    bracket: tuple[Floats, Floats],
    values: tuple[Floats, Floats],
    resolution: Floats,
    noise: Floats,
) -> tuple[Floats, Floats]:
    """Where each function first reaches zero, and its value there, by Chandrupatla's method.

    ``function(which, x)`` is negative at the bracket's lower end and not at its upper end. It may
    jump or be infinite: a search that ends on a jump returns the point just above it. A search
    stops when the bracket is narrower than twice ``resolution``, or the value is within ``noise``.
    """
    (a, b), (fa, fb) = bracket, values
    root, value = b.copy(), fb.copy()
    which: Ints = np.arange(len(a))
    share: Floats = fa / (fa - fb)
    share[~np.isfinite(fa - fb)] = 0.5
    for _ in range(_MAX_STEPS):
        if not len(which):
            break
        least = np.minimum(resolution[which] / np.abs(b - a), 0.5)
        x = a + np.clip(share, least, 1 - least) * (b - a)
        fx = function(which, x)
        same = (fx < 0) == (fa < 0)
        c, fc = np.where(same, a, b), np.where(same, fa, fb)
        b, fb = np.where(same, b, a), np.where(same, fb, fa)
        a, fa = x, fx

        close = np.abs(fa) <= noise[which]
        newest = close | (fa >= 0)
        root[which], value[which] = np.where(newest, a, b), np.where(newest, fa, fb)

        along, rise = (a - b) / (c - b), (fa - fb) / (fc - fb)
        smooth = (rise**2 < along) & ((1 - rise) ** 2 < 1 - along)
        quadratic = (fa / (fb - fa)) * (fc / (fb - fc))
        quadratic += (c - a) / (b - a) * (fa / (fc - fa)) * (fb / (fc - fb))
        share = np.where(smooth, quadratic, 0.5)

        going = ~close & (np.abs(b - a) > 2 * resolution[which])
        which = which[going]
        a, b, fa, fb, share = (array[going] for array in (a, b, fa, fb, share))
    return root, value
