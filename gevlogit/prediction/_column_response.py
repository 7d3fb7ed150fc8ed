"""Utility as a function of a data column, through every term that uses it.

Users ask about ``price``, while the design holds ``np.log(price)`` and ``price:income``. So an
answer that moves a column runs the formula again on the moved values, and one that needs a slope
differentiates the formula. Utility is linear in the design, so its slope is the utility of the
design's slope.

`Covariates` does both on any rows of a table. A factor's slope is exact, since `Taylor` carries
it through the factor's code, and a spline's basis has a known derivative. Other code falls back on
`numerical_slope`. `ColumnResponse` lays the results out by slot and case.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from gevlogit._differences import extrapolated_derivative
from gevlogit._errors import DataError, show, suggest
from gevlogit._types import Bools, ColumnName, Floats, Ints
from gevlogit.data._formula._code import ColumnReader, some_rows
from gevlogit.data._formula._factor import Factor, columns_of
from gevlogit.data._formula._part import Part
from gevlogit.data._labels import AlternativeSet
from gevlogit.data._schema import Schema
from gevlogit.data._values import as_variable
from gevlogit.prediction._design_columns import DesignColumns
from gevlogit.prediction._scenario import Scenario
from gevlogit.prediction._spline_slopes import as_spline

#: A numerical slope's first step and its shortest, as parts of the column's range.
_FIRST_STEP = 2.0**-15
_SHORTEST_STEP = 2.0**-42
#: The relative error within which two estimates of a numerical slope must agree.
_AGREEMENT = 1e-6

_Self = TypeVar("_Self", bound="Covariates")


def utility_columns(schema: Schema) -> list[ColumnName]:
    """List the data columns that utility depends on."""
    return list(dict.fromkeys([*columns_of(schema.factors), *schema.roles.offsets().values()]))


def check_used(schema: Schema, column: ColumnName) -> None:
    """Refuse a name that is not one of `utility_columns`."""
    if column in utility_columns(schema):
        return
    inside = columns_of(factor for factor in schema.factors if factor.name == column)
    if inside:
        hint = f"Name its data column, {show(inside[0])}."
    else:
        hint = suggest(column, utility_columns(schema))
    raise DataError(f"The formula does not use a column {show(column)}. {hint}")


def _check_rowwise(factor: Factor) -> None:
    """Refuse a factor, such as ``x.rank()``, that cannot be evaluated a row at a time."""
    if not factor.rowwise:
        raise DataError(
            f"{factor.name} depends on other rows than its own, so its effect cannot be followed. "
            "Use center() or standardize(), or make it a column of the table."
        )


@dataclass
class _GivenFactor(Factor):
    """A stand-in for a factor, whose values are given and not computed."""

    values: np.ndarray = field(default_factory=lambda: np.empty(0))

    def coded(self, get: ColumnReader, n_rows: int) -> np.ndarray:
        return self.values


@dataclass
class Covariates:
    """Some rows of a table, each for one alternative in one case, whose values may be replaced.

    Every array that it takes or returns has an entry for each row, the design's columns included.
    """

    schema: Schema
    #: Reads a column of the table on these rows.
    read: ColumnReader
    #: Each row's alternative, as a position in the scenario's alternatives.
    label: Ints
    #: Data columns that replace the table's own.
    columns: Mapping[ColumnName, pd.Series] = field(default_factory=dict)
    #: The codes of levels that replace those of some factors, by the factor's name.
    codes: Mapping[str, Ints] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.label)

    def get(self, name: ColumnName) -> pd.Series:
        """Return a data column, with any values that have replaced the table's."""
        return self.columns[name] if name in self.columns else self.read(name)

    def numbers(self, name: ColumnName) -> Floats:
        """Return a numeric data column as floats."""
        return as_variable(self.get(name)).to_numpy(dtype=float)

    def with_column(self: _Self, name: ColumnName, values: object) -> _Self:
        """Set a data column to one value, or to an array with one for each row."""
        if not isinstance(values, np.ndarray):
            values = pd.Series([values]).take(np.zeros(len(self), dtype=np.intp)).array
        stale = [factor.name for factor in self.factors(name)]
        return replace(
            self,
            columns={**self.columns, name: pd.Series(values, name=name, copy=False)},
            codes={key: codes for key, codes in self.codes.items() if key not in stale},
        )

    def with_codes(self: _Self, factor: Factor, codes: Ints | int) -> _Self:
        """Set a factor such as ``I(age > 65)`` to some of its levels, whatever its columns hold."""
        return replace(self, codes={**self.codes, factor.name: np.broadcast_to(codes, len(self))})

    def unchanged(self: _Self) -> _Self:
        """Put back the table's own values in place of any that were set."""
        return replace(self, columns={}, codes={})

    def factors(self, column: ColumnName) -> list[Factor]:
        """List the formula's factors that use a data column."""
        return [factor for factor in self.schema.factors if factor.uses(column)]

    def coded(self, factor: Factor) -> np.ndarray:
        """Evaluate a factor on these rows, in the form of `Factor.coded`."""
        if factor.name in self.codes:
            return self.codes[factor.name]
        return factor.coded(self.get, len(self))

    def of_alternatives(self, alternatives: AlternativeSet | None) -> Bools:
        """Mark the rows of some alternatives. None stands for all."""
        if alternatives is None:
            return np.ones(len(self), dtype=bool)
        return alternatives.rows(self.get(alternatives.alt))

    def offsets(self) -> Iterator[tuple[ColumnName, Bools]]:
        """Yield each offset's data column, with the rows that it applies to."""
        for label, name in self.schema.roles.offsets().items():
            if label is None:
                yield name, self.of_alternatives(self.schema.inside)
            else:
                yield name, self.label == self.schema.find_label(label, "offset")

    def design(
        self, columns: Collection[ColumnName] | None = None, slopes: bool = True
    ) -> DesignColumns:
        """Build the design columns that depend on some data columns, or by default all of them.

        With ``slopes``, their derivatives in any parameters inside them come too.
        """
        design: DesignColumns = {}
        for first, part in self.schema.numbered_parts():
            if columns is None:
                which = list(range(len(part.columns)))
            else:
                which = sorted({k for name in columns for k in part.using(name)})
            design |= self._build(first, part, which, self.codes, slopes)
        if any(columns is None or name in columns for name in self.schema.roles.offsets().values()):
            terms = [np.where(rows, self.numbers(name), 0.0) for name, rows in self.offsets()]
            design[self.schema.n_generic - 1] = np.sum(terms, axis=0)
        return design

    def design_with(self, factor: Factor, values: Floats | None = None) -> DesignColumns:
        """Build the design columns that hold a factor, with ``values`` in its place if given."""
        given = self.codes if values is None else {**self.codes, factor.name: values}
        for first, part in self.schema.numbered_parts():
            for position, other in enumerate(part.factors):
                if other is factor:
                    which = [k for k, c in enumerate(part.columns) if position in dict(c.pieces)]
                    return self._build(first, part, which, given)
        raise KeyError(factor.name)

    def slope(self, column: ColumnName) -> DesignColumns:
        """Differentiate the design in a numeric data column.

        A design column is a product of factors, so by the product rule its slope is a sum of such
        products, in each of which one factor is replaced by its slope. A factor of levels is flat.
        """
        slope: DesignColumns = {}
        for factor in self.factors(column):
            if factor.levels is None:
                product = self.design_with(factor, self._factor_slope(factor, column))
                for k, values in product.items():
                    slope[k] = slope.get(k, 0.0) + values
        offset = self.schema.n_generic - 1
        for name, rows in self.offsets():
            if name == column:
                slope[offset] = slope.get(offset, 0.0) + 1.0 * rows
        return slope

    def _factor_slope(self, factor: Factor, column: ColumnName) -> Floats:
        """Differentiate a numeric factor in a data column, as (row, the factor's own columns)."""
        if factor.is_column:
            return np.ones((len(self), 1))
        exact = factor.slope(self.get, len(self), column)
        if exact is not None:
            return exact
        _check_rowwise(factor)
        if (spline := as_spline(factor)) is not None:
            argument, basis_slope = spline
            rates = self._factor_slope(argument, column)
            slopes = basis_slope(argument.coded(self.get, len(self))[:, 0]) * rates
            # An argument that does not move may be a placeholder, outside the spline's range.
            slopes[rates[:, 0] == 0] = 0.0
            return slopes

        def at(rows: Ints, values: Floats) -> Floats:
            others = self.get if len(rows) == len(self) else some_rows(self.get, rows)
            moved = pd.Series(values, name=column, copy=False)
            return factor.coded(lambda name: moved if name == column else others(name), len(rows))

        return numerical_slope(at, self.numbers(column))

    def _build(
        self,
        first: int,
        part: Part,
        which: list[int],
        given: Mapping[str, np.ndarray],
        slopes: bool = True,
    ) -> DesignColumns:
        """Build the columns ``which`` of a part, whose own first column has the number ``first``.

        The factors that ``given`` names take the values that it holds.
        """
        if not which:
            return {}
        factors = list(part.factors)
        for position in {position for k in which for position, _ in part.columns[k].pieces}:
            factor = factors[position]
            _check_rowwise(factor)
            if factor.name in given:
                factors[position] = _GivenFactor(
                    "",
                    levels=factor.levels,
                    parameters=factor.parameters,
                    values=given[factor.name],
                )
        if given:
            part = replace(part, factors=factors)
        built = part.design(self.get, len(self), which, slopes)
        return {self.schema.column_key(first + k, name): values for k, name, values in built}


