"""Which cases have an outcome under each regime, and their variables."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, name_cases, show, suggest
from gevlogit._findings import Finding, Note
from gevlogit._types import Floats, Ints
from gevlogit.data._formula import Part
from gevlogit.data._formula._factor import Factor
from gevlogit.data._formula._parse import split_outside
from gevlogit.data._missing import term_gaps
from gevlogit.data._table import column_names, get_column
from gevlogit.data._values import as_flags, as_numbers, encode, holds_labels, locate
from gevlogit.selection._first_stage import FirstStage
from gevlogit.selection._formula import check_finite, design_of
from gevlogit.selection._outcome_table import OutcomeTable


@dataclass(frozen=True)
class Regime:
    """The cases that chose one alternative and have an outcome."""

    code: int
    label: Any
    cases: Ints
    y: Floats
    x: Floats


@dataclass(frozen=True)
class Variables:
    """Some factors of the outcome's formula, and the rule for their missing values."""

    factors: list[Factor]
    #: Whether a term such as ``x.fillna(0)`` has a value where its column is blank.
    fills_blanks: bool = True

    @property
    def columns(self) -> list[Any]:
        return list(dict.fromkeys(name for f in self.factors for name in f.data_columns()))

    def complete(self, outcomes: OutcomeTable, label: Any, cases: Ints) -> tuple[Ints, list[Any]]:
        """The cases with every factor under an alternative, and the columns that others lack."""
        lost, lacking = np.zeros(len(cases), dtype=bool), []
        for factor in self.factors:
            names = factor.data_columns()
            blanks = {name: outcomes.source(name, label)[cases] < 0 for name in names}
            gaps = np.any(list(blanks.values()), axis=0)
            if self.fills_blanks and gaps.any():
                table = outcomes.take(names, [(label, cases)])
                gaps = term_gaps(factor, partial(get_column, table), len(table))
                # A case without a row has no blank to fill.
                gaps |= ~outcomes.present[cases]
            lost |= gaps
            lacking += [name for name, blank in blanks.items() if (blank & gaps).any()]
        return cases[~lost], list(dict.fromkeys(lacking))


def add_availability(first: FirstStage, table: pd.DataFrame, case: Any, used: list[Any]) -> None:
    """Give a long table the first stage's column of availability, if it lacks that."""
    names = column_names(table)
    if first.available is None or first.available in names or first.alt not in names:
        return
    here, there = OutcomeTable(table, first.observed.ids, case, used), first.own_table()
    if here.long:
        table[first.available] = ~here.same_rows(there, there.closed)


def _choosers(first: FirstStage, code: int) -> Ints:
    return np.flatnonzero((first.observed.chosen == code) & (first.observed.weights > 0))


def _outcomes(outcome: Factor, table: pd.DataFrame) -> Floats:
    values = outcome.evaluate(partial(get_column, table), len(table))
    if not isinstance(values, pd.Series) or values.dtype.kind in "mM":
        raise DataError(f"The outcome {outcome.name} must be one number for each case.")
    values = values.rename(outcome.name)
    labels = encode(values)[1] if holds_labels(values) else []
    words = [v for v in labels if isinstance(v, str) and not any(map(str.isdigit, v))]
    if not words or len(words) < len(labels):
        return as_numbers(values)
    if ((flags := as_flags(values)) < 0).any():
        raise DataError(
            f"The outcome {outcome.name} holds text, such as {show(words[-1])}, where numbers or "
            f"yes and no are needed. Say which value counts as 1, as in "
            f"I({outcome.name} == {words[-1]!r})."
        )
    return flags


def _has_outcomes(first: FirstStage, outcomes: OutcomeTable, outcome: Factor, code: int) -> bool:
    """Tables mark an outcome that was never seen as missing, or by one value such as zero."""
    names, label = outcome.data_columns(), first.labels[code]
    cases = Variables([outcome]).complete(outcomes, label, _choosers(first, code))[0]
    if not len(cases):
        return False
    table = outcomes.take(names, [(label, cases)])
    if len(cases) > 1 and (table.nunique(dropna=False) == 1).all():
        return False
    # A transform has no value until the regimes are known.
    return bool(outcome.transforms or np.isfinite(_outcomes(outcome, table)).any())


def choose_regimes(
    first: FirstStage, outcomes: OutcomeTable, outcome: Factor, asked: Any
) -> list[int]:
    labels = first.labels
    if asked is None:
        codes = [k for k in range(len(labels)) if _has_outcomes(first, outcomes, outcome, k)]
        if not codes:
            raise DataError(
                f"{outcome.name} is missing, undefined or constant for the choosers of every "
                "alternative. Check the column."
            )
        return codes
    several = isinstance(asked, list | np.ndarray | pd.Index | pd.Series)
    wanted = list(asked) if several else [asked]
    codes = locate(wanted, labels).tolist()
    for label, code in zip(wanted, codes, strict=True):
        if code < 0:
            raise DataError(
                f"alternative names {show(label)}, which the first stage does not have. "
                + suggest(label, labels)
            )
        if not _has_outcomes(first, outcomes, outcome, code):
            raise DataError(
                f"{outcome.name} is missing, undefined or constant for all who chose "
                f"{show(label)}. Name an alternative under which the outcome is seen."
            )
    if not codes or len(set(codes)) < len(codes):
        raise ValueError(f"alternative must name each regime once, not {asked!r}.")
    return codes


