"""Tables that differ from the clean one only in form."""

from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.crossing import crossed
from tests.support import (
    KINDS,
    LABELS,
    LONG,
    assert_same_fit,
    build,
    choose,
    clean_fit,
    clean_table,
    first_slope,
    grid,
)


def chosen_label(t):
    return t["alt"].where(t["choice"] == 1).groupby(t["case"]).transform("first")


FORMS = {
    "shuffled": lambda t: t.sample(frac=1, random_state=0),
    "duplicated index": lambda t: t.set_axis([7] * len(t)),
    "ids in the index": lambda t: t.set_index(["case", "alt"]),
    "ids in both": lambda t: t.set_index(["alt", "case"], drop=False),
    "ids with gaps": lambda t: t.assign(case=t["case"] * 7 - 300),
    "huge ids": lambda t: t.assign(case=t["case"] + 2**60),
    "text ids": lambda t: t.assign(case=t["case"].map("id {:04d}".format)),
    "date ids": lambda t: t.assign(
        case=pd.Timestamp("2020-01-01") + pd.to_timedelta(t["case"], "D")
    ),
    "categorical ids": lambda t: t.assign(case=pd.Categorical(t["case"], range(-5, 900))),
    "true or false": lambda t: t.assign(choice=t["choice"] == 1),
    "yes or no": lambda t: t.assign(choice=t["choice"].map({1: " Yes ", 0: "no"})),
    "TRUE": lambda t: t.assign(choice=t["choice"].map({1: "TRUE", 0: "FALSE"}).astype("category")),
    "nullable response": lambda t: t.assign(choice=t["choice"].astype("boolean")),
    "label repeated": lambda t: t.assign(choice=chosen_label(t)),
    "nullable": lambda t: t.convert_dtypes(),
    "arrow dtypes": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "unused categories": lambda t: t.assign(alt=pd.Categorical(t["alt"], ["ghost", *LABELS])),
    "objects": lambda t: t.astype(object),
    "decimals": lambda t: t.assign(price=t["price"].map(Decimal)),
    "numbers as text": lambda t: t.assign(x=t["x"].map(" {!r}".format)),
    "polars": lambda t: pl.DataFrame({name: t[name].tolist() for name in t}),
    "arrow": lambda t: pa.Table.from_pandas(t),
    "dict": lambda t: t.to_dict("list"),
    "junk in an unused column": lambda t: t.assign(w=[np.nan, np.inf] * (len(t) // 2)),
    "chooser variable on one row": lambda t: t.assign(z=t["z"].where(t["alt"] == "c")),
}


@cache
def clean_answers(kind):
    return clean_fit(kind).predict(), clean_fit(kind).selection_terms()


@crossed(6, always=["MNLogit", "shuffled"], kind=KINDS, form=FORMS)
def test_form_changes_neither_fit_nor_answers(kind, form, table):
    data, clean = FORMS[form](table), clean_fit(kind)
    before = data.copy() if isinstance(data, pd.DataFrame) else None
    fit = build(kind, data).fit()
    assert_same_fit(fit, clean)
    assert list(fit.params.index) == list(clean.params.index)
    probabilities, terms = clean_answers(kind)
    assert_allclose(fit.predict(), probabilities, atol=1e-8)
    assert_allclose(clean.predict(data), probabilities, atol=1e-12)
    assert_allclose(clean.selection_terms(data), terms, atol=1e-12)
    if before is not None:
        pd.testing.assert_frame_equal(data, before)


def test_float32_is_computed_in_double_precision(kind, table):
    # In an expression a float32 is read as its decimal, which for these is the same number.
    table["price"] = np.ceil(64 * table["price"]) / 64
    single = table.astype({"x": "float32", "price": "float32", "z": "float32"})
    double = single.astype({"x": float, "price": float, "z": float})
    formula = "choice ~ x + np.log(price) | z"
    assert_same_fit(build(kind, single, formula).fit(), build(kind, double, formula).fit(), 1e-9)


def test_integers_do_not_overflow(table):
    table["k"] = (table["price"] * 40).astype("int8")
    formula = "choice ~ x + I(k**3)"
    assert_same_fit(
        build("MNLogit", table, formula).fit(),
        build("MNLogit", table.astype({"k": float}), formula).fit(),
    )


@crossed(
    2,
    kind=KINDS,
    labels=[
        [0, 1, 2, 3, 4],
        [-3, -1, 0, 7, 100],
        [1.0, 2.0, 2.5, 4.0, 5.0],
        ["a b", "b[1]", "c (é)", "d|~'\"", "e<_&%>"],
        list(pd.date_range("2020-01-01", periods=5)),
    ],
)
def test_labels(kind, labels, table):
    table["alt"] = table["alt"].map(dict(zip(LABELS, labels, strict=True)))
    fit = build(kind, table, labels=labels).fit()
    assert_same_fit(fit, clean_fit(kind))
    assert list(fit.predict(table).columns) == labels


@pytest.mark.parametrize("labels", [[False, True], [0, 1], ["no", "yes"]])
@pytest.mark.parametrize("repeated", [False, True])
def test_labels_that_look_like_a_response(labels, repeated):
    table = grid(80, ["p", "q"])
    table = choose(table, table["x"])
    expected = build("MNLogit", table).fit()
    table["alt"] = table["alt"].map(dict(zip("pq", labels, strict=True)))
    if repeated:
        table["choice"] = np.repeat(table["alt"][table["choice"] == 1].to_numpy(), 2)
    assert_same_fit(build("MNLogit", table).fit(), expected)


def test_a_whole_label_is_named_without_a_decimal_point():
    anes = gl.datasets.load_anes96().astype(float)
    assert gl.MNLogit.from_formula("vote ~ age", anes).exog_names == ["Intercept[1]", "age[1]"]


def test_rows_left_out_equal_rows_marked_unavailable(kind, table):
    rng = np.random.default_rng(0)
    offered = (rng.random(len(table)) < 0.85) | (table["choice"] == 1) | (table["alt"] >= "d")
    without_nest = (chosen_label(table) > "b") & (table["case"] % 4 == 0)
    offered &= ~(without_nest & (table["alt"] <= "b"))
    marked = table.assign(on=np.where(offered, "yes", "no"))
    marked.loc[~offered, ["x", "price", "z", "choice"]] = [np.nan, np.inf, -999, np.nan]
    formula = "choice ~ x + center(np.log(price)) | z"
    omitted, fit = (
        build(kind, table[offered], formula).fit(),
        build(kind, marked, formula, available="on").fit(),
    )
    assert_same_fit(fit, omitted)
    assert_allclose(fit.llnull, omitted.llnull)
    long = fit.predict(marked, layout="long")
    assert (long[~offered] == 0).all()
    assert_allclose(long[offered], omitted.predict(layout="long"), atol=1e-8)
    assert_allclose(long.groupby(table["case"]).sum(), 1)
    assert np.isneginf(fit.predict(which="utility").to_numpy().ravel()[~offered]).all()


@cache
def rounded_fit(kind):
    """A table on whose grid adding 1e9 loses no digits, and its fit."""
    table = clean_table().copy()
    table[["x", "price", "z", "w"]] = (table[["x", "price", "z", "w"]] * 1024).round() / 1024
    fit = build(kind, table, "choice ~ x + price | z | w").fit()
    return table, fit, fit.wald_test_terms().table


MOVES = {"large unit": (1e8, 0), "small unit": (1e-8, 0), "level": (1, 1e9)}


@crossed(3, always=["MNLogit"], kind=KINDS, column=["x", "price", "z", "w"], move=MOVES)
def test_units_and_levels(kind, column, move):
    factor, shift = MOVES[move]
    table, expected, tests = rounded_fit(kind)
    moved = table.assign(**{column: table[column] * factor + shift})
    fit = build(kind, moved, expected.model.formula).fit()
    slopes = ~fit.params.index.str.startswith("Intercept")
    assert_allclose(fit.llf, expected.llf, rtol=1e-10)
    assert_allclose(fit.tvalues[slopes], expected.tvalues[slopes], atol=1e-5)
    terms = ["x", "price", "z", "w"]
    assert_allclose(fit.wald_test_terms().table.loc[terms], tests.loc[terms], rtol=1e-5)
    joint = f"{first_slope(kind)} = 0, price = 0, z[b] = 0, w[a] = 0"
    assert_allclose(fit.wald_test(joint).statistic, expected.wald_test(joint).statistic, rtol=1e-5)
    assert_allclose(fit.predict(), expected.predict(), atol=1e-5)


@given(
    kind=st.sampled_from(KINDS),
    seed=st.integers(0, 2**31),
    powers=st.lists(st.integers(-8, 8), min_size=3, max_size=3),
)
@settings(max_examples=15)
def test_any_mixture_of_order_labels_units_and_dtypes(kind, seed, powers):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(
        [[3, -1, 0, 12, 5], ["x y", "É", "1a", "[b]", "zz"]][rng.integers(2)]
    ).tolist()
    table = clean_table().sample(frac=1, random_state=rng)
    table["alt"] = table["alt"].map(dict(zip(LABELS, labels, strict=True)))
    table[["x", "price", "z"]] *= 10.0 ** np.array(powers)
    table["alt"] = table["alt"].astype(["category", object][rng.integers(2)])
    table["x"] = table["x"].astype(["Float64", object, "float64[pyarrow]"][rng.integers(3)])
    fit, clean = build(kind, table, labels=labels, base=labels[0]).fit(), clean_fit(kind)
    assert_allclose(fit.llf, clean.llf, rtol=1e-10)
    assert_allclose(np.sort(fit.tvalues), np.sort(clean.tvalues), atol=1e-5)
    assert_allclose(fit.predict()[labels], clean.predict(), atol=1e-7)


@given(seed=st.integers(0, 2**31))
@settings(max_examples=8)
def test_long_wide_and_one_row_layouts_agree(seed):
    table = grid(300, seed=seed)
    table = choose(table, table["x"] + table["z"] * np.tile(np.arange(5) / 4, 300), seed=seed)
    wide = table.pivot(index="case", columns="alt", values=["x", "price"])
    wide.columns = [f"{stem}_{label}" for stem, label in wide.columns]
    people = table[table["choice"] == 1].set_index("case")
    wide = wide.assign(choice=people["alt"], z=people["z"]).sample(frac=1, random_state=0)
    long = gl.wide_to_long(wide, choice="choice", attributes=["x", "price"], sep="_")
    assert_same_fit(build("MNLogit", long).fit(), build("MNLogit", table).fit())
    one_row = gl.MNLogit.from_formula(
        "choice ~ bs(z, df=4)", wide, offset={k: f"x_{k}" for k in LABELS}
    )
    assert_same_fit(
        one_row.fit(), build("MNLogit", table, "choice ~ 0 | bs(z, df=4)", offset="x").fit()
    )


def test_availability_with_one_row_per_chooser(table):
    people = table[table["choice"] == 1].set_index("case")
    people["has_b"] = (people["alt"] == "b") | (people.index % 2 == 0)
    long = table[(table["alt"] != "b") | table["case"].map(people["has_b"])]
    fit = gl.MNLogit.from_formula("alt ~ z", people, available={"b": "has_b"}).fit()
    assert_same_fit(fit, build("MNLogit", long, "choice ~ 0 | z").fit())


def test_a_chooser_variable_on_one_row_serves_in_an_interaction(table):
    formula = "choice ~ x + price + price:z | z"
    sparse = table.assign(z=table["z"].where(table["choice"] == 1))
    fit = build("MNLogit", sparse, formula).fit()
    assert_same_fit(fit, build("MNLogit", table, formula).fit())
    assert "filled" in str(fit.summary())
    with pytest.raises(gl.DataError, match="No case is left: all have missing values in 'z'"):
        build("MNLogit", sparse, "choice ~ x + price + price:z")


def test_very_unequal_outcomes():
    counts = np.array([990, 3, 2, 1, 1, 1, 1, 1])
    fit = gl.MNLogit.from_formula("y ~ 1", {"y": np.repeat(np.arange(8), counts)}).fit()
    assert_allclose(fit.params, np.log(counts[1:] / 990), rtol=1e-9)
    assert_allclose(fit.bse, np.sqrt(1 / counts[1:] + 1 / 990), rtol=1e-6)


@pytest.mark.parametrize("nests", [None, {"even": list(range(0, 2000, 2))}])
def test_two_thousand_alternatives(nests):
    table = grid(60, list(range(2000)))
    table = choose(table, table["x"])
    model = gl.MNLogit if nests is None else gl.NestedLogit
    options = {} if nests is None else {"nests": nests, "fixed": {"sigma[even]": 0.999}}
    fit = model.from_formula("choice ~ x | 0", table, **LONG, **options).fit()
    assert abs(fit.params["x"] - 1) < 3 * fit.bse["x"]
    assert_allclose(fit.predict().sum(axis=1), 1)


@pytest.mark.parametrize("kind", ["MNLogit", "NestedLogit", "OGEV", "MixedLogit"])
def test_every_label_distinct(kind, table):
    table["nest"] = np.where(table["alt"] <= "b", "low", "high")
    table["place"] = table["alt"].map(LABELS.index) * 10
    by_column = {"NestedLogit": {"nests": "nest"}, "OGEV": {"order": "place"}}.get(kind, {})
    expected = build(kind, table, "choice ~ x + price | 0").fit()
    table["alt"] = np.random.default_rng(0).permutation(len(table))
    fit = build(kind, table, "choice ~ x + price | 0", **by_column).fit()
    assert_allclose(fit.llf, expected.llf, rtol=1e-12)
    assert_allclose(fit.bse[expected.bse.index], expected.bse, rtol=1e-6)
    assert_allclose(fit.predict(layout="long"), expected.predict(layout="long"), atol=1e-8)
    assert fit.model._model.data.whole.sample.n_slots == 5
    unseen = table[:5].assign(alt=list("vwxyz"))
    assert_allclose(fit.predict(unseen), expected.predict()[:1], atol=1e-8)


def test_many_labels_with_constants_and_small_sets_match_a_dense_fit(switch):
    table = grid(900, list(range(24)))
    rng = np.random.default_rng(1)
    table = table[(rng.random((900, 24)).argsort(axis=1) < 4).ravel()]
    table = choose(table, table["x"])
    packed = build("MNLogit", table, "choice ~ x | z").fit()
    switch(most_labels_unpacked=100)
    dense = build("MNLogit", table, "choice ~ x | z").fit()
    assert [fit.model._model.data.whole.sample.n_slots for fit in (packed, dense)] == [4, 24]
    assert_same_fit(packed, dense)
    assert_allclose(packed.llnull, dense.llnull)
    assert_allclose(packed.predict(), dense.predict(), atol=1e-9)


@pytest.mark.parametrize("level", [0, 1e6, -1e6])
def test_extreme_utilities(level):
    table = pd.DataFrame(
        {"case": 1, "alt": list("abc"), "u": np.array([0, 10, 9]) + level, "choice": [0, 0, 1]}
    )
    fit = gl.NestedLogit.from_formula(
        "choice ~ u | 0", table, **LONG, nests={"n": ["b", "c"]}, fixed={"u": 1, "sigma[n]": 0.01}
    ).fit()
    assert_allclose(
        fit.predict().iloc[0],
        [1 / (1 + np.exp(10)), 1 / (1 + np.exp(-10)), np.exp(-100) / (1 + np.exp(-10))],
    )
    assert_allclose(fit.llf, -100 - np.log1p(np.exp(-10)))


def test_new_data(kind, table):
    table["tier"] = np.array(["low", "mid", "top"])[np.arange(len(table)) * 7 % 11 % 3]
    fit = build(kind, table, "choice ~ x + center(price) + tier | standardize(z)").fit()
    fitted, new = fit.predict(), table.drop(columns="choice").sample(frac=1, random_state=1)
    assert_allclose(fit.predict(new), fitted)
    assert_allclose(fit.predict(new, layout="long"), fit.predict(layout="long")[new.index])
    assert_allclose(fit.predict(new[new["case"] == 9]), fitted.loc[[9]])
    some = new[new["tier"] != "low"]
    utility = fit.predict(which="utility", layout="long")
    assert_allclose(fit.predict(some, which="utility", layout="long"), utility[some.index])
    withdrawn = fit.predict(new[new["alt"] != "a"])
    assert (withdrawn["a"] == 0).all()
    assert_allclose(withdrawn.sum(axis=1), 1)


def test_later_edits_to_the_table_do_not_reach_the_fit(table):
    fit = build("MNLogit", table).fit()
    table.loc[:, "price"] = 0.0
    table.iloc[0, table.columns.get_loc("x")] = 50.0
    assert_allclose(fit.predict(), clean_fit("MNLogit").predict())


def test_an_offset_may_be_missing_where_its_alternative_is_not_on_offer():
    anes = gl.datasets.load_anes96()
    anes["on"] = (anes["PID"] == 6) | (anes.index % 2 == 0)
    fits = [
        gl.MNLogit.from_formula(
            "PID ~ age", anes.assign(o=o), available={6: "on"}, offset={6: "o"}
        ).fit()
        for o in (anes["educ"] / 10, anes["educ"].where(anes["on"]) / 10)
    ]
    assert_same_fit(*fits)


def test_a_row_given_as_a_series_is_read_by_name():
    anes = gl.datasets.load_anes96()
    exog = anes[["selfLR", "age"]].assign(const=1.0)
    fit = gl.MNLogit(anes["PID"], exog).fit()
    assert_allclose(fit.predict(exog.iloc[0][::-1]), fit.predict()[:1])
