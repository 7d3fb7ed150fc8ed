"""Starting values: the multinomial logit's solution, and random departures from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gevlogit._errors import IdentificationError, first_few
from gevlogit._types import Floats
from gevlogit.estimation._newton import nearest_inside, whitener
from gevlogit.estimation._problem import Problem
from gevlogit.specification._unit import unit_setters

#: Under constraints a start keeps from floors and edges by the first of these that is nearby.
_MARGINS = (0.2, 0.05, 0.01, 1e-3, 0.0)
#: An eigenvalue of the design's correlations below this is zero.
COLLINEAR = 1e-11
#: The range of a random start's scales, as multiples of the overall scale.
_LEAST_SCALE, _GREATEST_SCALE = 0.08, 2.5
#: Maxima often lie near an edge of the simplex, so random weights favour the edges.
_EVENNESS = 0.4
#: After so many starts, a maximum that is still to be found must be in a corner.
_LATE, _LATE_EVENNESS = 59, 0.15
#: But they keep off them, since a search is slow to leave one.
_LEAST_SHARE = 1e-3
#: The range of a move in a parameter inside a term, as multiples of its size. That is measured at
#: the user's start, and says little of where a threshold or a peak may lie.
_REACHES = 1.0, 6.0
#: Most such moves lead nowhere, and slowly, so a start is the best of this many.
_CANDIDATES = 6
#: A mixture's maxima differ in which coefficient carries the choosers' differences. So the starts
#: give each spread in turn a wide multiple of its usual start, and the others a narrow one.
_WIDE, _NARROW = (2.5, 4.5), (0.4, 1.0)
#: The steps in which the coefficients adapt to a random start, before the rest may move.
_SUITING_STEPS = 2


def logit_problem(problem: Problem) -> Problem:
    """The multinomial logit inside a model: the same vector, with only coefficients and δ free.

    Nonlinear parameters stay at their start.
    """
    parameters = problem.parameters
    k, overall = len(problem.covariance), parameters.overall
    fixed = {j: v for j, v in parameters.fixed.items() if j < k or j == overall}
    bounds = {j: pair for j, pair in parameters.bounds.items() if j < k or j == overall}
    for column, sign in problem.tastes.log_means.items():
        bounds.pop(column, None)
        if column in fixed:
            fixed[column] = sign * float(np.exp(fixed[column]))
    # An implied coefficient follows only from others and from δ, so the logit can keep it.
    kept = [j for j in parameters.implied if j < k and j not in parameters.log_means]
    if not any(fixed.values()) and not any(parameters.implied[j][1] for j in kept):
        # Only a nest's scale or a spread gives the unit. Start δ there.
        given = np.abs(parameters.affine[0][unit_setters(parameters)])
        fixed[overall] = float(given.max()) if len(given) else 1.0
        bounds.pop(overall, None)
    others = [j for j in range(k, len(parameters.kinds)) if j != overall]
    idle = set(others) - parameters.starts.keys()
    kinds = ["loading" if j in idle else kind for j, kind in enumerate(parameters.kinds)]
    fixed.update(dict.fromkeys(idle, 0.0) | parameters.nonlinear_start)
    plain = replace(
        parameters,
        kinds=kinds,
        fixed=fixed,
        bounds=bounds,
        simplexes=[],
        scale_pairs=[],
        log_means=[],
        equations=[parameters.relation(j) for j in kept],
    )
    logit = replace(problem, likelihood=problem.likelihood.plain(), parameters=plain)
    lost = {j for e in parameters.implied if e not in kept for j in parameters.relation(e)[0]}
    for j in sorted((j for j in lost if j < k), reverse=True):
        logit = _held_if_collinear(logit, j)
    return logit


def _held_if_collinear(logit: Problem, entry: int) -> Problem:
    """A coefficient may be identified only by its tie to something that the logit lacks."""
    parameters = logit.parameters
    metric = logit.metric(np.ones(len(parameters.free)))
    size, others = np.sqrt(np.abs(np.diag(metric))), parameters.free != entry
    if not (np.isfinite(metric).all() and size.all()):
        return logit
    unit = metric / size / size[:, None]
    rank = np.count_nonzero(np.linalg.eigvalsh(unit) > COLLINEAR)
    if np.count_nonzero(np.linalg.eigvalsh(unit[np.ix_(others, others)]) > COLLINEAR) < rank:
        return logit
    bounds = {j: pair for j, pair in parameters.bounds.items() if j != entry}
    held = replace(parameters, fixed={**parameters.fixed, entry: 0.0}, bounds=bounds)
    return replace(logit, parameters=held)


def inside(problem: Problem, x: Floats) -> Floats:
    """The nearest point that keeps the limits, found by moving the coefficients last."""
    for moving in (~problem.coordinates.linear, np.ones(len(x), dtype=bool)):
        if (
            moving.any()
            and problem.region.rows[problem.region.slack(x) < 0][:, moving].any(axis=1).all()
        ):
            found = nearest_inside(
                x, problem.region.among(moving), whitener(problem.metric(x), moving)
            )
            if found is not None:
                return found
    if (problem.region.slack(x) >= 0).all():
        return x
    held = "fixed=, constraints=" if problem.parameters.constraints else "fixed="
    raise ValueError(
        f"No parameter values satisfy bounds=, {held} and rum= together (scales are positive, and "
        "weights add up to 1). Relax one of them."
    )


def check_unit(problem: Problem, x: Floats) -> None:
    """Refuse a fit in which the data give the term that sets the unit the opposite sign."""
    coordinates, parameters = problem.coordinates, problem.parameters
    if coordinates.divided and x[coordinates.rate] <= 0:
        given = {k: parameters.affine[0][k] for k in unit_setters(parameters)}
        if given.keys() & parameters.implied.keys():
            raise IdentificationError(
                f"The constraints {first_few(parameters.constraints)} give utility its unit, and "
                "the data would need a negative scale to meet them. Change the sign of their "
                "constant, or fit without them and with a fixed scale to see the effects."
            )
        names = [parameters.names[k] or "the offset" for k in given]
        sign = "positive" if max(given.values()) < 0 else "of the opposite sign"
        raise IdentificationError(
            f"The estimated effect of {first_few(names)} on utility is {sign}, so as the numeraire "
            "or unit it would need a negative scale. Use a cost that people avoid, negate a good "
            "(numeraire='I(-x)'), or fit without numeraire= and scale='free' to see the effect."
        )


def _faint_rate(logit: Problem, x: Floats) -> Floats:
    """The same point, with 1/δ just above zero: δ itself must be finite."""
    x, rate = x.copy(), logit.coordinates.rate
    x[rate] = 0.01 / np.sqrt(logit.metric(x)[rate, rate])
    return x


def logit_origin(logit: Problem) -> Floats:
    x = np.zeros(len(logit.parameters.free))
    return inside(logit, _faint_rate(logit, x) if logit.coordinates.divided else x)


def climb_logit(
    problem: Problem, maxiter: int, report: Callable[[float], None]
) -> tuple[Problem, Floats]:
    """The multinomial logit inside a model, and roughly its maximum."""
    logit = logit_problem(problem)
    x = logit_origin(logit)
    return logit, logit.search(np.ones(len(x), dtype=bool), report, rough=True).run(x, maxiter).x


def solve_logit(problem: Problem, maxiter: int, report: Callable[[float], None]) -> Floats:
    """The logit's solution as a full vector of the model, with no nesting and modest spreads."""
    logit, x = climb_logit(problem, max(maxiter, 1), report)
    if logit.coordinates.divided and x[logit.coordinates.rate] <= 0:
        if not problem.coordinates.divided:
            check_unit(logit, x)
        # The richer model may yet find the right sign; if not, its own end is refused.
        x = _faint_rate(logit, x)
    return neutral(problem, logit.coordinates.to_full(x))


