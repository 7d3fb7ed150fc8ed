"""The simulated likelihood of random coefficients, on the same engine.

Each (case, draw) is a case to the engine. With w_r the posterior weight of a chooser's draw r and
s_r, H_r the derivatives given that draw, the chooser's score is s = Σ w_r s_r and the Hessian is
Σ w_r (H_r + s_r s_r') − s s'. A logit that is linear in its coefficients has a faster kernel.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import BLOCK_CELLS, Block
from gevlogit.data._memo import ArrayMemo
from gevlogit.estimation._engine import Sweep
from gevlogit.estimation._likelihood import Evaluation, Likelihood, Sums, Units
from gevlogit.estimation._mixed_logit import MixedLogitKernel
from gevlogit.estimation._panels import Panel, stacks_of
from gevlogit.shocks._graph import soft_maximum
from gevlogit.specification._curvature import Curvature
from gevlogit.specification._design import Design
from gevlogit.specification._nesting import Nesting
from gevlogit.specification._products import inner
from gevlogit.specification._random_tastes import RandomTastes
from gevlogit.specification._tastes import Points, Tastes
from gevlogit.specification._utility import utility_at

_KEPT_DRAWS = 2**24
_PILOT_SHARE, _FEWEST_DRAWS = 8, 32
#: The kernel's Hessian runs over pairs of alternatives, so with more than these it is the slower.
_MOST_PAIRED = 10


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
        self._kept = ArrayMemo(_KEPT_DRAWS)
        self.has_kernel = curvature is None and len(nesting.nests) == 1

    def redrawn(self, n_draws: int | None = None, seed: int | None = None) -> SimulatedLikelihood:
        tastes = self.tastes.redrawn(n_draws, seed)
        other = SimulatedLikelihood(
            tastes, self.nesting, self.n_labels, self.centres, self.curvature
        )
        if seed is not None:
            # Another seed's draws serve a single pass.
            other._kept = ArrayMemo(0)
        return other

    def cheaper(self) -> Likelihood | None:
        n_draws = max(self.tastes.n_points // _PILOT_SHARE, _FEWEST_DRAWS)
        return self.redrawn(n_draws) if 2 * n_draws <= self.tastes.n_points else None

    def draws(self, choosers: Ints, which: slice) -> Floats:
        return self.ones_and_draws(choosers, which)[1:]

    def ones_and_draws(self, choosers: Ints, which: slice) -> Floats:
        """Draws are kept up to a fixed budget, and beyond it made afresh in each pass."""

        def make() -> Floats:
            z = self.tastes.draws(choosers, which)
            return np.concatenate([np.ones((1, *z.shape[1:])), z])

        return self._kept.get((choosers.astype(np.int64).tobytes(), which.start, which.stop), make)

    def at(self, full: Floats, wanted: Bools) -> SimulatedEvaluation:
        return SimulatedEvaluation(self, full, wanted)


def _log_total(log_p: Floats) -> Floats:
    values = log_p.copy().T
    return soft_maximum(values, 1.0, np.empty_like(values))


@dataclass
class _Batch:
    """A block under some of its draws."""

    sweep: Sweep
    points: Points
    draws: Floats
    #: Adds the sweep's rows of derivatives into the evaluation's.
    adder: Floats
    #: (observation, draw).
    log_p: Floats

    def scores(self, panel: Panel) -> Floats:
        """As (parameter, observation, draw)."""
        shape = (self.adder.shape[1], len(panel.of_entry), self.draws.shape[2])
        scores = panel.sum(self.sweep.scores.reshape(shape))
        in_order = np.array_equal(self.adder, np.eye(len(self.adder)))
        return scores if in_order else np.tensordot(self.adder, scores, axes=1)


class SimulatedEvaluation(Evaluation):
    likelihood: SimulatedLikelihood

    def __init__(self, likelihood: SimulatedLikelihood, full: Floats, wanted: Bools) -> None:
        super().__init__(likelihood, full, wanted)
        tastes = likelihood.tastes
        own = [
            *tastes.log_means,
            *range(tastes.n_coefficients, len(full) - len(likelihood.nesting.names)),
        ]
        plain = [k for k in range(tastes.n_coefficients) if k not in own]
        #: The parameters of utility, in the order in which its products list them.
        self.utility_rows = np.array([k for k in plain + own if wanted[k]], dtype=np.intp)
        self.rows = np.append(self.utility_rows, self.shape_rows)
        self._kernel = None
        if likelihood.has_kernel:
            overall = len(full) - len(likelihood.nesting.names)
            with np.errstate(all="ignore"):
                self._kernel = MixedLogitKernel(
                    tastes, likelihood.ones_and_draws, full, overall, self.rows
                )

    def sums(self, order: int, block: Block) -> Sums:
        many = order > 1 and block.generic.shape[1] > _MOST_PAIRED
        if self._kernel is None or block.shifts is not None or many:
            parts = (self._engine_sums(order, part) for part in self._parts(block))
            return reduce(operator.add, parts)
        stacks = stacks_of(block, self.likelihood.centres, self.likelihood.n_labels)
        weights = block.weights[stacks.starts]
        with np.errstate(all="ignore"), _scratch.reused():
            log_p, scores, hessian = self._kernel.terms(stacks, order, weights)
            return Sums(float(weights @ log_p), scores @ weights if order else None, hessian)

    def units(self, block: Block) -> Units:
        if self._kernel is None or block.shifts is not None:
            first: Ints = Panel(block).starts
            found = [self._engine_units(part) for part in self._parts(block)]
            log_p, scores = (np.concatenate(own, axis=-1) for own in zip(*found, strict=True))
        else:
            stacks = stacks_of(block, self.likelihood.centres, self.likelihood.n_labels)
            first = stacks.starts
            with np.errstate(all="ignore"), _scratch.reused():
                log_p, scores, _ = self._kernel.terms(stacks, 1, np.ones(len(first)))
        weights, repeats = block.weights[first], block.repeats[first]
        return Units(block.choices.case[first], log_p, scores, weights, repeats)

    def posterior_means(self, block: Block) -> tuple[Ints, Floats]:
        """The block's choosers, and each one's mean coefficients given their choices."""
        choosers, means = zip(*map(self._engine_means, self._parts(block)), strict=True)
        return np.concatenate(choosers), np.concatenate(means)

    def _parts(self, block: Block) -> list[Block]:
        """Runs of choosers few enough for the engine to take under all their draws at once."""
        tastes = self.likelihood.tastes
        per_case = tastes.n_points * max(block.generic.shape[1], tastes.n_coefficients)
        return block.split(max(BLOCK_CELLS // per_case, 1))

    def _batch(self, block: Block, design: Design, panel: Panel, which: slice) -> _Batch:
        likelihood, choices = self.likelihood, block.choices
        z = likelihood.draws(panel.choosers, which)
        points, n_draws = likelihood.tastes.points(self.full, z), z.shape[2]
        utility = utility_at(design, points, panel.of_case)
        products, entries = utility.products(self.wanted)
        slot, case = _scratch.integers(2, len(choices.case), n_draws)
        slot[:] = choices.slot[:, None]
        np.add(choices.case[:, None] * n_draws, np.arange(n_draws), out=case)
        gaps = block.absent is not None
        sweep = Sweep(self.shape(block), products, utility.values, slot.ravel(), case.ravel(), gaps)
        adder = 1.0 * (self.rows[:, None] == np.append(entries, self.shape_rows))
        return _Batch(sweep, points, z, adder, panel.sum(sweep.log_p.reshape(-1, n_draws)))

    def _posterior(
        self, block: Block, panel: Panel, order: int = 1
    ) -> tuple[Floats, Iterator[tuple[_Batch, Floats]]]:
        """Each observation's log-likelihood, and the batches with their posterior weights."""
        n_draws = self.likelihood.tastes.n_points
        cells = len(block.choices.case) * max(block.generic.shape[1], len(self.rows))
        step = max(2 * BLOCK_CELLS // cells, 1)
        slices = [slice(start, min(start + step, n_draws)) for start in range(0, n_draws, step)]
        design = self.design(block, order)
        only = self._batch(block, design, panel, slices[0]) if len(slices) == 1 else None

        def batches() -> Iterator[_Batch]:
            return (only or self._batch(block, design, panel, which) for which in slices)

        total = np.logaddexp.reduce([_log_total(batch.log_p) for batch in batches()], axis=0)
        weighted = ((batch, np.exp(batch.log_p - total[:, None])) for batch in batches())
        return total - np.log(n_draws), weighted

    def _engine_sums(self, order: int, block: Block) -> Sums:
        panel, size = Panel(block), len(self.rows)
        k = len(self.utility_rows) - len(self.curved_rows)
        weights = block.weights[panel.starts]
        with np.errstate(all="ignore"), _scratch.reused():
            log_p, batches = self._posterior(block, panel, order)
            value = float((weights * log_p).sum())
            if not order or not size:
                return Sums(value, *[np.zeros(0), np.zeros((0, 0))][:order])
            mean, hessian = np.zeros((size, len(weights))), np.zeros((size, size))
            for batch, shares in batches:
                scores = batch.scores(panel)
                mean += np.einsum("pur,ur->pu", scores, shares)
                if order > 1:
                    shares *= weights[:, None]
                    given = batch.sweep.hessian(_scratch.taken(shares, panel.of_entry, 0).ravel())
                    weighted = _scratch.product(scores, shares).reshape(size, -1)
                    hessian += batch.adder @ given @ batch.adder.T
                    hessian += inner(weighted, scores.reshape(size, -1))
                    hessian[:k, :k] += batch.points.curvature(
                        self.utility_rows[:k], weighted[:k], panel.chooser
                    )
            hessian -= (mean * weights) @ mean.T
        return Sums(value, mean @ weights, hessian if order > 1 else None)

    def _engine_units(self, block: Block) -> tuple[Floats, Floats]:
        panel = Panel(block)
        with np.errstate(all="ignore"), _scratch.reused():
            log_p, batches = self._posterior(block, panel)
            scores = sum(
                np.einsum("pur,ur->pu", batch.scores(panel), shares) for batch, shares in batches
            )
        return log_p, np.asarray(scores)

    def _engine_means(self, block: Block) -> tuple[Ints, Floats]:
        panel, tastes = Panel(block), self.likelihood.tastes
        means = np.zeros((len(panel.chooser), len(tastes.names)))
        with np.errstate(all="ignore"), _scratch.reused():
            for batch, shares in self._posterior(block, panel)[1]:
                values = tastes.coefficients(self.full, batch.draws[:, panel.chooser])
                means += np.einsum("qur,ur->uq", values, shares)
        # With counts there is no panel, and each unit is one choice.
        count = 1.0 if block.choices.count is None else block.choices.count
        share = count * (panel.chooser == np.arange(len(panel.choosers))[:, None])
        return panel.choosers, share @ means / share.sum(axis=1)[:, None]


def likelihood_of(
    tastes: Tastes, nesting: Nesting, n_labels: int, centres: Floats, curvature: Curvature | None
) -> Likelihood:
    if isinstance(tastes, RandomTastes):
        return SimulatedLikelihood(tastes, nesting, n_labels, centres, curvature)
    return Likelihood(tastes, nesting, n_labels, centres, curvature)
