"""A table under a model: its utilities and shocks, at the estimates or at other values."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, name_cases
from gevlogit._findings import Finding
from gevlogit._limits import check_cells
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._ids import code_cases
from gevlogit.data._repeats import blank_unlike_copies
from gevlogit.data._rows import Rows
from gevlogit.data._sample import Sample
from gevlogit.data._values import as_numbers
from gevlogit.estimation._history import History
from gevlogit.estimation._model import Model
from gevlogit.prediction._keys import case_keys
from gevlogit.prediction._tables import lay_out, own_dataset, read_rows
from gevlogit.prediction._weights import chooser_counts
from gevlogit.shocks._base import Shocks
from gevlogit.shocks._flow import Network
from gevlogit.specification._design import Design
from gevlogit.specification._nesting import Shape, Structure
from gevlogit.specification._tastes import Points
from gevlogit.specification._utility import Utility, utility_at

_BLOCK_CELLS = 400_000
_WIDEST_LOG_SCALE = 300

#: Some of the design's columns by their number, each (slot, case), or (1, case) for a chooser's.
#: Their derivatives in the parameters inside them go along, under `Schema.column_key`.
DesignColumns = dict[int, Floats]


class Scenario:
    """``offered`` and ``labels`` are (case, slot).

    Every case takes the same points of the tastes, so an answer depends on nothing but the case's
    own rows. Only a chooser in the model's history has points of their own.
    """

    def __init__(
        self,
        model: Model,
        sample: Sample,
        full: Floats,
        baseline: Sample | None = None,
        partition: int | None = None,
    ) -> None:
        self.model, self.sample, self.full = model, sample, full
        #: A table from which this one may have been made, and its number in a Dask DataFrame.
        self.baseline, self.partition = baseline, partition
        self.schema, self.tastes = model.schema.at(full[model.nonlinear_entries[0]]), model.tastes
        self.cases, self.alternatives = sample.cases, sample.alternative_index()
        self.n_cases, self.n_slots = sample.n_cases, sample.n_slots
        self.offered: Bools = np.ascontiguousarray(sample.grid.T >= 0)
        self.labels: Ints = np.broadcast_to(sample.label_grid.T, self.offered.shape)
        self.draws, self.log_weights = self.tastes.common_rule(full)
        self.history = None if model.history is None else History(model, model.history, full)
        self._columns: DesignColumns | None = None

    @property
    def n_draws(self) -> int:
        return self.draws.shape[2]

    @property
    def findings(self) -> list[Finding]:
        """What reading a new table in memory has warned of. The fit reports on its own table."""
        rows = self.sample.rows
        return rows.losses.findings() if rows.needs.new_data else []

    def at(self, full: Floats) -> Scenario:
        """The same table and the same draws, at a full vector nearby."""
        self.columns, self._structure, self._meetings  # noqa: B018 (shared with the copy)
        if self.model.history is not None:
            self.known  # noqa: B018
        other = copy.copy(self)
        other.full = full
        vars(other).pop("points", None)
        inside = self.model.nonlinear_entries[0]
        if (other.full[inside] != self.full[inside]).any():
            other.schema = self.schema.at(other.full[inside])
            other._columns = None  # noqa: SLF001 (a copy of this one)
        return other

    def with_columns(self, columns: DesignColumns) -> Scenario:
        """The same cases with another design."""
        other = copy.copy(self)
        other._columns = columns  # noqa: SLF001 (a copy of this one)
        return other

    def blocks(self, cost: int = 1, least: int = 1) -> Iterator[Ints]:
        """Runs of cases of a modest size; ``cost`` is the numbers held for each utility.

        A run has at least ``least`` cases times draws, which is the length of its inner loops.
        """
        size = max(_BLOCK_CELLS // (self.n_slots * self.n_draws * cost), least // self.n_draws, 1)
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
                if self.sample.rows.copies is not None:
                    blank_unlike_copies(wide, cells, values[self.offered], self.cases)
        else:
            wide = np.where(self.offered, values, fill)
        return pd.DataFrame(wide, index=self.cases, columns=self.alternatives)

    @cached_property
    def weights(self) -> Floats:
        """How many choosers each case stands for."""
        return chooser_counts(self.model, self.sample, self.baseline, self.partition is None)

    @cached_property
    def counts(self) -> Floats:
        """How many of a case's choosers took each slot. The scenario must hold the response."""
        choices, counts = self.sample.choices, np.zeros(self.offered.shape)
        counts[choices.case, choices.slot] = choices.choosers
        return counts

    @cached_property
    def chosen(self) -> Ints:
        """Each case's chosen slot."""
        choices = self.sample.choices
        if len(choices.case) > self.n_cases:
            raise DataError(
                "This needs one choice a case, but with counts or shares a case holds several. "
                "Give each choice a case of its own, with freq_weights= for how many made it."
            )
        return choices.slot

    @cached_property
    def known(self) -> Ints:
        """Each case's chooser in the model's history, or −1."""
        history, panel = self.model.history, self.schema.roles.panel
        assert history is not None
        chooser: Ints = np.arange(self.n_cases)
        ids = self.cases
        if panel is not None:
            chooser, ids = code_cases(self.sample.rows.by_case(panel, "the panel"))
        known_ids = history.choosers[1]
        if _text_levels(ids) != _text_levels(known_ids):
            raise DataError(
                f"This table's choosers ({first_few(ids, 3)}) cannot be matched to those whose "
                f"choices were given ({first_few(known_ids, 3)}): only one table has their ids as "
                "text. Give the ids one type, with astype()."
            )
        position = known_ids.get_indexer(ids)[chooser]
        by_row_number = panel is None and self.schema.roles.case is None and ids.names == [None]
        if by_row_number and self.sample is not history.sample and (position >= 0).any():
            raise DataError(
                "The fit has neither panel= nor case=, so only the index says who a row's chooser "
                "is, and this table's has no name. If rows with the same index are the same "
                "people, name it, as in table.rename_axis('person'). If they are other people, "
                "use the results from before given_choices()."
            )
        return position

    def check_new_choices(self) -> None:
        """Refuse choices that the history holds too, which would be counted twice."""
        history = self.model.history
        if history is None:
            return
        names = history.schema.used_columns()
        again = np.isin(case_keys(self.sample.rows, names), case_keys(history.rows, names))
        if again.any():
            raise DataError(
                f"given_choices() was given {name_cases(self.cases[again])} already, so those "
                "choices would be counted twice. Pass a table of other cases, or use the results "
                "from before given_choices(). If they are new, give them ids of their own."
            )

    def column(self, name: Any) -> Floats:
        """A numeric column by slot: NaN where nothing is on offer."""
        return np.where(
            self.offered, as_numbers(self.sample.rows.column(name))[self.sample.grid.T], np.nan
        )

    # Utility.

    @property
    def columns(self) -> DesignColumns:
        if self._columns is None:
            sample, schema = self.sample, self.schema
            self._columns = {
                schema.column_key(first + k, name): x[None] if part.by_case else self._on_slots(x)
                for first, part in schema.numbered_parts()
                for k, name, x in sample.design_with_slopes(part)
            }
            if schema.roles.offsets():
                self._columns[schema.n_generic - 1] = sample.offset()
        return self._columns

    @cached_property
    def _rows(self) -> Ints | None:
        """Each slot's row as (case, slot); None if the table's rows are already laid out so."""
        rows = self.sample.grid.T
        in_order = rows.size == len(self.sample.rows) and (np.diff(rows.ravel()) == 1).all()
        return None if in_order else np.ascontiguousarray(rows, dtype=np.intp)

    def _on_slots(self, values: Floats) -> Floats:
        return (values.reshape(self.offered.shape) if self._rows is None else values[self._rows]).T

    @cached_property
    def points(self) -> Points:
        """Those that all unknown choosers share."""
        return self.tastes.points(self.full, self.draws)

    def draws_of(self, cases: Ints, picks: Ints | None = None) -> Floats:
        """As (dimension, case or 1, point). ``picks`` names some of the points for each case."""
        if self.history is None or not self.tastes.is_simulated:
            return self.draws if picks is None else self.draws[:, 0, picks]
        choosers, own = np.unique(self.known[cases], return_inverse=True)
        draws, known = self.draws.repeat(len(choosers), axis=1), choosers >= 0
        if known.any():
            # Any class's number comes first, and stays.
            draws[-len(self.tastes.laws) :, known] = self.history.draws(choosers[known])
        return draws.take(own, axis=1) if picks is None else draws[:, own[:, None], picks]

    def points_of(self, cases: Ints, picks: Ints | None = None) -> Points:
        draws = self.draws_of(cases, picks)
        return self.points if draws is self.draws else self.tastes.points(self.full, draws)

    def change(self, cases: Ints, columns: DesignColumns) -> Design:
        """A design of some columns, which are given for these cases. The others are zero.

        The cases keep their own scales.
        """
        schema, sample = self.schema, self.sample
        inside, of_scale = self.model.nonlinear_entries
        by_turn: dict[int, DesignColumns] = {0: {}}
        for key, values in columns.items():
            turn, k = divmod(key, schema.n_columns)
            if k < schema.n_generic + schema.n_labelled:
                by_turn.setdefault(turn, {})[k] = values
        shape = (self.n_slots, len(cases))
        designs = {
            turn: Design.of_columns(own, schema.n_generic, len(schema.labels), shape)
            for turn, own in by_turn.items()
        }
        design = designs.pop(0)
        design.slopes = {int(inside[turn - 1]): slope for turn, slope in designs.items()}
        if len(design.labelled) and (sample.packed or self.n_slots != len(schema.labels)):
            design.labels = sample.coefficient_labels[
                self.labels[cases if sample.packed else [0]].T
            ]
        if not len(of_scale):
            return design
        own = of_cases({k: self.columns[k] for k in schema.scale_columns}, cases)
        variables = self.chooser_variables(schema.scale_columns, cases, own)
        if (wild := np.abs(self.full[of_scale] @ variables) > _WIDEST_LOG_SCALE).any():
            raise DataError(
                f"The scale of {name_cases(self.cases[cases[wild]])} is too large or too small to "
                f"compute with. Check the units of {first_few(schema.scale.data_columns())}."
            )
        return design.with_scale(of_scale, variables, self.full)

    def chooser_variables(self, keys: range, cases: Ints, columns: DesignColumns) -> Floats:
        """Some of the columns of these cases, as (variable, case); 0 for any that is not given."""
        slot, found = self.offered[cases].argmax(axis=1), np.zeros((len(keys), len(cases)))
        for row, k in zip(found, keys, strict=True):
            if k in columns:
                row[:] = columns[k][slot * (len(columns[k]) > 1), np.arange(len(cases))]
        return found

    def log_scale(self, cases: Ints, columns: DesignColumns, directions: Floats) -> Floats | None:
        """The jet of z'γ for some columns, as (jet, 1, case × point); None if they hold no z."""
        keys = self.schema.scale_columns
        if not columns.keys() & set(keys):
            return None
        vectors = np.vstack([self.full, directions])[:, self.model.nonlinear_entries[1]]
        logs = vectors @ self.chooser_variables(keys, cases, columns)
        return logs.repeat(self.n_draws, axis=1)[:, None]

    @property
    def scales(self) -> Floats:
        """What multiplies each case's shocks. `utility` is divided by it."""
        cases = np.arange(self.n_cases)
        variables = self.chooser_variables(self.schema.scale_columns, cases, self.columns)
        return np.exp(self.full[self.model.nonlinear_entries[1]] @ variables)

    def design(self, cases: Ints, columns: DesignColumns | None = None) -> Design:
        """The design of some cases. ``columns``, given for these cases, are all by default."""
        design = self.change(cases, of_cases(self.columns, cases) if columns is None else columns)
        absent = ~self.offered[cases].T
        design.absent = absent if absent.any() else None
        if added := self.schema.added:
            shifts = [added.get(label, (None, 0.0))[1] for label in self.sample.alternatives]
            design.shifts = np.array(shifts)[self.labels[cases].T]
        if self.model.shift_slopes:
            self._add_shift_slopes(design, cases)
        return design

    def _add_shift_slopes(self, design: Design, cases: Ints) -> None:
        """Let the derivatives of utility take in how calibrated shifts follow the parameters."""
        slopes, still = self.model.shift_slopes, np.zeros(len(self.full))
        gradients = np.array([slopes.get(label, still) for label in self.sample.alternatives])
        labels = self.labels[cases].T
        empty = Design.of_columns({}, 0, design.n_labels, labels.shape)
        for entry in np.flatnonzero(gradients.any(axis=0)).tolist():
            slope = design.slopes.get(entry, empty)
            design.slopes[entry] = replace(slope, shifts=gradients[labels, entry])

    def utility(self, cases: Ints, points: Points | None = None) -> Utility:
        return utility_at(self.design(cases), points or self.points_of(cases))

    def by_draw(self, utility: Utility, n_cases: int) -> Floats:
        """Its values as (case, draw, slot), the form that the distributions take."""
        return utility.values.reshape(self.n_slots, n_cases, -1).transpose(1, 2, 0)

    def utilities(self, cases: Ints) -> Floats:
        """As (case, draw, slot)."""
        return self.by_draw(self.utility(cases), len(cases))

    # Shocks.

    @cached_property
    def _structure(self) -> Structure:
        return Structure(self.model.nesting, self.sample.slot_groups)

    @cached_property
    def _meetings(self) -> Bools:
        """The cases that offer several top-level nests, where no case of the fit did."""
        nesting = self.model.nesting
        if not nesting.apart:
            return np.zeros(0, dtype=bool)
        return nesting.meetings(self.sample.slot_groups, self.offered.T)

    @property
    def _shock_parameters(self) -> Floats:
        nesting, values = self.model.nesting, self.full[self.model.parameters.overall :]
        _refuse_meetings(self.cases, self._meetings)
        return nesting.with_idle_top(values) if nesting.apart else values

    def shocks(self) -> Shocks:
        """The shocks over the slots, given the coefficients. It need not be a true distribution."""
        return self._structure.shocks(self._shock_parameters)

    def network(self) -> Network:
        return self._structure.network(self._shock_parameters)

    def shock_slopes(self, directions: Floats) -> tuple[Floats, Floats]:
        """The derivatives of the network's scales and shifts along changes in the full vector."""
        values, own = self._shock_parameters, directions[:, self.model.parameters.overall :]
        shape = Shape(self._structure, values, np.ones(len(values), dtype=bool))
        return own @ shape.d_scales.T, own @ shape.d_shifts.T

    def idle_shock(self) -> Floats:
        """By case, the mean that a δ which plays no part adds to every shock of `shocks`."""
        if not self.model.nesting.apart:
            return np.zeros(self.n_cases)
        nesting, values = self.model.nesting, self.full[self.model.parameters.overall :]
        tops = nesting.top_nests(self.sample.slot_groups)[self.offered.argmax(axis=1)]
        scales = values[[nest.scale for nest in nesting.nests]]
        return (values.max() - scales[tops]) * np.euler_gamma


