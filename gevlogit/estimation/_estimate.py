"""From a model and the arguments of ``fit`` to the record of a fit."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, check_keywords, check_option
from gevlogit._findings import Finding, Note, findings_of
from gevlogit._progress import Progress
from gevlogit._types import Floats, Ints
from gevlogit.data._block import Block
from gevlogit.data._dataset import Dataset
from gevlogit.data._ids import is_name
from gevlogit.estimation._accuracy import for_the_search, refine
from gevlogit.estimation._class_totals import class_totals
from gevlogit.estimation._clusters import (
    chooser_id,
    cluster_sums,
    declared_chooser,
    ties_cases_together,
)
from gevlogit.estimation._covariance import (
    COV_TYPES,
    SANDWICHES,
    covariance_factor,
    refuse_model_based,
)
from gevlogit.estimation._fit import Fit
from gevlogit.estimation._maximise import METHODS, Solution, maximise, usual_start
from gevlogit.estimation._model import Model
from gevlogit.estimation._problem import Problem
from gevlogit.estimation._verdict import verdict, wrong_signs
from gevlogit.specification._log_names import full_name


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

    def check(self) -> None:
        """Refuse values that no model takes, and spell ``cov_type`` as `COV_TYPES` does."""
        check_option("method", self.method, METHODS)
        for name, least in (("maxiter", 0), ("restarts", 0), ("seed", 0), ("threads", 1)):
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, numbers.Integral) and int(value) >= least
            ):
                raise ValueError(
                    f"{name} must be a whole number of at least {least}, not {value!r}."
                )
        if self.cov_type is not None:
            given = str(self.cov_type).lower()
            if given in ("robust", "sandwich"):
                raise ValueError(f"For {given} standard errors, pass cov_type='HC0'.")
            self.cov_type = {name.lower(): name for name in COV_TYPES}.get(given, self.cov_type)
            check_option("cov_type", self.cov_type, COV_TYPES)
        if self.cov_kwds and self.cov_type != "cluster":
            raise ValueError("cov_type='cluster' and cov_kwds={'groups': column} go together.")
        check_keywords("cov_kwds", self.cov_kwds or {}, ("groups", "use_correction"))


@dataclass
class _Covariance:
    """The covariance to compute. The other fields matter only where ``kind`` is "cluster"."""

    kind: str
    groups: Any = None
    use_correction: bool = True
    #: Whether a frequency weight repeats a whole cluster, as it does a panel's chooser.
    repeats_choosers: bool = False


def _choose_covariance(model: Model, options: FitOptions) -> _Covariance:
    """What was asked for. By default, errors are clustered by chooser where cases repeat."""
    roles, kind, given = model.schema.roles, options.cov_type, options.cov_kwds or {}
    use_correction = bool(given.get("use_correction", True))
    if kind not in (None, "cluster"):
        refuse_model_based(kind, roles.pseudo)
        return _Covariance(kind)
    if given.get("groups") is not None:
        groups = model.data_at_hand.checked_id(given["groups"])
        return _Covariance("cluster", groups, use_correction)
    choosers = None if kind is None and ties_cases_together(model) else chooser_id(model)
    if choosers is not None:
        repeats = roles.freq_weights is not None and declared_chooser(model) is not None
        return _Covariance("cluster", choosers, use_correction, repeats)
    if kind == "cluster":
        raise ValueError("cov_type='cluster' needs cov_kwds={'groups': column or array}.")
    return _Covariance("HC0" if roles.pseudo else "nonrobust")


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
    plain = model.pooled.parameters
    places = dict(zip(plain.labels(plain.order), plain.order, strict=True))
    by_class = {}
    for name, ends in bounds.items():
        place = places.get(full_name(name, places))
        entries = [] if place is None else model.tastes.class_entries[:, place].tolist()
        by_class.update(dict.fromkeys(model.parameters.labels(entries) or [name], ends))
    return by_class


def _covariance(
    model: Model, problem: Problem, solution: Solution, wanted: _Covariance
) -> tuple[Floats, dict[str, Any]]:
    """The factor L of the covariance L L' of the estimates, and what ``cov_kwds`` reports."""
    details: dict[str, Any] = {}

    def corrected_sums(function: Callable[[Block], Floats]) -> Floats:
        sums, n_clusters = cluster_sums(model, wanted.groups, wanted.repeats_choosers, function)
        n, k = model.tally.nobs, len(problem.parameters.free)
        if n_clusters < 2:
            raise DataError(
                "The cases all fall in one cluster, or are all one chooser's. Clustered errors "
                "need at least two. To take the cases as independent, pass cov_type='HC0'."
            )
        details.update(n_groups=n_clusters, use_correction=wanted.use_correction)
        if is_name(wanted.groups):
            details["groups"] = wanted.groups
        if wanted.repeats_choosers:
            details["repeats_choosers"] = True
        if not wanted.use_correction:
            return sums
        if n <= k:
            raise DataError("There are no more choices than parameters: pass use_correction=False.")
        return sums * np.sqrt(n_clusters / (n_clusters - 1) * (n - 1) / (n - k))

    x, frame = solution.run.x, solution.diagnosis.frame
    factor = covariance_factor(problem, x, frame, wanted.kind, corrected_sums)
    if wanted.kind not in SANDWICHES:
        # Only a fit without errors gets here with sample weights, whose size must not matter.
        factor = factor * np.sqrt(model.tally.mean_sample_weight)
    return problem.coordinates.jacobian(x) @ factor, details


