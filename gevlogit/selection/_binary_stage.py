"""A statsmodels ``Probit`` or ``Logit`` result as the first stage, reduced to plain values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from gevlogit._errors import DataError, IdentificationError, first_few
from gevlogit._storage import Carried, SavedFields
from gevlogit._types import Floats, Ints
from gevlogit.data._formula import Part
from gevlogit.data._rows import Needs, Rows, code_cases
from gevlogit.data._table import as_table, column_names, get_column
from gevlogit.data._values import as_numbers
from gevlogit.selection._choice_sets import ChoiceSets
from gevlogit.selection._corrections import Correction, mills_ratio
from gevlogit.selection._first_stage import (
    NOT_A_MAXIMUM,
    Doubt,
    FirstStage,
    InfluenceFunction,
    ObservedChoices,
)
from gevlogit.selection._formula import design_of, relearn
from gevlogit.selection._outcome_table import CaseIds
from gevlogit.shocks import Gumbel

_MAXITER = 50
_WEIGHTS = ("weights", "freq_weights", "var_weights", "sample_weights")
#: Squared lengths of Newton's step, in standard errors: to stop at, and to accept from the user.
_FINISHED, _CLOSE_ENOUGH = 1e-12, 1e-3
_SAVED = SavedFields(
    "name", "params", "columns", "constant", "response", "has_offset", "clustered", "converged",
    slips="cautions",
)  # fmt: skip
_SAVED_DATA = SavedFields("endog", "exog", "offset", "known", "rows", "unlabelled")


class _Probit:
    """As much of a distribution of two shocks as Lee's and Dahl's terms use."""

    def log_probabilities(self, u: Floats) -> Floats:
        return special.log_ndtr(u - u[..., ::-1])


def _cautions(result: Any, name: str) -> list[str]:
    """The ways in which a result is not the plain maximum-likelihood fit that it is taken for."""
    model, notes = result.model, []
    if any(getattr(model, key, None) is not None for key in _WEIGHTS):
        notes.append(
            f"statsmodels' {name} ignores the weights that it was given, so neither stage is "
            "weighted. To weight both, fit gl.MNLogit with freq_weights= or sample_weights=."
        )
    if hasattr(result, "nnz_params") or hasattr(result, "constraints"):
        notes.append(
            "The first stage is regularised or constrained, but the standard errors, and the "
            "bootstrap's refits, take it for a plain fit. Use fit() on the variables that you "
            "keep, with offset= for any whose coefficient is known."
        )
    return notes


def binary_stage(result: Any, name: str, names: Mapping[str, Any]) -> BinaryStage:
    model, data = result.model, result.model.data
    if model.exog is None:
        raise DataError("The first stage's data were removed. Fit it again, and keep them.")
    if not np.isin(model.endog, (0, 1)).all():
        raise DataError("The first stage's response holds shares. Selection needs 0 or 1 for each.")
    n, dropped = len(model.endog), list(getattr(data, "missing_row_idx", None) or [])
    rows = np.delete(np.arange(n + len(dropped)), dropped)
    frame = getattr(data, "frame", None)
    frame = frame if isinstance(frame, pd.DataFrame) else None
    unlabelled = data.row_labels is None
    ids = pd.Index(rows) if unlabelled else pd.Index(data.row_labels)
    known = pd.RangeIndex(n + len(dropped)) if unlabelled else None
    if frame is not None and len(frame) == n + len(dropped) and frame.index[rows].equals(ids):
        known = frame.index
    elif known is None:
        frame, known, rows = None, ids, np.arange(n)
    exog, columns = np.array(model.exog, dtype=float), list(model.exog_names)
    part = None if frame is None else relearn(model.formula, frame, rows, names, columns, exog)
    offset = getattr(model, "offset", None)
    offset = np.zeros(n) if offset is None else np.array(offset, dtype=float)
    return BinaryStage(
        name=name,
        params=np.array(result.params, dtype=float),
        columns=columns,
        constant=np.flatnonzero((exog == 1).all(axis=0)).tolist(),
        response=model.endog_names,
        part=part,
        has_offset=bool(offset.any()),
        clustered=result.cov_type == "cluster",
        converged=bool((getattr(result, "mle_retvals", None) or {}).get("converged", True)),
        cautions=_cautions(result, name),
        data=_BinaryData(np.array(model.endog, np.intp), exog, offset, known, rows, unlabelled),
        table=frame,
    )


@dataclass(frozen=True)
class _BinaryData:
    endog: Ints
    exog: Floats
    offset: Floats
    #: The index of the table, and the row in it of each case that was fitted.
    known: pd.Index
    rows: Ints
    unlabelled: bool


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
    has_offset: bool
    clustered: bool
    converged: bool = True
    cautions: list[str] = field(default_factory=list)
    data: _BinaryData | None
    table: pd.DataFrame | None

    def __post_init__(self) -> None:
        self.labels, self.notes = [0, 1], []

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> BinaryStage:
        part = state["part"] and Part.from_state(state["part"])
        data = state["data"] and _BinaryData(**_SAVED_DATA.read(state["data"]))
        return cls(**_SAVED.read(state), part=part, data=data, table=state["table"])

    def to_state(self, remove_data: bool) -> dict[str, Any]:
        kept = self.without_data() if remove_data else self
        part = self.part and self.part.to_state(kept.data is None)
        data = kept.data and _SAVED_DATA.write(kept.data)
        return {**_SAVED.write(self), "part": part, "data": data, "table": Carried(kept.table)}

    def without_data(self) -> BinaryStage:
        return replace(self, data=None, table=None)

    @property
    def _data(self) -> _BinaryData:
        if self.data is None:
            raise DataError("This result was saved with remove_data=True. Pass a table.")
        return self.data

    @cached_property
    def observed(self) -> ObservedChoices:
        data = self._data
        used, ones = data.known[data.rows], np.ones(len(data.rows))
        sortable = used.nlevels == 1 and used.is_unique
        units = code_cases(used.to_series())[0] if sortable else np.arange(len(used))
        ids = CaseIds(used, data.known, data.rows)
        return ObservedChoices(ids, data.endog, ones, ones, units, self.table, data.unlabelled)

    def correction(self, asked: Correction) -> Correction:
        if self.name == "Logit" or not asked.uses_shocks:
            return asked
        if asked.name == "dmf2":
            raise ValueError("correction='dmf2' needs a logit. After a probit, leave it out.")
        # With normal shocks every conditional mean is a multiple of the inverse Mills ratio.
        return Correction.named("lee")

    def doubts(self) -> list[Doubt]:
        doubts: list[Doubt] = [(note, ValueWarning) for note in self.cautions]
        if not self.converged:
            doubts.append((NOT_A_MAXIMUM, ConvergenceWarning))
        return doubts

    def variables(self) -> list[Any] | None:
        if self.has_offset:
            return None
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
            ids.used, self.labels, offered, np.ones(1), utilities, lambda _: shocks, repeated
        )

    @cached_property
    def _basis(self) -> tuple[Floats, Floats]:
        """The design made orthonormal in the mean, and the change in ``params`` for each column."""
        exog, constant = self._data.exog, self.constant[:1]
        centre = exog.mean(axis=0) * bool(constant)
        centre[constant] = 0.0
        basis, upper = np.linalg.qr((exog - centre) / np.sqrt(len(exog)))
        if (np.abs(np.diag(upper)) <= 1e-11 * np.linalg.norm(upper, axis=0)).any():
            raise IdentificationError("The first stage's variables are collinear. Drop one.")
        back = linalg.solve_triangular(upper, np.eye(len(upper)))
        back[constant] -= centre @ back
        return basis * np.sqrt(len(exog)), back

    def _derivatives(self, step: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Each case's slope in its index and the information, a step away from the estimates."""
        data, basis = self._data, self._basis[0]
        sign = 2.0 * data.endog - 1.0
        index = sign * (data.exog @ self.params + data.offset + basis @ step)
        if self.name == "Probit":
            slope, curvature = mills_ratio(np.minimum(special.log_ndtr(index), -1e-300))
        else:
            slope = special.expit(-index)
            curvature = slope * (1 - slope)
        return weights * sign * slope, (basis.T * (weights * curvature)) @ basis

    def influence(self) -> InfluenceFunction:
        basis, back = self._basis
        slopes, information = self._derivatives(np.zeros(len(back)), self.observed.weights)
        values, vectors = np.linalg.eigh(information)
        curved = values > 1e-10 * len(basis)
        frame = vectors[:, curved] / np.sqrt(values[curved])
        scores = slopes[:, None] * basis @ frame
        # Under separation the score and the information vanish together, and the step does not.
        step = frame @ scores.sum(axis=0)
        close = (scores.sum(axis=0) ** 2).sum() < _CLOSE_ENOUGH and np.linalg.norm(step) < 0.01
        shape, regular = np.zeros(len(back), dtype=bool), bool(curved.all() and close)
        return InfluenceFunction.of(
            self.params, shape, back @ frame, frame.T @ frame, scores, regular
        )

    def refit(self, multipliers: Floats, correction: Correction) -> Floats | None:
        basis, back = self._basis
        step = np.zeros(len(back))
        for _ in range(_MAXITER):
            slopes, information = self._derivatives(step, multipliers)
            score = slopes @ basis
            change = np.linalg.lstsq(information, score, rcond=1e-12)[0]
            step += change / max(1.0, float(np.linalg.norm(change)))
            if score @ change < _FINISHED:
                return self.params + back @ step
        return None
