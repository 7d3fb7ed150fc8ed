"""From an outcome's model to its fit, by maximum likelihood of both stages at once."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from gevlogit._errors import DataError, first_few, suggest
from gevlogit._findings import Finding
from gevlogit._types import Floats
from gevlogit.estimation._multistart import SIGNIFICANT, End, ranked
from gevlogit.estimation._newton import Run
from gevlogit.estimation._verdict import flat_hessian, not_converged, search_note
from gevlogit.selection._clusters import CaseClusters
from gevlogit.selection._curvature import Curvature, curvature_at
from gevlogit.selection._doubts import warned
from gevlogit.selection._estimate import Covariance, record
from gevlogit.selection._first_stage import ON_A_BOUND
from gevlogit.selection._fit import Maximum, OutcomeFit
from gevlogit.selection._joint import LARGEST_RHO, JointLikelihood
from gevlogit.selection._least_squares import square_root
from gevlogit.selection._model import OutcomeModel
from gevlogit.selection._options import OutcomeOptions
from gevlogit.selection._search import SAME, climb, search
from gevlogit.selection._sigma import lee_hidden

_MAXITER = 200
#: The largest ρ to start from.
_LARGEST_START = 0.9


def _from_two_steps(model: OutcomeModel) -> Floats:
    found = []
    for regime, ols in model.regressions:
        slopes, (covariance,) = np.split(ols.params, [-1])
        hidden = lee_hidden(model.choice_sets, regime, ols).by_case
        sigma = np.sqrt(np.average(ols.resid**2 + hidden, weights=ols.weights))
        found += [*slopes, sigma, np.clip(covariance / sigma, -_LARGEST_START, _LARGEST_START)]
    return np.array(found)


def _given_start(model: OutcomeModel, default: Floats, given: Any) -> Floats:
    names = model.param_names
    if hasattr(given, "keys") and any(isinstance(name, str) for name in dict(given)):
        values = dict(zip(names, default, strict=True))
        for name in (name for name in dict(given) if name not in names):
            raise ValueError(
                f"start_params names {name!r}, which is not a parameter. {suggest(name, names)}"
            )
        given = list({**values, **dict(given)}.values())
    start = np.asarray(given, dtype=float)
    if start.shape != default.shape:
        raise ValueError(f"start_params must hold the {len(names)} values {first_few(names)}.")
    model.check_values(start, "start_params")
    return start


def _maximise(
    model: OutcomeModel, likelihood: JointLikelihood, options: OutcomeOptions
) -> tuple[list[End], list[float]]:
    """The maxima, the reported one first; and the best log-likelihoods with ρ = 0.

    Those are for each regime, if there are several, and then for all.
    """
    first, count = likelihood.first.start, len(model.codes)
    origin = np.pad(first, (0, likelihood.size - len(first)))
    apart = likelihood.climb(origin, _MAXITER, np.ones(count, dtype=bool))
    # Least squares on a 0/1 outcome says little of a probit's coefficients.
    start = likelihood.estimates(apart.x)[len(first) :] if model.binary else _from_two_steps(model)
    if options.start_params is not None:
        start = _given_start(model, start, options.start_params)
    maxiter = _MAXITER if options.maxiter is None else options.maxiter
    x, sample_weight = likelihood.coordinates(first, start), model.first.observed.mean_sample_weight
    is_given = options.start_params is not None
    ends = search(likelihood, x, maxiter, options.restarts, is_given, sample_weight)
    run = ends[0].run
    assert run is not None
    if run.sums.hessian is None:
        raise ValueError(
            "The log-likelihood is not finite at the starting values. Leave start_params out if "
            "you gave it, and look for huge values in the variables, offset and weights."
        )
    restricted = [apart]
    if count > 1:
        each = np.eye(count, dtype=bool)
        starts = [np.where(np.arange(len(run.x)) == k, 0.0, run.x) for k in likelihood.angles]
        restricted[:0] = map(likelihood.climb, starts, [_MAXITER] * count, each)
    best = max(restricted, key=lambda other: other.sums.value)
    if run.converged and maxiter and best.sums.value > run.sums.value + 1e3 * likelihood.tolerance:
        ends += search(likelihood, best.x, maxiter, 0, True, sample_weight)
        ends = ranked(ends, SAME * likelihood.unit, sample_weight)
    return ends, [other.sums.value if other.converged else np.nan for other in restricted]


def _findings(names: Any, run: Run, curvature: Curvature, at_limit: Any) -> Iterator[Finding]:
    """``names`` are those of both stages' estimates, and ``at_limit`` the ρ that run to ±1."""
    if not run.converged:
        yield not_converged(run.iterations, "Raise maxiter, pass start_params, or use two steps.")
    if curvature.flat.any():
        remedy = (
            "Look for a variable that predicts the choice or the outcome perfectly, or simplify "
            "the model."
        )
        yield flat_hessian(names[curvature.flat], curvature.indefinite, remedy)
    for k in at_limit:
        note = (
            f"{names[k]} runs to {np.sign(run.x[k]):+.0f}, and stops at its bound of "
            f"{np.sign(run.x[k]) * LARGEST_RHO:g}: the data want the outcome's error to decide the "
            f"choice. It has no ordinary standard error. {ON_A_BOUND} A rho this large points to a "
            "weak excluded variable, a small sample or errors that are not normal."
        )
        yield Finding("on a bound", note)


