"""Willingness to pay: a ratio of two marginal utilities, each linear in the coefficients."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from gevlogit._types import Bools, Floats, Ints
from gevlogit.specification._random_tastes import HALF_WIDTHS, RandomTastes
from gevlogit.specification._sobol import sobol_uniforms
from gevlogit.specification._tastes import Tastes

_NODES = 96
_DRAWS = 1 << 16
#: A quantile is smoothed as if from a sample of this size, to make it differentiable.
_SMOOTHING = 1 << 13


@dataclass
class Marginal:
    """A marginal utility on some rows of a table: ``slopes @ coefficients[index]``."""

    slopes: Floats
    index: Ints
    #: By the entry of each parameter inside a term: its estimate, and the slopes' derivative.
    bends: dict[int, tuple[float, Floats]] = field(default_factory=dict)

    def at(self, full: Floats) -> Floats:
        """The slopes, to first order in those entries, which is all that their errors need."""
        return self.slopes + sum((full[k] - at) * bend for k, (at, bend) in self.bends.items())

    def take(self, rows: Ints | Bools | slice) -> Marginal:
        bends = {k: (at, bend[rows]) for k, (at, bend) in self.bends.items()}
        return Marginal(self.slopes[rows], self.index, bends)

    def of(self, coefficients: dict[int, Any], full: Floats) -> Floats:
        """As (row, point), given coefficients that are numbers or have that shape."""
        terms = zip(self.at(full).T[:, :, None], self.index, strict=True)
        return np.asarray(sum(slopes * coefficients[k] for slopes, k in terms))

    def uses(self, coefficient: int) -> Bools:
        """The rows on which a coefficient enters it."""
        return np.asarray(self.slopes[:, self.index == coefficient].any(axis=1))


class Coefficients:
    """The law of the coefficients at one value of the parameters.

    ``own`` is the vector of one latent class, or else ``full`` itself. A random scale multiplies
    both marginal utilities, so it counts as not random.
    """

    def __init__(self, tastes: Tastes, own: Floats, full: Floats) -> None:
        self.own, self.full = own, full
        #: The law of each random coefficient, its sign if it is an exponential, and its spreads.
        self.laws: dict[int, str] = {}
        self._signs, self._spreads = tastes.log_means, {}
        if isinstance(tastes, RandomTastes):
            self._tastes = tastes
            for k, law, spreads in zip(
                tastes.columns, tastes.laws, tastes.factor(own), strict=True
            ):
                if law != "scale":
                    self.laws[k], self._spreads[k] = law, spreads

    def random(self, index: Ints) -> list[int]:
        """Those of these coefficients that vary across choosers."""
        return [k for k in index if k in self.laws and self._spreads[k].any()]

    def given(self, index: Ints, known: int | None, z: Floats) -> Floats:
        """Means of coefficients (rows) given the standardised value z (columns) of one of them."""
        means = self.own[index, None] + 0.0 * z
        for row, k in enumerate(index):
            if k in self.laws:
                own, loading = self._spreads[k], 0.0
                if known is not None:
                    loading = own @ self._spreads[known] / np.linalg.norm(self._spreads[known])
                means[row] += loading * z
                if k in self._signs:
                    means[row] = self._signs[k] * np.exp(means[row] + (own @ own - loading**2) / 2)
        return means

    @cached_property
    def coefficients(self) -> dict[int, Any]:
        """Each one's value, or many draws of it."""
        found = dict(enumerate(self.own))
        if not self.laws:
            return found
        tastes = self._tastes
        draws = tastes.from_uniforms(sobol_uniforms(len(tastes.laws), _DRAWS, tastes.seed))
        points = tastes.points(self.own, draws)
        for k, draws in zip(points.columns, points.values[:, 0], strict=True):
            # Draws take rows at whole shares, which is a needless error if there is no spread.
            found[k] = draws if np.ptp(draws) else draws[0]
        return found


