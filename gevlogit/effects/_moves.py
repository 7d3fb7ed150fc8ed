"""Some changes in the variables, placed on a table in memory or on each of its partitions."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError
from gevlogit._findings import Finding
from gevlogit._jets import over
from gevlogit._limits import check_cells
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._sample import Sample
from gevlogit.effects._averages import AverageEffects, share_jet
from gevlogit.effects._changes import Change, at_jumps, at_placeholders
from gevlogit.effects._covariates import Covariates
from gevlogit.effects._fillers import with_real_levels
from gevlogit.effects._sample import (
    TYPICAL,
    EffectSample,
    Totals,
    TypicalCase,
    one_case,
    reach_of,
)
from gevlogit.effects._typical import Entries, typical_values
from gevlogit.effects._whole_table import describe, settle_moves
from gevlogit.estimation._fit import Fit
from gevlogit.inference._delta import Statistic
from gevlogit.prediction._parts import OnePart, Parts
from gevlogit.prediction._population import Population, population_of
from gevlogit.prediction._scenario import DesignColumns, Scenario

Finder = Callable[[Covariates], list[Change]]
Placed = tuple[EffectSample, list[Change]]


@dataclass
class Moves:
    #: The data columns that move, and their changes, of which only the names and kinds are sure.
    columns: list[Any]
    changes: list[Change]
    #: The alternatives that are present.
    labels: pd.Index
    #: The cases, if the effects are by case.
    cases: pd.Index | None
    #: The table's own cases, and those on which the changes are placed: perhaps one typical case.
    samples: Parts[EffectSample]
    placed: Parts[Placed]
    #: What reading the table found, such as cases dropped.
    findings: list[Finding]

    def effects(
        self, log: bool, own: bool = False, relative: bool = False
    ) -> tuple[Statistic, int]:
        """The statistic that `AverageEffects` is for the whole table, and its size."""
        if isinstance(self.placed, OnePart):
            return _of_part(log, own, relative, self.placed.value)
        n = len(self.labels)
        wide = [change.separately and not own for change in self.changes]
        shape = (1, sum(n if each else 1 for each in wide), n)
        check_cells("These effects", (4, *shape), "Use fewer columns.")

        def statistic(directions: Floats) -> Floats:
            found, shares = (
                np.zeros((1 + len(directions), *shape)),
                np.zeros((1 + len(directions), n)),
            )
            task = partial(_sums_of_part, log, own, relative, directions)
            for places, values, own_shares in self.placed.map(task):
                found[:, :, _rows(wide, places, n)[:, None], places] += values
                shares[:, places] += own_shares
            return over(found, shares[:, None, None]) if relative else found

        return statistic, shape[1] * n

    def undefined(self, held: Collection[Any], log_x: bool) -> tuple[Bools, list[Finding]]:
        """Which rows of the effects have no value, as (cases or 1, row), and why.

        A change has a row for each alternative if it moves them separately, and otherwise one.
        """
        n_cases = 1 if self.cases is None else len(self.cases)
        parts = self.samples.map(partial(_undefined_counts, self.changes, held, log_x))
        counts: dict[tuple[int, Finding, bool], Floats] = {}
        for _, by_reason in parts:
            for key, count in by_reason.items():
                counts[key] = counts.get(key, 0) + count
        offered = sum(count for count, _ in parts)
        masks = [np.zeros((n_cases, len(self.labels)), dtype=bool) for _ in self.changes]
        findings = []
        for (number, finding, needs_all), count in counts.items():
            mask = (count > 0) & (count == offered) if needs_all else count > 0
            masks[number] |= mask
            if mask.any():
                findings.append(finding)
        rows = [
            mask if change.separately else mask.any(axis=1, keepdims=True)
            for change, mask in zip(self.changes, masks, strict=True)
        ]
        return np.hstack(rows), [finding.warn() for finding in dict.fromkeys(findings)]


def _undefined_counts(
    changes: list[Change], held: Collection[Any], log_x: bool, sample: EffectSample
) -> tuple[Floats, dict[tuple[int, Finding, bool], Floats]]:
    """A part's entries, and those without a value, counted as (cases or 1, alternative).

    The latter are keyed by the change's number, the reason, and whether it must hold for all of an
    alternative's entries: a typical case takes a placeholder only if there is nothing else.
    """
    covariates = sample.covariates
    shape = (sample.scenario.n_cases if sample.each else 1, sample.n_present)

    def count(entries: Any) -> Floats:
        kept = entries & (sample.shares[covariates.case] > 0)
        case = covariates.case[kept] if sample.each else 0
        cell = case * shape[1] + sample.places[covariates.label[kept]]
        return np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape).astype(float)

    counts = {}
    for number, change in enumerate(changes):
        for finding, entries in at_jumps(covariates, change, proportional=log_x):
            counts[number, finding, False] = count(entries)
        # A change in proportion leaves a 0 as it is, and so switches nothing on.
        for finding, entries in [] if log_x else at_placeholders(covariates, change, held):
            counts[number, finding, sample.at in TYPICAL] = count(entries)
    return count(True), counts


def _of_part(log: bool, own: bool, relative: bool, placed: Placed) -> tuple[Statistic, int]:
    sample, changes = placed
    # An alternative on several rows responds to each of them, which takes the whole matrix.
    whole_matrix = own and sample.scenario.sample.rows.copies is not None
    effects = AverageEffects(sample, changes, log, own and not whole_matrix, relative)

    def diagonal(directions: Floats) -> Floats:
        return np.diagonal(effects(directions), axis1=2, axis2=3)[:, :, None]

    return diagonal if whole_matrix else effects, effects.size


def _sums_of_part(
    log: bool, own: bool, shares: bool, directions: Floats, placed: Placed
) -> tuple[Ints, Floats, Any] | None:
    """Where its alternatives stand among all, and its part of the effects and of the shares."""
    sample = placed[0]
    if not len(sample.present):
        return None
    values = _of_part(log, own, False, placed)[0](directions)
    found = (
        share_jet(sample.scenario, sample.weights, directions)[:, sample.present] if shares else 0
    )
    return sample.places[sample.present], values, found


def _rows(wide: list[bool], places: Ints, n_labels: int) -> Ints:
    """The rows of the whole table's effects that a partition has."""
    starts = np.cumsum([0, *(n_labels if each else 1 for each in wide)])
    return np.concatenate([a + (places if w else [0]) for a, w in zip(starts, wide, strict=False)])


