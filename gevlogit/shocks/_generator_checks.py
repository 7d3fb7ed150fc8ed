"""Trying a user's generating function at fixed points: is it a distribution, and can it be used?

McFadden's conditions (Train 2009, section 4.6) are that G is positive, homogeneous, unbounded in
each alternative, and has mixed derivatives of alternating sign. The numerical methods also need it
to be smooth, to take complex numbers, and to keep its digits. `_generator` explains *depths*.
"""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from gevlogit._limits import check_cells
from gevlogit._types import Floats
from gevlogit.shocks._arguments import brief
from gevlogit.shocks._generator import LEAST_LOG_Y, WIDE_GAP, Function, GeneratingFunction, evaluate

#: The random points at which each property is tried.
_POINTS = 61
#: The most alternatives in one mixed difference, which needs G at 2 to this power of points.
_MOST_CROSSED = 8
#: What underflows lies deeper than this, and so has a probability below 1e-13.
_LEAST_REACH = 30.0
#: The numbers held for each pair of alternatives by `_check_smooth`, the largest of the checks.
_HELD_BY_PAIR = 1000


def read_generator(function: Function, width: int) -> GeneratingFunction:
    """Check a user's G of ``width`` alternatives, and return it with what the checks learned."""
    if not callable(function):
        raise TypeError(
            "generator must be a function of y = exp(u), as in lambda y: y.sum(axis=-1), not a "
            f"{type(function).__name__}."
        )
    check_cells(
        "The test of the generator",
        (_HELD_BY_PAIR, width, width),
        "For this many alternatives use NestedGEV or CrossNestedGEV.",
    )
    rng = np.random.default_rng(0)
    # The number of points differs from the width, so that a confusion of the axes shows.
    points = rng.normal(size=(width, _POINTS + (width == _POINTS)))
    delta = _degree_to_scale(function, points)
    generator = GeneratingFunction(function, delta, _locations(function, width, delta))
    depths = np.abs(points) * np.geomspace(0.1, 5, points.shape[1])
    _check_complex(generator, depths)
    _check_signs(generator, rng)
    reach = _reach(generator)
    _check_smooth(generator, depths[:, -8:])
    return replace(generator, reach=reach)


def _positive_values(function: Function, log_y: Floats) -> Floats:
    """Evaluate G at ln y (J, point), and refuse a value that is not positive and finite."""
    values = evaluate(function, log_y)
    if values.dtype.kind != "f" or values.dtype.itemsize < 8:
        raise TypeError(f"generator(y) must be real and of double precision, not {values.dtype}.")
    bad = ~((values > 0) & (values < np.inf))
    if bad.any():
        raise ValueError(
            f"generator(y) must be positive and finite, but it is {values[bad][0]:g} at "
            f"y = {brief(np.exp(log_y[:, bad][:, 0]))}."
        )
    return values


def _degree_to_scale(function: Function, log_y: Floats) -> float:
    """Return δ, where ``G(c y) = c^(1/δ) G(y)``, and refuse a G that is not homogeneous."""
    shifts = np.resize([1.0, -1.0, 0.3, -3.0], log_y.shape[1])
    growth = _positive_values(function, log_y + shifts) / _positive_values(function, log_y)
    degrees = np.log(growth) / shifts
    degree = float(np.median(degrees))
    if not (degree > 0 and np.ptp(degrees) <= 1e-10 * degree):
        raise ValueError(
            "generator must be homogeneous of one positive degree k, so that G(c * y) = "
            f"c**k * G(y), but its degree runs from {degrees.min():.12g} to {degrees.max():.12g}. "
            "It takes y = exp(u), not u, and each nest's outer power must undo its inner one."
        )
    # Rounding makes a degree that is meant to be 1 exactly so.
    return float(f"{1 / degree:.14g}")


def _locations(function: Function, width: int, delta: float) -> Floats:
    """Return ``δ ln G`` with each alternative alone, which must not vanish as the others do."""
    others = 1 - np.eye(width)
    alone = np.maximum(-2 * WIDE_GAP * delta * others, LEAST_LOG_Y)
    values, nearer = (np.log(_positive_values(function, log_y)) for log_y in (alone, alone * 0.99))
    vanishing = np.abs(nearer - values) > 1e-3
    if vanishing.any():
        raise ValueError(
            "generator must grow without limit in each alternative, but it vanishes when only "
            f"y[..., {vanishing.argmax()}] is positive. Check that it uses all {width} of them."
        )
    return delta * values


def _for_each_share(depths: Floats) -> Floats:
    """Repeat depths (J, point) for every alternative's share, as (J, J, point)."""
    return np.repeat(depths[:, None], len(depths), axis=1)


