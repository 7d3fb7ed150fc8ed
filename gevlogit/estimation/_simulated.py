"""The likelihood of random coefficients: a mixture over each chooser's weighted nodes.

With w_r the posterior weight of a chooser's node r, and s_r and H_r the derivatives given that
node, the chooser's score is s = Σ w_r s_r, and the Hessian is Σ w_r (H_r + s_r s_r′) − s s′ (Louis
1982). The nodes are placed afresh on the posterior at every value of the parameters. So for a
chooser with several choices, these are the derivatives of the exact integral, to the accuracy of
the rule, and not those of the rule's own error.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import Block
from gevlogit.data._memo import ArrayMemo
from gevlogit.estimation._conditional import (
    TILE_CELLS,
    Conditional,
    EngineObservations,
    Observations,
    runs_of,
)
from gevlogit.estimation._likelihood import Evaluation, Likelihood, Sums, Units
from gevlogit.estimation._mixed_logit import LogitObservations
from gevlogit.estimation._nodes import Nodes, Placement, TasteParameters
from gevlogit.estimation._panels import Panel, stacks_of
from gevlogit.estimation._paths import Paths, best_pull
from gevlogit.estimation._placement import place
from gevlogit.specification._curvature import Curvature
from gevlogit.specification._nesting import Nesting
from gevlogit.specification._products import weighted_square
from gevlogit.specification._random_tastes import RandomTastes
from gevlogit.specification._tastes import Tastes

#: Numbers in the rules that are kept from one pass to the next.
_KEPT_CELLS = 2**24
#: A rough likelihood has this share of the nodes.
_ROUGH_SHARE = 4
#: Fewer nodes than this cannot find their own paths, and are left on the population's law.
_FEWEST_NODES = 32


class SimulatedLikelihood(Likelihood):
    tastes: RandomTastes

    def __init__(
        self,
        tastes: RandomTastes,
        nesting: Nesting,
        n_labels: int,
        centres: Floats,
        curvature: Curvature | None,
    ) -> None:
        super().__init__(tastes, nesting, n_labels, centres, curvature)
        self._kept = ArrayMemo(_KEPT_CELLS)
        self.moves_nodes = tastes.places_nodes and tastes.n_nodes >= _FEWEST_NODES
        #: Whether the model is a logit that is linear in its coefficients.
        self.has_kernel = curvature is None and len(nesting.nests) == 1

    def with_nodes(self, n_nodes: int, seed: int | None = None) -> SimulatedLikelihood:
        tastes = self.tastes.with_nodes(n_nodes, seed)
        other = SimulatedLikelihood(
            tastes, self.nesting, self.n_labels, self.centres, self.curvature
        )
        if seed is not None:
            # Another seed's nodes serve a single pass.
            other._kept = ArrayMemo(0)
        return other

    def cheaper(self) -> Likelihood | None:
        n_nodes = max(self.tastes.n_nodes // _ROUGH_SHARE, _FEWEST_NODES)
        return self.with_nodes(n_nodes) if 2 * n_nodes <= self.tastes.n_nodes else None

    def rule(self, choosers: Ints, keep: bool) -> Floats:
        """`RandomTastes.rule`, which is kept for the next pass if asked, within a fixed budget."""
        make = partial(self.tastes.rule, choosers)
        return self._kept.get(choosers.astype(np.int64).tobytes(), make) if keep else make()

    def at(self, full: Floats, wanted: Bools) -> SimulatedEvaluation:
        return SimulatedEvaluation(self, full, wanted)


@dataclass
class Tile:
    """Some observations under some of their nodes."""

    #: The observations' places among the block's, and the logs of their whole likelihoods.
    places: Ints
    log_p: Floats
    nodes: Nodes
    given: Conditional
    #: (observation, node): the weights given the choices, which add up to 1 over all the nodes.
    posterior: Floats
    #: That of `Paths`, where derivatives are wanted.
    pull: Floats | None


def _normalised(logs: Floats) -> tuple[Floats, Floats]:
    """The log of each row's total, and its shares of it, which take the place of ``logs``."""
    best = logs.max(axis=1, keepdims=True)
    shares = np.exp(np.subtract(logs, best, out=logs), out=logs)
    totals = shares.sum(axis=1, keepdims=True)
    shares *= 1 / totals
    return (best + np.log(totals))[:, 0], shares


