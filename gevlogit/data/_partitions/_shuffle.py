"""Moving rows between delayed tables, and making a Dask collection of such tables."""

from __future__ import annotations

import pickle
import shutil
import tempfile
import weakref
from collections.abc import Callable
from functools import partial
from pathlib import Path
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
    join = partial(import_extra("dask.dataframe", "dask").from_delayed, pieces, verify_meta=False)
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


def _sealed(address: Callable[[Any], Ints], table: Any) -> dict[int, bytes]:
    """Pickle a table's rows, by the number of the piece that they go to."""
    groups = pd.Series(np.arange(len(table))).groupby(address(table)).indices if len(table) else {}
    return {to: pickle.dumps(table.iloc[rows]) for to, rows in groups.items()}


def _pack(address: Callable[[Any], Ints], source: int, table: Any) -> pd.DataFrame:
    sealed = _sealed(address, table)
    return _parcels(list(sealed), source, list(sealed.values()))


def _unpack(empty: Any, parcels: pd.DataFrame) -> Any:
    return stack(empty, *map(pickle.loads, parcels.sort_values("source")["rows"]))


class _Spill:
    """A private folder with a file of parcels for each piece. It lasts as long as its tasks do.

    Dask's own shuffle on one machine writes a new copy at every computation, and keeps them all.
    """

    def __init__(self, n_pieces: int) -> None:
        parent = import_extra("dask", "dask").config.get("temporary-directory", None)
        self.folder = Path(tempfile.mkdtemp(prefix="gevlogit-", dir=parent))
        self.n_pieces = n_pieces
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)

    def write(self, address: Callable[[Any], Ints], source: int, table: Any) -> Ints:
        """Write a piece's parcels. Return where each begins in its file, and the last ends."""
        sealed = _sealed(address, table)
        parcels = [sealed.get(to, b"") for to in range(self.n_pieces)]
        # A lazy answer writes again at each computation, perhaps while another one is reading.
        with tempfile.NamedTemporaryFile(dir=self.folder, delete=False) as file:
            file.writelines(parcels)
        Path(file.name).replace(self.folder / str(source))
        return np.cumsum([0, *map(len, parcels)])

    def read(self, empty: Any, bounds: Ints) -> Any:
        """Stack one parcel from each file. ``bounds`` has a row of its start and end for each."""
        tables = []
        for source, (start, end) in enumerate(bounds):
            if end > start:
                with (self.folder / str(source)).open("rb") as file:
                    file.seek(start)
                    tables.append(pickle.load(file))
        return stack(empty, *tables)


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
    categories that differ between partitions. With ``keep``, they are shuffled now and only once.
    """
    if len(pieces) == 1:
        return pieces
    if not _has_cluster():
        spill = _Spill(len(pieces))
        files = [later(partial(spill.write, address, k), piece) for k, piece in enumerate(pieces)]
        offsets = later(np.array, files)
        if keep:
            offsets = offsets.compute()
        read = partial(spill.read, empty)
        return [later(read, offsets[:, to : to + 2]) for to in range(len(pieces))]
    packed = [later(partial(_pack, address, k), piece) for k, piece in enumerate(pieces)]
    parcels = collection(packed, _parcels([], 0, []))
    delivered = parcels.set_index("to", divisions=list(range(len(pieces) + 1)))
    if keep:
        delivered = delivered.persist()
    return [later(partial(_unpack, empty), piece) for piece in delivered.to_delayed()]
