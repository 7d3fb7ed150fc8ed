"""The six corrections for selection: regressors that stand for the mean of η given the choice.

Write s for the chosen alternative, P for its probability, δ for the scale of the shocks, and
``m_j = (E[ε_j | s] − E[ε_j]) / δ``. The terms are:

- "own": m_s, if η depends on the chosen alternative's shock alone.
- "dmf1": every m_j (Bourguignon, Fournier and Gurgand 2007).
- "dmf": each m_j − m_s, so that the shocks' coefficients sum to zero (Dubin and McFadden 1984).
- "dmf2": like "dmf1", with each of the logit's shocks turned into the normal of the same rank.
- "lee": ``φ(Φ⁻¹(P)) / P`` (Lee 1983). After a probit it is Heckman's inverse Mills ratio.
- "dahl": powers of P (Dahl 2002).

Utilities are (case, point, slot), where a point is one draw or class of the coefficients.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from gevlogit._errors import check_option, check_whole_number
from gevlogit._types import Floats, Ints, Label
from gevlogit.prediction._mixture import mean_given_choice
from gevlogit.shocks._arrays import inverse_mills
from gevlogit.shocks._base import Shocks

#: The distribution of the shocks, and the scale δ in units of which their means are given.
ScaledShocks = tuple[Shocks, float]

_NAMES = ("own", "lee", "dmf", "dmf1", "dmf2", "dahl")
_DEFAULT_DEGREE = 3
#: Higher powers of a probability are collinear to within rounding.
_HIGHEST_DEGREE = 10
#: A standard Gumbel shock has a chance of 2e-24 of lying below this.
LOWEST_GUMBEL = -4.0
#: The table for "dmf2" ends at this value of ln(1 − ln P), beyond which its entries are constant.
_TABLE_END = 24.0


@dataclass(frozen=True)
class Correction:
    """One of the six corrections. Alternatives and regimes are positions among the labels."""

    name: str
    #: Of Dahl's polynomial.
    degree: int

    @classmethod
    def named(cls, name: str, degree: int | None = None) -> Correction:
        """Check the user's ``correction`` and ``degree``."""
        check_option("correction", name, _NAMES)
        if degree is None:
            return cls(name, _DEFAULT_DEGREE)
        if name != "dahl":
            raise ValueError(f"degree= goes only with correction='dahl', not {name!r}.")
        return cls(name, check_whole_number("degree", degree, 1, _HIGHEST_DEGREE))

    @property
    def every_shock(self) -> bool:
        """Whether there is a term for each alternative."""
        return self.name.startswith("dmf")

    @property
    def uses_shocks(self) -> bool:
        """Whether the terms are means of shocks, and not functions of one probability."""
        return self.name not in ("lee", "dahl")

    def terms(self, scaled: ScaledShocks, u: Floats, log_priors: Floats, chosen: Ints) -> Floats:
        """Compute the terms given that each case takes its slot in ``chosen``, as (case, term).

        ``log_priors`` (case, point) are the points' log probabilities before the choice. Under
        `every_shock` there is a term for each slot.
        """
        log_p, values = np.split(self.at_points(scaled, u, chosen), [1], axis=2)
        if self.uses_shocks:
            # By Bayes' rule, each point counts by its prior times the choice's probability there.
            return mean_given_choice(values, log_p + log_priors[:, :, None])
        log_share = log_mixture(log_p[:, :, 0], log_priors)[:, None]
        if self.name == "lee":
            return mills_ratio(log_share)[0]
        return np.exp(log_share * np.arange(1, self.degree + 1))

    def at_points(self, scaled: ScaledShocks, u: Floats, chosen: Ints) -> Floats:
        """Compute what `terms` mixes, as (case, point, 1 + term).

        That is ln P of the choice and then, if `uses_shocks`, the terms were the point known.
        """
        shocks, scale = scaled
        place = chosen[:, None, None]
        log_p = shocks.log_probabilities(u)
        log_p_chosen = np.take_along_axis(log_p, place, axis=2)
        if not self.uses_shocks:
            return log_p_chosen
        if self.name == "dmf2":
            # The winner's term is g(P), and a loser's is −g(P_j) P_j / (1 − P_j).
            wins = np.arange(u.shape[2]) == place
            values = _normal_gain(log_p) * (wins - np.exp(log_p))
        elif self.name == "own":
            values = np.take_along_axis(shocks.selection(u) - shocks.mean(), place, axis=2) / scale
        else:
            values = (shocks.conditional_means(u, chosen[:, None]) - shocks.mean()) / scale
        return np.concatenate([log_p_chosen, values], axis=2)

    def slopes(
        self, at_points: Floats, log_priors: Floats, changes: Floats, prior_changes: Floats
    ) -> Floats:
        """Differentiate the `terms` along some directions, as (case, term, direction).

        ``changes`` and ``prior_changes`` are the slopes of ``at_points`` and ``log_priors``, with
        the directions as a last axis. Write w_r for a point's weight given the choice, and d_r for
        the slope of its ln π_r P_r. Then ln P has the slope Σ w_r d_r, and a mean m = Σ w_r m_r has
        the slope Σ w_r (m_r′ + (m_r − m) d_r).
        """
        log_p, values = at_points[:, :, 0], at_points[:, :, 1:]
        weights = special.softmax(log_p + log_priors, axis=1)[:, :, None]
        weighted = weights * (changes[:, :, 0] + prior_changes)
        if self.uses_shocks:
            deviations = values - (weights * values).sum(axis=1, keepdims=True)
            direct = np.einsum("cr,crtd->ctd", weights[:, :, 0], changes[:, :, 1:])
            return direct + deviations.swapaxes(1, 2) @ weighted

        log_share = log_mixture(log_p, log_priors)[:, None]
        if self.name == "lee":
            # With z = Φ⁻¹(P), λ has the slope −λ(λ + z) in z, and z has the slope 1/λ in ln P.
            z = special.ndtri_exp(log_share)
            in_log_share = -(inverse_mills(z) + z)
        else:
            powers = np.arange(1, self.degree + 1)
            in_log_share = powers * np.exp(log_share * powers)
        return in_log_share[:, :, None] * weighted.sum(axis=1, keepdims=True)

    def regressors(self, terms: Floats, regime: int) -> Floats:
        """Turn `terms` into the regressors of a regime's outcome. Only "dmf" changes them."""
        if self.name != "dmf":
            return terms
        return np.delete(terms - terms[:, [regime]], regime, axis=1)

    def loadings(self, coefficients: Floats, regime: int, n_alternatives: int) -> Floats:
        """Turn the regressors' coefficients into those of each shock in η, if `uses_shocks`."""
        loadings = np.zeros(n_alternatives)
        if self.name == "own":
            loadings[regime] = coefficients[0]
            return loadings
        if self.name == "dmf":
            coefficients = np.insert(coefficients, regime, -coefficients.sum())
        loadings[: len(coefficients)] = coefficients
        return loadings

    def names(self, alternatives: Sequence[Label], regime: int | None) -> list[str]:
        """Name a regime's `regressors`, or with None the `terms`."""
        if self.name == "dahl":
            return ["lambda[P]", *(f"lambda[P^{k}]" for k in range(2, self.degree + 1))]
        if not self.every_shock:
            return ["lambda"]
        omitted = regime if self.name == "dmf" else None
        return [f"lambda[{label}]" for k, label in enumerate(alternatives) if k != omitted]


