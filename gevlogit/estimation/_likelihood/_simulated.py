"""The likelihood of random coefficients: a mixture whose nodes integrate over them.

Each chooser has a rule of nodes for standard normal variables. If they made several choices, the
rule is moved onto their posterior, afresh at every value of the parameters. The derivatives are
then those of the exact integral, to the accuracy of the rule, and not those of the rule's own
error. The work is done in tiles, so that memory grows with neither choosers nor nodes.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import Block
from gevlogit.data._memo import ArrayMemo
from gevlogit.estimation._likelihood._conditional import (
    Conditional,
    Observations,
    observations_of,
    runs_of,
)
from gevlogit.estimation._likelihood._evaluation import Likelihood
from gevlogit.estimation._likelihood._mixture import (
    MixtureEvaluation,
    MixtureTerms,
    Panel,
    mixture,
    posterior_weights,
)
from gevlogit.estimation._likelihood._nodes import Indices, NodeMotion, Nodes, best_pull
from gevlogit.estimation._likelihood._placement import Placement, n_matching_nodes, place
from gevlogit.specification._integration_rules import is_spherical
from gevlogit.specification._nesting import Nesting
from gevlogit.specification._random_tastes import RandomTastes
from gevlogit.specification._tastes import Tastes
from gevlogit.specification._utility import UtilityFunction
from gevlogit.specification._utility_gradient import weighted_square

#: Numbers in the rules that are kept from one pass to the next.
_KEPT_CELLS = 2**24
#: A tile with more numbers than this, which is twice the usual, takes its nodes in several runs.
_MOST_TILE_CELLS = 500_000
#: A block keeps the placements at up to so many vectors, since each latent class has its own.
_MOST_PLACEMENTS = 8


class SimulatedLikelihood(Likelihood):
    """The likelihood of a mixed logit, on ``tastes.n_nodes`` nodes for each chooser."""

    tastes: RandomTastes

    def __init__(self, tastes: Tastes, nesting: Nesting, utility: UtilityFunction) -> None:
        super().__init__(tastes, nesting, utility)
        self._rules = ArrayMemo(_KEPT_CELLS)
        #: What this shares with its copies on other nodes, whose placements are the same.
        self.identity = object()

    def at(self, full: Floats, wanted: Bools) -> SimulatedEvaluation:
        return SimulatedEvaluation(self, full, wanted)

    def with_nodes(self, n_nodes: int, seed: int | None = None) -> SimulatedLikelihood:
        tastes = self.tastes.with_nodes(n_nodes, seed)
        other = SimulatedLikelihood(tastes, self.nesting, self.utility)
        other.identity = self.identity
        if seed is not None:
            # Another seed's nodes serve a single pass.
            other._rules = ArrayMemo(0)
        return other

    def rule(self, choosers: Ints, keep: bool) -> Floats:
        """Return `RandomTastes.rule`, and ``keep`` it for the next pass if there is room."""
        make = partial(self.tastes.rule, choosers)
        # A spherical rule is as quick to make again as to fetch from memory.
        if not keep or is_spherical(self.tastes.n_random, self.tastes.n_nodes):
            return make()
        return self._rules.get(choosers.astype(np.int64).tobytes(), make)


@dataclass
class _NodeTile:
    """A `Tile` of the mixture. ``pull`` is that of `NodeMotion`."""

    places: Ints | slice
    log_p: Floats
    posterior: Floats
    nodes: Nodes
    conditional: Conditional
    pull: Floats | None
    #: That of `NodeMotion.correction`; None to leave the scores as they are.
    covariance: Floats | None

    @cached_property
    def _motion(self) -> NodeMotion:
        return NodeMotion(self.nodes, self.conditional.gradient, self.pull)

    @cached_property
    def _correction(self) -> Floats:
        """What is added to each of an observation's scores, as (row, observation)."""
        if self.covariance is None:
            return np.zeros((1, 1))
        return self._motion.correction(self.posterior, self.covariance)

    def mean_scores(self) -> Floats:
        """Return Σ w_r s_r as (row, observation), without forming each node's score."""
        if self.pull is not None:
            return self._motion.mean_scores(self.posterior) + self._correction
        # On nodes that stay still, a score is the gradient in an index times a factor.
        moments, indices = self.conditional.gradient_moments(self.posterior), self.nodes.indices
        of_tastes = moments[:, indices.index, indices.factor]
        return np.hstack([of_tastes, moments[:, indices.size :, 0]]).T

    def second_moment(self, weights: Floats) -> Floats:
        motion = self._motion
        scores = motion.scores(self._correction)
        squares = weighted_square(scores.reshape(len(scores), -1), weights.ravel())
        return squares + self.conditional.hessian(motion, weights) + motion.pull_hessian(weights)


