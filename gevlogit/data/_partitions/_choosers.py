"""Bringing each chooser's cases together, and numbering the choosers as a table in memory does."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._types import Ints
from gevlogit.data._dataset import Dataset
from gevlogit.data._ids import code_cases, joint_id
from gevlogit.data._partitions._shuffle import each, later
from gevlogit.data._partitions._whole_cases import WholeCases
from gevlogit.data._schema import Schema


def _marks(n_levels: int) -> tuple[str, ...]:
    return tuple(f"<chooser {k}>" for k in range(n_levels))


def _by_chooser(schema: Schema, n_levels: int, table: pd.DataFrame) -> pd.DataFrame:
    """The complete cases, sorted by chooser, with the chooser's id on every row.

    The panel's own column will not do, since it may be written on only one row of a case.
    """
    if not len(table) or not len((dataset := Dataset(schema, table)).rows):
        return pd.DataFrame()
    rows, (codes, ids) = dataset.rows, dataset.choosers
    chooser = np.full(len(table), -1)
    chooser[rows.row_numbers()], chooser[rows.closed] = codes[rows.case], codes[rows.closed_case]
    kept = np.argsort(chooser, kind="stable")[np.count_nonzero(chooser < 0) :]
    marks = {
        name: ids.get_level_values(k)[chooser[kept]] for k, name in enumerate(_marks(n_levels))
    }
    return table.iloc[kept].assign(**marks)


def whole_choosers(schema: Schema, cases: WholeCases, n_levels: int) -> WholeCases:
    """``n_levels`` is the number of columns in the panel's id."""
    tables = [later(partial(_by_chooser, schema, n_levels), table) for table in cases.tables]
    return WholeCases(tables, _marks(n_levels) if n_levels > 1 else _marks(1)[0])


def _ids(schema: Schema, table: pd.DataFrame) -> pd.Index:
    if not len(table) or not len((dataset := Dataset(schema, table)).rows):
        return pd.Index([])
    return dataset.rows.cases if schema.roles.panel is None else dataset.choosers[1]


def number_choosers(schema: Schema, tables: list[Any]) -> tuple[list[Ints | range], pd.Index]:
    """For each table, its choosers' numbers in the whole sample; and the id of each number."""
    by_table, roles = each(partial(_ids, schema), tables), schema.roles
    first, *others = [ids for ids in by_table if len(ids)] or by_table
    ids = first.append(others)
    if roles.panel is None and roles.case is None and not (ids.nlevels == 1 and ids.is_unique):
        numbers = np.arange(len(ids))
    elif ids.nlevels > 1:
        levels = [
            ids.get_level_values(k).to_series(index=range(len(ids))) for k in range(ids.nlevels)
        ]
        numbers, ids = code_cases(joint_id(levels))
    else:
        numbers, ids = code_cases(ids.to_series())
    ends = np.cumsum([len(own) for own in by_table])
    return [_compact(own) for own in np.split(numbers, ends[:-1])], ids


def _compact(numbers: Ints) -> Ints | range:
    """The numbers travel to the workers in every pass, and those of a sorted table are a run."""
    if len(numbers) and (np.diff(numbers) == 1).all():
        return range(numbers[0], numbers[-1] + 1)
    return numbers
