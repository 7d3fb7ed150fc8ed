"""What the figures share: making axes, and ordering and printing labels.

matplotlib is an extra, so it is imported only once a figure is drawn.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gevlogit._errors import import_extra
from gevlogit._types import Ints, Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The most inches that a figure takes in either direction.
_LARGEST_SIDE = 16
#: The height, in inches, beyond which panels go on in another column.
_TALLEST_COLUMN = 11
#: The inches that each further column of panels adds to the width.
_COLUMN_WIDTH = 4.5
#: The inches that the title and the axis labels add to the height.
_MARGIN = 1.2


def tick_text(value: object) -> str:
    """Return a label as a tick shows it, a float without trailing zeros."""
    return f"{value:g}" if isinstance(value, float) else str(value)


def positions_in_order(labels: pd.Index, order: Sequence[Label] | None) -> Ints:
    """Return the positions that sort ``labels`` by ``order``. Unlisted labels keep their places."""
    positions = np.arange(len(labels))
    if order:
        rank = {label: k for k, label in enumerate(order)}
        listed = [k for k, label in enumerate(labels) if label in rank]
        positions[listed] = sorted(listed, key=lambda k: rank[labels[k]])
    return positions


def new_axes(ax: Axes | None, width: float, height: float) -> Axes:
    """Return the user's ``ax``, or else the axes of a new figure of this size in inches."""
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot")
    size = min(width, _LARGEST_SIDE), min(height, _LARGEST_SIDE)
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def new_panels(ax: Axes | None, width: float, heights: list[float]) -> list[Axes]:
    """Return axes of these heights in inches, stacked in as many columns as they need.

    If the user gave an ``ax``, the panels divide up its place, and it becomes the first of them.
    """
    n_columns = min(math.ceil(sum(heights) / _TALLEST_COLUMN), len(heights))
    columns = np.array_split(heights, n_columns)
    ax = new_axes(ax, width + _COLUMN_WIDTH * (n_columns - 1), _MARGIN + max(map(sum, columns)))
    if len(heights) == 1:
        return [ax]

    place = ax.get_subplotspec()
    if place is None:
        left, bottom, right, top = ax.get_position().extents
        place = ax.figure.add_gridspec(left=left, bottom=bottom, right=right, top=top)[0]
    # A layout engine makes room for the ticks itself.
    gaps = {} if ax.figure.get_layout_engine() else {"hspace": 0.7, "wspace": 0.5}
    column_places = place.subgridspec(1, n_columns, **gaps)
    places = []
    for k, column in enumerate(columns):
        grid = column_places[k].subgridspec(len(column), 1, height_ratios=column, **gaps)
        places += [grid[row] for row in range(len(column))]
    ax.set_subplotspec(places[0])
    return [ax, *map(ax.figure.add_subplot, places[1:])]
