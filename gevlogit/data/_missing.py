"""The cases lost to missing values, and why they are missing where the pattern tells."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import first_few, name_cases, show, warn
from gevlogit._types import Bools, Ints
from gevlogit.data._response_coding import advice, recognise
from gevlogit.data._values import encode

_FEWEST_ROWS = 5


class Cause(NamedTuple):
    text: str
    #: The alternative on all of whose rows the column is blank, if that is the cause.
    label: Any = None


@dataclass
class Losses:
    """What reading left out or filled in. Those of several chunks add up."""

    n_dropped: int = 0
    examples: list[Any] = field(default_factory=list)
    columns: list[Any] = field(default_factory=list)
    n_blank: int = 0
    filled: list[Any] = field(default_factory=list)
    causes: list[Cause] = field(default_factory=list)

    def __add__(self, other: Losses) -> Losses:
        return Losses(
            self.n_dropped + other.n_dropped,
            (self.examples + other.examples)[:5],
            list(dict.fromkeys(self.columns + other.columns)),
            self.n_blank + other.n_blank,
            list(dict.fromkeys(self.filled + other.filled)),
            list(dict.fromkeys(self.causes + other.causes)),
        )

    def where(self) -> str:
        more = ", ..." if self.n_dropped > len(self.examples) else ""
        return f"missing values in {first_few(self.columns)} ({name_cases(self.examples)}{more})"

    def remedy(self, usual: str = "") -> str:
        """The likely causes, each with its remedy, or else the usual advice."""
        return " ".join(cause.text for cause in self.causes[:4]) or usual

    def report(self) -> list[str]:
        """Warn of the losses, and return notes on them that hold no case's id."""
        notes = []
        if self.n_dropped:
            cases = "1 case was" if self.n_dropped == 1 else f"{self.n_dropped:,} cases were"
            usual = "Fill the values in, or mark rows that are not on offer with available=."
            warn(
                f"{cases} dropped whole because of {self.where()}. {self.remedy(usual)}",
                ValueWarning,
            )
            note = f"{cases} dropped for missing values in {first_few(self.columns)}."
            notes.append(f"{note} {self.remedy()}".strip())
        if self.n_blank:
            notes.append(f"Empty rows of the table were skipped: {self.n_blank:,}.")
            warn(notes[-1], ValueWarning)
        if self.filled:
            notes.append(
                f"Blanks in {first_few(self.filled)} were filled from the case's other rows."
            )
        return notes


def lost_label(values: pd.Series) -> list[Cause]:
    text = (
        f"If {show(values.name)} had a label such as 'None' or 'NA', read_csv made it missing: "
        "read the file with keep_default_na=False, na_values=['']."
    )
    return [Cause(text)] if values.isna().any() else []


def unranked(values: pd.Series, case: Ints) -> list[Cause]:
    """A response in which only the ranked rows, or the best and the worst, are filled in."""
    if not pd.api.types.is_numeric_dtype(values.dtype):
        return []
    kind = recognise(case, values.to_numpy(dtype=float, na_value=np.nan))
    if kind not in ("ranks", "ranks from 0", "best-worst"):
        return []
    return [Cause(str(advice(kind, str(values.name), counted=False)))]


def blank_alternatives(
    values: pd.Series, gaps: Bools, alt: pd.Series, n_cases: int, is_group: bool
) -> list[Cause]:
    codes, labels = encode(alt)
    rows, blank = (np.bincount(c + 1, minlength=len(labels) + 1)[1:] for c in (codes, codes[gaps]))
    whole = (blank == rows) & (rows >= min(_FEWEST_ROWS, n_cases)) & ~gaps.all()
    filled = [label for label, count in zip(labels, rows - blank, strict=True) if count]
    others = ", ".join(map(repr, filled[:6])) + ", ..." * (len(filled) > 6)

    def remedy(label: Any) -> str:
        if is_group:
            return "Give it a nest or position there."
        return (
            f"If {show(label)} is choosing nothing, pass outside={label!r}. If the column does not "
            f"apply to it, write only({values.name}, {others}) in the formula."
        )

    return [
        Cause(
            f"{show(values.name)} is blank on every row of {show(labels[k])}, so every case that "
            f"offers {show(labels[k])} is lost. {remedy(labels[k])}",
            labels[k],
        )
        for k in np.flatnonzero(whole)[:3]
    ]
