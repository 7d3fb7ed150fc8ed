"""Checks on array arguments, and the adapter from a user's function of income to a curve."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gevlogit._limits import check_cells
from gevlogit._types import Floats, Ints
from gevlogit.shocks import Shocks
from gevlogit.shocks._arrays import COPIES, SUM_TOLERANCE, locate, not_negative, real
from gevlogit.welfare._distribution import Cases
from gevlogit.welfare._utility import Curve, IndirectUtility

Utility = Callable[[Floats], ArrayLike]


def check_shocks(shocks: Any) -> None:
    if not isinstance(shocks, Shocks):
        raise TypeError(
            "shocks must be a distribution from gevlogit.shocks, such as Gumbel() or a fit's "
            f"results.shocks, not a {type(shocks).__name__}."
        )


def evaluate(name: str, utility: Utility, incomes: Floats, n_slots: int | None = None) -> Floats:
    """Call a user's function, which may be undefined at some of the incomes."""
    with np.errstate(all="ignore"):
        values = real(f"{name}(y)", utility(incomes.copy()))
    if n_slots is not None and values.shape != (*incomes.shape, n_slots):
        raise ValueError(
            f"{name}(y) must map incomes of shape {incomes.shape} to utilities of shape "
            f"{(*incomes.shape, n_slots)}, but it gave {values.shape}. Write y[..., None] to "
            "broadcast income over the alternatives."
        )
    return values


def whole_array_curve(
    name: str, utility: Utility, income: Floats, n_slots: int, n_draws: int
) -> Curve:
    """Serve any requests from a function that takes one income for every case and draw."""

    def curve(cases: Ints, t: Floats, draws: Ints | None) -> Floats:
        rows, width = cases, n_draws
        if draws is not None:
            rows, width = (cases[:, None] * n_draws + draws).ravel(), 1
            t = np.repeat(t, draws.shape[1])
        values = np.empty((n_slots, len(rows), width))
        order = np.argsort(rows, kind="stable")
        counts = np.bincount(rows, minlength=1)
        asked = np.flatnonzero(counts)
        next_request, remaining = (np.cumsum(counts) - counts)[asked], counts[asked]
        while len(asked):
            requests = order[next_request]
            incomes = income.reshape(-1, width).copy()
            incomes[asked] += t[requests, None]
            found = evaluate(name, utility, incomes.reshape(income.shape), n_slots)
            found = found.reshape(-1, width, n_slots).take(asked, axis=0)
            values[:, requests] = found.transpose(2, 0, 1)
            more = remaining > 1
            asked, next_request, remaining = (
                asked[more],
                next_request[more] + 1,
                remaining[more] - 1,
            )
        return values.reshape(n_slots, len(cases), -1)

    return curve


def draw_weights(shape: tuple[int, ...], draws: bool | ArrayLike) -> Floats:
    """The probabilities of the draws, as (case, draw), for incomes of some shape."""
    n_draws = 1 if draws is False else shape[-1]
    weights = np.full(n_draws, 1 / n_draws)
    if not isinstance(draws, bool):
        weights = not_negative("draws", draws)
        if weights.shape not in (shape, (n_draws,)):
            raise ValueError(
                f"draws must be True, or the probabilities of the {n_draws} draws, of shape "
                f"{(n_draws,)} or {shape}; it has shape {weights.shape}."
            )
        total = weights.sum(axis=-1, keepdims=True)
        bad = np.abs(total[..., 0] - 1) > SUM_TOLERANCE
        if bad.any():
            raise ValueError(f"{locate('draws', bad)} must sum to 1, not {total[bad].flat[0]:.8g}.")
        weights = weights / total
    return np.broadcast_to(weights, shape or (1,)).reshape(-1, n_draws)


def array_cases(utility: IndirectUtility, cases: tuple[int, ...], sign: int) -> Cases:
    """Cases of some shape, as one block."""

    def names(positions: Ints) -> list[Any]:
        if len(cases) < 2:
            return positions.tolist()
        return list(zip(*(k.tolist() for k in np.unravel_index(positions, cases)), strict=True))

    return Cases([utility.rows], lambda _: utility, utility.n_slots, utility.n_draws, sign, names)


def check_rows(shape: tuple[int, ...], draws: bool | ArrayLike) -> None:
    if draws is not False and not shape:
        raise ValueError("With draws, utilities must have the shape (..., draws, alternatives).")
    if 0 in shape:
        raise ValueError(f"There is nothing to evaluate: the cases have shape {shape}.")


def by_point(
    function: Callable[[Floats], Floats], name: str, values: ArrayLike, shape: tuple[int, ...]
) -> Floats:
    """Apply a function of arrays (cases, points) to values that broadcast with the cases.

    Any further axes of its result come last.
    """
    array = points(name, values)
    n_cases = math.prod(shape)
    try:
        cases, array = np.broadcast_arrays(np.arange(n_cases).reshape(shape), array)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast with the cases' {shape}. "
            f"For several values in every case, give {name} the shape {(-1, *[1] * len(shape))}."
        ) from None
    check_cells(
        "The result, with its working copies,", (COPIES, *array.shape), f"Pass fewer {name}."
    )
    order = np.argsort(cases, axis=None, kind="stable")
    found = function(array.ravel()[order].reshape(n_cases, array.size // n_cases))
    result = np.empty((array.size, *found.shape[2:]))
    result[order] = found.reshape(result.shape)
    return result.reshape(array.shape + found.shape[2:])[()]


def points(name: str, values: ArrayLike) -> Floats:
    """Sums of money ``x``, or probabilities ``q``."""
    array = real(name, values)
    bad = ~((array >= 0) & (array <= 1)) if name == "q" else np.isnan(array)
    if bad.any():
        expected = "lie between 0 and 1" if name == "q" else "be a number"
        raise ValueError(f"{locate(name, bad)} must {expected}, but is {array[bad].flat[0]:g}.")
    return array
