"""The cases over which effects are averaged: those of a table, or one typical case."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, show
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._sample import Sample
from gevlogit.effects._changes import Change, check_finite_design, variables
from gevlogit.effects._covariates import Answers, Covariates
from gevlogit.effects._fillers import ignored, with_real_levels
from gevlogit.estimation._model import Model
from gevlogit.prediction._column_response import check_used
from gevlogit.prediction._scenario import DesignColumns, Scenario
from gevlogit.prediction._weights import total_weight

TYPICAL = ("mean", "median", "zero")
#: A median is the mean of the values at which these parts of the weight are reached.
MIDDLE = (0.5 - 1e-12, 0.5 + 1e-12)


def case_weights(scenario: Scenario) -> Floats:
    """The cases' weights, scaled to sum to one."""
    return scenario.weights / total_weight(scenario.weights)


def by_label(scenario: Scenario, values: Floats, cases: Any = slice(None)) -> Floats:
    """Add up values (cases, slots) by alternative."""
    labels = scenario.labels[cases]
    totals = np.bincount(np.maximum(labels, 0).ravel(), values.ravel(), len(scenario.alternatives))
    return totals.astype(float)


def _median(values: Floats, weights: Floats) -> float:
    order = values.argsort()
    reached = weights[order].cumsum() / weights.sum()
    return float(values[order][np.searchsorted(reached, MIDDLE)].mean())


def _product(a: Floats, b: Floats) -> Floats:
    """A product that is zero where either factor is, whatever the other holds."""
    return np.multiply(a, b, out=np.zeros(a.shape), where=(a != 0) & (b != 0))


def reach_of(scenario: Scenario, weights: Floats) -> Floats:
    """For each alternative, the weight of the cases that offer it."""
    once, copies = scenario.offered, scenario.sample.rows.copies
    if copies is not None:
        once = once & (copies[scenario.sample.grid.T] == 0)
    return by_label(scenario, once * weights[:, None])


@dataclass
class Totals:
    """What a partition must know of the whole table."""

    weight: float
    #: `reach_of` the alternatives that are present, as a share of the weight.
    reach: pd.Series
    answers: Answers


