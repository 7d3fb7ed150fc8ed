"""The gradient of utility in the parameters, known only through its products with weights.

The likelihood finds its derivatives in the utilities, as weights on (slot, case), and touches the
data only through these products. So the gradient need never be written out: constants stay
unexpanded, and the slope in a random coefficient stays a column times a draw.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Floats, Ints
from gevlogit.specification._design import Design

#: OpenBLAS takes a product of up to so many multiplications without packing it or waking its
#: threads, which is twice as fast.
_SMALL_PRODUCT = 400_000
#: A long product is not cut into runs shorter than this, since each costs a call.
_SHORTEST_RUN = 128
#: With more rows than this, it pays to let BLAS use a square's symmetry.
_MANY_ROWS = 55
#: Numbers in an array that stays in the core's own cache between two uses.
_CACHED = 50_000


def _small_run(n_left: int, n_right: int) -> int:
    """Return the length up to which the products of so many rows count as small."""
    return _SMALL_PRODUCT // max(n_left * n_right, 1) // 8 * 8


def inner(left: Floats, right: Floats) -> Floats:
    """Compute ``left @ right.T`` for a few long rows, in runs that BLAS counts as small."""
    length, run = left.shape[1], _small_run(len(left), len(right))
    if length <= run or run < _SHORTEST_RUN:
        return left @ right.T
    n_runs = length // run
    cut = n_runs * run
    left_runs = left[:, :cut].reshape(len(left), n_runs, run).transpose(1, 0, 2)
    right_runs = right[:, :cut].reshape(len(right), n_runs, run).transpose(1, 2, 0)
    return (left_runs @ right_runs).sum(axis=0) + left[:, cut:] @ right[:, cut:].T


def weighted_square(rows: Floats, weights: Floats) -> Floats:
    """Compute ``rows @ diag(weights) @ rows.T``, for a few long rows."""
    size, length = rows.shape
    with _scratch.reused():
        if size > _MANY_ROWS and weights.min() >= 0:
            scaled = _scratch.product(rows, np.sqrt(weights))
            return scaled @ scaled.T
        # A run's weighted copy is multiplied while it is still in the cache.
        run = max(min(_CACHED // max(size, 1), _small_run(size, size)), 4 * _SHORTEST_RUN)
        square, buffer = np.zeros((size, size)), _scratch.empty(size, min(run, length))
        for start in range(0, length, run):
            part = rows[:, start : start + run]
            weighted = buffer[:, : part.shape[1]]
            np.multiply(part, weights[start : start + run], out=weighted)
            square += weighted @ part.T
    return square


class UtilityGradient(ABC):
    """The gradient x[j, i] of slot j's utility in case i. Weights w are (slot, case)."""

    #: The length of x.
    size: int

    @property
    def slot_of_row(self) -> Ints:
        """For each row of x, the one slot in which it is not zero; −1 if there may be several."""
        return np.full(self.size, -1)

    @abstractmethod
    def sum_over_slots(self, slots: slice | Ints, weights: Floats, out: Floats) -> None:
        """Write Σ_j w x over some slots into ``out``, which is (size, case) and holds zeros.

        The weights are those of these slots only.
        """

    # The rest serve only the likelihood at a single point of the tastes.

    def sum_over_cases(self, weights: Floats) -> Floats:
        """Return Σ_i w x, as (set, slot, size), for sets of weights (set, slot, case)."""
        raise NotImplementedError

    def total(self, weights: Floats) -> Floats:
        """Return Σ_ij w x."""
        return self.sum_over_cases(weights[None])[0].sum(axis=0)

    def gram(self, weights: Floats) -> Floats:
        """Return Σ_ij w x x′."""
        raise NotImplementedError

    def at(self, slot: Ints, case: Ints) -> Floats:
        """Return x at some pairs of a slot and a case, as (size, pair)."""
        raise NotImplementedError

    def second_derivatives(self, weights: Floats) -> Floats | float:
        """Return Σ_ij w ∇²u."""
        return 0.0


