"""What a member of the family is: its nests, and which parameter each scale and weight is."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gevlogit._errors import DataError
from gevlogit._types import Bools, Floats, Ints
from gevlogit.shocks._base import Shocks
from gevlogit.shocks._flow import Network
from gevlogit.shocks._gev import GraphGEV
from gevlogit.shocks._graph import Graph, Node
from gevlogit.shocks._gumbel import Gumbel

#: Weights this close to zero are zero: under a small power, even 1e-16 would matter.
ZERO_WEIGHT = 1e-13


@dataclass
class Nest:
    """``members`` pairs each group of alternatives with its weight's parameter, or None.

    ``scale`` is a parameter's number and ``parent`` an earlier nest's; the root is nest 0.
    """

    name: str
    scale: int
    parent: int | None
    members: list[tuple[int, int | None]] = field(default_factory=list)


@dataclass
class Nesting:
    """The distribution's parameters, of which number 0 is the overall scale, and its nests."""

    names: list[str]
    nests: list[Nest]
    #: Sets of parameters that are weights adding up to one. All the others are scales.
    simplexes: list[list[int]] = field(default_factory=list)
    #: Parameters that the model's arguments have set.
    given: dict[int, float] = field(default_factory=dict)
    #: True where an edge's shift is δ ln(weight), as for allocations, and not σ ln(weight).
    allocations: bool = False
    #: Groups that had one alternative in the fit, and so have no scale for a second to share.
    lone: dict[int, str] = field(default_factory=dict)
    #: True where each case of the fit lies wholly in one top-level nest, so that δ plays no part.
    apart: bool = False

    @classmethod
    def rooted(cls, scale_name: str, groups: list[int]) -> Nesting:
        return cls([scale_name], [Nest("", 0, None, [(group, None) for group in groups])])

    def parameter(self, name: str) -> int:
        """The number of the parameter with this name, which is added if it is new."""
        if name not in self.names:
            self.names.append(name)
        return self.names.index(name)

    @property
    def is_weight(self) -> Bools:
        return np.isin(np.arange(len(self.names)), [k for s in self.simplexes for k in s])

    @property
    def overlaps(self) -> bool:
        """Whether some alternative lies in several nests."""
        groups = [group for nest in self.nests for group in dict(nest.members)]
        return len(set(groups)) < len(groups)

    def scale_pairs(self) -> list[tuple[int, int]]:
        """Each nest scale beside its parent's, which it may not exceed in a distribution."""
        inner = [n for n in self.nests if n.parent is not None and (n.parent or not self.apart)]
        pairs = [(n.scale, self.nests[n.parent or 0].scale) for n in inner]
        return [pair for pair in dict.fromkeys(pairs) if pair[0] != pair[1]]

    def top_nests(self, groups: Ints) -> Ints:
        """In a tree, the top-level nest that holds each group; 0 for one that stands alone."""
        tops = list(range(len(self.nests)))
        for number, nest in enumerate(self.nests):
            tops[number] = tops[nest.parent] if nest.parent else number
        home = {group: tops[k] for k, nest in enumerate(self.nests) for group, _ in nest.members}
        return np.array([home[group] for group in groups.tolist()])

    def meetings(self, groups: Ints, offered: Bools) -> Bools:
        """Which cases have a choice at the top of a tree. ``offered`` is (slots, cases)."""
        tops = self.top_nests(groups)
        branches = offered[tops == 0].sum(axis=0)
        for top in np.unique(tops[tops > 0]):
            branches += offered[tops == top].any(axis=0)
        return branches > 1

    def with_idle_top(self, values: Floats) -> Floats:
        """The values with δ raised to the largest scale, which makes them a distribution."""
        return np.append(values.max(), values[1:])

    def to_state(self) -> dict[str, Any]:
        return {**vars(self), "nests": [vars(nest) for nest in self.nests]}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Nesting:
        return cls(**{**state, "nests": [Nest(**nest) for nest in state["nests"]]})


