"""The state before a policy or after it: one table, with its column of money."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gevlogit._errors import DataError, name_cases, show
from gevlogit._types import Bools, Floats, Ints
from gevlogit.prediction._curve import UtilityCurve
from gevlogit.prediction._scenario import DesignColumns, Scenario, of_cases
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.specification._design import Design
from gevlogit.specification._utility import utility_at

#: Takes weights on the utilities to the derivatives of their sum, as (direction, case).
Gradient = Callable[[Floats], Floats]


class State:
    """Utilities are (slot, case, draw), and NaN where they are undefined. Cases may repeat.

    ``money`` is a sum for each case to add to the column, and ``draws`` picks some for each.
    """

    def __init__(self, scenario: Scenario, column: Any) -> None:
        self.scenario, self.curve = scenario, UtilityCurve(scenario, column)
        self.points = scenario.points
        values = np.ascontiguousarray(scenario.column(column).T)
        sample, schema = scenario.sample, scenario.schema
        priced = sample.slots_among(schema.inside) | sample.slots_among(
            schema.read_among().get(column)
        )
        #: The slots of the outside alternative, which costs nothing.
        self.free = scenario.offered.T & ~priced
        values[self.free] = 0.0
        if np.isinf(values).any():
            raise DataError(
                f"Column {show(column)} is infinite in "
                f"{name_cases(scenario.cases[np.isinf(values).any(axis=0)])}. To withdraw an "
                "alternative, leave its rows out of the table."
            )
        least, top = np.fmin.reduce(values), np.fmax.reduce(values)
        self.size = np.maximum(np.abs(least), np.abs(top))
        #: The column, as (case, slot), or (case, 1) if it is the same for all the alternatives.
        self.values = top[:, None] if (least == top).all() else np.fmin(values, top).T.copy()

    def utilities(
        self, cases: Ints, money: Floats | None = None, draws: Ints | None = None
    ) -> Floats:
        if money is None or (self.points.vary and (draws is None or draws.shape[1] > 1)):
            return self._values(self.design(cases, money), cases, draws)
        # With one draw for each, the columns that do not move would be most of the work.
        picks = None if draws is None or not self.points.vary else draws[:, 0]
        found = self.curve(cases, self.values[cases] + money[:, None], picks)
        return found.reshape(len(cases), -1).T.copy()[..., None]

    def rise(self, cases: Ints, money: Floats | float, other: State | None = None) -> Floats:
        """What ``money`` adds to utility; NaN where nothing is on offer."""
        rise = self._values(self.change(cases, money, other), cases)
        rise[~self.scenario.offered[cases].T] = np.nan
        return rise

    def design(self, cases: Ints, money: Floats | None = None) -> Design:
        columns = of_cases(self.scenario.columns, cases)
        if money is not None:
            columns |= self.curve.moving_columns(cases, self.values[cases] + money[:, None])
        return self.scenario.design(cases, columns)

    def change(self, cases: Ints, money: Floats | float, other: State | None = None) -> Design:
        """What ``money`` adds to the design.

        It is worth the same to one who buys nothing as to one who buys: here, or if nothing is
        for sale here, in the ``other`` state.
        """
        found = self.moved_columns(cases, money)
        if self.free.any():
            slot, any_for_sale = self.for_sale(cases)
            each, elsewhere = np.arange(len(cases)), other or self
            spare = found if any_for_sale.all() else elsewhere.moved_columns(cases, money)
            spare_slot = elsewhere.for_sale(cases)[0]
            schema = self.scenario.schema
            for k in (k for k in found if k % schema.n_columns < schema.n_generic):
                priced = np.where(any_for_sale, found[k][slot, each], spare[k][spare_slot, each])
                found[k] = np.where(self.free[:, cases], priced, found[k])
        return self.scenario.change(cases, found)

    def moved_columns(self, cases: Ints, money: Floats | float) -> DesignColumns:
        moved = self.curve.moving_columns(cases, self.values[cases] + np.reshape(money, (-1, 1)))
        now = of_cases({k: self.scenario.columns[k] for k in moved}, cases)
        return {k: moved[k] - now[k] for k in moved}

    def for_sale(self, cases: Ints) -> tuple[Ints, Bools]:
        """For each case a slot on offer, which has a price if any has, and whether it has."""
        offered = self.scenario.offered[cases].T
        priced = offered & ~self.free[:, cases]
        return (1 * offered + priced).argmax(axis=0), np.asarray(priced.any(axis=0))

    def gradient(
        self, design: Design, cases: Ints, directions: Floats, draws: Ints | None = None
    ) -> Gradient:
        """For a design of these cases. A weight must be zero where utility is undefined."""
        points = self.scenario.points_of(cases, draws)
        chooser = np.zeros(len(cases), dtype=np.intp) if points.values.shape[1] == 1 else None
        utility = utility_at(_finite(design), points, chooser)
        products, entries = utility.products(np.abs(directions).sum(axis=0) > 0)

        def along(weights: Floats) -> Floats:
            sums = np.zeros((products.size, weights[0].size))
            products.project(slice(None), weights.reshape(len(weights), -1), sums)
            return directions[:, entries] @ sums.reshape(-1, *weights.shape[1:]).sum(axis=2)

        return along

    def _values(self, design: Design, cases: Ints, draws: Ints | None = None) -> Floats:
        with np.errstate(all="ignore"):
            values = utility_at(design, self.scenario.points_of(cases, draws)).values
        return values.reshape(*design.generic.shape[1:], -1)


def _finite(design: Design) -> Design:
    """With zeros where a column, or its derivative, is undefined."""
    design = replace(design, slopes={k: _finite(slope) for k, slope in design.slopes.items()})
    if np.isfinite(design.generic.sum() + design.labelled.sum()):
        return design
    generic, labelled = finite_or_zero(design.generic), finite_or_zero(design.labelled)
    return replace(design, generic=generic, labelled=labelled)
