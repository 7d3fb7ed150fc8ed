"""The figure of a welfare analysis."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import import_extra
from gevlogit._types import Floats
from gevlogit.welfare._distribution import Distribution

_BINS = 40
#: About as much as may be cut from a tail.
_CUT = 0.005
#: Less probability than this in all the intervals is not worth a scale.
_NONE = 1e-6
#: An atom is drawn at most this many times as tall as the tallest interval.
_TALLER = 2.0
#: Room above the tallest mark, for the legend.
_HEADROOM = 1.2
_MOST_LABELS = 30
_MOST_NUMBERS = 8


def draw(
    distribution: Distribution, weights: Floats, transitions: pd.DataFrame, name: str, axes: Any
) -> Any:
    """Draw the mixture of the cases' laws, with ``weights`` that add up to one."""
    if axes is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        _, axes = pyplot.subplots(1, 2, figsize=(10, 4), width_ratios=(3, 2), layout="constrained")
    axes = np.ravel(axes)
    if len(axes) not in (1, 2):
        raise ValueError("ax must be one Axes, or a pair such as plt.subplots(1, 2)[1].")
    _histogram(axes[0], distribution, weights)
    axes[0].set_xlabel(f"{name.capitalize()} (positive is a gain)")
    if len(axes) == 2:
        _transitions(axes[1], transitions)
    return axes[0].figure


def _histogram(ax: Any, distribution: Distribution, weights: Floats) -> None:
    values, masses = _common_atoms(distribution, weights)
    ends = distribution.quantile(np.broadcast_to([_CUT, 1 - _CUT], (distribution.n_cases, 2)))
    limits = np.array([_low_end(ends[:, 0], weights), -_low_end(-ends[:, 1], weights), *values])
    limits = limits[np.isfinite(limits)]
    low, high = (limits.min(), limits.max()) if len(limits) else (0.0, 0.0)
    margin = 1e-6 * (high - low) or max(abs(high), 1.0)
    edges = np.linspace(low - margin, high + margin, _BINS + 1)

    cdf = weights @ distribution.cdf(np.broadcast_to(edges, (distribution.n_cases, len(edges))))
    spread = np.diff(cdf - (values <= edges[:, None]) @ masses)
    spread = np.maximum(spread, 0)
    label = f"Spread over intervals: {spread.sum():.1%}"
    ax.stairs(spread, edges, fill=True, alpha=0.5, label=label if spread.sum() > _NONE else None)
    tallest = masses.max(initial=_NONE)
    if spread.sum() > _NONE:
        tallest = float(np.clip(tallest, spread.max(), _TALLER * spread.max()))
    ax.set(ylim=(0, _HEADROOM * tallest), ylabel="Probability")
    if len(values):
        _atoms(ax, values, masses, tallest)
    outside = 1 - (cdf[-1] - cdf[0])
    ax.set_title("Distribution" + f" ({outside:.1%} lies outside)" * bool(outside >= 5e-4))
    ax.legend(frameon=False, loc="upper center", ncols=2, fontsize="small")


def _atoms(ax: Any, values: Floats, masses: Floats, tallest: float) -> None:
    """Atoms that would dwarf the intervals get a scale of their own, on the right."""
    shrink = min(tallest / masses.max(), 1.0)
    scaled = import_extra("matplotlib.transforms", "plot").Affine2D().scale(1, shrink)
    style = {"color": "C3", "transform": scaled + ax.transData}
    ax.plot(values, masses, "o", label=f"At single values: {masses.sum():.1%}", **style)
    ax.vlines(values, 0, shrink * masses, color="C3")
    if shrink < 1:
        right = ax.secondary_yaxis("right", functions=(lambda y: y / shrink, lambda y: y * shrink))
        right.set_ylabel("Probability of a single value", color="C3")
        right.tick_params(colors="C3")
        ax.set_ylabel("Probability of an interval", color="C0")


def _common_atoms(distribution: Distribution, weights: Floats) -> tuple[Floats, Floats]:
    """The values on which enough of the population sits to be seen."""
    values, masses = distribution.atoms
    masses = masses * weights[:, None]
    kept = np.isfinite(values) & (masses > 0)
    order = np.argsort(values[kept])
    values, masses = values[kept][order], masses[kept][order]
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 1e-9 * np.abs(values))
    if len(starts):
        values, masses = values[starts], np.add.reduceat(masses, starts)
    seen = masses >= (0.001 if np.count_nonzero(weights) == 1 else 0.02)
    return values[seen], masses[seen]


def _low_end(values: Floats, weights: Floats) -> float:
    """A low quantile of the finite values; NaN if there are none."""
    kept = np.isfinite(values) & (weights > 0)
    if not kept.any():
        return np.nan
    order = np.argsort(values[kept])
    cumulative = np.cumsum(weights[kept][order])
    return float(values[kept][order][np.searchsorted(cumulative, 0.05 * cumulative[-1])])


def _transitions(ax: Any, table: pd.DataFrame) -> None:
    shares = table.to_numpy()
    image = ax.imshow(shares, cmap="Blues", vmin=0)
    ax.set(title="Compensated transitions", xlabel="After", ylabel="Before")
    if len(table) <= _MOST_LABELS:
        ticks, labels = range(len(table)), [str(label) for label in table.index]
        turn = 90 if len(table) > _MOST_NUMBERS else 0
        ax.set_xticks(ticks, labels, rotation=turn, parse_math=False)
        ax.set_yticks(ticks, labels, parse_math=False)
    if len(table) > _MOST_NUMBERS:
        ax.figure.colorbar(image, ax=ax, label="Probability")
        return
    for (i, j), share in np.ndenumerate(shares):
        colour = "white" if share > 0.6 * shares.max() else "black"
        ax.text(j, i, f"{share:.3f}" if share else "0", ha="center", va="center", color=colour)
