"""The figure of a model's nests: the root at the top, and the alternatives along the bottom.

Positions are in the axes' own units: an alternative's column across, and the depth down.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np

from gevlogit._figures import new_axes
from gevlogit._types import Floats
from gevlogit.data._schema import Schema
from gevlogit.estimation._fit import Fit
from gevlogit.specification._nesting import ZERO_WEIGHT, Nesting

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: With more edges to alternatives than this, their weights would overlap, and are not written.
_MOST_WEIGHTS = 24
#: With more alternatives than this, each group of them is drawn as one box.
_MOST_LEAVES = 30
#: With more boxes along the bottom than this, their text is turned upright.
_MOST_LEVEL_LABELS = 14
_NEST_COLOUR = "#dbe9f6"
_ABOVE_PARENT_COLOUR = "#f6c9c0"

#: A box along the bottom: its group of alternatives, and its number within the group.
Leaf = tuple[int, int]


def _leaf_texts(schema: Schema) -> dict[int, list[str]]:
    """List, for each group of alternatives, the text of its boxes along the bottom."""
    is_crowded = len(schema.labels) > _MOST_LEAVES
    if schema.group_levels is not None and (schema.constant_groups is None or is_crowded):
        levels = enumerate(schema.group_levels)
        return {group: [f"{schema.roles.group}\n{level}"] for group, level in levels}
    group_of = schema.group_of_label or {}
    texts: dict[int, list[str]] = {}
    for label in schema.labels:
        texts.setdefault(group_of.get(label, 0), []).append(str(label))
    for group, labels in texts.items():
        if is_crowded and len(labels) > 1:
            texts[group] = [f"{len(labels):,} alternatives"]
    return texts


class _Layout:
    """Where each nest and each leaf goes."""

    def __init__(self, nesting: Nesting, texts: dict[int, list[str]]) -> None:
        self._nests = nests = nesting.nests
        #: For each nest, the leaves directly in it, each with its weight's parameter or None.
        self.edges = [
            [((group, i), w) for group, w in nest.members for i in range(len(texts.get(group, [])))]
            for nest in nests
        ]
        self.leaf_x = {leaf: x for x, leaf in enumerate(self._leaves(0))}
        self.depth: list[int] = []
        for nest in nests:
            self.depth.append(0 if nest.parent is None else self.depth[nest.parent] + 1)
        self.bottom = max(self.depth) + 1

        # A nest stands over the middle of its leaves.
        beneath = [[self.leaf_x[leaf] for leaf in self._leaves(k)] for k in range(len(nests))]
        self.nest_x = np.array([np.mean(columns or [0]) for columns in beneath])
        if nesting.simplexes:
            # Nests that overlap may have the same middle, so space them evenly.
            ranks = self.nest_x[1:].argsort(kind="stable").argsort()
            self.nest_x[1:] = (ranks + 0.5) * len(self.leaf_x) / len(ranks) - 0.5

    def _leaves(self, k: int) -> list[Leaf]:
        """List the leaves beneath nest ``k``, each once: its own, and then its inner nests'."""
        leaves = [leaf for leaf, _ in self.edges[k]]
        for child, nest in enumerate(self._nests):
            if nest.parent == k:
                leaves += self._leaves(child)
        return list(dict.fromkeys(leaves))


def _draw_box(ax: Axes, x: float, y: float, text: str, colour: str, **style: object) -> None:
    frame = {"boxstyle": "round", "facecolor": colour, "edgecolor": "0.5"}
    ax.text(x, y, text, ha="center", va="center", bbox=frame, parse_math=False).set(**style)


def _draw_edges(ax: Axes, layout: _Layout, k: int, values: Floats) -> None:
    """Join nest ``k`` to its leaves. A line is as thick as its weight, and dotted if that is 0."""
    x, y = layout.nest_x[k], layout.depth[k]
    shows_weights = sum(map(len, layout.edges)) <= _MOST_WEIGHTS
    for leaf, parameter in layout.edges[k]:
        ends = [x, layout.leaf_x[leaf]], [y, layout.bottom]
        if parameter is None:
            ax.plot(*ends, linewidth=1.0, color="0.5")
            continue
        weight = values[parameter]
        dashes = "-" if weight > ZERO_WEIGHT else ":"
        ax.plot(*ends, dashes, linewidth=0.5 + 2 * weight, color="0.5")
        if shows_weights:
            across, down = (0.6 * top + 0.4 * bottom for top, bottom in ends)
            backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
            text = f"{weight:.2f}"
            ax.text(across, down, text, ha="center", va="center", fontsize="x-small", bbox=backing)


def plot_nests(fit: Fit, ax: Axes | None) -> Figure:
    """Draw a fit's nests with their scales and weights, on new axes unless some are given."""
    nesting, values = fit.model.nesting, fit.full[fit.parameters.blocks.shocks]
    texts = _leaf_texts(fit.model.schema)
    layout = _Layout(nesting, texts)
    n_columns = len(layout.leaf_x)
    widest = max(n_columns, 1.3 * np.bincount(layout.depth).max())
    ax = new_axes(ax, max(5.0, 0.9 * widest), 1.2 + 1.2 * layout.bottom)

    for k, nest in enumerate(nesting.nests):
        x, y, scale, colour = layout.nest_x[k], layout.depth[k], values[nest.scale], _NEST_COLOUR
        if nest.parent is not None:
            ax.plot([layout.nest_x[nest.parent], x], [y - 1, y], color="0.5", linewidth=1)
            if scale > values[nesting.nests[nest.parent].scale] * (1 + 1e-9):
                colour = _ABOVE_PARENT_COLOUR
        _draw_edges(ax, layout, k, values)
        symbol = "δ" if nesting.names[nest.scale] == "delta" else "σ"
        text = f"{nest.name}\n{symbol} = {scale:.3g}".strip()
        _draw_box(ax, x, y, text, colour, fontsize="small")

    rotation = 90 if n_columns > _MOST_LEVEL_LABELS else 0
    for (group, i), column in layout.leaf_x.items():
        _draw_box(ax, column, layout.bottom, texts[group][i], "white", rotation=rotation)
    ax.set(xlim=(-0.6, n_columns - 0.4), ylim=(layout.bottom + 0.35, -0.3))
    ax.set_axis_off()
    return cast("Figure", ax.figure)
