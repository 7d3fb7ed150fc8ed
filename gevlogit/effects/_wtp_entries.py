"""The figures that a table of willingness to pay holds, each as a ratio on some rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gevlogit._errors import DataError, show
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._formula import Part
from gevlogit.effects._changes import changes_in, check_finite_design, derivative_in, pick_columns
from gevlogit.effects._covariates import Covariates
from gevlogit.effects._fillers import ignored, on_fillers, partners
from gevlogit.effects._ratios import Marginal, Ratio
from gevlogit.estimation._fit import Fit
from gevlogit.prediction._scenario import DesignColumns


@dataclass
class Entry:
    """One figure of the table."""

    name: str
    group: int
    ratio: Ratio
    #: The entries of the cells that the ratio's rows stand for.
    rows: Ints
    #: Whether another attribute enters it, so that it is meant to differ between alternatives.
    interacted: bool


class Entries:
    """``fitted`` is the label whose coefficients each row takes, and ``groups`` its group."""

    def __init__(
        self,
        fit: Fit,
        covariates: Covariates,
        weights: Floats,
        fitted: Ints,
        groups: Ints,
        cost: Any,
    ) -> None:
        self.fit, self.covariates, self.schema = fit, covariates, covariates.schema
        self.weights, self.fitted, self.groups, self.cost = weights, fitted, groups, cost
        price = derivative_in(covariates, cost)
        if not price.separately:
            raise DataError(
                f"{show(cost)} is a chooser variable. Willingness to pay needs the price: an "
                "attribute of the alternatives, in a long table."
            )
        check_finite_design(show(cost), price.slope)
        self.money = {k: -values for k, values in price.slope.items()}

    def __call__(self, columns: Any) -> list[Entry]:
        """Those of some data columns; by default of all, and of the constants."""
        chosen, is_chooser = pick_columns(self.covariates, columns), self.covariates.is_chooser
        attributes = [name for name in chosen if name != self.cost and not is_chooser(name)]
        found = [entry for name in attributes for entry in self._of_attribute(name)]
        return found + list(self._of_choosers(None if columns is None else chosen))

    def _of_attribute(self, column: Any) -> Iterator[Entry]:
        covariates, beside = self.covariates, self._attributes_beside(column)
        # Where utility ignores the attribute it has no value, and beside a filler no true one.
        read = covariates.among(self.schema.read_among().get(column))
        unread = [ignored(covariates, column), *(on_fillers(covariates, column, b) for b in beside)]
        kept = ~np.any(unread, axis=0)
        interacted = bool(beside or self._attributes_beside(self.cost))
        for change in changes_in(covariates, column):
            name, slope = change.name, change.slope
            check_finite_design(show(column), slope)
            if self._differs_by_label(slope) or self._differs_by_label(self.money):
                for k, label in enumerate(self.schema.labels):
                    yield from self._ratios(f"{name}[{label}]", slope, read & (self.fitted == k), k)
            else:
                yield from self._ratios(name, slope, kept if kept.any() else read, 0, interacted)

    def _of_choosers(self, chosen: list[Any] | None) -> Iterator[Entry]:
        """Constants and chooser variables: those of only() or outside=, and the second part's."""
        schema, covariates, generic = self.schema, self.covariates, self.schema.generic

        def is_wanted(part: Part, k: int) -> bool:
            return chosen is None or any(k in part.using(name) for name in chosen)

        for k, own in enumerate(generic.columns):
            names = [name for f, _ in own.pieces for name in generic.factors[f].data_columns()]
            if own.among and all(map(covariates.is_chooser, names)) and is_wanted(generic, k):
                yield from self._in_money(own.name, k, covariates.among(own.among), -1)
        for k, own in enumerate(schema.chooser.columns):
            for label, name in enumerate(schema.labels if is_wanted(schema.chooser, k) else []):
                if label != schema.base:
                    rows = self.fitted == label
                    yield from self._in_money(
                        f"{own.name}[{name}]", schema.n_generic + k, rows, label
                    )

    def _attributes_beside(self, column: Any) -> list[Any]:
        names = partners(self.covariates, column)
        return [name for name in names if not self.covariates.is_chooser(name)]

    def _differs_by_label(self, design: DesignColumns) -> bool:
        """Whether the alternatives that it enters have terms of their own."""
        schema, parts = self.schema, self.covariates.parts()
        by_label = {first + k for first, part in parts for k in part.using(schema.roles.alt)}
        among = {k: column.among for k, column in enumerate(schema.generic.columns)}
        numbers = [k for k in design if k < schema.n_columns]
        own = any(k >= schema.n_generic or k in by_label for k in numbers)
        return own or len({among.get(k, schema.inside) for k in numbers}) > 1

    def _in_money(self, name: str, k: int, own: Bools, label: int) -> Iterator[Entry]:
        """A constant's value. The outside alternative's is in the money of its cases' others."""
        schema, case, fitted = self.schema, self.covariates.case, self.fitted
        inside = self.covariates.among(schema.inside)
        last_money = max(k % schema.n_columns for k in self.money)
        if (own & ~inside).any():
            own = inside & np.isin(case, case[own])
            if last_money >= schema.n_generic:
                return
        for one in np.unique(fitted[own]) if k < schema.n_generic <= last_money else [label]:
            named = name if one == label else f"{name}[{schema.labels[one]}]"
            kept = own if one == label else own & (fitted == one)
            yield from self._ratios(named, {k: np.ones(len(own))}, kept, one)

    def _ratios(
        self, name: str, design: DesignColumns, kept: Bools, label: int, interacted: bool = False
    ) -> Iterator[Entry]:
        kept = kept & (self.weights[self.covariates.case] > 0)
        for group in np.unique(self.groups[kept]):
            rows = np.flatnonzero(kept & (self.groups == group))
            value, money = (self._marginal(d, rows, label) for d in (design, self.money))
            # A case's weight is split evenly over its rows.
            case = self.covariates.case[rows]
            shares = self.weights[case] / np.bincount(case)[case]
            if all((part.slopes == part.slopes[0]).all() for part in (value, money)):
                value, money, rows = value.first_row(), money.first_row(), rows[:1]
            yield Entry(
                name, group, Ratio(value, money, case, shares / shares.sum()), rows, interacted
            )

    def _marginal(self, design: DesignColumns, rows: Ints, label: int) -> Marginal:
        schema, fit = self.schema, self.fit
        used = list(dict.fromkeys(k % schema.n_columns for k in design if design[k][rows].any()))
        index = [
            k if k < schema.n_generic else schema.coefficients_of(k - schema.n_generic)[label]
            for k in used
        ]

        def slopes(name: str | None) -> Floats:
            keys = [schema.column_key(k, name) for k in used]
            found = [design[k][rows] if k in design else np.zeros(len(rows)) for k in keys]
            return np.array(found).reshape(len(used), len(rows)).T

        inside = zip(fit.model.nonlinear_entries[0].tolist(), schema.nonlinear, strict=True)
        bends = {k: (fit.full[k], slopes(name)) for k, name in inside}
        return Marginal(slopes(None), np.array(index, dtype=np.intp), bends)
