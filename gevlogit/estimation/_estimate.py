"""From a model and the arguments of ``fit`` to the record of a fit."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, check_keywords, check_option, warn
from gevlogit._progress import Progress
from gevlogit._types import Floats
from gevlogit.data._block import Block
from gevlogit.estimation._class_search import ClassSearch
from gevlogit.estimation._class_totals import class_totals
from gevlogit.estimation._class_verdict import ClassVerdict
from gevlogit.estimation._covariance import COV_TYPES, covariance_factor
from gevlogit.estimation._fit import Fit
from gevlogit.estimation._maximise import Solution, maximise
from gevlogit.estimation._model import Model
from gevlogit.estimation._other_methods import METHODS
from gevlogit.estimation._problem import Problem
from gevlogit.estimation._start import solve_logit
from gevlogit.estimation._verdict import simulation_finding, unfit_covariance, verdict, wrong_signs

#: The covariances that take the weights as repeats of an observation.
_MODEL_BASED = ("nonrobust", "opg")


@dataclass
class FitOptions:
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

    def check(self, pseudo: bool) -> None:
        check_option("method", self.method, ("newton", *METHODS))
        for name, least in (("maxiter", 0), ("restarts", 0), ("seed", 0), ("threads", 1)):
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, numbers.Integral) and int(value) >= least
            ):
                raise ValueError(
                    f"{name} must be a whole number of at least {least}, not {value!r}."
                )
        given = self.cov_type or ("HC0" if pseudo else "nonrobust")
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


def _start(problem: Problem, given: Any, default: Callable[[], Floats]) -> Floats | None:
    """``default`` gives the values that a dict leaves out."""
    if given is None:
        return None
    parameters = problem.parameters
    if hasattr(given, "keys") and any(isinstance(name, str) for name in dict(given)):
        values = {
            parameters.find(name, "start_params"): value for name, value in dict(given).items()
        }
        whole = all(k in values for k in parameters.free)
        full = np.zeros(len(parameters.kinds)) if whole else default()
        full[list(values)] = list(values.values())
        given = full[parameters.free]
    full = parameters.full(given)
    if not parameters.is_valid(full):
        raise ValueError(
            "start_params must be finite, with positive scales and weights on the simplex."
        )
    return full


def _in_every_class(model: Model, bounds: Any) -> Any:
    """A name without a class's number stands for every class."""
    if not (model.tastes.has_classes and isinstance(bounds, Mapping)):
        return bounds
    plain, found = model.pooled.parameters.names, {}
    for name, ends in bounds.items():
        every = name is not None and name in plain
        entries = model.tastes.class_entries[:, plain.index(name)].tolist() if every else []
        found.update(dict.fromkeys(model.parameters.labels(entries) or [name], ends))
    return found


def _search(
    problem: Problem, options: FitOptions, maxiter: int, report: Callable[[float], None]
) -> Solution:
    method, restarts, given = options.method, options.restarts, options.start_params
    if problem.tastes.has_classes:
        search = ClassSearch(problem, options.seed, report)
        return search.run(_start(problem, given, search.best_start), method, maxiter, restarts)
    start = _start(problem, given, lambda: solve_logit(problem, 50, lambda _: None))
    return maximise(problem, start, method, maxiter, restarts, options.seed, report)


def _covariance(
    model: Model, problem: Problem, solution: Solution, options: FitOptions
) -> tuple[Floats, dict[str, Any]]:
    given = options.cov_kwds or {}
    details: dict[str, Any] = {}

    def cluster_sums(function: Callable[[Block], Floats]) -> Floats:
        sums = model.data_at_hand.by_cluster(given["groups"], function).to_numpy()
        groups, n, k = len(sums), model.tally.nobs, len(problem.parameters.free)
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
        details.update(n_groups=groups, use_correction=bool(given.get("use_correction", True)))
        if isinstance(given["groups"], str | tuple):
            details["groups"] = given["groups"]
        if not details["use_correction"]:
            return sums
        if n <= k:
            raise DataError("There are no more choices than parameters: pass use_correction=False.")
        return sums * np.sqrt(groups / (groups - 1) * (n - 1) / (n - k))

    x, frame = solution.run.x, solution.diagnosis.frame
    factor = covariance_factor(problem, x, frame, str(options.cov_type), cluster_sums)
    if options.cov_type in _MODEL_BASED:
        factor = factor * np.sqrt(model.tally.mean_sample_weight)
    return problem.coordinates.jacobian(x) @ factor, details


