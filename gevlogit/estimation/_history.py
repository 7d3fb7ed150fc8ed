"""What known choosers' own choices say about each point of the tastes."""

from __future__ import annotations

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Floats, Ints
from gevlogit.data._block import BLOCK_CELLS, Block
from gevlogit.data._dataset import Dataset
from gevlogit.data._response import Choices
from gevlogit.estimation._engine import Sweep
from gevlogit.estimation._latent import membership_variables
from gevlogit.estimation._likelihood import Evaluation
from gevlogit.estimation._model import Model
from gevlogit.estimation._panels import Panel
from gevlogit.specification._utility import utility_at


class History:
    """The choices of a table, under a model at one full vector and at some common draws."""

    def __init__(self, model: Model, choices: Dataset, full: Floats, draws: Floats) -> None:
        self.tastes, self.choices, self.full, self.draws = model.tastes, choices, full, draws
        self.likelihood = model.likelihood(np.zeros(model.schema.n_labelled))
        self.points = model.tastes.points(full, draws)

    def logs(self, choosers: Ints, directions: Floats, with_classes: bool = True) -> Floats:
        """The jet of the log-likelihood at each point, as (jet, chooser, point).

        ``choosers`` are numbers in ascending order. The index of the point's class is added, so
        that the posterior is in proportion to the exponential.
        """
        point = Evaluation(self.likelihood, self.full, np.abs(directions).sum(axis=0) > 0)
        found = np.zeros((1 + len(directions), len(choosers), self.draws.shape[2]))
        vectors, classes = np.vstack([self.full, directions]), self.tastes.class_of(self.draws)[0]
        for block in self._blocks(choosers, len(point.wanted) * bool(len(directions))):
            panel = Panel(block)
            places = np.searchsorted(choosers, panel.choosers)
            with np.errstate(all="ignore"), _scratch.reused():
                found[:, places] = panel.sum(self._by_choice(point, block, directions))
            if with_classes:
                variables = membership_variables(block, panel.starts)
                found[:, places] += self.tastes.class_indices(vectors, variables)[:, :, classes]
        return found

    def _blocks(self, choosers: Ints, cost: int) -> list[Block]:
        found = []
        for block in self.choices.source().blocks:
            assert block.panel is not None
            if block.panel[0] > choosers[-1] or block.panel[-1] < choosers[0]:
                continue
            if len(cases := np.flatnonzero(np.isin(block.panel, choosers))):
                n_slots, made = block.generic.shape[1], block.choices.slot[cases]
                gone = np.zeros((n_slots, len(cases)), dtype=bool)
                own = block.take(cases, Choices(np.arange(len(cases)), made), gone)
                found += own.split(
                    max(BLOCK_CELLS // (self.draws.shape[2] * max(n_slots, cost)), 1)
                )
        return found

    def _by_choice(self, point: Evaluation, block: Block, directions: Floats) -> Floats:
        n, n_points = len(block.cases), self.draws.shape[2]
        utility = utility_at(point.design(block, 1), self.points, np.zeros(n, dtype=np.intp))
        products, entries = utility.products(point.wanted)
        slot, case = block.choices.slot.repeat(n_points), np.arange(n * n_points)
        sweep = Sweep(point.shape(block), products, utility.values, slot, case, gaps=True)
        jet = sweep.log_p[None]
        if len(directions):
            slopes = directions[:, np.append(entries, point.shape_rows)] @ sweep.scores
            jet = np.vstack([jet, slopes])
        return jet.reshape(-1, n, n_points)
