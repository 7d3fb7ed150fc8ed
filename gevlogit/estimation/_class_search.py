"""The search for the highest of a latent-class likelihood's many maxima."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from gevlogit._errors import IdentificationError, first_few
from gevlogit._types import Floats, Ints
from gevlogit.estimation._class_starts import Ends
from gevlogit.estimation._class_tables import ClassTables
from gevlogit.estimation._class_totals import class_totals
from gevlogit.estimation._maximise import Solution, maximise_plain
from gevlogit.estimation._problem import Problem
from gevlogit.estimation._start import inside
from gevlogit.specification._class_parameters import interchangeable
from gevlogit.specification._latent_classes import LatentClasses

#: Unasked, starts are added in rounds until few enough end at a maximum that no other has found.
_ROUND, _MOST_STARTS, _ALONE, _OFTEN = 40, 200, 0.05, 4
#: Where the linear logit is not the model itself, this many starts go on in the model.
_FINISHED = 8
#: Log-likelihoods this close, in observations, are those of one maximum.
_SAME = 1e-3
#: Draws split a maximum into several this close. With few, one this much lower may be the highest.
SIMULATED_SAME, _CLOSE = 0.5, 5.0
#: Money that typically moves utility by less than this part of the scale has no effect.
_IDLE = 0.02
#: Coefficients that typically move utility by more than this have probably diverged.
FAR = 12.0

Maximum = tuple[float, int, Floats]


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

    @cached_property
    def _logit(self) -> Floats:
        return self.tables.logit()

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

    def _screen(self, count: int | None, maxiter: int) -> Ends:
        if self.tastes.n_classes == 1:
            count = 1
        ends = None
        while ends is None or (count is None and not self._is_enough(ends)):
            starts = self.tables.starts(self._logit, count or _ROUND, self.rng)
            found = self.tables.linear.climb(starts, self.report, maxiter)
            ends = found if ends is None else ends + found
        return ends

    def _is_enough(self, ends: Ends) -> bool:
        """The share of starts that ended alone estimates the chance of a new maximum."""
        counts, n = [len(own) for own in _distinct(ends, self.same)], len(ends.values)
        best = ends.tables[ends.values.argmax()]
        # A best end that diverges is often one of many, with a finite maximum above them all.
        settled = counts[0] >= _OFTEN and self.tables.reach(best) < FAR
        return n >= _MOST_STARTS or (settled and counts.count(1) <= _ALONE * n)

    def best_start(self) -> Floats:
        ends = self._screen(_ROUND, 50)
        best = ends.values.argmax()
        return self._numbered(ends.tables[best], ends.sizes[best])

    def _finished(self, full: Floats, maxiter: int) -> Solution:
        """The maximum from a start, with its classes in order."""
        finish = partial(maximise_plain, self.problem, maxiter=maxiter, restarts=0, seed=0)
        solution = finish(full, report=self.report)
        full = self.problem.coordinates.to_full(solution.run.x)
        if not maxiter or len(self.groups) == self.tastes.n_classes:
            return solution
        order = self._order(full, class_totals(self.problem, full).by_chooser.sizes)
        if (np.diff(order) == 1).all():
            return solution
        # A search that was cut short is only renumbered.
        steps = maxiter * solution.run.converged
        again = finish(self.tastes.renumbered(full, order), maxiter=steps, report=self.report)
        again.run.iterations += solution.run.iterations
        return again

    def run(self, start: Floats | None, maxiter: int, restarts: int | None) -> Solution:
        """``start`` is a full vector, from which alone the search runs unless told to restart."""
        finish = partial(self._finished, maxiter=maxiter)
        finished = [] if start is None else [(finish(start), 1)]
        if finished and not restarts:
            return finished[0][0]
        ends = self._screen(None if restarts is None else restarts + (start is None), maxiter)
        distinct = _distinct(ends, self.same)
        starts = [self._numbered(ends.tables[own[0]], ends.sizes[own[0]]) for own in distinct]
        values = ends.values[[own[0] for own in distinct]]
        n_starts = len(finished) + len(ends.values)

        first = finish(starts[0]) if self._may_be_linear() or not maxiter else None
        if first is not None and (not maxiter or first.run.sums.value >= values[0] - self.same):
            lower = list(zip(values, map(len, distinct), starts, strict=True))[1:]
            best = self._best([*finished, (first, len(distinct[0]))], lower, n_starts)
        else:
            count = _FINISHED if restarts is None else max(min(n_starts, 4), restarts // 5)
            starts = self._topped_up(starts[:count], ends.tables[distinct[0][0]], count)
            n_finished = len(finished) + len(starts)
            finished += [(finish(full), times) for full, times in self._scouted(starts, maxiter)]
            best = self._best(finished, [], n_finished)
        if maxiter and self.tastes.scale_name:
            wrong_sign = bool((self.tables.rates(ends.tables[distinct[0][0]]) <= 0).any())
            self._check_signs(best, wrong_sign and values[0] > best.run.sums.value + self.same)
        return best

    def _may_be_linear(self) -> bool:
        """Whether the linear logit is the model itself, but perhaps for bounds and units."""
        parameters = self.problem.parameters
        curved = parameters.are("nonlinear")[parameters.varying].any()
        return not (curved or self.tastes.is_simulated or self.tastes.n_shocks > 1)

    def _topped_up(self, starts: list[Floats], best: Floats, count: int) -> list[Floats]:
        """With others that the linear logit has no reason to favour."""
        if self.tastes.n_classes == 1:
            return starts
        # It may not see what tells the classes apart.
        turns = range(1, len(best) if len(self.groups) > 1 else 1)
        tables = [np.roll(best, turn, axis=0) for turn in turns]
        spare = self.tables.starts(self._logit, max(count - len(starts) - len(tables), 0), self.rng)
        return starts + [self.tables.full(t) for t in [*tables, *map(self.tables.tables_at, spare)]]

    def _scouted(self, starts: list[Floats], maxiter: int) -> list[tuple[Floats, int]]:
        """The starts worth finishing, and how many each stands for, judged on fewer draws."""
        cheaper = self.problem.likelihood.cheaper()
        if cheaper is None or len(starts) == 1:
            return [(full, 1) for full in starts]
        pilot = replace(self.problem, likelihood=cheaper)
        coordinates, everything = pilot.coordinates, np.ones(len(pilot.parameters.free), dtype=bool)
        search = pilot.search(everything, self.report, rough=True)
        runs = [
            search.run(inside(pilot, coordinates.from_full(f)), min(maxiter, 40)) for f in starts
        ]
        runs.sort(key=lambda run: -run.sums.value)
        gaps = np.array([runs[0].sums.value - run.sums.value for run in runs]) / pilot.mean_weight
        groups = np.split(np.arange(len(runs)), 1 + np.flatnonzero(np.diff(gaps) > SIMULATED_SAME))
        near = [own for own in groups[:2] if gaps[own[0]] < _CLOSE]
        return [(coordinates.to_full(runs[own[0]].x), len(own)) for own in near]

    def _best(
        self, finished: list[tuple[Solution, int]], lower: list[Maximum], count: int
    ) -> Solution:
        """The highest, with the list of all the maxima that ``count`` starts found."""
        to_full = self.problem.coordinates.to_full
        best = max(
            (own for own, _ in finished),
            key=lambda own: own.run.sums.value + 1e-3 * self.same * own.run.converged,
        )
        found = lower + [
            (own.run.sums.value, times, to_full(own.run.x))
            for own, times in finished
            if own is best or own.run.converged
        ]
        maxima = [(best.run.sums.value, 0, to_full(best.run.x))]
        for value, times, full in sorted(found, key=lambda own: -own[0]):
            if maxima[-1][0] - value <= self.same:
                maxima[-1] = (maxima[-1][0], maxima[-1][1] + times, maxima[-1][2])
            else:
                maxima.append((value, times, full))
        return replace(best, maxima=maxima, restarts=count - 1)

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
        terms = [
            names[k] or "the offset"
            for k in self.tables.columns.tolist()
            if parameters.fixed.get(k)
        ]
        raise IdentificationError(
            f"At the best maximum found, the effect of {first_few(terms)} in one "
            "class has the opposite sign, so as the numeraire or unit it would need a negative "
            "scale. Fit without numeraire= and scale='free' to see that class, list the term in "
            "shared=, or use fewer classes."
        )
