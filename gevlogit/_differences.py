"""Finite differences, for the functions whose exact derivatives cannot be had.

A function is given here as a function of the *move* from the point of interest, so that the same
code serves a move in a data column, in income or along a direction in the parameters.

`difference_quotient` takes one step, for a function that is known to be smooth on that scale.
`extrapolated_derivative` halves the step until the quotients settle, for a function that may have
a kink or a pole nearby.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from gevlogit._types import Bools, Floats, Ints

_Step = TypeVar("_Step", float, Floats)


def difference_quotient(
    function: Callable[[_Step], Floats], step: _Step, value: Floats | None = None
) -> Floats:
    """Approximate f'(0) by the central quotient ``(f(h) − f(−h)) / 2h``, whose error is O(h²).

    Given ``value``, which is f(0), take the one-sided quotient ``(f(h) − f(0)) / h`` instead. It
    costs one call, and its error is O(h). An array of steps must broadcast against f's values.
    """
    if value is None:
        return (function(step) - function(-step)) / (2 * step)
    return (function(step) - value) / step


def extrapolated_derivative(
    function: Callable[[Ints, Floats], Floats],
    step: Floats,
    shortest: Floats,
    wanted: Bools,
    tolerance: float,
    *,
    value: Floats | None = None,
    noise: Floats | float = 0.0,
    negligible: Floats | float = 0.0,
    order: int = 5,
) -> tuple[Floats, Floats]:
    """Differentiate a function for each of many rows, by Richardson's extrapolation.

    With q(h) the difference quotient, ``q(h) + (q(h) − q(2h)) / (2^k − 1)`` cancels its error of
    order h^k, and doing so again cancels the next (Numerical Recipes, section 5.7). A row's step is
    halved until two estimates in turn agree, or rounding takes over, so it ends short of any kink.

    Parameters
    ----------
    function : callable
        Takes some rows' numbers and a move for each, and returns their values, as (row, ...).
    step, shortest : (row,)
        The first step, and the length below which it is not halved. A power of two is best, since
        it adds to an argument without rounding.
    wanted : (row, ...)
        The entries whose derivatives are needed.
    tolerance : float
        The relative error at which an entry is settled.
    value : (row, ...), optional
        The values with no move. If given, the derivative is one-sided, on the side of the step.
    noise : (row, ...)
        The rounding error in the function's values.
    negligible : (row, ...)
        A slope so small that errors are measured against it, and not against a smaller one.
    order : int
        How many terms of the error are cancelled, at the most.

    Returns
    -------
    slopes, errors : (row, ...)
        The best estimates and their relative errors. An entry with no estimate has the slope 0
        and the error 1, and one that is not wanted has 0 for both.
    """
    slopes, errors = np.zeros(wanted.shape), 1.0 * wanted
    noise, negligible = (np.broadcast_to(x, wanted.shape) for x in (noise, negligible))
    within_row = tuple(range(1, wanted.ndim))
    # A central quotient has errors of even order only.
    ratio = 4.0 if value is None else 2.0

    def at(rows: Ints, moves: Floats) -> Floats:
        return function(rows, moves.ravel())

    rows = np.flatnonzero(wanted.any(axis=within_row))
    coarser: list[Floats] = []
    while len(rows):
        h = np.expand_dims(step[rows], within_row)
        unmoved = None if value is None else value[rows]
        estimates = [difference_quotient(partial(at, rows), h, unmoved)]
        # Each further estimate cancels one more term, with the help of the last step's.
        for k, previous in enumerate(coarser[:order], 1):
            estimates.append(estimates[-1] + (estimates[-1] - previous) / (ratio**k - 1))

        size = np.maximum(np.abs(estimates[-1]) + negligible[rows], np.finfo(float).tiny)
        rounding = noise[rows] / (np.abs(h) * size)
        going = np.abs(step[rows]) > shortest[rows]
        if coarser:
            error = np.maximum(np.abs(estimates[-1] - coarser[-1]) / size, rounding)
            better = error < errors[rows]
            slopes[rows] = np.where(better, estimates[-1], slopes[rows])
            errors[rows] = np.where(better, error, errors[rows])
            # A shorter step only adds to the rounding.
            settled = errors[rows] <= np.fmax(tolerance, rounding)
            going &= ~settled.all(axis=within_row)
        rows, step = rows[going], step / 2
        coarser = [estimate[going] for estimate in estimates]
    return slopes, errors
