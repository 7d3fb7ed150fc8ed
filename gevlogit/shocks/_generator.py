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

from gevlogit._types import Bools, Floats, Ints
from gevlogit.shocks._accuracy import report_inaccuracy
from gevlogit.shocks._arrays import brief, finite_or_zero, log

Function = Callable[[np.ndarray], ArrayLike]

#: Across a gap this wide, the alternatives below change nothing above beyond rounding.
WIDE = 40.0
#: The least ln y that G is given.
FLOOR = -700.0
#: The imaginary step in ln y, over δ. Its square is far below rounding.
_IMAGINARY = 1e-10
#: Central differences of the sixth order: the weights of 1, 2 and 3 steps. The second row gives
#: their distance from those of the fourth order, which overstates their error.
_STENCILS = np.array([[45, -9, 1], [5, -4, 1]]) / 60
#: The steps in depth that are tried in turn, the distance that settles a case, and one too great.
_STEPS, _SETTLED, _ACCEPTABLE = 2.0 ** np.arange(-6, -22, -2), 1e-9, 1e-6


def call(function: Function, log_y: np.ndarray) -> np.ndarray:
    """G at ln y, real or complex, with the alternatives first."""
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
class Generator:
    function: Function
    delta: float
    #: Each alternative's log-sum when it is alone, at a utility of zero.
    locations: Floats
    #: The depth down to which G keeps its digits.
    reach: float = np.inf

    def _log_y(self, depths: Floats) -> Floats:
        locations = self.locations.reshape(-1, *[1] * (depths.ndim - 1))
        return np.maximum(-self.delta * depths - locations, FLOOR)

    def values(self, depths: Floats) -> Floats:
        """G, which is at least 1 if some depth is 0."""
        return call(self.function, self._log_y(depths)).real.astype(float)

    def shares(self, points: Floats, own: Ints | None = None) -> Floats:
        """``P_a = δ ∂ ln G/∂ ln y_a`` by a complex step, at depths (alternative, a, case).

        ``own`` names the alternatives a, as (a, case). By default they are all, in order.
        """
        everyone = np.arange(len(points))[:, None]
        steps = everyone[:, None] == (everyone if own is None else own)
        values = call(self.function, self._log_y(points) + 1j * _IMAGINARY * self.delta * steps)
        with np.errstate(all="ignore"):
            return values.imag / values.real / _IMAGINARY

    def log_sum(self, u: Floats) -> Floats:
        """``δ ln G(exp u)``."""
        top, depths = self._depths(u)
        depths = _narrowed(depths, WIDE)
        return top + self.delta * log(self._defined(self.values(depths), depths))

    def log_shares(self, u: Floats, own: Ints | None = None) -> Floats:
        """ln P of every alternative, or of those in ``own``."""
        own = np.indices(u.shape)[0] if own is None else own
        points, excess = self._points(u, own)
        result = self._log_shares_at(points, own)
        distance = excess.max(axis=0)
        far = np.flatnonzero(distance.any(axis=0))
        if len(far):
            direction = excess[..., far] / np.maximum(distance[:, far], 1e-300)
            nearer = self._log_shares_at(points[..., far] - direction, own[:, far])
            with np.errstate(invalid="ignore"):
                slope = np.fmin(result[:, far] - nearer, -1.0)
                result[:, far] += np.where(distance[:, far] > 0, slope * distance[:, far], 0.0)
        return np.where(np.take_along_axis(u, own, axis=0) > -np.inf, result, -np.inf)

    def log_jacobian(self, u: Floats) -> Floats:
        """``∂ ln P_a/∂u_b`` at [a, b], with a step that suits the finest scale near each case."""
        points, _ = self._points(u, np.indices(u.shape)[0])
        offered = (u > -np.inf) & (u > -np.inf)[:, None]
        # An error counts by the part that P_a is of the most that it could be at its depth.
        weights = np.exp(self._log_shares_at(points) + np.diagonal(points).T)[:, None] * offered
        slopes, errors = np.zeros(points.shape), np.full(u.shape[1], np.inf)
        for step in _STEPS:
            cases = np.flatnonzero(errors > _SETTLED)
            if not len(cases):
                break
            estimate, distance = self._differences(points[..., cases], step)
            error = (np.abs(distance) * weights[..., cases]).max(axis=(0, 1))
            better = error < errors[cases]
            slopes[..., cases[better]], errors[cases[better]] = estimate[..., better], error[better]
        if errors.max(initial=0.0) > _ACCEPTABLE:
            report_inaccuracy(
                "The derivatives of the probabilities may be off, because generator(y) is nearly "
                "kinked or loses digits. For a nest of a very small scale, use NestedGEV or "
                "CrossNestedGEV.",
                f"The error is {errors.max():.0e} or more.",
            )
        return slopes * offered / self.delta

    def _differences(self, points: Floats, step: float) -> Floats:
        sums = np.zeros((2, *points.shape))
        for b, move in enumerate(step * np.eye(len(points))[..., None, None]):
            for k, weights in enumerate(_STENCILS.T, 1):
                up, down = (self._log_shares_at(points + side * k * move) for side in (-1, 1))
                with np.errstate(invalid="ignore"):
                    sums[:, :, b] += weights[:, None, None] * (up - down)
        return finite_or_zero(sums) / step

    def out_of_reach(self, u: Floats) -> Bools:
        """The alternatives on offer whose probabilities, all below exp(−reach), may underflow."""
        return (u > -np.inf) & (_narrowed(self._depths(u)[1], self._widest) > self.reach)

    def unresolved(self, u: Floats, log_shares: Floats) -> Bools:
        """The alternatives on offer whose tiny probabilities are lost to underflow or rounding."""
        # A multiple of y has the same probabilities, and other rounding errors.
        again = replace(self, locations=self.locations - self.delta / 3).log_shares(u)
        with np.errstate(invalid="ignore"):
            agree = np.abs(again - log_shares) < 1e-7 - 1e-11 * log_shares
        return self.out_of_reach(u) | (u > -np.inf) & ~agree

    @property
    def _widest(self) -> float:
        return min(WIDE, self.reach / 2)

    def _depths(self, u: Floats) -> tuple[Floats, Floats]:
        levels = u + self.locations[:, None]
        top = levels.max(axis=0)
        return top, np.minimum((finite_or_zero(top) - levels) / self.delta, 1e300)

    def _points(self, u: Floats, own: Ints) -> tuple[Floats, Floats]:
        """At [:, a], the depths at which to find P_a, and what was cut from the gaps above a."""

        def at_a(values: Floats) -> Floats:
            return np.take_along_axis(values, own, axis=0)

        depths = self._depths(u)[1]
        above, below = _narrowed(depths, self._widest), _narrowed(depths, WIDE)
        points = np.minimum(above[:, None], at_a(above))
        points += np.maximum(below[:, None] - at_a(below), 0.0)
        cut = np.where(depths - above > 1e-12 * depths, depths - above, 0.0)
        return points, np.minimum(cut[:, None], at_a(cut)) * (at_a(u) > -np.inf)

    def _log_shares_at(self, points: Floats, own: Ints | None = None) -> Floats:
        return log(np.maximum(self._defined(self.shares(points, own), points), 0.0))

    def _defined(self, values: Floats, depths: Floats) -> Floats:
        bad = ~np.isfinite(values)
        if bad.any():
            y = np.exp(self._log_y(depths[:, bad][:, 0]))
            raise ValueError(
                f"generator(y) or its derivative is not finite at y = {brief(y)}. Write it so that "
                "it does not overflow, or divide 0 by 0, where some entries of y are tiny."
            )
        return values


def _narrowed(depths: Floats, widest: float) -> Floats:
    """Depths from the least, with no gap between neighbours wider than ``widest``."""
    order = np.argsort(depths, axis=0)
    ordered = np.take_along_axis(depths, order, axis=0)
    gaps = np.minimum(np.diff(ordered, axis=0, prepend=ordered[:1]), widest)
    narrowed = np.empty_like(depths)
    np.put_along_axis(narrowed, order, gaps.cumsum(axis=0), axis=0)
    return narrowed
