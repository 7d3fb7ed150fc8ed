"""Independent shocks with any continuous distributions.

Given the level of the maximum utility, the losers' shocks are independent and truncated. So every
formula is one integral over that level, which `_independent_integrals` works out.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gevlogit._types import Floats, Ints
from gevlogit.shocks._arrays import MOST_AT_ONCE, by_block, finite_or_zero
from gevlogit.shocks._base import Formulas, Shocks
from gevlogit.shocks._independent_integrals import Grid, grid_for, truncated_means
from gevlogit.shocks._inversion import solve_for_utilities
from gevlogit.shocks._laws import Law, NumericalLaw
from gevlogit.shocks._marginals import (
    Marginals,
    MaximumUtility,
    SciPyDistribution,
    read_marginals,
    sum_of_others,
)

#: Sizes the blocks of cases, each of which needs some hundreds of points per alternative.
_WIDTH_PER_ALTERNATIVE = 128
#: Where utilities lie far apart, each so many alternatives need as many points again.
_ALTERNATIVES_SHARING_POINTS = 4
#: Levels are clipped here, so that their differences stay finite.
_FARTHEST = 1e100
#: A point with less than this part of a probability adds nothing to a mean.
_NEGLIGIBLE = 1e-30


class Independent(Shocks):
    """Independent shocks with any continuous distributions, by one-dimensional quadrature.

    ``P_a = ∫ f_a(t) Π_{b≠a} F_b(u_a − u_b + t) dt``, and the same integral with a factor t gives
    the selection term and so the surplus (Foltyn 2022). Supports may be bounded and tails heavy.
    Results are accurate to about 1e-9, or come with SciPy's ``IntegrationWarning``. Expected
    values need shocks that have a mean.

    Parameters
    ----------
    distribution : frozen scipy.stats distribution, or a list of them
        One distribution serves any number of alternatives. A list, or a vector of parameters as
        in ``norm(scale=[1, 2, 3])``, gives one to each.

    Examples
    --------
    >>> from scipy import stats
    >>> from gevlogit.shocks import Independent
    >>> probit = Independent(stats.norm())
    >>> probit.probabilities([1.0, 0.0]).round(4)  # Φ(1/√2)
    array([0.7602, 0.2398])
    >>> print(probit.surplus([0.0, 0.0]).round(4))  # 1/√π
    0.5642
    """

    def __init__(self, distribution: SciPyDistribution) -> None:
        self._given = read_marginals(distribution)
        self.n_alternatives = len(self._given) if isinstance(self._given, list) else None

    def mean(self) -> Floats:
        means = self._marginals(1).means()
        return means if self.n_alternatives else means[0]

    def __repr__(self) -> str:
        if isinstance(self._given, list):
            return f"Independent([{', '.join(map(str, self._given))}])"
        return f"Independent({self._given})"

    def _marginals(self, width: int) -> Marginals:
        return Marginals(self._given if isinstance(self._given, list) else [self._given] * width)

    def _formulas(self, width: int) -> Formulas:
        return IndependentFormulas(self._marginals(width))


class IndependentFormulas(Formulas):
    """The formulas as integrals over the level of the maximum utility."""

    def __init__(self, marginals: Marginals) -> None:
        self.marginals = marginals

    def _integrate(
        self, read: Callable[..., Floats], u: Floats, *others: Floats | Ints, means: bool = False
    ) -> Floats:
        """Build the grid for each block of cases, and return what ``read`` takes from it.

        ``read(grid, u, *others)`` gets its arrays as (k, case). ``means`` says that it takes means.
        """
        marginals = self.marginals
        if means:
            marginals.means()  # Refuses a distribution that has none.

        def block(u: Floats, *others: Floats | Ints) -> Floats:
            # A case with nothing on offer is integrated at zeros, and `read` discards it.
            level = np.where((u > -np.inf).any(axis=0), u, 0.0)
            return read(grid_for(marginals, level - level.max(axis=0), means), u, *others)

        return by_block(block, _grid_width(u.shape[-1]), u, *others)

    def probabilities(self, u: Floats) -> Floats:
        return self._integrate(lambda grid, u: np.exp(grid.log_totals) * (u > -np.inf), u)

    def log_probabilities(self, u: Floats) -> Floats:
        return self._integrate(lambda grid, u: grid.log_totals, u)

    def probability_derivative(self, u: Floats, du: Floats) -> Floats:
        def read(grid: Grid, u: Floats, du: Floats) -> Floats:
            return (_jacobian(grid) * np.where(u > -np.inf, du, 0.0)).sum(axis=1)

        return self._integrate(read, u, du)

    def jacobian(self, u: Floats) -> Floats:
        return self._integrate(lambda grid, u: _jacobian(grid), u)

    def surplus(self, u: Floats) -> Floats:
        def read(grid: Grid, u: Floats) -> Floats:
            # S = Σ_a P_a (u_a + E[ε_a | a wins]), measured from the best utility.
            top = u.max(axis=0)
            gains = finite_or_zero(u - finite_or_zero(top) + grid.average(grid.t))
            return top + (np.exp(grid.log_totals) * gains).sum(axis=0)

        return self._integrate(read, u, means=True)

    def selection(self, u: Floats) -> Floats:
        return self._integrate(lambda grid, u: grid.average(grid.t), u, means=True)

    def conditional_means(self, u: Floats, chosen: Ints) -> Floats:
        """Average each shock's mean given the winning level, over that level given the choice."""
        members = self.marginals.members

        def read(grid: Grid, u: Floats, chosen: Ints) -> Floats:
            owner = grid.intervals.owner
            winner = chosen[0, owner]
            if (np.take_along_axis(grid.log_totals, chosen, axis=0) == -np.inf).any():
                raise ValueError(
                    "chosen holds an alternative whose probability is zero under these shocks, so "
                    "no mean is defined given that choice. Leave such cases out."
                )
            weights = np.take_along_axis(grid.weights, winner[None, None], axis=0)[0]
            # A loser's shock is known only to lie below the level that would have tied.
            means = np.where(weights > _NEGLIGIBLE, grid.t, 0.0)
            for j, marginal in enumerate(members):
                offered = u[j, owner] > -np.inf
                lost = (weights > _NEGLIGIBLE) & offered & (winner != j)
                if lost.any():
                    means[j, lost] = truncated_means(marginal, grid.t[j, lost])
                means[j][:, ~offered] = marginal.mean
            return grid.by_owner((weights * means).sum(axis=1))

        return self._integrate(read, u, chosen, means=True)

    def max_utility(self, u: Floats) -> Law:
        return MaximumUtility(self, self.marginals, u)

    def winning_shock(self, u: Floats) -> Law:
        return _WinningShock(self, u)

    def invert(self, log_shares: Floats) -> Floats:
        """Solve for the utilities by Newton's method."""
        marginals = self.marginals

        def block(target: Floats) -> Floats:
            # With their medians level, all alternatives have a chance, whatever their supports.
            return solve_for_utilities(
                lambda u: grid_for(marginals, u - u.max(axis=0)).log_totals,
                lambda u: grid_for(marginals, u - u.max(axis=0)).log_jacobian(),
                np.where(target > -np.inf, -marginals.median, -np.inf),
                target,
                np.full(target.shape[1], 1e-7),
            )

        return by_block(block, _grid_width(log_shares.shape[-1]), log_shares)

    def log_cdf(self, eps: Floats) -> Floats:
        marginals = self.marginals
        return by_block(lambda t: marginals.log_cdf(t).sum(axis=0), eps.shape[-1], eps)

    def cdf_gradient(self, eps: Floats) -> Floats:
        """Return ``f_j(eps_j) Π_{b≠j} F_b(eps_b)``."""
        marginals = self.marginals
        return by_block(
            lambda t: np.exp(marginals.log_pdf(t) + sum_of_others(marginals.log_cdf(t))),
            eps.shape[-1],
            eps,
        )

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        return np.stack([marginal.draw(rng, n) for marginal in self.marginals.members], axis=-1)


