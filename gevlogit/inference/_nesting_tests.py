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


def with_nesting_tests(fit: Fit, frame: pd.DataFrame, shown: list[int]) -> pd.DataFrame:
    """A table of the parameters ``shown``, with these tests in the rows of the nests' scales."""
    basis, parents, frame = fit.parameters.affine[1], parent_scales(fit), frame.copy()
    for name, k in zip(frame.index, shown, strict=True):
        if k in parents:
            # The test is of the ratio, so that it is the same under every normalisation.
            above = fit.full[parents[k]]
            slope = basis[k] - fit.full[k] / above * basis[parents[k]]
            z = (fit.full[k] - above) / contrast_error(fit, slope, k)
            frame.loc[name, ["z", "P>|z|"]] = z, 2 * special.ndtr(-abs(z))
    return frame
