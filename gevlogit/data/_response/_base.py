"""What every kind of response tells, and the checks that the kinds share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, name_cases, show
from gevlogit._types import Floats, Ints
from gevlogit.data._formula import Factor
from gevlogit.data._roles import Roles
from gevlogit.data._rows import Rows
from gevlogit.data._slots import Layout
from gevlogit.data._values import Levels, count_labels, encode


@dataclass
class Choices:
    """One entry per chosen (case, slot), sorted by case. ``count`` is None if each case has one."""

    case: Ints
    slot: Ints
    count: Floats | None = None

    @property
    def choosers(self) -> Floats:
        """How many of its case's choosers made each choice."""
        return np.ones(len(self.case)) if self.count is None else self.count


@dataclass
class Response(ABC):
    """The left side of a formula, read as observations."""

    factor: Factor
    roles: Roles

    #: Whether a case holds the choices of several choosers.
    grouped: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return self.factor.name

    @abstractmethod
    def choices(self, layout: Layout) -> Choices:
        """The chosen slots, checked."""

    def choosers(self, rows: Rows) -> Floats:
        """How many choosers each case stands for, before any weights."""
        return np.ones(len(rows.cases))

    def data_columns(self) -> list[Any]:
        return self.factor.data_columns()

    def complete_columns(self) -> list[Any]:
        """The columns in which a blank loses the case."""
        return self.data_columns()

    def main_column(self) -> Any:
        """The column whose blanks may show a slip in the coding; None if no one column is it."""
        return self.data_columns()[0]

    def alternatives(self, rows: Rows) -> tuple[Levels, Counter[Any]]:
        """With one row per chooser, the alternatives and the rows that name each."""
        values = self.values(rows)
        codes, labels = encode(values)
        return Levels.of(values, labels), count_labels(codes, labels)

    def default_base(self) -> int:
        return 0

    def looks_like(self, rows: Rows) -> str | None:
        """Another coding that the values may be in, although `choices` would accept them."""
        return None

    def doubts(self, coding: str | None, n_cases: int) -> tuple[list[str], list[str]]:
        """Notes, given that so many cases look like a coding: those to warn of, and the others."""
        return [], []

    def values(self, rows: Rows) -> pd.Series:
        """The left side on the rows in use."""
        return pd.Series(self.factor.evaluate(rows.column, len(rows)))

    def _on_closed_rows(self, rows: Rows, read: Callable[[pd.Series], Floats]) -> Floats:
        if not len(rows.closed):
            return np.empty(0)
        return read(pd.Series(self.factor.evaluate(rows.closed_column, len(rows.closed))))

    def _check_on_offer(self, rows: Rows, read: Callable[[pd.Series], Floats]) -> None:
        self._refuse_closed(rows, rows.closed_case[self._on_closed_rows(rows, read) > 0])

    def _refuse_closed(self, rows: Rows, cases: Ints) -> None:
        if len(cases):
            roles = self.roles
            what = "row" if roles.long else "alternative"
            column = f"the available column {show(roles.available)}" if roles.long else "available="
            raise DataError(
                f"The chosen {what} is not on offer in "
                f"{name_cases(rows.cases[np.unique(cases)])}. Correct the response or {column}."
            )

    def _check_some_chosen(self, rows: Rows, marks: Ints) -> None:
        if not marks.all():
            remedy = (
                "Mark the chosen row, add a row for choosing nothing, or leave those cases out. "
                f"If an id is mistyped, correct it in column {show(self.roles.case)}."
                if self.roles.long
                else f"All of {self.name} are 0 there: leave those rows out."
            )
            raise DataError(f"Nothing is chosen in {name_cases(rows.cases[marks == 0])}. {remedy}")
