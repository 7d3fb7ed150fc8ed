"""Laws that are known by their c.d.f. and density, and have no closed form for a quantile."""

from __future__ import annotations

import numpy as np

from gevlogit._types import Floats
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.shocks._formulas import Formulas
from gevlogit.shocks._laws import Law
from gevlogit.shocks._margins import RUNGS, Margins


class NumericalLaw(Law):
    """A law whose quantiles are found by Newton's method, with bisection when it falters."""

    _centre: Floats
    _lower: Floats
    _upper: Floats

    def __init__(self, formulas: Formulas, margins: Margins, u: Floats) -> None:
        self._formulas, self._margins, self._u = formulas, margins, u

    def _ppf(self, q: Floats) -> Floats:
        spread = self._margins.spread
        z = np.zeros(np.broadcast_shapes(q.shape, self.shape))
        low, high, step = z - RUNGS[-1], z + RUNGS[-1], z + RUNGS[-1]
        moving = (q > 0) & (q < 1) & ~np.isnan(self._lower)
        while moving.any():
            x = self._centre + spread * np.sinh(z)
            excess = self._cdf(x) - q
            low, high = np.where(excess < 0, z, low), np.where(excess < 0, high, z)
            with np.errstate(all="ignore"):
                trial = z - excess / (self._pdf(x) * spread * np.cosh(z))
            trusted = (low <= trial) & (trial <= high) & (np.abs(trial - z) < np.abs(step) / 2)
            step = np.where(trusted, trial, (low + high) / 2) - z
            z = z + step * moving
            moving &= np.abs(step) > 1e-13 * (1 + np.abs(z))
        x = np.clip(self._centre + spread * np.sinh(z), self._lower, self._upper)
        return np.select([q == 0, q == 1], [self._lower, self._upper], x)[()]


class Maximum(NumericalLaw):
    """The maximum utility, whose c.d.f. is ``F(x − u)``."""

    def __init__(self, formulas: Formulas, margins: Margins, u: Floats) -> None:
        super().__init__(formulas, margins, u)
        self.shape = u.shape[:-1]
        self._centre = (u + self._margins.median[:, 0]).max(axis=-1)
        self._lower = (u + self._margins.lower[:, 0]).max(axis=-1)
        self._upper = (u + np.where(u > -np.inf, self._margins.upper[:, 0], 0.0)).max(axis=-1)

    def mean(self) -> Floats:
        return self._formulas.surplus(self._u)

    def _limits(self, x: Floats) -> Floats:
        return np.where(self._u > -np.inf, x[..., None] - finite_or_zero(self._u), np.inf)

    def _cdf(self, x: Floats) -> Floats:
        return self._formulas.cdf(self._limits(x))

    def _pdf(self, x: Floats) -> Floats:
        return self._formulas.cdf_gradient(self._limits(x)).sum(axis=-1)