def numerical_slope(function: Callable[[Ints, Floats], Floats], x: Floats) -> Floats:
    """Differentiate a factor in a data column ``x`` by finite differences, as (row, column).

    ``function`` takes some rows' numbers, in order, and a value of x for each. On a kink the slope
    is the mean of the two sides'. On a jump, or at the edge of the function's domain, it is that of
    the smooth side. Where there is no finite slope it is NaN. A blank, which the function fills
    in, does not move and has the slope 0.
    """
    blank = np.isnan(x)
    present = np.zeros(1) if blank.all() else x[~blank]
    extent, size = float(np.ptp(present)), float(np.abs(present).max())
    if extent <= 1e-12 * size:
        extent = size or 1.0
    unit = 2.0 ** np.floor(np.log2(extent))
    shortest = np.maximum(_SHORTEST_STEP * unit, 4 * np.spacing(np.abs(x)))
    step = np.maximum(_FIRST_STEP * unit, 2 * shortest)
    value = function(np.arange(len(x)), x)

    def moved(rows: Ints, moves: Floats) -> Floats:
        return function(rows, x[rows] + moves)

    with np.errstate(all="ignore"):
        small = 1e-3 * np.abs(value - np.median(value, axis=0)).mean(axis=0) / extent

        # One halving of a central step settles nearly every row.
        wanted = np.broadcast_to(~blank[:, None], value.shape)
        slopes, errors = extrapolated_derivative(
            moved, step, step / 2, wanted, _AGREEMENT, negligible=small
        )
        unsettled = errors > _AGREEMENT
        rows = np.flatnonzero(unsettled.any(axis=1))
        if not len(rows):
            return slopes

        # The others take the mean of the one-sided slopes that exist.
        total, count = np.zeros(value.shape), np.zeros(value.shape)
        for side in (1, -1):
            defined = np.zeros(value.shape, dtype=bool)
            defined[rows] = unsettled[rows] & np.isfinite(moved(rows, side * shortest[rows]))
            one_sided, errors = extrapolated_derivative(
                moved, side * step, shortest, defined, _AGREEMENT, value=value, negligible=small
            )
            exists = defined & (errors <= _AGREEMENT)
            total += np.where(exists, one_sided, 0.0)
            count += exists
        return np.where(unsettled, total / count, slopes)


