"""A column in which utility jumps has no derivative. A kink is no jump."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from tests.partitions import split
from tests.support import LONG, TRAVEL, build, clean_table

from .support import assert_as_in_memory, said, unlike

NAMES = {
    "senior": lambda age: np.where(age > 60, 1, 0),
    "surcharge": lambda age: age**2 + 500 * (age > 60),
    "decade": lambda age: age.floordiv(10),
    "hinge": lambda age: np.where(age > 60, age - 60, 0),
    "capped": lambda age: age.clip(upper=60),
    "square": lambda age: np.asarray(age) ** 2,
}


@cache
def people():
    rng = np.random.default_rng(0)
    age, pay = rng.uniform(20, 80, 400), rng.uniform(1, 3, 400)
    utility = 0.01 * age + 1.5 * (age > 60) - 1 + rng.logistic(size=400)
    return pd.DataFrame({"age": age, "pay": pay, "y": 1 * (utility > 0)})


def binary(term, table):
    return gl.MNLogit.from_formula(f"y ~ age + pay + {term}", table, eval_env=NAMES).fit()


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize(
    "term",
    [
        "np.where(age > 60, 1, 0)",
        "I(age > 60)",
        "I(age * (age > 60))",
        "I(age**2 + 0.1 * (np.log(age) > 4))",
        "I(age / pay > 30)",
        "np.where(age > 60, age - 59.99, 0)",
        "I(age > 60):age",
        "I(np.abs(age - 50) < 1)",
        "age.between(30, 40)",
        "np.where(np.maximum(age - 60, 0), 1, 0)",
        "I(age // 10)",
        "I(age % 10)",
        "np.mod(age, 10)",
        "np.floor(age / 7)",
        "I((age / 7).round())",
        "I((age / 7).astype(int))",
        "np.sign(age - 50.5)",
        "np.heaviside(age - 50, 0)",
        "np.digitize(age, [30, 50])",
        "pd.cut(age, [0, 40, 60, 99])",
        "bs(age, df=2, degree=0)",
        "age.apply(lambda a: 1 if a > 60 else 0)",
        "senior(age)",
        "surcharge(age)",
        "decade(age)",
    ],
)
def test_a_jump_has_no_derivative(term, whole):
    table = people().assign(age=people()["age"].astype(int)) if whole else people()
    fit = binary(term, table)
    with pytest.warns(ValueWarning, match=r"jumps as 'age' moves.*baseline="):
        effect = fit.elasticities("age")
    assert effect.estimate.isna().all(axis=None)
    assert effect.bse.isna().all(axis=None)
    assert "jumps as 'age' moves" in " ".join(str(effect.summary()).split())


@pytest.mark.parametrize(
    "term",
    [
        "np.maximum(age, 60)",
        "np.abs(age - 60)",
        "age.clip(30, 60)",
        "np.where(age > 60, age - 60, 0)",
        "I((age > 60) * (age - 60))",
        "I((age > 60).astype(int) * (age - 60) ** 2)",
        "I((age <= 60) * age + (age > 60) * 60)",
        "np.where(np.log(age) > 4, np.log(age) - 4, 0)",
        "np.where(age / pay > 30, age - 30 * pay, 0)",
        "I(np.sign(age - 50) * np.log1p(np.abs(age - 50)))",
        "I(1 * (age > 60)):I(age - 60)",
        "np.where(pay > 2, age, 0)",
        "np.interp(age, [20, 50, 80], [0, 1, 1])",
        "np.sin(2 * np.pi * (age % 12) / 12)",
        "bs(age, df=3, degree=2, lower_bound=0, upper_bound=99)[1]",
        "hinge(age)",
        "capped(age)",
        "square(age)",
        "np.where(age > 0, np.log(age), 0)",
    ],
)
def test_a_kink_has_the_elasticity_of_a_small_change(term):
    fit, table = binary(term, people()), people()
    up, down = (
        fit.predict(table.assign(age=table["age"] * k)).mean() for k in (1 + 1e-7, 1 - 1e-7)
    )
    assert_allclose(fit.elasticities("age").estimate["age"], np.log(up / down) / 2e-7, rtol=1e-5)


def test_the_remedies_give_the_effects_of_finite_changes():
    table = people().assign(age=people()["age"].astype(int))
    fit = binary("np.where(age > 60, 1, 0)", table)
    older, younger = (table.assign(age=table["age"] + k) for k in (1, -1))
    gain = fit.predict(older).mean() - fit.predict().mean()
    assert_allclose(fit.shares(older, baseline=table).estimate, gain)
    by_year = (fit.predict(older).mean() - fit.predict(younger).mean()) / 2
    assert_allclose(fit.get_margeff(count=True).estimate.loc["age"], by_year)


@pytest.mark.parametrize("at", ["overall", "mean", "each"])
def test_other_columns_and_the_steps_own_row_keep_their_effects(at):
    fit = binary("I(age > 60)", people())
    marked = binary("old", people().assign(old=people()["age"] > 60))
    with pytest.warns(ValueWarning, match="jumps"):
        effects = fit.get_margeff(at).margeff
    expected = marked.get_margeff(at, columns=["old", "pay"]).margeff
    assert np.isnan(effects[..., 0, :]).all()
    assert_allclose(effects[..., 1:, :], expected, atol=1e-9)


def test_one_chooser_far_from_the_threshold_has_no_derivative_either():
    with pytest.warns(ValueWarning, match="jumps"):
        effect = binary("I(age > 60)", people()).elasticities("age", people().query("age < 30")[:1])
    assert effect.estimate.isna().all(axis=None)


@pytest.mark.parametrize(
    "term", ["only(np.where(gcost > 100, 1, 0), 'air')", "I(1 * ((gcost > 100) & (mode == 'air')))"]
)
def test_only_the_alternative_whose_term_jumps_is_undefined(term, travel):
    fit = gl.MNLogit.from_formula(f"choice ~ gcost + wait + {term}", travel, **TRAVEL).fit()
    with pytest.warns(ValueWarning, match="jumps"):
        matrix, own = (fit.elasticities("gcost", own=own).estimate for own in (False, True))
    assert matrix.isna().all().tolist() == own.isna().tolist() == [True, False, False, False]
    bus = travel["mode"] == "bus"
    up, down = (
        fit.predict(travel.assign(gcost=travel["gcost"] * (1 + h * bus))).mean()
        for h in (1e-6, -1e-6)
    )
    assert_allclose(matrix["bus"], np.log(up / down) / 2e-6, rtol=1e-6)
    with pytest.warns(ValueWarning, match="jumps"):
        ratios = fit.diversion_ratios("gcost").estimate
    assert ratios.notna().sum().tolist() == [0, 3, 3, 3]


def test_willingness_to_pay_in_or_for_a_column_that_jumps():
    fit = gl.MNLogit.from_formula(
        "choice ~ price + w + x + np.floor(x) | 0", clean_table(), **LONG
    ).fit()
    with pytest.warns(ValueWarning, match="jumps as 'x' moves"):
        values = fit.wtp("price").estimate
    assert np.isnan(values["x"])
    assert_allclose(values["w"], fit.params["w"] / -fit.params["price"])


def test_a_jump_that_few_cases_have(hold):
    table = clean_table().assign(late=lambda t: (t["case"] > 300) & (t["alt"] == "b"))
    fit = gl.MNLogit.from_formula("choice ~ x + I(1 * (late & (x > 0.5)))", table, **LONG).fit()
    with pytest.warns(ValueWarning, match="jumps"):
        found, expected = (fit.elasticities("x", t).estimate for t in (hold(table), None))
    assert found.isna().all().tolist() == [False, True, False, False, False]
    assert_allclose(found, expected)


def test_a_step_that_falls_between_partitions_is_found():
    table = unlike().assign(z=lambda t: t["case"] / 100)
    fit = build("MNLogit", table, "choice ~ x | np.where(z > 0.595, z, 0)").fit()
    assert_as_in_memory(lambda t: fit.elasticities("z", t), split(table, [300]), table)
    assert "jumps as 'z' moves" in said(fit.elasticities, "z", split(table, [300]))[1][0]
