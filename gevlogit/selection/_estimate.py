"""From an outcome's model and the arguments of ``fit`` to its fit, by the two-step method."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import CollinearityWarning, ConvergenceWarning, ValueWarning

from gevlogit._errors import DataError, check_keywords, check_option, first_few, show, warn
from gevlogit._types import Floats
from gevlogit.selection._clusters import Clusters, observations, read_clusters
from gevlogit.selection._covariance import bootstrap, heckman, sandwich
from gevlogit.selection._first_stage import NOT_A_MAXIMUM, Doubt
from gevlogit.selection._fit import OutcomeFit
from gevlogit.selection._least_squares import LeastSquares, square_root
from gevlogit.selection._model import OutcomeModel
from gevlogit.selection._sample import Regime

COV_TYPES = ("two-step", "cluster", "bootstrap", "heckman")
_REPLICATIONS = 200
#: The variance inflation of a correction that earns a warning: by the regressors, and by all else.
_INFLATION, _JOINT_INFLATION = 100.0, 1e4


@dataclass(frozen=True)
class TwoStepOptions:
    cov_type: str | None
    cov_kwds: Mapping[str, Any]
    replications: int | None
    seed: Any
    progress: bool | None

    def checked_cov_type(self, model: OutcomeModel) -> str:
        kind = "two-step" if self.cov_type is None else self.cov_type
        kind = kind.lower() if isinstance(kind, str) else kind
        check_option("cov_type", kind, COV_TYPES)
        if not isinstance(self.cov_kwds, Mapping):
            raise TypeError("cov_kwds must be a dict, as in {'groups': 'person'}.")
        grouped = self.cov_kwds.get("groups") is not None
        if kind == "cluster" and not grouped:
            raise ValueError("cov_type='cluster' needs cov_kwds={'groups': column or array}.")
        if self.cov_kwds and kind not in ("cluster", "bootstrap"):
            raise ValueError("cov_kwds goes with cov_type='cluster' or 'bootstrap'.")
        check_keywords(
            "cov_kwds", self.cov_kwds, ["groups", *["use_correction"] * (kind == "cluster")]
        )
        if kind == "heckman" and model.first.name != "Probit":
            raise ValueError(
                f"cov_type='heckman' needs a Probit, not a {model.first.name}. Use 'two-step'."
            )
        if self.replications is not None:
            if kind != "bootstrap":
                raise ValueError("replications= goes with cov_type='bootstrap'.")
            if not isinstance(self.replications, numbers.Integral) or self.replications < 2:
                raise ValueError(
                    f"replications must be a whole number of at least 2, not {self.replications!r}."
                )
        if kind == "heckman" and model.correction.name != "lee":
            raise ValueError(
                "cov_type='heckman' does not go with correction='dahl'. Use 'two-step'."
            )
        return kind


def _excludes_nothing(model: OutcomeModel, regime: Regime, ols: LeastSquares) -> bool:
    """By name, or else by value, since arrays and copies of a column have other names."""
    variables, sets = model.first.variables(), model.choice_sets
    if variables is not None and set(variables) <= set(model.part.data_columns()):
        return True
    some = slice(None, None, max(len(regime.cases) // (50 * len(ols.params)), 1))
    u = np.average(sets.utilities(regime.cases[some], None), axis=1, weights=sets.weights)
    if not np.isfinite(u).all():
        # What is on offer moves the choice.
        return False
    gaps = u - u[:, :1]
    x = np.column_stack([np.ones(len(gaps)), ols.basis[some, : regime.x.shape[1]]])
    x[:, 1:] *= np.sqrt(ols.weights.sum())
    left = gaps - x @ np.linalg.lstsq(x, gaps, rcond=1e-10)[0]
    return bool(left.std() <= 1e-6 * gaps.std())


def _weak_identification(model: OutcomeModel) -> Iterator[Doubt]:
    """Where the correction can hardly be told from the outcome's own regressors."""
    if any(_excludes_nothing(model, *pair) for pair in model.regressions):
        note = (
            "No variable of the first stage is excluded from the outcome equation, so the "
            "correction rests on functional form alone. Add one that moves the choice but not the "
            "outcome."
        )
        yield note, ValueWarning
    worst = {}
    for regime, ols in model.regressions:
        alone, joint = ols.inflation(regime.x.shape[1])
        # Powers of one probability are collinear with each other, and no worse for it.
        entangled = model.correction.name != "dahl" and joint.max() > _JOINT_INFLATION
        if alone.max() > _INFLATION or entangled:
            worst[regime.label] = joint.max() if entangled else alone.max()
    if worst:
        note = (
            f"The correction is nearly collinear under {first_few(worst)} (variance inflation "
            f"{max(worst.values()):,.0f}), so the estimates are fragile. Find a stronger excluded "
            f"variable{', or use fewer terms, as with dmf or own' * model.correction.every_shock}."
        )
        yield note, CollinearityWarning


