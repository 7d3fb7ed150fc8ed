"""statsmodels' own optimisers, run in coordinates in which the data's units do not matter."""

from __future__ import annotations

import warnings

import numpy as np
from statsmodels.base.optimizer import Optimizer

from gevlogit._types import Floats
from gevlogit.estimation._newton import nearest_inside, whitener
from gevlogit.estimation._problem import Problem

METHODS = ("bfgs", "lbfgs", "nm", "cg", "ncg", "powell", "basinhopping", "minimize")


def run_method(problem: Problem, x: Floats, method: str, maxiter: int) -> tuple[Floats, int]:
    """The point reached, and the iterations that it took.

    Beyond the limits the objective is its value at the nearest point inside, plus a penalty.
    """
    metric, total = problem.metric(x), problem.totals[0]
    frame = whitener(metric, np.ones(len(x), dtype=bool))

    def project(z: Floats) -> tuple[Floats, Floats]:
        point = x + frame @ z
        nearest = nearest_inside(point, problem.region, frame)
        assert nearest is not None
        return nearest, frame.T @ metric @ (point - nearest)

    def loss(z: Floats) -> float:
        point, excess = project(z)
        return min(-problem.objective(point, 0).value / total, 1e100) + float(excess @ excess)

    def slope(z: Floats) -> Floats:
        point, excess = project(z)
        gradient = problem.objective(point, 1).gradient
        if gradient is None:
            return z
        inward = -frame.T @ gradient / total
        if excess.any():
            inward -= excess * (excess @ inward) / (excess @ excess)
        return inward + 2 * excess

    def curvature(z: Floats) -> Floats:
        hessian = problem.objective(project(z)[0], 2).hessian
        return np.eye(len(z)) if hessian is None else -frame.T @ hessian @ frame / total

    steps: list[None] = []
    options = {"niter": min(maxiter, 10), "seed": 0} if method == "basinhopping" else {}
    with warnings.catch_warnings():
        # Convergence is judged afterwards, from the exact score and Hessian.
        warnings.simplefilter("ignore")
        z, _, _ = Optimizer()._fit(
            loss,
            slope,
            np.zeros(len(x)),
            (),
            options,
            hessian=curvature,
            method=method,
            maxiter=maxiter,
            disp=False,
            callback=lambda *_: steps.append(None),
        )
    return project(np.atleast_1d(z))[0], len(steps)
