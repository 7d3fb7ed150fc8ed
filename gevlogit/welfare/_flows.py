"""The joint law of the lump sum T, the choice in the reference state and that on the path.

This is theorem 4, with one addition: where an alternative is attractive from the moment that it
can be afforded, h jumps, and those who switch to it make an atom of their own.

A *view* says which choice is kept: ``"first"`` (the reference state's), ``"second"`` (the path's)
or ``"both"``. Keeping one needs no matrix over pairs of slots.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.welfare._moments import power_tail
from gevlogit.welfare._path import Path
from gevlogit.welfare._quadrature import DERIVATIVE, WEIGHTS, Nodes, integrate
from gevlogit.welfare._span import NEGLIGIBLE, RATIO, Span


@dataclass(frozen=True)
class Flows:
    """The probability of each choice or pair, E[T; that choice], and the former's error by row."""

    mass: Floats
    moment: Floats
    error: Floats


def flows(span: Span, view: str, window: tuple[Floats, Floats] | None = None) -> Flows:
    """Integrate the joint law, over all of T or over a closed interval of it."""
    path = span.path
    n_rows, n_slots = path.reference.shape
    start, stop = window or (np.full(n_rows, -np.inf), np.full(n_rows, np.inf))
    shape = (n_slots, n_slots) if view == "both" else (n_slots,)

    panels = span.panels(np.clip(start, span.low, span.high), np.clip(stop, span.low, span.high))
    integrals = integrate(
        span, panels, lambda nodes: _density(span, nodes, view), math.prod(shape), np.zeros(n_rows)
    )
    mass, moment = (integrals.value[:, k].reshape(n_rows, *shape) for k in (0, 1))
    error = integrals.error[:, 0].max(axis=1)

    points = atoms(span, view, (start, stop))
    mass += points[0]
    moment += points[1]
    for side, end in ((-1, start), (1, stop)):
        rows = np.flatnonzero(span.endless[side] & (side * end > 0) & (start < stop))
        rows = rows[np.isinf(end[rows])]
        if len(rows) and not path.straight:
            far = span.far(rows, side)
            last, nearer = (_keep(_beyond(span, rows, t, side), view) for t in (far, far / RATIO))
            mass[rows] += last
            moment[rows] += power_tail(nearer, last, far.reshape(-1, *[1] * len(shape)), 1)

    if window is None:
        # Atoms, panels and tails together must add up to the shares of the first choices.
        shares = path.kernel.probabilities(path.reference)
        found = mass.sum(axis=2) if view == "both" else mass
        gap = 1 - found.sum(axis=1, keepdims=True) if view == "second" else shares - found
        error = np.maximum(error, np.abs(gap).max(axis=1))
    return Flows(np.maximum(mass, 0), moment, error)


def ordinary(path: Path, before: Floats, after: Floats, tol: float) -> Flows:
    """Transitions between two sets of utilities, with no compensation."""
    result = flows(Span(path.straight_between(before, after), tol), "both")
    # With nothing on offer afterwards there is no second choice, and nothing to add up.
    result.error[(after == -np.inf).all(axis=1)] = 0.0
    return result


