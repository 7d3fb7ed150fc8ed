"""Utility as a function of one data column, through every term that uses it."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, show, suggest
from gevlogit._types import Floats, Ints
from gevlogit.data._formula._factor import Factor
from gevlogit.data._schema import Schema
from gevlogit.prediction._scenario import DesignColumns, Scenario, of_cases
from gevlogit.specification._tastes import Points
from gevlogit.specification._utility import utility_at


class UtilityCurve:
    def __init__(self, scenario: Scenario, column: Any) -> None:
        schema = scenario.schema
        _check(schema, column)
        self.scenario, self.column, self.points = scenario, column, scenario.points
        self._read = cache(scenario.sample.rows.column)
        self._parts = [
            (start, part, part.using(column))
            for start, part in schema.numbered_parts()
            if part.using(column)
        ]
        self._is_offset = column in schema.roles.offsets().values()
        moving = {start + k for start, _, which in self._parts for k in which}
        moving |= {schema.n_generic - 1} if self._is_offset else set()

        # What neither moves nor has a random coefficient is added up once.
        generic = schema.n_generic
        random = {
            k if k < generic else generic + (k - generic) // len(schema.labels)
            for k in self.points.columns
        }
        still = {
            k: values
            for k, values in scenario.columns.items()
            if k % schema.n_columns not in moving | random
        }
        design = scenario.design(np.arange(scenario.n_cases), still)
        self._rest = utility_at(
            replace(design, absent=None, rates=None), Points(self.points.shared)
        ).values
        self._random = {k: scenario.columns[k] for k in random - moving}

    def __call__(self, cases: Ints, values: Floats, draws: Ints | None = None) -> Floats:
        """With the column at ``values`` (case, slot or 1), as (case, draw, slot).

        Given one draw for each case, it is (case, slot). NaN marks an undefined utility.
        """
        columns = {**of_cases(self._random, cases), **self.moving_columns(cases, values, False)}
        design = replace(self.scenario.design(cases, columns), shifts=self._rest[:, cases])
        points = self.scenario.points_of(cases, None if draws is None else draws[:, None])
        with np.errstate(all="ignore"):
            utility = utility_at(design, points)
        found = self.scenario.by_draw(utility, len(cases))
        return np.ascontiguousarray(found if draws is None else found[:, 0])

    def moving_columns(self, cases: Ints, values: Floats, slopes: bool = True) -> DesignColumns:
        scenario, found = self.scenario, {}
        for start, part, which in self._parts:
            once = part.by_case and values.shape[1] == 1
            rows = self._some_row[cases, :1] if once else self._some_row[cases]
            get = partial(self._get, rows, values if once else self._filled(cases, values))
            for k, name, built in part.design(get, rows.size, which, slopes):
                found[scenario.schema.column_key(start + k, name)] = built.reshape(rows.shape).T
        if self._is_offset:
            found[scenario.schema.n_generic - 1] = scenario.sample.offset(
                {self.column: values.T}, cases
            )
        return found

    @cached_property
    def _some_row(self) -> Ints:
        """Each slot's row; an empty slot borrows another of the case's."""
        rows = self.scenario.sample.grid.T
        return np.where(rows < 0, rows.max(axis=1, keepdims=True), rows)

    def _filled(self, cases: Ints, values: Floats) -> Floats:
        """What stands in an empty slot is never used, but must not upset the formula."""
        offered = self.scenario.offered[cases]
        values = np.broadcast_to(values, offered.shape)
        if offered.all():
            return values
        return np.where(
            offered, values, values[np.arange(len(cases)), offered.argmax(axis=1), None]
        )

    def _get(self, rows: Ints, values: Floats, name: Any) -> pd.Series:
        if name == self.column:
            return pd.Series(values.ravel(), name=name, copy=False)
        return self._read(name).take(rows.ravel()).reset_index(drop=True)


def utility_columns(schema: Schema) -> list[Any]:
    """The data columns that utility depends on."""
    names = [name for part in schema.parts for name in part.data_columns()]
    return list(dict.fromkeys([*names, *schema.roles.offsets().values()]))


def check_used(schema: Schema, column: Any) -> None:
    if column not in utility_columns(schema):
        inside = [f.columns[0][0] for p in schema.parts for f in p.factors if f.name == column]
        hint = (
            f"Name its data column, {show(inside[0])}."
            if inside
            else suggest(column, utility_columns(schema))
        )
        raise DataError(f"The formula does not use a column {show(column)}. {hint}")


def check_followed(factor: Factor) -> None:
    if not factor.rowwise:
        raise DataError(
            f"{factor.name} depends on other rows than its own, so its effect cannot be followed. "
            "Use center() or standardize(), or make it a column of the table."
        )


def _check(schema: Schema, column: Any) -> None:
    check_used(schema, column)
    for factor in (f for part in schema.parts for f in part.factors if f.uses(column)):
        check_followed(factor)
