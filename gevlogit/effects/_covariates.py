"""The design as a function of the data, on the alternatives that are on offer."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, show
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._formula import Among, Part
from gevlogit.data._formula._code import Columns
from gevlogit.data._formula._factor import Factor
from gevlogit.data._schema import Schema
from gevlogit.data._values import Levels, as_variable, holds_labels
from gevlogit.effects._derivative import derivative
from gevlogit.prediction._curve import check_followed
from gevlogit.prediction._scenario import DesignColumns, Scenario

_MOST_LEVELS = 100

#: Something about a column that only the whole table can tell.
Question = Callable[["Covariates", Any], Any]
Answers = Mapping[tuple[Question, Any], Any]


@dataclass
class _Given(Factor):
    """Stands in for a factor with values worked out already."""

    values: Any = None

    def coded(self, get: Columns, n_rows: int) -> Any:
        return self.values


@dataclass
class Covariates:
    """A table with an entry for each case and alternative on offer, sorted by case."""

    schema: Schema
    read: Columns
    case: Ints
    #: Each entry's position in the scenario's alternatives.
    label: Ints
    #: Data columns, and the level codes of factors by name, that replace the table's own.
    columns: Mapping[Any, pd.Series] = field(default_factory=dict)
    codes: Mapping[str, Ints] = field(default_factory=dict)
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
        return cls(scenario.schema, read, case, scenario.labels[scenario.offered], whole=whole)

    def __len__(self) -> int:
        return len(self.case)

    def ask(self, question: Question, column: Any) -> Any:
        """The whole table's answer, for its own values and not for any that were set."""
        if self.whole is None:
            return question(self.unchanged(), column)
        return self.whole[question, column]

    def get(self, name: Any) -> pd.Series:
        return self.columns[name] if name in self.columns else self.read(name)

    def numbers(self, name: Any) -> Floats:
        return as_variable(self.get(name)).to_numpy(dtype=float)

    def with_column(self, name: Any, values: Any) -> Covariates:
        """With a data column set to one value, or to one for each entry."""
        if not isinstance(values, np.ndarray):
            values = pd.Series([values]).take(np.zeros(len(self), dtype=np.intp)).array
        stale = [factor.name for factor in self.factors(name)]
        return replace(
            self,
            columns={**self.columns, name: pd.Series(values, name=name)},
            codes={key: codes for key, codes in self.codes.items() if key not in stale},
        )

    def with_codes(self, factor: Factor, codes: Any) -> Covariates:
        return replace(self, codes={**self.codes, factor.name: np.broadcast_to(codes, len(self))})

    def unchanged(self) -> Covariates:
        """With the table's own values in place of any that were set."""
        return replace(self, columns={}, codes={})

    def coded(self, factor: Factor) -> Any:
        known = self.codes.get(factor.name)
        return factor.coded(self.get, len(self)) if known is None else known

    def parts(self) -> list[tuple[int, Part]]:
        """Each part of the formula, with the number of its first design column."""
        return self.schema.numbered_parts()

    def factors(self, column: Any) -> list[Factor]:
        return [
            factor for part in self.schema.parts for factor in part.factors if factor.uses(column)
        ]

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

    def _build(
        self, first: int, part: Part, which: list[int], given: Mapping[int, Any]
    ) -> DesignColumns:
        factors = list(part.factors)
        for f in {f for k in which for f, _ in part.columns[k].pieces}:
            check_followed(factors[f])
            values = given[f] if f in given else self.coded(factors[f])
            factors[f] = _Given(
                "", levels=factors[f].levels, parameters=factors[f].parameters, values=values
            )
        built = replace(part, factors=factors).design(self.get, len(self), which)
        return {self.schema.column_key(first + k, name): values for k, name, values in built}

    def among(self, among: Among | None) -> Bools:
        """The entries of some alternatives; None stands for all."""
        return np.ones(len(self), dtype=bool) if among is None else among.rows(self.get(among.alt))

    def offsets(self) -> Iterator[tuple[Any, Bools]]:
        """Each offset column, and the entries that it applies to."""
        for label, name in self.schema.roles.offsets().items():
            every = self.among(self.schema.inside)
            yield (
                name,
                every if label is None else self.label == self.schema.find_label(label, "offset"),
            )

    def design(self, columns: Collection[Any] | None = None) -> DesignColumns:
        """The design columns that depend on these data columns; by default all."""
        found: DesignColumns = {}
        for first, part in self.parts():
            which = list(range(len(part.columns)))
            if columns is not None:
                which = sorted({k for name in columns for k in part.using(name)})
            found.update(self._build(first, part, which, {}))
        if any(columns is None or name in columns for name, _ in self.offsets()):
            terms = [np.where(applies, self.numbers(name), 0.0) for name, applies in self.offsets()]
            found[self.schema.n_generic - 1] = np.sum(terms, axis=0)
        return found

    def design_with(self, factor: Factor, values: Any = None) -> DesignColumns:
        """The design columns that hold a factor, with ``values`` in its place if they are given."""
        for first, part in self.parts():
            for f, other in enumerate(part.factors):
                if other is factor:
                    which = [k for k, c in enumerate(part.columns) if f in dict(c.pieces)]
                    return self._build(first, part, which, {} if values is None else {f: values})
        raise KeyError(factor.name)

    def slope(self, column: Any) -> DesignColumns:
        """The derivative of the design in a numeric column, by the product rule. Steps are flat."""
        found: DesignColumns = {}
        for factor in self.factors(column):
            if factor.levels is None:
                for k, values in self.design_with(factor, self._slope_of(factor, column)).items():
                    found[k] = found.get(k, 0.0) + values
        for name, applies in self.offsets():
            if name == column:
                k = self.schema.n_generic - 1
                found[k] = found.get(k, 0.0) + 1.0 * applies
        return found

    def _slope_of(self, factor: Factor, column: Any) -> Floats:
        if factor.is_column:
            return np.ones((len(self), 1))
        if (exact := factor.slope(self.get, len(self), column)) is not None:
            return exact
        at: Callable[[Floats], Floats] = lambda x: self.with_column(column, x).coded(factor)  # noqa: E731
        return derivative(at, self.numbers(column))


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
