"""Cutting a Dask DataFrame into pieces that hold whole cases, and putting answers back in order.

Dask plans each projection of a frame afresh, and may fuse its files differently each time. So a
frame becomes delayed tables once, and all that is known of them is read from those very tables.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, show
from gevlogit._types import Ints
from gevlogit.data._partitions._shuffle import each, exchange, later, stack
from gevlogit.data._table import get_column
from gevlogit.data._values import label_index, missing_rows, sort_labels

#: The column of a scattered table that says where each row came from: its partition, then its row.
ORIGIN = "<origin>"
_ROW_BITS = 40
_SAMPLED_IDS = 64


@dataclass
class _Outline:
    """What one partition holds."""

    n_rows: int
    categoricals: dict[Any, pd.CategoricalDtype]
    #: Evenly spaced ids, from the least to the greatest.
    ids: list[Any] = field(default_factory=list)
    is_sorted: bool = True


def _mixed_ids(case: Any) -> DataError:
    return DataError(
        f"Column {show(case)} holds ids of several types, such as numbers and text, which cannot "
        "be matched across partitions. Give them one type, as with .astype(str)."
    )


def _ids(case: Any, table: pd.DataFrame) -> pd.Series:
    """The ids that are not missing, as plain values indexed by row number."""
    ids = get_column(table, case)
    absent = missing_rows(ids)
    ids = ids if absent is None else ids[~absent]
    if isinstance(ids.dtype, pd.CategoricalDtype):
        ids = ids.astype(ids.dtype.categories.dtype)
    return ids.infer_objects()


def _outline(case: Any, table: pd.DataFrame) -> _Outline:
    dtypes = table.dtypes.items() if len(table) else ()
    found = _Outline(
        len(table),
        {name: t for name, t in dtypes if isinstance(t, pd.CategoricalDtype) and name != case},
    )
    if case is not None and len(table) and len(ids := _ids(case, table)):
        found.is_sorted = ids.is_monotonic_increasing
        try:
            distinct = ids if found.is_sorted else ids.drop_duplicates().sort_values()
        except TypeError:
            raise _mixed_ids(case) from None
        places = np.linspace(0, len(distinct) - 1, _SAMPLED_IDS).astype(np.intp)
        found.ids = distinct.iloc[places].tolist()
    return found


def _common_dtype(name: Any, dtypes: list[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    """All the categories, in an order that every partition agrees with; failing that, sorted."""
    lists = [dtype.categories for dtype in dtypes]
    ordered = all(dtype.ordered for dtype in dtypes)
    every = pd.Index(sort_labels(set().union(*lists)), tupleize_cols=False)
    for order in (max(lists, key=len), every):
        if all((np.diff(order.get_indexer(own), prepend=-1) > 0).all() for own in lists):
            return pd.CategoricalDtype(order, ordered)
    if ordered:
        other = next(own for own in lists if not own.equals(lists[0]))
        raise DataError(
            f"The ordered categories of {show(name)} differ between partitions: one has "
            f"{first_few(lists[0])} and another {first_few(other)}. Give the whole order with "
            ".astype(pd.CategoricalDtype([...], ordered=True))."
        )
    return pd.CategoricalDtype(every)


def _common_dtypes(outlines: list[_Outline]) -> dict[Any, pd.CategoricalDtype]:
    """A dtype for each column whose categories differ between partitions."""
    found = {}
    for name in dict.fromkeys(name for outline in outlines for name in outline.categoricals):
        dtypes = [o.categoricals[name] for o in outlines if name in o.categoricals]
        if not all(dtype.categories.equals(dtypes[0].categories) for dtype in dtypes):
            found[name] = _common_dtype(name, dtypes)
    return found


def _recode(dtypes: dict[Any, pd.CategoricalDtype], table: pd.DataFrame) -> pd.DataFrame:
    table = table.copy(deep=False)
    for name, dtype in dtypes.items():
        if isinstance(table[name].dtype, pd.CategoricalDtype):
            table[name] = table[name].array.set_categories(dtype.categories, dtype.ordered)
    return table


def _unchanged(n_rows: int, table: pd.DataFrame) -> pd.DataFrame:
    if len(table) != n_rows:
        raise DataError(
            f"A partition that had {n_rows:,} rows now has {len(table):,}. If the table is random "
            "or its files change, persist() it or write it out first."
        )
    return table


def _side(case: Any, first: bool, table: pd.DataFrame) -> pd.DataFrame:
    """The rows up to the end of a sorted table's first case, or those after it."""
    ids = _ids(case, table)
    end = ids.index[ids.isin(ids.iloc[:1]).to_numpy(dtype=bool)][-1] + 1
    return table.iloc[:end] if first else table.iloc[end:]


def _mark_origin(number: int, table: pd.DataFrame) -> pd.DataFrame:
    table = table.copy(deep=False)
    table[ORIGIN] = (number << _ROW_BITS) + np.arange(len(table), dtype=np.int64)
    return table


