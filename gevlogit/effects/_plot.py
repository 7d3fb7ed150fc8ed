"""The figures of effects. Labels are the user's text, so none is read as mathematics."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._figures import new_axes, tick_text
from gevlogit._types import Floats

_MOST_LABELS = 60
_MOST_NUMBERS = 8
_MOST_SERIES = 20


def _ticks(axis: Any, labels: Iterable[Any], name: Any, **style: Any) -> None:
    texts = [tick_text(value) for value in labels]
    step = -(-len(texts) // _MOST_LABELS)
    axis.set_ticks(range(0, len(texts), step), texts[::step], parse_math=False, **style)
    axis.set_label_text("" if name is None else str(name), parse_math=False)


def _legend(ax: Any, handles: list[Any], columns: pd.Index) -> None:
    if 1 < len(columns) <= _MOST_SERIES:
        names = [tick_text(column) for column in columns]
        legend = ax.legend(
            handles,
            names,
            title=columns.name,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
        )
        for text in [*legend.get_texts(), legend.get_title()]:
            text.set_parse_math(False)


def matrix(ax: Any, table: pd.DataFrame, errors: Floats, quantity: str) -> Any:
    values = table.to_numpy()
    ax = new_axes(ax, 3.2 + 0.75 * min(table.shape[1], 10), 1.6 + 0.65 * min(len(table), 10))
    limit = np.abs(values[np.isfinite(values)]).max(initial=0.0) or 1.0
    colours, lowest = ("RdBu", -limit) if (values < 0).any() else ("Blues", 0.0)
    image = ax.imshow(values, cmap=colours, vmin=lowest, vmax=limit, aspect="auto")
    numbered = max(table.shape) <= _MOST_NUMBERS
    _ticks(ax.xaxis, table.columns, table.columns.name, rotation=0 if numbered else 90)
    _ticks(ax.yaxis, table.index, table.index.name)
    ax.figure.colorbar(image, ax=ax, label=quantity + " (standard error)" * numbered)
    digits = int(np.clip(2 - np.floor(np.log10(limit)), 0, 6))
    for (i, j), value in np.ndenumerate(values if numbered else values[:0]):
        if np.isfinite(value):
            text = f"{value:.{digits}f}\n({errors[i, j]:.{digits}f})"
            colour = "white" if abs(value) > 0.6 * limit else "black"
            ax.text(j, i, text, ha="center", va="center", color=colour, fontsize="small")
    return ax


def intervals(ax: Any, table: pd.DataFrame, ends: Floats, quantity: str) -> Any:
    n, series = table.shape
    ax = new_axes(ax, 7, 1.5 + n * (0.25 + 0.08 * series))
    ax.axvline(0, color="0.7", linewidth=0.8)
    places = np.arange(n)[:, None] + (np.arange(series) - (series - 1) / 2) * 0.7 / series
    handles = []
    for k, values in enumerate(table.to_numpy().T):
        handles += ax.plot(values, places[:, k], "o", markersize=4)
        colour, bounded = handles[-1].get_color(), np.isfinite(ends[:, k]).all(axis=1)
        ax.hlines(places[bounded, k], *ends[bounded, k].T, color=colour)
        for place in places[np.isinf(ends[:, k]).any(axis=1), k]:
            ax.axhline(place, color=colour, linestyle=":")
    _ticks(ax.yaxis, table.index, table.index.name)
    ax.set(ylim=(n - 0.5, -0.5), xlabel=quantity)
    _legend(ax, handles, table.columns)
    return ax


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
    _legend(ax, handles, table.columns)
    return ax


def boxes(ax: Any, table: pd.DataFrame, quantity: str) -> Any:
    n = table.shape[1]
    ax = new_axes(ax, 7, 1.5 + 0.25 * n)
    ax.axvline(0, color="0.7", linewidth=0.8)
    low, first, median, third, high = np.nanpercentile(table, [5, 25, 50, 75, 95], axis=0)
    ax.hlines(range(n), low, high, color="C0", linewidth=1)
    ax.barh(range(n), third - first, 0.6, left=first, color="C0", alpha=0.5)
    ax.plot(median, range(n), "|", color="black")
    _ticks(ax.yaxis, table.columns, None)
    ax.use_sticky_edges = False
    ax.set(ylim=(n - 0.5, -0.5), xlabel=f"{quantity} (5%, 25%, 50%, 75% and 95% of cases)")
    return ax
