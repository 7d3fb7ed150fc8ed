"""Independent shocks of any continuous law."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from gevlogit._types import Floats, Ints
from gevlogit.shocks._arrays import by_block, finite_or_zero
from gevlogit.shocks._base import Shocks
from gevlogit.shocks._formulas import Formulas
from gevlogit.shocks._inversion import newton
from gevlogit.shocks._laws import Law
from gevlogit.shocks._margins import Margins, read_margins, sum_of_others
from gevlogit.shocks._numerical_laws import Maximum, NumericalLaw
from gevlogit.shocks._winners import Grid, truncated_means, winners

#: Sizes the blocks of cases, each of which needs some hundreds of points per alternative.
_WIDTH_PER_ALTERNATIVE = 128
_FARTHEST = 1e100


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

    def __init__(self, distribution: Any) -> None:
        self._given = read_margins(distribution)
        self.n_alternatives = len(self._given) if isinstance(self._given, list) else None

    def mean(self) -> Floats:
        means = self._margins(1).means()
        return means if self.n_alternatives else means[0]

    def __repr__(self) -> str:
        if isinstance(self._given, list):
            return f"Independent([{', '.join(map(str, self._given))}])"
        return f"Independent({self._given})"

    def _margins(self, width: int) -> Margins:
        return Margins(self._given if isinstance(self._given, list) else [self._given] * width)

    def _formulas(self, width: int) -> Formulas:
        return IndependentFormulas(self._margins(width))


class IndependentFormulas(Formulas):
    """The formulas as integrals over the level of the maximum utility."""

    def __init__(self, margins: Margins) -> None:
        self.margins = margins

    def _integrate(
        self, read: Callable[..., Floats], u: Floats, *others: Any, means: bool = False
    ) -> Floats:
        """Call ``read(grid, u, *others)`` on blocks of cases."""
        margins = self.margins
        if means:
            margins.means()

        def block(u: Floats, *others: Any) -> Floats:
            level = np.where((u > -np.inf).any(axis=0), u, 0.0)
            return read(winners(margins, level - level.max(axis=0), means), u, *others)

        return by_block(block, _WIDTH_PER_ALTERNATIVE * u.shape[-1], u, *others)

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
            top = u.max(axis=0)
            gains = finite_or_zero(u - finite_or_zero(top) + grid.average(grid.t))
            return top + (np.exp(grid.log_totals) * gains).sum(axis=0)

        return self._integrate(read, u, means=True)

    def selection(self, u: Floats) -> Floats:
        return self._integrate(lambda grid, u: grid.average(grid.t), u, means=True)

    def conditional_means(self, u: Floats, chosen: Ints) -> Floats:
        members = self.margins.members

        def read(grid: Grid, u: Floats, chosen: Ints) -> Floats:
            owner = grid.panels.owner
            winner = chosen[0, owner]
            if (np.take_along_axis(grid.log_totals, chosen, axis=0) == -np.inf).any():
                raise ValueError(
                    "chosen holds an alternative whose probability is zero under these shocks, so "
                    "no mean is defined given that choice. Leave such cases out."
                )
            weights = np.take_along_axis(grid.weights, winner[None, None], axis=0)[0]
            # A loser's shock is known only to lie below the level that would have tied.
            means = np.where(weights > 1e-30, grid.t, 0.0)
            for j, margin in enumerate(members):
                offered = u[j, owner] > -np.inf
                lost = (weights > 1e-30) & offered & (winner != j)
                if lost.any():
                    means[j, lost] = truncated_means(margin, grid.t[j, lost])
                means[j][:, ~offered] = margin.mean
            return grid.by_owner((weights * means).sum(axis=1))

        return self._integrate(read, u, chosen, means=True)

    def max_utility(self, u: Floats) -> Law:
        return Maximum(self, self.margins, u)

    def winning_shock(self, u: Floats) -> Law:
        return _WinningShock(self, u)

    def invert(self, log_shares: Floats) -> Floats:
        margins = self.margins

        def block(target: Floats) -> Floats:
            # With their medians level, all alternatives have a chance, whatever their supports.
            return newton(
                lambda u: winners(margins, u - u.max(axis=0)).log_totals,
                lambda u: winners(margins, u - u.max(axis=0)).log_jacobian(),
                np.where(target > -np.inf, -margins.median, -np.inf),
                target,
                np.full(target.shape[1], 1e-7),
            )

        return by_block(block, _WIDTH_PER_ALTERNATIVE * log_shares.shape[-1], log_shares)

    def log_cdf(self, eps: Floats) -> Floats:
        margins = self.margins
        return by_block(lambda t: margins.log_cdf(t).sum(axis=0), eps.shape[-1], eps)

    def cdf_gradient(self, eps: Floats) -> Floats:
        margins = self.margins
        return by_block(
            lambda t: np.exp(margins.log_pdf(t) + sum_of_others(margins.log_cdf(t))),
            eps.shape[-1],
            eps,
        )

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        return np.stack([margin.draw(rng, n) for margin in self.margins.members], axis=-1)


def _jacobian(grid: Grid) -> Floats:
    return np.exp(grid.log_totals)[:, None] * grid.log_jacobian()


class _WinningShock(NumericalLaw):
    """A shock given that it won, whose density is ``f_a(t) Π_{b≠a} F_b(u_a − u_b + t) / P_a``."""

    def __init__(self, formulas: IndependentFormulas, u: Floats) -> None:
        super().__init__(formulas, formulas.margins, u - u.max(axis=-1, keepdims=True))
        self.shape = u.shape
        log_shares = formulas.log_probabilities(u)
        self._log_shares = np.where(log_shares > -np.inf, log_shares, np.nan)
        undefined = 0.0 * self._log_shares
        lowest = (self._u + self._margins.lower[:, 0]).max(axis=-1, keepdims=True)
        self._centre = self._margins.median[:, 0]
        self._lower = lowest - finite_or_zero(self._u) + undefined
        self._upper = self._margins.upper[:, 0] + undefined

    def mean(self) -> Floats:
        return self._formulas.selection(self._u)

    def _for_each(self, function: Callable[[Floats, Floats], Floats], x: Floats) -> Floats:
        """Take entry a of ``function(u, level)``, at the level that a reaches with the shock x."""
        level = np.clip(x + finite_or_zero(self._u), -_FARTHEST, _FARTHEST)
        width = self.shape[-1]
        return by_block(
            lambda u, level, a: np.take_along_axis(function(u, level[0]), a, axis=0)[0],
            _WIDTH_PER_ALTERNATIVE * width,
            self._u[..., None, :],
            level[..., None],
            np.arange(width)[:, None],
        )

    def _cdf(self, x: Floats) -> Floats:
        def below(u: Floats, level: Floats) -> Floats:
            grid = winners(self._margins, u, cut=level)
            anchor, right, cut = grid.panels.anchor, grid.panels.right, level[grid.panels.owner]
            return grid.average(1.0 * ((anchor < cut) | ((anchor == cut) & (right <= 0))))

        return np.minimum(self._for_each(below, x), 1.0)

    def _pdf(self, x: Floats) -> Floats:
        def log_density(u: Floats, level: Floats) -> Floats:
            t = level - u
            return self._margins.log_pdf(t) + sum_of_others(self._margins.log_cdf(t))

        with np.errstate(under="ignore"):
            return np.exp(self._for_each(log_density, x) - self._log_shares)
