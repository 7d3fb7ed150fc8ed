"""The figures of effects: a coloured matrix, intervals, curves and box plots.

Each function draws on the user's ``ax``, or on a new figure if that is None, and returns the first
of its axes. ``units`` lists the sets of rows whose figures are in one unit, and so share a scale.
Labels are the user's text, so none is read as mathematics.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gevlogit._figures import new_axes, new_panels, tick_text
from gevlogit._types import Floats, Ints, Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.lines import Line2D

#: The most labels on an axis. Of more, one in every so many is shown.
_MOST_LABELS = 60
#: The most rows or columns of a matrix whose cells have room for their numbers.
_MOST_NUMBERED = 8
#: The most series that a legend lists.
_MOST_SERIES = 20
#: Places for a legend. Beside a short panel it would push the next one away.
_BESIDE = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
_BELOW = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 5, "ncols": 4}
#: The levels and alternatives in a name such as ``C(brand)[T.b]:income[air]``.
_BRACKETS = re.compile(r"\[.*?\](?=:|$)")


def by_variable(names: Iterable[Label]) -> list[Ints]:
    """List the positions of each variable's rows, whatever level or alternative they are for."""
    codes, variables = pd.factorize(pd.Index([_BRACKETS.sub("", str(name)) for name in names]))
    return [np.flatnonzero(codes == k) for k in range(len(variables))]


def matrix(
    ax: Axes | None, table: pd.DataFrame, errors: Floats, quantity: str, units: list[Ints]
) -> Axes:
    """Shade a table's cells, and if they are few, write in their estimates and errors."""
    values, numbered = table.to_numpy(), max(table.shape) <= _MOST_NUMBERED
    ax = new_axes(ax, 3.2 + 0.75 * min(table.shape[1], 10), 1.6 + 0.65 * min(len(table), 10))
    label = f"{quantity} (standard error)" if numbered else quantity

    # Each row is shaded against the largest figure in its unit.
    largest = np.empty(len(values))
    for rows in units:
        largest[rows] = np.abs(values[rows][np.isfinite(values[rows])]).max(initial=0.0) or 1.0
    shades, limit = values, largest[0]
    if len(units) > 1:
        shades, limit = values / largest[:, None], 1.0
        label += ",\nshaded within each variable"
    colours, lowest = ("RdBu", -limit) if (values < 0).any() else ("Blues", 0.0)
    image = ax.imshow(shades, cmap=colours, vmin=lowest, vmax=limit, aspect="auto")
    _ticks(ax.xaxis, table.columns, table.columns.name, rotation=0 if numbered else 90)
    _ticks(ax.yaxis, table.index, table.index.name)
    ax.figure.colorbar(image, ax=ax, label=label)

    if numbered:
        # The largest figure in a unit gets three significant digits.
        digits = np.clip(2 - np.floor(np.log10(largest)), 0, 6).astype(int)
        for i, j in np.argwhere(np.isfinite(values)):
            text = f"{values[i, j]:.{digits[i]}f}\n({errors[i, j]:.{digits[i]}f})"
            colour = "white" if abs(values[i, j]) > 0.6 * largest[i] else "black"
            ax.text(j, i, text, ha="center", va="center", color=colour, fontsize="small")
    return ax


def intervals(
    ax: Axes | None, table: pd.DataFrame, ends: Floats, quantity: str, units: list[Ints]
) -> Axes:
    """Draw a point and an interval for each cell. ``ends`` is (row, column, 2)."""
    panels = _panels(ax, units, 0.25 + 0.08 * table.shape[1], quantity)
    for panel, rows in zip(panels, units, strict=True):
        handles = _points(panel, table.iloc[rows], ends[rows])
        _ticks(panel.yaxis, table.index[rows], table.index.name if len(units) == 1 else None)
    _legend(panels[-1], handles, table.columns, below=len(panels) > 1)
    return panels[0]


