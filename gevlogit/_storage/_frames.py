"""pandas' tables, indexes and columns, each as a tag and simpler content.

Every dtype comes back as it was, since the meaning of a formula can depend on it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from gevlogit._types import ColumnName

#: A value as the name of its type in the format, and content that is simpler to encode.
Tagged: TypeAlias = tuple[str, object]
#: By a tag, the function that rebuilds the value from that content.
Readers: TypeAlias = dict[str, Callable[[Any], object]]
#: The values of one column.
Values: TypeAlias = np.ndarray | ExtensionArray

#: Types whose equal values are alike, so that a column of one of them can be stored as codes.
_CODED = {"str", "int", "float", "bool", "bytes", "date", "UUID"}
_MISSING = (type(None), float, type(pd.NA), type(pd.NaT))
_NAMED_DTYPES = (pd.PeriodDtype, pd.IntervalDtype)


@dataclass
class NamedValues:
    """A column's values, with its name for messages."""

    name: ColumnName
    values: Values


@dataclass
class UsedColumns:
    """In a state, a table of which only the columns ``used`` are kept, so that no others leak."""

    table: pd.DataFrame
    used: Iterable[ColumnName]

    def kept(self) -> pd.DataFrame:
        used = set(self.used)
        return self.table.loc[:, np.array([name in used for name in self.table], dtype=bool)]


def _column(values: pd.Series | pd.Index) -> NamedValues:
    plain = isinstance(values.dtype, np.dtype)
    return NamedValues(values.name, values.to_numpy() if plain else values.array)


def tag_pandas(value: object) -> Tagged | None:
    """Return the tag and the content of a pandas object or an array of objects; else None."""
    if isinstance(value, pd.DataFrame):
        columns = [_column(value.iloc[:, k]) for k in range(value.shape[1])]
        return "table", [value.index, value.columns, columns]
    if isinstance(value, pd.Series):
        return "column", [value.index, value.name, _column(value)]
    if isinstance(value, pd.Index):
        return _tag_index(value)
    if isinstance(value, ExtensionArray):
        return _tag_extension(value)
    if type(value) is np.ndarray and value.dtype.kind in "OT":
        return _tag_objects(value.astype(object))
    return None


def _tag_index(index: pd.Index) -> Tagged:
    """Tag an index. A MultiIndex sheds the levels that it no longer uses, which could leak ids."""
    names = list(index.names)
    if isinstance(index, pd.RangeIndex):
        return "range", [index.start, index.stop, index.step, *names]
    if isinstance(index, pd.MultiIndex):
        used = index.remove_unused_levels()
        return "levels", [names, list(used.levels), [np.asarray(codes) for codes in used.codes]]
    return "labels", [names[0], _column(index)]


def _tag_objects(values: np.ndarray) -> Tagged:
    """Tag an array of objects, as codes and levels if its values are all of one simple type."""
    items = values.ravel().tolist()
    kinds = set(map(type, items))
    filled = kinds - set(_MISSING)
    # One type, and at most one kind of missing value.
    alike = len(filled) == 1 and len(kinds) <= 2 and next(iter(filled)).__name__ in _CODED
    if values.ndim == 1 and alike:
        codes, levels = pd.factorize(values)
        if {type(level) for level in levels} == filled:
            return "repeats", [codes, [*levels, *values[codes < 0][:1]]]
    return "objects", [list(values.shape), items]


