"""Starting values: the multinomial logit's solution, and random departures from it.

Every model holds a multinomial logit as the special case with no nesting and no mixing. That one is
concave and quick to fit, and its coefficients are nearly right for the others.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from gevlogit._errors import IdentificationError, first_few
from gevlogit._types import Floats
from gevlogit.estimation._likelihood import Sums
from gevlogit.estimation._search._metric import collinear_combinations
from gevlogit.estimation._search._multistart import End, Trial, draw_until_enough
from gevlogit.estimation._search._problem import Problem
from gevlogit.estimation._search._trust_region import Report, Run, TrustRegion, orthonormal_basis
from gevlogit.specification._normalisation import unit_setters

#: Under constraints, a start keeps from floors and edges by the first of these that is nearby.
_MARGINS = (0.2, 0.05, 0.01, 1e-3, 0.0)

#: The range of a random start's scales, as multiples of the overall scale.
_SCALES = (0.08, 2.5)
#: The parameter of the weights' Dirichlet distribution. It favours the edges, as maxima do.
_EVENNESS = 0.4
#: After so many starts, a maximum that is still to be found must be in a corner.
_LATE = 59
_LATE_EVENNESS = 0.15
#: Random weights keep this far from the edges, since a search is slow to leave one.
_LEAST_WEIGHT = 1e-3
#: The range of a move in a parameter inside a term, as multiples of its typical size. That is
#: measured at the user's start, and says little of where a threshold or a peak may lie.
_TERM_MOVES = (1.0, 6.0)
#: Most such moves lead nowhere, and slowly, so a start is the best of this many.
_CANDIDATES = 6
#: A mixture's maxima differ in which coefficient carries the choosers' differences. So the starts
#: give each spread in turn a wide multiple of its usual start, and the others a narrow one.
_WIDE = (2.5, 4.5)
_NARROW = (0.4, 1.0)
#: The steps in which the coefficients adapt to a random start, before the rest may move.
_ADAPTING_STEPS = 2

#: The fewest and the most starts that a model gets unasked.
_USUAL_STARTS = (4, 20)
#: With overlapping nests whose weights are given, or with parameters inside terms.
_RUGGED_STARTS = (8, 30)
#: With estimated weights, under which the best maximum often has a small basin.
_WEIGHT_STARTS = (16, 60)
#: With a lognormal coefficient in a panel, where half of the starts may end at a lower maximum.
_LOGNORMAL_PANEL_STARTS = (6, 10)
#: A sample of this many subsamples is large. It gets fewer starts, as a simulated likelihood does.
_LARGE = 25


# The logit inside a model.


def logit_problem(problem: Problem) -> Problem:
    """Return the multinomial logit inside a model, on the same full vector.

    Only the first class's coefficients and δ may be free, and no coefficient is a logarithm.
    Nonlinear parameters stay at their start.
    """
    parameters = problem.parameters
    coefficients, overall = parameters.blocks.coefficients, parameters.overall
    in_logit = {*coefficients, overall}

    # Keep the restrictions on the logit's own parameters. An implied coefficient follows only from
    # other coefficients and from δ, so its equation can stay.
    fixed = {k: value for k, value in parameters.fixed.items() if k in in_logit}
    bounds = dict(parameters.bounds)
    for k, sign in problem.tastes.log_means.items():
        bounds.pop(k, None)
        if k in fixed:
            fixed[k] = sign * float(np.exp(fixed[k]))
    implied = [k for k in parameters.implied if k in coefficients and k not in parameters.log_means]
    if not any(fixed.values()) and not any(parameters.implied[k][1] for k in implied):
        # Only a nest's scale or a spread gives utility its unit. Start δ there.
        given = np.abs(parameters.affine[0][unit_setters(parameters)])
        fixed[overall] = float(given.max()) if len(given) else 1.0
        bounds.pop(overall, None)
    restricted = replace(parameters, bounds=bounds).reduced_to(
        in_logit, fixed, map(parameters.relation, implied)
    )
    restricted = replace(restricted, log_means=[])
    logit = replace(problem, likelihood=problem.likelihood.plain(), parameters=restricted)

    # A coefficient may have been identified only by an equation that is now gone.
    dropped = [parameters.relation(k)[0] for k in parameters.implied if k not in implied]
    for k in sorted({k for row in dropped for k in row if k in coefficients}, reverse=True):
        logit = _held_if_collinear(logit, k)
    return logit


def _held_if_collinear(logit: Problem, entry: int) -> Problem:
    """Hold a coefficient at 0 if the other columns span its own."""
    parameters = logit.parameters
    metric = logit.metric(np.ones(len(parameters.free)))
    if not (np.isfinite(metric).all() and np.diag(metric).all()):
        return logit
    others = np.ix_(parameters.free != entry, parameters.free != entry)
    if collinear_combinations(metric[others]).shape[1] == collinear_combinations(metric).shape[1]:
        return logit
    bounds = {k: ends for k, ends in parameters.bounds.items() if k != entry}
    held = replace(parameters, fixed={**parameters.fixed, entry: 0.0}, bounds=bounds)
    return replace(logit, parameters=held)


def check_unit(problem: Problem, x: Floats) -> None:
    """Refuse a fit in which the data give the term that sets the unit the opposite sign."""
    coordinates, parameters = problem.coordinates, problem.parameters
    if not coordinates.divided or x[coordinates.rate] > 0:
        return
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


def _with_faint_rate(logit: Problem, x: Floats) -> Floats:
    """Return the same point with 1/δ just above zero, since δ itself must be finite."""
    x, rate = x.copy(), logit.coordinates.rate
    x[rate] = 0.01 / np.sqrt(logit.metric(x)[rate, rate])
    return x


def equal_shares(logit: Problem) -> Floats:
    """Return the x at which every estimated coefficient is 0, or as near as the limits allow."""
    x = np.zeros(len(logit.parameters.free))
    return logit.nearest_feasible(_with_faint_rate(logit, x) if logit.coordinates.divided else x)


def fit_logit(problem: Problem, maxiter: int, report: Report) -> tuple[Problem, Floats]:
    """Return the multinomial logit inside a model, and roughly the x of its maximum."""
    logit = logit_problem(problem)
    return logit, logit.search(report=report, rough=True).run(equal_shares(logit), maxiter).x


def logit_start(problem: Problem, maxiter: int, report: Report) -> Floats:
    """Return the logit's solution as a full vector of the model, as `from_logit` extends it."""
    logit, x = fit_logit(problem, max(maxiter, 1), report)
    if logit.coordinates.divided and x[logit.coordinates.rate] <= 0:
        if not problem.coordinates.divided:
            check_unit(logit, x)
        # The richer model may yet find the right sign. If not, its own end is refused.
        x = _with_faint_rate(logit, x)
    return from_logit(problem, logit.coordinates.to_full(x))


