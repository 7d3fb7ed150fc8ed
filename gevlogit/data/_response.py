"""Who chose what."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, name_cases, show, suggest
from gevlogit._types import Floats, Ints
from gevlogit.data._codes import advice, cluster_by_case, recognise
from gevlogit.data._rows import Rows
from gevlogit.data._schema import Schema
from gevlogit.data._values import as_flags, as_numbers, encode, locate

if TYPE_CHECKING:
    from gevlogit.data._sample import Sample


@dataclass
class Choices:
    """One entry per chosen (case, slot), sorted by case. ``count`` is None if each case has one."""

    case: Ints
    slot: Ints
    count: Floats | None = None


def read_choices(sample: Sample) -> Choices:
    schema, rows = sample.schema, sample.rows
    if schema.roles.counts:
        return _counted(sample)
    values = pd.Series(schema.response.evaluate(rows.column, len(rows)))
    if not schema.roles.long:
        return _named(sample, *encode(values))
    flags = as_flags(values)
    picked: Ints = np.flatnonzero(flags > 0)
    marks = np.bincount(rows.case[picked], minlength=sample.n_cases)
    are_flags = flags.min() >= 0
    if not (are_flags and (marks == 1).all()):
        codes, labels = encode(values)
        per_case = np.zeros(sample.n_cases, dtype=codes.dtype)
        per_case[rows.case] = codes
        varies = codes != per_case[rows.case]
        are_labels = (locate(labels, sample.alternatives) >= 0).all()
        if not varies.any() and (are_labels or not are_flags):
            return _named(sample, per_case, labels)
        if not are_flags:
            raise _not_marks(sample, values, values[flags < 0].iloc[0], rows.case[varies])
    _check_offered(sample, as_flags)
    if rows.copies is not None and (marks > 1).any():
        picked = _first_copies(sample, picked)
        marks = np.bincount(rows.case[picked], minlength=sample.n_cases)
    if (marks > 1).any():
        raise DataError(
            f"Several rows are marked chosen in {name_cases(sample.cases[marks > 1])}. Mark one "
            "row a case, check that case= tells choices apart, or pass counts=True for grouped "
            "data."
        )
    _check_some_chosen(sample, marks)
    slot = np.empty(sample.n_cases, dtype=np.intp)
    slot[rows.case[picked]] = sample.slot_of_row[picked]
    return Choices(np.arange(sample.n_cases), slot)


def _not_marks(sample: Sample, values: pd.Series, odd: Any, varying: Ints) -> DataError:
    name, case = sample.schema.response.name, sample.schema.roles.case
    found = (
        f"The response {name} holds {show(odd)} and varies within "
        f"{name_cases(sample.cases[np.unique(varying)])}. Use 1/0, True/False, yes/no or the "
        "chosen label on every row."
    )
    try:
        kind = recognise(sample.rows.case, as_numbers(values))
    except DataError:
        return DataError(found)
    usual = (
        "Only if it is how many chose each row, pass counts=True: ranks and ratings are not "
        f"counts, and percentages also need {cluster_by_case(case)}."
    )
    hint = advice(kind, name, case, counted=False) or usual * (kind != "scores")
    return DataError(f"{found} {hint}".strip())


def _first_copies(sample: Sample, picked: Ints) -> Ints:
    """The chosen rows, less further copies of a chosen alternative, which are the same choice."""
    schema, rows = sample.schema, sample.rows
    codes, labels = rows.encoded(schema.roles.alt)
    key = rows.case[picked].astype(np.int64) * len(labels) + codes[picked]
    _, first, own = np.unique(key, return_index=True, return_inverse=True)
    names = [*schema.generic.data_columns(), *schema.specific.data_columns(), schema.roles.offset]
    for name in (name for name in [*names, schema.roles.group] if name is not None):
        values = pd.factorize(rows.column(name).take(picked))[0]
        unlike = np.unique(rows.case[picked][values != values[first][own]])
        if len(unlike):
            raise DataError(
                f"The chosen alternative is on several rows of {name_cases(sample.cases[unlike])}, "
                f"and they differ in {show(name)}. Remove the duplicate rows, or mark only the "
                "chosen one with 1 and all others with 0."
            )
    return picked[first]


def _named(sample: Sample, codes: Ints, labels: list[Any]) -> Choices:
    where = locate(labels, sample.alternatives)[codes]
    hit = (sample.label_grid == where) & (sample.grid >= 0)
    absent = ~hit.any(axis=0)
    if absent.any():
        first = np.flatnonzero(absent)[0]
        label = labels[codes[first]]
        hint = suggest(label, sample.alternatives) if where[first] < 0 else ""
        raise DataError(
            f"The chosen alternative is not on offer in {name_cases(sample.cases[absent])} (the "
            f"first has {show(label)} in {sample.schema.response.name}). Correct the response or "
            f"the availability. {hint}".strip()
        )
    if sample.schema.roles.long and sample.rows.copies is not None:
        _first_copies(sample, sample.grid[hit])
    return Choices(np.arange(sample.n_cases), hit.argmax(axis=0))


def read_counts(schema: Schema, rows: Rows) -> tuple[Ints, Floats]:
    """Each count's case, and the counts: by row, or else by summand within each case."""
    if not schema.summands:
        return rows.case, as_numbers(pd.Series(schema.response.evaluate(rows.column, len(rows))))
    columns = [pd.Series(factor.evaluate(rows.column, len(rows))) for factor in schema.summands]
    try:
        counts = np.column_stack([as_numbers(column) for column in columns])
    except DataError as error:
        name = schema.response.name
        raise DataError(
            f"The response {name} gives a count for each alternative. {error} To join two labels "
            f"into one, write I({name})."
        ) from error
    return np.repeat(rows.case, len(columns)), counts.ravel()


