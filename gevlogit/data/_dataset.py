"""A table read through a schema: the `Dataset`, and each `Partition` of it.

A `Partition` is a pandas table of whole cases. It goes from the table to its rows, their slots and
the blocks, and keeps each step. A `Dataset` merges what its partitions give. It is written for any
number of them, so that `gevlogit.data._dask` has only to say how a Dask DataFrame is cut.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from gevlogit._findings import Finding
from gevlogit._storage._frames import UsedColumns
from gevlogit._types import Bools, ColumnName, Floats, Ints, Label, State, Table
from gevlogit.data._block import Block, make_blocks
from gevlogit.data._case_values import CaseRows, check_by_chooser, match_to_cases
from gevlogit.data._ids import code_cases, id_columns, id_name, is_name
from gevlogit.data._labels import check_spellings, label_index
from gevlogit.data._partitioned import InMemory, Partitioned, Source, usable_cores
from gevlogit.data._roles import Needs, with_positions
from gevlogit.data._rows import Rows
from gevlogit.data._sample import Sample, read_samples
from gevlogit.data._schema import Schema
from gevlogit.data._table import UserArray, column_names, get_column
from gevlogit.data._values import missing_rows

T = TypeVar("T")

#: An id for each case: the name of a column or of several, or values by row or by case.
GivenIds: TypeAlias = UserArray
#: Gives a row for each of a block's cases, as (case, column).
CaseFunction = Callable[[Block], Floats]


@dataclass(eq=False)
class Partition:
    """A pandas table of whole cases: all of a table in memory, or a part of a Dask DataFrame."""

    schema: Schema
    table: pd.DataFrame
    #: The points of the tastes for each chooser, if blocks must keep choosers whole.
    draws: int | None = None
    #: What to read. None stands for all that a fit needs.
    needs: Needs | None = None
    #: Its place among the partitions of a Dask DataFrame; None for a table in memory.
    number: int | None = None
    #: The places, in the whole Dask DataFrame, of its panel's choosers or else of its cases.
    chooser_numbers: Ints | range | None = None

    def __post_init__(self) -> None:
        self.table = with_positions(self.schema.roles, self.table)

    @cached_property
    def rows(self) -> Rows:
        """The rows on offer in the complete cases."""
        return Rows(self.table, self.needs or self.schema.needs(response=True))

    @cached_property
    def sample(self) -> Sample:
        """The rows, each in its slot."""
        return read_samples(self.schema, self.rows)[0]

    @cached_property
    def choosers(self) -> tuple[Ints, pd.Index]:
        """Each case's chooser, and the choosers' ids: the cases' own where there is no panel."""
        roles, cases = self.schema.roles, self.rows.cases
        if roles.panel is None:
            if roles.case is None and cases.nlevels == 1 and cases.is_unique:
                # Draws follow the sorted index, so that the order of the rows does not matter.
                return code_cases(cases.to_series())
            return np.arange(len(cases)), cases
        choosers = code_cases(self.rows.case_column(roles.panel))
        for name in roles.weights():
            check_by_chooser(*choosers, self.rows.weight(name), f"The weight {name!r}")
        for name in self.schema.membership.data_columns():
            values = pd.factorize(self.rows.case_column(name))[0]
            check_by_chooser(*choosers, values, f"The membership variable {name!r}")
        return choosers

    @cached_property
    def blocks(self) -> list[Block]:
        """The design and the choices, in batches of cases."""
        if self.draws is None:
            blocks = make_blocks(self.sample)
        else:
            blocks = make_blocks(self.sample, self._chooser_in_whole_table(), self.draws)
        if self.schema.added:
            return [_with_added_alternatives(self.sample, block) for block in blocks]
        return blocks

    def _chooser_in_whole_table(self) -> Ints:
        """Number each case's chooser. Draws follow that number, however the table is cut."""
        if self.chooser_numbers is None:
            return self.choosers[0]
        numbers = np.asarray(self.chooser_numbers)
        return numbers if self.schema.roles.panel is None else numbers[self.choosers[0]]

    def source(self, threads: int | None = None) -> Source:
        """Return the blocks as a source, by default with as many threads as are of use."""
        # Without draws a block's steps are so short that threads mostly wait for each other.
        # Dask's workers have threads of their own.
        one_thread = self.draws is None or self.number is not None
        return Source.of(self.blocks, threads or (1 if one_thread else usable_cores()))

    def has_weight(self) -> Bools:
        """Find the cases that count, having no weight of zero."""
        counted = np.ones(len(self.rows.cases), dtype=bool)
        for name in self.schema.roles.weights():
            counted &= self.rows.weight(name) > 0
        return counted

    def by_case(self, function: CaseFunction) -> pd.DataFrame:
        """Gather a function's rows in the order of the cases, adding up a ranking's stages."""
        values = np.concatenate(self.source().map(function))
        cases = np.concatenate([block.cases for block in self.blocks])
        order = np.argsort(cases, kind="stable")
        values = values[order]
        if len(cases) > len(self.rows.cases):
            first_stages = np.flatnonzero(np.diff(cases[order], prepend=-1))
            values = np.add.reduceat(values, first_stages)
        return pd.DataFrame(values, index=self.rows.cases)

    def by_observation(self, function: CaseFunction) -> pd.DataFrame:
        """Add up a function's rows within each case, or within each chooser of a panel."""
        by_case = self.by_case(function)
        if self.schema.roles.panel is None:
            return by_case
        chooser, ids = self.choosers
        return by_case.groupby(chooser).sum().set_axis(ids)

    def by_cluster(self, groups: GivenIds, function: CaseFunction) -> pd.DataFrame:
        """Add up a function's rows within each cluster that has any weight."""
        cluster, ids = pd.factorize(self.case_values(groups, "the cluster"))
        if self.schema.roles.panel is not None:
            check_by_chooser(*self.choosers, cluster, "The cluster")
        counted = self.has_weight()
        sums = self.by_case(function)[counted].groupby(cluster[counted]).sum()
        return sums.set_axis(label_index(np.asarray(ids)[sums.index]))

    def case_values(self, given: GivenIds, purpose: str) -> pd.Series:
        """Read an id for each case. ``purpose`` names it in a message, as "the cluster" does."""
        rows = self.rows
        if is_name(given):
            ids = rows.by_case(given, purpose)
        else:
            case = np.full(len(rows.table), -1)
            case[rows.row_numbers()] = rows.case
            table = CaseRows(rows.table.index, case, partial(rows.by_case, "groups", purpose))
            ids = match_to_cases(given, purpose, rows.cases, [table], rows.roles.case is not None)
            rows.refuse_missing("groups", purpose, missing_rows(ids))
        check_spellings(ids, f"the values of {purpose}")
        return ids


