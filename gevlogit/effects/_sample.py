"""The cases over which effects are averaged: those of a table, or one typical case."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, show
from gevlogit._types import Bools, Floats
from gevlogit.effects._changes import Change, check_finite_design, variables
from gevlogit.effects._covariates import Covariates
from gevlogit.effects._fillers import ignored, with_real_levels
from gevlogit.prediction._curve import check_used
from gevlogit.prediction._scenario import DesignColumns, Scenario

TYPICAL = ("mean", "median", "zero")


def case_weights(scenario: Scenario) -> Floats:
    """The cases' weights, scaled to sum to one."""
    if not scenario.weights.any():
        raise DataError("Every case of this table has a weight of zero, so there is no average.")
    return scenario.weights / scenario.weights.sum()


def by_label(scenario: Scenario, values: Floats, cases: Any = slice(None)) -> Floats:
    """Add up values (cases, slots) by alternative."""
    labels = scenario.labels[cases]
    totals = np.bincount(np.maximum(labels, 0).ravel(), values.ravel(), len(scenario.alternatives))
    return totals.astype(float)


def _median(values: Floats, weights: Floats) -> float:
    order = values.argsort()
    reached = weights[order].cumsum() / weights.sum()
    return float(values[order][np.searchsorted(reached, [0.5 - 1e-12, 0.5 + 1e-12])].mean())


def _product(a: Floats, b: Floats) -> Floats:
    """A product that is zero where either factor is, whatever the other holds."""
    return np.multiply(a, b, out=np.zeros(a.shape), where=(a != 0) & (b != 0))


class EffectSample:
    """A scenario whose data may have been held at given values, or set to typical ones.

    At a typical case, numeric columns take their typical value and the design is built from those.
    What then still varies is due to factors, and is summarised in turn, so that a level stands at
    its share. An attribute is summarised by alternative, over the cases that offer it.
    """

    def __init__(self, scenario: Scenario, at: str, held: Mapping[Any, Any]) -> None:
        self.scenario, self.at, self.covariates = scenario, at, Covariates.of(scenario)
        self.each = at == "each"
        self._weights = np.ones(scenario.n_cases) if self.each else case_weights(scenario)
        #: The weight of each of the scenario's cases.
        self.weights = np.ones(1) if at in TYPICAL else self._weights
        for name, value in held.items():
            check_used(scenario.schema, name)
            self.covariates = self.covariates.with_column(name, value)
        once, copies = scenario.offered, scenario.sample.rows.copies
        if copies is not None:
            once = once & (copies[scenario.sample.grid.T] == 0)
        #: For each alternative, the weight of the cases that offer it.
        self.reach = by_label(scenario, once * self._weights[:, None])
        #: The alternatives that some case of positive weight offers, and their labels.
        self.present = np.flatnonzero(self.reach)
        self.labels = scenario.alternatives[self.present]
        if at in TYPICAL:
            self._set_typical_values(held)
            columns = self._placed(self.covariates.design(), "its columns", f"at={at!r}")
            self.scenario = self._one_case().with_columns(columns)
        elif held:
            columns = self._placed(
                self.covariates.design(held), "the columns of atexog", "at the values given"
            )
            self.scenario = scenario.with_columns({**scenario.columns, **columns})

    def _set_typical_values(self, held: Mapping[Any, Any]) -> None:
        covariates, parts = self.covariates, self.scenario.schema.parts
        steps = [f for part in parts for f in part.factors if f.levels and not f.is_column]
        codes = {factor.name: covariates.coded(factor) for factor in steps}
        for name in variables(covariates):
            if name not in held and covariates.levels(name) is None:
                values = covariates.numbers(name) * (self.at != "zero")
                # An alternative with no weight has no typical value, and any will do for it.
                typical = np.zeros(len(self.reach))
                typical[self.present] = self._typical(values, ~ignored(covariates, name))
                weighted = self.reach[covariates.label] > 0
                covariates = covariates.with_column(
                    name, np.where(weighted, typical[covariates.label], values)
                )
        self.covariates = replace(covariates, codes=codes)

    def _one_case(self) -> Scenario:
        """A case that offers each alternative that is present."""
        source, label = self.scenario, self.covariates.label
        groups, own = (
            np.zeros(len(self.reach), dtype=np.int32),
            source.sample.slot_groups[np.nonzero(source.offered)[1]],
        )
        groups[label] = own
        if (groups[label] != own).any():
            raise DataError(
                f"An alternative's {show(source.schema.roles.group)} differs from case to case, so "
                f"there is no typical case for at={self.at!r}. Use at='overall'."
            )
        sample = copy.copy(source.sample)
        sample.cases, sample.n_cases, sample.packed = pd.RangeIndex(1), 1, True
        sample.grid = np.zeros((len(self.present), 1), np.int32)
        sample.label_grid, sample.slot_groups = self.present[:, None], groups[self.present]
        return Scenario(source.model, sample, source.full)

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
            group = group[self._weights[covariates.case[group]] > 0]
            group = group[counted[group]] if counted[group].any() else group
            own, weights = values[group], self._weights[covariates.case[group]]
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


def on_slots(scenario: Scenario, values: Floats) -> Floats:
    """Values by case and alternative on offer as (slot, case), with zeros elsewhere."""
    if len(values) == scenario.offered.size:
        return values.reshape(scenario.offered.shape).T
    grid = np.zeros(scenario.offered.shape)
    grid[scenario.offered] = values
    return grid.T
