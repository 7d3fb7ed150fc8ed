"""Weighted least squares in coordinates that are free of the variables' units and levels."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from gevlogit._types import Floats, Ints

_COLLINEAR, _ROUNDING = 1e-10, 1e-14


class CollinearError(Exception):
    def __init__(self, columns: Ints) -> None:
        self.columns = columns


def _triangle(matrix: Floats) -> Floats:
    """R of the QR factorisation, a cache-sized run of rows at a time."""
    size = max(2048, 4 * matrix.shape[1])
    runs = [np.linalg.qr(matrix[k : k + size], mode="r") for k in range(0, len(matrix), size)]
    return np.asarray(runs[0] if len(runs) == 1 else np.linalg.qr(np.vstack(runs), mode="r"))


def square_root(rows: Floats) -> Floats:
    """A small factor L with ``L L' = rows' rows``, which keeps none of the rows."""
    return _triangle(rows).T


class LeastSquares:
    """``(design − centre) @ whiten`` is orthonormal under the weights; ``back`` takes coefficients
    on that basis to ``params``. ``constant`` is the position of a column of ones."""

    def __init__(self, design: Floats, y: Floats, weights: Floats, constant: int | None) -> None:
        self.weights, k = weights, design.shape[1]
        both = np.column_stack([design, y])
        centre = np.zeros(k + 1)
        if constant is not None:
            centre = weights @ both / weights.sum()
            centre[constant] = 0.0
        both -= centre
        self._centred = both[:, :k]
        upper = _triangle(both * np.sqrt(weights)[:, None])
        self._norms = np.linalg.norm(upper[:k, :k], axis=0)
        self._upper = upper[:k, :k]
        self._check_rank(_ROUNDING * np.abs(centre[:k]) * np.sqrt(weights.sum()))
        self.whiten = linalg.solve_triangular(self._upper, np.eye(k))
        self.back, self.params = self.whiten.copy(), self.whiten @ upper[:k, k]
        self.resid = both[:, k] - self._centred @ self.params
        if constant is not None:
            self.back[constant] -= centre[:k] @ self.whiten
            self.params[constant] += centre[k] - centre[:k] @ self.params

    def _check_rank(self, noise: Floats) -> None:
        upper, norms = self._upper, self._norms
        left = np.abs(np.diag(upper))
        lost = np.flatnonzero(left <= _COLLINEAR * norms + 10 * noise)
        if len(lost):
            k = int(lost[0])
            mix = np.linalg.solve(upper[:k, :k], upper[:k, k]) * norms[:k]
            involved = np.flatnonzero(np.abs(mix) > 1e-6 * norms[k] + 10 * noise[k])
            raise CollinearError(np.append(involved, k))

    @property
    def basis(self) -> Floats:
        return self._centred @ self.whiten

    @property
    def variance(self) -> float:
        """Of the residuals."""
        return float(np.average(self.resid**2, weights=self.weights))

    def inflation(self, first: int) -> tuple[Floats, Floats]:
        """For the columns from ``first`` on: the variance inflation by those before, and by all."""
        squares = self._norms[first:] ** 2
        beyond = (self._upper[first:, first:] ** 2).sum(axis=0)
        return squares / beyond, squares * (self.whiten[first:] ** 2).sum(axis=1)
