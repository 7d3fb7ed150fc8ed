"""Independent Gumbel shocks."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from gevlogit._types import Floats
from gevlogit.shocks._arguments import as_finite, as_positive, brief
from gevlogit.shocks._base import Shocks
from gevlogit.shocks._flow import Network
from gevlogit.shocks._gev import GEVFormulas
from gevlogit.shocks._graph import Graph, Node


class Gumbel(Shocks):
    """Independent Gumbel (type I extreme value) shocks: the multinomial logit.

    ``P_a ∝ exp((u_a + μ_a)/σ)`` and ``S = σ (ln Σ_a exp((u_a + μ_a)/σ) + γ)``.

    Parameters
    ----------
    sigma : float
        The scale σ.
    loc : float or array_like of shape (J,)
        The location μ of every shock, or of each. ``loc=-sigma * np.euler_gamma`` gives shocks of
        mean zero. With one number the distribution serves any number of alternatives.

    Examples
    --------
    >>> from gevlogit.shocks import Gumbel
    >>> Gumbel(sigma=0.5).probabilities([[0.0, 1.0], [2.0, 2.0]]).round(4)
    array([[0.1192, 0.8808],
           [0.5   , 0.5   ]])
    """

    def __init__(self, sigma: float = 1.0, loc: ArrayLike = 0.0) -> None:
        self._sigma, self._loc = as_positive("sigma", sigma), as_finite("loc", loc)
        if self._loc.ndim > 1 or not self._loc.size:
            raise ValueError(
                f"loc must be a number or one per alternative, not of shape {self._loc.shape}. "
                "Add locations that vary by case to u."
            )
        self.n_alternatives = len(self._loc) if self._loc.ndim else None

    @property
    def sigma(self) -> float:
        """The scale σ."""
        return self._sigma

    @property
    def loc(self) -> Floats:
        """The location of every shock, or of each."""
        return self._loc[()]

    def mean(self) -> Floats:
        return self._loc + self._sigma * np.euler_gamma

    def _formulas(self, width: int) -> GEVFormulas:
        return GEVFormulas(_flat_network(width, self._sigma, self._loc.tobytes()))

    def __repr__(self) -> str:
        return f"Gumbel(sigma={self._sigma:g}, loc={brief(self._loc)})"


@lru_cache(maxsize=16)
def _flat_network(width: int, sigma: float, loc: bytes) -> Network:
    """Cached, since a dynamic program may call with a few utilities at a time."""
    graph = Graph(width, [Node(np.arange(width))])
    return Network(graph, np.array([sigma]), np.frombuffer(loc) + np.zeros(width))
