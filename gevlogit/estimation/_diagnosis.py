"""What kind of point the search ended at, and which directions have a standard error."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from gevlogit._types import Bools, Floats
from gevlogit.estimation._newton import Run, unit_rows, whitener
from gevlogit.estimation._problem import Problem
from gevlogit.estimation._vanishing import ScalePaths
from gevlogit.specification._parameters import Limit

_FLAT = 1e-8
#: A weight below the first is held in the covariance; below the second it has no error of its own.
_ON_EDGE, _NEAR_EDGE = 1e-10, 1e-4


@dataclass
class Diagnosis:
    """The masks run over the estimated parameters."""

    binding: list[Limit]
    diverging: Bools
    flat: Bools
    indefinite: bool
    #: Directions in x that are free and curved, scaled so that the information along them is I.
    frame: Floats

    @property
    def is_bad(self) -> bool:
        """Whether a search from elsewhere might well end higher."""
        return bool(self.flat.any()) or any(k.kind in ("floor", "ceiling") for k in self.binding)


def _face(frame: Floats, rows: Floats) -> Floats:
    """The part of a frame along which the given rows do not change."""
    rows = rows @ frame
    rows = rows[np.linalg.norm(rows, axis=1) > 0]
    return frame @ linalg.null_space(unit_rows(rows)) if rows.size else frame


def _uncurved(frame: Floats, information: Floats) -> Iterator[Floats]:
    """The parts of a frame that have lost their curvature, by ever stricter standards."""
    values, vectors = np.linalg.eigh(frame.T @ information @ frame)
    counts = {np.count_nonzero(np.abs(values) < level) for level in (1e-3, 1e-5, 1e-7, 1e-9, 1e-11)}
    for count in sorted(counts - {0}, reverse=True):
        yield frame @ vectors[:, np.argsort(np.abs(values))[:count]]


def _costs_nothing(problem: Problem, run: Run, further: Floats) -> bool:
    return problem.objective(further, 0).value >= run.sums.value - 1e-3 * problem.mean_weight


def _separating(problem: Problem, run: Run, metric: Floats, tight: Floats) -> Floats:
    """Directions of the coefficients along which the likelihood rises for ever.

    They have lost their curvature; the proof is that going much further costs nothing.
    """
    linear = problem.coordinates.linear
    if not linear.any() or run.sums.hessian is None:
        return metric[:, :0]
    frame = _face(whitener(metric, linear), tight)
    for ways in _uncurved(frame, -run.sums.hessian / problem.tally.weight):
        reach = ways.T @ metric @ run.x
        length = np.linalg.norm(reach)
        if length > 1e-3 and _costs_nothing(
            problem, run, run.x + ways @ reach * max(5.0, 20 / length)
        ):
            return ways
    return metric[:, :0]


def _vanishing_scales(problem: Problem, run: Run, tight: Floats) -> tuple[Floats, Bools]:
    """The same for directions in which some cases' scale runs off, with the estimates that move."""
    curvature, region = problem.likelihood.curvature, problem.region
    none = np.zeros((len(run.x), 0)), np.zeros(len(run.x), dtype=bool)
    wanted = problem.coordinates.wanted
    if curvature is None or not wanted[curvature.entries[len(curvature.names) :]].any():
        return none
    paths = ScalePaths(problem, run)
    rows = tight @ paths.tangents
    frame = _face(paths.frame, np.where(np.abs(rows) > _ON_EDGE, rows, 0.0))
    least = np.minimum(region.slack(run.x), 0.0) - _ON_EDGE
    for ways in _uncurved(frame, paths.information / problem.tally.weight):
        for further in map(paths.after, paths.steps_along(ways)):
            allowed = np.isfinite(further).all() and (region.slack(further) >= least).all()
            if allowed and _costs_nothing(problem, run, further):
                return paths.tangents @ ways, paths.changed_by(ways)
    return none


def diagnose(problem: Problem, run: Run) -> Diagnosis:
    coordinates, region, x = problem.coordinates, problem.region, run.x
    assert run.sums.hessian is not None
    information, metric = -run.sums.hessian, problem.metric(x)
    everything = np.ones(len(x), dtype=bool)
    tight = region.slack(x) <= _ON_EDGE * region.edges
    near = region.slack(x) <= _NEAR_EDGE * region.edges
    binding = [limit for limit, holds in zip(coordinates.limits, near, strict=True) if holds]
    separating = _separating(problem, run, metric, region.rows[tight])
    vanishing, with_scales = _vanishing_scales(problem, run, region.rows[tight])

    # Judge curvature against each block's own, so that only what is lost to the others counts.
    yardstick = 1e-13 * problem.tally.weight * metric
    linear = np.ix_(coordinates.linear, coordinates.linear)
    if coordinates.linear.any():
        frame = whitener(metric, coordinates.linear)
        values, vectors = np.linalg.eigh(frame.T @ information @ frame)
        dual = (metric @ frame @ vectors)[coordinates.linear]
        yardstick[linear] += (dual * np.abs(values)) @ dual.T
    others, free = np.flatnonzero(~coordinates.linear), problem.parameters.free
    sizes = np.maximum(problem.sizes, np.abs(coordinates.inner(x)))[free[others]]
    least = 100 * problem.mean_weight / sizes**2
    yardstick[others, others] += np.maximum(np.abs(np.diag(information))[others], least)
    held = np.vstack([region.rows[tight], separating.T @ metric, vanishing.T @ metric])
    frame = _face(whitener(yardstick, everything), held)
    values, vectors = np.linalg.eigh(frame.T @ information @ frame)
    curved = values > _FLAT

    jacobian, plain = coordinates.jacobian(x), whitener(metric, everything)
    reach = np.linalg.norm(jacobian @ plain, axis=1)

    def moved_by(ways: Floats) -> Bools:
        if not ways.size:
            return ~everything
        unit = plain @ np.linalg.qr(plain.T @ metric @ ways)[0]
        return np.linalg.norm(jacobian @ unit, axis=1) > 1e-3 * reach

    return Diagnosis(
        binding,
        moved_by(separating) | with_scales,
        moved_by(frame @ vectors[:, ~curved]) & ~with_scales,
        bool((values < -1e-6).any()),
        frame @ vectors[:, curved] / np.sqrt(values[curved]),
    )
