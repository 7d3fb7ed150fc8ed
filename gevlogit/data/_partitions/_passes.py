"""Passes over a Dask DataFrame: each partition is read as a small table, and returns its sums."""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial, reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few
from gevlogit._types import Floats, Ints
from gevlogit.data._block import Block
from gevlogit.data._dataset import Dataset, in_chooser_order
from gevlogit.data._ids import check_spellings, id_columns, id_name, is_name
from gevlogit.data._outside import LISTED, is_listed
from gevlogit.data._partitions._choosers import number_choosers, whole_choosers
from gevlogit.data._partitions._shuffle import collection, each, later
from gevlogit.data._partitions._whole_cases import WholeCases
from gevlogit.data._positions import POSITION, with_positions
from gevlogit.data._rows import Rows
from gevlogit.data._schema import Schema
from gevlogit.data._source import PILOT_CASES, LocalSource
from gevlogit.data._subset import SUBSET, subset_mask, take_subset
from gevlogit.data._table import column_names, no_such_column

T = TypeVar("T")


def _on_rows(function: Callable[[Rows], T], schema: Schema, table: pd.DataFrame) -> T | None:
    return function(Dataset(schema, table).rows) if len(table) else None


def _on_dataset(
    function: Callable[[Dataset], T],
    schema: Schema,
    draws: int | None,
    table: pd.DataFrame,
    numbers: Ints | range | None,
) -> T | None:
    dataset = Dataset(schema, table, draws, numbers)
    return function(dataset) if len(table) and len(dataset.rows) else None


