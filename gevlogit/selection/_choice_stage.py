"""One of this package's fits as the first stage, and the regressors of its corrections."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, show
from gevlogit._findings import Finding
from gevlogit._types import Floats, Ints
from gevlogit.data._dataset import Dataset
from gevlogit.data._table import as_table, column_names, is_dask
from gevlogit.data._values import locate
from gevlogit.estimation._bootstrap import reweighted
from gevlogit.estimation._clusters import case_scores
from gevlogit.estimation._coordinates import moved
from gevlogit.estimation._diagnosis import diagnose
from gevlogit.estimation._fit import Fit
from gevlogit.estimation._newton import Run
from gevlogit.inference._doubts import require_distribution, warn_if_unsound
from gevlogit.inference._intervals import bounded_frame, ranges_of
from gevlogit.inference._nesting_tests import with_nesting_tests
from gevlogit.prediction._by_case import by_case
from gevlogit.prediction._lazy import Question
from gevlogit.prediction._scenario import Scenario, scenario_of
from gevlogit.selection._choice_likelihood import ChoiceLikelihood, not_rum
from gevlogit.selection._choice_sets import ChoiceSets, choice_sets
from gevlogit.selection._corrections import Correction
from gevlogit.selection._first_stage import (
    NOT_A_MAXIMUM,
    ON_A_BOUND,
    FirstLikelihood,
    FirstStage,
    InfluenceFunction,
    ObservedChoices,
    Population,
)
from gevlogit.selection._outcome_table import CaseIds, ids_in

_MAXITER = 200


def _case_ids(scenario: Scenario) -> CaseIds:
    rows, roles = scenario.sample.rows, scenario.schema.roles
    if roles.case is None:
        return CaseIds(rows.cases, rows.table.index, rows.row_numbers())
    known = ids_in(rows.table, roles.case)[1] if rows.losses.n_dropped else rows.cases
    return CaseIds(
        rows.cases, known, None, roles.case, roles.alt, roles.available if roles.long else None
    )


def _require_choice_sets(scenario: Scenario, remedy: str) -> None:
    """Refuse new long data with one row a case, which may be the chosen rows alone."""
    schema, tally = scenario.schema, scenario.model.tally
    if not schema.roles.long or len(schema.labels) - schema.outside_implied < 2:
        return
    # Against an outside alternative, one row a case may be the shape of the fit's own table.
    fitted_to_pairs = np.isclose(tally.equal_shares, -np.log(2) * tally.weight)
    if schema.outside_implied and fitted_to_pairs:
        return
    codes = ids_in(scenario.sample.rows.table, schema.roles.case)[0]
    if np.bincount(codes[codes >= 0]).max() > 1:
        return
    if schema.outside_implied:
        remedy += f" If they are whole choice sets, add a row for {show(schema.roles.outside)}."
    raise DataError(
        "The table has one row a case, which does not say what else was on offer. If these are "
        f"the chosen rows, pass every alternative's rows {remedy}"
    )


def _chosen_codes(scenario: Scenario, alternatives: list[Any]) -> Ints:
    own = scenario.labels[np.arange(scenario.n_cases), scenario.chosen]
    return locate(scenario.sample.alternatives, alternatives)[own]


class ChoiceStage(FirstStage):
    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        schema = fit.model.schema
        self.name, self.labels = fit.model.family, schema.labels
        self.param_names, self.undefined = list(fit.params.index), fit.undefined
        self.from_arrays = schema.array_names is not None
        self.case, self.alt = schema.roles.case, schema.roles.alt
        self.available = schema.roles.available if schema.roles.long else None
        if schema.left_side.is_column and not schema.roles.long:
            self.response = schema.left_side.columns[0][0]
        if schema.array_names is None or schema.response.name != "y":
            self.left_side = schema.left_side
        self.implied = schema.roles.outside if schema.outside_implied else None
        self.clustered = fit.cov_type == "cluster" or schema.roles.cluster is not None
        self.notes = [f"In the first stage: {note}" for note in (*fit.notes, *fit.model.notes)]
        if schema.roles.weights():
            self.notes.append("Both stages use the first stage's weights.")

    @property
    def _dataset(self) -> Dataset:
        dataset = self.fit.model.data
        if not isinstance(dataset, Dataset):
            raise DataError(
                "This needs the first stage's table in memory, but it was saved with "
                "remove_data=True or fitted with Dask. Pass a table where the call takes one, or "
                "fit the first stage again on a pandas table."
            )
        return dataset

    @cached_property
    def observed(self) -> ObservedChoices:
        self.fit.require_estimates("An outcome's first stage")
        if self.fit.model.history is not None:
            raise ValueError(
                "A first stage that is given the choices would use them twice. Pass the fit from "
                "before given_choices()."
            )
        roles = self.fit.model.schema.roles
        if roles.in_stages or roles.shares:
            raise DataError(
                f"The first stage was fitted with {roles.response_option}, but an outcome follows "
                "one choice a case. Fit it to the alternative that each case took."
            )
        dataset, scenario = self._dataset, scenario_of(self.fit.model, self.fit.full, None)
        schema, sample = scenario.schema, scenario.sample
        chosen = _chosen_codes(scenario, self.labels)
        repeats = scenario.counts.sum(axis=1) if schema.roles.counts else np.ones(len(chosen))
        if schema.roles.freq_weights is not None:
            repeats = repeats * sample.weight(schema.roles.freq_weights)
        importance = schema.roles.sample_weights
        weights = repeats if importance is None else repeats * sample.weight(importance)
        bare = schema.array_names is not None and schema.response.name == "y"
        unlabelled = bare and dataset.table.index.equals(pd.RangeIndex(len(dataset.table)))
        return ObservedChoices(
            replace(_case_ids(scenario), subset=roles.subset),
            chosen,
            weights,
            repeats,
            dataset.choosers[0],
            dataset.table,
            unlabelled,
            importance is not None,
        )

    def correction(self, asked: Correction) -> Correction:
        model = self.fit.model
        if asked.name == "dmf2" and len(model.nesting.nests) > 1:
            raise ValueError(
                "correction='dmf2' needs the independent shocks of a multinomial logit, and this "
                f"{model.family} has nests. Use 'dmf1'."
            )
        if asked.uses_shocks:
            require_distribution(self.fit, f"the correction {asked.name!r}")
        return asked

    def findings(self) -> list[Finding]:
        findings = [] if self.fit.converged else [NOT_A_MAXIMUM]
        findings += not_rum(self.fit.parameters, self.fit.full)
        if held := self.fit.held:
            note = (
                f"The first stage's {first_few(self.fit.parameters.labels(held))} ended on a "
                f"bound. {ON_A_BOUND} If that value is meant, set it with fixed=."
            )
            findings.append(Finding("on a bound", note))
        return findings

    def read(self, data: Any, every_shock: bool) -> tuple[CaseIds, ChoiceSets]:
        ids = self.observed.ids if data is None else None
        scenario = scenario_of(self.fit.model, self.fit.full, data)
        if data is not None:
            _require_choice_sets(scenario, "as selection_data=.")
        return ids or _case_ids(scenario), choice_sets(scenario, every_shock, response=data is None)

    def population(self, data: Any, every_shock: bool, weights: Any) -> Population:
        if weights is not None:
            raise ValueError(
                "weights= goes with a first stage of statsmodels. After this one, the cases are "
                "weighted by the columns that weighted its fit."
            )
        schema = self.fit.model.schema
        named = schema.array_names is None and not is_dask(data)
        present = column_names(as_table(data)) if named else []
        seen = named and all(name in present for name in schema.response.data_columns())
        scenario = scenario_of(self.fit.model, self.fit.full, data, response=seen)
        _require_choice_sets(scenario, "as selection_data=.")
        sets = choice_sets(scenario, every_shock, seen)
        chosen = _chosen_codes(scenario, sets.alternatives) if seen else None
        return Population(_case_ids(scenario), sets, scenario.weights, chosen)

    def chooser_variables(self) -> list[Any]:
        return self.fit.model.schema.chooser_columns()

    def cluster_labels(self, given: Any) -> pd.Series:
        return self._dataset.case_values(given, "the cluster")

    def own_clusters(self) -> tuple[pd.Series, dict[str, Any]] | None:
        details, roles = self.fit.cov_details, self.fit.model.schema.roles
        if self.fit.cov_type != "cluster":
            details = {"groups": roles.cluster}
            if roles.freq_weights is not None:
                details["repeats_choosers"] = True
        if self.fit.cluster_codes is not None:
            return pd.Series(self.fit.cluster_codes), details
        if "groups" not in details:
            return None
        return self.cluster_labels(details["groups"]), details

    def likelihood(self) -> FirstLikelihood:
        if self.fit.model.tastes.is_random:
            raise ValueError(
                f"Maximum likelihood needs a first stage whose choosers share their coefficients, "
                f"and a {self.name} is not one. Use two steps."
            )
        return ChoiceLikelihood(self.fit, self._dataset)

    def variables(self) -> list[Any] | None:
        scenario = scenario_of(self.fit.model, self.fit.full, None)
        schema = scenario.schema
        if schema.n_generic or schema.specific.columns or not scenario.offered.all():
            return None
        return schema.chooser_columns()

    @cached_property
    def _x(self) -> Floats:
        return self.fit.problem.coordinates.from_full(self.fit.full)

    def influence(self) -> InfluenceFunction:
        fit, problem, x = self.fit, self.fit.problem, self._x
        coordinates, parameters = problem.coordinates, problem.parameters
        diagnosis = diagnose(problem, Run(x, problem.objective(x, 2), 0, True))
        frame = diagnosis.frame
        point = problem.likelihood.at(coordinates.inner(x), coordinates.wanted)
        scores = partial(case_scores, point, coordinates.basis[point.rows] @ frame)
        return InfluenceFunction.of(
            params=fit.full[parameters.free],
            shape=moved(parameters.affine[1][parameters.overall :].T),
            frame=coordinates.jacobian(x) @ frame,
            metric=frame.T @ problem.metric(x) @ frame,
            scores=self._dataset.by_case(scores).to_numpy(),
            regular=fit.converged and not diagnosis.flat.any(),
        )

    def refit(self, multipliers: Floats, correction: Correction) -> Floats | None:
        parameters = self.fit.parameters
        # These corrections exist only for a true distribution, so every draw must give one.
        parameters = replace(parameters, rum=parameters.rum or correction.uses_shocks)
        problem = replace(self.fit.problem, parameters=parameters).on(
            reweighted(self._dataset.source().blocks, multipliers)
        )
        if not problem.tally.weight:
            return None
        run = problem.search(np.ones(len(self._x), bool), lambda _: None).run(self._x, _MAXITER)
        full = problem.coordinates.to_full(run.x)
        return full[parameters.free] if run.converged and parameters.is_valid(full) else None

    def summarise(
        self, params: pd.Series, errors: pd.Series, root: Floats, pinned: bool, alpha: float
    ) -> tuple[pd.DataFrame, list[str]]:
        parameters, ranges = self.fit.parameters, ranges_of(self.fit)
        full, undefined = parameters.full(params.to_numpy()), errors.isna().to_numpy()
        held = parameters.free[undefined].tolist() if pinned else []
        joint = replace(self.fit, full=full, root=root, undefined=undefined, held=held)
        frame = bounded_frame(params, errors, alpha, ranges, np.where(ranges == "real", 0, np.nan))
        note = (
            "In the table of the choice, scales and weights are those of the choice's shocks, and "
            "their intervals keep within their ranges. A nest's scale is tested against the scale "
            "above it (no nesting), not against zero."
        )
        notes = [note] if (ranges != "real").any() else []
        notes.append(
            "The table of the choice lists the free parameters only. The first stage's own summary "
            "gives its normalisation, fixed values and constraints, which hold here too."
        )
        return with_nesting_tests(joint, frame, parameters.free.tolist()), notes

    def to_state(self, remove_data: bool) -> dict[str, Any]:
        return {"choice": self.fit}

    def without_data(self) -> ChoiceStage:
        return ChoiceStage(self.fit.without_data())


def _regressors(
    correction: Correction, regime: int | None, response: bool, new: bool, scenario: Scenario
) -> pd.DataFrame:
    if new:
        _require_choice_sets(scenario, "instead.")
    sets = choice_sets(scenario, correction.every_shock, response)
    cases = np.arange(scenario.n_cases)
    if regime is not None:
        values = correction.regressors(sets.terms(correction, cases, regime), regime)
    else:
        codes = _chosen_codes(scenario, sets.alternatives)
        values = sets.terms(correction, cases, codes)
        if correction.name == "dmf":
            values -= values[cases, codes, None]
    names = correction.names(sets.alternatives, regime)
    return pd.DataFrame(values, index=scenario.cases, columns=names)


def correction_terms(fit: Fit, data: Any, name: str, alternative: Any, degree: int | None) -> Any:
    """The regressors were one alternative chosen, or else at each case's own choice."""
    correction = ChoiceStage(fit).correction(Correction.named(name, degree))
    warn_if_unsound(fit)
    for finding in not_rum(fit.parameters, fit.full):
        finding.warn()
    schema = fit.model.schema
    regime = None if alternative is None else schema.find_label(alternative, "alternative")
    response = regime is None or data is None
    question = Question(
        partial(_regressors, correction, regime, response, data is not None), response
    )
    return by_case(fit.model, fit.full, data, question)
