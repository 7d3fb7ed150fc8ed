"""Compensating and equivalent variation on arrays."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from gevlogit.shocks import Shocks
from gevlogit.shocks._arrays import finite, utilities
from gevlogit.shocks._base import formulas_of
from gevlogit.welfare._arrays import (
    Utility,
    array_cases,
    check_rows,
    check_shocks,
    draw_weights,
    evaluate,
    whole_array_curve,
)
from gevlogit.welfare._distribution import Distribution
from gevlogit.welfare._utility import IndirectUtility, spread_of
from gevlogit.welfare._welfare import SIGNS, Welfare, examine


def compensating_variation(
    shocks: Shocks,
    before: ArrayLike | Utility,
    after: Utility,
    income: ArrayLike,
    *,
    draws: bool | ArrayLike = False,
    tol: float = 1e-9,
    progress: bool | None = None,
) -> Welfare:
    """The exact law of compensating variation, for utility of any shape in income.

    ``cv`` solves ``max_k (after_k(income − cv) + ε_k) = max_k (before_k + ε_k)``. It is the most
    that a chooser would pay for the policy, so a positive value is a gain. Its law is that of
    Dagsvik and Karlström (2005).

    Parameters
    ----------
    shocks : gevlogit.shocks.Shocks
        The distribution of ε, which the policy leaves as it was.
    before : array_like of shape (..., J)
        Utilities before the policy; ``-np.inf`` for an alternative that the policy adds. A function
        of income is evaluated at ``income``.
    after : callable
        Maps incomes of shape ``(...)`` to utilities of shape ``(..., J)`` after the policy. Each
        must rise with income. It is called with incomes far from the actual, negative ones too:
        return NaN or ``-np.inf`` where an alternative is withdrawn or cannot be afforded.
    income : array_like
        Income after the policy. It broadcasts with the cases.
    draws : bool or array_like
        For random coefficients. If True, utilities have shape ``(..., R, J)``, ``after`` takes
        incomes of shape ``(..., R)``, and every answer is that of the mixture over the R draws.
        For unequal probabilities, as of latent classes, give them, with shape ``(R,)`` or
        ``(..., R)``. ``income`` has no axis for the draws. If utility falls with income under some
        draws, there is a mean only for a policy that changes nothing but prices and incomes.
    tol : float
        The error allowed in a mean, relative to ``E|cv|``, and in a probability.
    progress : bool, optional
        Whether to show a progress bar. By default it appears once work has taken two seconds.

    Returns
    -------
    Welfare

    Raises
    ------
    gevlogit.DataError
        If utility does not rise with income over the range that some cases need.

    Examples
    --------
    The second of two alternatives goes up in price from 10 to 20.

    >>> import numpy as np
    >>> import gevlogit as gl
    >>> def utility(y, prices):
    ...     return 8 * np.log(y[..., None] - prices)
    >>> income = np.array([50.0, 500.0])
    >>> cv = gl.welfare.compensating_variation(
    ...     gl.shocks.Gumbel(), utility(income, [5, 10]), lambda y: utility(y, [5, 20]), income
    ... )
    >>> cv.mean().round(3)
    array([-1.546, -4.597])
    """
    return _variation("cv", shocks, before, after, income, draws, tol, progress)


def equivalent_variation(
    shocks: Shocks,
    before: Utility,
    after: ArrayLike | Utility,
    income: ArrayLike,
    *,
    draws: bool | ArrayLike = False,
    tol: float = 1e-9,
    progress: bool | None = None,
) -> Welfare:
    """The exact law of equivalent variation, for utility of any shape in income.

    ``ev`` solves ``max_k (before_k(income + ev) + ε_k) = max_k (after_k + ε_k)``. It is the sum
    that is as good as the policy, so a positive value is a gain. Money changes hands in the state
    before the policy, so here it is ``before`` that is a function of income.

    Parameters
    ----------
    shocks : gevlogit.shocks.Shocks
    before : callable
        Maps incomes of shape ``(...)`` to utilities of shape ``(..., J)`` before the policy.
    after : array_like of shape (..., J)
        Utilities after the policy. A function of income is evaluated at ``income``.
    income : array_like
        Income before the policy.
    draws : bool or array_like
        As for `compensating_variation`.
    tol : float
        As for `compensating_variation`.
    progress : bool, optional
        As for `compensating_variation`.

    Returns
    -------
    Welfare

    Examples
    --------
    >>> import numpy as np
    >>> import gevlogit as gl
    >>> def utility(y, prices):
    ...     return 8 * np.log(y[..., None] - prices)
    >>> income = np.array([50.0, 500.0])
    >>> ev = gl.welfare.equivalent_variation(
    ...     gl.shocks.Gumbel(), lambda y: utility(y, [5, 10]), utility(income, [5, 20]), income
    ... )
    >>> ev.mean().round(3)
    array([-1.321, -4.593])
    """
    return _variation("ev", shocks, after, before, income, draws, tol, progress)


def _variation(
    measure: str,
    shocks: Shocks,
    fixed: ArrayLike | Utility,
    moving: Utility,
    income: ArrayLike,
    draws: bool | ArrayLike,
    tol: float,
    progress: bool | None,
) -> Welfare:
    fixed_name, name = ("before", "after") if measure == "cv" else ("after", "before")
    check_shocks(shocks)
    if not callable(moving):
        raise TypeError(
            f"{name} must be a function of income, as in lambda y: np.log(y[..., None] - prices), "
            f"because this measure is a sum of money paid {name} the policy."
        )
    incomes = finite("income", income)
    if draws is not False:
        incomes = incomes[..., None]
    if callable(fixed):
        fixed = np.fmax(evaluate(fixed_name, fixed, incomes), -np.inf)
    try:
        reference = utilities(fixed, shocks.n_alternatives)
    except (TypeError, ValueError) as error:
        raise type(error)(f"In {fixed_name}: {error}") from None
    check_rows(reference.shape[:-1], draws)
    n_slots = reference.shape[-1]
    try:
        shape = np.broadcast_shapes(reference.shape[:-1], incomes.shape)
    except ValueError:
        raise ValueError(
            f"income has shape {np.shape(income)}, which does not broadcast with the cases of "
            f"{fixed_name}, {reference.shape[: -1 if draws is False else -2]}."
        ) from None
    check_rows(shape, draws)
    incomes = np.broadcast_to(incomes, shape).copy()

    formulas, weights = formulas_of(shocks, n_slots), draw_weights(shape, draws)
    reference = np.broadcast_to(reference, (*shape, n_slots)).reshape(*weights.shape, n_slots)
    with np.errstate(all="ignore"):
        utility = IndirectUtility(
            formulas,
            spread_of(formulas, n_slots),
            np.moveaxis(reference, -1, 0).copy(),
            whole_array_curve(name, moving, incomes, n_slots, weights.shape[1]),
            incomes.reshape(weights.shape)[:, 0],
            weights,
            dense=True,
            reversible=draws is not False,
        )
    cases = shape if draws is False else shape[:-1]
    distribution = Distribution(array_cases(utility, cases, SIGNS[measure]), tol, progress)
    if draws is not False and (reversed_share := distribution.reversed_share()).any():
        # Draws of both signs stand for a law that passes through zero.
        exists = (reversed_share == 0) | distribution.is_bounded()
        distribution.answers["finite_moments"] = np.where(exists, 2, 0)
    examine(distribution, measure, "draws")
    return Welfare(distribution, measure, cases)
