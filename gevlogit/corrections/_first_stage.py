"""A fit's tables as the selection corrections see them, and the corrections' regressors."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from gevlogit._errors import RUMWarning, first_few, warn
from gevlogit._types import Floats, Ints
from gevlogit.corrections._situations import Situations
from gevlogit.corrections._terms import Correction
from gevlogit.data._limits import check_cells
from gevlogit.data._sample import label_groups
from gevlogit.data._values import locate
from gevlogit.estimation._fit import Fit
from gevlogit.inference._doubts import require_distribution, scales_above_parent, warn_if_unsound
from gevlogit.prediction._by_case import by_case
from gevlogit.prediction._lazy import Question
from gevlogit.prediction._scenario import Scenario
from gevlogit.shocks import Shocks
from gevlogit.specification._nesting import Structure

#: A note, and the warning that goes with it.
Doubt = tuple[str, type[Warning]]
NOT_A_MAXIMUM = (
    "The first stage is not at a clear maximum of its likelihood, which the correction and its "
    "standard errors assume. Mend that fit first."
)


def _not_rum(fit: Fit) -> list[Doubt]:
    above = scales_above_parent(fit)
    if not above:
        return []
    note = (
        f"The first stage's {first_few(above)} exceeds the scale above it, so "
        "it is not a random utility model and the correction rests on its probabilities alone. To "
        "keep it one, fit it again with fit(rum=True)."
    )
    return [(note, RUMWarning)]


def doubts_about(fit: Fit) -> list[Doubt]:
    """What makes any correction from this fit unsound."""
    stopped: list[Doubt] = [] if fit.converged else [(NOT_A_MAXIMUM, ConvergenceWarning)]
    return stopped + _not_rum(fit)


def check_correction(fit: Fit, correction: Correction) -> None:
    """Refuse or warn, before a correction's terms are handed to the user."""
    require_correction(fit, correction)
    warn_if_unsound(fit)
    for doubt in _not_rum(fit):
        warn(*doubt)


def require_correction(fit: Fit, correction: Correction) -> None:
    """Refuse a correction that this fit cannot serve."""
    if correction.name == "dmf2" and len(fit.model.nesting.nests) > 1:
        raise ValueError(
            "correction='dmf2' needs the independent shocks of a multinomial logit, and this "
            f"{fit.model.family} has nests. Use 'dmf1'."
        )
    if correction.uses_shocks:
        require_distribution(fit, f"the correction {correction.name!r}")


def _groups(scenario: Scenario, alternatives: list[Any], labels: Ints) -> Ints | None:
    """Each alternative's nest or position; None if that differs between cases."""
    schema, offered = scenario.schema, scenario.offered
    if schema.group_levels is None:
        return label_groups(schema, alternatives)
    groups = np.full(len(alternatives), -1)
    groups[: len(schema.labels)] = -1 if schema.steady_groups is None else schema.steady_groups
    seen = np.broadcast_to(scenario.sample.slot_groups, offered.shape)[offered]
    groups[labels[offered]] = seen
    return groups if groups.min() >= 0 and (groups[labels[offered]] == seen).all() else None


def situations_of(scenario: Scenario, every_shock: bool) -> Situations:
    """With ``every_shock``, packed slots are spread out, one for each alternative.

    An alternative that is not on offer still has a shock, correlated with those of its nest.
    """
    schema, sample, model = scenario.schema, scenario.sample, scenario.model
    alternatives = list(dict.fromkeys([*schema.labels, *sample.alternatives]))
    aligned = not sample.packed and alternatives == sample.alternatives
    labels = None if aligned else locate(sample.alternatives, alternatives)[scenario.labels]
    shape = (scenario.n_cases, len(alternatives))
    if every_shock:
        check_cells("A term for each alternative", shape, "Use correction='own' or 'lee'.")
    groups = _groups(scenario, alternatives, labels) if labels is not None and every_shock else None
    structure = Structure(model.nesting, sample.slot_groups if groups is None else groups)

    def full(params: Any) -> Floats:
        return scenario.full if params is None else model.parameters.full(params)

    def shocks(params: Any) -> Shocks:
        # A weight of zero must stay exactly so: its small powers are far from zero.
        values = model.parameters.onto(full(params), [])[model.parameters.overall :]
        return structure.shocks(
            model.nesting.with_idle_top(values) if model.nesting.apart else values
        )

    def own_utilities(cases: Ints, params: Any) -> Floats:
        return scenario.at(full(params)).utilities(cases)

    if labels is None or groups is None:
        return Situations(
            alternatives, labels, scenario.offered, scenario.n_draws, own_utilities, shocks
        )
    offered = np.zeros(shape, dtype=bool)
    offered[np.nonzero(scenario.offered)[0], labels[scenario.offered]] = True

    def utilities(cases: Ints, params: Any) -> Floats:
        case, slot = np.nonzero(scenario.offered[cases])
        u = np.full((len(cases), scenario.n_draws, len(alternatives)), -np.inf)
        u[case, :, labels[cases[case], slot]] = own_utilities(cases, params)[case, :, slot]
        return u

    return Situations(alternatives, None, offered, scenario.n_draws, utilities, shocks)


def chosen_codes(scenario: Scenario, alternatives: list[Any]) -> Ints:
    own = scenario.labels[np.arange(scenario.n_cases), scenario.chosen]
    return locate(scenario.sample.alternatives, alternatives)[own]


def regressors(correction: Correction, regime: int | None, scenario: Scenario) -> pd.DataFrame:
    """The regressors were one alternative chosen, or at each case's own choice."""
    situations, cases = situations_of(scenario, correction.every_shock), np.arange(scenario.n_cases)
    if regime is not None:
        values = correction.regressors(situations.terms(correction, cases, regime), regime)
    else:
        codes = chosen_codes(scenario, situations.alternatives)
        values = situations.terms(correction, cases, codes)
        if correction.name == "dmf":
            values -= values[cases, codes, None]
    names = correction.names(situations.alternatives, regime)
    return pd.DataFrame(values, index=scenario.cases, columns=names)


def correction_terms(
    fit: Fit, data: Any, correction: str, alternative: Any, degree: int | None
) -> Any:
    method, schema = Correction.named(correction, degree), fit.model.schema
    check_correction(fit, method)
    regime = None if alternative is None else schema.find_label(alternative, "alternative")
    question = Question(partial(regressors, method, regime), response=regime is None)
    return by_case(fit.model, fit.full, data, question)
