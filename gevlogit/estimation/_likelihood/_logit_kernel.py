"""The `Kernel` of a logit without nests, which is twice as fast as `_nested_kernel`'s.

Its rows are each choice's rivals. With u a rival's utility less that of the chosen alternative,

    P = exp(u) / t,    t = 1 + Σ exp(u) over a choice's rivals,    L = Π 1/t over the choices.

With x the slope of u, the gradient of ln L is −Σ P x, and its Hessian is −Σ P x x′ + Σ x̄ x̄′, where
x̄ is a choice's Σ P x. So the chosen row costs nothing, and L takes one logarithm a node.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Floats
from gevlogit.estimation._likelihood._node_products import NodeHessian, UtilitySlopes

#: The utility of a rival that is mere padding. Its exponential vanishes beside 1, and is quicker to
#: compute than one that underflows.
PADDING = -50.0


class LogitKernel:
    """``utilities`` computes u afresh, as (rival, choice, observation, node)."""

    def __init__(self, utilities: Callable[[], Floats]) -> None:
        #: u, then exp u, and at last −P.
        self._odds = utilities()
        if (terms := self._directly()) is None:
            self._odds = utilities()
            terms = self._from_the_best()
        self._totals, self.log_p = terms

    def _directly(self) -> tuple[Floats, Floats] | None:
        """Compute t and ln L, with one logarithm a node if it can. Return None if t overflows."""
        odds = np.exp(self._odds, out=self._odds)
        totals = np.add(odds[0], 1.0, out=_scratch.empty(*odds.shape[1:]))
        for rival in odds[1:]:
            totals += rival
        product = totals.prod(axis=0)
        if product.max() < np.inf:
            return totals, np.negative(np.log(product, out=product), out=product)
        if totals.max() < np.inf:
            return totals, -np.log(totals).sum(axis=0)
        return None

    def _from_the_best(self) -> tuple[Floats, Floats]:
        """Compute the same for any utilities, with the odds taken against the best alternative."""
        odds = self._odds
        best = odds.max(axis=0, initial=0.0)
        odds -= best
        totals = np.exp(odds, out=odds).sum(axis=0) + np.exp(-best)
        return totals, -(best + np.log(totals)).sum(axis=0)

    @cached_property
    def in_utilities(self) -> Floats:
        """−P, in the place of the odds."""
        self._odds *= np.divide(-1.0, self._totals, out=self._totals)
        return self._odds

    @property
    def diagonal(self) -> Floats:
        return self.in_utilities

    def write_scale_slopes(self, out: Floats) -> None:
        """Do nothing, since this kernel serves only where no scale is wanted."""

    def add_squares(self, x: UtilitySlopes, hessian: NodeHessian) -> None:
        hessian.add_square(x.by_choice(self.in_utilities), x.places)
