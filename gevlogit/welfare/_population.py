"""Weighted sums over the cases."""

from __future__ import annotations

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


def population_table(
    figures: Floats,
    logsum: Floats,
    deviations: list[Floats] | None,
    weights: Floats,
    groups: pd.Series | None,
) -> pd.DataFrame:
    """Tabulate ``figures`` (mean, gain, lose), each with ``deviations`` of (cases, errors)."""
    if groups is None:
        codes, index = np.zeros(len(weights), dtype=np.intp), pd.Index(["all"])
    else:
        codes, levels = pd.factorize(groups, sort=True)
        if (codes < 0).any():
            raise DataError(
                f"by is missing in {(codes < 0).sum():,} of the cases. Give them a group too."
            )
        index = pd.Index(levels, name=groups.name)

    counted = np.flatnonzero(weights)
    shape = len(index), len(weights)
    members = sparse.csr_matrix((weights[counted], (codes[counted], counted)), shape, dtype=float)

    def total(values: Floats) -> Floats:
        return members @ values

    size = total(np.ones(len(weights)))
    columns = {"weight": size}
    with np.errstate(invalid="ignore"):
        for name, k, divisor in (("mean", 0, size), ("total", 0, 1), ("gain", 1, size),
                                 ("lose", 2, size)):  # fmt: skip
            columns[name] = total(figures[:, k]) / divisor
            if deviations is not None:
                variance = (total(deviations[k]) ** 2).sum(axis=1)
                columns[f"{name}_se"] = np.sqrt(variance) / divisor
        columns["logsum"] = total(logsum) / size
    return pd.DataFrame(columns, index=index)
