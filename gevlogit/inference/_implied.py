"""Linear hypotheses that name implied parameters, restated in the estimated ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy

from gevlogit._types import Floats
from gevlogit.specification._naming import read_linear
from gevlogit.specification._parameters import Parameters


@dataclass
class Testable:
    """What a hypothesis may name: the estimates, and then ``levels + rows @ estimates``."""

    names: list[str]
    rows: Floats
    levels: Floats

    @classmethod
    def plain(cls, names: Any) -> Testable:
        return cls(list(names), np.zeros((0, len(names))), np.zeros(0))

    @classmethod
    def of(cls, parameters: Parameters) -> Testable:
        (origin, basis), implied = parameters.affine, parameters.varying[len(parameters.free) :]
        return cls(parameters.labels(parameters.varying), basis[implied], origin[implied])

    def read(self, hypothesis: Any) -> tuple[Floats, Floats, Floats]:
        """R, c and q in ``R b + c = q``. A matrix has a column for each estimate only."""
        n = self.rows.shape[1]
        parts = hypothesis if isinstance(hypothesis, list | tuple) else [hypothesis]
        if not all(isinstance(part, str | Mapping) for part in parts):
            read = patsy.DesignInfo(self.names[:n]).linear_constraint(hypothesis)
            return read.coefs, np.zeros(len(read.coefs)), read.constants[:, 0]
        coefficients, levels = read_linear(hypothesis, self.names)
        own, implied = coefficients[:, :n], coefficients[:, n:]
        rows = own + implied @ self.rows
        rows[np.abs(rows) < 1e-12 * (np.abs(implied) @ np.abs(self.rows))] = 0.0
        return rows, implied @ self.levels, levels

    def all_zero(self, positions: list[int]) -> tuple[Floats, Floats]:
        """R and q for these being zero, less any implied one that the others then settle."""
        n = self.rows.shape[1]
        own = [k for k in positions if k < n]
        rows, levels = np.equal.outer(own, np.arange(n)).astype(float), np.zeros(len(own))
        for k in [k - n for k in positions if k >= n]:
            more = np.vstack([rows, self.rows[k]])
            if np.linalg.matrix_rank(more / np.abs(more).max(axis=1, keepdims=True)) > len(rows):
                rows, levels = more, np.append(levels, -self.levels[k])
        return rows, levels
