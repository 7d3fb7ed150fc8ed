"""What a pickle carries and `save` leaves behind: a Dask table, or a local function.

A worker needs these, but no format can promise to keep them. Each is therefore a pickle of its
own, opened only under the releases that wrote it. Elsewhere the result opens without them.
"""

from __future__ import annotations

import importlib
import pickle
import sys
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import warn

#: True while a value is pickled. The value may refer to the very result that carries it.
_PACKING = ContextVar("packing", default=False)


def _environment() -> str:
    return f"{sys.implementation.cache_tag} numpy {np.__version__} pandas {pd.__version__}"


def _dumps() -> Callable[[Any], bytes]:
    """cloudpickle comes with joblib and Dask, and takes functions that cannot be imported."""
    for module in ("cloudpickle", "joblib.externals.cloudpickle"):
        try:
            return importlib.import_module(module).dumps
        except ImportError:
            continue
    return pickle.dumps


def unpack(environment: str, content: Any) -> Any:
    """The value that was carried, or None."""
    if content is None or environment != _environment():
        return None
    try:
        return pickle.loads(content)
    except Exception:  # a pickle fails with whatever error its classes raise
        return None


@dataclass
class Carried:
    """In a state, a value that comes back from a pickle, and as None from `save`.

    ``warning`` is given when it is left behind.
    """

    value: Any
    warning: str | None = None

    def packed(self, carry: bool) -> tuple[str, bytes | None]:
        if _PACKING.get():
            return "", None
        if carry:
            token = _PACKING.set(True)
            try:
                return _environment(), _dumps()(self.value)
            except Exception:  # likewise
                pass
            finally:
                _PACKING.reset(token)
        if self.warning is not None:
            warn(self.warning, UserWarning)
        return "", None


@dataclass
class Trimmed:
    """In a state, a table of which only the columns ``used`` are kept."""

    table: pd.DataFrame
    used: Iterable[Any]

    def kept(self) -> pd.DataFrame:
        used = set(self.used)
        return self.table.loc[:, np.array([name in used for name in self.table], dtype=bool)]


def widen(table: pd.DataFrame, spare: list[pd.Series | None]) -> pd.DataFrame:
    """A table of format 2, whose pickles carried the unused columns beside it."""
    columns = [column.to_frame(column.name) for column in spare if column is not None]
    if not columns:
        return table
    return pd.concat([table.reset_index(drop=True), *columns], axis=1).set_axis(table.index)
