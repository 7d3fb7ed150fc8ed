"""Tests of each nest's scale against the scale above it, which is the test of no nesting."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from gevlogit._types import Floats
from gevlogit.estimation._fit import Fit


def contrast_error(fit: Fit, row: Floats, k: int) -> float:
    """The standard error of ``row @ params``, which is entry k or a contrast of it."""
    size = np.linalg.norm(row @ fit.root)
    lost = (row[fit.undefined & ~np.isin(fit.parameters.free, fit.held)] != 0).any()
    return np.nan if k in fit.held or lost or size < 1e-10 * abs(fit.full[k]) else float(size)


def parent_scales(fit: Fit) -> dict[int, int]:
    """For each nest's scale, the scale above it."""
    overall, pairs = fit.parameters.overall, replace(fit.model.nesting, apart=False).scale_pairs()
    return {overall + child: overall + parent for child, parent in pairs[::-1]}


def distribution_z(fit: Fit, entry: int) -> float:
    """The z statistic of a parameter of the shocks' distribution.

    A nest's scale is tested against the scale above it. The overall scale and the weights have no
    value that would mean "no effect", and get NaN.
    """
    parent, basis = parent_scales(fit).get(entry), fit.parameters.affine[1]
    if parent is None:
        return np.nan
    # The test is of the ratio, so that it is the same under every normalisation.
    scale, above = fit.full[entry], fit.full[parent]
    slope = basis[entry] - scale / above * basis[parent]
    return (scale - above) / contrast_error(fit, slope, entry)


def nesting_z(fit: Fit) -> pd.Series:
    """The z statistic of each estimated parameter, as the summary prints it."""
    z, parameters = fit.params / fit.bse, fit.parameters
    for position in np.flatnonzero(parameters.are("scale", "weight")[parameters.free]):
        z.iloc[position] = distribution_z(fit, int(parameters.free[position]))
    return z


def with_nesting_tests(fit: Fit, frame: pd.DataFrame, shown: list[int]) -> pd.DataFrame:
    """A table of the entries ``shown``, with `distribution_z` in the rows of scales and weights."""
    frame = frame.copy()
    for name, k in zip(frame.index, shown, strict=True):
        if fit.parameters.kinds[k] in ("scale", "weight"):
            z = distribution_z(fit, k)
            frame.loc[name, ["z", "P>|z|"]] = z, 2 * special.ndtr(-abs(z))
    return frame
