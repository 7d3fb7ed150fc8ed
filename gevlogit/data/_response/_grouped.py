"""Responses of a group a case: how many chose each alternative, or each one's share.

Counts are of independent choosers, so a case with a total of 20 is 20 observations. A case of
shares is one observation. Either may be a column of a long table, or a column for each alternative.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, name_cases, show
from gevlogit._types import Bools, ColumnName, Floats, Ints, Label
from gevlogit.data._formula._code import ColumnReader
from gevlogit.data._formula._factor import Factor
from gevlogit.data._labels import Levels
from gevlogit.data._response._base import Choices, Response, SubsetEffect, cases_left_without
from gevlogit.data._rows import Rows
from gevlogit.data._slots import Layout
from gevlogit.data._values import as_numbers

#: In fewer cases, counts could run 1, 2, ... by chance.
_FEWEST_RANKINGS = 5
#: How far from 1 a case's shares may add up in single precision.
_SINGLE_PRECISION = 1e-6
#: How far from 1 they may add up if they are rounded.
_MOST_ROUNDING = 0.025


class Counts(Response):
    """A count on each row of a long table."""

    grouped = True

    def counts(self, rows: Rows) -> tuple[Ints, Floats]:
        """Return the case of each count, and the counts as they are written."""
        counts = as_numbers(self.values(rows))
        return rows.case, counts if rows.implied is None else np.where(rows.implied, 0.0, counts)

    def _by_slot(self, layout: Layout) -> tuple[Ints, Ints, Floats]:
        """Return the case and the slot of each count, and the counts."""
        case, counts = self.counts(layout.rows)
        return case, layout.slot_of_row, counts

    def choices(self, layout: Layout) -> Choices:
        """Find the slots that anyone chose, with their counts."""
        case, slot, counts = self._by_slot(layout)
        self._check_counts(layout.rows, case, counts)
        chosen = np.flatnonzero(counts)
        self._check_some_chosen(layout.cases, np.bincount(case[chosen], minlength=layout.n_cases))
        chosen = chosen[np.lexsort((slot[chosen], case[chosen]))]
        return Choices(case[chosen].astype(np.intp), slot[chosen].astype(np.intp), counts[chosen])

    def _check_counts(self, rows: Rows, case: Ints, counts: Floats) -> None:
        """Refuse counts that are negative or missing, or that are for what is not on offer."""
        self._refuse_implied(rows, "how many chose it")
        bad = ~np.isfinite(counts) | (counts < 0)
        if bad.any():
            raise DataError(
                f"The counts in {self.name} are negative, infinite or missing in "
                f"{name_cases(rows.cases[np.unique(case[bad])])}. Correct them."
            )
        self._check_on_offer(rows, as_numbers)

    def without_rows(self, get: ColumnReader, case: Ints, gone: Bools) -> SubsetEffect:
        """Lose those who chose a row that goes, and the case only if nobody is left."""
        return cases_left_without(case, as_numbers(self._evaluate(get, len(case))) > 0, gone), {}

    def choosers(self, rows: Rows) -> Floats:
        """Add up each case's counts. Those who chose a row that is not on offer still count."""
        (case, counts), n_cases = self.counts(rows), len(rows.cases)
        totals = np.bincount(case, np.where(np.isnan(counts), 0, counts), n_cases).astype(float)
        closed = np.fmax(self._on_closed_rows(rows, as_numbers), 0)
        return totals + np.bincount(rows.closed_case, closed, n_cases)

    def patterns(self, rows: Rows) -> Counter[str]:
        return count_patterns(*self.counts(rows))

    def check_patterns(self, patterns: Counter[str], as_given: bool) -> list[str]:
        """Refuse ranks and shares, unless ``as_given``. Return a note if counts are not whole."""
        if not as_given:
            refuse_other_codings(patterns, self.name, self.roles.long)
        if not patterns["fractions"]:
            return []
        return [
            f"The counts in {self.name} are not whole. Unless clustered by the case, standard "
            "errors take them as numbers of independent choosers."
        ]