class SimulatedEvaluation(MixtureEvaluation):
    """The likelihood of a mixed logit at one full vector."""

    likelihood: SimulatedLikelihood

    def __init__(self, likelihood: SimulatedLikelihood, full: Floats, wanted: Bools) -> None:
        super().__init__(likelihood, full, wanted)
        self._indices = indices = Indices(likelihood.tastes, full, wanted)
        self.rows = np.append(indices.entries, indices.others)

    def _groups(self, block: Block, order: int) -> list[Observations]:
        """Lay out a block's observations, for ``order`` derivatives."""
        return observations_of(block, self, self._indices, order)

    def _terms(self, block: Block, panel: Panel, weights: Floats, order: int) -> MixtureTerms:
        return mixture(self._tiles(block, order), weights, len(self.rows), order)

    def _tiles(self, block: Block, order: int) -> Iterator[_NodeTile]:
        """Yield every observation at all its nodes. A tile's arrays last only until the next."""
        likelihood, groups = self.likelihood, self._groups(block, order)
        placement = self._placed(block, groups) if likelihood.moves_nodes else None
        n_nodes = likelihood.tastes.n_nodes
        for group in groups:
            # Rules are made in batches that do not depend on the order, so that passes share them.
            for batch in runs_of(np.full(len(group.places), (1 + self._indices.size) * n_nodes)):
                rule = likelihood.rule(group.choosers[batch], keep=order > 0)
                for some in runs_of(group.cells[batch] * n_nodes):
                    part = group if len(some) == len(group.places) else group.take(batch[some])
                    moved = None
                    if placement is not None and part.lengths.max() > 1:
                        moved = placement.take(part.places)
                    yield from self._tiles_of(part, rule[:, some[0] : some[-1] + 1], moved, order)

    def _placed(self, block: Block, groups: list[Observations]) -> Placement | None:
        """Approximate the posteriors of a block's observations; None if each has a single choice.

        The end of a fit makes several passes at one vector, so the block keeps its latest
        placements, in no more room than its design takes.
        """
        if all(group.lengths.max() == 1 for group in groups):
            return None
        n_observations, size = sum(len(group.places) for group in groups), self._indices.size
        room = (block.generic.size + block.chooser.size) // (n_observations * size * (size + 1))
        latest: deque[tuple[tuple[object, int, bytes], Placement]] = block.derived(
            ("placements", size), lambda: deque(maxlen=min(max(room, 1), _MOST_PLACEMENTS))
        )
        key = (
            self.likelihood.identity,
            n_matching_nodes(self.likelihood.tastes),
            self.full.tobytes(),
        )
        for kept_key, placement in list(latest):
            if kept_key == key:
                return placement
        placement = Placement.of_population(n_observations, size)
        for group in groups:
            # Placing needs only the gradient in the indices.
            if (placed := place(group.without_others(), self._indices)) is not None:
                placement.put(group.places, placed)
        latest.append((key, placement))
        return placement

    def _tiles_of(
        self, part: Observations, rule: Floats, placement: Placement | None, order: int
    ) -> Iterator[_NodeTile]:
        """Yield one tile, or several if the observations' nodes are too many to take at once."""
        runs = _runs_of_nodes(part, rule.shape[2])

        def evaluate(run: slice) -> tuple[Nodes, Conditional, Floats]:
            """Place some of the nodes, and compute L_r and ln(π_r L_r) there."""
            z, log_weights = np.ascontiguousarray(rule[:-1, :, run]), rule[-1, :, run]
            if placement is not None:
                z, log_weights = placement.move(z, log_weights)
            nodes = Nodes(self._indices, z)
            conditional = part.at(nodes)
            return nodes, conditional, conditional.log_p + log_weights

        # The posterior weights need the sum over all the nodes, so several runs are taken twice.
        log_p = np.full(len(part.places), -np.inf)
        if len(runs) > 1:
            for run in runs:
                with _scratch.reused():
                    log_p = np.logaddexp(log_p, posterior_weights(evaluate(run)[2], 1)[0])

        pull, covariance = None, None
        for run in runs:
            with _scratch.reused():
                nodes, conditional, log_joint = evaluate(run)
                if len(runs) > 1:
                    posterior = np.exp(log_joint - log_p[:, None])
                else:
                    log_p, posterior = posterior_weights(log_joint, 1)
                if order and placement is not None and pull is None:
                    is_placed = (part.lengths > 1)[:, None, None]
                    unplaced = np.exp(rule[-1, :, run])
                    pull = best_pull(nodes, conditional.gradient, posterior, unplaced) * is_placed
                    # The correction needs a mean over all the nodes. One variable needs none.
                    if len(runs) == 1 and self._indices.size > 1:
                        covariance = placement.covariance * is_placed
                yield _NodeTile(part.places, log_p, posterior, nodes, conditional, pull, covariance)

    # For known choosers, whose nodes are placed once and then stay still.

    def placement(self, block: Block) -> Placement:
        """Approximate the posterior of each of a block's observations."""
        placement = None
        if self.likelihood.tastes.places_nodes:
            groups = self._groups(block, 0)
            with _scratch.for_a_block():
                placement = self._placed(block, groups)
        return placement or Placement.of_population(len(Panel(block)), self._indices.size)

    def at_nodes(self, block: Block, z: Floats, order: int) -> Floats:
        """Compute ln L_r at given nodes z, as (row, observation, node).

        At order 1, the rows of its score follow that first row.
        """
        terms = np.empty((1 + len(self.rows) if order else 1, *z.shape[1:]))
        for group in self._groups(block, order):
            for some in runs_of(group.cells * z.shape[2]):
                part = group.take(some)
                for run in _runs_of_nodes(part, z.shape[2]):
                    with _scratch.for_a_block():
                        nodes = Nodes(self._indices, np.ascontiguousarray(z[:, part.places, run]))
                        conditional = part.at(nodes)
                        terms[0, part.places, run] = conditional.log_p
                        if order:
                            still = NodeMotion(nodes, conditional.gradient, None)
                            terms[1:, part.places, run] = still.scores()
        return terms


def _runs_of_nodes(observations: Observations, n_nodes: int) -> list[slice]:
    """Split the nodes so that a tile is not much too large.

    Each run takes every so many nodes of the lattice, which are spread as evenly as the whole.
    """
    n_runs = int(observations.cells.sum()) * n_nodes // _MOST_TILE_CELLS
    n_runs = min(max(n_runs, 1), n_nodes)
    return [slice(first, None, n_runs) for first in range(n_runs)]
