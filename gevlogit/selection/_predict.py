"""Each regime's mean outcome: for anyone, for its choosers, and for those who chose otherwise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, check_option, first_few, name_cases, show, suggest
from gevlogit._findings import Finding
from gevlogit._types import Bools, Floats
from gevlogit.data._arrays import new_exog
from gevlogit.data._formula import Part, refuse_pooled_terms
from gevlogit.data._table import as_table, get_column, is_dask
from gevlogit.data._values import encode, locate
from gevlogit.selection._attributes import with_attributes
from gevlogit.selection._choice_sets import ChoiceSets
from gevlogit.selection._first_stage import Population
from gevlogit.selection._formula import build, design_of
from gevlogit.selection._matching import check_row_numbers
from gevlogit.selection._means import Means, mean_for_anyone
from gevlogit.selection._model import OutcomeModel
from gevlogit.selection._outcome_table import (
    CaseIds,
    OutcomeTable,
    UnknownCasesError,
    case_ids,
    is_numbered,
    keyed,
    lacking_columns,
)
from gevlogit.selection._sample import Variables
from gevlogit.selection._table_choices import choices_in

T = TypeVar("T")


def _known_levels(part: Part, table: pd.DataFrame) -> Bools:
    known = np.ones(len(table), dtype=bool)
    for factor in part.factors:
        if factor.levels is not None and len(table):
            values = factor.evaluate(partial(get_column, table), len(table))
            codes, labels = encode(pd.Series(values))
            known &= np.append(locate(labels, factor.levels), -1)[codes] >= 0
    return known


def design_for_all(model: OutcomeModel, outcomes: OutcomeTable, label: Any, strict: bool) -> Floats:
    """With rows of NaN: the fit's unselected cases may lie outside what its formula can serve."""
    part, ids = model.part, outcomes.ids.used
    variables = Variables(part.factors, fills_blanks=not model.legacy)
    cases = variables.complete(outcomes, label, np.arange(len(ids)))[0]
    table = outcomes.take(variables.columns, [(label, cases)])
    found = np.full((len(ids), len(part.columns)), np.nan)
    if strict:
        design = design_of(part, partial(get_column, table), ids[cases])
    else:
        known = _known_levels(part, table)
        cases, table = cases[known], table[known]
        design = build(part, partial(get_column, table), len(cases))
    finite = np.isfinite(design).all(axis=1)
    found[cases[finite]] = design[finite]
    return found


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


def _every_shock(model: OutcomeModel, losers: bool) -> bool:
    """``losers`` says whether the mean of a shock is wanted given another alternative's choice."""
    return model.correction.every_shock or (model.correction.uses_shocks and losers)


def _checked(model: OutcomeModel, sets: ChoiceSets) -> ChoiceSets:
    cases, added = np.arange(len(sets.ids)), range(len(model.first.labels), len(sets.alternatives))
    new = [
        sets.alternatives[k]
        for k in added
        if model.correction.every_shock and sets.holding(cases, k).any()
    ]
    if new:
        raise DataError(
            f"The outcome has no coefficient for the shock of {first_few(new)}, which was not in "
            "the fit. Use correction='own' or 'lee' to predict with a new alternative."
        )
    return model.at_estimates(sets)


def _require_in_memory(data: Any) -> None:
    if is_dask(data):
        raise DataError("This needs a table in memory, and not Dask's. Call .compute() on it.")


def _table(model: OutcomeModel, exog: Any) -> tuple[pd.DataFrame, Any]:
    """The outcome's regressors, and the column of case ids among them."""
    _require_in_memory(exog)
    if exog is None:
        table = model.outcomes.table
    else:
        table = as_table(exog) if model.array_names is None else new_exog(exog, model.array_names)
    ids = (name for name in (model.case, model.first.case) if name is not None)
    return table, next((name for name in ids if not lacking_columns(table, name)), None)


