"""From a formula, a table and a fitted first stage to the model of an outcome."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, check_option, first_few
from gevlogit.data._formula import Factor
from gevlogit.data._formula._parse import Resolver
from gevlogit.data._ids import id_columns, id_name, is_name
from gevlogit.data._table import as_column, column_names, get_column, snapshot
from gevlogit.selection import _sample
from gevlogit.selection._attributes import find_attributes
from gevlogit.selection._corrections import Correction
from gevlogit.selection._first_stage import FirstStage
from gevlogit.selection._formula import learn_outcome, learn_part, parse_outcome
from gevlogit.selection._matching import check_choices, check_row_numbers, is_made_up
from gevlogit.selection._model import OutcomeModel, check_names, refuse_correction
from gevlogit.selection._outcome_table import OutcomeTable, keyed


@dataclass(frozen=True)
class OutcomeKind:
    """The options ``outcome``, ``correction`` and ``degree``, each None if it was left out."""

    outcome: str | None
    correction: str | None
    degree: int | None

    def correction_after(self, first: FirstStage) -> Correction:
        """The correction to build with. The likelihood later replaces one that was not named."""
        if self.outcome is not None:
            check_option("outcome", self.outcome, ("linear", "binary"))
        name = "dmf1" if self.correction is None else self.correction
        correction = Correction.named(name, self.degree)
        if self.correction is None:
            # With normal shocks every conditional mean is a multiple of Lee's term.
            by_lee = self.outcome == "binary" or first.name == "Probit"
            return Correction.named("lee") if by_lee else correction
        correction = first.correction(correction)
        if self.outcome == "binary" and correction.name != "lee":
            raise refuse_correction(correction, "outcome='binary'")
        return correction


def are_positions(first: FirstStage, index: pd.Index) -> bool:
    """Whether an index lists the first stage's ids in the order of its table."""
    observed = first.observed
    ids = observed.ids.known
    if first.case is not None and observed.table is not None:
        ids = pd.Index(np.asarray(get_column(observed.table, first.case).dropna().unique()))
    return bool(ids.equals(index))


def _id_column(first: FirstStage, table: pd.DataFrame, case: Any) -> Any:
    """The table's column of ids: ``case``, or else an index's name that the other table has."""
    case = id_name(case, column_names(table), len(table))
    if not is_name(case):
        raise TypeError("case must name the table's column of ids, or list several columns.")
    observed = first.observed
    if case is not None or first.case is not None or table.index.name == observed.ids.known.name:
        return case
    if observed.ids.known.name in table.columns:
        return observed.ids.known.name
    if observed.table is not None and table.index.name in observed.table.columns:
        return table.index.name
    return None


def _check_match(
    first: FirstStage,
    outcomes: OutcomeTable,
    outcome: Factor,
    regressors: list[Any],
    codes: list[int],
    from_arrays: bool,
) -> None:
    """Refuse a table whose rows may be those of other cases than its ids say."""
    observed = first.observed
    if observed.unlabelled:
        return
    confirmed = not outcome.uses(first.response) and check_choices(first, outcomes)
    if not outcomes.by_row_number:
        return
    names = [*first.chooser_variables(), *regressors]
    if first.from_arrays or from_arrays:
        names = [name for name in names if not is_made_up(name)]
    # Arrays need not share a name with anything, so they may also be matched row for row.
    if first.from_arrays or (from_arrays and all(map(is_made_up, regressors))):
        confirmed = confirmed or are_positions(first, outcomes.table.index)
    check_row_numbers(
        outcomes, first.case_columns(names), np.isin(observed.chosen, codes), confirmed
    )


def build_model(
    formula: str,
    table: pd.DataFrame,
    names: Mapping[str, Any],
    first: FirstStage,
    kind: OutcomeKind,
    alternative: Any,
    case: Any,
    missing: str,
    array_names: list[str] | None = None,
) -> OutcomeModel:
    """``names`` are those that the formula may use beside columns."""
    check_option("missing", missing, ("drop", "raise"))
    case, observed = _id_column(first, table, case), first.observed
    if observed.unlabelled and not table.index.equals(observed.ids.known):
        raise DataError(
            "The first stage was fitted to arrays, whose only ids are the row numbers, so the "
            f"table must have the same {len(observed.ids.known):,} rows in the same order, indexed "
            "from 0. Fit the first stage to pandas objects to match by their index."
        )
    correction, binary = kind.correction_after(first), kind.outcome == "binary"
    resolver = Resolver(column_names(table), names, len(table))
    outcome, part = parse_outcome(formula, resolver)
    _sample.check_response(outcome, binary)
    used = _sample.used_columns(outcome, part)
    table = snapshot(table, [*used, *id_columns([case]), first.alt, first.available])
    for name, values in resolver.borrowed.items():
        table[name] = as_column(table, name, values)
    _sample.add_availability(first, table, case, used)
    outcomes = OutcomeTable(table, keyed(observed.ids, observed.table, case), case, used)
    codes = _sample.choose_regimes(first, outcomes, outcome, alternative)
    _check_match(first, outcomes, outcome, part.data_columns(), codes, array_names is not None)
    variables = _sample.Variables([outcome, *part.factors])
    notes = _sample.report_losses(first, outcomes, variables, codes, missing)
    unseen = [label for k, label in enumerate(first.labels) if k not in codes]
    if alternative is None and unseen:
        notes.append(f"No outcome that varies is seen under {first_few(unseen)}.")

    pieces = _sample.with_outcomes(first, outcomes, variables, codes)
    seen = outcomes.take(used, pieces)
    repeats = observed.repeats[np.concatenate([cases for _, cases in pieces])]
    learn_outcome(outcome, seen, repeats)
    notes += learn_part(part, seen, resolver, repeats)
    if array_names is not None:
        outcome.name = outcome.columns[0][0]
        part.unquote_names()
    check_names(part, correction.names(first.labels, None), "the correction's")

    model = OutcomeModel(
        first, correction, formula, outcome, part, codes, table, case, array_names, notes,
        binary=binary, method="ml" if binary else "two-step",
        correction_asked=kind.correction is not None, first_keys=outcomes.ids.keys, legacy=False,
        known_attributes=find_attributes(first, outcomes, part.data_columns()),
    )  # fmt: skip
    # Matching a large table is slow, so the model starts with it done.
    vars(model)["outcomes"] = outcomes
    regimes = model.regimes
    if binary:
        _sample.check_binary(first, outcome, regimes)
    elif kind.outcome is None:
        _sample.refuse_two_values(outcome, regimes)
    if model.correction_asked or correction.name == "lee":
        # Any other correction waits for the method, since the likelihood would not use it.
        model.regressions  # noqa: B018 (refuses a model that is not identified)
    return model
