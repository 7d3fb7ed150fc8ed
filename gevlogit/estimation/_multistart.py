"""The search for the highest regular maximum of a likelihood that may have several.

A generator of starts climbs from each on a trial likelihood: the true one, or a cheaper one on a
subsample, on fewer nodes or without nests. `explore` takes starts until more seem needless, and
`settle` finishes the promising ends on the true likelihood and ranks them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gevlogit._types import Floats
from gevlogit.estimation._newton import Run
from gevlogit.specification._log_names import parameter_index

#: A maximum's log-likelihood, the starts that ended there, its parameters, and if it is regular.
LocalMaximum = tuple[float, int, Floats, bool]

#: The search goes on until this many starts have reached the best maximum.
_OFTEN = 4
#: And until at most this share have ended at a maximum that no other found. That share estimates
#: the chance that another start would find a new one (Good, 1953).
_ALONE = 0.05
#: A gain in the log-likelihood that a likelihood-ratio test of one restriction finds at 5%.
SIGNIFICANT = 1.92
#: On a rough trial likelihood, an end that is this many observations lower may yet be the highest.
CLOSE = 5.0
#: Of such ends at most so many are finished, since each costs as much as a whole fit.
_MOST_FINISHED = 3
#: Spikes are many and slow to climb, so only the highest are followed to their end.
_MOST_SPIKES = 2
#: Rounding blurs the height of a spike this many times as much as that of a maximum.
_SPIKE_NOISE = 10


@dataclass(frozen=True, eq=False)
class End:
    """Where a search ended. ``point`` is in the coordinates of the search."""

    value: float
    point: Floats
    converged: bool
    #: Whether the likelihood is high there only in a limit, as where a scale collapses to 0.
    spike: bool = False
    #: Whether some parameter is not pinned down there.
    flat: bool = False
    searches: int = 1
    #: Once it is on the true likelihood, the run that reached it.
    run: Run | None = None
    #: For an end on the trial likelihood, the same on the true one, if that is known already.
    finished: End | None = None

    @property
    def regular(self) -> bool:
        return self.converged and not (self.spike or self.flat)

    def as_maximum(self, parameters: Callable[[Floats], Floats]) -> LocalMaximum:
        """The record that a fit keeps, given what turns a point into its ``parameters``."""
        return float(self.value), self.searches, parameters(self.point), bool(self.regular)


@dataclass(frozen=True)
class Starts:
    """A generator of starts. ``climb(n)`` gives the ends of n new ones on the trial likelihood."""

    climb: Callable[[int], list[End]]
    #: The fewest and the most starts in all, and how many to add at a time between the two.
    least: int
    most: int
    #: Values this close are those of one maximum.
    same: float
    step: int = 1


def _preference(end: End) -> tuple[bool, bool, bool]:
    """Among the ends at one maximum, one that is finished is worth most, and then one converged."""
    return end.run is not None, end.converged, end.finished is not None


def distinct(ends: Iterable[End], same: float) -> list[End]:
    """An end for each maximum, the highest first, which counts the searches that ended there."""
    groups: dict[bool, list[list[End]]] = {False: [], True: []}
    for end in sorted(ends, key=lambda end: -end.value):
        alike = groups[bool(end.spike)]
        if alike and alike[-1][0].value - end.value <= (_SPIKE_NOISE if end.spike else 1) * same:
            alike[-1].append(end)
        elif np.isfinite(end.value) or not any(groups.values()):
            alike.append([end])
    kept = [
        replace(
            max(group, key=_preference),
            searches=sum(end.searches for end in group),
        )
        for group in groups[False] + groups[True]
    ]
    return sorted(kept, key=lambda end: -end.value)


def _is_enough(maxima: list[End], n_starts: int) -> bool:
    """Whether the best of the maxima has been found often, and new ones have become rare."""
    proper = [end for end in maxima if not end.spike]
    # Under a higher spike, or on a plateau, a regular maximum with a small basin is likelier.
    often = 2 * _OFTEN if maxima[0].spike else _OFTEN
    if not proper or proper[0].flat or proper[0].searches < often:
        return False
    return sum(end.searches == 1 and end.converged for end in proper) <= _ALONE * n_starts


def explore(starts: Starts, ends: Iterable[End] = ()) -> list[End]:
    """The distinct ends on the trial likelihood, the highest first, counting those given."""
    ends = list(ends)
    if len(ends) < starts.least:
        ends += starts.climb(starts.least - len(ends))
    while not _is_enough(maxima := distinct(ends, starts.same), len(ends)):
        most = starts.most
        # A spike is the last resort, so half as many starts again look for anything else.
        rare = all(end.spike or end.searches < _OFTEN for end in maxima)
        if starts.least < most and maxima[0].spike and rare:
            most += most // 2
        if len(ends) >= most:
            break
        ends += starts.climb(min(starts.step, most - len(ends)))
    return maxima


def settle(tried: list[End], finish: Callable[[End], End], reach: float, exact: bool) -> list[End]:
    """Take some of the ends that `explore` gave to their maxima on the true likelihood.

    Those are the ends within ``reach`` of the best that proves to be no spike. If the trial
    likelihood is ``exact``, the highest spikes are finished too, and other maxima stay as they are.
    """
    ends: list[End] = []
    lowest, n_finished, n_spikes = -np.inf, 0, 0
    only_spikes = all(end.spike for end in tried)
    for end in tried:
        if end.spike:
            n_spikes += 1
            worth = n_spikes <= _MOST_SPIKES and (exact or only_spikes)
        else:
            worth = end.value >= lowest and (exact or n_finished < _MOST_FINISHED)
        if end.finished is not None or worth:
            finished = end.finished or finish(end)
            ends.append(replace(finished, searches=end.searches))
            if not (end.spike or finished.spike):
                lowest, n_finished = max(lowest, end.value - reach), n_finished + 1
        elif exact and end.converged:
            ends.append(end)
    return ends


def ranked(ends: list[End], same: float, sample_weight: float) -> list[End]:
    """The distinct maxima: the one to report, and then the others from the highest down.

    A spike is reported only if nothing else was found, or if it is significantly higher than a
    flat maximum, such as the logit's with no nesting. ``sample_weight`` is the mean of those.
    """
    maxima = distinct(ends, same)
    finished = [end for end in maxima if end.run is not None]
    best = next((end for end in finished if not end.spike), finished[0])
    if best.flat and finished[0].value > best.value + SIGNIFICANT * sample_weight:
        best = finished[0]
    others = [end for end in maxima if end.converged or end.value > best.value]
    return [best, *(end for end in others if end is not best)]


def maxima_table(maxima: Iterable[LocalMaximum], names: Iterable[str]) -> pd.DataFrame:
    """The table that results give as ``maxima``, from points that hold the named parameters."""
    rows = [(llf, searches, regular, *point) for llf, searches, point, regular in maxima]
    return pd.DataFrame(rows, columns=parameter_index(["llf", "searches", "regular", *names]))
