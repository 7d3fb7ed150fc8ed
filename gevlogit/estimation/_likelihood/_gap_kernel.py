"""The `Kernel` of the gap between two alternatives that are members of the same nest.

With counts or shares, each of a case's rows is an observation, and all are at the same nodes. In
a nest of scale σ, their probabilities differ only by their utilities:

    ln P_j = ln P_k + y,    where y = (u_j − u_k)/σ.

So only one row of each nest, its *leader* k, needs the whole choice set. The others need y, and a
case then costs in proportion to its alternatives, and not to their square. With x the slope of
u_j − u_k, the gradient of y is (x − y ∇σ)/σ, and its Hessian h ∇σ′ + ∇σ h′, for h = (y ∇σ − x)/σ².
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gevlogit._types import Floats
from gevlogit.estimation._likelihood._node_products import NodeHessian, UtilitySlopes


class GapKernel:
    """``gaps`` is u_j − u_k, as (1, 1, observation, node).

    ``parameter`` is the number of the nest's ``scale`` among the wanted ones, if it is wanted.
    """

    def __init__(self, gaps: Floats, scale: float, parameter: int | None) -> None:
        self._shape, self._scale, self._parameter = gaps.shape, scale, parameter
        self.log_p = gaps[0, 0] / scale

    @cached_property
    def in_utilities(self) -> Floats:
        return np.full(self._shape, 1 / self._scale)

    @cached_property
    def diagonal(self) -> Floats:
        return np.zeros(self._shape)

    def write_scale_slopes(self, out: Floats) -> None:
        out.fill(0.0)
        if self._parameter is not None:
            out[self._parameter] = self.log_p / -self._scale

    def add_squares(self, x: UtilitySlopes, hessian: NodeHessian) -> None:
        if self._parameter is not None:
            h, place = x.summed(self.in_utilities / -self._scale, 1), len(x) + self._parameter
            h[-1] = self.log_p / self._scale**2
            hessian.add_cross(place, h, np.append(x.places, place))
