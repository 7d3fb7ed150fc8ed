"""Polars, Arrow and dicts of columns as pandas, with each column's meaning kept."""

from __future__ import annotations

from collections.abc import Mapping, Set
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few


def library_of(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def to_pandas(data: Any) -> Any:
    """A Polars or Arrow table or column as a DataFrame or a Series; anything else as it is."""
    library = library_of(data)
    if library == "polars" and hasattr(data, "get_columns"):
        return pd.DataFrame({series.name: _from_polars(series) for series in data.get_columns()})
    if library == "polars" and hasattr(data, "null_count") and hasattr(data, "dtype"):
        return pd.Series(_from_polars(data), name=data.name or None)
    if library == "pyarrow" and hasattr(data, "column_names"):
        return _arrow_table(data)
    if library == "pyarrow" and hasattr(data, "null_count"):
        return pd.Series(_from_arrow(data))
    return data


def _cells(items: Any) -> np.ndarray:
    return np.fromiter(items, dtype=object, count=len(items))


def _from_polars(series: Any) -> Any:
    # Polars' own to_pandas needs pyarrow, which a Polars user may not have.
    dtype = series.dtype
    if dtype.is_nested() or str(dtype) in ("Object", "Int128", "UInt128"):
        return _cells(series.to_list())
    if dtype.is_integer() and series.null_count():
        # As floats, large ids would run together.
        return pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    values = series.to_numpy()
    if str(dtype).startswith("Enum"):
        return pd.Categorical(values, categories=dtype.categories.to_list(), ordered=True)
    if getattr(dtype, "time_zone", None):
        return pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(dtype.time_zone).array
    return values


def _has_integer_gaps(column: Any) -> bool:
    return str(column.type).startswith(("int8", "int16", "int32", "int64", "uint")) and bool(
        column.null_count
    )


def _from_arrow(column: Any) -> Any:
    if _has_integer_gaps(column):
        gaps = np.asarray(column.is_null(), dtype=bool)
        return pd.arrays.IntegerArray(np.asarray(column.fill_null(0)), gaps)
    try:
        return column.to_pandas().array
    except (NotImplementedError, TypeError, ValueError):
        return pd.arrays.ArrowExtensionArray(column)


def _arrow_table(data: Any) -> pd.DataFrame:
    columns = list(zip(data.column_names, data.columns, strict=True))
    try:
        table = data.to_pandas()
    except (NotImplementedError, TypeError, ValueError):
        table = pd.DataFrame({k: _from_arrow(column) for k, (_, column) in enumerate(columns)})
        return table.set_axis(data.column_names, axis=1)
    for name, column in columns:
        if _has_integer_gaps(column) and list(table.columns).count(name) == 1:
            table[name] = _from_arrow(column)
    return table


def matrix_column(name: Any, number: int) -> str:
    """What the table calls one column of a matrix."""
    return f"{name}[{number}]"


def from_columns(data: Mapping[Any, Any]) -> pd.DataFrame:
    """A dict's entries as columns. A matrix ``X`` gives the columns ``X[0]``, ``X[1]``, ..."""
    columns: dict[Any, Any] = {}
    for name, given in data.items():
        values = to_pandas(given)
        if isinstance(values, np.ndarray) and (values.ndim > 2 or values.dtype.names):
            values = _cells(values.tolist())
        if isinstance(values, np.ndarray | pd.DataFrame) and values.ndim == 2:
            frame = pd.DataFrame(values)
            pieces = {matrix_column(name, k): v for k, (_, v) in enumerate(frame.items())}
        else:
            pieces = {name: values}
        # Only pandas' own objects have an index to be aligned on.
        indexed = isinstance(given, pd.Series | pd.DataFrame)
        for key, piece in pieces.items():
            columns[key] = piece.array if isinstance(piece, pd.Series) and not indexed else piece
    lengths = {
        name: len(values)
        for name, values in columns.items()
        if pd.api.types.is_list_like(values, allow_sets=False)
        and hasattr(values, "__len__")
        and not isinstance(values, Mapping)
    }
    unindexed = [name for name in lengths if not isinstance(columns[name], pd.Series)]
    for name, values in columns.items():
        if isinstance(values, Set) or (unindexed and isinstance(values, Mapping)):
            columns[name] = _cells([values] * max(lengths.values(), default=0))
    try:
        return pd.DataFrame(columns)
    except (TypeError, ValueError) as error:
        sizes = list(lengths.values())
        odd = [name for name, size in lengths.items() if size != max(sizes, key=sizes.count)]
        cause = f"the length of {first_few(odd)} differs" if odd else error
        raise DataError(f"data must hold columns of one length ({cause}).") from error