def _cluster_codes(model: Model, covariance: _Covariance) -> Ints | None:
    """Each case's cluster, where they were given as values, which no column holds."""
    if covariance.groups is None or is_name(covariance.groups):
        return None
    assert isinstance(model.data, Dataset)
    return pd.factorize(model.data.case_values(covariance.groups, "the cluster"))[0]


def _few_clusters(cov_details: Mapping[str, Any], n_parameters: int) -> list[Finding]:
    n_clusters = cov_details.get("n_groups", np.inf)
    if n_clusters > n_parameters:
        return []
    text = (
        f"There are {n_clusters} clusters for {n_parameters} parameters, so the covariance is "
        "singular and the standard errors are unreliable. Use more clusters."
    )
    return [Finding("few clusters", text)]


def estimate(model: Model, options: FitOptions, with_errors: bool = True) -> Fit:
    """Maximise the likelihood, and warn of what was found.

    A caller that needs only the estimates passes ``with_errors=False``. The covariance is then the
    inverse of the information, which costs nothing.
    """
    schema = model.schema
    options.check()
    covariance = _choose_covariance(model, options) if with_errors else _Covariance("nonrobust")
    parameters = model.parameters.with_limits(_in_every_class(model, options.bounds), options.rum)
    source = model.data_at_hand.source(options.threads or model.problem.likelihood.threads)
    problem = for_the_search(replace(model.problem, parameters=parameters, source=source))
    maxiter = 200 if options.maxiter is None else options.maxiter
    start = _start(problem, options.start_params, lambda: usual_start(problem, options.seed))
    quiet = options.disp is not None and not options.disp and options.progress is None
    with Progress(f"Fitting {model.family}", show=False if quiet else options.progress) as bar:

        def report(value: float) -> None:
            bar.advance(detail=f"log-likelihood {value:,.3f}")

        solution = maximise(problem, start, maxiter, options.restarts, options.seed, report)
        accuracy = None
        if model.tastes.is_simulated:
            solution, accuracy = refine(problem, solution, maxiter, report)
            problem = accuracy.problem
            model = replace(model, tastes=model.tastes.with_nodes(accuracy.loglike_nodes))
    run, diagnosis, coordinates = solution.run, solution.diagnosis, problem.coordinates
    full = parameters.onto(coordinates.to_full(run.x), diagnosis.binding)
    root, cov_details = _covariance(model, problem, solution, covariance)

    held = parameters.settled_by([limit.parameter for limit in diagnosis.binding])
    undefined = diagnosis.diverging | diagnosis.flat | np.isin(parameters.free, held)
    # A weight is also pinned when all the others of its simplex are.
    undefined |= parameters.are("weight")[parameters.free] & (np.linalg.norm(root, axis=1) < 1e-10)
    never = [
        label for label, weight in zip(schema.labels, model.tally.chosen, strict=True) if not weight
    ]
    if schema.constant is None:
        never = []
    classes = class_totals(problem, full) if model.tastes.has_classes else None
    notes: list[Note] = [*wrong_signs(model.pooled.problem)] if model.tastes.log_means else []
    ending, arbitrary = verdict(problem, solution, full, never, classes)
    notes, undefined = notes + ending, undefined | arbitrary
    notes += _few_clusters(cov_details, len(parameters.free))
    llf, maxima = float(run.sums.value), solution.maxima
    converged = run.converged and not diagnosis.diverging.any() and not diagnosis.indefinite
    if accuracy is not None:
        notes.append(accuracy.note(converged and maxiter > 0))
        converged = converged and (accuracy.is_enough or not model.tastes.is_automatic)
        llf = accuracy.loglike
        maxima = [(llf, maxima[0][1], full, maxima[0][3]), *maxima[1:]]
    for finding in findings_of(notes):
        finding.warn()
    information_root = None
    if covariance.kind in SANDWICHES:
        information_root = coordinates.jacobian(run.x) @ diagnosis.frame
    fit = Fit(
        model=model,
        full=full,
        root=root,
        undefined=undefined,
        held=held,
        llf=llf,
        converged=bool(converged),
        iterations=run.iterations,
        score=np.linalg.solve(coordinates.jacobian(run.x).T, run.sums.gradient),  # type: ignore[arg-type]
        cov_type=covariance.kind,
        cov_details=cov_details,
        settings={
            "optimizer": options.method,
            "maxiter": maxiter,
            "restarts": solution.restarts,
            "seed": options.seed,
            **({} if accuracy is None else {"nodes": problem.tastes.n_nodes}),
        },
        bounds=parameters.bounds,
        rum=parameters.rum,
        maxima=maxima,
        notes=notes,
        cautions=[*findings_of(notes, "few clusters", "simulation error")],
        information_root=information_root,
        cluster_codes=_cluster_codes(model, covariance),
        classes=classes,
    )
    if options.disp:
        outcome = "Converged" if fit.converged else "Did not converge"
        print(f"{outcome} after {run.iterations} iterations. Log-likelihood: {llf:.6f}")
    return fit
