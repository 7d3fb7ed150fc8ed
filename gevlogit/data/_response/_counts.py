"""Grouped data: how many of a case's choosers chose each alternative."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, name_cases
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._formula import Columns, Factor
from gevlogit.data._response._base import Choices, Response
from gevlogit.data._response._not_counts import count_patterns, refuse_other_codings
from gevlogit.data._rows import Rows
from gevlogit.data._slots import Layout
from gevlogit.data._values import Levels, as_numbers


class Counts(Response):
    """A count on each row of a long table."""

    grouped = True

    def counts(self, rows: Rows) -> tuple[Ints, Floats]:
        """Each count's case, and the counts as they are written."""
        counts = as_numbers(self.values(rows))
        return rows.case, counts if rows.implied is None else np.where(rows.implied, 0.0, counts)

    def _by_slot(self, layout: Layout) -> tuple[Ints, Ints, Floats]:
        """Each count's case and slot, and the counts."""
        case, counts = self.counts(layout.rows)
        return case, layout.slot_of_row, counts

    def choices(self, layout: Layout) -> Choices:
        rows, (case, slot, counts) = layout.rows, self._by_slot(layout)
        self._check(rows, case, counts)
        picked = np.flatnonzero(counts)
        self._check_some_chosen(rows.cases, np.bincount(case[picked], minlength=layout.n_cases))
        picked = picked[np.lexsort((slot[picked], case[picked]))]
        return Choices(case[picked].astype(np.intp), slot[picked].astype(np.intp), counts[picked])

    def _check(self, rows: Rows, case: Ints, counts: Floats) -> None:
        self._refuse_implied(rows, "how many chose it")
        bad = ~np.isfinite(counts) | (counts < 0)
        if bad.any():
            raise DataError(
                f"The counts in {self.name} are negative, infinite or missing in "
                f"{name_cases(rows.cases[np.unique(case[bad])])}. Correct them."
            )
        self._check_on_offer(rows, as_numbers)

    def without_rows(self, get: Columns, case: Ints, gone: Bools) -> tuple[Ints, dict[Any, Any]]:
        """Those who chose a row go with it, and a case is lost only if nobody is left."""
        chosen = as_numbers(pd.Series(self.factor.evaluate(get, len(case)))) > 0
        return np.setdiff1d(case[chosen], case[chosen & ~gone]), {}

    def choosers(self, rows: Rows) -> Floats:
        """Those who chose a row that is no longer on offer still count."""
        (case, counts), n_cases = self.counts(rows), len(rows.cases)
        totals = np.bincount(case, np.where(np.isnan(counts), 0, counts), n_cases).astype(float)
        closed = np.fmax(self._on_closed_rows(rows, as_numbers), 0)
        return totals + np.bincount(rows.closed_case, closed, n_cases)

    def patterns(self, rows: Rows) -> Counter[Any]:
        return count_patterns(*self.counts(rows))

    def check_patterns(self, patterns: Counter[Any], as_given: bool) -> list[str]:
        if not as_given:
            refuse_other_codings(patterns, self.name, self.roles.long)
        if not patterns["fractions"]:
            return []
        return [
            f"The counts in {self.name} are not whole. Unless clustered by the case, standard "
            "errors take them as numbers of independent choosers."
        ]


@dataclass
class CountColumns(Counts):
    """One row a case with a column of counts for each alternative, written ``yes + no``."""

    summands: list[Factor]

    @property
    def _labels(self) -> list[Any]:
        return [f.columns[0][0] if f.is_column else f.name for f in self.summands]

    def counts(self, rows: Rows) -> tuple[Ints, Floats]:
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
        case, counts = self.counts(layout.rows)
        slot = np.tile(np.arange(len(self._labels)), layout.n_cases)
        closed = layout.grid[slot, case] < 0
        self._refuse_closed(layout.rows, case[closed & (counts > 0)])
        return case, slot, np.where(closed, 0.0, counts)

    def complete_columns(self) -> list[Any]:
        """A count may be missing where its alternative is not on offer."""
        optional = self.roles.availabilities()
        counts = zip(self._labels, self.summands, strict=True)
        return [name for label, f in counts if label not in optional for name in f.data_columns()]

    def alternatives(self, rows: Rows) -> tuple[Levels, Counter[Any]]:
        return Levels(self._labels, self._labels, ordered=True), Counter()

    def default_base(self) -> int:
        """As in statsmodels' binomial GLM, the first of two counts is the successes."""
        return 1 if len(self.summands) == 2 else 0
