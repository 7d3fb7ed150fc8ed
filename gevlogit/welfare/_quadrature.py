"""Adaptive Clenshaw–Curtis quadrature over the panels of many rows at once.

The rule includes a panel's ends. Between thresholds the tail probability is monotone, so however
sharply it drops, the drop shows at the nodes and the panel is split. A panel's error is estimated
by the last three Chebyshev coefficients of its interpolant.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from gevlogit._types import Bools, Floats, Ints
from gevlogit.welfare._path import EPS
from gevlogit.welfare._span import Panels, Span

_DEGREE = 16
_X = np.sin(np.pi * (np.arange(_DEGREE + 1) / _DEGREE - 0.5))
_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_X, _DEGREE))
WEIGHTS = chebyshev.chebval(1.0, chebyshev.chebint(_COEFFICIENTS, lbnd=-1))
DERIVATIVE = chebyshev.chebvander(_X, _DEGREE - 1) @ chebyshev.chebder(_COEFFICIENTS)
_RULE = np.vstack([WEIGHTS, _COEFFICIENTS[-3:]])

_MAX_DEPTH = 60
_MAX_PANELS = 256
#: Numbers in the arrays of one step, so that they stay in the cache.
_CHUNK = 2**17
#: Integrals of single panels that are held at once.
_HELD = 2**20
#: An integral this much smaller than its row's largest is held to that one's accuracy instead.
_MINOR = 1e-6


@dataclass(frozen=True)
class Nodes:
    """What an integrand is given. Axes are (panel, node, slot), or the first or the outer two."""

    panels: Panels
    utilities: Floats
    envelope: Floats
    active: Bools
    #: The relative error that rounding of incomes and utilities puts on a panel's integral.
    rounding: Floats


#: Gives values (panel, node, component), and what the nodes are known to miss of the integrals.
Integrand = Callable[[Nodes], tuple[Floats, Floats | float]]


@dataclass(frozen=True)
class Integrals:
    """∫ f and ∫ (t − centre) f, with axes (row, which of the two, component of f)."""

    value: Floats
    error: Floats
    #: The same integrals of the absolute values.
    size: Floats


def integrate(
    span: Span, panels: Panels, integrand: Integrand, width: int, centre: Floats
) -> Integrals:
    """Integrate the ``width`` components of a function that keeps its sign within each panel."""
    n_rows = len(centre)
    totals = Integrals(*(np.zeros((n_rows, 2, width)) for _ in range(3)))
    n_groups = 1 + len(panels.rows) * width // _HELD
    if span.path.dense:
        # Each group calls for the utilities of every row, which must not outweigh its integrand.
        n_groups = min(n_groups, 1 + width // span.path.reference.shape[1] // 2)
    cuts = np.searchsorted(panels.rows, np.linspace(0, n_rows, n_groups + 1))
    for start, stop in pairwise(cuts):
        _refine(span, panels.take(np.arange(start, stop)), integrand, centre, totals)
    return totals


def _refine(
    span: Span, panels: Panels, integrand: Integrand, centre: Floats, totals: Integrals
) -> None:
    """Add panels to the totals, halving each until it is within its share of the row's budget."""
    value, error, size = totals.value, totals.error, totals.size
    width = value.shape[2]
    limit = _MAX_PANELS + 2 * np.bincount(panels.rows)
    for depth in range(_MAX_DEPTH + 1):
        if not len(panels.rows):
            break
        parts, errors = _apply_rule(span, panels, integrand, width, centre)
        rows, starts, counts = np.unique(panels.rows, return_index=True, return_counts=True)

        sure = size[rows] + np.add.reduceat(np.maximum(np.abs(parts) - 2 * errors, 0), starts)
        sure = np.maximum(sure, _MINOR * sure.max(axis=2, keepdims=True))
        budget = np.maximum(0.5 * span.tol * sure - error[rows], 0)
        allowed = np.where(
            np.add.reduceat(errors, starts) <= budget, np.inf, budget / (2 * counts[:, None, None])
        )
        allowed[(counts > limit[rows]) | (depth == _MAX_DEPTH)] = np.inf
        split = (errors > np.repeat(allowed, counts, axis=0)).any(axis=(1, 2))

        parts[split] = errors[split] = 0.0
        for total, terms in ((value, parts), (error, errors), (size, np.abs(parts))):
            total[rows] += np.add.reduceat(terms, starts)
        panels = _halve(panels.take(np.flatnonzero(split)))


def _halve(panels: Panels) -> Panels:
    middle = (panels.left + panels.right) / 2
    left = np.column_stack([panels.left, middle]).ravel()
    right = np.column_stack([middle, panels.right]).ravel()
    return Panels(np.repeat(panels.rows, 2), left, right)


def _apply_rule(
    span: Span, panels: Panels, integrand: Integrand, width: int, centre: Floats
) -> tuple[Floats, Floats]:
    """Each panel's two integrals, and their errors where more than rounding."""
    path = span.path
    parts, errors = (np.empty((len(panels.rows), 2, width)) for _ in range(2))
    for which, t, utilities in _sample(span, panels, width):
        some = panels.take(which)
        half = (some.right - some.left) / 2
        active = span.thresholds[some.rows] <= some.left[:, None]
        envelope = path.envelope(some.rows[:, None], utilities, active[:, None])

        top = envelope[:, -1]
        rise = np.where(active & (top > -np.inf), top - envelope[:, 0], 0.0).max(axis=1)
        position = np.abs(some.right) + (path.income + path.step)[some.rows]
        level = np.where(rise > 0, np.abs(top.max(axis=1)) / rise, 0.0)
        rounding = 64 * EPS * (position / half + 2 * level)

        f, missed = integrand(Nodes(some, utilities, envelope, active, rounding))
        for k, terms in enumerate((f, f * (t - centre[some.rows, None])[..., None])):
            sums = np.tensordot(_RULE, terms, (1, 1)) * half[:, None]
            error = np.abs(sums[1:]).sum(axis=0)
            error[error <= rounding[:, None] * np.abs(sums[0])] = 0.0
            parts[which, k], errors[which, k] = sums[0], error
        errors[which, 0] += missed
    return parts, errors


def _sample(span: Span, panels: Panels, width: int) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Yield the numbers of some panels, their nodes, and the utilities there."""
    path = span.path
    n_slots = path.reference.shape[1]
    chunk = max(1, _CHUNK // (len(_X) * max(width, n_slots)))
    for which in path.batches(panels.rows, len(_X)):
        left, right = panels.left[which, None], panels.right[which, None]
        t = left + (right - left) * (_X + 1) / 2
        t[:, -1:] = right
        utilities = path.utilities(np.repeat(panels.rows[which], len(_X)), t.ravel())
        utilities = utilities.reshape(len(which), len(_X), n_slots)
        for first in range(0, len(which), chunk):
            path.tick()
            part = slice(first, first + chunk)
            yield which[part], t[part], utilities[part]