def neutral(problem: Problem, logit: Floats) -> Floats:
    parameters, full = problem.parameters, logit.copy()
    scale = full[parameters.overall]
    full[parameters.are("scale")] = scale
    for k, value in (parameters.even_weights() | parameters.nonlinear_start).items():
        full[k] = value
    spread = np.sqrt(np.abs(np.diag(problem.covariance)))
    typical = scale / np.where(spread > 0, spread, 1.0)
    full = problem.tastes.start(full, problem.centring.apply(logit), typical)
    return allowed(problem, full)


def allowed(problem: Problem, full: Floats) -> Floats:
    """The vector with these free entries, moved if what they imply is near a limit or beyond."""
    parameters, coordinates = problem.parameters, problem.coordinates
    full = parameters.full(full[parameters.free])
    if not parameters.equations:
        return full
    x, region = coordinates.from_full(full), problem.region
    metric, ends = problem.metric(x), []
    frame = whitener(metric, np.ones(len(x), dtype=bool))
    for margin in _MARGINS:
        narrower = replace(region, levels=region.levels + margin * (region.floors | region.edges))
        found = nearest_inside(x, narrower, frame)
        if found is not None and not (coordinates.divided and found[coordinates.rate] <= 0):
            ends.append((np.linalg.norm(frame.T @ metric @ (found - x)), found))
    near = [found for length, found in ends if length <= 2 * ends[-1][0] + 1]
    return coordinates.to_full(near[0]) if near else full


