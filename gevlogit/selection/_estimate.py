"""From an outcome's model to its fit by two steps, and what that shares with maximum likelihood."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from gevlogit._errors import DataError, warn
from gevlogit._types import Bools, Floats
from gevlogit.selection._clusters import Clusters, cluster_id, observations, read_clusters
from gevlogit.selection._covariance import bootstrap, heckman, refit_two_steps, sandwich
from gevlogit.selection._doubts import few_clusters, warned, weak_identification
from gevlogit.selection._first_stage import NOT_A_MAXIMUM
from gevlogit.selection._fit import Maximum, OutcomeFit, residuals
from gevlogit.selection._least_squares import square_root
from gevlogit.selection._model import OutcomeModel
from gevlogit.selection._options import OutcomeOptions
from gevlogit.selection._spread import Spread, state_of

_REPLICATIONS = 200


def _clusters(model: OutcomeModel, kind: str, given: Any) -> tuple[Clusters, dict[str, Any]]:
    """With the details of them that the results show."""
    if given is not None:
        given = cluster_id(model.first.observed, model.outcomes, given)
        clusters = read_clusters(model.first.observed, model.outcomes, given)
        name = {"groups": given} if isinstance(given, str | tuple) else {}
        return clusters, {"n_groups": len(clusters.copies), **name}
    clusters = observations(model.first.observed)
    if kind == "bootstrap" and not np.allclose(clusters.copies, np.round(clusters.copies)):
        raise DataError(
            "The bootstrap draws whole choosers, but some frequency weights are fractions. "
            "Fit the first stage with sample_weights= instead."
        )
    return clusters, {}


class Covariance:
    """The kind of covariance that was asked for, with its clusters and the fit's notes so far."""

    def __init__(self, model: OutcomeModel, options: OutcomeOptions) -> None:
        self.options, self.kind = options, options.checked_cov_type(model)
        self._size = len(model.first.param_names) + len(model.param_names)
        self.clusters, self.details = _clusters(model, self.kind, options.cov_kwds.get("groups"))
        self._codes = self.clusters.codes if "n_groups" in self.details else None
        self.notes = warned([*few_clusters(model, self.clusters), *weak_identification(model)])
        if model.first.clustered and self._codes is None:
            self.notes.append(
                "The first stage's standard errors are clustered and these are not. Pass "
                f"cov_type='cluster' with the same groups, or cov_type={self.kind!r} if that is "
                "meant."
            )
            if options.cov_type is None:
                warn(self.notes[-1], ValueWarning)

    def analytic(self, first: Floats, undefined: Bools, root: Floats) -> Spread:
        factor, details = 1.0, self.details
        if self.kind == "cluster":
            details["use_correction"] = bool(self.options.cov_kwds.get("use_correction", True))
            if details["use_correction"]:
                factor = float(np.sqrt(details["n_groups"] / (details["n_groups"] - 1)))
        return Spread(first, undefined, root * factor, self._codes, factor)

    def bootstrap(
        self, first: Floats, undefined: Bools, refit: Callable[[Floats], Floats | None]
    ) -> Spread:
        """``refit`` gives a sample's estimates, and after them any variances of residuals."""
        options, rng = self.options, np.random.default_rng(self.options.seed)
        state, count = state_of(rng), options.replications or _REPLICATIONS
        draws, kept, failed = bootstrap(refit, self.clusters, count, rng, options.progress)
        draws, variances = np.split(draws, [self._size], axis=1)
        root = square_root(draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1)
        self.notes += warned([(failed, ConvergenceWarning)] if failed else [])
        self.details["replications"] = len(draws)
        return Spread(first, undefined, root, self._codes, 1.0, draws, kept, state, variances)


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
    irregular = [] if influence.regular else [(NOT_A_MAXIMUM, ConvergenceWarning)]
    covariance.notes += warned([*first.doubts(), *irregular])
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
