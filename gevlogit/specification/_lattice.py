"""A rule for integrating over standard normal variables: weighted nodes on a shifted lattice.

A lattice rule converges very fast if its integrand is smooth and periodic (Sloan and Joe 1994). So
the points are mapped to logistic variables that are wider than the normal ones, and weighted by the
ratio of the two densities. That ratio vanishes at the faces of the cube, which makes any integrand
periodic, and it also puts nodes far into the tails. Each chooser's lattice has a random shift of
its own, so that the choosers' errors are independent and cancel.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special

from gevlogit._types import Floats, Ints
from gevlogit.specification._sobol import random_shifts

#: How much each further variable counts in the search for a good lattice. Results were about the
#: same from 0.05 to 0.3.
_IMPORTANCE = 0.15
#: The search tries this many multipliers for each variable, or fewer within the second number of
#: operations.
_CANDIDATES, _SEARCH_CELLS = 256, 2**20
#: The shifts are whole steps on a grid of about this many, so that nodes can be looked up.
_GRID = 2**13


def _width(dimensions: int) -> float:
    """The scale of the logistic variables. In many dimensions, wide ones would waste most nodes."""
    return min(0.6 + 0.9 / dimensions, 1.0)


@lru_cache(maxsize=16)
def _multipliers(dimensions: int, n: int) -> list[int]:
    """The g of the lattice whose k-th point is k g / n, modulo 1.

    Each is chosen in turn to give the least worst-case error (Sloan and Reztsov 2002).
    """
    k = np.arange(n)
    discrepancy = _IMPORTANCE * 2 * np.pi**2 * ((k / n) ** 2 - k / n + 1 / 6)
    coprime = np.flatnonzero(np.gcd(k[: n // 2 + 1], n) == 1)
    count = min(max(_SEARCH_CELLS // n, 32), _CANDIDATES)
    multipliers, product = [1], 1 + discrepancy
    for variable in range(1, dimensions):
        candidates = coprime
        if len(coprime) > count:
            picks = random_shifts(np.arange(count), 1, variable)[0]
            candidates = coprime[(picks * len(coprime)).astype(np.intp)]
        unused = np.setdiff1d(candidates, multipliers)
        candidates = unused if len(unused) else candidates
        errors = np.array([discrepancy[g * k % n] @ product for g in candidates.tolist()])
        # A multiplier and its inverse tie exactly, and rounding must not decide between them.
        multipliers.append(int(candidates[np.argmax(errors <= errors.min() + 1e-12 * n)]))
        product *= 1 + discrepancy[multipliers[-1] * k % n]
    return multipliers


def symmetric_rule(stretch: Floats, n: int) -> tuple[Floats, Floats]:
    """n nodes for all choosers to share, as (dimension, node), and the logs of their weights.

    They are spread as normal variables times the matrix ``stretch``, which must widen them. Shared
    nodes' errors do not cancel, so the lattice is not shifted: it is then its own mirror image, and
    integrates the odd part of any function exactly.
    """
    # The lattice's first point is a corner of the cube, which has no weight.
    lattice = np.outer(_multipliers(len(stretch), n + 1), np.arange(1, n + 1)) % (n + 1) / (n + 1)
    normals = special.ndtri(lattice)
    nodes = stretch @ normals
    return nodes, special.log_softmax((normals**2 - nodes**2).sum(axis=0) / 2)


@lru_cache(maxsize=8)
def _tables(dimensions: int, n: int) -> tuple[Ints, Floats, Floats]:
    """The lattice as places on a fine grid, and each place's logistic variable and log weight."""
    fineness = max(_GRID // n, 2)
    places = fineness * (np.outer(_multipliers(dimensions, n), np.arange(n)) % n)
    # The grid is listed twice, so that a shifted place need not wrap around.
    points = np.tile((np.arange(fineness * n) + 0.5) / (fineness * n), 2)
    values = _width(dimensions) * special.logit(points)
    return places, values, -(values**2) / 2 - np.log(4 * points * (1 - points))


def normal_rule(dimensions: int, n: int, seed: int, choosers: Ints) -> Floats:
    """Each chooser's n nodes, and beneath them the logs of their weights.

    The array is (dimension + 1, chooser, node). A chooser's weights add up to 1, and give each
    variable a mean of exactly 0.
    """
    places, values, logs = _tables(dimensions, n)
    shifts = (random_shifts(choosers, dimensions, seed) * (len(values) // 2)).astype(np.intp)
    rule = np.empty((dimensions + 1, len(choosers), n))
    nodes, log_weights = rule[:-1], rule[-1]
    log_weights.fill(0.0)
    for row, own_places, own_shifts in zip(nodes, places, shifts, strict=True):
        shifted = own_places + own_shifts[:, None]
        values.take(shifted, out=row, mode="clip")
        log_weights += logs.take(shifted, mode="clip")
    weights = np.exp(log_weights)
    totals = weights.sum(axis=1, keepdims=True)
    log_weights -= np.log(totals)
    nodes -= np.einsum("dcn,cn->dc", nodes, weights)[:, :, None] / totals
    return rule
