"""Linear constraints: the fit, what is implied, and the constraints that are refused."""

import io

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning

import gevlogit as gl
from gevlogit.specification._equations import Elimination
from tests.support import (
    FORMULA,
    LONG,
    UNITLESS,
    assert_same_fit,
    build,
    choose,
    clean_fit,
    clean_table,
    differences,
    first_slope,
    grid,
    recorded,
)

FREE_WEIGHTS = {"window": 2, "window_weights": "free"}
LOGS = {"random": {"x": "lognormal", "price": "-lognormal"}, "draws": 8}
MONEY = {"numeraire": "price"}


def through(values, rows):
    """Constraints with these weights, which the values meet."""
    return [
        " + ".join(f"{weight} * {name}" for name, weight in row.items())
        + f" = {float(sum(weight * values[name] for name, weight in row.items()))!r}"
        for row in rows
    ]


@pytest.mark.parametrize(
    ("model", "options", "rows"),
    [
        ("MNLogit", {}, [{"x": 1, "z[b]": 2}, {"Intercept[b]": 1, "Intercept[d]": -3, "z[c]": 1}]),
        ("MNLogit", MONEY, [{"x": 1, "sigma": 2}, {"Intercept[b]": 1, "Intercept[d]": -3}]),
        ("NestedLogit", {}, [{"sigma[low]": 1, "sigma[high]": 1}, {"sigma[low]": 3, "x": -1}]),
        ("NestedLogit", MONEY, [{"sigma[low]": 1, "delta": -1}, {"z[b]": 1, "z[e]": 1}]),
        ("OGEV", {"window_weights": "free"}, [{"W[0]": 1, "sigma": 1}]),
        ("CrossNestedLogit", MONEY, [{"alpha[low,c]": 1, "x": -0.5}]),
        ("MixedLogit", {}, [{"sd[x]": 1, "x": -0.5}]),
        ("MixedLogit", LOGS, [{"x": 1, "price": -1}]),
    ],
)
def test_constraints_that_the_free_fit_meets(model, options, rows):
    """They leave the maximum where it is, and project its covariance (Aitchison and Silvey)."""
    with recorded():
        free = build(model, clean_table(), **options).fit() if options else clean_fit(model)
        texts = through(free.all_params, rows)
        fit = build(model, clean_table(), **options, constraints=texts).fit()
    assert len(fit.params) == len(free.params) - len(rows)
    assert fit.df_resid == free.df_resid + len(rows)
    assert_allclose(fit.all_params, free.all_params, atol=2e-6)

    names = list(free.params.index)
    both = free.cov_params(names + texts)
    own, cross = np.s_[: len(names)], np.s_[len(names) :]
    covariance = both[own, own] - both[own, cross] @ np.linalg.solve(
        both[cross, cross], both[cross, own]
    )
    assert_allclose(fit.cov_params(names), covariance, rtol=1e-4, atol=1e-8)
    printed = pd.concat(fit.summary2().tables[1:])["Std.Err."]
    assert_allclose(printed[names], np.sqrt(np.diag(covariance)), rtol=1e-4)

    at, way = fit.params.to_numpy() * 1.02, np.cos(np.arange(len(fit.params))) * fit.bse.to_numpy()
    slope = differences(lambda t: fit.model.loglike(at + t * way), [0.0], 1e-3)
    assert_allclose(fit.model.score(at) @ way, slope, rtol=1e-6)
    bend = differences(lambda t: fit.model.score(at + t * way), [0.0], 1e-3)[:, 0]
    assert_allclose(fit.model.hessian(at) @ way, bend, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "options", "texts"),
    [
        ("NestedLogit", {}, "sigma[low] + sigma[high] = 0.6, Intercept[b] = Intercept[c]"),
        ("NestedLogit", {"scale": "free"}, "sigma[low] = delta - 5"),
        ("NestedLogit", MONEY, "sigma[low] = delta / 2"),
        ("OGEV", FREE_WEIGHTS, "W[0] = W[2]"),
        ("OGEV", FREE_WEIGHTS, "W[1] = W[0] + 0.8"),
        ("MixedLogit", {}, "sd[x] = 0.01 * x"),
    ],
)
def test_the_free_score_vanishes_along_the_constraints(model, options, texts, table):
    """Most of these rule out the usual start."""
    fit = build(model, table, **options, constraints=texts).fit(restarts=0)
    pinned = {"fixed": {"x": fit.params["x"]}} if "scale" in options else {}
    free = build(model, table, **options, **pinned)
    names = free.data.xnames
    assert fit.converged
    assert_allclose(free.loglike(fit.all_params[names]), fit.llf, rtol=1e-12)
    read = patsy.DesignInfo(list(fit.all_params.index)).linear_constraint(texts)
    assert_allclose(read.coefs @ fit.all_params, read.constants[:, 0], atol=1e-12)
    assert_allclose(free.score(fit.all_params[names]) @ fit.cov_params(names), 0, atol=1e-7)