def log_mixture(log_p: Floats, log_priors: Floats) -> Floats:
    """Mix log probabilities (case, point) over the points.

    The result stays just below zero, so that Φ⁻¹(P) is finite.
    """
    mixed = log_p[:, 0] if log_p.shape[1] == 1 else special.logsumexp(log_p + log_priors, axis=1)
    return np.minimum(mixed, -1e-300)


def mills_ratio(log_p: Floats) -> tuple[Floats, Floats]:
    """Return ``λ = φ(z)/P`` at ``z = Φ⁻¹(P)``, and ``λ(λ + z)``.

    A standard normal that is known to exceed −z has the mean λ, and the variance 1 − λ(λ + z).
    """
    z = special.ndtri_exp(log_p)
    ratio = inverse_mills(z)
    return ratio, ratio * (ratio + z)


def gumbel_rule(step: float, highest: float) -> tuple[Floats, Floats]:
    """Return the trapezoid rule's nodes and weights for a mean over a standard Gumbel shock.

    The density is smooth and vanishes at both ends, so the error is only about exp(−π²/step).
    """
    nodes = np.arange(LOWEST_GUMBEL, highest, step)
    weights = np.exp(-nodes - np.exp(-nodes))
    return nodes, weights / weights.sum()


def standardised(shock: Floats, normal: bool) -> Floats:
    """Centre a standard Gumbel shock, or turn it into the standard ``normal`` of the same rank."""
    if not normal:
        return shock - np.euler_gamma
    # The shock's c.d.f. is exp(−exp(−ε)). Where exp(−ε) would underflow, it is the upper tail.
    log_cdf = -np.exp(-np.minimum(shock, 600.0))
    return np.where(shock < 600.0, special.ndtri_exp(log_cdf), -special.ndtri_exp(-np.abs(shock)))


@cache
def _normal_gain_table() -> CubicSpline:
    """Tabulate `_normal_gain` in x = ln(1 − ln P), divided by its growth exp(x/2)."""
    nodes, weights = gumbel_rule(0.2, 40.0)
    x = _TABLE_END * np.linspace(0.002, 1.0, 800) ** 2
    minus_log_p = np.expm1(x)
    # Given that it wins, a shock of the logit is a standard Gumbel shifted up by −ln P.
    g = standardised(minus_log_p[:, None] + nodes, normal=True) @ weights
    return CubicSpline(x, g / -np.expm1(-minus_log_p) * np.exp(-x / 2))


def _normal_gain(log_p: Floats) -> Floats:
    """Return ``g(P) / (1 − P)``, which is smooth at P = 1.

    ``g(P) = ∫ Φ⁻¹(exp(−Pt)) exp(−t) dt`` is the mean of the winner's shock, made normal.
    """
    x = np.minimum(np.log1p(-log_p), _TABLE_END)
    return _normal_gain_table()(x) * np.exp(x / 2)
