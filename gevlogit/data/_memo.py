"""Results that are kept only to save time, and so are left out of copies and pickles.

The objects that hold them go to Dask's workers with every task, and must stay small.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from typing import Any

from gevlogit._types import Floats

#: A worker gets a copy of an `ArrayMemo` with each task, so a copy has this many times less room.
_COPY_SHRINKS_BY = 8


class Memo(dict[Hashable, Any]):
    """A dictionary whose copies and pickles are empty."""

    def __reduce__(self) -> tuple[type[Memo], tuple[()]]:
        return Memo, ()


class ArrayMemo:
    """Arrays of up to ``budget`` numbers in all, which threads may share."""

    def __init__(self, budget: int) -> None:
        self._budget = self._room = budget
        self._arrays: dict[Hashable, Floats] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type[ArrayMemo], tuple[int]]:
        return ArrayMemo, (self._budget // _COPY_SHRINKS_BY,)

    def get(self, key: Hashable, make: Callable[[], Floats]) -> Floats:
        """Return the array under a key, or else ``make`` it, and keep it if there is room."""
        array = self._arrays.get(key)
        if array is None:
            array = make()
            with self._lock:
                if array.size <= self._room and key not in self._arrays:
                    self._arrays[key] = array
                    self._room -= array.size
        return array
