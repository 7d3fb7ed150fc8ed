"""What a member of the family is: its nests, and which parameter each scale and weight is.

A `Nesting` speaks of *groups* of alternatives, such as a label or a position in an order, so that
it holds for any table. Given the group of each of a table's slots, and the values of its
parameters, it makes the `NestParameters` on which probabilities are computed.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from gevlogit._errors import DataError
from gevlogit._types import Bools, Floats, Ints, Label, State
from gevlogit.data._memo import Memo
from gevlogit.data._schema import Schema
from gevlogit.shocks import CrossNestedGEV, Gumbel, NestedGEV, OrderedGEV, Shocks
from gevlogit.shocks._gev import GraphGEV
from gevlogit.shocks._nest_graph import Matrix, NestGraph, NestMembers, NestParameters, matrix_of

#: Weights this close to zero are zero: under a small power, even 1e-16 would matter.
ZERO_WEIGHT = 1e-13
#: Slopes by edge are made for each pass, and making them sparse pays only beyond so many cells.
_MOST_DENSE_SLOPES = 50_000


@dataclass
class Nest:
    """One nest of a model. Parameters and nests are known by their numbers in the `Nesting`."""

    name: str
    #: The parameter that is its scale.
    scale: int
    #: An earlier nest; None for the root, which is nest 0.
    parent: int | None
    #: Each group of alternatives that it holds, with the parameter that is its weight, if any.
    members: list[tuple[int, int | None]] = field(default_factory=list)


@dataclass
class Nesting:
    """The nests, and the names of their parameters, of which number 0 is the overall scale δ.

    In the methods, ``values`` holds those parameters, and ``groups`` the group of each slot.
    """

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
    _layouts: Memo = field(default_factory=Memo, init=False, repr=False, compare=False)

    @classmethod
    def rooted(cls, scale_name: str, groups: list[int]) -> Nesting:
        """Make the nesting that has only a root, which holds these groups."""
        return cls([scale_name], [Nest("", 0, None, [(group, None) for group in groups])])

    def parameter(self, name: str) -> int:
        """Return the number of the parameter with this name, which is added if it is new."""
        if name not in self.names:
            self.names.append(name)
        return self.names.index(name)

    # What kind of nesting it is.

    @property
    def is_weight(self) -> Bools:
        """Which of the parameters are weights, and not scales."""
        weights = [k for simplex in self.simplexes for k in simplex]
        return np.isin(np.arange(len(self.names)), weights)

    @property
    def overlaps(self) -> bool:
        """Whether some alternative lies in several nests."""
        groups = [group for nest in self.nests for group in dict(nest.members)]
        return len(set(groups)) < len(groups)

    def scale_pairs(self) -> list[tuple[int, int]]:
        """List each nest's scale beside its parent's, which it may not exceed in a distribution."""
        pairs = []
        for nest in self.nests:
            if nest.parent is None or (nest.parent == 0 and self.apart):
                continue
            pair = nest.scale, self.nests[nest.parent].scale
            if pair[0] != pair[1]:
                pairs.append(pair)
        return list(dict.fromkeys(pairs))

    # Trees in which δ may play no part.

    def top_nests(self, groups: Ints) -> Ints:
        """Return the top-level nest that holds each group; 0 for one that stands alone."""
        tops = list(range(len(self.nests)))
        for number, nest in enumerate(self.nests):
            tops[number] = tops[nest.parent] if nest.parent else number
        top_of = {group: tops[k] for k, nest in enumerate(self.nests) for group, _ in nest.members}
        return np.array([top_of[group] for group in groups.tolist()])

    def meetings(self, groups: Ints, offered: Bools) -> Bools:
        """Mark the cases that have a choice at the top of the tree. ``offered`` is (slot, case)."""
        tops = self.top_nests(groups)
        branches = offered[tops == 0].sum(axis=0)
        for top in np.unique(tops[tops > 0]):
            branches += offered[tops == top].any(axis=0)
        return branches > 1

    def with_idle_top(self, values: Floats) -> Floats:
        """Raise δ to the largest scale, which makes the values those of a distribution."""
        return np.append(values.max(), values[1:])

    # On the slots of a table.

    def _layout(self, groups: Ints) -> _Layout:
        key = groups.astype(np.int32).tobytes()
        if key not in self._layouts:
            self._layouts[key] = _Layout(self, groups)
        return self._layouts[key]

    def nests_in_use(self, groups: Ints) -> list[int]:
        """Return the number of each nest of the graph, which leaves out the empty ones."""
        return self._layout(groups).nests_in_use

    def at(self, values: Floats, groups: Ints) -> NestParameters:
        """Return the graph over the slots, with its scales and shifts."""
        layout = self._layout(groups)
        weights, shifts = values[layout.weight], np.zeros(layout.graph.n_edges)
        if len(weights):
            logs = np.log(weights, where=weights > ZERO_WEIGHT, out=np.full(len(weights), -np.inf))
            shifts[layout.weighted_edges] = values[layout.multiplier] * logs
        return NestParameters(layout.graph, values[layout.scale], shifts)

    def derivatives(self, values: Floats, groups: Ints, wanted: Bools) -> NestDerivatives:
        """Differentiate the scales and shifts of `at` in the parameters that are ``wanted``."""
        return NestDerivatives(self._layout(groups), values, wanted)

    def shocks(self, values: Floats, groups: Ints) -> Shocks:
        """Return the shocks over the slots. Nothing is checked, so they may be no distribution."""
        parameters = self.at(values, groups)
        if parameters.graph.is_flat and not len(self._layout(groups).weighted_edges):
            return Gumbel(parameters.delta)
        return GraphGEV(parameters.graph, parameters.scales, parameters.shifts)

    def to_state(self) -> State:
        state = {f.name: getattr(self, f.name) for f in fields(self) if f.init}
        return {**state, "nests": [vars(nest) for nest in self.nests]}

    @classmethod
    def from_state(cls, state: State) -> Nesting:
        return cls(**{**state, "nests": [Nest(**nest) for nest in state["nests"]]})


class _Layout:
    """A nesting's graph over some slots, and the parameter behind each scale and shift of it."""

    def __init__(self, nesting: Nesting, groups: Ints) -> None:
        for group, name in nesting.lone.items():
            if np.count_nonzero(groups == group) > 1:
                raise DataError(
                    f"The nest {name!r} had one alternative in the fit, so it has no scale, but "
                    "these data put several in it. Fit to data in which it holds several."
                )
        self.nests_in_use: list[int] = []
        members: list[NestMembers] = []
        children: list[list[int]] = [[] for _ in nesting.nests]
        edge_weights: list[int | None] = []
        for number in _bottom_up(nesting.nests):
            nest = nesting.nests[number]
            weight_of = dict(nest.members)
            if len(nesting.nests) == 1:
                leaves = np.arange(len(groups))
            else:
                leaves = np.flatnonzero(np.isin(groups, list(weight_of)))
            if not len(leaves) and not children[number]:
                continue
            if nest.parent is not None:
                children[nest.parent].append(len(members))
            self.nests_in_use.append(number)
            members.append(NestMembers(leaves, tuple(children[number])))
            edge_weights += [weight_of.get(group) for group in groups[leaves].tolist()]
            edge_weights += [None] * len(children[number])

        self.graph = NestGraph(len(groups), members)
        #: The parameter that is each nest's scale.
        self.scale = np.array([nesting.nests[number].scale for number in self.nests_in_use])
        #: The edges that have a shift, which is the parameter ``multiplier`` times ln ``weight``.
        self.weighted_edges = np.flatnonzero([k is not None for k in edge_weights])
        self.weight = np.array([k for k in edge_weights if k is not None], dtype=np.intp)
        if nesting.allocations:
            self.multiplier = np.zeros_like(self.weight)
        else:
            self.multiplier = self.scale[self.graph.edge_nest[self.weighted_edges]]
        #: (3, edge): the scale of the edge's nest, its multiplier and its weight; −1 for none.
        self.edge_parameters = np.full((3, self.graph.n_edges), -1)
        self.edge_parameters[0] = self.scale[self.graph.edge_nest]
        self.edge_parameters[1:, self.weighted_edges] = self.multiplier, self.weight


