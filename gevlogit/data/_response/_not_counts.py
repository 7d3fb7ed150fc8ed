"""Ranks and shares, which are refused as counts of choosers."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from gevlogit._errors import DataError
from gevlogit._types import Floats, Ints

#: In fewer cases, counts could run 1, 2, ... by chance.
_FEWEST_RANKINGS = 5
#: How far rounded shares may add up from the whole.
MOST_ROUNDING = 0.025


def count_patterns(case: Ints, values: Floats) -> Counter[Any]:
    """Count the cases and values that follow each pattern. The counts of chunks add up."""
    valid = np.isfinite(values) & (values >= 0)
    case, values = case[valid], values[valid]
    totals = np.bincount(case, values)
    ones, twos = (np.bincount(case, values == rank) for rank in (1, 2))
    is_whole = (totals <= 1 + MOST_ROUNDING) | (np.abs(totals / 100 - 1) <= MOST_ROUNDING)
    return Counter(
        cases=len(totals),
        ranked=int(((ones == 1) & ((twos > 0) | (totals == 1))).sum()),
        with_second=int((twos > 0).sum()),
        add_to_whole=int(is_whole.sum()),
        fractions=int((np.abs(values - values.round()) > 1e-9).sum()),
    )


def refuse_other_codings(patterns: Counter[Any], name: str, long: bool) -> None:
    """Refuse a response that `count_patterns` shows to be shares or ranks in every case."""
    if patterns["fractions"] and patterns["add_to_whole"] == patterns["cases"]:
        what = "fractions that add up to 100, or to at most 1, as shares do"
        remedy = "Pass shares=True to from_formula, after dividing percentages by 100."
    elif patterns["ranked"] == patterns["cases"] and patterns["with_second"] >= _FEWEST_RANKINGS:
        what = "1, 2, ... in each case, as ranks do"
        remedy = (
            "Give the best row 1, make any unranked row blank (NaN), and pass ranks=True"
            f"{'' if long else ' with a long table from gl.wide_to_long'}."
        )
    else:
        return
    raise DataError(
        f"The response {name} is read as counts of choosers, but holds {what}. {remedy} If they "
        "really are counts, pass counts='as_given' to from_formula."
    )
