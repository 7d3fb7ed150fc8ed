"""The nodes of a mixed logit's integral: the coefficients there, and how the nodes move.

Each random coefficient is a transform of its *index* η = μ + L v. The variables v have the mixing
distributions, and are functions of standard normal variables z, in which the nodes are placed.
The wanted parameters that are not in μ or L are called the *others*.

A derivative of the integral can be taken with the nodes held still in z, or in η. The first is
noisy where a chooser's choices pin η down, and the second where they say little. So the nodes
follow the chooser's posterior: a parameter that would move an index by d at fixed z also moves the
nodes by −K d in z. Each of the others counts as an index of its own, with d = 1.

The *pull* K may be anything, since moving the nodes is only a change of variable in the integral.
It is chosen by least squares, to leave the nodes' scores as nearly equal as it can. That makes it 0
where the choices say nothing, and holds η still where they say everything.

Arrays end in (observation, node).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Bools, Floats
from gevlogit.specification._random_tastes import RandomTastes
from gevlogit.specification._utility_gradient import inner


def by_observation(array: Floats) -> Floats:
    """View (..., row, observation, node) as a matrix (row, node) for each observation."""
    return array.swapaxes(-2, -3)


def each_times(matrices: Floats, array: Floats) -> Floats:
    """Multiply the first axis of (row, ..., observation, node) by each observation's matrix."""
    product = _scratch.empty(matrices.shape[1], *array.shape[1:])
    np.matmul(matrices, np.moveaxis(array, 0, -2), out=np.moveaxis(product, 0, -2))
    return product


def matrix_times(matrix: Floats, array: Floats) -> Floats:
    """Multiply the first axis of an array by one matrix."""
    product = _scratch.empty(len(matrix), *array.shape[1:])
    np.matmul(matrix, array.reshape(len(array), -1), out=product.reshape(len(matrix), -1))
    return product


class Indices:
    """The indices at one full vector, as a matrix [μ, L] times the *factors* 1, v₀, v₁ and so on.

    Each wanted entry of μ and L moves one index, by one factor.
    """

    def __init__(self, tastes: RandomTastes, full: Floats, wanted: Bools) -> None:
        self.tastes, self.size = tastes, tastes.n_random
        #: The index that is the logarithm of a random scale, if there is one. It has no mean.
        self.scale = tastes.random_scale
        #: The indices whose transform is not the identity.
        self.transformed = [
            q
            for q, distribution in enumerate(tastes.distributions)
            if distribution.transform_derivatives(np.zeros(0)) is not None
        ]
        self.cholesky = tastes.cholesky(full)
        means = [0.0 if q == self.scale else full[k] for q, k in enumerate(tastes.columns)]
        #: (index, factor): [μ, L].
        self.loadings = np.column_stack([means, self.cholesky])
        #: All the coefficients, with zeros for those that are random.
        self.shared = tastes.shared(full)

        cells = [(q, 0, k) for q, k in enumerate(tastes.columns) if q != self.scale]
        cells += [(q, 1 + j, k) for k, (q, j) in tastes.spread_cells.items()]
        cells = sorted((q, factor, k) for q, factor, k in cells if wanted[k])
        #: For each wanted entry of μ and L: its index, its factor, and the entry itself.
        self.index, self.factor, self.entries = np.array(cells, dtype=np.intp).reshape(-1, 3).T
        ends = np.searchsorted(self.index, np.arange(self.size + 1)).tolist()
        #: For each index that has any, the run of those entries.
        self.runs = {q: slice(ends[q], ends[q + 1]) for q in np.unique(self.index).tolist()}

        #: The others, as a mask and as entries. Any coefficients come first.
        self.is_other = wanted.copy()
        self.is_other[self.entries] = False
        self.others = np.flatnonzero(self.is_other)


