"""Each regime's mean outcome: for anyone, for its choosers, and for those who chose otherwise."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, check_option, first_few, name_cases, show, suggest, warn
from gevlogit._types import Bools, Floats, Ints
from gevlogit.corrections._situations import Situations
from gevlogit.corrections._terms import Correction
from gevlogit.data._arrays import new_exog
from gevlogit.data._formula import Part
from gevlogit.data._table import as_table, column_names, get_column
from gevlogit.data._values import encode, label_index, locate
from gevlogit.selection._formula import build, design_of
from gevlogit.selection._match import Keys, Matched, own_keys

if TYPE_CHECKING:
    from gevlogit.selection._model import SelectionModel

#: With less than this left for the other alternatives, dividing by it would cost too many digits.
_NEARLY_SURE = 1e-4


def _known_levels(part: Part, table: pd.DataFrame) -> Bools:
    known = np.ones(len(table), dtype=bool)
    for factor in part.factors:
        if factor.levels is not None and len(table):
            values = factor.evaluate(partial(get_column, table), len(table))
            codes, labels = encode(pd.Series(values))
            known &= np.append(locate(labels, factor.levels), -1)[codes] >= 0
    return known


def _linear(part: Part, matched: Matched, label: Any, slopes: Floats, strict: bool) -> Floats:
    """``x'b``, or NaN. The fit's unselected cases may lie outside what its formula can serve."""
    names, ids = part.data_columns(), matched.keys.cases
    has = [matched.source(name, label) >= 0 for name in names]
    cases = np.flatnonzero(np.all([np.ones(len(ids), dtype=bool), *has], axis=0))
    table, found = matched.take(names, [(label, cases)]), np.full(len(ids), np.nan)
    if strict:
        design = design_of(part, partial(get_column, table), ids[cases])
    else:
        known = _known_levels(part, table)
        cases, table = cases[known], table[known]
        design = build(part, partial(get_column, table), len(cases))
    finite = np.isfinite(design).all(axis=1)
    found[cases[finite]] = design[finite] @ slopes
    return found


class _Shift:
    """The mean of one regime's error, given a choice."""

    def __init__(
        self, situations: Situations, correction: Correction, code: int, coefficients: Floats
    ) -> None:
        self.situations, self.correction = situations, correction
        self.code, self.coefficients = code, coefficients
        self.cases = np.arange(len(situations.offered))

    def selected(self) -> Floats:
        if self.correction.every_shock:
            return self.given(self.code, self.cases)
        return self.situations.terms(self.correction, self.cases, self.code) @ self.coefficients

    def given(self, other: int, cases: Ints) -> Floats:
        correction, situations = self.correction, self.situations
        each = correction if correction.every_shock else Correction.named("dmf1")
        loadings = correction.loadings(self.coefficients, self.code, len(situations.alternatives))
        return situations.terms(each, cases, other) @ loadings

    def unselected(self) -> Floats:
        """The error has mean zero, so this follows from its mean among the selected."""
        log_p = self.situations.log_shares(self.cases, self.code)
        rest = -np.expm1(log_p)
        shift = np.where(log_p > -np.inf, -self.selected() * np.exp(log_p) / rest, 0.0)
        has_rival = self.situations.offered.sum(axis=1) > (log_p > -np.inf)
        sure = np.flatnonzero((rest < _NEARLY_SURE) & has_rival)
        if len(sure) and self.correction.uses_shocks:
            others = [k for k in range(len(self.situations.alternatives)) if k != self.code]
            shares = special.softmax([self.situations.log_shares(sure, k) for k in others], axis=0)
            shift[sure] = np.nansum(shares * [self.given(k, sure) for k in others], axis=0)
        return np.where(has_rival, shift, np.nan)


