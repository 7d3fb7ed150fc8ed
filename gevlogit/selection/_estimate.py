"""From an outcome's model to its fit by two steps, and what that shares with maximum likelihood."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from gevlogit._errors import DataError
from gevlogit._findings import Finding
from gevlogit._types import Bools, Floats
from gevlogit.selection._clusters import (
    CaseClusters,
    cluster_codes,
    cluster_id,
    cluster_labels,
    clusters_of,
    observations,
)
from gevlogit.selection._covariance import bootstrap, heckman, refit_two_steps, sandwich
from gevlogit.selection._doubts import few_clusters, warned, weak_identification
from gevlogit.selection._first_stage import NOT_A_MAXIMUM
from gevlogit.selection._fit import Maximum, OutcomeFit, residuals
from gevlogit.selection._least_squares import square_root
from gevlogit.selection._model import OutcomeModel
from gevlogit.selection._options import OutcomeOptions
from gevlogit.selection._spread import Spread, state_of

_REPLICATIONS = 200


def _clusters(
    model: OutcomeModel, kind: str, cov_kwds: Mapping[str, Any]
) -> tuple[CaseClusters, dict[str, Any]]:
    """The groups that are given, or else the first stage's, and the details that results show."""
    first, cases = model.first, model.first.observed
    if cov_kwds.get("groups") is not None:
        given = cluster_id(cases, model.outcomes, cov_kwds["groups"])
        labels = cluster_labels(first, model.outcomes, given)
        details = {"groups": given} if isinstance(given, str | tuple) else {}
    elif first.clustered and kind in ("cluster", "bootstrap"):
        if (inherited := first.own_clusters()) is None:
            raise DataError(
                "The first stage's errors are clustered, but it does not keep one cluster for each "
                "case. Pass cov_kwds={'groups': ...}, or for errors that ignore the clusters, "
                f"cov_type={'HC0' if model.method == 'ml' else 'two-step'!r}."
            )
        labels, details = inherited
    else:
        return observations(cases), {}
    clusters = clusters_of(cases, cluster_codes(cases, labels), "repeats_choosers" in details)
    return clusters, {**details, "n_groups": round(clusters.copies.sum())}


class Covariance:
    """The kind of covariance that was asked for, with its clusters and the fit's notes so far."""

    def __init__(self, model: OutcomeModel, options: OutcomeOptions) -> None:
        self.options, self.kind = options, options.checked_cov_type(model)
        self._size = len(model.first.param_names) + len(model.param_names)
        self.clusters, self.details = _clusters(model, self.kind, options.cov_kwds)
        copies = self.clusters.copies
        if self.kind == "bootstrap" and not np.allclose(copies, np.round(copies)):
            raise DataError(
                "The bootstrap draws whole choosers, but some frequency weights are fractions. "
                "Fit the first stage with sample_weights= instead."
            )
        self.notes = warned([*few_clusters(model, self.clusters), *weak_identification(model)])
        if model.first.clustered and "n_groups" not in self.details:
            self.notes.append("These standard errors ignore the first stage's clusters.")

    def _spread(self, first: Floats, undefined: Bools, root: Floats, **fields: Any) -> Spread:
        codes = self.clusters.codes if "n_groups" in self.details else None
        repeats = "repeats_choosers" in self.details
        return Spread(first, undefined, root, codes, repeats_choosers=repeats, **fields)

    def analytic(self, first: Floats, undefined: Bools, root: Floats) -> Spread:
        factor, details = 1.0, self.details
        if self.kind == "cluster":
            default = details.get("use_correction", True)
            details["use_correction"] = bool(self.options.cov_kwds.get("use_correction", default))
            if details["use_correction"]:
                factor = float(np.sqrt(details["n_groups"] / (details["n_groups"] - 1)))
        return self._spread(first, undefined, root * factor, factor=factor)

    def bootstrap(
        self, first: Floats, undefined: Bools, refit: Callable[[Floats], Floats | None]
    ) -> Spread:
        """``refit`` gives a sample's estimates, and after them any variances of residuals."""
        options, rng = self.options, np.random.default_rng(self.options.seed)
        state, count = state_of(rng), options.replications or _REPLICATIONS
        draws, kept, failed = bootstrap(refit, self.clusters, count, rng, options.progress)
        draws, variances = np.split(draws, [self._size], axis=1)
        root = square_root(draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1)
        if failed:
            self.notes.append(Finding("approximate inference", failed).warn())
        self.details.pop("use_correction", None)
        self.details["replications"] = len(draws)
        return self._spread(
            first, undefined, root, draws=draws, kept=kept, generator=state, variances=variances
        )


def _variances(y: Floats, resid: Floats, weights: Floats) -> tuple[float, float]:
    gaps = y - np.average(y, weights=weights)
    left, whole = (float(np.average(x**2, weights=weights)) for x in (resid, gaps))
    return left, whole


def record(
    model: OutcomeModel,
    coefficients: Floats,
    covariance: Covariance,
    spread: Spread,
    maximum: Maximum | None = None,
) -> OutcomeFit:
    cases, own = model.first.observed, slice(len(spread.first_params), None)
    pairs = zip(model.regimes, residuals(model, coefficients), strict=True)
    return OutcomeFit(
        model,
        coefficients=coefficients,
        root=spread.root[own].copy(),
        cov_type=covariance.kind,
        cov_details=covariance.details,
        notes=covariance.notes,
        has_constant=model.constant is not None,
        n_cases=float(cases.repeats[cases.weights > 0].sum()),
        counts=[float(cases.repeats[regime.cases].sum()) for regime in model.regimes],
        variances=[_variances(r.y, resid, cases.weights[r.cases]) for r, resid in pairs],
        replications=None if spread.draws is None else spread.draws[:, own].copy(),
        weights=[float(cases.weights[regime.cases].sum()) for regime in model.regimes],
        spread=spread,
        maximum=maximum,
    )


def two_step(model: OutcomeModel, options: OutcomeOptions) -> OutcomeFit:
    first, covariance = model.first, Covariance(model, options)
    influence = first.influence()
    irregular = [] if influence.regular else [NOT_A_MAXIMUM]
    covariance.notes += warned([*first.findings(), *irregular])
    params, undefined = influence.params, first.undefined
    if covariance.kind == "bootstrap":
        spread = covariance.bootstrap(params, undefined, partial(refit_two_steps, model))
    elif covariance.kind == "heckman":
        spread = covariance.analytic(params, undefined, heckman(model, influence))
    else:
        root = sandwich(model, influence, covariance.clusters)
        spread = covariance.analytic(params, undefined, root)
    coefficients = np.concatenate([ols.params for _, ols in model.regressions])
    return record(model, coefficients, covariance, spread)
