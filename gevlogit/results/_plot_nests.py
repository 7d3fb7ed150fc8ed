"""The figure of a model's nests."""

from __future__ import annotations

from typing import Any

import numpy as np

from gevlogit._figures import new_axes
from gevlogit._types import Floats
from gevlogit.estimation._fit import Fit
from gevlogit.specification._nesting import ZERO_WEIGHT, Nesting

_MOST_WEIGHTS, _MOST_LEAVES = 24, 30


def _draw(ax: Any, nesting: Nesting, values: Floats, members: dict[int, list[str]]) -> Any:
    """``members`` holds the names to draw at the bottom for each group of alternatives."""
    nests = nesting.nests
    children = [[k for k, n in enumerate(nests) if n.parent == up] for up in range(len(nests))]
    #: For each nest, its leaves (group, position) with their weights.
    links = [
        [((group, i), w) for group, w in nest.members for i in range(len(members.get(group, [])))]
        for nest in nests
    ]

    def leaves(k: int) -> list[tuple[int, int]]:
        below = [leaf for child in children[k] for leaf in leaves(child)]
        return list(dict.fromkeys([*(leaf for leaf, _ in links[k]), *below]))

    column = {leaf: x for x, leaf in enumerate(leaves(0))}
    depth = [0] * len(nests)
    for k, nest in enumerate(nests):
        depth[k] = 0 if nest.parent is None else depth[nest.parent] + 1
    x = np.array([np.mean([column[leaf] for leaf in leaves(k)] or [0]) for k in range(len(nests))])
    if nesting.simplexes:
        # Nests that overlap may have the same centre, so space them evenly.
        ranks = x[1:].argsort(kind="stable").argsort()
        x[1:] = (ranks + 0.5) * len(column) / len(ranks) - 0.5
    bottom = max(depth) + 1
    widest = max(len(column), 1.3 * np.bincount(depth).max())
    ax = new_axes(ax, max(5.0, 0.9 * widest), 1.2 + 1.2 * bottom)

    def box(across: float, down: float, text: str, colour: str, **style: Any) -> None:
        frame = {"boxstyle": "round", "facecolor": colour, "edgecolor": "0.5"}
        ax.text(across, down, text, ha="center", va="center", bbox=frame, parse_math=False, **style)

    numbered = sum(map(len, links)) <= _MOST_WEIGHTS
    for k, nest in enumerate(nests):
        if nest.parent is not None:
            ax.plot(x[[nest.parent, k]], [depth[k] - 1, depth[k]], color="0.5", linewidth=1)
        for leaf, parameter in links[k]:
            weight = 1.0 if parameter is None else values[parameter]
            style = {"linewidth": 1.0 if parameter is None else 0.5 + 2 * weight, "color": "0.5"}
            dashes = "-" if weight > ZERO_WEIGHT else ":"
            ax.plot([x[k], column[leaf]], [depth[k], bottom], dashes, **style)
            if parameter is not None and numbered:
                place = 0.6 * x[k] + 0.4 * column[leaf], 0.6 * depth[k] + 0.4 * bottom
                backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
                ax.text(
                    *place,
                    f"{weight:.2f}",
                    ha="center",
                    va="center",
                    fontsize="x-small",
                    bbox=backing,
                )
        scale = f"{'δ' if nesting.names[nest.scale] == 'delta' else 'σ'} = {values[nest.scale]:.3g}"
        above = nest.parent is not None and values[nest.scale] > values[
            nests[nest.parent].scale
        ] * (1 + 1e-9)
        box(
            x[k],
            depth[k],
            f"{nest.name}\n{scale}".strip(),
            "#f6c9c0" if above else "#dbe9f6",
            fontsize="small",
        )
    for (group, i), across in column.items():
        box(across, bottom, members[group][i], "white", rotation=90 * (len(column) > 14))
    ax.set(xlim=(-0.6, len(column) - 0.4), ylim=(bottom + 0.35, -0.3))
    ax.set_axis_off()
    return ax.figure


def plot_nests(fit: Fit, ax: Any) -> Any:
    schema = fit.model.schema
    members: dict[int, list[str]] = {}
    if schema.group_levels is not None and (
        schema.steady_groups is None or len(schema.labels) > _MOST_LEAVES
    ):
        members = {
            group: [f"{schema.roles.group}\n{level}"]
            for group, level in enumerate(schema.group_levels)
        }
    else:
        groups = schema.steady_groups or [
            (schema.label_groups or {}).get(label, 0) for label in schema.labels
        ]
        for label, group in zip(schema.labels, groups, strict=True):
            members.setdefault(group, []).append(str(label))
        if len(schema.labels) > _MOST_LEAVES:
            members = {
                g: [f"{len(m):,} alternatives"] if len(m) > 1 else m for g, m in members.items()
            }
    values = fit.full[fit.parameters.overall :]
    return _draw(ax, fit.model.nesting, values, members)
