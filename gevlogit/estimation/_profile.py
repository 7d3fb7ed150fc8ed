"""The profile of the log-likelihood in one parameter, and the interval that it gives."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import optimize

from gevlogit._types import Floats
from gevlogit.estimation._maximise import maximise
from gevlogit.estimation._problem import Problem
from gevlogit.estimation._start import inside

_DOUBLINGS, _HALVINGS = 16, 12
#: Log-likelihoods this close, in observations, are those of one maximum, and at an interval's end.
_SAME, _CROSSED = 1e-4, 1e-6
#: The searches for one end, and the steps that each but the last may take.
_TRIES, _QUICK = 3, 8


def parameter_range(problem: Problem, entry: int) -> tuple[float, float]:
    """The least and the greatest value that the limits allow."""
    parameters = problem.parameters
    origin, basis = parameters.affine
    limits = parameters.limits()
    rows = np.array([sum(w * basis[k] for k, w in limit.row.items()) for limit in limits])
    room = np.array(
        [sum(w * origin[k] for k, w in limit.row.items()) - limit.level for limit in limits]
    )
    positive = [(0 if parameters.kinds[k] == "scale" else None, None) for k in parameters.free]
    ends = []
    for sign in (1.0, -1.0):
        given = (-rows, room) if limits else (None, None)
        found = optimize.linprog(sign * basis[entry], *given, bounds=positive)
        ends.append(origin[entry] + sign * found.fun if found.status == 0 else -sign * np.inf)
    return ends[0], ends[1]


class Profiler:
    """Each value's fit starts from its neighbours'. An interval's ends are also fitted afresh."""

    def __init__(
        self, problem: Problem, entry: int, full: Floats, llf: float, restarts: int
    ) -> None:
        parameters, overall = problem.parameters, problem.parameters.overall
        if problem.coordinates.divided and entry != overall:
            # Left alone, 1/δ could pass through zero, and turn the sign of every coefficient.
            low, high = parameters.bounds.get(overall, (-np.inf, np.inf))
            bounds = {**parameters.bounds, overall: (low, min(high, 1e8 * full[overall]))}
            problem = replace(problem, parameters=replace(parameters, bounds=bounds))
        self.problem, self.entry, self.full, self.llf = problem, entry, full, llf
        self.points = {float(full[entry]): (llf, full)}
        self.restarts = restarts
        #: Under simulation, values differ by where the nodes fell, and can be trusted no further.
        weight = problem.tally.mean_sample_weight
        self.same = max(_SAME * weight, problem.noise)
        self.crossed = max(_CROSSED * weight, problem.noise / 25)
        #: The values whose fit did not converge, and the ends at which the profile jumps.
        self.failed: list[float] = []
        self.jumps: list[float] = []

    def __call__(self, value: float) -> float:
        if value not in self.points:
            if (problem := self._held_at(value)) is None:
                return -np.inf
            below = max((done for done in self.points if done < value), default=None)
            above = min((done for done in self.points if done > value), default=None)
            estimate = float(self.full[self.entry])
            search = problem.search(np.ones(len(problem.parameters.free), bool), lambda _: None)
            runs = [
                search.run(inside(problem, problem.coordinates.from_full(self.points[at][1])), 200)
                for at in dict.fromkeys(estimate if at is None else at for at in (below, above))
            ]
            run = max(runs, key=lambda run: run.sums.value)
            if not run.converged:
                self.failed.append(value)
            self.points[value] = (run.sums.value, problem.coordinates.to_full(run.x))
        return self.points[value][0]

    def _held_at(self, value: float) -> Problem | None:
        try:
            parameters = self.problem.parameters.with_fixed({self.entry: value})
        except ValueError:
            if not self.problem.parameters.equations:
                raise
            # At the end of its range, the value leaves a scale that is tied to it at zero.
            return None
        return replace(self.problem, parameters=parameters)

    def _fit_afresh(self, value: float) -> None:
        """Keep the fit from the default start, if it finds a higher maximum."""
        problem = self._held_at(value)
        # A fresh search would let two latent classes trade numbers, which is no other fit.
        if problem is None or problem.tastes.has_classes or problem.is_concave:
            return
        with suppress(ValueError):
            run = maximise(problem, None, 200, self.restarts, 0, lambda _: None).run
            if run.sums.value > self(value) + self.same:
                self.points[value] = (run.sums.value, problem.coordinates.to_full(run.x))

    def _classes_traded(self, inner: float, outer: float) -> bool:
        """Whether a long step has ended at the same latent classes under other numbers."""
        entries = self.problem.tastes.class_entries
        if len(entries) == 1 or not np.isfinite(self(outer)):
            return False
        before, after = (
            (self.points[at][1] / self.problem.sizes)[entries] for at in (inner, outer)
        )
        distances = np.linalg.norm(before[:, None] - after, axis=2)
        return bool(
            distances[optimize.linear_sum_assignment(distances)].sum() < np.trace(distances)
        )

    def _crossing(self, inner: float, outer: float, drop: float, steps: int) -> float:
        def excess(value: float) -> float:
            """The root of the fall is nearly straight."""
            return float(np.sqrt(np.clip(self.llf - self(value), 0, 1e6 * drop)) - np.sqrt(drop))

        xtol = 1e-7 * abs(outer - inner)
        return optimize.brentq(excess, inner, outer, xtol=xtol, maxiter=steps, disp=False)

    def end(self, step: float, limit: float, drop: float) -> float:
        """Where the profile first falls ``drop`` below the maximum, or else the limit."""
        is_scale = self.problem.parameters.kinds[self.entry] == "scale"
        estimate, cut = float(self.full[self.entry]), self.llf - drop
        inner, doublings, halvings, tries = estimate, 0, 0, 0
        while doublings < _DOUBLINGS and (limit - inner) * np.sign(step) > 1e-12 * abs(step):
            outer = min(inner + step, limit) if step > 0 else max(inner + step, limit)
            if is_scale:
                outer = max(outer, inner / 4)
            if self._classes_traded(inner, outer) and halvings < _HALVINGS:
                del self.points[outer]
                step, halvings = step / 2, halvings + 1
                continue
            if self(outer) >= cut:
                inner, step, doublings = outer, 2 * step, doublings + 1
                continue
            tries += 1
            found = self._crossing(inner, outer, drop, _QUICK if tries < _TRIES else 100)
            self._fit_afresh(found)
            if abs(self(found) - cut) < self.crossed:
                return found
            if tries == _TRIES:
                self.jumps += [found] * (abs(self(found) - cut) > self.same)
                return found
            # The values below the cut may be of a lower maximum. Go on from the last one above it.
            side = np.sign(step)
            inner = side * max(side * at for at, (top, _) in self.points.items() if top >= cut)
            self.points = {at: own for at, own in self.points.items() if (at - inner) * side <= 0}
            step = max(abs(inner - estimate), abs(step) / 16) * side / 2
        return limit