def moves_of(
    fit: Fit,
    data: Any,
    at: str,
    held: Mapping[Any, Any],
    pick: Callable[[Covariates], list[Any]],
    change: Callable[[Covariates, Any], list[Change]],
    log_x: bool,
) -> Moves:
    """``pick`` gives the columns to move, and ``change`` the changes in one of them."""
    population = population_of(fit.model, fit.full, data)
    samples: Parts[EffectSample]
    if population.whole is not None:
        sample = EffectSample(population.whole, at, held)
        samples, labels, columns = OnePart(sample), sample.labels, pick(sample.covariates)
    elif at == "each":
        raise DataError(
            "Effects by case need a table in memory. Use at='overall', or pass some whole cases of "
            "the Dask DataFrame as a pandas table."
        )
    else:
        described = describe(population)
        columns = pick(described)
        totals = Totals(
            population.weight, _reach(population), settle_moves(population, described, columns)
        )
        samples = population.scenarios.then(partial(EffectSample, at=at, held=held, whole=totals))
        labels = totals.reach.index

    def find(covariates: Covariates) -> list[Change]:
        return [found for name in columns for found in change(covariates, name)]

    placed: Parts[Placed]
    if population.whole is None and at in TYPICAL:
        samples = _at_typical_values(samples, len(labels), at, held)
        placed = OnePart(_typical_case(fit, population, samples, labels, at, find, log_x))
    else:
        placed = samples.then(lambda s: (s, [s.place(c, log_x) for c in find(s.covariates)]))
    changes = placed.first(lambda part: _outlines(part[1]))
    cases = population.whole.cases if population.whole is not None and at == "each" else None
    return Moves(columns, changes, labels, cases, samples, placed, population.findings)


