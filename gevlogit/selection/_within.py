"""The variance of the shocks given the choice, for errors that are linear in the shocks.

With h the standardised shocks, the mean over a regime's cases of ``Var(r'h | chosen)`` is ``r'Cr``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from gevlogit._types import Floats, Ints
from gevlogit.selection._choice_sets import ChoiceSets
from gevlogit.selection._shock_moments import gumbel_rule, standardised, truncated_moments
from gevlogit.shocks import Gumbel

GUMBEL_VARIANCE = np.pi**2 / 6
#: Enough draws that their error is small beside the sampling error, within a limit on memory.
_DRAWS_A_CASE, _FEWEST_DRAWS, _MOST_DRAWS, _MOST_CELLS = 500, 2**17, 2**20, 2**23
#: For the slopes in the first stage, which are a small part of a standard error: the draws, and
#: the width over which a win fades to a loss, as a share of the shocks' scale.
_SLOPE_DRAWS, _FADE = 2**14, 0.1
_STEP = 1e-6


@dataclass(frozen=True)
class Selected:
    """A regime's cases, and the loadings r at the estimates."""

    sets: ChoiceSets
    code: int
    cases: Ints
    weights: Floats
    r: Floats
    #: Whether the shocks are made normal.
    normal: bool


@dataclass(frozen=True)
class Within:
    #: C, and the correlations of the shocks before the choice.
    matrix: Floats
    correlations: Floats
    #: Each case's ``Var(r'h | chosen)``, or an unbiased guess at it.
    by_case: Floats
    #: From the choice sets under other estimates, the changes in ``r'Cr`` and in the correlations
    #: times r. They are right to first order.
    drift: Callable[[ChoiceSets], tuple[float, Floats]]


def _log_probabilities(sets: ChoiceSets, cases: Ints) -> Floats:
    return sets.shocks(None)[0].log_probabilities(sets.utilities(cases, None))[:, 0]


def exact_within(selected: Selected) -> Within:
    """In the logit, whose losers are independent given the best utility."""
    sets, cases, code, r = selected.sets, selected.cases, selected.code, selected.r
    points, weights = gumbel_rule(0.6, 22.0)
    shares, blocks = (
        selected.weights / selected.weights.sum(),
        list(sets.blocks(len(cases), len(points))),
    )
    matrix, by_case = np.zeros((len(r), len(r))), np.empty(len(cases))
    log_p, slopes = np.empty((2, len(cases), len(r)))

    def moments(limits: Floats) -> tuple[Floats, Floats]:
        means, variances = truncated_moments(limits, selected.normal)
        means[:, :, code] = standardised(limits[:, :, code], selected.normal)
        variances[:, :, code] = 0.0
        return means - (weights @ means)[:, None], weights @ variances

    for block in blocks:
        log_p[block] = _log_probabilities(sets, cases[block])
        limits = points[:, None] - log_p[block, None]
        (gaps, variances), (gaps_after, variances_after) = moments(limits), moments(limits - _STEP)
        total = gaps @ r
        by_case[block] = total**2 @ weights + variances @ r**2
        rows = (gaps * np.sqrt(np.outer(shares[block], weights))[:, :, None]).reshape(-1, len(r))
        matrix += rows.T @ rows + np.diag(shares[block] @ variances)
        between = 2 * r * np.einsum("cp,cpj->cj", total * weights, gaps_after - gaps)
        slopes[block] = (
            shares[block, None] * (between + r**2 * (variances_after - variances)) / _STEP
        )

    def drift(other: ChoiceSets) -> tuple[float, Floats]:
        after = np.concatenate([_log_probabilities(other, cases[block]) for block in blocks])
        offered = log_p > -np.inf
        return float(slopes[offered] @ (after[offered] - log_p[offered])), np.zeros(len(r))

    return Within(matrix, np.eye(len(r)), by_case, drift)


