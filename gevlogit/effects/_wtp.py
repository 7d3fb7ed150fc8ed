"""Willingness to pay."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, first_few, show, warn
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._formula import Part
from gevlogit.data._schema import Schema
from gevlogit.data._values import encode, label_index, missing_rows
from gevlogit.effects._changes import changes_in, check_finite_design, derivative_in, pick_columns
from gevlogit.effects._covariates import Covariates
from gevlogit.effects._effect import Effect, display_order
from gevlogit.effects._fillers import ignored, on_fillers, partners
from gevlogit.effects._ratios import Coefficients, Marginal, Ratio
from gevlogit.effects._sample import case_weights
from gevlogit.estimation._fit import Fit
from gevlogit.inference._delta import by_differences, depends_on_loose, error_notes
from gevlogit.prediction._scenario import DesignColumns, scenario_of

#: Below this z value of the marginal utility of money, a ratio is far from normal.
_WEAK = 4.0
#: Under curvature, alternatives' values may differ by this share of their size without a warning.
_UNEVEN = 0.05
_MOST_GROUPS = 1_000


def _is_linear(schema: Schema) -> bool:
    """Whether every attribute enters as it is, so that no marginal utility depends on the data."""
    parts, choosers = (schema.generic, schema.specific), schema.chooser.data_columns()
    factors = [f for part in parts for f in part.factors if f.columns]
    plain = all(f.is_column and f.columns[0][0] not in choosers for f in factors)
    return (
        plain
        and not schema.nonlinear
        and all(len(term) == 1 for part in parts for term in part.terms)
    )


@dataclass
class _Entry:
    """One figure of the table."""

    name: str
    group: int
    ratio: Ratio
    #: The entries of the cells that the ratio's rows stand for.
    rows: Ints
    #: Whether another attribute enters it, so that it is meant to differ between alternatives.
    interacted: bool


def _groups(covariates: Covariates, by: Any, alternatives: pd.Index) -> tuple[Ints, pd.Index]:
    """Each entry's group, and the groups' names."""
    if by is None:
        return np.zeros(len(covariates), dtype=np.intp), pd.Index(["all"])
    if by == covariates.schema.roles.alt:
        return covariates.label, alternatives
    values = covariates.read(by)
    if missing_rows(values) is not None:
        raise DataError(f"Column {show(by)} has missing values. Give every row on offer a group.")
    codes, names = encode(values)
    if len(names) > _MOST_GROUPS:
        raise DataError(
            f"Column {show(by)} has {len(names):,} values, over the limit of {_MOST_GROUPS:,} "
            "groups. Band it first, with pd.cut."
        )
    return codes, label_index(names, by)


def _entries(
    covariates: Covariates,
    weights: Floats,
    fitted: Ints,
    groups: Ints,
    cost: Any,
    columns: Any,
    fit: Fit,
) -> Iterator[_Entry]:
    """``fitted`` is the label whose coefficients each entry takes."""
    schema = covariates.schema
    price = derivative_in(covariates, cost)
    if not price.separately:
        raise DataError(
            f"{show(cost)} is a chooser variable. Willingness to pay needs the price: an attribute "
            "of the alternatives, in a long table."
        )
    check_finite_design(show(cost), price.slope)
    money = {k: -values for k, values in price.slope.items()}
    last_money = max(k % schema.n_columns for k in money)
    alt = schema.roles.alt
    by_label = {first + k for first, part in covariates.parts() for k in part.using(alt)}
    inside, cells = covariates.among(schema.inside), schema.read_among()
    among = {k: column.among for k, column in enumerate(schema.generic.columns)}

    def differs_by_label(design: DesignColumns) -> bool:
        """Whether the alternatives that it enters have terms of their own."""
        numbers = [k for k in design if k < schema.n_columns]
        own = any(k >= schema.n_generic or k in by_label for k in numbers)
        return own or len({among.get(k, schema.inside) for k in numbers}) > 1

    def marginal(design: DesignColumns, rows: Ints, label: int) -> Marginal:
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

    def attributes_beside(column: Any) -> list[Any]:
        return [name for name in partners(covariates, column) if not covariates.is_chooser(name)]

    def ratios(
        name: str, design: DesignColumns, kept: Bools, label: int, interacted: bool
    ) -> Iterator[_Entry]:
        kept = kept & (weights[covariates.case] > 0)
        for group in np.unique(groups[kept]):
            rows = np.flatnonzero(kept & (groups == group))
            parts = [marginal(d, rows, label) for d in (design, money)]
            # A case's weight is split evenly over its rows.
            case = covariates.case[rows]
            shares = weights[case] / np.bincount(case)[case]
            if all((part.slopes == part.slopes[0]).all() for part in parts):
                parts = [part.first_row() for part in parts]
                shares, rows = shares[:1], rows[:1]
            ratio = Ratio(parts[0], parts[1], shares / shares.sum())
            yield _Entry(name, group, ratio, rows, interacted)

    def each_label(name: str, design: DesignColumns, kept: Bools) -> Iterator[_Entry]:
        for k, label in enumerate(schema.labels):
            yield from ratios(f"{name}[{label}]", design, kept & (fitted == k), k, False)

    def in_money(name: str, k: int, own: Bools, label: int) -> Iterator[_Entry]:
        """A constant's value. The outside alternative's is in the money of its cases' others."""
        if (own & ~inside).any():
            own = inside & np.isin(covariates.case, covariates.case[own])
            if last_money >= schema.n_generic:
                return
        for one in np.unique(fitted[own]) if k < schema.n_generic <= last_money else [label]:
            named = name if one == label else f"{name}[{schema.labels[one]}]"
            kept = own if one == label else own & (fitted == one)
            yield from ratios(named, {k: np.ones(len(own))}, kept, one, False)

    chosen = pick_columns(covariates, columns)
    for column in chosen:
        if column == cost or covariates.is_chooser(column):
            continue
        # Where utility ignores the attribute it has no value, and beside a filler no true one.
        beside, read = attributes_beside(column), covariates.among(cells.get(column))
        kept = ~np.any(
            [ignored(covariates, column), *(on_fillers(covariates, column, b) for b in beside)],
            axis=0,
        )
        interacted = bool(beside or attributes_beside(cost))
        for change in changes_in(covariates, column):
            check_finite_design(show(column), change.slope)
            if differs_by_label(change.slope) or differs_by_label(money):
                yield from each_label(change.name, change.slope, read)
            else:
                yield from ratios(
                    change.name, change.slope, kept if kept.any() else read, 0, interacted
                )

    def is_wanted(part: Part, k: int) -> bool:
        return columns is None or any(k in part.using(name) for name in chosen)

    # Constants and chooser variables: those that only() or outside= gives, and the second part's.
    for k, own in enumerate(schema.generic.columns):
        names = [name for f, _ in own.pieces for name in schema.generic.factors[f].data_columns()]
        if own.among and all(map(covariates.is_chooser, names)) and is_wanted(schema.generic, k):
            yield from in_money(own.name, k, covariates.among(own.among), -1)
    for k, own in enumerate(schema.chooser.columns):
        for label, name in enumerate(schema.labels if is_wanted(schema.chooser, k) else []):
            if label != schema.base:
                yield from in_money(
                    f"{own.name}[{name}]", schema.n_generic + k, fitted == label, label
                )


