"""Results that are kept only to save time."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from typing import Any

from gevlogit._types import Floats


class Memo(dict[Hashable, Any]):
    """A dictionary whose copies and pickles are empty."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, ()


class ArrayMemo:
    """Arrays of up to ``budget`` numbers in all.

    Its copies and pickles are empty and have little room, since a Dask worker gets one a task.
    """

    def __init__(self, budget: int) -> None:
        self._budget = self._room = budget
        self._arrays: dict[Hashable, Floats] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return ArrayMemo, (self._budget // 8,)

    def get(self, key: Hashable, make: Callable[[], Floats]) -> Floats:
        array = self._arrays.get(key)
        if array is None:
            array = make()
            with self._lock:
                if array.size <= self._room and key not in self._arrays:
                    self._arrays[key], self._room = array, self._room - array.size
        return array
