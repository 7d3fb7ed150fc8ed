"""Responses of one chooser a case: a choice, a ranking, or the best and the worst.

The last two are several choices in turn, each from the alternatives that the earlier ones leave.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, name_cases, show, suggest
from gevlogit._types import Bools, ColumnName, Floats, Ints, Label
from gevlogit.data._formula._code import ColumnReader
from gevlogit.data._ids import differs_within
from gevlogit.data._labels import Levels, encode, locate
from gevlogit.data._response._base import (
    NEVER,
    Choices,
    Response,
    Stages,
    SubsetEffect,
    cases_left_without,
)
from gevlogit.data._rows import Rows
from gevlogit.data._slots import Layout
from gevlogit.data._values import as_flags, as_numbers


def _are_labels(case: Ints, codes: Ints, where: Ints, flags: Floats) -> bool:
    """Tell whether a response names the chosen alternative, and does not mark its row.

    It does if it never varies within a case, and its values are all alternatives or not all marks.
    ``codes`` and ``flags`` are by row, and ``where`` places each value among the alternatives.
    """
    is_given = codes >= 0
    if differs_within(case[is_given], codes[is_given]).any():
        return False
    return bool((where >= 0).all() or (flags < 0).any())


@dataclass
class OneChoice(Response):
    """One choice a case, given by a mark on its row or by its label on all the case's rows."""

    #: The columns in which the copies of a chosen alternative must agree.
    attributes: list[ColumnName]

    def choices(self, layout: Layout) -> Choices:
        """Find each case's chosen slot, from marks or from labels."""
        rows, values = layout.rows, self.values(layout.rows)
        if not self.roles.long:
            return self._from_labels(layout, *encode(values))

        flags = as_flags(values)
        if rows.implied is not None:
            # The outside alternative is chosen where no row is.
            has_mark = np.bincount(rows.case, (flags > 0) & ~rows.implied) > 0
            flags = np.where(rows.implied, ~has_mark[rows.case], flags)
        marked = np.flatnonzero(flags > 0)
        n_marked = np.bincount(rows.case[marked], minlength=layout.n_cases)
        are_flags = flags.min() >= 0
        if are_flags and (n_marked == 1).all():
            return self._from_marks(layout, marked, n_marked)

        codes, labels = encode(values)
        if _are_labels(rows.case, codes, locate(labels, layout.alternatives), flags):
            by_case = np.zeros(layout.n_cases, dtype=codes.dtype)
            by_case[rows.case] = codes
            return self._from_labels(layout, by_case, labels)
        if are_flags:
            return self._from_marks(layout, marked, n_marked)
        varying = np.unique(rows.case[differs_within(rows.case, codes)])
        raise DataError(
            f"The response {self.name} holds {show(values[flags < 0].iloc[0])} and varies within "
            f"{name_cases(rows.cases[varying])}. Use 1/0, True/False, yes/no "
            "or the chosen label on every row. For ranks pass ranks=True, and for shares "
            "shares=True, after dividing percentages by 100. Only if it is how many chose each "
            "row, pass counts=True. The worst of a best-worst task goes in a column of its own, "
            "worst=."
        )

    def _from_marks(self, layout: Layout, marked: Ints, n_marked: Ints) -> Choices:
        """Find the choices from the rows that are ``marked``, which ``n_marked`` counts by case."""
        rows = layout.rows
        self._check_on_offer(rows, as_flags)
        if rows.copies is not None and (n_marked > 1).any():
            marked = self._first_copies(rows, marked)
            n_marked = np.bincount(rows.case[marked], minlength=layout.n_cases)
        if (n_marked > 1).any():
            raise DataError(
                f"Several rows are marked chosen in {name_cases(rows.cases[n_marked > 1])}. Mark "
                f"one row a case in {self.name}, check that case= tells choices apart (it may list "
                "several columns), or pass counts=True for grouped data."
            )
        self._check_some_chosen(rows.cases, n_marked)
        slot = np.empty(layout.n_cases, dtype=np.intp)
        slot[rows.case[marked]] = layout.slot_of_row[marked]
        return Choices(np.arange(layout.n_cases), slot)

    def _from_labels(self, layout: Layout, codes: Ints, labels: list[Label]) -> Choices:
        """Find the choices from each case's label, given as its code among ``labels``."""
        chosen = locate(labels, layout.alternatives)[codes]
        is_chosen = (layout.label_grid == chosen) & (layout.grid >= 0)
        not_on_offer = ~is_chosen.any(axis=0)
        if not_on_offer.any():
            first = not_on_offer.argmax()
            label = labels[codes[first]]
            hint = suggest(label, layout.alternatives) if chosen[first] < 0 else ""
            raise DataError(
                "The chosen alternative is not on offer in "
                f"{name_cases(layout.cases[not_on_offer])} (the first has {show(label)} in "
                f"{self.name}). Correct the response or the availability. {hint}".strip()
            )
        if layout.rows.copies is not None:
            self._first_copies(layout.rows, layout.grid[is_chosen])
        return Choices(np.arange(layout.n_cases), is_chosen.argmax(axis=0))

    def _first_copies(self, rows: Rows, chosen: Ints) -> Ints:
        """Keep one of the ``chosen`` rows for each alternative. Refuse copies that differ."""
        codes, labels = rows.encoded(self.roles.alt)
        key = rows.case[chosen].astype(np.int64) * len(labels) + codes[chosen]
        _, first, alternative = np.unique(key, return_index=True, return_inverse=True)
        names = [*self.attributes, self.roles.offset, self.roles.group]
        for name in (name for name in names if name is not None):
            values = pd.factorize(rows.column(name).take(chosen))[0]
            unlike = np.unique(rows.case[chosen][differs_within(alternative, values)])
            if len(unlike):
                raise DataError(
                    "The chosen alternative is on several rows of "
                    f"{name_cases(rows.cases[unlike])}, and they differ in {show(name)}. Remove "
                    "the duplicate rows, or mark only the chosen one with 1 and all others with 0."
                )
        return chosen[first]

    def chosen_rows(self, get: ColumnReader, case: Ints) -> Bools:
        """Mark the chosen rows of some whole cases, before any check."""
        values = self._evaluate(get, len(case))
        flags, (codes, named) = as_flags(values), encode(values)
        alternative, alternatives = encode(get(self.roles.alt))
        where = locate(named, alternatives)
        if _are_labels(case, codes, where, flags):
            return np.asarray((np.append(where, -1)[codes] == alternative) & (alternative >= 0))
        return np.asarray(flags > 0)

    def without_rows(self, get: ColumnReader, case: Ints, gone: Bools) -> SubsetEffect:
        """Lose the cases whose chosen row goes."""
        return cases_left_without(case, self.chosen_rows(get, case), gone), {}


