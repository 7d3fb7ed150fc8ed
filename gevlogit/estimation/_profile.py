"""The profile of the log-likelihood in one parameter, and the interval that it gives."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize

from gevlogit._types import Floats
from gevlogit.estimation._problem import Problem
from gevlogit.estimation._start import inside

_DOUBLINGS = 16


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
    """Each value's fit starts from that of the nearest value done, and from the estimates."""

    def __init__(self, problem: Problem, entry: int, full: Floats, llf: float) -> None:
        parameters, overall = problem.parameters, problem.parameters.overall
        if problem.coordinates.divided and entry != overall:
            # Left alone, 1/δ could pass through zero, and turn the sign of every coefficient.
            low, high = parameters.bounds.get(overall, (-np.inf, np.inf))
            bounds = {**parameters.bounds, overall: (low, min(high, 1e8 * full[overall]))}
            problem = replace(problem, parameters=replace(parameters, bounds=bounds))
        self.problem, self.entry, self.full, self.llf = problem, entry, full, llf
        self.points = {float(full[entry]): (llf, full)}
        self.failed: list[float] = []

    def __call__(self, value: float) -> float:
        if value not in self.points:
            try:
                parameters = self.problem.parameters.with_fixed({self.entry: value})
            except ValueError:
                if not self.problem.parameters.equations:
                    raise
                # At the end of its range, the value leaves a scale that is tied to it at zero.
                return -np.inf
            problem = replace(self.problem, parameters=parameters)
            nearest = self.points[min(self.points, key=lambda done: abs(done - value))][1]
            search = problem.search(np.ones(len(parameters.free), dtype=bool), lambda _: None)
            runs = [
                search.run(inside(problem, problem.coordinates.from_full(start)), 200)
                for start in ([nearest] if nearest is self.full else [nearest, self.full])
            ]
            run = max(runs, key=lambda run: run.sums.value)
            if not run.converged:
                self.failed.append(value)
            self.points[value] = (run.sums.value, problem.coordinates.to_full(run.x))
        return self.points[value][0]

    def end(self, step: float, limit: float, drop: float) -> float:
        """Where the profile first falls ``drop`` below the maximum, or else the limit."""
        is_scale = self.problem.parameters.kinds[self.entry] == "scale"
        inner = float(self.full[self.entry])
        for _ in range(_DOUBLINGS):
            if (limit - inner) * np.sign(step) <= 1e-12 * abs(step):
                break
            outer = min(inner + step, limit) if step > 0 else max(inner + step, limit)
            if is_scale:
                outer = max(outer, inner / 4)
            if self(outer) < self.llf - drop:
                return optimize.brentq(
                    lambda value: max(self(value), self.llf - 1e6 * drop) - self.llf + drop,
                    inner,
                    outer,
                    xtol=1e-7 * abs(outer - inner),
                )
            inner, step = outer, 2 * step
        return limit
