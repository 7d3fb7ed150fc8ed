"""A Dask DataFrame as a `Dataset`.

No partition is kept between passes, so memory is that of the few being worked on. What must be
known of the whole table, such as the numbers of its choosers, is settled here first, so that each
partition can then be read as a small table in memory would be.
"""

from __future__ import annotations

import copy
import hashlib
import io
import pickle
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from operator import attrgetter

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, import_extra
from gevlogit._storage._user_objects import PickleOnly
from gevlogit._types import ColumnName, Ints, Label, State, Table
from gevlogit.data import _partitioned
from gevlogit.data._block import Block
from gevlogit.data._dask._delayed import DaskPartitions, Delayed, collection, each, later, shuffle
from gevlogit.data._dask._whole_cases import WholeCases
from gevlogit.data._dataset import CaseFunction, Dataset, GivenIds, Partition
from gevlogit.data._ids import Keys, code_cases, id_columns, id_name, is_name, joint_id, keys_of
from gevlogit.data._labels import check_spellings
from gevlogit.data._partitioned import Source
from gevlogit.data._roles import POSITION, Needs, lists_outside, marked_as_listing, with_positions
from gevlogit.data._sample import table_alternatives
from gevlogit.data._schema import Schema
from gevlogit.data._subset import SUBSET, subset_mask, take_subset
from gevlogit.data._table import column_names, get_column, is_dask, no_such_column

#: Makes a `Partition` of a pandas table, given its number and those of its choosers.
_Opener = Callable[..., Partition | None]


