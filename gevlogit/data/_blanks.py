"""Why a column is blank, where the pattern of the blanks tells."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gevlogit._errors import show
from gevlogit._types import Bools, Ints
from gevlogit.data._codes import advice, recognise
from gevlogit.data._values import encode, is_text

_FEWEST_ROWS = 5


class Cause(NamedTuple):
    text: str
    #: The alternative on all of whose rows the column is blank, if that is the cause.
    label: Any = None


def holds_labels(values: pd.Series) -> bool:
    return is_text(values) or isinstance(values.dtype, pd.CategoricalDtype)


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
    found = advice(kind, str(values.name), None, counted=False)
    return [Cause(f"{found} First fill its blanks with {99 if kind == 'ranks from 0' else 0}.")]


def blank_alternatives(
    values: pd.Series, gaps: Bools, alt: pd.Series, n_cases: int, is_group: bool
) -> list[Cause]:
    codes, labels = encode(alt)
    rows, blank = (np.bincount(c + 1, minlength=len(labels) + 1)[1:] for c in (codes, codes[gaps]))
    whole = (blank == rows) & (rows >= min(_FEWEST_ROWS, n_cases)) & ~gaps.all()
    if is_group:
        remedy = "Give it a nest or position there."
    elif holds_labels(values):
        remedy = "If it does not apply there, fill in the first of its levels."
    else:
        remedy = "If it does not apply there, fill it with 0 (or 1, if its logarithm is used)."
    return [
        Cause(
            f"{show(values.name)} is blank on every row of {show(labels[k])}, so every case that "
            f"offers {show(labels[k])} is lost. {remedy}",
            labels[k],
        )
        for k in np.flatnonzero(whole)[:3]
    ]
