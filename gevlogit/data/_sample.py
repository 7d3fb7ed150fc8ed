"""A table read through a schema: its alternatives, the row in each slot, and what was chosen.

The fit's table and every new one are laid out here by the same rules. So an answer on new data
means what it does on the fit's own.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gevlogit._errors import DataError, first_few, name_cases, show, suggest
from gevlogit._types import Bools, ColumnName, Floats, Ints, Label
from gevlogit.data._formula._part import Part, undefined_term
from gevlogit.data._labels import AlternativeSet, locate, not_found
from gevlogit.data._response import Choices
from gevlogit.data._roles import POSITION
from gevlogit.data._rows import Rows, check_some_on_offer
from gevlogit.data._schema import Schema
from gevlogit.data._slots import (
    Layout,
    assign_slots,
    match_copies,
    numbered_like,
    place,
    place_rows,
)
from gevlogit.data._values import as_numbers, read_availability

#: With more fitted labels than this, and no coefficients by label, answers list only the table's.
_MANY_LABELS = 50


@dataclass(eq=False)
class Sample(Layout):
    """A layout, with the schema that gives it choices and a design."""

    schema: Schema
    #: An income column: terms in it may be undefined, as the alternative cannot be afforded.
    income: ColumnName = None

    @cached_property
    def choices(self) -> Choices:
        return self.schema.response.choices(self)

    @cached_property
    def coefficient_labels(self) -> Ints:
        """For each alternative, the position of the fitted label whose coefficients it takes."""
        return locate(self.schema.stand_ins(self.alternatives), self.schema.labels)

    def weight(self, name: ColumnName) -> Floats:
        """Return each case's weight in a column."""
        return self.rows.weight(name)

    def slots_of(self, alternatives: AlternativeSet | None) -> Bools:
        """Mark the (slots, cases) that are for some alternatives. None stands for all of them."""
        if alternatives is None:
            return np.broadcast_to(True, self.grid.shape)
        is_in_set = alternatives.holds(self.alternatives)
        return np.broadcast_to(is_in_set[self.label_grid], self.grid.shape)

    def design(self, part: Part) -> Iterator[Floats]:
        """Yield a part's design columns: by case for chooser variables, and by row otherwise."""
        for _, parameter, values in self.design_with_slopes(part):
            if parameter is None:
                yield values

    def design_with_slopes(self, part: Part) -> Iterator[tuple[int, str | None, Floats]]:
        """Yield what `Part.design` does, and refuse any value that is not finite."""
        get, case = self.schema.reader(part, self.rows)
        may_be_undefined = [] if self.income is None else part.using(self.income)
        for k, parameter, values in part.design(get, len(case)):
            if k not in may_be_undefined:
                name = part.columns[k].name
                if part.is_nonlinear(k):
                    name += ", at the starting or fitted values of its parameters,"
                if parameter is not None:
                    name = f"The slope of {name} in {parameter}"
                self._check_finite(name, values, case)
            yield k, parameter, values

    def offset(self) -> Floats:
        """Return the offset as (slots, cases), with 0 where it does not apply."""
        schema, total = self.schema, np.zeros(self.grid.shape)
        for label, name in schema.roles.offsets().items():
            applies = (self.grid >= 0) & self.slots_of(schema.inside)
            if label is not None:
                applies &= self.label_grid == schema.find_label(label, "offset")
            values = np.where(applies, as_numbers(self.rows.column(name))[self.grid], 0.0)
            by_case = values.sum(axis=0)
            self._check_finite(f"The offset {show(name)}", by_case, np.arange(self.n_cases))
            total += values
        return total

    def _check_finite(self, name: str, values: Floats, case: Ints) -> None:
        """Refuse values that are not finite. ``case`` gives the case of each."""
        with np.errstate(all="ignore"):
            if np.isfinite(values.sum()):
                return
        cases = self.cases[np.unique(case[~np.isfinite(values)])]
        raise undefined_term(name, cases, "mark those rows as not on offer with available=")


def read_samples(schema: Schema, *tables: Rows) -> list[Sample]:
    """Lay out one table, or several with the same cases on one set of slots."""
    if not schema.roles.long:
        return [_lay_out_choosers(schema, rows) for rows in tables]
    refuse_if_outside_left(schema, *tables)
    if schema.roles.alt == POSITION:
        tables = (tables[0], *(numbered_like(tables[0], rows) for rows in tables[1:]))
    return _lay_out_long(schema, tables)


def _lay_out_choosers(schema: Schema, rows: Rows) -> Sample:
    """Lay out a table with one row per chooser, which fills each slot that is on offer."""
    alternatives = schema.all_labels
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


