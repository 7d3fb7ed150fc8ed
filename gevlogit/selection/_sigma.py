"""σ and ρ after two steps: the spread of the outcome's error, and its link with the shocks.

The outcome's error is ``η = Σ r_j h_j + ν``, with h_j the standardised shocks and ν independent of
them. Its variance is that of the residuals plus what selection hides,
``Var(r'h) − Var(r'h | chosen)``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gevlogit._types import Floats
from gevlogit.selection._choice_sets import ChoiceSets
from gevlogit.selection._corrections import mills_ratio
from gevlogit.selection._least_squares import LeastSquares
from gevlogit.selection._model import OutcomeModel
from gevlogit.selection._sample import Regime
from gevlogit.selection._spread import Move, Spread, moved
from gevlogit.selection._standard_errors import StandardErrors
from gevlogit.selection._within import GUMBEL_VARIANCE, Selected, Simulation, exact_within
from gevlogit.shocks import Gumbel

#: For each regime, σ and the correlations, or else their standard errors.
SigmaRho = list[tuple[float, Floats]]


@dataclass(frozen=True)
class Hidden:
    #: The variance that selection hides in each case, up to a constant.
    by_case: Floats
    #: Given a move of the first stage and the cases' weights, a function of the correction's
    #: coefficients: the mean of that variance, and then ``σ ρ`` for each correlation.
    statistic: Callable[[Move, Floats], Callable[[Floats], Floats]]


def lee_hidden(sets: ChoiceSets, regime: Regime, ols: LeastSquares) -> Hidden:
    def lost(move: Move) -> Floats:
        return mills_ratio(moved(sets, move).log_shares(regime.cases, regime.code))[1]

    def statistic(move: Move, weights: Floats) -> Callable[[Floats], Floats]:
        mean = np.average(lost(move), weights=weights)
        return lambda added: np.append(added**2 * mean, added)

    return Hidden(ols.params[-1] ** 2 * lost(None), statistic)


def _hidden(model: OutcomeModel, sets: ChoiceSets, regime: Regime, ols: LeastSquares) -> Hidden:
    correction, cases, code = model.correction, regime.cases, regime.code
    if correction.name == "lee":
        return lee_hidden(sets, regime, ols)
    sets, n, none = sets.without_idle_points(cases), len(sets.alternatives), np.zeros(len(cases))
    if correction.name == "own" and sets.n_points == 1:
        # The winner's shock is Gumbel with the same scale as before.
        return Hidden(none, lambda *_: lambda added: np.append(0, added * np.sqrt(GUMBEL_VARIANCE)))
    if correction.name == "dahl" or sets.labels is not None:
        unknown = np.full(1 + (n if correction.every_shock else 1), np.nan)
        return Hidden(none, lambda *_: lambda _: unknown)
    shown = slice(None) if correction.every_shock else slice(code, code + 1)
    r, normal = (
        correction.loadings(ols.params[regime.x.shape[1] :], code, n),
        correction.name == "dmf2",
    )
    selected = Selected(sets, code, cases, ols.weights, r, normal)
    if sets.n_points == 1 and isinstance(sets.shocks(None)[0], Gumbel):
        within = exact_within(selected)
    else:
        means = np.zeros((len(cases), n))
        means[:, shown] = sets.terms(correction, cases, code)
        within = Simulation(selected, means, model.first.observed.repeats[cases]).within(ols.basis)
    variance = 1.0 if normal else GUMBEL_VARIANCE

    def statistic(move: Move, weights: Floats) -> Callable[[Floats], Floats]:
        more, closer = (0.0, 0.0) if move is None else within.drift(move(sets))
        more += within.by_case @ (weights / weights.sum() - ols.weights / ols.weights.sum())

        def at(added: Floats) -> Floats:
            r = correction.loadings(added, code, n)
            linked = within.correlations @ r + closer
            hidden = variance * r @ linked - r @ within.matrix @ r - more
            return np.append(hidden, np.sqrt(variance) * linked[shown])

        return at

    return Hidden(-within.by_case, statistic)


def _ratio_moments(sigma: float, deviations: Floats) -> Floats:
    """What Fieller's interval needs of each ``ρ = σρ / σ``, from the deviations of σ and each ρ.

    The rows are ρ's error by the delta method, the variance of ln σ, and its covariance with ρ.
    """
    log_sigma, rho = deviations[:, 0] / sigma, deviations[:, 1:]
    variance = np.full(rho.shape[1], log_sigma @ log_sigma)
    return np.array([np.linalg.norm(rho, axis=0), variance, log_sigma @ rho])


class Implied:
    """The σ and ρ that two steps imply."""

    def __init__(self, model: OutcomeModel) -> None:
        self.model, packed = model, model.choice_sets
        simulated = model.correction.name == "own" and packed.n_points > 1
        spread = model.first.read(None, every_shock=True)[1] if simulated else packed
        self._hidden = [
            _hidden(model, packed if packed.repeated[regime.cases].any() else spread, regime, ols)
            for regime, ols in model.regressions
        ]
        coefficients = np.concatenate([ols.params for _, ols in model.regressions])
        self._left = np.array([ols.variance for _, ols in model.regressions])
        self._values = self._statistic(None, self._left)(coefficients)

    def _statistic(
        self, move: Move, left: Floats, multipliers: Floats | float = 1.0
    ) -> Callable[[Floats], Floats]:
        """``left`` is the variance of each regime's residuals."""
        model, weights = self.model, self.model.first.observed.weights * multipliers
        pairs = zip(self._hidden, model.regimes, strict=True)
        parts = [hidden.statistic(move, weights[regime.cases]) for hidden, regime in pairs]
        positions = model.positions[:, len(model.part.columns) :]

        def at(coefficients: Floats) -> Floats:
            rows = np.array([f(own) for f, own in zip(parts, coefficients[positions], strict=True)])
            variances = left + rows[:, 0]
            sigma = np.sqrt(np.where(variances > 0, variances, np.nan))[:, None]
            return np.hstack([sigma, rows[:, 1:] / sigma]).ravel()

        return at

    def _by_regime(self, values: Floats) -> SigmaRho:
        return [(float(row[0]), row[1:]) for row in values.reshape(len(self._hidden), -1)]

    @property
    def values(self) -> SigmaRho:
        return self._by_regime(self._values)

    def uncertainty(self, errors: StandardErrors) -> tuple[SigmaRho, list[Floats]]:
        """The standard errors of σ and ρ, and each regime's `_ratio_moments`."""
        n_regimes = len(self._hidden)
        if np.isnan(self._values).all():
            deviations = linear = self._values[None]
        elif errors.spread.draws is None:
            deviations = linear = self._deviations(errors)
        else:
            draws = self._resampled(errors.spread)
            # Fieller's interval needs the spread of the numerator σρ, which is nearly normal.
            scaled = draws.reshape(len(draws), n_regimes, -1).copy()
            centre = self._values.reshape(n_regimes, -1)
            scaled[..., 1:] = (scaled[..., 1:] - centre[:, 1:]) * scaled[..., :1] / centre[:, :1]
            deviations, linear = (
                (values - values.mean(axis=0)) / np.sqrt(len(draws) - 1)
                for values in (draws, scaled.reshape(draws.shape))
            )
        pairs = zip(self.values, np.split(linear, n_regimes, axis=1), strict=True)
        moments = [_ratio_moments(sigma, part) for (sigma, _), part in pairs]
        return self._by_regime(np.linalg.norm(deviations, axis=0)), moments

    def _deviations(self, errors: StandardErrors) -> Floats:
        """By the delta method, D such that the covariance of every σ and ρ is D'D."""
        own = np.zeros((len(self.model.first.observed.weights), len(self._values)))
        by_regime = np.split(own, len(self._hidden), axis=1)
        for (regime, ols), hidden, (sigma, rho), part in zip(
            self.model.regressions, self._hidden, self.values, by_regime, strict=True
        ):
            variances, shares = ols.resid**2 + hidden.by_case, ols.weights / ols.weights.sum()
            change = shares * (variances - shares @ variances) / (2 * sigma)
            part[regime.cases] = np.outer(change, np.append(1.0, -rho / sigma))
        # The residuals' mean is zero given the regressors, so their variance has no slope.
        statistic = partial(self._statistic, left=self._left)
        return errors.deviations(statistic, np.nan_to_num(own))

    def _resampled(self, spread: Spread) -> Floats:
        assert spread.variances is not None
        samples = spread.multipliers(self.model.first.observed)
        each = zip(spread.resampled(), spread.variances, samples, strict=True)
        return np.array([self._statistic(move, *rest)(own) for (move, own), *rest in each])
