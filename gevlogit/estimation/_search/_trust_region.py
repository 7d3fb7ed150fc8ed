"""The one maximiser: Newton's method in a trust region, under linear limits.

Each step maximises a quadratic model of the objective within a radius, which grows while the model
predicts well (Nocedal and Wright, *Numerical Optimization*, chapter 4). The radius is measured in a
metric that the caller supplies, in which a length of one changes utility by about one. That frees
the search from the units of the data.

The model's curvature is whatever the objective returns as its Hessian: the exact one, or the
approximation that `with_bfgs` builds from gradients.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from gevlogit._types import Bools, Floats
from gevlogit.estimation._likelihood import Sums
from gevlogit.estimation._search._linear_limits import LinearLimits
from gevlogit.estimation._search._mirrors import Mirrors
from gevlogit.specification._nesting import ZERO_WEIGHT

#: A function of x and an order, which gives its value and that many derivatives. Where it is not
#: defined, it gives −∞ and no derivatives.
Objective = Callable[[Floats, int], Sums]
#: Receives the value after each step, for the progress line.
Report = Callable[[float], None]

#: So long that Newton's own step is taken from any reasonable start.
_FIRST_RADIUS = 8.0
#: A search ends on a forecast only where its slack in every limit is more than this.
_CLEAR_OF_LIMITS = 0.1
#: The gradient vanishes if its square, for one observation, is below this.
_LEVEL = 1e-9
#: How often a search may suit its metric to the Hessian.
_MOST_RESCALINGS = 2
#: The lengths of the moves off an edge that are tried by their values.
_PROBE_LENGTHS = (0.3, 0.1, 1e-2, 1e-3, 1e-5, 1e-8)
#: Within the noise, a step stalls if it promises more than this share of the least promised before.
_STALLED = 0.7
#: The search ends after more stalls than this.
_MOST_STALLS = 2
#: It has then converged if the gain that is left is below this share of the noise.
_SETTLED = 0.02


def report_nothing(value: float) -> None:
    """Take the place of a `Report` in a search that shows no progress."""


@dataclass
class Run:
    """The point at which a search stopped, with the value and the derivatives there."""

    x: Floats
    sums: Sums
    iterations: int
    converged: bool
    #: Whether some of the `Mirrors` were negated at the end. The sums are then for negated nodes.
    is_mirrored: bool = False
    #: The radius that it had reached, if it was stopped by ``until``.
    radius: float | None = None


def orthonormal_basis(metric: Floats, moving: Bools | None = None) -> Floats:
    """Return B with B′ metric B = I, whose columns span the ``moving`` coordinates, or all."""
    places = slice(None) if moving is None else moving
    block = metric[places][:, places]
    size = np.sqrt(np.diag(block))
    lower = np.linalg.cholesky(block / size / size[:, None] + 1e-13 * np.eye(len(size)))
    basis = np.zeros((len(metric), len(size)))
    basis[places] = np.linalg.inv(lower).T / size[:, None]
    return basis


def unit_rows(rows: Floats) -> Floats:
    """Scale each row to a length of one. A row of zeros stays as it is."""
    return rows / np.maximum(np.linalg.norm(rows, axis=1), 1e-300)[:, None]


def with_bfgs(objective: Objective, information: Floats) -> Objective:
    """Return an objective that costs only a gradient, and approximates its Hessian by BFGS.

    B starts as ``information``, an estimate of minus the Hessian. After a step s along which the
    gradient falls by y, it gains y y′ / y′s − Bs s′B / s′Bs, if both denominators are positive.
    """
    previous: tuple[Floats, Floats] | None = None

    def approximated(x: Floats, order: int) -> Sums:
        """Evaluate the objective at x, and update B by the step from the previous call's x."""
        nonlocal information, previous
        sums = objective(x, min(order, 1))
        if sums.gradient is None:
            return sums
        if previous is not None:
            s, y = x - previous[0], previous[1] - sums.gradient
            bs = information @ s
            if y @ s > 0 and bs @ s > 0:
                information = information + np.outer(y, y) / (y @ s) - np.outer(bs, bs) / (bs @ s)
        previous = x, sums.gradient
        return Sums(sums.value, sums.gradient, -information)

    return approximated


