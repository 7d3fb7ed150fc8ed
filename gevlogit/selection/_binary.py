"""A statsmodels ``Probit`` or ``Logit`` result as the first stage, reduced to plain values."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from gevlogit._errors import DataError, IdentificationError, first_few
from gevlogit._storage import Carried
from gevlogit._types import Floats, Ints
from gevlogit.corrections._first_stage import NOT_A_MAXIMUM, Doubt
from gevlogit.corrections._situations import Situations
from gevlogit.corrections._terms import Correction, mills_ratio
from gevlogit.data._formula import Part
from gevlogit.data._rows import Needs, Rows, code_cases
from gevlogit.data._table import as_table, column_names, get_column
from gevlogit.data._values import as_numbers
from gevlogit.selection._first import Cases, FirstStage, Linearised, linearise
from gevlogit.selection._formula import design_of, relearn
from gevlogit.selection._match import Keys
from gevlogit.shocks import Gumbel

_MAXITER = 50
_WEIGHTS = ("weights", "freq_weights", "var_weights", "sample_weights")
#: Squared lengths of Newton's step, in standard errors: to stop at, and to accept from the user.
_FINISHED, _CLOSE_ENOUGH = 1e-12, 1e-3


class _Probit:
    """As much of a distribution of two shocks as Lee's and Dahl's terms use."""

    def log_probabilities(self, u: Floats) -> Floats:
        return special.log_ndtr(u - u[..., ::-1])


def _slips(result: Any, name: str) -> list[str]:
    """The ways in which a result is not the plain maximum-likelihood fit that it is taken for."""
    model, slips = result.model, []
    if any(getattr(model, key, None) is not None for key in _WEIGHTS):
        slips.append(
            f"statsmodels' {name} ignores the weights that it was given, so neither stage is "
            "weighted. To weight both, fit gl.MNLogit with freq_weights= or sample_weights=."
        )
    if hasattr(result, "nnz_params") or hasattr(result, "constraints"):
        slips.append(
            "The first stage is regularised or constrained, but the standard errors, and the "
            "bootstrap's refits, take it for a plain fit. Use fit() on the variables that you "
            "keep, with offset= for any whose coefficient is known."
        )
    return slips


def _read_result(result: Any, name: str, names: Mapping[str, Any]) -> dict[str, Any]:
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
    return {
        "name": name,
        "params": np.array(result.params, dtype=float),
        "columns": columns,
        "constant": np.flatnonzero((exog == 1).all(axis=0)).tolist(),
        "response": model.endog_names,
        "part": part,
        "has_offset": offset is not None and bool(np.any(offset)),
        "clustered": result.cov_type == "cluster",
        "converged": bool((getattr(result, "mle_retvals", None) or {}).get("converged", True)),
        "slips": _slips(result, name),
        "data": {
            "endog": np.array(model.endog, dtype=np.intp),
            "exog": exog,
            "offset": np.zeros(n) if offset is None else np.array(offset, dtype=float),
            "known": known,
            "rows": rows,
            "unlabelled": unlabelled,
        },
        "table": frame,
    }


class BinaryStage(FirstStage):
    def __init__(self, state: dict[str, Any]) -> None:
        self._state, self.name, self.response = state, state["name"], state["response"]
        self.labels, self.notes, self.clustered = [0, 1], [], state["clustered"]
        self._params: Floats = state["params"]
        self._part: Part | None = state["part"]

    @classmethod
    def of(cls, result: Any, name: str, names: Mapping[str, Any]) -> BinaryStage:
        return cls(_read_result(result, name, names))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> BinaryStage:
        return cls({**state, "part": state["part"] and Part.from_state(state["part"])})

    def to_state(self, remove_data: bool) -> dict[str, Any]:
        state = (self.without_data() if remove_data else self)._state
        part = self._part and self._part.to_state()
        return {**state, "part": part, "table": Carried(state["table"])}

    def without_data(self) -> BinaryStage:
        return BinaryStage({**self._state, "data": None, "table": None})

    @property
    def _data(self) -> dict[str, Any]:
        if self._state["data"] is None:
            raise DataError("This result was saved with remove_data=True. Pass a table.")
        return self._state["data"]

    def _cases(self) -> Cases:
        data = self._data
        ids, ones = data["known"][data["rows"]], np.ones(len(data["rows"]))
        sortable = ids.nlevels == 1 and ids.is_unique
        units = code_cases(ids.to_series())[0] if sortable else np.arange(len(ids))
        keys = Keys(ids, data["known"], data["rows"])
        return Cases(
            keys, data["endog"], ones, ones, units, self._state["table"], data["unlabelled"]
        )

    def correction(self, asked: Correction) -> Correction:
        if self.name == "Logit" or not asked.uses_shocks:
            return asked
        if asked.name == "dmf2":
            raise ValueError("correction='dmf2' needs a logit. After a probit, leave it out.")
        # With normal shocks every conditional mean is a multiple of the inverse Mills ratio.
        return Correction.named("lee")

    def doubts(self) -> list[Doubt]:
        doubts: list[Doubt] = [(note, ValueWarning) for note in self._state.get("slips", [])]
        if not self._state.get("converged", True):
            doubts.append((NOT_A_MAXIMUM, ConvergenceWarning))
        return doubts

    def variables(self) -> list[Any] | None:
        state = self._state
        if state["has_offset"]:
            return None
        if self._part is not None:
            return self._part.data_columns()
        return [name for k, name in enumerate(state["columns"]) if k not in state["constant"]]

    def _new_design(self, data: Any) -> tuple[Keys, Floats]:
        state, table, needed = self._state, as_table(data), self.variables()
        if needed is None:
            raise DataError(
                f"statsmodels keeps no name for the {self.name}'s offset, so new data cannot "
                "supply it. Predict for the fit's own cases, or use gl.MNLogit with offset=."
            )
        lacking = [name for name in needed if name not in column_names(table)]
        if lacking and self._part is None:
            raise DataError(
                f"The first stage's design has the columns {first_few(lacking)}, which the table "
                "lacks. Add them under those names."
            )
        rows = Rows(table, Needs(None, None, None, needed, {}, [], "drop"))
        rows.losses.report()
        if self._part is not None:
            exog = design_of(self._part, rows.column, rows.cases)
        else:
            exog = np.ones((len(rows), len(state["columns"])))
            for name in needed:
                column = as_numbers(get_column(table, name))[rows.row_numbers()]
                if np.isinf(column).any():
                    raise DataError(f"Column {name!r} holds infinite values. Correct them.")
                exog[:, state["columns"].index(name)] = column
        return Keys(rows.cases, table.index, rows.row_numbers()), exog

    def read(self, data: Any, every_shock: bool) -> tuple[Keys, Situations]:
        keys, exog = (
            (self.cases.keys, self._data["exog"]) if data is None else self._new_design(data)
        )
        offset = self._data["offset"] if data is None else np.zeros(len(exog))
        shocks = _Probit() if self.name == "Probit" else Gumbel()

        def utilities(cases: Ints, params: Any) -> Floats:
            u = np.zeros((len(cases), 1, 2))
            u[:, 0, 1] = exog[cases] @ (self._params if params is None else params) + offset[cases]
            return u

        offered = np.ones((len(exog), 2), dtype=bool)
        return keys, Situations(self.labels, None, offered, 1, utilities, lambda _: shocks)

    @cached_property
    def _basis(self) -> tuple[Floats, Floats]:
        """The design made orthonormal in the mean, and the change in ``params`` for each column."""
        exog, constant = self._data["exog"], self._state["constant"][:1]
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
        sign = 2.0 * data["endog"] - 1.0
        index = sign * (data["exog"] @ self._params + data["offset"] + basis @ step)
        if self.name == "Probit":
            slope, curvature = mills_ratio(np.minimum(special.log_ndtr(index), -1e-300))
        else:
            slope = special.expit(-index)
            curvature = slope * (1 - slope)
        return weights * sign * slope, (basis.T * (weights * curvature)) @ basis

    def linearised(self) -> Linearised:
        basis, back = self._basis
        slopes, information = self._derivatives(np.zeros(len(back)), self.cases.weights)
        values, vectors = np.linalg.eigh(information)
        curved = values > 1e-10 * len(basis)
        frame = vectors[:, curved] / np.sqrt(values[curved])
        ways, change = linearise(
            frame.T @ frame, back @ frame, np.zeros(len(back), dtype=bool), self._params, 1.0
        )
        scores = slopes[:, None] * basis @ frame
        # Under separation the score and the information vanish together, and the step does not.
        step = frame @ scores.sum(axis=0)
        close = (scores.sum(axis=0) ** 2).sum() < _CLOSE_ENOUGH and np.linalg.norm(step) < 0.01
        return Linearised(ways, scores @ change.T, change, bool(curved.all() and close))

    def refit(self, multipliers: Floats, correction: Correction) -> Floats | None:
        basis, back = self._basis
        step = np.zeros(len(back))
        for _ in range(_MAXITER):
            slopes, information = self._derivatives(step, multipliers)
            score = slopes @ basis
            change = np.linalg.lstsq(information, score, rcond=1e-12)[0]
            step += change / max(1.0, float(np.linalg.norm(change)))
            if score @ change < _FINISHED:
                return self._params + back @ step
        return None