def test_a_constraint_on_one_parameter_fixes_it(table):
    fit = build("NestedLogit", table, constraints=["delta = 2", "x = -price", "price = -1.5"]).fit()
    fixed = build("NestedLogit", table, fixed={"delta": 2, "x": 1.5, "price": -1.5}).fit()
    assert_same_fit(fit, fixed)
    assert (fit.llnull, fit.df_model) == (fixed.llnull, fixed.df_model)


def test_a_constant_can_give_utility_its_unit(kind, table):
    plain = clean_fit(kind)
    x = first_slope(kind)
    factor = 50 / (plain.params[x] - 2 * plain.params["price"])
    # Either latent class could be the one that meets the constraint, so a start says which.
    start = (plain.params * factor).to_dict() | {"sigma": factor, "class[2]": -0.6}
    model = build(kind, table, constraints=f"{x} - 2 * price = 50", scale="free")
    fit = model.fit(start if kind == "LatentClassLogit" else None)
    has_unit = ~plain.all_params.index.str.startswith(UNITLESS)
    assert_allclose(fit.all_params, plain.all_params * np.where(has_unit, factor, 1), rtol=1e-6)
    assert_allclose([fit.llnull, fit.df_model], [plain.llnull, plain.df_model])
    assert_allclose(fit.shares().bse, plain.shares().bse, rtol=1e-6)


def test_units_and_levels_do_not_matter(table):
    alike = "z[b] = z[c], Intercept[b] = Intercept[c] + 0.1"
    plain = build("NestedLogit", table, constraints=["x = -price", alike]).fit()
    table = table.assign(x=table["x"] * 1e9, z=table["z"] + 1e6)
    fit = build("NestedLogit", table, constraints=["1e9 * x = -price", alike]).fit()
    assert_allclose(fit.llf, plain.llf, rtol=1e-9)
    assert_allclose(fit.tvalues[["x", "z[b]"]], plain.tvalues[["x", "z[b]"]], rtol=1e-6)


def test_a_model_identified_only_by_its_constraints(table):
    table["twice"] = 2 * table["x"]
    formula = "choice ~ x + twice + price | z"
    with pytest.raises(gl.IdentificationError, match="collinear"):
        build("MNLogit", table, formula)
    fit = build("MNLogit", table, formula, constraints="twice = x").fit()
    assert_allclose(3 * fit.all_params["twice"], clean_fit("MNLogit").params["x"])
    with pytest.raises(gl.IdentificationError, match="'x', 'twice' cancel"):
        build("MNLogit", table, formula, constraints="x = -2 * twice")

    # The mean of this term repeats the constants, so only its spread tells of it.
    table["low"] = table["alt"].isin(["a", "b"]) * 1.0
    options = {"formula": "choice ~ x + price + low | z", "random": {"low": "normal"}, "draws": 8}
    with recorded():
        tied = build("MixedLogit", table, **options, constraints="sd[low] = low / 2").fit()
        plain = build("MixedLogit", table, **options, fixed={"low": 0}).fit()
    assert_allclose(tied.all_params["sd[low]"], plain.params["sd[low]"], rtol=1e-5)


def test_a_nest_of_everything_is_identified_by_a_tie(table):
    nests = {"all": ["a", "b", {"inner": ["c", "d", "e"]}]}
    tied = build("NestedLogit", table, nests=nests, constraints="sigma[all] = delta", **MONEY).fit()
    plain = build("NestedLogit", table, nests={"inner": ["c", "d", "e"]}, **MONEY).fit()
    assert_same_fit(tied, plain)
    with pytest.raises(gl.IdentificationError, match="cannot identify"):
        build("NestedLogit", table, nests=nests, constraints="sigma[all] = 2 * sigma[inner]")


