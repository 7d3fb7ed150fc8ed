"""Responses that are numbers but neither marks nor counts: ranks, shares and the like."""

from __future__ import annotations

import numpy as np

from gevlogit._types import Floats, Ints

#: The cases that are looked at, and the fewest in which counts do not match a pattern by chance.
ENOUGH_CASES, FEWEST_CASES = 2_000, 5
_MOST = 0.9
_ROUNDING = 0.025
_RATING_SCALES = (5, 7, 10)


def _are_ranks(case: Ints, values: Floats, n_cases: int) -> bool:
    """Whether cases run 1, 2, ..., perhaps with ties, and with 0 or one code for the unranked."""
    case, values = case[values > 0], values[values > 0]
    order = np.lexsort((values, case))
    case, values = case[order], values[order]
    sizes = np.bincount(case, minlength=n_cases)
    ends = np.cumsum(sizes)
    place = np.arange(len(case)) - (ends - sizes)[case] + 1
    tied = (values == np.roll(values, 1)) | (values == values[ends[case] - 1])
    faults = np.bincount(case, (values != place) & ~(tied & (place > 2)), n_cases)
    ranked = (faults == 0) & (sizes > 0)
    return bool(ranked.mean() >= _MOST and (ranked & (sizes > 1)).mean() >= 0.5)


def recognise(case: Ints, values: Floats) -> str | None:
    """What the numbers of the first cases look like; None if they may well be counts."""
    kept = (case < ENOUGH_CASES) & np.isfinite(values)
    if not kept.any():
        return None
    case, values = np.unique(case[kept], return_inverse=True)[1], values[kept]
    n_cases, totals = int(case.max()) + 1, np.bincount(case, values)

    def once(code: int) -> bool:
        return bool((np.bincount(case, values == code) == 1).mean() >= _MOST)

    if values.min() < 0:
        return "best-worst" if np.isin(values, (-1, 0, 1)).all() and once(1) else "scores"
    if (np.abs(values - values.round()) > 1e-9).any():
        if any((np.abs(totals / whole - 1) <= _ROUNDING).mean() >= _MOST for whole in (1, 100)):
            return "shares"
        return "some shares" if totals.max() <= 1 + _ROUNDING else "fractions"
    if _are_ranks(case, values, n_cases):
        return "ranks from 0" if once(0) else "ranks"
    levels, top = np.unique(values), values.max()
    if len(values) >= 100 and len(levels) == len(values) and top - levels[0] < 1.1 * len(values):
        return "id"
    # Counts thin out towards their largest value, and small ones include zeros.
    on_scale = top in _RATING_SCALES and levels[0] == 1 and len(levels) == top
    if on_scale and len(values) >= 100 and (values == top).mean() > 0.03 and np.ptp(totals):
        return "ratings"
    return None


def advice(kind: str | None, name: str, counted: bool, long: bool = True) -> str | None:
    """What such a response is, and how to fit it. ``counted`` if it is being read as counts."""
    instead = " in place of counts=True" * (counted and long)
    ranks = (
        f"pass ranks=True{instead}, with any unranked row blank"
        if long
        else "reshape the table with gl.wide_to_long, and pass ranks=True"
    )
    errors = (
        "As counts they stand for a number of choosers, so the usual standard errors and tests, "
        "HC0 included, are wrong."
    )
    texts = {
        "ranks": f"ranks, which are not counts. If 1 is the best, {ranks}.",
        "ranks from 0": "ranks, which are not counts. If 0 means unranked, make it blank (NaN), "
        f"and if 0 is the best add 1. Then {ranks}.",
        "best-worst": f"best-worst codes, which are not counts. Make the response I({name} == 1), "
        f"and pass as worst= a column that holds {name} == -1{instead}.",
        "shares": f"shares of each case. {errors} Pass shares=True{instead}, after dividing "
        "percentages by 100.",
        "some shares": f"shares that add up to less than one. {errors} Pass shares=True{instead}, "
        + ("with outside='none' for the rest." if long else "and add a column for the rest."),
        "ratings": "ratings, which are not counts of choosers. Mark each case's best alternative "
        "with 1 and the others with 0, or model the ratings with statsmodels' OrderedModel.",
        "id": "an id, with another number on every row. Name the column that marks the choices.",
    }
    return f"The response {name} looks like {texts[kind]}" if kind in texts else None