def _model_gain(gradient: Floats, information: Floats, step: Floats) -> float:
    """Return the quadratic model's gain, g′s − s′Bs / 2, where B is minus the Hessian."""
    return float(gradient @ step - step @ information @ step / 2)


def _step_in_ball(gradient: Floats, information: Floats, radius: float) -> tuple[Floats, bool]:
    """Maximise the quadratic model within a radius. Also return whether that is Newton's step.

    On the boundary the step is (B + λI)⁻¹ g, for the λ that gives it the radius as its length
    (Nocedal and Wright, theorem 4.1).
    """
    if not len(gradient):
        return gradient, True
    # LAPACK solves by Cholesky's factor, and fails unless B is positive definite. SciPy's wrapper
    # would cost more than the solution. Its norm, unlike NumPy's, does not overflow.
    _, step, has_failed = linalg.lapack.dposv(information, gradient, lower=True)
    if not has_failed and linalg.norm(step, check_finite=False) <= radius:
        return step, True
    values, vectors = np.linalg.eigh(information)
    slopes = vectors.T @ gradient
    shifted = values - min(values[0], 0.0)
    # Bisect the logarithm of λ.
    high = np.linalg.norm(slopes) / radius + 1e-100
    low = high * 1e-14
    for _ in range(30):
        middle = np.sqrt(low * high)
        step = slopes / (shifted + middle)
        if step @ step > radius**2:
            low = middle
        else:
            high = middle
    step = slopes / (shifted + high)
    if values[0] < -1e-12 * np.abs(values).max():
        # At a saddle the gradient is blind to the way up, so the rest of the radius goes that way.
        step[0] = np.copysign(np.sqrt(max(radius**2 - step[1:] @ step[1:], 0.0)), slopes[0])
    return vectors @ step, False


def _damped_step(gradient: Floats, information: Floats, radius: float) -> Floats:
    """Step within a radius as if B had been raised by twice any negative eigenvalue.

    The model's own best step goes all the way along upward curvature. That of a spread soon turns
    down, since the likelihood has the form a s² − b s⁴ in it, so such a step mostly fails.
    """
    lowest = min(np.linalg.eigvalsh(information)[0], 0.0)
    return _step_in_ball(gradient, information - 2 * lowest * np.eye(len(gradient)), radius)[0]


def _step_along_limits(
    gradient: Floats, information: Floats, radius: float, active: Floats, edges: Bools
) -> tuple[Floats, bool, Floats]:
    """Maximise the quadratic model within a radius, without crossing the ``active`` limits.

    Those are unit rows. The ``edges`` are always held, as are the limits with a positive Lagrange
    multiplier, and then any that the step would cross. Returns the step, whether it is Newton's,
    and the gradient along the limits that are held.
    """
    held = edges.copy()
    if not held.all():
        normals = np.vstack([active[~edges], active[edges], -active[edges]])
        scale = max(float(np.linalg.norm(gradient)), 1e-300)
        multipliers = optimize.nnls(normals.T, -gradient / scale)[0]
        held[~edges] = multipliers[: (~edges).sum()] > 0
    while True:
        if held.any():
            face = linalg.null_space(active[held])
            slopes = face.T @ gradient
            step, is_newton = _step_in_ball(slopes, face.T @ information @ face, radius)
            step = face @ step
        else:
            slopes = gradient
            step, is_newton = _step_in_ball(slopes, information, radius)
        changes = np.where(held, 0.0, active @ step)
        if not (changes < 0).any():
            return step, is_newton, slopes
        held[np.argmin(changes)] = True


def _with_growth(gradient: Floats, hessian: Floats, x: Floats, growth: Floats) -> list[Floats]:
    """Return the gradient and the Hessian of f((x + s) exp(−Gs)) in s, at 0. G is ``growth``."""
    jacobian = np.eye(len(x)) - x[:, None] * growth
    cross = gradient[:, None] * growth
    second_order = growth.T @ (x[:, None] * cross) - cross - cross.T
    return [gradient @ jacobian, jacobian.T @ hessian @ jacobian + second_order]