def from_logit(problem: Problem, logit: Floats) -> Floats:
    """Extend a logit's full vector to the model's, with no nesting and modest spreads."""
    full = problem.parameters.without_nesting(logit)
    typical = full[problem.parameters.overall] / problem.moments.spreads
    return constrained(problem, problem.tastes.start(full, problem.centring.apply(logit), typical))


def constrained(problem: Problem, full: Floats) -> Floats:
    """Return the full vector with these free entries, and the others as the restrictions give them.

    If that leaves an implied entry near a limit or beyond it, the free ones move too.
    """
    parameters, coordinates = problem.parameters, problem.coordinates
    full = parameters.full(full[parameters.free])
    if not parameters.equations:
        return full
    x, limits = coordinates.from_full(full), problem.limits
    metric = problem.metric(x)
    basis = orthonormal_basis(metric)
    candidates = []
    for margin in _MARGINS:
        narrower = replace(limits, levels=limits.levels + margin * (limits.floors | limits.edges))
        point = narrower.nearest_point(x, basis)
        if point is not None and not (coordinates.divided and point[coordinates.rate] <= 0):
            candidates.append((np.linalg.norm(basis.T @ metric @ (point - x)), point))
    nearby = [point for distance, point in candidates if distance <= 2 * candidates[-1][0] + 1]
    return coordinates.to_full(nearby[0]) if nearby else full