class Structure:
    """A nesting laid over a sample's slots."""

    def __init__(self, nesting: Nesting, slot_groups: Ints) -> None:
        for group, name in nesting.lone.items():
            if np.count_nonzero(slot_groups == group) > 1:
                raise DataError(
                    f"The nest {name!r} had one alternative in the fit, so it has no scale, but "
                    "these data put several in it. Fit to data in which it holds several."
                )
        nodes: list[Node] = []
        children: list[list[int]] = [[] for _ in nesting.nests]
        scales, weights = [], []
        for number, nest in reversed(list(enumerate(nesting.nests))):
            weight_of = dict(nest.members)
            flat = len(nesting.nests) == 1
            leaves = np.flatnonzero(flat | np.isin(slot_groups, list(weight_of)))
            if not len(leaves) and not children[number]:
                continue
            if nest.parent is not None:
                children[nest.parent].append(len(nodes))
            nodes.append(Node(leaves, tuple(children[number])))
            scales.append(nest.scale)
            own = [weight_of.get(group) for group in slot_groups[leaves].tolist()]
            weights += [-1 if k is None else k for k in own] + [-1] * len(children[number])
        self.graph = graph = Graph(len(slot_groups), nodes)
        self.node_scale = np.array(scales)
        edge_weight = np.array(weights)
        #: The edges that carry a weight; the weight's parameter; the scale that multiplies its log.
        self.weighted = np.flatnonzero(edge_weight >= 0)
        self.weight = edge_weight[self.weighted]
        self.multiplier = self.node_scale[graph.edge_node[self.weighted]] * (
            not nesting.allocations
        )
        self.leaves = [_as_slice(node.leaves) for node in nodes]
        self.paths = _paths(graph)

    def scales(self, values: Floats) -> Floats:
        return values[self.node_scale]

    def network(self, values: Floats) -> Network:
        return Network(self.graph, self.scales(values), self.shifts(values))

    def shocks(self, values: Floats) -> Shocks:
        """Nothing is checked, so it need not be a true distribution."""
        if len(self.graph.nodes) == 1 and not len(self.weighted):
            return Gumbel(self.scales(values)[0])
        return GraphGEV(self.graph, self.scales(values), self.shifts(values))

    def shifts(self, values: Floats) -> Floats:
        shifts = np.zeros(self.graph.n_edges)
        weights = values[self.weight]
        logs = np.log(weights, where=weights > ZERO_WEIGHT, out=np.full(len(weights), -np.inf))
        shifts[self.weighted] = values[self.multiplier] * logs
        return shifts


def _as_slice(positions: Ints) -> slice | Ints:
    """Evenly spaced positions as a slice, which indexes without copying."""
    steps = np.diff(positions)
    if len(positions) and (steps == steps[:1]).all():
        return slice(positions[0], positions[-1] + 1, steps[0] if len(steps) else 1)
    return positions


def _paths(graph: Graph) -> Ints:
    """Edges up from each alternative, as (path, step, alternative).

    Two numbers past the last edge are padding: the first for a step not taken (share one), the
    second for a path that is not there (share zero).
    """
    found: list[list[list[int]]] = [[] for _ in range(graph.n_leaves)]
    for edge in np.flatnonzero(graph.edge_leaf >= 0).tolist():
        path = [edge]
        while (above := graph.node_edge[graph.edge_node[path[-1]]]) >= 0:
            path.append(above)
        found[graph.edge_leaf[edge]].append(path)
    depth = max(len(path) for own in found for path in own)
    paths = np.full((max(map(len, found)), depth, graph.n_leaves), graph.n_edges)
    paths[:, 0] += 1
    for leaf, own in enumerate(found):
        for number, path in enumerate(own):
            paths[number, : len(path), leaf] = path
    return paths


class Shape:
    """A structure at given values, with derivatives in the ``wanted`` parameters.

    An edge of weight zero is absent, and has no derivatives: the true slope there may be infinite.
    """

    def __init__(self, structure: Structure, values: Floats, wanted: Bools) -> None:
        self.structure, self.size = structure, int(wanted.sum())
        self.scales, self.shifts = structure.scales(values), structure.shifts(values)
        unit = np.eye(len(values))[:, wanted]
        self.d_scales = unit[structure.node_scale]
        live = values[structure.weight] > ZERO_WEIGHT
        self.has_gaps = not live.all()
        self._edges = structure.weighted[live]
        weight, multiplier = structure.weight[live], structure.multiplier[live]
        self._d_log = unit[weight] / values[weight, None]
        self._d_multiplier, self._multiplier = unit[multiplier], values[multiplier, None]
        self.d_shifts = np.zeros((structure.graph.n_edges, self.size))
        self.d_shifts[self._edges] = (
            self._multiplier * self._d_log + np.log(values[weight, None]) * self._d_multiplier
        )

    def curvature(self, slopes: Floats) -> Floats:
        """Σ over edges of ``slopes`` times the Hessian of the edge's shift."""
        weighted = self._d_log * slopes[self._edges, None]
        cross = weighted.T @ self._d_multiplier
        return cross + cross.T - weighted.T @ (self._multiplier * self._d_log)