class DaskDataset(Dataset):
    """A Dask DataFrame, ``frame``, of which only ``columns`` are read."""

    in_memory = False

    def __init__(
        self,
        schema: Schema,
        frame: Table,
        columns: Iterable[ColumnName],
        draws: int | None = None,
        needs: Needs | None = None,
    ) -> None:
        self.schema, self.frame, self.draws, self.needs = schema, frame, draws, needs
        self.columns = [name for name in id_columns(columns, self.column_names) if name != POSITION]
        for name in self.columns:
            self.checked_id(name)

    @classmethod
    def of_subset(
        cls, schema: Schema, frame: Table, draws: int | None, subset: object
    ) -> DaskDataset:
        """Open a fit's table. ``subset`` is a mask's name, a mask made from it, or None for all."""
        if subset is None:
            return cls(schema, frame, schema.used_columns(), draws)
        if isinstance(subset, str):
            if subset not in frame.columns:
                raise no_such_column(subset, column_names(frame))
            subset = frame[subset]
        elif not is_dask(subset):
            raise DataError(
                "With a Dask DataFrame, subset= must name a column, or be a mask made from the "
                "frame, such as frame['wave'] == 1."
            )
        return cls(
            schema, frame.assign(**{SUBSET: subset}), [*schema.used_columns(), SUBSET], draws
        )

    # How the table is cut.

    @cached_property
    def _before_subset(self) -> WholeCases:
        tables = _only(self.frame, self.columns).to_delayed()
        return WholeCases(tables, self.schema.roles.case)

    @cached_property
    def cases(self) -> WholeCases:
        """The delayed tables of whole cases, each ready to be read on its own."""
        cases, roles = copy.copy(self._before_subset), self.schema.roles
        if roles.alt == POSITION:
            cases.apply(partial(with_positions, roles))
        if SUBSET in self.columns:
            cases.apply(partial(_rows_in_subset, self.schema))
        if roles.outside is not None and any(each(partial(lists_outside, roles), cases.tables)):
            cases.apply(marked_as_listing)
        return cases

    @cached_property
    def _choosers(self) -> WholeCases:
        """The delayed tables of whole choosers. Without a panel, each case is a chooser."""
        panel = self.schema.roles.panel
        if panel is None:
            return self.cases
        n_levels = len(id_columns([panel], self.column_names))
        marks = tuple(f"<chooser {k}>" for k in range(n_levels))
        by_chooser = partial(_sorted_by_chooser, self.schema, marks)
        tables = [later(by_chooser, table) for table in self.cases.tables]
        return WholeCases(tables, marks if n_levels > 1 else marks[0])

    @cached_property
    def _numbered_choosers(self) -> tuple[list[Ints | range], pd.Index]:
        """For each partition, its choosers' numbers in the whole table; and the id of each."""
        ids = each(partial(_chooser_ids, self.schema), self._choosers.tables)
        return _number_choosers(self.schema, ids)

    @property
    def partitions(self) -> DaskPartitions[Partition]:
        tables = self.cases.tables
        return DaskPartitions([_opener(self)], [tables, range(len(tables))], self.cases)

    @cached_property
    def observations(self) -> DaskPartitions[Partition]:
        """The partitions of whole choosers, each told its choosers' numbers if it takes draws."""
        tables = self._choosers.tables
        arguments: list[Sequence[Delayed]] = [tables, range(len(tables))]
        if self.draws is not None:
            arguments.append(self._numbered_choosers[0])
        return DaskPartitions([_opener(self), _if_any_case], arguments, self._choosers)

    @cached_property
    def _source(self) -> Source:
        return _DaskSource(self.observations.then(attrgetter("blocks")))

    def source(self, threads: int | None = None) -> Source:
        """Return the blocks as a source. Threads are left to Dask."""
        return self._source

    # What it holds.

    @property
    def column_names(self) -> list[ColumnName]:
        return column_names(self.frame)

    @property
    def partitions_may_share_index(self) -> bool:
        return not self.frame.known_divisions

    @property
    def alternatives(self) -> list[Label]:
        if self.labels is None:
            return self.schema.all_labels
        return table_alternatives(self.schema, [self.labels])

    @property
    def chooser_ids(self) -> pd.Index:
        return self._numbered_choosers[1]

    def checked_id(self, given: GivenIds) -> GivenIds:
        """Check that an id names columns of the frame. Values are refused."""
        known = self.column_names
        given = id_name(given, known, None)
        if not is_name(given):
            raise DataError("With a Dask DataFrame, cov_kwds['groups'] must name a column.")
        for name in id_columns([given], known):
            if name not in known:
                raise no_such_column(name, known)
        return given

    def with_columns(self, names: Iterable[GivenIds]) -> DaskDataset:
        """Return a dataset that reads these columns too: this one, if it already does."""
        names = list(names)
        if set(id_columns(names)) <= set(self.columns):
            return self
        columns = [*self.columns, *names]
        wider = DaskDataset(self.schema, self.frame, columns, self.draws, self.needs)
        wider.findings, wider.labels = self.findings, self.labels
        # With other columns, Dask may cut the same files elsewhere.
        wider.check_rowwise()
        return wider

    def to_state(self, columns: Sequence[ColumnName] = ()) -> State:
        frame = UsedDaskColumns(self.frame, [*self.columns, *id_columns(columns)])
        return {"table": None, "partitions": PickleOnly((frame, self.columns))}

    def count_subset(self) -> tuple[int, int]:
        """Count the rows that the subset keeps, and the cases that it loses."""
        counts = each(partial(_count_subset, self.schema), self._before_subset.tables)
        n_rows, n_lost = np.sum(counts, axis=0)
        return int(n_rows), int(n_lost)

    def check_rowwise(self) -> None:
        """Refuse a term that depends on other rows, if several partitions have rows."""
        if _pooled_terms(self.schema) and np.count_nonzero(each(len, self.cases.tables)) > 1:
            _refuse_pooled_terms(self.schema)

    def by_cluster(self, groups: GivenIds, function: CaseFunction) -> pd.DataFrame:
        """Add up within clusters, and refuse ids that are spelt nearly alike across partitions."""
        sums = super().by_cluster(groups, function)
        # Each partition has checked only its own ids. A categorical has declared its levels.
        if groups in list(self.frame.columns) and self.frame[groups].dtype != "category":
            check_spellings(sums.index.to_series(), "the values of the cluster")
        return sums


