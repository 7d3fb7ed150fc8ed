"""The cheap likelihood on which a model's starts are tried, and how their ends are judged."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import Block
from gevlogit.data._source import LocalSource
from gevlogit.estimation._diagnosis import Diagnosis, has_idle_weights, is_collapsed, is_collapsing
from gevlogit.estimation._multistart import CLOSE, End
from gevlogit.estimation._newton import Run, whitener
from gevlogit.estimation._problem import Problem
from gevlogit.estimation._secant import Report

#: A subsample has at least so many cases, and so many choosers.
SUBSAMPLE_CASES = 2_000
_SUBSAMPLE_CHOOSERS = 500
#: A mixed logit pays for each chooser's nodes, and has no small class to find, so it takes fewer.
_MIXED_CHOOSERS = 200
#: Nodes that are placed afresh in each pass make the values too noisy if they are fewer.
_FEWEST_PLACED = 64
#: The multiples of this, less their whole parts, fall evenly and follow no cycle of the data.
_GOLDEN = (5**0.5 - 1) / 2
#: Log-likelihoods this close, in observations, are those of one maximum.
_SAME = 1e-4
#: Simulation splits a maximum into several that are this close.
_SIMULATED_SAME = 0.5
#: It also blurs their heights, so a search has arrived at a known maximum once the curvature there
#: puts it this much lower. That is two standard errors away.
_ARRIVED = 2.0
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
    is_mixed = problem.tastes.is_simulated and not problem.tastes.has_classes
    n_choosers = _MIXED_CHOOSERS if is_mixed else _SUBSAMPLE_CHOOSERS
    share = max(n_cases / n_counted, n_choosers / tally.n_choosers)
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


def judged(problem: Problem, run: Run, diagnosis: Diagnosis, maxiter: int) -> End:
    """The end of a run on the true likelihood."""
    diverges = bool(diagnosis.diverging.any())
    # A search that stalls in the noise of its nodes is as near as they allow, and gets more later.
    converged = run.converged or (problem.noise > 0 and run.iterations < maxiter)
    inner = problem.coordinates.inner(run.x)
    spike = is_collapsed(problem.parameters, inner)
    # A latent class that never takes some alternative has a constant that rightly diverges.
    if not problem.tastes.has_classes:
        spike = spike or diverges or diagnosis.indefinite or not converged
    flat = diverges or bool(diagnosis.flat.any()) or has_idle_weights(problem.parameters, inner)
    return End(run.sums.value, run.x, converged, spike, flat, run=run)


class Trial:
    """A problem on a subsample, and on fewer nodes, as far as it is large enough to gain by it."""

    def __init__(self, whole: Problem, n_cases: int, maxiter: int, report: Report) -> None:
        self.whole, self.maxiter, self.report = whole, min(maxiter, _MOST_STEPS), report
        self.problem = subsample(whole, n_cases)
        is_whole = self.problem.tally.n_cases == whole.tally.n_cases
        cheaper = whole.likelihood.cheaper()
        if cheaper is not None and whole.noise and cheaper.tastes.n_nodes < _FEWEST_PLACED:
            cheaper = None
        if cheaper is not None:
            self.problem = replace(self.problem, likelihood=cheaper)
        #: Whether its values are those of the true likelihood.
        self.exact = is_whole and cheaper is None
        #: How much lower than the best an end may be, and still be worth finishing.
        self.reach = np.inf if self.exact else CLOSE * whole.mean_weight
        #: The ends so far on a simulated likelihood, each with the curvature there.
        self._known: list[tuple[End, Floats]] = []

    def _arrived_at(self, x: Floats) -> End | None:
        """The known end that x is close to, if any."""
        for end, curvature in self._known:
            gap = x - end.point
            if gap @ curvature @ gap / 2 < _ARRIVED * self.whole.tally.mean_sample_weight:
                return end
        return None

    def _remember(self, end: End, hessian: Floats | None) -> None:
        """Keep an end of a simulated likelihood, if it is a peak in every direction."""
        if hessian is None or end.spike or not self.problem.tastes.is_simulated:
            return
        frame = whitener(self.problem.metric(end.point), np.ones(len(hessian), dtype=bool))
        if (np.linalg.eigvalsh(-frame.T @ hessian @ frame) > self.whole.mean_weight).all():
            self._known.append((end, -hessian))

    def climb(self, x: Floats) -> End:
        """Where a start ends. A spike is left at its foot."""
        problem = self.problem
        search = problem.search(np.ones(len(x), dtype=bool), self.report, rough=True)
        search.tolerance = max(same_maximum(problem) / 100, problem.noise / 2)

        def collapsing(x: Floats) -> bool:
            return is_collapsing(problem.parameters, problem.coordinates.inner(x))

        run = search.run(x, self.maxiter, lambda x: collapsing(x) or bool(self._arrived_at(x)))
        if (known := self._arrived_at(run.x)) is not None:
            return known
        end = End(run.sums.value, run.x, run.converged, spike=collapsing(run.x))
        self._remember(end, run.sums.hessian)
        return end

    def counterpart(self, finished: End) -> End:
        """The end here of a search that has been finished on the true likelihood."""
        assert finished.run is not None
        end = finished if self.exact else self.climb(finished.point)
        if self.exact:
            self._remember(replace(end, run=None), finished.run.sums.hessian)
        return replace(end, converged=finished.converged, run=None, finished=finished)
