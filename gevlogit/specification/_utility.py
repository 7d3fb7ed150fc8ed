"""Utility: a design at the points of the tastes. The fit and every answer take it from here."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Bools, Floats, Ints
from gevlogit.specification._design import Design
from gevlogit.specification._products import LinearProducts, PointProducts, Products
from gevlogit.specification._tastes import Points


class Utility(Protocol):
    """The last axis runs over the cases, and within each over the points.

    The derivative of utility in a data column is the utility of the design's own derivative.
    """

    #: (slot, case × point); −∞ where nothing is on offer.
    values: Floats

    def along(self, directions: Floats) -> Floats:
        """The derivative along each row, a change in the full vector, as (row, slot, case × point).

        It is finite, and means nothing, where nothing is on offer.
        """

    def products(self, wanted: Bools) -> tuple[Products, Ints]:
        """Products with the gradient, and the entry of the full vector that each row adds to."""


def utility_at(design: Design, points: Points, chooser: Ints | None = None) -> Utility:
    """``chooser`` picks each case's points, where choosers have their own."""
    return _MixedUtility(design, points, chooser) if points.vary else _LinearUtility(design, points)


def _shared_part(design: Design, points: Points) -> Floats:
    values = design.times(points.shared[None])[0]
    return values if design.shifts is None else values + design.shifts


class _LinearUtility:
    def __init__(self, design: Design, points: Points) -> None:
        self.design, self.values = design, _shared_part(design, points)
        if design.absent is not None:
            np.copyto(self.values, -np.inf, where=design.absent)

    def along(self, directions: Floats) -> Floats:
        return self.design.times(directions)

    def products(self, wanted: Bools) -> tuple[Products, Ints]:
        return LinearProducts(self.design), self.design.entries


class _MixedUtility:
    """A sum of a few ``bases`` (slot, case), each times its ``levels`` (chooser, point)."""

    def __init__(self, design: Design, points: Points, chooser: Ints | None) -> None:
        self.design, self.points, self.chooser = design, points, chooser
        self.scale = np.ones(points.values.shape[1:]) if points.scale is None else points.scale
        self.bases = [_shared_part(design, points), *design.expanded(points.columns)]
        self.levels = [self.scale, *(self.scale * values for values in points.values)]
        n_slots, n_cases = self.bases[0].shape
        values = _scratch.empty(n_slots, n_cases, self.scale.shape[1])
        levels = self._by_case(self.levels).transpose(1, 0, 2)
        np.matmul(np.array(self.bases).T, levels, out=values.transpose(1, 0, 2))
        if design.absent is not None:
            values[design.absent] = -np.inf
        self.values = values.reshape(n_slots, -1)

    def _by_case(self, factors: list[Floats]) -> Floats:
        """Factors by chooser as (factor, case or 1, point)."""
        stacked = np.array(factors)
        return stacked if self.chooser is None else _scratch.taken(stacked, self.chooser, 1)

    def _terms(self, wanted: Bools) -> list[tuple[int, Floats, Floats]]:
        """The tastes' own slopes, as (parameter, column, factor)."""
        terms = []
        for slope in self.points.slopes(wanted):
            if slope.column is None:
                pairs = list(zip(self.bases, self.levels, strict=True))
            else:
                pairs = [(self.bases[1 + self.points.columns.index(slope.column)], self.scale)]
            terms += [(slope.parameter, base, level * slope.factor) for base, level in pairs]
        return terms

    def along(self, directions: Floats) -> Floats:
        terms, plain = self._terms(np.abs(directions).sum(axis=0) > 0), directions.copy()
        plain[:, [parameter for parameter, _, _ in terms]] = 0.0
        parts = [self.design.times(plain), *(directions[:, k, None, None] * x for k, x, _ in terms)]
        factors = self._by_case([self.scale, *(factor for _, _, factor in terms)])
        found = np.einsum("tdji,tir->djir", np.array(parts), factors, optimize=True)
        return found.reshape(len(directions), *self.values.shape)

    def products(self, wanted: Bools) -> tuple[Products, Ints]:
        terms = self._terms(wanted)
        own = [parameter for parameter, _, _ in terms]
        plain = np.setdiff1d(np.flatnonzero(wanted[: len(self.points.shared)]), own)
        columns = np.concatenate([self.design.expanded(plain), *(x[None] for _, x, _ in terms)])
        factors = self._by_case([self.scale, *(factor for _, _, factor in terms)])
        kinds = np.append(np.zeros(len(plain), np.intp), 1 + np.arange(len(terms)))
        return PointProducts(columns, factors, kinds), np.append(plain, own).astype(np.intp)
