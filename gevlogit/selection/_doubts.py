"""What an outcome's model and its clusters say against relying on any fit of them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from gevlogit._errors import first_few, show
from gevlogit._findings import Finding, Note
from gevlogit.selection._clusters import CaseClusters
from gevlogit.selection._least_squares import LeastSquares
from gevlogit.selection._model import OutcomeModel
from gevlogit.selection._sample import Regime

#: The variance inflation of a correction that earns a warning: by the regressors, and by all else.
_INFLATION, _JOINT_INFLATION = 100.0, 1e4


def _excludes_nothing(model: OutcomeModel, regime: Regime, ols: LeastSquares) -> bool:
    """By name, or else by value, since arrays and copies of a column have other names."""
    variables, sets = model.first.variables(), model.choice_sets
    if variables is not None and set(variables) <= set(model.part.data_columns()):
        return True
    some = slice(None, None, max(len(regime.cases) // (50 * len(ols.params)), 1))
    masses = np.exp(sets.log_masses(regime.cases[some]))
    u = np.einsum("cpj,cp->cj", sets.utilities(regime.cases[some], None), masses)
    if not np.isfinite(u).all():
        # What is on offer moves the choice.
        return False
    gaps = u - u[:, :1]
    x = np.column_stack([np.ones(len(gaps)), ols.basis[some, : regime.x.shape[1]]])
    x[:, 1:] *= np.sqrt(ols.weights.sum())
    left = gaps - x @ np.linalg.lstsq(x, gaps, rcond=1e-10)[0]
    return bool(left.std() <= 1e-6 * gaps.std())


def weak_identification(model: OutcomeModel) -> Iterator[Finding]:
    """Where the correction can hardly be told from the outcome's own regressors."""
    if any(_excludes_nothing(model, *pair) for pair in model.regressions):
        note = (
            "No variable of the first stage is excluded from the outcome equation, so the "
            "correction rests on functional form alone. Add one that moves the choice but not the "
            "outcome."
        )
        yield Finding("weak identification", note)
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
        yield Finding("weak identification", note)


def few_clusters(model: OutcomeModel, clusters: CaseClusters) -> list[Finding]:
    for regime in model.regimes:
        count = round(clusters.copies[np.unique(clusters.codes[regime.cases])].sum())
        size = len(model.names_in(regime.code))
        if count <= size:
            note = (
                f"Those who chose {show(regime.label)} fall in {count} clusters, for {size} "
                "coefficients, so the standard errors are unreliable. Use more clusters."
            )
            return [Finding("few clusters", note)]
    return []


def warned(findings: Iterable[Finding]) -> list[Note]:
    """Warn once of each finding, and return them as notes."""
    return [finding.warn() for finding in dict.fromkeys(findings)]
