"""From a selection model and the arguments of ``fit`` to estimates."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.tools.sm_exceptions import CollinearityWarning, ConvergenceWarning, ValueWarning

from gevlogit._errors import (
    DataError,
    IdentificationError,
    check_keywords,
    check_option,
    first_few,
    show,
    warn,
)
from gevlogit._types import Floats
from gevlogit.corrections._first_stage import NOT_A_MAXIMUM
from gevlogit.selection._covariance import Groups
from gevlogit.selection._groups import clusters, observations
from gevlogit.selection._regression import CollinearError, Regression, square_root
from gevlogit.selection._sample import Regime

if TYPE_CHECKING:
    from gevlogit.selection._model import SelectionModel

COV_TYPES = ("two-step", "cluster", "bootstrap", "heckman")
_REPLICATIONS = 200
#: The variance inflation of a correction that earns a warning: by the regressors, and by all else.
_INFLATION, _JOINT_INFLATION = 100.0, 1e4


@dataclass
class Estimates:
    """All that a fit found, as plain values and with no row of the data. Lists run over regimes."""

    params: Floats
    root: Floats
    cov_type: str
    cov_details: dict[str, Any]
    notes: list[str]
    has_constant: bool
    n_cases: float
    nobs: list[float]
    #: The weighted variances of the residuals and of the outcome.
    variances: list[tuple[float, float]]
    replications: Floats | None
    #: σ and the correlations, once they have been asked for.
    implied: list[tuple[float, Floats]] | None = None
    #: The sums of the weights; None stands for ``nobs``.
    weights: list[float] | None = None


@dataclass
class Settings:
    cov_type: str | None
    cov_kwds: Mapping[str, Any]
    replications: int | None
    seed: Any
    progress: bool | None

    def check(self, first_stage: str) -> str:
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
        if kind == "heckman" and first_stage != "Probit":
            raise ValueError(
                f"cov_type='heckman' needs a Probit, not a {first_stage}. Use 'two-step'."
            )
        if self.replications is not None:
            if kind != "bootstrap":
                raise ValueError("replications= goes with cov_type='bootstrap'.")
            if not isinstance(self.replications, numbers.Integral) or self.replications < 2:
                raise ValueError(
                    f"replications must be a whole number of at least 2, not {self.replications!r}."
                )
        return kind


def regress(model: SelectionModel, regime: Regime) -> Regression:
    names, n = model._names_of(regime.code), len(regime.cases)
    if n <= len(names):
        raise DataError(
            f"Only {n:,} of those who chose {show(regime.label)} have an outcome, for "
            f"{len(names):,} coefficients. Use fewer terms or correction='own', or leave that "
            "regime out with alternative=."
        )
    try:
        return model._second.regress(regime, model._first.cases.weights)
    except CollinearError as error:
        involved = [names[k] for k in error.columns]
        fault = "are collinear" if len(involved) > 1 else "does not vary"
        remedy = (
            "The first stage needs a variable with more values that the outcome equation lacks; or "
            "use a correction with fewer terms, such as 'own' or 'lee'."
            if error.columns[-1] >= regime.x.shape[1]
            else "Remove a term, merge rare levels, or fit that regime alone with alternative=."
        )
        raise IdentificationError(
            f"Among those who chose {show(regime.label)}, {first_few(involved, 8)} {fault}. "
            + remedy
        ) from None


def _excludes_nothing(model: SelectionModel, regime: Regime, fit: Regression) -> bool:
    """By name, or else by value, since arrays and copies of a column have other names."""
    variables = model._first.variables()
    if variables is not None and set(variables) <= set(model._part.data_columns()):
        return True
    some = slice(None, None, max(len(regime.cases) // (50 * len(fit.params)), 1))
    u = model._second.situations.utilities(regime.cases[some], None).mean(axis=1)
    if not np.isfinite(u).all():
        # What is on offer moves the choice.
        return False
    gaps = u - u[:, :1]
    x = np.column_stack([np.ones(len(gaps)), fit.basis[some, : regime.x.shape[1]]])
    x[:, 1:] *= np.sqrt(fit.weights.sum())
    left = gaps - x @ np.linalg.lstsq(x, gaps, rcond=1e-10)[0]
    return bool(left.std() <= 1e-6 * gaps.std())


def diagnose(model: SelectionModel, fits: list[Regression]) -> list[str]:
    """Warn where the correction can hardly be told from the outcome's own regressors."""
    regimes, notes, worst = model._second.regimes, [], {}
    for regime, fit in zip(regimes, fits, strict=True):
        alone, joint = fit.inflation(regime.x.shape[1])
        # Powers of one probability are collinear with each other, and no worse for it.
        entangled = model._correction.name != "dahl" and joint.max() > _JOINT_INFLATION
        if alone.max() > _INFLATION or entangled:
            worst[regime.label] = joint.max() if entangled else alone.max()
    if any(_excludes_nothing(model, *pair) for pair in zip(regimes, fits, strict=True)):
        notes.append(
            "No variable of the first stage is excluded from the outcome equation, so the "
            "correction rests on functional form alone. Add one that moves the choice but not the "
            "outcome."
        )
        warn(notes[-1], ValueWarning)
    if worst:
        notes.append(
            f"The correction is nearly collinear under {first_few(worst)} (variance inflation "
            f"{max(worst.values()):,.0f}), so the estimates are fragile. Find a stronger excluded "
            f"variable{', or use fewer terms, as with dmf or own' * model._correction.every_shock}."
        )
        warn(notes[-1], CollinearityWarning)
    return notes


