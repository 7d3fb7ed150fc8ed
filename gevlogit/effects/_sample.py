"""The cases over which effects are averaged, with some changes laid out on them.

A change is worked out by row, as the formula is, while probabilities need it by slot and case. An
`EffectSample` holds one partition's rows and their changes, and `EffectSample.on_slots` lays them
out. Its weights and its alternatives' places are those of the whole table, so that the partitions'
sums need only be added up.
"""

from __future__ import annotations

import operator
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gevlogit._errors import show
from gevlogit._findings import Finding
from gevlogit._types import Bools, ColumnName, Floats, Ints
from gevlogit.effects._changes import Change, at_jumps, at_placeholders, check_finite_design
from gevlogit.effects._variables import OfferedRows, Variables
from gevlogit.prediction._design_columns import DesignColumns
from gevlogit.prediction._population import Population
from gevlogit.prediction._scenario import Scenario
from gevlogit.prediction._weights import total_weight


def case_weights(scenario: Scenario) -> Floats:
    """Scale the weights of a whole table's cases to add up to one."""
    return scenario.weights / total_weight(scenario.weights)


def by_label(scenario: Scenario, values: Floats, cases: Ints | slice = slice(None)) -> Floats:
    """Add up values (case, slot) by alternative. They must be 0 where nothing is on offer."""
    labels = np.maximum(scenario.labels[cases], 0)
    return np.bincount(labels.ravel(), values.ravel(), len(scenario.alternatives)).astype(float)


def weight_on_offer(population: Population, total: float | None) -> pd.Series:
    """Add up, by alternative, the `_parts_of_total` of the cases that offer it.

    An alternative on several rows of a case counts once, and one with no weight is left out.
    """
    labels = population.alternatives

    def offered_in(scenario: Scenario) -> Floats:
        """Add up one partition's part, for all the table's labels."""
        once, copies = scenario.offered, scenario.sample.rows.copies
        if copies is not None:
            once = once & (copies[scenario.sample.grid.T] == 0)
        weights = by_label(scenario, once * _parts_of_total(scenario, total)[:, None])
        places = labels.get_indexer(scenario.alternatives)
        return np.bincount(places, weights, len(labels)).astype(float)

    offered = population.scenarios.total(offered_in)
    return pd.Series(offered[offered > 0], labels[offered > 0])


def _parts_of_total(scenario: Scenario, total: float | None) -> Floats:
    """Divide a partition's weights by the table's ``total``. For None, by case, each counts 1."""
    return np.ones(scenario.n_cases) if total is None else scenario.weights / total


@dataclass
class MovedCases:
    """Some cases, with changes whose design columns are (slot, case)."""

    scenario: Scenario
    weights: Floats
    #: Each of the scenario's alternatives' place among those of the answer, or −1.
    places: Ints
    changes: list[Change]
    #: Whether some case has an alternative on several rows.
    has_copies: bool = False

    @classmethod
    def of(
        cls, scenario: Scenario, weights: Floats, places: Ints, changes: list[Change], log_x: bool
    ) -> MovedCases:
        """Check changes that are laid out by slot. With ``log_x``, their slopes are in ln x."""
        finished = []
        for change in changes:
            designs = change.designs
            if log_x:
                # ∂/∂ln x = x ∂/∂x.
                x = change.values
                designs = ({k: _product(slope, x) for k, slope in change.slope.items()},)
            for design in designs:
                check_finite_design(show(change.column), design)
            finished.append(replace(change, designs=designs))
        return cls(scenario, weights, places, finished)

    @cached_property
    def common_slopes(self) -> list[DesignColumns | None]:
        """For each change, one case's slope if it moves utility alike in all; otherwise None.

        A linear term's does, under fixed coefficients. Pooled cases then share one Jacobian.
        """
        scenario, offered = self.scenario, self.scenario.offered.T
        if scenario.tastes.is_random or scenario.schema.scale.columns:
            return [None] * len(self.changes)
        some_case = offered.argmax(axis=1)[:, None]

        def common(slope: DesignColumns) -> DesignColumns | None:
            one = {k: np.take_along_axis(values, some_case, axis=1) for k, values in slope.items()}
            return one if all(((slope[k] == one[k]) | ~offered).all() for k in slope) else None

        return [None if change.is_step else common(change.slope) for change in self.changes]


def _product(a: Floats, b: Floats) -> Floats:
    """Multiply so that 0 times anything, even NaN, is 0."""
    return np.multiply(a, b, out=np.zeros(a.shape), where=(a != 0) & (b != 0))