def _tag_extension(values: ExtensionArray) -> Tagged | None:
    """Tag an array of one of pandas' own dtypes; None for that of another library."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "categorical", [values.codes, values.categories, bool(values.ordered)]
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", [values.tz_convert(None).to_numpy(), dtype.tz]
    if isinstance(dtype, pd.SparseDtype):
        return "sparse", [np.asarray(values), dtype.fill_value]
    if isinstance(
        values, pd.arrays.IntegerArray | pd.arrays.FloatingArray | pd.arrays.BooleanArray
    ):
        return "masked", [values.to_numpy(dtype.numpy_dtype, na_value=0), np.array(values.isna())]
    if isinstance(dtype, pd.ArrowDtype):
        import pyarrow as pa

        schema = pa.schema([("values", dtype.pyarrow_dtype)]).serialize().to_pybytes()
        return "arrow", [np.asarray(values.astype(object)), np.array(values.isna()), schema]
    if isinstance(dtype, (pd.StringDtype, *_NAMED_DTYPES)):
        codes, levels = pd.factorize(values)
        if isinstance(dtype, pd.StringDtype) and dtype.na_value is pd.NA:
            return "string", [codes, list(levels)]
        return "coded", [codes, list(levels)]
    return None


def _objects(items: list[object]) -> np.ndarray:
    """Make a vector of objects, in which a tuple stays one entry."""
    return np.fromiter(items, dtype=object, count=len(items))


def _coded(codes: np.ndarray, levels: list[object]) -> Values:
    """Rebuild a column from its codes, with −1 for a missing value, and infer its dtype."""
    values = _objects([*levels, None])[codes]
    if codes.min(initial=0) < 0 and all(type(level) is int for level in levels):
        return pd.array(values, dtype="Int64")
    return pd.Series(values, dtype=object).infer_objects().array


def _masked(values: np.ndarray, missing: np.ndarray) -> Values:
    kinds = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
    return kinds.get(values.dtype.kind, pd.arrays.IntegerArray)(values, missing)


def _arrow(values: np.ndarray, missing: np.ndarray, schema: bytes) -> Values:
    """Rebuild a column of Arrow's, or the nearest of pandas' own if pyarrow is not installed."""
    values[missing] = None
    try:
        import pyarrow as pa
    except ImportError:
        return pd.Series(values, dtype=object).infer_objects().array
    kind = pa.ipc.read_schema(pa.py_buffer(schema)).field(0).type
    # pyarrow 19's own array() turns a Timedelta in whole seconds into 0.
    return pd.array(values.tolist(), dtype=pd.ArrowDtype(kind))


def _format_1_index(names: list[object], levels: list[object]) -> pd.Index:
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], name=names[0], tupleize_cols=False)


def _frame(index: pd.Index, columns: pd.Index, values: list[object]) -> pd.DataFrame:
    """Build a table from its columns' values, whose names may repeat."""
    frame = pd.DataFrame(dict(enumerate(values)), index=pd.RangeIndex(len(index)))
    frame.index, frame.columns = index, columns
    return frame


def _series(values: Values, index: pd.Index | None = None, name: ColumnName = None) -> pd.Series:
    return pd.Series(values, index=index, name=name, dtype=values.dtype)


def with_spare_columns(table: pd.DataFrame, spare: list[pd.Series | None]) -> pd.DataFrame:
    """Rebuild a table of format 2, whose pickles held the unused columns beside it."""
    columns = [column.to_frame(column.name) for column in spare if column is not None]
    if not columns:
        return table
    return pd.concat([table.reset_index(drop=True), *columns], axis=1).set_axis(table.index)


READERS: Readers = {
    "table": lambda parts: _frame(parts[0], parts[1], list(map(_series, parts[2]))),
    "column": lambda parts: _series(parts[2], parts[0], parts[1]),
    "range": lambda parts: pd.RangeIndex(*parts[:3], name=parts[3]),
    "levels": lambda parts: pd.MultiIndex(levels=parts[1], codes=parts[2], names=parts[0]),
    "labels": lambda parts: pd.Index(
        parts[1], dtype=parts[1].dtype, name=parts[0], tupleize_cols=False
    ),
    "objects": lambda parts: _objects(parts[1]).reshape(parts[0]),
    "repeats": lambda parts: _objects(parts[1])[parts[0]],
    "categorical": lambda parts: pd.Categorical.from_codes(parts[0], parts[1], ordered=parts[2]),
    "zoned": lambda parts: pd.DatetimeIndex(parts[0]).tz_localize("UTC").tz_convert(parts[1]).array,
    "sparse": lambda parts: pd.arrays.SparseArray(parts[0], fill_value=parts[1]),
    "masked": lambda parts: _masked(*parts),
    "arrow": lambda parts: _arrow(*parts),
    "string": lambda parts: pd.array(_objects([*parts[1], None])[parts[0]], dtype="string"),
    "coded": lambda parts: _coded(*parts),
    # Only format 1 wrote these, which leave dtypes to be inferred.
    "index": lambda parts: _format_1_index(*parts),
    "series": lambda parts: pd.Series(parts[2], index=parts[0], name=parts[1]),
    "frame": lambda parts: _frame(*parts),
}
