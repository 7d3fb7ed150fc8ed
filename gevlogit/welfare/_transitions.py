"""The joint law of the lump sum T, the choice in the reference state and the compensated one.

This is theorem 4, with one addition: where an alternative is attractive from the moment that it
can be afforded, h jumps, and those who switch to it make an atom of their own.

A *view* says which choice is kept: ``"first"`` (the reference state's), ``"second"`` (the
compensated one) or ``"both"``. Keeping one needs no matrix over pairs of slots.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from gevlogit._limits import check_cells
from gevlogit._types import Bools, Floats, Ints
from gevlogit.shocks._arrays import COPIES, lots
from gevlogit.welfare._integrals import RULE, Nodes, integrate
from gevlogit.welfare._moments import power_tail
from gevlogit.welfare._thresholds import NEGLIGIBLE, RATIO, Thresholds
from gevlogit.welfare._utility import IndirectUtility, slots_last

Window = tuple[Floats, Floats]


@dataclass(frozen=True)
class Transitions:
    """The probability of each choice or pair, E[T; that choice], and the former's error by row."""

    mass: Floats
    moment: Floats
    error: Floats


def compensated(thresholds: Thresholds, view: str, window: Window | None = None) -> Transitions:
    """Integrate the joint law, over all of T or over a closed interval of it."""
    utility, low, high = thresholds.utility, thresholds.low, thresholds.high
    n_slots, n_rows = thresholds.values.shape
    start, stop = window or (np.full(n_rows, -np.inf), np.full(n_rows, np.inf))
    shape = (n_slots, n_slots) if view == "both" else (n_slots,)
    if view == "both":
        # Each row has a probability and a moment, and each point of a panel a density.
        held = COPIES * (2 * n_rows + len(RULE.points))
        check_cells(
            "The work on pairs of choices", (held, *shape), "Use fewer alternatives or draws."
        )

    panels = thresholds.panels(np.clip(start, low, high), np.clip(stop, low, high))
    density = partial(_density, thresholds, view)
    integrals = integrate(thresholds, panels, density, math.prod(shape), np.zeros(n_rows))
    mass, moment = integrals.value.reshape(2, *shape, n_rows)
    error = integrals.error[0].max(axis=0)

    points = atoms(thresholds, view, (start, stop))
    mass += points[0]
    moment += points[1]
    for side, end in ((-1, start), (1, stop)):
        endless = thresholds.endless[side] & (side * end == np.inf) & (start < stop)
        for rows in _in_lots(utility, np.flatnonzero(endless & (not utility.is_linear))):
            far = thresholds.far(rows, side)
            last, nearer = (
                _keep(_beyond(thresholds, rows, t, side), view) for t in (far, far / RATIO)
            )
            mass[..., rows] += utility.mix(last, rows)
            moment[..., rows] += utility.mix(power_tail(nearer, last, far[:, None], 1), rows)

    if window is None:
        # Atoms, panels and tails together must add up to the shares of the first choices.
        shares = utility.mix(utility.probabilities(utility.reference))
        found = mass.sum(axis=1) if view == "both" else mass
        gap = 1 - found.sum(axis=0, keepdims=True) if view == "second" else shares - found
        error = np.maximum(error, np.abs(gap).max(axis=0))
    return Transitions(np.maximum(mass, 0), moment, error)


def ordinary(
    utility: IndirectUtility, before: Floats, after: Floats, tol: float
) -> tuple[Floats, Floats]:
    """Transitions (slot, slot, ...) between utilities (slot, ...) with no compensation; errors."""
    found = compensated(Thresholds(utility.linear_between(before, after), tol), "both")
    # With nothing on offer afterwards there is no second choice, and nothing to add up.
    error = np.where((after == -np.inf).all(axis=0), 0.0, found.error.reshape(after.shape[1:]))
    return found.mass.reshape(len(after), *after.shape), error


def atoms(thresholds: Thresholds, view: str, window: Window) -> tuple[Floats, Floats]:
    """The probability that sits at the thresholds within a window, and its first moment."""
    utility, values = thresholds.utility, thresholds.values
    stay = np.zeros(values.shape)
    mass = np.zeros((len(values), *values.shape) if view == "both" else values.shape)
    moment = mass.copy()
    for rows, t in thresholds.distinct(*window):
        here, active = values[:, rows] == t, values[:, rows] < t
        utilities = utility.at(rows, t)
        lower = utility.envelope(rows, utilities, active)
        shares = utility.probabilities(lower)
        stay[:, rows] += utility.mix(shares, rows) * here
        if utility.is_linear:
            continue
        leaps = here[..., None] & is_leap(utility, lower, utilities)
        for k in _in_lots(utility, np.flatnonzero(leaps.any(axis=(0, 2)))):
            upper = np.where(leaps, utilities, lower)[:, k]
            moved = _switches(thresholds, lower[:, k], upper, shares[:, k], ~active[:, k])
            moved = utility.mix(moved, rows[k])
            stay[:, rows[k]] -= moved.sum(axis=1) * here[:, k]
            mass[..., rows[k]] += _keep(moved, view)
            moment[..., rows[k]] += _keep(moved, view) * t[k]

    diagonal = (np.arange(len(values)),) * (mass.ndim - 1)
    mass[diagonal] += stay
    moment[diagonal] += np.where(np.isfinite(values), stay * values, 0.0)
    return mass, moment


