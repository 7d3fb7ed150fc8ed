"""Random coefficients: their parameters and their draws."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import special
from scipy.stats import qmc

from gevlogit._types import Floats, Ints

LAWS = ("normal", "lognormal", "-lognormal", "triangular", "uniform")
SOBOL_BITS = 30


@dataclass
class Mixing:
    """Coefficient q is index_q, or ±exp(index_q), with index_q = mean_q + Σ_j spread_qj z_j.

    Every z has mean 0 and variance 1. The law "scale" has no mean and multiplies all of utility
    by exp(index): a random numeraire. In the full vector the spreads follow the coefficients.
    """

    names: list[str]
    columns: list[int]
    laws: list[str]
    #: The (q, j) of each spread parameter.
    entries: list[tuple[int, int]]
    n_draws: int
    seed: int

    @cached_property
    def correlated(self) -> list[int]:
        return sorted({k for q, j in self.entries if q != j for k in (q, j)})

    @property
    def parameter_names(self) -> list[str]:
        return [
            f"chol[{self.names[q]},{self.names[j]}]"
            if q in self.correlated
            else f"sd[{self.names[q]}]"
            for q, j in self.entries
        ]

    def sign(self, q: int) -> float:
        """The sign of an exponentiated coefficient; 0 for one that is its own index."""
        return {"lognormal": 1.0, "-lognormal": -1.0, "scale": 1.0}.get(self.laws[q], 0.0)

    def spread_matrix(self, spreads: Floats) -> Floats:
        matrix = np.zeros((len(self.names), len(self.names)))
        matrix[tuple(zip(*self.entries, strict=True))] = spreads
        return matrix

    def draws(self, choosers: Ints | None, which: slice = slice(None)) -> Floats:
        """z as (dimension, chooser, draw).

        All share one scrambled Sobol' set; each chooser's is moved by a digital shift of their
        own, which keeps its balance. None gives the unshifted set, as one chooser.
        """
        points = sobol_points(len(self.names), self.n_draws, self.seed)[:, None, which]
        if choosers is not None:
            points = points ^ _shifts(choosers, len(self.names), self.seed)[:, :, None]
        return self.from_uniforms((points + 0.5) / 2**SOBOL_BITS)

    def finer_draws(self) -> tuple[Floats, Floats]:
        """Many other draws, stretched where they feed an exponential, and their probabilities."""
        z = replace(self, n_draws=max(8 * self.n_draws, 4096), seed=self.seed + 1).draws(None)
        stretched = sorted({j for q, j in self.entries if self.sign(q)})
        stretch = 1 + 1 / max(len(stretched), 1)
        masses = np.exp((1 - stretch**2) / 2 * (z[stretched, 0] ** 2).sum(axis=0))
        z[stretched] *= stretch
        return z, masses / masses.sum()

    def tail_errors(self, spreads: Floats) -> Floats:
        """For each coefficient, the relative error of its mean over the common draws."""
        factor, errors = self.spread_matrix(spreads), np.zeros(len(self.laws))
        indices = factor @ self.draws(None)[:, 0]
        for q in filter(self.sign, range(len(errors))):
            errors[q] = abs(np.exp(indices[q] - factor[q] @ factor[q] / 2).mean() - 1)
        return errors

    def from_uniforms(self, z: Floats) -> Floats:
        """Turn uniform numbers, with the dimensions first, into z in place."""
        for q, law in enumerate(self.laws):
            if law == "uniform":
                z[q] = np.sqrt(3.0) * (2 * z[q] - 1)
            elif law == "triangular":
                gap = z[q] - 0.5
                z[q] = np.sqrt(6.0) * np.sign(gap) * (1 - np.sqrt(1 - 2 * np.abs(gap)))
            else:
                special.ndtri(z[q], out=z[q])
        return z

    def coefficients(self, means: Floats, spreads: Floats, z: Floats) -> Floats:
        """Each random coefficient or scale at the draws. ``means`` is the full vector."""
        values = np.tensordot(self.spread_matrix(spreads), z, axes=1)
        for q, law in enumerate(self.laws):
            if law != "scale":
                values[q] += means[self.columns[q]]
            if self.sign(q):
                values[q] = self.sign(q) * np.exp(values[q])
        return values

    def to_state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


@lru_cache(maxsize=8)
def sobol_points(dimensions: int, n: int, seed: int) -> Ints:
    """Sobol' points as integers, scrambled here so that a seed outlives SciPy's releases."""
    points = qmc.Sobol(dimensions, scramble=False, bits=SOBOL_BITS).random_base2(
        (n - 1).bit_length()
    )
    digits = (points[:n].T * 2**SOBOL_BITS).astype(np.int64)
    # Owen's nested scrambling: a digit is flipped by a hash of the digits above it.
    keys = _hash(np.arange(dimensions)[:, None] + (_hash(np.array([seed])) >> 2))
    flips = np.zeros_like(digits)
    for bit in range(SOBOL_BITS):
        prefix = (digits >> (bit + 1)) * SOBOL_BITS + bit
        flips |= (_hash(keys ^ prefix) >> 20 & 1) << bit
    return digits ^ flips


def _shifts(choosers: Ints, dimensions: int, seed: int) -> Ints:
    keys = _hash(np.arange(dimensions)[:, None] + (_hash(np.array([~seed])) >> 2))
    return _hash(keys ^ _hash(choosers)) & (2**SOBOL_BITS - 1)


def _hash(values: Ints) -> Ints:
    """The SplitMix64 mixer (Steele, Lea and Flood 2014), less its sign bit."""
    x = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((x ^ (x >> np.uint64(31))) >> np.uint64(1)).astype(np.int64)