def _counted(sample: Sample) -> Choices:
    schema = sample.schema
    case, counts = read_counts(schema, sample.rows)
    if schema.summands:
        slot: Ints = np.tile(np.arange(len(schema.summands)), sample.n_cases)
        closed = sample.grid[slot, case] < 0
        _refuse_closed(sample, case[closed & (counts > 0)])
        counts = np.where(closed, 0.0, counts)
    else:
        slot = sample.slot_of_row
    bad = ~np.isfinite(counts) | (counts < 0)
    if bad.any():
        name, roles = schema.response.name, schema.roles
        hint = advice(recognise(case, counts), name, roles.case, True, roles.long)
        raise DataError(
            f"The counts in {name} are negative, infinite or missing in "
            f"{name_cases(sample.cases[np.unique(case[bad])])}. {hint or 'Correct them.'}"
        )
    _check_offered(sample, as_numbers)
    picked = np.flatnonzero(counts)
    _check_some_chosen(sample, np.bincount(case[picked], minlength=sample.n_cases))
    picked = picked[np.lexsort((slot[picked], case[picked]))]
    return Choices(case[picked].astype(np.intp), slot[picked].astype(np.intp), counts[picked])


def _check_offered(sample: Sample, read: Any) -> None:
    rows = sample.rows
    if len(rows.closed):
        values = sample.schema.response.evaluate(rows.closed_column, len(rows.closed))
        _refuse_closed(sample, rows.closed_case[read(pd.Series(values)) > 0])


def _refuse_closed(sample: Sample, cases: Ints) -> None:
    if len(cases):
        roles = sample.schema.roles
        what = "row" if roles.long else "alternative"
        column = f"the available column {show(roles.available)}" if roles.long else "available="
        raise DataError(
            f"The chosen {what} is not on offer in {name_cases(sample.cases[np.unique(cases)])}. "
            f"Correct the response or {column}."
        )


def _check_some_chosen(sample: Sample, marks: Ints) -> None:
    if not marks.all():
        remedy = (
            "Mark the chosen row, add a row for choosing nothing, or leave those cases out. If an "
            f"id is mistyped, correct it in column {show(sample.schema.roles.case)}."
            if sample.schema.roles.long
            else f"All of {sample.schema.response.name} are 0 there: leave those rows out."
        )
        raise DataError(f"Nothing is chosen in {name_cases(sample.cases[marks == 0])}. {remedy}")


def count_totals(sample: Sample) -> Floats:
    """Each case's choosers. Those who chose a row that is no longer on offer still count."""
    rows, (case, counts) = sample.rows, read_counts(sample.schema, sample.rows)
    totals = np.bincount(case, np.nan_to_num(counts), sample.n_cases).astype(float)
    if len(rows.closed):
        closed = pd.Series(sample.schema.response.evaluate(rows.closed_column, len(rows.closed)))
        totals += np.bincount(rows.closed_case, np.fmax(as_numbers(closed), 0), sample.n_cases)
    return totals
