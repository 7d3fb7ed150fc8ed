"""One choice a case, given by a mark on its row or by its label."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, name_cases, show, suggest
from gevlogit._types import Bools, Ints
from gevlogit.data._formula import Columns
from gevlogit.data._response._base import Choices, Response
from gevlogit.data._rows import Rows
from gevlogit.data._slots import Layout
from gevlogit.data._values import as_flags, differs_within, encode, locate


@dataclass
class OneChoice(Response):
    #: The columns in which the copies of a chosen alternative must agree.
    attributes: list[Any]

    def choices(self, layout: Layout) -> Choices:
        rows, values = layout.rows, self.values(layout.rows)
        if not self.roles.long:
            return self._named(layout, *encode(values))
        flags = as_flags(values)
        if rows.implied is not None:
            marked = np.bincount(rows.case, (flags > 0) & ~rows.implied) > 0
            flags = np.where(rows.implied, ~marked[rows.case], flags)
        picked = np.flatnonzero(flags > 0)
        marks = np.bincount(rows.case[picked], minlength=layout.n_cases)
        are_flags = flags.min() >= 0
        if not (are_flags and (marks == 1).all()):
            codes, labels = encode(values)
            varies = differs_within(rows.case, codes)
            are_labels = (locate(labels, layout.alternatives) >= 0).all()
            if not varies.any() and (are_labels or not are_flags):
                by_case = np.zeros(layout.n_cases, dtype=codes.dtype)
                by_case[rows.case] = codes
                return self._named(layout, by_case, labels)
            if not are_flags:
                raise self._not_marks(rows, values[flags < 0].iloc[0], rows.case[varies])
        return self._marked(layout, picked, marks)

    def chosen_rows(self, get: Columns, case: Ints) -> Bools:
        """Which of some whole cases' rows are chosen, before any check."""
        values = pd.Series(self.factor.evaluate(get, len(case)))
        (codes, named), (own, labels) = encode(values), encode(get(self.roles.alt))
        flags, where = as_flags(values), np.append(locate(named, labels), -1)[codes]
        varies = differs_within(case[codes >= 0], codes[codes >= 0]).any()
        if varies or not ((flags < 0).any() or (where[codes >= 0] >= 0).all()):
            return np.asarray(flags > 0)
        return np.asarray((where == own) & (own >= 0))

    def without_rows(self, get: Columns, case: Ints, gone: Bools) -> tuple[Ints, dict[Any, Any]]:
        chosen = self.chosen_rows(get, case)
        return np.setdiff1d(case[chosen], case[chosen & ~gone]), {}

    def _marked(self, layout: Layout, picked: Ints, marks: Ints) -> Choices:
        """``picked`` are the marked rows, and ``marks`` counts them by case."""
        rows = layout.rows
        self._check_on_offer(rows, as_flags)
        if rows.copies is not None and (marks > 1).any():
            picked = self._first_copies(rows, picked)
            marks = np.bincount(rows.case[picked], minlength=layout.n_cases)
        if (marks > 1).any():
            raise DataError(
                f"Several rows are marked chosen in {name_cases(rows.cases[marks > 1])}. Mark one "
                f"row a case in {self.name}, check that case= tells choices apart (it may list "
                "several columns), or pass counts=True for grouped data."
            )
        self._check_some_chosen(rows.cases, marks)
        slot = np.empty(layout.n_cases, dtype=np.intp)
        slot[rows.case[picked]] = layout.slot_of_row[picked]
        return Choices(np.arange(layout.n_cases), slot)

    def _named(self, layout: Layout, codes: Ints, labels: list[Any]) -> Choices:
        where = locate(labels, layout.alternatives)[codes]
        hit = (layout.label_grid == where) & (layout.grid >= 0)
        absent = ~hit.any(axis=0)
        if absent.any():
            first = np.flatnonzero(absent)[0]
            label = labels[codes[first]]
            hint = suggest(label, layout.alternatives) if where[first] < 0 else ""
            raise DataError(
                f"The chosen alternative is not on offer in {name_cases(layout.cases[absent])} "
                f"(the first has {show(label)} in {self.name}). Correct the response or the "
                f"availability. {hint}".strip()
            )
        if layout.rows.copies is not None:
            self._first_copies(layout.rows, layout.grid[hit])
        return Choices(np.arange(layout.n_cases), hit.argmax(axis=0))

    def _first_copies(self, rows: Rows, picked: Ints) -> Ints:
        """The chosen rows, less further copies of an alternative, which are the same choice."""
        codes, labels = rows.encoded(self.roles.alt)
        key = rows.case[picked].astype(np.int64) * len(labels) + codes[picked]
        _, first, own = np.unique(key, return_index=True, return_inverse=True)
        names = [*self.attributes, self.roles.offset, self.roles.group]
        for name in (name for name in names if name is not None):
            values = pd.factorize(rows.column(name).take(picked))[0]
            unlike = np.unique(rows.case[picked][values != values[first][own]])
            if len(unlike):
                raise DataError(
                    "The chosen alternative is on several rows of "
                    f"{name_cases(rows.cases[unlike])}, and they differ in {show(name)}. Remove "
                    "the duplicate rows, or mark only the chosen one with 1 and all others with 0."
                )
        return picked[first]

    def _not_marks(self, rows: Rows, odd: Any, varying: Ints) -> DataError:
        return DataError(
            f"The response {self.name} holds {show(odd)} and varies within "
            f"{name_cases(rows.cases[np.unique(varying)])}. Use 1/0, True/False, yes/no or the "
            "chosen label on every row. For ranks pass ranks=True, and for shares shares=True, "
            "after dividing percentages by 100. Only if it is how many chose each row, pass "
            "counts=True. The worst of a best-worst task goes in a column of its own, worst=."
        )
