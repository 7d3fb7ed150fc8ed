"""From a model and the arguments of ``fit`` to results."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, check_keywords, check_option, warn
from gevlogit._progress import Progress
from gevlogit._types import Floats
from gevlogit.data._block import Block
from gevlogit.estimation._covariance import COV_TYPES, covariance_factor
from gevlogit.estimation._maximise import Solution, maximise
from gevlogit.estimation._null import is_logit, null_maximum, null_parameters
from gevlogit.estimation._other_methods import METHODS
from gevlogit.estimation._problem import Problem
from gevlogit.estimation._start import solve_logit
from gevlogit.models._vector import constants
from gevlogit.models._verdict import simulation_finding, unfit_covariance, verdict, wrong_signs
from gevlogit.results._base import Estimates
from gevlogit.results._results import ChoiceResults, wrap

if TYPE_CHECKING:
    from gevlogit.models._base import ChoiceModel

#: The covariances that take the weights as repeats of an observation.
_MODEL_BASED = ("nonrobust", "opg")


@dataclass
class Settings:
    start_params: Any
    method: str
    maxiter: int | None
    disp: bool | None
    cov_type: str | None
    cov_kwds: Mapping[str, Any] | None
    bounds: Mapping[str, Any] | None
    rum: bool
    restarts: int | None
    seed: int
    threads: int | None
    progress: bool | None

    def check(self, weighted: bool) -> None:
        check_option("method", self.method, ("newton", *METHODS))
        for name, least in (("maxiter", 0), ("restarts", 0), ("seed", 0), ("threads", 1)):
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, numbers.Integral) and int(value) >= least
            ):
                raise ValueError(
                    f"{name} must be a whole number of at least {least}, not {value!r}."
                )
        given = self.cov_type or ("HC0" if weighted else "nonrobust")
        self.cov_type = {name.lower(): name for name in COV_TYPES}.get(str(given).lower(), given)
        if str(given).lower() in ("robust", "sandwich"):
            raise ValueError(f"For {given} standard errors, pass cov_type='HC0'.")
        check_option("cov_type", self.cov_type, COV_TYPES)
        clustered = self.cov_type == "cluster"
        if clustered != bool(self.cov_kwds):
            raise ValueError("cov_type='cluster' and cov_kwds={'groups': column} go together.")
        check_keywords("cov_kwds", self.cov_kwds or {}, ("groups", "use_correction"))
        if clustered and (self.cov_kwds or {}).get("groups") is None:
            raise ValueError("cov_type='cluster' needs cov_kwds={'groups': column or array}.")


def _start(problem: Problem, given: Any) -> Floats | None:
    if given is None:
        return None
    parameters = problem.parameters
    if hasattr(given, "keys") and any(isinstance(name, str) for name in dict(given)):
        values = {
            parameters.find(name, "start_params"): value for name, value in dict(given).items()
        }
        whole = all(k in values for k in parameters.free)
        full = (
            np.zeros(len(parameters.kinds)) if whole else solve_logit(problem, 50, lambda _: None)
        )
        full[list(values)] = list(values.values())
        given = full[parameters.free]
    full = parameters.full(given)
    if not parameters.is_valid(full):
        raise ValueError(
            "start_params must be finite, with positive scales and weights on the simplex."
        )
    return full


def _covariance(
    model: ChoiceModel, problem: Problem, solution: Solution, settings: Settings
) -> tuple[Floats, dict[str, Any]]:
    options = settings.cov_kwds or {}
    details: dict[str, Any] = {}

    def cluster_sums(function: Callable[[Block], Floats]) -> Floats:
        sums = model._data.by_cluster(options["groups"], function).to_numpy()
        groups, n, k = len(sums), model._tally.nobs, len(problem.parameters.free)
        if groups < 2:
            raise DataError(
                "The cases all fall in one cluster. Clustered errors need at least two."
            )
        if groups <= k:
            warn(
                f"There are {groups} clusters for {k} parameters, so the covariance is singular "
                "and the standard errors are unreliable. Use more clusters.",
                ValueWarning,
            )
        details.update(n_groups=groups, use_correction=bool(options.get("use_correction", True)))
        if isinstance(options["groups"], str):
            details["groups"] = options["groups"]
        if not details["use_correction"]:
            return sums
        if n <= k:
            raise DataError("There are no more choices than parameters: pass use_correction=False.")
        return sums * np.sqrt(groups / (groups - 1) * (n - 1) / (n - k))

    x, frame = solution.run.x, solution.diagnosis.frame
    factor = covariance_factor(problem, x, frame, str(settings.cov_type), cluster_sums)
    if settings.cov_type in _MODEL_BASED:
        factor = factor * np.sqrt(model._tally.mean_sample_weight)
    return problem.coordinates.jacobian(x) @ factor, details


def fit(model: ChoiceModel, settings: Settings) -> ChoiceResults:
    schema = model._schema
    settings.check(weighted=schema.roles.sample_weights is not None)
    if settings.cov_kwds and np.ndim(settings.cov_kwds["groups"]) == 0:
        model._data.check_column(settings.cov_kwds["groups"])
    parameters = model._parameters.with_limits(settings.bounds, settings.rum)
    problem = replace(
        model._problem, parameters=parameters, source=model._data.source(settings.threads)
    )
    maxiter = settings.maxiter
    if maxiter is None:
        maxiter = 200 if settings.method == "newton" else 5000
    quiet = settings.disp is not None and not settings.disp and settings.progress is None
    with Progress(
        f"Fitting {type(model).__name__}", show=False if quiet else settings.progress
    ) as bar:
        solution = maximise(
            problem,
            _start(problem, settings.start_params),
            settings.method,
            maxiter,
            settings.restarts,
            settings.seed,
            lambda value: bar.advance(detail=f"log-likelihood {value:,.3f}"),
        )
    run, diagnosis, coordinates = solution.run, solution.diagnosis, problem.coordinates
    full = parameters.onto(coordinates.to_full(run.x), diagnosis.binding)
    root, cov_details = _covariance(model, problem, solution, settings)

    held = [limit.parameter for limit in diagnosis.binding]
    undefined = diagnosis.diverging | diagnosis.flat | np.isin(parameters.free, held)
    # A weight is also pinned when all the others of its simplex are.
    undefined |= parameters.are("weight")[parameters.free] & (np.linalg.norm(root, axis=1) < 1e-10)
    never = [
        label
        for label, weight in zip(schema.labels, model._tally.chosen, strict=True)
        if not weight
    ]
    findings = wrong_signs(problem) + verdict(
        parameters, solution, full, never if schema.constant is not None else []
    )
    cautions = []
    if schema.roles.sample_weights is not None and settings.cov_type in _MODEL_BASED:
        cautions.append(unfit_covariance(str(settings.cov_type)))
    if problem.mixing is not None:
        errors = np.where(undefined, np.nan, np.linalg.norm(root, axis=1))
        cautions += simulation_finding(problem, solution, errors, model._tally.mean_sample_weight)
    findings += cautions
    for message, category in findings:
        if category is not None:
            warn(message, category)
    estimates = Estimates(
        full=full,
        root=root,
        undefined=undefined,
        held=held,
        llf=float(run.sums.value),
        converged=bool(
            run.converged and not diagnosis.diverging.any() and not diagnosis.indefinite
        ),
        iterations=run.iterations,
        score=np.linalg.solve(coordinates.jacobian(run.x).T, run.sums.gradient),  # type: ignore[arg-type]
        cov_type=str(settings.cov_type),
        cov_details=cov_details,
        settings={
            "optimizer": settings.method,
            "maxiter": maxiter,
            "restarts": solution.restarts,
            "seed": settings.seed,
        },
        bounds=parameters.bounds,
        rum=parameters.rum,
        maxima=solution.maxima,
        notes=[message for message, _ in findings],
        cautions=[message for message, category in cautions if category is not None],
    )
    if settings.disp:
        outcome = "Converged" if estimates.converged else "Did not converge"
        print(f"{outcome} after {run.iterations} iterations. Log-likelihood: {run.sums.value:.6f}")
    return wrap(model, estimates)


def null_loglike(model: ChoiceModel) -> float:
    schema, tally = model._schema, model._tally
    null = null_parameters(model._parameters, constants(schema))
    if is_logit(null) and not null.affine[0][: null.overall].any():
        if not len(null.free):
            return tally.equal_shares
        if not tally.n_partial and len(null.free) == len(schema.labels) - 1:
            return float(special.xlogy(tally.chosen, tally.chosen / tally.weight).sum())
    return null_maximum(model._problem, null)