def estimate(model: Model, options: FitOptions) -> Fit:
    schema = model.schema
    options.check(pseudo=schema.roles.pseudo is not None)
    if options.cov_kwds:
        groups = model.data_at_hand.checked_id(options.cov_kwds["groups"])
        options.cov_kwds = {**options.cov_kwds, "groups": groups}
    parameters = model.parameters.with_limits(_in_every_class(model, options.bounds), options.rum)
    source = model.data_at_hand.source(options.threads or model.problem.likelihood.threads)
    problem = replace(model.problem, parameters=parameters, source=source)
    maxiter = options.maxiter
    if maxiter is None:
        maxiter = 200 if options.method == "newton" else 5000
    quiet = options.disp is not None and not options.disp and options.progress is None
    with Progress(f"Fitting {model.family}", show=False if quiet else options.progress) as bar:
        solution = _search(
            problem,
            options,
            maxiter,
            lambda value: bar.advance(detail=f"log-likelihood {value:,.3f}"),
        )
    run, diagnosis, coordinates = solution.run, solution.diagnosis, problem.coordinates
    full = parameters.onto(coordinates.to_full(run.x), diagnosis.binding)
    root, cov_details = _covariance(model, problem, solution, options)

    held = parameters.settled_by([limit.parameter for limit in diagnosis.binding])
    undefined = diagnosis.diverging | diagnosis.flat | np.isin(parameters.free, held)
    # A weight is also pinned when all the others of its simplex are.
    undefined |= parameters.are("weight")[parameters.free] & (np.linalg.norm(root, axis=1) < 1e-10)
    never = [
        label for label, weight in zip(schema.labels, model.tally.chosen, strict=True) if not weight
    ]
    never, classes = never * (schema.constant is not None), None
    if model.tastes.has_classes:
        classes = class_totals(problem, full)
        judge = ClassVerdict(problem, solution, full, classes)
        findings = wrong_signs(model.pooled.problem) if model.tastes.log_means else []
        findings, undefined = findings + judge.findings(never), undefined | judge.undefined
    else:
        findings = wrong_signs(problem) + verdict(parameters, solution, full, never)
    cautions = []
    if schema.roles.pseudo and options.cov_type in _MODEL_BASED:
        cautions.append(unfit_covariance(str(options.cov_type), schema.roles.pseudo))
    if model.tastes.is_simulated:
        errors = np.where(undefined, np.nan, np.linalg.norm(root, axis=1))
        cautions += simulation_finding(problem, solution, errors, model.tally.mean_sample_weight)
    findings += cautions
    for message, category in findings:
        if category is not None:
            warn(message, category)
    fit = Fit(
        model=model,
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
        cov_type=str(options.cov_type),
        cov_details=cov_details,
        settings={
            "optimizer": options.method,
            "maxiter": maxiter,
            "restarts": solution.restarts,
            "seed": options.seed,
        },
        bounds=parameters.bounds,
        rum=parameters.rum,
        maxima=solution.maxima,
        notes=[message for message, _ in findings],
        cautions=[message for message, category in cautions if category is not None],
        classes=classes,
    )
    if options.disp:
        outcome = "Converged" if fit.converged else "Did not converge"
        print(f"{outcome} after {run.iterations} iterations. Log-likelihood: {run.sums.value:.6f}")
    return fit
