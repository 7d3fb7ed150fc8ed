"""Limits on size, checked before anything is allocated."""

from __future__ import annotations

import math

from gevlogit._errors import DataError
from gevlogit.data._memory import allowance, machine_memory

MAX_COEFFICIENTS = 10_000
MAX_NEST_DEPTH = 20
MAX_WINDOW = 100
MAX_DRAWS = 2**20
#: Up to this many values, a model is small enough for the fit to say what is wrong with it.
FEW_VALUES = 200
#: The square matrices that even the leanest fit holds at once: Hessians, factors and inverses.
_SQUARES = 12
_GIB = 2**30


def memory_limit() -> float:
    """Bytes that one array may take, leaving room to work on it."""
    return min(machine_memory() / 2, 0.8 * allowance())


def _over(size: float, limit: float) -> str:
    capped = 0.8 * allowance() < machine_memory() / 2
    cause = (
        "what this process or its container may still use" if capped else "this machine's memory"
    )
    return f"{size / _GIB:,.1f} GiB, over the limit of {limit / _GIB:,.1f} GiB (set by {cause})"


def check_cells(what: str, shape: tuple[int, ...], remedy: str) -> None:
    """Refuse an array of doubles of this shape if it is over the limit."""
    size, limit = 8 * math.prod(map(int, shape)), memory_limit()
    if size > limit:
        raise DataError(
            f"{what} would be {' × '.join(f'{n:,}' for n in shape)} numbers, "
            f"{_over(size, limit)}. {remedy}"
        )


def check_coefficients(count: int, cause: str) -> None:
    """Refuse more coefficients than the limit, or than memory can hold the Hessian of."""
    if count > MAX_COEFFICIENTS:
        raise DataError(
            f"The design is too large: {count:,} coefficients, over the limit of "
            f"{MAX_COEFFICIENTS:,}. {cause}"
        )
    if count > FEW_VALUES:
        size, limit = 8 * _SQUARES * count**2, min(machine_memory(), allowance())
        if size > limit:
            raise DataError(
                f"The design is too large: the Hessian of {count:,} coefficients and its working "
                f"copies would take {_over(size, limit)}. {cause}"
            )


def check_term_size(name: str, count: int) -> None:
    """`check_coefficients`, for those of one term of the formula."""
    check_coefficients(count, f"They come from {name}: is an id being used as a factor?")
