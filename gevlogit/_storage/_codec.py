"""Values to a JSON tree plus plain arrays, and back.

Anything but null, a boolean, a number, text or a list becomes ``{tag: content}``. No class of
pandas or patsy is stored, so a file does not depend on their internals. Types are matched exactly,
because a subclass may mean something else: a defaultdict answers for keys that its dict lacks.
"""

from __future__ import annotations

import datetime
import decimal
import fractions
import math
import uuid
from collections import Counter, OrderedDict, defaultdict, namedtuple
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from types import FunctionType, SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, show
from gevlogit._findings import Finding
from gevlogit._storage import _frames
from gevlogit._storage._frames import Readers, Tagged

#: A tree of nulls, booleans, numbers, text, lists and dicts, as the module ``json`` writes it.
Json: TypeAlias = Any

_COLLECTIONS: dict[type, str] = {tuple: "tuple", set: "set", frozenset: "frozenset"}
_MAPPINGS: dict[type, str] = {dict: "dict", OrderedDict: "ordered", Counter: "counter"}
#: The factories of a defaultdict that always give one and the same value.
_FACTORIES = (int, float, bool, str, tuple)
#: By its tag, each type that is saved as its ``str``, and the function that reads that.
_TEXT: dict[str, tuple[type, Callable[[str], object]]] = {
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
    "fraction": (fractions.Fraction, fractions.Fraction),
    "complex": (complex, complex),
}
_NUMPY = (np.bool_, np.number, np.datetime64)


class Encoder:
    """Turns values into JSON, and collects the arrays that the JSON refers to by number."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        #: What is being encoded, for a refusal.
        self._place = "The result"

    def encode(self, value: Any) -> Json:
        """Return the JSON for a value, which `decode` undoes."""
        kind = type(value)
        if kind is float and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or kind in (bool, int, float, str, np.str_):
            return value
        if kind is list:
            return [self.encode(item) for item in value]
        if kind is np.ndarray and not value.dtype.hasobject:
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        if kind is _frames.NamedValues:
            return self._encode_column(value)
        tagged = _tag_container(value) or _tag_scalar(value) or _frames.tag_pandas(value)
        if tagged is None:
            return self.encode_other(value)
        tag, content = tagged
        return {tag: self.encode(content)}

    def encode_other(self, value: object) -> Json:
        """Encode a value of a type that has no tag. Here that is refused."""
        raise self.refusal(value)

    def _encode_column(self, column: _frames.NamedValues) -> Json:
        """Encode a column, so that a refusal of one of its values names it."""
        outer = self._place
        self._place = "An index" if column.name is None else f"Column {show(column.name)}"
        try:
            return self.encode(column.values)
        finally:
            self._place = outer

    def refusal(self, value: object) -> DataError:
        """Return the error for a value that cannot be saved."""
        return DataError(
            f"{self._place} holds a value of type {type(value).__name__}, {value!r:.60}, which "
            "cannot be saved. Give labels, ids and levels as text, numbers, dates or tuples of "
            "these, and fit again."
        )


def can_be_saved(value: object) -> bool:
    """Tell whether a file can hold the value as it is."""
    try:
        Encoder().encode(value)
    except (DataError, RecursionError):
        return False
    return True


def _tag_container(value: Any) -> Tagged | None:
    """Return the tag and the content of a container or a record; None for anything else."""
    kind = type(value)
    if kind in _COLLECTIONS:
        return _COLLECTIONS[kind], list(value)
    if kind in _MAPPINGS:
        return _MAPPINGS[kind], [list(pair) for pair in value.items()]
    if kind is defaultdict and _is_constant(value.default_factory):
        return "default", [value.default_factory(), dict(value)]
    if kind in (range, slice):
        return "steps" if kind is range else "slice", [value.start, value.stop, value.step]
    if kind is Finding:
        return "finding", [value.kind, value.text]
    if kind is SimpleNamespace:
        return "attributes", vars(value)
    if _is_bare_namedtuple(kind):
        return "record", [kind.__name__, kind._fields, list(value)]
    return None


def _is_bare_namedtuple(kind: Any) -> bool:
    """Tell whether a class is a named tuple without methods of its own, which can be remade."""
    if kind.__bases__ != (tuple,) or not hasattr(kind, "_fields"):
        return False
    standard = vars(_record(kind.__name__, kind._fields))
    added = [member for name, member in vars(kind).items() if name not in standard]
    methods = FunctionType | property | classmethod | staticmethod
    return not any(isinstance(member, methods) for member in added)


@dataclass(frozen=True)
class _Constant:
    """A defaultdict's factory that can be pickled."""

    value: object

    def __call__(self) -> object:
        return self.value


