"""Answers by case for a Dask DataFrame, which are computed partition by partition."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._limits import check_cells
from gevlogit._types import Floats
from gevlogit.data._partitions import Partitions
from gevlogit.data._rows import Needs, Rows
from gevlogit.data._sample import read_samples
from gevlogit.data._schema import Schema
from gevlogit.data._values import label_index
from gevlogit.estimation._model import Model
from gevlogit.prediction._pieces import inspect, new_partitions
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
    source, needs = new_partitions(model.schema, frame, question.response)
    alternatives = inspect(model.schema, needs, source.tables).alternatives
    task = _Task(model, full, question, model.schema, needs, alternatives)
    return source.lazy(task, by_row=question.by_row is not None)
