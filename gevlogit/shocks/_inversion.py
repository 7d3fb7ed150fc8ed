"""Utilities from probabilities. Cases come last."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gevlogit._types import Floats
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.shocks._nest_graph import NestParameters
from gevlogit.shocks._nest_pass import NestPass, utility_slopes

_MAX_STEPS = 200
_MAX_HALVINGS = 40
_TOLERANCE = 1e-12
#: The factor by which nest scales shrink from one problem to the next.
_SHRINK = 0.3


def invert_network(net: NestParameters, target: Floats) -> Floats:
    """Utilities whose log probabilities are ``target``."""
    if net.is_tree:
        return _invert_tree(net, target)
    # At equal scales the model is a multinomial logit. Small scales make it nearly kinked, and
    # Newton's method follows the solution down to them.
    floor = net.delta
    level = NestParameters(net.graph, np.full_like(net.scales, floor), net.shifts)
    u = floor * target - level.solo_values()[-1][:, None]
    trend = np.zeros_like(u)
    while floor > net.scales.min():
        fall = min((1 - _SHRINK) * floor, floor - net.scales.min())
        floor = max(_SHRINK * floor, net.scales.min())
        stage = NestParameters(net.graph, np.maximum(net.scales, floor), net.shifts)
        solved = _solve(stage, u + fall * trend, target)
        u, trend = solved, (finite_or_zero(solved) - finite_or_zero(u)) / fall
    return u


def _invert_tree(net: NestParameters, target: Floats) -> Floats:
    """An edge's value is its node's plus ``σ ln q``, and sums of probabilities give every q."""
    graph = net.graph
    edge_values = target[graph.edge_leaf]
    for k, edges in enumerate(graph.edges):
        total = np.logaddexp.reduce(edge_values[edges], axis=0)
        edge_values[edges] = net.scales[k] * (edge_values[edges] - finite_or_zero(total))
        if graph.nest_edge[k] >= 0:
            edge_values[graph.nest_edge[k]] = total
    for k in reversed(range(len(graph.nodes) - 1)):
        edge_values[graph.edges[k]] += edge_values[graph.nest_edge[k]]
    ends = graph.edge_leaf >= 0
    u = np.empty_like(target)
    u[graph.edge_leaf[ends]] = edge_values[ends] - net.shifts[ends, None]
    return u


def _solve(net: NestParameters, start: Floats, target: Floats) -> Floats:
    directions = np.eye(len(target))[..., None]

    def log_jacobian(u: Floats) -> Floats:
        flow = NestPass(net, u.copy())
        return utility_slopes(flow, directions, flow.routes()).swapaxes(0, 1)

    def log_shares(u: Floats) -> Floats:
        return NestPass(net, u.copy()).log_probabilities()

    noise = 1e-14 * (net.delta + np.abs(finite_or_zero(start)).max(axis=0)) / net.scales.min()
    return newton(log_shares, log_jacobian, start, target, noise)


def newton(
    log_shares: Callable[[Floats], Floats],
    log_jacobian: Callable[[Floats], Floats],
    start: Floats,
    target: Floats,
    noise: Floats,
) -> Floats:
    """Solve ``log_shares(u) = target`` by damped Newton steps, case by case.

    The likeliest alternative keeps its utility, and the equations are the log odds against it.
    ``noise`` is each case's bound on the error in evaluating them.
    """
    width, n = target.shape
    anchor = target.argmax(axis=0)
    free = (target > -np.inf) & (np.arange(width)[:, None] != anchor)

    def residual(u: Floats, cases: np.ndarray) -> Floats:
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
        matrix = np.moveaxis(log_jacobian(u[:, cases]), -1, 0)
        matrix = matrix - matrix[np.arange(len(cases)), anchor[cases]][:, None]
        moves = free[:, cases].T
        matrix = np.where(moves[:, :, None] & moves[:, None], matrix, np.eye(width))
        step = -np.linalg.solve(matrix, gaps[:, cases].T[..., None])[..., 0].T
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
