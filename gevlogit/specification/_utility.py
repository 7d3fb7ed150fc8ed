"""Utility: a design at the points of the tastes. The fit and every answer take it from here.

`utility_at` gives the utilities of some cases, with their derivatives. In a fit, a
`UtilityFunction` becomes a `PreparedUtility` once for each pass over the data, which then makes the
design of one block after another.

A block's columns are computed once, at the starting values of any parameters inside its terms. At
other values, the columns that depend on them are computed again from the block's inputs. The term's
own code runs on `Taylor` numbers, which carry the exact derivatives along.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple, Protocol

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import Block
from gevlogit.data._formula._taylor import Taylor, value_of
from gevlogit.data._nonlinear import NonlinearColumns
from gevlogit.specification._design import Design
from gevlogit.specification._parameter_blocks import ParameterBlocks
from gevlogit.specification._tastes import Points
from gevlogit.specification._utility_gradient import (
    FactoredGradient,
    JoinedGradient,
    LinearGradient,
    UtilityGradient,
)


@dataclass(frozen=True, eq=False)
class UtilityFunction:
    """How the blocks of a fit give utility, at any value of the parameters."""

    blocks: ParameterBlocks
    n_labels: int
    #: The labelled variables enter less these values, which the constants absorb.
    centres: Floats
    #: The parameters inside terms, at the values that gave the blocks' own columns.
    starts: dict[str, float]
    nonlinear_columns: NonlinearColumns

    def columns_at(
        self, block: Block, full: Floats, wanted: Bools, order: int
    ) -> dict[int, Taylor | Floats]:
        """Compute the columns with parameters inside, by their number, each (slot or 1, case).

        They carry their first ``order`` derivatives in the ``wanted`` entries.
        """
        assert block.inputs is not None
        values = {
            name: Taylor.variable(k, full[k], order) if order and wanted[k] else full[k]
            for name, k in zip(self.starts, self.blocks.nonlinear, strict=True)
        }
        return self.nonlinear_columns(block.inputs, values)


class PreparedUtility:
    """Utility at one full vector. It is made once a pass, before the first block.

    It sees the whole vector, scales included, and declares in ``entries`` which parameters move
    utility. The likelihood adds what one of them does here to what it does through the shocks.
    """

    def __init__(self, function: UtilityFunction, full: Floats, wanted: Bools) -> None:
        self._function, self._full, self._wanted = function, full, wanted
        blocks = function.blocks
        #: The coefficients, where all choosers have the same.
        self._point = Points(full[blocks.coefficients])
        nonlinear = [k for k in (*blocks.nonlinear, *blocks.case_scale) if wanted[k]]
        #: The entry of the full vector for each row of the gradient of `of`.
        self.entries: Ints = np.array([*blocks.coefficients, *nonlinear], dtype=np.intp)
        starts = zip(blocks.nonlinear, function.starts.values(), strict=True)
        self._recomputes_terms = any(wanted[k] or full[k] != start for k, start in starts)

    def design_at_start(self, block: Block) -> Design:
        """Make a block's design, with any parameters inside its terms at their starting values."""
        function = self._function
        design = Design.of(block, function.centres, function.n_labels)
        if block.scale is not None and function.blocks.case_scale:
            return design.with_scale(function.blocks.case_scale, block.scale, self._full)
        return design

    def nonlinear_terms(self, block: Block, order: int) -> Design | None:
        """Compute the columns with parameters inside; None if the block's own still hold.

        The design has only those columns, with ``order`` derivatives in the wanted parameters.
        """
        if not self._recomputes_terms:
            return None
        function, wanted, n_generic = self._function, self._wanted, len(block.generic)
        values: dict[int, Floats] = {}
        # Each column's derivative, by the entry, or the pair of entries, in which it is taken.
        first: dict[int, dict[int, Floats]] = {
            entry: {} for entry in function.blocks.nonlinear if order and wanted[entry]
        }
        second: dict[tuple[int, int], dict[int, Floats]] = {}
        for k, column in function.columns_at(block, self._full, wanted, order).items():
            values[k] = value_of(column)
            if k >= n_generic:
                values[k] = values[k] - function.centres[k - n_generic]
            if isinstance(column, Taylor):
                for entry, derivative in column.first.items():
                    first[entry][k] = derivative
                for pair, derivative in (column.second or {}).items():
                    second.setdefault(pair, {})[k] = derivative

        def differenced(columns: dict[int, Floats]) -> Design:
            """Take each attribute's first slot from all, since a large level would cost digits."""
            part = Design.of_columns(columns, n_generic, function.n_labels, block.generic.shape[1:])
            part.generic -= part.generic[:, :1].copy()
            return part

        terms = differenced(values)
        terms.slopes = {entry: differenced(columns) for entry, columns in first.items()}
        terms.second_slopes = {pair: differenced(columns) for pair, columns in second.items()}
        return terms

    def design(self, block: Block, order: int) -> Design:
        """Make a block's design, with ``order`` derivatives in the wanted parameters inside it."""
        design, terms = self.design_at_start(block), self.nonlinear_terms(block, order)
        return design if terms is None else design.with_columns(terms)

    def of(self, block: Block, order: int) -> Utility:
        """Compute a block's utility for choosers who all have the same coefficients."""
        return utility_at(self.design(block, order), self._point)


