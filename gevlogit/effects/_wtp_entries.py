"""The figures that a table of willingness to pay holds, each as a ratio on some rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, show
from gevlogit._findings import Finding
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._formula import Part
from gevlogit.data._values import differs_within, encode
from gevlogit.effects._changes import (
    Change,
    changes_in,
    check_finite_design,
    derivative_in,
    pick_columns,
    undefined_rows,
)
from gevlogit.effects._covariates import Covariates
from gevlogit.effects._fillers import ignored, is_binary, on_fillers, partners
from gevlogit.effects._ratios import Marginal, Ratio
from gevlogit.estimation._fit import Fit
from gevlogit.prediction._scenario import DesignColumns


@dataclass
class Entry:
    """One row of the table."""

    name: str
    #: None if the row has no figure.
    ratio: Ratio | None
    #: The column of the table for each of the ratio's groups.
    groups: Ints
    #: Why the figures of some other groups are undefined.
    findings: list[Finding]


class Entries:
    """``fitted`` is the label whose coefficients each row takes.

    ``groups`` is each row's code in the column ``by``, and ``weights`` are by case.
    """

    def __init__(
        self,
        fit: Fit,
        covariates: Covariates,
        weights: Floats,
        fitted: Ints,
        groups: Ints,
        cost: Any,
        by: Any,
    ) -> None:
        self.fit, self.covariates, self.schema = fit, covariates, covariates.schema
        self.weights, self.fitted, self.groups, self.cost = weights, fitted, groups, cost
        self.by = by
        price = derivative_in(covariates, cost)
        if not price.separately:
            raise DataError(
                f"{show(cost)} is a chooser variable. Willingness to pay needs the price: an "
                "attribute of the alternatives, in a long table."
            )
        check_finite_design(show(cost), price.slope)
        self.money = {k: -values for k, values in price.slope.items()}
        self._undefined_money = undefined_rows(covariates, price)

    def __call__(self, columns: Any) -> list[Entry]:
        """Those of some data columns; by default of all, and of the constants."""
        chosen, is_chooser = pick_columns(self.covariates, columns), self.covariates.is_chooser
        attributes = [name for name in chosen if name != self.cost and not is_chooser(name)]
        entries: list[Entry] = []
        # The design columns that move with the cost or with an attribute that is valued.
        moved = set(self.money)
        for name in attributes:
            for change in changes_in(self.covariates, name):
                entries += self._of_attribute(change)
                moved |= change.slope.keys()
        return entries + list(self._of_other_terms(None if columns is None else chosen, moved))

    def _of_attribute(self, change: Change) -> Iterator[Entry]:
        column, name, slope = change.column, change.name, change.slope
        check_finite_design(show(column), slope)
        covariates, beside = self.covariates, self._attributes_beside(column)
        split = partial(self._split, beside=beside, undefined=undefined_rows(covariates, change))
        read = covariates.among(self.schema.read_among().get(column))
        if self._differs_by_label(slope) or self._differs_by_label(self.money):
            for k, label in enumerate(self.schema.labels):
                rows = read & (self.fitted == k)
                yield from split(f"{name}[{label}]", slope, rows, (k, k))
            return
        # Where utility ignores the attribute it has no value, and beside a filler no true one.
        unread = [ignored(covariates, column), *(on_fillers(covariates, column, b) for b in beside)]
        kept = ~np.any(unread, axis=0)
        yield from split(name, slope, kept if kept.any() else read, (0, 0))

    def _of_other_terms(self, chosen: list[Any] | None, moved: set[int]) -> Iterator[Entry]:
        """The coefficients, in money, of the terms that no attribute's value takes in.

        They are constants, chooser variables, and comparisons such as ``I(alt == last)``.
        """
        schema, covariates, generic = self.schema, self.covariates, self.schema.generic

        def is_wanted(part: Part, k: int) -> bool:
            return chosen is None or any(k in part.using(name) for name in chosen)

        for k, term in enumerate(generic.columns):
            if k in moved or not is_wanted(generic, k):
                continue
            factors = [generic.factors[f] for f, _ in term.pieces]
            names = {name for factor in factors for name in factor.data_columns()}
            by_row = {name for name in names if not covariates.is_chooser(name)}
            has_step = any(f.levels is not None and not f.is_column for f in factors)
            if by_row <= {schema.roles.alt} or has_step:
                rows = covariates.among(term.among)
                if by_row and (applies := covariates.design(by_row)[k] != 0).any():
                    rows = rows & applies
                yield from self._in_money(term.name, k, rows, -1)
        for k, term in enumerate(schema.chooser.columns):
            for label, name in enumerate(schema.labels if is_wanted(schema.chooser, k) else []):
                if label != schema.base:
                    rows = self.fitted == label
                    yield from self._in_money(
                        f"{term.name}[{name}]", schema.n_generic + k, rows, label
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

    def _in_money(self, name: str, k: int, rows: Bools, label: int) -> Iterator[Entry]:
        """The value of design column k's coefficient, which is ``label``'s if it has one by label.

        A row without a price, such as the outside alternative's, takes the money of its case's
        other rows.
        """
        schema, case, fitted = self.schema, self.covariates.case, self.fitted
        priced = self.covariates.among(schema.inside) & np.any(list(self.money.values()), axis=0)
        if (rows & ~priced).any() and priced.any():
            rows = priced & np.isin(case, case[rows])
        unit: DesignColumns = {k: np.ones(len(rows))}
        if all(key % schema.n_columns < schema.n_generic for key in self.money):
            yield from self._split(name, unit, rows, (label, label))
            return
        for payer in np.unique(fitted[rows]):
            named = name if payer == label else f"{name}[{schema.labels[payer]}]"
            yield from self._split(named, unit, rows & (fitted == payer), (label, payer))

    def _split(
        self,
        name: str,
        design: DesignColumns,
        kept: Bools,
        labels: tuple[int, int],
        beside: Sequence[Any] = (),
        undefined: Sequence[tuple[Finding, Bools]] = (),
    ) -> Iterator[Entry]:
        """The entries for a change in the design on the rows ``kept``: one for each kind of row.

        ``labels`` say whose coefficients the change and money take. ``beside`` lists the other
        attributes on which the change depends, and ``undefined`` is its `undefined_rows`.
        """
        rows = np.flatnonzero(kept & (self.weights[self.covariates.case] > 0))
        if not len(rows):
            return
        value = self._marginal(design, rows, labels[0])
        money = self._marginal(self.money, rows, labels[1])
        kinds = np.full(len(rows), "", dtype=object)
        if _varies(value) or _varies(money):
            kinds = self._kinds(rows, [*beside, *self._attributes_beside(self.cost)])
        codes, suffixes = pd.factorize(kinds, sort=True)
        parts = np.split(codes.argsort(kind="stable"), np.bincount(codes).cumsum()[:-1])
        reasons = [*undefined, *self._undefined_money]
        for suffix, part in zip(suffixes, parts, strict=True):
            group = self.groups[rows[part]]
            lost = {finding: group[where[rows[part]]] for finding, where in reasons}
            findings = [finding for finding, groups in lost.items() if len(groups)]
            defined = part[~np.isin(group, np.concatenate([group[:0], *lost.values()]))]
            ratio = self._ratio(value.take(defined), money.take(defined), rows[defined])
            yield Entry(name + suffix, ratio, np.unique(self.groups[rows[defined]]), findings)

    def _kinds(self, rows: Ints, attributes: list[Any]) -> np.ndarray:
        """For each row, what its figure's name ends in, given the attributes that it depends on.

        An attribute with one value for each alternative gives ``[air]``, and any other factor or
        0/1 column gives ``[brand=oak]``. Any other number is averaged over.
        """
        covariates, alt = self.covariates, self.schema.roles.alt
        label = covariates.label[rows]
        labels_recur = len(np.unique(label)) < len(label)
        patterns = {}
        for name in attributes:
            codes = encode(covariates.read(name))[0][rows]
            if (codes == codes[0]).all():
                continue
            if labels_recur and not differs_within(label, codes).any():
                patterns[alt] = "[{1}]"
            elif name != alt and (covariates.levels(name) or is_binary(covariates, name)):
                patterns[name] = "[{0}={1}]"
        # What ``by`` splits has columns of its own.
        patterns.pop(self.by, None)
        kinds = np.full(len(rows), "", dtype=object)
        for name, pattern in patterns.items():
            codes, values = encode(covariates.read(name))
            kinds += np.array([pattern.format(name, x) for x in values], dtype=object)[codes[rows]]
        return kinds

    def _ratio(self, value: Marginal, money: Marginal, rows: Ints) -> Ratio | None:
        if not len(rows):
            return None
        if not (_varies(value) or _varies(money)):
            value, money = value.take(slice(1)), money.take(slice(1))
        columns, group = np.unique(self.groups[rows], return_inverse=True)
        # Within a group, a case's weight is split evenly over its rows.
        case = self.covariates.case[rows]
        cell = pd.factorize(case.astype(np.int64) * len(columns) + group)[0]
        shares = self.weights[case] / np.bincount(cell)[cell]
        shares /= np.bincount(group, shares)[group]
        return Ratio(value, money, case, shares, group)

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


def _varies(marginal: Marginal) -> bool:
    return bool((marginal.slopes != marginal.slopes[0]).any())
