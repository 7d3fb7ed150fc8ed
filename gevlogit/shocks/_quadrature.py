"""Adaptive Gauss–Lobatto quadrature of many integrals at once. Panels come last in arrays."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.polynomial import legendre

from gevlogit._types import Floats, Ints

_MOST_HALVINGS = 60

AnyPanels = TypeVar("AnyPanels", bound="Panels")
#: What is known of each panel: a named tuple of arrays.
Samples = TypeVar("Samples", bound=tuple[Floats, ...])


class Rule:
    """Lobatto's points on [0, 1]. They include the ends, and so see a peak or a drop that hugs one.

    The outer two are drawn in by ``inset``, to stay on this side of a jump.
    """

    def __init__(self, n: int, inset: float = 0.0) -> None:
        # The roots are real, but from NumPy 2.5 on they come as complex numbers.
        inner = np.sort(legendre.Legendre.basis(n - 1).deriv().roots().real)
        x = np.r_[2 * inset - 1, inner, 1 - 2 * inset]
        self.points: Floats = (x + 1) / 2
        #: Takes values at the points to the Legendre coefficients of their interpolant.
        self.coefficients = np.linalg.inv(legendre.legvander(x, n - 1))
        self.weights = self.coefficients[0]
        #: Takes them to its slopes there.
        self.derivative = 2 * legendre.legvander(x, n - 2) @ legendre.legder(self.coefficients)

    def error(self, values: Floats) -> Floats:
        """The size of the last three coefficients, for values of shape (..., points, panels)."""
        return np.abs(self.coefficients[-3:] @ values).sum(axis=-2)

    def weights_up_to(self, places: Floats) -> Floats:
        """Weights, as (points, places), for the integrals from 0 to each place."""
        integral = legendre.legint(self.coefficients, lbnd=-1) / 2
        return (legendre.legvander(2 * places - 1, len(self.points)) @ integral).T * (places > 0)


@dataclass(frozen=True)
class Panels:
    """Intervals. Those of one owner stand together, and make up one integral."""

    owner: Ints
    left: Floats
    right: Floats

    def __len__(self) -> int:
        return len(self.owner)

    def take(self: AnyPanels, which: Any) -> AnyPanels:
        return type(self)(*(getattr(self, name)[which] for name in self.__dataclass_fields__))

    @cached_property
    def _runs(self) -> tuple[Ints, Ints]:
        starts = np.flatnonzero(np.diff(self.owner, prepend=-1))
        return starts, np.diff(starts, append=len(self))

    def by_owner(self, values: Floats, n_owners: int, combine: np.ufunc = np.add) -> Floats:
        totals = np.full((*values.shape[:-1], n_owners), float(combine.identity))
        starts, _ = self._runs
        totals[..., self.owner[starts]] = combine.reduceat(values, starts, axis=-1)
        return totals

    def owners_total(self, values: Any, combine: np.ufunc = np.add) -> Floats:
        """For each panel, the total over the panels of its owner."""
        starts, counts = self._runs
        return np.repeat(combine.reduceat(values, starts, axis=-1), counts, axis=-1)


def refine(
    panels: AnyPanels,
    sample: Callable[[AnyPanels], Samples],
    errors: Callable[[AnyPanels, Samples], Floats],
    tol: float,
    most: int,
) -> tuple[AnyPanels, Samples]:
    """Halve panels until the ``errors`` of each owner's, relative to its integral, sum to ``tol``.

    An owner is given up once more than ``most`` of its panels need halving at a time.
    """
    samples = sample(panels)
    settled: list[tuple[AnyPanels, Samples]] = []
    for _ in range(_MOST_HALVINGS):
        error = errors(panels, samples)
        share = tol / (2 * panels.owners_total(np.ones(len(panels))))
        rough = (error > share) & (panels.owners_total(error) > tol)
        count = panels.owners_total(rough.astype(float))
        going = (count > 0) & (count <= most)
        if not going.any():
            break
        settled.append((panels.take(~going), _take(samples, ~going)))

        source = np.repeat(np.arange(len(panels)), going * (1 + rough))
        panels, samples = panels.take(source), _take(samples, source)
        halves = np.flatnonzero(rough[source])
        middle = (panels.left[halves[::2]] + panels.right[halves[::2]]) / 2
        panels.right[halves[::2]] = panels.left[halves[1::2]] = middle
        for kept, new in zip(samples, sample(panels.take(halves)), strict=True):
            kept[..., halves] = new
    return _join([*settled, (panels, samples)]) if settled else (panels, samples)


@cache
def gauss_legendre(n: int) -> tuple[Floats, Floats]:
    """Points and weights on [0, 1], for an integrand whose smoothness is known beforehand."""
    points, weights = legendre.leggauss(n)
    return (points + 1) / 2, weights / 2


def _take(samples: Samples, which: Any) -> Samples:
    columns: list[Any] = [column[..., which] for column in samples]
    return type(samples)(*columns)


def _join(parts: Sequence[tuple[AnyPanels, Samples]]) -> tuple[AnyPanels, Samples]:
    panels, samples = zip(*parts, strict=True)
    names = panels[0].__dataclass_fields__
    fields = {name: np.concatenate([getattr(some, name) for some in panels]) for name in names}
    columns = [np.concatenate(column, axis=-1) for column in zip(*samples, strict=True)]
    return replace(panels[0], **fields), type(samples[0])(*columns)
