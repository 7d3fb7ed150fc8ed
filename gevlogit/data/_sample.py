"""A table read through a specification: its cases, its alternatives and the row in each slot."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, name_cases, show, suggest
from gevlogit._types import Floats, Ints
from gevlogit.data._formula import Part, undefined_term
from gevlogit.data._repeats import may_be_sampled
from gevlogit.data._response import Choices, read_choices
from gevlogit.data._rows import Rows, check_some_on_offer, read_availability
from gevlogit.data._schema import Schema
from gevlogit.data._slots import assign_slots, place
from gevlogit.data._values import as_numbers, label_index, locate

_MANY_LABELS = 50


class Sample:
    """Grids have the shape (slots, cases).

    ``grid`` holds the number of each slot's row among the rows in use, or −1 if it is empty.
    ``label_grid`` holds its position in ``alternatives``, and has one column unless ``packed``.
    """

    grid: Ints
    label_grid: Ints
    slot_of_row: Ints
    slot_groups: Ints
    packed: bool
    alternatives: list[Any]
    #: An income column: terms in it may be undefined, as the alternative cannot be afforded.
    income: Any = None

    def __init__(self, schema: Schema, rows: Rows) -> None:
        self.schema, self.rows, self.cases = schema, rows, rows.cases
        self.n_cases = len(rows.cases)

    @property
    def n_slots(self) -> int:
        return len(self.grid)

    @cached_property
    def coefficient_labels(self) -> Ints:
        """For each alternative, the fitted label whose coefficients it takes."""
        like = [self.schema.added.get(label, (label,))[0] for label in self.alternatives]
        return locate(like, self.schema.labels)

    @cached_property
    def choices(self) -> Choices:
        return read_choices(self)

    def alternative_index(self) -> pd.Index:
        roles = self.schema.roles
        return label_index(
            self.alternatives, roles.alt if roles.long else self.schema.response.name
        )

    def weight(self, name: Any) -> Floats:
        weights = as_numbers(self.rows.case_column(name))
        bad = (weights < 0) | np.isinf(weights)
        if bad.any():
            raise DataError(
                f"The weights in {show(name)} are negative or infinite for "
                f"{name_cases(self.cases[bad])}. Weights must be finite and at least zero."
            )
        return weights

    def design(self, part: Part) -> Iterator[Floats]:
        """A part's columns, checked: by case for chooser variables, and by row otherwise."""
        rows, by_case = self.rows, part is self.schema.chooser
        get, n = (rows.case_column, self.n_cases) if by_case else (rows.column, len(rows))
        exempt = [] if self.income is None else part.using(self.income)
        for k, (column, values) in enumerate(zip(part.columns, part.build(get, n), strict=True)):
            if k not in exempt:
                self._check_finite(column.name, values, by_case)
            yield values

    def offset(self, changes: dict[Any, Floats] | None = None, cases: Any = slice(None)) -> Floats:
        """The offset's grid on some cases; ``changes`` replaces columns by grids."""
        total = np.zeros(self.grid[:, cases].shape)
        for label, name in self.schema.roles.offsets().items():
            grid = self.grid[:, cases]
            own = label is None or self.label_grid == self.schema.find_label(label, "offset")
            applies, values = own & (grid >= 0), (changes or {}).get(name)
            if values is None:
                values = np.where(applies, as_numbers(self.rows.column(name))[grid], 0.0)
                self._check_finite(f"The offset {show(name)}", values.sum(axis=0), by_case=True)
            total += np.where(applies, values, 0.0)
        return total

    def _check_finite(self, name: str, values: Floats, by_case: bool) -> None:
        with np.errstate(all="ignore"):
            if np.isfinite(values.sum()):
                return
        bad = ~np.isfinite(values)
        cases = self.cases[bad] if by_case else self.cases[np.unique(self.rows.case[bad])]
        raise undefined_term(name, cases, "mark those rows as not on offer with available=")


