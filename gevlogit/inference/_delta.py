"""The delta method.

A statistic is given some directions, each a change in the full vector. It returns a *jet*: its
value and then its derivative along each direction, stacked on the first axis.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from gevlogit._errors import first_few
from gevlogit._findings import Finding, Note
from gevlogit._progress import Progress
from gevlogit._types import Bools, Floats
from gevlogit.estimation._fit import Fit
from gevlogit.inference._doubts import doubts, warn_if_unsound

Statistic = Callable[[Floats], Floats]

#: Directions are taken in lots, so that a jet stays within this many numbers and directions.
_JET_CELLS, _MOST_DIRECTIONS = 2**24, 32
#: A step in standard errors, so that it suits parameters in any units.
_STEP = 1e-3


def loose_parameters(fit: Fit) -> Bools:
    """The estimated parameters that the data do not pin down, whose variance ``root`` omits."""
    parameters = fit.parameters
    loose = fit.undefined & ~np.isin(parameters.free, fit.held)
    weights = parameters.are("weight")
    # A weight is also pinned when the others of its simplex are on their bounds.
    return loose & ~(weights[parameters.free] & weights[fit.held].any())


def error_notes(fit: Fit) -> list[Note]:
    """Notes for the standard errors of an effect, with a warning if the fit calls for one."""
    notes: list[Note] = [
        f"Standard errors are by the delta method, from the {fit.cov_type} covariance."
    ]
    # A weight that ended only next to its bound keeps its variance.
    varies = fit.parameters.are("weight") & (np.linalg.norm(fit.full_root, axis=1) > 1e-10)
    if known := [k for k in fit.held if not varies[k]]:
        held = first_few(fit.parameters.labels(known))
        notes.append(f"They treat {held}, which ended on a bound, as known.")
    loose = loose_parameters(fit)
    if loose.any():
        text = (
            f"The data do not pin down {first_few(fit.params.index[loose])}, so effects that "
            "depend on it have no standard error."
        )
        notes.append(Finding("undefined", text).warn())
    else:
        warn_if_unsound(fit)
    return notes + doubts(fit)


def propagate(
    fit: Fit, statistic: Statistic, size: int, progress: bool | None
) -> tuple[Floats, Floats]:
    """A statistic of about ``size`` numbers at the estimates, and its standard errors."""
    directions = fit.full_root.T
    lot = int(np.clip(_JET_CELLS // size, 1, _MOST_DIRECTIONS))
    starts = range(0, max(len(directions), 1), lot)
    variance: Any = 0.0
    with Progress("Standard errors", len(starts), progress) as bar:
        for start in starts:
            jet = statistic(directions[start : start + lot])
            variance = variance + np.einsum("d...,d...->...", jet[1:], jet[1:])
            bar.advance()
    estimate = jet[0].copy()
    unknown = np.isnan(estimate) | depends_on_loose(fit, statistic)
    errors = np.sqrt(variance)
    if fit.calibration:
        # What the targets pin down is left with an error of mere rounding.
        errors = np.where(errors < 1e-11 * np.abs(estimate), 0.0, errors)
    return estimate, np.where(unknown, np.nan, errors)


def depends_on_loose(fit: Fit, statistic: Statistic) -> Any:
    """Which of a statistic's entries move with a parameter that the data do not pin down."""
    params, found = fit.params.to_numpy(), False
    for k in np.flatnonzero(loose_parameters(fit)):
        value, slope = statistic(fit.parameters.affine[1][None, :, k] * (abs(params[k]) or 1.0))
        found = found | (np.abs(slope) > 1e-5 * np.abs(value))
    return found


def by_differences(
    fit: Fit,
    function: Callable[[Floats], Floats],
    directions: Floats,
    progress: bool | None = False,
    steep: bool = False,
) -> Floats:
    """The jet of a function of the full vector, by central differences.

    A ``steep`` function bends within a small part of a standard error, and takes shorter steps.
    """
    size = _STEP / 100 if steep else _STEP
    full, jet = fit.full, [function(fit.full)]
    positive = fit.parameters.are("scale") & (full > 0)
    with Progress("Standard errors", len(directions), progress) as bar:
        for direction in directions:
            step = size / np.abs(direction[positive] / full[positive]).max(initial=1.0)
            above, below = (function(full + h * direction) for h in (step, -step))
            jet.append((above - below) / (2 * step))
            bar.advance()
    return np.array(jet)
