"""Tables and arguments that are refused, with the cause."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.crossing import crossed
from tests.support import GROUND, KINDS, LABELS, LONG, ONE_TASTE, TRAVEL, build, clean_fit, grid


def at(table, row, **values):
    table = table.astype({k: object for k, v in values.items() if isinstance(v, str)})
    table.loc[row, list(values)] = list(values.values())
    return table


FAULTY_TABLES = {
    "repeated row": (lambda t: pd.concat([t, t[11:12]]), "'b', is repeated in case 2"),
    "decimal comma": (
        lambda t: t.assign(x=t["x"].map("{:.2f}".format).str.replace(".", ",")),
        r"'x'.*'-?\d,\d\d'.*decimal",
    ),
    "currency": (lambda t: t.assign(price=t["price"].map("${:.0f}".format)), r"'price'.*'\$\d'"),
    "units": (lambda t: t.assign(price=t["price"].map("{:.2f} min".format)), "'price'.* min'"),
    "commas as categories": (lambda t: t.assign(x=pd.Categorical(["1,5", "2,5"] * 1000)), "'1,5'"),
    "stray text": (lambda t: at(t, 3, x="n.a."), "'x'.*'n.a.'"),
    "infinity": (lambda t: at(t, 12, x=np.inf), "x is infinite or undefined in case 2"),
    "varying chooser variable": (lambda t: at(t, 12, z=9.0), "'z'.*varies within case 2"),
    "no such column": (
        lambda t: t.rename(columns={"price": "Price "}),
        "no column 'price'.*'Price '",
    ),
    "two such columns": (lambda t: t.rename(columns={"w": "x"}), "several columns named 'x'"),
    "no case id": (lambda t: at(t, 4, case=np.nan), "no case for rows 4"),
    "empty": (lambda t: t[:0], "empty.*0 rows"),
    "all missing": (
        lambda t: t.assign(x=t["x"].where(t["alt"] != "a")),
        "'x' is blank on every row of 'a'",
    ),
}


@pytest.mark.filterwarnings("ignore:400 cases were dropped")
@crossed(3, always=["MNLogit"], kind=KINDS, fault=FAULTY_TABLES)
def test_faulty_table_in_every_call(kind, fault, table):
    spoil, message = FAULTY_TABLES[fault]
    fit = clean_fit(kind)
    for call in (
        lambda t: build(kind, t),
        fit.predict,
        fit.surplus,
        fit.selection_terms,
        fit.simulate,
    ):
        with pytest.raises(gl.DataError, match=message):
            call(spoil(table))


FAULTY_RESPONSES = {
    "nothing chosen": (
        lambda t: t.assign(choice=t["choice"] * (t["case"] != 5)),
        "Nothing is chosen in case 5",
    ),
    "several chosen": (lambda t: at(t, [5, 6], choice=1), "Several rows.*case 1.*counts=True"),
    "a count": (lambda t: at(t, 5, choice=3), "holds 3.*counts=True"),
    "a word": (lambda t: at(t, 5, choice="maybe"), "'maybe'"),
    "an unknown label": (lambda t: t.assign(choice="A"), "not on offer.*Did you mean 'a'"),
    "a label left out": (lambda t: t.assign(choice="a").drop(5), "not on offer in case 1"),
}


@pytest.mark.parametrize("fault", FAULTY_RESPONSES)
def test_faulty_response(kind, fault, table):
    spoil, message = FAULTY_RESPONSES[fault]
    for call in (lambda t: build(kind, t), clean_fit(kind).conditional_means):
        with pytest.raises(gl.DataError, match=message):
            call(spoil(table))


@pytest.mark.parametrize(
    ("column", "option", "message"),
    [
        (
            lambda t: (t["choice"] == 0) | (t["case"] != 4),
            "available",
            "chosen row is not on offer in case 4",
        ),
        (lambda t: t["case"] != 4, "available", "No alternative is on offer in case 4"),
        (lambda t: 2, "available", "must hold 1/0"),
        (lambda t: np.where(t["case"] == 7, -1, 1), "freq_weights", "negative.*case 7"),
        (lambda t: np.where(t.index == 36, 2, 1), "sample_weights", "varies within case 7"),
        (lambda t: 0, "freq_weights", "Every weight is zero"),
        (lambda t: "1,5", "freq_weights", "'extra'.*'1,5'"),
        (lambda t: np.where(t.index == 36, np.inf, 1), "offset", "infinite or undefined in case 7"),
    ],
)
def test_faulty_option_column(kind, column, option, message, table):
    with pytest.raises(gl.DataError, match=message):
        build(kind, table.assign(extra=column(table)), **{option: "extra"})


def test_clusters_that_vary_within_a_case(kind, table):
    table["cluster"] = (table.index + 1) // 50
    with pytest.raises(gl.DataError, match=r"cluster.*varies within cases 9, 19"):
        build(kind, table).fit(cov_type="cluster", cov_kwds={"groups": "cluster"})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("choice ~ x + z", r"'z' never varies.*after '\|'"),
        ("choice ~ x + I((z + w) - w)", "never varies"),
        ("choice ~ x + price + I(-x)", r"collinear.*'x', 'I\(-x\)'\."),
        (
            "choice ~ x + I(1.0 * (alt == 'b'))",
            r"collinear.*alt == 'b'.*'Intercept\[b\]'.*only by alternative",
        ),
        ("choice ~ x | z + I(2 * z + 1)", r"collinear.*'z\[b\]'"),
        ("choice ~ x | I(0 * z)", r"nothing about 'I\(0 \* z\)\[b\]'"),
    ],
)
def test_unidentified_terms(kind, formula, message, table):
    with pytest.raises(gl.IdentificationError, match=message):
        build(kind, table, formula)


def test_a_free_scale_needs_a_unit(kind, table):
    for fixed in (None, {"price": 0}):
        with pytest.raises(gl.IdentificationError, match="numeraire="):
            build(kind, table, scale="free", fixed=fixed)


def test_a_numeraire_that_people_like(kind, table):
    with pytest.raises(gl.IdentificationError, match="'price' on utility is positive"):
        build(kind, table.assign(price=-table["price"]), numeraire="price").fit()


@pytest.mark.parametrize(
    ("formula", "nests", "name"),
    [
        ("choice ~ 1", GROUND, r"sigma\[ground\]"),
        ("choice ~ 0 | C(size > 1)", GROUND, r"sigma\[ground\]"),
        ("choice ~ gcost", {"all": ["air", "train", "bus", "car"]}, r"sigma\[all\]"),
    ],
)
def test_an_unidentified_nest(formula, nests, name, travel):
    with pytest.raises(gl.IdentificationError, match=name):
        gl.NestedLogit.from_formula(formula, travel, **TRAVEL, nests=nests)


def test_a_nest_whose_members_never_meet(table):
    took_b = table["case"].isin(table["case"][(table["alt"] == "b") & (table["choice"] == 1)])
    took_a = table["case"].isin(table["case"][(table["alt"] == "a") & (table["choice"] == 1)])
    keeps_b = took_b | (~took_a & (table["case"] % 2 == 0))
    with pytest.raises(gl.IdentificationError, match=r"identify 'sigma\[low\]':"):
        build("NestedLogit", table[table["alt"] != np.where(keeps_b, "a", "b")])


def test_weights_without_nesting_are_unidentified(table):
    with pytest.raises(gl.IdentificationError, match=r"W\[1\]"):
        build("OGEV", table, window_weights="free", fixed={"sigma": 1})


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"formula": "choice ~ x + prise"}, gl.DataError, "Did you mean 'price'"),
        ({"formula": "choice ~ x + id"}, gl.DataError, "no column 'id'"),
        ({"formula": "choice ~ x + Q('prise')"}, gl.DataError, "Did you mean 'price'"),
        ({"formula": "choice ~ x + log(price)"}, gl.DataError, "log.*not defined"),
        (
            {"formula": "choice ~ x + np.log(x)"},
            gl.DataError,
            r"np.log\(x\) is infinite or undefined",
        ),
        ({"formula": "choice ~ I(x^2)"}, gl.DataError, r"A power is \*\*"),
        ({"formula": "choice ~ x | z | w | z"}, gl.DataError, "three parts"),
        ({"formula": "x + price"}, gl.DataError, "response"),
        ({"formula": "choice ~ x + (price"}, gl.DataError, "unmatched"),
        ({"formula": "choice ~ x + + "}, gl.DataError, "cannot be read"),
        ({"formula": "choice ~ x + unit price"}, gl.DataError, r"Q\("),
        ({"case": "Case"}, gl.DataError, "Did you mean 'case'"),
        ({"case": None}, gl.DataError, "needs case="),
        ({"base": "A"}, gl.DataError, "Did you mean 'a'"),
        ({"fixed": {"z[B]": 0}}, ValueError, r"Did you mean 'z\[b\]'"),
        ({"numeraire": "prices"}, ValueError, "Did you mean 'price'"),
        ({"numeraire": "price", "scale": 2}, ValueError, "cannot hold too"),
        ({"scale": -1}, ValueError, "positive"),
        ({"scale": "fre"}, ValueError, "'free'"),
        ({"missing": "none"}, ValueError, "'drop', 'raise'"),
        ({"freq_weight": "z"}, TypeError, "Did you mean 'freq_weights'"),
    ],
)
def test_faulty_arguments(kind, options, error, message, table):
    with pytest.raises(error, match=message):
        build(kind, table, **options)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"maxitr": 3}, TypeError, "Did you mean 'maxiter'"),
        ({"method": "bgfs"}, ValueError, "'bfgs'"),
        ({"cov_type": "robust"}, ValueError, "pass cov_type='HC0'"),
        ({"cov_type": "HC3"}, ValueError, "'HC0'"),
        ({"cov_type": "cluster"}, ValueError, "groups"),
        ({"cov_kwds": {"groups": "z"}}, ValueError, "go together"),
        ({"cov_type": "cluster", "cov_kwds": {"group": "z"}}, TypeError, "Did you mean 'groups'"),
        (
            {"cov_type": "cluster", "cov_kwds": {"groups": [1, 2]}},
            gl.DataError,
            "cannot be matched",
        ),
        ({"bounds": {"prize": (0, 1)}}, ValueError, "Did you mean 'price'"),
        ({"bounds": {"price": (1, 0)}}, ValueError, "below the upper"),
        ({"bounds": {"sigma[low]": (1.5, 2)}, "rum": True}, ValueError, "together"),
        ({"start_params": [0, 0]}, ValueError, "12 estimated parameters"),
        ({"start_params": {"sigma[low]": -1}}, ValueError, "positive scales"),
        ({"restarts": -1}, ValueError, "whole number"),
    ],
)
def test_faulty_fit_arguments(options, error, message):
    with pytest.raises(error, match=message):
        clean_fit("NestedLogit").model.fit(**options)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (
            "NestedLogit",
            {"nests": {"n": ["a", "b"], "m": ["b", "c"]}},
            "'b' is in both.*CrossNestedLogit",
        ),
        ("NestedLogit", {"nests": {"n": ["a", "B"]}}, "Did you mean 'b'"),
        ("NestedLogit", {"nests": {"n": ["a", ["b", "c"]]}}, "has no name"),
        ("NestedLogit", {"nests": {"n": []}}, "empty"),
        ("NestedLogit", {"nests": {"n": ["a", {"n": ["b", "c"]}]}}, "Two nests are named"),
        ("NestedLogit", {"fixed": {"sigma[low]": 0}}, "positive"),
        ("OGEV", {"order": None}, "order="),
        ("OGEV", {"order": "alt"}, "order="),
        ("OGEV", {"order": list("abcd")}, "'e' 0 times"),
        ("OGEV", {"order": list("abcdea")}, "'a' 2 times"),
        ("OGEV", {"window": 0}, "window"),
        ("OGEV", {"window": 10**9}, "from 1 to 100"),
        ("OGEV", {"window_weights": [0.5, 0.6]}, "add up to 1"),
        ("OGEV", {"window_weights": [1.5, -0.5]}, "never negative"),
        ("OGEV", {"window_weights": [1]}, "2 values"),
        ("CrossNestedLogit", {"nests": {"n": {"a": 0.5, "b": 1}}}, "add up to 1"),
        (
            "CrossNestedLogit",
            {"nests": {"n": {"a": 0.5, "b": 1}, "m": {"a": 0.2, "c": 1}}},
            "add up to 1",
        ),
        ("MixedLogit", {"random": {"X": "normal"}}, "Did you mean 'x'"),
        ("MixedLogit", {"random": {"x": "gauss"}}, "'normal'"),
        ("MixedLogit", {"correlated": True}, "two or more"),
        ("MixedLogit", {"draws": 10**9}, "1,048,576"),
        ("MixedLogit", {"random": {"price": "normal"}, "numeraire": "price"}, "'lognormal'"),
    ],
)
def test_faulty_structure(kind, options, message, table):
    with pytest.raises(ValueError, match=message):
        build(kind, table, **options)


def test_nests_too_deep(table):
    nests = {"n": []}
    nests["n"].append(nests)
    with pytest.raises(gl.DataError, match="more than 20 deep"):
        build("NestedLogit", table, nests=nests)


def test_new_data_with_an_unseen_level(kind, table):
    table["tier"] = np.where(table["w"] > 0, "high", "low")
    fit = build(kind, table, "choice ~ x + price + tier").fit()
    with pytest.raises(gl.DataError, match=r"tier has the level 'hihg'.*'high'.*Recode"):
        fit.predict(at(table, 0, tier="hihg"))


def test_a_new_alternative_must_be_supplied(kind, table):
    new = pd.concat([table, table[table["alt"] == "b"].assign(alt="f")])
    fit = clean_fit(kind)
    with pytest.raises(gl.DataError, match=r"'f'.*constant.*add_alternative"):
        fit.predict(new)
    wider = fit.add_alternative("f", like="b", shift=-0.5)
    assert_allclose(wider.predict(table)[LABELS], fit.predict())
    u = wider.predict(new, which="utility")
    assert_allclose(u["f"], u["b"] - 0.5)
    if kind in ONE_TASTE:
        assert_allclose(wider.predict(new), wider.shocks.probabilities(u))
    if kind == "NestedLogit":
        p = wider.predict(new)
        assert_allclose(p["f"] / p["b"], np.exp(-0.5 / fit.params["sigma[low]"]))
        with pytest.raises(gl.DataError, match=r"'f'.*nest or position"):
            build(kind, table, "choice ~ x + price | 0").fit().predict(new)


def test_a_spline_is_not_extrapolated_in_silence(table):
    fit = build("MNLogit", table, "choice ~ bs(price, df=4)").fit()
    with pytest.raises(gl.DataError, match=r"case 0.*upper_bound"):
        fit.predict(at(table, 0, price=9.0))


@pytest.mark.parametrize("formula", ["choice ~ x | C(case)", "choice ~ x + C(case):C(alt)"])
def test_an_id_used_as_a_factor(formula):
    table = grid(30_000).assign(choice=np.tile([1, 0, 0, 0, 0], 30_000))
    with pytest.raises(gl.DataError, match=r"30,000 coefficients.*limit of 10,000"):
        gl.MNLogit.from_formula(formula, table, **LONG)


def test_a_design_larger_than_memory(table, switch):
    switch(memory_limit=lambda: 20_000)
    with pytest.raises(gl.DataError, match=r"The design would be 400 x 12 numbers.*limit"):
        build("MNLogit", table)


def test_a_long_table_without_alt(travel):
    with pytest.raises(gl.DataError, match=r"several rows.*alt="):
        gl.MNLogit.from_formula("choice ~ gcost", travel, case="individual")
    with pytest.raises(gl.DataError, match="long table"):
        gl.MNLogit.from_formula("choice ~ gcost | income", travel)
