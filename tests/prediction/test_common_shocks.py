"""Choices under shocks that stay the same from one table to the next."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_series_equal
from scipy import stats

import gevlogit as gl
from tests.equivalence.spellings import always_packed
from tests.support import KINDS, LABELS, build, clean_fit, clean_table, grid, recorded

MARKET = grid(600, seed=8)


def common(fit, table, seed=4):
    return fit.simulate(table, seed=seed, common=True)


def at_values(kind, values, table=None, **options):
    """A model held at given values, which make its nests and tastes matter."""
    with recorded():
        model = build(kind, clean_table() if table is None else table, **options)
        return model.fit(values, maxiter=0)


def repeated(case, n):
    table = case.iloc[np.tile(np.arange(len(case)), n)]
    return table.assign(case=np.repeat(np.arange(n), len(case)))


STRONG = {
    "logit in money": ("MNLogit", {"sigma": 0.4}, {"numeraire": "price"}),
    "three levels": (
        "NestedLogit",
        {"sigma[top]": 0.5, "sigma[inner]": 0.1},
        {"nests": {"top": ["b", {"inner": ["c", "d"]}]}},
    ),
    "windows": ("OGEV", {"sigma": 0.2}, {"window": 2, "window_weights": [0.6, 0.3, 0.1]}),
    "overlap": ("CrossNestedLogit", {"sigma": 0.15, "alpha[high,c]": 0.8}, {}),
    "draws in nests": (
        "MixedLogit",
        {"sd[x]": 2.0, "sd[price]": 1.0, "sigma[low]": 0.3},
        {
            "random": {"x": "normal", "price": "triangular"},
            "nests": {"low": ["a", "b", "c"]},
            "draws": 4096,
        },
    ),
}


@pytest.mark.parametrize("name", STRONG)
def test_frequencies_are_the_probabilities(name):
    kind, values, options = STRONG[name]
    fit = at_values(kind, values, clean_table().query("case < 25"), **options)
    case = pd.DataFrame(
        {"case": 0, "alt": LABELS, "x": [0.5, 0, 0.2, -0.1, -0.3], "price": 1, "z": 0}
    )
    n = 4_000 if kind == "MixedLogit" else 10_000
    counts = common(fit, repeated(case, n)).value_counts().reindex(LABELS, fill_value=0)
    assert stats.chisquare(counts, n * fit.predict(case).iloc[0]).pvalue > 0.001


@given(st.sampled_from(KINDS), st.sampled_from(LABELS), st.floats(0.3, 2), st.integers(0, 2**70))
@settings(max_examples=12)
def test_all_who_switch_go_to_what_improved(kind, label, gain, seed):
    fit, table = clean_fit(kind), MARKET
    cheaper = table.assign(price=table["price"] - gain * (table["alt"] == label))
    before, after = common(fit, table, seed), common(fit, cheaper, seed)
    assert set(after[before != after]) == {label}


@pytest.mark.parametrize("kind", ["OGEV", "MixedLogit"])
def test_a_case_does_not_depend_on_the_rest_of_the_table(kind):
    fit = clean_fit(kind)
    whole = common(fit, MARKET)
    some = MARKET[MARKET["case"] % 3 == 1].sample(frac=1, random_state=0)
    assert_series_equal(common(fit, some), whole[whole.index % 3 == 1])
    for kind_of_id in (float, str, "category"):
        found = common(fit, MARKET.astype({"case": kind_of_id}))
        assert found.rename(index=int).sort_index().tolist() == whole.tolist()
    assert_series_equal(common(fit, dd.from_pandas(MARKET, npartitions=3)).compute(), whole)
    assert (common(fit, MARKET, seed=5) != whole).mean() > 0.3
    assert_series_equal(fit.simulate(MARKET, common=True), common(fit, MARKET, seed=0))


@pytest.mark.parametrize("gone", ["a", "cde"])
def test_only_those_who_chose_what_is_withdrawn_switch(kind, gone):
    """Packed slots then leave a whole nest out of the graph."""
    fit, fewer = clean_fit(kind), MARKET[~MARKET["alt"].isin(list(gone))]
    before, after = common(fit, MARKET), common(fit, fewer)
    assert ((before != after) == before.isin(list(gone))).all()
    with always_packed():
        assert_series_equal(common(fit, fewer), after)


def test_an_added_alternative_only_draws_choosers_to_itself():
    fit = clean_fit("NestedLogit")
    wider = pd.concat([MARKET, MARKET[MARKET["alt"] == "b"].assign(alt="new")])
    before, after = common(fit, MARKET), common(fit.add_alternative("new", like="b"), wider)
    assert set(after[before != after]) == {"new"}


def test_a_chooser_keeps_their_tastes():
    table = clean_table().assign(person=lambda t: t["case"] // 4)
    fit = at_values("MixedLogit", {"x": 0.0, "sd[x]": 1e6}, table, panel="person")
    pair = repeated(pd.DataFrame({"alt": ["a", "b"], "x": [1, -1], "price": 1, "z": 0}), 900)
    pair = pair.assign(person=pair["case"] % 300)
    likes = (common(fit, pair) == "a").to_numpy().reshape(3, 300)
    assert (likes == likes[0]).all()
    assert 0.4 < likes.mean() < 0.6
    later = pair[pair["person"] >= 100].assign(case=lambda t: t["case"] + 5000)
    assert ((common(fit, later) == "a").to_numpy().reshape(3, 200) == likes[0, 100:]).all()


def test_each_row_of_a_repeated_alternative_has_a_shock():
    with recorded():
        wide = grid(300, [f"z{k}" for k in range(60)]).sample(frac=0.1, random_state=0)
        wide = wide.assign(choice=1 * ~wide["case"].duplicated())
        fit = build("MNLogit", wide, "choice ~ x | 0", repeated=True).fit({"x": 1.0}, maxiter=0)
    case = pd.DataFrame({"alt": ["z1", "z2", "z1", "z1"], "x": [0.0, 0.5, -1.0, 0.3]})
    table = repeated(case, 5000)
    found, shuffled = common(fit, table), common(fit, table.sample(frac=1, random_state=0))
    assert_series_equal(found, shuffled)
    chance = np.exp(0.5) / np.exp(case["x"]).sum()
    assert stats.binomtest(int((found == "z2").sum()), 5000, chance).pvalue > 0.001


def test_refusals():
    with pytest.raises(ValueError, match=r"needs a distribution.*rum=True"):
        common(at_values("OGEV", {"sigma": 1.5}), MARKET)
    with pytest.raises(TypeError, match="whole number"):
        common(clean_fit("MNLogit"), MARKET, np.random.default_rng(0))
    anes = gl.datasets.load_anes96()
    fit = gl.MNLogit.from_formula("vote ~ selfLR", anes).fit()
    with pytest.raises(gl.DataError, match="index repeats case 0"):
        common(fit, anes.iloc[[0, 1, 0]])
    with pytest.raises(gl.DataError, match="set_index"):
        common(fit, dd.from_pandas(anes, npartitions=2).reset_index(drop=True))


def test_nests_that_never_met_cannot_meet():
    table = clean_table()
    low = table["alt"].isin(["a", "b"])
    apart = table[low == (low * table["choice"]).groupby(table["case"]).transform("max")]
    fit = at_values(
        "NestedLogit",
        {"sigma[high]": 2.0},
        apart,
        formula="choice ~ x + price | 0",
        fixed={"price": -1, "sigma[low]": 1},
    )
    assert len(common(fit, apart)) == 400
    others = table.drop(apart.index)
    for call in (fit.predict, fit.shares, lambda table: common(fit, table)):
        with pytest.raises(gl.DataError, match="never estimated"), recorded():
            call(table)
    with pytest.raises(gl.DataError, match="never estimated"):
        fit.welfare(others, cost="price")
    # Within a nest, the choice is the same under any delta that is assumed.
    assumed = gl.shocks.NestedGEV([[0, 1], [2, 3, 4]], [1.0, 2.0], delta=3.0)
    p = assumed.probabilities(fit.predict(table, which="utility").to_numpy())
    assert np.allclose(p[:, 0] / p[:, :2].sum(axis=1), fit.predict(table[low])["a"])
