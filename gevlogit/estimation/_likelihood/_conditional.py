"""The likelihood of some observations at their nodes, with its derivatives, for any mixed logit.

`_stacks` gives the utilities at the nodes. A `Kernel` turns them into ln L, with its derivatives in
the utilities and in the nests' scales, and `_node_products` multiplies those by the data. What is
left to do here is the chain rule: through terms that are not linear, and from levels to indices.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import Block
from gevlogit.estimation._likelihood._evaluation import Evaluation
from gevlogit.estimation._likelihood._logit_kernel import PADDING, LogitKernel
from gevlogit.estimation._likelihood._nested_kernel import Branch, NestedKernel, standardise
from gevlogit.estimation._likelihood._node_products import (
    Kernel,
    NodeHessian,
    UtilitySlopes,
    at_levels,
    by_column,
    by_row,
)
from gevlogit.estimation._likelihood._nodes import Indices, NodeMotion, Nodes
from gevlogit.estimation._likelihood._stacks import DesignStacker, StackedDesign, stacks_of

#: Numbers in the working arrays of a tile, which is some observations at some of their nodes.
TILE_CELLS = 250_000
#: Under nests, a pass holds this many numbers for each row: its share, the share's log, and μ.
_NESTED_CELLS = 2


def runs_of(cells: Ints) -> list[Ints]:
    """Cut the positions of ``cells`` into consecutive runs that add up to about a tile's."""
    tiles = (np.cumsum(cells) - 1) // TILE_CELLS
    return np.split(np.arange(len(cells)), 1 + np.flatnonzero(np.diff(tiles)))


@dataclass
class Observations:
    """Some of a stack's observations, made ready for ``order`` derivatives.

    At order 0 there are no others, but there is still a gradient in the indices.
    """

    #: For each: its place among the block's, its chooser, and how many choices it made.
    places: Ints
    choosers: Ints
    lengths: Ints
    order: int
    design: StackedDesign
    #: The nests, unless `LogitKernel` serves; and the number of their scales among the others.
    tree: Branch | None = None
    n_scales: int = 0
    #: Under nests, (observation, choice): the chosen row, or −1 for a choice that is mere padding.
    chosen: Ints | None = None
    #: Under nests, (observation, row, choice): the rows that are mere padding, if any are.
    padding: Bools | None = None

    @property
    def n_derivatives(self) -> int:
        """The number of indices and others."""
        return self.design.columns.shape[3] + self.design.term_slopes.shape[1] + self.n_scales

    @property
    def cells(self) -> Ints:
        """About how many numbers each observation needs at each node."""
        _, n_curved, n_rows, _, n_levels = self.design.term_slopes.shape
        per_choice = n_rows * (n_curved + (1 if self.tree is None else _NESTED_CELLS))
        if self.order < 2:
            return self.lengths * per_choice + 2 * n_levels
        size = 1 + self.n_derivatives
        return (self.lengths * (per_choice + size) + 3 * n_levels * size) // 4

    def take(self, some: Ints) -> Observations:
        """Return some of them, in ascending order, without the padding that others needed."""
        length = self.lengths[some].max()
        # A run of them needs no copy.
        run = slice(some[0], some[-1] + 1) if some[-1] - some[0] + 1 == len(some) else some
        return replace(
            self,
            places=self.places[some],
            choosers=self.choosers[some],
            lengths=self.lengths[some],
            design=self.design.take(run, length),
            chosen=None if self.chosen is None else self.chosen[run, :length],
            padding=None if self.padding is None else self.padding[run, :, :length],
        )

    def without_others(self) -> Observations:
        """Return the same at order 0."""
        return replace(self, order=0, design=self.design.without_others(), n_scales=0)

    def at(self, nodes: Nodes) -> Conditional:
        """Compute their likelihood at their nodes."""
        return Conditional(self, nodes)


def is_plain_logit(evaluation: Evaluation) -> bool:
    """Say whether `LogitKernel` serves: there are no nests, and the overall scale is not wanted."""
    return len(evaluation.likelihood.nesting.nests) == 1 and not len(evaluation.nesting_rows)


def observations_of(
    block: Block, evaluation: Evaluation, indices: Indices, order: int
) -> list[Observations]:
    """Lay out a block's observations, stack by stack. ``evaluation`` gives utility and nests."""
    function, tree, unit = evaluation.likelihood.utility, None, 1.0
    if is_plain_logit(evaluation):
        unit = evaluation.full[function.blocks.shocks.start]
    else:
        tree = Branch.of_tree(*evaluation.nests(block))
    stacker = DesignStacker(block, evaluation.utility, indices, unit, order)

    groups = []
    for stack, x in stacks_of(block, function, None if tree is None else tree.slots):
        part = stacker.design(stack, x)
        group = Observations(stack.places, stack.choosers, stack.lengths, order, part)
        if tree is None:
            part.terms[stack.padding, 0] = PADDING
        else:
            standardise(part.terms, tree, stack.padding)
            group.padding = stack.padding if stack.padding.any() else None
            is_made = np.arange(stack.lengths[0]) < stack.lengths[:, None]
            group.chosen = np.where(is_made, np.argsort(tree.slots)[stack.chosen], -1)
            group.tree, group.n_scales = tree, len(evaluation.nesting_rows) if order else 0
        groups.append(group)
    return groups


