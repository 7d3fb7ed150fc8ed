"""pandas' tables, indexes and columns, each as a tag and simpler content. Dtypes are kept."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

#: Types whose equal values are alike, so that a column of one of them can be stored as codes.
_CODED = {"str", "int", "float", "bool", "bytes", "date", "UUID"}
_MISSING = (type(None), float, type(pd.NA), type(pd.NaT))
_NAMED_DTYPES = (pd.PeriodDtype, pd.IntervalDtype)


@dataclass
class NamedValues:
    """A column's values, with its name for messages."""

    name: Any
    values: Any


def _column(values: pd.Series | pd.Index) -> NamedValues:
    plain = isinstance(values.dtype, np.dtype)
    return NamedValues(values.name, values.to_numpy() if plain else values.array)


def tagged(value: Any) -> tuple[str, Any] | None:
    """None if the value is neither pandas' nor an array of objects."""
    if isinstance(value, pd.DataFrame):
        columns = [_column(value.iloc[:, k]) for k in range(value.shape[1])]
        return "table", [value.index, value.columns, columns]
    if isinstance(value, pd.Series):
        return "column", [value.index, value.name, _column(value)]
    if isinstance(value, pd.Index):
        return _index_tagged(value)
    if isinstance(value, ExtensionArray):
        return _extension_tagged(value)
    if type(value) is np.ndarray and value.dtype.kind in "OT":
        return _objects_tagged(value.astype(object))
    return None


def _index_tagged(index: pd.Index) -> tuple[str, Any]:
    names = list(index.names)
    if isinstance(index, pd.RangeIndex):
        return "range", [index.start, index.stop, index.step, *names]
    if isinstance(index, pd.MultiIndex):
        used = index.remove_unused_levels()
        return "levels", [names, list(used.levels), [np.asarray(codes) for codes in used.codes]]
    return "labels", [names[0], _column(index)]


def _objects_tagged(values: np.ndarray) -> tuple[str, Any]:
    items = values.ravel().tolist()
    kinds = set(map(type, items))
    filled = kinds - set(_MISSING)
    alike = len(filled) == 1 and len(kinds) <= 2 and next(iter(filled)).__name__ in _CODED
    if values.ndim == 1 and alike:
        codes, levels = pd.factorize(values)
        if {type(level) for level in levels} == filled:
            return "repeats", [codes, [*levels, *values[codes < 0][:1]]]
    return "objects", [list(values.shape), items]


def _extension_tagged(values: Any) -> tuple[str, Any] | None:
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


def _objects(items: list[Any]) -> np.ndarray:
    return np.fromiter(items, dtype=object, count=len(items))


def _coded(codes: np.ndarray, levels: list[Any]) -> Any:
    values = _objects([*levels, None])[codes]
    if codes.min(initial=0) < 0 and all(type(level) is int for level in levels):
        return pd.array(values, dtype="Int64")
    return pd.Series(values, dtype=object).infer_objects().array


def _masked(values: np.ndarray, missing: np.ndarray) -> Any:
    kinds = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
    return kinds.get(values.dtype.kind, pd.arrays.IntegerArray)(values, missing)


def _arrow(values: np.ndarray, missing: np.ndarray, schema: bytes) -> Any:
    values[missing] = None
    try:
        import pyarrow as pa
    except ImportError:
        return pd.Series(values, dtype=object).infer_objects().array
    kind = pa.ipc.read_schema(pa.py_buffer(schema)).field(0).type
    # pyarrow 19's own array() turns a Timedelta in whole seconds into 0.
    return pd.array(values.tolist(), dtype=pd.ArrowDtype(kind))


def _old_index(names: list[Any], levels: list[Any]) -> pd.Index:
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], name=names[0], tupleize_cols=False)


def _frame(index: pd.Index, columns: pd.Index, values: list[Any]) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(values)), index=pd.RangeIndex(len(index)))
    frame.index, frame.columns = index, columns
    return frame


def _series(values: Any, index: pd.Index | None = None, name: Any = None) -> pd.Series:
    return pd.Series(values, index=index, name=name, dtype=values.dtype)


READERS: dict[str, Callable[[Any], Any]] = {
    "table": lambda c: _frame(c[0], c[1], list(map(_series, c[2]))),
    "column": lambda c: _series(c[2], c[0], c[1]),
    "range": lambda c: pd.RangeIndex(*c[:3], name=c[3]),
    "levels": lambda c: pd.MultiIndex(levels=c[1], codes=c[2], names=c[0]),
    "labels": lambda c: pd.Index(c[1], dtype=c[1].dtype, name=c[0], tupleize_cols=False),
    "objects": lambda c: _objects(c[1]).reshape(c[0]),
    "repeats": lambda c: _objects(c[1])[c[0]],
    "categorical": lambda c: pd.Categorical.from_codes(c[0], c[1], ordered=c[2]),
    "zoned": lambda c: pd.DatetimeIndex(c[0]).tz_localize("UTC").tz_convert(c[1]).array,
    "sparse": lambda c: pd.arrays.SparseArray(c[0], fill_value=c[1]),
    "masked": lambda c: _masked(*c),
    "arrow": lambda c: _arrow(*c),
    "string": lambda c: pd.array(_objects([*c[1], None])[c[0]], dtype="string"),
    "coded": lambda c: _coded(*c),
    # Only format 1 wrote these, which leave dtypes to be inferred.
    "index": lambda c: _old_index(*c),
    "series": lambda c: pd.Series(c[2], index=c[0], name=c[1]),
    "frame": lambda c: _frame(*c),
}
