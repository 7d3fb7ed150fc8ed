"""What every group of result methods builds on: the estimates, the fit's statistics, the data."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from gevlogit._errors import DataError, first_few, warn
from gevlogit._types import Bools, Floats
from gevlogit.data._dataset import Dataset
from gevlogit.data._rows import Rows
from gevlogit.data._table import is_dask
from gevlogit.estimation._null import null_parameters
from gevlogit.estimation._problem import Problem
from gevlogit.results._inference import Inference
from gevlogit.results._intervals import RANGES
from gevlogit.results._scenario import Scenario
from gevlogit.results._weights import Origins
from gevlogit.specification._parameters import Parameters

if TYPE_CHECKING:
    from gevlogit.models._base import ChoiceModel

_NOT_CONVERGED = (
    "The fit did not converge, so this answer does not rest on maximum likelihood estimates. See "
    "the notes of the fit's summary()."
)


@dataclass
class Estimates:
    """All that a fit found, as plain values. Parameters are numbered as in the full vector."""

    full: Floats
    root: Floats
    undefined: Bools
    #: The parameters that ended on a limit.
    held: list[int]
    llf: float
    converged: bool
    iterations: int
    score: Floats
    cov_type: str
    cov_details: dict[str, Any]
    settings: dict[str, Any]
    bounds: dict[int, tuple[float, float]]
    rum: bool
    maxima: list[tuple[float, int, Floats]]
    notes: list[str]
    #: The null model's log-likelihood, once it has been asked for.
    llnull: float | None = None
    #: Those of the notes that the answers built on the fit repeat.
    cautions: list[str] = field(default_factory=list)


def _in_memory(model: ChoiceModel, data: Any) -> Dataset | None:
    """The fit's own data if ``data`` is None."""
    own = model._data if data is None else None
    if is_dask(data) or not isinstance(own, Dataset | None):
        raise DataError(
            "This call needs a table in memory. Pass the part of the Dask DataFrame that you want, "
            "or a sample of whole cases, as a pandas table."
        )
    return own


def scenario_of(model: ChoiceModel, full: Floats, data: Any, response: bool) -> Scenario:
    predictor, own = model._predictor, _in_memory(model, data)
    sample = own.sample if own is not None else predictor.read(predictor.rows(data, response))[0]
    return Scenario(predictor, sample, full)