def _read(
    model: OutcomeModel, exog: Any, selection_data: Any, reader: Callable[[Any], tuple[CaseIds, T]]
) -> tuple[OutcomeTable, T]:
    """The outcome's regressors, matched to what ``reader`` makes of the first stage's table."""
    if exog is None and selection_data is None:
        return model.outcomes, reader(None)[1]
    table, case = _table(model, exog)
    _require_in_memory(selection_data)
    ids, found = reader(table if selection_data is None else selection_data)
    regressors = model.part.data_columns()
    if selection_data is None:
        return OutcomeTable(table, ids, model.first.case, regressors), found
    # Plain arrays have no columns to compare, and are matched by position.
    first_table = (
        None if isinstance(selection_data, np.ndarray | list) else as_table(selection_data)
    )
    case = model.case if case is None else case
    try:
        outcomes = OutcomeTable(table, keyed(ids, first_table, case), case, regressors)
    except UnknownCasesError:
        whose = "the fit's own table of outcomes" if exog is None else "the outcome's table"
        raise DataError(
            f"selection_data lacks some cases of {whose}. They are matched by id, and its ids are "
            f"like {first_few(ids.used[:3])}. For a subgroup or new cases, pass their outcome's "
            "regressors too, under the same ids, or one table with both stages' variables."
        ) from None
    if exog is None:
        # The ids of the fit's own table are sure, so only the other table's are in doubt.
        in_doubt = model.array_names is None and ids.rows is not None and is_numbered(ids.known)
    else:
        in_doubt = not isinstance(exog, np.ndarray | list)
    if in_doubt and outcomes.by_row_number and first_table is not None:
        names = [*model.first.chooser_variables(), *regressors]
        columns = OutcomeTable(first_table, ids, model.first.case, []).case_columns(names)
        check_row_numbers(outcomes, columns, outcomes.present, confirmed=False)
    return outcomes, found


def under_regimes(
    model: OutcomeModel, outcomes: OutcomeTable, codes: list[int], exog: Any, selection_data: Any
) -> OutcomeTable:
    """The table, with each regime's own value of the regressors that vary by alternative."""
    first, attributes, chosen = model.first, model.attributes, None
    if exog is None and attributes.names:
        own = first.observed
        chosen = np.append(own.chosen, -1)[own.ids.used.get_indexer(outcomes.ids.used)]
    data = attributes.table if exog is None else selection_data
    as_saved = model.legacy and exog is None
    if not as_saved:
        # Even the fit's own table has other rows than the selected ones that a term was fitted on.
        refuse_pooled_terms(model.part)
    return with_attributes(first, outcomes, attributes.names, codes, data, chosen, as_saved)


def _regressors_alone(model: OutcomeModel, exog: Any) -> OutcomeTable:
    if exog is None:
        return model.outcomes
    table, case = _table(model, exog)
    ids = case_ids(table, case, model.first.alt, model.first.available)
    return OutcomeTable(table, ids, case, model.part.data_columns())


def read_population(
    model: OutcomeModel, exog: Any, selection_data: Any, weights: Any
) -> tuple[OutcomeTable, Population]:
    """The cases to average over, and their outcome's regressors. ``weights`` names a column."""
    if weights is not None and exog is None and selection_data is None:
        raise ValueError("weights= names a column of a table that you pass. Pass one.")
    first, every_shock = model.first, _every_shock(model, losers=True)

    def reader(data: Any) -> tuple[CaseIds, Population]:
        if data is None:
            own = first.observed
            people = Population(*first.read(None, every_shock), own.weights, own.chosen)
        else:
            people = first.population(data, every_shock, weights)
        return people.ids, replace(people, sets=_checked(model, people.sets))

    outcomes, people = _read(model, exog, selection_data, reader)
    if people.chosen is None and exog is not None:
        people = replace(people, chosen=choices_in(first, outcomes, people.sets.alternatives))
    return outcomes, people


def predict(
    model: OutcomeModel, params: Floats, exog: Any, which: str, given: Any, selection_data: Any
) -> pd.Series | pd.DataFrame:
    other, part, means = _check(model, which, given), model.part, None
    if which == "unconditional":
        outcomes = _regressors_alone(model, exog)
    else:
        reader = partial(model.first.read, every_shock=_every_shock(model, other is not None))
        outcomes, sets = _read(model, exog, selection_data, reader)
        means = Means(model, _checked(model, sets), np.arange(len(sets.ids)))
    outcomes = under_regimes(model, outcomes, model.codes, exog, selection_data)
    ids, k, columns = outcomes.ids.used, len(part.columns), []
    lost = np.zeros(len(ids), dtype=bool)
    for code, own in zip(model.codes, params[model.positions], strict=True):
        design = design_for_all(model, outcomes, model.first.labels[code], strict=exog is not None)
        index = design @ own[:k]
        lost |= np.isnan(index)
        if means is None:
            columns.append(mean_for_anyone(model, index, own[k:]))
        else:
            mean = means.given(code, code if which == "conditional" else other)
            columns.append(mean(index, own[k:]))
    if lost.any():
        text = (
            f"The prediction is NaN for {name_cases(ids[lost])}, where the outcome's regressors "
            "are missing, or outside the levels or a spline's bounds among the selected."
        )
        Finding("undefined", text).warn()
    if len(columns) == 1:
        return pd.Series(columns[0], index=ids, name=model.outcome.name)
    return pd.DataFrame(np.column_stack(columns), index=ids, columns=model.alternatives)
