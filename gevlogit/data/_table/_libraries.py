"""Polars, Arrow and dicts of columns as pandas, with each column's meaning kept."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, import_extra


def library_of(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def to_pandas(data: Any) -> Any:
    """Convert a Polars or Arrow table or column to a DataFrame or a Series; leave anything else."""
    library = library_of(data)
    if library == "polars" and hasattr(data, "get_columns"):
        # Only an Enum declares its levels: a Categorical's order is an accident of how it was
        # filled. Arrow has no integers of 128 bits.
        as_text = ("Categorical", "Int128", "UInt128")
        names = [name for name, dtype in data.schema.items() if str(dtype).startswith(as_text)]
        return _converted(data.cast(dict.fromkeys(names, str)))
    if library == "polars" and hasattr(data, "to_frame"):
        return to_pandas(data.to_frame()).iloc[:, 0].rename(data.name or None)
    if library == "pyarrow" and hasattr(data, "column_names"):
        return _converted(data)
    if library == "pyarrow" and hasattr(data, "null_count"):
        return _converted(import_extra("pyarrow", "polars").table({"": data}))[""].rename(None)
    return data


def _converted(table: Any) -> pd.DataFrame:
    """Convert a table by Arrow's ``to_pandas``, to which Polars' method passes its arguments."""
    types = import_extra("pyarrow", "polars").types

    def pandas_dtype(arrow_type: Any) -> Any:
        if types.is_integer(arrow_type):
            # Integers beside a null would become floats, in which large ids run together.
            sign = "U" if types.is_unsigned_integer(arrow_type) else ""
            return pd.api.types.pandas_dtype(f"{sign}Int{arrow_type.bit_width}")
        return pd.ArrowDtype(arrow_type) if types.is_nested(arrow_type) else None

    frame = table.to_pandas(types_mapper=pandas_dtype)
    for k, (_, values) in enumerate(frame.items()):
        if isinstance(values.array, pd.arrays.IntegerArray) and not values.hasnans:
            frame.isetitem(k, values.to_numpy(values.dtype.numpy_dtype))
    return frame


def matrix_column(name: Any, number: int) -> str:
    """What the table calls one column of a matrix."""
    return f"{name}[{number}]"


def from_columns(data: Mapping[Any, Any]) -> pd.DataFrame:
    """A dict's entries as columns. A matrix ``X`` gives the columns ``X[0]``, ``X[1]``, ..."""
    columns: dict[Any, Any] = {}
    for name, given in data.items():
        values = to_pandas(given)
        if isinstance(values, np.ndarray | pd.DataFrame) and values.ndim == 2:
            frame = pd.DataFrame(values)
            pieces = {matrix_column(name, k): v for k, (_, v) in enumerate(frame.items())}
        else:
            pieces = {name: values}
        # Only pandas' own objects have an index to be aligned on.
        indexed = isinstance(given, pd.Series | pd.DataFrame)
        for key, piece in pieces.items():
            columns[key] = piece.array if isinstance(piece, pd.Series) and not indexed else piece
    try:
        return pd.DataFrame(columns)
    except (TypeError, ValueError) as error:
        raise DataError(f"data must hold columns of one length ({error}).") from error
