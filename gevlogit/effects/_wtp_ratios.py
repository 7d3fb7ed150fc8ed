"""The distribution of willingness to pay across choosers.

Willingness to pay is a `Ratio` of two marginal utilities, an attribute's and money's, each linear
in the coefficients. It varies with the data, and with the coefficients. The choosers of a table
are a `ChooserMixture`: of latent classes, within each of which the coefficients have a
distribution, and of known choosers, each of whom has a posterior on some nodes.

A mean over a class takes one integral, by quadrature. A quantile is taken from draws.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._memo import ArrayMemo
from gevlogit.estimation._fit import Fit
from gevlogit.prediction._mixture import class_priors, mixture_varies, point_probabilities
from gevlogit.prediction._scenario import Scenario
from gevlogit.specification._integration_rules import sobol_uniforms
from gevlogit.specification._mixing import MixingDistribution
from gevlogit.specification._tastes import Tastes

#: The nodes of the integral for a mean.
_N_NODES = 96
#: The draws of a class's coefficients, for a quantile.
_N_DRAWS = 2**16
#: A quantile is smoothed as if from a sample of this size, to make it differentiable.
_SMOOTHING = 2**13
#: Known choosers' ratios are taken this many at a time, and a quantile rests on about as many.
_AT_ONCE = 2**17
#: The most numbers of known choosers' posteriors that are kept from one ratio to the next.
_KEPT_CELLS = 2**23

#: Each coefficient's value or values, by its entry in the full vector.
_Coefficients = Mapping[int, Floats | float]


@dataclass
class MarginalUtility:
    """A marginal utility on some rows of a table: ``slopes @ coefficients[index]``."""

    #: (row, coefficient).
    slopes: Floats
    index: Ints
    #: By the entry of each parameter inside a term: its estimate, and the derivative of ``slopes``.
    derivatives: dict[int, tuple[float, Floats]] = field(default_factory=dict)

    @property
    def varies(self) -> bool:
        """Whether the slopes differ from row to row."""
        return bool((self.slopes != self.slopes[0]).any())

    def slopes_at(self, full: Floats) -> Floats:
        """Move the slopes to another full vector, to first order, which is all that errors need."""
        moves = ((full[k] - estimate) * slope for k, (estimate, slope) in self.derivatives.items())
        return self.slopes + sum(moves)

    def take(self, rows: Ints | slice) -> MarginalUtility:
        derivatives = {k: (at, slope[rows]) for k, (at, slope) in self.derivatives.items()}
        return MarginalUtility(self.slopes[rows], self.index, derivatives)

    def uses(self, coefficient: int) -> Bools:
        """Mark the rows on which a coefficient has a slope."""
        return np.asarray(self.slopes[:, self.index == coefficient].any(axis=1))


class ClassCoefficients:
    """The distribution of the coefficients within one class, at one value of the parameters.

    ``vector`` is the class's own, and ``full`` the whole model's. A random scale multiplies both
    marginal utilities, and so is left out.
    """

    def __init__(self, tastes: Tastes, vector: Floats, full: Floats) -> None:
        self._tastes, self.vector, self.full = tastes, vector, full
        #: The distribution of each random coefficient, and its row of the Cholesky factor.
        self.distributions: dict[int, MixingDistribution] = {}
        self._spreads: dict[int, Floats] = {}
        rows = zip(tastes.columns, tastes.distributions, tastes.cholesky(vector), strict=True)
        for k, distribution, spreads in rows:
            if not distribution.is_scale:
                self.distributions[k], self._spreads[k] = distribution, spreads

    @classmethod
    def of(cls, fit: Fit, full: Floats) -> list[ClassCoefficients]:
        """List the distribution in each class. A fit without latent classes has one."""
        return [cls(tastes, vector, full) for tastes, vector in fit.model.tastes.classes(full)]

    def random(self, index: Ints) -> list[int]:
        """Pick out those of some coefficients that vary across choosers."""
        return [k for k in index if k in self._spreads and self._spreads[k].any()]

    def means(self, index: Ints) -> Floats:
        """Compute the means of some coefficients."""
        return self.means_given(index, None, np.zeros(1))[:, 0]

    def means_given(self, index: Ints, given: int | None, v: Floats) -> Floats:
        """Compute some coefficients' conditional means, as (coefficient, value of v).

        v is the standardised variable of the coefficient ``given``, or of none.

        If two indices have the rows s and t of the Cholesky factor, then given the second's v the
        first has moved by ``v s't / |t|``, and is left with the variance ``|s|² − (s't / |t|)²``.
        """
        means = np.repeat(self.vector[index, None], len(v), axis=1)
        for row, k in enumerate(index):
            if k in self._spreads:
                spreads, loading = self._spreads[k], 0.0
                if given is not None:
                    other = self._spreads[given]
                    loading = float(spreads @ other / np.linalg.norm(other))
                variance = spreads @ spreads - loading**2
                means[row] = self.distributions[k].mean(means[row] + loading * v, variance)
        return means

    @cached_property
    def draws(self) -> _Coefficients:
        """Many draws of each random coefficient, and the value of each other."""
        tastes, draws = self._tastes, dict(enumerate(self.vector))
        if self.distributions:
            uniforms = sobol_uniforms(tastes.n_random, _N_DRAWS, tastes.seed)
            points = tastes.points(self.vector, tastes.from_uniforms(uniforms))
            for k, values in zip(points.columns, points.values[:, 0], strict=True):
                # Drawing rounds the rows' shares, which is a needless error if there is no spread.
                draws[k] = values if np.ptp(values) else values[0]
        return draws


@dataclass
class Ratio:
    """``value / money`` on some rows of a table, which fall into groups.

    The two marginal utilities have each of those rows, or a single one that stands for them all.
    """

    value: MarginalUtility
    money: MarginalUtility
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
        """Average values by row within each group. One value may stand for all the rows."""
        if len(values) == 1:
            return np.full(self.n_groups, values[0])
        return np.bincount(self.groups, self.shares * values).astype(float)

    def take(self, rows: Ints) -> Ratio:
        """Keep some rows, as one group."""
        kept = replace(self, cases=self.cases[rows], shares=self.shares[rows], groups=0 * rows)
        if self.varies:
            kept.value, kept.money = self.value.take(rows), self.money.take(rows)
        return kept

    def by_group(self) -> Iterator[Ratio]:
        """Yield a ratio for each group alone."""
        ends = np.bincount(self.groups).cumsum()
        return map(self.take, np.split(self.groups.argsort(kind="stable"), ends[:-1]))

    def at(self, coefficients: _Coefficients, full: Floats, rows: Ints | None = None) -> Floats:
        """Evaluate the ratio as (row, point), for coefficients that are numbers or of that shape.

        Given ``rows``, which has one row for each draw of the coefficients, the result is (draw,).
        """

        def marginal_utility(of: MarginalUtility) -> Floats:
            """Add up each slope times its coefficient."""
            slopes = of.slopes_at(full).T
            slopes = slopes[:, :, None] if rows is None else slopes[:, rows]
            return np.asarray(
                sum(x * coefficients[k] for x, k in zip(slopes, of.index, strict=True))
            )

        return marginal_utility(self.value) / marginal_utility(self.money)

    # Within one class.

    def mean_money(self, coefficients: ClassCoefficients) -> Floats:
        """Average the marginal utility of money on each row over the coefficients."""
        return self.money.slopes_at(coefficients.full) @ coefficients.means(self.money.index)

    def has_mean(self, coefficients: ClassCoefficients, k: int) -> bool:
        """Say whether the marginal utility of money keeps clear of 0 as coefficient k varies.

        That must be its only random coefficient on the rows that it enters. The coefficient is
        taken to be ± the exponential of its index if it has a ``sign``, and otherwise the index.
        """
        distribution, index = coefficients.distributions[k], self.money.index
        slopes = self.money.slopes[self.money.uses(k)]
        if distribution.sign:
            # The random term keeps its sign, so the fixed terms must not have the other one.
            terms = slopes * coefficients.means(index)
            fixed, random = terms[:, index != k].sum(axis=1), terms[:, index == k].sum(axis=1)
            return bool((fixed * random >= 0).all())
        if not distribution.is_bounded:
            return False
        ends = slopes @ coefficients.means_given(index, k, np.array(distribution.support))
        rounding = 1e-9 * (ends**2).sum(axis=1)
        # A range that ends at zero leaves a mean only if the density vanishes there.
        least = -rounding if distribution.tail_order > 1 else rounding
        return bool((ends.prod(axis=1) > least).all())

    def means(self, coefficients: ClassCoefficients) -> Floats:
        """Average the ratio over one class's coefficients, as (row,).

        Given money's random coefficient, the ratio is linear in the others, so that
        ``E[value / money] = E[E[value | v] / money(v)]``, which is one integral.
        """

        def given(k: int | None, v: Floats, rows: Bools | slice) -> Floats:
            """Divide the two marginal utilities' means given coefficient k's v, as (row, v)."""
            value, money = (
                of.slopes_at(coefficients.full)[rows] @ coefficients.means_given(of.index, k, v)
                for of in (self.value, self.money)
            )
            return value / money

        means = given(None, np.zeros(1), slice(None))[:, 0]
        for k in coefficients.random(self.money.index):
            nodes, weights = coefficients.distributions[k].quadrature(_N_NODES)
            rows = self.money.uses(k)
            means[rows] = given(k, nodes, rows) @ weights
        return means

    def sample(self, coefficients: ClassCoefficients, weights: Floats) -> tuple[Floats, Floats]:
        """Sample the ratio of one group in one class. Returns the values and their weights.

        ``weights`` is the class's part of the share of each of the marginal utilities' rows.
        """
        draws = coefficients.draws
        n_draws = max(np.size(draws[k]) for k in [*self.value.index, *self.money.index])
        if n_draws == 1:
            return self.at(draws, coefficients.full)[:, 0], weights
        # Each draw takes one row, and a row takes draws in proportion to its share.
        shares = self.shares if self.varies else np.ones(1)
        rows = np.searchsorted(shares.cumsum(), (np.arange(n_draws) + 0.5) / n_draws)
        return self.at(draws, coefficients.full, rows), weights[rows] / shares[rows] / n_draws


class ChooserMixture:
    """The choosers of a table at one full vector. With no table, they are the fit's average."""

    def __init__(self, fit: Fit, scenario: Scenario | None, full: Floats) -> None:
        self.full, self.classes = full, ClassCoefficients.of(fit, full)
        #: (case or 1, class): the probability that the case's chooser is drawn from that class.
        self.probabilities: Floats = np.ones((1, 1))
        #: The table, if its known choosers have nodes of their own. They are drawn from no class.
        self.known: Scenario | None = None
        self._posteriors = ArrayMemo(_KEPT_CELLS)

        if scenario is None:
            if fit.classes is not None:
                move = (full - fit.full)[fit.model.tastes.membership_entries]
                self.probabilities = fit.classes.by_case.shares_along(move[None]).sum(axis=0)[None]
        elif mixture_varies(scenario):
            scenario = scenario.at(full)
            if not scenario.tastes.is_simulated:
                # The points are the classes, whether or not the chooser is known.
                self.probabilities = np.vstack(
                    [point_probabilities(scenario, c) for c in scenario.blocks()]
                )
            elif fit.model.history is None:
                self.probabilities = class_priors(scenario)
            else:
                self.probabilities = class_priors(scenario) * (scenario.known < 0)[:, None]
                self.known = scenario

    def _by_row(self, ratio: Ratio) -> Floats:
        """Return the probabilities of the classes on a ratio's rows, as (row or 1, class)."""
        if len(self.probabilities) == 1 and self.known is None:
            return self.probabilities
        return self.probabilities[ratio.cases]

    def means(self, ratio: Ratio) -> Floats:
        """Compute the mean willingness to pay in each of a ratio's groups."""
        by_class = np.array([ratio.means(coefficients) for coefficients in self.classes]).T
        by_row = (self._by_row(ratio) * by_class).sum(axis=1)
        if self.known is not None:
            rows, position, distinct = _known_rows(self.known, ratio)
            means = [(p * x).sum(axis=1) for p, x in self._at_nodes(self.known, ratio, distinct)]
            by_row[rows] = np.concatenate([[], *means])[position]
        return ratio.average(by_row)

    def quantiles(self, ratio: Ratio, order: float) -> Floats:
        """Compute a quantile of willingness to pay in each of a ratio's groups."""
        if len(self._by_row(ratio)) == 1 and not ratio.varies:
            return np.full(ratio.n_groups, self._quantile(next(ratio.by_group()), order))
        return np.array([self._quantile(group, order) for group in ratio.by_group()])

    def _quantile(self, ratio: Ratio, order: float) -> float:
        """Pool the classes' samples and the known choosers', for a ratio of one group."""
        weights = ratio.shares[:, None] * self._by_row(ratio)
        if not ratio.varies:
            weights = weights.sum(axis=0, keepdims=True)
        samples = [
            ratio.sample(coefficients, of_class)
            for coefficients, of_class in zip(self.classes, weights.T, strict=True)
            if of_class.any()
        ]
        if self.known is not None:
            samples += self._known_samples(self.known, ratio)
        values, weights = map(np.concatenate, zip(*samples, strict=True))
        return _smooth_quantile(values, weights / weights.sum(), order)

    def _known_samples(self, scenario: Scenario, ratio: Ratio) -> Iterator[tuple[Floats, Floats]]:
        """Yield the ratio at known choosers' nodes, and its weights, a few rows at a time."""
        rows, position, distinct = _known_rows(scenario, ratio)
        n_nodes, shares = scenario.n_draws, np.bincount(position, ratio.shares[rows])
        # Of many rows, each takes one node in every so many, and its neighbours take the others.
        stride, first = min(len(distinct) * n_nodes // _AT_ONCE, n_nodes // 16) | 1, 0
        for probabilities, values in self._at_nodes(scenario, ratio, distinct):
            numbers = first + np.arange(len(values))[:, None]
            taken = (numbers + np.arange(n_nodes)) % stride == 0
            yield values[taken], (stride * shares[numbers] * probabilities)[taken]
            first += len(values)

    def _at_nodes(
        self, scenario: Scenario, ratio: Ratio, rows: Ints
    ) -> Iterator[tuple[Floats, Floats]]:
        """Yield the posterior probabilities and the ratio, as (row, node), a few rows at a time."""
        size, points = max(_AT_ONCE // scenario.n_draws, 1), scenario.points
        for first in range(0, len(rows), size):
            some = ratio.take(rows[first : first + size])
            posterior = partial(_posterior, scenario, some.cases)
            probabilities, *values = self._posteriors.get(some.cases.tobytes(), posterior)
            coefficients = dict(enumerate(points.shared))
            coefficients.update(zip(points.columns, values, strict=True))
            ratios = some.at(coefficients, self.full)
            yield probabilities, np.broadcast_to(ratios, probabilities.shape)


def _posterior(scenario: Scenario, cases: Ints) -> Floats:
    """Stack the nodes' probabilities on each varying coefficient's values, each (case, node)."""
    probabilities = point_probabilities(scenario, cases)
    return np.concatenate([probabilities[None], scenario.points_of(cases).values])


def _known_rows(scenario: Scenario, ratio: Ratio) -> tuple[Ints, Ints, Ints]:
    """Find a ratio's rows whose chooser is known, and those of them that need evaluating.

    If the ratio does not vary, one row serves for all of a chooser's. Returns the known rows, each
    one's position among the distinct rows, and the distinct rows.
    """
    choosers = scenario.known[ratio.cases]
    rows = np.argsort(choosers, kind="stable")[np.count_nonzero(choosers < 0) :]
    is_distinct = (np.diff(choosers[rows], prepend=-1) > 0) | ratio.varies
    return rows, is_distinct.cumsum() - 1, rows[is_distinct]


def _smooth_quantile(values: Floats, weights: Floats, order: float) -> float:
    """Estimate a quantile as Harrell and Davis (1982) do, which is smooth in the values.

    It is a weighted mean of the sorted values. Each takes the probability that a beta variable,
    with the parameters n·order and n·(1 − order), falls in its stretch of the cumulative weights.
    """
    ranks = values.argsort()
    edges = np.append(0.0, weights[ranks].cumsum())
    # Beyond nine standard deviations of the beta, its c.d.f. is 0 or 1.
    cdf = 1.0 * (edges > order)
    near = np.abs(edges - order) < 9 * np.sqrt(order * (1 - order) / _SMOOTHING)
    cdf[near] = special.betainc(
        _SMOOTHING * order, _SMOOTHING * (1 - order), edges[near].clip(0, 1)
    )
    return float(np.diff(cdf) @ values[ranks])
