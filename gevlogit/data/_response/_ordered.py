"""Responses that make several choices in turn: a ranking, and the best and the worst."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, name_cases, show
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._formula import Columns
from gevlogit.data._response._base import NEVER, Choices, Response, Stages
from gevlogit.data._response._one_choice import OneChoice
from gevlogit.data._rows import Rows
from gevlogit.data._slots import Layout
from gevlogit.data._values import Levels, as_numbers


class Ranking(Response):
    """Each row's rank, with 1 the best. A blank row is worse than every ranked one."""

    def choices(self, layout: Layout) -> Choices:
        return Choices(np.arange(layout.n_cases), self.stages(layout).turn.argmin(axis=0))

    def stages(self, layout: Layout) -> Stages:
        rows = layout.rows
        self._refuse_implied(rows, "its rank")
        self._check_on_offer(rows, as_numbers)
        ranks = as_numbers(self.values(rows))
        ranked = np.flatnonzero(~np.isnan(ranks))
        self._check(rows.cases, rows.case[ranked], ranks[ranked])
        turn = np.full(layout.grid.shape, NEVER, dtype=np.int32)
        turn[layout.slot_of_row[ranked], rows.case[ranked]] = ranks[ranked] - 1
        return Stages(turn)

    def _check(self, cases: pd.Index, case: Ints, ranks: Floats) -> None:
        order = np.lexsort((ranks, case))
        case, ranks = case[order], ranks[order]
        tied = np.append(False, (case[1:] == case[:-1]) & (ranks[1:] == ranks[:-1]))
        place = np.arange(len(case)) - np.searchsorted(case, case) + 1
        faults = {
            "are not whole numbers from 1 up": (
                ~np.isfinite(ranks) | (ranks < 1) | (ranks != ranks.round()),
                "Give the best row 1. If a code such as 0 means unranked, make it blank (NaN); if "
                "0 is the best, add 1.",
            ),
            "are tied": (
                tied,
                "A ranking has no ties. If the tied rows are the unranked ones, make them blank "
                "(NaN); otherwise keep only the ranks above the tie.",
            ),
            "have a gap": (
                ranks != place,
                "They must run 1, 2, 3 and so on. If a code such as 99 means unranked, make it "
                "blank (NaN). To leave a ranked alternative out, use subset=: it closes the gap.",
            ),
        }
        for fault, (bad, remedy) in faults.items():
            if bad.any():
                first = case[bad][0]
                shown = ", ".join(f"{rank:g}" for rank in ranks[case == first][:12])
                raise DataError(
                    f"The ranks in {self.name} {fault} in {name_cases(cases[np.unique(case[bad])])}"
                    f" (case {show(cases[first])} has {shown}). {remedy}"
                )
        self._check_some_chosen(cases, np.bincount(case, minlength=len(cases)))

    def complete_columns(self) -> list[Any]:
        return []

    def partial_columns(self) -> list[Any]:
        return self.data_columns()

    def without_rows(self, get: Columns, case: Ints, gone: Bools) -> tuple[Ints, dict[Any, Any]]:
        """The rest keep their order, and move up. A case is lost only if none of them is ranked."""
        ranks = as_numbers(pd.Series(self.factor.evaluate(get, len(case))))
        ranked = ~np.isnan(ranks)
        if not self.factor.is_column and (ranked & gone).any():
            raise self._needs_whole_cases("Make the ranks a column of the table.")
        order = np.lexsort((gone, ranks, case))
        passed = pd.Series(gone[order]).groupby(case[order]).cumsum().to_numpy()
        ranks = ranks - passed[np.argsort(order)]
        lost = np.setdiff1d(case[ranked], case[ranked & ~gone])
        return lost, {self.data_columns()[0]: ranks} if self.factor.is_column else {}


@dataclass
class BestWorst(OneChoice):
    """The best alternative, and then the worst of the rest, chosen with the utilities negated."""

    worst: OneChoice

    def choices(self, layout: Layout) -> Choices:
        self._refuse_implied(layout.rows, "whether it is the best or the worst")
        return super().choices(layout)

    def stages(self, layout: Layout) -> Stages:
        best, worst = self.choices(layout), self.worst.choices(layout)
        same = best.slot == worst.slot
        if same.any():
            raise DataError(
                f"The same alternative is the best in {self.name} and the worst in "
                f"{self.worst.name} in {name_cases(layout.cases[same])}. Correct one of them, or "
                "leave those cases out."
            )
        turn = np.full(layout.grid.shape, NEVER, dtype=np.int32)
        turn[best.slot, best.case], turn[worst.slot, worst.case] = 0, 1
        return Stages(turn, worst=1)

    def data_columns(self) -> list[Any]:
        return super().data_columns() + self.worst.data_columns()

    def alternatives(self, rows: Rows) -> tuple[Levels, Counter[Any]]:
        (best, firsts), (worst, lasts) = super().alternatives(rows), self.worst.alternatives(rows)
        return Levels.merged([best, worst]), firsts + lasts

    def without_rows(self, get: Columns, case: Ints, gone: Bools) -> tuple[Ints, dict[Any, Any]]:
        if (gone & (self.chosen_rows(get, case) | self.worst.chosen_rows(get, case))).any():
            raise self._needs_whole_cases("Fit the best choices alone, without worst=.")
        return case[:0], {}
