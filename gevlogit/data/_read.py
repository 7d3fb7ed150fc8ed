"""From what a user passes to a `Dataset`: the fit's table, a new one, or a saved one.

This is where a table in memory and a Dask DataFrame are told apart, so that no later code has to.
A new table is checked as a whole and warned of here, once, whatever is then asked of it.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd
from numpy.typing import ArrayLike

from gevlogit._errors import DataError, first_few
from gevlogit._findings import Note
from gevlogit._storage._frames import UsedColumns
from gevlogit._types import ColumnName, State, Table
from gevlogit.data._counts import RowCounts, check_table
from gevlogit.data._dask._dataset import DaskDataset, UsedDaskColumns, cut_alike
from gevlogit.data._dataset import Dataset, Partition
from gevlogit.data._formula._factor import Factor
from gevlogit.data._formula._part import Part, refuse_pooled_terms
from gevlogit.data._partitioned import InMemory, Partitioned, needs_memory
from gevlogit.data._roles import Needs
from gevlogit.data._sample import read_samples
from gevlogit.data._schema import Schema
from gevlogit.data._subset import report_subset, subset_mask, take_subset
from gevlogit.data._table import (
    as_column,
    as_table,
    column_names,
    get_column,
    is_dask,
    new_exog,
    snapshot,
)

#: After a fit to counts, the column of a new table that states the size of each case.
SIZES = "n_choosers"


# The fit's table.


def read_fit_table(
    schema: Schema,
    data: Table,
    draws: int | None,
    subset: object,
    borrowed: Mapping[str, ArrayLike],
) -> tuple[Dataset, list[Note]]:
    """Open the table that a model is fitted to, and return any notes on its ``subset``.

    ``borrowed`` holds the columns that were given as values and not by name. The schema has yet to
    learn from the table.
    """
    notes: list[Note] = []
    dataset: Dataset
    if is_dask(data):
        if borrowed:
            raise DataError(f"With a Dask DataFrame, {first_few(borrowed)} must name a column.")
        dataset = DaskDataset.of_subset(schema, data, draws, subset)
        if subset is not None:
            notes = report_subset(*dataset.count_subset())
    else:
        table = snapshot(as_table(data), schema.used_columns())
        for name, values in borrowed.items():
            table[name] = as_column(table, name.strip("<>"), values)
        if subset is not None:
            table, n_lost = take_subset(schema, subset_mask(table, subset), table)
            notes = report_subset(len(table), n_lost)
        dataset = Dataset(schema, table, draws)
    if schema.roles.case is None and {"case", "alt"} <= set(dataset.column_names):
        _refuse_long_table(dataset)
    return dataset, notes


def _refuse_long_table(dataset: Dataset) -> None:
    """Refuse to take each row for a chooser, in a table such as ``wide_to_long`` gives."""
    if any(dataset.with_columns(["case"]).partitions.map(_repeats_cases)):
        raise DataError(
            "The table has the columns 'case' and 'alt', with several rows for a case. For a long "
            "table pass case='case', alt='alt'. If each row is a choice of its own, rename or drop "
            "one of those columns."
        )


def _repeats_cases(partition: Partition) -> bool:
    return bool(get_column(partition.table, "case").dropna().duplicated().any())


# New tables.


def read_new_table(
    schema: Schema, data: Table, response: bool = False, fitted: Dataset | None = None
) -> Dataset:
    """Read a table to answer for. It needs no weights or panel, and by default no ``response``.

    ``fitted`` is the fit's own table, if that is at hand.
    """
    table = _with_model_names(schema, data)
    needs = schema.needs(response, column_names(table))
    return _checked(_opened(schema, table, None, needs), fitted)


def read_new_choices(schema: Schema, data: Table, draws: int | None) -> Dataset:
    """Read a table whose likelihood is wanted, so with the response, the weights and any panel."""
    # Where the likelihood takes a chooser's cases as independent, it needs no chooser.
    schema = replace(schema, roles=replace(schema.roles, cluster=None), kept_columns=[])
    table = _with_model_names(schema, data)
    refuse_lacking_weights(schema.roles.weights(), column_names(table))
    return _checked(_opened(schema, table, draws, None), None)


def refuse_lacking_weights(names: Iterable[ColumnName], present: Collection[ColumnName]) -> None:
    """Refuse a table whose columns, ``present``, lack some of the fit's weights, ``names``."""
    if lacking := [name for name in names if name not in present]:
        raise DataError(
            f"The fit was weighted by {first_few(lacking)}, which this table lacks. Add the "
            "cases' weights under that name. To count the cases equally, fill that column with 1."
        )


