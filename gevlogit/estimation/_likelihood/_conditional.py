"""The likelihood of some observations at their nodes, for any model.

Each pair of a case and a node counts as a case of an ordinary model, so nests and nonlinear terms
need no code of their own. The mixture asks only for what `Observations` and `Conditional` list,
and `_logit_kernel` has a faster pair of classes for a linear logit.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import Block
from gevlogit.estimation._likelihood._choices import ChoiceDerivatives, ChoiceProbabilities
from gevlogit.estimation._likelihood._evaluation import Evaluation
from gevlogit.estimation._likelihood._mixture import Panel
from gevlogit.estimation._likelihood._nodes import NodeMotion, Nodes
from gevlogit.specification._design import Design
from gevlogit.specification._tastes import Points, Slope
from gevlogit.specification._utility import ChainRule, utility_at

#: Numbers in the working arrays of a tile, which is some observations at some of their nodes.
TILE_CELLS = 250_000


def runs_of(cells: Ints) -> list[Ints]:
    """Cut the positions of ``cells`` into consecutive runs that add up to about a tile's."""
    tiles = (np.cumsum(cells) - 1) // TILE_CELLS
    return np.split(np.arange(len(cells)), 1 + np.flatnonzero(np.diff(tiles)))


class Conditional(Protocol):
    """Some observations' likelihood at their nodes. Arrays end in (observation, node)."""

    log_p: Floats

    @property
    def gradient(self) -> Floats:
        """The gradient of ``log_p``, in the indices and then the others."""

    def gradient_moments(self, posterior: Floats) -> Floats:
        """Return `Nodes.moments` of the gradient."""

    def hessian(self, motion: NodeMotion, weights: Floats) -> Floats:
        """Sum the Hessians of ``log_p`` under weights, but for `NodeMotion.pull_hessian`."""


class Observations(Protocol):
    """Some of a block's observations, made ready for a given order of derivatives.

    At order 0 there are no others, but there is still a gradient in the indices.
    """

    #: For each: its place among the block's, its chooser, and how many choices it made.
    places: Ints
    choosers: Ints
    lengths: Ints

    @property
    def cells(self) -> Ints:
        """About how many numbers each observation needs at each node."""

    def take(self, some: Ints) -> Observations:
        """Return some of them, whose positions are in ascending order."""

    def at(self, nodes: Nodes) -> Conditional:
        """Compute their likelihood at their nodes."""


class GeneralObservations:
    """`Observations` of any model.

    ``ordinary`` gives utility and the nests, with the others as its wanted parameters.
    """

    def __init__(
        self, ordinary: Evaluation, block: Block, order: int, places: Ints | None = None
    ) -> None:
        self.ordinary, self.block, self.order = ordinary, block, order
        self.others = np.flatnonzero(ordinary.wanted)
        self.panel = panel = Panel(block)
        self.places = np.arange(len(panel)) if places is None else places
        self.choosers, self.lengths = panel.choosers[panel.chooser], panel.lengths
        #: An observation for each case. With counts a case has several, which share their nodes.
        self.of_case = np.zeros(len(block.cases), dtype=np.intp)
        self.of_case[block.choices.case] = panel.of_choice

    @cached_property
    def design(self) -> Design:
        return self.ordinary.utility.design(self.block, self.order)

    @property
    def cells(self) -> Ints:
        n_slots, n_indices = self.block.generic.shape[1], self.ordinary.likelihood.tastes.n_random
        if self.order < 2:
            return self.lengths * max(n_slots, n_indices + len(self.others))
        return self.lengths * (n_slots * n_indices + len(self.others))

    def take(self, some: Ints) -> GeneralObservations:
        part = self.panel.take(some)
        return GeneralObservations(self.ordinary, part, self.order, self.places[some])

    def at(self, nodes: Nodes) -> Conditional:
        return _GeneralConditional(self, nodes)


