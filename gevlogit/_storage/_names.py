"""Functions, classes and modules, which are saved by name and found again."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from contextvars import ContextVar
from types import ModuleType
from typing import Any

SUPPLIED: ContextVar[Mapping[str, Any] | None] = ContextVar("names", default=None)


def supplied_names() -> Mapping[str, Any]:
    """The ``namespace`` of the `load` that is under way."""
    return SUPPLIED.get() or {}


def find(module: str, path: str | None) -> Any:
    """None if this process has nothing at the address."""
    try:
        found: Any = importlib.import_module(module)
        for step in path.split(".") if path else ():
            found = getattr(found, step)
    except (ImportError, AttributeError):
        return None
    return found


def address_of(value: Any) -> tuple[str, str | None] | None:
    if isinstance(value, ModuleType):
        return value.__name__, None
    path = getattr(value, "__qualname__", getattr(value, "__name__", ""))
    if not path or not isinstance(path, str):
        return None
    home = getattr(value, "__module__", None) or "numpy"
    # The shortest public path is the likeliest to last.
    steps = home.split(".")
    for module in [*(".".join(steps[: k + 1]) for k in range(len(steps))), "scipy.special"]:
        if find(module, path) is value:
            return module, path
    return None


def is_importable(address: tuple[str, str | None] | None) -> bool:
    """Whether another process can be expected to find it."""
    return address is not None and address[0] not in ("__main__", "__mp_main__")
