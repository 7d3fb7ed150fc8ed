"""Working arrays that one block after another reuses.

Fresh arrays of a block's size come from the system each time, and touching their pages for the
first time costs as much as the arithmetic. So within `reused`, the functions here cut their
results from one buffer for each thread. Elsewhere they return ordinary arrays.
"""

from __future__ import annotations

import math
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from gevlogit._types import Floats, Ints

#: Numbers in a buffer. Only the part that a block has used takes up memory.
_CELLS = 5_000_000
#: A smaller array is quicker to make afresh.
_SMALL = 8_000
#: Arrays start at multiples of this many numbers, which fill a line of the cache.
_ALIGNMENT = 8
#: NumPy copies a broadcast row that is shorter than its own buffer. Blocks' rows are mostly longer
#: than this, which makes a pass several percent faster than the default does.
_UFUNC_BUFFER = 512
#: Buffers that no thread is using. They outlast the threads, which are new in each pass.
_IDLE: deque[Floats] = deque(maxlen=8)


class _ThreadBuffer(threading.local):
    buffer: Floats | None = None
    #: How many of its cells are in use; None outside `reused`.
    used: int | None = None


_THREAD = _ThreadBuffer()


@contextmanager
def reused() -> Iterator[None]:
    """Let working arrays lie in the thread's buffer. None of them may outlive this context."""
    before = _THREAD.used
    _THREAD.used = before or 0
    try:
        yield
    finally:
        _THREAD.used = before
        if before is None and _THREAD.buffer is not None:
            buffer, _THREAD.buffer = _THREAD.buffer, None
            _IDLE.append(buffer)


@contextmanager
def for_a_block() -> Iterator[None]:
    """Set up a block's share of a pass: `reused` arrays, and NumPy's settings that suit it.

    The search tries wild parameters and tests the sums, so floating-point errors are silent.
    """
    with np.errstate(all="ignore"), reused():
        # The end of `np.errstate` restores this too.
        np.setbufsize(_UFUNC_BUFFER)
        yield


def empty(*shape: int) -> Floats:
    """Return a working array whose contents are arbitrary."""
    size, start = math.prod(shape), _THREAD.used
    if start is None or size < _SMALL or start + size > _CELLS:
        return np.empty(shape)
    if _THREAD.buffer is None:
        try:
            _THREAD.buffer = _IDLE.pop()
        except IndexError:
            _THREAD.buffer = np.empty(_CELLS)
    _THREAD.used = start + size + -size % _ALIGNMENT
    return _THREAD.buffer[start : start + size].reshape(shape)


def zeros(*shape: int) -> Floats:
    """Return a working array of zeros."""
    array = empty(*shape)
    array.fill(0.0)
    return array


def take(array: Floats, indices: Ints, axis: int) -> Floats:
    """Return ``array.take(indices, axis)``, without checking the indices."""
    shape = (*array.shape[:axis], *indices.shape, *array.shape[axis + 1 :])
    return array.take(indices, axis, empty(*shape), mode="wrap")


def product(array: Floats, factor: Floats) -> Floats:
    """Return ``array * factor``, which must have the shape of ``array``."""
    return np.multiply(array, factor, out=empty(*array.shape))
