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

    def _by_class(self, ratio: Ratio) -> Floats:
        """The weight of each of the ratio's rows in each class, as (class, row)."""
        return ratio.weights[None] if self.chances is None else ratio.weighted(self.chances).T

    def mean(self, ratio: Ratio) -> float:
        pairs = zip(self.classes, self._by_class(ratio), strict=True)
        total = sum(weights @ ratio.means(tastes) for tastes, weights in pairs)
        if self.known is None:
            return float(total)
        weights, coefficients = ratio.weighted(self.known[0]), self.known[1]
        value, money = (
            (m.at(self.full), coefficients[m.index]) for m in (ratio.value, ratio.money)
        )
        size = max(_AT_ONCE // weights.shape[1], 1)
        for rows in (slice(start, start + size) for start in range(0, len(weights), size)):
            total += (value[0][rows] @ value[1] / (money[0][rows] @ money[1]) * weights[rows]).sum()
        return float(total)

    def quantile(self, ratio: Ratio, order: float) -> float:
        parts = []
        for tastes, weights in zip(self.classes, self._by_class(ratio), strict=True):
            rows, shares, values = ratio.sample(tastes.coefficients, self.full)
            parts.append((values, shares * weights[rows] / ratio.weights[rows]))
        if self.known is not None:
            weights, coefficients = ratio.weighted(self.known[0]), self.known[1]
            n_points = weights.shape[1]
            points = np.arange(n_points * max(_AT_ONCE // 16 // n_points, 1)) % n_points
            rows, shares, values = ratio.sample(dict(enumerate(coefficients[:, points])), self.full)
            own = weights[rows, points[: len(rows)]] * n_points / ratio.weights[rows]
            parts.append((values, shares * own))
        values, weights = map(np.concatenate, zip(*parts, strict=True))
        return smooth_quantile(values, weights / weights.sum(), order)
