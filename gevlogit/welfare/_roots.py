"""SciPy's bracketed root finder, for many increasing functions that may jump."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize.elementwise import find_root

from gevlogit._types import Floats, Ints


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
    if not len(resolution):
        return bracket[1], values[1]
    # SciPy takes one tolerance for all, so each x is in units of its own. A power of 2 is exact.
    unit = np.ldexp(1.0, np.frexp(resolution)[1] - 1)
    ends = bracket[0] / unit, bracket[1] / unit

    def in_units(z: Floats, which: Ints) -> Floats:
        # SciPy starts with the two ends, whose values are known.
        known = [value for end, value in zip(ends, values, strict=True) if np.array_equal(z, end)]
        value = known[0] if known else function(which, z * unit[which])
        return np.where(np.abs(value) <= noise[which], 0.0, value)

    tolerances = {"xatol": 2.0, "xrtol": 0.0, "fatol": 0.0}
    search = find_root(in_units, ends, args=(np.arange(len(unit)),), tolerances=tolerances)
    at_root = search.f_x == 0
    upper, value = search.bracket[1], search.f_bracket[1]
    return np.where(at_root, search.x, upper) * unit, np.where(at_root, 0.0, value)
