"""Willingness to pay: a ratio of two marginal utilities, each linear in the coefficients."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from gevlogit._types import Floats, Ints
from gevlogit.specification._random_tastes import HALF_WIDTHS, RandomTastes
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

    def first_row(self) -> Marginal:
        bends = {k: (at, bend[:1]) for k, (at, bend) in self.bends.items()}
        return Marginal(self.slopes[:1], self.index, bends)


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
        points = self._tastes.points(self.own, self._tastes.redrawn(_DRAWS).draws())
        for k, draws in zip(points.columns, points.values[:, 0], strict=True):
            # Draws take rows at whole shares, which is a needless error if there is no spread.
            found[k] = draws if np.ptp(draws) else draws[0]
        return found


@dataclass
class Ratio:
    """``value / money`` on some rows of a table, or on one that stands for them all."""

    value: Marginal
    money: Marginal
    #: The case of each of the table's rows, and the rows' shares, which sum to one.
    cases: Ints
    shares: Floats

    @property
    def weights(self) -> Floats:
        """Those of its own rows."""
        return self.shares if len(self.value.slopes) > 1 else np.ones(1)

    def weighted(self, chances: Floats) -> Floats:
        """From probabilities (case, something), the weights (own row, something)."""
        if len(self.value.slopes) > 1:
            return self.shares[:, None] * chances[self.cases]
        return np.bincount(self.cases, self.shares, len(chances))[None] @ chances

    def mean_money(self, tastes: Coefficients) -> Floats:
        """The marginal utility of money on each row, averaged over the coefficients."""
        return self.money.at(tastes.full) @ tastes.given(self.money.index, None, np.zeros(1))[:, 0]

    def at_mean_tastes(self, tastes: Coefficients) -> Floats:
        """The ratio on each row, of the mean marginal utilities."""
        means = tastes.given(self.value.index, None, np.zeros(1))[:, 0]
        return self.value.slopes @ means / self.mean_money(tastes)

    def has_mean(self, tastes: Coefficients) -> bool:
        """Whether the marginal utility of money, with one random coefficient, keeps clear of 0."""
        (k,) = tastes.random(self.money.index)
        law, own = tastes.laws[k], self.money.index == k
        if law.endswith("lognormal"):
            means = tastes.given(self.money.index, None, np.zeros(1))[:, 0]
            sure, random = (self.money.slopes @ (means * part) for part in (~own, own))
            return bool((sure * random >= 0).all())
        if law == "normal":
            return not self.money.slopes[:, own].any()
        ends = tastes.given(self.money.index, k, HALF_WIDTHS[law] * np.array([-1.0, 1.0]))
        ends = self.money.slopes @ ends
        # A range that ends at zero leaves a mean only if the density vanishes there.
        rounding = 1e-9 * (ends**2).sum(axis=1)
        return bool((ends.prod(axis=1) > (-rounding if law == "triangular" else rounding)).all())

    def means(self, tastes: Coefficients) -> Floats:
        """By row. Given money's random coefficient the ratio is linear, so it is one integral."""
        known = next(iter(tastes.random(self.money.index)), None)
        z, masses = (np.zeros(1), np.ones(1)) if known is None else _rule(tastes.laws[known])
        value, money = (
            m.at(tastes.full) @ tastes.given(m.index, known, z) for m in (self.value, self.money)
        )
        return value / money @ masses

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


def fieller(
    estimate: Floats, error: Floats, denominator: Floats, z: float
) -> tuple[Floats, Floats]:
    """The values t for which ``N − t D = 0`` is not rejected; the whole line if unbounded.

    ``denominator`` holds the variance of ln D and its covariance with the estimate ``N / D``.
    """
    variance, covariance = z**2 * denominator
    bounded = variance < 1
    room = np.where(bounded, 1 - variance, 1.0)
    centre = estimate - covariance / room
    margin = np.where(bounded, np.sqrt(covariance**2 + room * (z * error) ** 2) / room, np.inf)
    return centre - margin, centre + margin