def _bottom_up(nests: list[Nest]) -> list[int]:
    """Order the nests' numbers by their height, so that a graph has as few levels as it can."""
    heights, children_first = [0] * len(nests), range(len(nests) - 1, -1, -1)
    for number in children_first:
        if (parent := nests[number].parent) is not None:
            heights[parent] = max(heights[parent], heights[number] + 1)
    return sorted(children_first, key=heights.__getitem__)


class NestDerivatives:
    """The derivatives of a graph's scales and shifts in some of the nesting's parameters.

    A scale is a parameter itself. A shift is s = m ln w, for a scale m and a weight w, so

        ∇s = ln w ∇m + (m/w) ∇w,    ∇²s = (∇w ∇m′ + ∇m ∇w′) / w − (m/w²) ∇w ∇w′.

    An edge of weight zero is absent, and has no derivatives: the true slope there may be infinite.
    Each wanted parameter has a *row*, and the row ``size`` stands for any other.
    """

    def __init__(self, layout: _Layout, values: Floats, wanted: Bools) -> None:
        self._edge_nest = layout.graph.edge_nest
        #: The number of parameters.
        self.size = size = int(np.count_nonzero(wanted))
        rows = np.full(len(values) + 1, size, dtype=np.intp)
        rows[:-1][wanted] = np.arange(size)
        #: The row of each nest's scale, and those of each edge's σ, m and w, as (3, edge).
        self.scale_rows, self.edge_rows = rows[layout.scale], rows[layout.edge_parameters]
        self.moves_scales = bool(self.scale_rows.min() < size)

        #: (2, edge): the slopes of the shifts in m and in w. And by edge, 1/w.
        self._slopes = np.zeros((2, len(self._edge_nest)))
        self._per_weight = np.zeros(len(self._edge_nest))
        self.moves_shifts = False
        if size and len(layout.weight):
            present = values[layout.weight] > ZERO_WEIGHT
            edges, weights = layout.weighted_edges[present], values[layout.weight[present]]
            self._slopes[:, edges] = np.log(weights), values[layout.multiplier[present]] / weights
            self._per_weight[edges] = 1 / weights
            self.moves_shifts = bool(self._slopes[self.edge_rows[1:] < size].any())

    @cached_property
    def scales(self) -> Floats:
        """∇σ, as (row, nest)."""
        return (np.arange(self.size)[:, None] == self.scale_rows).astype(float)

    @cached_property
    def _shift_entries(self) -> tuple[Floats, Ints, Ints]:
        """The slopes of the shifts in the wanted parameters, with the row and the edge of each."""
        is_wanted = self.edge_rows[1:] < self.size
        return self._slopes[is_wanted], self.edge_rows[1:][is_wanted], is_wanted.nonzero()[1]

    @cached_property
    def shifts(self) -> Matrix:
        """∇s, as (row, edge)."""
        slopes, rows, edges = self._shift_entries
        shape = self.size, len(self._edge_nest)
        return matrix_of(slopes, (rows, edges), shape, _MOST_DENSE_SLOPES)

    @cached_property
    def shifts_by_nest(self) -> tuple[Ints, Ints, Matrix]:
        """Each row and nest in which a shift moves, and ∇s as (such pair, edge of that nest)."""
        slopes, rows, edges = self._shift_entries
        keys, pair = np.unique(self._edge_nest[edges] * self.size + rows, return_inverse=True)
        matrix = matrix_of(slopes, (pair, edges), (len(keys), len(self._edge_nest)))
        return keys % self.size, keys // self.size, matrix

    def shifts_at(self, edges: Ints) -> Floats:
        """Return ∇s at some edges, which may repeat, as (row, such edge)."""
        if isinstance(self.shifts, np.ndarray):
            return self.shifts.take(edges, axis=1)
        return self.shifts[:, edges].toarray()

    def shift_products(self, on_shifts: Floats, on_scales: Floats) -> Floats:
        """Return Σ_e ∇s_e (a_e ∇s_e + b_e ∇σ)′, for a = ``on_shifts`` and b = ``on_scales``."""
        right = np.vstack([on_scales, on_shifts * self._slopes])
        rows = self.edge_rows
        return self._added_up(self._slopes[:, None] * right, rows[1:, None], rows)

    def shift_hessian(self, slopes: Floats) -> Floats:
        """Return Σ_e slopes_e ∇²s_e, for a number on each edge."""
        mixed = slopes * self._per_weight
        entries = np.array([mixed, -mixed * self._slopes[1] / 2])
        half = self._added_up(entries, self.edge_rows[1:], self.edge_rows[2])
        return half + half.T

    def _added_up(self, entries: Floats, rows: Ints, columns: Ints) -> Floats:
        """Add up entries in a square matrix. Their rows and columns broadcast to their shape."""
        side = self.size + 1
        totals = np.bincount((rows * side + columns).ravel(), entries.ravel(), side * side)
        return totals.reshape(side, side)[:-1, :-1].astype(float)


