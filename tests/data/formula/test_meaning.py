"""A term keeps its meaning in other tables, and one with two meanings is refused."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.support import LONG, TRAVEL, clean_table


def fit(formula, table, **options):
    return gl.MNLogit.from_formula(formula, table, **{**LONG, **options}).fit()


def reloaded(result):
    file = io.BytesIO()
    result.save(file)
    return gl.load(io.BytesIO(file.getvalue()))


def with_levels(*labels):
    codes = np.random.default_rng(0).integers(len(labels), size=len(clean_table()))
    return clean_table().assign(g=np.array(labels, dtype=object)[codes])


@pytest.mark.parametrize("formula", ["gcost - 1 | income", "0 + gcost | income"])
def test_constants_are_dropped_from_either_part(formula, travel):
    got, expected = (
        fit(f"choice ~ {f}", travel, **TRAVEL) for f in (formula, "gcost | income - 1")
    )
    pd.testing.assert_series_equal(got.params, expected.params)


@pytest.mark.parametrize("term", ["g", "C(g):x", "I(g == 'café')", "g.isin(['café']):x"])
@pytest.mark.parametrize("twin", ["Café", "café ", "cafe\u0301", "café\u00a0"])
def test_levels_that_look_alike_are_refused(term, twin):
    table, formula = with_levels("café", twin, "tea"), f"choice ~ {term}"
    with pytest.raises(gl.DataError, match="differ only in spaces, case, Unicode") as refusal:
        fit(formula, table)
    assert ascii(twin) in str(refusal.value)
    cleaned = table["g"].astype("string").str.normalize("NFKC").str.strip().str.lower()
    expected = fit(formula, with_levels("café", "café", "tea"))
    assert_allclose(fit(formula, table.assign(g=cleaned)).llf, expected.llf)
    distinct = fit(formula, with_levels("café", "juice", "tea"))
    assert_allclose(fit(formula, table.astype({"g": "category"})).llf, distinct.llf)


def test_levels_that_look_alike_in_different_partitions():
    table = with_levels("bus", "car")
    table.loc[1000:, "g"] = table["g"].replace("bus", "Bus")
    with pytest.raises(gl.DataError, match="'Bus' and 'bus'"):
        fit("choice ~ g", dd.from_pandas(table, 2))


@pytest.mark.parametrize("dtype", [object, "category"])
def test_another_spelling_in_new_data_is_not_taken_for_another_label(dtype):
    result = fit("choice ~ I(g == 'bus')", with_levels("bus", "car").astype({"g": dtype}))
    with pytest.raises(gl.DataError, match="'Bus' and 'bus'"):
        result.predict(with_levels("Bus", "car"))


@pytest.mark.parametrize("term", ["I(g.str.lower() == 'bus')", "g.isin(['bus', 'Bus'])"])
def test_a_term_may_deal_with_the_spellings_itself(term):
    expected = fit("choice ~ I(g == 'bus')", with_levels("bus", "bus", "car"))
    assert_allclose(fit(f"choice ~ {term}", with_levels("bus", "Bus", "car")).llf, expected.llf)


@pytest.mark.parametrize("term", ["C(g)", "C(g, Treatment('50%')):w", "I(g == '90%')"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_percentages_are_levels_where_the_formula_says_so(term, dtype):
    tables = with_levels("50%", "70%", "90%").astype({"g": dtype}), with_levels("50p", "70p", "90p")
    answers = []
    for table, sign in zip(tables, "%p", strict=True):
        result = fit(f"choice ~ price + {term.replace('%', sign)}", table)
        effects = [
            result.get_margeff(),
            result.get_margeff("mean", dummy=True),
            result.get_margeff(data=dd.from_pandas(table, 2)),
            result.wtp("price"),
            result.share_curve("price", [1.0], alternative="a"),
        ]
        answers.append(np.concatenate([effect.margeff.ravel() for effect in effects]))
    assert_allclose(*answers, atol=1e-9)


@pytest.mark.parametrize(
    ("term", "written_out"),
    [
        ("I({0} - {0}.mean())", "I({0} - {mean})"),
        ("I(({0} - np.mean({0})) / {0}.std())", "I(({0} - {mean}) / {std})"),
        ("np.maximum({0}, {0}.quantile(0.5))", "np.maximum({0}, {median})"),
        ("center({0} / max({0}))", "center({0} / {max})"),
    ],
)
@pytest.mark.parametrize(("column", "formula"), [("x", "{}:w"), ("z", "x | {}")])
def test_a_summary_keeps_the_fits_value(term, written_out, column, formula, table):
    values = table[column][:: 5 if column == "z" else 1]
    numbers = {name: float(values.agg(name)) for name in ("mean", "std", "median", "max")}
    got, expected = (
        fit(f"choice ~ {formula.format(text.format(column, **numbers))}", table)
        for text in (term, written_out)
    )
    new = table[table["z"] > 1]
    for result in (got, reloaded(got)):
        assert_allclose(result.predict(new), expected.predict(new), atol=1e-8)
    assert_allclose(
        got.elasticities(column).margeff, expected.elasticities(column).margeff, atol=1e-7
    )


@pytest.mark.parametrize("term", ["x.rank()", "pd.qcut(x, 3, labels=False)", "z_score(x)"])
def test_new_data_are_refused_for_a_term_that_depends_on_other_rows(term, table):
    names = {"z_score": lambda x: (x - x.mean()) / x.std(ddof=0)}
    result = fit(f"choice ~ {term}", table, eval_env=names)
    with pytest.raises(gl.DataError, match=r"other rows.*standardize\(\)"):
        result.predict(table[:50])
    column = table.assign(v=eval(term, {"pd": pd, "x": table["x"], **names}))
    assert_allclose(fit("choice ~ v", column).predict(column[:50]), result.predict()[:10])


def test_a_policy_that_leaves_such_a_term_as_it_was_is_taken(table):
    table["band"] = pd.qcut(table["z"][::5], 3, labels=False).to_numpy().repeat(5)
    policy = table.assign(price=table["price"] * 2).query("alt != 'e'")
    got, expected = (
        fit(f"choice ~ price | {t}", table) for t in ("pd.qcut(z, 3, labels=False)", "band")
    )
    assert_allclose(
        got.shares(policy, baseline=table).margeff, expected.shares(policy, baseline=table).margeff
    )


def test_a_term_within_cases_takes_new_data(table):
    result = fit("choice ~ I(price / price.groupby(case).transform('min'))", table)
    assert_allclose(result.predict(table[:50]), result.predict()[:10])


@pytest.mark.parametrize(
    "term",
    [
        "I(travel * (mode == 'air'))",
        "C(mode):travel",
        "I(mode.str.len() * travel)",
        "mode.isin(['air']):wait",
    ],
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_an_added_alternative_is_read_as_its_twin(term, dtype, travel):
    result = fit(f"choice ~ gcost + {term}", travel.astype({"mode": dtype}), **TRAVEL)
    twin = travel[travel["mode"] == "air"].assign(mode="zeppelin")
    wider = result.add_alternative("zeppelin", like="air")
    for own in (wider, reloaded(wider)):
        shares = own.shares(pd.concat([travel, twin])).estimate
        odds = result.predict()["air"]
        assert_allclose(shares[["air", "zeppelin"]], (odds / (1 + odds)).mean())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("r ~ x + x:I(r > 2)", {"ranks": True}),
        ("choice ~ x + I(x * choice)", {}),
        ("choice ~ x | 1 | choice", {}),
        ("I(r == 1) ~ x + r", {}),
        ("r ~ x + np.log(r)", {"counts": True}),
        ("choice ~ x + x:last", {"worst": "last"}),
        ("choice ~ x", {"offset": "choice"}),
        ("picked ~ x", {"scale_by": "I(picked == 'a')"}),
        ("I(alt == picked) ~ x | picked", {}),
    ],
)
def test_the_response_among_the_regressors_is_refused(formula, options, table):
    rank = (table["choice"] * 99 + table["w"]).groupby(table["case"]).rank(ascending=False)
    picked = table["alt"][table["choice"] == 1].to_numpy().repeat(5)
    table = table.assign(r=rank, last=1 * (rank == 5), picked=picked)
    with pytest.raises(gl.DataError, match="is among the regressors"):
        fit(formula, table, **options)


def test_a_response_may_share_some_of_its_columns():
    rng = np.random.default_rng(0)
    groups = pd.DataFrame({"n": rng.integers(20, 40, 30), "yes": rng.integers(1, 20, 30)})
    groups["no"] = groups["n"] - groups["yes"]
    got, expected = (
        gl.MNLogit.from_formula(f"yes + {no} ~ n", groups).fit() for no in ("I(n - yes)", "no")
    )
    assert_allclose(got.llf, expected.llf)
    with pytest.raises(gl.DataError, match="The response no is among the regressors"):
        gl.MNLogit.from_formula("yes + no ~ no", groups)


@pytest.mark.parametrize("dtype", ["float64", "Int64"])
@pytest.mark.parametrize(
    "term", ["wait.fillna(0)", "np.log1p(wait.fillna(0))", "np.where(wait.isna(), 0, wait)"]
)
def test_blanks_that_a_term_fills_in_have_no_effect(term, dtype, travel):
    blank = travel.assign(wait=travel["wait"].astype(dtype).mask(travel["mode"] == "car"))
    got, expected = (fit(f"choice ~ gcost + {term}", t, **TRAVEL) for t in (blank, travel))
    assert_allclose(got.params, expected.params)
    assert_allclose(
        got.elasticities("wait").margeff, expected.elasticities("wait").margeff, atol=1e-8
    )
    for at in ("overall", "mean"):
        effects, filled = (result.get_margeff(at).estimate for result in (got, expected))
        assert_allclose(effects.drop("wait[car]"), filled.drop("wait[car]"), atol=1e-8)
        assert (effects.loc["wait[car]"] == 0).all()
