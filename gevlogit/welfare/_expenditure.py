"""The random expenditure function at a given level of utility: the paper's theorems 1 and 2.

It needs no integrals of its own. Put one more slot in front of the alternatives, whose utility is
the level and has no shock. Expenditure is then the compensation for withdrawing that slot, and the
Hicksian choice is the compensated one. The paper's (17) to (20) integrate from an income of 0.
Here the integrals start at the bottom of Y's support, which may be below 0 or carry an atom.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from gevlogit._types import Floats, Ints
from gevlogit.shocks import Shocks
from gevlogit.shocks._arguments import as_by_alternative, as_finite
from gevlogit.shocks._base import Formulas, formulas_of
from gevlogit.welfare._arrays import (
    UtilityOfIncome,
    check_shape,
    check_shocks,
    draw_weights,
    evaluate,
    in_one_block,
    whole_array_curve,
)
from gevlogit.welfare._existence import report_divergence, standard_deviation
from gevlogit.welfare._labels import ArrayLabels
from gevlogit.welfare._thresholds import GRID_END, GRID_RATIO
from gevlogit.welfare._utility import IndirectUtility, spread_of


class Expenditure:
    """The distribution of the least income Y at which a chooser reaches a level of utility w.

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
        utility: UtilityOfIncome,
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
            as_finite("level", level), as_finite("income", 1.0 if income is None else income)
        )
        first = as_by_alternative(
            "utility(y)", evaluate("utility", utility, start), shocks.n_alternatives
        )
        n_slots = first.shape[-1]
        shape = np.broadcast_shapes(first.shape[:-1], levels.shape)
        check_shape(shape, draws)
        levels, start = np.broadcast_to(levels, shape), np.broadcast_to(start, shape).copy()
        formulas, weights = formulas_of(shocks, n_slots), draw_weights(shape, draws)
        if income is None:
            start = _past_median(formulas, utility, levels, n_slots)
        if draws is not False:
            start = np.broadcast_to(np.median(start, axis=-1, keepdims=True), shape).copy()

        self._labels = ArrayLabels(shape if draws is False else shape[:-1], n_slots)
        #: By case, the income to which the lump sum T is added.
        self._start = start if draws is False else start[..., 0]
        against_level = _against_level(formulas, utility, levels, start, weights, n_slots)
        self._distributions = in_one_block(against_level, self._labels, 1, tol, progress)
        report_divergence(self._distributions, 1, "expenditure")

    def cdf(self, y: ArrayLike) -> Floats:
        """``Pr(Y ≤ y)``. ``y`` broadcasts with the cases."""
        return self._at(self._distributions.cdf, y)

    def pdf(self, y: ArrayLike) -> Floats:
        """The density of Y apart from any atoms: `joint_pdf` summed over the alternatives."""
        return self._at(self._distributions.pdf, y)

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
        return self._at(lambda t: self._distributions.joint_cdf(t, "second")[..., 1:], y)

    def joint_pdf(self, y: ArrayLike) -> Floats:
        """The density of Y with the Hicksian choice j, at ``[..., j]``.

        It is ``F_j(w − v(y)) v_j′(y)`` (Dagsvik and Karlström 2005, equation 14). Where it jumps,
        the value is its limit from the right. ``y`` broadcasts with the cases.
        """
        return self._at(lambda t: self._distributions.joint_pdf(t, "second")[..., 1:], y)

    def quantile(self, q: ArrayLike) -> Floats:
        """The least y with ``Pr(Y ≤ y) ≥ q``. ``q`` broadcasts with the cases."""
        return self._start + self._labels.at_points(self._distributions.quantile, "q", q)

    def mean(self) -> Floats:
        """``E[Y]``, of shape ``(...)``; infinite where it diverges."""
        return self._start + self._labels.label(self._distributions.moments()[0])

    def std(self) -> Floats:
        """The standard deviation of Y, of shape ``(...)``; infinite where it diverges."""
        return self._labels.label(standard_deviation(self._distributions, "expenditure"))

    def choice_probabilities(self) -> Floats:
        """The Hicksian probabilities ``∫ F_j(w − v(y)) v_j′(y) dy``, of shape ``(..., J)``.

        Where utility depends on income less price, they are the derivatives of ``E[Y]`` in the
        prices (Shephard's lemma).
        """
        probabilities, _ = self._distributions.by_choice("second")
        return self._labels.label(probabilities[:, 1:])

    def _at(self, function: Callable[[Floats], Floats], y: ArrayLike) -> Floats:
        """Evaluate a function of the lump sum, at the sums that take the start to ``y``."""
        return self._labels.at_points(lambda y: function(y - self._start.reshape(-1, 1)), "y", y)

    def __repr__(self) -> str:
        shape, n_slots = self._labels.shape, self._labels.n_slots
        return f"<Expenditure for cases of shape {shape} and {n_slots} alternatives>"


