"""Normalisations, fixed values and bounds."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning

import gevlogit as gl
from tests.crossing import crossed
from tests.support import (
    GROUND,
    KINDS,
    TRAVEL,
    UNITLESS,
    assert_same_fit,
    build,
    clean_fit,
)

FORMULA = "choice ~ gcost + wait | income"


def test_a_numeraire_only_changes_the_unit(kind, table):
    plain, money = clean_fit(kind), build(kind, table, numeraire="price").fit()
    name, price = "delta" if "delta" in plain.all_params else "sigma", plain.params["price"]
    has_unit = ~plain.all_params.index.str.startswith(UNITLESS)
    assert_allclose(money.llf, plain.llf, rtol=1e-12)
    assert_allclose(money.params[name], -1 / price, rtol=1e-7)
    assert_allclose(money.bse[name], plain.bse["price"] / price**2, rtol=1e-6)
    assert_allclose(money.all_params, plain.all_params / np.where(has_unit, -price, 1), rtol=1e-6)
    assert_allclose(money.surplus(), plain.surplus() / -price, atol=1e-6)
    assert_allclose(
        money.cov_params(), np.linalg.inv(-money.model.hessian(money.params)), rtol=1e-5, atol=1e-10
    )
    assert "numeraire price" in str(money.summary())


@pytest.mark.parametrize(
    "options",
    [
        {"scale": 1e5},
        {"scale": "free", "fixed": {"wait": -2e-6}},
        {"scale": "free", "fixed": {"sigma[ground]": 3}},
        {"fixed": {"delta": 0.01}},
    ],
)
def test_other_normalisations(options, travel):
    plain = gl.NestedLogit.from_formula(FORMULA, travel, **TRAVEL, nests=GROUND).fit()
    fit = gl.NestedLogit.from_formula(FORMULA, travel, **TRAVEL, nests=GROUND, **options).fit()
    assert_allclose(fit.all_params / fit.all_params["delta"], plain.all_params, rtol=1e-6)


def test_an_offset_is_a_coefficient_fixed_at_one(kind, table):
    table["cost"] = -table["price"]
    for scale in (1.0, "free"):
        fit = build(kind, table, "choice ~ x | z", offset="cost", scale=scale).fit()
        fixed = build(kind, table, fixed={"price": -1}, scale=scale).fit()
        assert_same_fit(fit, fixed)
        assert_allclose(fit.predict(table), fixed.predict(), atol=1e-8)


@crossed(3, kind=KINDS, name=["Intercept[c]", "z[c]", "price"])
def test_fixing_a_parameter_at_its_estimate_changes_nothing_else(kind, name, table):
    clean = clean_fit(kind)
    fit = build(kind, table, fixed={name: clean.params[name]}).fit()
    assert name not in fit.params
    assert_allclose(fit.all_params, clean.all_params, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "pair"),
    [("sigma[ground]", (0.8, None)), ("Intercept[air]", (None, 2)), ("wait", (-0.05, 0))],
)
@pytest.mark.parametrize("unit", [{}, {"scale": "free", "fixed": {"gcost": -0.012}}])
def test_a_binding_bound_equals_fixing(name, pair, unit, travel):
    value, options = pair[0] or pair[1], {**TRAVEL, "nests": GROUND, **unit}
    with pytest.warns(EstimationWarning, match="on its bound"):
        fit = gl.NestedLogit.from_formula(FORMULA, travel, **options).fit(bounds={name: pair})
    options["fixed"] = {**unit.get("fixed", {}), name: value}
    fixed = gl.NestedLogit.from_formula(FORMULA, travel, **options).fit()
    assert fit.converged
    assert np.isnan(fit.bse[name])
    assert_allclose(fit.all_params, fixed.all_params, rtol=1e-6)
    assert_allclose(fit.bse.drop(name), fixed.bse, rtol=1e-6)
    assert "on its bound" in str(fit.summary())


def test_a_slack_bound_changes_nothing(kind):
    clean = clean_fit(kind)
    assert_same_fit(clean.model.fit(bounds={"price": (None, -0.1), "x": (0.1, 9)}, rum=True), clean)


def test_the_blocks_name_every_entry_and_survive_saving(table):
    model = build(
        "LatentClassLogit",
        table,
        "choice ~ x + boxcox(price, lam) | 0",
        nonlinear={"lam": 1},
        random={"x": "normal"},
        nests={"low": ["a", "b"]},
        membership="z",
        scale_by="z",
        shared=["boxcox(price, lam)"],
    )
    for one in (model, pickle.loads(pickle.dumps(model))):
        parameters = one._model.parameters
        blocks = parameters.blocks._asdict()
        assert {name: parameters.labels(block) for name, block in blocks.items()} == {
            "coefficients": ["x[1]", "boxcox(price, lam)"],
            "spreads": ["sd[x][1]"],
            "later_classes": ["x[2]", "sd[x][2]"],
            "membership": ["class[2]", "class[2]:z"],
            "nonlinear": ["lam"],
            "case_scale": ["scale[z]"],
            "shocks": ["delta", "sigma[low]"],
        }
        assert parameters.sized_like == [0, 1, 0, 0, 0] + [-1] * 6
        assert parameters.find_all("sd[x]", "bounds") == [2, 4]
