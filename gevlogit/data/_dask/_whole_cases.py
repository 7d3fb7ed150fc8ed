"""Cutting a Dask DataFrame into partitions of whole cases, and putting answers back in order.

If the table is sorted by case, only a case that straddles two partitions has to move. Otherwise
every row is shuffled by a hash of its case's id.

Dask plans each projection of a frame afresh, and may fuse its files differently each time. So a
frame becomes delayed tables once, and all that is known of them is read from those very tables.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, show
from gevlogit._types import ColumnName, Ints, Label, Table
from gevlogit.data._dask._delayed import Delayed, each, later, shuffle, stack
from gevlogit.data._ids import Keys
from gevlogit.data._labels import label_index, sort_labels
from gevlogit.data._table import get_column
from gevlogit.data._values import missing_rows

#: A case's id: any value that can be sorted among the others.
_Id: TypeAlias = Any
_Categoricals = dict[ColumnName, pd.CategoricalDtype]

#: The column of a shuffled table that says where each row came from.
_ORIGIN = "<origin>"
#: An origin has the row's number in its lowest bits, and its partition's above them.
_ROW_BITS = 40
#: Ids that each partition reports, from which the ids are cut into ranges of like size.
_SAMPLED_IDS = 64


class WholeCases:
    """Delayed ``tables`` that hold whole cases, and agree on each column's categories.

    ``case`` names the id. Given a chooser's id there, they hold whole choosers.
    """

    def __init__(self, tables: list[Delayed], case: ColumnName) -> None:
        """Outline the tables in one pass, and then rejoin or shuffle their cases."""
        self.case, self.tables = case, tables
        #: If the rows were shuffled, the ids that cut the sorted cases into ranges of like size.
        self._edges: list[_Id] | None = None
        if len(tables) == 1:
            return
        outlines = each(partial(_outline, case), tables)
        if dtypes := _common_dtypes(outlines):
            self.apply(partial(_recoded, dtypes))
        try:
            ids = sorted(value for outline in outlines for value in outline.ids)
        except TypeError:
            raise _mixed_ids(case) from None
        if not ids:
            return
        with_ids = [outline for outline in outlines if outline.ids]
        if all(itertools.starmap(_follows, itertools.pairwise(with_ids))):
            self._rejoin(outlines)
        else:
            self._shuffle(ids)

    def apply(self, function: Callable[[pd.DataFrame], pd.DataFrame]) -> None:
        """Replace each table by a function of it, lazily."""
        self.tables = [later(function, table) for table in self.tables]

    def _rejoin(self, outlines: list[_Outline]) -> None:
        """Hand the rows of a case that straddles partitions to the one where it begins."""
        pieces: list[list[Delayed]] = [[] for _ in outlines]
        # The last case so far, and the partition in which it began.
        last_id, owner = None, next(k for k, outline in enumerate(outlines) if outline.ids)
        for k, (outline, table) in enumerate(zip(outlines, self.tables, strict=True)):
            table = later(partial(_check_unchanged, outline.n_rows), table)
            has_new_case = outline.ids and (last_id is None or outline.ids[-1] != last_id)
            if has_new_case:
                if last_id is not None and outline.ids[0] == last_id:
                    pieces[owner].append(later(partial(_first_case, self.case), table))
                    table = later(partial(_after_first_case, self.case), table)
                last_id, owner = outline.ids[-1], k
            pieces[owner].append(table)
        self.tables = [later(stack, *(some or [pd.DataFrame()])) for some in pieces]

    def _shuffle(self, ids: list[_Id]) -> None:
        """Bring each case together by a hash of its id. ``ids`` is a sorted sample of them."""
        n = len(self.tables)
        self._edges = [ids[len(ids) * k // n] for k in range(1, n)]
        marked = [later(partial(_with_origin, k), table) for k, table in enumerate(self.tables)]
        address = partial(_address_by_hash, self.case, ids[0], n)
        self.tables = shuffle(marked, address, pd.DataFrame(), keep=True)

    def in_case_order(self, answers: list[Delayed], meta: Table) -> list[Delayed]:
        """Sort the tables' answers, whose index begins with the case, by that case."""
        if self._edges is None:
            return answers
        ranges = shuffle(answers, partial(_address_by_range, self.case, self._edges), meta)
        return [later(partial(_sorted_by_case, self.case), answer) for answer in ranges]

    def in_row_order(self, answers: list[Delayed], meta: pd.Series) -> list[Delayed]:
        """Put the tables' answers, which have a value for each row, in the order of the frame."""
        if self._edges is None:
            return answers
        marked = [later(_beside_origin, *pair) for pair in zip(answers, self.tables, strict=True)]
        returned = shuffle(marked, _address_by_origin, _beside_origin(meta, pd.DataFrame()))
        return [later(partial(_sorted_by_origin, meta.name), answer) for answer in returned]


