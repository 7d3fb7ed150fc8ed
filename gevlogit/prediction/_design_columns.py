"""A sample's design by column, as answers read it.

It is made once and kept. But the fit holds a design too, so where a second one would take much of
the memory, each run of cases has its columns computed when they are needed.
"""

from __future__ import annotations

from collections import deque
from functools import cached_property

import numpy as np
import pandas as pd

from gevlogit._limits import check_cells, memory_limit
from gevlogit._types import ColumnName, Floats, Ints
from gevlogit.data._formula._code import some_rows
from gevlogit.data._formula._part import Part
from gevlogit.data._sample import Sample
from gevlogit.data._schema import Schema

#: The share of the limit on one array up to which a design is kept.
_KEPT_SHARE = 1 / 4

#: Some of the design's columns by their number, each (slot, case), or (1, case) for a chooser's.
#: Their derivatives in the parameters inside them go along, under `Schema.column_key`.
DesignColumns = dict[int, Floats]


def of_cases(columns: DesignColumns, cases: Ints) -> DesignColumns:
    """Cut columns down to some cases: as views, if the cases are consecutive."""
    consecutive = len(cases) > 1 and (cases[1:] - cases[:-1] == 1).all()
    some = slice(cases[0], cases[-1] + 1) if consecutive else cases
    return {key: values[:, some] for key, values in columns.items()}


def check_columns(what: str, sample: Sample, n_columns: int) -> None:
    """Refuse to make so many columns by slot and case, if memory cannot hold them."""
    remedy = "Pass some of the cases at a time, or a Dask DataFrame with small partitions."
    check_cells(f"{what} for this answer", (sample.n_cases, sample.n_slots, n_columns), remedy)


class SampleColumns:
    """The design of a ``sample``, under a ``schema`` that holds the parameters inside its terms."""

    def __init__(self, schema: Schema, sample: Sample) -> None:
        self._schema, self._sample = schema, sample
        self._table: dict[ColumnName, pd.Series] = {}

    @cached_property
    def whole(self) -> DesignColumns:
        """Every column, for all the cases."""
        check_columns("The design", self._sample, self._n_computed)
        return dict(sorted({**self._of_parts(by_case=False), **self.always_kept}.items()))

    @cached_property
    def always_kept(self) -> DesignColumns:
        """The columns that take little room: the choosers' variables, and any offset."""
        columns = self._of_parts(by_case=True)
        if self._schema.roles.offsets():
            columns[self._schema.n_generic - 1] = self._sample.offset()
        return columns

    def of(self, cases: Ints) -> DesignColumns:
        """Return every column, for some cases."""
        if self._is_kept or "whole" in vars(self):
            return of_cases(self.whole, cases)
        schema, columns = self._schema, of_cases(self.always_kept, cases)
        rows = self._sample.grid.T[cases]
        read = some_rows(self._read, rows.ravel())
        for first, part in self._parts(by_case=False):
            for k, parameter, values in part.design(read, rows.size):
                if not np.isfinite(values).all():
                    # The sample knows which terms may be undefined, and names the cases.
                    deque(self._sample.design_with_slopes(part), maxlen=0)
                columns[schema.column_key(first + k, parameter)] = values.reshape(rows.shape).T
        return columns

    def _parts(self, by_case: bool) -> list[tuple[int, Part]]:
        return [(k, part) for k, part in self._schema.numbered_parts() if part.by_case == by_case]

    def _of_parts(self, by_case: bool) -> DesignColumns:
        """Compute the columns of the parts that are by case, or else of those that are by row."""
        return {
            self._schema.column_key(first + k, name): x[None] if by_case else self._on_slots(x)
            for first, part in self._parts(by_case)
            for k, name, x in self._sample.design_with_slopes(part)
        }

    def _read(self, name: ColumnName) -> pd.Series:
        if name not in self._table:
            self._table[name] = self._sample.rows.column(name)
        return self._table[name]

    @cached_property
    def _is_kept(self) -> bool:
        """Whether the whole is small enough, or must be made since a term pools the rows."""
        is_rowwise = all(f.rowwise for _, part in self._parts(by_case=False) for f in part.factors)
        size = 8 * self._n_computed * self._sample.grid.size
        return size <= _KEPT_SHARE * memory_limit() or not is_rowwise

    @cached_property
    def _n_computed(self) -> int:
        """The number of columns by slot that are no mere views of the table's."""
        count = 0
        for _, part in self._parts(by_case=False):
            for factors in map(part.factors_in, range(len(part.columns))):
                is_plain = len(factors) == 1 and factors[0].is_column and factors[0].levels is None
                count += not is_plain or self._rows is not None
        return count

    @cached_property
    def _rows(self) -> Ints | None:
        """Each slot's row as (case, slot); None if the table's rows are already laid out so."""
        rows = self._sample.grid.T
        in_order = rows.size == len(self._sample.rows) and (np.diff(rows.ravel()) == 1).all()
        return None if in_order else np.ascontiguousarray(rows, dtype=np.intp)

    def _on_slots(self, by_row: Floats) -> Floats:
        """Arrange a value for each row as (slot, case)."""
        if self._rows is None:
            return by_row.reshape(self._sample.grid.T.shape).T
        return by_row[self._rows].T
