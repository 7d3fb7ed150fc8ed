"""The optimisers that statsmodels offers, run in coordinates in which units do not matter."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from scipy import optimize

from gevlogit._types import Floats
from gevlogit.estimation._newton import nearest_inside, whitener
from gevlogit.estimation._problem import Problem

METHODS = ("bfgs", "lbfgs", "nm", "cg", "ncg", "powell", "basinhopping", "minimize")
_IN_SCIPY = {"lbfgs": "L-BFGS-B", "nm": "Nelder-Mead", "ncg": "Newton-CG", "minimize": "BFGS"}

#: SciPy's line search edits the process's warning filters and then puts them back. Two threads
#: that did so at once would leave the edit in place, so the methods that use it take turns.
_LINE_SEARCH = threading.RLock()
_WITHOUT_LINE_SEARCH = ("lbfgs", "nm", "powell")


def _minimise(
    method: str,
    size: int,
    maxiter: int,
    loss: Callable[[Floats], float],
    slope: Callable[[Floats], Floats],
    curvature: Callable[[Floats], Floats],
) -> tuple[Floats, int]:
    steps: list[None] = []
    common: dict[str, Any] = {"x0": np.zeros(size), "callback": lambda *_: steps.append(None)}
    if method == "basinhopping":
        hops = min(maxiter, 10)
        found = optimize.basinhopping(
            loss, niter=hops, seed=0, minimizer_kwargs={"jac": slope}, **common
        )
    else:
        found = optimize.minimize(
            loss,
            method=_IN_SCIPY.get(method, method),
            jac=None if method in ("nm", "powell") else slope,
            hess=curvature if method == "ncg" else None,
            options={"maxiter": maxiter},
            **common,
        )
    return np.atleast_1d(found.x), len(steps)


def run_method(problem: Problem, x: Floats, method: str, maxiter: int) -> tuple[Floats, int]:
    """The point reached, and the iterations that it took.

    Beyond the limits the objective is its value at the nearest point inside, plus a penalty.
    """
    metric, total = problem.metric(x), problem.tally.weight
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

    turn = nullcontext() if method in _WITHOUT_LINE_SEARCH else _LINE_SEARCH
    # Convergence is judged afterwards, from the exact score and Hessian.
    with turn, np.errstate(all="ignore"):
        z, steps = _minimise(method, len(x), maxiter, loss, slope, curvature)
    return project(z)[0], steps
