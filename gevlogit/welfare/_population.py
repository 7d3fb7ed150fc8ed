"""Weighted sums over the cases."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from gevlogit._errors import DataError
from gevlogit._types import Floats, Ints


def pool(values: Floats, codes: Ints, n_codes: int, weights: Floats) -> Floats:
    """Add up values, with the cases first, by their codes. Cases of no weight are left out."""
    k = np.flatnonzero(weights)
    terms = (values[k].T * weights[k]).T
    return np.bincount(codes[k].ravel(), terms.ravel(), n_codes).astype(float, copy=False)


def pool_pairs(values: Floats, codes: Ints, n_codes: int, weights: Floats) -> Floats:
    """`pool` for values that are (case, slot, slot), as (code, code)."""
    pairs = codes[:, :, None].astype(np.intp) * n_codes + codes[:, None]
    return pool(values, pairs, n_codes**2, weights).reshape(n_codes, n_codes)


@dataclass
class GroupSums:
    """Weighted sums for groups of cases, which are on the first axis of each array."""

    groups: pd.Index
    weight: Floats
    #: Of the mean, the chances to gain and to lose, and the log-sum.
    figures: Floats
    #: For the first three, of how they move with uncorrelated unit errors in the parameters.
    deviations: list[Floats]

    @classmethod
    def of(
        cls, figures: Floats, deviations: list[Floats], weights: Floats, groups: pd.Series | None
    ) -> GroupSums:
        """From arrays with the cases first."""
        if groups is None:
            codes, index = np.zeros(len(weights), dtype=np.intp), pd.Index(["all"])
        else:
            codes, levels = pd.factorize(groups, sort=True)
            if (codes < 0).any():
                raise DataError(
                    f"by is missing in {(codes < 0).sum():,} of the cases. Give them a group too."
                )
            index = pd.Index(levels, name=groups.name)
        counted, shape = np.flatnonzero(weights), (len(index), len(weights))
        members = sparse.csr_matrix(
            (weights[counted], (codes[counted], counted)), shape, dtype=float
        )
        size = members @ np.ones(len(weights))
        return cls(index, size, members @ figures, [members @ values for values in deviations])

    @classmethod
    def merged(cls, parts: list[GroupSums]) -> GroupSums:
        groups = pd.concat([part.groups.to_series() for part in parts])
        figures = np.vstack([part.figures for part in parts])
        deviations = [np.vstack(own) for own in zip(*(p.deviations for p in parts), strict=True)]
        found = cls.of(figures, deviations, np.ones(len(groups)), groups)
        found.weight = np.bincount(
            found.groups.get_indexer(groups), np.concatenate([part.weight for part in parts])
        ).astype(float)
        return found

    def table(self) -> pd.DataFrame:
        size = self.weight
        columns = {"weight": size}
        with np.errstate(invalid="ignore"):
            for name, k, divisor in (("mean", 0, size), ("total", 0, 1), ("gain", 1, size),
                                     ("lose", 2, size)):  # fmt: skip
                columns[name] = self.figures[:, k] / divisor
                if self.deviations:
                    variance = (self.deviations[k] ** 2).sum(axis=1)
                    columns[f"{name}_se"] = np.sqrt(variance) / divisor
            columns["logsum"] = self.figures[:, 3] / size
        return pd.DataFrame(columns, index=self.groups)