def _is_blend(entry: _Entry, covariates: Covariates, tastes: Coefficients) -> bool:
    """Whether the figure is a mean over alternatives that put different values on the attribute."""
    ratios, weights = entry.ratio.at_mean_tastes(tastes), entry.ratio.weights
    case, label = covariates.case[entry.rows], covariates.label[entry.rows]
    gaps = ratios - np.bincount(case, ratios)[case] / np.bincount(case)[case]
    size, within = weights @ ratios**2, weights @ gaps**2
    if entry.interacted:
        return bool(within > 1e-12 * size)
    # Curvature makes any two rows differ. Count only what goes with the labels, beyond chance.
    by_label = np.bincount(label, weights * gaps)[label] / np.bincount(label, weights)[label]
    chance = 4 * within * len(np.unique(label)) / len(label)
    return bool(weights @ by_label**2 - chance > _UNEVEN**2 * size)


def _blend_notes(entries: list[_Entry], covariates: Covariates, tastes: Coefficients) -> list[str]:
    blends = [entry.name for entry in entries if _is_blend(entry, covariates, tastes)]
    alt = covariates.schema.roles.alt
    if not blends:
        return []
    note = (
        f"The value of {first_few(dict.fromkeys(blends))} differs among the alternatives of a "
        f"case, and is blended here. Pass by={alt!r} for each alternative's own, or by= another "
        "column."
    )
    warn(note, ValueWarning)
    return [note]