class Simulation:
    """Exact draws of the shocks, with a fixed seed.

    A case gets draws in proportion to its weight over its probability, so that the draws in which
    the regime wins represent the cases by weight. ``means`` is E[h | chosen], as (case, slot).
    """

    def __init__(self, selected: Selected, means: Floats, repeats: Floats) -> None:
        self.selected, self.means, self.repeats = selected, means, repeats
        shares = np.exp(selected.sets.log_shares(selected.cases, selected.code))
        self._order = np.argsort(shares, kind="stable")
        least = 0.01 * np.average(shares, weights=repeats)
        self._need = (selected.weights / np.maximum(shares, least))[self._order]

    def _draws(
        self, sets: ChoiceSets, n_draws: int
    ) -> Iterator[tuple[Ints, Floats, Floats, Floats]]:
        """Block by block: each draw's case, its point's probability, h, and its winning margin."""
        selected, rng = self.selected, np.random.default_rng(0)
        (shocks, scale), need = sets.shocks(None), self._need
        counts = np.diff(np.round(need.cumsum() / need.sum() * n_draws), prepend=0).astype(np.intp)
        order, counts = self._order[counts > 0], counts[counts > 0]
        for block in sets.blocks(len(order)):
            own = np.repeat(np.arange(len(counts[block])), counts[block])
            points = rng.integers(sets.n_points, size=len(own))
            u = sets.utilities(selected.cases[order[block]], None)
            draws = shocks.rvs(len(own), seed=rng, n_alternatives=len(selected.r))
            h = standardised((draws - shocks.mean()) / scale + np.euler_gamma, selected.normal)
            values = ((u - u.max(axis=2, keepdims=True))[own, points] + draws).T.copy()
            rival = np.delete(values, selected.code, axis=0).max(axis=0)
            yield (
                order[block][own],
                np.exp(sets.log_masses(selected.cases[order[block]])[own, points]),
                h,
                (values[selected.code] - rival) / scale,
            )

    def within(self, basis: Floats) -> Within:
        """A case has too few draws for a variance of its own, so it takes its fit on ``basis``,
        which is orthonormal under the weights."""
        selected, r = self.selected, self.selected.r
        wanted = max(round(_DRAWS_A_CASE * self.repeats.sum()), _FEWEST_DRAWS)
        n_draws = min(wanted, _MOST_DRAWS, _MOST_CELLS // len(r))
        matrix, products = np.zeros((2, len(r), len(r)))
        wins, squares = np.zeros((2, len(selected.cases)))
        for case, chance, h, margin in self._draws(selected.sets, n_draws):
            # Points are drawn evenly, so a win counts by its point's probability.
            won = np.flatnonzero(margin > 0)
            case, chance, gaps = case[won], chance[won], h[won] - self.means[case[won]]
            matrix += (gaps.T * chance) @ gaps
            products += h.T @ h
            wins += np.bincount(case, chance, len(wins))
            squares += np.bincount(case, chance * (gaps @ r) ** 2, len(wins))
        total = wins.sum() or np.nan
        mean = squares.sum() / total
        self._by_case = (
            mean + basis @ ((squares - mean * wins) @ basis) * selected.weights.sum() / total
        )
        correlations = np.eye(len(r)) if self._independent else products / n_draws / GUMBEL_VARIANCE
        return Within(matrix / total, correlations, self._by_case, self._drift)

    @property
    def _independent(self) -> bool:
        return isinstance(self.selected.sets.shocks(None)[0], Gumbel)

    def _smooth(self, sets: ChoiceSets) -> tuple[float, Floats]:
        """With wins that fade, so that the same few draws give a slope."""
        r, excess, wins = self.selected.r, 0.0, 0.0
        products: Floats = np.zeros(len(r))
        for case, chance, h, margin in self._draws(sets, _SLOPE_DRAWS):
            total, won = h @ r, chance * special.expit(margin / _FADE)
            excess += won @ ((total - (self.means @ r)[case]) ** 2 - self._by_case[case])
            wins, products = wins + won.sum(), products + total @ h
        return excess / wins, products / _SLOPE_DRAWS / GUMBEL_VARIANCE * (not self._independent)

    @cached_property
    def _smooth_here(self) -> tuple[float, Floats]:
        return self._smooth(self.selected.sets)

    def _drift(self, sets: ChoiceSets) -> tuple[float, Floats]:
        here, there = self._smooth_here, self._smooth(sets)
        return there[0] - here[0], there[1] - here[1]
