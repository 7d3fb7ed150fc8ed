"""One of this package's fits as the first stage."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, first_few
from gevlogit._types import Floats
from gevlogit.corrections._first_stage import (
    Doubt,
    chosen_codes,
    doubts_about,
    require_correction,
    situations_of,
)
from gevlogit.corrections._situations import Situations
from gevlogit.corrections._terms import Correction
from gevlogit.data._dataset import Dataset
from gevlogit.data._source import LocalSource
from gevlogit.estimation._covariance import case_scores
from gevlogit.estimation._diagnosis import diagnose
from gevlogit.estimation._fit import Fit
from gevlogit.estimation._newton import Run
from gevlogit.prediction._scenario import Scenario, scenario_of
from gevlogit.selection._first import Cases, FirstStage, Linearised, linearise
from gevlogit.selection._match import Keys, ids_in

_MAXITER = 200


def _keys(scenario: Scenario) -> Keys:
    rows, roles = scenario.sample.rows, scenario.schema.roles
    if roles.case is None:
        return Keys(rows.cases, rows.table.index, rows.row_numbers())
    known = ids_in(rows.table, roles.case)[1] if rows.losses.n_dropped else rows.cases
    return Keys(
        rows.cases, known, None, roles.case, roles.alt, roles.available if roles.long else None
    )


class ChoiceStage(FirstStage):
    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        schema = fit.model.schema
        self.name, self.labels = fit.model.family, schema.labels
        self.case, self.alt = schema.roles.case, schema.roles.alt
        self.available = schema.roles.available if schema.roles.long else None
        if schema.left_side.is_column and not schema.roles.long:
            self.response = schema.left_side.columns[0][0]
        self.clustered = fit.cov_type == "cluster"
        self.notes = [f"In the first stage: {note}" for note in fit.notes]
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

    def _cases(self) -> Cases:
        dataset, scenario = self._dataset, scenario_of(self.fit.model, self.fit.full, None)
        schema, sample = scenario.schema, scenario.sample
        chosen = chosen_codes(scenario, self.labels)
        repeats = scenario.counts.sum(axis=1) if schema.roles.counts else np.ones(len(chosen))
        if schema.roles.freq_weights is not None:
            repeats = repeats * sample.weight(schema.roles.freq_weights)
        importance = schema.roles.sample_weights
        weights = repeats if importance is None else repeats * sample.weight(importance)
        bare = schema.array_names is not None and schema.response.name == "y"
        unlabelled = bare and dataset.table.index.equals(pd.RangeIndex(len(dataset.table)))
        return Cases(
            _keys(scenario),
            chosen,
            weights,
            repeats,
            dataset.choosers[0],
            dataset.table,
            unlabelled,
        )

    def correction(self, asked: Correction) -> Correction:
        require_correction(self.fit, asked)
        return asked

    def doubts(self) -> list[Doubt]:
        doubts, held = doubts_about(self.fit), self.fit.held
        if held:
            note = (
                f"The first stage's {first_few(self.fit.parameters.labels(held))} ended on a "
                "bound. Analytic standard errors take it as known, and the bootstrap, which refits "
                "it, is only a rough guide there. If that value is meant, set it with fixed=."
            )
            doubts.append((note, ValueWarning))
        return doubts

    def read(self, data: Any, every_shock: bool) -> tuple[Keys, Situations]:
        keys = self.cases.keys if data is None else None
        scenario = scenario_of(self.fit.model, self.fit.full, data)
        return keys or _keys(scenario), situations_of(scenario, every_shock)

    def variables(self) -> list[Any] | None:
        scenario = scenario_of(self.fit.model, self.fit.full, None)
        schema = scenario.schema
        if schema.n_generic or schema.specific.columns or not scenario.offered.all():
            return None
        return schema.chooser.data_columns()

    @cached_property
    def _x(self) -> Floats:
        return self.fit.problem.coordinates.from_full(self.fit.full)

    def linearised(self) -> Linearised:
        fit, problem, x = self.fit, self.fit.problem, self._x
        coordinates, parameters = problem.coordinates, problem.parameters
        diagnosis = diagnose(problem, Run(x, problem.objective(x, 2), 0, True))
        frame = diagnosis.frame
        ways, change = linearise(
            frame.T @ problem.metric(x) @ frame,
            coordinates.jacobian(x) @ frame,
            parameters.free >= parameters.overall,
            fit.full[parameters.free],
            float(fit.full[parameters.overall]),
        )
        point = problem.likelihood.at(coordinates.inner(x), coordinates.wanted)
        along = coordinates.basis[point.rows] @ frame @ change.T
        influence = self._dataset.by_case(partial(case_scores, point, along)).to_numpy()
        return Linearised(ways, influence, change, fit.converged and not diagnosis.flat.any())

    def refit(self, multipliers: Floats, correction: Correction) -> Floats | None:
        blocks = [
            replace(
                block,
                frequency=multipliers[block.cases]
                * (1.0 if block.frequency is None else block.frequency),
            )
            for block in self._dataset.source().blocks
        ]
        parameters = self.fit.parameters
        # These corrections exist only for a true distribution, so every draw must give one.
        parameters = replace(parameters, rum=parameters.rum or correction.uses_shocks)
        problem = replace(self.fit.problem, parameters=parameters).on(LocalSource(blocks))
        if not problem.tally.weight:
            return None
        run = problem.search(np.ones(len(self._x), bool), lambda _: None).run(self._x, _MAXITER)
        full = problem.coordinates.to_full(run.x)
        return full[parameters.free] if run.converged and parameters.is_valid(full) else None

    def to_state(self, remove_data: bool) -> dict[str, Any]:
        return {"choice": self.fit}

    def without_data(self) -> ChoiceStage:
        return ChoiceStage(self.fit.without_data())
