"""The generalised extreme value (GEV) family, on arrays.

Everything follows from the log-sum ``δ ln U``. The maximum utility is Gumbel with that location
and the scale δ, whichever alternative wins. Its mean is the surplus ``S = δ (ln U + γ)``, and the
probabilities are the gradient of S (McFadden 1978). A pass over the graph of nests gives both.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from gevlogit._types import Bools, Floats, Ints
from gevlogit.shocks._arguments import as_utilities
from gevlogit.shocks._arrays import batches, by_block, with_diagonal
from gevlogit.shocks._base import Formulas, Shocks
from gevlogit.shocks._conditional_means import means_given
from gevlogit.shocks._inversion import invert_graph
from gevlogit.shocks._laws import GumbelLaw, Law
from gevlogit.shocks._nest_graph import LOWEST, NestGraph, NestParameters
from gevlogit.shocks._nest_pass import NestPass, utility_slopes
from gevlogit.shocks._one_case import OneCase

#: For one case, `OneCase` is quicker than a `NestPass` up to so many edges for each level.
_FEW_EDGES = 65
#: Without nests it is the quicker only up to so many alternatives.
_FEW_ALTERNATIVES = 32
#: It keeps a sum positive where nothing is on offer, and is lost beside the best's term of 1.
_TINY = 1e-300


class LogSumFormulas(Formulas):
    """The formulas that hold because the maximum utility is Gumbel, whichever alternative wins."""

    delta: float

    def surplus(self, u: Floats) -> Floats:
        return self.max_utility(u).mean()

    def selection(self, u: Floats) -> Floats:
        """Return ``E[ε_a | a is chosen] = S − u_a``."""
        return self.winning_shock(u).mean()

    def log_cdf(self, eps: Floats) -> Floats:
        """Return ``ln F(eps) = −U``, with U taken at the utilities ``−eps``."""
        u, possible = _limits_as_utilities(eps)
        return np.where(possible, -np.exp(self.surplus(u) / self.delta - np.euler_gamma), -np.inf)

    def cdf_gradient(self, eps: Floats) -> Floats:
        """Return the density of ``max(ε − eps)`` at 0, shared out by which shock is largest."""
        u, possible = _limits_as_utilities(eps)
        density = np.where(possible, self.max_utility(u).pdf(0.0), 0.0)
        return density[..., None] * self.probabilities(u)


class GEVFormulas(LogSumFormulas):
    """The formulas of a graph of nests."""

    def __init__(self, parameters: NestParameters) -> None:
        self.parameters, self.graph, self.delta = parameters, parameters.graph, parameters.delta

    def from_pass(
        self, read: Callable[..., Floats], u: Floats, *others: Floats | Ints, width: int = 0
    ) -> Floats:
        """Make a `NestPass` for each block of cases, and return what ``read`` takes from it.

        ``read(nest_pass, *others)`` has the cases last, as in `by_block`. ``width`` is the numbers
        that it holds for a case, if those are more than the graph's edges.
        """

        def block(u: Floats, *others: Floats | Ints) -> Floats:
            return read(NestPass(self.parameters, u), *others)

        return by_block(block, max(width, self.graph.n_edges), u, *others)

    @cached_property
    def _one_case(self) -> OneCase | None:
        """The formulas for a single case, if the graph is small enough for them to pay."""
        most = _FEW_ALTERNATIVES if self.graph.is_flat else _FEW_EDGES * len(self.graph.levels)
        return OneCase(self.parameters) if self.graph.n_edges <= most else None

    def _log_sum(self, u: Floats) -> Floats:
        """Return δ ln U as (...)."""
        if u.size == u.shape[-1] and self._one_case:
            log_sum = self._one_case.log_sum(u.ravel().tolist())
            return np.array(log_sum, ndmin=u.ndim - 1)[()]
        if self.graph.is_flat:
            return by_block(self._logit_log_sum, u.shape[-1], u)
        return self.from_pass(NestPass.log_sum, u)

    def surplus(self, u: Floats) -> Floats:
        return self._log_sum(u) + self.delta * np.euler_gamma

    def probabilities(self, u: Floats) -> Floats:
        if u.size == u.shape[-1] and self._one_case:
            return np.array(self._one_case.probabilities(u.ravel().tolist()), ndmin=u.ndim)
        if self.graph.is_flat:
            return by_block(self._logit_shares, u.shape[-1], u)
        return self.from_pass(NestPass.probabilities, u)

    def _exponentiate(self, u: Floats) -> tuple[Floats, Floats]:
        """Turn a multinomial logit's u (J, case) into exp((u + shift − best) / δ), in place.

        Returns the best, and the sum of those terms. That is half the work of a `NestPass`.
        """
        best = np.maximum.reduce(u)
        u -= np.maximum(best, LOWEST)
        if self.parameters.is_shifted:
            u += self.parameters.shifts[:, None]
            best_shifted = np.maximum.reduce(u)
            u -= np.maximum(best_shifted, LOWEST)
            best += best_shifted
        if self.delta != 1.0:
            u /= self.delta
        return best, np.add.reduce(np.exp(u, out=u), initial=_TINY)

    def _logit_log_sum(self, u: Floats) -> Floats:
        best, total = self._exponentiate(u)
        return best + self.delta * np.log(total)

    def _logit_shares(self, u: Floats) -> Floats:
        _, total = self._exponentiate(u)
        return np.multiply(u, np.reciprocal(total), out=u)

    def log_probabilities(self, u: Floats) -> Floats:
        return self.from_pass(NestPass.log_probabilities, u)

    def probability_derivative(self, u: Floats, du: Floats) -> Floats:
        def read(nest_pass: NestPass, du: Floats) -> Floats:
            direction = np.where(nest_pass.u > -np.inf, du, 0.0)
            return utility_slopes(nest_pass, direction[None], nest_pass.paths())[0]

        return self.from_pass(read, u, du, width=2 * self.graph.n_edges)

    def jacobian(self, u: Floats) -> Floats:
        """Return the Jacobian. It is symmetric, so the move of one utility gives a row."""
        width = u.shape[-1]
        alternatives = np.arange(width)

        def read(nest_pass: NestPass) -> Floats:
            paths, rows = nest_pass.paths(), []
            for batch in batches(width, paths.size):
                moves = (alternatives[batch, None] == alternatives).astype(float)
                rows.append(utility_slopes(nest_pass, moves[..., None], paths))
            return with_diagonal(rows[0] if len(rows) == 1 else np.vstack(rows))

        return self.from_pass(read, u, width=width * width)

    def conditional_means(self, u: Floats, chosen: Ints) -> Floats:
        """Return ``E[ε_j | chosen]``, in closed form without nests and else by quadrature."""
        if not self.graph.is_flat:
            return self.from_pass(lambda nest_pass, s: means_given(nest_pass, s[0]), u, chosen)
        # Without nests the integral has the closed form −P_j ln P_j / (1 − P_j), which tends to 1.
        log_shares = self.log_probabilities(u)
        # Clipping keeps the ratio finite where P_j is 0 or 1.
        safe = np.clip(log_shares, -700.0, -1e-300)
        shift = np.where(np.arange(u.shape[-1]) == chosen, -log_shares, safe / np.expm1(-safe))
        return self.parameters.shifts + self.delta * (np.euler_gamma + shift)

    def max_utility(self, u: Floats) -> Law:
        return GumbelLaw(self._log_sum(u), self.delta)

    def winning_shock(self, u: Floats) -> Law:
        """Return the distributions of the maximum utility less each ``u_a``."""

        def location(nest_pass: NestPass) -> Floats:
            log_sum, u = nest_pass.inclusive_values[-1], nest_pass.u
            return np.where(u > -np.inf, log_sum - u, np.nan)

        return GumbelLaw(self.from_pass(location, u), self.delta)

    def invert(self, log_shares: Floats) -> Floats:
        """Solve for the utilities, in closed form if no nests overlap."""
        width = self.graph.n_edges
        if not self.graph.is_tree:
            # Newton's method holds a Jacobian, and the shares within the nests that give it.
            n_alternatives = log_shares.shape[-1]
            width += n_alternatives * (n_alternatives + 2 * len(self.graph.nests))
        return by_block(lambda target: invert_graph(self.parameters, target), width, log_shares)

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        """Draw the shocks exactly, by `shocks_from_noise`."""
        nests = self.graph.nests
        shocks = shocks_from_noise(
            self.parameters,
            n,
            lambda k: rng.gumbel(size=(len(nests[k].leaves), n)),
            lambda _: (1.0 - rng.random(n), rng.gumbel(size=n)),
        )
        return np.ascontiguousarray(shocks.T)


class GraphGEV(Shocks):
    """Any graph, with one scale per nest (the root's last) and one shift ``σ ln W`` per edge.

    Nothing is validated. Probabilities, their derivatives and the surplus remain the model's
    formulas when a scale exceeds its parent's, though no distribution then lies behind them.
    """

    n_alternatives: int

    def __init__(self, graph: NestGraph, scales: ArrayLike, shifts: ArrayLike) -> None:
        self.n_alternatives = graph.n_leaves
        scales, shifts = np.array(scales, dtype=float), np.array(shifts, dtype=float)
        self._gev = GEVFormulas(NestParameters(graph, scales, shifts))

    def _formulas(self, width: int) -> Formulas:
        return self._gev

    def mean(self) -> Floats:
        # E[ε_j] is the surplus with only j on offer, at a utility of zero.
        return self._gev.parameters.solo_values()[-1] + self._gev.delta * np.euler_gamma

    def __repr__(self) -> str:
        return f"<GEV formulas for {self.n_alternatives} alternatives>"


class WithNests(GraphGEV):
    """A family with R nests, in the order of ``sigma``."""

    _sigma: Floats
    #: The number that each nest has in the graph, or −1 for a nest with no members.
    _numbers: Ints

    @property
    def sigma(self) -> Floats:
        """The scale σ_r of each nest."""
        return self._sigma

    @property
    def delta(self) -> float:
        """The overall scale δ."""
        return self._gev.delta

    def inclusive_values(self, u: ArrayLike) -> Floats:
        """``V_r = σ_r ln Σ_a W_ra exp(u_a/σ_r)`` in units of utility, of shape ``(..., R)``.

        It is −∞ for a nest with nothing on offer.

        Examples
        --------
        >>> from gevlogit.shocks import NestedGEV
        >>> NestedGEV([[0], [1, 2]], 0.5).inclusive_values([1.0, 0.0, 0.0]).round(4)
        array([1.    , 0.3466])
        """

        def read(nest_pass: NestPass) -> Floats:
            values = nest_pass.origin + nest_pass.inclusive_values[self._numbers]
            return np.where(self._numbers[:, None] < 0, -np.inf, values)

        return self._gev.from_pass(read, as_utilities(u, self.n_alternatives, allow_empty=True))

    def nest_shares(self, u: ArrayLike) -> Floats:
        """The probability ``Q(r)`` that the choice is made through nest r, of shape ``(..., R)``.

        The shares of the outermost nests, with the probabilities of the alternatives that stand
        alone, sum to one.

        Examples
        --------
        >>> from gevlogit.shocks import NestedGEV
        >>> NestedGEV([[0], [1, 2]], 0.5).nest_shares([1.0, 0.0, 0.0]).round(4)
        array([0.6578, 0.3422])
        """
        edges, used = self._gev.graph.nest_edge[self._numbers], self._numbers[:, None] >= 0
        u = as_utilities(u, self.n_alternatives)
        return self._gev.from_pass(lambda nest_pass: nest_pass.paths()[edges] * used, u)

    def within_nest_shares(self, u: ArrayLike) -> Floats:
        """The probability ``q(a|r)`` of each alternative given each nest, at ``[..., r, a]``.

        A nest with nothing on offer has a row of zeros.

        Examples
        --------
        >>> from gevlogit.shocks import NestedGEV
        >>> NestedGEV([[0], [1, 2]], 0.5).within_nest_shares([1.0, 0.0, 0.0])
        array([[1. , 0. , 0. ],
               [0. , 0.5, 0.5]])
        """
        graph = self._gev.graph

        def read(nest_pass: NestPass) -> Floats:
            return nest_pass.within_nests()[self._numbers] * (self._numbers >= 0)[:, None, None]

        u = as_utilities(u, self.n_alternatives)
        return self._gev.from_pass(read, u, width=len(graph.nests) * graph.n_leaves)


def _limits_as_utilities(eps: Floats) -> tuple[Floats, Bools]:
    """Restate the event ``ε ≤ eps`` as "the maximum of ``ε − eps`` is below zero".

    Returns the utilities ``−eps``, and marks the cases that are possible: those with no limit of
    −∞.
    """
    impossible = eps == -np.inf
    return np.where(impossible, 0.0, -eps), ~impossible.any(axis=-1)


def shocks_from_noise(
    parameters: NestParameters,
    n_cases: int,
    of_members: Callable[[int], Floats],
    of_nest: Callable[[int], tuple[Floats, Floats]],
) -> Floats:
    """Make exact draws of the shocks, as (alternative, case), from independent random numbers.

    A nest's members share a term made from a positive stable variable, whose index is the nest's
    scale over its parent's, and each member adds a Gumbel of its own. An alternative's shock is the
    largest over the nests that hold it.

    Parameters
    ----------
    of_members : callable
        Takes a nest's number, and returns a standard Gumbel for each of its alternatives, as
        (member, case).
    of_nest : callable
        Takes a nest's number, and returns a uniform and a standard Gumbel for each case.
    """
    shocks = np.full((parameters.graph.n_leaves, n_cases), -np.inf)
    pending = [(len(parameters.graph.nests) - 1, np.zeros(n_cases))]
    while pending:
        k, shared = pending.pop()
        nest, scale = parameters.graph.nests[k], parameters.scales[k]
        members = scale * of_members(k) + (
            shared + parameters.shifts[parameters.graph.leaf_edges[k], None]
        )
        shocks[nest.leaves] = np.maximum(shocks[nest.leaves], members)
        for child in nest.children:
            index = parameters.scales[child] / scale
            added = scale * _log_stable(index, *of_nest(child)) if index < 1 else 0.0
            pending.append((child, shared + added))
    return shocks


def _log_stable(index: float, uniform: Floats, gumbel: Floats) -> Floats:
    """Return ``α ln Z`` for positive stable Z of index α, by the formula of Kanter (1975)."""
    angle = np.pi * uniform
    return (
        index * np.log(np.sin(index * angle))
        + (1 - index) * (np.log(np.sin((1 - index) * angle)) + gumbel)
        - np.log(np.sin(angle))
    )
