"""Utility: a design at the points of the tastes. The fit and every answer take it from here."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Bools, Floats, Ints
from gevlogit.specification._design import Design
from gevlogit.specification._products import JoinedProducts, LinearProducts, PointProducts, Products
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
    if design.slopes or design.rates is not None:
        return _CurvedUtility(design, points, chooser)
    return MixedUtility(design, points, chooser) if points.vary else _LinearUtility(design, points)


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


class MixedUtility:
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
        own = [parameter for parameter, _, _ in terms]
        plain[:, own] = 0.0
        factors = self._by_case([self.scale, *(factor for _, _, factor in terms)])
        found = self.design.times(plain)[..., None] * factors[0]
        if terms:
            columns = np.array([x for _, x, _ in terms]).T
            loaded = directions[:, None, own, None] * factors[1:].swapaxes(0, 1)
            if factors.shape[1] == 1:
                by_cell = columns.swapaxes(0, 1).reshape(-1, len(terms))
                found += (by_cell @ loaded[:, 0]).reshape(found.shape)
            else:
                found += (columns @ loaded).swapaxes(1, 2)
        return found.reshape(len(directions), *self.values.shape)

    def factored(self, directions: Floats, growth: Floats) -> tuple[Floats, Floats, Floats]:
        """`along`, plus each direction's ``growth`` times utility, as a sum of products.

        They are of loadings (direction, term), columns (term, slot, case) and factors (term,
        case or 1, point).
        """
        wanted = np.abs(directions).sum(axis=0) > 0
        products, entries = self._products_of(self._terms(wanted), wanted)
        loadings, columns = directions[:, entries], products.x
        factors = products.factors[products.kind]
        if growth.any():
            loadings = np.column_stack([loadings, *[growth] * len(self.bases)])
            columns = np.concatenate([columns, self.bases])
            factors = np.concatenate([factors, self.levels])
        used = columns.any(axis=(1, 2))
        return loadings[:, used], columns[used], factors[used]

    def products(self, wanted: Bools) -> tuple[Products, Ints]:
        terms = self._terms(wanted)
        if self.points.combine is None:
            return self._products_of(terms, wanted)
        entries = list(dict.fromkeys(parameter for parameter, _, _ in terms))
        n_slots, n_cases = self.bases[0].shape
        slopes = _scratch.zeros(len(entries), n_slots, n_cases, self.scale.shape[1])
        for parameter, column, factor in terms:
            slopes[entries.index(parameter)] += column[:, :, None] * self._by_case([factor])
        columns, own = self.points.combine(slopes)
        plain, plain_entries = self._products_of([], wanted)
        joined = JoinedProducts(
            plain, columns.reshape(len(own), *self.values.shape), lambda *_: 0.0
        )
        return joined, np.append(plain_entries, own)

    def _products_of(
        self, terms: list[tuple[int, Floats, Floats]], wanted: Bools
    ) -> tuple[PointProducts, Ints]:
        """With the slopes in the wanted coefficients that have no term, and then with the terms."""
        own = [parameter for parameter, _, _ in terms]
        plain = np.setdiff1d(np.flatnonzero(wanted[: len(self.points.shared)]), own)
        columns = np.concatenate([self.design.expanded(plain), *(x[None] for _, x, _ in terms)])
        factors = self._by_case([self.scale, *(factor for _, _, factor in terms)])
        kinds = np.append(np.zeros(len(plain), np.intp), 1 + np.arange(len(terms)))
        return PointProducts(columns, factors, kinds), np.append(plain, own).astype(np.intp)


class _CurvedUtility:
    """With parameters inside its columns, or divided by a case's scale.

    Its slope in the former is the utility of the design's slope, and in the scale's γ is −z u.
    """

    def __init__(self, design: Design, points: Points, chooser: Ints | None) -> None:
        self.design, self.points, self.chooser = design, points, chooser
        self.linear = self._of(design)
        self.values = self.linear.values
        self._slopes: dict[int, Utility] = {}

    def _of(self, part: Design) -> Utility:
        return utility_at(self.design.plain(part), self.points, self.chooser)

    def _moving(self, wanted: Bools) -> list[int]:
        return [k for k in sorted({*self.design.slopes, *self.design.scale}) if wanted[k]]

    def _variable(self, entry: int) -> Floats:
        z = self.design.scale[entry]
        return z.repeat(self.values.shape[1] // len(z))

    def _slope(self, entry: int) -> Floats:
        slope: Floats | float = 0.0
        if entry in self.design.scale:
            slope = -self._variable(entry) * np.where(np.isfinite(self.values), self.values, 0.0)
        # An entry of the scale has a slope of the design too if a calibrated shift follows it.
        if entry in self.design.slopes:
            if entry not in self._slopes:
                self._slopes[entry] = self._of(self.design.slopes[entry])
            slope = slope + self._slopes[entry].values
        return np.asarray(slope)

    def along(self, directions: Floats) -> Floats:
        found = self.linear.along(directions)
        for entry in self._moving(np.abs(directions).sum(axis=0) > 0):
            found += directions[:, entry, None, None] * self._slope(entry)
        return found

    def products(self, wanted: Bools) -> tuple[Products, Ints]:
        (linear, entries), moving = self.linear.products(wanted), self._moving(wanted)
        if not moving:
            return linear, entries

        def curvature(joined: Products, weights: Floats) -> Floats:
            half, row = (
                np.zeros((joined.size, joined.size)),
                {k: r for r, k in enumerate(moving, linear.size)},
            )
            for entry in moving:
                if entry in self.design.scale:
                    half[row[entry]] = joined.total(-self._variable(entry) * weights)
                    # A pair of the scale's parameters is met from both sides.
                    half[row[entry], [row[k] for k in moving if k in self.design.scale]] /= 2
                else:
                    own, its = self._slopes[entry].products(wanted)
                    alike = np.array_equal(its, entries)
                    places = np.arange(len(its)) if alike else np.searchsorted(entries, its)
                    half[row[entry], places] = own.total(weights)
            for (i, j), bend in self.design.bends.items():
                half[row[i], row[j]] += (self._of(bend).values * weights).sum() / (1 + (i == j))
            return half + half.T

        columns = np.array([self._slope(entry) for entry in moving])
        return JoinedProducts(linear, columns, curvature), np.append(entries, moving)
