"""A weighted table whose early cases are unlike the rest, as its partitions would then be."""

from functools import cache

import numpy as np
import pandas as pd
from pandas.testing import assert_frame_equal

from tests.support import build, clean_table, recorded


@cache
def before():
    table = clean_table()[:600]
    case = table["case"]
    region = pd.Categorical(np.where(case < 50, "south", "north"), ["west", "south", "north"])
    return table.assign(
        region=region, times=1 + case % 3, other=1.0 * (case > 60), income=4 + case % 5
    )


@cache
def after():
    """Only in the last cases does a get better and dearer, so that the sign is in doubt."""
    table = before()
    first, late = table["alt"] == "a", table["case"] >= 100
    table = table.assign(price=table["price"] + first, x=table["x"] + 1.7 * (first & late))
    return table[(table["alt"] != "b") | (table["case"] % 2 == 0)]


@cache
def fitted(kind, formula="choice ~ x + price | z", **options):
    options = {name: dict(value) for name, value in options.items()}
    with recorded():
        return build(kind, before(), formula, freq_weights="times", **options).fit(rum=True)


def assert_same_population(got, expected, rtol=1e-8):
    assert_frame_equal(got.population(), expected.population(), rtol=rtol)
    assert str(got.summary()) == str(expected.summary())
    assert repr(got) == repr(expected)
