"""What the figures share."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import import_extra
from gevlogit._types import Ints

#: In inches, the tallest column of panels, and the width that each further column takes.
_TALLEST, _COLUMN = 11, 4.5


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


def new_panels(ax: Any, width: float, heights: list[float]) -> list[Any]:
    """Axes of these heights, in as many columns as they need. A given ``ax`` is divided up."""
    columns = np.array_split(heights, min(math.ceil(sum(heights) / _TALLEST), len(heights)))
    ax = new_axes(ax, width + _COLUMN * (len(columns) - 1), 1.2 + max(map(sum, columns)))
    if len(heights) == 1:
        return [ax]
    place = ax.get_subplotspec()
    if place is None:
        left, bottom, right, top = ax.get_position().extents
        place = ax.figure.add_gridspec(left=left, bottom=bottom, right=right, top=top)[0]
    # A layout engine makes room for the ticks itself.
    gaps = {} if ax.figure.get_layout_engine() else {"hspace": 0.7, "wspace": 0.5}
    across = place.subgridspec(1, len(columns), **gaps)
    places = [
        cell
        for k, own in enumerate(columns)
        for cell in across[k].subgridspec(len(own), 1, height_ratios=own, **gaps)
    ]
    ax.set_subplotspec(places[0])
    return [ax, *map(ax.figure.add_subplot, places[1:])]
