"""The likelihood of some observations given the nodes: for any model, by the engine.

The mixture asks only for what `Observations` and `Conditional` list. A logit that is linear in its
coefficients has a faster pair of classes, in `_mixed_logit`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Floats, Ints
from gevlogit.data._block import Block
from gevlogit.data._response import Choices
from gevlogit.estimation._engine import Sweep
from gevlogit.estimation._likelihood import Evaluation
from gevlogit.estimation._nodes import Nodes
from gevlogit.estimation._panels import Panel
from gevlogit.estimation._paths import Paths
from gevlogit.specification._tastes import Points, Slope
from gevlogit.specification._utility import utility_at

#: Numbers in the working arrays of a tile, which is some observations under some of their nodes.
TILE_CELLS = 250_000


def runs_of(cells: Ints) -> list[Ints]:
    """Consecutive positions, in runs whose cells add up to about a tile's."""
    tiles = (np.cumsum(cells) - 1) // TILE_CELLS
    return np.split(np.arange(len(cells)), 1 + np.flatnonzero(np.diff(tiles)))


def observations_of(block: Block, some: Ints) -> Block:
    """A block of some of its observations, in ascending order."""
    choices, entries = block.choices, np.flatnonzero(np.isin(Panel(block).of_entry, some))
    cases, case = np.unique(choices.case[entries], return_inverse=True)
    count = None if choices.count is None else choices.count[entries]
    none_gone = np.zeros((block.generic.shape[1], len(cases)), dtype=bool)
    part = block.take(cases, Choices(case, choices.slot[entries], count), none_gone)
    return replace(part, absent=None) if block.absent is None else part


class Conditional(Protocol):
    """Arrays end in (observation, node). The *others* are the remaining wanted parameters."""

    log_p: Floats

    @property
    def gradient(self) -> Floats:
        """That of ``log_p``, in the indices and then the others."""

    def moments(self, posterior: Floats) -> Floats:
        """`Nodes.moments` of the gradient."""

    def hessian(self, paths: Paths, weights: Floats) -> Floats:
        """The weighted Hessian of ``log_p`` along the paths, were utility linear in the indices."""


class Observations(Protocol):
    """Some of a block's independent observations."""

    #: For each: its place among the block's, its chooser, and how many choices it made.
    places: Ints
    choosers: Ints
    lengths: Ints

    def cells(self, order: int) -> Ints:
        """About how many numbers each observation needs at each node, with so many derivatives."""

    def take(self, some: Ints) -> Observations:
        """Some of them, in ascending order."""

    def given(self, nodes: Nodes) -> Conditional:
        """Their likelihood at their nodes."""


class EngineObservations:
    """``point`` gives the design, the nests and their wanted parameters, which are ``others``."""

    def __init__(self, point: Evaluation, others: Ints, block: Block, places: Ints | None = None):
        self.point, self.others, self.block = point, others, block
        self.panel = panel = Panel(block)
        self.places = np.arange(len(panel.starts)) if places is None else places
        self.choosers = panel.choosers[panel.chooser]
        self.lengths = np.diff(panel.starts, append=len(panel.of_entry))
        #: An observation for each case. With counts a case has several, which share their nodes.
        self.of_case = np.zeros(len(block.cases), dtype=np.intp)
        self.of_case[block.choices.case] = panel.of_entry

    def cells(self, order: int) -> Ints:
        n_slots, n_indices = self.block.generic.shape[1], len(self.point.likelihood.tastes.laws)
        if order < 2:
            return self.lengths * max(n_slots, n_indices + len(self.others))
        return self.lengths * (n_slots * n_indices + len(self.others))

    def take(self, some: Ints) -> EngineObservations:
        part = observations_of(self.block, some)
        return EngineObservations(self.point, self.others, part, self.places[some])

    def given(self, nodes: Nodes) -> _EngineConditional:
        return _EngineConditional(self, nodes)


