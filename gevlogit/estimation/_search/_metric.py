"""How far each parameter moves utility, which is how the search measures the length of a step.

A coefficient moves utility by the spread of its column within a case. Measured so, a step is the
same in any units of the data. A column with a parameter inside has no one spread: x^λ changes by
many powers of ten as λ moves, and by how many depends on the unit of x. So `TermSizes` measures
such columns again wherever the search goes.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from gevlogit._types import Bools, Floats
from gevlogit.data._block import Block
from gevlogit.data._formula._taylor import Taylor, value_of
from gevlogit.data._partitioned import Source
from gevlogit.estimation._search._coordinates import Coordinates, nonzero_rows
from gevlogit.specification._parameters import Parameters
from gevlogit.specification._tastes import Tastes
from gevlogit.specification._utility import UtilityFunction

#: An eigenvalue of a matrix of correlations below this is zero.
COLLINEAR = 1e-11
#: A column whose spread is a smaller share of its size has lost nearly all its digits to rounding.
ROUNDED = 1e-11
#: Beyond this factor on a column, the metric would overflow.
_LARGEST_FACTOR = 1e100


def collinear_combinations(products: Floats) -> Floats:
    """Return as columns the combinations of some variables that are zero, given their products."""
    size = np.sqrt(np.abs(np.diag(products)))
    size[size == 0] = 1.0
    values, vectors = np.linalg.eigh(products / size / size[:, None])
    return vectors[:, values < COLLINEAR]


def nonlinear_origin(parameters: Parameters) -> Floats:
    """Return the full vector of zeros, but with the nonlinear parameters at their start."""
    full, start = np.zeros(parameters.size), parameters.nonlinear_start
    full[list(start)] = list(start.values())
    return full


def case_scale_products(block: Block) -> Floats:
    """Return the weighted sums of squares and products of (1, −z), for z in ``scale_by=``."""
    assert block.scale is not None
    rows = np.vstack([np.ones(len(block.cases)), -block.scale])[:, block.choices.case]
    return rows * block.weights @ rows.T


def _term_products(utility: UtilityFunction, vector: Floats, block: Block) -> Floats:
    """Return sums of squares and products for the columns with parameters inside.

    The result is (column, variable, variable). The variables are the column less its mean, then its
    slope in each parameter less its mean, and last the column itself. An attribute's means are
    taken within the case.
    """
    blocks = utility.blocks
    size, shape = len(blocks.nonlinear) + 2, block.generic.shape[1:]
    products = np.zeros((len(blocks.coefficients), size, size))
    with np.errstate(all="ignore"):
        for k, column in utility.columns_at(block, vector, np.ones(len(vector), bool), 1).items():
            slopes = column.first if isinstance(column, Taylor) else {}
            rows = np.empty((size, *shape))
            rows[0] = rows[-1] = value_of(column)
            for row, entry in zip(rows[1:-1], blocks.nonlinear, strict=True):
                row[:] = slopes.get(entry, 0.0)
            # Taking off one of its values first leaves a constant column exactly 0.
            is_attribute = k < len(block.generic)
            rows[:-1] -= rows[:-1, :1].copy() if is_attribute else rows[:-1, :1, :1].copy()
            rows[:-1] -= rows[:-1].mean(axis=1 if is_attribute else (1, 2), keepdims=True)
            rows = rows.reshape(size, -1)
            products[k] = rows @ rows.T
    return products


class TermSizes:
    """The spreads of the columns with parameters inside, at any values of those parameters.

    The methods take the vector that the likelihood reads, and give a row for each design column.
    """

    def __init__(self, utility: UtilityFunction, parameters: Parameters, source: Source) -> None:
        self.source, self._utility = source, utility
        self._latest: tuple[bytes, Floats] | None = None
        self._at_start = self._products(nonlinear_origin(parameters))
        #: The columns that have parameters inside, and that vary in the source.
        self.varying = self._at_start[:, 0, 0] > 0

    def _products(self, vector: Floats) -> Floats:
        """Return the total of `_term_products`. A step asks several times, so the last is kept."""
        key, latest = vector[self._utility.blocks.nonlinear].tobytes(), self._latest
        if latest is None or latest[0] != key:
            products = partial(_term_products, self._utility, vector)
            latest = self._latest = key, self.source.total(products)
        return latest[1]

    def factors(self, vector: Floats) -> Floats:
        """Return each column's spread over its spread at the start, or 1 if it has none."""
        with np.errstate(all="ignore"):
            factors = np.sqrt(self._products(vector)[:, 0, 0] / self._at_start[:, 0, 0])
        factors[~(factors > 0)] = 1.0
        return np.clip(factors, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)

    def growth(self, vector: Floats) -> Floats:
        """Return the slopes of the log of each column's spread, as (column, parameter).

        For a column f, that is cov(f, ∂f/∂θ) / var(f).
        """
        products = self._products(vector)
        with np.errstate(all="ignore"):
            slopes = products[:, 0, 1:-1] / products[:, 0, :1]
        return np.nan_to_num(slopes, posinf=0.0, neginf=0.0)

    def are_rounded(self, vector: Floats, share: float = ROUNDED) -> Bools:
        """Mark the columns that vary, but by less than a ``share`` of their size.

        (x^λ − 1)/λ does so where x^λ is tiny beside 1.
        """
        products = self._products(vector)
        variances, squares = products[:, 0, 0], products[:, -1, -1]
        return (variances > 0) & (variances < share**2 * squares)

    def parameter_sizes(self, has_coefficient: Bools) -> Floats:
        """Return the change in each parameter that moves its columns by their own spread.

        Where a column ``has_coefficient`` that is estimated, a change in its size alone is undone
        by that coefficient. So only the rest of the slope counts, which has no unit.
        """
        products = self._at_start[self.varying]
        variances = products[:, 0, :1]
        whole = np.diagonal(products, axis1=1, axis2=2)[:, 1:-1] / variances
        rest = whole - (products[:, 0, 1:-1] / variances) ** 2
        squares = np.where(has_coefficient[self.varying, None] & (rest > 1e-9 * whole), rest, whole)
        with np.errstate(all="ignore"):
            sizes = np.sqrt(np.count_nonzero(squares, axis=0) / squares.sum(axis=0))
        return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)


