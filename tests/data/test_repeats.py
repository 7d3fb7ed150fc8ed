"""Choice sets sampled with replacement, in which an alternative can be on several rows."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from tests.support import LONG, assert_same_fit, recorded

FORMULA = "choice ~ price | 0"
MEANT = {**LONG, "repeated": True}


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
    return gl.MNLogit.from_formula(FORMULA, sampled, **MEANT).fit()


@pytest.mark.parametrize("nests", [None, "steady", "moving"])
def test_each_row_is_an_alternative(nests, sampled):
    model, own = (gl.NestedLogit, {"nests": nests}) if nests else (gl.MNLogit, {})
    own = {**own, "fixed": {"sigma[0]": 0.7, "sigma[1]": 0.9}} if nests else own
    fit = model.from_formula(FORMULA, sampled, **MEANT, **own).fit()
    assert "repeated alternative" in str(fit.summary())
    expected = model.from_formula(FORMULA, sampled.assign(alt=sampled.index), **MEANT, **own).fit()
    assert_same_fit(fit, expected)
    assert_allclose(fit.predict(layout="long"), expected.predict(layout="long"), atol=1e-8)


def test_partitions(sampled, fit):
    model = gl.MNLogit.from_formula(FORMULA, dd.from_pandas(sampled, 3), **MEANT)
    assert_same_fit(model.fit(), fit)


@pytest.mark.parametrize("response", ["label", "I(alt == label)"])
def test_copies_of_the_chosen_alternative_are_one_choice(response, sampled, fit):
    formula = f"{response} ~ price | 0"
    assert_same_fit(gl.MNLogit.from_formula(formula, sampled, **MEANT).fit(), fit)
    sampled.loc[1, "price"] += 1
    with pytest.raises(gl.DataError, match="case 0, and they differ in 'price'"):
        gl.MNLogit.from_formula(formula, sampled, **MEANT)


@pytest.mark.parametrize("n_labels", [50, 500])
def test_one_new_case(n_labels, sampled):
    sampled["alt"] += 50 * (sampled["case"] % (n_labels // 50))
    clean = sampled.sort_values("choice").drop_duplicates(["case", "alt"], keep="last")
    fit, one = gl.MNLogit.from_formula(FORMULA, clean, **MEANT).fit(), sampled[:5]
    p = fit.predict(one, layout="long")
    assert_allclose(p, softmax(fit.params["price"] * one["price"]))


def test_welfare_keeps_every_copy(sampled, fit):
    after = sampled.assign(price=sampled["price"] + (sampled["alt"] < 25))[sampled.index != 6]
    slope = fit.params["price"]
    old, new = ((slope * t["price"]).groupby(t["case"]).agg(logsumexp) for t in (sampled, after))
    welfare = fit.welfare(after, cost="price")
    assert_allclose(np.abs(welfare.mean()), np.abs((new - old) / slope), atol=1e-10)


@pytest.fixture
def unlike(sampled):
    """Copies with prices of their own, and a label for each row that tells them apart."""
    noise = np.random.default_rng(1).uniform(0, 1, len(sampled))
    return sampled.assign(price=sampled["price"] + noise, row=sampled.index, offered=1)


def both_ways(table, formula=FORMULA, **options):
    fit = gl.MNLogit.from_formula(formula, table, **MEANT, **options).fit()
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
    found = fit.welfare(policy(unlike), cost="price")
    expected = by_row.welfare(policy(unlike), cost="price")
    assert_allclose(found.std(), expected.std(), atol=1e-8)
    assert_allclose(found.quantile(0.1), expected.quantile(0.1), atol=1e-8)


def test_copies_that_the_index_does_not_pair(unlike):
    fit, _ = both_ways(unlike)
    with pytest.raises(gl.DataError, match=r"which rows are the same.*unique index"):
        fit.welfare(unlike[unlike["row"] % 5 > 0].reset_index(), cost="price")
    dearer = unlike.assign(price=unlike["price"] + unlike["steady"])
    same_rows = fit.welfare(dearer.set_axis([0] * len(dearer)), cost="price")
    assert_allclose(same_rows.std(), fit.welfare(dearer, cost="price").std())


def test_unlike_copies_have_no_one_entry(unlike):
    fit, _ = both_ways(unlike)
    cells = unlike.groupby(["case", "alt"])["price"].agg(["size", "first"])
    with pytest.warns(ValueWarning, match="several rows with different values.*See case"):
        wide = fit.predict(which="utility")
    found = [wide.loc[cell] for cell in cells.index]
    assert_allclose(found, fit.params["price"] * cells["first"].where(cells["size"] == 1))


@pytest.mark.parametrize("measure", ["cv", "ev"])
def test_welfare_by_choice_adds_up_the_copies(measure, unlike):
    fit, by_row = both_ways(unlike)
    before = unlike[:100]
    after = before.assign(price=before["price"] + before["row"] % 3 / 2)
    found = fit.welfare(after, cost="price", data=before, measure=measure)
    rows = by_row.welfare(after, cost="price", data=before, measure=measure)

    def added(table):
        table = table.T.groupby(unlike["alt"]).sum().T
        if table.index.nlevels == 1:
            return table
        case, row = (table.index.get_level_values(k) for k in range(2))
        return table.groupby([case, unlike["alt"][row].to_numpy()]).sum()

    def check(table, expected):
        assert table.index.is_unique
        assert_allclose(table.loc[expected.index, expected.columns], expected, atol=1e-8)

    pairs = rows.transitions(by_case=True)
    check(found.transitions(by_case=True), added(pairs))
    check(found.joint_cdf(-0.4), added(rows.joint_cdf(-0.4)))
    check(found.compensated_shares(by_case=True), added(rows.compensated_shares(by_case=True)))
    check(found.mean("both"), added(pairs * rows.mean("both")) / added(pairs))
    state, table = ("before", before) if measure == "cv" else ("after", after)
    mass = by_row.predict(table)
    check(found.mean(state), added(mass * rows.mean(state)) / added(mass))
    with pytest.warns(ValueWarning, match="different values"):
        found.atoms()


@pytest.mark.parametrize("random", [None, {"price": "normal"}])
def test_effects_on_the_logarithm_of_the_copies_sum(random, unlike):
    table = unlike.assign(age=1.0 + unlike["case"] % 3, sale=unlike["row"] % 2)
    model, own = (gl.MixedLogit, {"random": random, "draws": 8}) if random else (gl.MNLogit, {})
    own["fixed"] = {"sd[price]": 0.5} if random else {}
    few, label = table[:15], table["alt"][0]
    here = few["alt"] == label

    def change(params, low, high):
        ends = [np.log(fit.model.predict(params, end).replace(0, np.nan)) for end in (low, high)]
        return ends[1] - ends[0]

    moves = {
        f"price[{label}]": (
            *(few.assign(price=few["price"] + h * here) for h in (-1e-4, 1e-4)),
            2e-4,
        ),
        "age": (*(few.assign(age=few["age"] + h) for h in (-1e-4, 1e-4)), 2e-4),
        f"sale[{label}]": (*(few.assign(sale=few["sale"].mask(here, v)) for v in (0, 1)), 1),
    }
    with recorded():
        fit = model.from_formula(
            "choice ~ price + price:age + sale | 0", table, **MEANT, **own
        ).fit()
        each, overall = (
            fit.get_margeff(at, "eydx", dummy=True, data=few) for at in ("all", "overall")
        )
        for name, (low, high, size) in moves.items():
            expected = change(fit.params, low, high)[each.estimate.columns] / size
            assert_allclose(each.estimate.loc[(0, name)], expected.loc[0], atol=1e-6)
            assert_allclose(overall.estimate.loc[name], expected.mean(), atol=1e-6)
            ends = [
                [change(fit.params + h, low, high).loc[0, label] / size for h in (-step, step)]
                for step in 1e-3 * np.eye(len(fit.params))
            ]
            slopes = np.diff(ends)[:, 0] / 2e-3
            error = np.sqrt(slopes @ fit.cov_params() @ slopes)
            assert_allclose(each.bse.loc[(0, name), label], error, rtol=1e-4)


def test_markets_keep_their_size_when_a_copy_leaves(unlike):
    table = unlike.assign(n=np.random.default_rng(2).poisson(3, len(unlike)) + unlike["choice"])
    fit, by_row = both_ways(table, "n ~ price | 0", counts=True)
    after = table[table["row"] % 5 != 2]
    sold = by_row.predict(after, layout="long") * table.groupby("case")["n"].transform("sum")
    shares = fit.shares(after).estimate
    assert_allclose(shares, sold.groupby(table["alt"]).sum() / table["n"].sum())


@pytest.mark.parametrize("n_labels", [10, 50])
def test_repeats_are_refused_unless_they_are_meant(n_labels, sampled, fit):
    table = sampled.assign(alt=sampled["alt"] % n_labels)
    with pytest.raises(gl.DataError, match=r"Remove the duplicate rows.*repeated=True"):
        gl.MNLogit.from_formula(FORMULA, table, **LONG)
    assert_same_fit(gl.MNLogit.from_formula(FORMULA, table, **MEANT).fit(), fit)
