"""The mean of every shock given the choice, under any graph of nests.

Given that s wins, ``max utility − ε_j`` is the utility at which j would have tied with s. It
exceeds x with probability ``R(x) = P_s(x) / P_s(u_j)``, where ``P_s(x)`` is the probability of s
when j's utility is raised to x. So

    E[ε_j | s] = S − u_j − ∫ R(x) dx,    over x > u_j.

Only the nests above j move with x. Each bends R once, over a width near its scale, where j
overtakes the nest's other members. Gauss–Legendre points that spread geometrically away from every
bend resolve scales of any size.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from gevlogit._types import Floats, Ints
from gevlogit.shocks._nest_graph import NestParameters, soft_maximum
from gevlogit.shocks._nest_pass import NestPass
from gevlogit.shocks._quadrature import gauss_legendre

#: Beyond this many root scales from every bend, R is within exp(−27) = 2e-12 of 0 or 1.
_REACH = 27.0
#: The points in every stretch of the integral.
_BASE_POINTS = 5
#: The further points for each factor of e by which a stretch is longer than a bend is wide.
_POINTS_PER_FOLD = 3.5
#: The points of all the cases that are evaluated together, which then stay in the cache.
_POINTS_AT_ONCE = 1 << 14


def means_given(nest_pass: NestPass, chosen: Ints) -> Floats:
    """Return ``E[ε_j | chosen]`` as (J, case), given each case's chosen position."""
    parameters, u, values = nest_pass.parameters, nest_pass.u, nest_pass.inclusive_values
    routes = nest_pass.routes() * (parameters.graph.edge_leaf[:, None] == chosen)
    # The chance that the winner is reached directly from each nest, as (nest, case).
    arrivals = np.array([routes[edges].sum(axis=0) for edges in parameters.graph.leaf_edges])
    solo = parameters.solo_values()
    tying = u.copy()
    for j in range(len(u)):
        lost = np.flatnonzero(chosen != j)
        if lost.size:
            above = _NestsAbove(parameters, j, solo[:, j], u[:, lost], values[:, lost])
            tying[j, lost] = above.mean_tying_utility(arrivals[:, lost])
    return values[-1] - tying + parameters.delta * np.euler_gamma


