"""A table as post-estimation sees it: utilities and shocks at any parameters and any values."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, first_few, name_cases, show, suggest, warn
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._arrays import new_exog
from gevlogit.data._limits import check_cells
from gevlogit.data._rows import Rows, check_some_left
from gevlogit.data._sample import Sample, read_samples
from gevlogit.data._schema import Schema
from gevlogit.data._table import as_table, column_names
from gevlogit.data._values import as_numbers
from gevlogit.results._weights import Origins, chooser_counts
from gevlogit.shocks import Gumbel, Shocks
from gevlogit.shocks._gev import GraphGEV
from gevlogit.specification._nesting import Nesting, Structure
from gevlogit.specification._parameters import Parameters
from gevlogit.specification._tastes import Mixing

_BLOCK_CELLS = 400_000

#: Utilities with one data column replaced: (cases, values, draws=None).
Curve = Callable[..., Floats]


@dataclass
class Predictor:
    """All of a model that prediction needs: no data, so it is light to send to a worker."""

    schema: Schema
    nesting: Nesting
    mixing: Mixing | None
    parameters: Parameters

    def shocks(self, full: Floats, structure: Structure) -> Shocks:
        values = full[self.parameters.overall :]
        if len(self.nesting.nests) == 1:
            return Gumbel(values[0])
        return GraphGEV(structure.graph, structure.scales(values), structure.shifts(values))

    def rows(self, data: Any, response: bool) -> Rows:
        names = self.schema.array_names
        table = as_table(data) if names is None else new_exog(data, names)
        rows = Rows(table, self.schema.needs(response, present=column_names(table)))
        rows.losses.report()
        return rows

    def read(self, *tables: Rows) -> list[Sample]:
        """Lay out new tables, which must have the same cases."""
        for rows in tables:
            check_some_left(len(rows), [rows.losses])
            if not rows.cases.equals(tables[0].cases):
                _match_cases(rows, tables[0].cases)
        pooled = [f.name for part in self.schema.parts for f in part.factors if not f.rowwise]
        if pooled:
            warn(
                f"{first_few(pooled)} depends on other rows than its own, and is computed afresh "
                "from this table. To keep the fit's own mean or spread, use center() or "
                "standardize().",
                ValueWarning,
            )
        return read_samples(self.schema, *tables)


def _match_cases(rows: Rows, cases: pd.Index) -> None:
    odd = rows.cases.symmetric_difference(cases, sort=False)
    if len(odd) or not (cases.is_unique and rows.cases.is_unique):
        which = f"only one of them has {name_cases(odd)}" if len(odd) else "their index has repeats"
        raise DataError(
            f"The two tables must hold the same cases, but {which}. Match them, and mind cases "
            "dropped for missing values."
        )
    rows.reorder(rows.cases.get_indexer(cases))


class Scenario:
    """Arrays are (cases, slots), and utilities (cases, draws, slots).

    ``params`` is the estimated vector, by default the fit's. With random coefficients every case
    takes the same draws, so an answer depends on nothing but the case's own rows.
    """

    def __init__(
        self, predictor: Predictor, sample: Sample, full: Floats, partition: int | None = None
    ) -> None:
        self.partition = partition
        #: The tables from which this one may have been made by leaving rows out or adding them.
        self.origins = Origins()
        self.predictor, self.sample, self._full = predictor, sample, full
        self.schema, self._mixing = predictor.schema, predictor.mixing
        self.cases, self.alternatives = sample.cases, sample.alternative_index()
        self.n_cases, self.n_slots = sample.n_cases, sample.n_slots
        self.n_draws = 1 if self._mixing is None else self._mixing.n_draws
        self.offered: Bools = np.ascontiguousarray(sample.grid.T >= 0)
        self.labels: Ints = np.broadcast_to(sample.label_grid.T, self.offered.shape)

    def at(self, full: Floats | None = None, z: Floats | None = None) -> Scenario:
        """The same table at another full vector, or with other common draws."""
        self._columns, self._structure, self._nests_apart  # noqa: B018 (shared with the copy)
        other = copy.copy(self)
        if full is not None:
            other._full = full
        if z is not None:
            other._draws, other.n_draws = z, z.shape[2]
        return other

    def blocks(self, cost: int = 1) -> Iterator[Ints]:
        """Runs of cases of a modest size; ``cost`` is the numbers held for each utility."""
        size = max(_BLOCK_CELLS // (self.n_slots * self.n_draws * cost), 1)
        for start in range(0, self.n_cases, size):
            yield np.arange(start, min(start + size, self.n_cases))

    def frame(self, values: Any, fill: float = np.nan) -> pd.DataFrame:
        """Values by slot as cases × alternatives, with ``fill`` for those not on offer.

        A fill of 0 marks probabilities, which add up over the rows of a repeated alternative.
        """
        shape = (self.n_cases, len(self.alternatives))
        check_cells(
            "A table of cases by alternatives", shape, "Ask for layout='long', or fewer cases."
        )
        if self.sample.packed:
            wide = np.full(shape, fill)
            cells = np.nonzero(self.offered)[0], self.labels[self.offered]
            if fill == 0:
                np.add.at(wide, cells, values[self.offered])
            else:
                wide[cells] = values[self.offered]
        else:
            wide = np.where(self.offered, values, fill)
        return pd.DataFrame(wide, index=self.cases, columns=self.alternatives)

    @cached_property
    def weights(self) -> Floats:
        """How many choosers each case stands for."""
        return chooser_counts(self.sample, self.origins)

    @cached_property
    def counts(self) -> Floats:
        """How many of a case's choosers took each slot. The scenario must hold the response."""
        choices, counts = self.sample.choices, np.zeros(self.offered.shape)
        counts[choices.case, choices.slot] = 1.0 if choices.count is None else choices.count
        return counts

    @cached_property
    def chosen(self) -> Ints:
        """Each case's chosen slot."""
        choices = self.sample.choices
        if len(choices.case) > self.n_cases:
            raise DataError(
                "This needs one choice a case, but with counts a case holds several. Give "
                "each choice a case of its own, with freq_weights= for how many made it."
            )
        return choices.slot

    def column(self, name: Any) -> Floats:
        """A numeric column by slot: NaN where nothing is on offer."""
        return np.where(
            self.offered, as_numbers(self.sample.rows.column(name))[self.sample.grid.T], np.nan
        )

    def full(self, params: Any = None) -> Floats:
        return self._full if params is None else self.predictor.parameters.full(params)

    @cached_property
    def _structure(self) -> Structure:
        return Structure(self.predictor.nesting, self.sample.slot_groups)

    @cached_property
    def _nests_apart(self) -> bool:
        """Whether δ plays no part here, as it played none in the fit."""
        nesting = self.predictor.nesting
        if not nesting.apart:
            return False
        mixed = nesting.meetings(self.sample.slot_groups, self.offered.T)
        if mixed.any() and self.partition is None:
            warn(
                f"Several nests are on offer together in {name_cases(self.cases[mixed])}. No case "
                "of the fit had that, so these answers rest on a value of delta that was never "
                "estimated, and need it to be no less than any nest's scale.",
                ValueWarning,
            )
        return not mixed.any()

    def shocks(self, params: Any = None) -> Shocks:
        """The shocks over the slots, given the coefficients. It need not be a true distribution."""
        full, first = self.full(params), self.predictor.parameters.overall
        if self._nests_apart:
            full = np.append(full[:first], self.predictor.nesting.with_idle_top(full[first:]))
        return self.predictor.shocks(full, self._structure)

    def idle_shock(self) -> Floats:
        """By case, the mean that a δ which plays no part adds to every shock of `shocks`."""
        if not self._nests_apart:
            return np.zeros(self.n_cases)
        nesting, values = self.predictor.nesting, self._full[self.predictor.parameters.overall :]
        tops = nesting.top_nests(self.sample.slot_groups)[self.offered.argmax(axis=1)]
        scales = values[[nest.scale for nest in nesting.nests]]
        return (values.max() - scales[tops]) * np.euler_gamma

    @cached_property
    def _columns(self) -> list[Floats]:
        """The design in the order of the coefficients: (cases, slots), or (cases, 1) by chooser."""
        sample, schema, rows = self.sample, self.schema, self.sample.grid.T
        generic = [values[rows] for values in sample.design(schema.generic)]
        generic += [np.ascontiguousarray(sample.offset().T)] if schema.roles.offsets() else []
        chooser = [values[:, None] for values in sample.design(schema.chooser)]
        return [*generic, *chooser, *(values[rows] for values in sample.design(schema.specific))]

    def _fitted_labels(self, cases: Any) -> Ints:
        labels = self.labels[cases] if self.sample.packed else self.labels[:1]
        return self.sample.coefficient_labels[labels]

    def _sure(self, full: Floats, columns: Mapping[int, Floats], cases: Any, n: int) -> Floats:
        """What these columns add to utility through coefficients that are not random."""
        schema, mixing = self.schema, self._mixing
        if mixing is not None:
            full = full.copy()
            full[
                [k for k, law in zip(mixing.columns, mixing.laws, strict=True) if law != "scale"]
            ] = 0
        total, labels = np.zeros((n, self.n_slots)), self._fitted_labels(cases)
        for k, values in columns.items():
            labelled = k >= schema.n_generic
            total += values * (
                full[schema.coefficients_of(k - schema.n_generic)][labels] if labelled else full[k]
            )
        return total

    def _shifts(self, cases: Any) -> Floats:
        """The added alternatives' own shifts, and −∞ where nothing is on offer."""
        shifts = np.array(
            [self.schema.added.get(label, (None, 0.0))[1] for label in self.sample.alternatives]
        )
        return np.where(
            self.offered[cases], shifts[self.labels[cases]] if self.schema.added else 0.0, -np.inf
        )

    @cached_property
    def _draws(self) -> Floats:
        assert self._mixing is not None
        return self._mixing.draws(None)

    def coefficient_draws(self, params: Any = None, z: Floats | None = None) -> Floats:
        """The random coefficients, as (coefficient, 1, draw) or in the shape of ``z``."""
        assert self._mixing is not None
        full = self.full(params)
        spreads = full[self.schema.n_coefficients : self.predictor.parameters.overall]
        return self._mixing.coefficients(full, spreads, self._draws if z is None else z)

    def _mixed(
        self, sure: Floats, beta: Floats, changed: Mapping[int, Floats], cases: Any
    ) -> Floats:
        assert self._mixing is not None
        schema, scale, variables, random = self.schema, None, [], []
        for q, (k, law) in enumerate(zip(self._mixing.columns, self._mixing.laws, strict=True)):
            if law == "scale":
                scale = beta[q][:, :, None]
                continue
            number, label = divmod(k - schema.n_generic, len(schema.labels))
            column = k if k < schema.n_generic else schema.n_generic + number
            values = changed[column] if column in changed else self._columns[column][cases]
            own = values if k < schema.n_generic else values * (self._fitted_labels(cases) == label)
            variables.append(np.where(self.offered[cases], own, 0.0))
            random.append(q)
        u = sure[:, None, :]
        if random:
            u = u + beta[random].transpose(1, 2, 0) @ np.stack(variables, axis=1)
        return u if scale is None else u * scale

    def utilities(self, cases: Ints, params: Any = None, z: Floats | None = None) -> Floats:
        """``z``, as (coefficient, case, draw), replaces the common draws."""
        columns = {k: values[cases] for k, values in enumerate(self._columns)}
        sure = self._sure(self.full(params), columns, cases, len(cases)) + self._shifts(cases)
        if self._mixing is None:
            return sure[:, None, :]
        return self._mixed(sure, self.coefficient_draws(params, z), columns, cases)

    def uses(self) -> list[Any]:
        """The data columns that utility depends on."""
        names = [name for part in self.schema.parts for name in part.data_columns()]
        return list(dict.fromkeys([*names, *self.schema.roles.offsets().values()]))

    def curve(self, column: Any, params: Any = None) -> Curve:
        """Utility as a function of one data column, through every term that uses it."""
        schema = self.schema
        if column not in self.uses():
            raise DataError(
                f"The formula does not use a column {show(column)}. {suggest(column, self.uses())}"
            )
        for factor in (f for part in schema.parts for f in part.factors):
            if factor.uses(column) and not factor.rowwise:
                raise DataError(
                    f"{factor.name} depends on other rows than its own, so the effect of "
                    f"{show(column)} cannot be followed. Use center() or standardize(), or make "
                    "it a column of the table."
                )
        starts = (0, schema.n_generic, schema.n_generic + len(schema.chooser.columns))
        moving = {
            start + k
            for start, part in zip(starts, schema.parts, strict=True)
            for k in part.using(column)
        }
        if column in schema.roles.offsets().values():
            moving.add(schema.n_generic - 1)
        full, every = self.full(params), slice(None)
        still = {k: values for k, values in enumerate(self._columns) if k not in moving}
        rest = self._sure(full, still, every, self.n_cases) + self._shifts(every)
        beta = None if self._mixing is None else self.coefficient_draws(params)

        def at(cases: Ints, values: Any, draws: Ints | None = None) -> Floats:
            values = np.asarray(values)
            changed: dict[int, Floats] = {}
            for start, part in zip(starts, schema.parts, strict=True):
                which = part.using(column)
                once = part is schema.chooser and values.shape[1] == 1
                found = self._rebuilt(part, which, column, cases, values, once) if which else []
                changed.update(zip((start + k for k in which), found, strict=True))
            if column in schema.roles.offsets().values():
                changed[schema.n_generic - 1] = self.sample.offset({column: values.T}, cases).T
            with np.errstate(all="ignore"):
                sure = rest[cases] + self._sure(full, changed, cases, len(cases))
                sure[~self.offered[cases]] = -np.inf
                if beta is None:
                    return sure[:, None, :] if draws is None else sure
                if draws is None:
                    return self._mixed(sure, beta, changed, cases)
                return self._mixed(sure, beta[:, 0, draws, None], changed, cases)[:, 0]

        return at

    @cached_property
    def _some_row(self) -> Ints:
        """Each slot's row; an empty slot borrows another of the case's."""
        rows = self.sample.grid.T
        return np.where(rows < 0, rows.max(axis=1, keepdims=True), rows)

    def _rebuilt(
        self, part: Any, which: list[int], column: Any, cases: Ints, values: Any, once: bool
    ) -> list[Floats]:
        rows = self._some_row[cases, :1] if once else self._some_row[cases]
        offered = self.offered[cases]
        values = values if once else np.broadcast_to(values, rows.shape)
        if not once and not offered.all():
            # What stands in an empty slot is never used, but must not upset the formula.
            values = np.where(
                offered, values, values[np.arange(len(rows)), offered.argmax(axis=1), None]
            )

        def get(name: Any) -> pd.Series:
            if name == column:
                return pd.Series(values.ravel(), name=name, copy=False)
            return self._data_column(name).take(rows.ravel()).reset_index(drop=True)

        return [built.reshape(rows.shape) for built in part.build(get, rows.size, which)]

    @cached_property
    def _data_column(self) -> Callable[[Any], pd.Series]:
        return cache(self.sample.rows.column)
