"""Predicted shares, and shares along a variable."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, show, suggest
from gevlogit._types import Bools, Floats
from gevlogit.data._outside_checks import refuse_if_outside_left
from gevlogit.data._values import locate
from gevlogit.effects._averages import share_jet
from gevlogit.effects._covariates import Answers, Covariates, labels_seen
from gevlogit.effects._effect import Effect, display_order
from gevlogit.effects._fillers import ignored
from gevlogit.effects._whole_table import describe
from gevlogit.estimation._fit import Fit
from gevlogit.inference._delta import error_notes, propagate
from gevlogit.prediction._column_response import ColumnResponse, check_used
from gevlogit.prediction._population import Population, population_of
from gevlogit.prediction._scenario import Scenario

_POINTS = 21


def _shown(labels: pd.Index, populations: list[Population]) -> Bools:
    """All the labels; but for a market with labels of its own, only those on offer."""
    schema = populations[0].model.schema
    if labels.isin([*schema.labels, *schema.added]).all():
        return np.ones(len(labels), dtype=bool)
    return labels.isin([label for population in populations for label in population.on_offer()])


def _share_sums(labels: pd.Index, weight: float, directions: Floats, scenario: Scenario) -> Floats:
    """A scenario's part in the shares of a population, as (jet, label)."""
    found = np.zeros((1 + len(directions), len(labels)))
    own = share_jet(scenario, scenario.weights / weight, directions)
    found[:, labels.get_indexer(scenario.alternatives)] = own
    return found


def shares(fit: Fit, data: Any, baseline: Any, progress: bool | None) -> Effect:
    before = None if baseline is None else population_of(fit.model, fit.full, baseline)
    after = population_of(fit.model, fit.full, data, baseline, before)
    populations = [after] if before is None else [after, before]
    same_cases = before is None or before.has_the_cases_of(after)
    if before is not None and same_cases and fit.model.schema.roles.outside is not None:
        refuse_if_outside_left(
            fit.model.schema, *(population.some_rows() for population in populations)
        )
    labels = after.alternatives.append(populations[-1].alternatives).unique()
    shown = _shown(labels, populations)

    def statistic(directions: Floats) -> Floats:
        first, *others = (
            p.scenarios.total(partial(_share_sums, labels, p.weight, directions))
            for p in populations
        )
        return (first - sum(others))[:, shown]

    findings = dict.fromkeys(finding for p in populations for finding in p.findings)
    notes = [*error_notes(fit), *findings]
    values, errors = propagate(fit, statistic, len(labels), progress)
    name = "share" if baseline is None else "change"
    if not same_cases:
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
    check_used(fit.model.schema, column)
    population = population_of(fit.model, fit.full, data)
    described = describe(population)
    _check_curve(population, described, column, alternative)
    if values is None:
        values = _default_points(fit, population, described, column, alternative)
    points = np.atleast_1d(np.asarray(values, dtype=float))
    if points.ndim != 1 or not points.size or not np.isfinite(points).all():
        raise ValueError("values must be a list of finite numbers.")
    labels, weight = population.alternatives, population.weight
    shown, curves = (
        _shown(labels, [population]),
        population.scenarios.then(partial(_along, column, alternative)),
    )

    def sums(directions: Floats, at: Callable[[float], Scenario]) -> Floats:
        return np.stack([_share_sums(labels, weight, directions, at(x)) for x in points], axis=1)

    def statistic(directions: Floats) -> Floats:
        return curves.total(partial(sums, directions))[..., shown]

    notes = [*error_notes(fit), *population.findings]
    found, errors = propagate(fit, statistic, len(points) * len(shown), progress)
    name = str(column) if alternative is None else f"{column} of {alternative}"
    return Effect(
        pd.DataFrame(found, index=pd.Index(points, name=name), columns=labels[shown]),
        errors,
        title=f"Predicted shares along {name}",
        quantity="share",
        form="lines",
        notes=notes,
        order=display_order(fit),
    )


def _along(column: Any, alternative: Any, scenario: Scenario) -> Callable[[float], Scenario]:
    """The scenario as a function of the value to which a share curve sets the column."""
    curve, observed = ColumnResponse(scenario, column), scenario.column(column)
    cases, (position,) = (
        np.arange(scenario.n_cases),
        locate([alternative], list(scenario.alternatives)),
    )
    moved = scenario.offered & (scenario.labels == position)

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

    return at


def _check_curve(
    population: Population, covariates: Covariates, column: Any, alternative: Any
) -> None:
    """Refuse a column that a share curve cannot set."""
    if covariates.ask(labels_seen, column) is not None:
        raise DataError(
            f"{show(column)} holds levels, not numbers. Call shares() on a table with each."
        )
    if covariates.is_chooser(column) != (alternative is None):
        raise DataError(
            f"{show(column)} is an attribute. Say whose is set, with alternative=."
            if alternative is None
            else f"{show(column)} is a chooser variable, so leave alternative= out."
        )
    if alternative is not None:
        on_offer = population.on_offer()
        if locate([alternative], list(on_offer))[0] < 0:
            raise DataError(
                f"{show(alternative)} is not on offer here. {suggest(alternative, on_offer)}"
            )
        among = covariates.schema.read_among().get(column)
        if among is not None and not among.holds([alternative])[0]:
            raise DataError(
                f"The utility of {show(alternative)} has no term in {show(column)}, so its curve "
                "is flat. Name another alternative."
            )


def _values_in(
    column: Any, alternative: Any, whole: Answers | None, scenario: Scenario
) -> list[Floats]:
    """Distinct values in the cells that utility reads, and in all. Of many, the ends are kept."""
    covariates = Covariates.of(scenario, whole)
    kept = scenario.weights[covariates.case] > 0
    if alternative is not None:
        kept &= covariates.label == locate([alternative], list(scenario.alternatives))[0]
    values = covariates.numbers(column)
    found = [np.unique(values[cells]) for cells in (kept & ~ignored(covariates, column), kept)]
    return [np.append(own[:_POINTS], own[-1:]) for own in found]


def _values_seen(
    population: Population, described: Covariates, column: Any, alternative: Any
) -> Floats:
    """The distinct values of a column, for one alternative or all, in the cells that count."""
    found = population.scenarios.map(partial(_values_in, column, alternative, described.whole))
    read, every = (np.unique(np.concatenate(values)) for values in zip(*found, strict=True))
    return read if len(read) else every


def _default_points(
    fit: Fit, population: Population, described: Covariates, column: Any, alternative: Any
) -> Floats:
    seen = _values_seen(population, described, column, alternative)
    if len(seen) == 1 and fit.model.data is not None:
        own = population_of(fit.model, fit.full, None)
        of_own = partial(_values_seen, own, describe(own), column)
        known = alternative is None or locate([alternative], fit.model.schema.labels)[0] >= 0
        fitted = of_own(alternative if known else None)
        seen = np.union1d(seen, fitted if len(fitted) > 1 else of_own(None))
    if len(seen) == 1:
        raise DataError(
            f"{show(column)} has only the value {seen[0]:g} here, so there is no range to draw the "
            "curve over. Pass the points that you want as values=."
        )
    return np.linspace(seen[0], seen[-1], _POINTS) if len(seen) > _POINTS else seen
