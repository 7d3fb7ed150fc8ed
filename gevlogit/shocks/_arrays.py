"""Running a formula over any number of cases, in blocks that fit the processor's cache.

Users put the alternatives on the last axis. The formulas put the cases there, so that a sum over
alternatives adds whole rows of contiguous memory. `by_block` turns the one layout into the other.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from gevlogit._limits import check_cells
from gevlogit._types import Floats, Ints

#: The numbers in a block that stays in the cache.
_BLOCK_ENTRIES = 1 << 16
#: With fewer cases in a block, Python's overhead costs more than the cache saves.
_FEWEST_CASES = 32
#: The most numbers in one working array, unless a single case needs more.
MOST_AT_ONCE = 1 << 21
#: About how many arrays of its largest size a calculation holds at one time.
COPIES = 4


def batches(count: int, width: int) -> list[slice]:
    """Split ``count`` items, of ``width`` numbers each, into runs that take bounded memory."""
    size = max(MOST_AT_ONCE // max(width, 1), 1)
    return [slice(start, start + size) for start in range(0, count, size)]


def check_size(what: str, shape: tuple[int, ...]) -> None:
    """Refuse an array with an axis for the cases if it is over the limit of memory."""
    # Asking for the limit would take longer than the work on a small array.
    if math.prod(shape) > _BLOCK_ENTRIES:
        check_cells(what, shape, "Pass fewer cases.")


def check_result(shape: tuple[int, ...]) -> None:
    """Refuse a result that is too large, where the work is done in blocks."""
    check_size("The result", shape)


def check_work(shape: tuple[int, ...]) -> None:
    """Refuse a calculation that holds several whole arrays of a shape, if they are too large."""
    check_size("The working arrays", (COPIES, *shape))


def by_block(function: Callable[..., Floats], width: int, *arrays: Floats | Ints) -> Floats:
    """Apply a formula to arrays of cases, one block of cases at a time.

    Parameters
    ----------
    function : callable
        Takes a copy of each array as (k, case), which it may overwrite, and returns (..., case).
    width : int
        The numbers that the function keeps in use for each case, which sets the size of a block.
    *arrays : (..., k)
        Their leading axes, which index the cases, broadcast together.

    Returns
    -------
    ndarray
        The cases' axes, and then the function's own.
    """
    leading = arrays[0].shape[:-1]
    if len(arrays) > 1:
        leading = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    flat = [_by_case(array, leading) for array in arrays]
    n_cases = len(flat[0])
    step = max(_BLOCK_ENTRIES // width, min(_FEWEST_CASES, MOST_AT_ONCE // width), 1)
    if width > MOST_AT_ONCE:
        check_cells("The work on one case", (COPIES, width), "Use fewer alternatives.")

    with np.errstate(under="ignore", over="ignore"):
        for start in range(0, max(n_cases, 1), step):
            block = function(*[array[start : start + step].T.copy() for array in flat])
            # The first block shows the shape of the result.
            if start == 0:
                if n_cases > step:
                    check_result(leading + block.shape[:-1])
                # A caller whose cases come last in memory gets the result so, with no transposing.
                cases_last = block.ndim == 2 and flat[0].flags.fnc
                result = np.empty((n_cases, *block.shape[:-1]), order="F" if cases_last else "C")
            result[start : start + step] = block.T if block.ndim < 3 else np.moveaxis(block, -1, 0)
    return result.reshape(leading + result.shape[1:])[()]


def _by_case(array: np.ndarray, leading: tuple[int, ...]) -> np.ndarray:
    """Broadcast (..., k) to the ``leading`` axes of the cases, and return it as (case, k)."""
    if array.shape[:-1] != leading:
        array = np.broadcast_to(array, leading + array.shape[-1:])
    if array.ndim > 2 and not array.flags.c_contiguous:
        check_size("A copy of the arguments", array.shape)
    return array.reshape(math.prod(leading), array.shape[-1])


def inverse_mills(x: Floats) -> Floats:
    """Return ``φ(x) / Φ(x) = √(2/π) / erfcx(−x/√2)``, which keeps its digits in both tails."""
    return math.sqrt(2 / math.pi) / special.erfcx(-x / math.sqrt(2))


def log(values: ArrayLike) -> Floats:
    """Return the logarithm, with ln 0 = −∞ and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def finite_or_zero(values: Floats) -> Floats:
    """Replace infinities and NaN by 0, as for the −∞ of an alternative that is not on offer."""
    return np.where(np.isfinite(values), values, 0.0)


def with_diagonal(matrix: Floats) -> Floats:
    """Set the diagonal of a Jacobian (J, J, case), in place, so that its rows sum to zero.

    They do because adding one number to every utility changes no probability. The sum keeps the
    digits that P (1 − P) loses as P nears one.
    """
    diagonal = np.arange(len(matrix))
    matrix[diagonal, diagonal] = 0.0
    matrix[diagonal, diagonal] -= matrix.sum(axis=1)
    return matrix
