"""Nodes and weights for integrals over standard normal variables (Train, chapter 9).

The likelihood uses a lattice rule, which converges very fast if its integrand is smooth and
periodic (Sloan and Joe 1994). So the lattice's points are mapped to logistic variables that are
wider than the normal ones, and weighted by the ratio of the two densities. That ratio vanishes at
the faces of the cube, which makes any integrand periodic, and it also puts nodes far into the
tails. Each chooser's lattice has a random shift of its own, so that their errors cancel.

A lattice needs more points with each further variable before it shows that speed. With fewer, a
spherical-radial rule is better (Genz and Monahan 1998). Its nodes come in opposite pairs, so it
integrates every odd function exactly, as it does every quadratic, and quartics nearly so. Each
chooser's copy of it is turned by a random rotation.

Scrambled Sobol' points serve where draws must have equal weights. All randomness comes from a hash
of the seed and the chooser, so it depends on neither the blocks nor the release of any library.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from gevlogit._types import Floats, Ints

#: How much each further variable counts in the search for a good lattice. Results were about the
#: same from 0.05 to 0.3.
_IMPORTANCE = 0.15
#: That search tries as many multipliers for each variable as this many operations allow,
_SEARCH_CELLS = 2**20
#: but no fewer than this,
_FEWEST_CANDIDATES = 32
#: and no more than this.
_MOST_CANDIDATES = 256
#: The shifts are whole steps on a grid of about this many, so that nodes can be looked up.
_GRID = 2**13
#: The binary digits of a Sobol' point or a shift.
_BITS = 30
#: With fewer variables than this, a lattice was as good as a spherical rule at every size.
_FEWEST_SPHERICAL = 5
#: With more than this, SciPy's weights for its shells would overflow.
_MOST_SPHERICAL = 300
#: In d variables, a lattice caught up with a spherical rule at about this many times 2^d nodes.
_SPHERICAL_REACH = 16
#: A spherical rule has no more shells than this. The last is far beyond any posterior.
_MOST_SHELLS = 20
#: A shell's nodes are in proportion to this power of its weight times r². That favours the outer
#: ones, since a posterior has heavier tails than the normal that is fitted to it.
_SHELL_POWER = 0.6
#: The steps that spread a spherical rule's directions. More gained nothing.
_SPREADING_STEPS = 50
#: The share of each such step that is carried into the next.
_MOMENTUM = 0.85
#: A step's cost grows as the square of the directions, so they are at most twice this many.
_MOST_DIRECTIONS = 400
#: The rounds that then make the nodes' covariance exact.
_BALANCING_ROUNDS = 20


def is_spherical(dimensions: int, n: int) -> bool:
    """Say whether the `normal_rule` of this size is a spherical one, and not a lattice."""
    has_enough_pairs = n % 2 == 0 and n >= 3 * dimensions
    suits_dimensions = _FEWEST_SPHERICAL <= dimensions <= _MOST_SPHERICAL
    return has_enough_pairs and suits_dimensions and n <= _SPHERICAL_REACH * 2 ** int(dimensions)


def normal_rule(dimensions: int, n: int, seed: int, choosers: Ints) -> Floats:
    """Make n nodes for each chooser, as (dimension + 1, chooser, node), with log weights last.

    A chooser's weights add up to 1, and give each variable a mean of exactly 0.
    """
    rule = _rotated_spheres if is_spherical(dimensions, n) else _shifted_lattices
    return rule(dimensions, n, seed, choosers)


# Spherical-radial rules.


def _rotated_spheres(dimensions: int, n: int, seed: int, choosers: Ints) -> Floats:
    """Make a `normal_rule` by turning `_spherical_rule` at random for each chooser."""
    nodes, log_weights = _spherical_rule(dimensions, n)
    rotations = _rotations(dimensions, seed, choosers)
    rule = np.empty((dimensions + 1, len(choosers), n))
    np.matmul(rotations, nodes, out=rule[:-1].swapaxes(0, 1))
    rule[-1] = log_weights
    return rule


def _rotations(dimensions: int, seed: int, choosers: Ints) -> Floats:
    """Draw a uniform rotation for each chooser, as (chooser, dimension, dimension).

    It is the Q of a normal matrix, whose R has a positive diagonal (Stewart 1980).
    """
    normals = special.ndtri(_uniform_shifts(choosers, dimensions**2, seed))
    q, r = np.linalg.qr(normals.T.reshape(-1, dimensions, dimensions))
    return q * np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None]


def _spread_directions(dimensions: int, shares: Floats) -> Floats:
    """Make unit vectors u, as (dimension, vector), that average quartics nearly as a sphere does.

    Their error in quartics, under weights a, is Σ a_i a_j (u_i′u_j)⁴ less a constant (Welch 1974).
    That is lowered by steps down its gradient, with momentum.
    """
    directions = special.ndtri(sobol_uniforms(dimensions, len(shares), 0)[:, 0])
    directions /= np.linalg.norm(directions, axis=0)
    # This is about one over the largest curvature.
    rate, velocity = 1 / (6 / dimensions**2 + 3 / len(shares)), np.zeros(directions.shape)
    for _ in range(_SPREADING_STEPS):
        cosines = directions.T @ directions
        gradient = directions * shares @ (cosines * cosines * cosines)
        gradient -= directions * (gradient * directions).sum(axis=0)
        velocity = _MOMENTUM * velocity - rate * gradient
        directions += velocity
        directions /= np.linalg.norm(directions, axis=0)
    return directions


def _radii(dimensions: int, n_pairs: int) -> tuple[Floats, Floats]:
    """Give each pair of nodes its r², in ascending order, and its log weight.

    All choosers share the radii, so an error in these would not cancel. They are therefore the
    shells of Gauss and Laguerre's rule for r²/2, which has a gamma distribution.
    """
    n_shells = min(math.isqrt(n_pairs), _MOST_SHELLS)
    halves, weights = special.roots_genlaguerre(n_shells, dimensions / 2 - 1)
    shares = (weights * halves) ** _SHELL_POWER
    bounds = np.round(np.cumsum(shares) / shares.sum() * (n_pairs - n_shells)).astype(np.intp)
    counts = 1 + np.diff(bounds, prepend=0)
    return np.repeat(2 * halves, counts), np.repeat(
        np.log(weights / weights.sum() / counts), counts
    )


@lru_cache(maxsize=8)
def _spherical_rule(dimensions: int, n: int) -> tuple[Floats, Floats]:
    """Make n nodes in opposite pairs, as (dimension, node), and their log weights."""
    squares, log_weights = _radii(dimensions, n // 2)

    # About d² directions can integrate quartics. More pairs take copies of those, turned by chance.
    n_copies = max(len(squares) // min(dimensions**2, _MOST_DIRECTIONS), 1)
    quartics = (np.exp(log_weights) * squares**2)[::n_copies]
    directions = _spread_directions(dimensions, quartics / quartics.sum())
    copies = _rotations(dimensions, 0, np.arange(n_copies)) @ directions
    nodes = copies.transpose(1, 2, 0).reshape(dimensions, -1)[:, : len(squares)]

    # Restoring the radii and whitening in turn gives the nodes a covariance of I (Tyler 1987).
    for _ in range(_BALANCING_ROUNDS):
        nodes *= np.sqrt(squares) / np.linalg.norm(nodes, axis=0)
        covariance = nodes * np.exp(log_weights) @ nodes.T
        nodes = np.linalg.inv(np.linalg.cholesky(covariance)) @ nodes
    return np.hstack([nodes, -nodes]), np.tile(log_weights - np.log(2), 2)


# Lattice rules.


def _shifted_lattices(dimensions: int, n: int, seed: int, choosers: Ints) -> Floats:
    """Make a `normal_rule` by shifting one lattice at random for each chooser."""
    tables, inverses = _lattice_tables(dimensions, n)
    fineness = tables.shape[2]
    shifts = (_uniform_shifts(choosers, dimensions, seed) * (fineness * n)).astype(np.intp)
    whole_steps, rest = np.divmod(shifts, fineness)
    # A shift by m/n takes the point k g/n to the point (k + m g⁻¹) g/n, so a chooser's nodes are a
    # run of a table.
    firsts = whole_steps * inverses[:, None] % n
    rule = np.empty((dimensions + 1, len(choosers), n))
    nodes, log_weights = rule[:-1], rule[-1]
    log_weights.fill(0.0)
    for d in range(dimensions):
        nodes[d] = tables[d, 0, rest[d], firsts[d]]
        log_weights += tables[d, 1, rest[d], firsts[d]]
    weights = np.exp(log_weights)
    totals = weights.sum(axis=1, keepdims=True)
    log_weights -= np.log(totals)
    nodes -= np.einsum("dcn,cn->dc", nodes, weights)[:, :, None] / totals
    return rule


def symmetric_rule(stretch: Floats, n: int) -> tuple[Floats, Floats]:
    """Make n nodes for all choosers to share, as (dimension, node), and their log weights.

    They are spread as normal variables times the matrix ``stretch``, which must widen them. Shared
    nodes' errors do not cancel, so the lattice is not shifted: it is then its own mirror image, and
    integrates the odd part of any function exactly.
    """
    # The lattice's first point is a corner of the cube, which has no weight.
    lattice = np.outer(_multipliers(len(stretch), n + 1), np.arange(1, n + 1)) % (n + 1) / (n + 1)
    normals = special.ndtri(lattice)
    nodes = stretch @ normals
    return nodes, special.log_softmax((normals**2 - nodes**2).sum(axis=0) / 2)


@lru_cache(maxsize=4)
def _lattice_tables(dimensions: int, n: int) -> tuple[Floats, Ints]:
    """Tabulate the lattice under each shift of less than 1/n, and invert its multipliers modulo n.

    The table is a view, as (dimension, node or log weight, shift, first point, point). The node at
    t is z = w logit(t), and its weight is φ(z) dz/dt, up to a constant.
    """
    fineness, multipliers = max(_GRID // n, 2), _multipliers(dimensions, n)
    grid = (fineness * np.arange(n) + np.arange(fineness)[:, None] + 0.5) / (fineness * n)
    # In many dimensions, wide variables would waste most of the nodes.
    width = min(0.6 + 0.9 / dimensions, 1.0)
    nodes = width * special.logit(grid)
    on_grid = np.array([nodes, -(nodes**2) / 2 - np.log(4 * grid * (1 - grid))])
    # The points are listed twice, so that a run need not wrap around.
    tables = np.empty((dimensions, 2, fineness, 2 * n))
    for table, multiplier in zip(tables, multipliers, strict=True):
        on_grid.take(multiplier * np.arange(2 * n) % n, axis=2, out=table, mode="clip")
    inverses = np.array([pow(multiplier, -1, n) for multiplier in multipliers])
    return np.lib.stride_tricks.sliding_window_view(tables, n, axis=3), inverses


@lru_cache(maxsize=16)
def _multipliers(dimensions: int, n: int) -> list[int]:
    """Choose the g of the lattice whose k-th point is k g / n, modulo 1.

    Each in turn minimises the worst-case error Σ_k Π_d (1 + 2π² γ B₂(k g_d / n)), where B₂ is
    Bernoulli's polynomial and γ the importance (Sloan and Reztsov 2002).
    """
    k = np.arange(n)
    discrepancy = _IMPORTANCE * 2 * np.pi**2 * ((k / n) ** 2 - k / n + 1 / 6)
    coprime = np.flatnonzero(np.gcd(k[: n // 2 + 1], n) == 1)
    count = min(max(_SEARCH_CELLS // n, _FEWEST_CANDIDATES), _MOST_CANDIDATES)
    multipliers, product = [1], 1 + discrepancy
    for variable in range(1, dimensions):
        candidates = coprime
        if len(coprime) > count:
            picks = _uniform_shifts(np.arange(count), 1, variable)[0]
            candidates = coprime[(picks * len(coprime)).astype(np.intp)]
        unused = np.setdiff1d(candidates, multipliers)
        candidates = unused if len(unused) else candidates
        errors = np.array([discrepancy[g * k % n] @ product for g in candidates.tolist()])
        # A multiplier and its inverse tie exactly, and rounding must not decide between them.
        multipliers.append(int(candidates[np.argmax(errors <= errors.min() + 1e-12 * n)]))
        product *= 1 + discrepancy[multipliers[-1] * k % n]
    return multipliers


# Sobol' points.


def sobol_uniforms(dimensions: int, n: int, seed: int, choosers: Ints | None = None) -> Floats:
    """Make n points in the unit cube for each chooser, as (dimension, chooser, point).

    All choosers share one set; each one's is moved by a digital shift of their own, which keeps
    its balance. None gives the unshifted set, as one chooser.
    """
    points = _scrambled_sobol(dimensions, n, seed)[:, None]
    if choosers is not None:
        points = points ^ _digital_shifts(choosers, dimensions, seed)[:, :, None]
    uniforms = points + 0.5
    uniforms *= 0.5**_BITS
    return uniforms


@lru_cache(maxsize=8)
def _scrambled_sobol(dimensions: int, n: int, seed: int) -> Ints:
    """Make Sobol' points as integers, scrambled here so that a seed outlives SciPy's releases."""
    points = qmc.Sobol(dimensions, scramble=False, bits=_BITS).random_base2((n - 1).bit_length())
    digits = (points[:n].T * 2**_BITS).astype(np.int64)
    # Owen's nested scrambling: a digit is flipped by a hash of the digits above it.
    keys, flips = _keys(dimensions, seed), np.zeros_like(digits)
    for bit in range(_BITS):
        prefix = (digits >> (bit + 1)) * _BITS + bit
        flips |= (_hash(keys ^ prefix) >> 20 & 1) << bit
    return digits ^ flips


# Random shifts, which depend on the dimension, the chooser and the seed alone.


def _uniform_shifts(choosers: Ints, dimensions: int, seed: int) -> Floats:
    """Draw a uniform number for each (dimension, chooser)."""
    return (_digital_shifts(choosers, dimensions, seed) + 0.5) * 0.5**_BITS


def _digital_shifts(choosers: Ints, dimensions: int, seed: int) -> Ints:
    """Draw the binary digits of such a number, as an integer."""
    return _hash(_keys(dimensions, ~seed) ^ _hash(choosers)) & (2**_BITS - 1)


@lru_cache(maxsize=16)
def _keys(dimensions: int, seed: int) -> Ints:
    """Hash the seed with each dimension, as a column."""
    return _hash(np.arange(dimensions)[:, None] + (_hash(np.array([seed])) >> 2))


def _hash(values: Ints) -> Ints:
    """Apply the SplitMix64 mixer (Steele, Lea and Flood 2014), and drop a bit for the sign."""
    x = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((x ^ (x >> np.uint64(31))) >> np.uint64(1)).astype(np.int64)
