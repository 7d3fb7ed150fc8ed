"""The delta method, by central differences along the columns of a covariance factor."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gevlogit._progress import Progress
from gevlogit._types import Bools, Floats

Statistic = Callable[[Floats], Floats]

#: In standard errors, so that it suits parameters in any units.
_STEP = 1e-3


@dataclass
class Sampling:
    """Estimates whose covariance is ``root @ root.T``."""

    params: Floats
    root: Floats
    #: The parameters that must stay positive.
    positive: Bools
    #: The parameters that the data do not pin down, whose variance ``root`` leaves out.
    loose: Bools

    def slopes(self, statistic: Statistic, progress: bool | None) -> Iterator[Floats]:
        """The statistic's derivative along each column. Products of these sum to covariances."""
        guarded = self.positive & (self.params > 1e-10 * np.abs(self.root).max(initial=0, axis=1))
        with Progress("Standard errors", self.root.shape[1], progress) as bar:
            for column in self.root.T:
                step = _STEP / np.abs(column[guarded] / self.params[guarded]).max(initial=1.0)
                above, below = (statistic(self.params + h * column) for h in (step, -step))
                yield (above - below) / (2 * step)
                bar.advance()

    def unknown(self, statistic: Statistic, estimate: Floats) -> Bools:
        """The entries of the statistic that depend on a loose parameter."""
        moved = np.zeros(estimate.shape, dtype=bool)
        for k in np.flatnonzero(self.loose):
            params = self.params.copy()
            params[k] += _STEP * (abs(params[k]) or 1.0)
            moved |= np.abs(statistic(params) - estimate) > 1e-8 * np.abs(estimate)
        return moved

    def propagate(self, statistic: Statistic, progress: bool | None) -> tuple[Floats, Floats]:
        """The statistic at the estimates, and its standard errors."""
        estimate = statistic(self.params)
        variance = 0.0 * estimate
        for slope in self.slopes(statistic, progress):
            variance += slope**2
        return estimate, np.where(self.unknown(statistic, estimate), np.nan, np.sqrt(variance))
