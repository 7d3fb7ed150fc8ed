"""Limits on size, checked before anything is allocated."""

from __future__ import annotations

import os

from gevlogit._errors import DataError

MAX_COEFFICIENTS = 10_000
MAX_NEST_DEPTH = 20
MAX_WINDOW = 100
MAX_DRAWS = 2**20
_GIB = 2**30


def memory_limit() -> int:
    """Bytes that one array may take: half the machine's memory, or 32 GiB if that is unknown."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
    except (AttributeError, OSError, ValueError):
        return 32 * _GIB


def check_cells(what: str, shape: tuple[int, ...], remedy: str) -> None:
    """Refuse an array of doubles of this shape if it is over the limit."""
    size = 8
    for length in shape:
        size *= int(length)
    if size > memory_limit():
        raise DataError(
            f"{what} would be {' × '.join(f'{n:,}' for n in shape)} numbers, {size / _GIB:,.1f} "
            f"GiB, over the limit of {memory_limit() / _GIB:,.1f} GiB (half this machine's "
            f"memory). {remedy}"
        )


def check_coefficients(count: int, cause: str) -> None:
    if count > MAX_COEFFICIENTS:
        raise DataError(
            f"The design is too large: {count:,} coefficients, over the limit of "
            f"{MAX_COEFFICIENTS:,}. {cause}"
        )
