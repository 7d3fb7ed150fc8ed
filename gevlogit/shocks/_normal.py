"""Jointly normal shocks: the multinomial probit.

Alternative a wins when ``ε_b − ε_a ≤ u_a − u_b`` for every b, so its probability is a normal c.d.f.
By Stein's lemma, ``E[ε · 1{a wins}] = Σ ∂P_a/∂u``, where Σ is the covariance. So the surplus and
the shocks' means need only that c.d.f. and its slopes.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from gevlogit._findings import warn_of_inaccuracy
from gevlogit._types import Floats, Ints
from gevlogit.shocks._arguments import as_finite, brief
from gevlogit.shocks._arrays import by_block, finite_or_zero, with_diagonal
from gevlogit.shocks._base import Formulas, Shocks
from gevlogit.shocks._inversion import solve_for_utilities
from gevlogit.shocks._laws import Law, NumericalLaw
from gevlogit.shocks._marginals import Marginal, Marginals, MaximumUtility
from gevlogit.shocks._normal_cdf import (
    log_normal_cdf,
    log_normal_cdf_near_one,
    log_normal_cdf_slope,
    tail_slopes,
)
from gevlogit.shocks._normal_tail import MOST_VARIABLES, is_plausible

#: The greatest condition number of the covariance matrix. The rules grow with it.
_MOST_CONDITION = 1e6
#: Below this log probability, rounding leaves a ratio of two probabilities under six digits.
_LEAST_LOG = -1e9
#: Below this log probability the slopes of ln P may have few digits.
_LOG_TAIL = -10.0
#: There a mean is checked by sampling if its terms are this many times its own size.
_CANCELS = 5.0
#: Sizes the blocks of cases, each of which needs some tens of points.
_WIDTH = 64


class Normal(Shocks):
    """Jointly normal shocks of mean zero: the multinomial probit, for up to 7 alternatives.

    ``P_a = Pr(ε_b − ε_a ≤ u_a − u_b for every b)`` is a normal c.d.f. in J − 1 dimensions, and
    ``E[ε | a is chosen] = Σ ∂ ln P_a/∂u``. The c.d.f.s are found by fixed quadrature rules.
    Probabilities are accurate to about 1e-12, and small ones keep most of their digits. Where Σ is
    nearly singular, those below about 1e-6 come from fixed Sobol points and keep about three, or
    else there is a warning. Each further alternative makes the work up to ten times as great.

    Parameters
    ----------
    cov : array_like of shape (J, J)
        The covariance matrix Σ, positive definite and with a condition number below 1e6. Add any
        means to the utilities.

    See Also
    --------
    Independent : Independent normal shocks, for any number of alternatives.

    Examples
    --------
    A car, and two buses whose shocks have a correlation of 0.9.

    >>> from gevlogit.shocks import Normal
    >>> probit = Normal([[1, 0, 0], [0, 1, 0.9], [0, 0.9, 1]])
    >>> probit.probabilities([0.0, 0.0, 0.0]).round(4)  # the first is 1/4 + arcsin(0.95)/2π
    array([0.4495, 0.2753, 0.2753])
    """

    n_alternatives: int

    def __init__(self, cov: ArrayLike) -> None:
        self._normal = NormalFormulas(_as_covariance(cov))
        self.n_alternatives = len(self.cov)

    @property
    def cov(self) -> Floats:
        """The covariance matrix Σ."""
        return self._normal.cov.copy()

    def mean(self) -> Floats:
        return np.zeros(self.n_alternatives)

    def _formulas(self, width: int) -> Formulas:
        return self._normal

    def __repr__(self) -> str:
        return f"Normal(cov={brief(self.cov)})"


def _as_covariance(values: ArrayLike) -> Floats:
    """Check that the argument ``cov`` is a covariance matrix that the rules can serve."""
    cov = as_finite("cov", values)
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1] or not cov.size:
        raise ValueError(
            f"cov must be a square matrix with a row for each alternative, not of shape "
            f"{cov.shape}. For independent shocks pass np.diag(variances)."
        )
    if len(cov) > MOST_VARIABLES:
        raise ValueError(
            f"Normal serves up to {MOST_VARIABLES} alternatives, and cov has {len(cov)}. For more, "
            "use Independent(stats.norm()), and put the correlated part of the shocks in the "
            "utilities as draws."
        )
    uneven = np.abs(cov - cov.T) > 1e-10 * np.abs(cov).max()
    if uneven.any():
        a, b = np.argwhere(uneven)[0]
        raise ValueError(
            f"cov must be symmetric, but cov[{a}, {b}] is {cov[a, b]:.12g} and cov[{b}, {a}] is "
            f"{cov[b, a]:.12g}. For a Cholesky factor L, pass L @ L.T."
        )
    least, greatest = np.linalg.eigvalsh(cov)[[0, -1]]
    if not least > greatest / _MOST_CONDITION:
        raise ValueError(
            "cov must be positive definite, with eigenvalues within a factor of "
            f"{_MOST_CONDITION:g}, but they run from {least:.3g} to {greatest:.3g}. If it is for "
            "differences from a base, whose row is zero, pass cov + cov.max(): a shock that all "
            "alternatives share changes no choice, and no compensating or equivalent variation."
        )
    return (cov + cov.T) / 2


class NormalFormulas(Formulas):
    """The formulas as normal c.d.f.s. Its private methods take utilities as (J, case)."""

    def __init__(self, cov: Floats) -> None:
        self.cov, self.width = cov, len(cov)
        self.marginals = Marginals(
            [Marginal(stats.norm(scale=sd), "cov") for sd in np.diag(cov) ** 0.5]
        )

    def winning_region(self, u: Floats, a: int) -> tuple[Floats, Floats]:
        """State the event that a wins as upper limits on a normal vector.

        The vector holds ``ε_b − ε_a``, and in a's own place ε_a, whose limit is +∞. Takes utilities
        (J, case), and returns the limits (J, case) and the vector's covariance.
        """
        limits = np.where(u[a] > -np.inf, finite_or_zero(u[a]) - u, -np.inf)
        limits[a] = np.where(u[a] > -np.inf, np.inf, -np.inf)
        contrast = np.eye(self.width)
        contrast[np.arange(self.width) != a, a] = -1.0
        return limits, contrast @ self.cov @ contrast.T

    def _log_shares(self, u: Floats, keep_tiny: bool = True) -> Floats:
        return np.array(
            [log_normal_cdf(*self.winning_region(u, a), keep_tiny) for a in range(self.width)]
        )

    def _log_ties(self, u: Floats, keep_tiny: bool = True) -> Floats:
        """Return ``ln(−∂P_a/∂u_b)``, the log density of a tie for first place, as (a, b, case).

        The diagonal is −∞.
        """
        ties = np.full((self.width, *u.shape), -np.inf)
        for a, b in combinations(range(self.width), 2):
            ties[a, b] = ties[b, a] = log_normal_cdf_slope(*self.winning_region(u, a), b, keep_tiny)
        return ties

    def _log_jacobian(self, u: Floats, log_shares: Floats) -> Floats:
        """Return ``∂ ln P_a/∂u_b`` as (a, b, case)."""
        log_shares = np.where(u > -np.inf, log_shares, 0.0)
        return with_diagonal(-np.exp(self._log_ties(u) - log_shares[:, None]))

    def probabilities(self, u: Floats) -> Floats:
        def block(u: Floats) -> Floats:
            shares = np.exp(self._log_shares(u, keep_tiny=False))
            # The rules' errors cancel in the ratio. With nothing on offer the shares stay zero.
            return shares / np.maximum(shares.sum(axis=0), 0.5)

        return by_block(block, _WIDTH, u)

    def log_probabilities(self, u: Floats) -> Floats:
        return by_block(self._log_shares, _WIDTH, u)

    def jacobian(self, u: Floats) -> Floats:
        return by_block(
            lambda u: with_diagonal(-np.exp(self._log_ties(u, keep_tiny=False))), _WIDTH, u
        )

    def surplus(self, u: Floats) -> Floats:
        """Return ``Σ_a (P_a u_a + Σ_b cov_ab ∂P_a/∂u_b)``, measured from the best utility."""

        def block(u: Floats) -> Floats:
            top = u.max(axis=0)
            gaps = finite_or_zero(u - finite_or_zero(top)).T
            gains = self.probabilities(u.T) * gaps + (self.jacobian(u.T) * self.cov).sum(axis=-1)
            return top + gains.sum(axis=-1)

        return by_block(block, _WIDTH, u)

    def _means(self, u: Floats, a: int, slopes: Floats, log_share: Floats) -> Floats:
        """Return ``E[ε | a is chosen]`` as (J, case), from the slopes of ln P_a in the utilities.

        The slopes sum to zero, so the mean is ``Σ_b (cov[:, b] − cov[:, a]) slopes_b``, without a's
        own.
        """
        loadings = self.cov - self.cov[:, [a]]
        means = loadings @ slopes
        size = np.abs(means) + np.sqrt(np.diag(self.cov))[:, None]
        cancels = (np.abs(loadings) @ np.abs(slopes) > _CANCELS * size).any(axis=0)
        for case in np.flatnonzero(cancels & (log_share < _LOG_TAIL)):
            limits, cov = self.winning_region(u[:, [case]], a)
            sampled = -loadings @ tail_slopes(limits[:, 0], cov)
            if not is_plausible(means[:, case], sampled):
                means[:, case] = sampled.mean(axis=1)
        return means

    def selection(self, u: Floats) -> Floats:
        """Return each shock's mean given that it wins, and NaN where it is not on offer."""

        def block(u: Floats) -> Floats:
            log_shares = _as_divisor(self._log_shares(u))
            slopes = self._log_jacobian(u, log_shares)
            means = [self._means(u, a, slopes[a], log_shares[a])[a] for a in range(self.width)]
            return np.where(u > -np.inf, means, np.nan)

        return by_block(block, _WIDTH, u)

    def conditional_means(self, u: Floats, chosen: Ints) -> Floats:
        """Work out the cases that chose one alternative together, since they share a covariance."""

        def block(u: Floats, chosen: Ints) -> Floats:
            means = np.empty(u.shape)
            for a in np.unique(chosen):
                cases = chosen[0] == a
                region = self.winning_region(u[:, cases], a)
                log_share = _as_divisor(log_normal_cdf(*region))
                ties = np.array([log_normal_cdf_slope(*region, b) for b in range(self.width)])
                means[:, cases] = self._means(u[:, cases], a, -np.exp(ties - log_share), log_share)
            return means

        return by_block(block, _WIDTH, u, chosen)

    def max_utility(self, u: Floats) -> Law:
        return MaximumUtility(self, self.marginals, u)

    def winning_shock(self, u: Floats) -> Law:
        return _WinningShock(self, u)

    def invert(self, log_shares: Floats) -> Floats:
        """Solve for the utilities by Newton's method, from equal ones."""

        def block(target: Floats) -> Floats:
            return solve_for_utilities(
                self._log_shares,
                lambda u: self._log_jacobian(u, self._log_shares(u)),
                np.where(target > -np.inf, 0.0, -np.inf),
                target,
                np.full(target.shape[1], 1e-7),
            )

        return by_block(block, _WIDTH, log_shares)

    def log_cdf(self, eps: Floats) -> Floats:
        return by_block(lambda t: log_normal_cdf_near_one(t, self.cov), _WIDTH, eps)

    def cdf_gradient(self, eps: Floats) -> Floats:
        def block(t: Floats) -> Floats:
            return np.exp(
                [log_normal_cdf_slope(t, self.cov, k, keep_tiny=False) for k in range(len(t))]
            )

        return by_block(block, _WIDTH, eps)

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        return rng.standard_normal((n, self.width)) @ np.linalg.cholesky(self.cov).T


