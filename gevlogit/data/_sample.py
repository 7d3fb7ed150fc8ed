"""A table read through a schema: its cases, its alternatives and the row in each slot."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, name_cases, show, suggest
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._census import Census, check_table
from gevlogit.data._formula import Among, Part, undefined_term
from gevlogit.data._outside_checks import refuse_if_outside_left
from gevlogit.data._positions import POSITION
from gevlogit.data._repeats import paired_copies
from gevlogit.data._response import Choices
from gevlogit.data._rows import Rows, check_some_on_offer, read_availability
from gevlogit.data._schema import Schema
from gevlogit.data._slots import Layout, assign_slots, place
from gevlogit.data._values import as_numbers, label_index, locate, not_found

_MANY_LABELS = 50


@dataclass(eq=False)
class Sample(Layout):
    """A layout, with the schema that gives it choices and a design."""

    schema: Schema
    #: An income column: terms in it may be undefined, as the alternative cannot be afforded.
    income: Any = None

    @cached_property
    def coefficient_labels(self) -> Ints:
        """For each alternative, the fitted label whose coefficients it takes."""
        return locate(self.schema.stand_ins(self.alternatives), self.schema.labels)

    @cached_property
    def choices(self) -> Choices:
        return self.schema.response.choices(self)

    def alternative_index(self) -> pd.Index:
        roles = self.schema.roles
        return label_index(
            self.alternatives, roles.alt if roles.long else self.schema.response.name
        )

    def weight(self, name: Any) -> Floats:
        return self.rows.weight(name)

    def design(self, part: Part) -> Iterator[Floats]:
        """A part's columns, checked: by case for chooser variables, and by row otherwise."""
        return (values for _, name, values in self.design_with_slopes(part) if name is None)

    def design_with_slopes(self, part: Part) -> Iterator[tuple[int, str | None, Floats]]:
        """As `Part.design` gives it, checked."""
        get, case = self.schema.reader(part, self.rows)
        exempt = [] if self.income is None else part.using(self.income)
        for k, name, values in part.design(get, len(case)):
            if k not in exempt:
                term = part.columns[k].name
                if any(part.factors[f].parameters for f, _ in part.columns[k].pieces):
                    term += ", at the starting or fitted values of its parameters,"
                self._check_finite(f"The slope of {term} in {name}" if name else term, values, case)
            yield k, name, values

    def offset(self, changes: dict[Any, Floats] | None = None, cases: Any = slice(None)) -> Floats:
        """The offset's grid on some cases; ``changes`` replaces columns by grids."""
        total = np.zeros(self.grid[:, cases].shape)
        for label, name in self.schema.roles.offsets().items():
            grid = self.grid[:, cases]
            own = label is None or self.label_grid == self.schema.find_label(label, "offset")
            applies, values = own & (grid >= 0), (changes or {}).get(name)
            if self.schema.inside is not None:
                applies &= self.slots_among(self.schema.inside)[:, cases]
            if values is None:
                values = np.where(applies, as_numbers(self.rows.column(name))[grid], 0.0)
                self._check_finite(
                    f"The offset {show(name)}", values.sum(axis=0), np.arange(self.n_cases)
                )
            total += np.where(applies, values, 0.0)
        return total

    def slots_among(self, among: Among | None) -> Bools:
        """As a grid, whether a slot is for one of some alternatives. None stands for all."""
        held = among is None or among.holds(self.alternatives)[self.label_grid]
        return np.broadcast_to(held, self.grid.shape)

    def _check_finite(self, name: str, values: Floats, case: Ints) -> None:
        with np.errstate(all="ignore"):
            if np.isfinite(values.sum()):
                return
        cases = self.cases[np.unique(case[~np.isfinite(values)])]
        raise undefined_term(name, cases, "mark those rows as not on offer with available=")


def read_samples(schema: Schema, *tables: Rows) -> list[Sample]:
    """Lay out one table, or several with the same cases on one set of slots."""
    for rows in tables:
        if rows.needs.new_data:
            check_table(schema, Census.of(rows))
    if not schema.roles.long:
        return [_one_row_per_chooser(schema, rows) for rows in tables]
    refuse_if_outside_left(schema, *tables)
    if schema.roles.alt == POSITION:
        tables = (tables[0], *(_numbered_like(tables[0], rows) for rows in tables[1:]))
    alternatives = _alternatives(schema, [rows.encoded(schema.roles.alt)[1] for rows in tables])
    cases = [rows.case for rows in tables]
    labels = [_recoded(rows, schema.roles.alt, alternatives) for rows in tables]
    copy = _copies(tables, labels, len(alternatives))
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
    n_cases = len(tables[0].cases)
    # Only packed slots have room for a second row of one label.
    slots = assign_slots(case, label, group, label_group if copy is None else None, n_cases)
    shape = (len(slots.groups), n_cases)
    if slots.packed:
        label_grid = place(label, case, slots.of_row, shape)
    else:
        label_grid = np.arange(len(alternatives))[:, None]
    of_row = slots.of_row if shared is None else slots.of_row[shared]
    pieces = np.split(of_row, np.cumsum([len(rows) for rows in tables])[:-1])
    samples = []
    for rows, slot in zip(tables, pieces, strict=True):
        grid = place(np.arange(len(rows), dtype=np.int32), rows.case, slot, shape)
        samples.append(
            Sample(rows, alternatives, grid, label_grid, slots.groups, slots.packed, slot, schema)
        )
    return samples


