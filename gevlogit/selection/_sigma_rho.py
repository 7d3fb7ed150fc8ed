"""σ and ρ after two steps: the standard deviation of η, and its correlations with the shocks.

Write ``η = r'h + ν``, with h the standardised shocks and ν independent of them. The residuals of
the second step show only the variance of η given the choice. So σ² is their variance plus what
selection *hides*, ``Var(r'h) − Var(r'h | chosen)``, and σρ is the covariance of η with a shock over
that shock's standard deviation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gevlogit._types import Floats
from gevlogit.estimation._bootstrap import sample_deviations
from gevlogit.selection._choice_sets import ChoiceSets
from gevlogit.selection._corrections import mills_ratio
from gevlogit.selection._covariance import OfParams, SamplingError
from gevlogit.selection._model import OutcomeModel
from gevlogit.selection._shock_variance import (
    GUMBEL_VARIANCE,
    ConditionalVariance,
    LogitVariance,
    RegimeShocks,
    SimulatedVariance,
)
from gevlogit.selection._two_step import SecondStep
from gevlogit.shocks import Gumbel

#: For each regime, σ and the correlations, or else their standard errors.
SigmaRho = list[tuple[float, Floats]]


@dataclass(frozen=True)
class _HiddenVariance:
    """The variance of η that selection hides in one regime."""

    #: In each case at the estimates, up to a constant.
    by_case: Floats
    #: Takes the choice sets and the cases' weights. Returns a function of the correction's
    #: coefficients, which gives the mean of that variance, and then σρ for each correlation.
    statistic: Callable[[ChoiceSets, Floats], OfParams]


def _hidden_variance(model: OutcomeModel, sets: ChoiceSets, step: SecondStep) -> _HiddenVariance:
    """Pick the formula that suits the correction and the first stage."""
    correction, cases = model.correction, step.regime.cases
    if correction.name == "lee":
        return _lee(step)
    if step.sets.repeated[cases].any():
        # The rows of a repeated alternative cannot be given one slot.
        sets = step.sets
    is_mixed = correction.uses_shocks and not sets.points_are_alike(cases)

    def winner_alone(coefficients: Floats) -> Floats:
        # Given that it wins, a shock is Gumbel with the same scale as before. Nothing is hidden.
        return np.append(0, coefficients * np.sqrt(GUMBEL_VARIANCE))

    def not_identified(coefficients: Floats) -> Floats:
        return np.full(1 + len(model.rho_names), np.nan)

    if correction.name == "own" and not is_mixed:
        return _HiddenVariance(np.zeros(len(cases)), lambda *_: winner_alone)
    if correction.name == "dahl" or sets.slot_codes is not None:
        return _HiddenVariance(np.zeros(len(cases)), lambda *_: not_identified)
    return _linear_in_shocks(model, sets, step, sets.n_points if is_mixed else 1)


def _lee(step: SecondStep) -> _HiddenVariance:
    """Under Lee's correction, whose coefficient is σρ, selection hides ``(σρ)² λ(λ + z)``."""

    def statistic(sets: ChoiceSets, weights: Floats) -> OfParams:
        log_p = sets.log_probability(step.regime.cases, step.regime.code)
        share_hidden = np.average(mills_ratio(log_p)[1], weights=weights)
        return lambda coefficients: np.append(coefficients**2 * share_hidden, coefficients)

    return _HiddenVariance(step.lee_hidden_variance(), statistic)


def _linear_in_shocks(
    model: OutcomeModel, sets: ChoiceSets, step: SecondStep, n_points: int
) -> _HiddenVariance:
    """With the shocks' variance v and correlations R, selection hides ``v r'Rr − r'Cr``.

    Only the first ``n_points`` of the tastes are used.
    """
    correction, code, cases = model.correction, step.regime.code, step.regime.cases
    loadings = partial(correction.loadings, regime=code, n_alternatives=len(sets.alternatives))
    reported = slice(None) if correction.every_shock else slice(code, code + 1)
    normal = correction.name == "dmf2"
    variance = 1.0 if normal else GUMBEL_VARIANCE

    estimated = loadings(step.params[step.regime.x.shape[1] :])
    shocks = RegimeShocks(
        replace(sets, n_points=n_points), code, cases, step.weights, estimated, normal
    )
    given_choice: ConditionalVariance
    if n_points == 1 and isinstance(sets.shocks[0], Gumbel):
        given_choice = LogitVariance(shocks)
    else:
        means = np.zeros((len(cases), len(sets.alternatives)))
        means[:, reported] = shocks.sets.terms(correction, cases, code)
        frequency = model.first.observed.frequency[cases]
        given_choice = SimulatedVariance(shocks, means, frequency, step.basis)

    def statistic(moved: ChoiceSets, weights: Floats) -> OfParams:
        # C and R are costly, so other sets and weights change r'Cr and Rr only to first order.
        variance_change, correlation_change = 0.0, np.zeros(len(estimated))
        if moved is not sets:
            variance_change, correlation_change = given_choice.change(
                replace(moved, n_points=n_points)
            )
        share_changes = weights / weights.sum() - step.weights / step.weights.sum()
        variance_change += given_choice.by_case @ share_changes

        def at(coefficients: Floats) -> Floats:
            r = loadings(coefficients)
            correlated = given_choice.correlations @ r + correlation_change
            hidden = variance * r @ correlated - r @ given_choice.matrix @ r - variance_change
            return np.append(hidden, np.sqrt(variance) * correlated[reported])

        return at

    return _HiddenVariance(-given_choice.by_case, statistic)