@dataclass
class Ratio:
    """``value / money`` on some rows of a table, which fall into groups.

    The two marginal utilities have each of those rows, or a single one that stands for them all.
    """

    value: Marginal
    money: Marginal
    #: By row of the table: its case, its share of its group's weight, and its group, from 0.
    cases: Ints
    shares: Floats
    groups: Ints

    @property
    def varies(self) -> bool:
        """Whether the marginal utilities differ from row to row."""
        return len(self.value.slopes) > 1

    @cached_property
    def n_groups(self) -> int:
        return int(self.groups.max()) + 1

    def average(self, values: Floats) -> Floats:
        """Each group's mean of values by row, or of one value that stands for all the rows."""
        if len(values) == 1:
            return np.full(self.n_groups, values[0])
        return np.bincount(self.groups, self.shares * values).astype(float)

    def by_group(self) -> Iterator[Ratio]:
        """A ratio for each group alone."""
        ends = np.bincount(self.groups).cumsum()
        for rows in np.split(self.groups.argsort(kind="stable"), ends[:-1]):
            value, money = (m.take(rows) if self.varies else m for m in (self.value, self.money))
            yield Ratio(value, money, self.cases[rows], self.shares[rows], 0 * rows)

    @property
    def weights(self) -> Floats:
        """In a ratio of one group, the weights of the marginal utilities' rows."""
        return self.shares if self.varies else np.ones(1)

    def weighted(self, chances: Floats) -> Floats:
        """`weights` shared out by probabilities (case, something), as (row, something)."""
        if self.varies:
            return self.shares[:, None] * chances[self.cases]
        cases, position = np.unique(self.cases, return_inverse=True)
        return np.bincount(position, self.shares)[None] @ chances[cases]

    def mean_money(self, tastes: Coefficients) -> Floats:
        """The marginal utility of money on each row, averaged over the coefficients."""
        return self.money.at(tastes.full) @ tastes.given(self.money.index, None, np.zeros(1))[:, 0]

    def has_mean(self, tastes: Coefficients, k: int) -> bool:
        """Whether the marginal utility of money keeps clear of 0 over the support of coefficient k.

        That must be its only random coefficient on the rows that it enters.
        """
        law, index = tastes.laws[k], self.money.index
        slopes = self.money.slopes[self.money.uses(k)]
        if law == "normal":
            return False
        if law.endswith("lognormal"):
            means = tastes.given(index, None, np.zeros(1))[:, 0]
            sure, random = (slopes @ (means * part) for part in (index != k, index == k))
            return bool((sure * random >= 0).all())
        ends = slopes @ tastes.given(index, k, HALF_WIDTHS[law] * np.array([-1.0, 1.0]))
        # A range that ends at zero leaves a mean only if the density vanishes there.
        rounding = 1e-9 * (ends**2).sum(axis=1)
        return bool((ends.prod(axis=1) > (-rounding if law == "triangular" else rounding)).all())

    def means(self, tastes: Coefficients) -> Floats:
        """By row. Given money's random coefficient the ratio is linear, so it is one integral."""

        def given(known: int | None, z: Floats, rows: Bools | slice) -> Floats:
            value, money = (
                m.at(tastes.full)[rows] @ tastes.given(m.index, known, z)
                for m in (self.value, self.money)
            )
            return value / money

        means = given(None, np.zeros(1), slice(None))[:, 0]
        for k in tastes.random(self.money.index):
            rows, (z, masses) = self.money.uses(k), _rule(tastes.laws[k])
            means[rows] = given(k, z, rows) @ masses
        return means

    def sample(self, coefficients: dict[int, Any], full: Floats) -> tuple[Ints, Floats, Floats]:
        """Rows, their shares and their ratios. If a coefficient is drawn, each draw takes a row."""
        rows, shares = np.arange(len(self.weights)), self.weights
        n = max(np.size(coefficients[k]) for k in [*self.value.index, *self.money.index])
        if n > 1:
            rows, shares = (
                np.searchsorted(shares.cumsum(), (np.arange(n) + 0.5) / n),
                np.full(n, 1 / n),
            )
        value, money = (
            sum(x * coefficients[k] for x, k in zip(m.at(full)[rows].T, m.index, strict=True))
            for m in (self.value, self.money)
        )
        return rows, shares, np.asarray(value / money)


def smooth_quantile(values: Floats, weights: Floats, order: float) -> float:
    """Harrell and Davis's weighted mean of order statistics."""
    ranks = values.argsort()
    edges = np.r_[0.0, weights[ranks].cumsum()]
    masses = 1.0 * (edges > order)
    near = np.abs(edges - order) < 9 * np.sqrt(order * (1 - order) / _SMOOTHING)
    masses[near] = special.betainc(
        _SMOOTHING * order, _SMOOTHING * (1 - order), edges[near].clip(0, 1)
    )
    return float(np.diff(masses) @ values[ranks])


def _rule(law: str) -> tuple[Floats, Floats]:
    """Quadrature for a law's standardised variable."""
    if law in HALF_WIDTHS:
        points, masses = special.roots_sh_legendre(_NODES // 2)
        masses = masses * (1 - points) if law == "triangular" else masses
        points, masses = HALF_WIDTHS[law] * np.r_[-points, points], np.r_[masses, masses]
    else:
        points, masses = special.roots_hermitenorm(_NODES)
    return points, masses / masses.sum()
