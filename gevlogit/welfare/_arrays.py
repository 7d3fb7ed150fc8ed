"""Compensating and equivalent variation on arrays, from a user's function of income.

That function takes one income for every case and draw, in the shape that the user chose. The
integrals ask for a few incomes of some cases and many of others, so `whole_array_curve` serves
their requests in turns. All the cases are one block.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from gevlogit._types import Floats, Ints
from gevlogit.shocks import Shocks
from gevlogit.shocks._arguments import (
    SUM_TOLERANCE,
    as_finite,
    as_not_negative,
    as_real,
    as_utilities,
    locate,
)
from gevlogit.shocks._base import formulas_of
from gevlogit.welfare._by_case import CaseDistributions
from gevlogit.welfare._existence import count_moments_from_draws
from gevlogit.welfare._labels import ArrayLabels
from gevlogit.welfare._policy import SIGNS
from gevlogit.welfare._population import CaseWelfare, WelfarePopulation
from gevlogit.welfare._utility import Curve, IndirectUtility, spread_of
from gevlogit.welfare._welfare import Welfare

#: A user's function, from incomes (...) to utilities (..., alternative).
UtilityOfIncome = Callable[[Floats], ArrayLike]


def compensating_variation(
    shocks: Shocks,
    before: ArrayLike | UtilityOfIncome,
    after: UtilityOfIncome,
    income: ArrayLike,
    *,
    draws: bool | ArrayLike = False,
    tol: float = 1e-9,
    progress: bool | None = None,
) -> Welfare:
    """The exact distribution of compensating variation, for utility of any shape in income.

    ``cv`` solves ``max_k (after_k(income − cv) + ε_k) = max_k (before_k + ε_k)``. It is the most
    that a chooser would pay for the policy, so a positive value is a gain. The method is that of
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
    before: UtilityOfIncome,
    after: ArrayLike | UtilityOfIncome,
    income: ArrayLike,
    *,
    draws: bool | ArrayLike = False,
    tol: float = 1e-9,
    progress: bool | None = None,
) -> Welfare:
    """The exact distribution of equivalent variation, for utility of any shape in income.

    ``ev`` solves ``max_k (before_k(income + ev) + ε_k) = max_k (after_k + ε_k)``. It is the sum
    that is as good as the policy, so a positive value is a gain. Money changes hands before the
    policy, so here it is ``before`` that is a function of income.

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
    reference: ArrayLike | UtilityOfIncome,
    compensated: UtilityOfIncome,
    income: ArrayLike,
    draws: bool | ArrayLike,
    tol: float,
    progress: bool | None,
) -> Welfare:
    """Find the sum that, added to income in ``compensated``, matches the ``reference``."""
    reference_name, name = ("before", "after") if measure == "cv" else ("after", "before")
    has_draws = draws is not False

    # Check the arguments, and broadcast them to one shape, which ends with any axis of draws.
    check_shocks(shocks)
    if not callable(compensated):
        raise TypeError(
            f"{name} must be a function of income, as in lambda y: np.log(y[..., None] - prices), "
            f"because this measure is a sum of money paid {name} the policy."
        )
    incomes = as_finite("income", income)
    if has_draws:
        incomes = incomes[..., None]
    if callable(reference):
        reference = np.fmax(evaluate(reference_name, reference, incomes), -np.inf)
    try:
        levels = as_utilities(reference, shocks.n_alternatives)
    except (TypeError, ValueError) as error:
        raise type(error)(f"In {reference_name}: {error}") from None
    check_shape(levels.shape[:-1], draws)
    try:
        shape = np.broadcast_shapes(levels.shape[:-1], incomes.shape)
    except ValueError:
        raise ValueError(
            f"income has shape {np.shape(income)}, which does not broadcast with the cases of "
            f"{reference_name}, {levels.shape[: -2 if has_draws else -1]}."
        ) from None
    check_shape(shape, draws)
    n_slots, weights = levels.shape[-1], draw_weights(shape, draws)
    incomes = np.broadcast_to(incomes, shape).copy()
    levels = np.broadcast_to(levels, (*shape, n_slots)).reshape(*weights.shape, n_slots)

    # Lay the utilities out as (slot, case, draw).
    formulas = formulas_of(shocks, n_slots)
    with np.errstate(all="ignore"):
        utility = IndirectUtility(
            formulas,
            spread_of(formulas, n_slots),
            reference=np.moveaxis(levels, -1, 0).copy(),
            curve=whole_array_curve(name, compensated, incomes, n_slots, weights.shape[1]),
            income=incomes.reshape(weights.shape)[:, 0],
            weights=weights,
            whole_array=True,
            reversible=has_draws,
        )
    labels = ArrayLabels(shape[:-1] if has_draws else shape, n_slots)
    distributions = in_one_block(utility, labels, SIGNS[measure], tol, progress)
    if has_draws:
        distributions.answers["finite_moments"] = count_moments_from_draws(distributions)
    cases = CaseWelfare(distributions, labels, measure)
    population = WelfarePopulation(cases, measure, tol, labels.alternatives)
    population.examine("draws")
    return Welfare(population)


# What `Expenditure` uses too.


def check_shocks(shocks: object) -> None:
    """Refuse anything but a distribution of shocks."""
    if not isinstance(shocks, Shocks):
        raise TypeError(
            "shocks must be a distribution from gevlogit.shocks, such as Gumbel() or a fit's "
            f"results.shocks, not a {type(shocks).__name__}."
        )


def check_shape(shape: tuple[int, ...], draws: bool | ArrayLike) -> None:
    """Refuse a shape of incomes that is empty, or lacks the axis that ``draws`` calls for."""
    if draws is not False and not shape:
        raise ValueError("With draws, utilities must have the shape (..., draws, alternatives).")
    if 0 in shape:
        raise ValueError(f"There is nothing to evaluate: the cases have shape {shape}.")


def draw_weights(shape: tuple[int, ...], draws: bool | ArrayLike) -> Floats:
    """Read ``draws`` as probabilities (case, draw), for incomes of some shape."""
    n_draws = 1 if draws is False else shape[-1]
    weights = np.full(n_draws, 1 / n_draws)
    if not isinstance(draws, bool):
        weights = as_not_negative("draws", draws)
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


def in_one_block(
    utility: IndirectUtility, labels: ArrayLabels, sign: int, tol: float, progress: bool | None
) -> CaseDistributions:
    """Take all the cases as one block, whose sum reported is ``sign * T``."""
    return CaseDistributions(
        blocks=[utility.rows],
        utility=lambda _: utility,
        n_slots=utility.n_slots,
        n_draws=utility.n_draws,
        is_linear=False,
        sign=sign,
        names=labels.names,
        tol=tol,
        progress=progress,
    )


def evaluate(
    name: str, utility: UtilityOfIncome, incomes: Floats, n_slots: int | None = None
) -> Floats:
    """Call the function that the user passed as ``name``. Given ``n_slots``, check its shape."""
    with np.errstate(all="ignore"):
        values = as_real(f"{name}(y)", utility(incomes.copy()))
    if n_slots is not None and values.shape != (*incomes.shape, n_slots):
        raise ValueError(
            f"{name}(y) must map incomes of shape {incomes.shape} to utilities of shape "
            f"{(*incomes.shape, n_slots)}, but it gave {values.shape}. Write y[..., None] to "
            "broadcast income over the alternatives."
        )
    return values


def whole_array_curve(
    name: str, utility: UtilityOfIncome, income: Floats, n_slots: int, n_draws: int
) -> Curve:
    """Make a `Curve` of a function that takes an array of the shape of ``income``."""

    def curve(cases: Ints, t: Floats, draws: Ints | None) -> Floats:
        """Evaluate utility with a lump sum for each of ``cases``, as (slot, case, draw)."""
        # A request is for a run of ``width`` incomes: all of a case's draws, or one of them.
        runs, width = cases, n_draws
        if draws is not None:
            runs, width = (cases[:, None] * n_draws + draws).ravel(), 1
            t = np.repeat(t, draws.shape[1])
        values = np.empty((n_slots, len(runs), width))

        # Queue the requests by run. Each call of the function serves the head of every queue.
        queue = np.argsort(runs, kind="stable")
        counts = np.bincount(runs, minlength=1)
        waiting = np.flatnonzero(counts)
        ends = np.cumsum(counts)[waiting]
        heads = ends - counts[waiting]
        while len(waiting):
            requests = queue[heads]
            incomes = income.reshape(-1, width).copy()
            incomes[waiting] += t[requests, None]
            everyone = evaluate(name, utility, incomes.reshape(income.shape), n_slots)
            served = everyone.reshape(-1, width, n_slots).take(waiting, axis=0)
            values[:, requests] = served.transpose(2, 0, 1)
            more = heads + 1 < ends
            waiting, heads, ends = waiting[more], heads[more] + 1, ends[more]
        return values.reshape(n_slots, len(cases), -1)

    return curve
