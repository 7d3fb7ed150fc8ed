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

#: The covariances that trust the likelihood, and the sandwiches, which do not.
MODEL_BASED, SANDWICHES = ("nonrobust", "opg"), ("HC0", "cluster")
COV_TYPES = MODEL_BASED + SANDWICHES


def refuse_model_based(cov_type: str, pseudo: str | None) -> None:
    """Refuse to trust a pseudo-likelihood. ``pseudo`` names what makes it one, if anything does."""
    if pseudo is None or cov_type not in MODEL_BASED:
        return
    if pseudo == "shares":
        other_meaning = "If the shares are of known numbers of choosers, fit those with counts=True"
    else:
        other_meaning = "If each weight counts identical choosers, pass it as freq_weights="
    raise ValueError(
        f"cov_type={cov_type!r} is not valid with {pseudo}. Leave cov_type out for valid standard "
        f"errors. {other_meaning}."
    )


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


def _root_of_squares(sums: Floats) -> Floats:
    """A square factor of S'S, whose rank is exact: with few clusters, some variances are zero."""
    root = matrix_root(sums.T @ sums)
    # The clusters' scores add up to zero at the maximum, so G of them span G - 1 directions.
    root[:, : max(len(root) - len(sums) + 1, 0)] = 0.0
    return root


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
        return frame @ _root_of_squares(sums)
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
