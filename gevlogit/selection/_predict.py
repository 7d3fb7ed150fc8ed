"""Each regime's mean outcome: for anyone, for its choosers, and for those who chose otherwise."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, check_option, first_few, name_cases, show, suggest, warn
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._arrays import new_exog
from gevlogit.data._formula import Part, warn_of_pooled_terms
from gevlogit.data._table import as_table, column_names, get_column
from gevlogit.data._values import encode, locate
from gevlogit.selection._choice_sets import ChoiceSets
from gevlogit.selection._corrections import Correction
from gevlogit.selection._formula import build, design_of
from gevlogit.selection._model import OutcomeModel
from gevlogit.selection._outcome_table import CaseIds, OutcomeTable, case_ids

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


def _linear(part: Part, outcomes: OutcomeTable, label: Any, slopes: Floats, strict: bool) -> Floats:
    """``x'b``, or NaN. The fit's unselected cases may lie outside what its formula can serve."""
    names, ids = part.data_columns(), outcomes.ids.used
    has = [outcomes.source(name, label) >= 0 for name in names]
    cases = np.flatnonzero(np.all([np.ones(len(ids), dtype=bool), *has], axis=0))
    table, found = outcomes.take(names, [(label, cases)]), np.full(len(ids), np.nan)
    if strict:
        design = design_of(part, partial(get_column, table), ids[cases])
    else:
        known = _known_levels(part, table)
        cases, table = cases[known], table[known]
        design = build(part, partial(get_column, table), len(cases))
    finite = np.isfinite(design).all(axis=1)
    found[cases[finite]] = design[finite] @ slopes
    return found


def _error_given(
    sets: ChoiceSets, correction: Correction, code: int, added: Floats, choice: int, cases: Ints
) -> Floats:
    """The mean of a regime's error given a choice. ``added`` are the correction's coefficients."""
    if choice == code and not correction.every_shock:
        return sets.terms(correction, cases, code) @ added
    each = correction if correction.every_shock else Correction.named("dmf1")
    loadings = correction.loadings(added, code, len(sets.alternatives))
    return sets.terms(each, cases, choice) @ loadings


def _error_unselected(sets: ChoiceSets, correction: Correction, code: int, added: Floats) -> Floats:
    """The error has mean zero, so this follows from its mean among the selected."""
    cases, given = np.arange(len(sets.ids)), partial(_error_given, sets, correction, code, added)
    several = sets.holding(cases, code).sum(axis=1) > 1
    if several.any():
        raise DataError(
            f"{show(sets.alternatives[code])} stands on several rows of "
            f"{name_cases(sets.ids[several])}, each with an outcome of its own, so it has no one "
            "counterfactual. Give each row its own label, or pass a table without those cases."
        )
    log_p = sets.log_shares(cases, code)
    rest = -np.expm1(log_p)
    mean = np.where(log_p > -np.inf, -given(code, cases) * np.exp(log_p) / rest, 0.0)
    has_rival = sets.offered.sum(axis=1) > (log_p > -np.inf)
    sure = np.flatnonzero((rest < _NEARLY_SURE) & has_rival)
    if len(sure) and correction.uses_shocks:
        others = [k for k in range(len(sets.alternatives)) if k != code]
        shares = special.softmax([sets.log_shares(sure, k) for k in others], axis=0)
        mean[sure] = np.nansum(shares * [given(k, sure) for k in others], axis=0)
    return np.where(has_rival, mean, np.nan)


def _check(model: OutcomeModel, which: str, given: Any) -> int | None:
    """The position of ``given``."""
    check_option("which", which, ("unconditional", "conditional", "counterfactual"))
    correction, labels = model.correction, model.first.labels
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


def _choice_sets(model: OutcomeModel, data: Any, losers: bool) -> tuple[CaseIds, ChoiceSets]:
    """``losers`` says whether the mean of a shock is wanted given another alternative's choice."""
    first, correction = model.first, model.correction
    ids, sets = first.read(data, correction.every_shock or (correction.uses_shocks and losers))
    cases, added = np.arange(len(sets.ids)), range(len(first.labels), len(sets.alternatives))
    new = [
        sets.alternatives[k]
        for k in added
        if correction.every_shock and sets.holding(cases, k).any()
    ]
    if new:
        raise DataError(
            f"The outcome has no coefficient for the shock of {first_few(new)}, which was not in "
            "the fit. Use correction='own' or 'lee' to predict with a new alternative."
        )
    return ids, sets


def _read(
    model: OutcomeModel, exog: Any, selection_data: Any, which: str, losers: bool
) -> tuple[OutcomeTable, ChoiceSets | None]:
    first, used = model.first, model.part.data_columns()
    if exog is None:
        if which == "unconditional":
            return model.outcomes, None
        if selection_data is None:
            return model.outcomes, _choice_sets(model, None, losers)[1]
        table = model.outcomes.table
    else:
        table = as_table(exog) if model.array_names is None else new_exog(exog, model.array_names)
    present = [n for n in (model.case, first.case) if n is not None and n in column_names(table)]
    case = present[0] if present else None
    if which == "unconditional":
        ids = case_ids(table, case, first.alt, first.available)
        return OutcomeTable(table, ids, case, used), None
    ids, sets = _choice_sets(model, table if selection_data is None else selection_data, losers)
    if selection_data is None:
        case = first.case
    elif case is None:
        case = model.case
    return OutcomeTable(table, ids, case, used), sets


def predict(
    model: OutcomeModel, params: Floats, exog: Any, which: str, given: Any, selection_data: Any
) -> pd.Series | pd.DataFrame:
    other, part, correction = _check(model, which, given), model.part, model.correction
    outcomes, sets = _read(model, exog, selection_data, which, losers=other is not None)
    warn_of_pooled_terms(part)
    ids, k, columns = outcomes.ids.used, len(part.columns), []
    lost = np.zeros(len(ids), dtype=bool)
    for code, own in zip(model.codes, params[model.positions], strict=True):
        mean = _linear(part, outcomes, model.first.labels[code], own[:k], strict=exog is not None)
        lost |= np.isnan(mean)
        if sets is not None:
            choice = code if which == "conditional" else other
            if choice is not None and (choice == code or correction.uses_shocks):
                mean += _error_given(sets, correction, code, own[k:], choice, np.arange(len(ids)))
            else:
                mean += _error_unselected(sets, correction, code, own[k:])
        columns.append(mean)
    if lost.any():
        warn(
            f"The prediction is NaN for {name_cases(ids[lost])}, where the outcome's regressors "
            "are missing, or outside the levels or a spline's bounds among the selected.",
            ValueWarning,
        )
    if len(columns) == 1:
        return pd.Series(columns[0], index=ids, name=model.outcome.name)
    return pd.DataFrame(np.column_stack(columns), index=ids, columns=model.alternatives)
