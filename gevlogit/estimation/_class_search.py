"""Starts for latent classes: many at once by EM on a linear logit, and a few in the model."""

from __future__ import annotations

from dataclasses import astuple, replace
from functools import cached_property

import numpy as np

from gevlogit._errors import IdentificationError, first_few
from gevlogit._types import Floats, Ints
from gevlogit.estimation._class_tables import ClassTables
from gevlogit.estimation._class_totals import class_totals
from gevlogit.estimation._climb import climb
from gevlogit.estimation._diagnosis import Diagnosis, diagnose
from gevlogit.estimation._multistart import End, Starts, distinct, explore, settle
from gevlogit.estimation._newton import Run
from gevlogit.estimation._problem import Problem
from gevlogit.estimation._secant import Report
from gevlogit.estimation._start import inside
from gevlogit.estimation._trial import SUBSAMPLE_CASES, Trial, judged, same_maximum
from gevlogit.specification._class_parameters import interchangeable
from gevlogit.specification._latent_classes import LatentClasses

#: Unasked, starts are added so many at a time, up to the second number.
_ROUND, _MOST_STARTS = 40, 200
#: Where the linear logit is not the model itself, this many starts go on in the model.
_IN_THE_MODEL = 8
#: Small classes decide which maximum is highest, so a subsample has many cases for each parameter.
_CASES_PER_PARAMETER = 500
#: EM's log-likelihoods this close, in observations, are those of one maximum.
_SAME = 1e-3
#: Money that typically moves utility by less than this part of the scale has no effect.
_IDLE = 0.02
#: Coefficients that typically move utility by more than this have probably diverged.
FAR = 12.0