def read_samples(schema: Schema, *tables: Rows) -> list[Sample]:
    """Lay out one table, or several with the same cases on one set of slots."""
    samples = [Sample(schema, rows) for rows in tables]
    if not schema.roles.long:
        for sample in samples:
            _lay_out_choosers(sample)
        return samples
    alternatives = _alternatives(schema, [rows.encoded(schema.roles.alt)[1] for rows in tables])
    copy = _copies(schema, tables, len(alternatives))
    cases = [rows.case for rows in tables]
    labels = [_recoded(rows, schema.roles.alt, alternatives) for rows in tables]
    case, label = (np.concatenate(x) if len(x) > 1 else x[0] for x in (cases, labels))
    label_group: Ints | None
    if schema.group_levels is None:
        label_group = label_groups(schema, alternatives)
        group = label_group[label]
    else:
        group = np.concatenate([_row_groups(schema, rows) for rows in tables])
        label_group = np.full(len(alternatives), -1, dtype=np.int32)
        label_group[label] = group
        if (label_group[label] != group).any() or label_group.min() < 0:
            label_group = None
    shared = None
    if len(tables) > 1 or label_group is None:
        key = case.astype(np.int64) * len(alternatives) + label
        if copy is not None:
            key = key * (copy.max() + 1) + copy
        _, first, shared = np.unique(key, return_index=True, return_inverse=True)
        moved = group[first][shared] != group
        if moved.any() and len(tables) > 1:
            raise DataError(
                f"An alternative changes its {show(schema.roles.group)} between the two tables in "
                f"{name_cases(tables[0].cases[np.unique(case[moved])])}. Its shock cannot stay the "
                "same: give the moved alternative a new label."
            )
        case, label, group = case[first], label[first], group[first]
    n_cases = samples[0].n_cases
    # Only packed slots have room for a second row of one label.
    slots = assign_slots(case, label, group, label_group if copy is None else None, n_cases)
    shape = (len(slots.groups), n_cases)
    if slots.packed:
        label_grid = place(label, case, slots.of_row, shape)
    else:
        label_grid = np.arange(len(alternatives))[:, None]
    of_row = slots.of_row if shared is None else slots.of_row[shared]
    pieces = np.split(of_row, np.cumsum([len(rows) for rows in tables])[:-1])
    for sample, slot in zip(samples, pieces, strict=True):
        rows = sample.rows
        sample.alternatives, sample.packed = alternatives, slots.packed
        sample.slot_groups, sample.label_grid, sample.slot_of_row = slots.groups, label_grid, slot
        sample.grid = place(np.arange(len(rows), dtype=np.int32), rows.case, slot, shape)
    return samples


def _copies(schema: Schema, tables: tuple[Rows, ...], n_labels: int) -> Ints | None:
    """Which copy of its alternative each row is. Two tables' copies are paired in their order."""
    if all(rows.copies is None for rows in tables):
        return None
    for rows in tables:
        sampled = schema.has_repeats or may_be_sampled(
            max(n_labels, len(schema.labels)), len(rows.cases), len(rows)
        )
        if rows.copies is not None and rows.needs.new_data:
            rows.repeats().report(schema.roles.alt, sampled)
    return np.concatenate(
        [np.zeros(len(rows), np.intp) if rows.copies is None else rows.copies for rows in tables]
    )


def _lay_out_choosers(sample: Sample) -> None:
    schema = sample.schema
    sample.alternatives, sample.packed = [*schema.labels, *schema.added], False
    n_slots = len(sample.alternatives)
    sample.slot_groups = label_groups(schema, sample.alternatives)
    sample.label_grid = np.arange(n_slots)[:, None]
    sample.grid = np.tile(np.arange(sample.n_cases, dtype=np.int32), (n_slots, 1))
    for label, name in (schema.roles.available or {}).items():
        flags = read_availability(sample.rows.column(name))
        sample.grid[schema.find_label(label, "available"), flags == 0] = -1
    if schema.roles.available:
        check_some_on_offer(sample.cases, (sample.grid >= 0).sum(axis=0))


def _recoded(rows: Rows, name: Any, known: list[Any]) -> Ints:
    codes, labels = rows.encoded(name)
    return codes if labels == known else locate(labels, known)[codes]


def _alternatives(schema: Schema, seen: list[list[Any]]) -> list[Any]:
    """The fitted alternatives and then any new ones that the model can serve."""
    present = list(dict.fromkeys(label for labels in seen for label in labels))
    known = [*schema.labels, *schema.added]
    where = locate(present, known)
    new = [label for label, k in zip(present, where, strict=True) if k < 0]
    placed = schema.label_groups is None or (locate(new, list(schema.label_groups)) >= 0).all()
    if new and (schema.n_labelled or not placed):
        lacks = "constant or coefficients" if schema.n_labelled else "nest or position"
        raise DataError(
            f"The alternative {first_few(new)} was not in the fit, so it has no {lacks}. "
            f"{suggest(new[0], known)} To add it, use results.add_alternative({show(new[0])}, "
            "like=<a fitted alternative>)."
        )
    if len(known) > _MANY_LABELS and not schema.n_labelled:
        return [known[k] for k in np.unique(where[where >= 0])] + new
    return known + new


def label_groups(schema: Schema, alternatives: list[Any]) -> Ints:
    if schema.label_groups is None:
        return np.zeros(len(alternatives), dtype=np.int32)
    like = [schema.added.get(label, (label,))[0] for label in alternatives]
    groups = np.array(list(schema.label_groups.values()), dtype=np.int32)
    return groups[locate(like, list(schema.label_groups))]


def _row_groups(schema: Schema, rows: Rows) -> Ints:
    known = schema.group_levels or []
    codes, values = rows.encoded(schema.roles.group)
    where = locate(values, known)
    if (where < 0).any():
        new = [value for value, k in zip(values, where, strict=True) if k < 0]
        raise DataError(
            f"Column {show(schema.roles.group)} holds {first_few(new)}, which is not a nest or "
            f"position of the fit. {suggest(new[0], known)}"
        )
    return where[codes]
