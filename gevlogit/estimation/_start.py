"""Starting values: the multinomial logit's solution, and random departures from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gevlogit._errors import IdentificationError, first_few
from gevlogit._types import Floats
from gevlogit.estimation._newton import nearest_inside, whitener
from gevlogit.estimation._problem import Problem


def logit_problem(problem: Problem) -> Problem:
    """The multinomial logit inside a model: the same vector, with only coefficients and δ free."""
    parameters = problem.parameters
    k, overall = len(problem.covariance), parameters.overall
    fixed = {j: v for j, v in parameters.fixed.items() if j < k or j == overall}
    bounds = {j: pair for j, pair in parameters.bounds.items() if j < k or j == overall}
    for column, sign in problem.tastes.log_means.items():
        bounds.pop(column, None)
        if column in fixed:
            fixed[column] = sign * float(np.exp(fixed[column]))
    if not any(fixed.values()):
        # Only a nest's scale or a spread gives the unit. Start δ there.
        given = [abs(v) for j, v in parameters.fixed.items() if v and parameters.has_unit[j]]
        fixed[overall] = max(given, default=1.0)
        bounds.pop(overall, None)
    others = [j for j in range(k, len(parameters.kinds)) if j != overall]
    kinds = ["loading" if j in others else kind for j, kind in enumerate(parameters.kinds)]
    fixed.update(dict.fromkeys(others, 0.0))
    plain = replace(
        parameters,
        kinds=kinds,
        fixed=fixed,
        bounds=bounds,
        simplexes=[],
        scale_pairs=[],
        log_means=[],
    )
    return replace(problem, likelihood=problem.likelihood.plain(), parameters=plain)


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
    raise ValueError(
        "No parameter values satisfy bounds=, fixed= and rum= together (scales are positive, and "
        "weights add up to 1). Relax one of them."
    )


def check_unit(problem: Problem, x: Floats) -> None:
    """Refuse a fit in which the data give the term that sets the unit the opposite sign."""
    coordinates, parameters = problem.coordinates, problem.parameters
    if coordinates.divided and x[coordinates.rate] <= 0:
        given = {k: v for k, v in parameters.fixed.items() if v and parameters.has_unit[k]}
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
    for k, weight in parameters.even_weights().items():
        full[k] = weight
    spread = np.sqrt(np.abs(np.diag(problem.covariance)))
    typical = scale / np.where(spread > 0, spread, 1.0)
    full = problem.tastes.start(full, problem.centring.apply(logit), typical)
    return parameters.full(full[parameters.free])


def scattered(problem: Problem, start: Floats, rng: np.random.Generator) -> Floats:
    """A random start: scales from a tenth to twice the overall one, weights anywhere."""
    parameters, full = problem.parameters, start.copy()
    nests = parameters.are("scale") & (np.arange(len(full)) != parameters.overall)
    full[nests] = full[parameters.overall] * np.exp(
        rng.uniform(np.log(0.1), np.log(2), nests.sum())
    )
    spreads = parameters.are("spread")
    full[spreads] *= np.exp(rng.uniform(-1, 2, spreads.sum()))
    for simplex in parameters.simplexes:
        loose = [k for k in simplex if k not in parameters.fixed]
        if loose:
            full[loose] = full[loose].sum() * rng.dirichlet(np.ones(len(loose)))
    return parameters.full(full[parameters.free])