class Utility(Protocol):
    """The utilities of some cases. The last axis runs over the cases, and within each the points.

    The derivative of utility in a data column is the utility of the design's own derivative.
    """

    #: (slot, case × point); −∞ where nothing is on offer. The caller may overwrite them.
    values: Floats

    def along(self, directions: Floats) -> Floats:
        """Differentiate along changes in the full vector, as (direction, slot, case × point).

        Where nothing is on offer, the derivative is finite and means nothing.
        """

    def gradient(self, wanted: Bools) -> tuple[UtilityGradient, Ints]:
        """Return the gradient in at least the ``wanted`` entries, and the entry of each row.

        Rows that have the same entry add up to its derivative.
        """


def utility_at(design: Design, points: Points, chooser: Ints | None = None) -> Utility:
    """Compute utility. ``chooser`` picks each case's points, where choosers have their own."""
    if design.slopes or design.case_factors is not None:
        return _NonlinearUtility(design, points, chooser)
    if points.vary:
        return _MixedUtility(design, points, chooser)
    return _LinearUtility(design, points)


def _shared_part(design: Design, points: Points) -> Floats:
    """Compute the part of utility that is the same at all points, as (slot, case)."""
    values = design.times(points.shared[None])[0]
    return values if design.shifts is None else values + design.shifts


def _moved(directions: Floats) -> Bools:
    """Mark the entries of the full vector that some direction moves."""
    return (directions != 0).any(axis=0)


class _LinearUtility:
    """u = x′β, at a single point."""

    def __init__(self, design: Design, points: Points) -> None:
        self._design, self.values = design, _shared_part(design, points)
        if design.absent is not None:
            np.copyto(self.values, -np.inf, where=design.absent)

    def along(self, directions: Floats) -> Floats:
        return self._design.times(directions)

    def gradient(self, wanted: Bools) -> tuple[UtilityGradient, Ints]:
        return LinearGradient(self._design), self._design.entries


class _Term(NamedTuple):
    """A part of the slope of utility in one entry: a column times a factor."""

    entry: int
    #: (slot, case).
    column: Floats
    #: (chooser, point).
    factor: Floats


class _MixedUtility:
    """Utility at several points: a sum of a few columns, each times a level at the point.

    The first column is the part that all points share, and its level is their scale. The others
    are those of the coefficients that vary.
    """

    def __init__(self, design: Design, points: Points, chooser: Ints | None) -> None:
        self._design, self._points, self._chooser = design, points, chooser
        self._scale = np.ones(points.values.shape[1:]) if points.scale is None else points.scale
        #: Each is (slot, case).
        self._columns = [_shared_part(design, points), *design.expanded(points.columns)]
        #: Each is (chooser, point).
        self._levels = [self._scale, *(self._scale * values for values in points.values)]

        n_slots, n_cases = self._columns[0].shape
        values = _scratch.empty(n_slots, n_cases, self._scale.shape[1])
        levels = self._by_case(self._levels).swapaxes(0, 1)
        np.matmul(np.array(self._columns).T, levels, out=values.swapaxes(0, 1))
        if design.absent is not None:
            values[design.absent] = -np.inf
        self.values = values.reshape(n_slots, -1)

    def _by_case(self, factors: list[Floats]) -> Floats:
        """Stack factors (chooser, point) as (factor, case or 1, point)."""
        stacked = np.array(factors)
        return stacked if self._chooser is None else _scratch.take(stacked, self._chooser, 1)

    def _terms(self, wanted: Bools) -> list[_Term]:
        """List the slopes in the wanted entries that do not simply add to a coefficient."""
        terms = []
        for slope in self._points.slopes(wanted):
            if slope.column is None:
                # It multiplies the whole of utility.
                pairs = list(zip(self._columns, self._levels, strict=True))
            else:
                pairs = [(self._columns[1 + self._points.columns.index(slope.column)], self._scale)]
            terms += [_Term(slope.parameter, x, level * slope.factor) for x, level in pairs]
        return terms

    def along(self, directions: Floats) -> Floats:
        """Add the plain coefficients' slopes to those of the `_terms`."""
        terms = self._terms(_moved(directions))
        entries = [term.entry for term in terms]
        factors = self._by_case([self._scale, *(term.factor for term in terms)])

        # A plain coefficient moves utility by its column, times the scale.
        plain = directions.copy()
        plain[:, entries] = 0.0
        slopes = self._design.times(plain)[..., None] * factors[0]

        if terms:
            # (case, slot, term) times (direction, case or 1, term, point).
            columns = np.array([term.column for term in terms]).T
            moves = directions[:, None, entries, None] * factors[1:].swapaxes(0, 1)
            if factors.shape[1] == 1:
                by_cell = columns.swapaxes(0, 1).reshape(-1, len(terms))
                slopes += (by_cell @ moves[:, 0]).reshape(slopes.shape)
            else:
                slopes += (columns @ moves).swapaxes(1, 2)
        return slopes.reshape(len(directions), *self.values.shape)

    def gradient(self, wanted: Bools) -> tuple[UtilityGradient, Ints]:
        """Make a row for each wanted coefficient that has no term, and then one for each term."""
        terms = self._terms(wanted)
        term_entries = [term.entry for term in terms]
        plain = np.setdiff1d(np.flatnonzero(wanted[: len(self._points.shared)]), term_entries)
        columns = np.concatenate([self._design.expanded(plain), *(t.column[None] for t in terms)])
        factors = self._by_case([self._scale, *(term.factor for term in terms)])
        factor_of = np.append(np.zeros(len(plain), np.intp), 1 + np.arange(len(terms)))
        entries = np.append(plain, term_entries).astype(np.intp)
        return FactoredGradient(columns, factors, factor_of), entries


