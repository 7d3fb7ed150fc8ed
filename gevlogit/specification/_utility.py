"""Products with a block's design. The engine touches the data only through these."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Floats, Ints
from gevlogit.data._block import Block

Leaves = slice | Ints

_SMALL_PRODUCT, _MANY_ROWS = 400_000, 55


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


def labelled_variables(block: Block, centres: Floats) -> Floats:
    """The centred variables with a coefficient per label, as (variable, slot or 1, case)."""
    variables = block.chooser[:, None, :]
    if len(block.specific):
        shape = (len(variables), *block.specific.shape[1:])
        variables = np.concatenate([np.broadcast_to(variables, shape), block.specific])
    return variables - centres[:, None, None] if centres.any() else variables


def expanded(block: Block, centres: Floats, n_labels: int, columns: Ints) -> Floats:
    """Some of the design's columns in full, as (column, slot, case)."""
    n_generic, n_slots, _ = block.generic.shape
    labels = np.arange(n_slots)[:, None] if block.labels is None else block.labels
    variable, label = np.divmod(columns[columns >= n_generic] - n_generic, n_labels)
    labelled = labelled_variables(block, centres)[variable] * (labels == label[:, None, None])
    return np.concatenate([block.generic[columns[columns < n_generic]], labelled])


class Design:
    """Constants and chooser variables stay unexpanded, unless the block's slots are packed."""

    def __init__(self, block: Block, centres: Floats, n_labels: int) -> None:
        self.x, self.absent = block.generic, block.absent
        self.size = len(self.x) + len(centres) * n_labels
        if block.labels is not None and len(centres):
            self.x = expanded(block, centres, n_labels, np.arange(self.size))
            self.v = block.chooser[:0, None, :]
        else:
            self.v = labelled_variables(block, centres)
        self.k, self.n_slots, self.n = self.x.shape

    def _v(self, leaves: Leaves) -> Floats:
        return self.v if self.v.shape[1] == 1 else self.v[:, leaves]

    def _by_label(self, array: Floats) -> Floats:
        """The labelled rows of an array, as (variable, slot, ...): a view."""
        return array[self.k :].reshape(len(self.v), self.n_slots, *array.shape[1:])

    def utility(self, coefficients: Floats) -> Floats:
        flat = self.x.reshape(self.k, self.n_slots * self.n)
        u = (coefficients[: self.k] @ flat).reshape(self.n_slots, self.n)
        table = self._by_label(coefficients)
        if len(self.v) == 1:
            u += table.T * self.v[0]
        elif self.v.shape[1] > 1:
            u += np.einsum("kj,kjn->jn", table, self.v)
        elif len(self.v):
            u += table.T @ self.v[:, 0]
        if self.absent is not None:
            np.copyto(u, -np.inf, where=self.absent)
        return u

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