def test_a_rare_alternative_can_borrow_its_coefficients(table):
    first = table.loc[(table["alt"] == "e") & (table["choice"] == 1), "case"]
    table = table[~table["case"].isin(first[1:]) & ((table["alt"] != "e") | (table["choice"] == 1))]
    ties = "Intercept[e] = Intercept[d], z[e] = z[d]"
    assert build("MNLogit", table, constraints=ties).fit().converged


@pytest.mark.parametrize("unit", [{}, MONEY])
def test_a_bound_on_an_implied_parameter_equals_fixing(unit, table):
    options = {"constraints": "z[c] = 2 * z[b]", **unit}
    with pytest.warns(EstimationWarning, match=r"z\[c\] is on its bound"):
        fit = build("NestedLogit", table, **options).fit(bounds={"z[c]": (None, 0.1)})
    fixed = build("NestedLogit", table, **options, fixed={"z[c]": 0.1}).fit()
    assert_allclose(fit.all_params, fixed.all_params, atol=1e-7)
    assert np.isnan(fit.bse["z[b]"])
    assert_allclose(fit.bse.drop("z[b]"), fixed.bse, rtol=1e-6)
    assert_allclose(fit.shares().bse, fixed.shares().bse, rtol=1e-6)


def test_rum_binds_on_an_implied_scale(table):
    options = {"constraints": "sigma[high] = 4 * sigma[low]"}
    nests = {"low": ["a", "b"], "high": ["c", "e"]}
    table = choose(
        table, table["x"] - table["price"], gl.shocks.NestedGEV([[0, 1], 2, 3, 4], [0.6])
    )
    with pytest.warns(EstimationWarning, match="rum=True"):
        fit = build("NestedLogit", table, nests=nests, **options).fit(rum=True)
    fixed = build("NestedLogit", table, nests=nests, **options, fixed={"sigma[high]": 1}).fit()
    assert_allclose(fit.all_params, fixed.all_params, atol=1e-7)
    assert np.isnan(fit.bse["sigma[low]"])
    with pytest.raises(ValueError, match=r"constraint on 'sigma\[low\]', 'delta' breaks rum"):
        build("NestedLogit", table, constraints="sigma[low] = 2 * delta", **MONEY).fit(rum=True)


def test_names_with_brackets_colons_and_spaces(table):
    table["alt"] = table["alt"].replace({"b": "park, ride", "c": "a = b"})
    formula = "choice ~ I(x - w) + price:w + price | z"
    ties = ["z[park, ride] = z[a = b]", "I(x - w) - 2 * price:w = 0"]
    fit = gl.MNLogit.from_formula(formula, table, **LONG, constraints=ties).fit()
    found = fit.all_params
    assert found["z[park, ride]"] == found["z[a = b]"] != 0
    assert found["I(x - w)"] == 2 * found["price:w"] != 0


def test_arrays_summary_and_saving():
    anes = gl.datasets.load_anes96()
    exog = anes[["selfLR"]].assign(const=1)
    fit = gl.MNLogit(anes["PID"], exog, constraints="selfLR[2] = 2 * selfLR[1] + 0.1").fit()
    file = io.BytesIO()
    fit.save(file, remove_data=True)
    again = gl.load(io.BytesIO(file.getvalue()))
    text = str(again.summary())
    assert text == str(fit.summary())
    assert "Constraints: selfLR[2] = 2 * selfLR[1] + 0.1." in text
    assert "not in params: 'selfLR[2]'" in text
    test = again.t_test("selfLR[2] = 0")
    assert_allclose(test.effect, 2 * fit.params["selfLR[1]"] + 0.1)
    assert_allclose(test.sd, 2 * fit.bse["selfLR[1]"])


