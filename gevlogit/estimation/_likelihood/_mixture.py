"""The likelihood of choosers whose tastes differ: a mixture over weighted nodes.

A *node* is one value that a chooser's tastes may take, such as a latent class or a draw of the
random coefficients. With the prior weight π_r of node r, and the likelihood L_r of all the
chooser's choices there,

    L = Σ π_r L_r,    and the posterior weight of the node is    w_r = π_r L_r / L.

Let s_r and H_r be the score and the Hessian of ln(π_r L_r). The chooser's own are then

    s = Σ w_r s_r,    H = Σ w_r (H_r + s_r s_r′) − s s′

(Louis 1982; Train, chapters 11 and 14). Each kind of mixture supplies its nodes in `Tile`s.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Floats, Ints
from gevlogit.data._block import Block
from gevlogit.data._response import Choices
from gevlogit.estimation._likelihood._evaluation import Contributions, Evaluation, Sums
from gevlogit.specification._utility_gradient import weighted_square

#: With at most so many observations, a product of matrices sums their choices faster.
_FEW_OBSERVATIONS = 32


class Panel:
    """How a block's choices group into independent *observations*.

    An observation is all the choices of one chooser. With counts it is one row instead, which
    stands for choosers of its own, though they share the nodes of their case.
    """

    def __init__(self, block: Block) -> None:
        assert block.panel is not None
        self._block = block
        #: The block's choosers, by their numbers in the whole sample.
        self.choosers, chooser_of_case = np.unique(block.panel, return_inverse=True)
        chooser = chooser_of_case[block.choices.case]
        is_first = np.ones(len(chooser), dtype=bool)
        if block.choices.count is None:
            is_first[1:] = chooser[1:] != chooser[:-1]
        #: Each observation's first choice, and each choice's observation.
        self.starts, self.of_choice = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        #: Each observation's chooser, as a position in ``choosers``.
        self.chooser = chooser[self.starts]

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def lengths(self) -> Ints:
        """The number of choices in each observation."""
        return np.diff(self.starts, append=len(self.of_choice))

    @property
    def cases(self) -> Ints:
        """Each observation's first case."""
        return self._block.choices.case[self.starts]

    @property
    def weights(self) -> Floats:
        return self._block.weights[self.starts]

    @property
    def membership(self) -> Floats:
        """The variables z that predict a latent class, as (constant or variable, observation)."""
        ones, variables = np.ones((1, len(self))), self._block.membership
        return ones if variables is None else np.vstack([ones, variables[:, self.cases]])

    def sum(self, values: Floats) -> Floats:
        """Add up (..., choice, node) within observations."""
        if len(self) == len(self.of_choice):
            return values
        if len(self) > _FEW_OBSERVATIONS:
            return np.add.reduceat(values, self.starts, axis=-2)
        return (self.of_choice == np.arange(len(self))[:, None]).astype(float) @ values

    def mean_by_chooser(self, values: Floats) -> Floats:
        """Average (observation, column) for each of ``choosers``, weighting rows by any counts."""
        count = self._block.choices.count
        if count is None:
            return values
        first = np.flatnonzero(np.diff(self.chooser, prepend=-1))
        totals = np.add.reduceat(values * count[:, None], first)
        return totals / np.add.reduceat(count, first)[:, None]

    def take(self, observations: Ints) -> Block:
        """Make a block of some observations, which keep their order."""
        block, kept = self._block, np.flatnonzero(np.isin(self.of_choice, observations))
        cases, case = np.unique(block.choices.case[kept], return_inverse=True)
        count = None if block.choices.count is None else block.choices.count[kept]
        return block.take(cases, Choices(case, block.choices.slot[kept], count))


def posterior_weights(log_joint: Floats, axis: int) -> tuple[Floats, Floats]:
    """Turn ln(π_r L_r) into ln L and the weights w_r, for nodes that run along ``axis``.

    The weights take the place of ``log_joint`` in memory.
    """
    best = log_joint.max(axis=axis, keepdims=True)
    weights = np.exp(np.subtract(log_joint, best, out=log_joint), out=log_joint)
    totals = weights.sum(axis=axis, keepdims=True)
    weights *= 1 / totals
    return (best + np.log(totals)).squeeze(axis), weights


def log_total(logs: Floats, axis: int) -> Floats:
    """Compute ln Σ exp(logs) along an axis, which is kept."""
    return np.expand_dims(posterior_weights(logs.copy(), axis)[0], axis)


class Tile(Protocol):
    """Some of a block's observations at some of their nodes."""

    #: Their positions among the block's observations.
    places: Ints | slice
    #: ln L, over all their nodes.
    log_p: Floats
    #: (observation, node): w_r.
    posterior: Floats

    def mean_scores(self) -> Floats:
        """Return Σ w_r s_r over these nodes, as (row, observation)."""

    def second_moment(self, weights: Floats) -> Floats:
        """Return Σ weights · (H_r + s_r s_r′), for weights (observation, node)."""


class MixtureTerms(NamedTuple):
    """Each observation's ln L and score (row, observation), and the weighted sum of Hessians."""

    log_p: Floats
    scores: Floats
    hessian: Floats


def mixture(tiles: Iterable[Tile], weights: Floats, n_rows: int, order: int) -> MixtureTerms:
    """Apply the formulas of this module to tiles that hold each node of each observation once.

    ``weights`` are the observations'. Derivatives beyond ``order`` are left as zeros.
    """
    log_p = np.empty(len(weights))
    scores, hessian = np.zeros((n_rows, len(weights))), np.zeros((n_rows, n_rows))
    for tile in tiles:
        log_p[tile.places] = tile.log_p
        if order > 0:
            scores[:, tile.places] += tile.mean_scores()
        if order > 1:
            hessian += tile.second_moment(tile.posterior * weights[tile.places, None])
    if order > 1:
        hessian -= weighted_square(scores, weights)
    return MixtureTerms(log_p, scores, hessian)


class MixtureEvaluation(Evaluation, ABC):
    """An evaluation whose terms are the observations of a `Panel`."""

    @abstractmethod
    def _terms(self, block: Block, panel: Panel, weights: Floats, order: int) -> MixtureTerms:
        """Call `mixture` on a block's tiles."""

    def _evaluate(self, block: Block, panel: Panel, weights: Floats, order: int) -> MixtureTerms:
        with _scratch.for_a_block():
            return self._terms(block, panel, weights, order if len(self.rows) else 0)

    def sums(self, order: int, block: Block, weights: Floats | None = None) -> Sums:
        panel = Panel(block)
        weights = (block.weights if weights is None else weights)[panel.starts]
        log_p, scores, hessian = self._evaluate(block, panel, weights, order)
        return Sums(
            float(weights @ log_p),
            scores @ weights if order > 0 else None,
            hessian if order > 1 else None,
        )

    def contributions(self, block: Block, order: int = 1) -> Contributions:
        panel = Panel(block)
        weights, repeats = panel.weights, block.repeats[panel.starts]
        log_p, scores, _ = self._evaluate(block, panel, weights, order)
        return Contributions(panel.cases, log_p, scores if order else scores[:0], weights, repeats)
