"""What a formula learns under frequencies and counts is what the expanded table teaches."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gevlogit as gl
from gevlogit.data._formula._transforms import weighted_quantiles
from tests.support import LONG, assert_same_fit, clean_table, recorded


class Halved:
    def __init__(self):
        self.seen = []

    def memorize_chunk(self, x):
        self.seen.extend(x)

    def memorize_finish(self):
        self.middle = np.median(self.seen)

    def transform(self, x):
        return np.maximum(x, self.middle)


NAMES = {"halved": patsy.stateful_transform(Halved)}
FORMULAS = [
    "choice ~ standardize(x, ddof=1) + center(center(w) ** 2):price | standardize(z)",
    "choice ~ bs(x, df=5) + cr(w, df=3, constraints='center') | bs(z, df=2, degree=1)",
    "choice ~ cc(price, df=3, constraints='center') + halved(x) | halved(z)",
    "choice ~ te(cr(x, df=3), cr(w, df=3), constraints='center') | 0",
]


def fit(formula, table, **options):
    return gl.MNLogit.from_formula(formula, table, **LONG, eval_env=NAMES, **options).fit()


def weighted():
    """The cases with the largest values have no weight."""
    table = clean_table()[:750]
    f = np.random.default_rng(0).integers(0, 4, 150) + 3 * (table["z"][::5].to_numpy() > 0.5)
    f[table["case"][table[["x", "w", "z", "price"]].idxmax()]] = 0
    f[:30] = 0
    return table.assign(f=np.repeat(f, 5))


def expanded(table):
    long = table.loc[table.index.repeat(table["f"])]
    return long.assign(case=long["case"] * 100 + long.groupby(level=0).cumcount())


@pytest.mark.parametrize("formula", FORMULAS)
def test_frequencies(formula):
    table = weighted()
    got, expected = fit(formula, table, freq_weights="f"), fit(formula, expanded(table))
    assert_same_fit(got, expected)
    assert_allclose(got.params, expected.params, atol=1e-6)
    assert_allclose(got.predict().sum(axis=1), 1)


def test_frequencies_across_partitions():
    formula = "choice ~ bs(x, df=4) + cr(w, df=3, constraints='center') + halved(price) | center(z)"
    lazy = dd.from_pandas(weighted(), npartitions=5)
    got = fit(formula, lazy, freq_weights="f")
    assert_allclose(got.params, fit(formula, expanded(weighted())).params, atol=1e-6)


@pytest.mark.parametrize("formula", FORMULAS[:3])
def test_counts_and_closed_rows(formula):
    table = clean_table()[:400]
    rng = np.random.default_rng(1)
    n = table["choice"] * 2 + rng.poisson(np.exp(table["z"]) / 2)
    table = table.assign(choice=n, on=(n > 0) | (rng.random(400) < 0.7))
    offered = table[table["on"]]
    picks = offered.loc[offered.index.repeat(offered["choice"]), ["case", "alt"]]
    picks = picks.rename(columns={"alt": "pick"}).assign(person=np.arange(len(picks)))
    people = picks.merge(offered).assign(choice=lambda t: t["pick"], case=lambda t: t["person"])
    table.loc[~table["on"], ["x", "w", "price"]] = 99.0
    table.loc[~table["on"], "choice"] = -1
    with recorded():
        got, expected = fit(formula, table, counts=True, available="on"), fit(formula, people)
    assert_allclose(got.params, expected.params, atol=1e-6)


def test_counts_in_columns():
    rng = np.random.default_rng(0)
    groups = pd.DataFrame({"x": rng.normal(size=40), "yes": rng.integers(1, 30, 40), "no": 5})
    got = gl.MNLogit.from_formula("yes + no ~ standardize(x)", groups).fit()
    people = groups["x"].repeat(groups["yes"] + groups["no"])
    groups["s"] = (groups["x"] - people.mean()) / people.std(ddof=0)
    assert_allclose(got.params, gl.MNLogit.from_formula("yes + no ~ s", groups).fit().params)


def test_a_count_left_blank_where_it_is_not_on_offer():
    rng = np.random.default_rng(0)
    groups = pd.DataFrame(rng.integers(1, 30, (40, 3)), columns=list("abc"))
    groups["x"] = rng.normal(size=40)
    groups["on"] = groups["x"] < 0.3
    groups["c"] = groups["c"].where(groups["on"])
    groups["s"] = groups["x"] - np.average(groups["x"], weights=groups[list("abc")].sum(axis=1))
    got, expected = (
        gl.MNLogit.from_formula(f"a + b + c ~ {term}", groups, available={"c": "on"}).fit()
        for term in ("center(x)", "s")
    )
    assert_allclose(got.params, expected.params, rtol=1e-6)


def test_sample_weights_teach_nothing():
    table = weighted()
    by_hand = table.assign(s=(table["x"] - table["x"].mean()) / table["x"].std(ddof=0))
    got = fit("choice ~ standardize(x)", table.assign(f=table["f"] * 1000), sample_weights="f")
    assert_allclose(got.params, fit("choice ~ s", by_hand, sample_weights="f").params, atol=1e-7)


def test_a_level_that_only_weightless_cases_hold():
    table = weighted()
    table["g"] = np.where(table["case"] < 3, "a", np.where(table["z"] > 0, "b", "c"))
    with pytest.warns(UserWarning, match="zero weight have the level 'a' of g"):
        got = fit("choice ~ x | g", table, freq_weights="f")
    expected = fit("choice ~ x | g", expanded(table))
    pd.testing.assert_series_equal(got.params, expected.params, atol=1e-6)
    assert_allclose(got.get_margeff().margeff, expected.get_margeff().margeff, atol=1e-6)
    for new in (table.assign(f=1), table.drop(columns="f")):
        with pytest.raises(gl.DataError, match="has the level 'a'"):
            got.predict(new)


def test_a_transform_of_ones_own_needs_whole_frequencies():
    table = weighted().assign(f=lambda t: t["f"] / 7)
    with pytest.raises(gl.DataError, match=r"halved\(x\).*must be whole.*as a column"):
        fit("choice ~ halved(x)", table, freq_weights="f")
    table["v"] = np.maximum(table["x"], expanded(weighted())["x"].median())
    expected = fit("choice ~ halved(x)", weighted(), freq_weights="f")
    assert_allclose(fit("choice ~ v", table, freq_weights="f").params, expected.params, atol=1e-6)


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(-5, 5), st.integers(1, 9)), min_size=1, max_size=12))
def test_quantiles_are_those_of_the_repeated_values(pairs):
    x, weights = np.array(pairs).T
    shares = np.linspace(0, 1, 8)[1:-1]
    expected = np.quantile(np.repeat(x, weights), shares)
    assert_allclose(weighted_quantiles(x * 1.0, weights * 1.0, shares), expected, atol=1e-12)