class LinearGradient(UtilityGradient):
    """The columns of a design. The labelled ones stay unexpanded, unless the slots are packed.

    The rows of x are the generic columns, and then each labelled variable slot by slot.
    """

    def __init__(self, design: Design) -> None:
        self.size = len(design.entries)
        self._generic, self._labelled = design.generic, design.labelled
        if design.labels is not None and len(design.labelled):
            self._generic, self._labelled = design.expanded(design.entries), design.labelled[:0, :1]
        self._n_generic, self._n_slots, self._n_cases = self._generic.shape
        self._flat = self._generic.reshape(self._n_generic, self._n_slots * self._n_cases)
        #: Whether the labelled variables differ between slots.
        self._varies = self._labelled.shape[1] > 1

    @property
    def slot_of_row(self) -> Ints:
        slots = np.full(self.size, -1)
        self._by_label(slots)[:] = np.arange(self._n_slots)
        return slots

    @property
    def _labelled_rows(self) -> Ints:
        """(slot, variable): the row of x that each slot's labelled variables fill."""
        return np.arange(self._n_generic, self.size).reshape(-1, self._n_slots).T

    def _by_label(self, array: Floats) -> Floats:
        """View the labelled rows of (size, ...) as (variable, slot, ...)."""
        shape = len(self._labelled), self._n_slots, *array.shape[1:]
        return array[self._n_generic :].reshape(shape)

    def sum_over_slots(self, slots: slice | Ints, weights: Floats, out: Floats) -> None:
        np.einsum("kjn,jn->kn", self._generic[:, slots], weights, out=out[: self._n_generic])
        labelled = self._labelled[:, slots] if self._varies else self._labelled
        if isinstance(slots, slice):
            np.multiply(labelled, weights, out=self._by_label(out)[:, slots])
        else:
            self._by_label(out)[:, slots] = labelled * weights

    def sum_over_cases(self, weights: Floats) -> Floats:
        by_slot = weights.swapaxes(0, 1)
        sums = np.zeros((self._n_slots, self.size, len(weights)))
        sums[:, : self._n_generic] = (by_slot @ self._generic.transpose(1, 2, 0)).swapaxes(1, 2)
        if len(self._labelled):
            labelled = (by_slot @ self._labelled.transpose(1, 2, 0)).swapaxes(1, 2)
            sums[np.arange(self._n_slots)[:, None], self._labelled_rows] = labelled
        return sums.transpose(2, 0, 1)

    def total(self, weights: Floats) -> Floats:
        if self._varies:
            labelled = np.einsum("kjn,jn->kj", self._labelled, weights)
        else:
            labelled = inner(self._labelled[:, 0], weights)
        return np.concatenate([self._flat @ weights.ravel(), labelled.ravel()])

    def gram(self, weights: Floats) -> Floats:
        """Square the generic columns whole, and take the labelled ones slot by slot."""
        k, gram = self._n_generic, np.zeros((self.size, self.size))
        gram[:k, :k] = weighted_square(self._flat, weights.ravel())
        if len(self._labelled):
            weighted = _scratch.empty(len(self._labelled), *weights.shape)
            by_slot = np.multiply(self._labelled, weights, out=weighted).swapaxes(0, 1)
            rows = self._labelled_rows
            gram[rows, :k] = by_slot @ self._generic.transpose(1, 2, 0)
            gram[:k, k:] = gram[k:, :k].T
            # Two labelled columns meet only where they have the same label.
            gram[rows[:, :, None], rows[:, None, :]] = by_slot @ self._labelled.transpose(1, 2, 0)
        return gram

    def at(self, slot: Ints, case: Ints) -> Floats:
        x = _scratch.zeros(self.size, len(case))
        self._flat.take(slot * self._n_cases + case, axis=1, out=x[: self._n_generic], mode="wrap")
        labelled = self._labelled[:, slot if self._varies else 0, case]
        self._by_label(x)[:, slot, np.arange(len(case))] = labelled
        return x


class FactoredGradient(UtilityGradient):
    """The gradient at several points of the tastes, where each (case, point) counts as a case.

    Its row t is ``columns[t, slot, case] · factors[factor_of[t], case, point]``, so the columns
    are never repeated for each point.
    """

    def __init__(self, columns: Floats, factors: Floats, factor_of: Ints) -> None:
        self.columns, self.factors, self.factor_of = columns, factors, factor_of
        self.size = len(columns)

    def _by_case(self, array: Floats) -> Floats:
        """View (row, case × point) as (case, row, point)."""
        return array.reshape(len(array), *self.factors.shape[1:]).swapaxes(0, 1)

    def sum_over_slots(self, slots: slice | Ints, weights: Floats, out: Floats) -> None:
        by_case = self._by_case(out)
        np.matmul(self.columns[:, slots].transpose(2, 0, 1), self._by_case(weights), out=by_case)
        for row, factor in zip(by_case.swapaxes(0, 1), self.factor_of, strict=True):
            row *= self.factors[factor]


class JoinedGradient(UtilityGradient):
    """Another gradient, followed by ``columns`` that are written out, as (row, slot, case).

    Where utility is not linear, ``second`` takes this gradient and weights, and gives Σ w ∇²u.
    """

    def __init__(
        self,
        first: UtilityGradient,
        columns: Floats,
        second: Callable[[UtilityGradient, Floats], Floats] | None = None,
    ) -> None:
        self._first, self._columns, self._second = first, columns, second
        self.size = first.size + len(columns)

    @property
    def slot_of_row(self) -> Ints:
        return np.append(self._first.slot_of_row, np.full(len(self._columns), -1))

    def sum_over_slots(self, slots: slice | Ints, weights: Floats, out: Floats) -> None:
        k = self._first.size
        self._first.sum_over_slots(slots, weights, out[:k])
        np.einsum("kjn,jn->kn", self._columns[:, slots], weights, out=out[k:])

    def sum_over_cases(self, weights: Floats) -> Floats:
        written = (weights.swapaxes(0, 1) @ self._columns.transpose(1, 2, 0)).swapaxes(0, 1)
        return np.concatenate([self._first.sum_over_cases(weights), written], axis=2)

    def total(self, weights: Floats) -> Floats:
        written = self._columns.reshape(len(self._columns), weights.size) @ weights.ravel()
        return np.concatenate([self._first.total(weights), written])

    def gram(self, weights: Floats) -> Floats:
        k, gram = self._first.size, np.empty((self.size, self.size))
        gram[:k, :k] = self._first.gram(weights)
        for row, column in enumerate(self._columns, k):
            with _scratch.reused():
                gram[row] = gram[:, row] = self.total(_scratch.product(column, weights))
        return gram

    def at(self, slot: Ints, case: Ints) -> Floats:
        return np.concatenate([self._first.at(slot, case), self._columns[:, slot, case]])

    def second_derivatives(self, weights: Floats) -> Floats | float:
        return 0.0 if self._second is None else self._second(self, weights)
