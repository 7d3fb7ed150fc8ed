"""Integrals over the lump sum, for many rows at once.

The rule includes a panel's ends. Between thresholds the tail probability is monotone, so however
sharply it drops, the drop shows at the points and the panel is halved.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.shocks._arrays import MOST_AT_ONCE
from gevlogit.shocks._quadrature import Panels, Rule, refine
from gevlogit.welfare._thresholds import Thresholds
from gevlogit.welfare._utility import EPS

RULE = Rule(17)
_MOST_HALVED = 128
#: Numbers in the arrays of one step, so that they stay in the cache.
_CHUNK = 2**17
#: Integrals of single panels that are held at once.
_HELD = 2**20
#: An integral this much smaller than its row's largest is held to that one's accuracy instead.
_MINOR = 1e-6


@dataclass(frozen=True)
class Nodes:
    """What an integrand is given. Utilities have the axes (slot, point, panel, draw)."""

    panels: Panels
    #: (point, panel).
    t: Floats
    utilities: Floats
    envelope: Floats
    #: (slot, panel).
    active: Bools
    #: The relative error that rounding of incomes and utilities puts on a panel's integral.
    rounding: Floats


#: Gives values (component, point, panel), and what the points are known to miss of the integrals.
Integrand = Callable[[Nodes], tuple[Floats, Floats | float]]


@dataclass(frozen=True)
class Integrals:
    """∫ f and ∫ (t − centre) f, with axes (which of the two, component of f, row)."""

    value: Floats
    error: Floats
    #: The same integrals of the absolute values.
    size: Floats
    #: The panels that it took, in groups of rows.
    panels: list[Panels]


class _Parts(NamedTuple):
    """Each panel's integrals, and their errors where more than rounding."""

    value: Floats
    error: Floats


def integrate(
    thresholds: Thresholds, panels: Panels, integrand: Integrand, width: int, centre: Floats
) -> Integrals:
    """Integrate the ``width`` components of a function that keeps its sign within each panel."""
    n_rows, utility = len(centre), thresholds.utility
    totals, refined = np.zeros((3, 2, width, n_rows)), []
    n_groups = 1 + len(panels) * width // _HELD
    if utility.dense:
        # Each group calls for the utilities of every row, which must not outweigh its integrand.
        n_groups = min(n_groups, 1 + width // utility.n_slots // 2)
    most = _MOST_HALVED + np.bincount(panels.owner).max(initial=0)
    sample = partial(_apply_rule, thresholds, integrand, width, centre)
    for start, stop in pairwise(
        np.searchsorted(panels.owner, np.linspace(0, n_rows, n_groups + 1))
    ):
        # With many alternatives even a few rows have too many panels. Each part then takes every
        # so many of them, and so spans the range as the whole does.
        n_parts = math.ceil((stop - start) * width / max(MOST_AT_ONCE, 4 * utility.current.size))
        for first in range(start, min(start + n_parts, stop)):
            group = panels.take(slice(first, stop, n_parts))
            group, parts = refine(group, sample, _relative_errors, thresholds.tol / 2, most)
            for total, terms in zip(totals, (*parts, np.abs(parts.value)), strict=True):
                total += group.by_owner(terms, n_rows)
            refined.append(group)
    return Integrals(totals[0], totals[1], totals[2], refined)


def nodes_of(
    thresholds: Thresholds, panels: Panels, width: int, size: int = _CHUNK
) -> Iterator[tuple[Ints, Nodes]]:
    """The numbers of some panels at a time, and the utilities at their points."""
    utility, n_points = thresholds.utility, len(RULE.points)
    chunk = max(1, size // (n_points * max(width, utility.n_slots) * utility.n_draws))
    for which in utility.batches(panels.owner, n_points):
        left, right = panels.left[which], panels.right[which]
        t = left + (right - left) * RULE.points[:, None]
        t[-1] = right
        utilities = utility.at(np.tile(panels.owner[which], n_points), t.ravel())
        utilities = utilities.reshape(utility.n_slots, n_points, len(which), -1)
        for first in range(0, len(which), chunk):
            utility.tick()
            part = slice(first, first + chunk)
            some = panels.take(which[part])
            yield which[part], _nodes(thresholds, some, t[:, part], utilities[:, :, part])


def _nodes(thresholds: Thresholds, panels: Panels, t: Floats, utilities: Floats) -> Nodes:
    utility, rows = thresholds.utility, panels.owner
    active = thresholds.passed(rows, panels.left)
    envelope = utility.envelope(rows, utilities, active)
    top = envelope[:, -1]
    rise = np.where(active[..., None] & (top > -np.inf), top - envelope[:, 0], 0.0).max(axis=0)
    rise, level = utility.mix(np.array([rise, np.abs(top.max(axis=0))]), rows)
    position = np.abs(panels.right) + utility.income[rows] + utility.step[rows]
    rounding = position / (panels.right - panels.left) + np.where(rise > 0, level / rise, 0.0)
    return Nodes(panels, t, utilities, envelope, active, 128 * EPS * rounding)


def _apply_rule(
    thresholds: Thresholds, integrand: Integrand, width: int, centre: Floats, panels: Panels
) -> _Parts:
    parts = _Parts(np.empty((2, width, len(panels))), np.empty((2, width, len(panels))))
    for which, nodes in nodes_of(thresholds, panels, width):
        f, missed = integrand(nodes)
        length = nodes.panels.right - nodes.panels.left
        for k, terms in enumerate((f, f * (nodes.t - centre[nodes.panels.owner]))):
            value, error = length * (RULE.weights @ terms), length / 4 * RULE.error(terms)
            error[error <= nodes.rounding * np.abs(value)] = 0.0
            parts.value[k][:, which] = value
            parts.error[k][:, which] = error if k else error + missed
    return parts


def _relative_errors(panels: Panels, parts: _Parts) -> Floats:
    """Each panel's greatest error, against what its row's integral is sure to reach."""
    sure = panels.owners_total(np.maximum(np.abs(parts.value) - 2 * parts.error, 0))
    sure = np.maximum(sure, _MINOR * sure.max(axis=1, keepdims=True))
    return np.fmax.reduce(parts.error / sure, axis=(0, 1), initial=0.0)
