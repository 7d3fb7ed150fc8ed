"""The mean effect of one regime in place of another: on everyone, and on each one's choosers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, name_cases, show
from gevlogit._findings import Finding, Note
from gevlogit._types import Bools, Floats, Ints
from gevlogit.selection._choice_sets import ChoiceSets
from gevlogit.selection._first_stage import Population
from gevlogit.selection._fit import OutcomeFit
from gevlogit.selection._means import Means, mean_for_anyone
from gevlogit.selection._model import OutcomeModel
from gevlogit.selection._predict import design_for_all, read_population, under_regimes
from gevlogit.selection._spread import Move, moved

NAMES = ("ATE", "ATT", "ATU")
#: From the coefficients, each case's effect; with the cases and their weights.
_Group = tuple[Callable[[Floats], Floats], Ints, Floats]


@dataclass(frozen=True)
class TreatmentEffects:
    estimate: pd.Series
    errors: Floats
    notes: list[Note]


@dataclass(frozen=True)
class _Comparison:
    model: OutcomeModel
    #: The two regimes, as positions among the fitted ones, and their designs for every case.
    regimes: list[int]
    designs: list[Floats]
    people: Population
    usable: Bools
    #: Of the two regimes, those whose choosers have an effect.
    choices: list[int]

    def _gap(self, cases: Ints, means: list[Any]) -> Callable[[Floats], Floats]:
        designs, positions = [x[cases] for x in self.designs], self.model.positions[self.regimes]

        def gap(coefficients: Floats) -> Floats:
            treated, untreated = (
                mean(x @ own[: x.shape[1]], own[x.shape[1] :])
                for mean, x, own in zip(means, designs, coefficients[positions], strict=True)
            )
            return treated - untreated

        return gap

    def _choosers(self, sets: ChoiceSets, choice: int) -> _Group:
        """Those seen to choose an alternative, or else every case, by its chance of doing so."""
        people, cases = self.people, np.flatnonzero(self.usable)
        if people.chosen is None:
            cases = cases[sets.holding(cases, choice).any(axis=1)]
            weights = people.weights[cases] * np.exp(sets.log_shares(cases, choice))
        else:
            cases = cases[people.chosen[cases] == choice]
            weights = people.weights[cases]
        means = Means(self.model, sets, cases)
        given = [means.given(self.model.codes[k], choice) for k in self.regimes]
        return self._gap(cases, given), cases, weights

    def groups(self, move: Move) -> list[_Group]:
        cases, sets = np.flatnonzero(self.usable), moved(self.people.sets, move)
        anyone = self._gap(cases, [partial(mean_for_anyone, self.model)] * 2)
        everyone = anyone, cases, self.people.weights[cases]
        return [everyone, *(self._choosers(sets, choice) for choice in self.choices)]


def _averages(groups: list[_Group], coefficients: Floats, multipliers: Any = None) -> Floats:
    return np.array(
        [
            np.average(
                gap(coefficients),
                weights=weights * (1 if multipliers is None else multipliers[cases]),
            )
            for gap, cases, weights in groups
        ]
    )


def _own_parts(groups: list[_Group], coefficients: Floats, n_cases: int) -> Floats:
    """What each case adds to each mean by being in the sample."""
    own = np.zeros((n_cases, len(groups)))
    for k, (gap, cases, weights) in enumerate(groups):
        each, shares = gap(coefficients), weights / weights.sum()
        own[cases, k] = shares * (each - shares @ each)
    return own


def _errors(fit: OutcomeFit, comparison: _Comparison, here: list[_Group], sampled: bool) -> Floats:
    """``sampled`` says whether the cases are the fit's own, which add an error of their own."""
    errors, spread = fit.standard_errors, fit.standard_errors.spread
    if spread.draws is not None:
        samples = spread.multipliers(fit.model.first.observed) if sampled else repeat(None)
        values = [
            _averages(comparison.groups(move), coefficients, next(samples))
            for move, coefficients in spread.resampled()
        ]
        return np.std(values, axis=0, ddof=1)
    own = _own_parts(here, fit.coefficients, len(comparison.usable)) if sampled else None
    deviations = errors.deviations(
        lambda move: partial(_averages, here if move is None else comparison.groups(move)), own
    )
    return np.linalg.norm(deviations, axis=0)


