"""The six corrections, as functions of utilities of shape (case, point of the tastes, slot)."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from gevlogit._errors import check_option
from gevlogit._types import Floats, Ints
from gevlogit.prediction._by_case import over_draws
from gevlogit.selection._shock_moments import normal_gain
from gevlogit.shocks._arrays import inverse_mills

NAMES = ("own", "lee", "dmf", "dmf1", "dmf2", "dahl")
_DEFAULT_DEGREE, _HIGHEST_DEGREE = 3, 10
#: A distribution of the shocks, and the scale in units of which their means are given.
ScaledShocks = tuple[Any, float]


def log_mean(log_p: Floats, log_masses: Floats) -> Floats:
    """The log of the mean probability over the tastes, kept just below zero."""
    mean = log_p[:, 0] if log_p.shape[1] == 1 else special.logsumexp(log_p + log_masses, axis=1)
    return np.minimum(mean, -1e-300)


def mills_ratio(log_p: Floats) -> tuple[Floats, Floats]:
    """``λ = φ(z)/P`` at ``z = Φ⁻¹(P)``, and ``λ(λ + z)``, the variance lost to truncation."""
    z = special.ndtri_exp(log_p)
    ratio = inverse_mills(z)
    return ratio, ratio * (ratio + z)


@dataclass(frozen=True)
class Correction:
    name: str
    degree: int

    @classmethod
    def named(cls, name: str, degree: int | None = None) -> Correction:
        check_option("correction", name, NAMES)
        if degree is None:
            return cls(name, _DEFAULT_DEGREE)
        if name != "dahl":
            raise ValueError(f"degree= goes only with correction='dahl', not {name!r}.")
        if not isinstance(degree, numbers.Integral) or not 1 <= degree <= _HIGHEST_DEGREE:
            raise ValueError(
                f"degree must be a whole number from 1 to {_HIGHEST_DEGREE}, not {degree!r}."
            )
        return cls(name, int(degree))

    @property
    def every_shock(self) -> bool:
        """Whether there is a term for each alternative."""
        return self.name.startswith("dmf")

    @property
    def uses_shocks(self) -> bool:
        """Whether the terms are means of shocks, and not functions of one probability."""
        return self.name not in ("lee", "dahl")

    def terms(self, scaled: ScaledShocks, u: Floats, log_masses: Floats, chosen: Ints) -> Floats:
        """The terms given that slot ``chosen`` wins: one a slot if `every_shock`."""
        (shocks, scale), place = scaled, chosen[:, None, None]
        log_p = shocks.log_probabilities(u)
        own = np.take_along_axis(log_p, place, axis=2)
        if not self.uses_shocks:
            log_share = log_mean(own[:, :, 0], log_masses)[:, None]
            if self.name == "lee":
                return mills_ratio(log_share)[0]
            return np.exp(log_share * np.arange(1, self.degree + 1))
        joint = own + log_masses[:, :, None]
        if self.name == "dmf2":
            won = np.arange(u.shape[2]) == place
            return over_draws(normal_gain(log_p) * (won - np.exp(log_p)), joint)
        if self.name == "own":
            means = np.take_along_axis(shocks.selection(u) - shocks.mean(), place, axis=2)
        else:
            means = shocks.conditional_means(u, chosen[:, None]) - shocks.mean()
        return over_draws(means, joint) / scale

    def regressors(self, terms: Floats, regime: int) -> Floats:
        """From terms by alternative, the regressors of the outcome seen under one of them."""
        if self.name != "dmf":
            return terms
        return np.delete(terms - terms[:, [regime]], regime, axis=1)

    def loadings(self, coefficients: Floats, regime: int, n_alternatives: int) -> Floats:
        """The coefficient of each alternative's shock in the outcome, if `uses_shocks`."""
        loadings = np.zeros(n_alternatives)
        if self.name == "own":
            loadings[regime] = coefficients[0]
            return loadings
        if self.name == "dmf":
            coefficients = np.insert(coefficients, regime, -coefficients.sum())
        loadings[: len(coefficients)] = coefficients
        return loadings

    def names(self, alternatives: Sequence[Any], regime: int | None) -> list[str]:
        if self.name == "dahl":
            return ["lambda[P]", *(f"lambda[P^{k}]" for k in range(2, self.degree + 1))]
        if not self.every_shock:
            return ["lambda"]
        omitted = regime if self.name == "dmf" else None
        return [f"lambda[{label}]" for k, label in enumerate(alternatives) if k != omitted]
