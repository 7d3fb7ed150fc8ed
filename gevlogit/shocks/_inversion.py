"""Utilities from probabilities, as in Berry (1994) and Hotz and Miller (1993).

A tree of nests has a closed form. Any other distribution is solved by Newton's method. Arrays are
(alternative, case).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from gevlogit._types import Floats, Ints
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.shocks._nest_graph import NestParameters
from gevlogit.shocks._nest_pass import NestPass

#: Newton's method takes a handful of steps once it is close. These allow for a far start.
_MAX_STEPS = 200
#: A step halved this often is lost in rounding.
_MAX_HALVINGS = 40
#: The error sought in the log odds.
_TOLERANCE = 1e-12
#: The factor by which nest scales shrink from one problem to the next.
_SHRINK = 0.3


def invert_graph(parameters: NestParameters, target: Floats) -> Floats:
    """Return utilities whose log probabilities under a graph of nests are ``target``."""
    if parameters.graph.is_tree:
        return _invert_tree(parameters, target)
    # At equal scales the model is a multinomial logit. Small scales make it nearly kinked, and
    # Newton's method follows the solution down to them.
    floor = parameters.delta
    level = NestParameters(
        parameters.graph, np.full_like(parameters.scales, floor), parameters.shifts
    )
    u = floor * target - level.solo_values()[-1][:, None]
    # The slope of the solution in the floor, by which the next one is foreseen.
    trend = np.zeros_like(u)
    while floor > parameters.scales.min():
        fall = min((1 - _SHRINK) * floor, floor - parameters.scales.min())
        floor = max(_SHRINK * floor, parameters.scales.min())
        stage = NestParameters(
            parameters.graph, np.maximum(parameters.scales, floor), parameters.shifts
        )
        solved = _solve_graph(stage, u + fall * trend, target)
        u, trend = solved, (finite_or_zero(solved) - finite_or_zero(u)) / fall
    return u


def _invert_tree(parameters: NestParameters, target: Floats) -> Floats:
    """Invert a tree, in which an edge's value is its nest's plus ``σ ln q``."""
    graph = parameters.graph
    edge_values = target[graph.edge_leaf]
    # Up the tree: each nest's log probability, and from it σ ln q for its edges.
    for k, edges in enumerate(graph.edges):
        total = np.logaddexp.reduce(edge_values[edges], axis=0)
        edge_values[edges] = parameters.scales[k] * (edge_values[edges] - finite_or_zero(total))
        if graph.nest_edge[k] >= 0:
            edge_values[graph.nest_edge[k]] = total
    # Down again, from a value of zero at the root.
    for k in reversed(range(len(graph.nests) - 1)):
        edge_values[graph.edges[k]] += edge_values[graph.nest_edge[k]]
    ends = graph.edge_leaf >= 0
    u = np.empty_like(target)
    u[graph.edge_leaf[ends]] = edge_values[ends] - parameters.shifts[ends, None]
    return u


def _solve_graph(parameters: NestParameters, start: Floats, target: Floats) -> Floats:
    """Invert a graph by Newton's method, from the utilities ``start``."""

    @lru_cache(maxsize=1)
    def pass_at(u: bytes) -> NestPass:
        """Keep the last pass, since the Jacobian is mostly wanted where the shares just were."""
        return NestPass(parameters, np.frombuffer(u).reshape(len(target), -1).copy())

    def log_jacobian(u: Floats) -> Floats:
        return pass_at(u.tobytes()).log_jacobian()

    def log_shares(u: Floats) -> Floats:
        return pass_at(u.tobytes()).log_probabilities()

    noise = (
        1e-14
        * (parameters.delta + np.abs(finite_or_zero(start)).max(axis=0))
        / parameters.scales.min()
    )
    return solve_for_utilities(log_shares, log_jacobian, start, target, noise)


def solve_for_utilities(
    log_shares: Callable[[Floats], Floats],
    log_jacobian: Callable[[Floats], Floats],
    start: Floats,
    target: Floats,
    noise: Floats,
) -> Floats:
    """Solve ``log_shares(u) = target`` by damped Newton steps from ``start``, and return u.

    The likeliest alternative keeps its utility, and the equations are the log odds against it.
    ``log_jacobian`` returns ``∂ ln P_a/∂u_b`` as (a, b, case). ``noise`` is each case's bound on
    the error in evaluating the equations.
    """
    width, n = target.shape
    anchor = target.argmax(axis=0)
    free = (target > -np.inf) & (np.arange(width)[:, None] != anchor)

    def residual(u: Floats, cases: Ints) -> Floats:
        """Return the error in the log odds of some cases, with +∞ where they are undefined."""
        with np.errstate(invalid="ignore"):
            gap = log_shares(u) - target[:, cases]
            gap = np.where(free[:, cases], gap - gap[anchor[cases], np.arange(len(cases))], 0.0)
        return np.where(np.isnan(gap), np.inf, gap)

    u = start.copy()
    gaps = residual(u, np.arange(n))
    stalled = np.zeros(n, dtype=bool)
    for _ in range(_MAX_STEPS):
        cases = np.flatnonzero((np.abs(gaps).max(axis=0) > _TOLERANCE) & ~stalled)
        if not cases.size:
            break

        # Newton's step. The equation of a utility that stays put is "the step is zero".
        matrix = np.moveaxis(log_jacobian(u[:, cases]), -1, 0)
        matrix = matrix - matrix[np.arange(len(cases)), anchor[cases]][:, None]
        moves = free[:, cases].T
        matrix = np.where(moves[:, :, None] & moves[:, None], matrix, np.eye(width))
        step = -np.linalg.solve(matrix, gaps[:, cases].T[..., None])[..., 0].T

        # Halve each case's step until its residual falls, or is no more than noise.
        for _ in range(_MAX_HALVINGS):
            trial = u[:, cases] + step
            new, old = residual(trial, cases), gaps[:, cases]
            better = (new**2).sum(axis=0) < (1 - 1e-9) * (old**2).sum(axis=0)
            u[:, cases[better]], gaps[:, cases[better]] = trial[:, better], new[:, better]
            settled = ~better & (np.abs(old).max(axis=0) <= noise[cases])
            stalled[cases[settled]] = True
            cases, step = cases[~better & ~settled], step[:, ~better & ~settled] / 2
            if not cases.size:
                break
        stalled[cases] = True

    errors = np.abs(gaps).max(axis=0)
    failed = errors > np.maximum(noise, _TOLERANCE)
    if failed.any():
        worst = np.where(failed, errors, 0.0).argmax()
        raise RuntimeError(
            f"No utilities were found for the probabilities {np.exp(target[:, worst])}: their log "
            f"odds are still off by {errors[worst]:.2g}. Set negligible probabilities to zero."
        )
    return u