def _reach(population: Population) -> pd.Series:
    """For the alternatives that are present, the share of the weight that is offered each."""
    labels, weight = population.alternatives, population.weight

    def of_part(scenario: Scenario) -> Floats:
        found = np.zeros(len(labels))
        found[labels.get_indexer(scenario.alternatives)] = reach_of(
            scenario, scenario.weights / weight
        )
        return found

    reach = pd.Series(population.scenarios.total(of_part), labels)
    return reach[reach.to_numpy() > 0]


def _with_arrays(change: Change, function: Callable[[str, int, Floats], Floats]) -> Change:
    """With each array replaced by a function of its role, its design column and itself."""

    def each(role: str, columns: DesignColumns) -> DesignColumns:
        return {k: function(role, k, values) for k, values in columns.items()}

    step = change.step and (each("low", change.step[0]), each("high", change.step[1]))
    values = function("values", -1, change.values)
    return replace(change, values=values, slope=each("slope", change.slope), step=step)


def _outlines(changes: list[Change]) -> list[Change]:
    return [_with_arrays(change, lambda *_: np.empty(0)) for change in changes]


def _at_typical_values(
    samples: Parts[EffectSample], n_labels: int, at: str, held: Mapping[Any, Any]
) -> Parts[EffectSample]:
    def variables(sample: EffectSample) -> dict[Hashable, Entries]:
        return {name: Entries.of(sample, *pair) for name, pair in sample.numbers(held).items()}

    typical = typical_values(samples.then(variables), n_labels, at)

    def at_typical(sample: EffectSample) -> EffectSample:
        sample.set_typical_values({name: values[sample.places] for name, values in typical.items()})
        return sample

    return samples.then(at_typical)


def _typical_case(
    fit: Fit,
    population: Population,
    samples: Parts[EffectSample],
    labels: pd.Index,
    at: str,
    find: Finder,
    log_x: bool,
) -> Placed:
    """The design and its changes are summarised on the partitions, and put in one case here."""

    def variables(sample: EffectSample) -> dict[Hashable, Entries]:
        covariates, found = sample.covariates, {}

        def add(owner: Any, role: str, k: int, values: Floats) -> Floats:
            found[owner, role, k] = Entries.of(sample, values, with_real_levels(covariates, k))
            return values

        for k, values in covariates.design().items():
            add(None, "design", k, values)
        for number, change in enumerate(find(covariates)):
            _with_arrays(change, partial(add, number))
        return found  # type: ignore[return-value]

    def nests(sample: EffectSample) -> Ints:
        pairs = np.column_stack([sample.places[sample.covariates.label], sample.groups()])
        return np.unique(pairs[pairs[:, 0] >= 0], axis=0)

    typical: dict[Any, Floats] = typical_values(samples.then(variables), len(labels), at)
    changes = samples.first(lambda sample: _outlines(find(sample.covariates)))
    rows, (label, group) = population.some_rows(), np.vstack(samples.map(nests)).T
    none, model = np.empty((0, 0), dtype=np.intp), fit.model.without_data()
    template = Sample(rows, list(labels), none, none, none, True, none, model.schema)
    scenario = one_case(model, fit.full, template, np.arange(len(labels)), label, group, at)
    design = {k: values for (_, role, k), values in typical.items() if role == "design"}
    sample = TypicalCase(scenario, at, design)
    return sample, [
        sample.place(_with_arrays(change, lambda role, k, _, n=n: typical[n, role, k]), log_x)  # type: ignore[misc]
        for n, change in enumerate(changes)
    ]
