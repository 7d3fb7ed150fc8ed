"""A long table without ``alt=``."""

import io
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.discrete.conditional_models import ConditionalLogit

import gevlogit as gl
from tests.support import assert_same_fit, build

FORMULA = "choice ~ x + price | 0"


@pytest.fixture
def numbered(table):
    table = table[(table["choice"] == 1) | (table.index % 7 > 0)].sample(frac=1, random_state=0)
    return table.assign(alt=table.groupby("case").cumcount() + 1)


def both(table, kind="MNLogit", **options):
    unlabelled = build(kind, table.drop(columns="alt"), FORMULA, alt=None, **options)
    return unlabelled.fit(), build(kind, table, FORMULA, **options).fit()


def test_it_is_the_conditional_logit(numbered):
    fit, _ = both(numbered)
    model = ConditionalLogit(numbered["choice"], numbered[["x", "price"]], groups=numbered["case"])
    assert_allclose(fit.llf, model.loglike(fit.params.to_numpy()))
    assert_allclose(model.score(fit.params.to_numpy()), 0, atol=1e-6)


@pytest.mark.parametrize("kind", ["MNLogit", "MixedLogit"])
def test_its_answers(kind, numbered):
    fit, expected = both(numbered, kind)
    assert_same_fit(fit, expected)
    file = io.BytesIO()
    fit.save(file)
    fit = pickle.loads(pickle.dumps(gl.load(io.BytesIO(file.getvalue()))))
    new = numbered.assign(price=numbered["price"] + (numbered["w"] > 0))
    for answer in (
        lambda f, t: f.predict(),
        lambda f, t: f.predict(t, layout="long"),
        lambda f, t: f.shares(t).summary_frame(),
        lambda f, t: f.elasticities("price", t).estimate,
        lambda f, t: f.get_margeff().margeff,
        lambda f, t: f.wtp("price").estimate,
        lambda f, t: f.evaluate(t),
        lambda f, t: f.pred_table(),
        lambda f, t: f.welfare(t, cost="price").population(),
        lambda f, t: f.model.cross_validate(2)["nobs"],
    ):
        assert_allclose(answer(fit, new.drop(columns="alt")), answer(expected, new), rtol=1e-6)


@pytest.mark.parametrize(
    "policy",
    [
        lambda t: t[(t["w"] < 1) | (t["choice"] == 1)],
        lambda t: t[::-1].assign(price=lambda t: t["price"] + (t["w"] > 0)),
        lambda t: pd.concat([t[:1].assign(alt=9, price=0.0).set_axis([-1]), t]),
    ],
    ids=["withdrawn", "reordered", "added"],
)
def test_rows_keep_their_shocks_by_the_index(policy, numbered):
    fit, expected = both(numbered)
    found = fit.welfare(policy(numbered).drop(columns="alt"), cost="price")
    assert_allclose(found.std(), expected.welfare(policy(numbered), cost="price").std(), atol=1e-8)


def test_rows_that_the_index_does_not_match(numbered):
    fit, _ = both(numbered)
    with pytest.raises(gl.DataError, match=r"have no labels.*unique index"):
        fit.welfare(numbered[1:].reset_index(drop=True), cost="price")


def test_partitions_and_subsets(numbered):
    numbered["kept"] = (numbered["alt"] != 2) | (numbered["choice"] == 1)
    fit, expected = both(numbered, subset="kept")
    assert_allclose(fit.predict(), expected.predict())
    frame = dd.from_pandas(numbered.drop(columns="alt"), 3, sort=False)
    lazy = build("MNLogit", frame, FORMULA, alt=None, subset="kept").fit()
    assert_same_fit(lazy, expected)
    assert_allclose(lazy.shares().estimate, expected.shares().estimate)
    assert_allclose(fit.predict(frame).compute(), expected.predict(numbered))


def test_an_opt_out_and_nests_from_a_column(table):
    table["nest"] = np.where(table["alt"] < "c", "low", "high")
    assert_same_fit(*both(table[table["alt"] != "e"], outside="none"))
    assert_same_fit(*both(table, "NestedLogit", nests="nest"))


@pytest.mark.parametrize(
    ("formula", "kind", "message"),
    [
        ("choice ~ x", "MNLogit", r"pass alt= as well, or end the formula with '\| 0'"),
        ("choice ~ x | z", "MNLogit", "case= and alt="),
        ("choice ~ only(x, 1) | 0", "MNLogit", "case= and alt="),
        (FORMULA, "OGEV", "column of positions"),
    ],
)
def test_what_needs_labels(formula, kind, message, table):
    with pytest.raises(gl.DataError, match=message):
        getattr(gl, kind).from_formula(formula, table, case="case")


def test_a_long_table_is_not_taken_for_one_row_per_chooser(hold, table):
    with pytest.raises(gl.DataError, match=r"pass case='case', alt='alt'.*rename or drop"):
        gl.MNLogit.from_formula("choice ~ x", hold(table))
    assert gl.MNLogit.from_formula("choice ~ x", hold(table.drop(columns="alt"))).fit().nobs == 2000
    assert gl.MNLogit.from_formula("alt ~ z", hold(table[table["choice"] == 1])).fit().nobs == 400


def test_it_serves_as_a_first_stage(numbered):
    outcomes = numbered[numbered["choice"] == 1].assign(wage=lambda t: t["z"] + t["w"] + t["x"])
    got, expected = (
        gl.SelectionModel.from_formula(
            "wage ~ z", outcomes[["case", "wage", "z"]], selection=first, alternative=1
        ).fit()
        for first in both(numbered)
    )
    assert_allclose([got.params, got.bse], [expected.params, expected.bse], rtol=1e-6)
