"""Where effects are evaluated: in every case of a table, or in one typical case."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, show
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._limits import check_cells
from gevlogit.effects._responses import Slopes, level
from gevlogit.results._cells import Cells, Design
from gevlogit.results._moves import Move, check_finite, variables
from gevlogit.results._scenario import Scenario
from gevlogit.shocks._gev import GEV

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


def mean_shares(
    scenario: Scenario, utilities: Callable[[Ints], Floats], params: Floats, weights: Floats
) -> Floats:
    shocks, total = scenario.shocks(params), np.zeros(len(scenario.alternatives))
    for cases in scenario.blocks():
        shares = shocks._probabilities(utilities(cases)).mean(axis=1)
        total += by_label(scenario, shares * weights[cases, None], cases)
    return total


def _median(values: Floats, weights: Floats) -> float:
    order = values.argsort()
    reached = weights[order].cumsum() / weights.sum()
    return float(values[order][np.searchsorted(reached, [0.5 - 1e-12, 0.5 + 1e-12])].mean())


def _product(a: Floats, b: Floats) -> Floats:
    """A product that is zero where either factor is, whatever the other holds."""
    return np.multiply(a, b, out=np.zeros(a.shape), where=(a != 0) & (b != 0))


class Setting(Scenario):
    """A scenario whose data may have been set to given or typical values.

    At a typical case, numeric columns take their typical value and the design is built from those.
    What then still varies is due to factors, and is summarised in turn, so that a level stands at
    its share. An attribute is summarised by alternative, over the cases that offer it.
    """

    def __init__(self, scenario: Scenario, at: str, fixed: Mapping[Any, Any]) -> None:
        vars(self).update(vars(scenario))
        self._at, self._source, self.cells = at, scenario, Cells.of(scenario)
        self.each = at == "each"
        self._weights = np.ones(self.n_cases) if self.each else case_weights(scenario)
        for name, value in fixed.items():
            self.cells.check(name)
            self.cells = self.cells.with_column(name, value)
        self._reach = by_label(scenario, self.offered * self._weights[:, None])
        #: The alternatives that some case of positive weight offers.
        self.present = np.flatnonzero(self._reach)
        if at in TYPICAL:
            self._become_typical(fixed)
        elif fixed:
            design = self._placed(
                self.cells.design(fixed), "the columns of atexog", "at the values given"
            )
            self._columns = [design.get(k, values) for k, values in enumerate(scenario._columns)]

    def _become_typical(self, fixed: Mapping[Any, Any]) -> None:
        cells, source = self.cells, self._source
        steps = [f for p in self.schema.parts for f in p.factors if f.levels and not f.is_column]
        codes = {factor.name: cells.coded(factor) for factor in steps}
        for name in variables(cells):
            if name not in fixed and cells.levels(name) is None:
                values = cells.numbers(name) * (self._at != "zero")
                # An alternative with no weight has no typical value, and any will do for it.
                typical = np.zeros(len(self.alternatives))
                typical[self.present] = self._typical(values, ~cells.ignored(name))
                cells = cells.with_column(
                    name, np.where(self._reach[cells.label] > 0, typical[cells.label], values)
                )
        self.cells = replace(cells, codes=codes)

        groups, own = (
            np.zeros(len(self.alternatives), dtype=np.int32),
            np.nonzero(source.offered)[1],
        )
        groups[cells.label] = source.sample.slot_groups[own]
        if (groups[cells.label] != source.sample.slot_groups[own]).any():
            raise DataError(
                f"An alternative's {show(self.schema.roles.group)} differs from case to case, so "
                f"there is no typical case for at={self._at!r}. Use at='overall'."
            )
        sample = copy.copy(source.sample)
        sample.cases, sample.n_cases, sample.packed = pd.RangeIndex(1), 1, True
        sample.grid, sample.label_grid = (
            np.zeros((len(self.present), 1), np.int32),
            self.present[:, None],
        )
        sample.slot_groups = groups[self.present]
        super().__init__(source.predictor, sample, source.full())
        vars(self).pop("_structure", None)
        design = self._placed(self.cells.design(), "its columns", f"at={self._at!r}")
        self._columns = [design[k] for k in sorted(design)]

    def _typical(self, values: Floats, counted: Bools) -> Floats:
        """The typical value for each alternative that is present, from its counted entries."""
        cells = self.cells
        if counted.all() and cells.steady(values):
            groups = [np.flatnonzero(np.diff(cells.case, prepend=-1))]
        else:
            order = cells.label.argsort(kind="stable")
            ends = np.bincount(cells.label, minlength=len(self.alternatives)).cumsum()
            every = np.split(order, ends[:-1])
            groups = [every[label] for label in self.present]
        found = []
        for group in groups:
            group = group[self._weights[cells.case[group]] > 0]
            group = group[counted[group]] if counted[group].any() else group
            own, weights = values[group], self._weights[cells.case[group]]
            if (own == own[0]).all() or not np.isfinite(own).all():
                found.append(own[np.isfinite(own).argmin()])
            elif self._at == "mean":
                found.append(weights @ own / weights.sum())
            else:
                found.append(_median(own, weights) if self._at == "median" else 0.0)
        return np.broadcast_to(found, len(self.present))

    def _place(self, values: Floats, k: int = -1) -> Floats:
        """Values by entry of the cells, such as those of design column k, as (cases, slots)."""
        if self._at in TYPICAL:
            return self._typical(values, self.cells.counted(k))[None]
        grid = np.zeros(self.offered.shape)
        grid[self.offered] = values
        return grid

    def _placed(self, design: Design, name: str, *where: str) -> Design:
        placed = {k: self._place(values, k) for k, values in design.items()}
        check_finite(name, placed, *where)
        return placed

    def place(self, move: Move, log_x: bool) -> Move:
        """A move on this setting's cases. A step's ends become differences from the design."""
        if move.step is not None:
            ends = [self._placed(end, show(move.column)) for end in move.step]
            for end in ends:
                for k in end:
                    end[k] = end[k] - self._columns[k] * self.offered
            return replace(move, step=(ends[0], ends[1]))
        slope = {k: self._place(values, k) for k, values in move.slope.items()}
        if log_x:
            x = self._place(move.values)
            slope = {k: _product(values, x) for k, values in slope.items()}
        check_finite(show(move.column), slope)
        return replace(move, slope=slope)

    def _change(self, design: Design, cases: Ints, params: Floats) -> Floats:
        """The change in utility that a change in the design brings."""
        own = {k: values[cases] for k, values in design.items()}
        sure = self._sure(self.full(params), own, cases, len(cases))
        if self._mixing is None:
            return sure[:, None, :]
        own = {**dict.fromkeys(range(len(self._columns)), np.zeros_like(sure)), **own}
        return self._mixed(sure, self.coefficient_draws(params), own, cases)

    def case_shares(self) -> Floats:
        return np.ones(1) if self._at in TYPICAL else self._weights

    def shares(self, params: Floats) -> Floats:
        """The mean probability of each alternative that is present."""
        found = mean_shares(
            self, lambda cases: self.utilities(cases, params), params, self.case_shares()
        )
        return found[self.present]

    def effects(self, moves: list[Move], log: bool, params: Floats) -> Floats:
        """Changes in P or ln P, as (cases or 1, what moves, the alternative that responds).

        A change in ln P is averaged over the cases that offer the alternative.
        """
        size, weights = len(self.present), self.case_shares()
        starts = np.cumsum([0, *(size if move.separately else 1 for move in moves)])
        shape = (self.n_cases if self.each else 1, int(starts[-1]), size)
        check_cells("These effects", (4, *shape), "Use at='overall', fewer columns or fewer cases.")
        found = np.full(shape, np.nan if self.each else 0.0)
        position = np.full(len(self.alternatives), -1)
        position[self.present] = np.arange(size)

        shocks = cast(GEV, self.shocks(params))
        pooled = not (self.each or self.sample.packed)
        wide = any(move.separately and (move.step or not pooled) for move in moves)
        for cases in self.blocks(8 + len(self.predictor.nesting.nests) + wide * self.n_slots):
            u = self.utilities(cases, params)
            slopes = Slopes(shocks, u, weights[cases], pooled, log)
            places = position[self.labels[cases[:1] if pooled else cases]]
            live = (places >= 0) & (pooled | self.offered[cases[: len(places)]])
            for start, move in zip(starts, moves, strict=False):
                if move.step is None:
                    du = self._change(move.slope, cases, params)
                    values = slopes.separately(du) if move.separately else slopes.together(du)
                else:
                    low, high = (
                        level(shocks, u, self._change(end, cases, params), move.separately, log)
                        for end in move.step
                    )
                    values = np.einsum("g,g...->g...", weights[cases] / move.size, high - low)
                    values = values.sum(axis=0, keepdims=True) if pooled else values
                if move.separately:
                    g, a, b = np.nonzero(live[:, :, None] & live[:, None])
                    row, values = start + places[g, b], values[g, a, b]
                else:
                    g, a = np.nonzero(live)
                    row, values = np.full(len(g), start), values[g, a]
                if self.each:
                    # The rows of a repeated alternative add up, and share its logarithm.
                    repeats = ((places[:, :, None] == places[:, None]) & live[:, None]).sum(axis=2)[
                        g, a
                    ]
                    cell = cases[g], row, places[g, a]
                    found[cell] = 0.0
                    np.add.at(found, cell, values / repeats if log else values)
                else:
                    np.add.at(found[0], (row, places[g, a]), values)
        return found / self._reach[self.present] if log and self._at == "overall" else found