@dataclass
class BestWorst(OneChoice):
    """The best alternative, and then the worst of the rest, chosen with the utilities negated."""

    worst: OneChoice

    def choices(self, layout: Layout) -> Choices:
        self._refuse_implied(layout.rows, "whether it is the best or the worst")
        return super().choices(layout)

    def stages(self, layout: Layout) -> Stages:
        """Find the best and the worst, which must differ."""
        best, worst = self.choices(layout), self.worst.choices(layout)
        same = best.slot == worst.slot
        if same.any():
            raise DataError(
                f"The same alternative is the best in {self.name} and the worst in "
                f"{self.worst.name} in {name_cases(layout.cases[same])}. Correct one of them, or "
                "leave those cases out."
            )
        turn = np.full(layout.grid.shape, NEVER, dtype=np.int32)
        turn[best.slot, best.case] = 0
        turn[worst.slot, worst.case] = 1
        return Stages(turn, worst=1)

    def data_columns(self) -> list[ColumnName]:
        return super().data_columns() + self.worst.data_columns()

    def alternatives(self, rows: Rows) -> tuple[Levels, Counter[Label]]:
        best, n_best = super().alternatives(rows)
        worst, n_worst = self.worst.alternatives(rows)
        return Levels.merged([best, worst]), n_best + n_worst

    def without_rows(self, get: ColumnReader, case: Ints, gone: Bools) -> SubsetEffect:
        """Refuse to leave out a row that is the best or the worst."""
        if (gone & (self.chosen_rows(get, case) | self.worst.chosen_rows(get, case))).any():
            raise self._needs_whole_cases("Fit the best choices alone, without worst=.")
        return case[:0], {}


