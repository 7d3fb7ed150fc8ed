"""A simulated conjoint study, as a survey tool exports it."""

from functools import cache

import numpy as np
import pandas as pd

IDS = {"case": ["resp", "task"], "alt": "concept"}


@cache
def _conjoint(n_people, n_tasks):
    rng = np.random.default_rng(4)
    keys = [range(1, n_people + 1), range(1, n_tasks + 1), ["A", "B", "C", "none"]]
    table = pd.MultiIndex.from_product(keys, names=["resp", "task", "concept"]).to_frame(False)
    size, buy = len(table), table["concept"] != "none"
    table["brand"] = pd.Series(rng.choice(["ash", "elm", "oak"], size)).where(buy)
    table["price"] = pd.Series(rng.uniform(1, 5, size)).where(buy)
    table["size"] = pd.Series(rng.uniform(1, 3, size)).where(buy)
    table["age"] = rng.normal(size=n_people)[table["resp"] - 1]
    worth = table["brand"].map({"ash": 0, "elm": 0.5, "oak": 1}) + table["size"]
    utility = (worth - 0.8 * table["price"]).fillna(0.6 + 0.4 * table["age"]) + rng.gumbel(
        size=size
    )
    table["rank"] = utility.groupby([table["resp"], table["task"]]).rank(ascending=False)
    return table.assign(choice=1 * (table["rank"] == 1), worst=1 * (table["rank"] == 4))


def conjoint(n_people=60, n_tasks=5):
    return _conjoint(n_people, n_tasks).copy()


def by_hand(table):
    """With one id, markers, and zeros for the opt-out."""
    made = table.assign(
        id=table["resp"] * 100 + table["task"], opt_out=1.0 * (table["concept"] == "none")
    )
    made = made.assign(**{name: 1.0 * (table["brand"] == name) for name in ("ash", "elm", "oak")})
    return made.fillna({"price": 0, "size": 0})