class SimulatedEvaluation(Evaluation):
    likelihood: SimulatedLikelihood

    def __init__(self, likelihood: SimulatedLikelihood, full: Floats, wanted: Bools) -> None:
        super().__init__(likelihood, full, wanted)
        tastes = likelihood.tastes
        self.parameters = TasteParameters(tastes, full, wanted)
        is_other = wanted.copy()
        is_other[self.parameters.entries] = False
        #: The wanted entries that are not the tastes': coefficients, and then any others.
        self.others = np.flatnonzero(is_other)
        self.rows = np.append(self.parameters.entries, self.others)
        self._engine = Evaluation(likelihood, full, is_other)
        self._bare = Evaluation(likelihood, full, np.zeros_like(wanted))

    def groups(self, block: Block, with_others: bool) -> list[Observations]:
        """The block's observations, with or without the derivatives in the other parameters."""
        likelihood, others = self.likelihood, self.others if with_others else self.others[:0]
        overall = len(self.full) - len(likelihood.nesting.names)
        if not likelihood.has_kernel or self.wanted[overall] or block.shifts is not None:
            return [EngineObservations(self._engine if with_others else self._bare, others, block)]
        stacks = stacks_of(block, likelihood.centres, likelihood.n_labels)
        scale = self.full[overall]
        return [LogitObservations.of(stack, self.parameters, others, scale) for stack in stacks]

    def tiles(self, block: Block, order: int) -> Iterator[Tile]:
        """Every observation under all its nodes, in tiles that suit so many derivatives.

        A tile's arrays last only until the next is asked for.
        """
        tastes = self.likelihood.tastes
        bare = self.groups(block, False)
        groups = self.groups(block, True) if order and len(self.others) else bare
        for group, same in zip(groups, bare, strict=True):
            placement = place(same, self.parameters) if self.likelihood.moves_nodes else None
            for some in runs_of(group.cells(order) * tastes.n_nodes):
                part = group if len(some) == len(group.places) else group.take(some)
                yield from self._tiles_of(part, placement and placement.take(some), order)

    def _tiles_of(
        self, part: Observations, placement: Placement | None, order: int
    ) -> Iterator[Tile]:
        """One tile, or several if the observations' nodes are too many to take at once."""
        rule = self.likelihood.rule(part.choosers, keep=order < 2)
        n_runs = max(int(part.cells(order).sum()) * rule.shape[2] // (2 * TILE_CELLS), 1)
        n_runs = min(n_runs, rule.shape[2])
        # Every so many nodes of a lattice are spread as evenly as the whole.
        rules = [np.ascontiguousarray(rule[:, :, first::n_runs]) for first in range(n_runs)]

        def visit(rule: Floats) -> tuple[Nodes, Conditional, Floats]:
            u, log_weights = rule[:-1], rule[-1]
            if placement is None:
                nodes = Nodes(self.parameters, u)
            else:
                nodes = Nodes(self.parameters, placement.z(u))
                log_weights = log_weights + placement.log_weights(u, nodes.z)
            given = part.given(nodes)
            return nodes, given, given.log_p + log_weights

        log_p, pull = np.full(len(part.places), -np.inf), None
        for run in rules if len(rules) > 1 else []:
            with _scratch.reused():
                log_p = np.logaddexp(log_p, _normalised(visit(run)[2])[0])
        for run in rules:
            with _scratch.reused():
                nodes, given, logs = visit(run)
                if len(rules) > 1:
                    posterior = np.exp(logs - log_p[:, None])
                else:
                    log_p, posterior = _normalised(logs)
                if order and placement is not None and pull is None:
                    pull = best_pull(nodes, given.gradient, posterior)
                    pull[part.lengths == 1] = 0.0
                yield Tile(part.places, log_p, nodes, given, posterior, pull)

    def _terms(self, block: Block, order: int, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Each observation's log-likelihood and score, and the Hessian of their weighted sum."""
        size = len(self.rows)
        order = order if size else 0
        log_p, scores = np.empty(len(weights)), np.zeros((size, len(weights)))
        hessian = np.zeros((size, size))
        with np.errstate(all="ignore"), _scratch.reused():
            for tile in self.tiles(block, order):
                log_p[tile.places] = tile.log_p
                if order:
                    scores[:, tile.places] += self._mean_scores(tile)
                if order > 1:
                    hessian += self._second_moment(
                        tile, tile.posterior * weights[tile.places, None]
                    )
            if order > 1:
                hessian -= weighted_square(scores, weights)
        return log_p, scores, hessian

    def _mean_scores(self, tile: Tile) -> Floats:
        """Σ w_r s_r over a tile, as (parameter, observation)."""
        if tile.pull is not None:
            return Paths(tile.nodes, tile.given.gradient, tile.pull).mean_scores(tile.posterior)
        moments, own = tile.given.moments(tile.posterior), self.parameters
        return np.hstack([moments[:, own.index, own.factor], moments[:, len(own.means) :, 0]]).T

    def _second_moment(self, tile: Tile, weights: Floats) -> Floats:
        """Σ weights · (H_r + s_r s_r′) over a tile."""
        paths, scale = Paths(tile.nodes, tile.given.gradient, tile.pull), self.parameters.scale
        scores = paths.scores()
        total = weighted_square(scores.reshape(len(scores), -1), weights.ravel())
        total += tile.given.hessian(paths, weights) + paths.curvature(weights)
        signs = self.likelihood.tastes.signs
        if not any(signs):
            return total
        # Under an exponential, utility's second derivative in an index is its first.
        second = _scratch.zeros(len(signs), *paths.gradient.shape)
        for q in np.flatnonzero(signs):
            second[q, q] = paths.gradient[q]
        if scale is not None:
            # The scale multiplies every coefficient, whether that is random or not.
            count = len(signs) + np.count_nonzero(self.others < len(self.parameters.shared))
            second[scale, :count] = paths.gradient[:count]
            second[:, scale] = paths.gradient[: len(signs)]
        return total + paths.quadratic(second, weights)

    def sums(self, order: int, block: Block) -> Sums:
        weights = block.weights[Panel(block).starts]
        log_p, scores, hessian = self._terms(block, order, weights)
        return Sums(float(weights @ log_p), *[scores @ weights, hessian][:order])

    def units(self, block: Block) -> Units:
        first = Panel(block).starts
        log_p, scores, _ = self._terms(block, 1, np.ones(len(first)))
        weights, repeats = block.weights[first], block.repeats[first]
        return Units(block.choices.case[first], log_p, scores, weights, repeats)


def likelihood_of(
    tastes: Tastes, nesting: Nesting, n_labels: int, centres: Floats, curvature: Curvature | None
) -> Likelihood:
    if isinstance(tastes, RandomTastes):
        return SimulatedLikelihood(tastes, nesting, n_labels, centres, curvature)
    return Likelihood(tastes, nesting, n_labels, centres, curvature)
