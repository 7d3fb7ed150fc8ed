"""A table in memory, read once through a schema."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import Block, make_blocks
from gevlogit.data._ids import check_spellings, code_cases, id_name, is_name
from gevlogit.data._positions import with_positions
from gevlogit.data._rows import Rows
from gevlogit.data._sample import Sample, read_samples
from gevlogit.data._schema import Schema
from gevlogit.data._source import LocalSource, usable_cores
from gevlogit.data._table import as_column, column_names, get_column
from gevlogit.data._values import differs_within, label_index

T = TypeVar("T")


def _with_added(sample: Sample, block: Block) -> Block:
    """The block, where each added alternative takes another's coefficients and a shift."""
    labels = np.indices(block.generic.shape[1:])[0] if block.labels is None else block.labels
    shifts = np.array([sample.schema.added.get(a, (None, 0.0))[1] for a in sample.alternatives])
    return replace(block, labels=sample.coefficient_labels[labels], shifts=shifts[labels])


class Dataset:
    """``draws``, the points for each chooser, is given where blocks must keep choosers whole.

    A partition of a larger table has ``numbers``: its choosers' places in the whole, in the order
    of a panel's ids, or else of the cases.
    """

    def __init__(
        self,
        schema: Schema,
        table: pd.DataFrame,
        draws: int | None = None,
        numbers: Ints | range | None = None,
    ) -> None:
        table = with_positions(schema.roles.case, schema.roles.alt, table)
        self.schema, self.table, self.draws, self._numbers = schema, table, draws, numbers

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.table, self.schema.needs(response=True))

    @cached_property
    def sample(self) -> Sample:
        return read_samples(self.schema, self.rows)[0]

    @cached_property
    def choosers(self) -> tuple[Ints, pd.Index]:
        """Each case's chooser, and the choosers' ids: the cases' own where there is no panel."""
        roles, cases = self.schema.roles, self.rows.cases
        if roles.panel is None:
            # Draws follow the sorted ids, so that the order of the rows does not matter.
            own = roles.case is None and cases.nlevels == 1 and cases.is_unique
            return code_cases(cases.to_series()) if own else (np.arange(len(cases)), cases)
        codes, ids = code_cases(self.rows.case_column(roles.panel))
        for name in roles.weights():
            self._check_by_chooser(codes, ids, self.rows.weight(name), f"The weight {name!r}")
        for name in self.schema.membership.data_columns():
            values = pd.factorize(self.rows.case_column(name))[0]
            self._check_by_chooser(codes, ids, values, f"The membership variable {name!r}")
        return codes, ids

    def _check_by_chooser(self, codes: Ints, ids: pd.Index, values: Any, what: str) -> None:
        varies = np.unique(codes[differs_within(codes, values)])
        if len(varies):
            raise DataError(
                f"{what} varies within the panel's choosers {first_few(ids[varies])}. A chooser's "
                "cases are one observation: give them one value."
            )

    @cached_property
    def _blocks(self) -> list[Block]:
        blocks = self._make_blocks()
        return (
            [_with_added(self.sample, block) for block in blocks] if self.schema.added else blocks
        )

    def _make_blocks(self) -> list[Block]:
        if self.draws is None:
            return make_blocks(self.sample)
        if self._numbers is None:
            return make_blocks(self.sample, self.choosers[0], self.draws)
        numbers = np.asarray(self._numbers)
        if self.schema.roles.panel is not None:
            numbers = numbers[self.choosers[0]]
        return make_blocks(self.sample, numbers, self.draws)

    def source(self, threads: int | None = None) -> LocalSource:
        # Without draws a block's steps are so short that threads mostly wait for each other.
        # Those of a partition are Dask's to share out.
        alone = self.draws is None or self._numbers is not None
        return LocalSource(self._blocks, threads or (1 if alone else usable_cores()))

    def checked_id(self, given: Any) -> Any:
        """The name of an id of one or several columns that the table has; or else its values."""
        given = id_name(given, column_names(self.table), len(self.table))
        if is_name(given):
            get_column(self.table, given)
        return given

    def map_rows(self, function: Callable[[Rows], T]) -> list[T]:
        return [function(self.rows)]

    def by_case(self, function: Callable[[Block], Floats]) -> pd.DataFrame:
        """Gather a function's rows, one for each case of a block, in the order of the cases.

        Those of a case's stages are added up.
        """
        values = np.concatenate(list(self.source().each(function)))
        cases = np.concatenate([block.cases for block in self._blocks])
        order = np.argsort(cases, kind="stable")
        values = values[order]
        if len(cases) > len(self.rows.cases):
            values = np.add.reduceat(values, np.flatnonzero(np.diff(cases[order], prepend=-1)))
        return pd.DataFrame(values, index=self.rows.cases)

    def by_observation(self, function: Callable[[Block], Floats]) -> pd.DataFrame:
        """`by_case`, added up within the choosers of a panel."""
        found = self.by_case(function)
        if self.schema.roles.panel is None:
            return found
        return found.groupby(self.choosers[0]).sum().set_axis(self.choosers[1])

    def by_chooser(self, function: Callable[[Block], tuple[Ints, Floats]]) -> pd.DataFrame:
        """Gather the rows that a function gives, with their numbers, for a block's choosers."""
        return in_chooser_order(list(self.source().each(function)), self.choosers[1])

    def has_weight(self) -> Bools:
        """Which cases count, having no weight of zero."""
        counts = np.ones(len(self.rows.cases), dtype=bool)
        for name in self.schema.roles.weights():
            counts &= self.rows.weight(name) > 0
        return counts

    def by_cluster(self, groups: Any, function: Callable[[Block], Floats]) -> pd.DataFrame:
        """A function's rows added up within clusters, indexed by cluster."""
        labels = self.case_values(groups, "the cluster")
        codes, clusters = pd.factorize(labels)
        if self.schema.roles.panel is not None:
            self._check_by_chooser(*self.choosers, codes, "The cluster")
        weighted = self.has_weight()
        sums = self.by_case(function)[weighted].groupby(codes[weighted]).sum()
        return sums.set_axis(label_index(np.asarray(clusters)[sums.index]))

    def case_values(self, given: Any, purpose: str) -> pd.Series:
        """Read an id for each case, from a column's name or from values by row or by case."""
        ids = self._case_values(given, purpose)
        check_spellings(ids, f"the values of {purpose}")
        return ids

    def _case_values(self, given: Any, purpose: str) -> pd.Series:
        rows = self.rows
        if is_name(given):
            return rows.by_case(given, purpose)
        if np.ndim(given) != 1:
            raise DataError(
                f"Give {purpose} as one column, or list the names of the columns that together "
                "make its id. Two-way clustering is not offered."
            )
        labelled = isinstance(given, pd.Series)
        like_ids = labelled and given.index.nlevels == rows.cases.nlevels and given.index.is_unique
        by_id = like_ids and rows.cases.isin(given.index).all()
        named = by_id and rows.needs.case is not None and given.index.names == rows.cases.names
        # Values by case follow the sorted ids, which is plain only if the table does too.
        first_rows = np.full(len(rows.cases), len(self.table))
        np.minimum.at(first_rows, rows.case, rows.row_numbers())
        in_order = (np.diff(first_rows) > 0).all()
        if len(given) == len(self.table) and not named:
            values = as_column(self.table, purpose, given)
        elif by_id:
            values = _spread(rows, given.reindex(rows.cases))
        elif len(given) == len(rows.cases) and in_order and not labelled:
            values = _spread(rows, pd.Series(given))
        else:
            raise DataError(
                f"The {len(given):,} values of {purpose} cannot be matched to the "
                f"{len(rows.cases):,} cases. Name a column, or pass a value for each of the "
                f"{len(self.table):,} rows or a Series indexed by case id. A plain array with a "
                "value for each case serves only if the cases appear in the order of their ids."
            )
        return rows.by_case("groups", purpose, pd.Series(values))


def in_chooser_order(answers: list[tuple[Ints, Floats]], ids: pd.Index) -> pd.DataFrame:
    numbers, values = (np.concatenate(parts) for parts in zip(*answers, strict=True))
    return pd.DataFrame(values[np.argsort(numbers)], index=ids)


def _spread(rows: Rows, by_case: pd.Series) -> Any:
    case = np.full(len(rows.table), -1)
    case[rows.row_numbers()] = rows.case
    return by_case.reset_index(drop=True).reindex(case).array