def _numbered_like(baseline: Rows, rows: Rows) -> Rows:
    """Renumber unlabelled rows, so that each keeps its label and its shock when others leave."""

    def listed(rows: Rows) -> tuple[Ints, pd.DataFrame]:
        numbers = np.append(rows.row_numbers()[: rows.n_listed], rows.closed)
        case = np.append(rows.case[: rows.n_listed], rows.closed_case)
        copy = rows.table[POSITION].to_numpy()[numbers]
        return numbers, pd.DataFrame({"key": case, "copy": copy}, rows.table.index[numbers])

    numbers, second = listed(rows)
    positions = rows.table[POSITION].to_numpy(copy=True)
    positions[numbers] = paired_copies(listed(baseline)[1], second)
    if (positions == rows.table[POSITION]).all():
        return rows
    return Rows(rows.table.assign(**{POSITION: positions}), rows.needs)


def _copies(tables: tuple[Rows, ...], labels: list[Ints], n_labels: int) -> Ints | None:
    """Which copy of its alternative each row is. Rows that share a copy share a shock."""
    if all(rows.copies is None for rows in tables):
        return None
    copies = [np.zeros(len(r), np.intp) if r.copies is None else r.copies.copy() for r in tables]
    if len(tables) > 1:
        first, *others = (
            pd.DataFrame(
                {"key": rows.case.astype(np.int64) * n_labels + label, "copy": copy},
                rows.table.index[rows.row_numbers()],
            )[: rows.n_listed]
            for rows, label, copy in zip(tables, labels, copies, strict=True)
        )
        for copy, other in zip(copies[1:], others, strict=True):
            copy[: len(other)] = paired_copies(first, other)
    return np.concatenate(copies)


def _one_row_per_chooser(schema: Schema, rows: Rows) -> Sample:
    alternatives = [*schema.labels, *schema.added]
    grid = np.tile(np.arange(len(rows.cases), dtype=np.int32), (len(alternatives), 1))
    for label, name in schema.roles.availabilities().items():
        flags = read_availability(rows.column(name))
        grid[schema.find_label(label, "available"), flags == 0] = -1
    if schema.roles.available:
        check_some_on_offer(rows.cases, (grid >= 0).sum(axis=0))
    return Sample(
        rows,
        alternatives,
        grid,
        label_grid=np.arange(len(alternatives))[:, None],
        slot_groups=label_groups(schema, alternatives),
        packed=False,
        slot_of_row=np.empty(0, dtype=np.intp),
        schema=schema,
    )


def _recoded(rows: Rows, name: Any, known: list[Any]) -> Ints:
    codes, labels = rows.encoded(name)
    return codes if labels == known else locate(labels, known)[codes]


def _alternatives(schema: Schema, seen: list[list[Any]]) -> list[Any]:
    """The fitted alternatives and then any new ones that the model can serve."""
    present = list(dict.fromkeys(label for labels in seen for label in labels))
    known = [*schema.labels, *schema.added]
    where = locate(present, known)
    new = not_found(present, where)
    placed = schema.label_groups is None or (locate(new, list(schema.label_groups)) >= 0).all()
    # Whether it has a term of only() cannot be told, unless that is the outside alternative's own.
    named = [c.among for c in schema.generic.columns if c.among and not c.among.others]
    restricted = any((among & schema.inside if schema.inside else among).labels for among in named)
    if new and (schema.n_labelled or restricted or not placed):
        lacks = "constant or coefficients" if schema.n_labelled else "nest or position"
        lacks = "place in only()" if placed and not schema.n_labelled else lacks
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
    groups = np.array(list(schema.label_groups.values()), dtype=np.int32)
    return groups[locate(schema.stand_ins(alternatives), list(schema.label_groups))]


def _row_groups(schema: Schema, rows: Rows) -> Ints:
    known = schema.group_levels or []
    codes, values = rows.encoded(schema.roles.group)
    where = locate(values, known)
    if (where < 0).any():
        new = not_found(values, where)
        raise DataError(
            f"Column {show(schema.roles.group)} holds {first_few(new)}, which is not a nest or "
            f"position of the fit. {suggest(new[0], known)}"
        )
    return where[codes]
