"""``results.welfare`` against reference figures, simulation, and the same problem on arrays."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

import gevlogit as gl
from tests.crossing import crossed
from tests.effects.support import CUTS, markets, said, slow_but
from tests.partitions import split
from tests.support import KINDS, LABELS, LONG, build, recorded
from tests.welfare import regions
from tests.welfare.brute_force import assert_mean, assert_share, pairs, simulate
from tests.welfare.regions import assert_same_population

CURVED = "choice ~ x + np.log(income - price)"
STRAIGHT = "choice ~ x + I(income - price)"


@pytest.fixture(scope="module")
def fitted(table):
    return cache(lambda kind, formula=CURVED: build(kind, table, formula).fit(rum=True))


def policy(table):
    """Prices, a quality and incomes change, and one alternative is withdrawn."""
    changed = table.assign(
        price=table["price"] + 1.5 * (table["alt"] == "a"),
        x=table["x"] + 0.6 * (table["alt"] == "c"),
        income=table["income"] + 0.2,
    )
    return changed[changed["alt"] != "e"].drop(columns="choice")


def wide(table, column):
    return (
        table.pivot(index="case", columns="alt", values=column).reindex(columns=LABELS).to_numpy()
    )


def utility_of(table, params):
    constants = [0, *(params[f"Intercept[{label}]"] for label in LABELS[1:])]
    rest, slope = constants + params["x"] * wide(table, "x"), params["np.log(income - price)"]
    prices = wide(table, "price")
    return lambda y: rest + slope * np.log(y[..., None] - prices)


def test_three_anglers(fishing):
    reference = json.loads((Path(__file__).parents[1] / "reference/estimates.json").read_text())
    anglers = reference["fishing_log_income"]["cv_when_boat_and_charter_prices_double"].values()
    formula = "choice ~ np.log(income - price) + catch"
    fit = gl.MNLogit.from_formula(formula, fishing, base="beach", **LONG).fit()
    afloat = fishing["alt"].isin(["boat", "charter"])
    w = fit.welfare(fishing.assign(price=fishing["price"] * (1 + afloat)), income="income")
    assert_allclose(w.mean().loc[1:3], [angler["mean"] for angler in anglers], rtol=1e-5)
    assert_allclose(w.std().loc[1:3], [angler["std"] for angler in anglers], rtol=1e-5)
    assert_allclose(w.transitions().sum(axis=1), fit.predict().mean(), atol=1e-9)


@crossed(2, kind=KINDS, measure=["cv", "ev"])
def test_linear_income_gives_the_logsum(fitted, table, kind, measure):
    fit, old = fitted(kind, STRAIGHT), table[(table["case"] < 5) & (table["alt"] != "b")]
    new = policy(table[table["case"] < 5])
    expected = (fit.surplus(new) - fit.surplus(old)) / fit.params["I(income - price)"]
    exact = fit.welfare(new, income="income", data=old, measure=measure)
    quick = fit.welfare(new, cost="price", data=old, measure=measure)
    for w in (exact, quick):
        assert_allclose(w.mean(), expected, rtol=0, atol=1e-9)
        assert_allclose(w.logsum(), expected, rtol=0, atol=1e-9)
    assert_allclose(quick.std(), exact.std(), rtol=1e-8)
    assert_allclose(quick.compensated_shares(), exact.compensated_shares(), atol=1e-9)
    assert_allclose(quick.transitions(), exact.transitions(compensated=False), atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("money", [{"income": "income"}, {"cost": "price"}])
def test_no_change_is_exactly_zero(fitted, table, kind, money):
    w = fitted(kind, STRAIGHT).welfare(table.sample(frac=1, random_state=0), **money)
    assert_array_equal([w.mean(), w.std(), w.quantile(0.3)], 0)
    assert_array_equal(w.population().drop(columns="weight"), 0)


@pytest.mark.parametrize("kind", ["OGEV", "CrossNestedLogit", "MixedLogit"])
def test_against_simulated_choosers(table, kind):
    options = {"draws": 256} if kind == "MixedLogit" else {}
    fit, n = build(kind, table, CURVED, **options).fit(rum=True), 30_000
    old = table[table["case"] == 3]
    new = policy(old)
    w = fit.welfare(new, income="income", data=old)

    # The simulation draws coefficients afresh from the fitted distribution.
    params = dict(fit.params)
    params["x"] += params.get("sd[x]", 0) * np.random.default_rng(0).normal(size=(n, 1))
    before = utility_of(old, params)(np.array(old["income"].iloc[0]))
    eps = fit.shocks.rvs(n, seed=1, n_alternatives=5)
    people = simulate(eps, before, utility_of(new, params), 0, 1e3)
    values = new["income"].iloc[0] - people.income

    assert_mean(w.mean()[3], values)
    assert_mean(w.std()[3] ** 2, (values - w.mean()[3]) ** 2)
    x = np.quantile(values, [0.05, 0.3, 0.8]) + 1e-6
    assert_share(w.cdf(x).loc[3].to_numpy(), values[:, None] <= x)
    assert_share(w.transitions().to_numpy(), pairs(people.first, people.second, 5))
    assert_share(w.joint_cdf(x[1]).to_numpy().sum(), values <= x[1])
    assert_mean(w.mean(given="before").loc[3, "e"], values[people.first == 4])
    points, masses = (frame.loc[3] for frame in w.atoms())
    assert_allclose(points[["a", "b"]], [-1.3, 0.2])
    assert_share(masses["a"], np.abs(values + 1.3) < 1e-9)


def test_money_left_in_several_terms(table):
    formula = "choice ~ np.sqrt(income - price) + z:np.log1p(income - price) | z | x"
    fit = build("MNLogit", table, formula).fit()
    old = table[table["case"] < 10]
    new = policy(old)

    def after(y):
        rows = new.assign(income=y[new["case"]])
        with np.errstate(invalid="ignore"):
            rows = rows.assign(shut=~(rows["income"] > rows["price"]))
        u = fit.predict(rows.assign(income=rows["income"].mask(rows["shut"], 99)), which="utility")
        return np.where(wide(rows, "shut") == 0, u.to_numpy(), -np.inf)

    w = fit.welfare(new, income="income", data=old, tol=1e-6)
    before = fit.predict(old, which="utility").to_numpy()
    income = new.groupby("case")["income"].first().to_numpy()
    shocks = gl.shocks.Gumbel()
    for x in (-1.0, 0.1):
        now = after(income - x)
        expected = (shocks.probabilities(np.maximum(before, now)) * (now < before)).sum(axis=1)
        assert_allclose(w.cdf(x), expected, atol=1e-12)


def test_income_by_alternative_takes_one_lump_sum(fitted, table):
    net = table.assign(net=table["income"] - table["price"])
    new = policy(table).assign(net=lambda t: t["income"] - t["price"])
    fit = build("NestedLogit", net, "choice ~ x + np.log(net)").fit(rum=True)
    expected = fitted("NestedLogit").welfare(new, income="income")
    assert_allclose(fit.welfare(new, income="net").mean(), expected.mean(), atol=1e-7)


def test_a_price_beyond_income_withdraws_the_alternative(fitted, table):
    dear = table.assign(price=table["price"].mask(table["alt"] == "e", 1e6))
    w = fitted("MNLogit").welfare(dear, income="income")
    closed = fitted("MNLogit").welfare(table[table["alt"] != "e"], income="income")
    assert_allclose(w.mean(), closed.mean(), rtol=1e-8)
    assert "undefined at that income: 400" in str(w.summary())


def test_an_alternative_that_the_fit_never_saw(fitted, table):
    fit = fitted("NestedLogit", STRAIGHT).add_alternative("f", like="a", shift=-0.5)
    new = pd.concat([table, table[table["alt"] == "a"].assign(alt="f")])
    w = fit.welfare(new, income="income")
    expected = (fit.surplus(new) - fit.surplus(table)) / fit.params["I(income - price)"]
    assert_allclose(w.mean(), expected, atol=1e-9)
    assert_allclose(w.transitions()["f"].sum(), fit.predict(new)["f"].mean(), atol=1e-9)


def test_packed_slots(table):
    own = table.assign(alt=table["alt"] + (table["case"] % 40).astype(str))
    formula = CURVED + " | 0"
    plain, packed = (build("MNLogit", t, formula).fit() for t in (table, own))
    new = policy(table)
    expected = plain.welfare(new, income="income")
    w = packed.welfare(new.assign(alt=own["alt"]), income="income")
    assert packed.model._model.data.whole.sample.packed
    assert_allclose(w.mean(), expected.mean(), atol=1e-8)
    letter = {label: label[0] for label in own["alt"]}
    pooled = w.transitions().groupby(letter).sum().T.groupby(letter).sum().T
    assert_allclose(pooled, expected.transitions(), atol=1e-9)
    for given, row in (("before", 7), ("both", (7, "e7"))):
        found = w.mean(given=given).loc[row].dropna().rename(letter)
        wanted = expected.mean(given=given).loc[(7, "e") if given == "both" else 7].dropna()
        assert_allclose(found[wanted.index], wanted, atol=1e-7)


def test_one_row_per_chooser(table):
    people = table[table["choice"] == 1].set_index("case").assign(budget=0.0, shut=1)
    fit = gl.MNLogit.from_formula(
        "alt ~ z", people, offset=dict.fromkeys(LABELS, "budget"), available={"e": "shut"}
    ).fit()
    new = people.assign(shut=0, budget=0.3).iloc[::-1]
    w = fit.welfare(new, income="budget")
    assert_allclose(w.mean(), 0.3 + np.log(1 - fit.predict()["e"]), atol=1e-9)
    assert w.mean().index.equals(people.index)


def test_weights_count_as_repeated_cases(table, hold):
    weighted = table.assign(n=1 + table["case"] % 2, half=table["case"] < 30).iloc[:300]
    extra = weighted[weighted["n"] == 2]
    repeated = pd.concat([weighted, extra.assign(case=extra["case"] + 1000)])
    a, b = (
        build("MNLogit", t, CURVED, **options).fit().welfare(hold(policy(t)), income="income")
        for t, options in ((weighted, {"freq_weights": "n"}), (repeated, {}))
    )
    assert_frame_equal(a.population("half"), b.population("half"), rtol=1e-4)
    assert_frame_equal(a.transitions(), b.transitions(), atol=1e-8)
    assert_allclose(a.population()["total"], np.asarray(b.mean()).sum())


def test_answers_by_case_need_no_weights():
    old = regions.before()[:20].drop(columns="times")
    w = regions.fitted("MNLogit").welfare(
        old.assign(price=old["price"] + 1), cost="price", data=old
    )
    assert_allclose(w.mean(), -1)
    with pytest.raises(gl.DataError, match="weighted by 'times'"):
        w.population()


def test_standard_errors_are_the_delta_method(fitted, table):
    fit, table = fitted("MNLogit"), table[table["case"] < 30]
    new = policy(table)
    income = table.groupby("case")["income"].first().to_numpy()
    rich = income > 14

    def figures(values):
        params = pd.Series(values, fit.params.index)
        before, after = utility_of(table, params)(income), utility_of(new, params)
        w = gl.welfare.compensating_variation(gl.shocks.Gumbel(), before, after, income + 0.2)
        return w.population(rich)[["mean", "total"]].to_numpy()

    steps = np.diag(1e-2 * fit.bse)
    slopes = np.stack([figures(fit.params + h) - figures(fit.params - h) for h in steps], -1)
    slopes /= 2 * steps.diagonal()
    expected = np.sqrt(np.einsum("gfi,ij,gfj->gf", slopes, fit.cov_params(), slopes))
    found = fit.welfare(new, income="income", data=table).population(rich)
    assert_allclose(found[["mean_se", "total_se"]], expected, rtol=1e-3)


def test_error_of_the_share_who_gain_sees_changes_of_sign(table):
    fit = build("MNLogit", table, "choice ~ x + price | 0").fit()
    rng = np.random.default_rng(0)
    new = table.assign(x=table["x"] + 1, price=table["price"] + rng.uniform(0.5, 1.5, len(table)))
    gains, states = [], [np.dstack([wide(t, "x"), wide(t, "price")]) for t in (table, new)]
    for b in rng.multivariate_normal(fit.params, fit.cov_params(), 1000):
        before, after = (state @ b for state in states)
        shares = gl.shocks.Gumbel().probabilities(np.maximum(before, after))
        gains.append((shares * (after > before)).sum(axis=1).mean())
    found = fit.welfare(new, cost="price").population()
    assert_allclose(found["gain_se"], np.std(gains), rtol=0.15)


def test_the_unit_of_utility_does_not_matter(table):
    a, b = (
        build("NestedLogit", table, "choice ~ x + price", **options)
        .fit(rum=True)
        .welfare(policy(table), cost="price")
        for options in ({}, {"numeraire": "price"})
    )
    assert_series_equal(a.quantile(0.2), b.quantile(0.2), atol=1e-6)
    assert_allclose(a.population()[["mean", "mean_se"]], b.population()[["mean", "mean_se"]], 1e-3)


def test_random_marginal_utility_against_simulated_choosers(table):
    name, n = "np.log(income - price)", 30_000
    options = {"random": {name: "lognormal"}, "fixed": {f"sd[{name}]": 0.4}, "draws": 256}
    fit = build("MixedLogit", table, CURVED, **options).fit()
    old = table[table["case"] == 8]
    # A gain in quality would leave the equivalent variation no mean.
    new = policy(old).assign(x=old["x"] - 0.6 * (old["alt"] == "c"))
    w = fit.welfare(new, income="income", data=old, measure="ev")
    params = dict(fit.params)
    params[name] = np.exp(fit.params[name] + 0.4 * np.random.default_rng(0).normal(size=(n, 1)))
    income = old["income"].iloc[0]
    after = np.fmax(utility_of(new, params)(np.array(income + 0.2)), -np.inf)
    eps = np.random.default_rng(1).gumbel(size=(n, 5))
    values = simulate(eps, after, utility_of(old, params), 0, 1e3).income - income
    assert_mean(w.mean()[8], values)
    assert_share(w.cdf(-0.5)[8], values <= -0.5)


def test_answers_are_labelled(fitted, table):
    w = fitted("MNLogit").welfare(policy(table), income="income")
    q = pd.Series(np.linspace(0.001, 0.01, 400))[::-1]
    assert_allclose(w.quantile(q)[[0, 399]], np.diag(w.quantile([0.001, 0.01]).loc[[0, 399]]))
    each = w.transitions(by_case=True)
    assert each.index.names == ["case", "before"]
    assert_allclose(each.sum(axis=1).unstack(), fitted("MNLogit").predict(), atol=1e-9)
    assert_allclose(each.groupby("case").sum(), w.compensated_shares(by_case=True), atol=1e-9)
    assert w.mean(given="after")["e"].isna().all()

    row, text = w.population().iloc[0], str(w.summary())
    assert all(f"{row[name]:.4f}" in text for name in ("mean", "mean_se", "logsum", "gain"))
    for case in (None, 5):
        assert [tick.get_text() for tick in w.plot(case).axes[1].get_xticklabels()] == LABELS
    pyplot.close("all")


def test_blocks_change_nothing(fitted, table, switch):
    whole = fitted("OGEV").welfare(policy(table), income="income")
    switch(welfare_block_rows=150)
    switch(welfare_blocks_kept=0)
    parts = fitted("OGEV").welfare(policy(table), income="income")
    assert_allclose(parts.mean(), whole.mean(), atol=1e-12)
    assert_allclose(parts.quantile(0.1), whole.quantile(0.1), atol=1e-12)


@pytest.mark.parametrize("numeraire", [None, "gcost"])
def test_errors_of_the_shares_who_gain_are_those_of_parameter_draws(numeraire, travel):
    def fit(**options):
        formula, ids = "choice ~ gcost + wait | income", {"case": "individual", "alt": "mode"}
        return gl.MNLogit.from_formula(formula, travel, **ids, base="car", **options).fit()

    air, plain = travel["mode"] == "air", fit()
    policy = travel.assign(gcost=travel["gcost"] + 30 * air, wait=travel["wait"] - 5 * air)
    found = fit(numeraire=numeraire).welfare(policy, cost="gcost").population()

    draws = np.random.default_rng(0).multivariate_normal(plain.params, plain.cov_params(), 4000)
    change = (draws @ (30 * (plain.params.index == "gcost") - 5 * (plain.params.index == "wait")))[
        :, None
    ]
    origin = plain.model.predict(0 * plain.params, which="utility")
    design = [plain.model.predict(row, which="utility") - origin for row in np.eye(draws.shape[1])]
    u = np.tensordot(draws, np.array(design), axes=1)
    u[:, :, 0] += np.maximum(change, 0)
    flying = gl.shocks.Gumbel().probabilities(u)[:, :, 0]
    expected = [(flying * side).mean(axis=1).std() for side in (change > 0, change < 0)]
    assert_allclose(found[["gain_se", "lose_se"]].iloc[0], expected, rtol=0.06)


@pytest.mark.slow
def test_tables_that_are_cut_differently_change_nothing():
    fit = regions.fitted("NestedLogit")
    expected = fit.welfare(regions.after(), cost="price")
    got = fit.welfare(
        split(regions.after(), [150]), cost="price", data=split(regions.before(), CUTS)
    )
    assert_same_population(got, expected)
    by_group = (found.population("region", weights="other") for found in (got, expected))
    assert_frame_equal(*by_group, rtol=1e-8)
    assert_frame_equal(got.transitions(), expected.transitions(), atol=1e-9)
    assert_series_equal(got.compensated_shares(), expected.compensated_shares())
    assert_series_equal(got.mean().compute().sort_index(), expected.mean())


PARTITIONED = {
    "lognormal": (("MixedLogit",), {"random": (("price", "-lognormal"),)}, {"cost": "price"}),
    "normal": (("MixedLogit",), {"random": (("price", "normal"),)}, {"cost": "price"}),
    "income": (("MNLogit", "choice ~ x + np.log(income - price)"), {}, {"income": "income"}),
    "ev": (("OGEV",), {}, {"cost": "price", "measure": "ev"}),
}


@pytest.mark.parametrize("name", slow_but(PARTITIONED, 1))
def test_notes_and_warnings_are_the_whole_tables(name):
    arguments, options, money = PARTITIONED[name]
    fit, frame = regions.fitted(*arguments, **options), split(regions.before(), [302])
    policy = frame.assign(price=frame["price"].mask(frame["alt"] == "a", frame["price"] + 1))
    got, heard = said(lambda: fit.welfare(policy, data=frame, **money))
    expected, told = said(lambda: fit.welfare(policy.compute(), **money))
    assert heard == told
    assert_same_population(got, expected, 1e-6)


@pytest.mark.slow
def test_counts_one_row_per_chooser_and_a_table_in_memory_beside_partitions():
    table = markets().assign(choice=lambda t: t["choice"] + 9 * (t["price"] < 2))
    fit = gl.MNLogit.from_formula("choice ~ price", split(table, [52]), counts=True, **LONG).fit()
    local = gl.MNLogit.from_formula("choice ~ price", table, counts=True, **LONG).fit()
    fewer = table[table["alt"] != "a"]
    dearer = fewer.assign(price=fewer["price"] * 1.1 - 0.2)
    assert_same_population(fit.welfare(fewer, cost="price"), local.welfare(fewer, cost="price"))
    assert_same_population(
        fit.welfare(dearer, cost="price", data=split(fewer, [9, 99])),
        local.welfare(dearer, cost="price", data=fewer),
    )
    anes = gl.datasets.load_anes96()[:200]
    anes = anes.assign(y=anes["age"] / 50).set_axis(np.arange(200) % 90)
    fit = gl.MNLogit.from_formula("vote ~ selfLR", anes, offset={0: "y", 1: "y"}).fit()
    moved = anes.assign(y=anes["y"] + anes["selfLR"] / 7)
    with recorded():
        got = fit.welfare(split(moved, [50]), income="y", data=split(anes, [90, 180]))
        assert_same_population(got, fit.welfare(moved, income="y"), 1e-6)
