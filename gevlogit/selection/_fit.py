"""The record of an outcome's fit. Every answer is a function of it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, show
from gevlogit._findings import Note
from gevlogit._storage import SavedFields
from gevlogit._text_table import normal_quantile
from gevlogit._types import Bools, Floats
from gevlogit.data._values import locate
from gevlogit.estimation._multistart import LocalMaximum
from gevlogit.inference._fieller import fieller
from gevlogit.inference._intervals import interval
from gevlogit.selection._means import Means
from gevlogit.selection._model import OutcomeModel
from gevlogit.selection._sigma import Implied, SigmaRho
from gevlogit.selection._spread import Spread
from gevlogit.selection._standard_errors import StandardErrors

_SAVED = SavedFields(
    "root", "cov_type", "cov_details", "notes", "has_constant", "n_cases", "variances",
    "replications", "weights", params="coefficients", nobs="counts",
)  # fmt: skip
_SAVED_MAXIMUM = SavedFields(
    "llf", "restricted", "mean_weight", "sample_weighted", "converged", "pinned", "undefined",
    "maxima",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Maximum:
    """How the search for the maximum of the joint likelihood ended."""

    llf: float
    #: The greatest log-likelihoods with ρ = 0: in each regime if there are several, then in all.
    restricted: list[float]
    mean_weight: float
    sample_weighted: bool
    converged: bool
    #: Whether the data pin down every estimate that is not on a bound.
    pinned: bool
    #: The outcome's parameters that have no ordinary standard error.
    undefined: Bools
    #: All that were found, with the outcome's parameters. Older files do not have them.
    maxima: list[LocalMaximum] = field(default_factory=list)


def residuals(model: OutcomeModel, coefficients: Floats) -> list[Floats]:
    """In each regime, the outcome less its mean given the choice."""
    if model.method == "two-step":
        return [ols.resid for _, ols in model.regressions]
    found: list[Floats] = []
    k = len(model.part.columns)
    for regime, own in zip(model.regimes, coefficients[model.positions], strict=True):
        mean = Means(model, model.choice_sets, regime.cases).given(regime.code, regime.code)
        found.append(regime.y - mean(regime.x @ own[:k], own[k:]))
    return found


@dataclass(frozen=True, eq=False)
class OutcomeFit:
    """Only ``model`` and the clusters of ``spread`` hold rows of the data.

    Lists of numbers run over the regimes.
    """

    model: OutcomeModel
    coefficients: Floats
    #: L, such that the covariance is L L'.
    root: Floats
    cov_type: str
    cov_details: dict[str, Any]
    notes: list[Note]
    has_constant: bool
    #: The choosers in the first stage, and those with an outcome.
    n_cases: float
    counts: list[float]
    #: The weighted variances of the residuals and of the outcome.
    variances: list[tuple[float, float]]
    #: The coefficients in each bootstrap sample.
    replications: Floats | None
    #: The sums of the weights; None stands for ``counts``.
    weights: list[float] | None = None
    #: None in a file of release 0.1.0.
    spread: Spread | None = None
    #: None after two steps.
    maximum: Maximum | None = None
    #: `sigma_rho` and its sampling error, where they were worked out before the data were let go.
    known_sigma_rho: SigmaRho | None = None
    known_sigma_rho_errors: SigmaRho | None = None
    known_rho_moments: list[Floats] | None = None

    def __post_init__(self) -> None:
        for array in (self.coefficients, self.root):
            array.setflags(write=False)

    @property
    def params(self) -> pd.Series:
        return pd.Series(self.coefficients, index=pd.Index(self.model.param_names), copy=True)

    @property
    def nobs(self) -> float:
        nobs = sum(self.counts)
        return int(nobs) if nobs == int(nobs) else nobs

    @property
    def rsquared(self) -> float:
        left, whole = np.array(self.weights or self.counts) @ np.array(self.variances)
        return float(1 - left / whole)

    @property
    def undefined(self) -> Bools:
        """The coefficients that have no ordinary standard error."""
        none = np.zeros(len(self.coefficients), dtype=bool)
        return none if self.maximum is None else self.maximum.undefined

    @property
    def errors(self) -> Floats:
        return np.where(self.undefined, np.nan, np.linalg.norm(self.root, axis=1))

    @property
    def ranges(self) -> Any:
        """The range of each coefficient, as `interval` names them."""
        own = ["real"] * self.model.positions.shape[1]
        if self.maximum is not None:
            own[len(self.model.part.columns) :] = ["positive", "correlation"][self.model.binary :]
        return np.tile(own, len(self.counts))

    @cached_property
    def standard_errors(self) -> StandardErrors:
        if self.spread is None:
            raise DataError(
                "This result was saved by release 0.1.0, without the covariance of its two stages "
                "together. Fit the model again."
            )
        return StandardErrors(self.model, self.coefficients, self.spread)

    @property
    def first_estimates(self) -> tuple[pd.Series, pd.Series]:
        """The first stage's parameters and their standard errors."""
        spread, names = self.standard_errors.spread, pd.Index(self.model.first.param_names)
        errors = np.linalg.norm(spread.root[: len(names)], axis=1)
        errors[spread.first_undefined] = np.nan
        return pd.Series(spread.first_params, names, copy=True), pd.Series(errors, names)

    @cached_property
    def _implied(self) -> Implied:
        return Implied(self.model)

    def _last(self, values: Floats, of_a_probit: float) -> SigmaRho:
        """The entries for σ and ρ of a vector over the likelihood's parameters."""
        rows = values[self.model.positions]
        return [(of_a_probit if self.model.binary else float(row[-2]), row[-1:]) for row in rows]

    @cached_property
    def sigma_rho(self) -> SigmaRho:
        """The standard deviation of the outcome's error, and its correlations with the shocks."""
        if self.maximum is not None:
            return self._last(self.coefficients, 1.0)
        return self.known_sigma_rho or self._implied.values

    @cached_property
    def sigma_rho_errors(self) -> SigmaRho:
        if self.maximum is not None:
            return self._last(self.errors, np.nan)
        return self.known_sigma_rho_errors or self._uncertainty[0]

    @cached_property
    def _uncertainty(self) -> tuple[SigmaRho, list[Floats]]:
        errors = self.standard_errors
        return self._implied.uncertainty(errors)

    @property
    def rho_moments(self) -> list[Floats] | None:
        """After two steps, what `rho_intervals` needs; None if a saved file does not give it."""
        if self.maximum is not None or self.spread is None:
            return None
        return self.known_rho_moments if self.model.table is None else self._uncertainty[1]

    def rho_intervals(self, alpha: float) -> list[Floats]:
        """For each regime, the ends of the interval for each ρ, as (correlation, 2).

        After two steps ρ is a ratio, whose denominator σ grows with the correction's coefficients.
        Its standard error then moves with its own sampling error, and ``ρ ± z · error`` covers too
        seldom. Fieller's interval tests each value by the variance that holds at that value.
        """
        z, values = normal_quantile(alpha), [rho for _, rho in self.sigma_rho]
        if self.maximum is not None:
            pairs = zip(values, self.sigma_rho_errors, strict=True)
            return [
                np.column_stack(interval(rho, error, z, "correlation")) for rho, (_, error) in pairs
            ]
        if self.rho_moments is None:
            raise DataError(
                "This result was saved by an earlier release, without what the intervals for rho "
                "need. Fit the model again."
            )
        return [
            np.column_stack(fieller(rho, moments[0], moments[1:], z))
            for rho, moments in zip(values, self.rho_moments, strict=True)
        ]

    def by_outcome(self, name: str) -> pd.Series:
        """The "resid" or the "fittedvalues" of the cases in the regressions, in their order."""
        regimes, resid = (
            self.model.regimes,
            np.concatenate(residuals(self.model, self.coefficients)),
        )
        values = resid if name == "resid" else np.concatenate([r.y for r in regimes]) - resid
        cases = np.concatenate([regime.cases for regime in regimes])
        order = np.argsort(cases)
        ids = self.model.first.observed.ids.used[cases[order]]
        return pd.Series(values[order], index=ids, name=name)

    def find_regime(self, label: Any) -> int:
        """A regime's position among the fitted ones."""
        regimes = list(self.model.alternatives)
        (which,) = locate([label], regimes)
        if which < 0:
            raise DataError(
                f"{show(label)} is not one of the fitted regimes: {first_few(regimes)}."
            )
        return int(which)

    def no_selection(self, alternative: Any = None) -> Floats:
        """The contrasts that pick the correction's coefficients, or ρ, in one regime or in all."""
        start = len(self.model.part.columns) if self.maximum is None else -1
        added = self.model.positions[:, start:]
        if alternative is not None:
            added = added[self.find_regime(alternative)]
        return np.eye(len(self.coefficients))[added.ravel()]

    @property
    def likelihood_ratio_holds(self) -> bool:
        """Whether the covariance takes the likelihood at its word, as the test by ratio does."""
        plain = self.maximum is not None and not self.maximum.sample_weighted
        return plain and self.cov_type in ("nonrobust", "opg")

    def likelihood_ratio(self, alternative: Any = None) -> tuple[float, int]:
        """The statistic for ρ = 0 in one regime or in all, and its degrees of freedom."""
        maximum = self.maximum
        assert maximum is not None
        which = -1 if alternative is None else self.find_regime(alternative)
        gain = np.maximum(maximum.llf - maximum.restricted[which], 0.0) / maximum.mean_weight
        return float(2 * gain), len(self.counts) if alternative is None else 1

    def _known_errors(self) -> SigmaRho | None:
        return None if self.spread is None else self.sigma_rho_errors

    def without_data(self) -> OutcomeFit:
        return replace(
            self,
            model=self.model.without_data(),
            spread=self.spread and self.spread.without_data(),
            known_sigma_rho=self.sigma_rho,
            known_sigma_rho_errors=self._known_errors(),
            known_rho_moments=self.rho_moments,
        )

    def to_state(self, remove_data: bool) -> dict[str, Any]:
        estimates = {
            **_SAVED.write(self),
            "implied": self.sigma_rho,
            "implied_errors": self._known_errors() if remove_data else self.known_sigma_rho_errors,
            "rho_moments": self.rho_moments if remove_data else self.known_rho_moments,
            "spread": self.spread and self.spread.to_state(remove_data),
            "maximum": self.maximum and _SAVED_MAXIMUM.write(self.maximum),
        }
        clusters = self.cov_details.get("groups")
        return {"model": self.model.to_state(remove_data, clusters), "estimates": estimates}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> OutcomeFit:
        model, estimates = OutcomeModel.from_state(state["model"]), state["estimates"]
        spread, maximum = estimates.get("spread"), estimates.get("maximum")
        return cls(
            model,
            **_SAVED.read(estimates),
            spread=spread and Spread.from_state(spread),
            maximum=maximum and Maximum(**_SAVED_MAXIMUM.read(maximum)),
            known_sigma_rho=estimates["implied"],
            known_sigma_rho_errors=estimates.get("implied_errors"),
            known_rho_moments=estimates.get("rho_moments"),
        )