def _hashes(ids: pd.Series, some_id: Any) -> Any:
    """Equal ids hash alike, whatever dtype a partition holds them in."""
    if isinstance(some_id, tuple):
        ids = ids.map(lambda parts: str([str(part) for part in parts]))
    elif pd.api.types.is_numeric_dtype(ids.dtype):
        ids = ids.astype(float) + 0.0
    elif isinstance(some_id, pd.Timestamp):
        ids = pd.Series(pd.DatetimeIndex(ids).as_unit(some_id.unit))
    return pd.util.hash_pandas_object(ids.to_frame(), index=False).to_numpy()


def _by_hash(case: Any, some_id: Any, n_pieces: int, table: pd.DataFrame) -> Ints:
    """Each row's piece. Rows without an id go with ``some_id``, so that they are never alone."""
    ids, hashes = _ids(case, table), np.repeat(_hashes(pd.Series([some_id]), some_id), len(table))
    hashes[ids.index] = _hashes(ids, some_id)
    return (hashes % np.uint64(n_pieces)).astype(np.intp)


def _by_origin(answer: pd.DataFrame) -> Ints:
    return answer[ORIGIN].to_numpy() >> _ROW_BITS


def _in_row_order(name: Any, answer: pd.DataFrame) -> pd.Series:
    return answer.iloc[answer[ORIGIN].to_numpy().argsort(), 0].rename(name)


def _case_ids(case: Any, answer: Any) -> pd.Index:
    if isinstance(case, tuple):
        return label_index([key[: len(case)] for key in answer.index])
    return answer.index.get_level_values(0)


def _by_range(case: Any, edges: list[Any], answer: Any) -> Ints:
    ids = _case_ids(case, answer).to_numpy(object)
    return np.searchsorted(label_index(edges).to_numpy(object), ids)


def _in_case_order(case: Any, answer: Any) -> Any:
    return answer.iloc[_case_ids(case, answer).argsort(kind="stable")]


class WholeCases:
    """``tables`` are delayed, hold whole cases, and agree on each column's categories.

    Given a chooser's id as ``case``, they hold whole choosers.
    """

    def __init__(self, tables: list[Any], case: Any) -> None:
        self.case, self.tables = case, tables
        #: For a table whose cases were scattered, ids that cut them into like ranges.
        self.edges: list[Any] | None = None
        if len(self.tables) == 1:
            return
        outlines = each(partial(_outline, case), self.tables)
        if dtypes := _common_dtypes(outlines):
            self.tables = [later(partial(_recode, dtypes), table) for table in self.tables]
        try:
            ids = sorted(value for outline in outlines for value in outline.ids)
        except TypeError:
            raise _mixed_ids(case) from None
        filled = [outline for outline in outlines if outline.ids]
        if not filled:
            return
        if all(itertools.starmap(_follows, itertools.pairwise(filled))):
            self._rejoin(case, outlines)
            return
        n = len(self.tables)
        self.edges = [ids[len(ids) * k // n] for k in range(1, n)]
        marked = [later(partial(_mark_origin, k), table) for k, table in enumerate(self.tables)]
        address = partial(_by_hash, case, ids[0], n)
        self.tables = exchange(marked, address, pd.DataFrame(), keep=True)

    def _rejoin(self, case: Any, outlines: list[_Outline]) -> None:
        """Hand the rows of a case that straddles partitions to the one where it begins."""
        parts: list[list[Any]] = [[] for _ in outlines]
        last, owner = None, next(k for k, outline in enumerate(outlines) if outline.ids)
        for k, (outline, table) in enumerate(zip(outlines, self.tables, strict=True)):
            table = later(partial(_unchanged, outline.n_rows), table)
            if outline.ids and (last is None or outline.ids[-1] != last):
                if last is not None and outline.ids[0] == last:
                    parts[owner].append(later(partial(_side, case, True), table))
                    table = later(partial(_side, case, False), table)
                last, owner = outline.ids[-1], k
            parts[owner].append(table)
        self.tables = [later(stack, *own or [pd.DataFrame()]) for own in parts]

    def in_case_order(self, answers: list[Any], empty: Any) -> list[Any]:
        """The tables' answers, whose index begins with the case, sorted by it."""
        if self.edges is None:
            return answers
        sent = exchange(answers, partial(_by_range, self.case, self.edges), empty)
        return [later(partial(_in_case_order, self.case), answer) for answer in sent]

    def in_row_order(self, answers: list[Any], empty: pd.Series) -> list[Any]:
        """The tables' answers, which have a value for each row, in the order of the frame."""
        if self.edges is None:
            return answers
        marked = [later(_beside_origin, *pair) for pair in zip(answers, self.tables, strict=True)]
        sent = exchange(marked, _by_origin, _beside_origin(empty, pd.DataFrame()))
        return [later(partial(_in_row_order, empty.name), answer) for answer in sent]


def _beside_origin(answer: pd.Series, table: pd.DataFrame) -> pd.DataFrame:
    origin = table[ORIGIN].to_numpy() if len(table) else np.empty(0, dtype=np.int64)
    return answer.to_frame().assign(**{ORIGIN: origin})


def _follows(before: _Outline, after: _Outline) -> bool:
    """Whether a partition's cases come after another's, but for one that the cut runs through."""
    last, first = before.ids[-1], after.ids[0]
    return last < first or (last == first and before.is_sorted and after.is_sorted)
