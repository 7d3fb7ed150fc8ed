"""Willingness to pay."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, first_few, show, warn
from gevlogit._types import Floats, Ints
from gevlogit.data._schema import Schema
from gevlogit.data._values import encode, label_index, missing_rows
from gevlogit.effects._covariates import Covariates
from gevlogit.effects._effect import Effect, display_order
from gevlogit.effects._ratios import Coefficients, Ratio
from gevlogit.effects._sample import case_weights
from gevlogit.effects._valuers import Valuers
from gevlogit.effects._wtp_entries import Entries, Entry
from gevlogit.estimation._fit import Fit
from gevlogit.inference._delta import by_differences, depends_on_loose, error_notes
from gevlogit.prediction._scenario import Scenario, scenario_of

#: Below this z value of the marginal utility of money, a ratio is far from normal.
_WEAK = 4.0
#: Under curvature, alternatives' values may differ by this share of their size without a warning.
_UNEVEN = 0.05
_MOST_GROUPS = 1_000
_USE_FIELLER = "Fieller's intervals are more reliable than the delta method's."
_USE_CLASSES = "the mean and its interval are unreliable. Use quantile=0.5, or for_class()."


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


def _is_blend(entry: Entry, covariates: Covariates, tastes: Coefficients) -> bool:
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


def _blend_notes(
    entries: list[Entry], covariates: Covariates, classes: list[Coefficients]
) -> list[str]:
    blends = [e.name for e in entries if any(_is_blend(e, covariates, c) for c in classes)]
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
    if quantile is not None and np.ndim(quantile):
        raise TypeError("quantile takes one number, such as 0.5. Call wtp once for each quantile.")
    if quantile is not None and not 0.01 <= quantile <= 0.99:
        raise ValueError(f"quantile must lie between 0.01 and 0.99, not {quantile!r}.")
    if not isinstance(by, Hashable):
        raise TypeError(f"by takes a column's name, not a {type(by).__name__}.")
    known = data is None and by in (None, fit.model.schema.roles.alt) and fit.model.history is None
    plain = known and _is_linear(fit.model.schema)
    scenario = None if plain else scenario_of(fit.model, fit.full, data)
    covariates, weights, fitted, alternatives = _valued_rows(fit.model.schema, scenario)
    codes, groups = _groups(covariates, by, alternatives)
    entries = Entries(fit, covariates, weights, fitted, codes, cost)(columns)
    if not entries:
        raise DataError(f"There is no attribute besides {show(cost)} to put a value on.")
    names, ratios = pd.Index([e.name for e in entries]), [e.ratio for e in entries]
    notes = error_notes(fit)
    classes = [Coefficients(*own, fit.full) for own in fit.model.tastes.classes(fit.full)]
    numbers = range(1, len(classes) + 1) if len(classes) > 1 else [fit.class_number]
    places = ["" if number is None else f" in class {number}" for number in numbers]
    random = [
        _check_money(fit, names, ratios, own, show(cost) + place, quantile)
        for own, place in zip(classes, places, strict=True)
    ]
    by_class = any(len(fit.model.tastes.copies(k)) > 1 for r in ratios for k in r.money.index)
    notes += _blend_notes(entries, covariates, classes)

    def figures(full: Floats) -> Floats:
        valuers = Valuers(fit, scenario, full)
        values = [
            valuers.mean(r) if quantile is None else valuers.quantile(r, quantile) for r in ratios
        ]
        # The data speak of money's effect only relative to the scale, which a numeraire frees.
        unit = fit.model.unit - len(full)
        money = [
            [r.weights @ r.mean_money(c) / c.own[unit] for r in ratios] for c in valuers.classes
        ]
        return np.array([values, *money])

    # A small change in the class shares can carry a quantile from one class's values to another's.
    steep = quantile is not None and len(classes) > 1
    jet = by_differences(fit, figures, fit.full_root.T, progress, steep)
    found, own, relative = jet[0], jet[1:, 0], jet[1:, 1:] / jet[0, 1:]
    unknown = depends_on_loose(
        fit, lambda directions: by_differences(fit, figures, directions)[:, 0]
    )
    errors = np.where(unknown, np.nan, np.linalg.norm(own, axis=0))
    variances = (relative**2).sum(axis=0)
    denominator = np.array([variances[0], (own * relative[:, 0]).sum(axis=0)])
    is_ratio = quantile is None and not any(random)
    if is_ratio and variances.max() > _WEAK**-2:
        place = places[variances.max(axis=1).argmax()] * by_class
        notes.append(
            f"The effect of {cost}{place} is imprecise (z = {variances.max() ** -0.5:.1f}), so "
            + (_USE_CLASSES if by_class else _USE_FIELLER)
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
        denominator=denominator if is_ratio and not by_class else None,
        order=display_order(fit, *stems),
    )


def _valued_rows(
    schema: Schema, scenario: Scenario | None
) -> tuple[Covariates, Floats, Ints, pd.Index]:
    """The rows to average over, their cases' weights, their fitted labels, and the alternatives."""
    alt = schema.roles.alt
    if scenario is None:
        labels, names = np.arange(len(schema.labels)), label_index(schema.labels, alt)

        def read(name: Any) -> pd.Series:
            steady = name in (schema.steady_columns or [])
            return pd.Series(names if name == alt else 1.0 + labels * (not steady), name=name)

        return Covariates(schema, read, 0 * labels, labels), np.ones(1), labels, names
    covariates = Covariates.of(scenario)
    fitted = scenario.sample.coefficient_labels[covariates.label]
    return covariates, case_weights(scenario), fitted, scenario.alternatives


def _check_money(
    fit: Fit,
    names: pd.Index,
    ratios: list[Ratio],
    tastes: Coefficients,
    cost: str,
    quantile: float | None,
) -> bool:
    """Refuse what does not exist, and say whether the marginal utility of money is random."""
    money = [ratio.mean_money(tastes) for ratio in ratios]
    if not any(values.any() for values in money):
        in_a_class = fit.model.tastes.has_classes or fit.class_number is not None
        remedy = "Ask about the other classes with for_class()."
        raise DataError(
            f"{cost} has no effect on utility, so nothing can be valued in it. "
            + (remedy if in_a_class else "Free its coefficient, or name another cost.")
        )
    if any((values == 0).any() for values in money):
        raise DataError(
            f"{cost} has no effect on utility in some rows, so nothing can be valued in "
            f"it for {first_few(names[[(values == 0).any() for values in money]])}. Pass data "
            "without those rows, or name the attributes to value with columns=."
        )
    if any((values < 0).any() for values in money):
        warn(
            f"A higher {cost} raises utility for some or all cases, so these ratios are "
            "not a willingness to pay. Check the column and the specification.",
            ValueWarning,
        )
    random = [tastes.random(ratio.money.index) for ratio in ratios]
    for ratio, own in zip(ratios, random, strict=True):
        if quantile is None and len(own) > 1:
            raise ValueError(
                f"The effect of {cost} has several random coefficients "
                f"({first_few(fit.parameters.labels(own))}), and the mean willingness to pay "
                "is offered for at most one. Pass quantile=0.5 for the median."
            )
        if quantile is None and own and not ratio.has_mean(tastes):
            raise ValueError(
                f"Willingness to pay has no mean: the effect of {cost} is "
                f"{tastes.laws[own[0]]} across choosers and can be zero. Pass quantile=0.5 for "
                "the median, or fit with a '-lognormal' cost coefficient or numeraire=."
            )
    return any(random)
