"""The joint likelihood's curvature at the estimates, and what has no ordinary standard error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from gevlogit._types import Bools, Floats
from gevlogit.estimation._newton import unit_rows, whitener
from gevlogit.selection._joint import JointLikelihood

#: The least information that a case gives, on average, of a step of unit length.
_FLAT = 1e-9
_ON_LIMIT = 1e-10


@dataclass(frozen=True)
class Curvature:
    """Along directions that are free and curved. Those that move the first stage come first."""

    #: Columns of changes in the search's coordinates, and in the estimates of both stages.
    frame: Floats
    directions: Floats
    #: A factor of the inverse of the information, along the directions.
    root: Floats
    #: The limits that hold, and the estimates that the data do not pin down.
    tight: Bools
    flat: Bools
    indefinite: bool

    def influences(self, likelihood: JointLikelihood, x: Floats) -> Floats:
        """How each case moves the estimates, as (case, direction)."""
        return likelihood.scores(x) @ (self.frame @ self.root @ self.root.T)


def curvature_at(likelihood: JointLikelihood, x: Floats, hessian: Floats) -> Curvature:
    n, region = likelihood.n_first, likelihood.region
    tight = region.slack(x) <= _ON_LIMIT
    whole = whitener(likelihood.metric(x), np.ones(len(x), dtype=bool))
    first, rows = whole[:, :n], region.rows[tight]
    if (own := rows[:, :n].any(axis=1)).any():
        first = first @ linalg.null_space(unit_rows(rows[own] @ first))
    frame = np.hstack([first, whole[:, n:][:, ~rows[:, n:].any(axis=0)]])
    values, vectors = np.linalg.eigh(-frame.T @ hessian @ frame)
    total, jacobian = likelihood.weights.sum(), likelihood.jacobian(x)
    curved, directions = values > _FLAT * total, jacobian @ frame
    reach = np.linalg.norm(jacobian @ whole, axis=1)
    return Curvature(
        frame,
        directions,
        vectors[:, curved] / np.sqrt(values[curved]),
        tight,
        np.linalg.norm(directions @ vectors[:, ~curved], axis=1) > 1e-3 * reach,
        bool(values[0] < -1e-6 * total),
    )
