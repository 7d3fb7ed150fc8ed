"""The search for the highest regular maximum of a likelihood that may have several.

A generator of starts climbs from each on a *trial* likelihood: the true one, or a cheaper one on a
subsample or on fewer nodes. `Multistart` then finishes the promising ends on the true likelihood,
and ranks them. Random draws, the EM algorithm and selection's profiles are such generators.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from gevlogit._types import Floats
from gevlogit.estimation._class_shares import numbered_like
from gevlogit.estimation._likelihood import Likelihood, Sums
from gevlogit.estimation._likelihood._outer_product import OuterProductLikelihood
from gevlogit.estimation._search._diagnosis import Diagnosis, is_collapsing
from gevlogit.estimation._search._problem import Problem
from gevlogit.estimation._search._trust_region import Report, Run
from gevlogit.specification._naming import parameter_index

#: A maximum's log-likelihood, the starts that ended there, its parameters, and if it is regular.
LocalMaximum = tuple[float, int, Floats, bool]

#: A point of a climb, and the value there.
_Point = tuple[Floats, float]

#: Log-likelihoods this close, for observations of weight 1, are those of one maximum.
SAME_MAXIMUM = 1e-4
#: Rounding blurs the height of a spike this many times as much as that of a maximum.
_SPIKE_BLUR = 10
#: A gain in the log-likelihood that a likelihood-ratio test of one restriction finds at 5%.
SIGNIFICANT = 1.92
#: A ``maxiter`` below this is the caller's wish to stop.
_FEW_STEPS = 50
#: Starts are added until this many have reached the best maximum.
_OFTEN = 4
#: And until at most this share have ended at a maximum that no other found. That share estimates
#: the chance that another start would find a new one (Good, 1953).
_ALONE = 0.05
#: On a cheaper likelihood, an end that is this much lower may yet be the highest on the true one.
_CLOSE = 5.0
#: Of such ends at most so many are finished, since each costs as much as a whole fit.
_MOST_FINISHED = 3
#: Spikes are many and slow to climb, so only the highest are followed to their end.
_MOST_SPIKES = 2

#: A subsample has at least so many cases, so many for each parameter, and so many choosers.
SUBSAMPLE_CASES = 2_000
_CASES_PER_PARAMETER = 100
_SUBSAMPLE_CHOOSERS = 500
#: Small classes decide which maximum is highest, so latent classes take more cases.
_CLASS_CASES_PER_PARAMETER = 500
#: A mixed logit pays for each chooser's nodes, and has no small class to find, so it takes fewer.
_MIXED_CHOOSERS = 200
#: Nodes that are placed afresh in each pass make the values too noisy if they are fewer.
_FEWEST_PLACED_NODES = 64
#: `SAME_MAXIMUM` for latent classes, whose maxima are often nearly flat.
SAME_CLASSES = 1e-3
#: Simulation splits a maximum into several that are this close.
_SAME_SIMULATED = 0.5
#: It also blurs their heights, so a search has arrived at a known maximum once the curvature there
#: puts it this much lower. That is two standard errors away.
_ARRIVED = 2.0
#: A climb has joined an earlier one's trail once they are this near in the metric. On hard nested
#: problems, about one start in 300 would have ended elsewhere.
_NEAR_TRAIL = 0.2
#: No cliff may lie between them, so their values differ by at most 1, or by this for each case.
_LEVEL_WITH_TRAIL = 0.003
#: A start that has not ended after so many steps is judged by where it is.
_MOST_TRIAL_STEPS = 60
#: On a simulated likelihood, up to so many steps by BHHH come first, at a third of the cost.
#: They are short wherever the model fits badly, and Newton's are then the cheaper way on.
_MOST_BHHH_STEPS = 8


@dataclass(frozen=True, eq=False)
class End:
    """Where the search from some starts ended. ``point`` is in the coordinates of the search."""

    value: float
    point: Floats
    converged: bool
    #: Whether the likelihood is high there only in a limit, as where a scale collapses to 0.
    spike: bool = False
    #: Whether some parameter is not pinned down there.
    flat: bool = False
    #: How many starts ended there.
    searches: int = 1
    #: Whether the climb went all the way, so that finishing it would not raise its value.
    is_precise: bool = False
    #: For an end on the true likelihood, the run that reached it, and a choice model's diagnosis.
    run: Run | None = None
    diagnosis: Diagnosis | None = None
    #: For an end on the trial likelihood, the same on the true one, if that is known already.
    finished: End | None = None

    @property
    def regular(self) -> bool:
        return self.converged and not (self.spike or self.flat)

    def as_maximum(self, to_parameters: Callable[[Floats], Floats]) -> LocalMaximum:
        """Return the record that a fit keeps, in which the point is turned into parameters."""
        return float(self.value), self.searches, to_parameters(self.point), bool(self.regular)


#: A generator of starts. It takes the ends so far, a list that grows by what it yields, and yields
#: the end of each new start on the trial likelihood.
Starts = Callable[[list[End]], Iterable[End]]


def wants_more_starts(first: End, is_given: bool, maxiter: int) -> bool:
    """Say whether a search gets more starts unasked, after the ``first`` has ended.

    It gets none if the caller cut it short, or gave a start that led to a regular maximum.
    """
    if not maxiter or (not first.converged and maxiter < _FEW_STEPS):
        return False
    return not (is_given and first.regular)


def distinct(ends: Iterable[End], same: float) -> list[End]:
    """Return one end for each maximum, the highest first, which counts all the starts there.

    Ends are at one maximum if their values are within ``same``, and both or neither are spikes.
    """
    peaks: list[list[End]] = []
    spikes: list[list[End]] = []
    for end in sorted(ends, key=lambda end: -end.value):
        groups, gap = (spikes, _SPIKE_BLUR * same) if end.spike else (peaks, same)
        if groups and groups[-1][0].value - end.value <= gap:
            groups[-1].append(end)
        elif np.isfinite(end.value) or not (peaks or spikes):
            groups.append([end])

    def merged(group: list[End]) -> End:
        best = max(group, key=lambda e: (e.run is not None, e.converged, e.finished is not None))
        return replace(best, searches=sum(end.searches for end in group))

    return sorted(map(merged, peaks + spikes), key=lambda end: -end.value)


def _is_enough(maxima: list[End], n_starts: int) -> bool:
    """Say whether the best of the maxima has been found often, and new ones have become rare."""
    peaks = [end for end in maxima if not end.spike]
    # Under a higher spike, or on a plateau, a regular maximum with a small basin is likelier.
    often = 2 * _OFTEN if maxima[0].spike else _OFTEN
    if not peaks or peaks[0].flat or peaks[0].searches < often:
        return False
    return sum(end.searches == 1 and end.converged for end in peaks) <= _ALONE * n_starts


def draw_until_enough(
    draw: Callable[[int], list[End]],
    known: list[End],
    counts: tuple[int, int],
    same: float,
    batch: int = 1,
) -> list[End]:
    """Return the ends of as many random starts as seem needed beside the ``known`` ends.

    ``draw(n)`` gives the ends of n new starts. ``counts`` are the fewest and the most starts in
    all. Between those, starts are added a ``batch`` at a time.
    """
    (fewest, most), ends = counts, list(known)
    if len(ends) < fewest:
        ends += draw(fewest - len(ends))
    while not _is_enough(maxima := distinct(ends, same), len(ends)):
        allowed = most
        # A spike is the last resort, so half as many starts again look for anything else.
        peaks_are_rare = all(end.spike or end.searches < _OFTEN for end in maxima)
        if fewest < most and maxima[0].spike and peaks_are_rare:
            allowed += most // 2
        if len(ends) >= allowed:
            break
        ends += draw(min(batch, allowed - len(ends)))
    return ends[len(known) :]


@dataclass
class Multistart:
    """One search from several starts. `run` carries it out."""

    #: Climbs from a point on the trial likelihood.
    climb: Callable[[Floats], End]
    #: Climbs from a point on the true likelihood, and gives an end that holds its run.
    finish: Callable[[Floats], End]
    #: Log-likelihoods this close are those of one maximum.
    same: float
    #: The mean weight of an observation, and the part of it that is due to sample weights.
    mean_weight: float
    sample_weight: float
    #: Whether the trial likelihood is the true one.
    is_exact: bool
    #: The ends so far on the trial likelihood.
    tried: list[End] = field(default_factory=list)

    @property
    def n_starts(self) -> int:
        return sum(end.searches for end in self.tried)

    def run(self, first: End | None, starts: Starts) -> list[End]:
        """Return the `ranked` maxima. ``first`` is any end known on the true likelihood."""
        if first is not None:
            on_trial = first if self.is_exact else self.climb(first.point)
            on_trial = replace(on_trial, converged=first.converged, run=None, finished=first)
            self.tried.append(on_trial)
        for end in starts(self.tried):
            self.tried.append(end)
        return self.ranked(self._finish_promising(distinct(self.tried, self.same)))

    def _finish_promising(self, tried: list[End]) -> list[End]:
        """Take some of the distinct trial ends to their maxima on the true likelihood.

        On a cheaper likelihood, those are a few that are close to the best which proves to be no
        spike, and the others are dropped. On the true one, all are kept, and the highest spikes are
        finished too.
        """
        ends: list[End] = []
        lowest, n_finished, n_spikes = -np.inf, 0, 0
        only_spikes = all(end.spike for end in tried)
        for end in tried:
            if end.spike:
                n_spikes += 1
                is_promising = n_spikes <= _MOST_SPIKES and (self.is_exact or only_spikes)
            elif self.is_exact:
                is_promising = not (end.is_precise and n_finished)
            else:
                is_promising = end.value >= lowest and n_finished < _MOST_FINISHED
            if end.finished is not None or is_promising:
                finished = end.finished or self.finish(end.point)
                ends.append(replace(finished, searches=end.searches))
                if not (end.spike or finished.spike):
                    lowest = max(lowest, end.value - _CLOSE * self.mean_weight)
                    n_finished += 1
            elif self.is_exact and end.converged:
                ends.append(end)
        return ends

    def ranked(self, ends: list[End]) -> list[End]:
        """Return the distinct maxima: the one to report, and then the others from the highest down.

        A spike is reported only if nothing else was found, or if it is significantly higher than a
        flat maximum, such as the logit's with no nesting.
        """
        maxima = distinct(ends, self.same)
        finished = [end for end in maxima if end.run is not None] or maxima
        best = next((end for end in finished if not end.spike), finished[0])
        if best.flat and finished[0].value > best.value + SIGNIFICANT * self.sample_weight:
            best = finished[0]
        others = [end for end in maxima if end.converged or end.value > best.value]
        return [best, *(end for end in others if end is not best)]


def _trial_sample(whole: Problem) -> Problem:
    """Return the problem on as many cases as starts need, or on all unless it has twice as many."""
    counts, tastes = whole.counts, whole.tastes
    per_parameter, n_choosers = _CASES_PER_PARAMETER, _SUBSAMPLE_CHOOSERS
    if tastes.has_classes:
        per_parameter = _CLASS_CASES_PER_PARAMETER
    elif tastes.is_simulated:
        n_choosers = _MIXED_CHOOSERS
    n_cases = max(SUBSAMPLE_CASES, per_parameter * len(whole.parameters.free))
    share = max(n_cases / min(counts.n_cases, counts.n_weighted), n_choosers / counts.n_choosers)
    if share <= 0.5:
        return whole.subsample(share)
    # Starts take many passes, so even the whole of a small table is worth holding in memory.
    if not whole.source.in_memory and counts.n_cases <= 2 * n_cases:
        return whole.subsample(1.0)
    return whole


@dataclass
class _Trail:
    """The points by which a climb reached its end, each with its value."""

    end: End
    points: Floats
    values: Floats


class _ArrivedError(Exception):
    """Ends a climb that is bound for an end which is known already."""

    def __init__(self, end: End) -> None:
        self.end = end


class Trial:
    """A choice model's trial likelihood: on a subsample and on fewer nodes, where that saves time.

    Most starts lead where others have. So a climb stops once it joins the trail of an earlier one,
    and counts as having ended there too.

    Attributes
    ----------
    whole, problem
        The true problem, and the one on which starts are tried.
    same, is_exact
        As in `Multistart`.
    newton_steps
        The most steps by Newton's method in a climb.
    """

    def __init__(self, whole: Problem, maxiter: int, report: Report) -> None:
        self.whole, self.maxiter, self.report = whole, maxiter, report
        self.problem, self.newton_steps = _trial_sample(whole), _MOST_TRIAL_STEPS
        self.is_exact = self.problem.counts.n_cases == whole.counts.n_cases
        cheaper = whole.likelihood.cheaper()
        # Nodes that are too few for a climb to end on still serve for its first steps.
        self._for_bhhh = cheaper or whole.likelihood
        if cheaper is not None:
            is_too_noisy = whole.noise > 0 and cheaper.tastes.n_nodes < _FEWEST_PLACED_NODES
            if not is_too_noisy:
                self.problem, self.is_exact = replace(self.problem, likelihood=cheaper), False
        if whole.tastes.is_simulated:
            self.same = _SAME_SIMULATED * whole.counts.mean_sample_weight
        else:
            gap = SAME_CLASSES if whole.tastes.has_classes else SAME_MAXIMUM
            self.same = gap * whole.mean_weight
        #: The ends so far that are peaks in every direction, each with the information there.
        self._peaks: list[tuple[End, Floats]] = []
        self._trails: list[_Trail] = []

    def on(self, likelihood: Likelihood) -> Trial:
        """Return a trial of the same cases under another likelihood, on which no end is known."""
        other = copy.copy(self)
        other.problem, other.is_exact = replace(self.problem, likelihood=likelihood), False
        other._for_bhhh, other._peaks, other._trails = likelihood, [], []  # noqa: SLF001 (a copy)
        return other

    def remember(self, end: End, run: Run, steps: Sequence[_Point] = ()) -> None:
        """Keep a run's end, and the points and values of its ``steps``, for later climbs."""
        if end.run is not None:
            end = replace(end, run=None)
        if end.converged or end.spike:
            points, values = zip(*steps, (end.point, end.value), strict=True)
            self._trails.append(_Trail(end, np.array(points), np.array(values)))
        # A search that stalls in the noise of its nodes is as near as they allow.
        has_ended = end.converged or (self.problem.noise > 0 and run.sums.hessian is not None)
        if has_ended and not end.spike and self.problem.is_peak(run, self.whole.mean_weight):
            self._peaks.append((end, -run.sums.derivatives[1]))

    def _stop_near_peak(self, x: Floats, value: float) -> None:
        """End a climb that has reached ``value``, if its step to x would take it near a peak."""
        for end, information in self._peaks:
            gap = numbered_like(self.problem, x, end.point) - end.point
            is_near = gap @ information @ gap / 2 < _ARRIVED * self.whole.counts.mean_sample_weight
            if is_near and value <= end.value + self.same:
                raise _ArrivedError(end)

    def _stop_on_trail(self, x: Floats, value: float) -> None:
        """End a climb at x, if that is near a trail which leads no lower, on the same limits."""
        problem, counts, metric = self.problem, self.problem.counts, None
        level = max(_LEVEL_WITH_TRAIL * counts.weight, counts.mean_sample_weight)
        for trail in self._trails:
            # One ridge leads to several spikes. Which one matters, unless a peak is to be reported.
            if trail.end.value < value - self.same or (trail.end.spike and not self._peaks):
                continue
            points = trail.points[np.abs(trail.values - value) < level]
            if not len(points):
                continue
            here, slack = numbered_like(problem, x, points[-1]), problem.limits.slack
            if metric is None or problem.tastes.has_classes:
                metric = problem.metric(here)
            is_near = ((points - here) @ metric * (points - here)).sum(axis=1) < _NEAR_TRAIL**2
            if any(((slack(point) <= 0) == (slack(here) <= 0)).all() for point in points[is_near]):
                raise _ArrivedError(trail.end)

    def _is_on_spike(self, x: Floats) -> bool:
        vector = self.problem.coordinates.likelihood_vector(x)
        return is_collapsing(self.problem.parameters, vector) or self.problem.is_rounded(x)

    def _leg(
        self, problem: Problem, x: Floats, maxiter: int, gain: float, steps: list[_Point]
    ) -> Run:
        """Run one search of a climb, until less than ``gain`` is left, and add to its ``steps``.

        Raises `_ArrivedError` as soon as the search is bound for a known end.
        """
        search = problem.search(report=self.report, rough=True)
        # The value at each point that is tried.
        values = [-np.inf]

        def objective(x: Floats, order: int) -> Sums:
            if problem.tastes.is_simulated:
                self._stop_near_peak(x, max(values))
            sums = search.objective(x, order)
            values.append(sums.value)
            return sums

        def until(x: Floats) -> bool:
            steps.append((x, values[-1]))
            self._stop_on_trail(x, values[-1])
            return self._is_on_spike(x)

        watched = replace(search, objective=objective, tolerance=max(gain, problem.noise / 2))
        return watched.run(x, min(self.maxiter, maxiter), until)

    def climb(self, x: Floats) -> End:
        """Climb roughly from x, to a maximum, the foot of a spike, or the way to a known end."""
        problem = self.problem
        steps: list[_Point] = []
        try:
            if problem.tastes.is_simulated:
                by_bhhh = replace(problem, likelihood=OuterProductLikelihood(self._for_bhhh))
                x = self._leg(by_bhhh, x, _MOST_BHHH_STEPS, self.same, steps).x
            run = self._leg(problem, x, self.newton_steps, self.same / 100, steps)
        except _ArrivedError as arrival:
            return arrival.end
        end = End(run.sums.value, run.x, run.converged, spike=self._is_on_spike(run.x))
        self.remember(end, run, steps)
        return end


def maxima_table(maxima: Iterable[LocalMaximum], names: Iterable[str]) -> pd.DataFrame:
    """Return the table that results give as ``maxima``, from points that hold the named values."""
    rows = [(llf, searches, regular, *point) for llf, searches, point, regular in maxima]
    return pd.DataFrame(rows, columns=parameter_index(["llf", "searches", "regular", *names]))
