"""Simulated data sets, whose true parameters are known: a conjoint survey, and wages by sector."""

from __future__ import annotations

import numpy as np
import pandas as pd

from gevlogit._errors import check_whole_number
from gevlogit._types import Seed

_BRANDS = ("ash", "elm", "oak")
_ATTRIBUTES = {"brand": _BRANDS, "price": (40, 60, 80, 100, 120), "battery": (10, 20, 30)}
_CONCEPTS = ("A", "B", "C", "none")
#: Rows: the two classes. Columns: elm, oak, price, battery, choosing nothing.
_CLASS_COEFFICIENTS = np.array([[0.2, 0.3, -0.04, 0.04, -1.8], [0.6, 1.6, -0.015, 0.06, 0.5]])


def simulate_conjoint(n: int = 400, *, tasks: int = 8, seed: Seed = 0) -> pd.DataFrame:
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
    check_whole_number("n", n, 1)
    check_whole_number("tasks", tasks, 1)
    rng = np.random.default_rng(seed)
    ids = [range(1, n + 1), range(1, tasks + 1), _CONCEPTS]
    table = pd.MultiIndex.from_product(ids, names=["resp", "task", "concept"]).to_frame(index=False)
    respondent, is_product = table["resp"] - 1, table["concept"] != "none"

    age = rng.integers(18, 71, n)
    in_second_class = rng.random(n) < 1 / (1 + np.exp(0.5 - 0.04 * (age - 40)))
    for name, levels in _ATTRIBUTES.items():
        table[name] = pd.Series(rng.choice(levels, len(table))).where(is_product)

    brands = [table["brand"] == brand for brand in _BRANDS[1:]]
    x = np.column_stack([*brands, table[["price", "battery"]].fillna(0), ~is_product])
    coefficients = _CLASS_COEFFICIENTS[in_second_class[respondent].astype(int)]
    utility = (x * coefficients).sum(axis=1) + rng.gumbel(size=len(table))
    best_first = (-utility).reshape(-1, len(_CONCEPTS)).argsort(axis=1)
    rank = 1 + best_first.argsort(axis=1).ravel()
    return table.assign(choice=(rank == 1).astype(int), rank=rank, age=age[respondent])


_SECTORS = ("home", "private", "public", "self")
_REGIONS = 60

#: Rows: constant, educ − 12, age − 40, kids, unearned, parent in public, parent self-employed.
_UTILITY = np.array(
    [
        [0.0, 1.8, 0.3, 0.0],
        [0.0, 0.10, 0.40, 0.05],
        [0.0, -0.01, 0.02, 0.02],
        [0.0, -0.7, -0.1, -0.4],
        [0.0, -0.5, -0.5, 0.2],
        [0.0, -0.3, 1.6, 0.0],
        [0.0, -0.3, 0.0, 1.8],
    ]
)
#: Rows: constant, educ, age. Columns: the three sectors that pay.
_WAGE = np.array([[1.0, 1.3, 1.2], [0.10, 0.07, 0.08], [0.010, 0.012, 0.008]])
#: What each sector's shock adds to each log wage.
_LOADINGS = np.array([[0.0, 0.0, 0.0], [0.20, -0.10, 0.05], [0.0, 0.30, 0.0], [0.05, 0.0, 0.30]])
#: The standard deviation of the rest of the log wage.
_NOISE = 0.25


def simulate_occupations(n: int = 5000, *, seed: Seed = 0, potential: bool = False) -> pd.DataFrame:
    """Simulated people who choose a sector by a multinomial logit and earn a wage there.

    ``ln wage_s = a_s + b_s educ + c_s age + Σ_j r_js (ε_j − γ) + ν``, where ε are the shocks of the
    choice. The returns to education b are 0.10 (private), 0.07 (public) and 0.08 (self).

    Parameters
    ----------
    n : int
        The number of people.
    seed : int or Generator
    potential : bool
        Add ``wage_private``, ``wage_public`` and ``wage_self``: what each person would earn in each
        sector, which real data never show.

    Returns
    -------
    DataFrame
        One row per person: ``sector`` (home, private, public, self), ``wage`` (missing at home),
        ``educ`` and ``age`` (years). ``kids``, ``unearned`` (income) and ``parent`` (a parent's
        sector) move the choice and not the wage. ``region`` moves neither.

    Examples
    --------
    >>> import gevlogit as gl
    >>> list(gl.datasets.simulate_occupations(100).columns)
    ['sector', 'wage', 'educ', 'age', 'kids', 'unearned', 'parent', 'region']
    """
    check_whole_number("n", n, 1)
    rng, sectors = np.random.default_rng(seed), np.array(_SECTORS)
    educ = 8 + rng.binomial(12, 0.42, n)
    age = rng.integers(22, 61, n)
    kids = rng.binomial(4, 0.3, n)
    unearned = rng.gamma(1.0, 1.0, n).round(2)
    parent = rng.choice(sectors[1:], n, p=[0.5, 0.25, 0.25])

    traits = [np.ones(n), educ - 12, age - 40, kids, unearned, parent == "public", parent == "self"]
    shocks = rng.gumbel(size=(n, len(sectors))) - np.euler_gamma
    chosen = (np.column_stack(traits) @ _UTILITY + shocks).argmax(axis=1)

    mean_log_wages = np.column_stack([np.ones(n), educ, age]) @ _WAGE
    noise = _NOISE * rng.normal(size=mean_log_wages.shape)
    wages = np.exp(mean_log_wages + shocks @ _LOADINGS + noise).round(2)
    people = {
        "sector": sectors[chosen],
        "wage": np.where(chosen > 0, wages[np.arange(n), chosen - 1], np.nan),
        "educ": educ,
        "age": age,
        "kids": kids,
        "unearned": unearned,
        "parent": parent,
        "region": rng.integers(1, _REGIONS + 1, n),
    }
    if potential:
        for sector, sector_wages in zip(_SECTORS[1:], wages.T, strict=True):
            people[f"wage_{sector}"] = sector_wages
    return pd.DataFrame(people)
