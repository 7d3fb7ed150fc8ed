"""A simulated conjoint survey with an opt-out, laid out as survey tools export one."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

_BRANDS, _PRICES, _HOURS = ("ash", "elm", "oak"), (40, 60, 80, 100, 120), (10, 20, 30)
_CONCEPTS = ("A", "B", "C", "none")
#: Rows: the two classes. Columns: elm, oak, price, battery, choosing nothing.
_TASTES = np.array([[0.2, 0.3, -0.04, 0.04, -1.8], [0.6, 1.6, -0.015, 0.06, 0.5]])


def simulate_conjoint(n: int = 400, *, tasks: int = 8, seed: Any = 0) -> pd.DataFrame:
    """Simulated respondents who choose among three pairs of headphones, or none of them.

    Each belongs to one of two classes with their own coefficients, and chooses by a multinomial
    logit. The first class minds the price. The second minds the brand, and has the probability
    ``1 / (1 + exp(0.5 − 0.04 (age − 40)))``.

    Parameters
    ----------
    n : int
        The number of respondents.
    tasks : int
        The choices that each makes.
    seed : int or Generator

    Returns
    -------
    DataFrame
        A row for each respondent ``resp``, ``task`` and ``concept`` (A, B, C or none). ``brand``,
        ``price`` (dollars) and ``battery`` (hours) are blank for none. ``choice`` marks the chosen
        row, and ``rank`` orders all four. ``age`` is the respondent's.

    Examples
    --------
    >>> import gevlogit as gl
    >>> gl.datasets.simulate_conjoint(100).shape
    (3200, 9)
    """
    for name, count in (("n", n), ("tasks", tasks)):
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ValueError(f"{name} must be a whole number of at least 1, not {count!r}.")
    rng, keys = np.random.default_rng(seed), [range(1, n + 1), range(1, tasks + 1), _CONCEPTS]
    table = pd.MultiIndex.from_product(keys, names=["resp", "task", "concept"]).to_frame(False)
    age, person, buy = rng.integers(18, 71, n), table["resp"] - 1, table["concept"] != "none"
    second = rng.random(n) < 1 / (1 + np.exp(0.5 - 0.04 * (age - 40)))
    for name, levels in (("brand", _BRANDS), ("price", _PRICES), ("battery", _HOURS)):
        table[name] = pd.Series(rng.choice(levels, len(table))).where(buy)
    brands = [table["brand"] == brand for brand in _BRANDS[1:]]
    x = np.column_stack([*brands, table[["price", "battery"]].fillna(0), ~buy])
    utility = (x * _TASTES[1 * second[person]]).sum(axis=1) + rng.gumbel(size=len(table))
    rank = 1 + (-utility).reshape(-1, len(_CONCEPTS)).argsort(axis=1).argsort(axis=1).ravel()
    return table.assign(choice=1 * (rank == 1), rank=rank, age=age[person])
