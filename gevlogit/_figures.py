"""What the figures share."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import import_extra
from gevlogit._types import Ints


def tick_text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def positions_in_order(labels: pd.Index, order: list[Any] | None) -> Ints:
    """The labels that ``order`` lists are sorted among themselves; the others keep their places."""
    rank = {name: k for k, name in enumerate(order or [])}
    positions = np.arange(len(labels))
    listed = [k for k, name in enumerate(labels) if name in rank] if rank else []
    positions[listed] = sorted(listed, key=lambda k: rank[labels[k]])
    return positions


def new_axes(ax: Any, width: float, height: float) -> Any:
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        _, ax = pyplot.subplots(figsize=(min(width, 16), min(height, 16)), layout="constrained")
    return ax