def wtp(
    fit: Fit,
    cost: Any,
    data: Any,
    columns: Any,
    quantile: float | None,
    by: Any,
    progress: bool | None,
) -> Effect:
    if quantile is not None and not 0.01 <= quantile <= 0.99:
        raise ValueError(f"quantile must lie between 0.01 and 0.99, not {quantile!r}.")
    if not isinstance(by, Hashable):
        raise TypeError(f"by takes a column's name, not a {type(by).__name__}.")
    covariates, weights, fitted, alternatives = _valued_rows(fit, data, by)
    codes, groups = _groups(covariates, by, alternatives)
    entries = list(_entries(covariates, weights, fitted, codes, cost, columns, fit))
    if not entries:
        raise DataError(f"There is no attribute besides {show(cost)} to put a value on.")
    names, ratios = pd.Index([e.name for e in entries]), [e.ratio for e in entries]
    notes = error_notes(fit)
    tastes = Coefficients(fit.model.tastes, fit.full)
    random_cost = _check_money(fit, names, ratios, tastes, cost, quantile)
    notes += _blend_notes(entries, covariates, tastes)

    def figures(full: Floats) -> Floats:
        tastes = Coefficients(fit.model.tastes, full)
        if quantile is None:
            values = [ratio.mean(tastes) for ratio in ratios]
        else:
            draws = tastes.draws()
            values = [ratio.quantile(tastes, draws, quantile) for ratio in ratios]
        # The data speak of money's effect only relative to the scale, which a numeraire frees.
        scale = full[fit.model.unit]
        return np.array([values, [r.weights @ r.mean_money(tastes) / scale for r in ratios]])

    jet = by_differences(fit, figures, fit.full_root.T, progress)
    found, own, relative = jet[0], jet[1:, 0], jet[1:, 1] / jet[0, 1]
    unknown = depends_on_loose(
        fit, lambda directions: by_differences(fit, figures, directions)[:, 0]
    )
    errors = np.where(unknown, np.nan, np.linalg.norm(own, axis=0))
    denominator = np.array([(relative**2).sum(axis=0), (own * relative).sum(axis=0)])
    plain = quantile is None and not random_cost
    if plain and denominator[0].max() > _WEAK**-2:
        notes.append(
            f"The effect of {cost} is imprecise (z = {denominator[0].max() ** -0.5:.1f}), so "
            "Fieller's intervals are more reliable than the delta method's."
        )
    estimate = pd.Series(found[0], index=names, name="wtp")
    if by is not None:
        rows, columns_used = names.unique(), np.unique([e.group for e in entries])
        table = np.full((4, len(rows), len(groups)), np.nan)
        table[:, rows.get_indexer(names), [e.group for e in entries]] = [
            found[0],
            errors,
            *denominator,
        ]
        table = table[:, :, columns_used]
        estimate = pd.DataFrame(table[0], rows.rename("attribute"), groups[columns_used])
        errors, denominator = table[1], table[2:].reshape(2, -1)
    stems = dict.fromkeys(name.rpartition("[")[0] for name in names)
    return Effect(
        estimate,
        errors,
        title=f"Willingness to pay, in {cost}"
        + ("" if quantile is None else f": quantile {quantile:g}"),
        quantity="wtp",
        form="intervals",
        notes=notes,
        denominator=denominator if plain else None,
        order=display_order(fit, *stems),
    )


def _valued_rows(fit: Fit, data: Any, by: Any) -> tuple[Covariates, Floats, Ints, pd.Index]:
    """The rows to average over, their cases' weights, their fitted labels, and the alternatives."""
    schema = fit.model.schema
    alt = schema.roles.alt
    if data is None and by in (None, alt) and _is_linear(schema):
        labels, names = np.arange(len(schema.labels)), label_index(schema.labels, alt)

        def read(name: Any) -> pd.Series:
            steady = name in (schema.steady_columns or [])
            return pd.Series(names if name == alt else 1.0 + labels * (not steady), name=name)

        return Covariates(schema, read, 0 * labels, labels), np.ones(1), labels, names
    scenario = scenario_of(fit.model, fit.full, data)
    covariates = Covariates.of(scenario)
    fitted = scenario.sample.coefficient_labels[covariates.label]
    return covariates, case_weights(scenario), fitted, scenario.alternatives


def _check_money(
    fit: Fit,
    names: pd.Index,
    ratios: list[Ratio],
    tastes: Coefficients,
    cost: Any,
    quantile: float | None,
) -> bool:
    """Refuse what does not exist, and say whether the marginal utility of money is random."""
    money = [ratio.mean_money(tastes) for ratio in ratios]
    if any((values == 0).any() for values in money):
        raise DataError(
            f"{show(cost)} has no effect on utility in some rows, so nothing can be valued in "
            f"it for {first_few(names[[(values == 0).any() for values in money]])}. Pass data "
            "without those rows, or name the attributes to value with columns=."
        )
    if any((values < 0).any() for values in money):
        warn(
            f"A higher {show(cost)} raises utility for some or all cases, so these ratios are "
            "not a willingness to pay. Check the column and the specification.",
            ValueWarning,
        )
    random = [tastes.random(ratio.money.index) for ratio in ratios]
    for ratio, own in zip(ratios, random, strict=True):
        if quantile is None and len(own) > 1:
            raise ValueError(
                f"The effect of {show(cost)} has several random coefficients "
                f"({first_few(fit.parameters.labels(own))}), and the mean willingness to pay "
                "is offered for at most one. Pass quantile=0.5 for the median."
            )
        if quantile is None and own and not ratio.has_mean(tastes):
            raise ValueError(
                f"Willingness to pay has no mean: the effect of {show(cost)} is "
                f"{tastes.laws[own[0]]} across choosers and can be zero. Pass quantile=0.5 for "
                "the median, or fit with a '-lognormal' cost coefficient or numeraire=."
            )
    return any(random)
