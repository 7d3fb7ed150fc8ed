"""Values to a JSON tree plus plain arrays, and back.

Anything but null, a boolean, a number, text or a list becomes ``{tag: content}``. No class of
pandas or patsy is stored, so a file does not depend on their internals.
"""

from __future__ import annotations

import datetime
import decimal
import math
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}


class Encoder:
    """Collects the arrays that a tree refers to. ``other`` encodes the objects it does not know."""

    def __init__(self, other: Callable[[Encoder, Any], Any] | None = None) -> None:
        self.arrays: list[np.ndarray] = []
        self._other = other

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufUS":
            value = float(value) if value.dtype.kind == "f" else value.item()  # type: ignore[arg-type]
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self(item) for item in value]
        if isinstance(value, tuple | range):
            return {"tuple": [self(item) for item in value]}
        if isinstance(value, set | frozenset):
            return {"set": [self(item) for item in value]}
        if isinstance(value, dict):
            return {"dict": [[self(key), self(item)] for key, item in value.items()]}
        if isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                return {"objects": [list(value.shape), self(value.ravel().tolist())]}
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        if isinstance(value, pd.Index | pd.Series | pd.DataFrame):
            return self._labelled(value)
        return self._scalar(value)

    def _scalar(self, value: Any) -> Any:
        if value is pd.NA or value is pd.NaT:
            return None
        if isinstance(value, datetime.datetime | np.datetime64):
            stamp = pd.Timestamp(value)
            return {"timestamp": [stamp.isoformat(), _zone(stamp.tz)]}
        if isinstance(value, datetime.timedelta | np.timedelta64):
            return {"timedelta": pd.Timedelta(value).isoformat()}
        if isinstance(value, pd.Interval):
            return {"interval": self([value.left, value.right, value.closed])}
        if isinstance(value, pd.Period):
            return {"period": [str(value), value.freqstr]}
        if isinstance(value, bytes):
            return {"bytes": value.hex()}
        for tag, (kind, _) in _TEXT.items():
            if isinstance(value, kind):
                return {tag: str(value)}
        if self._other is None:
            raise TypeError(f"A value of type {type(value).__name__} cannot be saved.")
        return self._other(self, value)

    def _labelled(self, value: pd.Index | pd.Series | pd.DataFrame) -> Any:
        if isinstance(value, pd.DataFrame):
            columns = [self._column(value.iloc[:, k]) for k in range(value.shape[1])]
            return {"frame": [self(value.index), self(value.columns), columns]}
        if isinstance(value, pd.Series):
            return {"series": [self(value.index), self(value.name), self._column(value)]}
        # pandas 2.0.0's pivot leaves a typing object, in place of None, as its table's index name.
        names = [None if type(name).__module__ == "typing" else name for name in value.names]
        if isinstance(value, pd.RangeIndex):
            return {"range": self([value.start, value.stop, value.step, *names])}
        levels = [self._column(value.get_level_values(k)) for k in range(value.nlevels)]
        return {"index": [self(names), levels]}

    def _column(self, values: pd.Series | pd.Index) -> Any:
        if isinstance(values.dtype, pd.CategoricalDtype):
            array = values.array
            return {"categorical": self([array.codes, array.categories, bool(array.ordered)])}
        if isinstance(values.dtype, np.dtype) and not values.dtype.hasobject:
            return self(values.to_numpy())
        codes, levels = pd.factorize(values)
        return {"coded": self([codes, list(levels)])}


def _zone(zone: datetime.tzinfo | None) -> str | None:
    """The zone's name where it has one; a fixed offset is already in the ISO text."""
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def _objects(items: list[Any]) -> np.ndarray:
    return np.fromiter(items, dtype=object, count=len(items))


def _coded(codes: np.ndarray, levels: list[Any]) -> Any:
    values = _objects([*levels, None])[codes]
    if codes.min(initial=0) < 0 and all(type(level) is int for level in levels):
        return pd.array(values, dtype="Int64")
    return pd.Series(values, dtype=object).infer_objects().array


def _index(names: list[Any], levels: list[Any]) -> pd.Index:
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], name=names[0], tupleize_cols=False)


def _frame(index: pd.Index, columns: pd.Index, values: list[Any]) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(values)), index=pd.RangeIndex(len(index)))
    frame.index, frame.columns = index, columns
    return frame


_READERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "tuple": tuple,
    "set": set,
    "dict": dict,
    "bytes": bytes.fromhex,
    "objects": lambda c: _objects(c[1]).reshape(c[0]),
    "timestamp": lambda c: pd.Timestamp(c[0]).tz_convert(c[1]) if c[1] else pd.Timestamp(c[0]),
    "timedelta": pd.Timedelta,
    "interval": lambda c: pd.Interval(*c),
    "period": lambda c: pd.Period(*c),
    "range": lambda c: pd.RangeIndex(*c[:3], name=c[3]),
    "index": lambda c: _index(*c),
    "series": lambda c: pd.Series(c[2], index=c[0], name=c[1]),
    "frame": lambda c: _frame(*c),
    "categorical": lambda c: pd.Categorical.from_codes(c[0], c[1], ordered=c[2]),
    "coded": lambda c: _coded(*c),
    **{tag: reader for tag, (_, reader) in _TEXT.items()},
}


def decode(tree: Any, readers: dict[str, Callable[[Any], Any]]) -> Any:
    """Undo `Encoder`. ``readers`` serves the tag "array" and any that ``other`` wrote."""
    if isinstance(tree, list):
        return [decode(item, readers) for item in tree]
    if not isinstance(tree, dict):
        return tree
    ((tag, content),) = tree.items()
    return (readers.get(tag) or _READERS[tag])(decode(content, readers))