def _subset(schema: Schema, table: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    return take_subset(schema, subset_mask(table, SUBSET), table) if len(table) else (table, 0)


def _marked_listed(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(**{LISTED: True})


def _pilot_blocks(dataset: Dataset) -> list[Block]:
    source = dataset.source()
    return (source.pilot() or source).blocks


def _like(meta: Any, function: Callable[[Any], Any], table: Any) -> Any:
    found = function(table)
    if found is None:
        return meta
    if isinstance(found, pd.DataFrame) and not found.columns.equals(meta.columns):
        raise DataError(
            "The partitions offer different alternatives, so their answers have different "
            "columns. Call .compute() on the Dask DataFrame first."
        )
    return found


def _head(function: Callable[[Any], Any], table: Any) -> Any:
    found = function(table)
    return None if found is None else found.iloc[:0]


def refuse_pooled(names: list[str]) -> None:
    if names:
        raise DataError(
            f"{first_few(names)} depends on other rows than its own, so it would differ between "
            "partitions. Call .compute() on the Dask DataFrame, or fit with center(), "
            "standardize() or a column computed beforehand."
        )


class Partitions:
    """No partition is kept between passes, so memory is that of the few being worked on.

    With ``draws``, as for a `Dataset`, the partitions that make blocks hold whole choosers.
    """

    def __init__(
        self, schema: Schema, frame: Any, columns: list[Any], draws: int | None = None
    ) -> None:
        self.schema, self.frame, self.draws = schema, frame, draws
        self.columns = [
            name for name in id_columns(columns, column_names(frame)) if name != POSITION
        ]
        for name in self.columns:
            self.checked_id(name)

    def checked_id(self, given: Any) -> Any:
        """The name of an id of one or several columns that the table has."""
        known = column_names(self.frame)
        given = id_name(given, known, None)
        if not is_name(given):
            raise DataError("With a Dask DataFrame, cov_kwds['groups'] must name a column.")
        for name in id_columns([given], known):
            if name not in known:
                raise no_such_column(name, known)
        return given

    @cached_property
    def _every_row(self) -> WholeCases:
        names = [name for name in dict.fromkeys(self.frame.columns) if name in self.columns]
        return WholeCases(self.frame[names].to_delayed(), self.schema.roles.case)

    @cached_property
    def _whole(self) -> WholeCases:
        whole, roles = copy.copy(self._every_row), self.schema.roles
        if roles.alt == POSITION:
            numbered = partial(with_positions, roles.case, roles.alt)
            whole.tables = [later(numbered, table) for table in whole.tables]
        if SUBSET in self.columns:
            whole.tables = [later(partial(_subset, self.schema), t)[0] for t in whole.tables]
        listed = partial(is_listed, roles.alt, roles.outside)
        if roles.outside is not None and any(each(listed, whole.tables)):
            whole.tables = [later(_marked_listed, table) for table in whole.tables]
        return whole

    @cached_property
    def _observations(self) -> WholeCases:
        """Tables of whole observations: cases, or the choosers of a panel."""
        panel = self.schema.roles.panel
        if panel is None:
            return self._whole
        n_levels = len(id_columns([panel], column_names(self.frame)))
        return whole_choosers(self.schema, self._whole, n_levels)

    @cached_property
    def _choosers(self) -> tuple[list[Ints | range], pd.Index]:
        return number_choosers(self.schema, self._observations.tables)

    @property
    def _numbers(self) -> list[Any]:
        return [None] * len(self._whole.tables) if self.draws is None else self._choosers[0]

    @property
    def tables(self) -> list[Any]:
        """Delayed, and each of whole cases."""
        return self._whole.tables

    def with_columns(self, names: Sequence[Any]) -> Partitions:
        if set(id_columns(names)) <= set(self.columns):
            return self
        wider = Partitions(self.schema, self.frame, [*self.columns, *names], self.draws)
        wider.check_rowwise()
        return wider

    def count_subset(self) -> tuple[int, int]:
        """The rows that the subset keeps, and the cases that it loses."""
        found = [later(partial(_subset, self.schema), t) for t in self._every_row.tables]
        n_rows, n_lost = np.sum(each(lambda pair: (len(pair[0]), pair[1]), found), axis=0)
        return int(n_rows), int(n_lost)

    def map(self, task: Callable[[pd.DataFrame], Any]) -> list[Any]:
        """The answers other than None that a task gives for the partitions."""
        found = each(task, self._whole.tables)
        return [answer for answer in found if answer is not None]

    def map_rows(self, function: Callable[[Rows], T]) -> list[T]:
        return some(self.map(partial(_on_rows, function, self.schema)))

    def map_datasets(self, function: Callable[[Dataset], T], which: Any = None) -> list[T]:
        """The answers for the partitions that have cases; or for those numbered in ``which``."""
        tables, numbers = self._observations.tables, self._numbers
        if which is not None:
            tables, numbers = [tables[k] for k in which], [numbers[k] for k in which]
        found = each(partial(_on_dataset, function, self.schema, self.draws), tables, numbers)
        return [answer for answer in found if answer is not None]

    def check_rowwise(self) -> None:
        """Refuse to compute, partition by partition, a term that depends on other rows."""
        pooled = [f.name for f in self.schema.factors if not f.rowwise]
        if pooled and len(self.map(lambda table: len(table) or None)) > 1:
            refuse_pooled(pooled)

    def source(self, threads: int | None = None) -> Partitions:
        return self

    def total(self, function: Callable[[Block], T]) -> T:
        sums = self.map_datasets(lambda dataset: dataset.source().total(function))
        return reduce(operator.add, sums)

    @property
    def blocks(self) -> Iterator[Block]:
        """Fetched a partition at a time, for a search that should end in the first."""
        for k in range(len(self.tables)):
            for blocks in self.map_datasets(lambda dataset: dataset.source().blocks, [k]):
                yield from blocks

    @cached_property
    def _pilot(self) -> LocalSource | None:
        tables = self._whole.tables
        if len(tables) < 4:
            return None
        found = self.map_datasets(_pilot_blocks, [len(tables) // 4, 3 * len(tables) // 4])
        blocks = [block for own in found for block in own]
        enough = 4 * sum(len(block.cases) for block in blocks) >= PILOT_CASES
        return LocalSource(blocks) if enough else None

    def pilot(self) -> LocalSource | None:
        return self._pilot

    def by_cluster(self, groups: Any, function: Callable[[Block], Floats]) -> pd.DataFrame:
        wider = self.with_columns([groups])
        sums = wider.map_datasets(lambda dataset: dataset.by_cluster(groups, function))
        total = pd.concat(sums).groupby(level=0, sort=False).sum()
        if groups in list(self.frame.columns) and self.frame[groups].dtype != "category":
            check_spellings(total.index.to_series(), "the values of the cluster")
        return total

    def by_chooser(self, function: Callable[[Block], tuple[Ints, Floats]]) -> pd.DataFrame:
        """As `Dataset.by_chooser`. The answer is in memory."""
        found = self.map_datasets(lambda dataset: list(dataset.source().each(function)))
        return in_chooser_order([pair for own in found for pair in own], self._choosers[1])

    def by_case(self, function: Callable[[Block], Floats]) -> Any:
        """Lazily, a function's rows added up within each case, or each chooser of a panel."""
        whole, numbers = self._observations, self._numbers
        task = partial(_on_dataset, lambda d: d.by_observation(function), self.schema, self.draws)
        tasks = [partial(task, numbers=own) for own in numbers]
        return lazily(tasks, whole.tables, whole.in_case_order)

    def lazy(self, function: Callable[[int, pd.DataFrame], Any], by_row: bool = False) -> Any:
        """A Dask collection of each numbered partition's answer.

        The answers are by case, or with ``by_row`` have a value for each row of the partition.
        """
        whole = self._whole
        tasks = [partial(function, number) for number in range(len(whole.tables))]
        return lazily(tasks, whole.tables, whole.in_row_order if by_row else whole.in_case_order)


def lazily(
    tasks: Sequence[Callable[[Any], Any]], tables: list[Any], in_order: Callable[..., list[Any]]
) -> Any:
    """A Dask collection of each table's answer to its task. One is run now, for its shape."""
    pairs = list(zip(tasks, tables, strict=True))
    heads = (each(partial(_head, task), [table])[0] for task, table in pairs)
    meta = next((head for head in heads if head is not None), None)
    if meta is None:
        raise DataError("The table has no complete case. Check the files or the filter.")
    answers = [later(partial(_like, meta, task), table) for task, table in pairs]
    return collection(in_order(answers, meta), meta)


def some(answers: list[T]) -> list[T]:
    """The answers of the partitions that have rows, of which there must be one."""
    if not answers:
        raise DataError("The table is empty: it has 0 rows. Check the files or the filter.")
    return answers
