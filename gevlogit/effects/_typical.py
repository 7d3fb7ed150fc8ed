"""One typical case, for effects at the mean, at the median or at zero.

It is made in two steps. First the numeric columns take their typical values, and the formula is
run on those. What then still varies is due to factors, and is summarised in turn, so that a level
stands at its share. An attribute is summarised by alternative, over the cases that offer it.

Every summary is a sum over the partitions. That goes for the median too, which is exact: each pass
narrows its range to one bin of a histogram, until the bin holds a single value.
"""

from __future__ import annotations

import operator
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, show
from gevlogit._types import Bools, ColumnName, Floats, Ints
from gevlogit.data._partitioned import Partitioned
from gevlogit.data._rows import Rows
from gevlogit.data._sample import Sample
from gevlogit.effects._changes import Change, check_finite_design
from gevlogit.effects._sample import EffectSample, MovedCases
from gevlogit.effects._variables import movable_columns
from gevlogit.estimation._fit import Fit
from gevlogit.prediction._design_columns import DesignColumns
from gevlogit.prediction._scenario import Scenario

#: The values of ``at`` that ask for a typical case.
TYPICAL = ("mean", "median", "zero")
#: The bins of a histogram. With this many, a billion values take four or five passes.
_BINS = 256
#: Weights that split evenly to within this part make the median the mean of two values.
_EVEN = 1e-12

_Key = TypeVar("_Key")
#: A partition's variables, each with its values by row and the rows that count in its summary.
_Variables = tuple[EffectSample, Mapping[_Key, tuple[Floats, Bools]]]


class _Array(NamedTuple):
    """The key of an array that the second step summarises."""

    #: The number of the change that it belongs to; None for the design itself.
    change: int | None = None
    #: Which of that change's designs.
    end: int = 0
    #: The design column; None for the values of the variable that moves.
    column: int | None = None


def at_typical_values(
    samples: Partitioned[EffectSample], held: Collection[ColumnName], at: str
) -> Partitioned[EffectSample]:
    """Set each numeric column that is not ``held`` to its typical value: the first step."""

    def numbers(sample: EffectSample) -> _Variables[ColumnName]:
        """Read the numeric columns, of which the cells that utility ignores do not count."""
        rows, variables = sample.rows, {}
        for name in movable_columns(rows.schema):
            if name not in held and rows.variables.levels(name) is None:
                values = rows.numbers(name)
                variables[name] = 0.0 * values if at == "zero" else values, ~rows.ignored(name)
        return sample, variables

    def set_values(part: _Variables[ColumnName]) -> EffectSample:
        """Put each alternative's typical values on its rows."""
        sample, variables = part
        rows = sample.rows
        # A comparison such as I(age > 65) keeps its levels, and so will stand at its share.
        comparisons = [f for f in rows.schema.factors if f.levels and not f.is_column]
        codes = {factor.name: rows.coded(factor) for factor in comparisons}
        # An alternative with no weight has no typical value, and any will do for it.
        place = sample.places[rows.label]
        for name, (values, _) in variables.items():
            rows = rows.with_column(name, np.where(place >= 0, typical[name][place], values))
        return replace(sample, rows=replace(rows, codes=codes))

    parts = samples.then(numbers)
    typical = _typical_values(parts, at)
    return parts.then(set_values)


def typical_case(
    case: Scenario, samples: Partitioned[EffectSample], changes: list[Change], at: str, log_x: bool
) -> MovedCases:
    """Summarise the design and its changes, and put them in `one_case`: the second step.

    ``changes`` names the design columns that each change alters in any partition.
    """

    def design_columns(sample: EffectSample) -> _Variables[_Array]:
        """List the columns of the design and of each change, and for an elasticity x itself."""
        rows, variables = sample.rows, {}
        for k, values in rows.design().items():
            variables[_Array(column=k)] = values, rows.with_real_levels(k)
        for number, change in enumerate(sample.changes):
            if log_x:
                variables[_Array(change=number)] = change.values, np.ones(len(rows), dtype=bool)
            for end, design in enumerate(change.designs):
                for k in changes[number].designs[end]:
                    values = design[k] if k in design else np.zeros(len(rows))
                    variables[_Array(number, end, k)] = values, rows.with_real_levels(k)
        return sample, variables

    typical = _typical_values(samples.then(design_columns), at)

    def design_of(change: int | None, end: int = 0) -> DesignColumns:
        """Collect the typical columns of one of a change's designs, each as (slot, 1)."""
        return {
            array.column: values[:, None]
            for array, values in typical.items()
            if (array.change, array.end) == (change, end) and array.column is not None
        }

    design = design_of(None)
    check_finite_design("its columns", design, f"at={at!r}")
    placed = [
        replace(
            change,
            values=typical[_Array(change=number)][:, None] if log_x else change.values,
            designs=tuple(design_of(number, end) for end in range(len(change.designs))),
        )
        for number, change in enumerate(changes)
    ]
    return MovedCases.of(
        case.with_columns(design), np.ones(1), np.arange(case.n_slots), placed, log_x
    )


