"""The mixing distributions: all that the package knows about each, in one class.

A random coefficient is ``transform(mean + sd · v)``. The *variable* v has mean 0 and variance 1,
and ``mean + sd · v`` is the coefficient's *index*. The transform is the identity, or ± the
exponential. See Train, *Discrete Choice Methods with Simulation*, sections 6.2 and 9.2. The manual
writes z for v. Here z is always a standard normal variable, of which v is a function.

To add a distribution, subclass `MixingDistribution` and list an instance in `DISTRIBUTIONS`. The
likelihood, willingness to pay and welfare ask these objects, and never test a name.

That serves a new shape of v. A new *transform* takes more. The likelihood's derivatives would
follow it, but names, starts, null values, changes of unit and the test for a mean of willingness to
pay know only these two: search for ``.sign``, ``log_means`` and ``log_spreads``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from gevlogit._types import Floats


class MixingDistribution(ABC):
    """The distribution of one random coefficient across choosers.

    A subclass describes v, which must be continuous and symmetric about 0. It gives `quantile` and
    `from_normal`; `support` and `tail_order` if v is bounded; and `quadrature` if its density has a
    kink.

    The tails of v must be no heavier than a normal's. Welfare under a logarithm of income assumes
    that exp(t·v) has a mean for every t, and would report a finite mean where there is none. So a
    Laplace or a logistic also needs a rule of its own in `welfare._existence`.
    """

    #: The least and the greatest value of v.
    support = (-np.inf, np.inf)
    #: Within x of an end of its support, v has a probability of the order ``x ** tail_order``.
    #: That decides whether a ratio has a mean when the coefficient's support ends at zero.
    tail_order = np.inf
    #: Whether v is standard normal. Only such coefficients can be correlated.
    is_normal = False
    #: 1 or −1 if the coefficient is that sign times exp(index); 0 if it is the index itself.
    sign = 0.0
    #: Whether this is no coefficient but a factor on all of utility, whose index has the mean 0.
    is_scale = False

    def __init__(self, name: str) -> None:
        #: As users write it in ``random=``, and as it is saved.
        self.name = name

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.support).all())

    @abstractmethod
    def quantile(self, probabilities: Floats) -> Floats:
        """Compute the quantiles of v. At 0 and 1 they are the ends of its support."""

    @abstractmethod
    def from_normal(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """Map standard normal values to v = quantile(Φ(z)). Returns v, dv/dz and d²v/dz².

        The likelihood places its nodes in z, and follows them as the parameters move.
        """

    def quadrature(self, n_nodes: int) -> tuple[Floats, Floats]:
        """Return nodes in v, and weights that add up to 1, for the mean of a smooth function."""
        z, weights = special.roots_hermitenorm(n_nodes)
        return self.from_normal(z)[0], weights / weights.sum()

    def transform(self, index: Floats) -> Floats:
        """Turn an array of indices into coefficients, in place, and return it."""
        return index

    def transform_derivatives(self, values: Floats) -> tuple[Floats, Floats] | None:
        """Return the transform's first and second derivatives where it has these values.

        None stands for those of the identity, which callers can then skip.
        """
        return None

    def mean(self, centre: Floats, variance: Floats | float) -> Floats:
        """Compute the coefficient's mean from the mean and the variance of its index."""
        return centre


class Normal(MixingDistribution):
    """A coefficient that can take any value."""

    is_normal = True

    def quantile(self, probabilities: Floats) -> Floats:
        return special.ndtri(probabilities)

    def from_normal(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        return z, np.ones(z.shape), np.zeros(z.shape)


class Lognormal(Normal):
    """A coefficient that always has one sign: ± the exponential of a normal index."""

    def __init__(self, name: str, sign: float, is_scale: bool = False) -> None:
        super().__init__(name)
        self.sign, self.is_scale = sign, is_scale

    def transform(self, index: Floats) -> Floats:
        np.exp(index, out=index)
        if self.sign < 0:
            np.negative(index, out=index)
        return index

    def transform_derivatives(self, values: Floats) -> tuple[Floats, Floats]:
        return values, values

    def mean(self, centre: Floats, variance: Floats | float) -> Floats:
        return self.sign * np.exp(centre + variance / 2)


class Bounded(MixingDistribution):
    """A variable on (−w, w) whose density is proportional to ``(w − |v|) ** (k − 1)``.

    k is the ``tail_order``: 1 gives the uniform, and 2 the triangular. Beyond |v|, the two tails
    together have the probability ``(1 − |v|/w) ** k``. The variance is ``2w² / ((k + 1)(k + 2))``,
    which sets w.
    """

    def __init__(self, name: str, tail_order: float) -> None:
        super().__init__(name)
        self.tail_order = tail_order
        self._half_width = float(np.sqrt((tail_order + 1) * (tail_order + 2) / 2))
        self.support = (-self._half_width, self._half_width)

    def quantile(self, probabilities: Floats) -> Floats:
        centred = probabilities - 0.5
        tails = 1 - 2 * np.abs(centred)
        return self._half_width * np.sign(centred) * (1 - tails ** (1 / self.tail_order))

    def from_normal(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        # v is w · (2Φ(−|z|)) ** (1/k) from the nearer end. The logarithm of Φ(−|z|) falls at the
        # normal's hazard h, and h′ = h · (h − |z|).
        power, size, side = 1 / self.tail_order, np.abs(z), np.sign(z)
        to_end = self._half_width * special.erfc(size / np.sqrt(2)) ** power
        hazard = np.sqrt(2 / np.pi) / special.erfcx(size / np.sqrt(2))
        first = power * hazard * to_end
        second = side * first * ((1 - power) * hazard - size)
        return side * (self._half_width - to_end), first, second

    def quadrature(self, n_nodes: int) -> tuple[Floats, Floats]:
        # Gauss–Legendre on each half, since the density may have a kink at 0.
        half, weights = special.roots_sh_legendre(n_nodes // 2)
        weights = np.tile(weights * (1 - half) ** (self.tail_order - 1), 2)
        return self._half_width * np.concatenate([-half, half]), weights / weights.sum()


#: The distributions that ``random=`` accepts, by name.
DISTRIBUTIONS: dict[str, MixingDistribution] = {
    distribution.name: distribution
    for distribution in (
        Normal("normal"),
        Lognormal("lognormal", sign=1.0),
        Lognormal("-lognormal", sign=-1.0),
        Bounded("triangular", tail_order=2.0),
        Bounded("uniform", tail_order=1.0),
    )
}

#: A random numeraire. Its coefficient stays −1, and the factor multiplies all of utility.
RANDOM_SCALE = Lognormal("scale", sign=1.0, is_scale=True)