class Conditional:
    """Some observations' likelihood at their nodes. Arrays end in (observation, node)."""

    def __init__(self, observations: Observations, nodes: Nodes) -> None:
        self._observations, self._design, self._nodes = observations, observations.design, nodes
        indices = nodes.indices
        self._n_indices = indices.size
        self._scale = None if indices.scale is None else nodes.values[indices.scale]

        #: The levels, as `_stacks` defines them.
        self._levels = nodes.factors
        if indices.transformed:
            self._levels = np.concatenate([nodes.factors[:1], nodes.values])
            if indices.scale is not None:
                self._levels[1:] *= self._scale
                self._levels[1 + indices.scale] = self._scale

        utilities = partial(at_levels, self._design.terms, self._levels)
        self._kernel: Kernel
        if observations.tree is None:
            self._kernel = LogitKernel(utilities)
        else:
            assert observations.chosen is not None
            chosen, padding = observations.chosen.T, observations.padding
            if padding is not None:
                padding = padding.transpose(1, 2, 0)
            self._kernel = NestedKernel(observations.tree, utilities(), chosen, padding)
        self.log_p = self._kernel.log_p

    def _slopes(self, columns: Floats, curved: Floats) -> UtilitySlopes:
        """Gather slopes in the indices, the coefficients and the first few curved parameters."""
        places = np.arange(columns.shape[3] + len(curved))
        return UtilitySlopes(self._n_indices, columns, self._scale, curved, places)

    @cached_property
    def _x(self) -> UtilitySlopes:
        """The slopes of utility."""
        return self._slopes(self._design.columns, at_levels(self._design.term_slopes, self._levels))

    @cached_property
    def _level_slopes(self) -> dict[int, Floats]:
        """The slope of each coefficient's level in its own index, unless that is 1."""
        slopes = {q: first for q, (first, _) in self._nodes.value_derivatives.items()}
        if self._scale is None:
            return slopes
        coefficients = [q for q in range(self._n_indices) if q != self._nodes.indices.scale]
        return {q: slopes[q] * self._scale if q in slopes else self._scale for q in coefficients}

    def _to_indices(self, in_levels: Floats) -> None:
        """Turn derivatives in the levels, along the first axis, into those in the indices."""
        if (scale := self._nodes.indices.scale) is not None:
            # The log scale moves every level in proportion.
            in_levels[scale] = np.einsum("q...or,qor->...or", in_levels, self._levels[1:])
        for q, slope in self._level_slopes.items():
            in_levels[q] *= slope

    @cached_property
    def gradient(self) -> Floats:
        """The gradient of ``log_p``, in the indices and then the others."""
        n_scales = self._observations.n_scales
        gradient = self._x.summed(self._kernel.in_utilities, n_spare=n_scales)
        if n_scales:
            self._kernel.write_scale_slopes(gradient[-n_scales:])
        self._to_indices(gradient[: self._n_indices])
        return gradient

    def gradient_moments(self, posterior: Floats) -> Floats:
        """Return `Nodes.moments` of the gradient."""
        columns, observations = self._design.columns, self._observations
        has_only_columns = observations.n_derivatives == columns.shape[3]
        if self._nodes.indices.transformed or observations.order > 1 or not has_only_columns:
            return self._nodes.moments(self.gradient, posterior)
        # The sum over the nodes comes first, so that the columns need not be taken to each node.
        weighted = _scratch.product(self._kernel.in_utilities, posterior)
        return by_column(columns) @ (by_row(weighted) @ self._nodes.factors.transpose(1, 2, 0))

    def hessian(self, motion: NodeMotion, weights: Floats) -> Floats:
        """Sum the Hessians of ``log_p`` under weights, but for `NodeMotion.pull_hessian`."""
        n_indices, size = self._n_indices, self._observations.n_derivatives
        hessian = NodeHessian(self._x, self._kernel.diagonal, size, weights)
        self._kernel.add_squares(self._x, hessian)
        for number in range(len(self._x.curved)):
            with _scratch.reused():
                self._add_curved(number, hessian)
        second, in_others = hessian.parts()

        self._to_indices(second)
        self._to_indices(second[:, :n_indices].swapaxes(0, 1))
        self._nodes.add_transforms(second, self.gradient)
        total = motion.chain_rule(second, weights)
        first_other = len(total) - len(in_others)
        total[first_other:, first_other:] += in_others
        return total

    def _add_curved(self, number: int, hessian: NodeHessian) -> None:
        """Add Σ (ω x x′ + μ ∇²u) in one curved parameter, against itself and all before it.

        Here ω is the kernel's diagonal, and μ its slope in the utilities.
        """
        design, in_utilities = self._design, self._kernel.in_utilities
        x = self._slopes(design.columns, self._x.curved[: number + 1])
        weights = _scratch.product(self._kernel.diagonal, x.curved[number])
        n_lambdas = design.column_slopes.shape[1]
        if number < n_lambdas:
            curvatures = at_levels(design.term_curvatures[:, number, : number + 1], self._levels)
            column = self._slopes(design.column_slopes[:, number], curvatures).summed(in_utilities)
            column += x.summed(weights)
        else:
            # The slope of any x in γ is −z x.
            z = design.scale_variables[:, number - n_lambdas].transpose(1, 2, 0, 3)
            weights -= _scratch.product(in_utilities, z)
            column = x.summed(weights)
        # The transpose adds the other half of its own second derivative.
        column[-1] /= 2
        hessian.add_cross(len(x) - 1, column, x.places)