def _lay_out_long(schema: Schema, tables: tuple[Rows, ...]) -> list[Sample]:
    """Lay out long tables, so that the same alternative of a case has the same slot in each."""
    cases, alt = tables[0].cases, schema.roles.alt

    # Find the case, label and group of each row, with the tables end to end.
    alternatives = table_alternatives(schema, [rows.encoded(alt)[1] for rows in tables])
    labels = [_recode(*rows.encoded(alt), alternatives) for rows in tables]
    copy = match_copies(tables, labels, len(alternatives))
    case, label = _end_to_end([rows.case for rows in tables]), _end_to_end(labels)
    group, label_group = _find_groups(schema, tables, alternatives, label)

    # Keep one of the rows that stand for the same alternative of a case in different tables.
    kept_row = None
    if len(tables) > 1:
        key = case.astype(np.int64) * len(alternatives) + label
        if copy is not None:
            key = key * (copy.max() + 1) + copy
        _, first, kept_row = np.unique(key, return_index=True, return_inverse=True)
        if (moved := group[first][kept_row] != group).any():
            raise DataError(
                f"An alternative changes its {show(schema.roles.group)} between the two tables in "
                f"{name_cases(cases[np.unique(case[moved])])}. Its shock cannot stay the same: "
                "give the moved alternative a new label."
            )
        case, label, group = case[first], label[first], group[first]

    # Give those rows their slots. Only packed slots have room for a second row of one label.
    if copy is not None:
        label_group = None
    slot, slot_groups, packed = assign_slots(case, label, group, label_group, len(cases))
    shape = (len(slot_groups), len(cases))
    label_grid = place(label, case, slot, shape) if packed else np.arange(shape[0])[:, None]
    if kept_row is not None:
        slot = slot[kept_row]

    # Make each table's grid.
    samples = []
    for rows in tables:
        slot_of_row, slot = slot[: len(rows)], slot[len(rows) :]
        grid = place_rows(rows, slot_of_row, shape)
        samples.append(
            Sample(rows, alternatives, grid, label_grid, slot_groups, packed, slot_of_row, schema)
        )
    return samples


def _end_to_end(arrays: list[Ints]) -> Ints:
    """Concatenate arrays, without copying if there is only one."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _recode(codes: Ints, labels: list[Label], known: list[Label]) -> Ints:
    return codes if labels == known else locate(labels, known)[codes]


def table_alternatives(schema: Schema, by_table: list[list[Label]]) -> list[Label]:
    """List the fitted alternatives, and then the new ones among some tables' labels."""
    present = list(dict.fromkeys(label for labels in by_table for label in labels))
    known = schema.all_labels
    where = locate(present, known)
    new = not_found(present, where)
    if new and (lacking := _lacking_for_new(schema, new)):
        raise DataError(
            f"The alternative {first_few(new)} was not in the fit, so it has no {lacking}. "
            f"{suggest(new[0], known)} To add it, use results.add_alternative({show(new[0])}, "
            "like=<a fitted alternative>)."
        )
    if len(known) > _MANY_LABELS and not schema.n_labelled:
        known = [known[k] for k in np.unique(where[where >= 0])]
    return known + new


def _lacking_for_new(schema: Schema, new: list[Label]) -> str | None:
    """Name what the model lacks for alternatives that it never saw, or None if it serves them."""
    if schema.n_labelled:
        return "constant or coefficients"
    if schema.label_groups is not None and (locate(new, list(schema.label_groups)) < 0).any():
        return "nest or position"
    # A term of only() may or may not be meant for them, unless it is the outside alternative's.
    inside = schema.inside or AlternativeSet(schema.roles.alt)
    for column in schema.generic.columns:
        named = column.applies_to
        if named and not named.complement and (named & inside).labels:
            return "place in only()"
    return None


def label_groups(schema: Schema, alternatives: list[Label]) -> Ints:
    """Return each alternative's group, in a model whose groups do not come from a column."""
    if schema.label_groups is None:
        return np.zeros(len(alternatives), dtype=np.int32)
    groups = np.array(list(schema.label_groups.values()), dtype=np.int32)
    return groups[locate(schema.stand_ins(alternatives), list(schema.label_groups))]


def _find_groups(
    schema: Schema, tables: tuple[Rows, ...], alternatives: list[Label], label: Ints
) -> tuple[Ints, Ints | None]:
    """Return each row's group, and each alternative's unless one has several groups or none."""
    if schema.group_levels is None:
        label_group = label_groups(schema, alternatives)
        return label_group.take(label), label_group
    by_table = []
    for rows in tables:
        codes, values = rows.encoded(schema.roles.group)
        where = locate(values, schema.group_levels)
        if new := not_found(values, where):
            raise DataError(
                f"Column {show(schema.roles.group)} holds {first_few(new)}, which is not a nest or "
                f"position of the fit. {suggest(new[0], schema.group_levels)}"
            )
        by_table.append(where[codes])
    group = _end_to_end(by_table)
    label_group = np.full(len(alternatives), -1, dtype=np.int32)
    label_group[label] = group
    has_one_group_each = label_group.min() >= 0 and (label_group[label] == group).all()
    return group, label_group if has_one_group_each else None


# An outside alternative that has no rows


def refuse_if_outside_left(schema: Schema, *tables: Rows) -> None:
    """Refuse to compare two tables of which only one has rows for the outside alternative.

    If the fit's own table had none, a table without them plainly offers it everywhere.
    """
    if not schema.outside_implied and len({rows.implied is None for rows in tables}) > 1:
        raise DataError(
            f"Only one of the two tables has rows for {show(schema.roles.outside)}. If it is on "
            "offer in both, list its rows in both or in neither. To withdraw it, fit with "
            "available= naming a column, and set that to 0 on its rows."
        )


def implied_notes(schema: Schema, shares: Floats) -> list[str]:
    """Return a note on how many chose an outside alternative that has no rows. Refuse if none did.

    ``shares`` are those of the labels in the fit's data.
    """
    if not schema.outside_implied:
        return []
    outside, roles = schema.roles.outside, schema.roles
    share = shares[schema.find_label(outside, "outside")]
    if not share:
        advice = suggest(outside, [label for label in schema.labels if label != outside])
        if roles.subset:
            advice += " If subset= leaves its rows out, keep them in the mask."
        raise DataError(
            f"outside= names {show(outside)}, which has no rows in {show(roles.alt)}, and nobody "
            f"chose nothing. Correct the label, or leave outside out. {advice}"
        )
    how = "has the rest of each case" if roles.shares else "is chosen where no row is"
    return [f"The table has no rows for {show(outside)}, which {how}: {share:.1%} in all."]
