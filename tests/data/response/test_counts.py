"""Counts in several columns, and the ranks and shares that are taken for counts."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gevlogit as gl
from gevlogit.data._response._grouped import count_patterns, refuse_other_codings
from tests.support import LABELS, assert_same_fit, build, exploded, grid, own_options

BINOMIAL = sm.families.Binomial()


@pytest.fixture
def trials():
    rng = np.random.default_rng(0)
    x, n = rng.normal(size=60), rng.integers(1, 12, 60)
    yes = rng.binomial(n, 1 / (1 + np.exp(-0.3 - x)))
    return pd.DataFrame({"x": x, "n": n, "yes": yes, "no": n - yes, "said yes": yes})


@pytest.mark.parametrize(
    ("response", "label"),
    [
        ("yes + no", "yes"),
        ("(yes + no)", "yes"),
        ("Q('said yes') + I(n - yes)", "said yes"),
        ("I(n - no) + no", "I(n - no)"),
    ],
)
def test_two_counts_are_the_binomial_glm(response, label, trials):
    expected = smf.glm(f"{response} ~ x", trials, family=BINOMIAL).fit(tol=1e-13)
    fit = gl.MNLogit.from_formula(f"{response} ~ x", trials).fit()
    assert list(fit.params.index) == [f"Intercept[{label}]", f"x[{label}]"]
    assert_allclose(fit.params, expected.params, rtol=1e-7)
    assert_allclose(fit.bse, expected.bse, rtol=1e-6)
    assert_allclose(fit.predict(trials[["x"]])[label], expected.predict(), rtol=1e-7)
    assert fit.nobs == trials["n"].sum()


def test_counts_in_columns_are_the_expanded_table(kind):
    rng = np.random.default_rng(1)
    z = rng.normal(size=(80, 2)) * 2
    shocks = gl.shocks.CrossNestedGEV([[1, 1, 0.5, 0, 0], [0, 0, 0.5, 1, 1]], 0.5)
    p = shocks.probabilities(z @ [[0, 0.5, 1, -0.5, 0], [0, -0.4, 0.3, 0.5, 1]])
    table = pd.DataFrame(rng.multinomial(rng.integers(5, 30, 80), p), columns=LABELS)
    table[["z", "w"]] = z
    each = table.melt(["z", "w"], var_name="y")
    each = each.loc[each.index.repeat(each["value"])].reset_index(drop=True)
    model, own = getattr(gl, kind), own_options(kind)
    if kind == "MixedLogit":
        own = {"random": {"z[b]": "normal"}, "draws": 4, "fixed": {"sd[z[b]]": 0}}
    fit = model.from_formula("a + b + c + d + e ~ z + w", table, **own).fit()
    expected = model.from_formula("y ~ z + w", each, **own).fit()
    assert_same_fit(fit, expected, 1e-5)
    assert_allclose([fit.llnull, fit.bic], [expected.llnull, expected.bic])
    assert_allclose(fit.pred_table(), expected.pred_table())
    assert_allclose(fit.get_margeff().margeff, expected.get_margeff().margeff, atol=1e-6)
    assert_allclose(fit.model.fit(cov_type="HC0").bse, expected.model.fit(cov_type="HC0").bse, 1e-5)


def test_counts_in_columns_are_saved_and_partitioned(trials):
    fit = gl.MNLogit.from_formula("yes + I(n - yes) ~ x", trials).fit()
    file = io.BytesIO()
    fit.save(file)
    loaded = gl.load(io.BytesIO(file.getvalue()))
    assert_same_fit(loaded.model.fit(), fit)
    assert_allclose(loaded.pred_table().sum(axis=1), trials[["yes", "no"]].sum())
    assert_same_fit(
        gl.MNLogit.from_formula(fit.model.formula, dd.from_pandas(trials, 3)).fit(), fit
    )


def test_a_count_of_what_is_not_on_offer(trials):
    trials["open"] = trials.index >= 10
    trials["other"] = (trials.index % 3).to_numpy() * trials["open"]
    options = {"formula": "yes + no + other ~ x", "available": {"other": "open"}}
    expected = gl.MNLogit.from_formula(data=trials, **options).fit()
    trials["other"] = trials["other"].where(trials["open"])
    assert_same_fit(gl.MNLogit.from_formula(data=trials, **options).fit(), expected)
    with pytest.raises(gl.DataError, match="not on offer in cases 0, 1"):
        gl.MNLogit.from_formula(data=trials.fillna(1), **options)


@pytest.mark.parametrize(
    ("response", "message"),
    [
        ("yes:no", "interaction"),
        ("yes + yes", "repeats"),
        ("yes + I(-no)", "negative"),
        ("yes + I(0 * no)", "Nothing is chosen"),
        ("word + no", r"count for each.*I\(word \+ no\)"),
    ],
)
def test_faulty_counts(response, message, trials):
    with pytest.raises(gl.DataError, match=message):
        gl.MNLogit.from_formula(f"{response} ~ x", trials.assign(word="a"))


def test_other_arithmetic_in_the_response(trials):
    trials = trials.assign(a=trials.index % 2, b=trials.index // 2 % 2)
    for response in ("a - b", "a * b", "1 - a"):
        fit = gl.MNLogit.from_formula(f"{response} ~ x", trials).fit()
        assert_same_fit(gl.MNLogit.from_formula(f"I({response}) ~ x", trials).fit(), fit)
    with pytest.raises(gl.DataError, match="may be one computed column"):
        gl.MNLogit.from_formula("a + 2 * b ~ x", trials)
    assert len(gl.MNLogit.from_formula("I(a + 2 * b) ~ x", trials).alternatives) == 4


def test_a_sum_in_a_long_table(table):
    with pytest.raises(gl.DataError, match="may be one computed column"):
        build("MNLogit", table.assign(more=table["choice"]), "choice + more ~ x", counts=True)


@pytest.fixture
def ranked():
    table = grid(200)
    utility = -table["price"] + np.random.default_rng(5).gumbel(size=len(table))
    rank = utility.groupby(table["case"]).rank(ascending=False).astype(int)
    return table.assign(rank=rank, choice=rank == 1)


#: A coding, the remedy that the messages give for it, and how many ranks it holds.
RANKS = {
    "whole": (lambda r: r, lambda y: y, 5),
    "from 0": (lambda r: r - 1, lambda y: y + 1, 5),
    "top two": (lambda r: r * (r <= 2), lambda y: y.where(y > 0), 2),
    "a code for the rest": (lambda r: r.where(r <= 3, 99), lambda y: y.where(y < 99), 3),
    "text": (lambda r: r.astype(str), lambda y: y, 5),
}


@pytest.mark.parametrize("coding", RANKS)
def test_ranks_lead_to_the_ranked_logit(coding, ranked):
    recode, mend, depth = RANKS[coding]
    table = ranked.assign(y=recode(ranked["rank"]))
    with pytest.raises(gl.DataError, match="pass ranks=True"):
        build("MNLogit", table, "y ~ price")
    with pytest.raises(gl.DataError, match=r"as ranks do.*pass ranks=True"):
        build("MNLogit", table, "y ~ price", counts=True)
    fit = build("MNLogit", table.assign(y=mend(table["y"])), "y ~ price", ranks=True).fit()
    by_hand = exploded(ranked.assign(rank=ranked["rank"].where(ranked["rank"] <= depth)))
    assert_same_fit(fit, build("MNLogit", by_hand, "choice ~ price").fit())


def test_best_worst_codes_lead_to_both_choices(ranked):
    ranked["y"] = 1 * (ranked["rank"] == 1) - (ranked["rank"] == 5)
    for counts, message in ((False, "best-worst.*worst="), (True, "negative")):
        with pytest.raises(gl.DataError, match=message):
            build("MNLogit", ranked, "y ~ price", counts=counts)
    fit = build("MNLogit", ranked, "I(y == 1) ~ price | 0", worst=ranked["y"] == -1).fit()
    rest = ranked[ranked["y"] < 1].eval("case = case + 1000").eval("price = -price")
    by_hand = pd.concat([ranked, rest.assign(choice=rest["y"] == -1)])
    assert_same_fit(fit, build("MNLogit", by_hand, "choice ~ price | 0").fit())


@pytest.mark.parametrize("best", [1, 0])
def test_ranks_with_blanks(best, ranked):
    ranked["y"] = ranked["rank"].where(ranked["rank"] <= 3) - 1 + best
    with pytest.raises(gl.DataError, match="pass ranks=True"):
        build("MNLogit", ranked, "y ~ price")


def test_ranks_in_columns_and_in_partitions(ranked):
    wide = ranked.pivot(index="case", columns="alt", values="rank")
    with pytest.raises(gl.DataError, match="as ranks do"):
        gl.MNLogit.from_formula("a + b + c + d + e ~ 1", wide)
    with pytest.raises(gl.DataError, match="as ranks do"):
        build("MNLogit", dd.from_pandas(ranked, 2), "rank ~ price", counts=True)


def test_counts_that_resemble_ranks_are_taken_as_given():
    table = pd.DataFrame({"yes": [1, 2, 2, 2, 2, 1], "no": [2, 1, 1, 1, 1, 2]})
    with pytest.raises(gl.DataError, match="counts='as_given'"):
        gl.MNLogit.from_formula("yes + no ~ 1", table)
    fit = gl.MNLogit.from_formula("yes + no ~ 1", table, counts="as_given").fit()
    assert_allclose(fit.params, np.log(10 / 8))


def test_weighted_counts_need_not_be_whole(trials):
    weighted = trials.assign(yes=1.37 * trials["yes"], no=1.37 * trials["no"])
    fit, expected = (gl.MNLogit.from_formula("yes + no ~ x", t).fit() for t in (weighted, trials))
    assert_allclose(fit.params, expected.params)
    assert "not whole" in str(fit.summary())


@pytest.mark.parametrize("form", [pd.DataFrame, np.asarray])
def test_counts_as_endog_are_the_binomial_glm(form, trials):
    endog, exog = form(trials[["yes", "no"]]), form(sm.add_constant(trials[["x"]]))
    fit, expected = gl.MNLogit(endog, exog).fit(), sm.GLM(endog, exog, BINOMIAL).fit(tol=1e-13)
    assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], rtol=1e-6)
    assert_allclose(fit.predict(exog).iloc[:, 0], expected.predict(), rtol=1e-7)
    assert_allclose(fit.llnull, gl.MNLogit.from_formula("yes + no ~ x", trials).fit().llnull)
    file = io.BytesIO()
    fit.save(file)
    assert_same_fit(gl.load(io.BytesIO(file.getvalue())).model.fit(), fit)


def test_counts_as_endog_in_every_model(trials):
    trials["other"] = trials.index % 4
    endog, exog = trials[["yes", "no", "other"]], trials[["x"]].assign(const=1)
    options = {"nests": {"sure": ["yes", "no"]}, "fixed": {"sigma[sure]": 0.6}}
    expected = gl.NestedLogit.from_formula("yes + no + other ~ x", trials, **options).fit()
    fit = gl.NestedLogit(endog, exog, **options).fit()
    assert_allclose(fit.predict(), expected.predict(), rtol=1e-7)
    assert_allclose(fit.shares().estimate, expected.shares().estimate, rtol=1e-7)
    with pytest.raises(gl.DataError, match="alphabetical order"):
        gl.OGEV(endog.sort_index(axis=1), exog)
    with pytest.raises(gl.DataError, match="must differ from each other and from exog's"):
        gl.MNLogit(endog.rename(columns={"no": "x"}), exog)


@given(st.integers(2, 6), st.sampled_from([1, 2, 3, 6, 10, 100]), st.booleans(), st.integers(0, 99))
def test_true_counts_are_taken_for_nothing_else(size, choosers, equal, seed):
    rng = np.random.default_rng(seed)
    totals = np.full(80, choosers) if equal else 1 + rng.poisson(choosers, 80)
    counts = rng.multinomial(totals, rng.dirichlet(np.full(size, 20)))
    patterns = count_patterns(np.repeat(np.arange(80), size), counts.ravel().astype(float))
    assert refuse_other_codings(patterns, "n", long=True) is None


@pytest.fixture
def fractions(trials):
    share = np.random.default_rng(2).beta(2 * np.exp(trials["x"]), 2)
    trials["share"] = share
    return trials, smf.glm("share ~ x", trials, family=BINOMIAL).fit(cov_type="HC0", tol=1e-13)


@pytest.mark.parametrize("whole", [1, 100])
def test_shares_lead_to_the_fractional_logit(whole, fractions):
    table, expected = fractions
    table = table.rename_axis("case").reset_index()
    table = pd.concat([table.assign(alt="b"), table.assign(alt="a", share=1 - table["share"])])
    table["share"] *= whole
    with pytest.raises(gl.DataError, match=r"shares=True.*percentages by 100"):
        build("MNLogit", table, "share ~ 0 | x")
    with pytest.raises(gl.DataError, match=r"as shares do.*shares=True"):
        build("MNLogit", table, "share ~ 0 | x", counts=True)
    fit = build("MNLogit", table, f"I(share / {whole}) ~ 0 | x", shares=True).fit()
    assert_allclose(fit.params, expected.params, rtol=1e-7)
    assert_allclose(fit.bse, expected.bse, rtol=1e-6)


def test_a_share_with_one_row_per_chooser(fractions):
    data, expected = fractions
    with pytest.raises(gl.DataError, match="pass shares=True"):
        gl.MNLogit.from_formula("share ~ x", data)
    with pytest.raises(gl.DataError, match="pass shares=True"):
        gl.MNLogit.from_formula("share ~ x", data.round(1))
    with pytest.raises(gl.DataError, match=r"as shares do.*Pass shares=True"):
        gl.MNLogit.from_formula("share + I(1 - share) ~ x", data)
    for response, label in (("share", 1), ("share + I(1 - share)", "share")):
        fit = gl.MNLogit.from_formula(f"{response} ~ x", data, shares=True).fit()
        assert_allclose(fit.params, expected.params, rtol=1e-7)
        assert_allclose(fit.bse, expected.bse, rtol=1e-6)
        assert (fit.nobs, fit.cov_type) == (expected.nobs, "HC0")
        assert_allclose(fit.predict()[label], expected.predict(), rtol=1e-7)
