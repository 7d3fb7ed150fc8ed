"""The memory that a calculation may take, checked before anything is allocated."""

from __future__ import annotations

import math
import os
import sys

from gevlogit._errors import DataError

_GIB = 2**30
#: Taken as the machine's memory on Windows, where Python has no call that gives it.
_ASSUMED_MEMORY = 64 * _GIB
#: The share of a limit on the process that is left after Python, its libraries and the table.
_FREE_SHARE = 2 / 3


def usable_memory() -> float:
    """Return the bytes in the machine, or fewer under ``ulimit -v`` or ``ulimit -d``."""
    if sys.platform == "win32":
        return _ASSUMED_MEMORY
    import resource

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    allowed = [_FREE_SHARE * limit for limit in limits if limit != resource.RLIM_INFINITY]
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *allowed])


def memory_limit() -> float:
    """Return the bytes that one array may take, leaving room to work on it."""
    return usable_memory() / 2


def over_the_limit(size: float, limit: float) -> str:
    """Phrase a size and the limit that it exceeds, both in bytes."""
    return f"{size / _GIB:,.1f} GiB, over the limit of {limit / _GIB:,.1f} GiB that memory sets"


def check_cells(what: str, shape: tuple[int, ...], remedy: str) -> None:
    """Refuse an array of doubles of this shape if it is over the limit."""
    size, limit = 8 * math.prod(map(int, shape)), memory_limit()
    if size > limit:
        raise DataError(
            f"{what} would be {' x '.join(f'{n:,}' for n in shape)} numbers, "
            f"{over_the_limit(size, limit)}. {remedy}"
        )
