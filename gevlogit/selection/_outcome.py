"""Outcomes that least squares fits, but perhaps not as the user meant."""

from __future__ import annotations

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import first_few, warn
from gevlogit._types import Floats
from gevlogit.data._formula._factor import Factor
from gevlogit.data._formula._parse import split_outside
from gevlogit.selection._sample import Regime


def _has_two_values(y: Floats) -> bool:
    return bool(np.all((y == y.min()) | (y == y.max())))


def misreadings(outcome: Factor, regimes: list[Regime]) -> list[str]:
    """Warn of them, and return the notes."""
    name, notes = outcome.name, []
    binary = [regime.label for regime in regimes if _has_two_values(regime.y)]
    if binary:
        where = f" under {first_few(binary)}" * (len(binary) < len(regimes))
        notes.append(
            f"{name} takes only two values{where}, so this is a linear probability model, and not "
            "a probit with selection. Its coefficients are changes in the outcome's mean, its "
            "predictions may lie outside those values, and sigma and rho are not a probit's."
        )
    elif outcome.categorical:
        notes.append(
            f"The outcome {name} is fitted as a number by least squares, and not as categories. "
            "If that is meant, remove C(); otherwise fit each category as a 0/1 outcome."
        )
    if len(outcome.columns) > 1 and len(split_outside(name, "+")) > 1:
        notes.append(
            f"The outcome is the sum {name}, and not several outcomes or counts of successes and "
            f"failures. If the sum is meant, write I({name})."
        )
    for note in notes:
        warn(note, ValueWarning)
    return notes
