"""Every answer after a fit is a mixture over points of the tastes. Here are their probabilities.

Point r lies in class c(r), and is a node with the weight w_r within that class. In a case with the
membership variables z, its probability is

    π_r ∝ w_r exp(z'θ_c(r)) L_r,

where L_r is the likelihood of the chooser's known choices at that point, or 1 if none is known
(Train, Discrete Choice Methods with Simulation, chapters 6 and 11). A plain logit has one point, a
mixed logit one class, and a latent-class logit one node in each class.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from gevlogit._types import Floats, Ints
from gevlogit.estimation._likelihood._mixture import log_total
from gevlogit.prediction._design_columns import DesignColumns
from gevlogit.prediction._scenario import Scenario

#: The least probability of a point in a mean, so that 0 × −∞ does not make NaN of a utility.
_LEAST_PROBABILITY = 1e-300


def mixture_varies(scenario: Scenario) -> bool:
    """Tell whether π depends on the case or the parameters. If not, it is just the weights w."""
    return scenario.tastes.has_classes or scenario.history is not None


def log_point_probabilities(
    scenario: Scenario, cases: Ints, directions: Floats | None = None
) -> Floats:
    """Compute the jet of ln π along ``directions`` (direction, entry), as (jet, case, point)."""
    if directions is None:
        directions = np.zeros((0, len(scenario.full)))
    is_known = (
        np.zeros(len(cases), bool) if scenario.history is None else scenario.known[cases] >= 0
    )
    if not is_known.any():
        return _log_priors(scenario, cases, directions)

    # A known chooser's nodes are their own, so the history gives the whole product.
    assert scenario.history is not None
    choosers, chooser_of_case = np.unique(scenario.known[cases][is_known], return_inverse=True)
    posteriors = normalised(scenario.history.logs(choosers, scenario.full, directions))
    if not np.array_equal(chooser_of_case, np.arange(len(choosers))):
        posteriors = posteriors.take(chooser_of_case, axis=1)
    if is_known.all():
        return posteriors
    logs = _log_priors(scenario, cases, directions)
    logs[:, is_known] = posteriors
    return logs


def _log_priors(scenario: Scenario, cases: Ints, directions: Floats) -> Floats:
    """Compute `log_point_probabilities` for choosers whose choices are not known."""
    by_class = log_class_priors(scenario, cases, directions)
    logs = by_class.take(scenario.tastes.class_of(scenario.draws)[0], axis=2)
    logs[0] += scenario.log_weights
    return logs


def point_probabilities(scenario: Scenario, cases: Ints) -> Floats:
    """Compute π, as (case, point)."""
    if mixture_varies(scenario):
        return np.exp(log_point_probabilities(scenario, cases)[0])
    return np.broadcast_to(np.exp(scenario.log_weights), (len(cases), scenario.n_draws))


def normalised(logs: Floats) -> Floats:
    """Turn the jet of log weights a, as (jet, ..., point), into that of their log probabilities.

    ln π = a − ln Σ exp(a), so d ln π = da − Σ π da.
    """
    jet = np.empty(logs.shape)
    jet[0] = logs[0] - log_total(logs[0], -1)
    means = np.einsum("d...r,...r->d...", logs[1:], np.exp(jet[0]))
    np.subtract(logs[1:], means[..., None], out=jet[1:])
    return jet


# Means.


def mean_over_tastes(scenario: Scenario, cases: Ints, values: Floats) -> Floats:
    """Compute Σ_r π_r v_r for values (case, point, ...), as (case, ...)."""
    if not mixture_varies(scenario):
        return np.einsum("cd...,d->c...", values, np.exp(scenario.log_weights))
    probabilities = np.maximum(point_probabilities(scenario, cases), _LEAST_PROBABILITY)
    return np.einsum("cd...,cd->c...", values, probabilities)


def mean_given_choice(values: Floats, log_joint: Floats) -> Floats:
    """Compute Σ_r π_r P_r v_r / Σ_r π_r P_r, where P_r is the probability of a choice at point r.

    ``log_joint`` is ln π P. It and ``values`` are (case, point, ...), and the result (case, ...).
    """
    if values.shape[1] == 1:
        return values[:, 0]
    with np.errstate(invalid="ignore"):
        return (special.softmax(log_joint, axis=1) * values).sum(axis=1)


# Latent classes.


def membership_of(scenario: Scenario, cases: Ints | None = None) -> Floats:
    """Return z, a constant and the membership variables, as (variable, case); by default of all."""
    cases = np.arange(scenario.n_cases) if cases is None else cases
    variables = scenario.observed_variables(scenario.schema.membership_columns, cases)
    return np.vstack([np.ones(len(cases)), variables])


def log_class_priors(scenario: Scenario, cases: Ints, directions: Floats) -> Floats:
    """Compute the jet of ln P(class) before any choice is seen, as (jet, case, class)."""
    vectors = np.vstack([scenario.full, directions])
    return normalised(scenario.tastes.class_indices(vectors, membership_of(scenario, cases)))


def class_priors(scenario: Scenario) -> Floats:
    """Compute the probability of each class before any choice is seen, as (case, class)."""
    no_directions = np.zeros((0, len(scenario.full)))
    return np.exp(log_class_priors(scenario, np.arange(scenario.n_cases), no_directions)[0])


def index_change(
    scenario: Scenario, cases: Ints, columns: DesignColumns, directions: Floats
) -> Floats | None:
    """Compute the jet of Δz'θ for a change in some columns, as (jet, case, point).

    Add it to `log_point_probabilities`, and have the sum `normalised`. None if no membership
    variable is among the columns. A known chooser's class does not move.
    """
    keys = scenario.schema.membership_columns
    if not columns.keys() & set(keys):
        return None
    variables = np.vstack([np.zeros(len(cases)), scenario.chooser_variables(keys, cases, columns)])
    by_class = scenario.tastes.class_indices(np.vstack([scenario.full, directions]), variables)
    change = by_class.take(scenario.tastes.class_of(scenario.draws)[0], axis=2)
    if scenario.history is not None:
        change[:, scenario.known[cases] >= 0] = 0.0
    return change


# Random draws.


def drawn_tastes(scenario: Scenario, uniforms: Floats) -> Floats:
    """Turn uniform numbers, as (dimension, case, 1), into one draw of the tastes for each case.

    An unknown chooser's comes from the population. A known one takes one of their own points.
    """
    # The first dimension picks the class or the point. `from_uniforms` may overwrite it.
    picking = uniforms[0].copy()
    draws = scenario.tastes.from_uniforms(uniforms)
    if scenario.tastes.has_classes:
        draws[0, :, 0] = picked(class_priors(scenario), picking)
    if scenario.history is not None:
        for cases in scenario.blocks():
            if len(known := cases[scenario.known[cases] >= 0]):
                points = picked(point_probabilities(scenario, known), picking[known])
                draws[:, known, 0] = scenario.draws_of(known, points[:, None])[:, :, 0]
    return draws


def picked(probabilities: Floats, uniforms: Floats) -> Ints:
    """Invert each case's distribution, as (case, outcome), at its uniform number (case, 1)."""
    cumulative = probabilities.cumsum(axis=1)
    return (cumulative[:, :-1] <= uniforms * cumulative[:, -1:]).sum(axis=1)
