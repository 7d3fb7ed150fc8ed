"""Elasticities, diversion ratios and shares against finite differences of predict."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gevlogit as gl
from gevlogit.prediction._column_response import numerical_slope
from tests.partitions import split
from tests.support import LABELS, LONG, build, choose, clean_fit, clean_table, grid, recorded

from .support import (
    CUTS,
    assert_as_in_memory,
    nudged,
    ragged,
    slope,
    small_fit,
    tangled,
    tangled_estimates,
    unlike,
    weights_of,
)


def test_overall(kind):
    fit, table = tangled_estimates(kind), ragged().query("case < 60")

    def log_shares(table):
        return np.log(weights_of(table) @ fit.predict(table))

    expected = [slope(log_shares, table, "price", b, relative=True) for b in LABELS]
    assert_allclose(fit.elasticities("price", table).estimate.T, expected, atol=1e-8)
    chooser = fit.elasticities("z", table).estimate
    assert list(chooser.columns) == ["z"]
    assert_allclose(chooser["z"], slope(log_shares, table, "z", relative=True), atol=1e-8)


def test_each(kind):
    fit, table = tangled_estimates(kind), ragged().query("case < 12")
    found = fit.elasticities("w", table, at="each").estimate
    offered = fit.predict(table).to_numpy() > 0

    def log_p(table):
        return np.log(fit.predict(table).where(offered))

    for k, b in enumerate(LABELS):
        expected = np.where(offered[:, [k]], slope(log_p, table, "w", b, relative=True), np.nan)
        assert_allclose(found[b].unstack(), expected, atol=1e-8)


def test_logit_formula_survives_underflow():
    fit, person = clean_fit("MNLogit"), grid(1).assign(price=[1, 2, 3, 4, 1e4])
    shares, price = fit.predict(person).to_numpy()[0], person["price"].to_numpy()
    assert shares[-1] == 0
    expected = fit.params["price"] * price * (np.eye(5) - shares)
    assert_allclose(fit.elasticities("price", person, at="each").estimate, expected)


def test_diversion_ratios(kind):
    fit, table = tangled_estimates(kind), ragged().query("case < 60")
    moves = np.array(
        [slope(lambda t: weights_of(t) @ fit.predict(t), table, "price", b) for b in LABELS]
    ).T
    expected = np.where(np.eye(5), np.nan, -moves / np.diag(moves))
    assert_allclose(fit.diversion_ratios("price", table).estimate, expected, atol=1e-7)


def test_shares_and_their_change(kind):
    fit, table = tangled_estimates(kind), ragged().query("case < 60")
    dearer = nudged(table, "price", 0.3, "b")
    before, after = (weights_of(t) @ fit.predict(t) for t in (table, dearer))
    assert_allclose(fit.shares(dearer).estimate, after)
    assert_allclose(fit.shares(dearer, baseline=table).estimate, after - before)
    curve = fit.share_curve("price", [0.7], table, alternative="b").estimate
    cheap = table.assign(price=table["price"].where(table["alt"] != "b", 0.7))
    assert_allclose(curve.loc[0.7], weights_of(table) @ fit.predict(cheap))
    curve = fit.share_curve("z", [-1, 2], table).estimate
    assert_allclose(curve.loc[2], weights_of(table) @ fit.predict(table.assign(z=2.0)))


@pytest.mark.slow
def test_own_data_and_a_change_between_tables_that_are_cut_differently():
    table = unlike()
    expected = small_fit()
    fit = build("MNLogit", split(table, CUTS), "choice ~ x | 0", sample_weights="times").fit()
    assert_allclose(fit.elasticities("x").bse, expected.elasticities("x").bse)
    for policy in (table[table["alt"] != "a"], table[100:]):
        assert_as_in_memory(
            lambda pair: fit.shares(pair[0], baseline=pair[1]),
            (split(policy, [77]), split(table, CUTS)),
            (policy, table),
        )


def test_shares_of_constants_alone_have_the_binomial_error():
    anes = gl.datasets.load_anes96()
    shares = gl.MNLogit.from_formula("PID ~ 1", anes).fit().shares()
    observed = anes["PID"].value_counts(normalize=True).sort_index()
    assert_allclose(shares.estimate, observed)
    assert_allclose(shares.bse, np.sqrt(observed * (1 - observed) / len(anes)), rtol=1e-6)


@pytest.mark.parametrize("nested", [False, True])
def test_packed_slots(nested, hold):
    table, rng = grid(150, list("abc")), np.random.default_rng(0)
    table = choose(table, table["x"] - table["price"])
    table["alt"] = np.concatenate([rng.choice(24, 3, replace=False) for _ in range(150)])
    table["half"] = table["alt"] % 2
    model, options = (
        (gl.NestedLogit, {"nests": "half", "sigma": "common"}) if nested else (gl.MNLogit, {})
    )
    options["fixed"] = {"sigma": 0.6} if nested else None
    fit = model.from_formula("choice ~ x + price + x:z | 0", table, **LONG, **options).fit()
    assert fit.model._model.data.whole.sample.packed

    def log_shares(table):
        return np.log(fit.predict(table).mean())

    found = fit.elasticities("price", hold(table)).estimate
    assert_allclose(found[7], slope(log_shares, table, "price", 7, relative=True), atol=1e-8)
    assert_allclose(
        fit.elasticities("z").estimate["z"], slope(log_shares, table, "z", relative=True), atol=1e-8
    )
    assert_allclose(fit.shares().estimate, fit.predict().mean())
    person = table.groupby("alt", as_index=False).mean().assign(case=0, z=table["z"].mean())
    assert_allclose(
        fit.elasticities("x", at="mean").estimate, fit.elasticities("x", person, "each").estimate
    )


def test_offsets_with_one_row_per_chooser(hold):
    anes = gl.datasets.load_anes96().assign(pull=lambda t: t["age"] / 50)
    fit = gl.MNLogit.from_formula("PID ~ selfLR", anes, offset={2: "pull"}).fit()
    expected = slope(lambda t: np.log(fit.predict(t).mean()), anes, "pull", relative=True)
    assert_allclose(fit.elasticities("pull", hold(anes)).estimate["pull"], expected, atol=1e-8)


def test_a_withdrawn_alternative_is_left_out_and_an_added_one_is_served(hold):
    fit, table = clean_fit("NestedLogit"), clean_table().query("case < 30")
    assert list(fit.elasticities("x", hold(table.query("alt != 'b'"))).estimate) == list("acde")
    more = pd.concat([table, table.query("alt == 'b'").assign(alt="f")])
    found = fit.add_alternative("f", like="b").elasticities("price", more).estimate
    assert_allclose(found.loc["f", "f"], found.loc["b", "b"])


def test_counts_weigh_as_repeated_cases():
    table = clean_table().assign(choice=lambda t: t["choice"] * (1 + t["case"] % 3))
    counted = build("MNLogit", table, counts=True).fit().elasticities("price")
    table = clean_table().assign(n=lambda t: 1 + t["case"] % 3)
    weighted = build("MNLogit", table, freq_weights="n").fit().elasticities("price")
    assert_allclose(counted.estimate, weighted.estimate)
    assert_allclose(counted.bse, weighted.bse, rtol=1e-6)


@settings(max_examples=4)
@given(st.integers(-8, 8))
def test_units_do_not_matter(power):
    table = clean_table().assign(price=lambda t: t["price"] * 10.0**power, z=lambda t: t["z"] + 1e6)
    found = build("MNLogit", table, numeraire="price").fit().elasticities("price")
    expected = clean_fit("MNLogit").elasticities("price")
    assert_allclose(found.estimate, expected.estimate, rtol=1e-6)
    assert_allclose(found.bse, expected.bse, rtol=1e-4)


def test_a_result_without_its_data():
    fit, file, table = tangled("OGEV"), io.BytesIO(), ragged().query("case < 20")
    fit.save(file, remove_data=True)
    bare = gl.load(io.BytesIO(file.getvalue()))
    for call in (lambda f: f.elasticities("price", table), lambda f: f.wtp("price", table)):
        assert call(bare).summary_frame().equals(call(fit).summary_frame())
    with pytest.raises(gl.DataError, match="holds no data"):
        bare.shares()


X = np.array([0.0, 1e-6, 0.5, 1.0, 3.0, 3.0001, 200.0])


@pytest.mark.parametrize(
    ("function", "x", "expected"),
    [
        (np.log, X[1:], 1 / X[1:]),
        (np.sqrt, X, np.r_[np.nan, 0.5 / np.sqrt(X[1:])]),
        (lambda x: (x - 1e9) ** 3, 1e9 + np.arange(4.0), 3 * np.arange(4.0) ** 2),
        (lambda x: np.maximum(x - 3, 0), X, [0, 0, 0, 0, 0.5, 1, 1]),
        (lambda x: x + (x > 3), X, np.ones(7)),
        (lambda x: np.where((x < 0) | (x > 200), np.nan, np.sin(x)), X, np.cos(X)),
    ],
)
def test_slopes_of_awkward_terms(function, x, expected):
    with np.errstate(all="ignore"):
        found = numerical_slope(lambda _, x: function(x)[:, None], x)[:, 0]
    assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


def test_a_spline_has_a_slope_at_its_ends():
    table = clean_table()
    fit = build("MNLogit", table, "choice ~ x + bs(price, df=4)").fit()
    inside = table.assign(price=2 + (table["price"] - 2) * (1 - 1e-5))
    expected = slope(
        lambda t: np.log(fit.predict(t).mean()), inside, "price", "a", relative=True, step=1e-6
    )
    assert_allclose(fit.elasticities("price").estimate["a"], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.elasticities("pricee"), "Did you mean 'price'"),
        (lambda fit: fit.elasticities("np.log(price)"), "Name its data column, 'price'"),
        (lambda fit: fit.elasticities("kind"), "no derivative"),
        (lambda fit: fit.elasticities("x", at="means"), "Did you mean 'mean'"),
        (lambda fit: fit.diversion_ratios("z"), "chooser variable"),
        (lambda fit: fit.shares(ragged().assign(weight=0)), "weight of zero"),
        (lambda fit: fit.share_curve("price"), "with alternative="),
        (lambda fit: fit.share_curve("z", alternative="a"), "leave alternative= out"),
        (lambda fit: fit.share_curve("x", alternative="q"), "not on offer"),
        (lambda fit: fit.share_curve("price", [0], alternative="a"), "price = 0"),
        (lambda fit: fit.share_curve("kind", alternative="a"), "levels"),
        (lambda fit: fit.get_margeff(at="zero"), "no finite value"),
        (lambda fit: fit.get_margeff(method="eyex", dummy=True), "needs a derivative"),
        (lambda fit: fit.get_margeff(atexog={"q": 1}), "does not use a column 'q'"),
        (lambda fit: fit.wtp("z"), "chooser variable"),
        (lambda fit: fit.wtp("price", quantile=50), "quantile must lie"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(tangled("MNLogit"))


def test_an_average_needs_weights(hold):
    with pytest.raises(gl.DataError, match="weighted by 'times', which this table lacks"):
        small_fit().shares(hold(unlike().drop(columns="times")))
    with pytest.raises(gl.DataError, match="weight of zero"):
        small_fit().shares(hold(unlike().assign(times=0)))


def test_what_needs_a_table_in_memory():
    fit, frame = small_fit(), split(unlike(), CUTS)
    with pytest.raises(gl.DataError, match="by case need a table in memory"):
        fit.elasticities("x", frame, at="each")
    with pytest.raises(gl.DataError, match="This call needs a table in memory"):
        fit.wtp("x", frame)


@pytest.mark.parametrize(
    "term",
    [
        "bs(price / (2 + z**2), df=5)",
        "bs(price, df=4, degree=2)",
        "cr(np.log(price), df=4, constraints='center', lower_bound=0.2)",
        "cc(price, df=3, constraints='center')",
        "only(bs(price, df=3), 'b', 'c')",
    ],
)
def test_a_splines_slope_is_that_of_differences(term):
    data = ragged()
    with recorded():
        fit = build("MNLogit", data, f"choice ~ x + {term}").fit()
    # A B-spline has no value beyond its ends, so the cases that reach them are left out.
    ratio = data["price"] / (2 + data["z"] ** 2)
    is_inner = ratio.between(*ratio.quantile([0.02, 0.98]))
    is_inner &= data["price"].between(*data["price"].quantile([0.03, 0.97]))
    data = data[is_inner.groupby(data["case"]).transform("all")]
    step = 1e-6 * (data["alt"] == "b")
    low, high = (fit.predict(data.assign(price=data["price"] + h)).mean() for h in (-step, step))
    slopes = fit.get_margeff(data=data, columns="price").estimate.loc["price[b]"]
    assert_allclose(slopes, (high - low) / 2e-6, rtol=1e-6)
