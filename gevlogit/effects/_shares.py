"""Predicted shares, and shares along a variable."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, show, suggest, warn
from gevlogit._types import Bools, Floats
from gevlogit.data._dataset import Dataset
from gevlogit.data._outside_checks import warn_if_outside_left
from gevlogit.data._values import as_variable, locate
from gevlogit.effects._averages import share_jet
from gevlogit.effects._covariates import Covariates
from gevlogit.effects._effect import Effect, display_order
from gevlogit.effects._fillers import ignored
from gevlogit.effects._sample import case_weights
from gevlogit.estimation._fit import Fit
from gevlogit.inference._delta import error_notes, propagate
from gevlogit.prediction._curve import UtilityCurve, check_used
from gevlogit.prediction._scenario import Scenario, scenario_of

_POINTS = 21


def _shown(labels: pd.Index, scenarios: list[Scenario]) -> Bools:
    """All the labels; but for a market with labels of its own, only those on offer."""
    schema = scenarios[0].schema
    if labels.isin([*schema.labels, *schema.added]).all():
        return np.ones(len(labels), dtype=bool)
    return labels.isin(
        [a for s in scenarios for a in s.alternatives[np.unique(s.labels[s.offered])]]
    )


def _values_seen(scenario: Scenario, column: Hashable, alternative: Any) -> Floats:
    """The distinct values of a column, for one alternative or all, in the cells that count."""
    covariates = Covariates.of(scenario)
    kept = scenario.weights[covariates.case] > 0
    if alternative is not None:
        kept &= covariates.label == locate([alternative], list(scenario.alternatives))[0]
    read = kept & ~ignored(covariates, column)
    return np.unique(covariates.numbers(column)[read if read.any() else kept])


def shares(fit: Fit, data: Any, baseline: Any, progress: bool | None) -> Effect:
    before = [] if baseline is None else [scenario_of(fit.model, fit.full, baseline)]
    scenarios = [
        scenario_of(fit.model, fit.full, data, baseline=before[0].sample if before else None),
        *before,
    ]
    if before and before[0].cases.equals(scenarios[0].cases):
        warn_if_outside_left(*(scenario.sample.rows for scenario in scenarios))
    labels = scenarios[0].alternatives.append(scenarios[-1].alternatives).unique()
    shown = _shown(labels, scenarios)

    def statistic(directions: Floats) -> Floats:
        total = np.zeros((1 + len(directions), len(labels)))
        for sign, scenario in zip((1, -1), scenarios, strict=False):
            own = share_jet(scenario, case_weights(scenario), directions)
            total[:, labels.get_indexer(scenario.alternatives)] += sign * own
        return total[:, shown]

    notes = error_notes(fit)
    values, errors = propagate(fit, statistic, len(labels), progress)
    name = "share" if baseline is None else "change"
    if before and set(before[0].cases) != set(scenarios[0].cases):
        notes.append(
            "The two tables hold different cases, so the change is in part one of population."
        )
    return Effect(
        pd.Series(values, index=labels[shown], name=name),
        errors,
        title="Predicted shares" if baseline is None else "Changes in predicted shares",
        quantity=name,
        form="intervals",
        notes=notes,
        order=display_order(fit),
    )


def share_curve(
    fit: Fit, column: Any, values: Any, data: Any, alternative: Any, progress: bool | None
) -> Effect:
    scenario = scenario_of(fit.model, fit.full, data)
    moved = _moved_slots(scenario, column, alternative)
    if values is None:
        values = _default_points(scenario, column, alternative)
    points = np.atleast_1d(np.asarray(values, dtype=float))
    if points.ndim != 1 or not points.size or not np.isfinite(points).all():
        raise ValueError("values must be a list of finite numbers.")
    curve, observed, weights = (
        UtilityCurve(scenario, column),
        scenario.column(column),
        case_weights(scenario),
    )
    shown, cases = _shown(scenario.alternatives, [scenario]), np.arange(scenario.n_cases)

    def at(point: float) -> Scenario:
        chooser = np.full((len(cases), 1), point)
        columns = curve.moving_columns(
            cases, chooser if alternative is None else np.where(moved, point, observed)
        )
        if not all(np.isfinite(values).all() for values in columns.values()):
            raise DataError(
                f"The formula has no finite value for some cases at {column} = {point:g}. Pass "
                "values= within its domain."
            )
        return scenario.with_columns({**scenario.columns, **columns})

    def statistic(directions: Floats) -> Floats:
        return np.stack([share_jet(at(x), weights, directions)[:, shown] for x in points], axis=1)

    notes = error_notes(fit)
    found, errors = propagate(fit, statistic, len(points) * len(shown), progress)
    name = str(column) if alternative is None else f"{column} of {alternative}"
    return Effect(
        pd.DataFrame(
            found, index=pd.Index(points, name=name), columns=scenario.alternatives[shown]
        ),
        errors,
        title=f"Predicted shares along {name}",
        quantity="share",
        form="lines",
        notes=notes,
        order=display_order(fit),
    )


def _moved_slots(scenario: Scenario, column: Any, alternative: Any) -> Bools:
    """Where a share curve sets the column, as (case, slot), if it can."""
    covariates = Covariates.of(scenario)
    check_used(scenario.schema, column)
    if as_variable(covariates.read(column)).dtype.kind != "f":
        raise DataError(
            f"{show(column)} holds levels, not numbers. Call shares() on a table with each."
        )
    moved = scenario.offered
    if covariates.is_chooser(column) != (alternative is None):
        raise DataError(
            f"{show(column)} is an attribute. Say whose is set, with alternative=."
            if alternative is None
            else f"{show(column)} is a chooser variable, so leave alternative= out."
        )
    if alternative is not None:
        (position,) = locate([alternative], list(scenario.alternatives))
        moved = moved & (scenario.labels == position)
        if not moved.any():
            on_offer = scenario.alternatives[np.unique(covariates.label)]
            raise DataError(
                f"{show(alternative)} is not on offer here. {suggest(alternative, on_offer)}"
            )
        among = scenario.schema.read_among().get(column)
        if among is not None and not among.holds([alternative])[0]:
            raise DataError(
                f"The utility of {show(alternative)} has no term in {show(column)}, so its curve "
                "is flat. Name another alternative."
            )
    return moved


def _default_points(scenario: Scenario, column: Any, alternative: Any) -> Floats:
    seen = _values_seen(scenario, column, alternative)
    if len(seen) == 1 and isinstance(scenario.model.data, Dataset):
        own = scenario_of(scenario.model, scenario.full, None)
        known = alternative is None or locate([alternative], scenario.schema.labels)[0] >= 0
        fitted = _values_seen(own, column, alternative if known else None)
        seen = np.union1d(seen, fitted if len(fitted) > 1 else _values_seen(own, column, None))
    if len(seen) == 1:
        warn(
            f"{show(column)} has only the value {seen[0]:g} here, so the curve is one point. "
            "Pass the points that you want as values=.",
            ValueWarning,
        )
    return np.linspace(seen[0], seen[-1], _POINTS) if len(seen) > _POINTS else seen
