"""The printed summary of a welfare analysis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import name_cases
from gevlogit._tables import Summary, frame_table, normal_quantile

_FIGURES = {
    "mean": "Mean",
    "logsum": "Log-sum approximation",
    "total": "Total",
    "gain": "Share who gain",
    "lose": "Share who lose",
}


@dataclass
class Overview:
    """What a summary says of the cases and their draws."""

    n_cases: int
    n_draws: int
    #: Why the mean over the draws need not exist, and the cases in which it diverges; or empty.
    doubt: str
    diverging: str

    @classmethod
    def of(cls, n_cases: int, n_draws: int, doubt: str, diverging: Sequence[Any]) -> Overview:
        return cls(n_cases, n_draws, doubt, name_cases(diverging) if len(diverging) else "")

    @property
    def cases(self) -> str:
        return f"{self.n_cases:,} case{'s' * (self.n_cases > 1)}"

    def notes(self, weight: float, tol: float) -> list[str]:
        notes = [
            f"Positive is a gain. {self.cases}, of total weight {weight:,.10g}; tolerance {tol:g}."
        ]
        if self.n_draws > 1:
            notes.append(
                f"Averaged over {self.n_draws:,} draws or classes of the coefficients. {self.doubt}"
            )
        if self.diverging:
            notes.append(f"The mean diverges in {self.diverging}.")
        return notes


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
