"""What kind of point a search ended at, and in which directions it has a standard error.

An estimate has none if it is on a limit, if it diverges, or if the likelihood is flat in it. Lost
curvature only points to divergence. The proof is that going much further costs nothing.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from gevlogit._types import Bools, Floats
from gevlogit.estimation._search._coordinates import nonzero_rows
from gevlogit.estimation._search._metric import case_scale_products
from gevlogit.estimation._search._problem import Problem
from gevlogit.estimation._search._trust_region import Run, orthonormal_basis, unit_rows
from gevlogit.specification._nesting import ZERO_WEIGHT
from gevlogit.specification._parameters import Limit, Parameters

#: A direction is flat if its information is below this, in the yardstick of `_curvature_yardstick`.
_FLAT = 1e-8
#: Minus the Hessian is indefinite, beyond rounding, if it has an eigenvalue below this.
_INDEFINITE = -1e-6
#: The levels of information, for one observation, below which divergence is tested in turn.
_SUSPECT_LEVELS = (1e-3, 1e-5, 1e-7, 1e-9, 1e-11)
#: A weight below this is held in the covariance.
_ON_EDGE = 1e-10
#: A weight below this has no standard error of its own.
_NEAR_EDGE = 1e-4
#: Below this part of its parent's, a nest's scale is so small that a few cases decide its maxima.
_COLLAPSED = 0.01
#: A search seldom turns back once a scale and a weight have both fallen below these.
_RIDGE_SCALE = 0.15
_RIDGE_WEIGHT = 1e-5
#: Where utility varies by this many scales, the logit's shocks hardly decide any choice.
_SHOCKLESS = 20.0
#: A simulated fit cannot tell a spread from 0 within this share of its standard error, if that
#: also moves utility by less than this share of a scale.
_NEAR_ZERO = 0.03


@dataclass
class Diagnosis:
    """What holds at the end of a search. The masks run over the estimated parameters."""

    #: The limits that the estimates are on, or as good as on.
    binding: list[Limit]
    diverging: Bools
    flat: Bools
    #: Whether the likelihood curves upwards in some direction, so that this is no maximum.
    indefinite: bool
    #: C, as (coordinate, direction), such that CC′ is the inverse of the information. Directions
    #: that are held by a limit, divergent or flat are left out.
    cov_factor: Floats
    #: Whether the estimates diverge because random coefficients alone explain the choices.
    without_shocks: bool = False


# Algebra that serves any likelihood.


def along_limits(basis: Floats, rows: Floats) -> Floats:
    """Return the part of an orthonormal basis along which ``rows @ x`` does not change."""
    rows = rows @ basis
    rows = rows[np.linalg.norm(rows, axis=1) > 0]
    return basis @ linalg.null_space(unit_rows(rows)) if rows.size else basis


def examine_curvature(
    information: Floats, basis: Floats, least: float
) -> tuple[Floats, Floats, bool]:
    """Split the span of ``basis`` by whether the information along it is above ``least``.

    Returns a factor of the inverse of the information in the directions where it is, the other
    directions, and whether it is negative in any. Directions are columns, like those of ``basis``.
    """
    values, vectors = np.linalg.eigh(basis.T @ information @ basis)
    is_curved = values > least
    cov_factor = basis @ vectors[:, is_curved] / np.sqrt(values[is_curved])
    return cov_factor, basis @ vectors[:, ~is_curved], bool((values < _INDEFINITE).any())


def moved_estimates(directions: Floats, jacobian: Floats, metric: Floats) -> Bools:
    """Mark the estimates that change along some directions in x, given their ``jacobian`` in x.

    An estimate changes if a unit step moves it by over a thousandth of the most that any could.
    """
    if not directions.size:
        return np.zeros(len(jacobian), dtype=bool)
    basis = orthonormal_basis(metric)
    unit_steps = basis @ np.linalg.qr(basis.T @ metric @ directions)[0]
    most = np.linalg.norm(jacobian @ basis, axis=1)
    return np.linalg.norm(jacobian @ unit_steps, axis=1) > 1e-3 * most


# Nests that collapse.


def _scale_ratios(parameters: Parameters, full: Floats) -> Floats:
    """Return each nest's scale over its parent's, unless both are fixed."""
    pairs = [pair for pair in parameters.scale_pairs if not parameters.fixed.keys() >= set(pair)]
    return np.array([full[child] / full[parent] for child, parent in pairs])


def _has_faint_weight(parameters: Parameters, full: Floats, least: float) -> bool:
    """Say whether an estimated weight is below ``least``, without being 0."""
    weights = [k for simplex in parameters.simplexes for k in simplex if k not in parameters.fixed]
    return any(ZERO_WEIGHT < full[k] < least for k in weights)


def has_idle_weights(parameters: Parameters, full: Floats) -> bool:
    """Say whether weights are estimated though there is no nesting, so that any others would do."""
    if not parameters.are("weight")[parameters.free].any():
        return False
    scales = full[np.array(parameters.scale_pairs, dtype=np.intp).reshape(-1, 2)]
    return bool(np.allclose(scales[:, 0], scales[:, 1], rtol=1e-9, atol=0))


def is_collapsed(parameters: Parameters, full: Floats) -> bool:
    """Say whether a nest's scale is next to nothing beside its parent's, or the reverse.

    A weight enters as its power by a scale. One that is next to 0 and cannot be dropped is on a
    ridge, along which the two run to 0 together, so that counts too.
    """
    # A ratio is negative where the numeraire has the wrong sign, which is refused later.
    ratios = np.abs(_scale_ratios(parameters, full))
    is_extreme = (ratios < _COLLAPSED) | (ratios > 1 / _COLLAPSED)
    return bool(is_extreme.any()) or _has_faint_weight(parameters, full, _ON_EDGE)


def is_collapsing(parameters: Parameters, full: Floats) -> bool:
    """Say whether a nest `is_collapsed`, or well along that ridge, which is slow to follow."""
    has_small_scale = (_scale_ratios(parameters, full) < _RIDGE_SCALE).any()
    if has_small_scale and _has_faint_weight(parameters, full, _RIDGE_WEIGHT):
        return True
    return is_collapsed(parameters, full)


# Divergence.


def _suspect_directions(basis: Floats, information: Floats) -> Iterator[Floats]:
    """Yield the parts of a basis that have lost their curvature, by ever stricter standards."""
    values, vectors = np.linalg.eigh(basis.T @ information @ basis)
    counts = {np.count_nonzero(np.abs(values) < level) for level in _SUSPECT_LEVELS}
    for count in sorted(counts - {0}, reverse=True):
        yield basis @ vectors[:, np.argsort(np.abs(values))[:count]]


def _costs_nothing(problem: Problem, run: Run, further: Floats) -> bool:
    """Say whether the likelihood is as high at the point ``further`` as where the run ended."""
    return problem.objective(further, 0).value >= run.sums.value - 1e-3 * problem.mean_weight


def _separating_directions(
    problem: Problem, run: Run, information: Floats, metric: Floats, active: Floats
) -> Floats:
    """Find directions of the coefficients along which the likelihood rises for ever.

    They keep to the limits whose rows are ``active``. The result has no columns if there are none.
    """
    linear = problem.coordinates.linear
    if not linear.any():
        return metric[:, :0]
    basis = along_limits(orthonormal_basis(metric, linear), active)
    for directions in _suspect_directions(basis, information / problem.counts.weight):
        travelled = directions.T @ metric @ run.x
        length = np.linalg.norm(travelled)
        if length > 1e-3:
            further = run.x + directions @ travelled * max(5.0, 20 / length)
            if _costs_nothing(problem, run, further):
                return directions
    return metric[:, :0]


class _ScalePaths:
    """Under ``scale_by=``, paths along which some cases' scale runs off beside the others'.

    A case's utility is multiplied by exp(c − z′γ), where c is the log of a factor on all the
    coefficients. If the cases are those with z = 0, c and γ diverge together, along a path that is
    curved in x and straight in (c, γ). So a step holds c, and then the places of x that move γ.
    """

    def __init__(self, problem: Problem, run: Run) -> None:
        gradient, hessian = run.sums.derivatives
        self._problem, self._x = problem, run.x
        coordinates, parameters = problem.coordinates, problem.parameters
        gamma_basis = coordinates.basis[parameters.blocks.case_scale]
        self._gamma = nonzero_rows(gamma_basis.T)

        # c takes x to x · exp(c · powers) + c · logs. It multiplies the coefficients, or else
        # divides the scales, where those are free and x is not already divided by them.
        scales = nonzero_rows(coordinates.basis[parameters.are("scale")].T)
        if parameters.overall in parameters.fixed or coordinates.divided:
            self._powers = 1.0 * (parameters.has_unit[parameters.free] & ~scales)
            self._logs = np.isin(parameters.free, parameters.log_means)
        else:
            self._powers, self._logs = -1.0 * scales, np.zeros_like(scales)

        #: The derivative of x in a step, and minus the Hessian in a step.
        along_c = self._powers * run.x + self._logs
        self.tangents = np.column_stack([along_c, np.eye(len(run.x))[:, self._gamma]])
        self.information = -self.tangents.T @ hessian @ self.tangents
        self.information[0, 0] -= gradient @ (self._powers**2 * run.x)

        # A step's length is the root mean square of the change in a case's log scale.
        lift = linalg.block_diag(1.0, gamma_basis[:, self._gamma])
        products = problem.source.total(case_scale_products) / problem.counts.weight
        self._metric = lift.T @ products @ lift
        moving = nonzero_rows(self.tangents.T)
        if coordinates.origin[parameters.are("coefficient")].any():
            # Beside an offset, a factor on coefficients that are next to nothing changes no scale.
            moving[0] &= self.information[0, 0] > 1e-3 * problem.counts.weight
        self.basis = orthonormal_basis(self._metric, moving)

    def points_along(self, directions: Floats) -> Iterator[Floats]:
        """Yield x three times as far again as the search has come along some directions.

        c has no origin, so it is measured from the cases that are still in doubt, and then from 0.
        A step that is hardly more than a change in c is left out.
        """
        gamma = self._x[self._gamma]
        in_c, with_gamma = self.information[0, 0], self.information[0, 1:]
        for c in [-(gamma @ with_gamma) / in_c, 0.0] if in_c > 0 else [0.0]:
            step = 3 * directions @ (directions.T @ self._metric @ np.append(c, gamma))
            mean, mean_square = self._metric[0] @ step, step @ self._metric @ step
            if mean_square - mean**2 > 1e-4 * mean_square > 1e-10:
                with np.errstate(all="ignore"):
                    x = self._x * np.exp(step[0] * self._powers) + step[0] * self._logs
                x[self._gamma] += step[1:]
                yield x

    def moved_estimates(self, directions: Floats) -> Bools:
        """Mark the estimates that move. One in the unit of utility is judged by its own size."""
        coordinates, parameters = self._problem.coordinates, self._problem.parameters
        changes = coordinates.jacobian(self._x) @ self.tangents @ directions
        sizes = np.abs(coordinates.to_full(self._x)[parameters.free])
        sizes[~parameters.has_unit[parameters.free]] = 1.0
        sizes[self._gamma] = np.diag(self._metric)[1:] ** -0.5
        return np.linalg.norm(changes, axis=1) > 1e-2 * sizes


def _vanishing_scales(problem: Problem, run: Run, active: Floats) -> tuple[Floats, Bools]:
    """Find directions in which some cases' scale runs off for ever, and the estimates that move."""
    nothing = np.zeros((len(run.x), 0)), np.zeros(len(run.x), dtype=bool)
    if not problem.coordinates.wanted[problem.parameters.blocks.case_scale].any():
        return nothing
    paths, limits = _ScalePaths(problem, run), problem.limits
    rows = active @ paths.tangents
    basis = along_limits(paths.basis, np.where(np.abs(rows) > _ON_EDGE, rows, 0.0))
    least_slack = np.minimum(limits.slack(run.x), 0.0) - _ON_EDGE
    for directions in _suspect_directions(basis, paths.information / problem.counts.weight):
        for further in paths.points_along(directions):
            is_allowed = np.isfinite(further).all() and (limits.slack(further) >= least_slack).all()
            if is_allowed and _costs_nothing(problem, run, further):
                return paths.tangents @ directions, paths.moved_estimates(directions)
    return nothing


