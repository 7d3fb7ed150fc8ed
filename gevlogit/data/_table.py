"""Getting at a user's table, whatever library made it, without ever changing it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, show, suggest


def is_dask(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] in ("dask", "dask_expr")


def as_table(data: Any) -> pd.DataFrame:
    """A pandas view of a pandas, Polars or Arrow table, a dict of columns or a record array."""
    library = type(data).__module__.partition(".")[0]
    if isinstance(data, pd.DataFrame):
        table = data
    elif library == "polars" and hasattr(data, "get_columns"):
        table = pd.DataFrame({series.name: _from_polars(series) for series in data.get_columns()})
    elif library == "pyarrow" and hasattr(data, "column_names"):
        table = data.to_pandas()
    elif isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        try:
            table = pd.DataFrame(data)
        except ValueError as error:
            raise DataError(f"data must hold columns of one length ({error}).") from error
    else:
        raise TypeError(
            f"data must be a table (pandas, Polars, Arrow or a dict of columns), not "
            f"{type(data).__name__}. Load a file or a lazy table first; for one row, pass "
            "table.iloc[[i]]."
        )
    if len(table) == 0:
        raise DataError("The table is empty: it has 0 rows. Check the file or the filter.")
    return table


def _from_polars(series: Any) -> Any:
    # Polars' own to_pandas needs pyarrow, which a Polars user may not have.
    values = series.to_numpy()
    if str(series.dtype).startswith("Enum"):
        return pd.Categorical(values, categories=series.dtype.categories.to_list(), ordered=True)
    return values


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


def get_column(table: pd.DataFrame, name: Hashable) -> pd.Series:
    """A column or index level, indexed by row number."""
    if name in table.columns:
        values = table[name]
        if isinstance(values, pd.DataFrame):
            raise DataError(f"The table has several columns named {show(name)}. Keep only one.")
    elif name is not None and name in table.index.names:
        values = table.index.get_level_values(name)
    else:
        raise no_such_column(name, column_names(table))
    plain = isinstance(values.dtype, np.dtype)
    return pd.Series(
        values.to_numpy() if plain else values.array, dtype=values.dtype, name=name, copy=False
    )


def no_such_column(name: Any, names: list[Any]) -> DataError:
    hint = suggest(name, names)
    texts = [str(column) for column in names]
    if str(name).startswith("<"):
        hint = (
            f"The fit was given {name[1:-1]} as an array: for new data, fit with a column's name."
        )
    elif name in ("case", "alt") and not hint.startswith("Did"):
        hint = "If the table is wide, reshape it with gl.wide_to_long."
    elif len(names) <= 2 and any(mark in text for text in texts for mark in ";\t|"):
        hint = f"Its header is {texts[0][:60]!r}: pass the file's separator to read_csv(sep=)."
    elif sum(text.startswith("Unnamed: ") for text in texts) > 1 or len(names) == 1:
        hint += " If the file has lines above its header, skip them with read_csv(skiprows=)."
    return DataError(f"The table has no column {show(name)}. {hint}")


def as_column(table: pd.DataFrame, name: str, values: Any) -> Any:
    """Values given beside a table, checked to line up with its rows."""
    if np.ndim(values) != 1 or len(values) != len(table):
        raise DataError(
            f"{name} must name a column or hold one value for each of the table's "
            f"{len(table):,} rows, but its shape is {np.shape(values)}."
        )
    if not isinstance(values, pd.Series):
        return np.array(values)
    if values.index.equals(table.index):
        return values.array.copy()
    if values.index.is_unique and table.index.is_unique and table.index.isin(values.index).all():
        return values.reindex(table.index).array
    raise DataError(f"The index of {name} is not the table's. Add it to the table as a column.")
