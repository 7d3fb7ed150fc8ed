"""Effects on a Dask DataFrame are those of its rows in memory, however unlike its partitions."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.estimation.test_dask import split
from tests.support import LONG, build, clean_table, recorded

CUTS = [202, 202, 400]
RICH = "choice ~ x + price + sale + stops + C(grade) + x:age + I(w > 2.5) + w:sale | z"


@cache
def unlike():
    """In the first 41 cases, each column looks like something that it is not in the rest."""
    table, rng = clean_table()[:600].copy(), np.random.default_rng(5)
    early = table["case"] <= 40
    table["sale"] = np.where(early, 0, rng.integers(0, 2, 600))
    table["stops"] = np.where(early, rng.integers(0, 2, 600), rng.integers(0, 4, 600))
    table["grade"] = np.where(early, "fair", rng.choice(["fair", "good"], 600))
    table["age"] = np.where(early, table["z"] ** 2, rng.uniform(size=600))
    table["w"] = np.where(early, table["w"].abs().round(), 3 * table["w"])
    table["times"] = np.where(table["case"] >= 80, 1 + table["case"] % 3, 0.5)
    table["on"] = ~(early & (table["alt"] == "e")) | (table["choice"] == 1)
    return table


@cache
def rich_fit(kind="NestedLogit"):
    with recorded():
        return build(kind, unlike(), RICH, sample_weights="times", available="on").fit()


def said(call, *arguments):
    with recorded() as caught:
        return call(*arguments), sorted(str(warning.message) for warning in caught)


def assert_as_in_memory(call, frame, table):
    (got, heard), (expected, told) = said(call, frame), said(call, table)
    assert heard == told
    for name in ("estimate", "bse"):
        a, b = (pd.DataFrame(getattr(effect, name)) for effect in (got, expected))
        pd.testing.assert_frame_equal(a, b, rtol=1e-7, atol=1e-11)
    assert got.summary().extra_txt == expected.summary().extra_txt


CALLS = {
    "shares": lambda f, t: f.shares(t),
    "elasticities": lambda f, t: f.elasticities("price", t),
    "steps": lambda f, t: f.get_margeff(dummy=True, count=True, data=t),
    "mean": lambda f, t: f.get_margeff("mean", data=t),
    "median": lambda f, t: f.get_margeff("median", "eyex", data=t, columns=["x", "stops"]),
    "own": lambda f, t: f.elasticities("x", t, own=True),
    "at the mean": lambda f, t: f.elasticities("z", t, at="mean"),
    "diversion": lambda f, t: f.diversion_ratios("age", t),
    "zero": lambda f, t: f.get_margeff("zero", dummy=True, data=t),
    "logs": lambda f, t: f.get_margeff(method="eydx", atexog={"sale": 1, "z": 0.5}, data=t),
    "held": lambda f, t: f.get_margeff("mean", atexog={"grade": "good"}, count=True, data=t),
    "curve": lambda f, t: f.share_curve("stops", data=t, alternative="e"),
    "long curve": lambda f, t: f.share_curve("z", data=t),
}


def slow_but(names, n_quick):
    return [pytest.param(k, marks=[pytest.mark.slow] * (n >= n_quick)) for n, k in enumerate(names)]


@pytest.mark.parametrize("name", slow_but(CALLS, 4))
def test_partitions_that_would_each_decide_otherwise(name):
    assert_as_in_memory(lambda t: CALLS[name](rich_fit(), t), split(unlike(), CUTS), unlike())


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("kind", ["OGEV", "MixedLogit"])
def test_scattered_rows_and_a_partition_of_no_weight(kind, name):
    table = unlike().assign(times=lambda t: t["times"] * (t["case"] >= 41))
    for frame in (split(table, CUTS), split(table.sample(frac=1, random_state=0), [300])):
        assert_as_in_memory(lambda t: CALLS[name](rich_fit(kind), t), frame, table)


@settings(max_examples=3)
@given(st.integers(1, 299), st.integers(0, 3), st.booleans())
def test_a_median_is_exact(cut, digits, weighted):
    """With ties, an even split and a far outlier."""
    table = unlike()[:300].assign(
        x=lambda t: t["x"].round(digits), times=lambda t: t["times"] + weighted * (t["case"] % 4)
    )
    table.loc[7, "x"] = 1e9
    fit = small_fit()
    call = lambda t: fit.get_margeff("median", "eyex", data=t)  # noqa: E731
    assert_as_in_memory(call, split(table, [cut]), table)


@cache
def small_fit():
    return build("MNLogit", unlike(), "choice ~ x | 0", sample_weights="times").fit()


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


@pytest.mark.parametrize("name", slow_but(["own", "shares", "elasticities"], 1))
def test_labels_and_repeats_that_only_some_partitions_have(name):
    table = unlike().assign(alt=lambda t: t["alt"] + (t["case"] // 6).astype(str))
    table.loc[table.index[-5:-3], "alt"] = "a19"
    with recorded():
        fit = build("MNLogit", table, "choice ~ x + price | 0", repeated=True).fit()
    assert_as_in_memory(lambda t: CALLS[name](fit, t), split(table, CUTS), table)


@pytest.mark.parametrize("name", slow_but(["mean", "steps", "elasticities"], 1))
def test_a_partition_in_which_no_row_reads_a_column(name):
    table = unlike()[lambda t: (t["alt"] != "e") | (t["case"] > 45)]
    table = table[table.groupby("case")["choice"].transform("sum") == 1]
    table = table.assign(price=table["price"].where(table["alt"] == "e"))
    table = table.assign(sale=table["sale"].where(table["alt"] == "e", 999))
    fit = build("MNLogit", table, "choice ~ x + only(np.log(price) + sale, 'e') | 0").fit()
    assert_as_in_memory(lambda t: CALLS[name](fit, t), split(table, [100]), table)


def test_a_step_that_falls_between_partitions_is_found():
    table = unlike().assign(z=lambda t: t["case"] / 100)
    fit = build("MNLogit", table, "choice ~ x | np.where(z > 0.595, z, 0)").fit()
    assert_as_in_memory(lambda t: fit.elasticities("z", t), split(table, [300]), table)
    assert "jumps as 'z' moves" in said(fit.elasticities, "z", split(table, [300]))[1][0]


@cache
def markets():
    table = unlike()[:200]
    return table.assign(choice=1 + (table["x"] > 0) * (1 + table["case"]))


@pytest.mark.slow
@pytest.mark.parametrize("own", ["partitions", "in memory", "removed"])
def test_a_market_keeps_its_size_when_rows_leave_it(own):
    table = markets()
    policy = table[(table["alt"] != "a") | (table["case"] % 2 == 0)]
    fit, expected = (
        gl.MNLogit.from_formula("choice ~ x", data, counts=True, **LONG).fit()
        for data in (split(table, [52, 103]) if own == "partitions" else table, table)
    )
    if own == "removed":
        fit.remove_data()
        expected.remove_data()
    lazy = split(policy, [70])
    if own == "removed":
        with pytest.raises(gl.DataError, match="n_choosers"):
            fit.shares(lazy)
    else:
        assert_as_in_memory(lambda pair: pair[0].shares(pair[1]), (fit, lazy), (expected, policy))
    for pair in ((lazy, table), (policy, split(table, [33]))):
        assert_as_in_memory(
            lambda t: t[0].shares(t[1], baseline=t[2]), (fit, *pair), (expected, policy, table)
        )


def test_what_is_said_and_refused():
    fit, frame = small_fit(), split(unlike(), CUTS)
    with pytest.raises(gl.DataError, match="weighted by 'times', which this table lacks"):
        fit.shares(frame.drop(columns="times"))
    with pytest.raises(gl.DataError, match="weight of zero"):
        fit.shares(frame.assign(times=0))
    with pytest.raises(gl.DataError, match="by case need a table in memory"):
        fit.elasticities("x", frame, at="each")
    with pytest.raises(gl.DataError, match="This call needs a table in memory"):
        fit.wtp("x", frame)


def twinned(table):
    return pd.concat([table, table[(table["alt"] == "b") & (table["case"] > 90)].assign(alt="f")])


OTHERS = {
    "curved": (
        "choice ~ x + I(price ** lam) + stops | z",
        {"nonlinear": {"lam": 1.0}, "scale_by": "z"},
        lambda t: t,
    ),
    "outside": (
        "choice ~ x + price + stops | z",
        {"outside": "e", "nests": {"low": ["a", "b"]}},
        lambda t: t[t["alt"] != "e"],
    ),
    "offset": ("choice ~ x + price + stops | z | w", {"offset": "age"}, lambda t: t),
    "added": ("choice ~ x + price + stops | z", {}, twinned),
    "nests by row": (
        "choice ~ x + price + stops | z",
        {"nests": "nest", "sigma": "common"},
        lambda t: t,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_other_kinds_of_model(name):
    formula, options, arrange = OTHERS[name]
    table = unlike().assign(nest=lambda t: t["alt"] < "c")
    with recorded():
        fit = build("NestedLogit", table, formula, **options).fit(rum=True)
    fit = fit.add_alternative("f", like="b", shift=0.3) if name == "added" else fit
    new = arrange(table)
    frame = split(new, [202, 400])
    for call in ("elasticities", "steps", "mean", "median", "long curve"):
        assert_as_in_memory(lambda t, call=call: CALLS[call](fit, t), frame, new)
    assert_as_in_memory(lambda t: fit.shares(t, baseline=table), frame, new)
    if name != "curved":
        with recorded():
            found = [fit.welfare(t, cost="price").population() for t in (frame, new)]
        pd.testing.assert_frame_equal(*found, rtol=1e-7, atol=1e-11)
