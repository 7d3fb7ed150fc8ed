"""A market keeps its size wherever the fit's table and the new one are held."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import gevlogit as gl
from tests.support import LONG

MARKETS = pd.DataFrame(
    {
        "case": [1] * 3 + [2] * 3,
        "alt": [*"abc"] * 2,
        "p": [1, 3, 0.5, 3, 1, 5],
        "n": [10, 2, 88, 2, 10, 1],
    }
)


def test_a_dask_fit_gives_a_pandas_table_its_markets_sizes():
    model = gl.MNLogit.from_formula("n ~ p | 0", dd.from_pandas(MARKETS, 2), **LONG, counts=True)
    fit, fewer = model.fit(), MARKETS[MARKETS["alt"] != "c"]
    expected = np.average(fit.predict(fewer), axis=0, weights=[100, 13])
    np.testing.assert_allclose(fit.shares(fewer).estimate, expected, rtol=1e-12)


def test_tables_and_groups_that_do_not_match_are_named():
    fit = gl.MNLogit.from_formula("n ~ p | 0", MARKETS, **LONG, counts=True).fit()
    with pytest.raises(gl.DataError, match="ids as text"):
        fit.welfare(MARKETS.astype({"case": str}), cost="p")
    with pytest.raises(gl.DataError, match="takes one column"):
        fit.welfare(MARKETS, cost="p").population(["case", "alt", "p"])
