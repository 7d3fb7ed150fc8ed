"""How the state in an older file becomes today's.

A step sees plain saved state, by the keys of its own format, and never today's classes.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from gevlogit._findings import Finding
from gevlogit._types import State


def _null_has_changed(parameters: State) -> bool:
    """Tell whether the model fixes a value that format 1 left out of its null model."""
    kinds, names, fixed = parameters["kinds"], parameters["names"], parameters["fixed"]
    scale = fixed.get(parameters["overall"])
    given = [k for k, value in fixed.items() if value and names[k] and kinds[k] != "weight"]
    if scale is None:
        return any(names[k].startswith(("Intercept[", "const[")) for k in given)
    fixes_log_mean = any(k in fixed for k in parameters["log_means"])
    return fixes_log_mean or any(kinds[k] != "scale" or fixed[k] != scale for k in given)


def _correct_fit(state: State) -> State:
    """Mend two wrong numbers of format 1: the null likelihood, and errors under sample weights."""
    model, estimates = state["model"], dict(state["estimates"])
    if _null_has_changed(model["parameters"]):
        # It is worked out again if the data were saved, and is otherwise unknown.
        estimates["llnull"] = math.nan if model["table"] is None else None
    weighted = model["spec"]["roles"]["sample_weights"] is not None
    if weighted and estimates["cov_type"] in ("nonrobust", "opg"):
        mean_weight = model["tally"]["weight"] / model["tally"]["nobs"]
        note = (
            f"cov_type={estimates['cov_type']!r} is not valid with sample weights. Its errors have "
            "been rescaled to weights with a mean of 1. Fit again without cov_type for valid ones."
        )
        estimates.update(
            root=estimates["root"] * math.sqrt(mean_weight),
            notes=[*estimates["notes"], note],
            cautions=[note],
        )
    return {**state, "estimates": estimates}


def _split_deviations(state: State) -> State:
    """Part the deviations of welfare's mean and shares, which format 1 kept in one array."""
    answers = dict(state["answers"])
    if "deviations" in answers:
        answers["deviations"] = list(answers["deviations"].swapaxes(0, 1))
    return {**state, "answers": answers}


def _record_first_stage_verdict(state: State) -> State:
    """Make a finding of format 2's note that a first stage had not converged."""
    verdict = "The first stage is not at a clear maximum"
    notes = [
        Finding("not converged", note) if str(note).startswith(verdict) else note
        for note in state["estimates"]["notes"]
    ]
    return {**state, "estimates": {**state["estimates"], "notes": notes}}


#: By an object's kind and a format, the step that takes its state to the next format. A new field
#: with a default needs no step.
MIGRATIONS: dict[tuple[str, int], Callable[[State], State]] = {
    ("choice", 1): _correct_fit,
    ("welfare", 1): _split_deviations,
    ("selection", 2): _record_first_stage_verdict,
}


def migrate(kind: str, state: State, written: int, current: int) -> State:
    """Take an object's state from the format it was ``written`` in to the ``current`` one.

    Objects nested in the state are already rebuilt.
    """
    for number in range(written, current):
        if (kind, number) in MIGRATIONS:
            state = MIGRATIONS[kind, number](state)
    return state