def _as_divisor(log_shares: Floats) -> Floats:
    """Return log probabilities to divide by, or NaN and a warning where they have no digits."""
    lost = finite_or_zero(log_shares) < _LEAST_LOG
    if lost.any():
        warn_of_inaccuracy(
            f"Some choice has a log probability below {_LEAST_LOG:g}, so figures given that choice "
            "are lost to rounding, and are NaN. Give an alternative that is not on offer the "
            "utility -np.inf."
        )
    return np.where(lost, np.nan, log_shares)


class _WinningShock(NumericalLaw):
    """A shock given that it won: one more limit on the normal c.d.f. that is its probability."""

    def __init__(self, formulas: NormalFormulas, u: Floats) -> None:
        self._formulas, self._u, self.shape = formulas, u, u.shape
        self._log_shares = np.where(u > -np.inf, _as_divisor(formulas.log_probabilities(u)), np.nan)
        self._centre, self._spread = np.zeros(u.shape), formulas.marginals.spread
        self._upper = np.where(np.isnan(self._log_shares), np.nan, np.inf)
        self._lower = -self._upper

    def mean(self) -> Floats:
        return self._formulas.selection(self._u)

    def _given_a_win(self, log_joint: Callable[[Floats, Floats, int], Floats], x: Floats) -> Floats:
        """Divide a joint probability or density by each alternative's chance of winning.

        ``log_joint(limits, cov, a)`` gets a's winning region, with ε_a also held below
        ``x[..., a]``.
        """

        def block(u: Floats, x: Floats, log_shares: Floats) -> Floats:
            for a in range(len(u)):
                limits, cov = self._formulas.winning_region(u, a)
                limits[a] = np.minimum(limits[a], x[a])
                x[a] = log_joint(limits, cov, a)
            return np.exp(x - log_shares)

        x = np.broadcast_to(x, np.broadcast_shapes(x.shape, self.shape))
        return by_block(block, _WIDTH, self._u, x, self._log_shares)

    def _cdf(self, x: Floats) -> Floats:
        return np.minimum(self._given_a_win(lambda t, cov, _: log_normal_cdf(t, cov), x), 1.0)

    def _pdf(self, x: Floats) -> Floats:
        return self._given_a_win(log_normal_cdf_slope, x)
