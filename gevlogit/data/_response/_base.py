"""What every kind of response tells, and the checks that the kinds share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, name_cases, show, suggest
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._formula import Columns, Factor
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


#: The turn of a slot that is never picked.
NEVER = np.iinfo(np.int32).max


@dataclass
class Stages:
    """Choices made in turn, each from the alternatives that the earlier ones leave."""

    #: (slot, case): the stage at which a slot is picked, from 0.
    turn: Ints
    #: The stage that picks the worst, if any does.
    worst: int | None = None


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
        """The chosen slots, checked. Of choices made in turn, these are the first."""

    def stages(self, layout: Layout) -> Stages | None:
        """All the choices of a response that makes several in turn."""
        return None

    @abstractmethod
    def without_rows(self, get: Columns, case: Ints, gone: Bools) -> tuple[Ints, dict[Any, Any]]:
        """The cases that are lost if some of their rows go, and the columns that then change."""

    def choosers(self, rows: Rows) -> Floats:
        """How many choosers each case stands for, before any weights."""
        return np.ones(len(rows.cases))

    def data_columns(self) -> list[Any]:
        return self.factor.data_columns()

    def complete_columns(self) -> list[Any]:
        """The columns in which a blank loses the case."""
        return self.data_columns()

    def partial_columns(self) -> list[Any]:
        """The columns in which a case is lost only if all its rows are blank."""
        return []

    def alternatives(self, rows: Rows) -> tuple[Levels, Counter[Any]]:
        """With one row per chooser, the alternatives and the rows that name each."""
        values = self.values(rows)
        codes, labels = encode(values)
        return Levels.of(values, labels), count_labels(codes, labels)

    def default_base(self) -> int:
        return 0

    def patterns(self, rows: Rows) -> Counter[Any]:
        """Count what `check_patterns` needs of some cases. The counts of chunks add up."""
        return Counter()

    def check_patterns(self, patterns: Counter[Any], as_given: bool) -> list[str]:
        """Refuse another kind of response, unless it is to be taken ``as_given``. Return notes."""
        return []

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

    def _check_some_chosen(self, cases: pd.Index, marks: Ints) -> None:
        if marks.all():
            return
        roles, where = self.roles, name_cases(cases[marks == 0])
        if not roles.long:
            remedy = f"All of {self.name} are 0 there: leave those rows out."
        elif roles.outside is None and roles.response_option is None:
            remedy = (
                "Mark the chosen row, pass outside='none' if they chose none of the rows, or leave "
                "those cases out."
            )
        else:
            remedy = f"Mark a row in {self.name}, or leave those cases out."
        raise DataError(f"Nothing is chosen in {where}. {remedy}")

    def _refuse_implied(self, rows: Rows, what: str) -> None:
        if rows.implied is not None:
            outside = self.roles.outside
            listed = [label for label in rows.encoded(self.roles.alt)[1] if label != outside]
            raise DataError(
                f"outside= names {show(outside)}, which has no rows, so the table does not say "
                f"{what}. Add its rows, or correct the label. {suggest(outside, listed)}"
            )

    def _needs_whole_cases(self, remedy: str) -> DataError:
        return DataError(
            f"subset= leaves out rows that {self.name} picks. With {self.roles.response_option}, "
            f"dropping those cases would bias the estimates. Leave out whole cases. Or: {remedy}"
        )
