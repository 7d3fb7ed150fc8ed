"""Ranks, ratings and shares, which are refused as counts of choosers."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from gevlogit._errors import DataError
from gevlogit._types import Bools, Floats, Ints

#: The share of the cases that must follow a pattern. It leaves room for slips in a table.
_NEARLY_ALL = 0.9
#: In fewer cases, or fewer values, counts could follow a pattern by chance.
_FEWEST_RANKINGS = 5
_FEWEST_RATINGS = 100
#: How far rounded shares may add up from the whole.
MOST_ROUNDING = 0.025
_RATING_SCALES = (5, 7, 10)
#: Counts thin out towards their largest value, and so have it less often than this.
_SHARE_OF_TOP_RATINGS = 0.03


def _run_from_one(case: Ints, values: Floats, n_cases: int) -> tuple[Bools, Ints]:
    """Find the cases whose positive values run 1, 2, ..., and count each case's.

    After the second, values may be tied, or be one code for the unranked.
    """
    case, values = case[values > 0], values[values > 0]
    order = np.lexsort((values, case))
    case, values = case[order], values[order]
    sizes = np.bincount(case, minlength=n_cases)
    ends = np.cumsum(sizes)
    place = np.arange(len(case)) - (ends - sizes)[case] + 1
    tied = (values == np.roll(values, 1)) | (values == values[ends[case] - 1])
    faults = np.bincount(case, (values != place) & ~(tied & (place > 2)), n_cases)
    return (faults == 0) & (sizes > 0), sizes


def count_patterns(case: Ints, values: Floats) -> Counter[Any]:
    """Count the cases and values that follow each pattern. The counts of chunks add up."""
    valid = np.isfinite(values) & (values >= 0)
    case, values = case[valid], values[valid]
    totals = np.bincount(case, values)
    # Sorting is slow, and a ranking holds a single 1, with a 2 unless it holds nothing else.
    ones, twos = (np.bincount(case, values == rank) for rank in (1, 2))
    possible = ((ones == 1) & ((twos > 0) | (totals == 1)))[case]
    ranked, sizes = _run_from_one(case[possible], values[possible], len(totals))
    is_whole = (totals <= 1 + MOST_ROUNDING) | (np.abs(totals / 100 - 1) <= MOST_ROUNDING)
    patterns: Counter[Any] = Counter(
        cases=len(totals),
        ranked=int(ranked.sum()),
        ranked_two=int((ranked & (sizes > 1)).sum()),
        add_to_whole=int(is_whole.sum()),
        values=len(values),
        fractions=int((np.abs(values - values.round()) > 1e-9).sum()),
    )
    if len(values) and values.min() >= 1 and values.max() <= max(_RATING_SCALES):
        for name, numbers in (("rating", values), ("total", totals)):
            levels, counts = np.unique(numbers, return_counts=True)
            patterns.update({(name, v): n for v, n in zip(levels, counts.tolist(), strict=True)})
    return patterns


def _are_ratings(patterns: Counter[Any]) -> bool:
    # Cases that all add up to one number are groups of that size.
    n_totals = sum(isinstance(key, tuple) and key[0] == "total" for key in patterns)
    if patterns["values"] < _FEWEST_RATINGS or n_totals < 2:
        return False
    for top in _RATING_SCALES:
        counts = [patterns["rating", value] for value in range(1, top + 1)]
        if all(counts) and sum(counts) == patterns["values"]:
            return counts[-1] > _SHARE_OF_TOP_RATINGS * patterns["values"]
    return False


def refuse_other_codings(patterns: Counter[Any], name: str, long: bool) -> None:
    """Refuse a response that `count_patterns` shows to be shares, ranks or ratings."""
    n_cases = patterns["cases"]
    if patterns["fractions"] and patterns["add_to_whole"] >= _NEARLY_ALL * n_cases:
        what = "fractions that add up to 100, or to at most 1, as shares do"
        remedy = "Pass shares=True to from_formula, after dividing percentages by 100."
        if long:
            remedy += " If the rest chose nothing, add outside='none'."
    elif (
        n_cases >= _FEWEST_RANKINGS
        and patterns["ranked"] >= _NEARLY_ALL * n_cases
        and patterns["ranked_two"] >= n_cases / 2
    ):
        what = "1, 2, ... in each case, as ranks do"
        remedy = (
            "Give the best row 1, make any unranked row blank (NaN), and pass ranks=True"
            f"{'' if long else ' with a long table from gl.wide_to_long'}."
        )
    elif _are_ratings(patterns):
        what = "every value on a scale from 1, and never 0, as ratings do"
        remedy = "To fit ratings, mark each case's best alternative with 1 and the others with 0."
    else:
        return
    raise DataError(
        f"The response {name} is read as counts of choosers, but holds {what}. {remedy} If they "
        "really are counts, pass counts='as_given' to from_formula."
    )
