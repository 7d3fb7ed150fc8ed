"""The user's own functions, classes and Dask tables, which no format can promise to keep.

There are three ways to keep one, from the most lasting to the least:

- by its plain value, if its class extends ``str``, ``int`` or the like;
- by its *address*, the module and the name under which another process can import it;
- as a pickle of its own. A pickled result holds these, since a worker needs them, but `save` leaves
  them out. They open only under the releases that wrote them, and elsewhere come back as None.
"""

from __future__ import annotations

import enum
import importlib
import pickle
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gevlogit._errors import DataError, warn

#: A module's name, and a dotted path within it; None for the module itself.
Address: TypeAlias = tuple[str, str | None]

#: The ``namespace`` of the `load` that is under way.
SUPPLIED_NAMES: ContextVar[Mapping[str, object] | None] = ContextVar("names", default=None)
#: True while a value is pickled. The value may refer to the very result that holds it.
_PICKLING = ContextVar("pickling", default=False)
#: A subclass of one of these equals its plain value, which therefore serves as the same label.
_PLAIN: dict[type, Callable[[Any], object]] = {
    str: str.__str__,
    int: int.__int__,
    float: float.__float__,
    tuple: tuple,
    list: list,
    dict: dict,
    np.ndarray: np.asarray,
}


def plain_value(value: object) -> object:
    """Return the value as the plain type that its class extends, or None if there is none."""
    return next((make(value) for kind, make in _PLAIN.items() if isinstance(value, kind)), None)


# By address.


def supplied_names() -> Mapping[str, object]:
    """Return the names that the user gave to `load`, for what cannot be imported."""
    return SUPPLIED_NAMES.get() or {}


def find_by_address(module: str, path: str | None) -> Any:
    """Import what is at an address. Returns None if this process has nothing there."""
    try:
        value = importlib.import_module(module)
        for name in path.split(".") if path else ():
            value = getattr(value, name)
    except (ImportError, AttributeError):
        return None
    return value


def address_of(value: object) -> Address | None:
    """Return an address at which this very module, function or class is found, if it has one."""
    if isinstance(value, ModuleType):
        return value.__name__, None
    path = getattr(value, "__qualname__", getattr(value, "__name__", ""))
    if not path or not isinstance(path, str):
        return None
    # A ufunc names no module, and is NumPy's or else SciPy's.
    home = (getattr(value, "__module__", None) or "numpy").split(".")
    # The shortest path is the likeliest to be public, and so to last.
    modules = [".".join(home[: k + 1]) for k in range(len(home))]
    for module in [*modules, "scipy.special"]:
        if find_by_address(module, path) is value:
            return module, path
    return None


def is_importable(address: Address | None) -> bool:
    """Tell whether another process can be expected to find something at the address."""
    return address is not None and address[0] not in ("__main__", "__mp_main__")


# As a pickle of its own.


def _releases() -> str:
    """Name the releases under which a pickle is sure to open as it was."""
    return f"{sys.implementation.cache_tag} numpy {np.__version__} pandas {pd.__version__}"


def _dumps(value: object) -> bytes:
    """Pickle a value, by cloudpickle if Dask or joblib has brought it: it takes local functions."""
    for module in ("cloudpickle", "joblib.externals.cloudpickle"):
        if dumps := find_by_address(module, "dumps"):
            return dumps(value)
    return pickle.dumps(value)


@dataclass
class PickleOnly:
    """In a state, a value that comes back from a pickle, and as None from `save`.

    ``warning`` is given when it is left behind.
    """

    value: object
    warning: str | None = None

    def pickled(self, for_pickle: bool) -> list[object] | None:
        """Return the arguments of `unpickle`, or None if the value is left behind."""
        if _PICKLING.get():
            return None
        if for_pickle:
            token = _PICKLING.set(True)
            try:
                # Pickling fails with whatever error the value's classes raise.
                with suppress(Exception):
                    return [_releases(), np.frombuffer(_dumps(self.value), np.uint8)]
            finally:
                _PICKLING.reset(token)
        if self.warning is not None:
            warn(self.warning, UserWarning)
        return None


def unpickle(releases: str, content: NDArray[np.uint8] | None) -> object:
    """Return the value of a `PickleOnly`, or None if it cannot be opened here."""
    if content is not None and releases == _releases():
        with suppress(Exception):
            return pickle.loads(content.data)
    return None


def needed_value(value: object, kind: str) -> object:
    """Return an unpickled label or id of the type ``kind``, or refuse if it did not open."""
    if value is None:
        raise DataError(
            f"This pickle holds labels or ids of type {kind}, which open only where that class and "
            "the same releases of Python, NumPy and pandas are installed. Open it there, or fit "
            "again with labels and ids that are text, numbers or dates."
        )
    return value


# Members of an Enum, which may be labels, and are kept in all three ways.


def enum_class(kind: enum.EnumMeta) -> list[object]:
    """Return the arguments of `find_enum` for an Enum's class."""
    name, address = kind.__name__, address_of(kind)
    if is_importable(address):
        return [name, address, None]
    remedy = f"gl.load(..., namespace={{{name!r}: {name}}})"
    if issubclass(kind, tuple(_PLAIN)):
        outcome = f"They will load as their plain values, unless you pass {remedy}."
    else:
        outcome = f"To open the file, pass {remedy}."
    warning = f"The result holds members of {name}, which another process cannot import. {outcome}"
    return [name, address, PickleOnly(kind, warning)]


def find_enum(name: str, address: Address | None, unpickled: object) -> enum.EnumMeta | str:
    """Return an Enum's class, or else its name if this process cannot find it."""
    imported = None if address is None else find_by_address(*address)
    candidates = supplied_names().get(name), unpickled, imported
    return next((kind for kind in candidates if isinstance(kind, enum.EnumMeta)), name)


def enum_member(kind: Any, name: str | None, bits: int | None, plain: object) -> object:
    """Return a member of ``kind``, which is what `find_enum` gave, or else its ``plain`` value.

    A combination of flags has no name of its own, and is rebuilt from its ``bits``.
    """
    if isinstance(kind, enum.EnumMeta):
        members: Any = kind.__members__
        if name in members:
            return members[name]
        if issubclass(kind, enum.Flag):
            return kind(bits)
        kind = kind.__name__
    if plain is None:
        raise DataError(
            f"The result holds {kind}.{name}, which this process cannot find. Load it with "
            f"gl.load(..., namespace={{{kind!r}: {kind}}})."
        )
    return plain