# As one of the public distributions.


def public_shocks(nesting: Nesting, values: Floats, groups: Ints) -> Shocks:
    """Return the distribution in `gevlogit.shocks` of alternatives that are in these groups."""
    if nesting.allocations:
        return _cross_nested_shocks(nesting, values, groups)
    if is_ordered(nesting):
        weights = values[nesting.simplexes[0]]
        scales = [values[nest.scale] for nest in nesting.nests[1:]][: groups.max() + len(weights)]
        return OrderedGEV(len(groups), weights, scales, values[0], positions=groups)
    if nesting.names == ["sigma"]:
        return Gumbel(values[0], loc=np.zeros(len(groups)))
    if nesting.apart:
        values = nesting.with_idle_top(values)
    return _nested_shocks(nesting, values, groups)


def _cross_nested_shocks(nesting: Nesting, values: Floats, groups: Ints) -> CrossNestedGEV:
    """Make a row of allocations for each nest, and one for each alternative that is in none."""
    root, *nests = nesting.nests
    alone = np.flatnonzero(np.isin(groups, [group for group, _ in root.members]))
    allocations = np.vstack([np.zeros((len(nests), len(groups))), np.eye(len(groups))[alone]])
    for row, nest in zip(allocations, nests, strict=False):
        for group, weight in nest.members:
            row[groups == group] = 1.0 if weight is None else values[weight]
    scales = [values[nest.scale] for nest in nests] + [values[0]] * len(alone)
    return CrossNestedGEV(allocations, scales, values[0])


