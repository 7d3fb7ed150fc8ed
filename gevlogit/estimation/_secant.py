"""Secant steps, which close in on a maximum by gradients, so that one exact Hessian is enough."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gevlogit._types import Floats
from gevlogit.estimation._coordinates import Objective
from gevlogit.estimation._likelihood import Sums
from gevlogit.estimation._newton import Run
from gevlogit.estimation._problem import Problem

Report = Callable[[float], None]


class _Secant:
    """An objective that gives, in place of the Hessian, minus the BFGS update of ``curvature``."""

    def __init__(self, objective: Objective, curvature: Floats) -> None:
        self.objective, self.curvature = objective, curvature
        self._last: tuple[Floats, Floats] | None = None

    def __call__(self, x: Floats, order: int) -> Sums:
        sums = self.objective(x, min(order, 1))
        if sums.gradient is None:
            return sums
        if self._last is not None:
            step, fall = x - self._last[0], self._last[1] - sums.gradient
            pushed = self.curvature @ step
            if fall @ step > 0 and pushed @ step > 0:
                added = np.outer(fall, fall) / (fall @ step)
                self.curvature = self.curvature + added - np.outer(pushed, pushed) / (pushed @ step)
        self._last = x, sums.gradient
        return Sums(sums.value, sums.gradient, -self.curvature)


def secant_steps(problem: Problem, x: Floats, curvature: Floats, steps: int, report: Report) -> Run:
    """At most so many steps of the usual search, from a good estimate of minus the Hessian.

    They stop at any limit, where only the exact Hessian can tell the way on.
    """
    if not steps:
        return Run(x, Sums(np.nan), 0, False)
    search = problem.search(np.ones(len(x), dtype=bool), report)
    search = replace(search, objective=_Secant(problem.objective, curvature), precision=np.inf)
    return search.run(x, steps, until=lambda x: bool((problem.region.slack(x) <= 0).any()))