def default_start(problem: Problem, maxiter: int, report: Report) -> Floats:
    """Return the x from which a model without latent classes is first searched."""
    if problem.is_linear:
        return equal_shares(problem)
    x = problem.coordinates.from_full(logit_start(problem, maxiter, report))
    x = problem.nearest_feasible(x)
    weights = problem.parameters.are("weight")[problem.parameters.free]
    if weights.any() and not weights.all():
        # Without nesting the weights have no effect, so the scales move first.
        x = problem.search(~weights, report, rough=True).run(x, min(maxiter, 2)).x
    return x


# Random starts.


def log_uniform(rng: np.random.Generator, ends: tuple[float, float], size: int) -> Floats:
    """Draw numbers between two ``ends``, evenly in their logarithm."""
    return np.exp(rng.uniform(np.log(ends[0]), np.log(ends[1]), size))


def scattered(
    problem: Problem,
    centre: Floats,
    rng: np.random.Generator,
    moves: float | Floats,
    scales: tuple[float, float],
    evenness: float,
) -> Floats:
    """Draw a full vector that has the coefficients of the full vector ``centre``.

    The nests' scales are between two multiples of the overall one. Weights follow the Dirichlet
    distribution with the parameter ``evenness``. Nonlinear parameters move by about ``moves`` times
    their typical size.
    """
    parameters, full = problem.parameters, centre.copy()
    nests = parameters.are("scale") & (np.arange(len(full)) != parameters.overall)
    full[nests] = full[parameters.overall] * log_uniform(rng, scales, int(nests.sum()))
    spreads = parameters.are("spread")
    full[spreads] *= np.exp(rng.uniform(-1, 2, spreads.sum()))
    for simplex in parameters.simplexes:
        if unfixed := [k for k in simplex if k not in parameters.fixed]:
            shares = np.maximum(rng.dirichlet(np.full(len(unfixed), evenness)), _LEAST_WEIGHT)
            full[unfixed] = full[unfixed].sum() * shares / shares.sum()
    nonlinear = parameters.are("nonlinear")
    full[nonlinear] += moves * problem.metric.sizes[nonlinear] * rng.normal(size=nonlinear.sum())
    return constrained(problem, full)


def _drawn_point(problem: Problem, centre: Floats, rng: np.random.Generator, number: int) -> Floats:
    """Return the x of a `scattered` vector, drawn as suits the start with some ``number``."""
    parameters, coordinates = problem.parameters, problem.coordinates
    blocks = parameters.blocks
    # Under rum=True a larger scale would start with no nesting, where the weights have no effect.
    scales = (_SCALES[0], 1.0) if parameters.rum else _SCALES
    moves = np.append(
        log_uniform(rng, _TERM_MOVES, len(blocks.nonlinear)), np.ones(len(blocks.case_scale))
    )
    evenness = _EVENNESS if number < _LATE else _LATE_EVENNESS
    full = scattered(problem, centre, rng, moves, scales, evenness)
    if len(spreads := parameters.free[parameters.are("spread")[parameters.free]]):
        factors = log_uniform(rng, _NARROW, len(spreads))
        factors[number % len(spreads)] = log_uniform(rng, _WIDE, 1)[0]
        full[spreads] = centre[spreads] * factors
        full = constrained(problem, full)
    x = coordinates.from_full(full)
    if blocks.nonlinear:
        # A term may now be of quite another size. Its spread follows it, and the logit's
        # coefficients say nothing.
        x /= problem.metric.term_factors(full)[parameters.free]
        is_coefficient = parameters.are("coefficient") & parameters.has_unit
        x[is_coefficient[parameters.free] & coordinates.linear] = 0.0
    return problem.nearest_feasible(x)