def _regimes(fit: OutcomeFit, treated: Any, untreated: Any) -> list[int]:
    if fit.model.correction.name == "dahl":
        raise ValueError(
            "Dahl's correction does not identify the intercepts, and so none of ATE, ATT and ATU. "
            "Use another correction."
        )
    regimes = [fit.find_regime(label) for label in (treated, untreated)]
    if regimes[0] == regimes[1]:
        raise ValueError(f"treated and untreated are both {show(treated)}. Name two regimes.")
    return regimes


def _identified(
    model: OutcomeModel, people: Population, usable: Bools, codes: list[int]
) -> tuple[list[int], list[str]]:
    """Which of the two regimes' choosers have an effect, and why any do not."""
    sets = people.sets
    if not model.correction.uses_shocks and (len(sets.alternatives) > 2 or sets.repeated.any()):
        return [], [
            "Lee's correction does not tell the other alternatives apart, so it identifies ATE, "
            "and not ATT or ATU, which are NaN. For those, use correction='dmf1' by two steps."
        ]
    choices, doubts, cases = [], [], np.flatnonzero(usable)
    for name, code in zip(NAMES[1:], codes, strict=True):
        some = sets.holding(cases, code) if people.chosen is None else people.chosen[cases] == code
        if some.any():
            choices.append(code)
        else:
            verb = "is offered" if people.chosen is None else "chose"
            doubts.append(f"{name} is NaN: no case here {verb} {show(model.first.labels[code])}.")
    return choices, doubts


def _usable(designs: list[Floats], people: Population) -> tuple[Bools, list[Note]]:
    """The cases with weight and with both regimes' regressors, and a note if some lack those."""
    weighted, complete = people.weights > 0, ~np.isnan(np.hstack(designs)).any(axis=1)
    if not (weighted & complete).any():
        raise DataError("No case has the outcome's regressors under both regimes. Fill them in.")
    lost = weighted & ~complete
    if not lost.any():
        return weighted, []
    note = (
        f"The effects leave out {lost.sum():,} of {weighted.sum():,} cases, whose regressors are "
        "missing under a regime, or outside the levels or a spline's bounds among the selected."
    )
    finding = Finding("cases dropped", note).warn(f"See {name_cases(people.ids.used[lost])}.")
    return weighted & complete, [finding]


def _notes(fit: OutcomeFit, labels: list[Any], people: Population, own_data: bool) -> list[Note]:
    treated, untreated = map(show, labels)
    notes = [
        f"Each is the mean of {fit.model.outcome.name} under {treated} less that under "
        f"{untreated}: ATE for everyone, ATT for those who choose {treated}, and ATU for those "
        f"who choose {untreated}.",
        f"Standard errors allow for both stages, by the {fit.cov_type} covariance, and "
        + ("for the sampling of the cases." if own_data else "take the table's cases as fixed."),
    ]
    if people.chosen is None:
        notes.append("The table holds no choices, so each case counts by its chance of each one.")
    return [*notes, *fit.notes]


def treatment_effects(
    fit: OutcomeFit, treated: Any, untreated: Any, data: Any, selection_data: Any, weights: Any
) -> TreatmentEffects:
    model, regimes = fit.model, _regimes(fit, treated, untreated)
    codes = [model.codes[k] for k in regimes]
    labels = [model.first.labels[code] for code in codes]
    outcomes, people = read_population(model, data, selection_data, weights)
    outcomes = under_regimes(model, outcomes, codes, data, selection_data)
    designs = [design_for_all(model, outcomes, k, strict=data is not None) for k in labels]
    usable, notes = _usable(designs, people)
    choices, doubts = _identified(model, people, usable, codes)
    pinned = fit.maximum is None or fit.maximum.pinned
    if not pinned:
        doubts.append("The data do not pin down every estimate, so the effects have no errors.")
    notes += [Finding("undefined", note).warn() for note in doubts]
    comparison = _Comparison(model, regimes, designs, people, usable, choices)
    here, own_data = comparison.groups(None), data is None and selection_data is None
    found, shown = np.full((2, len(NAMES)), np.nan), [True, *(code in choices for code in codes)]
    found[0, shown] = _averages(here, fit.coefficients)
    if pinned:
        found[1, shown] = _errors(fit, comparison, here, own_data)
    estimate = pd.Series(found[0], index=pd.Index(NAMES), name=model.outcome.name)
    return TreatmentEffects(estimate, found[1], [*_notes(fit, labels, people, own_data), *notes])
