"""Answers by case for a Dask DataFrame, which are computed partition by partition."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import first_few, warn
from gevlogit._types import Floats
from gevlogit.data._limits import check_cells
from gevlogit.data._partitions import Partitions, some
from gevlogit.data._rows import Losses, Needs, Rows, check_some_left
from gevlogit.data._sample import read_samples
from gevlogit.data._spec import Spec
from gevlogit.data._table import column_names
from gevlogit.data._values import label_index, sort_labels
from gevlogit.results._scenario import Predictor, Scenario


@dataclass
class Question:
    """What to ask of a scenario, and what putting partitions' answers together must know."""

    answer: Callable[[Scenario], Any]
    response: bool = False
    #: The entry of a table of cases × alternatives for an alternative that is not on offer.
    fill: float = np.nan
    #: The name of an answer that has a value for each row of the table.
    by_row: str | None = None


def _look(spec: Spec, needs: Needs, table: pd.DataFrame) -> tuple[Losses, list[Any]] | None:
    if not len(table):
        return None
    rows = Rows(table, needs)
    return rows.losses, read_samples(spec, rows)[0].alternatives if len(rows) else []


def _survey(source: Partitions, needs: Needs) -> tuple[Losses, list[Any]]:
    """What reading the whole table loses, and the alternatives that its answers cover."""
    spec = source.spec
    found = some(source.map(partial(_look, spec, needs)))
    losses = sum((own for own, _ in found), Losses())
    seen = {label for _, labels in found for label in labels}
    check_some_left(len(seen), [losses])
    known = [label for label in [*spec.labels, *spec.added] if label in seen]
    return losses, known + sort_labels(seen.difference(known))


@dataclass
class _Task:
    predictor: Predictor
    full: Floats
    question: Question
    spec: Spec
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
        scenario = Scenario(self.predictor, read_samples(self.spec, rows)[0], self.full, number)
        found = question.answer(scenario)
        if found.ndim == 1 or not found.columns.equals(scenario.alternatives):
            return found
        shape = (len(found), len(self.alternatives))
        check_cells("A table of cases by alternatives", shape, "Use smaller partitions.")
        columns = label_index(self.alternatives, found.columns.name)
        return found.reindex(columns=columns, fill_value=question.fill)


def for_own_data(predictor: Predictor, full: Floats, source: Partitions, question: Question) -> Any:
    """The answers for the cases that were fitted, whose losses the fit has reported."""
    spec = source.spec
    task = _Task(predictor, full, question, spec, spec.needs(True), [*spec.labels, *spec.added])
    return source.lazy(task, by_row=question.by_row is not None)


def for_new_data(predictor: Predictor, full: Floats, frame: Any, question: Question) -> Any:
    """The table is read through once now, since a worker's warnings would not reach the caller."""
    spec = predictor.spec
    if spec.array_names is not None:
        frame = frame.rename(columns={name: str(name) for name in frame.columns})
    present = column_names(frame)
    needs = spec.needs(question.response, present)
    used = [name for name in spec.used_columns() if name in present]
    required = [needs.case, needs.available, *needs.by_row, *needs.by_case]
    source = Partitions(spec, frame, used + [name for name in required if name is not None])
    source.check_rowwise()
    losses, alternatives = _survey(source, needs)
    losses.report()
    if pooled := [f.name for part in spec.parts for f in part.factors if not f.rowwise]:
        warn(
            f"{first_few(pooled)} depends on other rows than its own, and is computed afresh from "
            "this table. To keep the fit's own mean or spread, use center() or standardize().",
            ValueWarning,
        )
    task = _Task(predictor, full, question, spec, needs, alternatives)
    return source.lazy(task, by_row=question.by_row is not None)
