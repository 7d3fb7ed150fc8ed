"""The design as a function of the data, on the alternatives that are on offer."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, show
from gevlogit._types import Bools, Ints
from gevlogit.data._formula import Part
from gevlogit.data._formula._factor import Factor
from gevlogit.data._values import Levels, as_variable, holds_labels
from gevlogit.prediction import _column_response
from gevlogit.prediction._scenario import Scenario

_MOST_LEVELS = 100

#: Something about a column that only the whole table can tell.
Question = Callable[["Covariates", Any], Any]
Answers = Mapping[tuple[Question, Any], Any]


@dataclass(kw_only=True)
class Covariates(_column_response.Covariates):
    """A table with an entry for each case and alternative on offer, sorted by case."""

    case: Ints
    #: The cells of each column that no utility reads, as far as they have been looked for.
    unread_cells: dict[Any, Bools] = field(default_factory=dict)
    #: For a partition, what the whole table answers to each question about each column.
    whole: Answers | None = None

    @classmethod
    def of(cls, scenario: Scenario, whole: Answers | None = None) -> Covariates:
        rows = scenario.sample.grid.T[scenario.offered]

        @cache
        def read(name: Any) -> pd.Series:
            return scenario.sample.rows.column(name).take(rows).reset_index(drop=True)

        case = np.nonzero(scenario.offered)[0]
        return cls(scenario.schema, read, scenario.labels[scenario.offered], case=case, whole=whole)

    def __len__(self) -> int:
        return len(self.case)

    def ask(self, question: Question, column: Any) -> Any:
        """The whole table's answer, for its own values and not for any that were set."""
        if self.whole is None:
            return question(self.unchanged(), column)
        return self.whole[question, column]

    def parts(self) -> list[tuple[int, Part]]:
        """Each part of the formula, with the number of its first design column."""
        return self.schema.numbered_parts()

    def levels(self, column: Any) -> tuple[list[Any], int] | None:
        """The values of a column of labels and the position of their base; None for numbers."""
        for factor in self.factors(column):
            if factor.is_column and factor.levels is not None:
                return factor.levels, self.base(factor)
        if (seen := self.ask(labels_seen, column)) is None:
            return None
        levels = seen.values
        if len(levels) > _MOST_LEVELS:
            raise DataError(
                f"Column {show(column)} is not numeric and has {len(levels):,} values, too many "
                "to compare. Put the numbers that the formula makes from it in a column."
            )
        return levels, 0

    def base(self, factor: Factor) -> int:
        """The level that the coding leaves out, or else the first."""
        assert factor.levels is not None
        coded = np.zeros(len(factor.levels), dtype=bool)
        for part in self.schema.parts:
            for f, pick in (piece for column in part.columns for piece in column.pieces):
                if part.factors[f].name == factor.name:
                    coded |= np.asarray(pick) != 0
        return int(coded.argmin())

    def steady(self, values: Any) -> bool:
        """Whether the values are the same throughout each case."""
        return bool(((values[1:] == values[:-1]) | (self.case[1:] != self.case[:-1])).all())

    def is_chooser(self, column: Any) -> bool:
        """Whether the column describes choosers, and so moves for all alternatives at once."""
        schema = self.schema
        if not schema.roles.long or column in schema.chooser_columns():
            return True
        return self.ask(is_steady, column)


def is_steady(covariates: Covariates, column: Any) -> bool:
    """Whether a column that the formula leaves undecided never varies within a case."""
    undecided = column in covariates.schema.needs(response=False).maybe_by_case
    return undecided and covariates.steady(covariates.read(column).to_numpy())


def labels_seen(covariates: Covariates, column: Any) -> Levels | None:
    """The values of a column that the formula takes as labels; None for one of numbers."""
    values, factors = covariates.read(column), covariates.factors(column)
    as_numbers = not factors or any(factor.reads_numbers(column) for factor in factors)
    if as_numbers or not holds_labels(values):
        values = as_variable(values)
    return None if values.dtype.kind == "f" else Levels.of(values)