def _few_clusters(model: OutcomeModel, clusters: Clusters) -> list[Doubt]:
    for regime, ols in model.regressions:
        count, size = len(np.unique(clusters.codes[regime.cases])), len(ols.params)
        if count <= size:
            note = (
                f"Those who chose {show(regime.label)} fall in {count} clusters, for {size} "
                "coefficients, so the standard errors are unreliable. Use more clusters."
            )
            return [(note, ValueWarning)]
    return []


def _clusters(model: OutcomeModel, kind: str, given: Any) -> tuple[Clusters, dict[str, Any]]:
    """With the details of them that the results show."""
    if given is not None:
        clusters = read_clusters(model.first.observed, model.outcomes, given)
        name = {"groups": given} if isinstance(given, str) else {}
        return clusters, {"n_groups": len(clusters.copies), **name}
    clusters = observations(model.first.observed)
    if kind == "bootstrap" and not np.allclose(clusters.copies, np.round(clusters.copies)):
        raise DataError(
            "The bootstrap draws whole choosers, but some frequency weights are fractions. "
            "Fit the first stage with sample_weights= instead."
        )
    return clusters, {}


def _warned(doubts: Iterable[Doubt]) -> list[str]:
    """Warn once of each, and give the notes."""
    distinct = dict(doubts)
    for note, category in distinct.items():
        warn(note, category)
    return list(distinct)


def _variances(y: Floats, ols: LeastSquares) -> tuple[float, float]:
    gaps = y - np.average(y, weights=ols.weights)
    left, whole = (float(np.average(x**2, weights=ols.weights)) for x in (ols.resid, gaps))
    return left, whole


def two_step(model: OutcomeModel, options: TwoStepOptions) -> OutcomeFit:
    first, pairs, kind = model.first, model.regressions, options.checked_cov_type(model)
    clusters, details = _clusters(model, kind, options.cov_kwds.get("groups"))
    notes = _warned([*_few_clusters(model, clusters), *_weak_identification(model)])
    if first.clustered and "n_groups" not in details:
        notes.append(
            "The first stage's standard errors are clustered and these are not. Pass "
            "cov_type='cluster' with the same groups, or cov_type='two-step' if that is meant."
        )
        if options.cov_type is None:
            warn(notes[-1], ValueWarning)
    influence, draws = first.influence(), None
    irregular = [] if influence.regular else [(NOT_A_MAXIMUM, ConvergenceWarning)]
    notes += _warned([*first.doubts(), *irregular])
    if kind == "bootstrap":
        count = options.replications or _REPLICATIONS
        draws, failed = bootstrap(model, clusters, count, options.seed, options.progress)
        root = square_root(draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1)
        notes += _warned([(failed, ConvergenceWarning)] if failed else [])
        details["replications"] = len(draws)
    elif kind == "heckman":
        root = heckman(model, influence)
    else:
        root = sandwich(model, influence, clusters)
    if kind == "cluster":
        details["use_correction"] = bool(options.cov_kwds.get("use_correction", True))
        if details["use_correction"]:
            root = root * np.sqrt(details["n_groups"] / (details["n_groups"] - 1))
    repeats = first.observed.repeats
    return OutcomeFit(
        model,
        coefficients=np.concatenate([ols.params for _, ols in pairs]),
        root=root,
        cov_type=kind,
        cov_details=details,
        notes=notes,
        has_constant=model.constant is not None,
        n_cases=float(repeats[first.observed.weights > 0].sum()),
        counts=[float(repeats[regime.cases].sum()) for regime, _ in pairs],
        variances=[_variances(regime.y, ols) for regime, ols in pairs],
        replications=draws,
        weights=[float(ols.weights.sum()) for _, ols in pairs],
    )
