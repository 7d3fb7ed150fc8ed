"""An alternative on several rows of one case: a slip, unless the choice sets were sampled."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, name_cases, show, warn
from gevlogit._types import Floats, Ints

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


def paired_copies(first: pd.DataFrame, second: pd.DataFrame) -> Ints:
    """The second table's copies, numbered so that a row of both tables is the same copy in each.

    Each has a ``key`` for the case and label, and a ``copy``, on the index of the user's table.
    """
    key, copy = second["key"].to_numpy(), second["copy"].to_numpy(copy=True)
    n_first = first["key"].value_counts().reindex(key, fill_value=0).to_numpy()
    in_doubt = (n_first > 1) | ((n_first == 1) & second["key"].duplicated(keep=False).to_numpy())
    if first.index.is_unique and second.index.is_unique:
        where = first.index.get_indexer(second.index)
        found = where >= 0
        n_found = pd.Series(found).groupby(key).transform("sum").to_numpy()
        same_rows = (first["key"].to_numpy()[where[found]] == key[found]).all()
        # A row with a new index is a new copy only if all the old ones are accounted for.
        if same_rows and (found | (n_found == n_first))[in_doubt].all():
            paired = np.where(found, first["copy"].to_numpy()[where], n_first + copy)
            return np.where(in_doubt, paired, copy)
    if in_doubt.any():
        warn(
            "The two tables' index does not tell which rows of a repeated alternative are the "
            "same, so they are paired in their order. That is right only if the rows are alike or "
            "kept their order. Give the baseline a unique index, and keep it in the other table.",
            ValueWarning,
        )
    return copy


def blank_unlike_copies(
    wide: Floats, cells: tuple[Ints, Ints], values: Floats, cases: pd.Index
) -> None:
    """In a table of cases by alternatives, put NaN where a cell was given different values."""
    unlike = ~np.isclose(wide[cells], values, rtol=1e-10, atol=1e-12, equal_nan=True)
    case, label = cells[0][unlike], cells[1][unlike]
    wide[case, label] = np.nan
    if len(case):
        warn(
            "An alternative is on several rows with different values in "
            f"{name_cases(cases[np.unique(case)])}, so its entry is NaN. To see each row's, give "
            "the rows labels of their own; predict also takes layout='long'.",
            ValueWarning,
        )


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
            "that tells them apart, and may list several columns."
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
