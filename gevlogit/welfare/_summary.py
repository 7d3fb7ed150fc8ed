"""The printed summary of a welfare analysis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import name_cases
from gevlogit._findings import Note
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
    #: The cases in which the mean diverges; or empty.
    diverging: str
    #: In a result that an older release saved, why its mean need not exist.
    doubt: str = ""

    @classmethod
    def of(cls, n_cases: int, n_draws: int, diverging: Sequence[Any], doubt: str = "") -> Overview:
        return cls(n_cases, n_draws, name_cases(diverging) if len(diverging) else "", doubt)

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
    title: str, overall: pd.Series, shares: pd.DataFrame, notes: list[Note], alpha: float
) -> Summary:
    """Lay out one row of the population table, and the figures by alternative."""
    z = normal_quantile(alpha)
    figures = pd.DataFrame({"estimate": overall[list(_FIGURES)].to_numpy()}, _FIGURES.values())
    if "mean_se" in overall:
        figures["std err"] = [overall.get(f"{name}_se", np.nan) for name in _FIGURES]
        margin = z * figures["std err"]
        figures[f"[{alpha / 2:g}"] = figures["estimate"] - margin
        figures[f"{1 - alpha / 2:g}]"] = figures["estimate"] + margin
        figures.iloc[-2:, -2:] = figures.iloc[-2:, -2:].clip(0.0, 1.0)
    return Summary([frame_table(figures, title), frame_table(shares, "By alternative")], notes)