def count_patterns(case: Ints, values: Floats) -> Counter[str]:
    """Count the cases that run as ranks do or add up as shares do, and the values not whole."""
    is_valid = np.isfinite(values) & (values >= 0)
    case, values = case[is_valid], values[is_valid]
    totals = np.bincount(case, values)
    n_ones, n_twos = np.bincount(case, values == 1), np.bincount(case, values == 2)
    like_shares = (totals <= 1 + _MOST_ROUNDING) | (np.abs(totals / 100 - 1) <= _MOST_ROUNDING)
    return Counter(
        cases=len(totals),
        like_ranks=int(((n_ones == 1) & ((n_twos > 0) | (totals == 1))).sum()),
        with_second=int((n_twos > 0).sum()),
        like_shares=int(like_shares.sum()),
        fractions=int((np.abs(values - values.round()) > 1e-9).sum()),
    )


def refuse_other_codings(patterns: Counter[str], name: str, long: bool) -> None:
    """Refuse counts that `count_patterns` shows to be shares or ranks in every case.

    Ranks fitted as counts can reverse every sign, and shares give the wrong standard errors.
    """
    n_cases = patterns["cases"]
    if patterns["like_shares"] == n_cases and patterns["fractions"]:
        what = "fractions that add up to 100, or to at most 1, as shares do"
        remedy = "Pass shares=True to from_formula, after dividing percentages by 100."
    elif patterns["like_ranks"] == n_cases and patterns["with_second"] >= _FEWEST_RANKINGS:
        what = "1, 2, ... in each case, as ranks do"
        remedy = (
            "Give the best row 1, make any unranked row blank (NaN), and pass ranks=True"
            f"{'' if long else ' with a long table from gl.wide_to_long'}."
        )
    else:
        return
    raise DataError(
        f"The response {name} is read as counts of choosers, but holds {what}. {remedy} If they "
        "really are counts, pass counts='as_given' to from_formula."
    )


@dataclass
class CountColumns(Counts):
    """One row a case with a column of counts for each alternative, written ``yes + no``."""

    summands: list[Factor]

    @property
    def _labels(self) -> list[Label]:
        return [f.data_columns()[0] if f.is_column else f.name for f in self.summands]

    def counts(self, rows: Rows) -> tuple[Ints, Floats]:
        """Return the case of each count, and the counts, a case's side by side."""
        columns = [pd.Series(factor.evaluate(rows.column, len(rows))) for factor in self.summands]
        try:
            counts = np.column_stack([as_numbers(column) for column in columns])
        except DataError as error:
            raise DataError(
                f"The response {self.name} gives a count for each alternative. {error} To join two "
                f"labels into one, write I({self.name})."
            ) from error
        return np.repeat(rows.case, len(columns)), counts.ravel()

    def _by_slot(self, layout: Layout) -> tuple[Ints, Ints, Floats]:
        """Place the counts in their slots, with 0 for an alternative that is not on offer."""
        case, counts = self.counts(layout.rows)
        slot = np.tile(np.arange(len(self._labels)), layout.n_cases)
        is_closed = layout.grid[slot, case] < 0
        self._refuse_unavailable(layout.rows, case[is_closed & (counts > 0)])
        return case, slot, np.where(is_closed, 0.0, counts)

    def complete_columns(self) -> list[ColumnName]:
        """List the counts' columns, but for those of alternatives that may not be on offer."""
        optional = self.roles.availabilities()
        counts = zip(self._labels, self.summands, strict=True)
        return [name for label, f in counts if label not in optional for name in f.data_columns()]

    def alternatives(self, rows: Rows) -> tuple[Levels, Counter[Label]]:
        return Levels(self._labels, declared=self._labels, ordered=True), Counter()

    def default_base(self) -> int:
        """Take the second of two counts, which are the failures in statsmodels' binomial GLM."""
        return 1 if len(self.summands) == 2 else 0