def _random_start(
    problem: Problem, centre: Floats, rng: np.random.Generator, number: int
) -> Floats:
    """Return the x of the start with some ``number``, about the full vector ``centre``.

    The coefficients are fitted roughly to the other parameters. Where nothing else can move they
    are scattered themselves, so that utility changes by about half its scale.
    """
    parameters, linear = problem.parameters, problem.coordinates.linear
    x = _drawn_point(problem, centre, rng, number)
    if problem.is_linear:
        basis = orthonormal_basis(problem.metric(x), parameters.are("coefficient")[parameters.free])
        size = basis.shape[1]
        return problem.nearest_feasible(x + basis @ (rng.normal(size=size) / (2 * np.sqrt(size))))
    if not linear.any():
        return x
    # Mixing hardly changes which coefficients suit the rest, and a pass pays for each node.
    # But the ordinary model cannot read a lognormal's entry, which is a logarithm.
    if problem.tastes.is_simulated and not problem.tastes.log_means:
        problem = replace(problem, likelihood=problem.likelihood.unmixed())
    search = problem.search(linear, rough=True)
    if not parameters.blocks.nonlinear:
        return search.run(x, _ADAPTING_STEPS).x

    # One step is enough to tell the candidates apart. The best then takes its second.
    candidates = [x, *(_drawn_point(problem, centre, rng, number) for _ in range(_CANDIDATES - 1))]
    best = max((_one_step(search, one) for one in candidates), key=lambda run: run.sums.value)
    return _one_step(search, best.x).x


def _one_step(search: TrustRegion, x: Floats) -> Run:
    """Take one step from x. Only the value is computed at its end, and the derivatives are x's."""
    at_x = search.objective(x, 2)

    def objective(point: Floats, order: int) -> Sums:
        return at_x if point is x else replace(at_x, value=search.objective(point, 0).value)

    # Stopping by ``until`` saves the test of whether that step reached the maximum.
    return replace(search, objective=objective).run(x, 1, until=lambda _: True)


def _usual_counts(trial: Trial) -> tuple[int, int]:
    """Return the fewest and the most starts that a model gets unasked."""
    problem, parameters = trial.whole, trial.whole.parameters
    if problem.tastes.log_means and problem.has_repeats:
        return _LOGNORMAL_PANEL_STARTS
    if problem.coordinates.wanted[parameters.are("weight")].any():
        fewest, most = _WEIGHT_STARTS
    elif problem.likelihood.nesting.overlaps or parameters.blocks.nonlinear:
        fewest, most = _RUGGED_STARTS
    else:
        fewest, most = _USUAL_STARTS
    is_large = problem.counts.n_cases > _LARGE * trial.problem.counts.n_cases
    if is_large or problem.tastes.is_simulated:
        fewest = max(fewest // 2, _USUAL_STARTS[0])
        most = 2 * fewest
    return fewest, most


def random_starts(
    trial: Trial, n_starts: int | None, rng: np.random.Generator, known: list[End]
) -> list[End]:
    """Generate starts about the logit's solution, and return their ends on the trial likelihood.

    ``n_starts`` counts the ``known`` ends too. With None, there are as many as seem needed.
    """
    centre, numbers = logit_start(trial.problem, trial.maxiter, trial.report), itertools.count()

    def draw(count: int) -> list[End]:
        starts = (_random_start(trial.problem, centre, rng, next(numbers)) for _ in range(count))
        return [trial.climb(x) for x in starts]

    counts = _usual_counts(trial) if n_starts is None else (n_starts, n_starts)
    return draw_until_enough(draw, known, counts, trial.same)
