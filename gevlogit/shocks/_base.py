"""The interface that every distribution of the shocks offers.

`Shocks` is what users see: it checks their arguments and holds the documentation. The work is done
by a `Formulas`, which the package's own code calls directly on arrays that it knows to be valid.
A new distribution is a subclass of each.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from gevlogit._errors import check_whole_number
from gevlogit._limits import check_cells
from gevlogit._types import Floats, Ints
from gevlogit.shocks._arguments import (
    SUM_TOLERANCE,
    as_by_alternative,
    as_not_negative,
    as_utilities,
    as_utility_derivative,
    locate,
    with_choices,
)
from gevlogit.shocks._arrays import COPIES, by_block, check_result, check_work, log
from gevlogit.shocks._laws import Law


class Shocks(ABC):
    """The joint distribution of the shocks ε, for a chooser who takes the largest ``u + ε``.

    Utilities ``u`` have shape ``(..., J)``, with any leading axes, and ``-np.inf`` marks an
    alternative that is not on offer. Use this class for ``isinstance`` and annotations; its
    subclasses in this package are the distributions.

    Attributes
    ----------
    n_alternatives : int or None
        J, or None if the distribution serves any number of alternatives.

    Examples
    --------
    >>> import gevlogit as gl
    >>> isinstance(gl.shocks.Gumbel(), gl.shocks.Shocks)
    True
    """

    n_alternatives: int | None

    def probabilities(self, u: ArrayLike) -> Floats:
        """Choice probabilities, ``P_a = ∂S/∂u_a``, of shape ``(..., J)``.

        Examples
        --------
        >>> from gevlogit.shocks import Gumbel
        >>> Gumbel().probabilities([0.0, 1.0, -float("inf")]).round(4)
        array([0.2689, 0.7311, 0.    ])
        """
        formulas, u = self._read(u)
        return formulas.probabilities(u)

    def log_probabilities(self, u: ArrayLike) -> Floats:
        """``ln P_a``, accurate both where ``P_a`` underflows and where it rounds to one.

        Examples
        --------
        >>> from gevlogit.shocks import Gumbel
        >>> Gumbel().log_probabilities([0.0, -50.0])
        array([-1.92874985e-22, -5.00000000e+01])
        """
        formulas, u = self._read(u)
        check_work(u.shape)
        return _exact_near_one(formulas.log_probabilities(u))

    def jacobian(self, u: ArrayLike) -> Floats:
        """``∂P_a/∂u_b`` at ``[..., a, b]``. It is symmetric, being the Hessian of the surplus.

        Examples
        --------
        >>> from gevlogit.shocks import Gumbel
        >>> Gumbel().jacobian([0.0, 0.0])
        array([[ 0.25, -0.25],
               [-0.25,  0.25]])
        """
        formulas, u = self._read(u)
        check_result((*u.shape, u.shape[-1]))
        return formulas.jacobian(u)

    def surplus(self, u: ArrayLike) -> Floats:
        """The expected maximum utility, ``S = E[max_a (u_a + ε_a)]``, of shape ``(...)``.

        Euler's constant is included. Where nothing is on offer S is −∞.

        Examples
        --------
        >>> from gevlogit.shocks import Gumbel
        >>> print(Gumbel().surplus([0.0, 0.0]).round(4))  # ln 2 + γ
        1.2704
        """
        formulas, u = self._read(u, allow_empty=True)
        return formulas.surplus(u)

    def surplus_derivatives(
        self, u: ArrayLike, du: ArrayLike, d2u: ArrayLike = 0.0
    ) -> tuple[Floats, Floats]:
        """The first two derivatives of the surplus along a state x.

        ``S' = Σ_a P_a u_a'`` and ``S'' = Σ_a P_a u_a'' + Σ_a Σ_b u_a' (∂P_a/∂u_b) u_b'``.

        Parameters
        ----------
        u, du, d2u : array_like
            Utilities and their first and second derivatives in x, which broadcast together.
            Derivatives of alternatives that are not on offer are ignored.

        Returns
        -------
        first, second : ndarray of shape (...)

        Examples
        --------
        >>> from gevlogit.shocks import Gumbel
        >>> print(*Gumbel().surplus_derivatives([0.0, 0.0], [1.0, 0.0]))
        0.5 0.25
        """
        formulas, u = self._read(u)
        du, d2u = as_utility_derivative("du", du, u), as_utility_derivative("d2u", d2u, u)
        check_work(np.broadcast_shapes(du.shape, d2u.shape))
        shares = formulas.probabilities(u)
        first = np.vecdot(shares, du)
        # The Jacobian's rows sum to zero, so centring changes nothing but the rounding.
        centred = du - first[..., None]
        moved = formulas.probability_derivative(u, centred)
        second = np.vecdot(shares, d2u) + np.vecdot(centred, moved)
        return np.broadcast_to(first, second.shape).copy()[()], second

    def selection(self, u: ArrayLike) -> Floats:
        """Selection terms ``E[ε_a | a is chosen]``, of shape ``(..., J)``.

        In the GEV family they equal ``S − u_a``. They are NaN for an alternative that cannot be
        chosen.

        Examples
        --------
        >>> from gevlogit.shocks import Gumbel
        >>> Gumbel().selection([0.0, 1.0]).round(4)  # γ − ln P
        array([1.8905, 0.8905])
        """
        formulas, u = self._read(u)
        check_work(u.shape)
        return formulas.selection(u)

    def conditional_means(self, u: ArrayLike, chosen: ArrayLike) -> Floats:
        """The mean of every shock given the choice, ``E[ε_j | s is chosen]``.

        In the GEV family this is ``S − u_j − ∫_0^∞ P_s(u + t e_j) dt / P_s(u)`` for ``j ≠ s``.

        Parameters
        ----------
        u : array_like of shape (..., J)
        chosen : int or array_like of int
            The position s of the chosen alternative. It broadcasts with the leading axes of ``u``.

        Returns
        -------
        ndarray of shape (..., J)
            An alternative that is not on offer still has a shock, and its entry is that shock's
            mean given the choice among the others: the limit as ``u_j`` falls to −∞. It equals
            ``E[ε_j]`` if the shock is independent of those on offer.

        Examples
        --------
        >>> from gevlogit.shocks import Gumbel
        >>> Gumbel().conditional_means([0.0, 1.0, -float("inf")], 1).round(4)
        array([0.0941, 0.8905, 0.5772])
        """
        formulas, u = self._read(u)
        return formulas.conditional_means(*with_choices(u, chosen))

    def max_utility(self, u: ArrayLike) -> Law:
        """The law of ``max_a (u_a + ε_a)``, of shape ``(...)``.

        In the GEV family it is Gumbel with scale δ and mean S, whichever alternative wins.

        Examples
        --------
        >>> from gevlogit.shocks import Gumbel
        >>> print(Gumbel().max_utility([0.0, 0.0]).cdf(0.0).round(4))  # exp(−2)
        0.1353
        """
        formulas, u = self._read(u)
        check_work(u.shape)
        return formulas.max_utility(u.copy())

    def winning_shock(self, u: ArrayLike) -> Law:
        """The law of ``ε_a`` given that a is chosen, for every a, of shape ``(..., J)``.

        Its mean is the selection term. It gives NaN for an alternative that cannot be chosen.

        Examples
        --------
        >>> from gevlogit.shocks import Gumbel
        >>> Gumbel().winning_shock([0.0, 1.0]).ppf(0.5).round(4)
        array([1.6798, 0.6798])
        """
        formulas, u = self._read(u)
        check_work(u.shape)
        return formulas.winning_shock(u.copy())

    def invert(self, probabilities: ArrayLike) -> Floats:
        """The utilities u that solve ``P(u) = probabilities``.

        They are unique up to a constant, which is set so that the first alternative with a
        positive probability has utility 0. A probability of zero gives −∞.

        Examples
        --------
        >>> from gevlogit.shocks import Gumbel
        >>> Gumbel().invert([0.25, 0.75, 0.0]).round(4)
        array([0.    , 1.0986,   -inf])
        """
        name = "probabilities"
        shares = as_by_alternative(name, probabilities, self.n_alternatives)
        check_work(shares.shape)
        shares = as_not_negative(name, shares)
        total = shares.sum(axis=-1)
        bad = np.abs(total - 1) > SUM_TOLERANCE
        if bad.any():
            raise ValueError(
                f"{locate(name, bad)} must sum to 1 over the last axis, not {total[bad][0]:.8g}. "
                "Include every alternative, an outside option too, and divide by the sum."
            )
        u = self._formulas(shares.shape[-1]).invert(log(shares / total[..., None]))
        return u - np.take_along_axis(u, (shares > 0).argmax(axis=-1)[..., None], axis=-1)

    def cdf(self, eps: ArrayLike) -> Floats:
        """The joint c.d.f. ``Pr(ε_a ≤ eps_a for every a)``. An entry of +∞ leaves a shock free.

        Examples
        --------
        >>> from gevlogit.shocks import Gumbel
        >>> print(Gumbel().cdf([0.0, float("inf")]).round(4))
        0.3679
        """
        eps = as_by_alternative("eps", eps, self.n_alternatives)
        check_work(eps.shape)
        if np.isnan(eps).any():
            raise ValueError(f"{locate('eps', np.isnan(eps))} is NaN. Use np.inf for no limit.")
        return self._formulas(eps.shape[-1]).cdf(eps)

    def rvs(
        self,
        size: int | tuple[int, ...] = (),
        *,
        seed: int | np.random.Generator | None = None,
        n_alternatives: int | None = None,
    ) -> Floats:
        """Exact, independent draws of the vector of shocks.

        Parameters
        ----------
        size : int or tuple of int
            The leading shape: the result has shape ``(*size, J)``.
        seed : int or numpy.random.Generator, optional
        n_alternatives : int, optional
            J, for a distribution that serves any number of alternatives. If neither says what J
            is, ``size`` is the whole shape, as in SciPy.

        Examples
        --------
        >>> from gevlogit.shocks import Gumbel, NestedGEV
        >>> NestedGEV([0, [1, 2]], 0.5).rvs(1000, seed=0).shape
        (1000, 3)
        >>> Gumbel().rvs(1000, seed=0, n_alternatives=3).shape
        (1000, 3)
        """
        lengths = size if isinstance(size, Iterable) else [size]
        shape = tuple(check_whole_number("size", length, 0) for length in lengths)
        width = self.n_alternatives
        if n_alternatives is not None:
            if width not in (None, check_whole_number("n_alternatives", n_alternatives, 1)):
                raise ValueError(
                    f"n_alternatives is {n_alternatives}, but this distribution has {width}."
                )
            width = n_alternatives
        held = (COPIES, *shape, width or 1)
        check_cells("The draws, with their working copies,", held, "Draw them in several lots.")
        draws = self._formulas(width or 1).draw(np.random.default_rng(seed), math.prod(shape))
        return draws.reshape(shape if width is None else (*shape, width))[()]

    @abstractmethod
    def mean(self) -> Floats:
        """``E[ε_j]``, of shape ``(J,)``; one number if the distribution serves any J.

        Examples
        --------
        >>> from gevlogit.shocks import Gumbel
        >>> Gumbel(loc=[0.0, 1.0]).mean().round(4)
        array([0.5772, 1.5772])
        """

    @abstractmethod
    def _formulas(self, width: int) -> Formulas:
        """Return the formulas for ``width`` alternatives."""

    def _read(self, u: ArrayLike, allow_empty: bool = False) -> tuple[Formulas, Floats]:
        """Check the utilities, and return the formulas for their width together with them."""
        u = as_utilities(u, self.n_alternatives, allow_empty)
        return self._formulas(u.shape[-1]), u


class Formulas(ABC):
    """The formulas behind `Shocks` for a set number of alternatives, which other packages call.

    Each method means what its namesake in `Shocks` does, but checks nothing. Utilities are valid
    arrays (..., J), and are left unchanged.
    """

    @abstractmethod
    def probabilities(self, u: Floats) -> Floats:
        """Return P as (..., J), with zeros where nothing is on offer."""

    @abstractmethod
    def log_probabilities(self, u: Floats) -> Floats:
        """Return ln P as (..., J)."""

    def probability_derivative(self, u: Floats, du: Floats) -> Floats:
        """Return ``Σ_b (∂P_a/∂u_b) du_b`` as (..., J), the sum being over those on offer."""

        def block(u: Floats, du: Floats) -> Floats:
            return np.einsum("nab,bn->an", self.jacobian(u.T), np.where(u > -np.inf, du, 0.0))

        return by_block(block, u.shape[-1] ** 2, u, du)

    @abstractmethod
    def jacobian(self, u: Floats) -> Floats:
        """Return ``∂P_a/∂u_b`` at [..., a, b]."""

    @abstractmethod
    def surplus(self, u: Floats) -> Floats:
        """Return the expected maximum utility as (...)."""

    @abstractmethod
    def selection(self, u: Floats) -> Floats:
        """Return ``E[ε_a | a is chosen]`` as (..., J)."""

    @abstractmethod
    def conditional_means(self, u: Floats, chosen: Ints) -> Floats:
        """Return ``E[ε_j | chosen]`` as (..., J), for chosen positions (..., 1)."""

    @abstractmethod
    def max_utility(self, u: Floats) -> Law:
        """Return the distributions (...) of the maximum utility."""

    @abstractmethod
    def winning_shock(self, u: Floats) -> Law:
        """Return the distributions (..., J) of each shock given that its alternative is chosen."""

    @abstractmethod
    def invert(self, log_shares: Floats) -> Floats:
        """Return utilities (..., J), at any level, whose log probabilities are ``log_shares``."""

    @abstractmethod
    def log_cdf(self, eps: Floats) -> Floats:
        """Return ln F(eps) as (...), which keeps the digits of ``1 − F`` in the upper tail."""

    def cdf(self, eps: Floats) -> Floats:
        """Return the joint c.d.f. F at limits (..., J), which may be infinite."""
        with np.errstate(under="ignore", over="ignore"):
            return np.exp(self.log_cdf(eps))

    @abstractmethod
    def cdf_gradient(self, eps: Floats) -> Floats:
        """Return ``∂F/∂eps_j`` as (..., J)."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        """Return draws of the shocks as (n, J)."""


def formulas_of(shocks: Shocks, width: int) -> Formulas:
    """Return the unchecked formulas of a distribution, for ``width`` alternatives."""
    return shocks._formulas(width)  # noqa: SLF001 (hidden from users)


def _exact_near_one(log_shares: Floats) -> Floats:
    """Recompute a dominant log probability as ``log1p(−Σ others)`` (Foltyn 2022, appendix B).

    Takes and returns (..., J).
    """
    dominant = log_shares > -0.5
    with np.errstate(under="ignore"):
        rest = np.where(dominant, 0.0, np.exp(log_shares)).sum(axis=-1, keepdims=True)
        return np.where(dominant, 0.0 + np.log1p(-np.minimum(rest, 0.5)), log_shares)
