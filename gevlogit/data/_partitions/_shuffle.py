"""Moving rows between delayed tables, and making a Dask collection of such tables."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import import_extra
from gevlogit._types import Ints


def later(function: Callable[..., Any], *pieces: Any) -> Any:
    return import_extra("dask", "dask").delayed(function, pure=False)(*pieces)


def each(function: Callable[..., Any], *pieces: list[Any]) -> list[Any]:
    """A function's answer for each delayed table, computed now. Several lists are zipped."""
    task = import_extra("dask", "dask").delayed(function, pure=False)
    return list(import_extra("dask", "dask").compute(*map(task, *pieces)))


def stack(*tables: Any) -> Any:
    """Tables one below another. An empty one has no say in the dtypes."""
    filled = [table for table in tables if len(table)] or [tables[0]]
    return pd.concat(filled) if len(filled) > 1 else filled[0]


def _same(table: Any) -> Any:
    return table


def collection(pieces: list[Any], meta: Any) -> Any:
    """A Dask DataFrame or Series of exactly these partitions, whose objects do not become text."""
    dask, dataframe = import_extra("dask", "dask"), import_extra("dask.dataframe", "dask")
    join = partial(dataframe.from_delayed, pieces, verify_meta=False)
    if not hasattr(dataframe.DataFrame, "optimize"):
        # Before Dask had a planner, only this process-wide setting could stop the conversion.
        with dask.config.set({"dataframe.convert-string": False}):
            return join(meta=meta)
    if meta.ndim == 2 or meta.dtype != object:
        return join(meta=meta)
    return join(meta=meta.astype(float)).map_partitions(_same, meta=meta, enforce_metadata=False)


def _parcels(to: list[int], source: int, contents: list[bytes]) -> pd.DataFrame:
    binary = pd.ArrowDtype(import_extra("pyarrow", "dask").large_binary())
    return pd.DataFrame(
        {
            "to": np.array(to, dtype=np.int64),
            "source": np.full(len(to), source, dtype=np.int64),
            "rows": pd.array(contents, dtype=binary),
        }
    )


def _pack(address: Callable[[Any], Ints], source: int, table: Any) -> pd.DataFrame:
    groups = pd.Series(np.arange(len(table))).groupby(address(table)).indices if len(table) else {}
    return _parcels(list(groups), source, [pickle.dumps(table.iloc[k]) for k in groups.values()])


def _unpack(empty: Any, parcels: pd.DataFrame) -> Any:
    return stack(empty, *map(pickle.loads, parcels.sort_values("source")["rows"]))


def _has_cluster() -> bool:
    try:
        import_extra("distributed", "dask").default_client()
    except (ImportError, ValueError):
        return False
    return True


def exchange(
    pieces: list[Any], address: Callable[[Any], Ints], empty: Any, keep: bool = False
) -> list[Any]:
    """Send each row to the piece that ``address`` numbers, keeping the rows in their order.

    Rows travel in sealed parcels, since Dask's shuffles reorder them, and fail on dtypes or
    categories that differ between partitions. With ``keep``, a cluster shuffles only once.
    """
    if len(pieces) == 1:
        return pieces
    packed = [later(partial(_pack, address, k), piece) for k, piece in enumerate(pieces)]
    parcels = collection(packed, _parcels([], 0, []))
    delivered = parcels.set_index("to", divisions=list(range(len(pieces) + 1)))
    if keep and _has_cluster():
        delivered = delivered.persist()
    return [later(partial(_unpack, empty), piece) for piece in delivered.to_delayed()]
