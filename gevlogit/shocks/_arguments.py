"""Checks on the arguments of the functions that take plain arrays.

Each ``as_`` function takes an argument's name and value, and returns the value in double precision.
It refuses a bad one by naming the first entry that is wrong.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from gevlogit._errors import DataError
from gevlogit._types import Bools, Floats, Ints
from gevlogit.shocks._arrays import check_size, check_work

#: How far from one a sum of shares may be; single precision meets it.
SUM_TOLERANCE = 1e-6
#: The most entries along one axis that a repr or a message shows.
_MOST_SHOWN = 12
#: Up to this many utilities, it is quickest to count the finite ones.
_FEW_UTILITIES = 10_000


def locate(name: str, mask: Bools) -> str:
    """Name the first entry of the argument ``name`` at which ``mask`` holds, as in ``u[3, 0]``."""
    index = ", ".join(str(i) for i in np.argwhere(mask)[0]) if np.ndim(mask) else ""
    return f"{name}[{index}]" if index else name


def brief(values: Floats | Ints) -> str:
    """Print an array as a repr or a message shows it, with long axes cut short."""
    if values.ndim == 0:
        return f"{values:g}"
    items = [brief(np.asarray(item)) for item in values[:_MOST_SHOWN]]
    if len(values) > _MOST_SHOWN:
        items.append("...")
    return f"[{', '.join(items)}]"


def as_real(name: str, values: ArrayLike) -> Floats:
    """Convert to double precision, refusing whatever would lose its meaning on the way."""
    if type(values) is np.ndarray and values.dtype == np.float64:
        return values
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. Fill them, as in {name}.filled(-np.inf).")
    try:
        array = np.asarray(values)
        if array.dtype.kind in "biufO":
            if array.dtype != np.float64:
                check_size(f"In double precision, {name}", array.shape)
            return array.astype(float, copy=False)
    except DataError:
        raise
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must be a real number or a rectangular array of real numbers.")


def as_finite(name: str, values: ArrayLike) -> Floats:
    """Return a read-only copy of a parameter that may hold neither NaN nor an infinity."""
    array = as_real(name, values).copy()
    bad = ~np.isfinite(array)
    if bad.any():
        raise ValueError(f"{locate(name, bad)} must be finite, not {array[bad][0]}.")
    array.flags.writeable = False
    return array


def as_positive(name: str, value: float) -> float:
    """Return one positive number."""
    array = as_finite(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number, not an array of shape {array.shape}.")
    if array <= 0:
        raise ValueError(f"{name} must be positive, not {array:g}.")
    return float(array)


def as_not_negative(name: str, values: ArrayLike) -> Floats:
    """Return a read-only copy of finite numbers, none of them below zero."""
    array = as_finite(name, values)
    bad = array < 0
    if bad.any():
        raise ValueError(f"{locate(name, bad)} must not be negative, but is {array[bad][0]:g}.")
    return array


def as_by_alternative(name: str, values: ArrayLike, width: int | None) -> Floats:
    """Return an array (..., J), where J is ``width``, or any positive number if that is None."""
    array = as_real(name, values)
    n_given = array.shape[-1] if array.ndim else 0
    if n_given == 0 or width not in (None, n_given):
        raise ValueError(
            f"{name} must have shape (..., {width or 'J'}), with the alternatives on the last "
            f"axis, not {array.shape}."
        )
    return array


def as_utilities(values: ArrayLike, width: int | None, allow_empty: bool = False) -> Floats:
    """Return utilities (..., J), each finite or else −∞ for an alternative that is not on offer.

    Unless ``allow_empty``, every case must offer something.
    """
    u = as_by_alternative("u", values, width)
    if u.size <= _FEW_UTILITIES and np.count_nonzero(np.isfinite(u)) == u.size:
        return u
    # The maximum and minimum need no memory, and a NaN fails the comparison too.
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


def as_utility_derivative(name: str, values: ArrayLike, u: Floats) -> Floats:
    """Return a derivative of ``u``, broadcast with it, and zero where ``u`` is not on offer."""
    array = as_real(name, values)
    try:
        shape = np.broadcast_shapes(u.shape, array.shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast with u's {u.shape}."
        ) from None
    check_work(shape)
    array = np.where(u > -np.inf, array, 0.0)
    bad = ~np.isfinite(array)
    if bad.any():
        raise ValueError(f"{locate(name, bad)} is {array[bad][0]} for an alternative on offer.")
    return array


def with_choices(u: Floats, chosen: ArrayLike) -> tuple[Floats, Ints]:
    """Check each case's chosen position, which must be on offer, and broadcast it with ``u``.

    Returns the utilities (..., J) and the positions (..., 1).
    """
    positions, width = np.asarray(chosen), u.shape[-1]
    expected = f"chosen must hold positions, which are integers from 0 to {width - 1}"
    if positions.dtype.kind not in "iuf":
        raise TypeError(f"{expected}, not labels or a mask.")
    bad = ~((positions >= 0) & (positions < width) & (positions == np.floor(positions)))
    if bad.any():
        raise ValueError(f"{expected}, but {locate('chosen', bad)} is {positions[bad][0]}.")
    try:
        leading = np.broadcast_shapes(u.shape[:-1], positions.shape)
    except ValueError:
        raise ValueError(
            f"chosen has shape {positions.shape}, but u holds cases of shape {u.shape[:-1]}."
        ) from None
    check_work((*leading, width))
    u = np.broadcast_to(u, (*leading, width))
    positions = np.broadcast_to(positions.astype(np.intp), leading)[..., None]
    absent = np.take_along_axis(u, positions, axis=-1)[..., 0] == -np.inf
    if absent.any():
        raise ValueError(f"{locate('chosen', absent)} is not on offer: its utility is -inf.")
    return u, positions
