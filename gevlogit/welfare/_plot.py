"""The figure of a welfare analysis: the distribution with its atoms, and the transitions.

The distribution is drawn as probabilities and not as a density, so that its atoms and the bins
between them can share a scale.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gevlogit._errors import import_extra
from gevlogit._figures import positions_in_order
from gevlogit._types import Floats, Label
from gevlogit.welfare._by_case import CaseDistributions
from gevlogit.welfare._population import MEASURES, CaseWelfare

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BINS = 40
#: About as much probability as may be cut from a case's tail.
_CUT = 0.005
#: The share of the cases whose tails may be cut by more, so that a few do not stretch the axis.
_OUTLYING_CASES = 0.05
#: Less probability than this in all the bins is not worth a scale.
_NEGLIGIBLE = 1e-6
#: An atom is drawn at most this many times as tall as the tallest bin.
_TALLER = 2.0
#: Room above the tallest mark, for the legend.
_HEADROOM = 1.2
#: With more alternatives than this, the transitions' axes have no room for labels.
_MOST_LABELS = 30
#: With more than this, their cells have no room for numbers.
_MOST_NUMBERS = 8


def plot_welfare(cases: CaseWelfare, case: Label, ax: Axes | None) -> Figure:
    """Draw one ``case``, or if that is None the mixture of all, as `Welfare.plot` documents."""
    weights = cases.weights
    if case is not None:
        weights = np.zeros(len(weights))
        weights[cases.labels.position(case)] = 1.0
    weights = weights / weights.sum()
    transitions = cases.transition_sums(compensated=True, weights=weights)
    order = positions_in_order(transitions.index, cases.labels.order)

    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        _, ax = pyplot.subplots(1, 2, figsize=(10, 4), width_ratios=(3, 2), layout="constrained")
    axes = np.ravel(np.array(ax, dtype=object))
    if len(axes) not in (1, 2):
        raise ValueError("ax must be one Axes, or a pair such as plt.subplots(1, 2)[1].")
    _draw_distribution(axes[0], cases.distributions, weights)
    axes[0].set_xlabel(f"{MEASURES[cases.measure].capitalize()} (positive is a gain)")
    if len(axes) == 2:
        _draw_transitions(axes[1], transitions.iloc[order, order])
    return axes[0].figure


def _draw_distribution(ax: Axes, distributions: CaseDistributions, weights: Floats) -> None:
    """Draw the mixture of the cases' distributions, with ``weights`` that add up to one."""
    atoms, at_atoms = _visible_atoms(distributions, weights)
    edges = _bin_edges(distributions, weights, atoms)
    cdf = weights @ distributions.cdf(np.broadcast_to(edges, (distributions.n_cases, len(edges))))
    in_bins = np.maximum(np.diff(cdf - (atoms <= edges[:, None]) @ at_atoms), 0)

    label, tallest = None, at_atoms.max(initial=_NEGLIGIBLE)
    if in_bins.sum() > _NEGLIGIBLE:
        label = f"Spread over intervals: {in_bins.sum():.1%}"
        tallest = float(np.clip(tallest, in_bins.max(), _TALLER * in_bins.max()))
    ax.stairs(in_bins, edges, fill=True, alpha=0.5, label=label)
    ax.set(ylim=(0, _HEADROOM * tallest), ylabel="Probability")
    if len(atoms):
        _draw_atoms(ax, atoms, at_atoms, tallest)
    outside = 1 - (cdf[-1] - cdf[0])
    is_shown = outside >= 5e-4  # Anything less would print as 0.0%.
    ax.set_title(f"Distribution ({outside:.1%} lies outside)" if is_shown else "Distribution")
    ax.legend(frameon=False, loc="upper center", ncols=2, fontsize="small")


def _visible_atoms(distributions: CaseDistributions, weights: Floats) -> tuple[Floats, Floats]:
    """Find the values on which enough of the population sits to be seen, and their shares."""
    values, probabilities = distributions.atoms()
    shares = probabilities * weights[:, None]
    kept = np.isfinite(values) & (shares > 0)
    order = np.argsort(values[kept])
    values, shares = values[kept][order], shares[kept][order]
    # Pool the values that differ by rounding alone.
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 1e-9 * np.abs(values))
    if len(starts):
        values, shares = values[starts], np.add.reduceat(shares, starts)
    is_visible = shares >= (0.001 if np.count_nonzero(weights) == 1 else 0.02)
    return values[is_visible], shares[is_visible]


def _bin_edges(distributions: CaseDistributions, weights: Floats, atoms: Floats) -> Floats:
    """Lay the bins over the ``atoms``, and over nearly all of most cases' probability."""
    levels = np.broadcast_to([_CUT, 1 - _CUT], (distributions.n_cases, 2))
    lows, highs = distributions.quantile(levels).T
    limits = np.array([_low_quantile(lows, weights), -_low_quantile(-highs, weights), *atoms])
    limits = limits[np.isfinite(limits)]
    low, high = (limits.min(), limits.max()) if len(limits) else (0.0, 0.0)
    margin = 1e-6 * (high - low) or max(abs(high), 1.0)
    return np.linspace(low - margin, high + margin, _BINS + 1)


def _low_quantile(values: Floats, weights: Floats) -> float:
    """Find the weighted quantile `_OUTLYING_CASES` of the finite values; NaN if there are none."""
    kept = np.isfinite(values) & (weights > 0)
    if not kept.any():
        return np.nan
    return float(
        np.quantile(values[kept], _OUTLYING_CASES, weights=weights[kept], method="inverted_cdf")
    )


def _draw_atoms(ax: Axes, atoms: Floats, shares: Floats, tallest: float) -> None:
    """Draw the atoms. If they would dwarf the bins, give them a scale on the right."""
    shrink = min(tallest / shares.max(), 1.0)
    scaled = import_extra("matplotlib.transforms", "plot").Affine2D().scale(1, shrink)
    label = f"At single values: {shares.sum():.1%}"
    ax.plot(atoms, shares, "o", label=label, color="C3", transform=scaled + ax.transData)
    ax.vlines(atoms, 0, shrink * shares, color="C3")
    if shrink < 1:
        conversions = (lambda y: np.asarray(y) / shrink, lambda y: np.asarray(y) * shrink)
        right = ax.secondary_yaxis("right", functions=conversions)
        right.set_ylabel("Probability of a single value", color="C3")
        right.tick_params(colors="C3")
        ax.set_ylabel("Probability of an interval", color="C0")


def _draw_transitions(ax: Axes, table: pd.DataFrame) -> None:
    """Shade each pair of choices by its share, with the numbers if they fit, or else a key."""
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