class ColumnResponse:
    """A scenario's design, as a function of one numeric data column.

    The methods take some ``cases``, which may repeat, and the column's ``values`` in them. Those
    are (case, slot), or (case, 1) where all of a case's alternatives have the same value.
    """

    def __init__(self, scenario: Scenario, column: ColumnName) -> None:
        """Refuse a column that utility does not use, or uses in a term that pools rows."""
        schema = scenario.schema
        check_used(schema, column)
        for factor in schema.factors:
            if factor.uses(column):
                _check_rowwise(factor)
        self.scenario, self.column = scenario, column
        self._read = cache(scenario.sample.rows.column)
        self._is_offset = column in schema.roles.offsets().values()
        #: Whether only terms that are the same for all of a case's alternatives use the column.
        self._by_case = not self._is_offset and all(
            part.by_case for part in schema.parts if part.using(column)
        )

    def moving_columns(self, cases: Ints, values: Floats, slopes: bool = True) -> DesignColumns:
        """Build the design columns that depend on the column, each as (slot or 1, case)."""
        design = self._covariates(cases, values).design([self.column], slopes)
        return {k: column.reshape(len(cases), -1).T for k, column in design.items()}

    @cached_property
    def _all_offered(self) -> bool:
        return bool(self.scenario.offered.all())

    @cached_property
    def _rows(self) -> Ints:
        """Each slot's row, as (case, slot). An empty slot borrows another row of its case."""
        grid = self.scenario.sample.grid.T
        return np.ascontiguousarray(np.where(grid < 0, grid.max(axis=1, keepdims=True), grid))

    def _covariates(self, cases: Ints, values: Floats) -> Covariates:
        """Gather the cases' rows, slot by slot within each case, with the column at ``values``."""
        slots = slice(1) if self._by_case and values.shape[1] == 1 else slice(None)
        rows = self._rows.take(cases, axis=0)[:, slots]
        values = np.broadcast_to(values, rows.shape)
        if rows.shape[1] == self.scenario.n_slots and not self._all_offered:
            # What stands in an empty slot is never used, but must not upset the formula.
            offered = self.scenario.offered.take(cases, axis=0)
            on_offer = np.take_along_axis(values, offered.argmax(axis=1, keepdims=True), axis=1)
            values = np.where(offered, values, on_offer)
        # Only an offset asks for the rows' alternatives, which otherwise need take no memory.
        labels = np.broadcast_to(-1, rows.size)
        if self._is_offset:
            labels = np.where(self.scenario.offered[cases], self.scenario.labels[cases], -1).ravel()

        def read(name: ColumnName) -> pd.Series:
            column = self._read(name)
            return pd.Series(
                column.array.take(rows.ravel()), dtype=column.dtype, name=name, copy=False
            )

        moved = pd.Series(values.ravel(), name=self.column, copy=False)
        return Covariates(self.scenario.schema, read, labels, {self.column: moved})
