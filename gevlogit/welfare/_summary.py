"""The printed summary of a welfare analysis."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_FIGURES = {
    "mean": "Mean",
    "logsum": "Log-sum approximation",
    "total": "Total",
    "gain": "Share who gain",
    "lose": "Share who lose",
}


def summarise(
    title: str, overall: pd.Series, shares: pd.DataFrame, notes: Sequence[str], alpha: float
) -> Summary:
    """Lay out one row of the population table, and the figures by alternative."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    figures = pd.DataFrame({"estimate": overall[list(_FIGURES)].to_numpy()}, _FIGURES.values())
    if "mean_se" in overall:
        figures["std err"] = [overall.get(f"{name}_se", np.nan) for name in _FIGURES]
        margin = ndtri(1 - alpha / 2) * figures["std err"]
        figures[f"[{alpha / 2:g}"] = figures["estimate"] - margin
        figures[f"{1 - alpha / 2:g}]"] = figures["estimate"] + margin
    summary = Summary()
    summary.tables = [_table(figures, title), _table(shares, None)]
    summary.add_extra_txt([textwrap.fill(note, 78) for note in notes])
    return summary


def _table(frame: pd.DataFrame, title: str | None) -> SimpleTable:
    cells = [["" if np.isnan(x) else f"{x:.6g}" for x in row] for row in frame.to_numpy()]
    return SimpleTable(cells, list(frame.columns), list(map(str, frame.index)), title=title)