def one_case(
    fit: Fit, samples: Partitioned[EffectSample], labels: pd.Index, some_rows: Rows, at: str
) -> Scenario:
    """Make a case that offers each of the ``labels``, in the nest or position that it has.

    ``some_rows`` are any of the table's, which tell how it was read. The case has no design yet.
    """

    def places_and_groups(sample: EffectSample) -> Ints:
        scenario = sample.scenario
        groups, n_groups = scenario.sample.slot_groups, scenario.sample.slot_groups.max() + 1
        pairs = pd.unique((scenario.labels * np.int64(n_groups) + groups)[scenario.offered])
        return np.array([sample.places[pairs // n_groups], pairs % n_groups])

    pairs = np.hstack(samples.map(places_and_groups))
    place, group = pairs[:, pairs[0] >= 0]
    groups = np.zeros(len(labels), dtype=np.int32)
    groups[place] = group
    schema = fit.model.schema
    if (groups[place] != group).any():
        raise DataError(
            f"An alternative's {show(schema.roles.group)} differs from case to case, so there is "
            f"no typical case for at={at!r}. Use at='overall'."
        )
    sample = Sample(
        rows=some_rows,
        alternatives=list(labels),
        grid=np.zeros((len(labels), 1), dtype=np.int32),
        label_grid=np.arange(len(labels))[:, None],
        slot_groups=groups,
        packed=True,
        slot_of_row=np.empty(0, dtype=np.intp),
        schema=schema,
    )
    sample.cases, sample.n_cases = pd.RangeIndex(1), 1
    return Scenario(fit.model, sample, fit.full)


# The typical values of some variables.


@dataclass
class _Grouped:
    """A partition's values of one variable, with their weights, in groups to be summarised."""

    values: Floats
    weights: Floats
    group: Ints
    n_groups: int


@dataclass
class _Bins:
    """The weight, the weighted sum and the range of the values in each group."""

    weight: Floats
    total: Floats
    least: Floats
    most: Floats

    @classmethod
    def of(cls, grouped: _Grouped) -> _Bins:
        """Summarise one partition's values. A group that has none runs from ∞ to −∞."""
        values, group, size = grouped.values, grouped.group, grouped.n_groups
        least, most = np.full(size, np.inf), np.full(size, -np.inf)
        with np.errstate(invalid="ignore"):
            np.minimum.at(least, group, values)
            np.maximum.at(most, group, values)
        weight = np.bincount(group, grouped.weights, size).astype(float)
        total = np.bincount(group, grouped.weights * values, size).astype(float)
        return cls(weight, total, least, most)

    def __add__(self, other: _Bins) -> _Bins:
        with np.errstate(invalid="ignore"):
            least, most = np.minimum(self.least, other.least), np.maximum(self.most, other.most)
            return _Bins(self.weight + other.weight, self.total + other.total, least, most)


def _merged(parts: list[dict[_Key, _Bins]]) -> dict[_Key, _Bins]:
    """Add up the partitions' bins, variable by variable."""
    return {key: reduce(operator.add, (part[key] for part in parts)) for key in parts[0]}


def _typical_values(parts: Partitioned[_Variables[_Key]], at: str) -> dict[_Key, Floats]:
    """Find each variable's typical value for each alternative.

    A variable that has one value keeps it, even at zero, and one that is not finite stays so.
    """
    layouts = parts.map(_layouts)
    by_case = {key: all(layout[key][0] for layout in layouts) for key in layouts[0]}
    counted = {key: np.any([layout[key][1] for layout in layouts], axis=0) for key in layouts[0]}
    grouped = parts.then(partial(_in_groups, by_case, counted))
    bins = _merged(grouped.map(lambda part: {key: _Bins.of(part[key]) for key in part}))

    typical, searches = {}, {}
    for key, summary in bins.items():
        varies = (summary.least < summary.most) & np.isfinite(summary.total)
        mean = summary.total / summary.weight
        typical[key] = np.where(summary.least == summary.most, summary.least, mean)
        if at == "zero":
            typical[key][varies] = 0.0
        elif at == "median" and varies.any():
            searches[key] = _MedianSearch(summary, typical[key], varies)

    while unfinished := {key: search for key, search in searches.items() if not search.is_done}:
        for key, histogram in _merged(grouped.map(partial(_histograms, unfinished))).items():
            searches[key].narrow(histogram)
    typical |= {key: search.medians() for key, search in searches.items()}
    return {key: np.broadcast_to(typical[key], len(counted[key])) for key in typical}


def _layouts(part: _Variables[_Key]) -> dict[_Key, tuple[bool, Bools]]:
    """Say of each variable whether it has one value a case, and which alternatives' rows count."""
    sample, variables = part
    rows = sample.rows
    place, has_weight = sample.places[rows.label], (sample.weights > 0)[rows.case]

    def layout(values: Floats, counts: Bools) -> tuple[bool, Bools]:
        by_case = bool(counts.all()) and rows.is_case_invariant(values)
        return by_case, np.bincount(place[counts & has_weight], minlength=sample.n_labels) > 0

    return {key: layout(*variable) for key, variable in variables.items()}


def _in_groups(
    by_case: Mapping[_Key, bool], counted: Mapping[_Key, Bools], part: _Variables[_Key]
) -> dict[_Key, _Grouped]:
    """Group each variable's values by alternative, or in one group if it has one value a case.

    An alternative takes the rows that count, or all of its rows if none is ``counted``.
    """
    sample, variables = part
    rows = sample.rows
    place, weights = sample.places[rows.label], sample.weights[rows.case]
    first_rows = np.flatnonzero((np.diff(rows.case, prepend=-1) > 0) & (weights > 0))

    grouped = {}
    for key, (values, counts) in variables.items():
        if by_case[key]:
            grouped[key] = _Grouped(values[first_rows], weights[first_rows], 0 * first_rows, 1)
            continue
        taken = (weights > 0) & (counts | ~counted[key][place])
        kept = slice(None) if taken.all() else taken
        grouped[key] = _Grouped(values[kept], weights[kept], place[kept], sample.n_labels)
    return grouped


class _MedianSearch:
    """The search for one variable's weighted median in each of its groups.

    The median lies from ``least`` to ``most``, where ``goal`` of that range's weight is reached.
    ``summary`` holds the whole table's bins by group. The groups in which nothing ``varies`` have
    their ``known`` value from the start.
    """

    def __init__(self, summary: _Bins, known: Floats, varies: Bools) -> None:
        self.least = np.where(varies, summary.least, known)
        self.most = np.where(varies, summary.most, known)
        self.weight, self.goal = summary.weight, (0.5 - _EVEN) * summary.weight
        #: The next value above the range, and by how much the range's weight exceeds the goal.
        self.next, self.excess = np.full(len(known), np.inf), summary.weight - self.goal

    @property
    def is_done(self) -> bool:
        return not (self.least < self.most).any()

    def histogram(self, grouped: _Grouped) -> _Bins:
        """Bin a partition's values in the ranges that are still open, as group × bin."""
        values, group = grouped.values, grouped.group
        least = np.where(self.least < self.most, self.least, np.nan)
        inside = np.flatnonzero((values >= least[group]) & (values <= self.most[group]))
        values, group = values[inside], group[inside]
        position = (values - least[group]) / (self.most - least)[group]
        bins = _BINS * group + np.minimum((_BINS * position).astype(np.intp), _BINS - 1)
        return _Bins.of(_Grouped(values, grouped.weights[inside], bins, _BINS * grouped.n_groups))

    def narrow(self, histogram: _Bins) -> None:
        """Narrow each open range to the bin in which the whole table's weight reaches the goal."""
        groups = np.flatnonzero(self.least < self.most)
        weight, least, most = (
            values.reshape(-1, _BINS)[groups]
            for values in (histogram.weight, histogram.least, histogram.most)
        )
        reached = weight.cumsum(axis=1)
        goal = np.minimum(self.goal[groups], reached[:, -1])
        chosen = ((reached >= goal[:, None]) & (weight > 0)).argmax(axis=1)
        cell = np.arange(len(groups)), chosen

        above = np.where(np.arange(_BINS) > chosen[:, None], least, np.inf).min(axis=1)
        self.next[groups] = np.minimum(self.next[groups], above)
        self.least[groups], self.most[groups] = least[cell], most[cell]
        self.excess[groups] = reached[cell] - goal
        self.goal[groups] = weight[cell] - self.excess[groups]

    def medians(self) -> Floats:
        """Return the medians, which lie halfway to the next value if the weight splits evenly."""
        splits_evenly = self.excess < 2 * _EVEN * self.weight
        return np.where(splits_evenly, (self.least + self.next) / 2, self.least)


def _histograms(
    searches: Mapping[_Key, _MedianSearch], part: Mapping[_Key, _Grouped]
) -> dict[_Key, _Bins]:
    return {key: search.histogram(part[key]) for key, search in searches.items()}