def _check_complex(generator: GeneratingFunction, depths: Floats) -> None:
    """Refuse a G whose complex step disagrees with real differences."""
    moves = 1e-6 * np.eye(len(depths))[..., None]
    up, down = (np.log(generator.values(depths[:, None] + side * moves)) for side in (-1, 1))
    problem = (
        "generator must work on complex y, which is how its derivatives are found. Build it from "
        "arithmetic, powers and functions such as np.exp, without abs, np.linalg.norm, float or "
        "an array of real dtype."
    )
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Casting complex")
            shares = generator.shares(_for_each_share(depths))
    except TypeError as error:
        raise TypeError(problem) from error
    if not (np.abs(shares - (up - down) / 2e-6) < 1e-6).all():
        raise TypeError(problem)


def _check_signs(generator: GeneratingFunction, rng: np.random.Generator) -> None:
    """Check McFadden's condition on boxes: a difference in k alternatives has sign (−1)^(k−1)."""
    width = len(generator.locations)
    k = min(width, _MOST_CROSSED)
    corners = np.indices((2,) * k)
    for size in np.geomspace(0.1, 10, _POINTS):
        # A box of this size in k alternatives. Some start a wide gap down, as if not on offer.
        crossed = np.sort(rng.permutation(width)[:k])
        lowest = size * rng.random(width) + WIDE_GAP * (rng.random(width) < 0.3)
        rises = np.where(lowest > WIDE_GAP, WIDE_GAP, size * rng.random(width))[crossed]
        depths = np.tile(lowest.reshape(-1, *[1] * k), (1, *corners.shape[1:]))
        depths[crossed] -= corners * rises.reshape(-1, *[1] * k)
        top = depths.min()

        # Differences of every order, at the corner that marks the alternatives which they cross.
        differences = generator.values(depths - top)
        noise = 1e-13 * 2**k * differences.max()
        for axis in range(k):
            differences = np.diff(differences, axis=axis, prepend=0.0)
        orders = corners.sum(axis=0)
        wrong = (orders > 0) & ((-1) ** orders * differences > noise)
        if wrong.any():
            first = np.where(wrong, orders, k + 1).argmin()
            which = crossed[corners.reshape(k, -1)[:, first] == 1]
            raise ValueError(
                f"generator does not give a distribution: its derivative in the alternatives "
                f"{which.tolist()} is somewhere {'negative' if len(which) % 2 else 'positive'}. "
                "Mixed derivatives of odd order must not be negative, nor those of even order "
                "positive. In a nested form, no nest's scale may exceed its parent's."
            )


def _reach(generator: GeneratingFunction) -> float:
    """Return the depth down to which G and its derivative are right for a lone alternative."""
    others = WIDE_GAP * (1 - np.eye(len(generator.locations)))[..., None]
    depths = np.r_[1.0:100.0, 100.0:700.0:10.0]
    with np.errstate(all="ignore"):
        terms = generator.shares(others + depths) * generator.values(others + depths)
        sound = (np.abs(terms * np.exp(depths) - 1) < 1e-11).all(axis=0)
    reach = depths[np.logical_and.accumulate(sound)].max(initial=0.0)
    if reach < _LEAST_REACH:
        raise ValueError(
            f"generator loses its digits once utilities differ by {reach:g} delta, with delta = "
            f"{generator.delta:g}, and must keep them to {_LEAST_REACH:g} delta. Its powers of y "
            "leave the range of floating point. If delta is large, divide the utilities by it. For "
            "a nest whose scale is below 0.05 delta, use NestedGEV or CrossNestedGEV."
        )
    return float(reach)


def _check_smooth(generator: GeneratingFunction, depths: Floats) -> None:
    """Close in on the sharpest bend of the probabilities along some lines, and refuse a jump."""
    start, stop = depths, depths[::-1, ::-1]
    places, lines = np.linspace(0, 1, 33)[:, None], np.arange(depths.shape[1])
    for _ in range(6):
        points = start[:, None] + places * (stop - start)[:, None]
        shares = generator.shares(_for_each_share(points.reshape(len(points), -1)))
        bends = np.abs(np.diff(shares.reshape(points.shape), 2, axis=1)).max(axis=0)
        sharpest = bends.argmax(axis=0)
        start, stop = points[:, sharpest, lines], points[:, sharpest + 2, lines]
    if bends.max() > 1e-6:
        y = np.exp(-generator.delta * start[:, bends.max(axis=0).argmax()] - generator.locations)
        raise ValueError(
            f"generator has a kink near y = {brief(y)}, where choice probabilities jump and "
            "alternatives tie. Replace a maximum with a nest of small scale."
        )