def _past_median(
    shocks: Formulas, utility: UtilityOfIncome, levels: Floats, n_slots: int
) -> Floats:
    """Find the first income of 1, 4, 16, ... at which at least half reach each of the ``levels``.

    Where there is none, it is the first at which anything is on offer.
    """
    start, fallback = np.full(levels.shape, np.nan), np.full(levels.shape, np.nan)
    for income in GRID_RATIO ** np.arange(GRID_END):
        incomes = np.where(np.isnan(start), income, start)
        values = np.fmax(evaluate("utility", utility, incomes, n_slots), -np.inf)
        fallback = np.where((values > -np.inf).any(axis=-1), np.fmin(fallback, income), fallback)
        start = np.where(shocks.cdf(levels[..., None] - values) <= 0.5, incomes, np.nan)
        if not np.isnan(start).any():
            break
    return np.where(np.isnan(start), np.fmax(fallback, 1.0), start)


def _against_level(
    shocks: Formulas,
    utility: UtilityOfIncome,
    levels: Floats,
    start: Floats,
    weights: Floats,
    n_slots: int,
) -> IndirectUtility:
    """Set the level, alone in the first slot, against the alternatives in the slots after it."""
    reference = np.full((1 + n_slots, *weights.shape), -np.inf)
    reference[0] = levels.reshape(weights.shape)
    of_alternatives = whole_array_curve("utility", utility, start, n_slots, weights.shape[1])

    def curve(cases: Ints, t: Floats, draws: Ints | None) -> Floats:
        values = of_alternatives(cases, t, draws)
        return np.concatenate([np.full_like(values[:1], -np.inf), values])

    with np.errstate(all="ignore"):
        return IndirectUtility(
            _ShocksWithLevel(shocks),
            spread_of(shocks, n_slots),
            reference,
            curve,
            income=start.reshape(weights.shape)[:, 0],
            weights=weights,
            whole_array=True,
        )


class _ShocksWithLevel:
    """The `ChoiceProbabilities` of utilities u = (w, v), where the level w has no shock.

    The level wins with probability F(w − v), and loses to j at the rate F_j(w − v) as v_j rises.
    Nothing else enters an answer, so the alternatives' shares of the rest need not be exact.
    """

    def __init__(self, shocks: Formulas) -> None:
        self._shocks = shocks

    def _cdf_gradient(self, u: Floats) -> Floats:
        return self._shocks.cdf_gradient(u[..., :1] - u[..., 1:])

    def probabilities(self, u: Floats) -> Floats:
        """Give F to the level, and share out 1 − F in proportion to F_j, or else equally."""
        log_cdf = self._shocks.log_cdf(u[..., :1] - u[..., 1:])[..., None]
        rates = self._cdf_gradient(u)
        usable = (rates > 0).any(axis=-1, keepdims=True) & np.isfinite(rates).all(-1, keepdims=True)
        rates = np.where(usable, rates, u[..., 1:] > -np.inf)
        shares = np.nan_to_num(rates / rates.sum(axis=-1, keepdims=True))
        return np.concatenate([np.exp(log_cdf), -np.expm1(log_cdf) * shares], axis=-1)

    def probability_derivative(self, u: Floats, du: Floats) -> Floats:
        inflow = self._cdf_gradient(u) * (du[..., 1:] - du[..., :1])
        return np.concatenate([-inflow.sum(axis=-1, keepdims=True), inflow], axis=-1)

    def jacobian(self, u: Floats) -> Floats:
        matrix = np.zeros((*u.shape, u.shape[-1]))
        matrix[..., 0, 1:] = -self._cdf_gradient(u)
        return matrix
