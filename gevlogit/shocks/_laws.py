"""Arrays of univariate distributions: of the maximum utility, and of a shock given that it won.

Under GEV shocks both are Gumbel. Otherwise the c.d.f. and the density come from the shocks'
formulas, and quantiles are solved for.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from gevlogit._types import Floats
from gevlogit.shocks._arguments import as_real, locate
from gevlogit.shocks._arrays import check_work, log

#: Below this standardised value Gumbel's density and c.d.f. are zero in double precision.
_GUMBEL_FLOOR = -40.0
#: Quantiles are sought within ``sinh`` of this many spreads from the centre, which is about 1e100.
_FARTHEST = 230.0


class Law(ABC):
    """An array of univariate distributions, as ``max_utility`` and ``winning_shock`` return.

    The argument of each method broadcasts with ``shape``, as for a frozen SciPy distribution.

    Attributes
    ----------
    shape : tuple of int

    Examples
    --------
    >>> from gevlogit.shocks import Gumbel
    >>> law = Gumbel().max_utility([0.0, 1.0])
    >>> law.ppf([0.05, 0.95]).round(3)
    array([0.216, 4.283])
    """

    shape: tuple[int, ...]

    def cdf(self, x: ArrayLike) -> Floats:
        """The probability of a value no greater than ``x``."""
        return self._cdf(self._argument("x", x))

    def pdf(self, x: ArrayLike) -> Floats:
        """The density at ``x``."""
        return self._pdf(self._argument("x", x))

    def ppf(self, q: ArrayLike) -> Floats:
        """The quantile of order ``q``."""
        q = self._argument("q", q)
        bad = (q < 0) | (q > 1)
        if bad.any():
            raise ValueError(f"{locate('q', bad)} must lie between 0 and 1, but is {q[bad][0]:g}.")
        return self._ppf(q)

    @abstractmethod
    def mean(self) -> Floats:
        """The expected value."""

    def _argument(self, name: str, values: ArrayLike) -> Floats:
        """Check that the argument ``name`` has no NaN, and broadcasts with the distributions."""
        array = as_real(name, values)
        if np.isnan(array).any():
            raise ValueError(f"{locate(name, np.isnan(array))} is NaN.")
        try:
            shape = np.broadcast_shapes(array.shape, self.shape)
        except ValueError:
            raise ValueError(
                f"{name} has shape {array.shape}, which does not broadcast with the laws' "
                f"{self.shape}. To try every value in every law, add trailing axes to {name}."
            ) from None
        check_work(shape)
        return array

    @abstractmethod
    def _cdf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _pdf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _ppf(self, q: Floats) -> Floats: ...

    def __repr__(self) -> str:
        return f"<Law of shape {self.shape}, with cdf, pdf, ppf and mean>"


class GumbelLaw(Law):
    """Gumbel distributions with one scale: ``F(x) = exp(−exp(−(x − location) / scale))``."""

    def __init__(self, location: Floats, scale: float) -> None:
        self._location, self._scale = location, scale
        self.shape = np.shape(location)

    def mean(self) -> Floats:
        return self._location + self._scale * np.euler_gamma

    def _standardise(self, x: Floats) -> Floats:
        return np.maximum((x - self._location) / self._scale, _GUMBEL_FLOOR)

    def _cdf(self, x: Floats) -> Floats:
        with np.errstate(under="ignore", over="ignore"):
            return np.exp(-np.exp(-self._standardise(x)))

    def _pdf(self, x: Floats) -> Floats:
        with np.errstate(under="ignore", over="ignore"):
            z = self._standardise(x)
            return np.exp(-z - np.exp(-z)) / self._scale

    def _ppf(self, q: Floats) -> Floats:
        return self._location - self._scale * log(-log(q))


class NumericalLaw(Law):
    """Distributions that are known by their c.d.f. and density, whose quantiles are solved for.

    A subclass sets ``_lower`` and ``_upper``, the ends of each support (NaN where there is no
    distribution), and says roughly where the mass lies by ``_centre`` and ``_spread``.
    """

    _centre: Floats
    _spread: float
    _lower: Floats
    _upper: Floats

    def _ppf(self, q: Floats) -> Floats:
        """Solve ``cdf(x) = q`` by Newton's method, and by bisection wherever that falters.

        The unknown is z in ``x = centre + spread · sinh z``, which brings heavy tails within reach.
        """
        z = np.zeros(np.broadcast_shapes(q.shape, self.shape))
        low, high, step = z - _FARTHEST, z + _FARTHEST, z + _FARTHEST
        moving = (q > 0) & (q < 1) & ~np.isnan(self._lower)
        while moving.any():
            x = self._centre + self._spread * np.sinh(z)
            excess = self._cdf(x) - q
            low, high = np.where(excess < 0, z, low), np.where(excess < 0, high, z)
            with np.errstate(all="ignore"):
                trial = z - excess / (self._pdf(x) * self._spread * np.cosh(z))
            # Newton's step must stay in the bracket, and be under half of the last step.
            trusted = (low <= trial) & (trial <= high) & (np.abs(trial - z) < np.abs(step) / 2)
            step = np.where(trusted, trial, (low + high) / 2) - z
            z = np.where(moving, z + step, z)
            moving &= np.abs(step) > 1e-13 * (1 + np.abs(z))
        x = np.clip(self._centre + self._spread * np.sinh(z), self._lower, self._upper)
        return np.select([q == 0, q == 1], [self._lower, self._upper], x)[()]