class ClassSearch:
    """Until it is `_numbered`, an end of EM has as its point a table, and the classes' sizes."""

    def __init__(self, problem: Problem, maxiter: int, seed: int, report: Report) -> None:
        assert isinstance(problem.tastes, LatentClasses)
        self.problem, self.tastes = problem, problem.tastes
        self.maxiter, self.rng, self.report = maxiter, np.random.default_rng(seed), report
        self.groups = interchangeable(problem.parameters, self.tastes)
        self.same = _SAME * problem.mean_weight
        #: Whether the linear logit's best maximum needs a negative scale, and the model is lower.
        self._out_of_reach = False

    @cached_property
    def trial(self) -> Trial:
        size = max(SUBSAMPLE_CASES, _CASES_PER_PARAMETER * len(self.problem.parameters.free))
        return Trial(self.problem, size, self.maxiter, self.report)

    @cached_property
    def tables(self) -> ClassTables:
        return ClassTables(self.trial.problem, self.tastes)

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

    def _numbered(self, end: End) -> End:
        """An end of EM in the model's own coordinates, with its classes in order."""
        full = self.tables.full(end.point[:, :-1])
        order = self._order(full, end.point[:, -1])
        x = self.problem.coordinates.from_full(self.tastes.renumbered(full, order))
        return replace(end, point=x)

    def _by_em(self, count: int) -> list[End]:
        starts = self.tables.starts(self._logit, count, self.rng)
        ends = self.tables.linear.climb(starts, self.report, self.maxiter)
        return [
            End(value, np.column_stack([table, sizes]), done, flat=self.tables.reach(table) > FAR)
            for table, value, sizes, done in zip(*astuple(ends), strict=True)
        ]

    def _explored(self, count: int | None) -> list[End]:
        """The distinct ends of EM, from so many starts or else from as many as it takes."""
        count = 1 if self.tastes.n_classes == 1 else count
        return explore(
            Starts(self._by_em, count or _ROUND, count or _MOST_STARTS, self.same, _ROUND)
        )

    def best_start(self) -> Floats:
        """The full vector at the highest end of one round."""
        return self.problem.coordinates.to_full(self._numbered(self._explored(_ROUND)[0]).point)

    def _inside(self, full: Floats) -> Floats:
        return inside(self.problem, self.problem.coordinates.from_full(full))

    def _in_order(self, run: Run) -> Run:
        """The same maximum, with its classes in order."""
        if not self.maxiter or len(self.groups) == self.tastes.n_classes:
            return run
        full = self.problem.coordinates.to_full(run.x)
        order = self._order(full, class_totals(self.problem, full).by_chooser.sizes)
        if (np.diff(order) == 1).all():
            return run
        # A search that was cut short is only renumbered.
        steps = self.maxiter if run.converged else 0
        x = self._inside(self.tastes.renumbered(full, order))
        again = climb(self.problem, x, steps, self.report)
        return replace(again, iterations=run.iterations + again.iterations)

    def _finish(self, x: Floats) -> End:
        run = climb(self.problem, inside(self.problem, x), self.maxiter, self.report)
        if run.sums.hessian is not None:
            run = self._in_order(run)
        return judged(self.problem, run, diagnose(self.problem, run), self.maxiter)

    def run(self, start: Floats | None, restarts: int | None) -> tuple[list[End], int]:
        """The ends of the searches, and their number.

        ``start`` is a full vector, from which alone the search runs unless told to restart.
        """
        given = [] if start is None else [self._finish(self._inside(start))]
        if given and not restarts:
            return given, 1
        trial = self.trial
        of_em = self._explored(None if restarts is None else restarts + 1 - len(given))
        tried, best_table = list(map(self._numbered, of_em)), of_em[0].point[:, :-1]
        n_starts = len(given) + sum(end.searches for end in tried)
        reach = 0.0 if trial.exact else trial.reach
        if self.maxiter and not self._is_the_model(tried[0]):
            count = _IN_THE_MODEL if restarts is None else max(min(n_starts, 4), restarts // 5)
            starts = self._topped_up([end.point for end in tried[:count]], best_table, count)
            tried = [trial.climb(inside(self.problem, x)) for x in starts]
            n_starts, reach = len(given) + len(starts), trial.reach
            is_lower = max(end.value for end in tried) < of_em[0].value - self.same
            self._out_of_reach = is_lower and bool((self.tables.rates(best_table) <= 0).any())
        same = max(self.same, same_maximum(self.problem))
        tried = distinct([*map(trial.counterpart, given), *tried], same)
        return settle(tried, lambda end: self._finish(end.point), reach, trial.exact), n_starts

    def _is_the_model(self, best: End) -> bool:
        """Whether the linear logit is the model itself, with no bound or unit against its best."""
        parameters = self.problem.parameters
        curved = parameters.are("nonlinear")[parameters.varying].any()
        if curved or self.tastes.is_simulated or self.tastes.n_shocks > 1:
            return False
        value = self.trial.problem.objective(inside(self.problem, best.point), 0).value
        return bool(value >= best.value - self.same)

    def _topped_up(self, starts: list[Floats], best: Floats, count: int) -> list[Floats]:
        """The starts, with others that the linear logit, whose table is ``best``, may overlook."""
        if self.tastes.n_classes == 1:
            return starts
        # It may not see what tells the classes apart.
        turns = range(1, len(best) if len(self.groups) > 1 else 1)
        tables = [np.roll(best, turn, axis=0) for turn in turns]
        spare = self.tables.starts(self._logit, max(count - len(starts) - len(tables), 0), self.rng)
        tables += map(self.tables.tables_at, spare)
        return starts + [self._inside(self.tables.full(table)) for table in tables]

    def check_signs(self, best: Run, diagnosis: Diagnosis) -> None:
        """Refuse money as the unit, if some class of the best fit does not mind paying.

        Its scale then runs to a limit, or else the linear logit's maximum is out of reach.
        """
        parameters, tastes = self.problem.parameters, self.tastes
        if not (self.maxiter and tastes.scale_name):
            return
        limited = [k.parameter for k in diagnosis.binding if k.kind in ("floor", "ceiling")]
        full = self.problem.coordinates.to_full(best.x)
        mildest = int(full[tastes.scale_entries].argmax())
        # A scale can also reach a limit because its class's choices are certain.
        given = (
            parameters.affine[0][self.tables.entries[mildest]] / full[tastes.scale_entries[mildest]]
        )
        is_idle = given @ self.tables.covariance @ given < _IDLE**2
        if not (self._out_of_reach or (is_idle and np.isin(limited, tastes.scale_entries).any())):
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