@dataclass(kw_only=True)
class _NodePoints(Points):
    """The coefficients at some nodes, whose slopes are those in the indices.

    No entry of the full vector is an index, so index q goes by the number −1 − q.
    """

    nodes: Nodes

    def slopes(self, wanted: Bools) -> list[Slope]:
        indices, derivatives = self.nodes.indices, self.nodes.value_derivatives
        ones, slopes = np.ones(self.nodes.z.shape[1:]), []
        for q, column in enumerate(indices.tastes.columns):
            if q == indices.scale:
                slopes.append(Slope(-1 - q, None, ones))
            else:
                factor = derivatives[q][0] if q in derivatives else ones
                slopes.append(Slope(-1 - q, column, factor))
        return slopes


class _GeneralConditional:
    """A `Conditional` in which case i at node r is case number i · n_nodes + r."""

    def __init__(self, observations: GeneralObservations, nodes: Nodes) -> None:
        self._observations, self._nodes = observations, nodes
        block, n_nodes = observations.block, nodes.z.shape[2]
        shared, tastes = nodes.indices.shared, nodes.indices.tastes
        coefficients, scale = tastes.without_scale(nodes.values)
        points = _NodePoints(shared, tastes.varying, coefficients, scale, nodes=nodes)
        self._utility = utility_at(observations.design, points, observations.of_case)
        nests, self._d_nests = observations.ordinary.nests(block)
        slot = block.choices.slot.repeat(n_nodes)
        case = (block.choices.case[:, None] * n_nodes + np.arange(n_nodes)).ravel()
        self._choices = ChoiceProbabilities(nests, self._utility.values, slot, case)
        self.log_p = observations.panel.sum(self._choices.log_p.reshape(-1, n_nodes))

    def _derivatives(
        self, first_rows: Ints, chain_rule: ChainRule | None = None
    ) -> tuple[ChoiceDerivatives, Floats]:
        """Prepare the derivatives, and the matrix that adds up their rows.

        The sums are for the entries ``first_rows``, and then for the others.
        """
        ordinary = self._observations.ordinary
        gradient, entries = self._utility.gradient(ordinary.wanted, chain_rule)
        rows = np.append(first_rows, self._observations.others)
        adder = rows[:, None] == np.append(entries, ordinary.nesting_rows)
        return ChoiceDerivatives(self._choices, gradient, self._d_nests), adder.astype(float)

    @cached_property
    def gradient(self) -> Floats:
        panel = self._observations.panel
        derivatives, adder = self._derivatives(-1 - np.arange(self._nodes.indices.size))
        by_choice = derivatives.scores().reshape(adder.shape[1], len(panel.of_choice), -1)
        return np.tensordot(adder, panel.sum(by_choice), axes=1)

    def gradient_moments(self, posterior: Floats) -> Floats:
        return self._nodes.moments(self.gradient, posterior)

    def hessian(self, motion: NodeMotion, weights: Floats) -> Floats:
        """Take an ordinary model's Hessian, with utility's slopes following the nodes' motion."""
        nodes = self._nodes
        chain_rule = partial(self._slopes_in_parameters, motion)
        derivatives, adder = self._derivatives(nodes.indices.entries, chain_rule)
        by_choice = _scratch.take(weights, self._observations.panel.of_choice, 0)
        hessian = adder @ derivatives.sums(by_choice.ravel(), 2)[1] @ adder.T
        if nodes.indices.transformed:
            second = _scratch.zeros(nodes.indices.size, *self.gradient.shape)
            nodes.add_transforms(second, self.gradient)
            hessian += motion.chain_rule(second, weights)
        return hessian

    def _slopes_in_parameters(self, motion: NodeMotion, in_indices: Floats) -> tuple[Floats, Ints]:
        """Turn utility's slopes (index, slot, case, node) into those in the parameters.

        The slopes in the others are only what the nodes' motion adds to their usual ones.
        """
        of_case, indices = self._observations.of_case, self._nodes.indices
        if motion.pull is None:
            slopes, entries = _scratch.take(in_indices, indices.index, 0), indices.entries
        else:
            moved = -motion.pulled(in_indices, of_case)
            moved[: indices.size] += in_indices
            slopes = _scratch.take(moved, motion.index, 0)
            entries = np.append(indices.entries, self._observations.others)
        slopes[: len(indices.entries)] *= motion.moves[:, None, of_case]
        return slopes, entries
