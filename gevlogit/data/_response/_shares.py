"""Shares: the part of each case that goes to each alternative. A case is one observation."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, name_cases, show
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._formula import Columns
from gevlogit.data._response._base import Choices
from gevlogit.data._response._counts import CountColumns, Counts
from gevlogit.data._response._not_counts import MOST_ROUNDING
from gevlogit.data._rows import Rows
from gevlogit.data._slots import Layout
from gevlogit.data._values import as_numbers

#: How far from 1 a case's shares may add up in single precision.
_EXACT = 1e-6


def _tolerance(case: Ints, shares: Floats) -> Floats:
    """By case, what rounding to the two or more decimals that its shares have can explain."""
    sizes = np.bincount(case)
    found = np.full(len(sizes), _EXACT)
    for decimals in range(6, 1, -1):
        rounded = np.bincount(case, np.abs(shares - shares.round(decimals)) > 1e-7) == 0
        found[rounded] = _EXACT + np.minimum(sizes * 0.5 * 10.0**-decimals, MOST_ROUNDING)[rounded]
    return found


class Shares(Counts):
    """A share on each row of a long table. An implied outside alternative has the rest."""

    grouped = False

    def counts(self, rows: Rows) -> tuple[Ints, Floats]:
        case, shares = super().counts(rows)
        if rows.implied is None:
            return case, shares
        rest = 1.0 - np.bincount(case, shares)
        return case, np.where(rows.implied, np.where(rest > 1e-12, rest, 0.0)[case], shares)

    def _check(self, rows: Rows, case: Ints, counts: Floats) -> None:
        bad = ~(np.isfinite(counts) & (counts >= 0))
        if bad.any():
            raise DataError(
                f"The shares in {self.name} must lie between 0 and 1, but do not in "
                f"{name_cases(rows.cases[np.unique(case[bad])])}. Correct them; percentages "
                "must be divided by 100."
            )
        self._check_on_offer(rows, as_numbers)
        totals = np.bincount(case, counts)
        off = np.abs(totals - 1) > _tolerance(case, counts)
        if off.any():
            raise DataError(
                f"The shares in {self.name} do not add up to 1 in {name_cases(rows.cases[off])} "
                f"(case {show(rows.cases[off][0])} has {totals[off][0]:.6g}). "
                "If they are percentages, divide them by 100. If the rest chose nothing, pass "
                "outside='none'. Otherwise divide each case's by their total."
            )

    def choices(self, layout: Layout) -> Choices:
        found = super().choices(layout)
        parts = found.choosers / np.bincount(found.case, found.choosers)[found.case]
        return Choices(found.case, found.slot, parts)

    def choosers(self, rows: Rows) -> Floats:
        return np.ones(len(rows.cases))

    def patterns(self, rows: Rows) -> Counter[Any]:
        case, shares = self.counts(rows)
        totals = np.bincount(case, np.nan_to_num(shares, posinf=0, neginf=0))
        return Counter(rounded=int((np.abs(totals - 1) > _EXACT).sum()))

    def check_patterns(self, patterns: Counter[Any], as_given: bool) -> list[str]:
        note = f"Some shares in {self.name} are rounded, and were scaled to add up to 1."
        return [note] if patterns["rounded"] else []

    def without_rows(self, get: Columns, case: Ints, gone: Bools) -> tuple[Ints, dict[Any, Any]]:
        if (as_numbers(pd.Series(self.factor.evaluate(get, len(case))))[gone] > 0).any():
            raise self._needs_whole_cases(
                "Take the rows out of the table, and divide each case's shares by their total."
            )
        return case[:0], {}


class ShareColumns(Shares, CountColumns):
    """One row a case with a column of shares for each alternative, written ``a + b + c``."""


class OneShare(ShareColumns):
    """One row a case with the share of the alternative 1. The alternative 0 has the rest."""

    @property
    def _labels(self) -> list[Any]:
        return [0, 1]

    def counts(self, rows: Rows) -> tuple[Ints, Floats]:
        share = as_numbers(self.values(rows))
        return np.repeat(rows.case, 2), np.column_stack([1 - share, share]).ravel()

    def complete_columns(self) -> list[Any]:
        return self.data_columns()

    def default_base(self) -> int:
        return 0
