"""The mean shock of an alternative that lost, in any GEV network.

Given that s wins, ``max utility − ε_j`` exceeds x with probability ``R(x) = P_s(x) / P_s(u_j)``,
where ``P_s(x)`` is the probability of s when j's utility is raised to x. The mean of ε_j follows
from the integral of R. Only the nodes above j move with x, and each bends R once, over a width
near its scale, where j overtakes the node's other members. Gauss–Legendre points spread
geometrically away from every bend resolve scales of any size. Cases come last.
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
#: Points in a stretch: a base, and more for each e-fold of its length over the bend's width.
_BASE_POINTS, _POINTS_PER_FOLD = 5, 3.5
_POINTS_AT_ONCE = 1 << 14


def conditional_means(net: NestParameters, u: Floats, chosen: Ints) -> Floats:
    """``E[ε_j | chosen]`` for utilities of shape (alternatives, cases)."""
    flow = NestPass(net, u)
    routes = flow.routes() * (net.graph.edge_leaf[:, None] == chosen)
    arrivals = np.array([routes[edges].sum(axis=0) for edges in net.leaf_edges])
    solo = net.solo_values()
    thresholds = flow.u.copy()
    for j in range(len(u)):
        lost = np.flatnonzero(chosen != j)
        if lost.size:
            ascent = _Ascent(net, j, solo[:, j], flow.u[:, lost], flow.values[:, lost])
            thresholds[j, lost] = ascent.mean_threshold(arrivals[:, lost])
    return flow.values[-1] - thresholds + net.delta * np.euler_gamma


class _Ascent:
    """The nodes above alternative j, as functions of its utility alone."""

    def __init__(
        self, net: NestParameters, j: int, solo: Floats, u: Floats, values: Floats
    ) -> None:
        graph = net.graph
        self.net, self.solo, self.own = net, solo, u[j]
        above = solo > -np.inf
        self.nodes = [int(k) for k in np.flatnonzero(above)]
        #: For each node: the value of its members that do not move, if it has any; the shift of
        #: its edge to j, if it has one; and its children that move.
        self.rest: dict[int, Floats] = {}
        self.shift: dict[int, float] = {}
        self.children: dict[int, list[int]] = {}
        for k in self.nodes:
            node, shifts = graph.nodes[k], net.shifts[net.leaf_edges[k]]
            others = node.leaves != j
            still = [child for child in node.children if not above[child]]
            members = np.concatenate([u[node.leaves[others]] + shifts[others, None], values[still]])
            if len(members):
                self.rest[k] = soft_maximum(members, net.scales[k], np.empty_like(members))
            if not others.all():
                self.shift[k] = shifts[~others][0]
            self.children[k] = [child for child in node.children if above[child]]

    def values(self, x: Floats, cases: slice = slice(None)) -> dict[int, Floats]:
        """Each node's value when j has the finite utility x, of shape (points, cases)."""
        values: dict[int, Floats] = {}
        for k in self.nodes:
            members = [values[child] for child in self.children[k]]
            if k in self.shift:
                members.append(x + self.shift[k])
            if k in self.rest:
                members.append(self.rest[k][cases])
            values[k] = members[0]
            for member in members[1:]:
                values[k] = _soft_pair(values[k], member, self.net.scales[k])
        return values

    def bends(self) -> Floats:
        """The utility at which j equals the rest of each node; −∞ where it is alone there."""
        without: dict[int, Floats] = {}
        for k in self.nodes:
            members = [without[child] for child in self.children[k] if child in without]
            if k in self.rest:
                members.append(self.rest[k])
            if members:
                stacked = np.array(members)
                without[k] = soft_maximum(stacked, self.net.scales[k], np.empty_like(stacked))
        return np.array([value - self.solo[k] for k, value in without.items()])

    def exits(self, arrivals: Floats) -> dict[int, Floats]:
        """The chance that the path to the winner parts from the paths to j at each node."""
        for k, parent in enumerate(self.net.parents):
            if k not in self.children:
                arrivals[parent] += arrivals[k]
        return {k: arrivals[k] for k in self.nodes if arrivals[k].any()}

    def mean_threshold(self, arrivals: Floats) -> Floats:
        """``u_j + ∫ R``, from the chance that the winner is reached directly from each node."""
        net = self.net
        exits = self.exits(arrivals)
        bends = self.bends()
        reach = _REACH * net.delta
        first = np.where(bends > -np.inf, bends, np.inf).min(axis=0)
        start = np.maximum(self.own, first - reach)
        bends = np.sort(np.maximum(bends, start), axis=0)
        width = 2.0 * net.scales[self.nodes].min()
        base = self.values(start)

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
        """R(x), summed over the paths to the winner."""
        net = self.net
        values = self.values(x, cases)
        log_ratio: dict[int, Floats] = {}
        total = np.zeros_like(x)
        for k in reversed(self.nodes):
            parent = net.parents[k]
            log_ratio[k] = (base[k][cases] - values[k]) * net.rates[k]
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
    """``soft_maximum`` of a finite value and one other, without their shares."""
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
