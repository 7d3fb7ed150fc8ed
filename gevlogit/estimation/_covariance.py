"""The four covariances, each as a factor L with covariance L L'.

Scores are taken along directions in which the information is the identity, so the sandwich is
just its filling, and no ill-conditioned matrix is ever inverted.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from gevlogit._errors import DataError
from gevlogit._types import Floats, Ints
from gevlogit.data._block import Block
from gevlogit.estimation._likelihood import Evaluation
from gevlogit.estimation._problem import Problem
from gevlogit.specification._products import weighted_square

COV_TYPES = ("nonrobust", "opg", "HC0", "cluster")


def sum_by(groups: Ints, values: Floats, n_groups: int) -> Floats:
    """Add up the rows of ``values`` that share a group."""
    sums = [np.bincount(groups, column, n_groups) for column in values.T]
    return np.array(sums, dtype=float).reshape(values.shape[1], n_groups).T


def _outer(point: Evaluation, ways: Floats, robust: bool, block: Block) -> Floats:
    units = point.units(block).pooled(block)
    weights = units.robust_weights if robust else units.weights
    return weighted_square(ways.T @ units.scores, weights)


def case_scores(point: Evaluation, ways: Floats, block: Block) -> Floats:
    """Weighted scores by case. A panel's whole score stands on one of its cases."""
    units = point.units(block)
    return sum_by(units.case, (ways.T @ units.scores * units.weights).T, len(block.cases))


def matrix_root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0.0))


def covariance_factor(
    problem: Problem,
    x: Floats,
    frame: Floats,
    cov_type: str,
    cluster_sums: Callable[[Callable[[Block], Floats]], Floats],
) -> Floats:
    """L in the search's coordinates, before any small-sample factor."""
    if cov_type == "nonrobust" or not frame.size:
        return frame
    point = problem.likelihood.at(problem.coordinates.inner(x), problem.coordinates.wanted)
    ways = problem.coordinates.basis[point.rows] @ frame
    if cov_type == "cluster":
        sums = cluster_sums(partial(case_scores, point, ways))
        return frame @ matrix_root(sums.T @ sums)
    outer = problem.source.total(partial(_outer, point, ways, cov_type == "HC0"))
    if cov_type == "HC0":
        return frame @ matrix_root(outer)
    values, vectors = np.linalg.eigh(outer)
    if values[0] <= 1e-12 * values[-1]:
        raise DataError(
            "The outer product of the scores is singular: there are too few independent "
            "observations for cov_type='opg'. Use cov_type='nonrobust'."
        )
    return frame @ vectors / np.sqrt(values)
