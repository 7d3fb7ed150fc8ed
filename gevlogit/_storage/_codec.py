"""Values to a JSON tree plus plain arrays, and back.

Anything but null, a boolean, a number, text or a list becomes ``{tag: content}``. No class of
pandas or patsy is stored, so a file does not depend on their internals. Types are matched exactly,
because a subclass may mean something else: a defaultdict answers for keys that its dict lacks.
"""

from __future__ import annotations

import math
from collections import Counter, OrderedDict, defaultdict, namedtuple
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from gevlogit._errors import DataError, show
from gevlogit._findings import Finding
from gevlogit._storage import _frames, _scalars

_COLLECTIONS: dict[type, str] = {tuple: "tuple", set: "set", frozenset: "frozenset"}
_MAPPINGS: dict[type, str] = {dict: "dict", OrderedDict: "ordered", Counter: "counter"}
_FACTORIES = (int, float, bool, str, tuple)


class Encoder:
    """Collects the arrays that a tree refers to. ``other`` encodes the objects it does not know."""

    def __init__(self, other: Callable[[Encoder, Any], Any] | None = None) -> None:
        self.arrays: list[np.ndarray] = []
        self._other = other
        self._place = "The result"

    def __call__(self, value: Any) -> Any:
        kind = type(value)
        if kind is float and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or kind in (bool, int, float, str, np.str_):
            return value
        if kind is list:
            return [self(item) for item in value]
        if kind is np.ndarray and not value.dtype.hasobject:
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        if kind is _frames.NamedValues:
            return self._column(value)
        found = _tagged(value) or _scalars.tagged(value) or _frames.tagged(value)
        if found is not None:
            return {found[0]: self(found[1])}
        if self._other is None:
            raise self.refusal(value)
        return self._other(self, value)

    def _column(self, column: _frames.NamedValues) -> Any:
        outer = self._place
        self._place = "An index" if column.name is None else f"Column {show(column.name)}"
        try:
            return self(column.values)
        finally:
            self._place = outer

    def refusal(self, value: Any) -> DataError:
        return DataError(
            f"{self._place} holds a value of type {type(value).__name__}, {value!r:.60}, which "
            "cannot be saved. Give labels, ids and levels as text, numbers, dates or tuples of "
            "these, and fit again."
        )


def is_plain(value: Any) -> bool:
    """Whether a file can hold the value as it is."""
    try:
        Encoder()(value)
    except (DataError, RecursionError):
        return False
    return True


def _tagged(value: Any) -> tuple[str, Any] | None:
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
    if kind.__bases__ == (tuple,) and hasattr(kind, "_fields"):
        generic = vars(_record(kind.__name__, kind._fields))
        own = [member for name, member in vars(kind).items() if name not in generic]
        if not any(
            isinstance(m, FunctionType | property | classmethod | staticmethod) for m in own
        ):
            return "record", [kind.__name__, kind._fields, list(value)]
    return None


@dataclass(frozen=True)
class _Constant:
    value: Any

    def __call__(self) -> Any:
        return self.value


def _is_constant(factory: Any) -> bool:
    """Whether a defaultdict's factory is one such as ``float`` or ``lambda: 1``."""
    if isinstance(factory, FunctionType):
        code = factory.__code__
        return not (code.co_names or code.co_freevars or code.co_argcount)
    return isinstance(factory, _Constant) or factory in _FACTORIES


@cache
def _record(name: str, fields: tuple[str, ...]) -> Any:
    return namedtuple(name, fields, rename=True)


_READERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    **{tag: kind for kind, tag in _COLLECTIONS.items()},
    "dict": dict,
    "ordered": OrderedDict,
    "counter": lambda pairs: Counter(dict(pairs)),
    "default": lambda c: defaultdict(_Constant(c[0]), c[1]),
    "steps": lambda c: range(*c),
    "slice": lambda c: slice(*c),
    "finding": lambda c: Finding(*c),
    "attributes": lambda names: SimpleNamespace(**names),
    "record": lambda c: _record(c[0], c[1])(*c[2]),
    **_scalars.READERS,
    **_frames.READERS,
}


def decode(tree: Any, readers: dict[str, Callable[[Any], Any]]) -> Any:
    """Undo `Encoder`. ``readers`` serves the tag "array" and any that ``other`` wrote."""
    if isinstance(tree, list):
        return [decode(item, readers) for item in tree]
    if not isinstance(tree, dict):
        return tree
    ((tag, content),) = tree.items()
    return (readers.get(tag) or _READERS[tag])(decode(content, readers))