def _log_uniform(rng: np.random.Generator, ends: tuple[float, float], size: int) -> Floats:
    return np.exp(rng.uniform(np.log(ends[0]), np.log(ends[1]), size))


def scattered(
    problem: Problem,
    start: Floats,
    rng: np.random.Generator,
    reach: float | Floats = 1.0,
    scales: tuple[float, float] = (0.1, 2.0),
    evenness: float = 1.0,
) -> Floats:
    """A random full vector, with its nests' scales between two multiples of the overall one.

    Weights follow Dirichlet's law with the parameter ``evenness``. Nonlinear parameters move by
    about ``reach`` times their size.
    """
    parameters, full = problem.parameters, start.copy()
    nests = parameters.are("scale") & (np.arange(len(full)) != parameters.overall)
    full[nests] = full[parameters.overall] * _log_uniform(rng, scales, int(nests.sum()))
    spreads = parameters.are("spread")
    full[spreads] *= np.exp(rng.uniform(-1, 2, spreads.sum()))
    for simplex in parameters.simplexes:
        loose = [k for k in simplex if k not in parameters.fixed]
        if loose:
            shares = np.maximum(rng.dirichlet(np.full(len(loose), evenness)), _LEAST_SHARE)
            full[loose] = full[loose].sum() * shares / shares.sum()
    curved = list(parameters.starts)
    full[curved] += reach * problem.sizes[curved] * rng.normal(size=len(curved))
    return allowed(problem, full)


def n_inside_terms(problem: Problem) -> int:
    """The number of parameters inside terms. They come before those of a case's scale."""
    curvature = problem.likelihood.curvature
    return 0 if curvature is None else len(curvature.names)


def _drawn_start(problem: Problem, centre: Floats, rng: np.random.Generator, number: int) -> Floats:
    """A `scattered` start in the search's coordinates."""
    parameters, coordinates = problem.parameters, problem.coordinates
    n_inside = n_inside_terms(problem)
    # Under rum=True a larger scale would start with no nesting, where the weights have no effect.
    scales = _LEAST_SCALE, 1.0 if parameters.rum else _GREATEST_SCALE
    reach = np.ones(len(parameters.starts))
    reach[:n_inside] = _log_uniform(rng, _REACHES, n_inside)
    evenness = _EVENNESS if number < _LATE else _LATE_EVENNESS
    full = scattered(problem, centre, rng, reach, scales, evenness)
    if len(spreads := parameters.free[parameters.are("spread")[parameters.free]]):
        factors = _log_uniform(rng, _NARROW, len(spreads))
        factors[number % len(spreads)] = _log_uniform(rng, _WIDE, 1)[0]
        full[spreads] = centre[spreads] * factors
        full = allowed(problem, full)
    x = coordinates.from_full(full)
    if n_inside:
        # A term may now be of quite another size, so the logit's coefficients say nothing.
        plain = parameters.are("coefficient") & parameters.has_unit
        x[plain[parameters.free] & coordinates.linear] = 0.0
    return inside(problem, x)


def random_start(problem: Problem, centre: Floats, rng: np.random.Generator, number: int) -> Floats:
    """The start with some ``number`` about the full vector ``centre``, as coordinates.

    The coefficients are fitted roughly to the other parameters. Where nothing else can move they
    are scattered themselves, so that utility changes by about half its scale.
    """
    x, linear = _drawn_start(problem, centre, rng, number), problem.coordinates.linear
    if problem.is_linear:
        moving = problem.parameters.are("coefficient")[problem.parameters.free]
        frame = whitener(problem.metric(x), moving)
        size = frame.shape[1]
        return inside(problem, x + frame @ (rng.normal(size=size) / (2 * np.sqrt(size))))
    if not linear.any():
        return x
    candidates = [x]
    if n_inside_terms(problem):
        candidates += [_drawn_start(problem, centre, rng, number) for _ in range(_CANDIDATES - 1)]
    search = problem.search(linear, lambda _: None, rough=True)
    runs = [search.run(candidate, _SUITING_STEPS) for candidate in candidates]
    return max(runs, key=lambda run: run.sums.value).x