def _points(ax: Axes, table: pd.DataFrame, ends: Floats) -> list[Line2D]:
    """Draw each column as a series, a little apart from the others, and return their handles."""
    n_rows, n_series = table.shape
    offsets = (np.arange(n_series) - (n_series - 1) / 2) * 0.7 / n_series
    handles = []
    for k, values in enumerate(table.to_numpy().T):
        heights = np.arange(n_rows) + offsets[k]
        handles += ax.plot(values, heights, "o", markersize=4)
        colour, bounded = handles[-1].get_color(), np.isfinite(ends[:, k]).all(axis=1)
        ax.hlines(heights[bounded], ends[bounded, k, 0], ends[bounded, k, 1], color=colour)
        # An interval of Fieller's that is unbounded is a dotted line across the panel.
        for height in heights[np.isinf(ends[:, k]).any(axis=1)]:
            ax.axhline(height, color=colour, linestyle=":")
    return handles


def lines(ax: Axes | None, table: pd.DataFrame, ends: Floats, quantity: str) -> Axes:
    """Draw each column as a curve over the index, with a band. ``ends`` is (row, column, 2)."""
    ax = new_axes(ax, 7, 4)
    order = table.index.argsort()
    x, handles = table.index.to_numpy()[order], []
    for k, values in enumerate(table.to_numpy()[order].T):
        handles += ax.plot(x, values, marker="o" if len(x) < 10 else None)
        lower, upper = ends[order, k].T
        ax.fill_between(x, lower, upper, color=handles[-1].get_color(), alpha=0.2, linewidth=0)
    ax.set_xlabel(str(table.index.name), parse_math=False)
    ax.set_ylabel(quantity)
    ax.set_ylim(bottom=0)
    _legend(ax, handles, table.columns, below=False)
    return ax


def boxes(ax: Axes | None, table: pd.DataFrame, quantity: str, units: list[Ints]) -> Axes:
    """Draw a box plot of each column of cases × effects. Here ``units`` are sets of columns."""
    panels = _panels(ax, units, 0.25, f"{quantity} (5%, 25%, 50%, 75% and 95% of cases)")
    for panel, columns in zip(panels, units, strict=True):
        effects, heights = table.iloc[:, columns], range(len(columns))
        low, first, median, third, high = np.nanpercentile(effects, [5, 25, 50, 75, 95], axis=0)
        panel.hlines(heights, low, high, color="C0", linewidth=1)
        panel.barh(heights, third - first, 0.6, left=first, color="C0", alpha=0.5)
        panel.plot(median, heights, "|", color="black")
        _ticks(panel.yaxis, effects.columns, None)
        panel.use_sticky_edges = False
    return panels[0]


def _panels(ax: Axes | None, units: list[Ints], row_height: float, quantity: str) -> list[Axes]:
    """Make axes for each unit's rows, which run from the top down."""
    panels = new_panels(ax, 7, [0.45 + row_height * len(rows) for rows in units])
    for panel, rows in zip(panels, units, strict=True):
        panel.axvline(0, color="0.7", linewidth=0.8)
        panel.set_ylim(len(rows) - 0.5, -0.5)
        panel.locator_params(axis="x", nbins=6)
    if len(units) > 1:
        quantity += "\nEach variable has its own scale."
    panels[-1].set_xlabel(quantity)
    return panels


def _ticks(axis: Axis, labels: Iterable[Label], name: Label | None, rotation: float = 0) -> None:
    texts = [tick_text(label) for label in labels]
    step = math.ceil(len(texts) / _MOST_LABELS)
    axis.set_ticks(range(0, len(texts), step), texts[::step], parse_math=False, rotation=rotation)
    axis.set_label_text("" if name is None else str(name), parse_math=False)


def _legend(ax: Axes, handles: list[Line2D], columns: pd.Index, below: bool) -> None:
    """Name the series, unless there is only one or there are too many to read."""
    if 1 < len(columns) <= _MOST_SERIES:
        names = [tick_text(column) for column in columns]
        place: dict[str, Any] = _BELOW if below else _BESIDE
        legend = ax.legend(handles, names, title=columns.name, frameon=False, **place)
        for text in [*legend.get_texts(), legend.get_title()]:
            text.set_parse_math(False)
