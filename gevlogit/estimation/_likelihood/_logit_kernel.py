"""The likelihood at the nodes for a linear logit, several times faster than `_conditional`'s.

A choice's *rivals* are the other alternatives on offer. With x a rival's columns less those of the
chosen alternative, and u = x′b at a node's coefficients b,

    P = exp(u) / t,    t = 1 + Σ exp(u) over a choice's rivals,    L = Π 1/t over the choices.

In b, the gradient of ln L is −Σ P x, and its Hessian is −Σ P x x′ + Σ x̄ x̄′, where x̄ is a choice's
Σ P x. These are matrix products for each observation, in which the chosen row costs nothing, and
L takes one logarithm a node. A test holds the results equal to those of `_conditional`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import Block
from gevlogit.estimation._likelihood._conditional import Conditional, Observations
from gevlogit.estimation._likelihood._mixture import Panel
from gevlogit.estimation._likelihood._nodes import Indices, NodeMotion, Nodes, by_observation
from gevlogit.specification._design import Design
from gevlogit.specification._utility import UtilityFunction
from gevlogit.specification._utility_gradient import weighted_square

#: The utility of a rival that is mere padding. Its exponential vanishes beside 1.
_PADDING = -50.0
#: The most by which the lengths of panels, or the sizes of choice sets, differ within a stack.
_SIMILAR = 1.6
#: Stacks expand the constants and chooser variables. They are kept up to this many times the size.
_MOST_GROWTH = 4


@dataclass
class _Stack:
    """Observations of about one shape, padded to the largest, with the longest first."""

    #: For each: its place among the block's, its chooser, and how many choices it made.
    places: Ints
    choosers: Ints
    lengths: Ints
    #: (observation, rival, choice, coefficient): x.
    differences: Floats
    #: (observation, rival, choice): where there is no such rival, and x is 0.
    padding: Bools


def _stacks_of(block: Block, utility: UtilityFunction) -> list[_Stack]:
    """Return a block's stacks. No parameter changes them, so it keeps them if they are small."""

    def make() -> list[_Stack]:
        return _make_stacks(block, Design.of(block, utility.centres, utility.n_labels))

    cells = len(block.choices.case) * block.generic.shape[1] * len(utility.blocks.coefficients)
    if cells > _MOST_GROWTH * (block.generic.size + block.chooser.size + block.specific.size):
        return make()
    return block.derived(("stacks", utility.centres.tobytes()), make)


def _make_stacks(block: Block, design: Design) -> list[_Stack]:
    """Sort a block's observations into stacks, and take their differences."""
    panel, case, slot = Panel(block), block.choices.case, block.choices.slot
    columns = design.rescaled().expanded(design.entries).transpose(2, 1, 0)

    # Each choice's slots, with its rivals first.
    is_rival = np.arange(columns.shape[1]) != slot[:, None]
    if block.absent is not None:
        is_rival &= ~block.absent.T[case]
    rivals, n_rivals = np.argsort(~is_rival, axis=1, kind="stable"), is_rival.sum(axis=1)

    # Group the observations by the logarithms of their length and their width.
    lengths, widths = panel.lengths, np.maximum(np.maximum.reduceat(n_rivals, panel.starts), 1)
    ratios = [lengths.max() / lengths, widths.max() / widths]
    length_grade, width_grade = (np.log(ratios) / np.log(_SIMILAR)).astype(int)
    shapes = length_grade * (width_grade.max() + 1) + width_grade

    stacks = []
    for shape in np.unique(shapes):
        places = np.flatnonzero(shapes == shape)
        places = places[np.argsort(-lengths[places], kind="stable")]
        turn, width = np.arange(lengths[places[0]]), widths[places].max()
        # Padding repeats an observation's first choice, with the chosen slot as its own rival.
        is_made = turn < lengths[places, None]
        choice = panel.starts[places, None] + np.where(is_made, turn, 0)
        is_real = np.arange(width)[:, None] < np.where(is_made, n_rivals[choice], 0)[:, None]
        cases, chosen = case[choice][:, None], slot[choice][:, None]
        rival = np.where(is_real, rivals[choice, :width].transpose(0, 2, 1), chosen)
        differences = np.ascontiguousarray(columns[cases, rival] - columns[cases, chosen])
        choosers = panel.choosers[panel.chooser[places]]
        stacks.append(_Stack(places, choosers, lengths[places], differences, ~is_real))
    return stacks