class Ranking(Response):
    """Each row's rank, with 1 the best. A blank row is worse than every ranked one."""

    def choices(self, layout: Layout) -> Choices:
        return Choices(np.arange(layout.n_cases), self.stages(layout).turn.argmin(axis=0))

    def stages(self, layout: Layout) -> Stages:
        """Pick the slot of rank k at stage k − 1."""
        rows = layout.rows
        self._refuse_implied(rows, "its rank")
        self._check_on_offer(rows, as_numbers)
        ranks = as_numbers(self.values(rows))
        ranked = np.flatnonzero(~np.isnan(ranks))
        self._check_ranks(rows.cases, rows.case[ranked], ranks[ranked])
        turn = np.full(layout.grid.shape, NEVER, dtype=np.int32)
        turn[layout.slot_of_row[ranked], rows.case[ranked]] = ranks[ranked] - 1
        return Stages(turn)

    def _check_ranks(self, cases: pd.Index, case: Ints, ranks: Floats) -> None:
        """Refuse the cases whose ranks do not run 1, 2, 3 and so on."""
        order = np.lexsort((ranks, case))
        case, ranks = case[order], ranks[order]

        def refuse(bad: Bools, fault: str, remedy: str) -> None:
            """Refuse the cases that have a ``bad`` rank, and show the first one's."""
            if bad.any():
                first = case[bad][0]
                shown = ", ".join(f"{rank:g}" for rank in ranks[case == first][:12])
                raise DataError(
                    f"The ranks in {self.name} {fault} in {name_cases(cases[np.unique(case[bad])])}"
                    f" (case {show(cases[first])} has {shown}). {remedy}"
                )

        refuse(
            ~np.isfinite(ranks) | (ranks < 1) | (ranks != ranks.round()),
            "are not whole numbers from 1 up",
            "Give the best row 1. If a code such as 0 means unranked, make it blank (NaN); if 0 is "
            "the best, add 1.",
        )
        refuse(
            np.append(False, (case[1:] == case[:-1]) & (ranks[1:] == ranks[:-1])),
            "are tied",
            "A ranking has no ties. If the tied rows are the unranked ones, make them blank (NaN); "
            "otherwise keep only the ranks above the tie.",
        )
        refuse(
            ranks != np.arange(len(case)) - np.searchsorted(case, case) + 1,
            "have a gap",
            "They must run 1, 2, 3 and so on. If a code such as 99 means unranked, make it blank "
            "(NaN). To leave a ranked alternative out, use subset=: it closes the gap.",
        )
        self._check_some_chosen(cases, np.bincount(case, minlength=len(cases)))

    def complete_columns(self) -> list[ColumnName]:
        return []

    def partial_columns(self) -> list[ColumnName]:
        return self.data_columns()

    def without_rows(self, get: ColumnReader, case: Ints, gone: Bools) -> SubsetEffect:
        """Move the other rows up, in their order. A case is lost only if none of them is ranked."""
        ranks = as_numbers(self._evaluate(get, len(case)))
        is_ranked = ~np.isnan(ranks)
        lost = cases_left_without(case, is_ranked, gone)
        if not self.factor.is_column:
            if (is_ranked & gone).any():
                raise self._needs_whole_cases("Make the ranks a column of the table.")
            return lost, {}
        order = np.lexsort((gone, ranks, case))
        n_gone_above = pd.Series(gone[order]).groupby(case[order]).cumsum().to_numpy()
        return lost, {self.data_columns()[0]: ranks - n_gone_above[np.argsort(order)]}