class Nodes:
    """Some observations' nodes z, as (index, observation, node), and the coefficients at them."""

    def __init__(self, indices: Indices, z: Floats) -> None:
        self.indices, self.z = indices, z
        #: v, and its first and second derivatives in z, which are None if every v is its z.
        self.v, self.dv, self.d2v = indices.tastes.from_normals(z)

    @cached_property
    def factors(self) -> Floats:
        """1, and then each v."""
        factors = _scratch.empty(1 + len(self.z), *self.z.shape[1:])
        factors[0], factors[1:] = 1.0, self.v
        return factors

    @cached_property
    def values(self) -> Floats:
        """Each random coefficient, or the random scale."""
        values = matrix_times(self.indices.loadings, self.factors)
        for index, distribution in zip(values, self.indices.tastes.distributions, strict=True):
            distribution.transform(index)
        return values

    @cached_property
    def value_derivatives(self) -> dict[int, tuple[Floats, Floats]]:
        """For each value that is not its own index, its first and second derivatives in that."""
        distributions = self.indices.tastes.distributions
        return {
            q: derivatives
            for q in self.indices.transformed
            if (derivatives := distributions[q].transform_derivatives(self.values[q]))
        }

    def moments(self, rows: Floats, weights: Floats) -> Floats:
        """Sum weights · row · factor over the nodes, as (observation, row, factor)."""
        return by_observation(_scratch.product(rows, weights)) @ self.factors.transpose(1, 2, 0)

    def in_z(self, in_indices: Floats) -> Floats:
        """Turn derivatives in η, which run along the first axis, into derivatives in z."""
        in_z = matrix_times(self.indices.cholesky.T, in_indices)
        if self.dv is not None:
            in_z *= np.expand_dims(self.dv, tuple(range(1, in_z.ndim - 2)))
        return in_z

    def posterior_slopes(self, gradient: Floats) -> Floats:
        """Differentiate the log posterior in z, given the log-likelihood's ``gradient`` in η."""
        slopes = self.in_z(gradient[: len(self.z)])
        slopes -= self.z
        return slopes

    def add_transforms(self, second: Floats, gradient: Floats) -> None:
        """Add to second derivatives what comes from utility's not being linear in the indices.

        ``gradient`` is (index or other, ...), and ``second`` (index, index or other, ...).
        """
        indices = self.indices
        for q, (first_derivative, second_derivative) in self.value_derivatives.items():
            ratio = np.ones(first_derivative.shape)
            np.divide(second_derivative, first_derivative, out=ratio, where=first_derivative != 0)
            second[q, q] += gradient[q] * ratio
        if indices.scale is not None:
            # The scale multiplies the part of utility of every coefficient, random or not.
            count = indices.size + np.count_nonzero(indices.others < len(indices.shared))
            for row in np.delete(np.arange(count), indices.scale):
                second[indices.scale, row] += gradient[row]
                if row < indices.size:
                    second[row, indices.scale] += gradient[row]


def best_pull(nodes: Nodes, gradient: Floats, posterior: Floats, unplaced: Floats) -> Floats:
    """Choose K, as (observation, z, index or other).

    It is the regression of ``gradient`` on the gradient of the log posterior in z. Weighted by the
    ``posterior``, it would fit the very errors that it is to multiply, and so bias every chooser's
    score the same way. The rule's ``unplaced`` weights avoid that, but fit the tails too closely.
    So the weights are the geometric mean of the two.
    """
    shares = np.sqrt(posterior * unplaced)
    shares /= shares.sum(axis=1, keepdims=True)
    regressors = nodes.posterior_slopes(gradient)
    regressors -= np.einsum("qor,or->qo", regressors, shares)[:, :, None]
    weighted = by_observation(_scratch.product(regressors, shares))
    squares = weighted @ regressors.transpose(1, 2, 0)
    # With fewer nodes than variables the squares are singular.
    squares += 1e-10 * np.eye(len(nodes.z)) * (1 + squares)
    if not np.isfinite(squares).all():
        return np.zeros((len(squares), len(nodes.z), len(gradient)))
    return np.linalg.solve(squares, weighted @ gradient.transpose(1, 2, 0))