def _fieller_moments(sigma: float, deviations: Floats) -> Floats:
    """Find what Fieller's interval needs of each ``ρ = σρ / σ``, as (3, correlation).

    ``deviations`` (row, σ and each ρ) is a D whose D'D is the covariance by the delta method. The
    result's rows are ρ's standard error, the variance of ln σ, and its covariance with ρ.
    """
    log_sigma, rho = deviations[:, 0] / sigma, deviations[:, 1:]
    variance = np.full(rho.shape[1], log_sigma @ log_sigma)
    return np.array([np.linalg.norm(rho, axis=0), variance, log_sigma @ rho])


def _by_regime(values: Floats) -> SigmaRho:
    return [(float(row[0]), row[1:]) for row in values]


class ImpliedSigmaRho:
    """The σ and ρ that two steps imply. Arrays of them are (regime, σ and each ρ)."""

    def __init__(self, model: OutcomeModel) -> None:
        self._model, self._sets, steps = model, model.choice_sets, model.second_steps
        if model.correction.name == "own" and self._sets.n_points > 1:
            # The simulation draws a shock for every alternative.
            self._sets = model.first.read(None, every_shock=True).sets
        self._hidden = [_hidden_variance(model, self._sets, step) for step in steps]
        self._resid_variances = np.array([step.variance for step in steps])
        self._at_estimates = self._statistic(self._sets, self._resid_variances)
        params = np.concatenate([step.params for step in steps])
        self._values = self._at_estimates(params).reshape(len(steps), -1)

    @property
    def values(self) -> SigmaRho:
        return _by_regime(self._values)

    def _statistic(
        self, sets: ChoiceSets, resid_variances: Floats, multipliers: Floats | None = None
    ) -> OfParams:
        """Return every σ and ρ, flattened, as a function of the outcome's parameters."""
        model, weights = self._model, self._model.first.observed.weights
        if multipliers is not None:
            weights = weights * multipliers
        by_regime = [
            hidden.statistic(sets, weights[regime.cases])
            for hidden, regime in zip(self._hidden, model.regimes, strict=True)
        ]

        def at(params: Floats) -> Floats:
            pairs = zip(by_regime, model.blocks, strict=True)
            rows = np.array([statistic(params[block.error]) for statistic, block in pairs])
            variances = resid_variances + rows[:, 0]
            sigma = np.sqrt(np.where(variances > 0, variances, np.nan))[:, None]
            return np.hstack([sigma, rows[:, 1:] / sigma]).ravel()

        return at

    def errors(self, sampling: SamplingError) -> tuple[SigmaRho, list[Floats]]:
        """Compute the standard errors of σ and ρ, and each regime's `_fieller_moments`."""
        values = self._values
        if np.isnan(values).all():
            deviations = linearised = values[None]
        elif sampling.covariance.bootstrap is None:
            deviations = linearised = self._delta_method(sampling).reshape(-1, *values.shape)
        else:
            samples = self._in_samples(sampling).reshape(-1, *values.shape)
            deviations = sample_deviations(samples)
            # Fieller's interval rests on ``σρ − rσ`` at the estimate r, which is nearly normal.
            samples[..., 1:] = (samples[..., 1:] - values[:, 1:]) * samples[..., :1] / values[:, :1]
            linearised = sample_deviations(samples)
        moments = [_fieller_moments(row[0], linearised[:, k]) for k, row in enumerate(values)]
        return _by_regime(np.linalg.norm(deviations, axis=0)), moments

    def _delta_method(self, sampling: SamplingError) -> Floats:
        # σ² is a mean over the cases. Each moves σ by its part in that over 2σ, and ρ as σρ/σ.
        n_cases = len(self._model.first.observed.weights)
        by_case = np.zeros((n_cases, *self._values.shape))
        for k, (step, (sigma, rho)) in enumerate(
            zip(self._model.second_steps, self.values, strict=True)
        ):
            variances = step.resid**2 + self._hidden[k].by_case
            shares = step.weights / step.weights.sum()
            sigma_changes = shares * (variances - shares @ variances) / (2 * sigma)
            by_case[step.regime.cases, k] = np.outer(sigma_changes, np.append(1.0, -rho / sigma))
        # The residuals' mean is zero given the regressors, so their variance has no slope.
        statistic = partial(self._statistic, resid_variances=self._resid_variances)
        by_case = np.nan_to_num(by_case.reshape(n_cases, -1))
        return sampling.delta_method(self._sets, statistic, self._at_estimates, by_case)

    def _in_samples(self, sampling: SamplingError) -> Floats:
        """Compute every σ and ρ in each bootstrap sample."""
        all_variances = sampling.covariance.bootstrap_variances
        assert all_variances is not None
        samples = zip(sampling.resamples(self._sets), all_variances, strict=True)
        return np.array(
            [
                self._statistic(sets, variances, multipliers)(params)
                for (sets, params, multipliers), variances in samples
            ]
        )
