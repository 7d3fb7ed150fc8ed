"""The search for the highest of a latent-class likelihood's many maxima."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gevlogit._errors import IdentificationError, first_few
from gevlogit._types import Floats, Ints
from gevlogit.estimation._class_starts import Ends
from gevlogit.estimation._class_tables import ClassTables
from gevlogit.estimation._class_totals import class_totals
from gevlogit.estimation._maximise import Solution, maximise
from gevlogit.estimation._problem import Problem
from gevlogit.specification._class_parameters import interchangeable
from gevlogit.specification._latent_classes import LatentClasses

#: Unasked, starts are added in rounds until few enough end at a maximum that no other has found.
_ROUND, _MOST_STARTS, _ALONE, _OFTEN = 40, 200, 0.05, 4
#: Where the linear logit is not the model itself, at least this many of its ends are finished.
_FINISHED = 4
#: Log-likelihoods this close, in observations, are those of one maximum.
_SAME = 1e-3
#: Money that typically moves utility by less than this part of the scale has no effect.
_IDLE = 0.02


@dataclass
class _Candidate:
    full: Floats
    #: How many starts it stands for, and their log-likelihood in the linear logit.
    count: int
    value: float = np.nan


def _distinct(ends: Ends, same: float) -> list[Ints]:
    """The starts that ended at each maximum, the highest first."""
    order = np.argsort(-ends.values, kind="stable")
    order = order[ends.converged[order] | (np.arange(len(order)) == 0)]
    return np.split(order, 1 + np.flatnonzero(-np.diff(ends.values[order]) > same))


class ClassSearch:
    def __init__(self, problem: Problem, seed: int, report: Callable[[float], None]) -> None:
        assert isinstance(problem.tastes, LatentClasses)
        self.problem, self.tastes, self.report = problem, problem.tastes, report
        self.tables, self.rng = ClassTables(problem, self.tastes), np.random.default_rng(seed)
        self.groups = interchangeable(problem.parameters, self.tastes)
        self.same = _SAME * problem.mean_weight

    def _order(self, full: Floats, sizes: Floats) -> Ints:
        """The largest class first, among those that can trade numbers. Coefficients break ties."""
        order, shares = np.arange(len(sizes)), np.round(sizes / sizes.sum(), 7)
        for group in self.groups:
            ties = [
                self.tastes.class_vector(full, c) / full[self.tastes.scale_entries[c]]
                for c in group
            ]
            order[group] = group[np.lexsort([*np.round(ties, 5).T[::-1], -shares[group]])]
        return order

    def _numbered(self, table: Floats, sizes: Floats) -> Floats:
        full = self.tables.full(table)
        return self.tastes.renumbered(full, self._order(full, sizes))

    def _screen(self, count: int | None) -> Ends:
        self._logit = self.tables.logit()
        if self.tastes.n_classes == 1:
            count = 1
        ends = None
        while ends is None or (count is None and not self._is_enough(ends)):
            starts = self.tables.starts(self._logit, count or _ROUND, self.rng)
            found = self.tables.linear.climb(starts, self.report)
            ends = found if ends is None else ends + found
        return ends

    def _is_enough(self, ends: Ends) -> bool:
        """The share of starts that ended alone estimates the chance that the next finds a new
        maximum (Good 1953)."""
        counts, n = [len(own) for own in _distinct(ends, self.same)], len(ends.values)
        return n >= _MOST_STARTS or (counts[0] >= _OFTEN and counts.count(1) <= _ALONE * n)

    def best_start(self) -> Floats:
        ends = self._screen(None)
        best = ends.values.argmax()
        return self._numbered(ends.tables[best], ends.sizes[best])

    def _finished(self, full: Floats, method: str, maxiter: int) -> Solution:
        """The maximum from a start, with its classes in order."""
        finish = partial(maximise, self.problem, maxiter=maxiter, restarts=0, seed=0)
        solution = finish(full, method, report=self.report)
        full = self.problem.coordinates.to_full(solution.run.x)
        if not maxiter or len(self.groups) == self.tastes.n_classes:
            return solution
        order = self._order(full, class_totals(self.problem, full).by_chooser.sizes)
        if (np.diff(order) == 1).all():
            return solution
        # A search that was cut short is only renumbered.
        steps = maxiter * solution.run.converged
        again = finish(
            self.tastes.renumbered(full, order), "newton", maxiter=steps, report=self.report
        )
        again.run.iterations += solution.run.iterations
        return again

    def _others(self, ends: Ends, candidates: list[_Candidate], count: int) -> list[_Candidate]:
        """What else is worth finishing, where the model is more than the linear logit."""
        found, best = candidates[1:count], ends.tables[ends.values.argmax()]
        if len(self.groups) > 1:
            # The linear logit may not see what tells the classes apart.
            turns = (np.roll(best, turn, axis=0) for turn in range(1, len(best)))
            found += [_Candidate(self.tables.full(table), 1) for table in turns]
        spare = count - 1 - len(found) if self.tastes.n_classes > 1 else 0
        starts = self.tables.starts(self._logit, max(spare, 0), self.rng)
        return found + [_Candidate(self.tables.full(self.tables.tables_at(x)), 1) for x in starts]

    def run(
        self, start: Floats | None, method: str, maxiter: int, restarts: int | None
    ) -> Solution:
        """``start`` is a full vector, from which alone the search runs unless told to restart."""
        finished = [] if start is None else [(self._finished(start, method, maxiter), 1)]
        if finished and not restarts:
            return finished[0][0]
        ends = self._screen(None if restarts is None else restarts + (start is None))
        candidates = [
            _Candidate(
                self._numbered(ends.tables[k[0]], ends.sizes[k[0]]), len(k), ends.values[k[0]]
            )
            for k in _distinct(ends, self.same)
        ]
        n_starts, first = len(finished) + len(ends.values), candidates[0]
        finished.append((self._finished(first.full, method, maxiter), first.count))
        known = []
        if abs(finished[-1][0].run.sums.value - first.value) <= self.same:
            known = [(own.value, own.count, own.full) for own in candidates[1:]]
        elif maxiter:
            count = _FINISHED if restarts is None else min(n_starts, max(_FINISHED, restarts // 4))
            others = self._others(ends, candidates, count)
            finished += [(self._finished(own.full, method, maxiter), own.count) for own in others]
            n_starts += sum(np.isnan(own.value) for own in others)
        best = max((own for own, _ in finished), key=self._merit)
        wrong_sign = (self.tables.rates(ends.tables[ends.values.argmax()]) <= 0).any()
        if maxiter and self.tastes.scale_name:
            self._check_signs(best, wrong_sign and first.value > best.run.sums.value + self.same)
        to_full = self.problem.coordinates.to_full
        known += [
            (own.run.sums.value, count, to_full(own.run.x))
            for own, count in sorted(finished, key=lambda pair: pair[0] is not best)
            if own is best or own.run.converged
        ]
        return replace(best, maxima=self._merged(known, best), restarts=int(n_starts) - 1)

    def _merit(self, solution: Solution) -> float:
        return solution.run.sums.value + 1e-3 * self.same * solution.run.converged

    def _merged(
        self, found: list[tuple[float, int, Floats]], best: Solution
    ) -> list[tuple[float, int, Floats]]:
        maxima = [(best.run.sums.value, 0, self.problem.coordinates.to_full(best.run.x))]
        for value, count, full in sorted(found, key=lambda own: -own[0]):
            if maxima[-1][0] - value <= self.same:
                maxima[-1] = (maxima[-1][0], maxima[-1][1] + count, maxima[-1][2])
            else:
                maxima.append((value, count, full))
        return maxima

    def _check_signs(self, best: Solution, out_of_reach: bool) -> None:
        """Refuse money as the unit, if some class of the best fit does not mind paying.

        Its scale then runs to a limit, or else the linear logit's maximum is ``out_of_reach``.
        """
        parameters, tastes = self.problem.parameters, self.tastes
        limited = [k.parameter for k in best.diagnosis.binding if k.kind in ("floor", "ceiling")]
        full = self.problem.coordinates.to_full(best.run.x)
        mildest = int(full[tastes.scale_entries].argmax())
        # A scale can also reach a limit because its class's choices are certain.
        given = (
            parameters.affine[0][self.tables.entries[mildest]] / full[tastes.scale_entries[mildest]]
        )
        is_idle = given @ self.tables.covariance @ given < _IDLE**2
        if not (out_of_reach or (is_idle and np.isin(limited, tastes.scale_entries).any())):
            return
        names = tastes.plain_names(parameters.names)
        terms = [names[k] or "the offset" for k in self.tables.columns if parameters.fixed.get(k)]
        raise IdentificationError(
            f"At the best maximum found, the effect of {first_few(terms)} in one "
            "class has the opposite sign, so as the numeraire or unit it would need a negative "
            "scale. Fit without numeraire= and scale='free' to see that class, list the term in "
            "shared=, or use fewer classes."
        )