class NodeMotion:
    """Derivatives in the parameters, with the nodes following the pull.

    Their rows are `Indices.entries`, and then the others. ``gradient`` is that of ln L at each
    node, as (index or other, observation, node). ``pull`` is None for nodes held still in z.

    Write K_p for the column of K that belongs to parameter p's index, and d_p for its factor. The
    parameter moves a node by −K_p d_p, and so changes the log of the volume that the node stands
    for by −K_p′ ∂d_p/∂z. What is differentiated is ln L − z′z/2 plus that log volume.
    """

    def __init__(self, nodes: Nodes, gradient: Floats, pull: Floats | None) -> None:
        self.nodes, self.gradient, self.pull = nodes, gradient, pull
        indices = nodes.indices
        self._n_indices, self._n_entries = indices.size, len(indices.entries)
        others = np.arange(indices.size, len(gradient))
        #: For each row, the index that it moves and the number of the factor by which it does.
        self.index = np.append(indices.index, others)
        self._factor = np.append(indices.factor, np.zeros_like(others))

    @cached_property
    def moves(self) -> Floats:
        """d_p at each node, for the entries of μ and L."""
        return _scratch.take(self.nodes.factors, self._factor[: self._n_entries], 0)

    @cached_property
    def _factor_slopes(self) -> Floats:
        """The slope of each factor in its own z. That of the factor 1 is 0."""
        slopes = np.zeros(self.nodes.factors.shape)
        slopes[1:] = 1.0 if self.nodes.dv is None else self.nodes.dv
        return slopes

    @cached_property
    def _pull_on_factors(self) -> Floats:
        """K, as (observation, factor, index or other), with zeros for the factor 1."""
        assert self.pull is not None
        return np.concatenate([np.zeros_like(self.pull[:, :1]), self.pull], axis=1)

    @cached_property
    def _posterior_slopes(self) -> Floats:
        return self.nodes.posterior_slopes(self.gradient)

    @cached_property
    def _slopes(self) -> Floats:
        """Differentiate ln L − z′z/2 in a shift of each index and each other, with its pull."""
        if self.pull is None:
            return self.gradient
        pulled = each_times(self.pull.swapaxes(1, 2), self._posterior_slopes)
        return np.subtract(self.gradient, pulled, out=pulled)

    def scores(self, correction: Floats | float = 0.0) -> Floats:
        """Return each node's score, as (row, observation, node), plus any `correction`."""
        scores = _scratch.take(self._slopes, self.index, 0)
        scores[: self._n_entries] *= self.moves
        if self.pull is not None:
            stretch = self._pull_on_factors[:, self._factor, self.index].T[:, :, None]
            if self.nodes.dv is not None:
                stretch = stretch * self._factor_slopes[self._factor]
            scores -= stretch - np.expand_dims(correction, -1)
        return scores

    def mean_scores(self, posterior: Floats) -> Floats:
        """Sum `scores` times ``posterior`` over the nodes without forming them, given a pull."""
        scores = self.nodes.moments(self._slopes, posterior)[:, self.index, self._factor]
        if self.nodes.dv is None:
            slopes = posterior.sum(axis=1, keepdims=True)
        else:
            slopes = np.einsum("for,or->of", self._factor_slopes, posterior)[:, self._factor]
        return (scores - self._pull_on_factors[:, self._factor, self.index] * slopes).T

    def correction(self, posterior: Floats, covariance: Floats) -> Floats:
        """Estimate minus the error in `mean_scores`, as (row, observation).

        A spread's score is a slope times a factor, and most of its error is the mean slope times
        the error in the mean of z. The gradient of the log posterior is about −V⁻¹(z − E[z]), for
        the posterior's ``covariance`` V, and its true mean is 0. So V times its mean on the nodes
        is a control variate (Mira, Solgi and Imparato 2013).
        """
        column = posterior[:, :, None]
        in_factors = np.zeros((len(posterior), 1 + self._n_indices, 1))
        in_factors[:, 1:] = covariance @ (by_observation(self._posterior_slopes) @ column)
        if self.nodes.dv is not None:
            in_factors *= by_observation(self._factor_slopes) @ column
        slopes = by_observation(self._slopes) @ column
        return (slopes[:, self.index, 0] * in_factors[:, self._factor, 0]).T

    def _following_pull(self, second: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Make second derivatives those along shifts that pull the nodes.

        With M = (∂η/∂z) K, a unit shift moves η by I − M, so H becomes (I − M)′ H (I − M). Returns
        that in the shape of ``second``, and the weighted sum of the change in two of the others.
        """
        assert self.pull is not None
        size, nodes = self._n_indices, self.nodes
        change = self._moved(second[:, :size].swapaxes(0, 1)).swapaxes(0, 1)
        half = np.zeros((0, 0))
        if len(self.gradient) > size:
            halfway = nodes.in_z(second[:, size:] - change[:, size:] / 2)
            summed = np.einsum("jaor,or->oja", halfway, weights)
            half = np.tensordot(self.pull[:, :, size:], summed, axes=((0, 1), (0, 1)))
        second -= change
        second -= self._moved(second, size)
        return second, -half - half.T

    def _moved(self, in_indices: Floats, n_rows: int | None = None) -> Floats:
        """Multiply derivatives in η, which run along the first axis, by the first rows of M′."""
        assert self.pull is not None
        pulls = self.pull[:, :, :n_rows].swapaxes(1, 2)
        if self.nodes.dv is None:
            return each_times(pulls @ self.nodes.indices.cholesky.T, in_indices)
        return each_times(pulls, self.nodes.in_z(in_indices))

    def chain_rule(self, second: Floats, weights: Floats) -> Floats:
        """Take second derivatives in η and the others into the rows, and sum them under weights.

        ``second`` is (index, index or other, observation, node), and is overwritten. The part in
        two of the others that does not come from the pull is left to the caller.
        """
        size, n_entries = self._n_indices, self._n_entries
        total = np.zeros((len(self.index), len(self.index)))

        if self.pull is not None:
            second, total[n_entries:, n_entries:] = self._following_pull(second, weights)

        # Rows p and q take Σ weights · d_p d_q H[p's index, q's index], from the upper triangle.
        runs = self.nodes.indices.runs
        weighted = _scratch.product(self.moves, weights).reshape(n_entries, weights.size)
        products = _scratch.empty(len(self.index), *weights.shape)
        for a, rows in runs.items():
            for b, columns in runs.items():
                if b >= a:
                    np.multiply(self.moves[columns], second[a, b], out=products[columns])
            products[n_entries:] = second[a, size:]
            later = slice(rows.start, None)
            total[rows, later] = inner(weighted[rows], products[later].reshape(-1, weights.size))
            total[later, rows] = total[rows, later].T
        return total

    def pull_hessian(self, weights: Floats) -> Floats | float:
        """Sum, under weights, the second derivatives that arise only because the nodes move."""
        if self.pull is None:
            return 0.0
        nodes, factor, index = self.nodes, self._factor, self.index
        gradient, pull = self.gradient[: self._n_indices], self.pull

        # The normal density gives −K_p′K_q d_p d_q.
        moments = nodes.moments(nodes.factors, weights)
        total = -self._paired((pull.swapaxes(1, 2) @ pull)[:, index], moments[:, factor])

        # A variable that is not normal gives (∂ln L/∂v_j) v_j″ K_jp K_jq d_p d_q.
        if nodes.d2v is not None:
            curvatures = nodes.d2v * matrix_times(nodes.indices.cholesky.T, gradient)
            for on_z, curvature in zip(pull.swapaxes(0, 1), curvatures, strict=True):
                moments = nodes.moments(nodes.factors, weights * curvature)
                total += self._paired(on_z[:, index, None] * on_z[:, None], moments[:, factor])

        # A spread p multiplies a z that q pulls: −(∂ln L/∂η_p) (K_q′ ∂d_p/∂z) d_q, and its mirror.
        # The log volume gives −(K_q′ ∂d_p/∂z) (K_p′ ∂d_q/∂z), which is its own mirror.
        index, factor = index[: self._n_entries], factor[: self._n_entries]
        if nodes.dv is None:
            moments = nodes.moments(gradient, weights)[:, index]
            stretches = weights.sum(axis=1)[:, None, None]
        else:
            slopes = self._factor_slopes
            moments = nodes.moments(gradient[index] * slopes[factor], weights)
            stretches = (by_observation(slopes * weights) @ slopes.transpose(1, 2, 0))[:, factor]
        moments += self._pull_on_factors.swapaxes(1, 2)[:, index] * (stretches / 2)
        half = self._paired(self._pull_on_factors[:, factor], moments)
        total[: len(half)] -= half
        total[:, : len(half)] -= half.T
        return total

    def _paired(self, by_index: Floats, by_factor: Floats) -> Floats:
        """Sum by_index[p, q's index] · by_factor[p, q's factor] over the observations, as (p, q).

        The arrays are (observation, p, index or other) and (observation, p, factor). The sum is a
        product of matrices, so no array has both an observation's p and its q.
        """
        sums = by_index.transpose(1, 2, 0) @ by_factor.swapaxes(0, 1)
        return sums[:, self.index, self._factor]
