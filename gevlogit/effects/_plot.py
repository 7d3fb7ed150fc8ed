"""The figures of effects. Labels are the user's text, so none is read as mathematics."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._figures import new_axes, new_panels, tick_text
from gevlogit._types import Floats, Ints

_MOST_LABELS = 60
_MOST_NUMBERS = 8
_MOST_SERIES = 20
#: Places for a legend. Beside a short panel it would push the next one away.
_BESIDE = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
_BELOW = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 5, "ncols": 4}
#: The levels and alternatives in a name such as ``C(brand)[T.b]:income[air]``.
_BRACKETS = re.compile(r"\[.*?\](?=:|$)")


def by_variable(names: Iterable[Any]) -> list[Ints]:
    """The positions of each variable's rows, whose figures are in one unit."""
    codes, found = pd.factorize(pd.Index([_BRACKETS.sub("", str(name)) for name in names]))
    return [np.flatnonzero(codes == k) for k in range(len(found))]


def _panels(ax: Any, units: list[Ints], row_height: float, quantity: str) -> list[Any]:
    """Axes for each unit's rows, which run from the top down."""
    panels = new_panels(ax, 7, [0.45 + row_height * len(rows) for rows in units])
    for panel, rows in zip(panels, units, strict=True):
        panel.axvline(0, color="0.7", linewidth=0.8)
        panel.set_ylim(len(rows) - 0.5, -0.5)
        panel.locator_params(axis="x", nbins=6)
    panels[-1].set_xlabel(quantity + "\nEach variable has its own scale." * (len(units) > 1))
    return panels


def _ticks(axis: Any, labels: Iterable[Any], name: Any, **style: Any) -> None:
    texts = [tick_text(value) for value in labels]
    step = -(-len(texts) // _MOST_LABELS)
    axis.set_ticks(range(0, len(texts), step), texts[::step], parse_math=False, **style)
    axis.set_label_text("" if name is None else str(name), parse_math=False)


def _legend(ax: Any, handles: list[Any], columns: pd.Index, place: dict[str, Any]) -> None:
    if 1 < len(columns) <= _MOST_SERIES:
        names = [tick_text(column) for column in columns]
        legend = ax.legend(handles, names, title=columns.name, frameon=False, **place)
        for text in [*legend.get_texts(), legend.get_title()]:
            text.set_parse_math(False)


def matrix(ax: Any, table: pd.DataFrame, errors: Floats, quantity: str, units: list[Ints]) -> Any:
    values = table.to_numpy()
    ax = new_axes(ax, 3.2 + 0.75 * min(table.shape[1], 10), 1.6 + 0.65 * min(len(table), 10))
    largest = np.empty(len(values))
    for rows in units:
        largest[rows] = np.abs(values[rows][np.isfinite(values[rows])]).max(initial=0.0) or 1.0
    shades, limit = (values, largest[0]) if len(units) == 1 else (values / largest[:, None], 1.0)
    colours, lowest = ("RdBu", -limit) if (values < 0).any() else ("Blues", 0.0)
    image = ax.imshow(shades, cmap=colours, vmin=lowest, vmax=limit, aspect="auto")
    numbered = max(table.shape) <= _MOST_NUMBERS
    _ticks(ax.xaxis, table.columns, table.columns.name, rotation=0 if numbered else 90)
    _ticks(ax.yaxis, table.index, table.index.name)
    label = quantity + " (standard error)" * numbered
    ax.figure.colorbar(
        image, ax=ax, label=label + ",\nshaded within each variable" * (len(units) > 1)
    )
    digits = np.clip(2 - np.floor(np.log10(largest)), 0, 6).astype(int)
    for (i, j), value in np.ndenumerate(values if numbered else values[:0]):
        if np.isfinite(value):
            text = f"{value:.{digits[i]}f}\n({errors[i, j]:.{digits[i]}f})"
            colour = "white" if abs(value) > 0.6 * largest[i] else "black"
            ax.text(j, i, text, ha="center", va="center", color=colour, fontsize="small")
    return ax


def intervals(ax: Any, table: pd.DataFrame, ends: Floats, quantity: str, units: list[Ints]) -> Any:
    series = table.shape[1]
    panels = _panels(ax, units, 0.25 + 0.08 * series, quantity)
    for panel, rows in zip(panels, units, strict=True):
        handles = _points(panel, table.iloc[rows], ends[rows])
        _ticks(panel.yaxis, table.index[rows], table.index.name if len(units) == 1 else None)
    _legend(panels[-1], handles, table.columns, _BELOW if len(panels) > 1 else _BESIDE)
    return panels[0]


def _points(ax: Any, table: pd.DataFrame, ends: Floats) -> list[Any]:
    n, series = table.shape
    places = np.arange(n)[:, None] + (np.arange(series) - (series - 1) / 2) * 0.7 / series
    handles = []
    for k, values in enumerate(table.to_numpy().T):
        handles += ax.plot(values, places[:, k], "o", markersize=4)
        colour, bounded = handles[-1].get_color(), np.isfinite(ends[:, k]).all(axis=1)
        ax.hlines(places[bounded, k], *ends[bounded, k].T, color=colour)
        for place in places[np.isinf(ends[:, k]).any(axis=1), k]:
            ax.axhline(place, color=colour, linestyle=":")
    return handles


def lines(ax: Any, table: pd.DataFrame, ends: Floats, quantity: str) -> Any:
    ax = new_axes(ax, 7, 4)
    order = table.index.argsort()
    x, handles = table.index.to_numpy()[order], []
    for k, values in enumerate(table.to_numpy()[order].T):
        handles += ax.plot(x, values, marker="o" if len(x) < 10 else None)
        ax.fill_between(x, *ends[order, k].T, color=handles[-1].get_color(), alpha=0.2, linewidth=0)
    ax.set_xlabel(str(table.index.name), parse_math=False)
    ax.set_ylabel(quantity)
    ax.set_ylim(bottom=0)
    _legend(ax, handles, table.columns, _BESIDE)
    return ax


def boxes(ax: Any, table: pd.DataFrame, quantity: str, units: list[Ints]) -> Any:
    panels = _panels(ax, units, 0.25, f"{quantity} (5%, 25%, 50%, 75% and 95% of cases)")
    for panel, columns in zip(panels, units, strict=True):
        own, places = table.iloc[:, columns], range(len(columns))
        low, first, median, third, high = np.nanpercentile(own, [5, 25, 50, 75, 95], axis=0)
        panel.hlines(places, low, high, color="C0", linewidth=1)
        panel.barh(places, third - first, 0.6, left=first, color="C0", alpha=0.5)
        panel.plot(median, places, "|", color="black")
        _ticks(panel.yaxis, own.columns, None)
        panel.use_sticky_edges = False
    return panels[0]
