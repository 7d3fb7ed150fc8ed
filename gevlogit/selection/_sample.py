"""Which cases have an outcome under each regime, and their variables."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, first_few, name_cases, show, suggest, warn
from gevlogit._types import Floats, Ints
from gevlogit.data._formula import Part
from gevlogit.data._formula._factor import Factor
from gevlogit.data._formula._parse import split_outside
from gevlogit.data._table import column_names, get_column
from gevlogit.data._values import as_flags, as_numbers, encode, holds_labels, locate
from gevlogit.selection._first_stage import FirstStage
from gevlogit.selection._formula import check_finite, design_of
from gevlogit.selection._outcome_table import OutcomeTable

_ALIKE = 0.95


@dataclass(frozen=True)
class Regime:
    """The cases that chose one alternative and have an outcome."""

    code: int
    label: Any
    cases: Ints
    y: Floats
    x: Floats


def add_availability(first: FirstStage, table: pd.DataFrame, case: Any, used: list[Any]) -> None:
    """Give a long table the first stage's column of availability, if it lacks that."""
    names, own = column_names(table), first.observed
    if first.available is None or first.available in names or first.alt not in names:
        return
    assert own.table is not None
    here, there = (
        OutcomeTable(table, own.ids, case, used),
        OutcomeTable(own.table, own.ids, first.case, []),
    )
    if here.long:
        table[first.available] = ~here.same_rows(there, there.closed)


def check_same_choices(first: FirstStage, outcomes: OutcomeTable, outcome: Factor) -> None:
    """Catch a table whose index was reset after sorting, so that its ids name other cases."""
    table, name, own = outcomes.table, first.response, first.observed
    if own.unlabelled and not table.index.equals(own.ids.known):
        raise DataError(
            "The first stage was fitted to arrays, whose only ids are the row numbers, so the "
            f"table must have the same {len(own.ids.known):,} rows in the same order, indexed "
            "from 0. Fit the first stage to pandas objects to match by their index."
        )
    if name is None or name not in column_names(table) or outcome.uses(name) or own.unlabelled:
        return
    codes, labels = encode(get_column(table, name))
    where = locate(labels, first.labels)
    rows = np.flatnonzero((outcomes.case >= 0) & (codes >= 0))
    cases = outcomes.case[rows]
    wrong = cases[where[codes[rows]] != own.chosen[cases]]
    if len(wrong) and (where >= 0).all():
        raise DataError(
            f"Column {show(name)} differs from the first stage's choices in "
            f"{name_cases(own.ids.used[wrong])}, so the ids do not name the same cases. Was the "
            "index reset after sorting or filtering? Keep it, or fit the first stage again."
        )


def _choosers(first: FirstStage, code: int) -> Ints:
    return np.flatnonzero((first.observed.chosen == code) & (first.observed.weights > 0))


def _agree(here: pd.Series, there: pd.Series) -> bool:
    """Whether two columns can describe the same people, allowing for a change of units."""
    if is_numeric_dtype(here) != is_numeric_dtype(there):
        return True
    if not is_numeric_dtype(here):
        both = here.notna() & there.notna()
        return not (here[both].astype(str) != there[both].astype(str)).mean() > 1 - _ALIKE
    pairs = np.array([as_numbers(here), as_numbers(there)])
    pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
    if (pairs[0] == pairs[1]).all() or not np.ptp(pairs, axis=1).all():
        return True
    return bool(abs(pd.DataFrame(pairs.T).corr("spearman").iloc[0, 1]) > _ALIKE)


def check_same_people(
    first: FirstStage, outcomes: OutcomeTable, part: Part, codes: list[int]
) -> None:
    """Warn if a regressor differs between the two tables: an index may have been reset."""
    own, rows = first.observed.table, first.observed.ids.rows
    if own is None or rows is None:
        return
    for name in (name for name in part.data_columns() if name in column_names(own)):
        source = outcomes.source(name, None)
        cases = np.flatnonzero((source >= 0) & np.isin(first.observed.chosen, codes))
        here = get_column(outcomes.table, name).take(source[cases]).reset_index(drop=True)
        if not _agree(here, get_column(own, name).take(rows[cases]).reset_index(drop=True)):
            warn(
                f"Column {show(name)} differs between the first stage's table and this one. Unless "
                "you changed it, outcomes are matched to the wrong people: keep the first stage's "
                "index, and do not reset it after sorting or filtering.",
                ValueWarning,
            )
            return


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


