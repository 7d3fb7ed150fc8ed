"""Working arrays that one block after another reuses.

Fresh arrays of this size come from the system each time, and touching their pages for the first
time costs as much as the arithmetic.
"""

from __future__ import annotations

import math
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gevlogit._types import Floats, Ints

#: Numbers in a buffer. Only the part that a block has used takes up memory.
_CELLS = 5_000_000
#: A smaller array is quicker to make afresh.
_SMALL = 8_000
#: Buffers that no thread is using. They outlast the threads, which are new in each pass.
_IDLE: deque[Floats] = deque(maxlen=8)


class _Held(threading.local):
    buffer: Floats | None = None
    #: How many of its cells are taken; None outside `reused`.
    taken: int | None = None


_HELD = _Held()


@contextmanager
def reused() -> Iterator[None]:
    """Within this, working arrays lie in a buffer of the thread's own. None may outlive it."""
    before = _HELD.taken
    _HELD.taken = before or 0
    try:
        yield
    finally:
        _HELD.taken = before
        if before is None and _HELD.buffer is not None:
            buffer, _HELD.buffer = _HELD.buffer, None
            _IDLE.append(buffer)


def empty(*shape: int) -> Floats:
    size, start = math.prod(shape), _HELD.taken
    if start is None or size < _SMALL or start + size > _CELLS:
        return np.empty(shape)
    if _HELD.buffer is None:
        try:
            _HELD.buffer = _IDLE.pop()
        except IndexError:
            _HELD.buffer = np.empty(_CELLS)
    _HELD.taken = start + size + -size % 8
    return _HELD.buffer[start : start + size].reshape(shape)


def zeros(*shape: int) -> Floats:
    array = empty(*shape)
    array.fill(0.0)
    return array


def integers(*shape: int) -> Ints:
    return empty(*shape).view(np.int64)


def taken(array: Any, indices: Ints, axis: int) -> Any:
    """``array.take(indices, axis)``, for indices that are known to be valid."""
    shape = (*array.shape[:axis], *indices.shape, *array.shape[axis + 1 :])
    out = empty(*shape).view(array.dtype) if array.itemsize == 8 else None
    return array.take(indices, axis, out, mode="wrap")


def total(array: Floats, axis: int) -> Floats:
    return array.sum(axis, out=empty(*array.shape[:axis], *array.shape[axis + 1 :]))


def product(array: Floats, factor: Floats) -> Floats:
    """``array * factor``, which must have the shape of ``array``."""
    return np.multiply(array, factor, out=empty(*array.shape))
