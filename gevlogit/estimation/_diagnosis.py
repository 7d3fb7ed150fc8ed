"""What kind of point the search ended at, and which directions have a standard error."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from gevlogit._types import Bools, Floats
from gevlogit.estimation._newton import Run, unit_rows, whitener
from gevlogit.estimation._problem import Problem, design_covariance
from gevlogit.estimation._vanishing import ScalePaths
from gevlogit.specification._nesting import ZERO_WEIGHT
from gevlogit.specification._parameters import Limit, Parameters

_FLAT = 1e-8
#: A weight below the first is held in the covariance; below the second it has no error of its own.
_ON_EDGE, _NEAR_EDGE = 1e-10, 1e-4
#: Below this part of its parent's, a nest's scale is so small that a few cases decide its maxima.
COLLAPSED = 0.01
#: A search whose scale and weight have fallen below these seldom turns back.
_RIDGE_SCALE, _RIDGE_WEIGHT = 0.15, 1e-5
#: Where utility varies by this many scales, the logit's shocks hardly decide any choice.
_SHOCKLESS = 20.0
#: A simulated fit cannot tell a spread from 0 within this share of its standard error, if that
#: also moves utility by less than this share of a scale.
_NEAR_ZERO = 0.03


@dataclass
class Diagnosis:
    """The masks run over the estimated parameters."""

    binding: list[Limit]
    diverging: Bools
    flat: Bools
    indefinite: bool
    #: Directions in x that are free and curved, scaled so that the information along them is I.
    frame: Floats
    #: Whether the estimates diverge because random coefficients alone explain the choices.
    without_shocks: bool = False

    @property
    def is_degenerate(self) -> bool:
        return bool(self.diverging.any() or self.flat.any())


def _scale_ratios(parameters: Parameters, full: Floats) -> Floats:
    """Each nest's scale over its parent's, unless both are fixed."""
    pairs = [pair for pair in parameters.scale_pairs if not parameters.fixed.keys() >= {*pair}]
    return np.array([full[child] / full[parent] for child, parent in pairs])


def _has_faint_weight(parameters: Parameters, full: Floats, least: float) -> bool:
    """Whether an estimated weight is below ``least``, without being 0."""
    return any(
        ZERO_WEIGHT < full[k] < least
        for simplex in parameters.simplexes
        for k in simplex
        if k not in parameters.fixed
    )


def has_idle_weights(parameters: Parameters, full: Floats) -> bool:
    """Whether weights are estimated though there is no nesting, so that any others would do."""
    scales = full[np.array(parameters.scale_pairs, dtype=np.intp).reshape(-1, 2)]
    estimated = parameters.are("weight")[parameters.free].any()
    return bool(estimated and np.allclose(scales[:, 0], scales[:, 1], rtol=1e-9, atol=0))


def is_collapsed(parameters: Parameters, full: Floats) -> bool:
    """Whether a nest's scale is next to nothing beside its parent's, or the reverse.

    A weight enters as its power by a scale. One that is next to 0 and cannot be dropped is on a
    ridge, along which the two run to 0 together.
    """
    ratios = _scale_ratios(parameters, full)
    # A ratio is negative where the numeraire has the wrong sign, which is refused later.
    extreme = (np.abs(ratios) < COLLAPSED) | (np.abs(ratios) > 1 / COLLAPSED)
    return bool(extreme.any()) or _has_faint_weight(parameters, full, _ON_EDGE)


def is_collapsing(parameters: Parameters, full: Floats) -> bool:
    """Whether it `is_collapsed`, or is well along that ridge, which takes many steps to follow."""
    small = (_scale_ratios(parameters, full) < _RIDGE_SCALE).any()
    on_ridge = small and _has_faint_weight(parameters, full, _RIDGE_WEIGHT)
    return bool(on_ridge) or is_collapsed(parameters, full)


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


def _needs_no_shocks(problem: Problem, run: Run, metric: Floats) -> bool:
    """Whether the likelihood is as high, to within its simulation, with far smaller shocks."""
    coordinates, parameters = problem.coordinates, problem.parameters
    means = run.x * coordinates.linear
    if not problem.tastes.is_simulated or means @ metric @ means < _SHOCKLESS**2:
        return False
    full, scales = coordinates.to_full(run.x), parameters.are("scale")
    if parameters.overall in parameters.free:
        full[scales] /= 5
    else:
        full[parameters.has_unit & ~scales] *= 5
        full[parameters.log_means] += np.log(5)
    further = problem.objective(coordinates.from_full(full), 0).value
    return further >= run.sums.value - 2 * problem.mean_weight


def diagnose(problem: Problem, run: Run) -> Diagnosis:
    """What holds at the end of a run. One that began where there is no likelihood is refused."""
    found, parameters = _diagnose(problem, run), problem.parameters
    if not parameters.starts or problem.tastes.has_classes or not found.is_degenerate:
        return found
    # Parameters inside a term may have left it far smaller than at their starts, where the
    # yardstick for its coefficient was taken.
    inner, size = problem.coordinates.inner(run.x), len(parameters.kinds)
    there = {k: inner[k] for k in parameters.starts}
    covariance = design_covariance(problem.likelihood, problem.source, size, there)
    if not np.array_equal(np.diag(covariance) > 0, np.diag(problem.covariance) > 0):
        return found
    with suppress(np.linalg.LinAlgError):
        return _diagnose(replace(problem, covariance=covariance), run)
    return found


def _diagnose(problem: Problem, run: Run) -> Diagnosis:
    coordinates, region, x = problem.coordinates, problem.region, run.x
    if run.sums.hessian is None:
        raise ValueError(
            "The log-likelihood is not finite at the starting values. Leave start_params out, and "
            "check the sizes of fixed= and offset=."
        )
    information, metric = -run.sums.hessian, problem.metric(x)
    everything = np.ones(len(x), dtype=bool)
    tight = region.slack(x) <= _ON_EDGE * region.edges
    near = region.slack(x) <= _NEAR_EDGE * region.edges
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

    if not separating.size and _needs_no_shocks(problem, run, metric):
        return Diagnosis([], everything, ~everything, False, frame[:, :0], without_shocks=True)
    root = frame @ vectors[:, curved] / np.sqrt(values[curved])
    if problem.tastes.is_simulated:
        # Whether a spread of 0 is reached exactly depends on the nodes, and must not matter.
        is_spread = problem.parameters.are("spread")[[k.parameter for k in coordinates.limits]]
        errors = np.linalg.norm(region.rows @ root, axis=1)
        near |= is_spread & region.edges & (region.slack(x) < _NEAR_ZERO * np.minimum(errors, 1))
    return Diagnosis(
        [limit for limit, holds in zip(coordinates.limits, near, strict=True) if holds],
        moved_by(separating) | with_scales,
        moved_by(frame @ vectors[:, ~curved]) & ~with_scales,
        bool((values < -1e-6).any()),
        root,
    )