def _complete(
    outcomes: OutcomeTable, names: list[Any], label: Any, cases: Ints
) -> tuple[Ints, list[Any]]:
    """Those of the cases that have every column, and the columns that some lack."""
    has = np.array([outcomes.source(name, label)[cases] >= 0 for name in names])
    return cases[has.all(axis=0)], [
        name for name, own in zip(names, has, strict=True) if not own.all()
    ]


def _has_outcomes(first: FirstStage, outcomes: OutcomeTable, outcome: Factor, code: int) -> bool:
    """Tables mark an outcome that was never seen as missing, or by one value such as zero."""
    names, label = outcome.data_columns(), first.labels[code]
    cases = _complete(outcomes, names, label, _choosers(first, code))[0]
    if not len(cases):
        return False
    table = outcomes.take(names, [(label, cases)])
    if len(cases) > 1 and (table.nunique() == 1).all():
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
    first: FirstStage, outcomes: OutcomeTable, names: list[Any], codes: list[int]
) -> list[tuple[Any, Ints]]:
    """Each regime's label and its complete cases."""
    labels = first.labels
    return [
        (labels[k], _complete(outcomes, names, labels[k], _choosers(first, k))[0]) for k in codes
    ]


def report_losses(
    first: FirstStage, outcomes: OutcomeTable, names: list[Any], codes: list[int], missing: str
) -> list[str]:
    """Refuse or warn of the selected cases that lack something. The notes hold no case's id."""
    ids, notes = first.observed.ids.used, []
    for code in codes:
        label, cases = first.labels[code], _choosers(first, code)
        absent = cases[~outcomes.present[cases]]
        if len(absent):
            raise DataError(
                f"The table has no row for {name_cases(ids[absent])}, who chose {show(label)}. To "
                "leave them out, add their rows with the outcome missing."
            )
        kept, lacking = _complete(outcomes, names, label, cases)
        if lacking:
            lost = ids[np.setdiff1d(cases, kept)]
            what = f"{len(lost):,} of the {len(cases):,} cases that chose {show(label)}"
            if missing == "raise" or not len(kept):
                remedy = ", or pass missing='drop' to leave those cases out" * bool(len(kept))
                raise DataError(
                    f"{what} have missing values in {first_few(lacking)} ({name_cases(lost)}). "
                    f"Fill them in{remedy}."
                )
            notes.append(f"{what} dropped from the outcome equation: no {first_few(lacking)}.")
            warn(
                f"{what} were dropped from the outcome equation for missing values in "
                f"{first_few(lacking)} ({name_cases(lost)}). They still count in the first stage.",
                ValueWarning,
            )
    if first.observed.ids.subset and (outcomes.case < 0).any():
        notes.append("The cases that the first stage's subset= left out are left out here too.")
    if len(first.observed.ids.known) > len(ids) and (outcomes.case < 0).any():
        count = len(first.observed.ids.known) - len(ids)
        notes.append(f"Cases that the first stage dropped, and that are left out: {count:,}.")
    return notes


def read_regimes(
    first: FirstStage, outcomes: OutcomeTable, outcome: Factor, part: Part, codes: list[int]
) -> list[Regime]:
    names = used_columns(outcome, part)
    pieces = with_outcomes(first, outcomes, names, codes)
    table = outcomes.take(names, pieces)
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


def misreadings(outcome: Factor, regimes: list[Regime], probit: bool) -> list[str]:
    """Notes on outcomes that least squares fits, but perhaps not as the user meant."""
    name, notes = outcome.name, []
    binary = [r.label for r in regimes if ((r.y == r.y.min()) | (r.y == r.y.max())).all()]
    if binary and not probit:
        where = f" under {first_few(binary)}" * (len(binary) < len(regimes))
        notes.append(
            f"{name} takes only two values{where}, so this is a linear probability model, and not "
            "a probit with selection. Its coefficients are changes in the outcome's mean, its "
            "predictions may lie outside those values, and sigma and rho are not a probit's. "
            "For a probit, pass outcome='binary'."
        )
    elif outcome.categorical and not probit:
        notes.append(
            f"The outcome {name} is fitted as a number by least squares, and not as categories. "
            "If that is meant, remove C(); otherwise fit each category as a 0/1 outcome."
        )
    if len(outcome.columns) > 1 and len(split_outside(name, "+")) > 1:
        notes.append(
            f"The outcome is the sum {name}, and not several outcomes or counts of successes and "
            f"failures. If the sum is meant, write I({name})."
        )
    return notes


def used_columns(outcome: Factor, part: Part) -> list[Any]:
    return list(dict.fromkeys([*outcome.data_columns(), *part.data_columns()]))
