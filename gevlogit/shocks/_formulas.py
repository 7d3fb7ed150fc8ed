"""The formulas of a distribution for a set number of alternatives, without checks on arguments."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from gevlogit._types import Floats, Ints
from gevlogit.shocks._laws import Law


class Formulas(ABC):
    """What lies behind `Shocks`, and what the other packages call.

    Arguments are valid arrays of shape (..., J), and are left unchanged.
    """

    @abstractmethod
    def probabilities(self, u: Floats) -> Floats:
        """Zeros where nothing is on offer."""

    @abstractmethod
    def log_probabilities(self, u: Floats) -> Floats: ...

    def probability_derivative(self, u: Floats, du: Floats) -> Floats:
        """The Jacobian times ``du``, whose entries count only where the alternative is on offer."""
        return (self.jacobian(u) * np.where(u > -np.inf, du, 0.0)[..., None, :]).sum(axis=-1)

    @abstractmethod
    def jacobian(self, u: Floats) -> Floats: ...

    @abstractmethod
    def surplus(self, u: Floats) -> Floats: ...

    @abstractmethod
    def selection(self, u: Floats) -> Floats: ...

    @abstractmethod
    def conditional_means(self, u: Floats, chosen: Ints) -> Floats:
        """``chosen`` has shape (..., 1)."""

    @abstractmethod
    def max_utility(self, u: Floats) -> Law: ...

    @abstractmethod
    def winning_shock(self, u: Floats) -> Law: ...

    @abstractmethod
    def invert(self, log_shares: Floats) -> Floats: ...

    @abstractmethod
    def log_cdf(self, eps: Floats) -> Floats:
        """The log of the joint c.d.f., which keeps the digits of ``1 − F`` in the upper tail."""

    def cdf(self, eps: Floats) -> Floats:
        with np.errstate(under="ignore", over="ignore"):
            return np.exp(self.log_cdf(eps))

    @abstractmethod
    def cdf_gradient(self, eps: Floats) -> Floats:
        """The partial derivatives of the joint c.d.f. Entries of ``eps`` may be infinite."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        """Draws of shape (n, J)."""
