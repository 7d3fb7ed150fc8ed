"""From a formula, a table and a fitted first stage to the model of an outcome."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, check_option, first_few, show, warn
from gevlogit.data._formula._parse import Resolver
from gevlogit.data._ids import id_columns, id_name, is_name
from gevlogit.data._table import as_column, column_names, get_column, snapshot
from gevlogit.selection import _sample
from gevlogit.selection._attributes import find_attributes
from gevlogit.selection._corrections import Correction
from gevlogit.selection._first_stage import FirstStage
from gevlogit.selection._formula import learn_outcome, learn_part, parse_outcome
from gevlogit.selection._model import OutcomeModel, check_names, refuse_correction
from gevlogit.selection._outcome_table import OutcomeTable


@dataclass(frozen=True)
class OutcomeKind:
    """The kind of outcome and its correction, which the user may have ``asked`` for by name."""

    outcome: str
    correction: Correction
    asked: bool

    def correction_after(self, first: FirstStage) -> Correction:
        check_option("outcome", self.outcome, ("linear", "binary"))
        if self.outcome == "linear":
            return first.correction(self.correction)
        if self.asked and first.correction(self.correction).name != "lee":
            raise refuse_correction(self.correction, "outcome='binary'")
        return Correction.named("lee")


def check_array_ids(first: FirstStage, index: pd.Index, labelled: bool) -> list[str]:
    """The index of ``endog`` is read as case ids. Refuse or warn where it may be row numbers."""
    own = first.observed
    if not labelled and not own.ids.known.equals(index):
        raise DataError(
            "Outcomes are matched to the first stage by id, which plain arrays lack. Pass a "
            "Series and a DataFrame indexed by case id."
        )
    one_column = first.case is not None and own.ids.used.nlevels == index.nlevels == 1
    if not one_column or own.table is None or index.name is not None:
        return []
    counts_rows = index.is_monotonic_increasing and index.isin(range(len(own.table))).all()
    if not counts_rows and not index.equals(own.table.index):
        return []
    ids = pd.Index(get_column(own.table, first.case).dropna().unique())
    if not index.isin(ids).all() or ids[ids.isin(index)].equals(index):
        return []
    note = (
        f"The rows of endog and exog are numbered, and the numbers were read as values of "
        f"{show(first.case)}, which in the first stage's table are in another order. If they are "
        "only row numbers, outcomes are matched to the wrong people. Take endog and exog from "
        f"table.set_index({show(first.case)}), or use from_formula."
    )
    warn(note, ValueWarning)
    return [note]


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
    cautions: Sequence[str] = (),
) -> OutcomeModel:
    """``names`` are those that the formula may use beside columns; ``cautions`` end the notes."""
    check_option("missing", missing, ("drop", "raise"))
    case = id_name(case, column_names(table), len(table))
    if not is_name(case):
        raise TypeError("case must name the table's column of ids, or list several columns.")
    correction, binary = kind.correction_after(first), kind.outcome == "binary"
    resolver = Resolver(column_names(table), names, len(table))
    outcome, part = parse_outcome(formula, resolver)
    used = _sample.used_columns(outcome, part)
    table = snapshot(table, [*used, *id_columns([case]), first.alt, first.available])
    for name, values in resolver.borrowed.items():
        table[name] = as_column(table, name, values)
    _sample.add_availability(first, table, case, used)
    outcomes = OutcomeTable(table, first.observed.ids, case, used)
    _sample.check_same_choices(first, outcomes, outcome)
    codes = _sample.choose_regimes(first, outcomes, outcome, alternative)
    _sample.check_same_people(first, outcomes, part, codes)
    notes = _sample.report_losses(first, outcomes, used, codes, missing)
    unseen = [label for k, label in enumerate(first.labels) if k not in codes]
    if alternative is None and unseen:
        notes.append(f"No outcome that varies is seen under {first_few(unseen)}.")

    pieces = _sample.with_outcomes(first, outcomes, used, codes)
    seen = outcomes.take(used, pieces)
    repeats = first.observed.repeats[np.concatenate([cases for _, cases in pieces])]
    learn_outcome(outcome, seen, repeats)
    notes += learn_part(part, seen, resolver, repeats)
    if array_names is not None:
        outcome.name = outcome.columns[0][0]
        part.unquote_names()
    check_names(part, correction.names(first.labels, None), "the correction's")

    model = OutcomeModel(
        first, correction, formula, outcome, part, codes, table, case, array_names, notes,
        binary=binary, method="ml" if binary else "two-step", correction_asked=kind.asked,
        known_attributes=find_attributes(first, outcomes, part.data_columns()),
    )  # fmt: skip
    # Matching a large table is slow, so the model starts with it done.
    vars(model)["outcomes"] = outcomes
    if binary:
        _sample.check_binary(first, outcome, model.regimes)
    for note in _sample.misreadings(outcome, [regime for regime, _ in model.regressions], binary):
        warn(note, ValueWarning)
        notes.append(note)
    notes += cautions
    return model
