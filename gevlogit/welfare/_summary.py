"""The printed summary of a welfare analysis."""

from __future__ import annotations

import numpy as np
import pandas as pd

from gevlogit._tables import Summary, frame_table, normal_quantile

_FIGURES = {
    "mean": "Mean",
    "logsum": "Log-sum approximation",
    "total": "Total",
    "gain": "Share who gain",
    "lose": "Share who lose",
}


def summarise(
    title: str, overall: pd.Series, shares: pd.DataFrame, notes: list[str], alpha: float
) -> Summary:
    """Lay out one row of the population table, and the figures by alternative."""
    z = normal_quantile(alpha)
    figures = pd.DataFrame({"estimate": overall[list(_FIGURES)].to_numpy()}, _FIGURES.values())
    if "mean_se" in overall:
        figures["std err"] = [overall.get(f"{name}_se", np.nan) for name in _FIGURES]
        margin = z * figures["std err"]
        figures[f"[{alpha / 2:g}"] = figures["estimate"] - margin
        figures[f"{1 - alpha / 2:g}]"] = figures["estimate"] + margin
    return Summary([frame_table(figures, title), frame_table(shares, "By alternative")], notes)