def test_a_triangular_cost_that_ends_at_zero_has_a_mean_willingness_to_pay():
    """For t triangular on (0, 2), the mean of 1/t is 2 ln 2. For t uniform there is none."""
    table = grid(150)
    table = choose(table, table["x"] - table["price"])

    def fit(law, width):
        tie = f"sd[price] = -price / {width}"
        return build("MixedLogit", table, random={"price": law}, constraints=tie).fit()

    for rounding in (1 - 1e-13, 1 + 1e-13):
        found = fit("triangular", 6**0.5 * rounding)
        ratio = -found.params["x"] / found.params["price"]
        assert_allclose(found.wtp("price", columns="x").estimate, ratio * 2 * np.log(2), rtol=1e-8)
    with pytest.raises(ValueError, match="no mean"):
        fit("uniform", 3**0.5 * (1 + 1e-13)).wtp("price", columns="x")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": "x = prise"}, "'x = prise' names 'prise'.*Did you mean 'price'"),
        ({"constraints": "z[a] = z[b]"}, "a is the base alternative"),
        ({"constraints": "x2 = 1"}, "names 'x2'"),
        ({"constraints": "z[b] = z[park ride]"}, r"names 'z\[park ride\]'"),
        ({"constraints": "x * price = 1"}, r"'x \* price = 1' is not linear"),
        ({"constraints": "x / price = 1"}, "is not linear"),
        ({"constraints": "x ** 2 = 1"}, "is not linear"),
        ({"constraints": "exp(x) = 1"}, "function of one"),
        ({"constraints": "x >= price"}, "not an equality.*bounds="),
        ({"constraints": "x == price"}, "cannot be read"),
        ({"constraints": "x = x"}, "cannot be read"),
        ({"constraints": ""}, "is empty"),
        ({"constraints": "x = price / 0"}, "divides by zero"),
        (
            {"constraints": ["x = price", "z[b] = 0", "price = z[c]", "x = z[c] + 1"]},
            r"\+ 1' contradicts 'x = price' and 'price = z\[c\]'\. ",
        ),
        ({"constraints": "price = 2", **MONEY}, "contradicts price = -1, which the model holds"),
        ({"constraints": "delta = 2", "scale": 3}, "Both scale= and constraints="),
        ({"constraints": "sigma[low] = -1"}, r"cannot hold. sigma\[low\] must be .* positive"),
        ({"constraints": "sigma[low] = -sigma[high]"}, "always zero or negative"),
        ({"constraints": "x = -price", "scale": "free"}, "cannot identify delta"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        build("NestedLogit", clean_table(), **options)


def test_other_faults(table):
    with pytest.raises(TypeError, match="a string or a list of strings"):
        build("MNLogit", table, constraints={"x": 1})
    with pytest.raises(ValueError, match="contradicts the weights' adding up to 1"):
        build("OGEV", table, window_weights="free", constraints="W[0] + W[1] = 2")
    with pytest.raises(gl.IdentificationError, match="'x - price = -1' give utility its unit"):
        build("MNLogit", table, scale="free", constraints="x - price = -1").fit()
    ties = ["z[b] = z[c]", "z[c] = z[d]", "0.1 * z[d] + 0.2 * z[d] = 0.3 * z[b]"]
    model = build("MNLogit", table, FORMULA, constraints=ties)
    assert model.fit().df_model == clean_fit("MNLogit").df_model - 2


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.lists(st.integers(-2, 2), min_size=5, max_size=5), min_size=1, max_size=6))
def test_elimination_in_any_units(rows):
    units, point = 10.0 ** np.array([-9, 0, 7, 3, -2]), np.array([0.3, -1.1, 0.7, 2.0, 1.3])
    elimination = Elimination(lambda k: k, {})
    for row in np.array(rows) * 0.1:
        left = elimination.add(({k: w * units[k] for k, w in enumerate(row) if w}, 0.0))
        assert left is None or left[0] == 0
    solved = elimination.solved()
    assert len(solved) == np.linalg.matrix_rank(rows)
    values = point / units
    for entry, (row, _) in solved.items():
        values[entry] = -sum(
            weight * point[k] / units[k] for k, weight in row.items() if k != entry
        )
    assert_allclose(np.array(rows) @ (values * units), 0, atol=1e-10)


def test_fixed_values_may_be_a_series(table):
    held = clean_fit("MNLogit").params[["x", "price"]]
    fit = build("MNLogit", table, fixed=held).fit()
    assert_allclose(fit.all_params, clean_fit("MNLogit").all_params, atol=1e-8)
