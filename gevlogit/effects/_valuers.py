"""Whose willingness to pay it is: latent classes, and choosers whose choices are known."""

from __future__ import annotations

import numpy as np

from gevlogit._types import Floats
from gevlogit.effects._ratios import Coefficients, Ratio, smooth_quantile
from gevlogit.estimation._fit import Fit
from gevlogit.prediction._masses import class_priors, masses
from gevlogit.prediction._scenario import Scenario

_AT_ONCE = 2**20


class Valuers:
    """The choosers of a table at one full vector. No table stands for one case, the fit's mean."""

    def __init__(self, fit: Fit, scenario: Scenario | None, full: Floats) -> None:
        tastes = fit.model.tastes
        self.full, self.classes = full, [Coefficients(*own, full) for own in tastes.classes(full)]
        #: (case, class): the probability that the case's chooser has that class's law.
        self.chances: Floats | None = None
        #: Where a posterior lies on draws: their probabilities by case, and their coefficients.
        self.known: tuple[Floats, Floats] | None = None
        if scenario is None:
            if fit.classes is not None:
                move = (full - fit.full)[tastes.membership_entries]
                self.chances = fit.classes.by_case.shares_along(move[None]).sum(axis=0)[None]
        elif fit.model.history is not None:
            self._given_choices(scenario.at(full))
        elif tastes.has_classes:
            self.chances = class_priors(scenario.at(full))

    def _given_choices(self, scenario: Scenario) -> None:
        posterior = np.concatenate([masses(scenario, cases) for cases in scenario.blocks()])
        if not scenario.tastes.is_simulated:
            self.chances = posterior
            return
        known, points = (scenario.known >= 0)[:, None], scenario.points
        coefficients = np.tile(points.shared[:, None], scenario.n_draws)
        coefficients[points.columns] = points.values[:, 0]
        self.chances, self.known = (
            class_priors(scenario) * ~known,
            (posterior * known, coefficients),
        )

    def means(self, ratio: Ratio) -> Floats:
        """The mean willingness to pay in each of a ratio's groups."""
        by_class = np.array([ratio.means(tastes) for tastes in self.classes]).T
        if self.chances is None:
            return ratio.average(by_class[:, 0])
        by_row = (self.chances[ratio.cases] * by_class).sum(axis=1)
        if self.known is not None:
            by_row += self._posterior_means(ratio, *self.known)
        return ratio.average(by_row)

    def _posterior_means(self, ratio: Ratio, posterior: Floats, coefficients: Floats) -> Floats:
        """By row of the table, the ratio's mean over the draws; 0 if the chooser is not known."""
        value, money = ratio.value.at(self.full), ratio.money.at(self.full)

        def by_draw(rows: slice) -> Floats:
            numerator = value[rows] @ coefficients[ratio.value.index]
            return numerator / (money[rows] @ coefficients[ratio.money.index])

        if not ratio.varies:
            return (posterior @ by_draw(slice(None))[0])[ratio.cases]
        size = max(_AT_ONCE // posterior.shape[1], 1)
        lots = (slice(start, start + size) for start in range(0, len(value), size))
        return np.concatenate(
            [(by_draw(rows) * posterior[ratio.cases[rows]]).sum(axis=1) for rows in lots]
        )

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
            weights, coefficients = ratio.weighted(self.known[0]), self.known[1]
            n_points = weights.shape[1]
            # Each point takes one row, so rows that differ need the points many times over.
            repeats = max(_AT_ONCE // 16 // n_points, 1) if ratio.varies else 1
            points = np.tile(np.arange(n_points), repeats)
            rows, shares, values = ratio.sample(dict(enumerate(coefficients[:, points])), self.full)
            chances = weights[rows, points[: len(rows)]] * n_points / ratio.weights[rows]
            parts.append((values, shares * chances))
        values, weights = map(np.concatenate, zip(*parts, strict=True))
        return smooth_quantile(values, weights / weights.sum(), order)
