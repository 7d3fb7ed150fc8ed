"""Willingness to pay."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, show
from gevlogit._findings import Finding, Note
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
    return codes, label_index(names, by)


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
    model = fit.model if quantile is None else fit.model.for_distributions()
    scenario = None if plain else scenario_of(model, fit.full, data)
    covariates, weights, fitted, alternatives = _valued_rows(fit.model.schema, scenario)
    codes, groups = _groups(covariates, by, alternatives)
    entries = Entries(fit, covariates, weights, fitted, codes, cost, by)(columns)
    if not entries:
        raise DataError(f"There is no attribute besides {show(cost)} to put a value on.")
    notes: list[Note] = [*error_notes(fit), *(scenario.findings if scenario else [])]
    notes += [finding.warn() for finding in dict.fromkeys(f for e in entries for f in e.findings)]
    figures = _figures(fit, scenario, entries, cost, quantile, progress)
    notes += figures.notes

    names = pd.Index([entry.name for entry in entries])
    row = np.repeat(np.arange(len(entries)), [len(entry.groups) for entry in entries])
    used, column = np.unique(np.concatenate([e.groups for e in entries]), return_inverse=True)
    groups = groups[used] if len(used) else groups
    table = np.full((4, len(names), len(groups)), np.nan)
    table[:, row, column] = [figures.estimates, figures.errors, *figures.denominator]
    if by is None:
        estimate, errors = pd.Series(table[0, :, 0], names, name="wtp"), table[1, :, 0]
    else:
        estimate, errors = pd.DataFrame(table[0], names.rename("attribute"), groups), table[1]
    return Effect(
        estimate,
        errors,
        title=f"Willingness to pay, in {cost}"
        + ("" if quantile is None else f": quantile {quantile:g}"),
        quantity="wtp",
        form="intervals",
        notes=notes,
        denominator=table[2:].reshape(2, -1) if figures.has_fieller else None,
        order=display_order(fit, *dict.fromkeys(name.rpartition("[")[0] for name in names)),
    )


@dataclass
class _Figures:
    """The figures of some ratios, one group after another."""

    estimates: Floats
    errors: Floats
    #: As `fieller` takes it, and whether that interval applies.
    denominator: Floats
    has_fieller: bool
    notes: list[Note]


def _figures(
    fit: Fit,
    scenario: Scenario | None,
    entries: list[Entry],
    cost: Any,
    quantile: float | None,
    progress: bool | None,
) -> _Figures:
    """Compute the entries' means, or else a quantile, with their standard errors."""
    ratios = [entry.ratio for entry in entries if entry.ratio is not None]
    if not ratios:
        return _Figures(np.empty(0), np.empty(0), np.empty((2, 0)), True, [])
    names = pd.Index([entry.name for entry in entries if entry.ratio is not None])
    notes: list[Note] = []
    classes = [Coefficients(*own, fit.full) for own in fit.model.tastes.classes(fit.full)]
    numbers = range(1, len(classes) + 1) if len(classes) > 1 else [fit.class_number]
    places = ["" if number is None else f" in class {number}" for number in numbers]
    for tastes, place in zip(classes, places, strict=True):
        notes += _check_money(fit, names, ratios, tastes, show(cost) + place)
        if quantile is None:
            _check_means_exist(fit, ratios, tastes, show(cost) + place)
    random = any(tastes.random(r.money.index) for tastes in classes for r in ratios)
    by_class = any(len(fit.model.tastes.copies(k)) > 1 for r in ratios for k in r.money.index)

    def figures(full: Floats) -> Floats:
        valuers = Valuers(fit, scenario, full)
        values = [
            valuers.means(r) if quantile is None else valuers.quantiles(r, quantile) for r in ratios
        ]
        # The data speak of money's effect only relative to the scale, which a numeraire frees.
        unit = fit.model.unit - len(full)
        money = [
            [r.average(r.mean_money(c)) / c.own[unit] for r in ratios] for c in valuers.classes
        ]
        return np.array([np.concatenate(by_entry) for by_entry in (values, *money)])

    # A small change in the class shares can carry a quantile from one class's values to another's.
    steep = quantile is not None and len(classes) > 1
    jet = by_differences(fit, figures, fit.full_root.T, progress, steep)
    estimates, slopes, relative = jet[0, 0], jet[1:, 0], jet[1:, 1:] / jet[0, 1:]
    unknown = depends_on_loose(
        fit, lambda directions: by_differences(fit, figures, directions)[:, 0]
    )
    errors = np.where(unknown, np.nan, np.linalg.norm(slopes, axis=0))
    variances = (relative**2).sum(axis=0)
    denominator = np.array([variances[0], (slopes * relative[:, 0]).sum(axis=0)])
    is_ratio = quantile is None and not random
    if is_ratio and variances.max() > _WEAK**-2:
        place = places[variances.max(axis=1).argmax()] * by_class
        notes.append(
            f"The effect of {cost}{place} is imprecise (z = {variances.max() ** -0.5:.1f}), so "
            + (_USE_CLASSES if by_class else _USE_FIELLER)
        )
    return _Figures(estimates, errors, denominator, is_ratio and not by_class, notes)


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

        return Covariates(schema, read, labels, case=0 * labels), np.ones(1), labels, names
    covariates = Covariates.of(scenario)
    fitted = scenario.sample.coefficient_labels[covariates.label]
    return covariates, case_weights(scenario), fitted, scenario.alternatives


def _check_money(
    fit: Fit, names: pd.Index, ratios: list[Ratio], tastes: Coefficients, cost: str
) -> list[Finding]:
    """Refuse a cost that has no effect on utility, and report one that raises it."""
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
    if not any((values < 0).any() for values in money):
        return []
    text = (
        f"A higher {cost} raises utility for some or all cases, so these ratios are not a "
        "willingness to pay. Check the column and the specification."
    )
    return [Finding("wrong sign", text).warn()]


def _check_means_exist(fit: Fit, ratios: list[Ratio], tastes: Coefficients, cost: str) -> None:
    """Refuse a mean over a marginal utility of money whose support reaches zero."""
    for ratio in ratios:
        random = [k for k in tastes.random(ratio.money.index) if ratio.money.uses(k).any()]
        if np.max(sum(ratio.money.uses(k) for k in random)) > 1:
            raise ValueError(
                f"The effect of {cost} has several random coefficients "
                f"({first_few(fit.parameters.labels(random))}), and the mean willingness to pay "
                "is offered for at most one. Pass quantile=0.5 for the median."
            )
        for k in random:
            if not ratio.has_mean(tastes, k):
                raise ValueError(
                    f"Willingness to pay has no mean: the effect of {cost} is {tastes.laws[k]} "
                    "across choosers and can be zero. Pass quantile=0.5 for the median, or fit "
                    "with a '-lognormal' cost coefficient or numeraire=."
                )
