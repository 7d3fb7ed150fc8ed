"""Whose willingness to pay it is: latent classes, and choosers whose choices are known."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from gevlogit._types import Floats, Ints
from gevlogit.data._memo import ArrayMemo
from gevlogit.effects._ratios import Coefficients, Ratio, smooth_quantile
from gevlogit.estimation._fit import Fit
from gevlogit.prediction._masses import class_priors, masses
from gevlogit.prediction._scenario import Scenario

#: Known choosers' ratios are taken this many at a time, and a quantile rests on about as many.
_AT_ONCE = 2**17


class Valuers:
    """The choosers of a table at one full vector. No table stands for one case, the fit's mean."""

    def __init__(self, fit: Fit, scenario: Scenario | None, full: Floats) -> None:
        tastes = fit.model.tastes
        self.full, self.classes = full, [Coefficients(*own, full) for own in tastes.classes(full)]
        #: (case, class): the probability that the case's chooser has that class's law.
        self.chances: Floats | None = None
        #: The table, if its known choosers have points of their own.
        self.known: Scenario | None = None
        #: Their probabilities and coefficients, which every ratio needs.
        self._kept = ArrayMemo(2**23)
        if scenario is None:
            if fit.classes is not None:
                move = (full - fit.full)[tastes.membership_entries]
                self.chances = fit.classes.by_case.shares_along(move[None]).sum(axis=0)[None]
        elif fit.model.history is not None:
            self._given_choices(scenario.at(full))
        elif tastes.has_classes:
            self.chances = class_priors(scenario.at(full))

    def _given_choices(self, scenario: Scenario) -> None:
        if scenario.tastes.is_simulated:
            self.chances = class_priors(scenario) * (scenario.known < 0)[:, None]
            self.known = scenario
        else:
            self.chances = np.concatenate([masses(scenario, cases) for cases in scenario.blocks()])

    def means(self, ratio: Ratio) -> Floats:
        """The mean willingness to pay in each of a ratio's groups."""
        by_class = np.array([ratio.means(tastes) for tastes in self.classes]).T
        if self.chances is None:
            return ratio.average(by_class[:, 0])
        by_row = (self.chances[ratio.cases] * by_class).sum(axis=1)
        if self.known is not None:
            rows, alike, distinct = _known_rows(self.known, ratio)
            means = [(p * x).sum(axis=1) for p, x in self._at_points(ratio, distinct)]
            by_row[rows] = np.concatenate([[], *means])[alike]
        return ratio.average(by_row)

    def _at_points(self, ratio: Ratio, rows: Ints) -> Iterator[tuple[Floats, Floats]]:
        """A few known rows at a time, the posterior probabilities and the ratio: (row, point)."""
        scenario = self.known
        assert scenario is not None
        size, common = max(_AT_ONCE // scenario.n_draws, 1), scenario.points
        for lot in (rows[first : first + size] for first in range(0, len(rows), size)):
            cases = ratio.cases[lot]
            chances, *values = self._kept.get(cases.tobytes(), partial(_posterior, scenario, cases))
            coefficients = dict(enumerate(common.shared))
            coefficients.update(zip(common.columns, values, strict=True))
            value, money = (
                (m.take(lot) if ratio.varies else m).of(coefficients, self.full)
                for m in (ratio.value, ratio.money)
            )
            yield chances, np.broadcast_to(value / money, chances.shape)

    def quantiles(self, ratio: Ratio, order: float) -> Floats:
        """A quantile of willingness to pay in each of a ratio's groups."""
        if self.chances is None and not ratio.varies:
            return np.full(ratio.n_groups, self._quantile(ratio, order))
        return np.array([self._quantile(group, order) for group in ratio.by_group()])

    def _quantile(self, ratio: Ratio, order: float) -> float:
        parts = []
        by_class = ratio.weights[None] if self.chances is None else ratio.weighted(self.chances).T
        for tastes, weights in zip(self.classes, by_class, strict=True):
            if weights.any():
                rows, shares, values = ratio.sample(tastes.coefficients, self.full)
                parts.append((values, shares * weights[rows] / ratio.weights[rows]))
        if self.known is not None:
            rows, alike, distinct = _known_rows(self.known, ratio)
            n_points, by_row = self.known.n_draws, np.bincount(alike, ratio.shares[rows])
            # Many rows take only one point in every so many, and their neighbours take the others.
            stride, first = min(len(distinct) * n_points // _AT_ONCE, n_points // 16) | 1, 0
            for chances, ratios in self._at_points(ratio, distinct):
                own = first + np.arange(len(ratios))[:, None]
                taken = (own + np.arange(n_points)) % stride == 0
                parts.append((ratios[taken], (stride * by_row[own] * chances)[taken]))
                first += len(ratios)
        values, weights = map(np.concatenate, zip(*parts, strict=True))
        return smooth_quantile(values, weights / weights.sum(), order)


def _posterior(scenario: Scenario, cases: Ints) -> Floats:
    """The points' probabilities, and then each varying coefficient, as (that, case, point)."""
    return np.concatenate([masses(scenario, cases)[None], scenario.points_of(cases).values])


def _known_rows(scenario: Scenario, ratio: Ratio) -> tuple[Ints, Ints, Ints]:
    """Known choosers' rows, each one's place among those of them that differ, and those."""
    choosers = scenario.known[ratio.cases]
    rows = np.argsort(choosers, kind="stable")[np.count_nonzero(choosers < 0) :]
    is_new = (np.diff(choosers[rows], prepend=-1) > 0) | ratio.varies
    return rows, is_new.cumsum() - 1, rows[is_new]