def _needs_no_shocks(problem: Problem, run: Run, metric: Floats) -> bool:
    """Say whether a simulated likelihood is about as high with shocks a fifth of the size."""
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
    value = problem.objective(coordinates.from_full(full), 0).value
    return value >= run.sums.value - 2 * problem.mean_weight


# The whole diagnosis.


def _curvature_yardstick(
    problem: Problem, x: Floats, information: Floats, metric: Floats
) -> Floats:
    """Return the matrix against which the information is judged to be flat.

    It is the coefficients' own information, and each other parameter's own. So curvature counts as
    lost only where parameters undo one another, or where there is next to none.
    """
    coordinates, linear = problem.coordinates, problem.coordinates.linear
    yardstick = 1e-13 * problem.counts.weight * metric
    if linear.any():
        # Away from a maximum the eigenvalues may be negative, so take their absolute values.
        basis = orthonormal_basis(metric, linear)
        values, vectors = np.linalg.eigh(basis.T @ information @ basis)
        dual = (metric @ basis @ vectors)[linear]
        yardstick[np.ix_(linear, linear)] += (dual * np.abs(values)) @ dual.T
    others, vector = np.flatnonzero(~linear), coordinates.likelihood_vector(x)
    sizes = np.maximum(problem.metric.sizes / problem.metric.term_factors(vector), np.abs(vector))
    least = 100 * problem.mean_weight / sizes[problem.parameters.free[others]] ** 2
    yardstick[others, others] += np.maximum(np.abs(np.diag(information))[others], least)
    return yardstick


