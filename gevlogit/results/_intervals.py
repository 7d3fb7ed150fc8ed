"""Wald intervals on a scale that keeps them within a parameter's range."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from gevlogit._types import Floats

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
