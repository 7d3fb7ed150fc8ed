"""The mean lump sum with each first choice, for GEV shocks and utility linear in money.

``E[T; i first] = t₀ P_i + ∫ P_i(h(t)) dt``, from the least threshold t₀ up to i's own. Between two
thresholds the active alternatives rise together, so a nest's sum of exponentials is a constant
plus a multiple of ``exp(t/σ)``, and the work is by nest and not by alternative. The integrand is
analytic within πσ of the real line, which tells how many Gauss–Legendre points meet the tolerance.
Here t is in units of utility, and cases come last.
"""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from gevlogit._types import Floats
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.shocks._flow import Flow, Network
from gevlogit.shocks._quadrature import gauss_legendre
from gevlogit.welfare._thresholds import NEGLIGIBLE

#: The widest range of utilities and thresholds, in units of the least scale. Beyond it
#: exponentials could overflow, and adaptive quadrature needs fewer points.
_WIDEST_UTILITIES, _WIDEST_THRESHOLDS = 400, 120
_CASES_AT_ONCE = 4096


def first_moments(
    net: Network, reference: Floats, current: Floats, tol: float
) -> tuple[Floats, Floats] | None:
    """The probability of each first choice and E[T; that choice], or None if out of reach."""
    first, second = Flow(net, reference.copy()), Flow(net, current.copy())
    digits = -math.log(NEGLIGIBLE * tol)
    # Pr(T > t | first choice) is below exp((first log-sum − second log-sum − t) / δ).
    last = np.maximum(first.log_sum() - second.log_sum(), 0.0) + digits * net.delta
    on_offer = (reference > -np.inf) | (current > -np.inf)
    thresholds = np.where(on_offer, np.minimum(reference - current, last), 0.0)
    reference, current = first.u, current - first.origin

    least = net.scales.min()
    depth = np.abs(finite_or_zero(reference)).max() + np.abs(finite_or_zero(net.shifts)).max()
    if not np.abs(thresholds).max() < _WIDEST_THRESHOLDS * least:
        return None
    if depth > _WIDEST_UTILITIES * least:
        return None

    shares = first.probabilities()
    moments = shares * thresholds.min(axis=0)
    for start in range(0, shares.shape[1], _CASES_AT_ONCE):
        k = slice(start, start + _CASES_AT_ONCE)
        moments[:, k] += _integrals(net, reference[:, k], current[:, k], thresholds[:, k], digits)
    return shares, moments


def _integrals(
    net: Network, reference: Floats, current: Floats, thresholds: Floats, digits: float
) -> Floats:
    """``∫ P_i(h(t)) dt`` from the least threshold up to each one."""
    nests = []
    for node, edges, scale in zip(net.graph.nodes, net.leaf_edges, net.scales, strict=True):
        shifts = net.shifts[edges, None]
        old, new = (np.exp((u[node.leaves] + shifts) / scale) for u in (reference, current))
        nests.append((old, new, thresholds[node.leaves], np.zeros(old.shape)))

    for left, right in pairwise(np.sort(thresholds, axis=0)):
        length = right - left
        if not length.any():
            continue
        ellipse = math.asinh(1.5 * math.pi * net.scales.min() / length.max())
        points, weights = gauss_legendre(math.ceil(digits / (2 * ellipse)))
        t = left + length * points[:, None]
        waiting = [old * (own > left) for old, _, own, _ in nests]
        active = [np.einsum("jn,jn->n", new, 1.0 * (own <= left)) for _, new, own, _ in nests]
        factors = _factors(net, [terms.sum(axis=0) for terms in waiting], active, t)
        for (*_, total), terms, factor in zip(nests, waiting, factors, strict=True):
            total += terms * (length * (weights @ factor))

    integrals = np.zeros(reference.shape)
    for node, (*_, total) in zip(net.graph.nodes, nests, strict=True):
        integrals[node.leaves] += total
    return integrals


def _factors(net: Network, waiting: list[Floats], active: list[Floats], t: Floats) -> list[Floats]:
    """For each nest, what turns a member's ``exp(u/σ)`` into the probability of that path."""
    sums: list[Floats] = []
    terms: dict[int, Floats] = {}
    for k, (node, scale) in enumerate(zip(net.graph.nodes, net.scales, strict=True)):
        parts = [np.exp(t * (1 / scale)) * active[k] + waiting[k]] if len(node.leaves) else []
        for child in node.children:
            terms[child] = np.exp(np.log(sums[child]) * (net.scales[child] / scale))
            parts.append(terms[child])
        sums.append(sum(parts[1:], parts[0]))

    factors = {len(sums) - 1: 1 / sums[-1]}
    for k in reversed(range(len(sums) - 1)):
        # A nest with nothing on offer has a sum and a term of zero.
        factors[k] = terms[k] / np.maximum(sums[k], 1e-300) * factors[net.parents[k]]
    return [factors[k] for k in range(len(sums))]
