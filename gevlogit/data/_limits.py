"""Limits on size, checked before anything is allocated."""

from __future__ import annotations

from gevlogit._errors import DataError
from gevlogit._limits import check_cells as check_cells
from gevlogit._limits import memory_limit as memory_limit
from gevlogit._limits import over_the_limit, usable_memory

MAX_COEFFICIENTS = 10_000
MAX_NEST_DEPTH = 20
MAX_WINDOW = 100
MAX_DRAWS = 2**20
#: Up to this many values, a model is small enough for the fit to say what is wrong with it.
FEW_VALUES = 200
#: The square matrices that even the leanest fit holds at once: Hessians, factors and inverses.
_SQUARES = 12


def check_coefficients(count: int, cause: str) -> None:
    """Refuse more coefficients than the limit, or than memory can hold the Hessian of."""
    if count > MAX_COEFFICIENTS:
        raise DataError(
            f"The design is too large: {count:,} coefficients, over the limit of "
            f"{MAX_COEFFICIENTS:,}. {cause}"
        )
    if count > FEW_VALUES:
        size, limit = 8 * _SQUARES * count**2, usable_memory()
        if size > limit:
            raise DataError(
                f"The design is too large: the Hessian of {count:,} coefficients and its working "
                f"copies would take {over_the_limit(size, limit)}. {cause}"
            )


def check_term_size(name: str, count: int) -> None:
    """`check_coefficients`, for those of one term of the formula."""
    check_coefficients(count, f"They come from {name}: is an id being used as a factor?")
