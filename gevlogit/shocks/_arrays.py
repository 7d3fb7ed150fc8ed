"""Checks on array arguments, and the loop that feeds them to a formula in cache-sized blocks."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from gevlogit._limits import check_cells
from gevlogit._types import Bools, Floats

_BLOCK_ENTRIES = 1 << 16
_FEWEST_CASES = 32
#: The most numbers in one working array, unless a single case needs more.
MOST_AT_ONCE = 1 << 21
#: About how many arrays of its largest size a calculation holds at one time.
COPIES = 4
#: How far from one a sum of shares may be; single precision meets it.
SUM_TOLERANCE = 1e-6


def lots(count: int, width: int) -> list[slice]:
    """Split ``count`` items, of ``width`` numbers each, into runs that take bounded memory."""
    size = max(MOST_AT_ONCE // max(width, 1), 1)
    return [slice(start, start + size) for start in range(0, count, size)]


def by_block(function: Callable[..., Floats], width: int, *arrays: NDArray[Any]) -> Floats:
    """Apply ``function`` to arrays of shapes ``(..., k)`` whose leading axes broadcast.

    It receives copies of shape ``(k, cases)``, which it may overwrite, and returns an array with
    the cases last. ``width`` is the number of values that it keeps in use for each case.
    If the first array lies in memory with its cases last, so does the result.
    """
    leading = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    n = math.prod(leading)
    flat = [np.broadcast_to(a, leading + a.shape[-1:]).reshape(n, a.shape[-1]) for a in arrays]
    step = max(_BLOCK_ENTRIES // width, min(_FEWEST_CASES, MOST_AT_ONCE // width), 1)
    if width > MOST_AT_ONCE:
        check_cells("The work on one case", (COPIES, width), "Use fewer alternatives.")
    with np.errstate(under="ignore", over="ignore"):
        for start in range(0, max(n, 1), step):
            block = function(*(a[start : start + step].T.copy() for a in flat))
            if start == 0:
                if n > step:
                    check_cells("The result", leading + block.shape[:-1], "Pass fewer cases.")
                cases_last = block.ndim == 2 and np.isfortran(flat[0])
                result = np.empty((n, *block.shape[:-1]), order="F" if cases_last else "C")
            result[start : start + step] = np.moveaxis(block, -1, 0)
    return result.reshape(leading + result.shape[1:])[()]


def inverse_mills(x: Floats) -> Floats:
    """``φ(x) / Φ(x)``, with its digits kept in both tails."""
    return math.sqrt(2 / math.pi) / special.erfcx(-x / math.sqrt(2))


def log(values: ArrayLike) -> Floats:
    """The logarithm, with ln 0 = −∞ and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def finite_or_zero(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def with_diagonal(matrix: Floats) -> Floats:
    """Set the diagonal of a Jacobian (J, J, cases), in place, so that its rows sum to zero.

    The sum keeps the digits that P (1 − P) loses as P nears one.
    """
    own = np.arange(len(matrix))
    matrix[own, own] = 0.0
    matrix[own, own] -= matrix.sum(axis=1)
    return matrix


def locate(name: str, mask: Bools) -> str:
    """The first entry at which ``mask`` holds, as in ``u[3, 0]``."""
    index = ", ".join(str(i) for i in np.argwhere(mask)[0]) if np.ndim(mask) else ""
    return f"{name}[{index}]" if index else name


def real(name: str, values: ArrayLike) -> Floats:
    """Convert to double precision, refusing whatever would lose its meaning on the way."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. Fill them, as in {name}.filled(-np.inf).")
    try:
        array = np.asarray(values)
        if array.dtype.kind in "biufO":
            return array.astype(float, copy=False)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must be a real number or a rectangular array of real numbers.")


def finite(name: str, values: ArrayLike) -> Floats:
    """A read-only copy of a parameter that may hold neither NaN nor an infinity."""
    array = real(name, values).copy()
    bad = ~np.isfinite(array)
    if bad.any():
        raise ValueError(f"{locate(name, bad)} must be finite, not {array[bad][0]}.")
    array.flags.writeable = False
    return array


def positive(name: str, value: float) -> float:
    array = finite(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number, not an array of shape {array.shape}.")
    if array <= 0:
        raise ValueError(f"{name} must be positive, not {array:g}.")
    return float(array)


def whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return operator.index(value)


def not_negative(name: str, values: ArrayLike) -> Floats:
    array = finite(name, values)
    bad = array < 0
    if bad.any():
        raise ValueError(f"{locate(name, bad)} must not be negative, but is {array[bad][0]:g}.")
    return array


def per_alternative(name: str, values: ArrayLike, width: int | None) -> Floats:
    array = real(name, values)
    if array.ndim == 0 or array.shape[-1] != (width or max(array.shape[-1], 1)):
        raise ValueError(
            f"{name} must have shape (..., {width or 'J'}), with the alternatives on the last "
            f"axis, not {array.shape}."
        )
    return array


def utilities(values: ArrayLike, width: int | None, allow_empty: bool = False) -> Floats:
    u = per_alternative("u", values, width)
    if not u.max(initial=0.0) < np.inf:
        bad = ~(u < np.inf)
        raise ValueError(
            f"{locate('u', bad)} is {u[bad][0]}. Utilities must be finite, or -np.inf for an "
            "alternative that is not on offer."
        )
    if not allow_empty and u.min(initial=0.0) == -np.inf:
        empty = (u == -np.inf).all(axis=-1)
        if empty.any():
            raise ValueError(
                f"{locate('u', empty)} is -inf for every alternative, so there is nothing to "
                "choose. Leave such cases out."
            )
    return u


def brief(values: NDArray[Any]) -> str:
    """Numbers as a repr or a message shows them."""
    if values.ndim == 0:
        return f"{values:g}"
    items = [brief(np.asarray(item)) for item in values[:12]]
    return f"[{', '.join(items)}{', ...' if len(values) > 12 else ''}]"
