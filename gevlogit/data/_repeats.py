"""An alternative on several rows of one case, which ``repeated=True`` allows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, name_cases
from gevlogit._findings import Finding
from gevlogit._types import Floats, Ints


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
    Rows are matched by that index, or failing that by their order if they are as many in both.
    """
    key, copy = second["key"].to_numpy(), second["copy"].to_numpy()
    by_key = first.groupby("key")["copy"]
    n_first = by_key.size().reindex(key, fill_value=0).to_numpy()
    n_second = second.groupby("key")["copy"].transform("size").to_numpy()
    in_doubt = (n_first > 0) & (n_first + n_second > 2)
    if first.index.is_unique and second.index.is_unique:
        where = first.index.get_indexer(second.index)
        matched = where >= 0
        n_matched = pd.Series(matched).groupby(key).transform("sum").to_numpy()
        same_rows = (first["key"].to_numpy()[where[matched]] == key[matched]).all()
        # A row with a new index is a new copy only if all the old ones are accounted for.
        if same_rows and (matched | (n_matched == n_first))[in_doubt].all():
            last = by_key.max().reindex(key, fill_value=-1).to_numpy()
            new = last + pd.Series(~matched).groupby(key).cumsum().to_numpy()
            return np.where(in_doubt, np.where(matched, first["copy"].to_numpy()[where], new), copy)
    if (n_first != n_second)[in_doubt].any():
        raise DataError(
            "The alternatives are repeated or have no labels, and the two tables' index does not "
            "tell which rows are the same in both. Give the baseline a unique index and keep it in "
            "the other table, or mark withdrawn rows with available=."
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
        Finding(
            "undefined",
            "An alternative that is on several rows with different values has an entry of NaN.",
        ).warn(
            f"See {name_cases(cases[np.unique(case)])}. To see each row's, give the rows labels "
            "of their own; predict also takes layout='long'."
        )
