"""What choosers' own choices say about their tastes.

A chooser's points are the common ones, moved onto their posterior as the fit's nodes are. They then
stay still in the standard normal variables, so a change in the parameters reweights them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from gevlogit import _scratch
from gevlogit._types import Floats, Ints
from gevlogit.data._block import Block
from gevlogit.data._dataset import Dataset
from gevlogit.estimation._conditional import TILE_CELLS, observations_of, runs_of
from gevlogit.estimation._latent import LatentEvaluation, membership_variables
from gevlogit.estimation._likelihood import Evaluation
from gevlogit.estimation._model import Model
from gevlogit.estimation._nodes import Nodes, Placement
from gevlogit.estimation._panels import Panel
from gevlogit.estimation._paths import Paths
from gevlogit.estimation._placement import combined, place
from gevlogit.estimation._simulated import SimulatedEvaluation
from gevlogit.specification._random_tastes import RandomTastes

#: Numbers in the log-likelihoods that are kept, since a chooser's cases may span many blocks.
_KEPT_CELLS = 2**23


@dataclass
class _Rule:
    """Nodes in one class, as (index, observation, node), and the logs of their weights."""

    z: Floats
    log_weights: Floats


def _log_likelihoods(point: Evaluation, block: Block, z: Floats, with_scores: bool) -> Floats:
    """Each observation's at its nodes, and then any scores, as (row, observation, node)."""
    if not isinstance(point, SimulatedEvaluation):
        units = point.units(block)
        return Panel(block).sum(
            np.vstack([units.log_p, units.scores][: 1 + with_scores])[..., None]
        )
    logs = np.empty((1 + with_scores * len(point.rows), *z.shape[1:]))
    for group in point.groups(block, with_scores):
        for run in runs_of(group.cells(1) * z.shape[2]):
            part = group.take(run)
            step = max(2 * TILE_CELLS // int(part.cells(1).sum()), 1)
            for some in (slice(first, first + step) for first in range(0, z.shape[2], step)):
                with np.errstate(all="ignore"), _scratch.reused():
                    nodes = Nodes(point.parameters, np.ascontiguousarray(z[:, part.places, some]))
                    given = part.given(nodes)
                    logs[0, part.places, some] = given.log_p
                    if with_scores:
                        logs[1:, part.places, some] = Paths(nodes, given.gradient, None).scores()
    return logs


class Posteriors:
    """Those of any block's observations, with their nodes placed at one full vector.

    Lists have an entry for each latent class, or a single one.
    """

    def __init__(self, model: Model, full: Floats) -> None:
        self.tastes, self.full = model.tastes, full
        self._likelihood = model.likelihood(np.zeros(model.schema.n_labelled))
        self._still = np.zeros((0, len(full)))

    def _classes(self, full: Floats, directions: Floats) -> list[tuple[Evaluation, Floats]]:
        """Each class's likelihood, and the directions in its rows."""
        point = self._likelihood.at(full, np.abs(directions).sum(axis=0) > 0)
        ways = directions[:, point.rows]
        if not isinstance(point, LatentEvaluation):
            return [(point, ways)]
        return [(own, ways @ j.T) for own, j in zip(point.classes, point.jacobians, strict=True)]

    def placed(self, block: Block) -> list[Placement]:
        """The approximate posteriors."""
        laws = []
        for point, _ in self._classes(self.full, self._still):
            laws.append(Placement.of_population(len(Panel(block).starts), len(self.tastes.laws)))
            if isinstance(point, SimulatedEvaluation) and point.likelihood.tastes.places_nodes:
                for group in point.groups(block, False):
                    with np.errstate(all="ignore"), _scratch.reused():
                        if (law := place(group, point.parameters)) is not None:
                            laws[-1].put(group.places, law)
        return laws

    @cached_property
    def _common(self) -> list[tuple[Floats, Floats]]:
        return [
            within.common_nodes(own)
            if isinstance(within, RandomTastes)
            else within.common_rule(own)
            for within, own in self.tastes.classes(self.full)
        ]

    def nodes(self, laws: list[Placement]) -> list[Floats]:
        """In standard normal variables, as (index, observation, node)."""
        return [
            (law.root @ u[:, 0] + law.centre[:, :, None]).swapaxes(0, 1)
            for law, (u, _) in zip(laws, self._common, strict=True)
        ]

    def rules(self, laws: list[Placement]) -> list[_Rule]:
        each = zip(laws, self.nodes(laws), self._common, strict=True)
        return [_Rule(z, log_weights + law.log_weights(u, z)) for law, z, (u, log_weights) in each]

    def log_likelihoods(
        self, block: Block, rules: list[_Rule], full: Floats, directions: Floats
    ) -> Floats:
        """Their jet, as (jet, observation, point)."""
        jets = []
        for (point, ways), rule in zip(self._classes(full, directions), rules, strict=True):
            logs = _log_likelihoods(point, block, rule.z, bool(ways.any()))
            slopes = np.tensordot(ways[:, : len(logs) - 1], logs[1:], axes=1)
            jets.append(np.concatenate([logs[:1], slopes]))
        return np.concatenate(jets, axis=2)

    def logs(self, block: Block, rules: list[_Rule], full: Floats, directions: Floats) -> Floats:
        """The same for the posterior, but for a constant: with the weights and the classes."""
        logs = self.log_likelihoods(block, rules, full, directions)
        logs[0] += np.hstack([rule.log_weights for rule in rules])
        variables = membership_variables(block, block.choices.case[Panel(block).starts])
        indices = self.tastes.class_indices(np.vstack([full, directions]), variables)
        logs += indices.repeat(self.tastes.within.n_points, axis=2)
        return logs

    def lots(self, n_observations: int) -> list[Ints]:
        """Runs of observations whose nodes take modest memory."""
        return runs_of(np.full(n_observations, self.tastes.n_points))

    def means(self, block: Block) -> tuple[Ints, Floats]:
        """In a mixed logit, the block's choosers and each one's mean coefficients."""
        tastes, panel, (law,), lots = self.tastes, Panel(block), self.placed(block), []
        assert isinstance(tastes, RandomTastes)
        for some in self.lots(len(panel.starts)):
            (rule,) = self.rules([law.take(some)])
            if not tastes.places_nodes:
                rule.z = tastes.rule(panel.choosers[panel.chooser[some]])[:-1]
            logs = self.logs(observations_of(block, some), [rule], self.full, self._still)[0]
            values = tastes.coefficients(self.full, tastes.from_normals(rule.z)[0])
            lots.append(np.einsum("qor,or->oq", values, special.softmax(logs, axis=1)))
        means = np.concatenate(lots)
        # With counts there is no panel, and each of a case's rows is an observation.
        count = np.ones(len(means)) if block.choices.count is None else block.choices.count
        first = np.flatnonzero(np.diff(panel.chooser, prepend=-1))
        totals = np.add.reduceat(means * count[:, None], first)
        return panel.choosers, totals / np.add.reduceat(count, first)[:, None]


class History:
    """The posteriors of a table's choosers, who are asked for by their numbers."""

    def __init__(self, model: Model, choices: Dataset, full: Floats) -> None:
        self._posteriors, self._blocks = Posteriors(model, full), choices.source().blocks
        n_choosers, tastes = len(choices.choosers[1]), model.tastes
        #: Each chooser's block, and their place among its observations.
        self._block, self._place = np.zeros((2, n_choosers), dtype=np.intp)
        self._members = [np.unique(np.asarray(block.panel)) for block in self._blocks]
        for number, members in enumerate(self._members):
            self._block[members], self._place[members] = number, np.arange(len(members))
        self._laws = [
            Placement.of_population(n_choosers, len(tastes.laws)) for _ in tastes.class_entries
        ]
        self._is_placed = np.zeros(len(self._blocks), dtype=bool)
        self._kept: dict[tuple[bytes, int], Floats] = {}
        self._room = _KEPT_CELLS

    def _placed(self, choosers: Ints) -> list[Placement]:
        """A block is placed when first asked for, since a partition needs only a few."""
        numbers = np.unique(self._block[choosers])
        for number in numbers[~self._is_placed[numbers]]:
            laws = self._posteriors.placed(self._blocks[number])
            for whole, law in zip(self._laws, laws, strict=True):
                whole.put(self._members[number], law)
            self._is_placed[number] = True
        return [law.take(choosers) for law in self._laws]

    def draws(self, choosers: Ints) -> Floats:
        """The draws of the random coefficients, as (dimension, chooser, point)."""
        tastes = self._posteriors.tastes.within
        assert isinstance(tastes, RandomTastes)
        nodes = self._posteriors.nodes(self._placed(choosers))
        return tastes.from_normals(np.concatenate(nodes, axis=2))[0]

    def _logs(
        self, choosers: Ints, laws: list[Placement], full: Floats, directions: Floats
    ) -> Floats:
        """`Posteriors.logs`, on nodes that follow ``laws``."""
        posteriors, order = self._posteriors, np.argsort(choosers)
        logs = np.empty((1 + len(directions), len(choosers), posteriors.tastes.n_points))
        for number in np.unique(self._block[choosers]):
            own = order[self._block[choosers[order]] == number]
            block = observations_of(self._blocks[number], self._place[choosers[own]])
            rules = posteriors.rules([law.take(own) for law in laws])
            logs[:, own] = posteriors.logs(block, rules, full, directions)
        return logs

    def logs(self, choosers: Ints, full: Floats, directions: Floats) -> Floats:
        """The jet of the log of each point's posterior probability, but for a constant.

        It is (jet, chooser, point), and the choosers are distinct.
        """
        if self._room < 0:
            self._kept, self._room = {}, _KEPT_CELLS
        key, kept = full.tobytes() + directions.tobytes(), self._kept
        if len(new := choosers[[(key, n) not in kept for n in choosers.tolist()]]):
            logs = self._logs(new, self._placed(new), full, directions)
            kept.update({(key, n): logs[:, k] for k, n in enumerate(new.tolist())})
            self._room -= logs.size + 32 * len(new)
        return np.stack([kept[key, n] for n in choosers.tolist()], axis=1)

    def log_predictive(self, choosers: Ints, block: Block, places: Ints) -> Floats:
        """The log probability of some choosers' further choices: those at ``places`` in a block.

        It is that of all their choices less that of the known ones, each on nodes of its own.
        """
        posteriors, lots = self._posteriors, []
        at = posteriors.full, np.zeros((0, len(posteriors.full)))
        for some in posteriors.lots(len(choosers)):
            own, new = choosers[some], observations_of(block, places[some])
            before = self._placed(own)
            after = list(map(combined, before, posteriors.placed(new)))
            logs = self._logs(own, after, *at)
            logs += posteriors.log_likelihoods(new, posteriors.rules(after), *at)
            whole, known = special.logsumexp([logs[0], self._logs(own, before, *at)[0]], axis=2)
            lots.append(whole - known)
        return np.concatenate(lots)