def _check(model: SelectionModel, which: str, given: Any) -> int | None:
    """The position of ``given``."""
    check_option("which", which, ("unconditional", "conditional", "counterfactual"))
    correction, labels = model._correction, model._first.labels
    if correction.name == "dahl" and which != "conditional":
        raise ValueError(
            f"Dahl's correction does not identify the intercept, and so not the {which} mean. Use "
            "which='conditional', or another correction."
        )
    if given is None:
        return None
    if which != "counterfactual":
        raise ValueError("given= goes with which='counterfactual'.")
    (code,) = locate([given], labels)
    if code < 0:
        raise DataError(f"given names {show(given)}, not an alternative. {suggest(given, labels)}")
    if not correction.uses_shocks and len(labels) > 2:
        raise ValueError(
            "Lee's correction does not tell the other alternatives apart. Leave given= out, or use "
            "correction='dmf1'."
        )
    return int(code)


def _situations(model: SelectionModel, data: Any, which: str) -> tuple[Keys, Situations]:
    first, correction = model._first, model._correction
    losers = correction.every_shock or (correction.uses_shocks and which == "counterfactual")
    keys, situations = first.read(data, losers)
    cases, added = (
        np.arange(len(keys.cases)),
        range(len(first.labels), len(situations.alternatives)),
    )
    new = [situations.alternatives[k] for k in added if (situations.slots(cases, k) >= 0).any()]
    if new and correction.every_shock:
        raise DataError(
            f"The outcome has no coefficient for the shock of {first_few(new)}, which was not in "
            "the fit. Use correction='own' or 'lee' to predict with a new alternative."
        )
    return keys, situations


def _table(model: SelectionModel, exog: Any) -> pd.DataFrame:
    names = model._array_names
    return as_table(exog) if names is None else new_exog(exog, names)


def _read(
    model: SelectionModel, exog: Any, selection_data: Any, which: str
) -> tuple[Matched, Situations | None]:
    first, used = model._first, model._part.data_columns()
    if exog is None and (selection_data is None or which == "unconditional"):
        return model._matched, None if which == "unconditional" else _situations(
            model, None, which
        )[1]
    table = model._matched.table if exog is None else _table(model, exog)
    present = [n for n in (model._case, first.case) if n is not None and n in column_names(table)]
    case = present[0] if present else None
    if which == "unconditional":
        return Matched(table, own_keys(table, case, first.alt, first.available), case, used), None
    keys, situations = _situations(
        model, table if selection_data is None else selection_data, which
    )
    if selection_data is None:
        case = first.case
    elif case is None:
        case = model._case
    return Matched(table, keys, case, used), situations


def predict(
    model: SelectionModel, params: Floats, exog: Any, which: str, given: Any, selection_data: Any
) -> pd.Series | pd.DataFrame:
    other, part, first = _check(model, which, given), model._part, model._first
    matched, situations = _read(model, exog, selection_data, which)
    pooled = [factor.name for factor in part.factors if not factor.rowwise]
    if pooled:
        warn(
            f"{first_few(pooled)} depends on other rows than its own, and is computed afresh from "
            "these cases. To keep the fit's own mean or spread, use center() or standardize().",
            ValueWarning,
        )
    ids, k, columns = matched.keys.cases, len(part.columns), []
    lost = np.zeros(len(ids), dtype=bool)
    for code, own in zip(model._codes, model._split(params), strict=True):
        mean = _linear(part, matched, first.labels[code], own[:k], strict=exog is not None)
        lost |= np.isnan(mean)
        if situations is not None:
            shift = _Shift(situations, model._correction, code, own[k:])
            if which == "conditional" or other == code:
                mean += shift.selected()
            elif other is None or not model._correction.uses_shocks:
                mean += shift.unselected()
            else:
                mean += shift.given(other, shift.cases)
        columns.append(mean)
    if lost.any():
        warn(
            f"The prediction is NaN for {name_cases(ids[lost])}, where the outcome's regressors "
            "are missing, or outside the levels or a spline's bounds among the selected.",
            ValueWarning,
        )
    if len(columns) == 1:
        return pd.Series(columns[0], index=ids, name=model._outcome.name)
    labels = label_index([first.labels[code] for code in model._codes])
    return pd.DataFrame(np.column_stack(columns), index=ids, columns=labels)
