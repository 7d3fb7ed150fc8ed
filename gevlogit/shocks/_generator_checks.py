"""Try a user's generating function at fixed points: is it a distribution, and can it be used?"""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from gevlogit._limits import check_cells
from gevlogit._types import Floats
from gevlogit.shocks._arrays import brief
from gevlogit.shocks._generator import FLOOR, WIDE, Function, Generator, call

_POINTS = 61
#: The most alternatives in one mixed difference, which needs G at 2 to this power of points.
_MOST_CROSSED = 8
#: What underflows lies deeper than this, and so has a probability below 1e-13.
_LEAST_REACH = 30.0
#: The numbers held for each pair of alternatives by `_check_smooth`, the largest of the checks.
_HELD_BY_PAIR = 1000


def read_generator(function: Function, width: int) -> Generator:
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
    delta = _scale(function, points)
    generator = Generator(function, delta, _locations(function, width, delta))
    depths = np.abs(points) * np.geomspace(0.1, 5, points.shape[1])
    _check_complex(generator, depths)
    _check_signs(generator, rng)
    reach = _reach(generator)
    _check_smooth(generator, depths[:, -8:])
    return replace(generator, reach=reach)


def _positive(function: Function, log_y: Floats) -> Floats:
    values = call(function, log_y)
    if values.dtype.kind != "f" or values.dtype.itemsize < 8:
        raise TypeError(f"generator(y) must be real and of double precision, not {values.dtype}.")
    bad = ~((values > 0) & (values < np.inf))
    if bad.any():
        raise ValueError(
            f"generator(y) must be positive and finite, but it is {values[bad][0]:g} at "
            f"y = {brief(np.exp(log_y[:, bad][:, 0]))}."
        )
    return values


def _scale(function: Function, log_y: Floats) -> float:
    """δ, where G is homogeneous of degree 1/δ."""
    shifts = np.resize([1.0, -1.0, 0.3, -3.0], log_y.shape[1])
    degrees = np.log(_positive(function, log_y + shifts) / _positive(function, log_y)) / shifts
    degree = float(np.median(degrees))
    if not (degree > 0 and np.ptp(degrees) <= 1e-10 * degree):
        raise ValueError(
            "generator must be homogeneous of one positive degree k, so that G(c * y) = "
            f"c**k * G(y), but its degree runs from {degrees.min():.12g} to {degrees.max():.12g}. "
            "It takes y = exp(u), not u, and each nest's outer power must undo its inner one."
        )
    return float(f"{1 / degree:.14g}")


def _locations(function: Function, width: int, delta: float) -> Floats:
    """``δ ln G`` with each alternative alone, which must not vanish as the others do."""
    others = 1 - np.eye(width)
    alone = np.maximum(-2 * WIDE * delta * others, FLOOR)
    values, nearer = (np.log(_positive(function, log_y)) for log_y in (alone, alone * 0.99))
    vanishing = np.abs(nearer - values) > 1e-3
    if vanishing.any():
        raise ValueError(
            "generator must grow without limit in each alternative, but it vanishes when only "
            f"y[..., {vanishing.argmax()}] is positive. Check that it uses all {width} of them."
        )
    return delta * values


def _for_each(depths: Floats) -> Floats:
    """The same depths for every alternative's share."""
    return np.repeat(depths[:, None], len(depths), axis=1)


def _check_complex(generator: Generator, depths: Floats) -> None:
    """The complex step must agree with real differences."""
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
            shares = generator.shares(_for_each(depths))
    except TypeError as error:
        raise TypeError(problem) from error
    if not (np.abs(shares - (up - down) / 2e-6) < 1e-6).all():
        raise TypeError(problem)


def _check_signs(generator: Generator, rng: np.random.Generator) -> None:
    """McFadden's condition, on boxes: differences in k alternatives have the sign (−1)^(k−1)."""
    width = len(generator.locations)
    k = min(width, _MOST_CROSSED)
    corners = np.indices((2,) * k)
    for size in np.geomspace(0.1, 10, _POINTS):
        crossed = np.sort(rng.permutation(width)[:k])
        lowest = size * rng.random(width) + WIDE * (rng.random(width) < 0.3)
        rises = np.where(lowest > WIDE, WIDE, size * rng.random(width))[crossed]
        depths = np.tile(lowest.reshape(-1, *[1] * k), (1, *corners.shape[1:]))
        depths[crossed] -= corners * rises.reshape(-1, *[1] * k)
        top = depths.min()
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


def _reach(generator: Generator) -> float:
    """The depth down to which G and its derivative are right for an alternative that is alone."""
    others = WIDE * (1 - np.eye(len(generator.locations)))[..., None]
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


def _check_smooth(generator: Generator, depths: Floats) -> None:
    """Close in on the sharpest bend of the probabilities along some lines, and find no jump."""
    start, stop = depths, depths[::-1, ::-1]
    places, lines = np.linspace(0, 1, 33)[:, None], np.arange(depths.shape[1])
    for _ in range(6):
        points = start[:, None] + places * (stop - start)[:, None]
        shares = generator.shares(_for_each(points.reshape(len(points), -1)))
        bends = np.abs(np.diff(shares.reshape(points.shape), 2, axis=1)).max(axis=0)
        sharpest = bends.argmax(axis=0)
        start, stop = points[:, sharpest, lines], points[:, sharpest + 2, lines]
    if bends.max() > 1e-6:
        y = np.exp(-generator.delta * start[:, bends.max(axis=0).argmax()] - generator.locations)
        raise ValueError(
            f"generator has a kink near y = {brief(y)}, where choice probabilities jump and "
            "alternatives tie. Replace a maximum with a nest of small scale."
        )
