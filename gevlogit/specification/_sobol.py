"""Scrambled Sobol' points that are the same under every release of SciPy."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.stats import qmc

from gevlogit._types import Floats, Ints

_BITS = 30


def sobol_uniforms(dimensions: int, n: int, seed: int, choosers: Ints | None = None) -> Floats:
    """n points in the unit cube, as (dimension, chooser, point).

    All choosers share one set; each one's is moved by a digital shift of their own, which keeps
    its balance. None gives the unshifted set, as one chooser.
    """
    points = _points(dimensions, n, seed)[:, None]
    if choosers is not None:
        points = points ^ _shifts(choosers, dimensions, seed)[:, :, None]
    uniforms = points + 0.5
    uniforms *= 0.5**_BITS
    return uniforms


@lru_cache(maxsize=8)
def _points(dimensions: int, n: int, seed: int) -> Ints:
    """Sobol' points as integers, scrambled here so that a seed outlives SciPy's releases."""
    points = qmc.Sobol(dimensions, scramble=False, bits=_BITS).random_base2((n - 1).bit_length())
    digits = (points[:n].T * 2**_BITS).astype(np.int64)
    # Owen's nested scrambling: a digit is flipped by a hash of the digits above it.
    keys, flips = _keys(dimensions, seed), np.zeros_like(digits)
    for bit in range(_BITS):
        prefix = (digits >> (bit + 1)) * _BITS + bit
        flips |= (_hash(keys ^ prefix) >> 20 & 1) << bit
    return digits ^ flips


def random_shifts(choosers: Ints, dimensions: int, seed: int) -> Floats:
    """A uniform number for each (dimension, chooser), which depends on those and the seed alone."""
    return (_shifts(choosers, dimensions, seed) + 0.5) * 0.5**_BITS


def _shifts(choosers: Ints, dimensions: int, seed: int) -> Ints:
    return _hash(_keys(dimensions, ~seed) ^ _hash(choosers)) & (2**_BITS - 1)


@lru_cache(maxsize=16)
def _keys(dimensions: int, seed: int) -> Ints:
    return _hash(np.arange(dimensions)[:, None] + (_hash(np.array([seed])) >> 2))


def _hash(values: Ints) -> Ints:
    """The SplitMix64 mixer (Steele, Lea and Flood 2014), less its sign bit."""
    x = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((x ^ (x >> np.uint64(31))) >> np.uint64(1)).astype(np.int64)
