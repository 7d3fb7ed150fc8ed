"""Newton's method in a trust region, under linear limits.

The region is measured in a metric that the caller supplies, in which a length of one changes
utilities by about one: that is what frees the search from the units of the data.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, optimize

from gevlogit._types import Bools, Floats
from gevlogit.estimation._coordinates import Objective
from gevlogit.estimation._likelihood import Sums
from gevlogit.specification._nesting import ZERO_WEIGHT

_FIRST_RADIUS = 8.0
_TIGHT = 1e-11
#: Within the noise, a step stalls if it leaves more than this share of the gain that was left. The
#: search ends after so many, and has converged if what is left is this share of the noise.
_PROGRESS, _MOST_STALLS, _SETTLED = 0.7, 2, 0.02
#: One step covers at most this share of the way to a floor or an edge, unless it is already near.
_APPROACH, _NEAR_FLOOR, _NEAR_EDGE = 0.8, 2e-4, 1e-3
#: How often a search may suit its metric to the Hessian.
_MOST_STRETCHES = 2
_PROBES = (0.3, 0.1, 1e-2, 1e-3, 1e-5, 1e-8)
#: A weight enters as its power by a scale. Under a small scale that is far from 0 even where the
#: weight begins to count as 0, so the likelihood has a cliff there. A weight that has come within
#: ``_BY_THE_CLIFF`` stops on the brink, and goes on to 0 only if that is no worse.
_BRINK, _BY_THE_CLIFF = 1.2 * ZERO_WEIGHT, 1e-10


@dataclass
class Region:
    """``rows @ x ≥ levels``. At an edge the slope is infinite or zero, and says nothing."""

    rows: Floats
    levels: Floats
    floors: Bools
    edges: Bools

    def slack(self, x: Floats) -> Floats:
        slack = self.rows @ x - self.levels
        size = np.abs(self.rows) @ np.abs(x) + np.abs(self.levels)
        rounding = np.where(self.edges, 1.01 * _BRINK, _TIGHT * size)
        return np.where(np.abs(slack) <= rounding, 0.0, slack)

    def among(self, moving: Bools) -> Region:
        """The limits that the moving coordinates can affect."""
        keep = self.rows[:, moving].any(axis=1)
        return Region(self.rows[keep], self.levels[keep], self.floors[keep], self.edges[keep])


@dataclass
class Run:
    x: Floats
    sums: Sums
    iterations: int
    converged: bool


def whitener(metric: Floats, moving: Bools) -> Floats:
    """Columns that span the moving coordinates and are orthonormal in the metric."""
    own = metric[np.ix_(moving, moving)]
    size = np.sqrt(np.diag(own))
    lower = np.linalg.cholesky(own / size / size[:, None] + 1e-13 * np.eye(len(size)))
    frame = np.zeros((len(metric), len(size)))
    frame[moving] = np.linalg.inv(lower).T / size[:, None]
    return frame


def unit_rows(rows: Floats) -> Floats:
    return rows / np.maximum(np.linalg.norm(rows, axis=1), 1e-300)[:, None]


def nearest_inside(x: Floats, region: Region, frame: Floats) -> Floats | None:
    """The nearest point of the region along the frame (Lawson and Hanson's least distance)."""
    slack = region.slack(x)
    if (slack >= 0).all():
        return x
    rows = region.rows @ frame
    norms = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    reach = (-slack / norms).max()
    system = np.vstack([rows.T / norms, np.maximum(-slack / norms / reach, -1e6)])
    target = np.arange(len(system)) == len(system) - 1
    residual = system @ optimize.nnls(system, target)[0] - target
    return None if abs(residual[-1]) < 1e-12 else x - frame @ residual[:-1] * reach / residual[-1]


def _gain(gradient: Floats, curvature: Floats, step: Floats) -> float:
    return float(gradient @ step - step @ curvature @ step / 2)


def _model_step(gradient: Floats, curvature: Floats, radius: float) -> tuple[Floats, bool]:
    """The maximum of the quadratic model in a ball, and whether it is Newton's own step."""
    if not len(gradient):
        return gradient, True
    try:
        step = linalg.cho_solve((np.linalg.cholesky(curvature), True), gradient)
        if np.abs(step).max() <= radius and np.linalg.norm(step) <= radius:
            return step, True
    except np.linalg.LinAlgError:
        pass
    values, vectors = np.linalg.eigh(curvature)
    along = vectors.T @ gradient
    lifted = values - min(values[0], 0.0)
    high = np.linalg.norm(along) / radius + 1e-100
    low = high * 1e-14
    for _ in range(30):
        middle = np.sqrt(low * high)
        low, high = (
            (middle, high) if np.linalg.norm(along / (lifted + middle)) > radius else (low, middle)
        )
    step = along / (lifted + high)
    if values[0] < -1e-12 * np.abs(values).max():
        # At a saddle the gradient is blind to the way up.
        step[0] = np.copysign(np.sqrt(max(radius**2 - step[1:] @ step[1:], 0.0)), along[0])
    return vectors @ step, False


def _step_on_face(
    gradient: Floats, curvature: Floats, radius: float, tight: Floats, edges: Bools
) -> tuple[Floats, bool, float]:
    """Hold the limits that the gradient presses on, and any that the step would then cross."""
    held = edges.copy()
    if not held.all():
        pushes = np.vstack([tight[~edges], tight[edges], -tight[edges]])
        scale = max(float(np.linalg.norm(gradient)), 1e-300)
        held[~edges] = optimize.nnls(pushes.T, -gradient / scale)[0][: (~edges).sum()] > 0
    while True:
        if held.any():
            face = linalg.null_space(tight[held])
            slope = face.T @ gradient
            step, exact = _model_step(slope, face.T @ curvature @ face, radius)
            step = face @ step
        else:
            slope = gradient
            step, exact = _model_step(gradient, curvature, radius)
        crossing = np.where(held, 0.0, tight @ step)
        if not (crossing < 0).any():
            return step, exact, float(slope @ slope)
        held[np.argmin(crossing)] = True


@dataclass
class Search:
    objective: Objective
    metric: Callable[[Floats], Floats]
    region: Region
    moving: Bools
    #: The total weight of the observations.
    unit: float
    #: The gain below which the search stops.
    tolerance: float
    #: A last step shorter than this leaves the Hessian as it is, and so needs no pass.
    precision: float
    report: Callable[[float], None]
    #: By how much the values may belie the gradients, as where nodes are placed afresh each time.
    noise: float = 0.0

    def run(self, x: Floats, maxiter: int, until: Callable[[Floats], bool] | None = None) -> Run:
        """Climb from x. The run ends early, unconverged, after a step to where ``until`` holds."""
        here, radius, iterations = self.objective(x, 2), _FIRST_RADIUS, 0
        rejected, least_expected, stalls, n_stretches = False, np.inf, 0, 0
        stretch: Floats = np.ones(len(x))
        while here.gradient is not None and here.hessian is not None:
            frame = whitener(self.metric(x) * np.outer(stretch, stretch), self.moving)
            gradient, curvature = frame.T @ here.gradient, -(frame.T @ here.hessian @ frame)
            slack, rows = self.region.slack(x), self.region.rows @ frame
            tight = slack <= 0
            step, exact, slope = _step_on_face(
                gradient, curvature, radius, unit_rows(rows[tight]), self.region.edges[tight]
            )
            share = self._share(slack, rows @ step)
            if _gain(gradient, curvature, step) <= self.tolerance:
                if (better_stretch := self._stretch(x, here, tight)) is not None:
                    if n_stretches == _MOST_STRETCHES:
                        break
                    stretch, n_stretches, radius = better_stretch, n_stretches + 1, 1.0
                    continue
                better = self._probe(x, here.value, frame, slack) if maxiter else None
                if better is None:
                    if exact and share == 1.0 and maxiter:
                        x, here = self._finish(x, here, frame @ step, np.linalg.norm(step))
                    return Run(x, here, iterations, exact or slope <= 1e-9 * self.unit**2)
                if iterations >= maxiter:
                    break
                x, here, radius, iterations = better, self.objective(better, 2), 1.0, iterations + 1
                continue
            if iterations >= maxiter:
                break
            step *= share
            expected = abs(_gain(gradient, curvature, step))
            noise = 1e-14 * abs(here.value) + 1e-300
            if expected < self.noise:
                # Values cannot judge so short a step. It must leave less to gain than any before.
                noise += 2 * self.noise
                stalls += expected > _PROGRESS * least_expected
                least_expected = min(least_expected, expected)
                if stalls > _MOST_STALLS:
                    return Run(x, here, iterations, expected < _SETTLED * self.noise)
            trial_x = x + frame @ step
            # After a failed step the next is likelier to fail, so its derivatives can wait.
            trial = self.objective(trial_x, 0 if rejected else 2)
            ratio = (trial.value - here.value + noise) / (expected + noise)
            if ratio > 1e-4 and rejected:
                trial = self.objective(trial_x, 2)
            rejected = ratio <= 1e-4 or trial.hessian is None
            length = float(np.linalg.norm(step))
            if rejected or ratio < 0.25:
                radius = length / 4 if rejected else length / 2
            elif ratio > 0.75:
                radius = max(radius, 3 * length)
            if not rejected:
                x, here, iterations = trial_x, trial, iterations + 1
                self.report(here.value)
                if until is not None and until(x):
                    break
        return Run(x, here, iterations, False)

    def _stretch(self, x: Floats, here: Sums, tight: Bools) -> Floats | None:
        """Factors that suit the metric to the Hessian, if one coordinate alone can still gain.

        The metric is that of the starting values, and a parameter inside a term can change the
        term's size by many powers of ten. Steps then gain nothing, though this is no maximum.
        """
        assert here.gradient is not None
        assert here.hessian is not None
        region, information = self.region, np.abs(np.diag(here.hessian))
        limited = region.rows[tight | region.edges | region.floors].any(axis=0)
        free = self.moving & ~limited & (information > 0)
        least = 1e3 * self.tolerance + self.noise
        gains = (here.gradient**2 > least * information) & (np.abs(here.gradient * x) > least)
        if not (free & gains).any():
            return None
        return np.where(free, np.sqrt(information / self.unit / np.diag(self.metric(x))), 1.0)

    def _finish(self, x: Floats, here: Sums, move: Floats, length: Any) -> tuple[Floats, Sums]:
        """Take the last Newton step, unless it is so long that the likelihood must be flat."""
        assert here.gradient is not None
        assert here.hessian is not None
        if length <= self.precision:
            value = here.value + _gain(here.gradient, -here.hessian, move)
            return x + move, Sums(value, here.gradient + here.hessian @ move, here.hessian)
        # One huge value in a column stretches the metric, and with it both the step and the point.
        short = length < 1e-3 or length**2 < 1e-10 * (x @ self.metric(x) @ x)
        there = self.objective(x + move, 2) if short else Sums(-np.inf)
        return (
            (x + move, there)
            if there.value >= here.value - self.tolerance - self.noise
            else (x, here)
        )

    def _share(self, slack: Floats, change: Floats) -> float:
        """The share of a step that the limits allow."""
        region = self.region
        far = (region.floors & (slack > _NEAR_FLOOR)) | (region.edges & (slack > _NEAR_EDGE))
        room = np.where(far, _APPROACH * slack, slack)
        room = np.where(region.edges & (slack < _BY_THE_CLIFF), slack - _BRINK, room)
        closing = (-change > room) & (slack > 0)
        return float((room[closing] / -change[closing]).min(initial=1.0))

    def _probe(self, x: Floats, value: float, frame: Floats, slack: Floats) -> Floats | None:
        """Try by value what slopes cannot tell: leaving an edge, or dropping to a limit."""
        region, rows, tight = self.region, self.region.rows @ frame, slack <= 0
        gaps = region.rows @ x - region.levels
        best, best_value = None, value + 10 * self.tolerance + 1e-13 * abs(value) + self.noise / 4
        for limit in np.flatnonzero(
            (tight & region.edges) | (region.floors & ~tight & (slack < 0.1))
        ):
            held = np.append(np.flatnonzero(tight & (np.arange(len(slack)) != limit)), limit)
            way = np.linalg.pinv(rows[held])[:, -1]
            if not tight[limit] or gaps[limit] > ZERO_WEIGHT:
                trial = x - gaps[limit] * (frame @ way)
                level = value - self.tolerance
                if (region.slack(trial) >= 0).all() and self.objective(trial, 0).value >= level:
                    return trial
            for length in _PROBES if tight[limit] else ():
                trial = x + length * (frame @ way) / np.linalg.norm(way)
                if (region.slack(trial) >= 0).all():
                    found = self.objective(trial, 0).value
                    if found > best_value:
                        best, best_value = trial, found
        return best