def _binding_limits(problem: Problem, x: Floats, cov_factor: Floats) -> list[Limit]:
    """List the limits that x is on, or so near that its estimate has no ordinary standard error."""
    limits, named = problem.limits, problem.coordinates.limits
    slack = limits.slack(x)
    is_binding = slack <= _NEAR_EDGE * limits.edges
    if problem.tastes.is_simulated:
        # Whether a spread of 0 is reached exactly depends on the nodes, and must not matter.
        is_spread = problem.parameters.are("spread")[[limit.parameter for limit in named]]
        errors = np.linalg.norm(limits.rows @ cov_factor, axis=1)
        is_binding |= is_spread & limits.edges & (slack < _NEAR_ZERO * np.minimum(errors, 1))
    return [limit for limit, binds in zip(named, is_binding, strict=True) if binds]


def diagnose(problem: Problem, run: Run) -> Diagnosis:
    """Say what holds at the end of a run. Refuse one that began where there is no likelihood."""
    if run.sums.hessian is None:
        raise ValueError(
            "The log-likelihood is not finite at the starting values. Leave start_params out, and "
            "check the sizes of fixed= and offset=."
        )
    x, limits = run.x, problem.limits
    information, metric = -run.sums.hessian, problem.metric(x)
    active = limits.rows[limits.slack(x) <= _ON_EDGE * limits.edges]

    # Look for divergence along the limits that hold.
    separating = _separating_directions(problem, run, information, metric, active)
    if not separating.size and _needs_no_shocks(problem, run, metric):
        every = np.ones(len(x), dtype=bool)
        return Diagnosis([], every, ~every, False, metric[:, :0], without_shocks=True)
    vanishing, with_scales = _vanishing_scales(problem, run, active)

    # Judge the curvature in the directions that are left.
    held = np.vstack([active, separating.T @ metric, vanishing.T @ metric])
    yardstick = _curvature_yardstick(problem, x, information, metric)
    basis = along_limits(orthonormal_basis(yardstick), held)
    cov_factor, flat, is_indefinite = examine_curvature(information, basis, _FLAT)

    # A spread that is as good as 0 is reported as 0, so it is held as one that reached 0 is.
    binding, kinds = _binding_limits(problem, x, cov_factor), problem.parameters.kinds
    at_zero = [
        limit for limit in binding if limit.kind == "edge" and kinds[limit.parameter] == "spread"
    ]
    if at_zero:
        rows = limits.rows[[limit in at_zero for limit in problem.coordinates.limits]]
        basis = along_limits(orthonormal_basis(yardstick), np.vstack([held, rows]))
        cov_factor = examine_curvature(information, basis, _FLAT)[0]

    jacobian = problem.coordinates.jacobian(x)
    return Diagnosis(
        binding=binding,
        diverging=moved_estimates(separating, jacobian, metric) | with_scales,
        flat=moved_estimates(flat, jacobian, metric) & ~with_scales,
        indefinite=is_indefinite,
        cov_factor=cov_factor,
    )


def diagnose_at(problem: Problem, x: Floats) -> Diagnosis:
    """Say what holds at a maximum x that an earlier search found."""
    return diagnose(problem, Run(x, problem.objective(x, 2), 0, True))