@dataclass(kw_only=True)
class _IndexPoints(Points):
    """The coefficients at the nodes, with the slopes of utility in each index."""

    by_index: list[Slope]

    def slopes(self, wanted: np.ndarray) -> list[Slope]:
        return self.by_index


class _EngineConditional:
    def __init__(self, observations: EngineObservations, nodes: Nodes) -> None:
        self.observations, self.nodes = observations, nodes
        tastes, scale = nodes.parameters.tastes, nodes.parameters.scale
        #: No entry of the full vector is an index, so each is known by its own spread's entry.
        self._index_entries = tastes.n_coefficients + np.flatnonzero(
            [q == j for q, j in tastes.entries]
        )
        ones, slopes = np.ones(nodes.z.shape[1:]), []
        for q, entry in enumerate(self._index_entries.tolist()):
            if q == scale:
                slopes.append(Slope(entry, None, ones))
            else:
                factor = nodes.values[q] if tastes.signs[q] else ones
                slopes.append(Slope(entry, tastes.columns[q], factor))
        self._points = _IndexPoints(
            nodes.parameters.shared,
            nodes.parameters.varying,
            nodes.values if scale is None else np.delete(nodes.values, scale, axis=0),
            None if scale is None else nodes.values[scale],
            by_index=slopes,
        )
        self._sweep, self._entries = self._swept(self._points, 1)
        self.log_p = observations.panel.sum(self._sweep.log_p.reshape(-1, nodes.z.shape[2]))

    def _swept(self, points: Points, order: int) -> tuple[Sweep, Ints]:
        """The engine's pass, in which each (case, node) is a case, and the entry of each row."""
        observations, n_nodes = self.observations, self.nodes.z.shape[2]
        point, block = observations.point, observations.block
        utility = utility_at(point.design(block, order), points, observations.of_case)
        products, entries = utility.products(point.wanted)
        slot, case = _scratch.integers(2, len(block.choices.case), n_nodes)
        slot[:] = block.choices.slot[:, None]
        np.add(block.choices.case[:, None] * n_nodes, np.arange(n_nodes), out=case)
        gaps = block.absent is not None
        sweep = Sweep(
            point.shape(block), products, utility.values, slot.ravel(), case.ravel(), gaps
        )
        return sweep, np.append(entries, point.shape_rows)

    @cached_property
    def gradient(self) -> Floats:
        """In the indices and then the others. Several rows of the sweep may add to one."""
        shape = len(self._entries), len(self.observations.panel.of_entry), self.log_p.shape[1]
        scores = self.observations.panel.sum(self._sweep.scores.reshape(shape))
        rows = np.append(self._index_entries, self.observations.others)
        return np.tensordot(1.0 * (rows[:, None] == self._entries), scores, axes=1)

    def moments(self, posterior: Floats) -> Floats:
        return self.nodes.moments(self.gradient, posterior)

    def _along(self, paths: Paths, by_index: Floats) -> tuple[Floats, Ints]:
        """Utility's slopes in the indices, as (index, slot, case, node), in the parameters.

        Those in the others are only what the nodes' motion adds.
        """
        of_case, own = self.observations.of_case, self.nodes.parameters
        if paths.pull is None:
            slopes, entries = _scratch.taken(by_index, own.index, 0), own.entries
        else:
            moved = -paths.pulled(by_index, of_case)
            moved[: len(by_index)] += by_index
            slopes = _scratch.taken(moved, paths.index, 0)
            entries = np.append(own.entries, self.observations.others)
        slopes[: paths.n_own] *= paths.shifts[:, None, of_case]
        return slopes, entries

    def hessian(self, paths: Paths, weights: Floats) -> Floats:
        points = replace(self._points, combine=partial(self._along, paths))
        sweep, entries = self._swept(points, 2)
        rows = np.append(self.nodes.parameters.entries, self.observations.others)
        adder = 1.0 * (rows[:, None] == entries)
        by_choice = _scratch.taken(weights, self.observations.panel.of_entry, 0)
        return adder @ sweep.hessian(by_choice.ravel()) @ adder.T