class _NestsAbove:
    """The nests above alternative j, as functions of its utility alone.

    ``solo`` (nest,) holds the inclusive values with only j on offer, which are −∞ for the other
    nests. ``u`` (J, case) and ``values`` (nest, case) are the utilities and inclusive values as
    they stand.
    """

    def __init__(
        self, parameters: NestParameters, j: int, solo: Floats, u: Floats, values: Floats
    ) -> None:
        graph = parameters.graph
        self.parameters, self.solo, self.utility = parameters, solo, u[j]
        above = solo > -np.inf
        self.nests = [int(k) for k in np.flatnonzero(above)]
        #: For each nest: the value of its members that do not move, if it has any; the shift of
        #: its edge to j, if it has one; and its children that move.
        self.rest: dict[int, Floats] = {}
        self.shift: dict[int, float] = {}
        self.children: dict[int, list[int]] = {}
        for k in self.nests:
            nest, shifts = graph.nests[k], parameters.shifts[graph.leaf_edges[k]]
            others = nest.leaves != j
            still = [child for child in nest.children if not above[child]]
            members = np.concatenate([u[nest.leaves[others]] + shifts[others, None], values[still]])
            if len(members):
                self.rest[k] = soft_maximum(members, parameters.scales[k], np.empty_like(members))
            if not others.all():
                self.shift[k] = shifts[~others][0]
            self.children[k] = [child for child in nest.children if above[child]]

    def values(self, x: Floats, cases: slice = slice(None)) -> dict[int, Floats]:
        """Return each nest's inclusive value when j has the finite utility x, as (point, case)."""
        values: dict[int, Floats] = {}
        for k in self.nests:
            members = [values[child] for child in self.children[k]]
            if k in self.shift:
                members.append(x + self.shift[k])
            if k in self.rest:
                members.append(self.rest[k][cases])
            values[k] = members[0]
            for member in members[1:]:
                values[k] = _soft_pair(values[k], member, self.parameters.scales[k])
        return values

    def bends(self) -> Floats:
        """Return the utilities (bend, case) at which j equals the rest of each nest, or else −∞."""
        without: dict[int, Floats] = {}
        for k in self.nests:
            members = [without[child] for child in self.children[k] if child in without]
            if k in self.rest:
                members.append(self.rest[k])
            if members:
                stacked = np.array(members)
                without[k] = soft_maximum(
                    stacked, self.parameters.scales[k], np.empty_like(stacked)
                )
        return np.array([value - self.solo[k] for k, value in without.items()])

    def exits(self, arrivals: Floats) -> dict[int, Floats]:
        """Return the chance that the path to the winner parts from the paths to j at each nest.

        ``arrivals`` is overwritten.
        """
        for k, parent in enumerate(self.parameters.graph.parents):
            if k not in self.children:
                arrivals[parent] += arrivals[k]
        return {k: arrivals[k] for k in self.nests if arrivals[k].any()}

    def mean_tying_utility(self, arrivals: Floats) -> Floats:
        """Return ``u_j + ∫ R`` by case, given the ``arrivals`` of `means_given`."""
        parameters = self.parameters
        exits = self.exits(arrivals)
        bends = self.bends()
        reach = _REACH * parameters.delta
        first = np.where(bends > -np.inf, bends, np.inf).min(axis=0)
        # R is 1 up to `start`, which keeps the integral finite even where j is not on offer.
        start = np.maximum(self.utility, first - reach)
        bends = np.sort(np.maximum(bends, start), axis=0)
        width = 2.0 * parameters.scales[self.nests].min()
        base = self.values(start)

        # Integrate each stretch in z, where x = anchor + width · sinh z.
        total = start.copy()
        for anchor, length in _stretches(start, bends, reach):
            folds = np.arcsinh(length / width)
            longest = np.abs(folds).max()
            if longest == 0:
                continue
            points, weights = gauss_legendre(int(_BASE_POINTS + _POINTS_PER_FOLD * longest))
            step = max(1, _POINTS_AT_ONCE // len(points))
            for cases in (slice(i, i + step) for i in range(0, len(start), step)):
                growth = np.exp(points[:, None] * folds[cases])
                decay = 1.0 / growth
                x = anchor[cases] + 0.5 * width * (growth - decay)
                ratio = self.ratio(x, cases, base, exits) * (growth + decay)
                total[cases] += 0.5 * width * np.abs(folds[cases]) * (weights @ ratio)
        return total

    def ratio(
        self, x: Floats, cases: slice, base: dict[int, Floats], exits: dict[int, Floats]
    ) -> Floats:
        """Return R(x) as (point, case), summed over the paths to the winner.

        A path's probability changes by the factor ``exp(−rate · ΔV)`` for each nest on it that
        moves, where ΔV is the rise in that nest's inclusive value from its ``base``.
        """
        parameters = self.parameters
        values = self.values(x, cases)
        log_ratio: dict[int, Floats] = {}
        total = np.zeros_like(x)
        for k in reversed(self.nests):
            parent = parameters.graph.parents[k]
            log_ratio[k] = (base[k][cases] - values[k]) * parameters.rates[k]
            if parent >= 0:
                log_ratio[k] += log_ratio[parent]
            if k in exits:
                total += exits[k][cases] * np.exp(np.clip(log_ratio[k], -100.0, 0.0))
        return total


def _stretches(start: Floats, bends: Floats, reach: float) -> Iterator[tuple[Floats, Floats]]:
    """Cover the line above ``start`` by signed lengths, each measured from the nearest bend."""
    yield bends[0], start - bends[0]
    for lower, upper in pairwise(bends):
        half = (upper - lower) / 2
        yield lower, half
        yield upper, -half
    yield bends[-1], np.full_like(start, reach)


def _soft_pair(moving: Floats, other: Floats, scale: float) -> Floats:
    """Return `soft_maximum` of a finite value and one other, without their shares."""
    gap = np.abs(moving - other)
    gap *= -1.0 / scale
    # Exponentials that underflow are many times slower, and these add nothing to one.
    np.maximum(gap, -100.0, out=gap)
    np.exp(gap, out=gap)
    gap += 1.0
    np.log(gap, out=gap)
    gap *= scale
    gap += np.maximum(moving, other)
    return gap