def logit_observations(
    block: Block, utility: UtilityFunction, indices: Indices, delta: float, order: int
) -> list[Observations]:
    """Lay out a block's observations for the kernel. ``delta`` is the overall scale."""
    # The columns are each index's x, and then x′b for the coefficients that all nodes share. A
    # random scale multiplies that last one, which is then its column.
    loadings = np.eye(len(indices.shared))[:, indices.tastes.columns]
    if indices.scale is None:
        loadings = np.column_stack([loadings, indices.shared])
    else:
        loadings[:, indices.scale] = indices.shared
    others = indices.others if order else indices.others[:0]

    groups: list[Observations] = []
    for stack in _stacks_of(block, utility):
        x = stack.differences
        columns = (x.reshape(-1, len(loadings)) @ (loadings / delta)).reshape(*x.shape[:3], -1)
        padding = stack.padding if stack.padding.any() else None
        if padding is not None and indices.scale is None:
            columns[padding, -1], padding = _PADDING, None
        who, of_others = (stack.places, stack.choosers, stack.lengths), x[..., others] / delta
        groups.append(_LogitObservations(*who, order, columns, of_others, padding))
    return groups


@dataclass
class _LogitObservations:
    """Some of a stack's observations. The arrays are (observation, rival, choice, ...)."""

    places: Ints
    choosers: Ints
    lengths: Ints
    order: int
    #: As `logit_observations` lists them, and those of the others.
    columns: Floats
    other_columns: Floats
    #: Where u is to be overwritten as padding, if the shared column cannot say so.
    padding: Bools | None

    @property
    def cells(self) -> Ints:
        _, width, _, size = self.columns.shape
        if self.order < 2:
            return self.lengths * width + 2 * size
        both = size + self.other_columns.shape[3]
        return (self.lengths * (width + both) + 3 * size * both) // 4

    def take(self, some: Ints) -> _LogitObservations:
        cut = some, slice(None), slice(self.lengths[some].max())
        return replace(
            self,
            places=self.places[some],
            choosers=self.choosers[some],
            lengths=self.lengths[some],
            columns=self.columns[cut],
            other_columns=self.other_columns[cut],
            padding=None if self.padding is None else self.padding[cut],
        )

    def at(self, nodes: Nodes) -> Conditional:
        return _LogitConditional(self, nodes)


def _by_column(columns: Floats) -> Floats:
    """View (observation, rival, choice, column) as (observation, column, rival × choice)."""
    n, width, length, size = columns.shape
    return columns.reshape(n, width * length, size).swapaxes(1, 2)


def _summed(columns: Floats, weights: Floats) -> Floats:
    """Sum weights · columns over the rivals and choices, as (column, observation, node).

    ``weights`` is (rival, choice, observation, node).
    """
    total = _scratch.empty(columns.shape[3], *weights.shape[2:])
    rows = weights.reshape(-1, *weights.shape[2:])
    np.matmul(_by_column(columns), by_observation(rows), out=by_observation(total))
    return total


