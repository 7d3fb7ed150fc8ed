"""Wald intervals on a scale that keeps them within a parameter's range."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gevlogit._text_table import estimates_frame, normal_quantile
from gevlogit._types import Floats
from gevlogit.estimation._fit import Fit

#: The range of each kind of parameter that has one.
RANGES = {"scale": "positive", "spread": "positive", "weight": "share"}


def interval(estimate: Any, error: Any, z: float, ranges: Any) -> tuple[Floats, Floats]:
    """``ranges`` are each "real", "positive" (or negative), "share" or "correlation"."""
    x, margin = np.asarray(estimate, dtype=float), z * np.asarray(error, dtype=float)
    ranges = np.broadcast_to(np.asarray(ranges, dtype=str), x.shape)

    def end(step: Floats) -> Floats:
        with np.errstate(all="ignore"):
            ends = {
                "positive": x * np.exp(step / x),
                "share": special.expit(special.logit(x) + step / (x * (1 - x))),
                "correlation": np.tanh(np.arctanh(x) + step / (1 - x**2)),
            }
        return np.select([ranges == name for name in ends], list(ends.values()), x + step)

    return end(-margin), end(margin)


def bounded_frame(
    estimate: pd.Series, error: Any, alpha: float, ranges: Any, null: Any = 0.0
) -> pd.DataFrame:
    """`estimates_frame`, with intervals that keep within the parameters' ranges."""
    frame = estimates_frame(estimate, error, alpha, null)
    ends = interval(estimate, error, normal_quantile(alpha), ranges)
    frame[frame.columns[-2:]] = np.column_stack(ends)
    return frame


def ranges_of(fit: Fit) -> np.ndarray:
    """The range of each estimated parameter."""
    return np.array(
        [RANGES.get(fit.parameters.kinds[k], "real") for k in fit.parameters.free], dtype=str
    )
