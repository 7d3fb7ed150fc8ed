"""Arithmetic on jets, which is forward-mode differentiation by hand.

A *jet* is an array that holds a quantity together with its derivatives. ``jet[0]`` is the value,
and ``jet[1 + d]`` is its derivative along direction d, which is some change in the parameters.

Whatever is linear, such as a sum over cases or a product with weights, applies to a jet as to any
array. This module has the rules for the rest. `gevlogit.inference._delta` chooses the directions,
and turns the derivatives into standard errors.
"""

from __future__ import annotations

import numpy as np

from gevlogit._types import Floats


def jet_of(value: Floats, slopes: Floats) -> Floats:
    """Stack a value of any shape on its derivatives, which are (direction, *shape)."""
    return np.concatenate([value[None], slopes])


def from_log_slopes(value: Floats, log_slopes: Floats) -> Floats:
    """Make the jet of y from the derivatives of its logarithm: ``dy = y d(ln y)``."""
    if not len(log_slopes):
        return value[None]
    jet = np.empty((1 + len(log_slopes), *value.shape))
    jet[0] = value
    np.multiply(log_slopes, value, out=jet[1:])
    return jet


def exp(a: Floats) -> Floats:
    """Exponentiate a jet: ``d(exp a) = exp(a) da``."""
    return from_log_slopes(np.exp(a[0]), a[1:])


def times(a: Floats, b: Floats, out: Floats | None = None) -> Floats:
    """Multiply two jets entry by entry: ``d(ab) = b da + a db``."""
    product = np.multiply(a, b[0], out=out)
    # A small jet, such as that of a fixed scale, is often constant.
    if b.size >= a.size or b[1:].any():
        product[1:] += a[0] * b[1:]
    return product


def over(a: Floats, b: Floats) -> Floats:
    """Divide two jets entry by entry: ``d(a/b) = (da − (a/b) db) / b``. NaN where b is zero."""
    denominator = np.where(b[0] == 0, np.nan, b[0])
    ratio = a / denominator
    ratio[1:] -= ratio[0] * (b[1:] / denominator)
    return ratio


def outer(a: Floats, b: Floats) -> Floats:
    """Multiply two jets as matrices, ``a @ b'`` over the last two axes, by the product rule."""
    if a.shape[-1] == 1:
        return times(a, b.swapaxes(-1, -2))
    product = a @ b[0].swapaxes(-1, -2)
    product[1:] += a[0] @ b[1:].swapaxes(-1, -2)
    return product
