"""An alternative on several rows of one case: a slip, unless the choice sets were sampled."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, name_cases, show, warn
from gevlogit._types import Ints

_FEW_LABELS = 16
_SMALL_PART = 3


def number_copies(case: Ints, label: Ints, n_cases: int, n_labels: int) -> Ints | None:
    """For each row, how many earlier rows have its case and label; None if none has any."""
    key = case.astype(np.int64) * n_labels + label
    if n_cases * n_labels <= 16 * len(key):
        seen = np.zeros(n_cases * n_labels, dtype=bool)
        seen[key] = True
        if np.count_nonzero(seen) == len(key):
            return None
    elif np.diff(np.sort(key)).all():
        return None
    order = np.argsort(key, kind="stable")
    copies = np.empty(len(key), dtype=np.intp)
    copies[order] = np.arange(len(key)) - np.searchsorted(key[order], key[order])
    return copies


def may_be_sampled(n_labels: int, n_cases: int, n_rows: int) -> bool:
    """Whether labels are many, and a case holds a small part of them."""
    return n_labels > _FEW_LABELS and _SMALL_PART * n_rows < n_labels * n_cases


@dataclass
class Repeats:
    """Those of several chunks add up."""

    n_cases: int = 0
    n_rows: int = 0
    examples: list[Any] = field(default_factory=list)
    label: Any = None

    def __add__(self, other: Repeats) -> Repeats:
        return Repeats(
            self.n_cases + other.n_cases,
            self.n_rows + other.n_rows,
            (self.examples + other.examples)[:5],
            self.label if self.n_cases else other.label,
        )

    def report(self, column: Any, sampled: bool) -> str:
        """Refuse the repeats, or warn of them and return a note that holds no case's id."""
        more = self.n_cases - len(self.examples)
        found = (
            f"An alternative in {show(column)}, such as {show(self.label)}, is repeated in "
            f"{name_cases(self.examples)}{f' and {more:,} more' * bool(more)}."
        )
        remedy = (
            "the duplicate rows; if a chooser makes several choices, case= must name a column "
            "that tells them apart."
        )
        if not sampled:
            raise DataError(f"{found} Remove {remedy}")
        warn(
            f"{found} Each row counts as an alternative of its own, which suits choice sets "
            f"sampled with replacement. Otherwise remove {remedy}",
            ValueWarning,
        )
        return (
            "Cases with a repeated alternative, each of whose rows counts as an alternative of "
            f"its own: {self.n_cases:,}."
        )
