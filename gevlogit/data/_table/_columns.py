"""Getting at a user's table, whatever library made it, without ever changing it."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, show, suggest
from gevlogit.data._ids import joint_id
from gevlogit.data._table._headers import misread_file
from gevlogit.data._table._libraries import from_columns, library_of, to_pandas


def is_dask(data: Any) -> bool:
    return library_of(data) == "dask"


def as_table(data: Any) -> pd.DataFrame:
    """A pandas view of a pandas, Polars or Arrow table, a dict of columns or a record array."""
    table = to_pandas(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        table = from_columns({name: data[name] for name in data.dtype.names})
    elif isinstance(data, Mapping):
        table = from_columns(data)
    elif not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"data must be a table (pandas, Polars, Arrow or a dict of columns), not "
            f"{type(data).__name__}. Load a file or a lazy table first; for one row, pass "
            "table.iloc[[i]]."
        )
    if len(table) == 0:
        raise DataError("The table is empty: it has 0 rows. Check the file or the filter.")
    return table


def snapshot(table: pd.DataFrame, used: Iterable[Hashable]) -> pd.DataFrame:
    """A table whose ``used`` columns no later edit by the caller can reach."""
    copy = table.copy(deep=False)
    if int(pd.__version__.partition(".")[0]) < 3 and pd.options.mode.copy_on_write is not True:
        for name in set(used) & set(table.columns):
            copy[name] = get_column(table, name).array.copy()
    return copy


def column_names(table: Any) -> list[Any]:
    """Columns, and then the named index levels, which serve as columns."""
    index = table.index
    levels = index.names if isinstance(index, pd.Index) else [index.name]
    names = list(table.columns)
    return names + [name for name in levels if name is not None and name not in names]


def get_column(table: pd.DataFrame, name: Any) -> pd.Series:
    """A column or index level, or the joint id of several, indexed by row number."""
    if isinstance(name, list) or (isinstance(name, tuple) and name not in list(table.columns)):
        return joint_id([get_column(table, one) for one in name])
    if name in table.columns:
        values = table[name]
        if isinstance(values, pd.DataFrame):
            raise DataError(f"The table has several columns named {show(name)}. Keep only one.")
    elif name is not None and name in table.index.names:
        values = table.index.get_level_values(name)
    else:
        raise no_such_column(name, column_names(table))
    plain = isinstance(values.dtype, np.dtype)
    # Only objects need their dtype named. For integers pandas would edit the warning filters.
    dtype = object if values.dtype == object else None
    return pd.Series(
        values.to_numpy() if plain else values.array, dtype=dtype, name=name, copy=False
    )


def no_such_column(name: Any, names: list[Any]) -> DataError:
    hint, misread = suggest(name, names), misread_file(names)
    if str(name).startswith("<"):
        hint = (
            f"The fit was given {name[1:-1]} as an array: for new data, fit with a column's name."
        )
    elif misread:
        hint = misread if len(names) <= 2 else f"{hint} {misread}"
    elif matrix := re.fullmatch(r"(\w+)\[\d+\]", str(name)):
        hint = (
            f"It is a column of the matrix {matrix[1]}: add each one under such a name, or pass "
            f"a dict of columns that holds {matrix[1]}."
        )
    else:
        hint += " Otherwise add the column. A saved model has only those that it uses."
    return DataError(f"The table has no column {show(name)}. {hint}")


def as_column(table: pd.DataFrame, name: str, values: Any) -> Any:
    """Values given beside a table, checked to line up with its rows."""
    if library_of(values) in ("polars", "pyarrow") and isinstance(
        own := to_pandas(values), pd.Series
    ):
        values = own.array
    if np.ndim(values) != 1 or len(values) != len(table):
        raise DataError(
            f"{name} must name a column or hold one value for each of the table's "
            f"{len(table):,} rows, but its shape is {np.shape(values)}."
        )
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values).array.copy()
    if not isinstance(values, pd.Series):
        return np.array(values)
    if values.index.equals(table.index):
        return values.array.copy()
    if values.index.is_unique and table.index.is_unique and table.index.isin(values.index).all():
        return values.reindex(table.index).array
    raise DataError(f"The index of {name} is not the table's. Add it to the table as a column.")
