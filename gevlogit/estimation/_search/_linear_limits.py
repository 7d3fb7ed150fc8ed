"""The linear limits that a search keeps to, and how near to them one step may go."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from gevlogit._types import Bools, Floats
from gevlogit.specification._nesting import ZERO_WEIGHT

#: A slack below this share of its terms' size is rounding.
_ROUNDING = 1e-11
#: One step covers at most this share of the way to a floor or an edge, where the model is poor.
_APPROACH = 0.8
#: From this near, a step may land on the floor or the edge.
_NEAR_FLOOR = 2e-4
_NEAR_EDGE = 1e-3
#: A weight enters as its power by a scale. Under a small scale that is far from 0 even where the
#: weight begins to count as 0, so the likelihood has a cliff there. A weight that comes this near
#: stops on the brink, and goes on to 0 only if that is no worse.
_NEAR_CLIFF = 1e-10
_BRINK = 1.2 * ZERO_WEIGHT


@dataclass
class LinearLimits:
    """The limits ``rows @ x ≥ levels``, where ``rows`` is (limit, coordinate)."""

    rows: Floats
    levels: Floats
    #: The limits that keep a nest's scale just above 0.
    floors: Bools
    #: The limits at which a weight or a spread is 0. The slope there is infinite or zero.
    edges: Bools

    @classmethod
    def none(cls, size: int) -> LinearLimits:
        """Return no limits, on ``size`` coordinates."""
        return cls(np.zeros((0, size)), np.zeros(0), np.zeros(0, bool), np.zeros(0, bool))

    def slack(self, x: Floats) -> Floats:
        """Return how far x is inside each limit, which is exactly 0 if that is only rounding."""
        slack = self.rows @ x - self.levels
        size = np.abs(self.rows) @ np.abs(x) + np.abs(self.levels)
        rounding = np.where(self.edges, 1.01 * _BRINK, _ROUNDING * size)
        return np.where(np.abs(slack) <= rounding, 0.0, slack)

    def take(self, kept: Bools) -> LinearLimits:
        """Return some of the limits."""
        return LinearLimits(self.rows[kept], self.levels[kept], self.floors[kept], self.edges[kept])

    def affected_by(self, moving: Bools) -> LinearLimits:
        """Return the limits that involve some of the ``moving`` coordinates."""
        return self.take(np.count_nonzero(self.rows[:, moving], axis=1) > 0)

    def nearest_point(self, x: Floats, basis: Floats) -> Floats | None:
        """Return the ``x + basis @ s`` with the shortest s that keeps the limits, if any does.

        This is least-distance programming (Lawson and Hanson, *Solving Least Squares Problems*,
        chapter 23), in the unit of the greatest violation.
        """
        slack = self.slack(x)
        if (slack >= 0).all():
            return x
        rows = self.rows @ basis
        norms = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
        violation = (-slack / norms).max()
        system = np.vstack([rows.T / norms, np.maximum(-slack / norms / violation, -1e6)])
        target = np.arange(len(system)) == len(system) - 1
        residual = system @ optimize.nnls(system, target)[0] - target
        if abs(residual[-1]) < 1e-12:
            return None
        return x - basis @ residual[:-1] * violation / residual[-1]

    def allowed_share(self, slack: Floats, change: Floats) -> float:
        """Return the share of a step that may be taken, from the ``change`` in each ``slack``."""
        is_far = (self.floors & (slack > _NEAR_FLOOR)) | (self.edges & (slack > _NEAR_EDGE))
        room = np.where(is_far, _APPROACH * slack, slack)
        room = np.where(self.edges & (slack < _NEAR_CLIFF), slack - _BRINK, room)
        crossed = (-change > room) & (slack > 0)
        return float((room[crossed] / -change[crossed]).min(initial=1.0))
