"""A Dask DataFrame as the data: each partition is read as a small table, and returns its sums."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, import_extra
from gevlogit._types import Floats
from gevlogit.data._block import Block
from gevlogit.data._dataset import Dataset
from gevlogit.data._rows import Rows
from gevlogit.data._source import PILOT_CASES, LocalSource
from gevlogit.data._spec import Spec
from gevlogit.data._table import column_names, get_column, no_such_column

T = TypeVar("T")


def _id_range(case: Any, table: pd.DataFrame) -> tuple[Any, Any] | None:
    ids = get_column(table, case).dropna()
    if isinstance(ids.dtype, pd.CategoricalDtype):
        ids = pd.Series(np.asarray(ids.unique()))
    return (ids.min(), ids.max()) if len(ids) else None


def _rows_of(case: Any, wanted: Any, table: pd.DataFrame) -> pd.DataFrame:
    return table[get_column(table, case).isin([wanted]).to_numpy()]


def _rejoin(case: Any, given_up: list[Any], own: pd.DataFrame, *rest: pd.DataFrame) -> pd.DataFrame:
    """A table less the case that began before it, plus the rest of its own last case."""
    own = own[~get_column(own, case).isin(given_up).to_numpy()] if given_up else own
    return pd.concat([own, *rest]) if rest else own


def _on_rows(function: Callable[[Rows], T], spec: Spec, table: pd.DataFrame) -> T | None:
    return function(Dataset(spec, table).rows) if len(table) else None


def _on_dataset(function: Callable[[Dataset], T], spec: Spec, table: pd.DataFrame) -> T | None:
    dataset = Dataset(spec, table)
    return function(dataset) if len(table) and len(dataset.rows) else None


def _total(function: Callable[[Block], T], dataset: Dataset) -> T:
    return dataset.source().total(function)


def _by_case(function: Callable[[Block], Floats], spec: Spec, _: int, table: pd.DataFrame) -> Any:
    return _on_dataset(operator.methodcaller("by_case", function), spec, table)


def _pilot_blocks(dataset: Dataset) -> list[Block]:
    source = dataset.source()
    return (source.pilot() or source).blocks


def _like(
    meta: Any, function: Callable[[int, pd.DataFrame], Any], number: int, table: pd.DataFrame
) -> Any:
    found = function(number, table)
    if found is None:
        return meta
    if isinstance(found, pd.DataFrame) and not found.columns.equals(meta.columns):
        raise DataError("The partitions offer different alternatives. Ask for layout='long'.")
    return found


class Partitions:
    """No partition is kept between passes, so memory is that of the few being worked on."""

    def __init__(self, spec: Spec, frame: Any, columns: list[Any]) -> None:
        self.spec, self.frame, self.columns = spec, frame, columns
        for name in columns:
            self.check_column(name)

    def check_column(self, name: Any) -> None:
        if name not in column_names(self.frame):
            raise no_such_column(name, column_names(self.frame))

    @cached_property
    def _pieces(self) -> list[Any]:
        """Delayed tables that each hold whole cases."""
        dask, case = import_extra("dask", "dask"), self.spec.roles.case
        frame = self.frame[[name for name in self.frame.columns if name in self.columns]]
        pieces = frame.to_delayed()
        if case is None or len(pieces) == 1:
            return pieces
        # Dask fuses files differently for each projection, so the ids come from these very pieces.
        ranges = dask.compute(*(dask.delayed(partial(_id_range, case))(piece) for piece in pieces))
        filled = [k for k, span in enumerate(ranges) if span is not None]
        if any(ranges[a][1] > ranges[b][0] for a, b in itertools.pairwise(filled)):
            return self._shuffled(frame if case in frame.columns else frame.reset_index(), case)
        joined = list(pieces)
        for place, k in enumerate(filled):
            first, last = ranges[k]
            given_up = [first] if place and ranges[filled[place - 1]][1] == first else []
            later = [
                j for j in filled[place + 1 :] if ranges[j][0] == last and last not in given_up
            ]
            if given_up or later:
                rest = [dask.delayed(partial(_rows_of, case, last))(pieces[j]) for j in later]
                joined[k] = dask.delayed(partial(_rejoin, case, given_up))(pieces[k], *rest)
        return joined

    def _shuffled(self, frame: Any, case: Any) -> list[Any]:
        shuffled = frame.shuffle(on=case)
        try:
            import_extra("distributed", "dask").default_client()
        except (ImportError, ValueError):
            return shuffled.to_delayed()
        # A cluster can keep the shuffled table, spilling to disk, and so shuffles only once.
        return shuffled.persist().to_delayed()

    def _map(
        self, task: Callable[[pd.DataFrame], Any], pieces: list[Any] | None = None
    ) -> list[Any]:
        dask = import_extra("dask", "dask")
        run = dask.delayed(task, pure=False)
        found = dask.compute(*(run(piece) for piece in (pieces or self._pieces)))
        return [answer for answer in found if answer is not None]

    def map_rows(self, function: Callable[[Rows], T]) -> list[T]:
        found = self._map(partial(_on_rows, function, self.spec))
        if not found:
            raise DataError("The table is empty: it has 0 rows. Check the files or the filter.")
        return found

    def source(self, threads: int | None = None) -> Partitions:
        return self

    def total(self, function: Callable[[Block], T]) -> T:
        return reduce(
            operator.add, self._map(partial(_on_dataset, partial(_total, function), self.spec))
        )

    @cached_property
    def _pilot(self) -> LocalSource | None:
        pieces, blocks = self._pieces, []
        if len(pieces) < 4:
            return None
        for k in (len(pieces) // 4, 3 * len(pieces) // 4):
            blocks += self._map(partial(_on_dataset, _pilot_blocks, self.spec), [pieces[k]])
        flat = [block for found in blocks for block in found]
        enough = 4 * sum(len(block.cases) for block in flat) >= PILOT_CASES
        return LocalSource(flat) if enough else None

    def pilot(self) -> LocalSource | None:
        return self._pilot

    def by_cluster(self, groups: Any, function: Callable[[Block], Floats]) -> pd.DataFrame:
        if np.ndim(groups) != 0:
            raise DataError("With a Dask DataFrame, cov_kwds['groups'] must name a column.")
        wider = (
            self
            if groups in self.columns
            else Partitions(self.spec, self.frame, [*self.columns, groups])
        )
        task = partial(
            _on_dataset, operator.methodcaller("by_cluster", groups, function), self.spec
        )
        return pd.concat(wider._map(task)).groupby(level=0, sort=False).sum()

    def by_case(self, function: Callable[[Block], Floats]) -> Any:
        return self.lazy(partial(_by_case, function, self.spec))

    def lazy(self, function: Callable[[int, pd.DataFrame], Any]) -> Any:
        """A Dask collection of each numbered partition's answer. One is run now, for its shape."""
        dask, dataframe = import_extra("dask", "dask"), import_extra("dask.dataframe", "dask")
        answers = (found for p in self._pieces for found in self._map(partial(function, 0), [p]))
        first = next(answers, None)
        if first is None:
            raise DataError("The table has no complete case. Check the files or the filter.")
        meta = first.iloc[:0]
        run = dask.delayed(partial(_like, meta, function), pure=False)
        pieces = [run(number, piece) for number, piece in enumerate(self._pieces)]
        with dask.config.set({"dataframe.convert-string": False}):
            return dataframe.from_delayed(pieces, meta=meta, verify_meta=False)
