"""A user's generating function G, evaluated within floating point's range. Cases come last.

An alternative's *depth* is how far it lies below the best, in units of δ, once each is measured
with the log-sum that it would have alone. At depth d it can add at most exp(−d) to G. Powers such
as ``y ** (1 / σ)`` underflow at a modest depth, so wide gaps between depths are narrowed before G
sees them. A log probability is a straight line in a wide gap above it, and is continued as one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from gevlogit._differences import extrapolated_derivative
from gevlogit._findings import warn_of_inaccuracy
from gevlogit._types import Bools, Floats, Ints
from gevlogit.shocks._arguments import brief
from gevlogit.shocks._arrays import finite_or_zero, log

Function = Callable[[np.ndarray], ArrayLike]

#: Across a gap this wide, the alternatives below change nothing above beyond rounding.
WIDE_GAP = 40.0
#: The least ln y that G is given.
LEAST_LOG_Y = -700.0
#: The imaginary step in ln y, over δ. Its square is far below rounding.
_IMAGINARY = 1e-10
#: The first step in depth for the Jacobian, which suits a nest's scale near δ.
_FIRST_STEP = 2.0**-5
#: The shortest step, below which rounding would hide the differences.
_SHORTEST_STEP = 2.0**-20
#: The error sought in the Jacobian.
_TOLERANCE = 1e-9
#: The error above which it comes with a warning.
_ACCEPTABLE = 1e-6


def evaluate(function: Function, log_y: np.ndarray) -> np.ndarray:
    """Call G at ln y, real or complex, of shape (J, ...), and return its values as (...)."""
    y = np.exp(log_y.reshape(len(log_y), -1).T)
    with np.errstate(all="ignore"):
        values = np.asarray(function(y))
    if values.shape != y.shape[:1]:
        raise ValueError(
            f"generator(y) must map y of shape (..., {len(log_y)}) to values of shape (...), but "
            f"for {y.shape} it gave {values.shape}. Write y[..., 0] for the first alternative, "
            "and sum with axis=-1."
        )
    return values.reshape(log_y.shape[1:])


@dataclass(frozen=True)
class GeneratingFunction:
    """A user's G, homogeneous of degree ``1/delta``. Utilities and depths are (J, case)."""

    function: Function
    delta: float
    #: Each alternative's log-sum when it is alone, at a utility of zero.
    locations: Floats
    #: The depth down to which G keeps its digits.
    reach: float = np.inf

    def _log_y(self, depths: Floats) -> Floats:
        """Return the ln y at which the alternatives have these depths."""
        locations = self.locations.reshape(-1, *[1] * (depths.ndim - 1))
        return np.maximum(-self.delta * depths - locations, LEAST_LOG_Y)

    def values(self, depths: Floats) -> Floats:
        """Return G at some depths. It is at least 1 if some depth is 0."""
        return evaluate(self.function, self._log_y(depths)).real.astype(float)

    def shares(self, points: Floats, which: Ints | None = None) -> Floats:
        """Return ``P_a = δ ∂ ln G/∂ ln y_a`` as (a, case), by a complex step.

        ``points[:, a]`` holds the depths at which to find P_a. ``which`` names the alternatives a,
        as (a, case); by default they are all, in order.
        """
        everyone = np.arange(len(points))[:, None]
        steps = everyone[:, None] == (everyone if which is None else which)
        values = evaluate(self.function, self._log_y(points) + 1j * _IMAGINARY * self.delta * steps)
        with np.errstate(all="ignore"):
            return values.imag / values.real / _IMAGINARY

    def log_sum(self, u: Floats) -> Floats:
        """Return ``δ ln G(exp u)`` as (case,)."""
        top, depths = self._depths(u)
        depths = _narrowed(depths, WIDE_GAP)
        return top + self.delta * log(self._checked(self.values(depths), depths))

    def log_shares(self, u: Floats, which: Ints | None = None) -> Floats:
        """Return ln P of every alternative, or of those that ``which`` (a, case) names."""
        if which is None:
            which = np.indices(u.shape)[0]
        points, excess = self._depths_for_shares(u, which)
        result = self._log_shares_at(points, which)

        # Where gaps were narrowed, go on along the straight line to the true depths.
        distance = excess.max(axis=0)
        far = np.flatnonzero(distance.any(axis=0))
        if len(far):
            direction = excess[..., far] / np.maximum(distance[:, far], 1e-300)
            nearer = self._log_shares_at(points[..., far] - direction, which[:, far])
            with np.errstate(invalid="ignore"):
                slope = np.fmin(result[:, far] - nearer, -1.0)
                result[:, far] += np.where(distance[:, far] > 0, slope * distance[:, far], 0.0)
        return np.where(np.take_along_axis(u, which, axis=0) > -np.inf, result, -np.inf)

    def log_jacobian(self, u: Floats) -> Floats:
        """Return ``∂ ln P_a/∂u_b`` as (a, b, case), by differences of `log_shares`."""
        points, _ = self._depths_for_shares(u, np.indices(u.shape)[0])
        offered = (u > -np.inf) & (u > -np.inf)[:, None]
        directions = np.eye(len(u))[..., None, None]

        def moved(cases: Ints, moves: Floats) -> Floats:
            """Return ln P_a, as (case, a, b), once b is less deep by each case's move."""
            shifted = (points[..., cases] - direction * moves for direction in directions)
            return finite_or_zero(np.array([self._log_shares_at(at) for at in shifted]).T)

        # An error counts by the part that P_a is of the most that it could be at its depth.
        log_weights = self._log_shares_at(points) + np.diagonal(points).T
        slopes, errors = extrapolated_derivative(
            moved,
            np.full(u.shape[1], _FIRST_STEP),
            np.full(u.shape[1], _SHORTEST_STEP),
            np.moveaxis(offered, -1, 0),
            _TOLERANCE,
            negligible=np.exp(np.minimum(-log_weights, 700.0)).T[..., None],
        )
        if errors.max(initial=0.0) > _ACCEPTABLE:
            warn_of_inaccuracy(
                "The derivatives of the probabilities may be off, because generator(y) is nearly "
                "kinked or loses digits. For a nest of a very small scale, use NestedGEV or "
                "CrossNestedGEV.",
                f"The error is {errors.max():.0e} or more.",
            )
        return np.moveaxis(slopes, 0, -1) / self.delta

    def out_of_reach(self, u: Floats) -> Bools:
        """Mark the alternatives whose probabilities, all below exp(−reach), may underflow."""
        return (u > -np.inf) & (_narrowed(self._depths(u)[1], self._widest_gap) > self.reach)

    def unresolved(self, u: Floats, log_shares: Floats) -> Bools:
        """Mark the alternatives whose tiny probabilities are lost to underflow or rounding."""
        # A multiple of y has the same probabilities, and other rounding errors.
        again = replace(self, locations=self.locations - self.delta / 3).log_shares(u)
        with np.errstate(invalid="ignore"):
            agree = np.abs(again - log_shares) < 1e-7 - 1e-11 * log_shares
        return self.out_of_reach(u) | (u > -np.inf) & ~agree

    @property
    def _widest_gap(self) -> float:
        return min(WIDE_GAP, self.reach / 2)

    def _depths(self, u: Floats) -> tuple[Floats, Floats]:
        """Return each case's best level ``u + location``, and the depths below it."""
        levels = u + self.locations[:, None]
        top = levels.max(axis=0)
        return top, np.minimum((finite_or_zero(top) - levels) / self.delta, 1e300)

    def _depths_for_shares(self, u: Floats, which: Ints) -> tuple[Floats, Floats]:
        """Narrow the gaps between depths, for finding the probability of each a in ``which``.

        Returns the depths, and what was cut from the gaps above a, both as (J, a, case).
        """

        def at_a(values: Floats) -> Floats:
            return np.take_along_axis(values, which, axis=0)

        depths = self._depths(u)[1]
        above, below = _narrowed(depths, self._widest_gap), _narrowed(depths, WIDE_GAP)
        points = np.minimum(above[:, None], at_a(above))
        points += np.maximum(below[:, None] - at_a(below), 0.0)
        cut = np.where(depths - above > 1e-12 * depths, depths - above, 0.0)
        return points, np.minimum(cut[:, None], at_a(cut)) * (at_a(u) > -np.inf)

    def _log_shares_at(self, points: Floats, which: Ints | None = None) -> Floats:
        return log(np.maximum(self._checked(self.shares(points, which), points), 0.0))

    def _checked(self, values: Floats, depths: Floats) -> Floats:
        """Return values of G or its derivative, and refuse any that is not finite."""
        bad = ~np.isfinite(values)
        if bad.any():
            y = np.exp(self._log_y(depths[:, bad][:, 0]))
            raise ValueError(
                f"generator(y) or its derivative is not finite at y = {brief(y)}. Write it so that "
                "it does not overflow, or divide 0 by 0, where some entries of y are tiny."
            )
        return values


def _narrowed(depths: Floats, widest: float) -> Floats:
    """Measure depths from the least, with no gap between neighbours wider than ``widest``."""
    order = np.argsort(depths, axis=0)
    ordered = np.take_along_axis(depths, order, axis=0)
    gaps = np.minimum(np.diff(ordered, axis=0, prepend=ordered[:1]), widest)
    narrowed = np.empty_like(depths)
    np.put_along_axis(narrowed, order, gaps.cumsum(axis=0), axis=0)
    return narrowed