def _nested_shocks(nesting: Nesting, values: Floats, groups: Ints) -> NestedGEV:
    """Write the tree as lists within lists, with the scales in the order that the lists open."""
    scales: list[float] = []

    def listed(number: int) -> list[object]:
        """List a nest's alternatives and then its children, and note each child's scale."""
        held = [group for group, _ in nesting.nests[number].members]
        members: list[object] = [*np.flatnonzero(np.isin(groups, held)).tolist()]
        for child, nest in enumerate(nesting.nests):
            if nest.parent == number:
                scales.append(values[nest.scale])
                members.append(listed(child))
        return members

    return NestedGEV(listed(0), scales, values[0])


# The order of an ordered model's alternatives.


def is_ordered(nesting: Nesting) -> bool:
    """Tell whether the nests are the windows of an ordered GEV."""
    return bool(nesting.simplexes) and not nesting.allocations


def ordered_labels(schema: Schema, nesting: Nesting) -> list[Label] | None:
    """Return the labels in their order; None if there is none, or it differs between cases."""
    positions = schema.group_of_label
    if positions is None or not is_ordered(nesting):
        return None
    added = {label: positions[like] for label, (like, _) in schema.added.items()}
    positions = {**positions, **added}
    return sorted(positions, key=positions.__getitem__)


def order_note(schema: Schema) -> str:
    """Write the summary's sentence that states the order."""
    levels = schema.group_levels or list(schema.label_groups or {})
    shown = levels if len(levels) <= 30 else [*levels[:20], "...", *levels[-5:]]
    of = "" if schema.group_levels is None else f" of {schema.roles.group}"
    return f"The order{of} is {' < '.join(map(str, shown))}."
