"""The GEV distribution of a user's own generating function G (McFadden 1978).

Only values of G are known here. `_generator` turns them into log-sums and probabilities,
`_generator_checks` tries G before it is used, and this module derives the rest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gevlogit._errors import check_whole_number
from gevlogit._findings import warn_of_inaccuracy
from gevlogit._types import Bools, Floats, Ints
from gevlogit.shocks._arguments import brief
from gevlogit.shocks._arrays import by_block, with_diagonal
from gevlogit.shocks._base import Formulas, Shocks
from gevlogit.shocks._generator import Function, GeneratingFunction
from gevlogit.shocks._generator_checks import read_generator
from gevlogit.shocks._gev import LogSumFormulas
from gevlogit.shocks._inversion import solve_for_utilities
from gevlogit.shocks._laws import GumbelLaw, Law
from gevlogit.shocks._quadrature import Intervals, LobattoRule, refine_intervals

_RULE = LobattoRule(24)
#: Beyond this many δ from every alternative, one more has no effect on the choice, or takes all.
_MARGIN = 27.0
#: The error sought in a conditional mean, in units of δ.
_TOLERANCE = 1e-9
#: The error above which it comes with a warning.
_ACCEPTABLE = 1e-7


class CustomGEV(Shocks):
    """The generalised extreme value distribution with a generating function G of your log_share.

    With ``y = exp(u)`` and G homogeneous of degree 1/δ, the shocks' c.d.f. is
    ``exp(−G(exp(−ε)))``, ``S = δ (ln G(y) + γ)`` and ``P_a = δ y_a G_a(y) / G(y)``.

    G is tried at fixed points, and refused unless it is positive, homogeneous and smooth, with
    mixed derivatives that alternate in sign. Passing is evidence of a distribution, not a proof.
    Probabilities are accurate to about 1e-13, and their derivatives to 1e-10 at scales down to
    0.01 δ. Any number of alternatives is served, but the probabilities evaluate for J values of G
    and a Jacobian for 6 J² or more. `rvs` raises ``NotImplementedError``, since G alone gives no
    exact draws.

    Parameters
    ----------
    generator : callable
        Maps y of shape ``(..., J)`` to G(y) of shape ``(...)``. It is also called with complex y,
        which gives its derivatives, so build it from arithmetic, powers and analytic functions.
        An alternative that is not on offer has a negligible y, but never zero.
    n_alternatives : int
        J.

    Examples
    --------
    The nested logit with a scale of 0.5 for the last two alternatives.

    >>> from gevlogit.shocks import CustomGEV
    >>> shocks = CustomGEV(lambda y: y[..., 0] + (y[..., 1] ** 2 + y[..., 2] ** 2) ** 0.5, 3)
    >>> shocks.probabilities([0.5, 0.0, 0.2]).round(3)
    array([0.511, 0.196, 0.293])
    """

    n_alternatives: int

    def __init__(self, generator: Function, n_alternatives: int) -> None:
        self.n_alternatives = check_whole_number("n_alternatives", n_alternatives, 1)
        self._generator = read_generator(generator, self.n_alternatives)

    @property
    def delta(self) -> float:
        """The overall scale δ, which is one over the degree of G."""
        return self._generator.delta

    def mean(self) -> Floats:
        return self._generator.locations + self.delta * np.euler_gamma

    def _formulas(self, width: int) -> Formulas:
        return GeneratorFormulas(self._generator)

    def __repr__(self) -> str:
        function = self._generator.function
        name = getattr(function, "__name__", type(function).__name__)
        return f"CustomGEV({name}, n_alternatives={self.n_alternatives})"


class _Samples(NamedTuple):
    """Each interval's integral, and its error."""

    value: Floats
    error: Floats


