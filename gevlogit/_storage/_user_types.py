"""Labels and ids of the user's own classes, in the nearest form that a file can keep."""

from __future__ import annotations

import enum
from typing import Any

import numpy as np

from gevlogit._errors import DataError
from gevlogit._storage._carried import Carried
from gevlogit._storage._names import address_of, find, is_importable, supplied_names

#: A subclass of one of these equals its plain value, which therefore serves as the same label.
_PLAIN: dict[type, Any] = {
    str: str.__str__,
    int: int.__int__,
    float: float.__float__,
    tuple: tuple,
    list: list,
    dict: dict,
    np.ndarray: np.asarray,
}


def plain_value(value: Any) -> Any:
    """None if the value's class extends no plain type."""
    return next((make(value) for kind, make in _PLAIN.items() if isinstance(value, kind)), None)


def enum_class(kind: enum.EnumMeta) -> list[Any]:
    """What finds an Enum's class again."""
    name, address = kind.__name__, address_of(kind)
    if is_importable(address):
        return [name, address, None]
    remedy = f"gl.load(..., namespace={{{name!r}: {name}}})"
    outcome = (
        f"They will load as their plain values, unless you pass {remedy}."
        if issubclass(kind, tuple(_PLAIN))
        else f"To open the file, pass {remedy}."
    )
    warning = f"The result holds members of {name}, which another process cannot import. {outcome}"
    return [name, address, Carried(kind, warning)]


def find_enum(name: str, address: Any, carried: Any) -> Any:
    """The class, or else its name."""
    options = (supplied_names().get(name), carried, address and find(*address))
    return next((kind for kind in options if isinstance(kind, enum.EnumMeta)), name)


def enum_member(kind: Any, name: str | None, value: Any, plain: Any) -> Any:
    if isinstance(kind, enum.EnumMeta):
        members: Any = kind.__members__
        if name in members:
            return members[name]
        if issubclass(kind, enum.Flag):
            return kind(value)
        kind = kind.__name__
    if plain is None:
        raise DataError(
            f"The result holds {kind}.{name}, which this process cannot find. Load it with "
            f"gl.load(..., namespace={{{kind!r}: {kind}}})."
        )
    return plain


def needed(carried: Any, kind: str) -> Any:
    if carried is None:
        raise DataError(
            f"This pickle holds labels or ids of type {kind}, which open only where that class and "
            "the same releases of Python, NumPy and pandas are installed. Open it there, or fit "
            "again with labels and ids that are text, numbers or dates."
        )
    return carried
