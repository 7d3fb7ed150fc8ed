"""Jets: arrays whose first axis holds a value, and then its derivative along some directions."""

from __future__ import annotations

import numpy as np

from gevlogit._types import Floats


def jet_of(value: Floats, slopes: Floats) -> Floats:
    return np.concatenate([value[None], slopes])


def from_log_slopes(value: Floats, log_slopes: Floats) -> Floats:
    """The jet of a value, from the derivatives of its logarithm."""
    jet = np.empty((1 + len(log_slopes), *value.shape))
    jet[0] = value
    np.multiply(log_slopes, value, out=jet[1:])
    return jet


def times(a: Floats, b: Floats) -> Floats:
    product = a * b[0]
    # A small jet, such as that of a fixed scale, is often constant.
    if b.size >= a.size or b[1:].any():
        product[1:] += a[0] * b[1:]
    return product


def over(a: Floats, b: Floats) -> Floats:
    """``a / b``; NaN where b is zero."""
    bottom = np.where(b[0] == 0, np.nan, b[0])
    ratio = a / bottom
    ratio[1:] -= ratio[0] * (b[1:] / bottom)
    return ratio


def outer(a: Floats, b: Floats) -> Floats:
    """``a @ b'`` over the last two axes."""
    product = a @ b[0].swapaxes(-1, -2)
    product[1:] += a[0] @ b[1:].swapaxes(-1, -2)
    return product
