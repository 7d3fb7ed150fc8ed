"""The variance of the shocks given the choice, which σ needs when η is linear in the shocks.

Write h for the standardised shocks, and r for their loadings in η. The mean over a regime's cases
of ``Var(r'h | chosen)`` is a quadratic form r'Cr. The logit has C by quadrature. Nests and random
coefficients have no such formula, so there C is simulated, with a fixed seed.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from gevlogit._differences import difference_quotient
from gevlogit._types import Floats, Ints
from gevlogit.selection._choice_sets import ChoiceSets, less_the_best
from gevlogit.selection._corrections import LOWEST_GUMBEL, gumbel_rule, standardised
from gevlogit.shocks import Gumbel

GUMBEL_VARIANCE = np.pi**2 / 6
#: Truncating a standard Gumbel shock above this has no effect on its moments.
_HIGHEST_LIMIT = 36.0
#: The step in ln P over which the logit's variance is differenced.
_STEP = 1e-6

#: Enough draws that their error is small beside the sampling error.
_DRAWS_A_CASE = 500
#: Even a small sample gets these, which cost little.
_FEWEST_DRAWS = 2**17
#: Limits on time and memory: the draws, and the draws times the alternatives.
_MOST_DRAWS = 2**20
_MOST_CELLS = 2**23
#: The draws for the slope in the first stage, which is a small part of a standard error.
_SLOPE_DRAWS = 2**14
#: The scale of the logit that smooths the simulated choice, as a share of the shocks' scale.
_SMOOTHING = 0.1


@dataclass(frozen=True)
class RegimeShocks:
    """The shocks of those who chose one regime. The sets have a slot for every alternative."""

    sets: ChoiceSets
    code: int
    cases: Ints
    weights: Floats
    #: r, at the estimates.
    loadings: Floats
    #: Whether the shocks are made normal, as "dmf2" has them.
    normal: bool


class ConditionalVariance(ABC):
    """The variance of r'h given the choice."""

    #: C, as (alternative, alternative).
    matrix: Floats
    #: R, the correlations of the shocks before the choice.
    correlations: Floats
    #: Each case's ``Var(r'h | chosen)``, or an unbiased estimate of it.
    by_case: Floats

    @abstractmethod
    def change(self, sets: ChoiceSets) -> tuple[float, Floats]:
        """Find the changes in r'Cr and in Rr, to first order, under other choice sets."""


@cache
def _truncated_moments(normal: bool) -> CubicSpline:
    """Tabulate the mean and the variance of a `standardised` shock that lies below a limit."""
    nodes, weights = gumbel_rule(0.2, 40.0)
    limits = np.linspace(LOWEST_GUMBEL, _HIGHEST_LIMIT, 801)
    # exp(−ε) is exponential, so truncation only shifts it.
    values = standardised(-np.logaddexp(-limits[:, None], -nodes), normal)
    mean = values @ weights
    return CubicSpline(limits, np.column_stack([mean, (values - mean[:, None]) ** 2 @ weights]))


class LogitVariance(ConditionalVariance):
    """The variance in the logit, by quadrature over the best utility.

    The best utility less the surplus is a standard Gumbel v, whichever alternative wins. Given v,
    the winner's shock is ``v − ln P``, and the losers' are independent, each truncated at its own
    ``v − ln P_j``. The variance is that of the means given v, plus the mean of those variances.
    """

    def __init__(self, regime: RegimeShocks) -> None:
        self._regime, r = regime, regime.loadings
        self._nodes, self._node_weights = gumbel_rule(0.6, 22.0)
        self._blocks = list(regime.sets.blocks(len(regime.cases), cost=len(self._nodes)))
        self._log_p = self._log_probabilities(regime.sets)
        self.matrix, self.correlations = np.zeros((len(r), len(r))), np.eye(len(r))
        self.by_case = np.empty(len(regime.cases))
        #: The slope of r'Cr in each ln P, as (case, alternative).
        self._slopes = np.empty(self._log_p.shape)
        for block in self._blocks:
            self._add(block, regime.weights[block] / regime.weights.sum())

    def _log_probabilities(self, sets: ChoiceSets) -> Floats:
        utilities = (sets.utilities(self._regime.cases[block]) for block in self._blocks)
        return np.concatenate([sets.shocks[0].log_probabilities(u)[:, 0] for u in utilities])

    def _moments(self, log_p: Floats) -> tuple[Floats, Floats]:
        """Return the centred means given v (case, node, shock), and the mean variances given v."""
        code, normal, weights = self._regime.code, self._regime.normal, self._node_weights
        limits = self._nodes[:, None] - log_p[:, None]
        moments = _truncated_moments(normal)(np.minimum(limits, _HIGHEST_LIMIT))
        means, variances = moments[..., 0], moments[..., 1]
        means[:, :, code] = standardised(limits[:, :, code], normal)
        variances[:, :, code] = 0.0
        return means - (weights @ means)[:, None], weights @ variances

    def _add(self, block: slice, shares: Floats) -> None:
        """Take in a block of cases, which have these shares of the regime's weight."""
        r, weights, log_p = self._regime.loadings, self._node_weights, self._log_p[block]
        means, variances = self._moments(log_p)
        mean_error = means @ r
        self.by_case[block] = mean_error**2 @ weights + variances @ r**2
        rows = (means * np.sqrt(np.outer(shares, weights))[:, :, None]).reshape(-1, len(r))
        self.matrix += rows.T @ rows + np.diag(shares @ variances)

        # A shock's moments depend on its own ln P alone, so one step serves for all of them.
        def linearised(means: Floats, variances: Floats) -> Floats:
            return 2 * r * np.einsum("cn,cnj->cj", mean_error * weights, means) + r**2 * variances

        slopes = difference_quotient(
            lambda step: linearised(*self._moments(log_p + step)),
            _STEP,
            linearised(means, variances),
        )
        self._slopes[block] = shares[:, None] * slopes

    def change(self, sets: ChoiceSets) -> tuple[float, Floats]:
        offered = self._log_p > -np.inf
        moved = self._log_probabilities(sets)[offered] - self._log_p[offered]
        return float(self._slopes[offered] @ moved), np.zeros(len(self.matrix))