def _groups(model: SelectionModel, kind: str, settings: Settings) -> tuple[Groups, dict[str, Any]]:
    cases, given = model._first.cases, settings.cov_kwds.get("groups")
    if given is None:
        groups = observations(cases)
        if kind == "bootstrap" and not np.allclose(groups.copies, np.round(groups.copies)):
            raise DataError(
                "The bootstrap draws whole choosers, but some frequency weights are fractions. "
                "Fit the first stage with sample_weights= instead."
            )
        return groups, {}
    groups = clusters(cases, model._matched, given)
    details: dict[str, Any] = {"n_groups": len(groups.copies)}
    if isinstance(given, str):
        details["groups"] = given
    return groups, details


def _check_enough(model: SelectionModel, groups: Groups) -> list[str]:
    for regime in model._second.regimes:
        count, size = len(np.unique(groups.codes[regime.cases])), len(model._names_of(regime.code))
        if count <= size:
            note = (
                f"Those who chose {show(regime.label)} fall in {count} clusters, for {size} "
                "coefficients, so the standard errors are unreliable. Use more clusters."
            )
            warn(note, ValueWarning)
            return [note]
    return []


def estimate(model: SelectionModel, settings: Settings) -> Estimates:
    first, second, fits = model._first, model._second, model._fits
    kind = settings.check(first.name)
    if kind == "heckman" and model._correction.name != "lee":
        raise ValueError("cov_type='heckman' does not go with correction='dahl'. Use 'two-step'.")
    groups, details = _groups(model, kind, settings)
    notes = _check_enough(model, groups) + diagnose(model, fits)
    if first.clustered and "n_groups" not in details:
        notes.append(
            "The first stage's standard errors are clustered and these are not. Pass "
            "cov_type='cluster' with the same groups, or cov_type='two-step' if that is meant."
        )
        if settings.cov_type is None:
            warn(notes[-1], ValueWarning)
    linear, replications = first.linearised(), None
    doubts = dict(first.doubts())
    if not linear.regular:
        doubts[NOT_A_MAXIMUM] = ConvergenceWarning
    for note, category in doubts.items():
        notes.append(note)
        warn(note, category)
    if kind == "bootstrap":
        resample = partial(groups.resample, np.random.default_rng(settings.seed))
        replications, failures = second.bootstrap(
            resample, settings.replications or _REPLICATIONS, settings.progress
        )
        root = square_root(replications - replications.mean(axis=0)) / np.sqrt(
            len(replications) - 1
        )
        notes += failures
        details["replications"] = len(replications)
    elif kind == "heckman":
        root = second.heckman(fits, linear)
    else:
        root = second.sandwich(fits, linear, groups)
    if kind == "cluster":
        details["use_correction"] = bool(settings.cov_kwds.get("use_correction", True))
        count = details["n_groups"]
        root = root * np.sqrt(count / (count - 1) if details["use_correction"] else 1.0)

    def variance(values: Floats, fit: Regression, centred: bool) -> float:
        mean = np.average(values, weights=fit.weights) if centred else 0.0
        return float(np.average((values - mean) ** 2, weights=fit.weights))

    pairs, cases = list(zip(second.regimes, fits, strict=True)), first.cases
    return Estimates(
        params=np.concatenate([fit.params for fit in fits]),
        root=root,
        cov_type=kind,
        cov_details=details,
        notes=notes,
        has_constant=second.constant is not None,
        n_cases=float(cases.repeats[cases.weights > 0].sum()),
        nobs=[float(cases.repeats[regime.cases].sum()) for regime in second.regimes],
        variances=[(variance(f.resid, f, False), variance(r.y, f, True)) for r, f in pairs],
        replications=replications,
        weights=[float(fit.weights.sum()) for fit in fits],
    )