def _is_constant(factory: object) -> bool:
    """Tell whether a defaultdict's factory is one such as ``float`` or ``lambda: 1``."""
    if isinstance(factory, FunctionType):
        code = factory.__code__
        return not (code.co_names or code.co_freevars or code.co_argcount)
    return isinstance(factory, _Constant) or factory in _FACTORIES


@cache
def _record(name: str, fields: tuple[str, ...]) -> type:
    return namedtuple(name, fields, rename=True)


def _tag_scalar(value: Any) -> Tagged | None:
    """Return the tag and the content of a single value that JSON lacks; None for anything else."""
    kind = type(value)
    if value is pd.NA or value is pd.NaT:
        return "missing", str(value)
    if isinstance(value, _NUMPY):
        return "numpy", [value.dtype.str, value.tobytes().hex()]
    if kind in (pd.Timestamp, datetime.datetime):
        stamp = pd.Timestamp(value)
        return "moment", [stamp.to_datetime64(), stamp.tz, kind is pd.Timestamp]
    if kind is pd.Timedelta:
        return "duration", value.to_timedelta64()
    if kind is datetime.timedelta:
        return "days", [value.days, value.seconds, value.microseconds]
    if kind is pd.Interval:
        return "interval", [value.left, value.right, value.closed]
    if kind is pd.Period:
        return "period", [str(value), value.freqstr]
    if kind in (bytes, np.bytes_):
        return "bytes", value.hex()
    if isinstance(value, datetime.tzinfo):
        return _tag_zone(value)
    for tag, (text_type, _) in _TEXT.items():
        if kind is text_type:
            return tag, str(value)
    return None


def _tag_zone(zone: datetime.tzinfo) -> Tagged | None:
    """Tag a time zone by its name, or else by its fixed offset."""
    # zoneinfo, pytz and dateutil each keep the name under another attribute.
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name:
        return "zone", name
    file = getattr(zone, "_filename", None)
    if file:
        return "zone", "dateutil/" + file.rpartition("zoneinfo/")[2]
    offset = zone.utcoffset(None)
    return None if offset is None else ("offset", offset)


def _moment(utc: np.datetime64, zone: datetime.tzinfo | None, is_pandas: bool) -> datetime.datetime:
    """Rebuild a Timestamp or a datetime."""
    stamp = pd.Timestamp(utc)
    if zone is not None:
        stamp = stamp.tz_localize("UTC").tz_convert(zone)
    return stamp if is_pandas else stamp.to_pydatetime()


#: By its tag, the function that rebuilds a value from its decoded content.
_READERS: Readers = {
    "float": float,
    **{tag: kind for kind, tag in _COLLECTIONS.items()},
    "dict": dict,
    "ordered": OrderedDict,
    "counter": lambda pairs: Counter(dict(pairs)),
    "default": lambda parts: defaultdict(_Constant(parts[0]), parts[1]),
    "steps": lambda parts: range(*parts),
    "slice": lambda parts: slice(*parts),
    "finding": lambda parts: Finding(*parts),
    "attributes": lambda names: SimpleNamespace(**names),
    "record": lambda parts: _record(parts[0], parts[1])(*parts[2]),
    "missing": lambda text: pd.NaT if text == "NaT" else pd.NA,
    "numpy": lambda parts: np.frombuffer(bytes.fromhex(parts[1]), parts[0])[0],
    "moment": lambda parts: _moment(*parts),
    "duration": pd.Timedelta,
    "days": lambda parts: datetime.timedelta(*parts),
    "interval": lambda parts: pd.Interval(*parts),
    "period": lambda parts: pd.Period(*parts),
    "bytes": bytes.fromhex,
    "zone": lambda name: pd.DatetimeTZDtype(tz=name).tz,
    "offset": datetime.timezone,
    **{tag: reader for tag, (_, reader) in _TEXT.items()},
    # Only format 1 wrote these.
    "timestamp": lambda parts: (
        pd.Timestamp(parts[0]).tz_convert(parts[1]) if parts[1] else pd.Timestamp(parts[0])
    ),
    "timedelta": pd.Timedelta,
    **_frames.READERS,
}


def decode(tree: Json, readers: Readers) -> Any:
    """Undo `Encoder.encode`. ``readers`` serves the tag "array", and those of ``encode_other``."""
    if isinstance(tree, list):
        return [decode(item, readers) for item in tree]
    if not isinstance(tree, dict):
        return tree
    ((tag, content),) = tree.items()
    return (readers.get(tag) or _READERS[tag])(decode(content, readers))
