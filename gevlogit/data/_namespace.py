"""The caller's names that a formula uses: finding them, saving them and finding them again."""

from __future__ import annotations

import builtins
import copy
import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, is_dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from gevlogit._errors import DataError
from gevlogit._storage import Carried, supplied_names
from gevlogit._storage._codec import Encoder
from gevlogit._storage._names import address_of, find, is_importable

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
    except (DataError, RecursionError):
        return False
    return True


def capture(value: Any) -> Any:
    """Copy data, so that the caller's later edits do not change the model."""
    if is_plain(value):
        return copy.deepcopy(value)
    if isinstance(value, dict | list | np.ndarray) or is_dataclass(value):
        # Its items may be objects that equal only themselves.
        return copy.copy(value)
    return value


@dataclass(frozen=True)
class Lost:
    """Stands for a name that a saved formula uses and this process cannot find."""

    record: dict[str, Any]


def to_record(name: str, value: Any) -> dict[str, Any]:
    if isinstance(value, Lost):
        return value.record
    if name in STANDARD and STANDARD[name] is value:
        return {"standard": True}
    if is_plain(value):
        return {"value": value}
    address = address_of(value)
    if is_importable(address):
        return {"import": address}
    what = "which" if callable(value) else f"of type {type(value).__name__}, which"
    warning = (
        f"The formula uses {name!r}, {what} another process cannot import. The estimates are "
        f"saved, but to use data after loading pass gl.load(..., namespace={{{name!r}: ...}})."
    )
    return {"import": address, "carried": Carried(value, warning)}


def from_record(name: str, record: dict[str, Any]) -> Any:
    if "value" in record:
        return record["value"]
    if "standard" in record:
        return STANDARD[name]
    if name in supplied_names():
        return supplied_names()[name]
    if record.get("carried") is not None:
        return record["carried"]
    found = find(*record["import"]) if record["import"] else None
    return Lost(record) if found is None else found