# What each partition holds.


@dataclass
class _Outline:
    """What the client must know of one partition."""

    n_rows: int
    categoricals: _Categoricals
    #: Evenly spaced ids of its cases, from the least to the greatest.
    ids: list[_Id] = field(default_factory=list)
    is_sorted: bool = True


def _outline(case: ColumnName, table: pd.DataFrame) -> _Outline:
    """Describe a partition, whose ids are in the column ``case`` unless that is None."""
    if not len(table):
        return _Outline(0, {})
    categoricals = {
        name: dtype
        for name, dtype in table.dtypes.items()
        if isinstance(dtype, pd.CategoricalDtype) and name != case
    }
    if case is None or not len(ids := _ids(case, table)):
        return _Outline(len(table), categoricals)
    is_sorted = ids.is_monotonic_increasing
    try:
        in_order = ids if is_sorted else ids.drop_duplicates().sort_values()
    except TypeError:
        raise _mixed_ids(case) from None
    places = np.linspace(0, len(in_order) - 1, _SAMPLED_IDS).astype(np.intp)
    return _Outline(len(table), categoricals, in_order.iloc[places].tolist(), is_sorted)


def _ids(case: ColumnName, table: pd.DataFrame) -> pd.Series:
    """Return the ids that are not missing, as plain values indexed by row number."""
    ids = get_column(table, case)
    absent = missing_rows(ids)
    ids = ids if absent is None else ids[~absent]
    if isinstance(ids.dtype, pd.CategoricalDtype):
        ids = ids.astype(ids.dtype.categories.dtype)
    return ids.infer_objects()


def _mixed_ids(case: ColumnName) -> DataError:
    return DataError(
        f"Column {show(case)} holds ids of several types, such as numbers and text, which cannot "
        "be matched across partitions. Give them one type, as with .astype(str)."
    )


def _follows(before: _Outline, after: _Outline) -> bool:
    """Tell whether a partition's cases come after another's, but for one that is cut in two."""
    last, first = before.ids[-1], after.ids[0]
    return last < first or (last == first and before.is_sorted and after.is_sorted)


# One set of categories.


def _common_dtypes(outlines: list[_Outline]) -> _Categoricals:
    """Find a dtype for each column whose categories differ between partitions."""
    common = {}
    for name in dict.fromkeys(name for outline in outlines for name in outline.categoricals):
        dtypes = [o.categoricals[name] for o in outlines if name in o.categoricals]
        if not all(dtype.categories.equals(dtypes[0].categories) for dtype in dtypes):
            common[name] = _common_dtype(name, dtypes)
    return common