def _analytic_root(
    likelihood: JointLikelihood, x: Floats, curvature: Curvature, kind: str, clusters: CaseClusters
) -> Floats:
    """A factor of the covariance along the curvature's directions."""
    if kind in ("HC0", "cluster"):
        return clusters.sums(curvature.influences(likelihood, x)).T
    if kind == "nonrobust":
        return curvature.root
    weighted = likelihood.weights > 0
    scores = likelihood.scores(x)[weighted] @ (curvature.frame @ curvature.root)
    values, vectors = np.linalg.eigh((scores.T / likelihood.weights[weighted]) @ scores)
    if values[0] <= 1e-12 * values[-1]:
        raise DataError("The outer product of the scores is singular. Use cov_type='nonrobust'.")
    return curvature.root @ vectors / np.sqrt(values)


def _refit(likelihood: JointLikelihood, x: Floats, flat: Any, multipliers: Floats) -> Floats | None:
    sample = copy.copy(likelihood)
    sample.multipliers = multipliers
    run = climb(sample, x, _MAXITER)
    if not run.converged or run.sums.hessian is None:
        return None
    lost = curvature_at(sample, run.x, run.sums.hessian).flat & ~flat
    return None if lost.any() else sample.estimates(run.x)


def maximum_likelihood(model: OutcomeModel, options: OutcomeOptions) -> OutcomeFit:
    model.regressions  # noqa: B018 (refuses a model that is not identified)
    likelihood, first = JointLikelihood(model), model.first
    covariance = Covariance(model, options)
    ends, restricted = _maximise(model, likelihood, options)
    run = ends[0].run
    assert run is not None
    assert run.sums.hessian is not None
    x, n, kind = run.x, likelihood.n_first, covariance.kind
    curvature = curvature_at(likelihood, x, run.sums.hessian)
    undefined = likelihood.held(curvature.tight)
    at_limit = likelihood.angles[undefined[likelihood.angles]]
    names = np.array([*(f"the first stage's {k}" for k in first.param_names), *model.param_names])
    covariance.notes += warned(
        [*likelihood.first.findings(x[:n]), *_findings(names, run, curvature, at_limit)]
    )
    maxima = [end.as_maximum(lambda point: likelihood.estimates(point)[n:]) for end in ends]
    # In a small sample there is nearly always some lower spike at a bound, which is of no interest.
    if any(end.regular or end.value > run.sums.value for end in ends[1:]):
        note = search_note(maxima, None, SIGNIFICANT * first.observed.mean_sample_weight)
        covariance.notes.append(note.warn() if isinstance(note, Finding) else note)
    estimates, undefined = likelihood.estimates(x), undefined | curvature.flat
    if kind == "bootstrap":
        refit = partial(_refit, likelihood, x, curvature.flat)
        spread = covariance.bootstrap(estimates[:n], undefined[:n], refit)
    else:
        root = _analytic_root(likelihood, x, curvature, kind, covariance.clusters)
        root = curvature.directions @ square_root(root.T)
        spread = covariance.analytic(estimates[:n], undefined[:n], root)
    maximum = Maximum(
        llf=float(run.sums.value),
        restricted=[float(value) for value in restricted],
        mean_weight=first.observed.mean_sample_weight,
        sample_weighted=first.observed.sample_weighted,
        converged=bool(run.converged and not curvature.indefinite),
        pinned=not curvature.flat.any(),
        undefined=undefined[n:],
        maxima=maxima,
    )
    return record(
        model.with_first_params(estimates[:n]), estimates[n:], covariance, spread, maximum
    )
