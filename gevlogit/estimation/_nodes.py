"""The nodes of a mixed logit's integral, and the coefficients at them.

Each random coefficient has an *index* η = μ + L ζ: the coefficient itself, or its logarithm. The
variables ζ have the coefficients' laws, and are functions of standard normal variables z.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Bools, Floats, Ints
from gevlogit.specification._random_tastes import RandomTastes


class TasteParameters:
    """The tastes at one full vector, and those of their parameters whose derivatives are wanted.

    Parameter p is ``entries[p]`` of the full vector. It moves ``index[p]`` alone, by the factor
    numbered ``factor[p]`` among 1, ζ₀, ζ₁ and so on. The parameters are sorted by index.
    """

    def __init__(self, tastes: RandomTastes, full: Floats, wanted: Bools) -> None:
        self.tastes, self.spreads = tastes, tastes.factor(full)
        has_mean = [law != "scale" for law in tastes.laws]
        self.means = np.where(has_mean, full[tastes.columns], 0.0)
        #: The indices are this matrix times the factors.
        self.loadings = np.column_stack([self.means, self.spreads])
        #: The index that is the logarithm of a random scale, if there is one.
        self.scale = None if all(has_mean) else has_mean.index(False)
        #: The coefficients that vary, and the others' values, with zeros for those.
        self.varying = [k for k, varies in zip(tastes.columns, has_mean, strict=True) if varies]
        self.shared = full[: tastes.n_coefficients].copy()
        self.shared[self.varying] = 0.0
        roles = [(q, 0, k) for q, k in enumerate(tastes.columns) if has_mean[q]]
        roles += [(q, 1 + j, k) for k, (q, j) in enumerate(tastes.entries, tastes.n_coefficients)]
        table = np.array(sorted(role for role in roles if wanted[role[2]]), np.intp).reshape(-1, 3)
        self.index, self.factor, self.entries = table.T
        ends = np.searchsorted(self.index, np.arange(len(has_mean) + 1)).tolist()
        #: For each index that has any, the run of its parameters.
        self.runs = {q: slice(*ends[q : q + 2]) for q in np.unique(self.index).tolist()}


def by_observation(array: Floats) -> Floats:
    """A view of (..., row, observation, node) in which each observation has a matrix."""
    return array.swapaxes(-2, -3)


def each_times(matrices: Floats, array: Floats) -> Floats:
    """Each observation's matrix times the first axis of (row, ..., observation, node)."""
    product = _scratch.empty(matrices.shape[1], *array.shape[1:])
    np.matmul(matrices, np.moveaxis(array, 0, -2), out=np.moveaxis(product, 0, -2))
    return product


def times(matrix: Floats, array: Floats) -> Floats:
    """One matrix times the first axis of an array."""
    product = _scratch.empty(len(matrix), *array.shape[1:])
    np.matmul(matrix, array.reshape(len(array), -1), out=product.reshape(len(matrix), -1))
    return product


@dataclass
class Placement:
    """Where each observation's nodes go: z = centre + root · u, for the nodes u of a normal rule.

    The arrays are (observation, index), and (observation, index, index).
    """

    centre: Floats
    root: Floats

    @classmethod
    def of_population(cls, n_observations: int, size: int) -> Placement:
        return cls(np.zeros((n_observations, size)), np.tile(np.eye(size), (n_observations, 1, 1)))

    @property
    def log_volume(self) -> Floats:
        """The log of each root's determinant. The roots are upper triangular."""
        return np.log(np.diagonal(self.root, axis1=1, axis2=2)).sum(axis=1)

    def put(self, some: Ints, laws: Placement) -> None:
        self.centre[some], self.root[some] = laws.centre, laws.root

    def take(self, some: slice | Ints) -> Placement:
        return Placement(self.centre[some], self.root[some])

    def z(self, u: Floats) -> Floats:
        """As (index, observation, node), which is the shape of u."""
        z = each_times(self.root, u)
        z += self.centre.T[:, :, None]
        return z

    def log_weights(self, u: Floats, z: Floats) -> Floats:
        """What the move from u to z adds to the logs of the nodes' weights."""
        change = np.einsum("qor,qor->or", u, u) - np.einsum("qor,qor->or", z, z)
        return change / 2 + self.log_volume[:, None]


class Nodes:
    """Some observations' nodes. The arrays are (index, observation, node)."""

    def __init__(self, parameters: TasteParameters, z: Floats) -> None:
        self.parameters, self.z = parameters, z
        #: ζ, and its first and second derivatives in z, which are None if every ζ is its z.
        self.variables, self.slopes, self.bends = parameters.tastes.from_normals(z)

    @cached_property
    def factors(self) -> Floats:
        """1, and then each ζ."""
        factors = _scratch.empty(1 + len(self.z), *self.z.shape[1:])
        factors[0], factors[1:] = 1.0, self.variables
        return factors

    @cached_property
    def values(self) -> Floats:
        """Each random coefficient, or the random scale."""
        values = times(self.parameters.loadings, self.factors)
        for row, sign in zip(values, self.parameters.tastes.signs, strict=True):
            if sign:
                np.exp(row, out=row)
            if sign < 0:
                np.negative(row, out=row)
        return values

    def moments(self, rows: Floats, weights: Floats) -> Floats:
        """Σ weights · row · factor over the nodes, as (observation, row, factor)."""
        return by_observation(_scratch.product(rows, weights)) @ self.factors.transpose(1, 2, 0)

    def in_z(self, by_index: Floats, observations: Ints | slice = slice(None)) -> Floats:
        """Derivatives in η, along the first axis, as derivatives in z."""
        by_z = times(self.parameters.spreads.T, by_index)
        if self.slopes is not None:
            by_z *= np.expand_dims(self.slopes[:, observations], tuple(range(1, by_z.ndim - 2)))
        return by_z