class _LogitConditional:
    """Utility is each column times its *level*: the coefficient, times any random scale."""

    def __init__(self, observations: _LogitObservations, nodes: Nodes) -> None:
        self._observations, self._nodes = observations, nodes
        indices = nodes.indices
        self._size = indices.size
        self._scale = None if indices.scale is None else nodes.values[indices.scale]

        self._terms = _by_column(observations.columns).swapaxes(1, 2)
        if not indices.transformed:
            # Utility is linear in the factors, so the coefficients need never be formed.
            self._terms = self._terms @ np.vstack([indices.loadings, np.eye(1, self._size + 1)])
            self._levels = nodes.factors
        elif self._scale is None:
            self._levels = np.concatenate([nodes.values, nodes.factors[:1]])
        else:
            self._levels = _scratch.product(nodes.values, self._scale)
            self._levels[indices.scale] = self._scale

        #: (rival, choice, observation, node): u, then exp u, and at last P.
        self._odds = _scratch.empty(*observations.columns.shape[1:3], *nodes.z.shape[1:])
        self._totals, self.log_p = self._directly() or self._from_the_best()

    def _utilities(self) -> Floats:
        """Compute u, in the place of the odds."""
        rows = self._odds.reshape(-1, *self._odds.shape[2:])
        np.matmul(self._terms, by_observation(self._levels), out=by_observation(rows))
        if self._observations.padding is not None:
            self._odds[self._observations.padding.transpose(1, 2, 0)] = _PADDING
        return self._odds

    def _directly(self) -> tuple[Floats, Floats] | None:
        """Compute t and ln L, with one logarithm a node if it can. Return None if t overflows."""
        odds = np.exp(self._utilities(), out=self._odds)
        totals = np.add(odds[0], 1.0, out=_scratch.empty(*odds.shape[1:]))
        for rival in odds[1:]:
            totals += rival
        product = totals.prod(axis=0)
        if product.max() < np.inf:
            return totals, np.negative(np.log(product, out=product), out=product)
        if totals.max() < np.inf:
            return totals, -np.log(totals).sum(axis=0)
        return None

    def _from_the_best(self) -> tuple[Floats, Floats]:
        """Compute the same for any utilities, with the odds taken against the best alternative."""
        odds = self._utilities()
        best = odds.max(axis=0, initial=0.0)
        odds -= best
        totals = np.exp(odds, out=odds).sum(axis=0) + np.exp(-best)
        return totals, -(best + np.log(totals)).sum(axis=0)

    @cached_property
    def _probabilities(self) -> Floats:
        """The rivals' P, in the place of the odds."""
        self._odds *= np.reciprocal(self._totals, out=self._totals)
        return self._odds

    @cached_property
    def _columns(self) -> Floats:
        """The columns of the indices, and then those of the others."""
        of_indices = self._observations.columns[..., : self._size]
        return np.concatenate([of_indices, self._observations.other_columns], axis=3)

    @cached_property
    def _level_slopes(self) -> dict[int, Floats]:
        """The slope of each coefficient's level in its own index, unless that is 1."""
        slopes = {q: first for q, (first, _) in self._nodes.value_derivatives.items()}
        if self._scale is None:
            return slopes
        coefficients = [q for q in range(self._size) if q != self._nodes.indices.scale]
        return {q: slopes[q] * self._scale if q in slopes else self._scale for q in coefficients}

    def _to_indices(self, in_levels: Floats) -> None:
        """Turn derivatives in the levels, along the first axis, into those in the indices."""
        if (scale := self._nodes.indices.scale) is not None:
            # The log scale moves every level in proportion.
            in_levels[scale] = np.einsum("q...or,qor->...or", in_levels, self._levels)
        for q, slope in self._level_slopes.items():
            in_levels[q] *= slope

    @cached_property
    def gradient(self) -> Floats:
        """−Σ P x, taken into the indices and the others."""
        gradient = _summed(-self._columns, self._probabilities)
        self._to_indices(gradient[: self._size])
        if self._scale is not None:
            gradient[self._size :] *= self._scale
        return gradient

    def gradient_moments(self, posterior: Floats) -> Floats:
        if self._nodes.indices.transformed:
            return self._nodes.moments(self.gradient, posterior)
        # The sum over the nodes comes first, so that the columns need not be taken to each node.
        weighted = _scratch.product(self._probabilities, posterior).reshape(-1, *posterior.shape)
        by_rival = by_observation(weighted) @ self._nodes.factors.transpose(1, 2, 0)
        return -_by_column(self._columns) @ by_rival

    def hessian(self, motion: NodeMotion, weights: Floats) -> Floats:
        """Form −Σ P x x′ + Σ x̄ x̄′ at each node, and take it into the parameters."""
        p, columns, size = self._probabilities, self._columns, self._size
        # x̄, as (column, choice, observation, node).
        means = _scratch.empty(columns.shape[3], *p.shape[1:])
        np.matmul(columns.transpose(2, 0, 3, 1), np.moveaxis(p, 0, 2), out=np.moveaxis(means, 0, 2))

        # The Hessian at each node, in the rows of the indices.
        pairs = columns[..., :size, None] * -columns[..., None, :]
        second = _summed(pairs.reshape(*columns.shape[:3], -1), p).reshape(size, -1, *weights.shape)
        for q in range(size):
            second[q, q:] += np.einsum("tor,ator->aor", means[q], means[q:])
            second[q + 1 :, q] = second[q, q + 1 : size]
        self._to_indices(second)
        self._to_indices(second[:, :size].swapaxes(0, 1))
        if self._scale is not None:
            second[:, size:] *= self._scale
        self._nodes.add_transforms(second, self.gradient)
        total = motion.chain_rule(second, weights)

        # In two of the others, only its sum is needed.
        if n_others := columns.shape[3] - size:
            scaled = weights if self._scale is None else weights * self._scale**2
            by_choice = np.broadcast_to(scaled, means.shape[1:]).ravel()
            by_rival = by_observation(p.reshape(-1, *weights.shape)) @ scaled[:, :, None]
            others = self._observations.other_columns.reshape(-1, n_others).T
            corner = total[-n_others:, -n_others:]
            corner += weighted_square(means[size:].reshape(n_others, -1), by_choice)
            corner -= weighted_square(others, by_rival.ravel())
        return total
