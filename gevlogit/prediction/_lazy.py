"""Answers by case for a Dask DataFrame, which are computed partition by partition."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import name_cases, warn
from gevlogit._types import Floats
from gevlogit.data._census import Census
from gevlogit.data._formula import warn_of_pooled_terms
from gevlogit.data._limits import check_cells
from gevlogit.data._outside_checks import outside_signs, report_outside
from gevlogit.data._partitions import Partitions, some
from gevlogit.data._rows import Needs, Rows, check_some_left
from gevlogit.data._sample import read_samples
from gevlogit.data._schema import Schema
from gevlogit.data._table import column_names
from gevlogit.data._values import label_index, sort_labels
from gevlogit.estimation._model import Model
from gevlogit.prediction._scenario import Scenario


@dataclass
class Question:
    """What to ask of a scenario, and what putting partitions' answers together must know."""

    answer: Callable[[Scenario], Any]
    response: bool = False
    #: The entry of a table of cases × alternatives for an alternative that is not on offer.
    fill: float = np.nan
    #: The name of an answer that has a value for each row of the table.
    by_row: str | None = None


@dataclass
class _Look:
    """What a partition of new data holds."""

    census: Census
    alternatives: list[Any] = field(default_factory=list)
    #: A few cases that offer several nests, where no case of the fit did.
    meetings: list[Any] = field(default_factory=list)
    outside_signs: set[str] = field(default_factory=set)


def _look(model: Model, needs: Needs, table: pd.DataFrame) -> _Look | None:
    if not len(table):
        return None
    rows, nesting = Rows(table, needs), model.nesting
    if not len(rows):
        return _Look(Census.of(rows))
    (sample,) = read_samples(model.schema, rows)
    found = _Look(Census.of(rows), sample.alternatives, outside_signs=outside_signs(rows))
    if nesting.apart:
        mixed = nesting.meetings(sample.slot_groups, sample.grid >= 0)
        found.meetings = list(rows.cases[mixed][:5])
    return found


def _alternatives(schema: Schema, looks: list[_Look]) -> list[Any]:
    seen = {label for look in looks for label in look.alternatives}
    known = [label for label in [*schema.labels, *schema.added] if label in seen]
    return known + sort_labels(seen.difference(known))


def _report(schema: Schema, looks: list[_Look]) -> None:
    """Refuse, or warn of, what one would in the whole table."""
    census = Census.merged([look.census for look in looks])
    census.losses.report()
    check_some_left(census.n_cases, [census.losses])
    schema.report_repeats(census, len(_alternatives(schema, looks)))
    warn_of_pooled_terms(*schema.parts)
    signs = set().union(*(look.outside_signs for look in looks))
    report_outside(schema, signs, list(census.offered))
    if meetings := [case for look in looks for case in look.meetings]:
        warn(
            f"Several nests are on offer together, as in {name_cases(meetings[:5])}. No case of "
            "the fit had that, so these answers rest on a value of delta that was never estimated.",
            ValueWarning,
        )


@dataclass
class _Task:
    model: Model
    full: Floats
    question: Question
    schema: Schema
    needs: Needs
    alternatives: list[Any]

    def __call__(self, number: int, table: pd.DataFrame) -> Any:
        question = self.question
        if not len(table):
            return None
        rows = Rows(table, self.needs)
        if not len(rows):
            by_row = question.by_row
            return None if by_row is None else pd.Series(np.nan, table.index, name=by_row)
        scenario = Scenario(
            self.model, read_samples(self.schema, rows)[0], self.full, partition=number
        )
        found = question.answer(scenario)
        if found.ndim == 1 or not found.columns.equals(scenario.alternatives):
            return found
        shape = (len(found), len(self.alternatives))
        check_cells("A table of cases by alternatives", shape, "Use smaller partitions.")
        columns = label_index(self.alternatives, found.columns.name)
        return found.reindex(columns=columns, fill_value=question.fill)


def for_own_data(model: Model, full: Floats, source: Partitions, question: Question) -> Any:
    """The answers for the cases that were fitted, whose losses the fit has reported."""
    schema = source.schema
    task = _Task(model, full, question, schema, schema.needs(True), [*schema.labels, *schema.added])
    return source.lazy(task, by_row=question.by_row is not None)


def for_new_data(model: Model, full: Floats, frame: Any, question: Question) -> Any:
    """The table is read through once now, since a worker's warnings would not reach the caller."""
    schema = model.schema
    if schema.array_names is not None:
        frame = frame.rename(columns={name: str(name) for name in frame.columns})
    present = column_names(frame)
    # Oddities are judged here, on the whole table, and not by each partition.
    needs = replace(schema.needs(question.response, present), new_data=False)
    used = [name for name in schema.used_columns() if name in present]
    required = [needs.case, needs.available, *needs.by_row, *needs.by_case, *needs.some_row]
    source = Partitions(schema, frame, used + required)
    source.check_rowwise()
    looks = some(source.map(partial(_look, model, needs)))
    _report(schema, looks)
    task = _Task(model, full, question, schema, needs, _alternatives(schema, looks))
    return source.lazy(task, by_row=question.by_row is not None)
