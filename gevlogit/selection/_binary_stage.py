"""A probit or logit of statsmodels as the first stage, reduced to plain values."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from gevlogit._errors import DataError, IdentificationError, first_few, name_cases, show
from gevlogit._findings import Finding
from gevlogit._storage import SavedFields
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._formula import Factor, Part, refuse_pooled_terms
from gevlogit.data._ids import code_cases
from gevlogit.data._rows import Needs, Rows
from gevlogit.data._table import as_table, column_names, get_column
from gevlogit.data._values import as_numbers
from gevlogit.estimation._likelihood import Sums
from gevlogit.estimation._newton import Region, Search
from gevlogit.selection._choice_sets import ChoiceSets
from gevlogit.selection._corrections import Correction
from gevlogit.selection._first_stage import (
    NOT_A_MAXIMUM,
    FirstLikelihood,
    FirstStage,
    InfluenceFunction,
    ObservedChoices,
    Population,
)
from gevlogit.selection._formula import design_of
from gevlogit.selection._outcome_table import CaseIds, OutcomeTable
from gevlogit.selection._table_choices import choices_in
from gevlogit.shocks import Gumbel
from gevlogit.shocks._arrays import inverse_mills

_MAXITER = 50
#: Squared lengths of Newton's step, in standard errors: to stop at, and to accept from the user.
_FINISHED, _CLOSE_ENOUGH = 1e-12, 1e-3
_SAVED = SavedFields(
    "name", "params", "columns", "constant", "response", "has_offset", "clustered", "converged",
    "weighted", slips="cautions",
)  # fmt: skip
_SAVED_DATA = SavedFields(
    "endog", "exog", "offset", "known", "rows", "unlabelled", "frequency", "importance", "clusters"
)


class _Probit:
    """As much of a distribution of two shocks as Lee's and Dahl's terms use."""

    def log_probabilities(self, u: Floats) -> Floats:
        return special.log_ndtr(u - u[..., ::-1])


@dataclass(frozen=True)
class BinaryData:
    endog: Ints
    exog: Floats
    offset: Floats
    #: The index of the table, and the row in it of each case that was fitted.
    known: pd.Index
    rows: Ints
    unlabelled: bool
    frequency: Floats | None = None
    importance: Floats | None = None
    #: Each case's cluster, if the errors were clustered in one way.
    clusters: Ints | None = None


@dataclass(eq=False, kw_only=True)
class BinaryStage(FirstStage):
    name: str
    params: Floats
    #: The names of the design's columns, and the positions of any that are all ones.
    columns: list[str]
    constant: list[int]
    response: Any
    #: What builds that design from new data, where there was a formula.
    part: Part | None
    #: What computes the response, where that is an expression.
    expression: Factor | None = None
    has_offset: bool
    clustered: bool
    converged: bool = True
    weighted: bool = False
    #: From a saved file, the ways in which the fit is not a plain one. A new one is refused.
    cautions: list[str] = field(default_factory=list)
    data: BinaryData | None
    #: The formula's table, in which clusters and ids may be named. It is never saved.
    table: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        self.labels, self.param_names = [0, 1], self.columns
        self.notes = ["Both stages use the first stage's weights."] * self.weighted
        self.from_arrays = self.part is None and self.table is None
        self.undefined = np.zeros(len(self.params), dtype=bool)
        if self.response is not None:
            column = Factor(str(self.response), "_c0", [(self.response, True)])
            self.left_side = self.expression or column

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> BinaryStage:
        part = state["part"] and Part.from_state(state["part"])
        data = state["data"] and BinaryData(**_SAVED_DATA.read(state["data"]))
        expression = Factor.from_state(state["expression"]) if state.get("expression") else None
        return cls(**_SAVED.read(state), part=part, expression=expression, data=data)

    def to_state(self, remove_data: bool) -> dict[str, Any]:
        kept = self.without_data() if remove_data else self
        part = self.part and self.part.to_state(kept.data is None)
        data = kept.data and _SAVED_DATA.write(kept.data)
        return {
            **_SAVED.write(self),
            "part": part,
            "expression": self.expression and self.expression.to_state(kept.data is None),
            "data": data,
        }

    def without_data(self) -> BinaryStage:
        return replace(self, data=None, table=None)

    @property
    def _data(self) -> BinaryData:
        if self.data is None:
            raise DataError("This result was saved with remove_data=True. Pass a table.")
        return self.data

    @cached_property
    def observed(self) -> ObservedChoices:
        data = self._data
        used, sampled = data.known[data.rows], data.importance is not None
        repeats = np.ones(len(used)) if data.frequency is None else data.frequency
        weights = repeats if data.importance is None else repeats * data.importance
        sortable = used.nlevels == 1 and used.is_unique
        units = code_cases(used.to_series())[0] if sortable else np.arange(len(used))
        # statsmodels keeps no record of the rows that subset= left out.
        ids = CaseIds(used, data.known, data.rows, subset=not data.unlabelled)
        return ObservedChoices(
            ids, data.endog, weights, repeats, units, self.table, data.unlabelled, sampled
        )

    def correction(self, asked: Correction) -> Correction:
        if self.name == "Logit" or not asked.uses_shocks:
            return asked
        if asked.name == "dmf2":
            raise ValueError("correction='dmf2' needs a logit. After a probit, leave it out.")
        # With normal shocks every conditional mean is a multiple of the inverse Mills ratio.
        return Correction.named("lee")

    def findings(self) -> list[Finding]:
        findings = [Finding("approximate inference", note) for note in self.cautions]
        return findings if self.converged else [*findings, NOT_A_MAXIMUM]

    def case_columns(self, names: list[Any]) -> dict[Any, pd.Series]:
        # The design comes last, because the caller's table may have been changed since the fit.
        columns = zip(self.columns, self._data.exog.T, strict=True)
        design = {name: pd.Series(values) for name, values in columns if name in names}
        return super().case_columns(names) | design

    def cluster_labels(self, given: Any) -> pd.Series:
        ids = self.observed.ids
        if isinstance(given, pd.Series) and given.index.is_unique:
            return given.reindex(ids.used)
        if not isinstance(given, pd.Series) or given.index.equals(ids.known):
            if len(given) == len(ids.known):
                return pd.Series(given).take(self._data.rows)
            if len(given) == len(ids.used):
                return pd.Series(given)
        raise DataError(
            f"The {len(given):,} values of the cluster cannot be matched to the "
            f"{len(ids.used):,} cases. Name a column, or pass a value for each row of the table or "
            "a Series indexed by case id."
        )

    def own_clusters(self) -> tuple[pd.Series, dict[str, Any]] | None:
        clusters = self._data.clusters
        return None if clusters is None else (pd.Series(clusters), {})

    def variables(self) -> list[Any] | None:
        return None if self.has_offset else self.chooser_variables()

    def chooser_variables(self) -> list[Any]:
        if self.part is not None:
            return self.part.data_columns()
        return [name for k, name in enumerate(self.columns) if k not in self.constant]

    def _new_design(self, data: Any) -> tuple[CaseIds, Floats]:
        table, needed = as_table(data), self.variables()
        if needed is None:
            raise DataError(
                f"statsmodels keeps no name for the {self.name}'s offset, so new data cannot "
                "supply it. Predict for the fit's own cases, or use gl.MNLogit with offset=."
            )
        lacking = [name for name in needed if name not in column_names(table)]
        if lacking and self.part is None:
            raise DataError(
                f"The first stage's design has the columns {first_few(lacking)}, which the table "
                "lacks. Add them under those names."
            )
        rows = Rows(table, Needs(None, None, None, needed, {}, [], "drop"))
        rows.losses.report()
        if self.part is not None:
            refuse_pooled_terms(self.part)
            exog = design_of(self.part, rows.column, rows.cases)
        else:
            exog = np.ones((len(rows), len(self.columns)))
            for name in needed:
                column = as_numbers(get_column(table, name))[rows.row_numbers()]
                if np.isinf(column).any():
                    raise DataError(f"Column {name!r} holds infinite values. Correct them.")
                exog[:, self.columns.index(name)] = column
        return CaseIds(rows.cases, table.index, rows.row_numbers()), exog

    def read(self, data: Any, every_shock: bool) -> tuple[CaseIds, ChoiceSets]:
        ids, exog = (self.observed.ids, self._data.exog) if data is None else self._new_design(data)
        offset = self._data.offset if data is None else np.zeros(len(exog))
        shocks = (_Probit() if self.name == "Probit" else Gumbel()), 1.0

        def utilities(cases: Ints, params: Any) -> Floats:
            u = np.zeros((len(cases), 1, 2))
            u[:, 0, 1] = exog[cases] @ (self.params if params is None else params) + offset[cases]
            return u

        offered, repeated = np.ones((len(exog), 2), dtype=bool), np.zeros(len(exog), dtype=bool)
        return ids, ChoiceSets(
            ids.used, self.labels, offered, 1, utilities, lambda _: shocks, repeated
        )

    def population(self, data: Any, every_shock: bool, weights: Any) -> Population:
        if self.weighted and weights is None:
            raise DataError(
                "The first stage is weighted, but statsmodels keeps no name for its weights. Name "
                "this table's column of them with weights=; a column of ones counts cases equally."
            )
        (ids, sets), table = self.read(data, every_shock), as_table(data)
        values: Floats = np.ones(len(ids.used))
        if weights is not None:
            values = as_numbers(get_column(table, weights))[ids.rows]
        if (bad := ~(np.isfinite(values) & (values >= 0))).any():
            raise DataError(
                f"The weight {show(weights)} is missing, infinite or negative in "
                f"{name_cases(ids.used[bad])}. Correct it."
            )
        chosen = choices_in(self, OutcomeTable(table, ids, None, []), self.labels)
        return Population(ids, sets, values, chosen)

    @cached_property
    def _likelihood(self) -> BinaryLikelihood:
        return BinaryLikelihood(self, self._data)

    def likelihood(self) -> FirstLikelihood:
        return self._likelihood

    def influence(self) -> InfluenceFunction:
        likelihood, cases = self._likelihood, self.observed
        basis, back = likelihood.basis, likelihood.back
        slopes, information = likelihood.derivatives(likelihood.start, 1.0)
        values, vectors = np.linalg.eigh(information)
        curved = values > 1e-10 * cases.weights.sum()
        frame = vectors[:, curved] / np.sqrt(values[curved])
        scores = slopes[:, None] * basis @ frame
        # Under separation the score and the information vanish together, and the step does not.
        step, gain = frame @ scores.sum(axis=0), (scores.sum(axis=0) ** 2).sum()
        close = gain < _CLOSE_ENOUGH * cases.mean_sample_weight and np.linalg.norm(step) < 0.01
        shape, regular = np.zeros(len(back), dtype=bool), bool(curved.all() and close)
        return InfluenceFunction.of(
            self.params, shape, back @ frame, frame.T @ frame, scores, regular
        )

    def refit(self, multipliers: Floats, correction: Correction) -> Floats | None:
        likelihood, observed = self._likelihood, self.observed
        search = Search(
            lambda x, _: likelihood.sums(x, multipliers),
            likelihood.metric,
            likelihood.region,
            moving=np.ones(len(likelihood.start), dtype=bool),
            unit=float(observed.weights.sum()),
            tolerance=_FINISHED * observed.mean_sample_weight,
            precision=1e-3,
            report=lambda _: None,
        )
        run = search.run(likelihood.start, _MAXITER)
        return likelihood.params(run.x) if run.converged else None


class BinaryLikelihood(FirstLikelihood):
    """The coordinates are a step from the estimates, on the design made orthonormal in the mean."""

    def __init__(self, stage: BinaryStage, data: BinaryData) -> None:
        exog, constant = data.exog, stage.constant[:1]
        centre = exog.mean(axis=0) * bool(constant)
        centre[constant] = 0.0
        basis, upper = np.linalg.qr((exog - centre) / np.sqrt(len(exog)))
        if (np.abs(np.diag(upper)) <= 1e-11 * np.linalg.norm(upper, axis=0)).any():
            raise IdentificationError("The first stage's variables are collinear. Drop one.")
        #: The change in ``params`` for each column of the basis.
        self.back = linalg.solve_triangular(upper, np.eye(len(upper)))
        self.back[constant] -= centre @ self.back
        self.basis, self.start = basis * np.sqrt(len(exog)), np.zeros(len(upper))
        self._params, self._probit = stage.params, stage.name == "Probit"
        self._exog, self._weights = exog, stage.observed.weights
        self._sign, self._index = 2.0 * data.endog - 1.0, exog @ stage.params + data.offset
        none = np.zeros(0, dtype=bool)
        self.region = Region(np.zeros((0, len(upper))), np.zeros(0), none, none)

    def params(self, x: Floats) -> Floats:
        return self._params + self.back @ x

    def coordinates(self, params: Floats) -> Floats:
        return self._exog @ (params - self._params) @ self.basis / len(self.basis)

    def jacobian(self, x: Floats) -> Floats:
        return self.back

    def metric(self, x: Floats) -> Floats:
        return np.eye(len(x))

    def _in_the_index(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Each case's ln P, its slope in the index, and minus its second derivative."""
        index = self._sign * (self._index + self.basis @ x)
        if self._probit:
            slope = inverse_mills(index)
            return special.log_ndtr(index), self._sign * slope, slope * (slope + index)
        slope = special.expit(-index)
        return special.log_expit(index), self._sign * slope, slope * (1 - slope)

    def derivatives(self, x: Floats, multipliers: Floats | float) -> tuple[Floats, Floats]:
        """Each case's weighted slope in its index, and the information."""
        (_, slope, curvature), weights = self._in_the_index(x), self._weights * multipliers
        return weights * slope, (self.basis.T * (weights * curvature)) @ self.basis

    def sums(self, x: Floats, multipliers: Floats) -> Sums:
        """The log-likelihood and its derivatives, with each case's weight multiplied."""
        slopes, information = self.derivatives(x, multipliers)
        value = (self._weights * multipliers) @ self._in_the_index(x)[0]
        return Sums(float(value), slopes @ self.basis, -information)

    def on(self, kept: Bools) -> BinaryLikelihood:
        part = copy.copy(self)
        for name in ("basis", "_exog", "_weights", "_sign", "_index"):
            setattr(part, name, getattr(self, name)[kept])
        return part

    def by_case(self, x: Floats) -> tuple[Floats, Floats]:
        log_p, slope, _ = self._in_the_index(x)
        return log_p, self.basis.T * slope

    def hessian(self, x: Floats, multipliers: Floats) -> Floats:
        return -self.derivatives(x, multipliers)[1]

    def held(self, tight: Bools) -> Bools:
        return np.zeros(len(self.start), dtype=bool)

    def findings(self, x: Floats) -> list[Finding]:
        return []
