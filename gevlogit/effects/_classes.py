"""The shares of latent classes, and the classes side by side."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError
from gevlogit._jets import from_log_slopes
from gevlogit._types import Floats
from gevlogit.data._ids import code_cases, id_columns
from gevlogit.effects._effect import Effect
from gevlogit.effects._sample import case_weights
from gevlogit.effects._wtp import wtp
from gevlogit.estimation._class_totals import Priors
from gevlogit.estimation._fit import Fit
from gevlogit.inference._delta import Statistic, error_notes, loose_parameters, propagate
from gevlogit.prediction._choosers import class_index, classes_of, for_class
from gevlogit.prediction._masses import class_priors, log_masses, membership_of
from gevlogit.prediction._scenario import Scenario, scenario_of


def _chooser_weights(scenario: Scenario) -> Floats:
    """By case, so that a chooser counts once however many cases they have."""
    weights, panel = case_weights(scenario), scenario.schema.roles.panel
    if panel is not None and set(id_columns([panel])) <= set(scenario.sample.rows.table.columns):
        chooser = code_cases(scenario.sample.rows.by_case(panel, "the panel"))[0]
        weights = weights / np.bincount(chooser)[chooser]
    return weights / weights.sum()


def _from_totals(fit: Fit, priors: Priors) -> Statistic:
    return lambda directions: priors.shares_along(
        directions[:, fit.model.tastes.membership_entries]
    )


def own_shares(fit: Fit) -> Statistic:
    """Those of the fit's own choosers, which outlive its data."""
    assert fit.classes is not None
    return _from_totals(fit, fit.classes.by_chooser)


def _shares_in(fit: Fit, scenario: Scenario) -> Statistic:
    weights, n_classes = _chooser_weights(scenario), classes_of(fit).n_classes
    if fit.model.history is None:
        totals = Priors.of(class_priors(scenario).T, membership_of(scenario), weights)
        return _from_totals(fit, totals)

    def statistic(directions: Floats) -> Floats:
        total = np.zeros((1 + len(directions), scenario.n_draws))
        for cases in scenario.blocks(1 + len(directions)):
            logs = log_masses(scenario, cases, directions)
            total += weights[cases] @ from_log_slopes(np.exp(logs[0]), logs[1:])
        return total.reshape(len(total), n_classes, -1).sum(axis=2)

    return statistic


def with_errors(fit: Fit, shares: Statistic) -> tuple[Floats, Floats]:
    """Where membership diverges, the shares no longer move with it, but are not known either."""
    values, errors = propagate(fit, shares, classes_of(fit).n_classes, False)
    loose = loose_parameters(fit) & fit.parameters.are("membership")[fit.parameters.free]
    return values, np.where(loose.any(), np.nan, errors)


def class_shares(fit: Fit, data: Any) -> Effect:
    if data is None and fit.model.history is None:
        statistic, findings = own_shares(fit), []
    else:
        scenario = scenario_of(fit.model, fit.full, data)
        statistic, findings = _shares_in(fit, scenario), scenario.findings
    notes, index = [*error_notes(fit), *findings], class_index(fit)
    values, errors = with_errors(fit, statistic)
    shares = pd.Series(values, index, name="share")
    return Effect(
        shares, errors, title="Class shares", quantity="share", form="intervals", notes=notes
    )


def class_coefficients(fit: Fit) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The parameters that differ between classes and their errors, which are 0 where fixed."""
    tastes, parameters = classes_of(fit), fit.parameters
    basis, names = parameters.affine[1], tastes.plain_names(parameters.names)
    own = [*tastes.own, *[len(names) - tastes.n_shocks] * bool(tastes.scale_name)]
    places = sorted(own, key=lambda place: parameters.order.index(tastes.class_entries[0, place]))
    entries = tastes.class_entries[:, places].T
    unknown = basis[entries][:, :, fit.undefined].any(axis=2)
    errors = np.where(unknown, np.nan, np.linalg.norm(fit.full_root[entries], axis=2))
    shown = [parameters.shown_as(tastes.class_entries[0, k], str(names[k])) for k in places]
    labels = pd.Index(shown, name="coefficient"), class_index(fit)
    return pd.DataFrame(fit.full[entries], *labels), pd.DataFrame(errors, *labels)


def side_by_side(fit: Fit, cost: Any, data: Any) -> Effect:
    """Each class's coefficients, or its willingness to pay, in a column."""
    if cost is None:
        if data is not None:
            raise DataError("data= is for willingness to pay. Pass cost= too, or leave data out.")
        (table, errors), title = class_coefficients(fit), "Coefficients by class"
    else:
        each = {
            c: wtp(for_class(fit, c), cost, data, None, None, None, False) for c in class_index(fit)
        }
        table = pd.DataFrame({c: own.estimate for c, own in each.items()})
        errors = pd.DataFrame({c: own.bse for c, own in each.items()})
        title = f"Willingness to pay by class, in {cost}"
    shares = own_shares(fit)(fit.full_root.T[:0])[0]
    names = pd.Index([f"{c} ({x:.0%})" for c, x in enumerate(shares, 1)], name="class (share)")
    return Effect(
        table.set_axis(names, axis=1),
        errors.to_numpy(),
        title=title,
        quantity="coefficient" if cost is None else "wtp",
        form="intervals",
        notes=[],
    )