class EffectSample:
    """A scenario whose data may have been held at given values, or set to typical ones.

    At a typical case, numeric columns take their typical value and the design is built from those.
    What then still varies is due to factors, and is summarised in turn, so that a level stands at
    its share. An attribute is summarised by alternative, over the cases that offer it.

    A partition is given the ``whole`` table's totals, so that its averages add up to the whole's.
    It cannot find typical values alone, and waits for `set_typical_values`.
    """

    def __init__(
        self, scenario: Scenario, at: str, held: Mapping[Any, Any], whole: Totals | None = None
    ) -> None:
        if at in TYPICAL and scenario.model.history is not None:
            raise ValueError(
                f"at={at!r} describes one typical case, which is no known chooser. Use "
                "at='overall', or the fit from before given_choices()."
            )
        self.scenario, self.at, self.each = scenario, at, at == "each"
        self.covariates = Covariates.of(scenario, whole.answers if whole else None)
        #: Each of the table's cases' share of its weight.
        self.shares: Floats = np.ones(scenario.n_cases)
        if not self.each:
            self.shares = scenario.weights / whole.weight if whole else case_weights(scenario)
        #: The weight of each of the scenario's cases.
        self.weights = np.ones(1) if at in TYPICAL else self.shares
        for name, value in held.items():
            check_used(scenario.schema, name)
            self.covariates = self.covariates.with_column(name, value)
        self.reach = reach_of(scenario, self.shares)
        #: The alternatives that some case of positive weight offers, and their labels.
        self.present = np.flatnonzero(self.reach)
        self.labels = scenario.alternatives[self.present]
        everywhere = whole.reach.index if whole else self.labels
        #: Where each alternative stands among those present in the whole table, or −1.
        self.places, self.n_present = everywhere.get_indexer(scenario.alternatives), len(everywhere)
        if whole:
            self.reach = np.append(whole.reach, 0.0)[self.places]
        if at in TYPICAL and not whole:
            self._become_typical(held)
        elif held and at not in TYPICAL:
            columns = self._placed(
                self.covariates.design(held), "the columns of atexog", "at the values given"
            )
            self.scenario = scenario.with_columns({**scenario.columns, **columns})

    def _become_typical(self, held: Mapping[Any, Any]) -> None:
        self.set_typical_values(
            {name: self._typical(*pair)[self.places] for name, pair in self.numbers(held).items()}
        )
        source, label = self.scenario, self.covariates.label
        design = self._placed(self.covariates.design(), "its columns", f"at={self.at!r}")
        self.scenario = one_case(
            source.model, source.full, source.sample, self.present, label, self.groups(), self.at
        ).with_columns(design)

    def numbers(self, held: Mapping[Any, Any]) -> dict[Any, tuple[Floats, Bools]]:
        """The columns that take typical values, each with the entries that count."""
        covariates = self.covariates
        return {
            name: (covariates.numbers(name) * (self.at != "zero"), ~ignored(covariates, name))
            for name in variables(covariates)
            if name not in held and covariates.levels(name) is None
        }

    def set_typical_values(self, typical: Mapping[Any, Floats]) -> None:
        """Each column's are given for all the scenario's alternatives."""
        covariates, parts = self.covariates, self.scenario.schema.parts
        steps = [f for part in parts for f in part.factors if f.levels and not f.is_column]
        codes = {factor.name: covariates.coded(factor) for factor in steps}
        # An alternative with no weight has no typical value, and any will do for it.
        weighted = self.reach[covariates.label] > 0
        for name, values in typical.items():
            own = covariates.numbers(name) * (self.at != "zero")
            covariates = covariates.with_column(
                name, np.where(weighted, values[covariates.label], own)
            )
        self.covariates = replace(covariates, codes=codes)

    def groups(self) -> Ints:
        """The nest or position of each entry of the covariates."""
        return self.scenario.sample.slot_groups[np.nonzero(self.scenario.offered)[1]]

    def _typical(self, values: Floats, counted: Bools) -> Floats:
        """The typical value for each alternative that is present, from its counted entries."""
        covariates = self.covariates
        if counted.all() and covariates.steady(values):
            groups = [np.flatnonzero(np.diff(covariates.case, prepend=-1))]
        else:
            order = covariates.label.argsort(kind="stable")
            ends = np.bincount(covariates.label, minlength=len(self.reach)).cumsum()
            every = np.split(order, ends[:-1])
            groups = [every[label] for label in self.present]
        found = []
        for group in groups:
            group = group[self.shares[covariates.case[group]] > 0]
            group = group[counted[group]] if counted[group].any() else group
            own, weights = values[group], self.shares[covariates.case[group]]
            if (own == own[0]).all() or not np.isfinite(own).all():
                found.append(own[np.isfinite(own).argmin()])
            elif self.at == "mean":
                found.append(weights @ own / weights.sum())
            else:
                found.append(_median(own, weights) if self.at == "median" else 0.0)
        return np.broadcast_to(found, len(self.present))

    def _place(self, values: Floats, k: int = -1) -> Floats:
        """Values by entry of the covariates, such as those of design column k, as (slot, case)."""
        if self.at in TYPICAL:
            return self._typical(values, with_real_levels(self.covariates, k))[:, None]
        return on_slots(self.scenario, values)

    def _placed(self, columns: DesignColumns, name: str, *where: str) -> DesignColumns:
        placed = {k: self._place(values, k) for k, values in columns.items()}
        check_finite_design(name, placed, *where)
        return placed

    def _from_design(self, columns: DesignColumns, column: Any) -> DesignColumns:
        now, offered = self.scenario.columns, self.scenario.offered.T
        placed = self._placed(columns, show(column))
        return {k: values - now[k] * offered for k, values in placed.items()}

    def place(self, change: Change, log_x: bool) -> Change:
        """A change on these cases. A step's ends become differences from the design."""
        if change.step is not None:
            low, high = (self._from_design(end, change.column) for end in change.step)
            return replace(change, step=(low, high))
        slope = {k: self._place(values, k) for k, values in change.slope.items()}
        if log_x:
            x = self._place(change.values)
            slope = {k: _product(values, x) for k, values in slope.items()}
        check_finite_design(show(change.column), slope)
        return replace(change, slope=slope)


class TypicalCase(EffectSample):
    """One case, whose design and changes come as typical values already, one for each slot."""

    def __init__(self, scenario: Scenario, at: str, design: DesignColumns) -> None:
        self.at, self.each, self.weights = at, False, np.ones(1)
        self.present, self.reach = np.arange(scenario.n_slots), np.ones(scenario.n_slots)
        self.scenario = scenario.with_columns(self._placed(design, "its columns", f"at={at!r}"))

    def _place(self, values: Floats, k: int = -1) -> Floats:
        return values[:, None]


def one_case(
    model: Model, full: Floats, source: Sample, present: Ints, label: Ints, group: Ints, at: str
) -> Scenario:
    """A case that offers each alternative that is present. ``label`` and ``group`` are by row."""
    groups = np.zeros(len(source.alternatives), dtype=np.int32)
    groups[label] = group
    if (groups[label] != group).any():
        raise DataError(
            f"An alternative's {show(source.schema.roles.group)} differs from case to case, so "
            f"there is no typical case for at={at!r}. Use at='overall'."
        )
    sample = copy.copy(source)
    sample.cases, sample.n_cases, sample.packed = pd.RangeIndex(1), 1, True
    sample.grid = np.zeros((len(present), 1), np.int32)
    sample.label_grid, sample.slot_groups = present[:, None], groups[present]
    return Scenario(model, sample, full)


def on_slots(scenario: Scenario, values: Floats) -> Floats:
    """Values by case and alternative on offer as (slot, case), with zeros elsewhere."""
    if len(values) == scenario.offered.size:
        return values.reshape(scenario.offered.shape).T
    grid = np.zeros(scenario.offered.shape)
    grid[scenario.offered] = values
    return grid.T
