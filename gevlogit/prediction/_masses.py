"""The probability of each point of the tastes in each case.

It is the same in all cases, unless there are latent classes or a chooser's choices are known.
"""

from __future__ import annotations

import numpy as np

from gevlogit._jets import jet_of
from gevlogit._types import Floats, Ints
from gevlogit.estimation._latent import log_total
from gevlogit.prediction._scenario import DesignColumns, Scenario, of_cases


def masses_vary(scenario: Scenario) -> bool:
    """With the case, or with the parameters."""
    return scenario.tastes.has_classes or scenario.model.history is not None


def _class_indices(
    scenario: Scenario, cases: Ints, columns: DesignColumns, directions: Floats, constant: float
) -> Floats:
    """The jet of each class's index, as (jet, case, class). ``columns`` are for these cases."""
    own = scenario.chooser_variables(scenario.schema.membership_columns, cases, columns)
    variables = np.vstack([np.full(len(cases), constant), own])
    return scenario.tastes.class_indices(np.vstack([scenario.full, directions]), variables)


def _own_columns(scenario: Scenario, cases: Ints) -> DesignColumns:
    return of_cases({k: scenario.columns[k] for k in scenario.schema.membership_columns}, cases)


def membership_of(scenario: Scenario) -> Floats:
    """A constant and the variables of membership, as (variable, case)."""
    cases, keys = np.arange(scenario.n_cases), scenario.schema.membership_columns
    own = scenario.chooser_variables(keys, cases, _own_columns(scenario, cases))
    return np.vstack([np.ones(len(cases)), own])


def class_priors(scenario: Scenario) -> Floats:
    """The probability of each class before any choice is seen, as (case, class)."""
    indices = scenario.tastes.class_indices(scenario.full[None], membership_of(scenario))[0]
    return np.exp(indices - log_total(indices, 1))


def normalised(logs: Floats) -> Floats:
    """From the jet of the logarithms of weights, that of the probabilities that they give."""
    values = logs[0] - log_total(logs[0], -1)
    return jet_of(values, logs[1:] - (logs[1:] * np.exp(values)).sum(axis=-1, keepdims=True))


def log_masses(scenario: Scenario, cases: Ints, directions: Floats | None = None) -> Floats:
    """Their logarithms, as (jet, case, point)."""
    if directions is None:
        directions = np.zeros((0, len(scenario.full)))
    indices = _class_indices(scenario, cases, _own_columns(scenario, cases), directions, 1.0)
    logs = indices[:, :, scenario.tastes.class_of(scenario.draws)[0]]
    logs[0] += scenario.log_weights
    if scenario.history is not None and (known := scenario.known[cases] >= 0).any():
        choosers, own = np.unique(scenario.known[cases][known], return_inverse=True)
        logs[:, known] = scenario.history.logs(choosers, scenario.full, directions)[:, own]
    return normalised(logs)


def masses(scenario: Scenario, cases: Ints) -> Floats:
    """As (case, point)."""
    if masses_vary(scenario):
        return np.exp(log_masses(scenario, cases)[0])
    return np.broadcast_to(np.exp(scenario.log_weights), (len(cases), scenario.n_draws))


def average(scenario: Scenario, cases: Ints, values: Floats) -> Floats:
    """The mean over the tastes of values that are (case, point, ...)."""
    if not masses_vary(scenario):
        return np.einsum("cd...,d->c...", values, np.exp(scenario.log_weights))
    # A point that counts for nothing must not turn −∞ into NaN.
    return np.einsum("cd...,cd->c...", values, np.maximum(masses(scenario, cases), 1e-300))


def index_change(
    scenario: Scenario, cases: Ints, columns: DesignColumns, directions: Floats
) -> Floats | None:
    """What a change in some columns adds to `log_masses` before they are `normalised` again.

    None if no variable of membership is among them. A known chooser's class does not move.
    """
    if not columns.keys() & set(scenario.schema.membership_columns):
        return None
    change = _class_indices(scenario, cases, columns, directions, 0.0)
    if scenario.model.history is not None:
        change[:, scenario.known[cases] >= 0] = 0.0
    return change[:, :, scenario.tastes.class_of(scenario.draws)[0]]


def _picked(chances: Floats, uniforms: Floats) -> Ints:
    totals = chances.cumsum(axis=1)
    return (totals[:, :-1] <= uniforms * totals[:, -1:]).sum(axis=1)


def drawn_tastes(scenario: Scenario, uniforms: Floats) -> Floats:
    """One draw for each case, from uniform numbers (dimension, case, 1)."""
    if not masses_vary(scenario):
        return scenario.tastes.from_uniforms(uniforms)
    first = uniforms[0].copy()
    draws = scenario.tastes.from_uniforms(uniforms)
    if scenario.tastes.has_classes:
        draws[0, :, 0] = _picked(class_priors(scenario), first)
    for cases in scenario.blocks() if scenario.model.history is not None else ():
        if len(known := cases[scenario.known[cases] >= 0]):
            points = _picked(masses(scenario, known), first[known])
            draws[:, known, 0] = scenario.draws_of(known, points[:, None])[:, :, 0]
    return draws