@dataclass(frozen=True)
class DesignMoments:
    """What the metric needs to know of the data."""

    #: The columns' mean covariance within a case, from enough of the data to have full rank.
    covariance: Floats
    #: The typical change in each parameter inside a term, and then in each of a case's scale.
    nonlinear_sizes: Floats = field(default_factory=lambda: np.zeros(0))
    term_sizes: TermSizes | None = None
    #: The mean products of a constant and the variables of class membership.
    membership: Floats = field(default_factory=lambda: np.ones((1, 1)))

    @property
    def spreads(self) -> Floats:
        """Each column's standard deviation within a case, or 1 if it has none."""
        spreads = np.sqrt(np.abs(np.diag(self.covariance)))
        return np.where(spreads > 0, spreads, 1.0)

    def typical_utility(self, coefficients: Floats) -> float:
        """Return the standard deviation, within a case, of the utility that coefficients give."""
        return float(np.sqrt(abs(coefficients @ self.covariance @ coefficients)))


class Metric:
    """A call gives the matrix M at x, such that a step s has the length √(s′Ms).

    The length counts the typical change in utility, the relative change in a scale, and Fisher's
    distance on a simplex of weights.

    Attributes
    ----------
    utility_unit
        The overall scale as the likelihood reads it, or a stand-in where that is estimated.
    sizes
        For each entry of the full vector, about the change that moves utility by one scale, at the
        start of the nonlinear parameters.
    """

    def __init__(self, coordinates: Coordinates, tastes: Tastes, moments: DesignMoments) -> None:
        self._coordinates, self._tastes, self._moments = coordinates, tastes, moments
        parameters, origin = coordinates.parameters, coordinates.origin
        blocks, has_unit = parameters.blocks, parameters.has_unit
        if coordinates.divided or parameters.overall in parameters.fixed:
            self.utility_unit = float(origin[parameters.overall])
        else:
            self.utility_unit = moments.typical_utility(origin[blocks.coefficients]) or 1.0

        # The design column that each entry multiplies. −1, for none, reads a value put at the end.
        self._columns = np.where(has_unit, parameters.sized_like, -1)
        spreads = np.append(moments.spreads, 1.0)[self._columns]
        self.sizes = np.where(has_unit, self.utility_unit / spreads, 1.0)
        self.sizes[[*blocks.nonlinear, *blocks.case_scale]] = moments.nonlinear_sizes

        self._others = ~parameters.is_linear
        self._scales = parameters.are("scale")[self._others]
        self._weights = parameters.are("weight")[self._others]
        self._linear_at_start = self._linear_part(coordinates.basis)

    def term_factors(self, vector: Floats) -> Floats:
        """Return, for each entry, the factor by which its column has grown since the start."""
        if self._moments.term_sizes is None:
            return np.ones(len(vector))
        return np.append(self._moments.term_sizes.factors(vector), 1.0)[self._columns]

    def _linear_part(self, basis: Floats) -> Floats:
        """Return the covariance of the changes in utility and in the indices of membership."""
        moments, coefficients = self._moments, self._coordinates.parameters.blocks.coefficients
        # This is the unit of utility, but for a logarithm, whose column's spread it cancels.
        units = self.sizes[coefficients] * moments.spreads
        total = np.zeros((basis.shape[1], basis.shape[1]))
        for entries in self._tastes.class_entries[:, coefficients]:
            rows = basis[entries] / units[:, None]
            total += rows.T @ moments.covariance @ rows
        for entries in self._tastes.membership_entries:
            total += basis[entries].T @ moments.membership @ basis[entries]
        return total

    def __call__(self, x: Floats) -> Floats:
        """Return M at x."""
        vector, basis = self._coordinates.likelihood_vector(x), self._coordinates.basis
        linear = self._linear_at_start
        if self._moments.term_sizes is not None:
            basis = basis * self.term_factors(vector)[:, None]
            linear = self._linear_part(basis)
        # Each other entry counts alone: a scale σ as 2 dσ/σ, and a weight w as 2 dw/√w.
        values, sizes = vector[self._others], self.sizes[self._others]
        scales, weights = values[self._scales], values[self._weights]
        sizes[self._scales] = np.where(scales > 0, scales, self.utility_unit) / 2
        sizes[self._weights] = np.sqrt(np.where(weights > 1e-13, weights, 1.0)) / 2
        rows = basis[self._others] / sizes[:, None]
        return linear + rows.T @ rows

    def growth(self, x: Floats) -> Floats:
        """Return `TrustRegion.growth`, for a model with parameters inside terms."""
        coordinates, term_sizes = self._coordinates, self._moments.term_sizes
        assert term_sizes is not None
        vector, basis = coordinates.likelihood_vector(x), coordinates.basis
        in_terms = basis[coordinates.parameters.blocks.nonlinear]
        by_column = np.vstack([term_sizes.growth(vector) @ in_terms, np.zeros(len(x))])
        # A coordinate that moves several entries takes their mean, by how far it moves utility.
        squares = (basis * (self.term_factors(vector) / self.sizes)[:, None]) ** 2
        growth = (squares / squares.sum(axis=0)).T @ by_column[self._columns]
        # Shrinking a coordinate keeps its sign, but might break any other limit on it.
        is_sign = (np.count_nonzero(coordinates.rows, axis=1) == 1) & (coordinates.levels == 0)
        growth[nonzero_rows(coordinates.rows[~is_sign].T) | nonzero_rows(in_terms.T)] = 0.0
        return growth