def _in_lots(utility: IndirectUtility, rows: Ints) -> list[Ints]:
    """As many rows at a time as can have a matrix over pairs of slots for each draw."""
    return [rows[some] for some in lots(len(rows), utility.n_slots**2 * utility.n_draws)]


def is_leap(utility: IndirectUtility, reference: Floats, at_threshold: Floats) -> Bools:
    """Whether a slot is already better than its reference when it becomes affordable."""
    return at_threshold > reference + 1e-9 * utility.spread + 1e-12 * np.abs(at_threshold)


def _switches(
    thresholds: Thresholds, lower: Floats, upper: Floats, shares: Floats, waiting: Bools
) -> Floats:
    """Who changes choice when h jumps, among those whose first choice is still ``waiting``."""
    utility, tol = thresholds.utility, thresholds.tol
    moved = np.zeros((len(lower), *lower.shape))
    some = np.abs(utility.probabilities(upper) - shares).max(axis=0) > NEGLIGIBLE * tol
    if some.any():
        moved[:, :, some] = ordinary(utility, lower[:, some], upper[:, some], tol)[0]
    return moved * (waiting[:, None] & ~np.eye(len(lower), dtype=bool)[..., None])[..., None]


def _beyond(thresholds: Thresholds, rows: Ints, t: Floats, side: int) -> Floats:
    """By draw, the probability past ``t``, by first choice and by the choice made at ``t``."""
    utility, active = thresholds.utility, thresholds.passed(rows, t)
    utilities = utility.at(rows, t)
    h = utility.envelope(rows, utilities, active)
    if side > 0:
        return ordinary(utility, h, utilities, thresholds.tol)[0] * ~active[:, None, :, None]
    return ordinary(utility, utility.reference[:, rows], h, thresholds.tol)[0] * active[..., None]


def _keep(pairs: Floats, view: str) -> Floats:
    return pairs if view == "both" else pairs.sum(axis=1 if view == "first" else 0)


def switching_rates(
    utility: IndirectUtility, view: str, rows: Ints, h: Floats, slopes: Floats, waiting: Bools
) -> Floats:
    """−∂P_i/∂u_j (h) v_j′ for i still ``waiting``, as (first choice or 1, second or 1, ..., row).

    The ``slopes`` v′ are zero in the slots that are not active.
    """

    def derivative(direction: Floats) -> Floats:
        found = utility.shocks.probability_derivative(slots_last(h), slots_last(direction))
        return np.moveaxis(found, -1, 0)

    if view == "both":
        weights = utility.weights[rows]
        weighted = np.where(weights > 0, slopes * -weights, 0.0)
        rates = 0.0
        for draws in lots(utility.n_draws, utility.n_slots * h[..., 0].size):
            jacobian = utility.shocks.jacobian(slots_last(h[..., draws]))
            rates += np.einsum("...dij,j...d->ij...", jacobian, weighted[..., draws])
        return rates * waiting[:, None]
    if view == "first":
        return (-utility.mix(derivative(slopes), rows) * waiting)[:, None]
    return -utility.mix(derivative(1.0 * waiting[..., None]) * slopes, rows)[None]


def _density(thresholds: Thresholds, view: str, nodes: Nodes) -> tuple[Floats, Floats]:
    """The switching rates at the points of some panels, with v′ from the interpolant."""
    utility, h, rows = thresholds.utility, nodes.envelope, nodes.panels.owner
    waiting, length = ~nodes.active[:, None], nodes.panels.right - nodes.panels.left
    rough = np.flatnonzero((nodes.rounding > 1e-8) & (not utility.is_linear))
    if utility.is_linear:
        slopes = utility.slopes[:, None, rows] * ~waiting[..., None]
    else:
        rise = h - h[:, -1:]
        rise = np.where(np.isfinite(rise), rise, 0.0).reshape(*h.shape[:2], -1)
        slopes = (RULE.derivative @ rise).reshape(h.shape) / length[:, None]
        slopes[:, :, rough] = np.maximum(slopes[:, :, rough], 0.0)

    density = switching_rates(utility, view, rows, h, slopes, waiting)

    # The probability that a panel holds is known from its ends, for each first choice or in all.
    ends = utility.mix(utility.probabilities(h.take([0, -1], axis=1)), rows) * waiting
    if view == "second":
        ends = ends.sum(axis=0, keepdims=True)
    start, held = ends[:, 0], ends[:, 0] - ends[:, 1]
    found = RULE.weights @ density.sum(axis=1) * length

    # It shows a peak so narrow that it lies between the points.
    missed = np.abs(held - found)
    missed[missed <= 0.05 * thresholds.tol * start + 16 * nodes.rounding * np.abs(held)] = 0.0
    # And next to a pole, as of ln(y − p), where floating point has too few incomes to give v′, it
    # is all that can be trusted.
    known = (held > 1e-13 * start) & (found > 0)
    density[..., rough] *= np.where(known, held / found, 1.0)[:, None, None, rough]
    return density.reshape(-1, *density.shape[2:]), np.repeat(missed, density.shape[1], axis=0)
