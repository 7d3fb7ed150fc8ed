"""The record of an outcome's fit. Every answer is a function of it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, show
from gevlogit._storage import SavedFields
from gevlogit._types import Floats
from gevlogit.data._values import locate
from gevlogit.selection._model import OutcomeModel
from gevlogit.selection._sigma import sigma_and_rho

_SAVED = SavedFields(
    "root", "cov_type", "cov_details", "notes", "has_constant", "n_cases", "variances",
    "replications", "weights", params="coefficients", nobs="counts",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class OutcomeFit:
    """Only ``model`` holds rows of the data. Lists of numbers run over the regimes."""

    model: OutcomeModel
    coefficients: Floats
    #: L, such that the covariance is L L'.
    root: Floats
    cov_type: str
    cov_details: dict[str, Any]
    notes: list[str]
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
    #: `sigma_rho`, where it was worked out before the data were let go.
    known_sigma_rho: list[tuple[float, Floats]] | None = None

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

    @cached_property
    def sigma_rho(self) -> list[tuple[float, Floats]]:
        """The standard deviation of the outcome's error, and its correlations with the shocks."""
        return self.known_sigma_rho or sigma_and_rho(self.model)

    def by_outcome(self, name: str) -> pd.Series:
        """The "resid" or the "fittedvalues" of the cases in the regressions, in their order."""
        pairs = self.model.regressions
        values = [ols.resid if name == "resid" else regime.y - ols.resid for regime, ols in pairs]
        cases = np.concatenate([regime.cases for regime, _ in pairs])
        order = np.argsort(cases)
        ids = self.model.first.observed.ids.used[cases[order]]
        return pd.Series(np.concatenate(values)[order], index=ids, name=name)

    def no_selection(self, alternative: Any = None) -> Floats:
        """The contrasts that pick the correction's coefficients, in one regime or in all."""
        added = self.model.positions[:, len(self.model.part.columns) :]
        if alternative is not None:
            regimes = list(self.model.alternatives)
            (which,) = locate([alternative], regimes)
            if which < 0:
                raise DataError(
                    f"{show(alternative)} is not one of the fitted regimes: {first_few(regimes)}."
                )
            added = added[which]
        return np.eye(len(self.coefficients))[added.ravel()]

    def without_data(self) -> OutcomeFit:
        return replace(self, model=self.model.without_data(), known_sigma_rho=self.sigma_rho)

    def to_state(self, remove_data: bool) -> dict[str, Any]:
        estimates = {**_SAVED.write(self), "implied": self.sigma_rho}
        return {"model": self.model.to_state(remove_data), "estimates": estimates}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> OutcomeFit:
        model, estimates = OutcomeModel.from_state(state["model"]), state["estimates"]
        return cls(model, **_SAVED.read(estimates), known_sigma_rho=estimates["implied"])
