"""Who chose what."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, name_cases, show, suggest
from gevlogit._types import Floats, Ints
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
    spec, rows = sample.spec, sample.rows
    values = pd.Series(spec.response.evaluate(rows.column, len(rows)))
    if spec.roles.counts:
        return _counted(sample, values)
    if not spec.roles.long:
        return _named(sample, *encode(values))
    flags = as_flags(values)
    picked = np.flatnonzero(flags > 0)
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
            raise DataError(
                f"The response {spec.response.name} holds {show(values[flags < 0].iloc[0])} and "
                f"varies within {name_cases(sample.cases[np.unique(rows.case[varies])])}. Use 1/0, "
                "True/False, yes/no or the chosen label on every row; for how many chose each "
                "row, pass counts=True."
            )
    _check_offered(sample, as_flags)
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
            f"first chose {show(label)}). Correct the response or the availability. {hint}".strip()
        )
    return Choices(np.arange(sample.n_cases), hit.argmax(axis=0))


def _counted(sample: Sample, values: pd.Series) -> Choices:
    counts, case = as_numbers(values), sample.rows.case
    bad = ~np.isfinite(counts) | (counts < 0)
    if bad.any():
        raise DataError(
            f"The counts in {sample.spec.response.name} are negative or infinite in "
            f"{name_cases(sample.cases[np.unique(case[bad])])}. Correct them."
        )
    _check_offered(sample, as_numbers)
    picked = np.flatnonzero(counts)
    _check_some_chosen(sample, np.bincount(case[picked], minlength=sample.n_cases))
    picked = picked[np.lexsort((sample.slot_of_row[picked], case[picked]))]
    slot = sample.slot_of_row[picked]
    return Choices(case[picked].astype(np.intp), slot.astype(np.intp), counts[picked])


def _check_offered(sample: Sample, read: Any) -> None:
    rows = sample.rows
    if len(rows.closed):
        values = sample.spec.response.evaluate(rows.closed_column, len(rows.closed))
        wrong = np.unique(rows.closed_case[read(pd.Series(values)) > 0])
        if len(wrong):
            raise DataError(
                f"The chosen row is not on offer in {name_cases(sample.cases[wrong])}. Correct "
                f"the response or the available column {show(sample.spec.roles.available)}."
            )


def _check_some_chosen(sample: Sample, marks: Ints) -> None:
    if not marks.all():
        raise DataError(
            f"Nothing is chosen in {name_cases(sample.cases[marks == 0])}. Mark the chosen row, "
            "add a row for choosing nothing, or leave those cases out. If an id is mistyped, "
            f"correct it in column {show(sample.spec.roles.case)}."
        )


def count_totals(sample: Sample) -> Floats:
    """Each case's choosers. Those who chose a row that is no longer on offer still count."""
    rows, totals = sample.rows, np.zeros(sample.n_cases)
    for get, case in ((rows.column, rows.case), (rows.closed_column, rows.closed_case)):
        if len(case):
            counts = as_numbers(pd.Series(sample.spec.response.evaluate(get, len(case))))
            totals += np.bincount(case, np.nan_to_num(counts), sample.n_cases)
    return totals
