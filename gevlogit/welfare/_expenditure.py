"""The random expenditure function at a given level of utility (theorems 1 and 2)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from gevlogit._types import Floats, Ints
from gevlogit.shocks import Shocks
from gevlogit.shocks._arrays import finite, per_alternative
from gevlogit.shocks._base import formulas_of
from gevlogit.shocks._formulas import Formulas
from gevlogit.welfare._arrays import (
    Utility,
    array_cases,
    by_point,
    check_rows,
    check_shocks,
    draw_weights,
    evaluate,
    whole_array_curve,
)
from gevlogit.welfare._distribution import Distribution
from gevlogit.welfare._thresholds import RATIO, RUNGS
from gevlogit.welfare._utility import IndirectUtility, spread_of


class Expenditure:
    """The law of the least income Y at which a chooser reaches a level of utility w.

    With F the joint c.d.f. of the shocks, ``Pr(Y ≤ y) = 1 − F(w − v(y))`` (Dagsvik and Karlström
    2005, theorem 1). Y is negative where utility is defined there and the level is low enough.

    Parameters
    ----------
    shocks : gevlogit.shocks.Shocks
    utility : callable
        Maps incomes of shape ``(...)`` to utilities ``v(y)`` of shape ``(..., J)``. Each must rise
        with income, and be NaN or ``-np.inf`` where the alternative is not on offer.
    level : array_like
        The level w. It broadcasts with the cases.
    income : array_like, optional
        An income near Y, where the search begins. By default it rises from 1 until it passes the
        median. Give it if utility falls at low incomes that do not matter.
    draws : bool or array_like
        As for `compensating_variation`. With draws, ``level`` and ``income`` broadcast with
        ``(..., R)``, since utility's unit may differ by draw.
    tol : float
        As for `compensating_variation`.
    progress : bool, optional
        As for `compensating_variation`.

    Examples
    --------
    >>> import numpy as np
    >>> import gevlogit as gl
    >>> spend = gl.welfare.Expenditure(
    ...     gl.shocks.Gumbel(), lambda y: 8 * np.log(y[..., None] - [5, 10]), level=30
    ... )
    >>> print(spend.mean().round(2), spend.choice_probabilities().round(3))
    43.63 [0.729 0.271]
    """

    def __init__(
        self,
        shocks: Shocks,
        utility: Utility,
        level: ArrayLike,
        *,
        income: ArrayLike | None = None,
        draws: bool | ArrayLike = False,
        tol: float = 1e-9,
        progress: bool | None = None,
    ) -> None:
        check_shocks(shocks)
        if not callable(utility):
            raise TypeError(
                "utility must be a function of income, as in "
                "lambda y: np.log(y[..., None] - prices)."
            )
        levels, start = np.broadcast_arrays(
            finite("level", level), finite("income", 1.0 if income is None else income)
        )
        first = per_alternative(
            "utility(y)", evaluate("utility", utility, start), shocks.n_alternatives
        )
        n_slots = first.shape[-1]
        shape = np.broadcast_shapes(first.shape[:-1], levels.shape)
        check_rows(shape, draws)
        levels, start = np.broadcast_to(levels, shape), np.broadcast_to(start, shape).copy()
        formulas, weights = formulas_of(shocks, n_slots), draw_weights(shape, draws)
        if income is None:
            start = _past_median(formulas, utility, levels, n_slots)
        if draws is not False:
            start = np.broadcast_to(np.median(start, axis=-1, keepdims=True), shape).copy()

        inner = whole_array_curve("utility", utility, start, n_slots, weights.shape[1])
        reference = np.full((1 + n_slots, *weights.shape), -np.inf)
        reference[0] = levels.reshape(weights.shape)

        def curve(cases: Ints, t: Floats, draws: Ints | None) -> Floats:
            values = inner(cases, t, draws)
            return np.concatenate([np.full_like(values[:1], -np.inf), values])

        with np.errstate(all="ignore"):
            against_level = IndirectUtility(
                _AgainstLevel(formulas),
                spread_of(formulas, n_slots),
                reference,
                curve,
                start.reshape(weights.shape)[:, 0],
                weights,
                dense=True,
            )
        self._shape = shape if draws is False else shape[:-1]
        self._distribution = Distribution(array_cases(against_level, self._shape, 1), tol, progress)
        self._start = start if draws is False else start[..., 0]
        self._distribution.report_divergence(1, "expenditure")

    def cdf(self, y: ArrayLike) -> Floats:
        """``Pr(Y ≤ y)``. ``y`` broadcasts with the cases."""
        return self._at(self._distribution.cdf, y)

    def pdf(self, y: ArrayLike) -> Floats:
        """The density of Y apart from any atoms: `joint_pdf` summed over the alternatives."""
        return self._at(self._distribution.pdf, y)

    def joint_cdf(self, y: ArrayLike) -> Floats:
        """``Pr(Y ≤ y, j is the Hicksian choice)`` at ``[..., j]``. ``y`` broadcasts with the cases.

        It is the integral of `joint_pdf`, with the atoms that arise where an alternative reaches
        the level as soon as it can be afforded.

        Examples
        --------
        >>> import numpy as np
        >>> import gevlogit as gl
        >>> spend = gl.welfare.Expenditure(
        ...     gl.shocks.Gumbel(), lambda y: 8 * np.log(y[..., None] - [5, 10]), level=30
        ... )
        >>> spend.joint_cdf([45, np.inf]).round(3)
        array([[0.421, 0.14 ],
               [0.729, 0.271]])
        """
        return self._at(lambda t: self._distribution.joint_cdf(t, "second")[..., 1:], y)

    def joint_pdf(self, y: ArrayLike) -> Floats:
        """The density of Y with the Hicksian choice j, at ``[..., j]``.

        It is ``F_j(w − v(y)) v_j′(y)`` (Dagsvik and Karlström 2005, equation 14). Where it jumps,
        the value is its limit from the right. ``y`` broadcasts with the cases.
        """
        return self._at(lambda t: self._distribution.joint_pdf(t, "second")[..., 1:], y)

    def quantile(self, q: ArrayLike) -> Floats:
        """The least y with ``Pr(Y ≤ y) ≥ q``. ``q`` broadcasts with the cases."""
        return self._start + by_point(self._distribution.quantile, "q", q, self._shape)

    def mean(self) -> Floats:
        """``E[Y]``, of shape ``(...)``; infinite where it diverges."""
        return self._start + self._distribution.moments[0].reshape(self._shape)

    def std(self) -> Floats:
        """The standard deviation of Y, of shape ``(...)``; infinite where it diverges."""
        self._distribution.report_divergence(2, "expenditure")
        return np.sqrt(self._distribution.moments[1]).reshape(self._shape)[()]

    def choice_probabilities(self) -> Floats:
        """The Hicksian probabilities ``∫ F_j(w − v(y)) v_j′(y) dy``, of shape ``(..., J)``.

        Where utility depends on income less price, they are the derivatives of ``E[Y]`` in the
        prices (Shephard's lemma).
        """
        return self._distribution.by_choice("second")[0][:, 1:].reshape(*self._shape, -1).copy()

    def _at(self, function: Callable[[Floats], Floats], y: ArrayLike) -> Floats:
        """A function of the lump sum that takes the starting income to ``y``."""
        return by_point(lambda y: function(y - self._start.reshape(-1, 1)), "y", y, self._shape)

    def __repr__(self) -> str:
        n_slots = self._distribution.cases.n_slots - 1
        return f"<Expenditure for cases of shape {self._shape} and {n_slots} alternatives>"


def _past_median(shocks: Formulas, utility: Utility, levels: Floats, n_slots: int) -> Floats:
    """The first income of 1, 4, 16, ... at which at least half reach the level.

    Where none is, it is the first at which anything is on offer.
    """
    start, fallback = np.full(levels.shape, np.nan), np.full(levels.shape, np.nan)
    for income in RATIO ** np.arange(RUNGS):
        incomes = np.where(np.isnan(start), income, start)
        values = np.fmax(evaluate("utility", utility, incomes, n_slots), -np.inf)
        fallback = np.where((values > -np.inf).any(axis=-1), np.fmin(fallback, income), fallback)
        start = np.where(shocks.cdf(levels[..., None] - values) <= 0.5, incomes, np.nan)
        if not np.isnan(start).any():
            break
    return np.where(np.isnan(start), np.fmax(fallback, 1.0), start)


class _AgainstLevel:
    """Shocks with one more slot in front, whose utility is the level and has no shock.

    Expenditure is then the compensation for withdrawing that slot. Only its own probability and
    the flows out of it count, so the others' shares of the rest need not be exact.
    """

    def __init__(self, shocks: Formulas) -> None:
        self._shocks = shocks

    def _gradient(self, u: Floats) -> Floats:
        return self._shocks.cdf_gradient(u[..., :1] - u[..., 1:])

    def probabilities(self, u: Floats) -> Floats:
        log_cdf = self._shocks.log_cdf(u[..., :1] - u[..., 1:])[..., None]
        parts = self._gradient(u)
        usable = (parts > 0).any(axis=-1, keepdims=True) & np.isfinite(parts).all(-1, keepdims=True)
        parts = np.where(usable, parts, u[..., 1:] > -np.inf)
        parts = np.nan_to_num(parts / parts.sum(axis=-1, keepdims=True))
        return np.concatenate([np.exp(log_cdf), -np.expm1(log_cdf) * parts], axis=-1)

    def probability_derivative(self, u: Floats, du: Floats) -> Floats:
        flow = self._gradient(u) * (du[..., 1:] - du[..., :1])
        return np.concatenate([-flow.sum(axis=-1, keepdims=True), flow], axis=-1)

    def jacobian(self, u: Floats) -> Floats:
        matrix = np.zeros((*u.shape, u.shape[-1]))
        matrix[..., 0, 1:] = -self._gradient(u)
        return matrix