class _NonlinearUtility:
    """Utility with parameters λ inside its columns, or divided by a case's scale exp(z′γ).

    Its slope in λ is the utility of the design's slope, and its slope in γ is −z u.
    """

    def __init__(self, design: Design, points: Points, chooser: Ints | None) -> None:
        self._design, self._points, self._chooser = design, points, chooser
        self._linear = self._utility_of(design)
        self.values = self._linear.values
        if design.scale_variables:
            self._finite_values = np.where(np.isfinite(self.values), self.values, 0.0)
        #: The utilities of the design's slopes, as far as they have been needed.
        self._slope_utilities: dict[int, Utility] = {}

    def _utility_of(self, part: Design) -> Utility:
        """Compute the utility of the design or of a derivative, with λ and γ held still."""
        return utility_at(self._design.rescaled(part), self._points, self._chooser)

    def _nonlinear_entries(self, wanted: Bools) -> list[int]:
        design = self._design
        return [k for k in sorted({*design.slopes, *design.scale_variables}) if wanted[k]]

    def _scale_variable(self, entry: int) -> Floats:
        """Return one γ's variable z, by case × point."""
        z = self._design.scale_variables[entry]
        return z.repeat(self.values.shape[1] // len(z))

    def _slope(self, entry: int) -> Floats:
        """Differentiate in one λ or γ, as (slot, case × point)."""
        parts = []
        if entry in self._design.scale_variables:
            parts.append(-self._scale_variable(entry) * self._finite_values)
        # A γ has a slope of the design too if a calibrated shift follows it.
        if entry in self._design.slopes:
            if entry not in self._slope_utilities:
                self._slope_utilities[entry] = self._utility_of(self._design.slopes[entry])
            parts.append(self._slope_utilities[entry].values)
        return reduce(np.add, parts)

    def along(self, directions: Floats) -> Floats:
        slopes = self._linear.along(directions)
        for entry in self._nonlinear_entries(_moved(directions)):
            slopes += directions[:, entry, None, None] * self._slope(entry)
        return slopes

    def gradient(self, wanted: Bools) -> tuple[UtilityGradient, Ints]:
        """Follow the rows of the linear utility with one for each wanted λ and γ."""
        linear, entries = self._linear.gradient(wanted)
        nonlinear = self._nonlinear_entries(wanted)
        if not nonlinear:
            return linear, entries
        columns = _scratch.empty(len(nonlinear), *self.values.shape)
        np.stack([self._slope(entry) for entry in nonlinear], out=columns)
        second = partial(self._second_derivatives, wanted, entries)
        return JoinedGradient(linear, columns, second), np.append(entries, nonlinear)

    def _second_derivatives(
        self,
        wanted: Bools,
        linear_entries: Ints,
        gradient: UtilityGradient,
        weights: Floats,
    ) -> Floats:
        """Compute Σ w ∇²u, in the rows of the ``gradient``, as a matrix plus its transpose."""
        design, half = self._design, np.zeros((gradient.size, gradient.size))
        row = {k: r for r, k in enumerate(self._nonlinear_entries(wanted), len(linear_entries))}
        scale_rows = [r for k, r in row.items() if k in design.scale_variables]
        for entry in row:
            if entry in design.scale_variables:
                # ∂(∇u)/∂γ = −z ∇u. A pair of γ's is met from both sides.
                half[row[entry]] = gradient.total(-self._scale_variable(entry) * weights)
                half[row[entry], scale_rows] /= 2
            else:
                # In λ and a coefficient, it is the gradient of the slope's utility. The slope's
                # design may hold only some of the columns.
                of_slope, entries = self._slope_utilities[entry].gradient(wanted)
                places = np.searchsorted(linear_entries, entries)
                half[row[entry], places] = of_slope.total(weights)
        for (i, j), second_slope in design.second_slopes.items():
            total = (self._utility_of(second_slope).values * weights).sum()
            half[row[i], row[j]] += total / 2 if i == j else total
        return half + half.T