def _with_added_alternatives(sample: Sample, block: Block) -> Block:
    """Give each added alternative of a block its twin's coefficients, and its own shift."""
    labels = np.indices(block.generic.shape[1:])[0] if block.labels is None else block.labels
    shifts = sample.schema.shifts(sample.alternatives)
    return replace(block, labels=sample.coefficient_labels[labels], shifts=shifts[labels])


class Dataset:
    """A whole table, read through a schema. The arguments are those of `Partition`.

    This class holds a pandas table as its one partition. `DaskDataset` makes the partitions in
    another way, and inherits the merging of their results.
    """

    #: Whether the table is one partition that is kept. If not, each pass reads it again.
    in_memory = True
    #: What reading a new table has warned of, for the notes of an answer. A fit has its own notes.
    findings: Sequence[Finding] = ()
    #: The labels on the rows of a new long table. None stands for all of the schema's.
    labels: list[Label] | None = None

    def __init__(
        self,
        schema: Schema,
        table: pd.DataFrame,
        draws: int | None = None,
        needs: Needs | None = None,
    ) -> None:
        self.schema, self.draws, self.needs = schema, draws, needs
        self._whole = Partition(schema, table, draws, needs)

    # How the table is cut.

    @property
    def partitions(self) -> Partitioned[Partition]:
        """The partitions of whole cases. Each has rows, though perhaps no complete case."""
        return InMemory(self._whole)

    @property
    def observations(self) -> Partitioned[Partition]:
        """The partitions that give blocks. Each has a complete case, and holds whole choosers."""
        return self.partitions

    @property
    def whole(self) -> Partition:
        """The one partition of a table in memory. Any other table is refused."""
        return self.partitions.whole

    def source(self, threads: int | None = None) -> Source:
        """Return the blocks as a source, by default with as many threads as are of use."""
        return self.whole.source(threads)

    # What it holds.

    @property
    def column_names(self) -> list[ColumnName]:
        """The columns and the named levels of the index, whether or not the model uses them."""
        return column_names(self.whole.table)

    @property
    def is_new(self) -> bool:
        """Whether it was read for an answer, and not for a likelihood as the fit's table was."""
        return self.needs is not None

    @property
    def partitions_may_share_index(self) -> bool:
        """Whether a label of the index may occur in several partitions."""
        return False

    @property
    def alternatives(self) -> list[Label]:
        """The labels that head the columns of an answer by case."""
        return self.whole.sample.alternatives

    @property
    def chooser_ids(self) -> pd.Index:
        """The choosers' ids, in the order of the numbers that they have in the blocks."""
        return self.whole.choosers[1]

    def checked_id(self, given: GivenIds) -> GivenIds:
        """Check that the table has the columns that an id names. A list of them becomes a tuple."""
        table = self.whole.table
        given = id_name(given, self.column_names, len(table))
        if is_name(given):
            get_column(table, given)
        return given

    def with_columns(self, names: Iterable[GivenIds]) -> Dataset:
        """Return a dataset whose partitions hold these columns too. In memory they hold all."""
        return self

    def to_state(self, columns: Sequence[ColumnName] = ()) -> State:
        """Return the table's entries in a model's state, with ``columns`` beside those in use."""
        kept = [*self.schema.used_columns(), *columns, *id_columns(columns)]
        return {"table": UsedColumns(self.whole.table, kept), "partitions": None}

    # Map and merge.

    def map_rows(self, function: Callable[[Rows], T | None]) -> list[T]:
        """Return a function's results other than None for the rows of each partition."""
        return self.partitions.map(partial(_on_rows, function))

    def by_observation(self, function: CaseFunction) -> Table:
        """Add up a function's rows within each case, or each chooser of a panel; lazily in Dask."""
        return self.observations.by_case(partial(Partition.by_observation, function=function))

    def by_cluster(self, groups: GivenIds, function: CaseFunction) -> pd.DataFrame:
        """Add up a function's rows within each cluster that has any weight, in memory."""
        of_partition = partial(Partition.by_cluster, groups=groups, function=function)
        sums = self.with_columns([groups]).observations.map(of_partition)
        if len(sums) == 1:
            return sums[0]
        return pd.concat(sums).groupby(level=0, sort=False).sum()

    def by_chooser(self, function: Callable[[Block], tuple[Ints, Floats]]) -> pd.DataFrame:
        """Gather a row for each chooser, in memory.

        ``function`` gives the numbers of a block's choosers, and their rows as (chooser, column).
        """
        numbers, values = zip(*self.source().map(function), strict=True)
        order = np.argsort(np.concatenate(numbers))
        return pd.DataFrame(np.concatenate(values)[order], index=self.chooser_ids)


def _on_rows(function: Callable[[Rows], T], partition: Partition) -> T:
    return function(partition.rows)
