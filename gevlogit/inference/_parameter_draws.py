"""Draws from the estimates' sampling distribution, for figures that jump with the parameters."""

from __future__ import annotations

import numpy as np
from scipy import special

from gevlogit._types import Floats
from gevlogit.inference._design_effects import without_unit
from gevlogit.specification._parameters import Parameters
from gevlogit.specification._sobol import sobol_uniforms


def draw_parameters(parameters: Parameters, full: Floats, root: Floats, n: int) -> Floats:
    """At least n full vectors, as rows, which do not depend on how the unit of utility was set.

    They are drawn with the overall scale at 1, in logarithms for scales and weights, and then put
    back into the fit's own unit.
    """
    overall = parameters.overall
    slopes = without_unit(parameters, overall, full, parameters.affine[1] @ root)
    slopes[parameters.has_unit] *= full[overall]

    factor = _cholesky(slopes)
    changes = _normal_points(factor.shape[1], n) @ factor.T
    draws, positive = full + changes, parameters.are("scale", "weight") & (full > 0)
    draws[:, positive] = full[positive] * np.exp(
        np.clip(changes[:, positive] / full[positive], -9, 9)
    )
    for simplex in parameters.simplexes:
        draws[:, simplex] /= draws[:, simplex].sum(axis=1, keepdims=True)
    return draws


def _cholesky(root: Floats) -> Floats:
    """The triangular factor of ``root @ root.T``, less any empty columns.

    Unlike ``root`` it depends on the covariance alone.
    """
    basis = np.empty((0, root.shape[1]))
    for row in root:
        rest = row - basis.T @ (basis @ row)
        if np.linalg.norm(rest) > 1e-6 * np.linalg.norm(row):
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
    return root @ basis.T


def _normal_points(dimensions: int, n: int) -> Floats:
    """Sobol' points and their opposites, whose mean is exactly 0 and covariance the identity."""
    if not dimensions:
        return np.zeros((1, 0))
    power = (max(n // 2, 2 * dimensions) - 1).bit_length()
    z = special.ndtri(sobol_uniforms(dimensions, 2**power, 0)[:, 0].T)
    values, vectors = np.linalg.eigh(z.T @ z / len(z))
    z = z @ (vectors / np.sqrt(values)) @ vectors.T
    return np.vstack([z, -z])
