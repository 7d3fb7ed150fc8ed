"""A new table's weights and sizes are stated or kept, wherever the tables are held."""

import io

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


def test_the_fits_table_gives_a_pandas_table_its_markets_sizes(hold):
    model = gl.MNLogit.from_formula("n ~ p | 0", hold(MARKETS), **LONG, counts=True)
    fit, fewer = model.fit(), MARKETS[MARKETS["alt"] != "c"]
    expected = np.average(fit.predict(fewer), axis=0, weights=[100, 13])
    np.testing.assert_allclose(fit.shares(fewer).estimate, expected, rtol=1e-12)


FEWER = MARKETS[MARKETS["alt"] != "c"]


def fit_to(table, **options):
    return gl.MNLogit.from_formula("n ~ p | 0", table, **LONG, counts=True, **options).fit()


def assert_sizes(fit, table, sizes, hold=lambda table: table):
    expected = np.average(fit.predict(table), axis=0, weights=sizes)
    np.testing.assert_allclose(fit.shares(hold(table)).estimate, expected, rtol=1e-12)


@pytest.mark.parametrize("hold", [lambda table: table, lambda table: dd.from_pandas(table, 2)])
def test_a_small_edit_never_changes_what_a_table_means(hold):
    fit = fit_to(MARKETS)
    assert_sizes(fit, MARKETS.assign(n=[11, 2, 88, 2, 10, 1]), [101, 13], hold)
    assert_sizes(fit, FEWER, [100, 13], hold)
    edited, renamed = FEWER.assign(n=[11, 2, 2, 10]), FEWER.assign(case=FEWER["case"] + 2)
    for table in (edited, renamed, FEWER.drop(columns="n")):
        with pytest.raises(gl.DataError, match="in a column named 'n_choosers'"):
            fit.shares(hold(table))
        assert_sizes(fit, table.assign(n_choosers=[101, 101, 13, 13]), [101, 13], hold)
    # Counts that still add up to the size leave no doubt.
    assert_sizes(fit, FEWER.assign(n=[98, 2, 3, 10]), [100, 13], hold)


def test_without_the_fits_table_the_baseline_gives_the_sizes():
    fit, file = fit_to(MARKETS), io.BytesIO()
    fit.save(file, remove_data=True)
    bare = gl.load(io.BytesIO(file.getvalue()))
    with pytest.raises(gl.DataError, match="n_choosers"):
        bare.shares(FEWER)
    expected = fit.shares(FEWER).estimate - fit.shares().estimate
    np.testing.assert_allclose(bare.shares(FEWER, baseline=MARKETS).estimate, expected)
    new = MARKETS[MARKETS["alt"] == "a"].assign(alt="d", n=0)
    assert_sizes(bare, pd.concat([MARKETS, new]), [100, 13])


@pytest.mark.parametrize("role", ["freq_weights", "sample_weights"])
def test_an_average_needs_the_weights_and_an_answer_by_case_does_not(role):
    fit = fit_to(MARKETS.assign(w=[1, 1, 1, 5, 5, 5]), **{role: "w"})
    averages = [
        fit.shares,
        fit.evaluate,
        lambda table: fit.shares(dd.from_pandas(table, 2)),
        lambda table: fit.elasticities("p", table),
        lambda table: fit.get_margeff(data=table),
        lambda table: fit.share_curve("p", data=table, alternative="a"),
        lambda table: fit.welfare(FEWER, cost="p", data=table).population(),
    ]
    for average in averages:
        with pytest.raises(gl.DataError, match="weighted by 'w', which this table lacks"):
            average(MARKETS)
    assert_sizes(fit, MARKETS.assign(w=1), [100, 13])
    pd.testing.assert_frame_equal(fit.predict(MARKETS), fit.predict())
    each = [fit.elasticities("p", table, at="each").estimate for table in (MARKETS, None)]
    pd.testing.assert_frame_equal(*each)
    assert_sizes(fit, MARKETS[:2].drop(columns="n"), [1])


def test_tables_and_groups_that_do_not_match_are_named():
    fit = gl.MNLogit.from_formula("n ~ p | 0", MARKETS, **LONG, counts=True).fit()
    with pytest.raises(gl.DataError, match="ids as text"):
        fit.welfare(MARKETS.astype({"case": str}), cost="p")
    with pytest.raises(gl.DataError, match="takes one column"):
        fit.welfare(MARKETS, cost="p").population(["case", "alt", "p"])
