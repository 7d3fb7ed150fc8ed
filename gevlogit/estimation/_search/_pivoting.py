"""The order in which a search factors the covariance of correlated coefficients.

Suppose that one coefficient is nearly determined by those before it, and a later one is not. Its
column of the Cholesky factor can then be rotated into the later ones with hardly any change in the
covariance. The likelihood has a long, curved valley there, in which Newton's steps crawl and the
nodes' errors are magnified. Many correlated coefficients nearly always have one.

So the search *pivots* (Higham, *Accuracy and Stability of Numerical Algorithms*, section 10.3): it
puts first the coefficient that varies most, and so on. That is the same model on other parameters,
whose solution is at last turned back into the factor that the user asked for.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from gevlogit._types import Floats, Ints
from gevlogit.estimation._likelihood._simulated import SimulatedLikelihood
from gevlogit.estimation._search._problem import Problem
from gevlogit.specification._random_tastes import RandomTastes

#: With fewer random coefficients than this, enough nodes and enough steps come cheap in any order.
_MANY = 5
#: An order is poor if, given the coefficients before it, one's sd is this many times less than a
#: later one's.
_POOR_RATIO = 1.5
#: The later one must also move utility by this much more, so that mere noise is never reordered.
_NEGLIGIBLE = 0.04


@dataclass
class Factor:
    """Where a problem keeps the Cholesky factor of its correlated coefficients."""

    problem: Problem
    #: The coefficients, by their numbers among the random ones, in the order of the factor.
    order: list[int]
    #: The place in x of each entry of the lower triangle, row by row.
    places: Ints

    @classmethod
    def of(cls, problem: Problem) -> Factor | None:
        """Find the factor. Return None if there is none, or if a restriction fixes its order."""
        tastes, free = problem.tastes, problem.parameters.free
        if not isinstance(tastes, RandomTastes) or not (order := tastes.correlated):
            return None
        entry_of = {cell: entry for entry, cell in tastes.spread_cells.items()}
        entries = [entry_of[q, j] for row, q in enumerate(order) for j in order[: row + 1]]
        can_turn = free[problem.mirrors.columns.any(axis=0)]
        if not np.isin(entries, can_turn).all():
            return None
        place_of = {entry: place for place, entry in enumerate(free.tolist())}
        return cls(problem, order, np.array([place_of[entry] for entry in entries]))

    @property
    def is_large(self) -> bool:
        """Whether its model has so many random coefficients that the search reorders it."""
        return self.problem.tastes.n_random >= _MANY

    @property
    def sizes(self) -> Floats:
        """For each place of x, about the change that moves utility by one scale."""
        return self.problem.metric.sizes[self.problem.parameters.free]

    def matrix(self, x: Floats) -> Floats:
        """Gather the factor from the last axis of x, as (..., row, column)."""
        size = len(self.order)
        matrix = np.zeros((*x.shape[:-1], size, size))
        matrix[(..., *np.tril_indices(size))] = x[..., self.places]
        return matrix

    def put(self, matrix: Floats, x: Floats) -> Floats:
        """Copy x, with the factor (..., row, column) in its last axis."""
        x = x.copy()
        x[..., self.places] = matrix[(..., *np.tril_indices(len(self.order)))]
        return x

    def places_from(self, column: int) -> Ints:
        """List the places in x of the entries in one column and all later ones."""
        return self.places[np.tril_indices(len(self.order))[1] >= column]

    def in_utility(self, x: Floats) -> Floats:
        """Return the factor with each row in the units by which its coefficient moves utility."""
        return self.matrix(x / self.sizes)

    def is_poorly_ordered(self, x: Floats) -> bool:
        """Say whether some diagonal entry is small beside what is left of a later coefficient."""
        factor = self.in_utility(x)
        # Each row's standard deviation, given the coefficients before each column.
        left = np.sqrt(np.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1])
        return bool((left > _POOR_RATIO * np.abs(np.diag(factor)) + _NEGLIGIBLE).any())

    def in_order(self, order: list[int]) -> Factor:
        """Return the factor of the same problem with its coefficients in another order."""
        problem, likelihood = self.problem, self.problem.likelihood
        if order == self.order:
            return self
        assert isinstance(problem.tastes, RandomTastes)
        tastes, sized_like = problem.tastes.in_order(order), list(problem.parameters.sized_like)
        for entry, (q, _) in tastes.spread_cells.items():
            sized_like[entry] = tastes.columns[q]
        reordered = replace(
            problem,
            likelihood=SimulatedLikelihood(tastes, likelihood.nesting, likelihood.utility),
            parameters=replace(
                problem.parameters, sized_like=sized_like, log_spreads=tastes.log_spreads
            ),
        )
        factor = Factor.of(reordered)
        assert factor is not None
        return factor

    def rows_for(self, other: Factor) -> list[int]:
        """List this factor's rows in the order of another's."""
        return [self.order.index(q) for q in other.order]

    def point_for(self, other: Factor, x: Floats) -> Floats:
        """Return the x at which another order's factor gives the same covariance."""
        if other is self:
            return x
        # If F′ = QR then FF′ = R′R, even where that is singular.
        lower = np.linalg.qr(self.matrix(x)[self.rows_for(other)].T).R.T
        return other.put(lower * np.where(np.diag(lower) < 0, -1.0, 1.0), x)

    def pivoted(self, x: Floats) -> tuple[Factor, Floats]:
        """Return the factor in the best order at x, and the same point in its coordinates."""
        rows = linalg.qr(self.in_utility(x).T, mode="r", pivoting=True)[1]
        best = self.in_order([self.order[row] for row in rows])
        return best, self.point_for(best, x)

    def jacobian_for(self, other: Factor, x: Floats, rank: int) -> Floats:
        """Differentiate `point_for`, as (its place, place in x), where the factor has a ``rank``.

        If Σ = LL′ then dL = L Φ(L⁻¹ dΣ L⁻ᵀ), where Φ takes the lower triangle and halves the
        diagonal. The first columns of L do not depend on the last, so I can stand in for those.
        """
        size, rows, identity = len(self.order), self.rows_for(other), np.eye(len(x))
        changes = self.matrix(identity)
        if other is not self:
            lower = other.matrix(self.point_for(other, x))
            lower[rank:, rank:] = np.eye(size - rank)
            inverse = np.linalg.pinv(lower, rcond=0.0)
            half = inverse @ changes[:, rows] @ (inverse @ self.matrix(x)[rows]).T
            changes = lower @ ((half + half.swapaxes(1, 2)) * (np.tri(size) - np.eye(size) / 2))
        return other.put(changes, identity).T


def declared_vector(problem: Problem, full: Floats) -> Floats:
    """Undo any pivoting in a full vector."""
    if (factor := Factor.of(problem)) is None or factor.order == sorted(factor.order):
        return full
    declared = factor.in_order(sorted(factor.order))
    point = factor.point_for(declared, problem.coordinates.from_full(full))
    return declared.problem.coordinates.to_full(point)
