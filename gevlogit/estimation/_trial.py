"""The cheap likelihood on which a model's starts are tried, and how their ends are judged."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import Block
from gevlogit.data._source import LocalSource
from gevlogit.estimation._diagnosis import Diagnosis, is_collapsed, is_collapsing
from gevlogit.estimation._multistart import CLOSE, End
from gevlogit.estimation._newton import Run
from gevlogit.estimation._problem import Problem
from gevlogit.estimation._secant import Report

#: A subsample has at least so many cases, and so many choosers.
SUBSAMPLE_CASES = 2_000
_SUBSAMPLE_CHOOSERS = 500
#: The multiples of this, less their whole parts, fall evenly and follow no cycle of the data.
_GOLDEN = (5**0.5 - 1) / 2
#: Log-likelihoods this close, in observations, are those of one maximum.
_SAME = 1e-4
#: Simulation splits a maximum into several that are this close.
_SIMULATED_SAME = 0.5
#: A start that has not ended after so many steps is judged by where it is.
_MOST_STEPS = 60


def is_drawn(numbers: Ints, share: float) -> Bools:
    """Which of some choosers are in a subsample, from their places among the sorted ids."""
    return numbers * _GOLDEN % 1 < share


def _drawn(share: float, block: Block) -> list[Block]:
    """The block's part of the subsample, if it has any. Choosers stay whole."""
    kept = is_drawn(block.cases if block.panel is None else block.panel, share)
    return [block.part(kept)] if kept.any() else []


def subsample(problem: Problem, n_cases: int) -> Problem:
    """The problem on about ``n_cases`` of its cases, or on all unless it has twice as many.

    They are in memory, because starts take many passes and each of Dask's reads the table again.
    """
    tally = problem.tally
    n_counted = min(tally.n_cases, tally.n_weighted)
    share = max(n_cases / n_counted, _SUBSAMPLE_CHOOSERS / tally.n_choosers)
    if share > 0.5:
        if isinstance(problem.source, LocalSource) or tally.n_cases > 2 * n_cases:
            return problem
        share = 1.0
    parts = problem.source.total(partial(_drawn, share))
    part = problem.on(LocalSource(Block.joined(parts, int(1 / share)))) if parts else problem
    return part if part.tally.n_weighted else problem


def same_maximum(problem: Problem) -> float:
    """The gap in the log-likelihood below which two ends are at one maximum."""
    if problem.tastes.is_simulated:
        return _SIMULATED_SAME * problem.tally.mean_sample_weight
    return _SAME * problem.mean_weight


def judged(problem: Problem, run: Run, diagnosis: Diagnosis) -> End:
    """The end of a run on the true likelihood."""
    diverges = bool(diagnosis.diverging.any())
    spike = is_collapsed(problem.parameters, problem.coordinates.inner(run.x))
    # A latent class that never takes some alternative has a constant that rightly diverges.
    if not problem.tastes.has_classes:
        spike = spike or diverges or diagnosis.indefinite or not run.converged
    flat = diverges or bool(diagnosis.flat.any())
    return End(run.sums.value, run.x, run.converged, spike, flat, run=run)


class Trial:
    """A problem on a subsample, and on fewer nodes, as far as it is large enough to gain by it."""

    def __init__(self, whole: Problem, n_cases: int, maxiter: int, report: Report) -> None:
        self.whole, self.maxiter, self.report = whole, min(maxiter, _MOST_STEPS), report
        self.problem = subsample(whole, n_cases)
        is_whole = self.problem.tally.n_cases == whole.tally.n_cases
        if (cheaper := whole.likelihood.cheaper()) is not None:
            self.problem = replace(self.problem, likelihood=cheaper)
        #: Whether its values are those of the true likelihood.
        self.exact = is_whole and cheaper is None
        #: How much lower than the best an end may be, and still be worth finishing.
        self.reach = np.inf if self.exact else CLOSE * whole.mean_weight

    def climb(self, x: Floats) -> End:
        """Where a start ends. A spike is left at its foot."""
        problem = self.problem
        search = problem.search(np.ones(len(x), dtype=bool), self.report, rough=True)
        search.tolerance = same_maximum(problem) / 100

        def collapsing(x: Floats) -> bool:
            return is_collapsing(problem.parameters, problem.coordinates.inner(x))

        run = search.run(x, self.maxiter, until=collapsing)
        return End(run.sums.value, run.x, run.converged, spike=collapsing(run.x))

    def counterpart(self, finished: End) -> End:
        """The end here of a search that has been finished on the true likelihood."""
        end = finished if self.exact else self.climb(finished.point)
        return replace(end, converged=finished.converged, run=None, finished=finished)
