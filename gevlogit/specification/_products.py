"""Products with the gradient of utility. The likelihood touches the data only through these."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Floats, Ints
from gevlogit.specification._design import Design

Leaves = slice | Ints

_SMALL_PRODUCT, _MANY_ROWS = 400_000, 55
#: Numbers in an array that stays in the core's own cache between two uses.
_CACHED = 50_000


def inner(left: Floats, right: Floats) -> Floats:
    """``left @ right.T`` for a few long rows.

    OpenBLAS multiplies small matrices without packing them or waking its threads, at twice the
    speed, so the rows are cut into runs that count as small.
    """
    length, run = left.shape[1], _SMALL_PRODUCT // max(len(left) * len(right), 1) // 8 * 8
    if length <= run or run < 128:
        return left @ right.T
    whole, runs = length - length % run, length // run
    a = left[:, :whole].reshape(len(left), runs, run).transpose(1, 0, 2)
    b = right[:, :whole].reshape(len(right), runs, run).transpose(1, 2, 0)
    return (a @ b).sum(axis=0) + left[:, whole:] @ right[:, whole:].T


def weighted_square(rows: Floats, weights: Floats) -> Floats:
    """``rows @ diag(weights) @ rows.T``; with many rows, at half the cost where it can be."""
    with _scratch.reused():
        if len(rows) > _MANY_ROWS and weights.min() >= 0:
            root = _scratch.product(rows, np.sqrt(weights))
            return root @ root.T
        run = max(_CACHED // max(len(rows), 1), 1_000)
        if len(weights) > 2 * run:
            parts = (slice(start, start + run) for start in range(0, len(weights), run))
            return np.sum([weighted_square(rows[:, a], weights[a]) for a in parts], axis=0)
        return inner(_scratch.product(rows, weights), rows)


class Products(Protocol):
    """Write x[j, i] for the gradient of slot j's utility in case i: ``size`` numbers."""

    size: int

    def project(self, leaves: Leaves, weights: Floats, out: Floats) -> None:
        """Σ_j weights[j, i] x[j, i] for each case, into ``out``, which arrives as zeros."""

    def total(self, weights: Floats) -> Floats:
        """Σ_ij weights[j, i] x[j, i]."""

    def gram(self, weights: Floats) -> Floats:
        """Σ_ij weights[j, i] x[j, i] x[j, i]'."""

    def rows(self, slot: Ints, case: Ints) -> Floats:
        """x[slot, case], as (size, entries)."""

    def curvature(self, weights: Floats) -> Floats | float:
        """Σ_ij weights[j, i] times the derivative of x[j, i], but for the tastes' own part."""
        return 0.0


class LinearProducts(Products):
    """Constants and chooser variables stay unexpanded, unless the slots are packed."""

    def __init__(self, design: Design) -> None:
        self.x, self.v, self.size = design.generic, design.labelled, len(design.entries)
        if design.labels is not None and len(self.v):
            self.x, self.v = design.expanded(design.entries), self.v[:0, :1]
        self.k, self.n_slots, self.n = self.x.shape

    def _v(self, leaves: Leaves) -> Floats:
        return self.v if self.v.shape[1] == 1 else self.v[:, leaves]

    def _by_label(self, array: Floats) -> Floats:
        """The labelled rows of an array, as (variable, slot, ...): a view."""
        return array[self.k :].reshape(len(self.v), self.n_slots, *array.shape[1:])

    def project(self, leaves: Leaves, weights: Floats, out: Floats) -> None:
        np.einsum("kjn,jn->kn", self.x[:, leaves], weights, out=out[: self.k])
        if isinstance(leaves, slice):
            np.multiply(self._v(leaves), weights, out=self._by_label(out)[:, leaves])
        else:
            self._by_label(out)[:, leaves] = self._v(leaves) * weights

    def total(self, weights: Floats) -> Floats:
        generic = self.x.reshape(self.k, weights.size) @ weights.ravel()
        if self.v.shape[1] == 1:
            return np.append(generic, inner(self.v[:, 0], weights))
        return np.append(generic, np.einsum("kjn,jn->kj", self.v, weights))

    def gram(self, weights: Floats) -> Floats:
        k, cells = self.k, weights.size
        out = np.zeros((self.size, self.size))
        weighted = _scratch.product(self.x, weights)
        out[:k, :k] = inner(weighted.reshape(k, cells), self.x.reshape(k, cells))
        if len(self.v):
            v = self.v.transpose(1, 2, 0)
            cross = (weighted.transpose(1, 0, 2) @ v).transpose(1, 2, 0)
            out[:k, k:] = cross.reshape(k, self.size - k)
            out[k:, :k] = out[:k, k:].T
            index = k + np.arange(self.size - k).reshape(-1, self.n_slots).T
            own = np.multiply(self.v, weights, out=_scratch.empty(len(self.v), *weights.shape))
            out[index[:, :, None], index[:, None, :]] = own.transpose(1, 0, 2) @ v
        return out

    def rows(self, slot: Ints, case: Ints) -> Floats:
        out = _scratch.zeros(self.size, len(case))
        flat = self.x.reshape(self.k, self.n_slots * self.n)
        flat.take(slot * self.n + case, axis=1, out=out[: self.k], mode="wrap")
        own = self.v[:, slot if self.v.shape[1] > 1 else 0, case]
        self._by_label(out)[:, slot, np.arange(len(case))] = own
        return out