@dataclass
class EffectSample:
    """One partition of a table: its rows, perhaps set to other values, and the changes on them."""

    scenario: Scenario
    rows: OfferedRows
    #: By case, as `_parts_of_total` gives them.
    weights: Floats
    #: Each of the scenario's alternatives' place among the ``n_labels`` of the answer, or −1.
    places: Ints
    n_labels: int
    changes: list[Change] = field(default_factory=list)

    @classmethod
    def of(cls, total: float | None, labels: pd.Index, scenario: Scenario) -> EffectSample:
        """Gather one partition's rows, as yet with no changes. The answer is for ``labels``."""
        weights, places = (
            _parts_of_total(scenario, total),
            labels.get_indexer(scenario.alternatives),
        )
        return cls(scenario, OfferedRows.of(scenario), weights, places, len(labels))

    def held_at(self, variables: Variables, held: Mapping[ColumnName, object]) -> EffectSample:
        """Take on the whole table's kinds of variable, and set some columns to one value each."""
        rows = replace(self.rows, variables=variables)
        for name, value in held.items():
            rows = rows.with_column(name, value)
        return replace(self, rows=rows)

    def on_slots(self, held: Mapping[ColumnName, object], log_x: bool) -> MovedCases:
        """Lay the changes out on the partition's own cases. ``held`` names the columns set."""
        scenario, offered = self.scenario, self.scenario.offered

        # The steps of a factor share most of their columns, which are known by their identity.
        filled: dict[int, Floats] = {}

        def grid(values: Floats) -> Floats:
            """Put values by row on (slot, case), with 0 where nothing is on offer."""
            if len(values) == offered.size:
                return values.reshape(offered.shape).T
            if id(values) not in filled:
                filled[id(values)] = np.zeros(offered.shape)
                filled[id(values)][offered] = values
            return filled[id(values)].T

        def grids(design: DesignColumns) -> DesignColumns:
            return {k: grid(values) for k, values in design.items()}

        if held:
            by_row = self.rows.design(held)
            design = grids(by_row)
            check_finite_design("the columns of atexog", design, "at the values given")
            scenario = scenario.with_columns(scenario.columns | design)
        changes = [
            replace(
                change,
                values=grid(change.values) if log_x else change.values,
                designs=tuple(map(grids, change.designs)),
            )
            for change in self.changes
        ]
        moved = MovedCases.of(scenario, self.weights, self.places, changes, log_x)
        return replace(moved, has_copies=scenario.sample.rows.copies is not None)


@dataclass
class ChangeOutline:
    """What the changes are, and where they have no value. Those of the partitions add up."""

    #: The changes, with an empty array in the place of each of theirs.
    changes: list[Change]
    #: How many rows of some weight there are, as (case or 1, alternative).
    n_rows: Ints
    #: How many of them have no value, by the change's number, the reason, and whether that reason
    #: is a placeholder.
    n_undefined: dict[tuple[int, Finding, bool], Ints]

    @classmethod
    def of(
        cls, held: Collection[ColumnName], log_x: bool, by_case: bool, sample: EffectSample
    ) -> ChangeOutline:
        """Outline one partition's changes. ``held`` names the columns that were given a value."""
        rows = sample.rows
        empty: Floats = np.empty(0)
        shape = (len(sample.weights) if by_case else 1, sample.n_labels)
        has_weight = (sample.weights > 0)[rows.case]

        def count(marked: Bools) -> Ints:
            cells = sample.places[rows.label[marked]]
            if by_case:
                cells = cells + sample.n_labels * rows.case[marked]
            return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)

        outline = cls([], count(has_weight), {})
        for number, change in enumerate(sample.changes):
            designs = tuple(dict.fromkeys(design, empty) for design in change.designs)
            outline.changes.append(replace(change, values=empty, designs=designs))
            for finding, marked in at_jumps(rows, change, proportional=log_x):
                outline.n_undefined[number, finding, False] = count(has_weight & marked)
            # A change in proportion leaves a 0 as it is, and so switches nothing on.
            if not log_x:
                for finding, marked in at_placeholders(rows, change, held):
                    outline.n_undefined[number, finding, True] = count(has_weight & marked)
        return outline

    def __add__(self, other: ChangeOutline) -> ChangeOutline:
        """Merge the outlines of two partitions."""
        # A design column that a change leaves alone in one partition may move in another.
        changes = [
            replace(ours, designs=tuple(map(operator.or_, ours.designs, theirs.designs)))
            for ours, theirs in zip(self.changes, other.changes, strict=True)
        ]
        n_undefined = dict(self.n_undefined)
        for key, count in other.n_undefined.items():
            n_undefined[key] = n_undefined.get(key, 0) + count
        return ChangeOutline(changes, self.n_rows + other.n_rows, n_undefined)

    def undefined_effects(self, typical: bool) -> tuple[Bools, list[Finding]]:
        """Mark the effects that have no value, as (case or 1, what moves), and give the reasons.

        One undefined row spoils an average. But a ``typical`` case takes a placeholder only if its
        alternative has nothing else.
        """
        masks = np.zeros((len(self.changes), *self.n_rows.shape), dtype=bool)
        reasons = []
        for (number, finding, is_placeholder), count in self.n_undefined.items():
            spoilt = count > 0
            if typical and is_placeholder:
                spoilt &= count == self.n_rows
            if spoilt.any():
                masks[number] |= spoilt
                reasons.append(finding)
        by_change = [
            mask if change.separately else mask.any(axis=1, keepdims=True)
            for change, mask in zip(self.changes, masks, strict=True)
        ]
        return np.hstack(by_change), list(dict.fromkeys(reasons))