def _common_dtype(name: ColumnName, dtypes: list[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    """Join the categories, in an order that every partition agrees with; failing that, sorted."""
    lists = [dtype.categories for dtype in dtypes]
    ordered = all(dtype.ordered for dtype in dtypes)
    every = label_index(sort_labels(set().union(*lists)))
    for order in (max(lists, key=len), every):
        # A category that the order lacks has the place -1, so it fails this test too.
        if all((np.diff(order.get_indexer(some), prepend=-1) > 0).all() for some in lists):
            return pd.CategoricalDtype(order, ordered)
    if ordered:
        other = next(some for some in lists if not some.equals(lists[0]))
        raise DataError(
            f"The ordered categories of {show(name)} differ between partitions: one has "
            f"{first_few(lists[0])} and another {first_few(other)}. Give the whole order with "
            ".astype(pd.CategoricalDtype([...], ordered=True))."
        )
    return pd.CategoricalDtype(every)


def _recoded(dtypes: _Categoricals, table: pd.DataFrame) -> pd.DataFrame:
    """Give a partition's categorical columns the categories of the whole table."""
    table = table.copy(deep=False)
    for name, dtype in dtypes.items():
        if isinstance(table[name].dtype, pd.CategoricalDtype):
            table[name] = table[name].array.set_categories(dtype.categories, dtype.ordered)
    return table


# A sorted table.


def _check_unchanged(n_rows: int, table: pd.DataFrame) -> pd.DataFrame:
    """Pass a partition on, if it still has the length from which its cuts were planned."""
    if len(table) != n_rows:
        raise DataError(
            f"A partition that had {n_rows:,} rows now has {len(table):,}. If the table is random "
            "or its files change, persist() it or write it out first."
        )
    return table


def _end_of_first_case(case: ColumnName, table: pd.DataFrame) -> int:
    ids = _ids(case, table)
    return ids.index[ids.isin(ids.iloc[:1]).to_numpy(dtype=bool)][-1] + 1


def _first_case(case: ColumnName, table: pd.DataFrame) -> pd.DataFrame:
    return table.iloc[: _end_of_first_case(case, table)]


def _after_first_case(case: ColumnName, table: pd.DataFrame) -> pd.DataFrame:
    return table.iloc[_end_of_first_case(case, table) :]


# A shuffled table.


def _with_origin(number: int, table: pd.DataFrame) -> pd.DataFrame:
    """Mark each row of partition ``number`` with where it is, so that answers can come back."""
    table = table.copy(deep=False)
    table[_ORIGIN] = (number << _ROW_BITS) + np.arange(len(table), dtype=np.int64)
    return table


def _address_by_hash(case: ColumnName, some_id: _Id, n: int, table: pd.DataFrame) -> Ints:
    """Pick one of ``n`` partitions for each row. Rows without an id go with ``some_id``."""
    hashes = np.repeat(_hashes(pd.Series([some_id]), some_id), len(table))
    ids = _ids(case, table)
    hashes[ids.index] = _hashes(ids, some_id)
    return (hashes % np.uint64(n)).astype(np.intp)


def _hashes(ids: pd.Series, some_id: _Id) -> Keys:
    """Hash ids that are like ``some_id``. Equal ones hash alike, whatever their dtype."""
    if isinstance(some_id, tuple):
        ids = ids.map(lambda parts: str([str(part) for part in parts]))
    elif pd.api.types.is_numeric_dtype(ids.dtype):
        # Adding zero turns -0.0 into 0.0.
        ids = ids.astype(float) + 0.0
    elif isinstance(some_id, pd.Timestamp):
        ids = pd.Series(pd.DatetimeIndex(ids).as_unit(some_id.unit))
    return pd.util.hash_pandas_object(ids.to_frame(), index=False).to_numpy()


def _answer_ids(case: ColumnName, answer: Table) -> pd.Index:
    """Return the case of each row of an answer, which is the start of its index."""
    if isinstance(case, tuple):
        return label_index([key[: len(case)] for key in answer.index])
    return answer.index.get_level_values(0)


def _address_by_range(case: ColumnName, edges: list[_Id], answer: Table) -> Ints:
    ids = _answer_ids(case, answer).to_numpy(object)
    return np.searchsorted(label_index(edges).to_numpy(object), ids)


def _sorted_by_case(case: ColumnName, answer: Table) -> Table:
    return answer.iloc[_answer_ids(case, answer).argsort(kind="stable")]


def _beside_origin(answer: pd.Series, table: pd.DataFrame) -> pd.DataFrame:
    origin = table[_ORIGIN].to_numpy() if len(table) else np.empty(0, dtype=np.int64)
    return answer.to_frame().assign(**{_ORIGIN: origin})


def _address_by_origin(answer: pd.DataFrame) -> Ints:
    return answer[_ORIGIN].to_numpy() >> _ROW_BITS


def _sorted_by_origin(name: Label, answer: pd.DataFrame) -> pd.Series:
    return answer.iloc[answer[_ORIGIN].to_numpy().argsort(), 0].rename(name)
