"""The spreads whose limit of 0 is no real one, so that a search may pass through it.

Negating a column of the Cholesky factor L leaves the model as it is, because each random variable
is symmetric. So the likelihood is smooth across a diagonal entry of 0, and a singular covariance,
whose last columns are 0, is an ordinary maximum that Newton's steps reach as fast as any other. A
search ignores those limits, and at its end negates each column whose diagonal is negative.

The nodes are not symmetric, so they may put a maximum at 0 just to either side of it. A step that
would end just below 0 therefore stops there.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from gevlogit._types import Bools, Floats, Ints


@dataclass
class Mirrors:
    """Sets of coordinates that can change sign together without changing the model."""

    #: Each set's diagonal entry, as a place in x. It is reported as 0 or more.
    diagonals: Ints
    #: (set, coordinate): the members. No coordinate is in two sets.
    columns: Bools
    #: A step stops at 0 if it would pass it by fewer standard errors than this.
    reach: float

    def within(self, moving: Bools) -> Mirrors:
        """Return the sets whose coordinates are all ``moving``."""
        kept = ~self.columns[:, ~moving].any(axis=1)
        return Mirrors(self.diagonals[kept], self.columns[kept], self.reach)

    def signs(self, x: Floats) -> Floats:
        """Return the factor, 1 or −1, on each coordinate of x that leaves no diagonal negative."""
        return np.where(self.columns[x[self.diagonals] < 0].any(axis=0), -1.0, 1.0)

    def stopped_short(self, x: Floats, target: Floats, cov_factor: Floats) -> Floats:
        """Return the point nearest to ``target`` at which no diagonal of x has only just passed 0.

        Distance is measured by the information, whose inverse is CC′ for the ``cov_factor`` C. So
        if the target maximises a quadratic model, the result maximises it under those limits.
        """
        rows, ends = cov_factor[self.diagonals], target[self.diagonals]
        errors = np.linalg.norm(rows, axis=1)
        is_limit = (x[self.diagonals] >= 0) & (errors > 0)
        is_limit[is_limit] = ends[is_limit] > -self.reach * errors[is_limit]
        if not (ends[is_limit] < 0).any():
            return target
        # With A the limits' rows, the point is target + CA′λ, and the Lagrange multipliers λ ≥ 0
        # minimise λ′AA′λ / 2 + λ′ends.
        rows, ends = rows[is_limit] / errors[is_limit, None], ends[is_limit] / errors[is_limit]
        multipliers = optimize.nnls(rows.T, -np.linalg.pinv(rows) @ ends)[0]
        point = target + cov_factor @ (multipliers @ rows)
        point[self.diagonals[is_limit][multipliers > 0]] = 0.0
        return point