class Shares(Counts):
    """A share on each row of a long table."""

    grouped = False

    def counts(self, rows: Rows) -> tuple[Ints, Floats]:
        """Return each share's case, and the shares. An implied outside alternative has the rest."""
        case, shares = super().counts(rows)
        if rows.implied is None:
            return case, shares
        rest = 1.0 - np.bincount(case, shares)
        rest[~(rest > 1e-12)] = 0.0
        return case, np.where(rows.implied, rest[case], shares)

    def choices(self, layout: Layout) -> Choices:
        """Find the slots with a share, scaled to add up to exactly 1 in each case."""
        written = super().choices(layout)
        totals = np.bincount(written.case, written.choosers)
        return Choices(written.case, written.slot, written.choosers / totals[written.case])

    def _check_counts(self, rows: Rows, case: Ints, counts: Floats) -> None:
        """Refuse shares that are negative, are not on offer, or do not add up to 1."""
        bad = ~np.isfinite(counts) | (counts < 0)
        if bad.any():
            raise DataError(
                f"The shares in {self.name} must lie between 0 and 1, but do not in "
                f"{name_cases(rows.cases[np.unique(case[bad])])}. Correct them; percentages "
                "must be divided by 100."
            )
        self._check_on_offer(rows, as_numbers)
        totals = np.bincount(case, counts)
        off = np.abs(totals - 1) > _rounding_error(case, counts)
        if off.any():
            raise DataError(
                f"The shares in {self.name} do not add up to 1 in {name_cases(rows.cases[off])} "
                f"(case {show(rows.cases[off][0])} has {totals[off][0]:.6g}). "
                "If they are percentages, divide them by 100. If the rest chose nothing, pass "
                "outside='none'. Otherwise divide each case's by their total."
            )

    def choosers(self, rows: Rows) -> Floats:
        return np.ones(len(rows.cases))

    def patterns(self, rows: Rows) -> Counter[str]:
        case, shares = self.counts(rows)
        totals = np.bincount(case, np.nan_to_num(shares, posinf=0, neginf=0))
        return Counter(rounded=int((np.abs(totals - 1) > _SINGLE_PRECISION).sum()))

    def check_patterns(self, patterns: Counter[str], as_given: bool) -> list[str]:
        note = f"Some shares in {self.name} are rounded, and were scaled to add up to 1."
        return [note] if patterns["rounded"] else []

    def without_rows(self, get: ColumnReader, case: Ints, gone: Bools) -> SubsetEffect:
        """Refuse to leave out a row that has a share."""
        if (as_numbers(self._evaluate(get, len(case)))[gone] > 0).any():
            raise self._needs_whole_cases(
                "Take the rows out of the table, and divide each case's shares by their total."
            )
        return case[:0], {}


def _rounding_error(case: Ints, shares: Floats) -> Floats:
    """Bound, for each case, how far from 1 rounding can have taken the sum of its shares.

    If all of a case's n shares have d decimals, where d is from 2 to 6, the bound is n × 10⁻ᵈ / 2.
    """
    sizes = np.bincount(case)
    error = np.zeros(len(sizes))
    for decimals in range(6, 1, -1):
        is_rounded = np.bincount(case, np.abs(shares - shares.round(decimals)) > 1e-7) == 0
        error[is_rounded] = sizes[is_rounded] * 0.5 * 10.0**-decimals
    return _SINGLE_PRECISION + np.minimum(error, _MOST_ROUNDING)


class ShareColumns(Shares, CountColumns):
    """One row a case with a column of shares for each alternative, written ``a + b + c``."""


class OneShare(ShareColumns):
    """One row a case with the share of the alternative 1. The alternative 0 has the rest."""

    @property
    def _labels(self) -> list[Label]:
        return [0, 1]

    def counts(self, rows: Rows) -> tuple[Ints, Floats]:
        share = as_numbers(self.values(rows))
        return np.repeat(rows.case, 2), np.column_stack([1 - share, share]).ravel()

    def complete_columns(self) -> list[ColumnName]:
        return self.data_columns()
