"""The caller's names that a formula uses: finding them, saving them and finding them again."""

from __future__ import annotations

import builtins
import copy
import importlib
import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from gevlogit._errors import warn
from gevlogit._storage import supplied_names
from gevlogit._storage._codec import Encoder

STANDARD: Mapping[str, Any] = ChainMap(
    {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    {"np": np, "pd": pd},
    vars(builtins),
)


def caller_names(eval_env: Any) -> Mapping[str, Any]:
    """The names seen by the caller of the function that calls this, or ``eval_env`` frames up."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    if not isinstance(eval_env, int):
        raise TypeError("eval_env must be a dict, a patsy EvalEnvironment or a number of frames.")
    if eval_env < 0:
        return {}
    frame = sys._getframe(2 + eval_env)
    return ChainMap(frame.f_locals, frame.f_globals)


def is_plain(value: Any) -> bool:
    try:
        Encoder()(value)
    except TypeError:
        return False
    return True


def capture(value: Any) -> Any:
    """Copy plain data, so that the caller's later edits do not change the model."""
    return copy.deepcopy(value) if is_plain(value) else value


@dataclass(frozen=True)
class Lost:
    """Stands for a name that a saved formula uses and this process cannot find."""

    record: dict[str, Any]


def _find(module: str, path: str | None) -> Any:
    found: Any = importlib.import_module(module)
    for step in path.split(".") if path else ():
        found = getattr(found, step)
    return found


def _address(value: Any) -> tuple[str, str | None] | None:
    if isinstance(value, ModuleType):
        return value.__name__, None
    path = getattr(value, "__qualname__", getattr(value, "__name__", ""))
    home = getattr(value, "__module__", None) or "numpy"
    # The shortest public path is the likeliest to last.
    steps = home.split(".")
    for module in [*(".".join(steps[: k + 1]) for k in range(len(steps))), "scipy.special"]:
        try:
            if path and _find(module, path) is value:
                return module, path
        except (ImportError, AttributeError):
            continue
    return None


def to_record(name: str, value: Any) -> dict[str, Any]:
    if isinstance(value, Lost):
        return value.record
    if name in STANDARD and STANDARD[name] is value:
        return {"standard": True}
    if is_plain(value):
        return {"value": value}
    address = _address(value)
    if address is None or address[0] == "__main__":
        warn(
            f"The formula uses {name!r}, which another process cannot import. The estimates are "
            f"saved, but to use data after loading pass gl.load(..., namespace={{{name!r}: ...}}).",
            UserWarning,
        )
    return {"import": address}


def from_record(name: str, record: dict[str, Any]) -> Any:
    if "value" in record:
        return record["value"]
    if "standard" in record:
        return STANDARD[name]
    if name in supplied_names():
        return supplied_names()[name]
    try:
        return _find(*record["import"]) if record["import"] else Lost(record)
    except (ImportError, AttributeError):
        return Lost(record)