def with_outcomes(
    first: FirstStage, outcomes: OutcomeTable, variables: Variables, codes: list[int]
) -> list[tuple[Any, Ints]]:
    """Each regime's label and its complete cases."""
    labels = first.labels
    return [
        (labels[k], variables.complete(outcomes, labels[k], _choosers(first, k))[0]) for k in codes
    ]


def report_losses(
    first: FirstStage, outcomes: OutcomeTable, variables: Variables, codes: list[int], missing: str
) -> list[Note]:
    """Refuse or warn of the selected cases that lack something. The notes hold no case's id."""
    ids = first.observed.ids.used
    notes: list[Note] = []
    for code in codes:
        label, cases = first.labels[code], _choosers(first, code)
        absent = cases[~outcomes.present[cases]]
        if len(absent):
            raise DataError(
                f"The table has no row for {name_cases(ids[absent])}, who chose {show(label)}. To "
                "leave them out, add their rows with the outcome missing."
            )
        kept, lacking = variables.complete(outcomes, label, cases)
        if lacking:
            lost = ids[np.setdiff1d(cases, kept)]
            what = f"{len(lost):,} of the {len(cases):,} cases that chose {show(label)}"
            if missing == "raise" or not len(kept):
                remedy = ", or pass missing='drop' to leave those cases out" * bool(len(kept))
                raise DataError(
                    f"{what} have missing values in {first_few(lacking)} ({name_cases(lost)}). "
                    f"Fill them in{remedy}."
                )
            text = (
                f"{what} were dropped from the outcome equation for missing values in "
                f"{first_few(lacking)}. They still count in the first stage."
            )
            notes.append(Finding("cases dropped", text).warn(f"See {name_cases(lost)}."))
    if unmatched := int((outcomes.case < 0).sum()):
        notes.append(
            f"Rows of cases that the first stage dropped or left out, which are left out here too: "
            f"{unmatched:,}."
        )
    return notes


def read_regimes(
    first: FirstStage,
    outcomes: OutcomeTable,
    outcome: Factor,
    part: Part,
    codes: list[int],
    fills_blanks: bool,
) -> list[Regime]:
    variables = Variables([outcome, *part.factors], fills_blanks)
    pieces = with_outcomes(first, outcomes, variables, codes)
    table = outcomes.take(variables.columns, pieces)
    ids = first.observed.ids.used[np.concatenate([cases for _, cases in pieces])]
    y = _outcomes(outcome, table)
    check_finite(f"The outcome {outcome.name}", y, ids)
    x = design_of(part, partial(get_column, table), ids)
    cuts = np.cumsum([len(cases) for _, cases in pieces])[:-1]
    return [
        Regime(code, *piece, own_y, own_x)
        for code, piece, own_y, own_x in zip(
            codes, pieces, np.split(y, cuts), np.split(x, cuts), strict=True
        )
    ]


def check_binary(first: FirstStage, outcome: Factor, regimes: list[Regime]) -> None:
    for regime in regimes:
        odd = ~np.isin(regime.y, (0, 1))
        if odd.any():
            raise DataError(
                f"outcome='binary' needs 0 or 1, but {outcome.name} is {regime.y[odd][0]:g} in "
                f"{name_cases(first.observed.ids.used[regime.cases[odd]])}. Recode it, as in "
                "'I(y > 0) ~ x', after making any code for a missing value NaN."
            )
        if not np.ptp(regime.y):
            raise DataError(
                f"{outcome.name} is {regime.y[0]:g} for all who chose {show(regime.label)}, so its "
                "probit has no maximum. Leave that regime out with alternative=."
            )


def check_response(outcome: Factor, binary: bool) -> None:
    """Refuse a left side that least squares would read otherwise than it may be meant."""
    name = outcome.name
    if outcome.categorical and not binary:
        raise DataError(
            f"The outcome {name} is categorical, but it would be fitted as a number. If that is "
            "meant, remove C(); otherwise fit each category with outcome='binary'."
        )
    if len(outcome.columns) > 1 and len(split_outside(name, "+")) > 1:
        raise DataError(
            f"A selection model has one outcome, and {name} may be several, or counts of successes "
            f"and failures. Fit them one at a time, or for their sum write I({name})."
        )


def refuse_two_values(outcome: Factor, regimes: list[Regime]) -> None:
    """An outcome of 0 or 1 has two models, so the user must name one."""
    y = np.concatenate([regime.y for regime in regimes])
    if ((y == y.min()) | (y == y.max())).all():
        raise DataError(
            f"{outcome.name} takes only two values. Pass outcome='binary' for a probit with "
            "selection, which needs 0 and 1, or outcome='linear' for a linear probability model."
        )


def used_columns(outcome: Factor, part: Part) -> list[Any]:
    return list(dict.fromkeys([*outcome.data_columns(), *part.data_columns()]))