def atoms(span: Span, view: str, window: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """The probability that sits at the thresholds within a window, and its first moment."""
    path = span.path
    points = np.sort(span.thresholds, axis=1)
    wanted = np.diff(points, axis=1, prepend=-np.inf) > 0
    wanted &= points >= np.maximum(span.low, window[0])[:, None]
    wanted &= points <= np.minimum(span.high, window[1])[:, None]
    n_rows, n_slots = points.shape
    stay = np.zeros((n_rows, n_slots))
    mass = np.zeros((n_rows, n_slots, n_slots) if view == "both" else stay.shape)
    moment = mass.copy()
    for k in np.flatnonzero(wanted.any(axis=0)):
        rows = np.flatnonzero(wanted[:, k])
        t = points[rows, k]
        thresholds = span.thresholds[rows]
        here, active = thresholds == t[:, None], thresholds < t[:, None]
        utilities = path.utilities(rows, t)
        lower = path.envelope(rows, utilities, active)
        shares = path.kernel.probabilities(lower)
        stay[rows] += shares * here
        if path.straight:
            continue
        leaps = here & (utilities > lower + 1e-9 * path.spread + 1e-12 * np.abs(utilities))
        some = np.flatnonzero(leaps.any(axis=1))
        if len(some):
            upper = np.where(leaps, utilities, lower)[some]
            moved = _switches(span, lower[some], upper, shares[some], ~active[some])
            stay[rows[some]] -= moved.sum(axis=2) * here[some]
            moved = _keep(moved, view)
            mass[rows[some]] += moved
            moment[rows[some]] += (moved.T * t[some]).T

    diagonal: Any = (slice(None), *[np.arange(n_slots)] * (mass.ndim - 1))
    mass[diagonal] += stay
    moment[diagonal] += np.where(np.isfinite(span.thresholds), stay * span.thresholds, 0.0)
    return mass, moment


def _switches(span: Span, lower: Floats, upper: Floats, shares: Floats, waiting: Bools) -> Floats:
    """Who changes choice when h jumps, among those whose first choice is still ``waiting``."""
    path = span.path
    moved = np.zeros((*lower.shape, lower.shape[1]))
    change = np.abs(path.kernel.probabilities(upper) - shares).max(axis=1)
    some = change > NEGLIGIBLE * span.tol
    if some.any():
        moved[some] = ordinary(path, lower[some], upper[some], span.tol).mass
    return moved * (waiting[:, :, None] & ~np.eye(lower.shape[1], dtype=bool))


def _beyond(span: Span, rows: Ints, t: Floats, side: int) -> Floats:
    """The probability past ``t``, by first choice and by the choice that is made at ``t``."""
    path = span.path
    utilities = path.utilities(rows, t)
    active = span.thresholds[rows] <= t[:, None]
    envelope = path.envelope(rows, utilities, active)
    if side > 0:
        return ordinary(path, envelope, utilities, span.tol).mass * ~active[:, :, None]
    return ordinary(path, path.reference[rows], envelope, span.tol).mass * active[:, None]


def _keep(pairs: Floats, view: str) -> Floats:
    return pairs if view == "both" else pairs.sum(axis=2 if view == "first" else 1)


def _density(span: Span, nodes: Nodes, view: str) -> tuple[Floats, Floats]:
    """−∂P_i/∂u_j (h) v_j′ for i not yet active and j active, with v′ from the interpolant."""
    path, h, waiting = span.path, nodes.envelope, ~nodes.active[:, None]
    half = (nodes.panels.right - nodes.panels.left) / 2
    rough = np.flatnonzero((nodes.rounding > 1e-8) & (not path.straight))
    if path.straight:
        slopes = np.broadcast_to(path.slopes[nodes.panels.rows, None] * ~waiting, h.shape)
    else:
        rise = h - h[:, -1:]
        slopes = DERIVATIVE @ np.where(np.isfinite(rise), rise, 0.0) / half[:, None, None]
        slopes[rough] = np.maximum(slopes[rough], 0.0)

    if view == "both":
        density = -path.kernel.jacobian(h) * waiting[..., None] * slopes[:, :, None]
    elif view == "first":
        density = -path.kernel.probability_derivative(h, slopes) * waiting
    else:
        direction = np.broadcast_to(waiting.astype(float), h.shape)
        density = -path.kernel.probability_derivative(h, direction) * slopes

    # The probability that a panel holds is known from its ends, for each first choice or in all.
    ends = path.kernel.probabilities(h[:, [0, -1]]) * waiting
    if view == "second":
        ends = ends.sum(axis=2, keepdims=True)
    start, held = ends[:, 0], ends[:, 0] - ends[:, 1]
    density = density.reshape(*h.shape[:2], held.shape[1], -1)
    found = np.einsum("n,pnij->pi", WEIGHTS, density) * half[:, None]

    # It shows a peak so narrow that it lies between the nodes.
    missed = np.abs(held - found)
    missed[missed <= 0.05 * span.tol * start + 16 * nodes.rounding[:, None] * np.abs(held)] = 0.0
    # And next to a pole, as of ln(y − p), where floating point has too few incomes to give v′, it
    # is all that can be trusted.
    known = (held > 1e-13 * start) & (found > 0)
    density[rough] *= np.where(known, held / found, 1.0)[rough, None, :, None]
    return density.reshape(*h.shape[:2], -1), np.repeat(missed, density.shape[3], axis=1)