class PointProducts(Products):
    """Products where x[t, j, (i, r)] = columns[t, j, i] · factors[kind[t], i, r]."""

    def __init__(self, columns: Floats, factors: Floats, kind: Ints) -> None:
        self.x, self.factors, self.kind, self.size = columns, factors, kind, len(columns)
        self.grid = factors.shape[1:]

    def _by_case(self, weights: Floats) -> Floats:
        return weights.reshape(len(weights), *self.grid).transpose(1, 0, 2)

    def project(self, leaves: Leaves, weights: Floats, out: Floats) -> None:
        np.matmul(
            self.x[:, leaves].transpose(2, 0, 1), self._by_case(weights), out=self._by_case(out)
        )
        self._scale(out.reshape(self.size, *self.grid))

    def _scale(self, terms: Floats) -> None:
        for term, kind in zip(terms, self.kind, strict=True):
            term *= self.factors[kind]

    def total(self, weights: Floats) -> Floats:
        summed = self._by_case(weights) @ self.factors.transpose(1, 2, 0)
        return np.einsum("tji,ijt->t", self.x, summed[:, :, self.kind])

    def gram(self, weights: Floats) -> Floats:
        out = np.empty((self.size, self.size))
        by_case = self._by_case(weights)
        for kind, factor in enumerate(self.factors):
            mine, later = np.flatnonzero(self.kind == kind), np.flatnonzero(self.kind >= kind)
            summed = by_case @ _scratch.product(self.factors[kind:], factor).transpose(1, 2, 0)
            weighted = self.x[later] * summed.T[self.kind[later] - kind]
            cross = np.tensordot(self.x[mine], weighted, axes=((1, 2), (1, 2)))
            out[np.ix_(mine, later)], out[np.ix_(later, mine)] = cross, cross.T
        return out

    def rows(self, slot: Ints, case: Ints) -> Floats:
        """Entries come in runs of one per point."""
        n_points = self.grid[1]
        cases = case[::n_points] // n_points
        factors = self.factors if len(cases) == self.grid[0] else self.factors[:, cases]
        out = _scratch.taken(factors, self.kind, 0)
        out *= self.x[:, slot[::n_points], cases][:, :, None]
        return out.reshape(self.size, len(case))


class JoinedProducts(Products):
    """Those of a linear design, and then further ``columns``, as (parameter, slot, case)."""

    def __init__(
        self,
        linear: Products,
        columns: Floats,
        curvature: Callable[[Products, Floats], Floats | float],
    ) -> None:
        self.linear, self.x, self._curvature = linear, columns, curvature
        self.k, self.size = linear.size, linear.size + len(columns)

    def project(self, leaves: Leaves, weights: Floats, out: Floats) -> None:
        self.linear.project(leaves, weights, out[: self.k])
        np.einsum("kjn,jn->kn", self.x[:, leaves], weights, out=out[self.k :])

    def total(self, weights: Floats) -> Floats:
        return np.append(self.linear.total(weights), np.tensordot(self.x, weights, axes=2))

    def gram(self, weights: Floats) -> Floats:
        out = np.empty((self.size, self.size))
        out[: self.k, : self.k] = self.linear.gram(weights)
        for row, column in enumerate(self.x, self.k):
            out[row] = out[:, row] = self.total(weights * column)
        return out

    def rows(self, slot: Ints, case: Ints) -> Floats:
        return np.concatenate([self.linear.rows(slot, case), self.x[:, slot, case]])

    def curvature(self, weights: Floats) -> Floats | float:
        return self._curvature(self, weights)