@dataclass
class _Step:
    """A step that the quadratic model proposes."""

    #: Where it leads, and its length in the metric.
    x: Floats
    length: float
    #: The gain that the model promises, and what it would promise if no limit cut the step short.
    gain: float
    whole_gain: float
    #: Whether it is Newton's step, and whether the limits allow all of it.
    is_newton: bool
    is_whole: bool
    #: Whether the gradient vanishes along the limits that are held.
    is_level: bool


@dataclass
class TrustRegion:
    """The settings of a search for a maximum of ``objective``. `run` carries it out."""

    objective: Objective
    #: Gives the matrix M at x, such that a step s has the length √(s′Ms).
    metric: Callable[[Floats], Floats]
    #: The total weight of the observations, to which the gradient is proportional.
    total_weight: float
    #: The gain below which the search stops.
    tolerance: float
    limits: LinearLimits | None = None
    #: The coordinates that may change; None for all.
    moving: Bools | None = None
    #: A last step shorter than this leaves the Hessian as it is, and so needs no evaluation.
    precision: float = 1e-7
    #: By how much the values may disagree with the gradients, as where nodes are placed afresh.
    noise: float = 0.0
    report: Report = report_nothing
    #: Gives G at x, where G[i, j] is the slope in coordinate j of the log of the size of the term
    #: that coordinate i multiplies. A step s then leads to (x + s) exp(−Gs), so that a coefficient
    #: shrinks as its term grows. Straight steps would crawl along that curved ridge.
    growth: Callable[[Floats], Floats] | None = None
    most_stalls: int = _MOST_STALLS
    first_radius: float = _FIRST_RADIUS
    #: Newton's steps shrink by a steady factor, or faster. If that leaves less than this to go
    #: after a step within ``precision``, the search ends there with no pass to confirm it.
    near_enough: float = 0.0
    #: Where the model curves upwards, a `_damped_step` is taken if it gains this much.
    least_damped_gain: float = np.inf
    #: The spreads that may pass through 0. Their edges are not among the ``limits``.
    mirrors: Mirrors | None = None

    def run(self, x: Floats, maxiter: int, until: Callable[[Floats], bool] | None = None) -> Run:
        """Climb from x, which keeps the limits, for at most ``maxiter`` steps.

        The run ends early, unconverged, after a step to a point at which ``until`` is true.
        """
        if (mirrors := self.mirrors) is None:
            return self._climb(x, maxiter, until)
        run = self._climb(x, maxiter, until and (lambda x: until(x * mirrors.signs(x))))
        signs = mirrors.signs(run.x)
        if (signs > 0).all():
            return run
        sums = run.sums
        if sums.hessian is not None:
            gradient, hessian = sums.derivatives
            sums = Sums(sums.value, gradient * signs, hessian * np.outer(signs, signs))
        return replace(run, x=run.x * signs, sums=sums, is_mirrored=True)

    def _climb(self, x: Floats, maxiter: int, until: Callable[[Floats], bool] | None) -> Run:
        """Do as `run`, but leave any spreads negative."""
        limits = LinearLimits.none(len(x)) if self.limits is None else self.limits
        if self.moving is not None:
            limits = limits.affected_by(self.moving)
        sums, radius, iterations = self.objective(x, 2), self.first_radius, 0
        is_rejected, least_gain, n_stalls = False, np.inf, 0
        factors: Floats = np.ones(len(x))
        n_rescalings, last_length = 0, 0.0
        while sums.hessian is not None:
            basis = orthonormal_basis(self.metric(x) * np.outer(factors, factors), self.moving)
            step = self._propose(x, sums, radius, basis, limits)

            # If the model promises nothing, this is a maximum, unless the metric or a limit hides
            # the way up.
            if step.whole_gain <= self.tolerance:
                if (new_factors := self._metric_factors(x, sums, limits)) is not None:
                    if n_rescalings == _MOST_RESCALINGS:
                        break
                    factors, n_rescalings, radius = new_factors, n_rescalings + 1, 1.0
                    continue
                higher = self._probe_limits(x, sums.value, basis, limits) if maxiter else None
                if higher is None:
                    if step.is_newton and step.is_whole and maxiter:
                        x, sums = self._take_last_step(x, sums, step)
                    return Run(x, sums, iterations, step.is_newton or step.is_level)
                if iterations >= maxiter:
                    break
                x, sums, radius, iterations = higher, self.objective(higher, 2), 1.0, iterations + 1
                continue
            if iterations >= maxiter:
                break

            is_newtons_own = step.is_newton and step.is_whole
            is_last = is_newtons_own and step.length**2 < self.near_enough * last_length
            if (
                is_last
                and step.length <= self.precision
                and (limits.slack(x) > _CLEAR_OF_LIMITS).all()
            ):
                return Run(*self._take_last_step(x, sums, step), iterations + 1, True)

            # Values cannot judge a step within the noise. It must leave less to gain than before.
            noise = 1e-14 * abs(sums.value) + 1e-300
            if step.gain < self.noise:
                noise += 2 * self.noise
                n_stalls += step.gain > _STALLED * least_gain
                least_gain = min(least_gain, step.gain)
                if n_stalls > self.most_stalls:
                    return Run(x, sums, iterations, step.gain < _SETTLED * self.noise)

            # Try the step. After a failure another is likely, so the derivatives can wait.
            trial = self.objective(step.x, 0 if is_rejected else 2)
            ratio = (trial.value - sums.value + noise) / (step.gain + noise)
            if ratio > 1e-4 and is_rejected:
                trial = self.objective(step.x, 2)
            is_rejected = ratio <= 1e-4 or trial.hessian is None
            if is_rejected:
                radius = step.length / 4
                continue

            # Take it, and suit the radius to how well the model predicted.
            if ratio < 0.25:
                radius = step.length / 2
            elif ratio > 0.75:
                # Where steps may be damped, a short one does not show that a long one is safe.
                may_damp = self.least_damped_gain < np.inf
                radius = 3 * step.length if may_damp else max(radius, 3 * step.length)
            x, sums, iterations = step.x, trial, iterations + 1
            last_length = step.length if is_newtons_own else 0.0
            self.report(sums.value)
            if until is not None and until(x):
                return Run(x, sums, iterations, False, radius=radius)
        return Run(x, sums, iterations, False)

    def _propose(
        self, x: Floats, sums: Sums, radius: float, basis: Floats, limits: LinearLimits
    ) -> _Step:
        """Maximise the quadratic model at x, along an orthonormal ``basis``."""
        gradient, hessian = sums.derivatives
        growth = None if self.growth is None else self.growth(x)
        if growth is not None:
            gradient, hessian = _with_growth(gradient, hessian, x, growth)
        gradient, information = basis.T @ gradient, -(basis.T @ hessian @ basis)

        slack, rows = limits.slack(x), limits.rows @ basis
        active = slack <= 0
        whole, is_newton, slopes = _step_along_limits(
            gradient, information, radius, unit_rows(rows[active]), limits.edges[active]
        )
        if not (is_newton or active.any()) and self.least_damped_gain < np.inf:
            damped = _damped_step(gradient, information, radius)
            if _model_gain(gradient, information, damped) > self.least_damped_gain:
                whole = damped
        share = limits.allowed_share(slack, rows @ whole)
        step = share * whole
        move = basis @ step
        if is_newton and share == 1.0:
            point = self._stopped_short(x, x + move, information, basis, rows[active])
            if point is not None and (limits.slack(point) >= 0).all():
                move = point - x
                step = whole = np.linalg.lstsq(basis, move)[0]
        shrinkage = 1.0 if growth is None else np.exp(np.clip(-growth @ move, -200, 200))
        whole_gain = _model_gain(gradient, information, whole)
        # Only rounding can make the best step a loss, and the model then proves nothing.
        is_broken = whole_gain < -self.tolerance
        return _Step(
            x=(x + move) * shrinkage,
            length=float(np.linalg.norm(step)),
            gain=abs(_model_gain(gradient, information, step)),
            whole_gain=whole_gain,
            is_newton=is_newton,
            is_whole=share == 1.0,
            is_level=float(slopes @ slopes) <= _LEVEL * self.total_weight**2 and not is_broken,
        )

    def _stopped_short(
        self, x: Floats, target: Floats, information: Floats, basis: Floats, active: Floats
    ) -> Floats | None:
        """Call `Mirrors.stopped_short` along the ``active`` limits, if a spread is below 0."""
        if self.mirrors is None or (self.mirrors.signs(target) > 0).all():
            return None
        face = linalg.null_space(active) if len(active) else np.eye(len(information))
        cov_factor = basis @ face @ orthonormal_basis(face.T @ information @ face)
        return self.mirrors.stopped_short(x, target, cov_factor)

    def _metric_factors(self, x: Floats, sums: Sums, limits: LinearLimits) -> Floats | None:
        """Return factors that give the metric the Hessian's diagonal, if it is hiding a slope.

        A few huge values in a column make its coefficient's steps tiny, even once their cases are
        predicted with certainty and have no say. The sign is that some free coordinate could still
        gain alone, both by Newton's step and by doubling.
        """
        gradient, hessian = sums.derivatives
        information, least = np.abs(np.diag(hessian)), 1e3 * self.tolerance + self.noise
        limited = limits.rows[(limits.slack(x) <= 0) | limits.edges | limits.floors].any(axis=0)
        is_free = ~limited & (information > 0)
        if self.moving is not None:
            is_free &= self.moving
        can_gain = (gradient**2 > least * information) & (np.abs(gradient * x) > least)
        if not (is_free & can_gain).any():
            return None
        ratios = information / self.total_weight / np.diag(self.metric(x))
        return np.where(is_free, np.sqrt(ratios), 1.0)

    def _take_last_step(self, x: Floats, sums: Sums, step: _Step) -> tuple[Floats, Sums]:
        """Take Newton's last step, unless it is so long that the likelihood must be flat."""
        gradient, hessian = sums.derivatives
        if step.length <= self.precision:
            return step.x, Sums(sums.value + step.gain, gradient + hessian @ (step.x - x), hessian)
        # One huge value in a column stretches the metric, and with it both the step and the point.
        if step.length < 1e-3 or step.length**2 < 1e-10 * (x @ self.metric(x) @ x):
            last = self.objective(step.x, 2)
            if last.value >= sums.value - self.tolerance - self.noise:
                return step.x, last
        return x, sums

    def _probe_limits(
        self, x: Floats, value: float, basis: Floats, limits: LinearLimits
    ) -> Floats | None:
        """Try by value what slopes cannot tell: dropping onto a near limit, or leaving an edge.

        Returns a point on the limit that is no lower, or the highest point off an edge, or None.
        """
        slack, gaps = limits.slack(x), limits.rows @ x - limits.levels
        rows, active = limits.rows @ basis, slack <= 0

        def value_at(point: Floats) -> float:
            return self.objective(point, 0).value if (limits.slack(point) >= 0).all() else -np.inf

        best, best_value = None, value + 10 * self.tolerance + 1e-13 * abs(value) + self.noise / 4
        near_floors = limits.floors & ~active & (slack < 0.1)
        for limit in np.flatnonzero((active & limits.edges) | near_floors):
            # The shortest step that raises this limit's slack by 1, and keeps the other ones held.
            others = np.setdiff1d(np.flatnonzero(active), limit)
            inward = np.linalg.pinv(rows[np.append(others, limit)])[:, -1]
            if not active[limit] or gaps[limit] > ZERO_WEIGHT:
                point = x - gaps[limit] * (basis @ inward)
                if value_at(point) >= value - self.tolerance:
                    return point
            if active[limit]:
                for length in _PROBE_LENGTHS:
                    point = x + length * (basis @ inward) / np.linalg.norm(inward)
                    if (point_value := value_at(point)) > best_value:
                        best, best_value = point, point_value
        return best
