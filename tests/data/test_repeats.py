"""Choice sets sampled with replacement, in which an alternative can be on several rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from tests.support import LONG, assert_same_fit, recorded

FORMULA = "choice ~ price | 0"


def repeated():
    return pytest.warns(ValueWarning, match=r"'alt'.*is repeated in case.*with replacement")


@pytest.fixture
def sampled():
    rng = np.random.default_rng(0)
    case, alt = np.repeat(np.arange(300), 5), rng.integers(50, size=1500)
    alt[1] = alt[0]
    price = rng.uniform(0, 3, (300, 50))[case, alt]
    best = (rng.gumbel(size=1500) - price).reshape(-1, 5).argmax(axis=1)
    best[0] = 0
    return pd.DataFrame(
        {
            "case": case,
            "alt": alt,
            "price": price,
            "choice": (best[:, None] == np.arange(5)).ravel(),
            "label": np.repeat(alt.reshape(-1, 5)[np.arange(300), best], 5),
            "steady": alt % 2,
            "moving": (alt + case) % 2,
        }
    )


@pytest.fixture
def fit(sampled):
    with repeated():
        return gl.MNLogit.from_formula(FORMULA, sampled, **LONG).fit()


@pytest.mark.parametrize("nests", [None, "steady", "moving"])
def test_each_row_is_an_alternative(nests, sampled):
    model, own = (gl.NestedLogit, {"nests": nests}) if nests else (gl.MNLogit, {})
    own = {**own, "fixed": {"sigma[0]": 0.7, "sigma[1]": 0.9}} if nests else own
    with repeated() as caught:
        fit = model.from_formula(FORMULA, sampled, **LONG, **own).fit()
    assert len(caught) == 1
    assert "repeated alternative" in str(fit.summary())
    expected = model.from_formula(FORMULA, sampled.assign(alt=sampled.index), **LONG, **own).fit()
    assert_same_fit(fit, expected)
    assert_allclose(fit.predict(layout="long"), expected.predict(layout="long"), atol=1e-8)


def test_partitions_warn_once(sampled, fit):
    dask = pytest.importorskip("dask.dataframe")
    with repeated() as caught:
        model = gl.MNLogit.from_formula(FORMULA, dask.from_pandas(sampled, 3), **LONG)
    assert len(caught) == 1
    assert_same_fit(model.fit(), fit)


@pytest.mark.parametrize("response", ["label", "I(alt == label)"])
def test_copies_of_the_chosen_alternative_are_one_choice(response, sampled, fit):
    formula = f"{response} ~ price | 0"
    with repeated():
        assert_same_fit(gl.MNLogit.from_formula(formula, sampled, **LONG).fit(), fit)
    sampled.loc[1, "price"] += 1
    with repeated(), pytest.raises(gl.DataError, match="case 0, and they differ in 'price'"):
        gl.MNLogit.from_formula(formula, sampled, **LONG)


@pytest.mark.parametrize("n_labels", [50, 500])
def test_one_new_case(n_labels, sampled):
    sampled["alt"] += 50 * (sampled["case"] % (n_labels // 50))
    clean = sampled.sort_values("choice").drop_duplicates(["case", "alt"], keep="last")
    fit, one = gl.MNLogit.from_formula(FORMULA, clean, **LONG).fit(), sampled[:5]
    with repeated():
        p = fit.predict(one, layout="long")
    assert_allclose(p, softmax(fit.params["price"] * one["price"]))


def test_welfare_keeps_every_copy(sampled, fit):
    after = sampled.assign(price=sampled["price"] + (sampled["alt"] < 25))[sampled.index != 6]
    slope = fit.params["price"]
    old, new = ((slope * t["price"]).groupby(t["case"]).agg(logsumexp) for t in (sampled, after))
    with repeated():
        welfare = fit.welfare(after, cost="price")
        assert_allclose(np.abs(welfare.mean()), np.abs((new - old) / slope), atol=1e-10)


@pytest.fixture
def unlike(sampled):
    """Copies with prices of their own, and a label for each row that tells them apart."""
    noise = np.random.default_rng(1).uniform(0, 1, len(sampled))
    return sampled.assign(price=sampled["price"] + noise, row=sampled.index, offered=1)


def both_ways(table, formula=FORMULA, **options):
    with repeated():
        fit = gl.MNLogit.from_formula(formula, table, **LONG, **options).fit()
    return fit, gl.MNLogit.from_formula(formula, table, case="case", alt="row", **options).fit()


@pytest.mark.parametrize(
    "policy",
    [
        lambda t: t[::-1].assign(price=lambda t: t["price"] + 0.1 * t["steady"]),
        lambda t: t[t["row"] % 5 > 0],
        lambda t: t.assign(offered=t["row"] % 5 > 0),
        lambda t: pd.concat([t[:1].assign(row=-1, price=0.0).set_axis([-1]), t]),
    ],
    ids=["reordered", "withdrawn", "closed", "added"],
)
def test_welfare_pairs_copies_by_the_index(policy, unlike):
    fit, by_row = both_ways(unlike, available="offered")
    with recorded() as caught:
        found = fit.welfare(policy(unlike), cost="price")
    assert not any("paired" in str(warning.message) for warning in caught)
    expected = by_row.welfare(policy(unlike), cost="price")
    assert_allclose(found.std(), expected.std(), atol=1e-8)
    assert_allclose(found.quantile(0.1), expected.quantile(0.1), atol=1e-8)


def test_copies_that_the_index_does_not_pair(unlike):
    fit, _ = both_ways(unlike)
    with repeated(), pytest.warns(ValueWarning, match="paired in their order"):
        fit.welfare(unlike[unlike["row"] % 5 > 0].reset_index(), cost="price")


def test_unlike_copies_have_no_one_entry(unlike):
    fit, _ = both_ways(unlike)
    cells = unlike.groupby(["case", "alt"])["price"].agg(["size", "first"])
    with pytest.warns(ValueWarning, match="several rows with different values in case"):
        wide = fit.predict(which="utility")
    found = [wide.loc[cell] for cell in cells.index]
    assert_allclose(found, fit.params["price"] * cells["first"].where(cells["size"] == 1))


def test_markets_keep_their_size_when_a_copy_leaves(unlike):
    table = unlike.assign(n=np.random.default_rng(2).poisson(3, len(unlike)) + unlike["choice"])
    fit, by_row = both_ways(table, "n ~ price | 0", counts=True)
    after = table[table["row"] % 5 != 2]
    sold = by_row.predict(after, layout="long") * table.groupby("case")["n"].transform("sum")
    with repeated():
        shares = fit.shares(after).estimate
    assert_allclose(shares, sold.groupby(table["alt"]).sum() / table["n"].sum())


def test_repeats_in_whole_choice_sets_are_refused(sampled):
    with pytest.raises(gl.DataError, match="Remove the duplicate rows"):
        gl.MNLogit.from_formula(FORMULA, sampled.assign(alt=sampled["alt"] % 10), **LONG)