class SimulatedVariance(ConditionalVariance):
    """The variance under any model, from the draws of the shocks in which the regime wins.

    ``means`` is E[h | chosen], as (case, alternative), and ``frequency`` is each case's frequency
    weight. A case has too few draws for a variance of its own, so `by_case` is the fit of the
    squared errors on ``basis`` (case, column), which is orthonormal under the weights.
    """

    def __init__(
        self, regime: RegimeShocks, means: Floats, frequency: Floats, basis: Floats
    ) -> None:
        self._regime, self._means, r = regime, means, regime.loadings
        self._independent = isinstance(regime.sets.shocks[0], Gumbel)

        # A case gets draws in proportion to its weight over its probability, so that the winning
        # draws represent the cases by weight. Sorting frees the result from the order of the rows.
        p = np.exp(regime.sets.log_probability(regime.cases, regime.code))
        self._order = np.argsort(p, kind="stable")
        least_p = 0.01 * np.average(p, weights=frequency)
        self._demand = (regime.weights / np.maximum(p, least_p))[self._order]
        wanted = max(round(_DRAWS_A_CASE * frequency.sum()), _FEWEST_DRAWS)
        n_draws = min(wanted, _MOST_DRAWS, _MOST_CELLS // len(r))

        # Points are drawn evenly, so a win counts by its point's probability.
        given_choice, before_choice = np.zeros((2, len(r), len(r)))
        wins, squares = np.zeros((2, len(regime.cases)))
        for case, prior, h, margin in self._draws(regime.sets, n_draws):
            won = np.flatnonzero(margin > 0)
            case, prior, centred = case[won], prior[won], h[won] - means[case[won]]
            given_choice += (centred.T * prior) @ centred
            before_choice += h.T @ h
            wins += np.bincount(case, prior, len(wins))
            squares += np.bincount(case, prior * (centred @ r) ** 2, len(wins))

        n_wins = wins.sum() or np.nan
        mean = squares.sum() / n_wins
        fitted_excess = basis @ ((squares - mean * wins) @ basis) * regime.weights.sum() / n_wins
        self.matrix, self.by_case = given_choice / n_wins, mean + fitted_excess
        self.correlations = (
            np.eye(len(r)) if self._independent else before_choice / n_draws / GUMBEL_VARIANCE
        )

    def _draws(
        self, sets: ChoiceSets, n_draws: int
    ) -> Iterator[tuple[Ints, Floats, Floats, Floats]]:
        """Draw the shocks, a block of cases at a time.

        Yields each draw's case, its point's probability, h as (draw, alternative), and the lead of
        the regime's utility over the best rival's, in units of the shocks' scale.
        """
        regime, rng, (shocks, scale) = self._regime, np.random.default_rng(0), sets.shocks
        ends = np.round(self._demand.cumsum() / self._demand.sum() * n_draws)
        counts = np.diff(ends, prepend=0).astype(np.intp)
        order, counts = self._order[counts > 0], counts[counts > 0]
        for block in sets.blocks(len(order)):
            cases = regime.cases[order[block]]
            row = np.repeat(np.arange(len(cases)), counts[block])
            point = rng.integers(sets.n_points, size=len(row))
            draws = shocks.rvs(len(row), seed=rng, n_alternatives=len(regime.loadings))
            h = standardised((draws - shocks.mean()) / scale + np.euler_gamma, regime.normal)
            # With the alternatives first, their maximum runs over contiguous rows.
            totals = (less_the_best(sets.utilities(cases))[row, point] + draws).T.copy()
            lead = totals[regime.code] - np.delete(totals, regime.code, axis=0).max(axis=0)
            yield order[block][row], np.exp(sets.log_priors(cases)[row, point]), h, lead / scale

    def _smoothed(self, sets: ChoiceSets) -> tuple[float, Floats]:
        """Simulate r'Cr, less a constant, and Rr, as differentiable functions of the first stage.

        The choice is simulated with a logit in place of the indicator (Train 2009, section 5.6.2).
        """
        r, excess, n_wins = self._regime.loadings, 0.0, 0.0
        products: Floats = np.zeros(len(r))
        for case, prior, h, margin in self._draws(sets, _SLOPE_DRAWS):
            error, wins = h @ r, prior * special.expit(margin / _SMOOTHING)
            excess += wins @ ((error - (self._means @ r)[case]) ** 2 - self.by_case[case])
            n_wins += wins.sum()
            if not self._independent:
                products = products + error @ h
        return excess / n_wins, products / _SLOPE_DRAWS / GUMBEL_VARIANCE

    @cached_property
    def _smoothed_at_estimates(self) -> tuple[float, Floats]:
        return self._smoothed(self._regime.sets)

    def change(self, sets: ChoiceSets) -> tuple[float, Floats]:
        here, there = self._smoothed_at_estimates, self._smoothed(sets)
        return there[0] - here[0], there[1] - here[1]