class GeneratorFormulas(LogSumFormulas):
    """The formulas from values of G alone. The inner functions take utilities as (J, case)."""

    def __init__(self, generator: GeneratingFunction) -> None:
        self.generator, self.delta = generator, generator.delta
        self._width = 2 * len(generator.locations) ** 2

    def probabilities(self, u: Floats) -> Floats:
        return by_block(lambda u: np.exp(self.generator.log_shares(u)), self._width, u)

    def log_probabilities(self, u: Floats) -> Floats:
        """Return ln P, and refuse a case in which one is lost to underflow."""

        def block(u: Floats) -> Floats:
            log_shares = self.generator.log_shares(u)
            _refuse_lost("log_probabilities", u, self.generator.unresolved(u, log_shares))
            return log_shares

        return by_block(block, self._width, u)

    def jacobian(self, u: Floats) -> Floats:
        """Return ``P_a ∂ ln P_a/∂u_b``, made symmetric."""

        def block(u: Floats) -> Floats:
            shares = np.exp(self.generator.log_shares(u))
            matrix = shares[:, None] * self.generator.log_jacobian(u)
            # Of two equal entries, the one from the rarer alternative's row has the less rounding.
            ranks = shares.argsort(axis=0).argsort(axis=0)
            return with_diagonal(np.where(ranks[:, None] < ranks, matrix, matrix.swapaxes(0, 1)))

        return by_block(block, self._width, u)

    def max_utility(self, u: Floats) -> Law:
        return GumbelLaw(by_block(self.generator.log_sum, u.shape[-1], u), self.delta)

    def winning_shock(self, u: Floats) -> Law:
        """Return the distributions of the maximum utility less each ``u_a``."""

        def location(u: Floats) -> Floats:
            u -= u.max(axis=0)
            return np.where(u > -np.inf, self.generator.log_sum(u) - u, np.nan)

        return GumbelLaw(by_block(location, u.shape[-1], u), self.delta)

    def conditional_means(self, u: Floats, chosen: Ints) -> Floats:
        """Return ``E[ε_j | s] = S − u_j − ∫_0^∞ P_s(u + t e_j) dt / P_s(u)``, by quadrature."""

        def block(u: Floats, chosen: Ints) -> Floats:
            u -= u.max(axis=0)
            log_shares = self.generator.log_shares(u)
            unresolved = self.generator.unresolved(u, log_shares)
            _refuse_lost("conditional_means", u, np.take_along_axis(unresolved, chosen, axis=0))
            tying = u.copy()
            for j in range(len(u)):
                lost = np.flatnonzero(chosen[0] != j)
                if len(lost):
                    tying[j, lost] = self._mean_tying_utility(u[:, lost], chosen[0, lost], j)
            return self.generator.log_sum(u) - tying + self.delta * np.euler_gamma

        return by_block(block, self._width, u, chosen)

    def _mean_tying_utility(self, u: Floats, chosen: Ints, j: int) -> Floats:
        """Return ``u_j + ∫ P_s(u + t e_j) dt / P_s(u)`` for each case, whose choice is s.

        It is the mean utility at which j would have tied with s, and has a limit where j is not on
        offer.
        """
        generator, cases = self.generator, np.arange(len(chosen))
        # The utilities at which j draws level with each alternative.
        levels = u + (generator.locations - generator.locations[j])[:, None]
        start = np.maximum(u[j], levels[chosen, cases] - _MARGIN * self.delta)
        stop = levels.max(axis=0) + _MARGIN * self.delta

        def moved(owners: Ints, x: Floats) -> Floats:
            """Return the utilities of some cases, with x in place of j's."""
            return np.where(np.arange(len(u))[:, None] == j, x, u[:, owners])

        lost = generator.out_of_reach(moved(cases, stop))[chosen[None], cases]
        _refuse_lost("conditional_means", u, lost)
        base = generator.log_shares(u, chosen[None])[0]

        def sample(intervals: Intervals) -> _Samples:
            length = intervals.right - intervals.left
            x = intervals.left + length * _RULE.points[:, None]
            owners = np.tile(intervals.owner, len(_RULE.points))
            log_share = generator.log_shares(moved(owners, x.ravel()), chosen[None, owners])[0]
            ratio = np.exp(log_share - base[owners]).reshape(x.shape) * length
            return _Samples(_RULE.weights @ ratio, _RULE.error(ratio) / self.delta)

        # The integrand bends where j draws level with another alternative, so cut it there.
        cuts = np.sort(np.clip(np.vstack([start, levels, stop]), start, stop), axis=0).T
        owner, k = np.nonzero(cuts[:, 1:] > cuts[:, :-1])
        intervals = Intervals(owner, cuts[owner, k], cuts[owner, k + 1])
        intervals, samples = refine_intervals(
            intervals, sample, lambda _, samples: samples.error, _TOLERANCE, 8 * len(u)
        )
        error = intervals.by_owner(samples.error, len(cases)).max()
        if not error <= _ACCEPTABLE:
            warn_of_inaccuracy(
                "Conditional means may be off, because rounding in generator(y) hides the "
                "probability of a rare choice. Write it without subtraction.",
                f"The error is about {error:.0e} times delta.",
            )
        return start + intervals.by_owner(samples.value, len(cases))

    def invert(self, log_shares: Floats) -> Floats:
        """Solve for the utilities by Newton's method."""
        generator = self.generator

        def within_reach(u: Floats) -> Floats:
            return np.where(generator.out_of_reach(u), -np.inf, generator.log_shares(u))

        def block(target: Floats) -> Floats:
            # From level utilities the odds widen in stages, so that no step flies out of reach.
            u = np.where(target > -np.inf, -generator.locations[:, None], -np.inf)
            noise = np.full(target.shape[1], 1e-9)
            for part in (1 / 16, 1 / 4, 1):
                u = solve_for_utilities(
                    within_reach, generator.log_jacobian, u, part * target, noise
                )
            return u

        return by_block(block, self._width, log_shares)

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        raise NotImplementedError(
            "CustomGEV cannot give rvs, because a generating function alone yields no exact draws "
            "of the shocks. To simulate choices, draw from probabilities(u). NestedGEV and "
            "CrossNestedGEV have rvs."
        )


def _refuse_lost(method: str, u: Floats, lost: Bools) -> None:
    """Refuse the first case of ``u`` (J, case) in which some probability is marked as ``lost``."""
    cases = np.nonzero(lost)[1]
    if len(cases):
        raise ValueError(
            f"CustomGEV cannot give {method} where utilities are as far apart as "
            f"{brief(u[:, cases[0]])}, because the least probabilities are lost to underflow "
            "or rounding in the generator. Treat negligible alternatives as not on offer."
        )