def refuse_dask(data: Table, what: str = "This call") -> None:
    """Refuse a Dask DataFrame, where ``what`` cannot work partition by partition."""
    if is_dask(data):
        raise needs_memory(what)


def _with_model_names(schema: Schema, data: Table) -> Table:
    """Return a pandas or Dask table. After a fit to arrays, its columns get the arrays' names."""
    names = schema.array_names
    if is_dask(data):
        return data if names is None else data.rename(columns={n: str(n) for n in data.columns})
    return as_table(data) if names is None else new_exog(data, names)


def _opened(schema: Schema, table: Table, draws: int | None, needs: Needs | None) -> Dataset:
    """Make the dataset of a new table. Of a Dask DataFrame, only the useful columns are read."""
    if not is_dask(table):
        return Dataset(schema, table, draws, needs)
    columns = schema.used_columns()
    if needs is not None:
        present = column_names(table)
        optional = [name for name in [*columns, SIZES] if name in present]
        keys = [needs.roles.case, needs.roles.available_by_row]
        columns = [*optional, *keys, *needs.by_row, *needs.by_case, *needs.some_row]
    dataset = DaskDataset(schema, table, columns, draws, needs)
    dataset.check_rowwise()
    return dataset


def _checked(dataset: Dataset, fitted: Dataset | None) -> Dataset:
    """Refuse what is wrong with a new table, and warn of the cases that it loses."""
    schema = dataset.schema
    # A lazy answer would meet a partition's faults only at compute(), so they are looked for now.
    may_be_lazy = dataset.is_new and not dataset.in_memory
    reports = dataset.partitions.map(partial(_inspected, may_be_lazy))
    counts = RowCounts.merged([counts for counts, _ in reports])
    check_table(schema, counts)
    for _, fault in reports:
        if fault is not None:
            raise fault
    counts.losses.report()
    for part in schema.parts:
        pooled = [factor for factor in part.factors if not factor.rowwise]
        changed = [factor for factor in pooled if not _is_as_fitted(part, factor, dataset, fitted)]
        if changed:
            refuse_pooled_terms(Part(changed), case=schema.roles.case)
    dataset.findings = counts.losses.findings()
    if schema.roles.long:
        dataset.labels = list(counts.offered)
    return dataset


def _inspected(lay_out: bool, partition: Partition) -> tuple[RowCounts, DataError | None]:
    """Count a partition's rows, and if asked to ``lay_out`` its slots, return any refusal of them.

    That refusal waits for the checks of the whole table, which may name its cause.
    """
    counts = RowCounts.of(partition.rows)
    try:
        if lay_out and counts.n_cases:
            read_samples(partition.schema, partition.rows)
    except DataError as fault:
        return counts, fault
    return counts, None


def _is_as_fitted(part: Part, factor: Factor, new: Dataset, fitted: Dataset | None) -> bool:
    """Tell whether a factor's columns hold what they did in the fit, as under a policy on another.

    A term that depends on other rows, such as ``x.rank()``, then keeps its meaning.
    """
    if fitted is None or not (fitted.in_memory and new.in_memory):
        return False
    in_new, in_fitted = (
        factor.applicable_rows(new.schema.reader(part, table.whole.rows)[0])[0]
        for table in (new, fitted)
    )
    return all(in_new(name).equals(in_fitted(name)) for name in factor.data_columns())


def side_by_side(datasets: Sequence[Dataset]) -> Partitioned[list[Partition | None]]:
    """Pair the partitions of several tables, so that each case is in the same place in all.

    Each value has an entry for each table: None if that has no complete case there.
    """
    if all(dataset.in_memory for dataset in datasets):
        return InMemory([dataset.whole for dataset in datasets])
    return cut_alike(datasets)


# Saved tables.


def dataset_from_state(state: State, schema: Schema, draws: int | None) -> Dataset | None:
    """Rebuild what `Dataset.to_state` wrote. None if the table was left behind."""
    if state["table"] is not None:
        return Dataset(schema, state["table"], draws)
    if state.get("partitions") is not None:
        frame, columns = state["partitions"]
        return DaskDataset(schema, frame, columns, draws)
    return None


def for_pickle(table: Table, used: list[ColumnName]) -> UsedDaskColumns | pd.DataFrame:
    """Return what comes back from a pickle as a user's table, with only the columns ``used``."""
    if is_dask(table):
        return UsedDaskColumns(table, used)
    return UsedColumns(as_table(table), used).kept()