def of_cases(columns: DesignColumns, cases: Ints) -> DesignColumns:
    run = len(cases) > 1 and (np.diff(cases) == 1).all()
    some = slice(cases[0], cases[-1] + 1) if run else cases
    return {k: values[:, some] for k, values in columns.items()}


def _refuse_meetings(cases: pd.Index, meetings: Bools) -> None:
    if meetings.any():
        raise DataError(
            f"Several nests are on offer together in {name_cases(cases[meetings])}. No case of the "
            "fit had that, so delta, which governs the choice among nests, was never estimated. "
            "Keep each case to one nest. To assume a delta, pass predict(table, which='utility') "
            "to a distribution of gl.shocks."
        )


def _text_levels(ids: pd.Index) -> list[bool]:
    """For each column of an id, whether it holds text."""
    return [ids.get_level_values(k).inferred_type == "string" for k in range(ids.nlevels)]


def scenario_of(
    model: Model, full: Floats, data: Any, response: bool = False, baseline: Sample | None = None
) -> Scenario:
    """The fit's own table if ``data`` is None, or else a new one."""
    own, schema = own_dataset(model, data), model.schema
    sample = lay_out(model, read_rows(schema, data, response))[0] if own is None else own.sample
    return Scenario(model, sample, full, baseline)


def matched_scenarios(model: Model, full: Floats, *tables: Any) -> list[Scenario]:
    """Tables with the same cases, on the same slots. None stands for the fit's own."""
    rows = []
    for data in tables:
        own = own_dataset(model, data)
        rows.append(read_rows(model.schema, data, response=False) if own is None else own.rows)
    return on_shared_slots(model, full, rows)


def on_shared_slots(
    model: Model, full: Floats, tables: list[Rows], partition: int | None = None
) -> list[Scenario]:
    """A scenario for each of some tables with the same cases, whose choosers keep their shocks."""
    samples = lay_out(model, *tables)
    if model.nesting.apart:
        # To compare one nest's alternatives with another's takes delta, even across tables.
        offered = np.any([sample.grid >= 0 for sample in samples], axis=0)
        _refuse_meetings(samples[0].cases, model.nesting.meetings(samples[0].slot_groups, offered))
    return [Scenario(model, sample, full, partition=partition) for sample in samples]
