"""Answers by case: probabilities, surplus, and the means of the shocks."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gevlogit._errors import DataError, check_option, show
from gevlogit._types import Floats, Ints
from gevlogit.data._ids import append_level
from gevlogit.data._partitions import Partitions
from gevlogit.data._sample import label_groups
from gevlogit.data._table import is_dask
from gevlogit.estimation._fit import Fit
from gevlogit.estimation._model import Model
from gevlogit.inference._doubts import require_distribution, warn_if_unsound
from gevlogit.prediction._lazy import Question, for_new_data, for_own_data
from gevlogit.prediction._masses import average, log_masses
from gevlogit.prediction._scenario import Scenario, scenario_of
from gevlogit.shocks._base import Shocks
from gevlogit.specification._distributions import distribution

_NOT_ON_OFFER = {"prob": 0.0, "utility": -np.inf}


def by_case(model: Model, full: Floats, data: Any, question: Question) -> Any:
    """An answer for a table in memory, or lazily for each partition of a Dask DataFrame."""
    if is_dask(data):
        return for_new_data(model.without_data(), full, data, question)
    if data is None and isinstance(model.data, Partitions):
        return for_own_data(model.without_data(), full, model.data, question)
    return question.answer(scenario_of(model, full, data, question.response))


def _gather(scenario: Scenario, function: Callable[[Floats, Any], Floats]) -> Floats:
    """A function of each block's utilities and cases, joined."""
    return np.concatenate(
        [function(scenario.utilities(cases), cases) for cases in scenario.blocks()]
    )


def probabilities(scenario: Scenario) -> Floats:
    shocks = scenario.shocks()
    return _gather(scenario, lambda u, cases: average(scenario, cases, shocks.probabilities(u)))


def _units(scenario: Scenario) -> Floats:
    """What takes values by (point, slot) to the unit of each point's own class."""
    return scenario.tastes.units(scenario.full)[:, None]


def _predicted(which: str, layout: str, scenario: Scenario) -> Any:
    fill = _NOT_ON_OFFER[which]
    if which == "prob":
        values = probabilities(scenario)
    else:
        values = _gather(scenario, lambda u, cases: average(scenario, cases, u * _units(scenario)))
        values *= scenario.scales[:, None]
    if layout == "wide":
        return scenario.frame(values, fill)
    if not scenario.schema.roles.long:
        wide = scenario.frame(values, fill)
        cases = wide.index.repeat(wide.shape[1])
        labels = wide.columns[np.tile(np.arange(wide.shape[1]), len(wide))]
        return pd.Series(wide.to_numpy().ravel(), append_level(cases, labels), name=which)
    rows = scenario.sample.rows
    long = np.full(len(rows.table), np.nan)
    long[rows.closed] = fill
    long[rows.row_numbers()[: rows.n_listed]] = values[rows.case, scenario.sample.slot_of_row][
        : rows.n_listed
    ]
    return pd.Series(long, index=rows.table.index, name=which)


def predict(model: Model, full: Floats, exog: Any, which: str, layout: str) -> Any:
    check_option("which", which, ("prob", "utility"))
    check_option("layout", layout, ("wide", "long"))
    by_row = which if layout == "long" and model.schema.roles.long else None
    question = Question(partial(_predicted, which, layout), False, _NOT_ON_OFFER[which], by_row)
    return by_case(model, full, exog, question)


def _surplus(scenario: Scenario) -> pd.Series:
    shocks, idle = scenario.shocks(), scenario.idle_shock()

    def block(u: Floats, cases: Ints) -> Floats:
        values = (shocks.surplus(u) - idle[cases, None]) * _units(scenario).T
        return average(scenario, cases, values)

    return pd.Series(_gather(scenario, block) * scenario.scales, scenario.cases, name="surplus")


def _given_choice(
    scenario: Scenario, function: Callable[[Floats, Ints], tuple[Floats, Floats]]
) -> pd.DataFrame:
    """``function`` gives the shocks' means given a choice, and its log probability, by point."""
    idle = scenario.idle_shock()

    def block(u: Floats, cases: Ints) -> Floats:
        means, log_p = function(u, cases)
        if scenario.n_draws > 1:
            log_p = log_p + log_masses(scenario, cases)[0][:, :, None]
        return over_draws((means - idle[cases, None, None]) * _units(scenario), log_p)

    return scenario.frame(_gather(scenario, block) * scenario.scales[:, None])


def _selection_terms(scenario: Scenario) -> pd.DataFrame:
    shocks = scenario.shocks()
    return _given_choice(scenario, lambda u, _: (shocks.selection(u), shocks.log_probabilities(u)))


def _conditional_means(scenario: Scenario) -> pd.DataFrame:
    scenario.check_new_choices()
    shocks = scenario.shocks()

    def block(u: Floats, cases: Ints) -> tuple[Floats, Floats]:
        chosen = scenario.chosen[cases, None]
        log_p = np.take_along_axis(shocks.log_probabilities(u), chosen[:, :, None], axis=2)
        return shocks.conditional_means(u, chosen), log_p

    return _given_choice(scenario, block)


def over_draws(values: Floats, log_p: Floats) -> Floats:
    """The mean over draws given a choice: each draw weighted by its probability of that choice."""
    if values.shape[1] == 1:
        return values[:, 0]
    with np.errstate(invalid="ignore"):
        return (special.softmax(log_p, axis=1) * values).sum(axis=1)


def _of_shocks(fit: Fit, name: str, data: Any, question: Question) -> Any:
    require_distribution(fit, name)
    warn_if_unsound(fit)
    return by_case(fit.model, fit.full, data, question)


def surplus(fit: Fit, data: Any) -> Any:
    return _of_shocks(fit, "surplus", data, Question(_surplus))


def selection_terms(fit: Fit, data: Any) -> Any:
    return _of_shocks(fit, "selection_terms", data, Question(_selection_terms))


def conditional_means(fit: Fit, data: Any) -> Any:
    return _of_shocks(fit, "conditional_means", data, Question(_conditional_means, response=True))


def fitted_shocks(fit: Fit) -> Shocks:
    require_distribution(fit, "shocks")
    model, schema = fit.model, fit.model.schema
    if schema.group_levels is None:
        groups = label_groups(schema, [*schema.labels, *schema.added])
    elif schema.steady_groups is not None and not schema.added:
        groups = np.array(schema.steady_groups)
    else:
        raise DataError(
            f"An alternative's {show(schema.roles.group)} differs from case to case, so there "
            "is no one distribution over the labels. Build that of a choice set with "
            "gl.shocks, from all_params."
        )
    return distribution(model.nesting, fit.full[fit.parameters.overall :], groups)


def prediction_table(fit: Fit) -> pd.DataFrame:
    scenario = scenario_of(fit.model, fit.full, None)
    size, choices = len(scenario.alternatives), scenario.sample.choices
    if size > 5_000:
        raise DataError(
            f"A table of {size:,} alternatives by {size:,} is too large. Use predict()."
        )
    likeliest = scenario.labels[np.arange(scenario.n_cases), probabilities(scenario).argmax(axis=1)]
    share = scenario.counts * (scenario.weights / scenario.counts.sum(axis=1))[:, None]
    cells = scenario.labels[choices.case, choices.slot] * size + likeliest[choices.case]
    table = np.bincount(cells, share[choices.case, choices.slot], size**2).reshape(size, size)
    labels = scenario.alternatives
    return pd.DataFrame(table, index=labels.rename("chosen"), columns=labels.rename("predicted"))
