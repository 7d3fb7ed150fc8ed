"""Simulated occupations and wages, in which people sort on what raises their wage."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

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
_NOISE = 0.25


def simulate_occupations(n: int = 5000, *, seed: Any = 0, potential: bool = False) -> pd.DataFrame:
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
    if not isinstance(n, numbers.Integral) or n < 1:
        raise ValueError(f"n must be a whole number of at least 1, not {n!r}.")
    rng, sectors = np.random.default_rng(seed), np.array(_SECTORS)
    educ, age = 8 + rng.binomial(12, 0.42, n), rng.integers(22, 61, n)
    kids, unearned = rng.binomial(4, 0.3, n), rng.gamma(1.0, 1.0, n).round(2)
    parent = rng.choice(sectors[1:], n, p=[0.5, 0.25, 0.25])
    traits = [np.ones(n), educ - 12, age - 40, kids, unearned, parent == "public", parent == "self"]
    shocks = rng.gumbel(size=(n, len(sectors))) - np.euler_gamma
    chosen = (np.column_stack(traits) @ _UTILITY + shocks).argmax(axis=1)
    sure = np.column_stack([np.ones(n), educ, age]) @ _WAGE
    wages = np.exp(sure + shocks @ _LOADINGS + _NOISE * rng.normal(size=sure.shape)).round(2)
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
        people.update(
            {f"wage_{name}": own for name, own in zip(_SECTORS[1:], wages.T, strict=True)}
        )
    return pd.DataFrame(people)