class _DaskSource(Source):
    """The blocks of a Dask DataFrame."""

    _partitions: DaskPartitions[list[Block]]

    def pilot(self) -> Source | None:
        return self._pilot

    @cached_property
    def _pilot(self) -> Source | None:
        """The pilots of two partitions, if those are at most half of all and not tiny."""
        n = len(self._partitions)
        if n < 4:
            return None
        pilots = self._partitions.take([n // 4, 3 * n // 4]).map(_pilot_blocks)
        blocks = [block for pilot in pilots for block in pilot]
        n_cases = sum(len(block.cases) for block in blocks)
        return Source.of(blocks) if n_cases >= _partitioned.PILOT_CASES / 4 else None


def _pilot_blocks(blocks: list[Block]) -> list[Block]:
    pilot = Source.of(blocks).pilot()
    return blocks if pilot is None else pilot.blocks


def _only(frame: Table, names: Collection[ColumnName]) -> Table:
    """Select those of a Dask DataFrame's columns that are among ``names``."""
    return frame[[name for name in dict.fromkeys(frame.columns) if name in names]]


def _pooled_terms(schema: Schema) -> list[str]:
    return [factor.name for factor in schema.factors if not factor.rowwise]


def _refuse_pooled_terms(schema: Schema) -> None:
    """Refuse a term, such as ``x.rank()``, whose value would depend on where the table is cut."""
    if names := _pooled_terms(schema):
        raise DataError(
            f"{first_few(names)} depends on other rows than its own, so it would differ between "
            "partitions. Call .compute() on the Dask DataFrame, or fit with center(), "
            "standardize() or a column computed beforehand."
        )


# What a worker does to one table.


def _opener(dataset: Dataset) -> _Opener:
    """Return what opens a partition of a dataset. It holds no table, so it can go to a worker."""
    return partial(_open, dataset.schema, dataset.draws, dataset.needs)


def _open(
    schema: Schema,
    draws: int | None,
    needs: Needs | None,
    table: pd.DataFrame,
    number: int,
    chooser_numbers: Ints | range | None = None,
) -> Partition | None:
    return Partition(schema, table, draws, needs, number, chooser_numbers) if len(table) else None


def _if_any_case(partition: Partition | None) -> Partition | None:
    return partition if partition is not None and len(partition.rows) else None


def _take_subset(schema: Schema, table: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    """Return the rows that the column `SUBSET` keeps, and how many cases it loses."""
    return take_subset(schema, subset_mask(table, SUBSET), table) if len(table) else (table, 0)


def _rows_in_subset(schema: Schema, table: pd.DataFrame) -> pd.DataFrame:
    return _take_subset(schema, table)[0]


def _count_subset(schema: Schema, table: pd.DataFrame) -> tuple[int, int]:
    kept, n_lost = _take_subset(schema, table)
    return len(kept), n_lost


# Choosers.


def _sorted_by_chooser(schema: Schema, marks: tuple[str, ...], table: pd.DataFrame) -> pd.DataFrame:
    """Sort the complete cases by chooser, and write the chooser's id in the columns ``marks``.

    The panel's own column will not do, since it may be written on only one row of a case.
    """
    partition = Partition(schema, table)
    if not len(table) or not len(partition.rows):
        return pd.DataFrame()
    rows, (chooser_of_case, ids) = partition.rows, partition.choosers
    chooser = np.full(len(table), -1)
    chooser[rows.row_numbers()] = chooser_of_case[rows.case]
    chooser[rows.closed] = chooser_of_case[rows.closed_case]
    n_dropped = np.count_nonzero(chooser < 0)
    kept = np.argsort(chooser, kind="stable")[n_dropped:]
    columns = {name: ids.get_level_values(k)[chooser[kept]] for k, name in enumerate(marks)}
    return table.iloc[kept].assign(**columns)


def _chooser_ids(schema: Schema, table: pd.DataFrame) -> pd.Index:
    """List the choosers of a table's panel, or else its cases."""
    partition = Partition(schema, table)
    if not len(table) or not len(partition.rows):
        return pd.Index([])
    return partition.rows.cases if schema.roles.panel is None else partition.choosers[1]


def _number_choosers(schema: Schema, ids: list[pd.Index]) -> tuple[list[Ints | range], pd.Index]:
    """Number the choosers of all partitions as a table in memory does, given each one's ``ids``.

    Returns the numbers for each partition, and the id of each number.
    """
    first, *others = [some for some in ids if len(some)] or ids
    every, roles = first.append(others), schema.roles
    numbers: Ints
    if roles.panel is None and roles.case is None and not (every.nlevels == 1 and every.is_unique):
        numbers = np.arange(len(every))
    elif every.nlevels > 1:
        rows = range(len(every))
        levels = [every.get_level_values(k).to_series(index=rows) for k in range(every.nlevels)]
        numbers, every = code_cases(joint_id(levels))
    else:
        numbers, every = code_cases(every.to_series())
    ends = np.cumsum([len(some) for some in ids])
    return [_as_range(some) for some in np.split(numbers, ends[:-1])], every


def _as_range(numbers: Ints) -> Ints | range:
    """Shorten consecutive numbers, as a sorted table has: they go to a worker in every pass."""
    if len(numbers) and (np.diff(numbers) == 1).all():
        return range(numbers[0], numbers[-1] + 1)
    return numbers


# The same cases in several tables.


def cut_alike(datasets: Sequence[Dataset]) -> DaskPartitions[list[Partition | None]]:
    """Pair the partitions of several tables by case, where some table is a Dask DataFrame.

    Tables that are cut alike, as one made from the other often is, stay where they are. Otherwise
    all are shuffled by a hash of the case's id.
    """
    schema = datasets[0].schema
    case, by_dataset = schema.roles.case, [_delayed_tables(dataset) for dataset in datasets]
    n = max(map(len, by_dataset))
    if len(datasets) > 1 and n > 1 and not _hold_same_cases(case, by_dataset):
        _refuse_pooled_terms(schema)
        padded = [tables + [later(pd.DataFrame)] * (n - len(tables)) for tables in by_dataset]
        address = partial(_address_by_key, case, n)
        by_dataset = [shuffle(tables, address, pd.DataFrame(), keep=True) for tables in padded]
    open_all = partial(_open_all, [_opener(dataset) for dataset in datasets])
    return DaskPartitions([open_all], [range(n), *by_dataset])


def _delayed_tables(dataset: Dataset) -> list[Delayed]:
    """Return a dataset's delayed tables of whole cases: just one, if it is in memory."""
    if isinstance(dataset, DaskDataset):
        return dataset.cases.tables
    table = dataset.whole.table
    if lists_outside(dataset.schema.roles, table):
        table = marked_as_listing(table)
    return [later(pd.DataFrame, table)]


def _open_all(openers: list[_Opener], number: int, *tables: pd.DataFrame) -> list[Partition | None]:
    """Open partition ``number`` of each dataset, with None where it has no complete case."""
    pairs = zip(openers, tables, strict=True)
    return [_if_any_case(open_one(table, number)) for open_one, table in pairs]


def _hold_same_cases(case: ColumnName, by_dataset: list[list[Delayed]]) -> bool:
    """Tell whether the k-th partitions of several tables hold the same cases, for every k."""
    n = len(by_dataset[0])
    if any(len(tables) != n for tables in by_dataset):
        return False
    digests = each(partial(_digest, case), [table for tables in by_dataset for table in tables])
    return digests == digests[:n] * len(by_dataset)


def _digest(case: ColumnName, table: pd.DataFrame) -> bytes:
    """Hash a table's cases. Without ids their order counts too, since an index may repeat."""
    if not len(table):
        return b""
    keys = _case_keys(case, table)
    return hashlib.sha256((keys if case is None else np.unique(keys)).tobytes()).digest()


def _address_by_key(case: ColumnName, n_partitions: int, table: pd.DataFrame) -> Ints:
    return (_case_keys(case, table) % np.uint64(n_partitions)).astype(np.intp)


def _case_keys(case: ColumnName, table: pd.DataFrame) -> Keys:
    """Return the key of each row's case."""
    if case is None:
        return keys_of(table.index)
    columns = [get_column(table, name) for name in id_columns([case], list(table.columns))]
    return keys_of(pd.MultiIndex.from_arrays(columns) if len(columns) > 1 else columns[0])


# Pickles.


@dataclass
class UsedDaskColumns:
    """Comes back from a pickle as the Dask ``frame``, less the columns that are not ``used``.

    Dask pushes the choice of columns down to a file or a pandas table. Where it cannot, as after
    ``persist()``, the recipe still holds the others' values, and pickling fails.
    """

    frame: Table
    used: Collection[ColumnName]

    def __reduce__(self) -> tuple[Callable[[bytes], Table], tuple[bytes]]:
        """Pickle the recipe of the used columns, unless it holds any other column's values."""
        kept = _only(self.frame, self.used)
        meta = import_extra("dask.dataframe.utils", "dask").make_meta(kept)
        used, content = set(self.used), io.BytesIO()

        class Pickler(import_extra("cloudpickle", "dask").Pickler):  # type: ignore[misc]
            def persistent_id(self, value: object) -> None:
                """Refuse a table with other columns. pickle calls this with all that it writes."""
                if isinstance(value, pd.DataFrame) and len(value) and not set(value) <= used:
                    raise pickle.PicklingError("The Dask table holds columns that are not used.")

        Pickler(content).dump(collection(kept.to_delayed(), meta))
        return pickle.loads, (content.getvalue(),)
