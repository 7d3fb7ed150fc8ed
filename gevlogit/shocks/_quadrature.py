"""Adaptive quadrature of many integrals at once.

Each integral is split into intervals, and all intervals of all integrals lie along the last axis
of one set of arrays. So a round of halving costs one call of the integrand, however many integrals
there are. The caller samples the integrand and judges its errors; this module does the halving.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import TypeVar

import numpy as np
from numpy.polynomial import legendre

from gevlogit._types import Bools, Floats, Ints

#: An interval halved this often is narrower than rounding.
_MOST_HALVINGS = 60

AnyIntervals = TypeVar("AnyIntervals", bound="Intervals")
#: What is known of the integrand on each interval: a named tuple of arrays (..., interval).
Samples = TypeVar("Samples", bound=tuple[Floats, ...])


class LobattoRule:
    """The Gauss–Lobatto rule of ``n`` points on [0, 1].

    Its points include the ends, and so see a peak or a drop that hugs one. The outer two are drawn
    in by ``inset``, to stay on this side of a jump. Everything follows from the polynomial through
    the values, ``p = Σ_k c_k L_k`` in Legendre's basis, whose integral is c_0.
    """

    def __init__(self, n: int, inset: float = 0.0) -> None:
        # The roots are real, but from NumPy 2.5 on they come as complex numbers.
        inner = np.sort(legendre.Legendre.basis(n - 1).deriv().roots().real)
        x = np.r_[2 * inset - 1, inner, 1 - 2 * inset]
        self.points: Floats = (x + 1) / 2
        #: The matrix that takes values at the points to the coefficients c.
        self.coefficients = np.linalg.inv(legendre.legvander(x, n - 1))
        self.weights = self.coefficients[0]
        #: The matrix that takes values at the points to the slopes of p there.
        self.derivative = 2 * legendre.legvander(x, n - 2) @ legendre.legder(self.coefficients)

    def error(self, values: Floats) -> Floats:
        """Estimate the error by the size of the last three coefficients.

        Takes values (..., point, interval), and returns (..., interval).
        """
        return np.abs(self.coefficients[-3:] @ values).sum(axis=-2)

    def weights_up_to(self, places: Floats) -> Floats:
        """Return weights (point, place) for the integrals of p from 0 to each of ``places``."""
        integral = legendre.legint(self.coefficients, lbnd=-1) / 2
        return (legendre.legvander(2 * places - 1, len(self.points)) @ integral).T * (places > 0)


@cache
def gauss_legendre(n: int) -> tuple[Floats, Floats]:
    """Return points and weights on [0, 1], for an integrand that is known to be smooth."""
    points, weights = legendre.leggauss(n)
    return (points + 1) / 2, weights / 2


@dataclass(frozen=True)
class Intervals:
    """The pieces of some integrals. A subclass may add more arrays with an entry for each."""

    #: The number of the integral that each belongs to. Those of one owner stand together.
    owner: Ints
    left: Floats
    right: Floats

    def __len__(self) -> int:
        return len(self.owner)

    def take(self: AnyIntervals, which: Ints | Bools | slice) -> AnyIntervals:
        """Return the intervals that an index picks."""
        return type(self)(*(getattr(self, name)[which] for name in self.__dataclass_fields__))

    @cached_property
    def _runs(self) -> tuple[Ints, Ints]:
        """Where each owner's intervals start, and how many they are."""
        starts = np.flatnonzero(np.diff(self.owner, prepend=-1))
        return starts, np.diff(starts, append=len(self))

    def by_owner(self, values: Floats, n_owners: int, combine: np.ufunc = np.add) -> Floats:
        """Add up, or else ``combine``, values (..., interval) to give (..., owner)."""
        totals = np.full((*values.shape[:-1], n_owners), float(combine.identity))
        starts, _ = self._runs
        totals[..., self.owner[starts]] = combine.reduceat(values, starts, axis=-1)
        return totals

    def owners_total(self, values: Floats, combine: np.ufunc = np.add) -> Floats:
        """Replace each of values (..., interval) by the total over its owner's intervals."""
        starts, counts = self._runs
        return np.repeat(combine.reduceat(values, starts, axis=-1), counts, axis=-1)


def refine_intervals(
    intervals: AnyIntervals,
    sample: Callable[[AnyIntervals], Samples],
    errors: Callable[[AnyIntervals, Samples], Floats],
    tol: float,
    most: int,
) -> tuple[AnyIntervals, Samples]:
    """Halve intervals until the errors of each integral sum to at most ``tol``.

    Parameters
    ----------
    intervals : Intervals
        The first split of each integral.
    sample : callable
        Evaluates the integrand on some intervals.
    errors : callable
        Takes intervals and their samples, and returns each one's error relative to its integral.
    most : int
        An integral is given up once more of its intervals than this need halving at a time.

    Returns
    -------
    intervals, samples
        An owner's intervals still stand together, but the owners may be in another order.
    """
    samples = sample(intervals)
    settled: list[tuple[AnyIntervals, Samples]] = []
    for _ in range(_MOST_HALVINGS):
        # Within an integral that misses the tolerance, halve those with over their share of it.
        error = errors(intervals, samples)
        share = tol / (2 * intervals.owners_total(np.ones(len(intervals))))
        rough = (error > share) & (intervals.owners_total(error) > tol)
        n_rough = intervals.owners_total(rough.astype(float))
        unfinished = (n_rough > 0) & (n_rough <= most)
        if not unfinished.any():
            break
        settled.append((intervals.take(~unfinished), _take(samples, ~unfinished)))

        # Keep the unfinished integrals, with each rough interval twice, and make those its halves.
        source = np.repeat(np.arange(len(intervals)), np.where(unfinished, 1 + rough, 0))
        intervals, samples = intervals.take(source), _take(samples, source)
        halves = np.flatnonzero(rough[source])
        lower, upper = halves[::2], halves[1::2]
        middle = (intervals.left[lower] + intervals.right[lower]) / 2
        intervals.right[lower] = intervals.left[upper] = middle
        for kept, new in zip(samples, sample(intervals.take(halves)), strict=True):
            kept[..., halves] = new
    return _join([*settled, (intervals, samples)]) if settled else (intervals, samples)


def _take(samples: Samples, which: Ints | Bools) -> Samples:
    return type(samples)(*(array[..., which] for array in samples))  # type: ignore[arg-type]


def _join(parts: Sequence[tuple[AnyIntervals, Samples]]) -> tuple[AnyIntervals, Samples]:
    """Put several sets of intervals, and their samples, end to end."""
    intervals, samples = zip(*parts, strict=True)
    names = intervals[0].__dataclass_fields__
    fields = {name: np.concatenate([getattr(part, name) for part in intervals]) for name in names}
    arrays = [np.concatenate(pieces, axis=-1) for pieces in zip(*samples, strict=True)]
    return replace(intervals[0], **fields), type(samples[0])(*arrays)