class FittedModel(Inference):
    #: The model classes by name, for loading.
    _models: ClassVar[dict[str, type[ChoiceModel]]] = {}

    def __init__(self, model: ChoiceModel, estimates: Estimates) -> None:
        self.model, self._estimates = model, estimates
        self._parameters = replace(model._parameters, bounds=estimates.bounds, rum=estimates.rum)
        free = self._parameters.free
        self.params = pd.Series(estimates.full[free], index=pd.Index(self._parameters.labels(free)))
        self._cov_root, self._undefined, self._terms = (
            estimates.root,
            estimates.undefined,
            model._terms,
        )

    def _scenario(
        self, data: Any = None, response: bool = False, baseline: Scenario | None = None
    ) -> Scenario:
        """The fit's own table, or a new one, which may have been made from ``baseline``."""
        if data is None:
            return self._own_scenario
        scenario = scenario_of(self.model, self._estimates.full, data, response)
        scenario.origins = self._origins(baseline)
        return scenario

    def _origins(self, baseline: Scenario | None = None) -> Origins:
        model, tally = self.model, self.model._tally
        if not model._schema.roles.counts:
            return Origins()
        samples = [model._dataset.sample] if isinstance(model._dataset, Dataset) else []
        if baseline is not None:
            samples.append(baseline.sample)
        return Origins(samples, None if samples else tally.n_partial / tally.n_cases)

    @cached_property
    def _own_scenario(self) -> Scenario:
        return scenario_of(self.model, self._estimates.full, None, True)

    def _scenarios(self, *tables: Any) -> list[Scenario]:
        """Tables with the same cases, on the same slots. None stands for the fit's own."""
        predictor = self.model._predictor
        rows: list[Rows] = []
        for data in tables:
            own = _in_memory(self.model, data)
            rows.append(own.rows if own is not None else predictor.rows(data, response=False))
        scenarios = [Scenario(predictor, s, self._estimates.full) for s in predictor.read(*rows)]
        for scenario in scenarios:
            scenario.origins = self._origins()
        return scenarios

    def _problem(self) -> Problem:
        """The likelihood under this fit's bounds."""
        return replace(self.model._problem, parameters=self._parameters)

    def _require_distribution(self, what: str) -> None:
        parameters, full = self._parameters, self._estimates.full
        above = [child for child, _ in parameters.above_parent(full)]
        if above:
            raise ValueError(
                f"{what[0].upper()}{what[1:]} needs a distribution of the shocks, and this fit has "
                f"none: {first_few(parameters.labels(above))} exceeds the scale above it. Fit "
                "again with fit(rum=True)."
            )

    def _doubts(self) -> list[str]:
        """What a reader of any answer should know about the fit behind it."""
        parameters, found = self._parameters, self._estimates
        notes = [] if self.converged else [_NOT_CONVERGED]
        if above := [child for child, _ in parameters.above_parent(found.full)]:
            notes.append(
                f"{first_few(parameters.labels(above))} exceeds the scale above it, so the fit is "
                "not a random utility model, and making one alternative worse can lower another's "
                "share. Fit again with fit(rum=True)."
            )
        if len(found.maxima) > 1:
            notes.append("The likelihood has several local maxima; this is for the highest found.")
        return notes + found.cautions

    def _warn_if_unsound(self) -> None:
        # With maxiter=0 the caller chose the values, and the note is enough.
        if not self.converged and self._estimates.settings["maxiter"]:
            warn(_NOT_CONVERGED, ConvergenceWarning)

    def _ranges(self) -> Any:
        return [RANGES.get(self._parameters.kinds[k], "real") for k in self._parameters.free]

    def _implied(self, full: Floats) -> dict[str, float]:
        """Quantities that are not in the full vector but follow from it."""
        return {}

    @property
    def all_params(self) -> pd.Series:
        """``params`` with the fixed and the implied parameters added."""
        order, full = self._parameters.order, self._estimates.full
        named = dict(zip(self._parameters.labels(order), full[order], strict=True))
        return pd.Series({**named, **self._implied(full)}, dtype=float)

    @property
    def llf(self) -> float:
        """The maximised log-likelihood, with the weights as they were given."""
        return self._estimates.llf

    @property
    def llnull(self) -> float:
        """The log-likelihood with only the constants estimated. Offsets and fixed values stay."""
        if self._estimates.llnull is None:
            self._estimates.llnull = self.model._llnull()
        return self._estimates.llnull

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against the null model, ``2 (llf − llnull)``."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The χ² p-value of `llr`; NaN where that law does not hold, as with sample weights."""
        if self._llr_caution() and not np.isnan(self._llr_pvalue()):
            warn(self._llr_caution(), ValueWarning)
        return self._llr_pvalue()

    def _llr_pvalue(self) -> float:
        weighted = self.model._schema.roles.sample_weights is not None
        if weighted or not self.df_model or self._null_out_of_bounds():
            return np.nan
        return float(stats.chi2.sf(self.llr, self.df_model))

    def _llr_caution(self) -> str:
        if names := self._null_out_of_bounds():
            return f"The bounds on {first_few(names)} exclude the null model: LLR has no p-value."
        if self.cov_type in ("HC0", "cluster") and not np.isnan(self._llr_pvalue()):
            return (
                f"The LLR p-value trusts the likelihood, and ignores cov_type={self.cov_type!r}. "
                "Use wald_test or wald_test_terms, which allow for it."
            )
        return ""

    @cached_property
    def _null(self) -> Parameters:
        schema = self.model._schema
        constants = (
            [] if schema.constant is None else schema.coefficients_of(schema.constant).tolist()
        )
        return null_parameters(self._parameters, constants)

    def _null_out_of_bounds(self) -> list[str]:
        null, parameters = self._null.fixed, self._parameters
        return parameters.labels(
            k
            for k, (low, high) in parameters.bounds.items()
            if parameters.kinds[k] in ("coefficient", "spread")
            and k in null
            and k not in parameters.fixed
            and not low <= null[k] <= high
        )

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R², ``1 − llf / llnull``."""
        return 1 - self.llf / self.llnull if self.llnull else np.nan

    @property
    def nobs(self) -> float:
        """The number of choices: each case, times its frequency weight and its counts."""
        nobs = self.model._tally.nobs
        return int(nobs) if nobs == int(nobs) else nobs

    @property
    def df_model(self) -> int:
        """The number of estimated parameters other than the constants."""
        return len(self.params) - len(self._null.free)

    @property
    def df_resid(self) -> float:
        """``nobs`` less the number of estimated parameters."""
        return self.nobs - len(self.params)

    @property
    def aic(self) -> float:
        """``−2 llf + 2 k``, for k estimated parameters, with sample weights scaled to mean 1."""
        return self._deviance + 2 * len(self.params)

    @property
    def bic(self) -> float:
        """``−2 llf + k ln nobs``, with sample weights scaled to mean 1."""
        return self._deviance + float(np.log(self.nobs)) * len(self.params)

    @property
    def _deviance(self) -> float:
        return -2 * self.llf / self.model._tally.mean_sample_weight

    @property
    def converged(self) -> bool:
        """Whether the estimates are a maximum, within any bounds."""
        return self._estimates.converged

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """How the search ended, under statsmodels' keys."""
        found = self._estimates
        return {
            "converged": found.converged,
            "iterations": found.iterations,
            "fopt": -found.llf / self.nobs,
            "score": -found.score / self.nobs,
            "warnflag": int(not found.converged),
        }

    @property
    def mle_settings(self) -> dict[str, Any]:
        """The optimiser, its limit on iterations, and the restarts made with their seed."""
        return dict(self._estimates.settings)

    @property
    def cov_type(self) -> str:
        """The kind of covariance behind every standard error."""
        return self._estimates.cov_type

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """For clustered errors, the number of clusters and whether the correction applies."""
        return dict(self._estimates.cov_details)

    @property
    def maxima(self) -> pd.DataFrame:
        """The maxima found, best first: ``llf``, the ``searches`` ending there, the parameters."""
        free = self._parameters.free
        rows = [(value, count, *full[free]) for value, count, full in self._estimates.maxima]
        return pd.DataFrame(rows, columns=["llf", "searches", *self.params.index])