def _grid_width(n_alternatives: int) -> int:
    """Return the numbers that a case's grid may need. The grid itself refuses one too large."""
    n_points = _WIDTH_PER_ALTERNATIVE * max(n_alternatives // _ALTERNATIVES_SHARING_POINTS, 1)
    return min(n_alternatives * n_points, MOST_AT_ONCE)


def _jacobian(grid: Grid) -> Floats:
    return np.exp(grid.log_totals)[:, None] * grid.log_jacobian()


class _WinningShock(NumericalLaw):
    """A shock given that it won, whose density is ``f_a(t) Π_{b≠a} F_b(u_a − u_b + t) / P_a``."""

    def __init__(self, formulas: IndependentFormulas, u: Floats) -> None:
        self._formulas, self._marginals = formulas, formulas.marginals
        self._u, self.shape = u - u.max(axis=-1, keepdims=True), u.shape
        log_shares = formulas.log_probabilities(u)
        self._log_shares = np.where(log_shares > -np.inf, log_shares, np.nan)
        # A winner's utility is at least the highest that some alternative is sure of.
        lowest = (self._u + self._marginals.lower[:, 0]).max(axis=-1, keepdims=True)
        can_win = log_shares > -np.inf
        self._lower = np.where(can_win, lowest - finite_or_zero(self._u), np.nan)
        self._upper = np.where(can_win, self._marginals.upper[:, 0], np.nan)
        self._centre, self._spread = self._marginals.median[:, 0], self._marginals.spread

    def mean(self) -> Floats:
        return self._formulas.selection(self._u)

    def _for_each(self, function: Callable[[Floats, Floats], Floats], x: Floats) -> Floats:
        """Evaluate a function for each alternative a, at the level ``u_a + x_a``.

        ``function`` takes utilities (J, case) and levels (case,), and only its row a is kept.
        """
        level = np.clip(x + finite_or_zero(self._u), -_FARTHEST, _FARTHEST)
        width = self.shape[-1]
        return by_block(
            lambda u, level, a: np.take_along_axis(function(u, level[0]), a, axis=0)[0],
            _grid_width(width),
            self._u[..., None, :],
            level[..., None],
            np.arange(width)[:, None],
        )

    def _cdf(self, x: Floats) -> Floats:
        """Add up the part of each probability that is won at a level below ``u_a + x``."""

        def below(u: Floats, level: Floats) -> Floats:
            grid = grid_for(self._marginals, u, cut=level)
            anchor, right, cut = (
                grid.intervals.anchor,
                grid.intervals.right,
                level[grid.intervals.owner],
            )
            is_below = (anchor < cut) | ((anchor == cut) & (right <= 0))
            return grid.average(is_below.astype(float))

        return np.minimum(self._for_each(below, x), 1.0)

    def _pdf(self, x: Floats) -> Floats:
        """Divide the density of a win with the shock x by the probability of a win."""

        def log_density(u: Floats, level: Floats) -> Floats:
            t = level - u
            return self._marginals.log_pdf(t) + sum_of_others(self._marginals.log_cdf(t))

        with np.errstate(under="ignore"):
            return np.exp(self._for_each(log_density, x) - self._log_shares)
