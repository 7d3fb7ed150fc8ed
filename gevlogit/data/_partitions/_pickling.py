"""A Dask DataFrame in a pickle, which must hold no column but those that are used."""

from __future__ import annotations

import io
import pickle
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gevlogit._errors import import_extra
from gevlogit.data._partitions._shuffle import collection


@dataclass
class UsedColumns:
    """Comes back from a pickle as the Dask ``frame``, less the columns that are not ``used``.

    Dask pushes the choice of columns down to a file or a pandas table. Where it cannot, as after
    ``persist()``, the recipe still holds the others' values, and pickling fails.
    """

    frame: Any
    used: Collection[Any]

    def __reduce__(self) -> Any:
        kept = self.frame[[name for name in dict.fromkeys(self.frame.columns) if name in self.used]]
        meta = import_extra("dask.dataframe.utils", "dask").make_meta(kept)
        used, content = set(self.used), io.BytesIO()

        class Pickler(import_extra("cloudpickle", "dask").Pickler):  # type: ignore[misc]
            def persistent_id(self, value: Any) -> None:
                """pickle calls this with every object that it is about to write."""
                if isinstance(value, pd.DataFrame) and len(value) and not set(value) <= used:
                    raise pickle.PicklingError("The Dask table holds columns that are not used.")

        Pickler(content).dump(collection(kept.to_delayed(), meta))
        return pickle.loads, (content.getvalue(),)
