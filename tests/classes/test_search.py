"""The search among many maxima, the order of the classes, and the causes of a bad end."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from statsmodels.tools.sm_exceptions import (
    EstimationWarning,
    PerfectSeparationWarning,
    ValueWarning,
)

import gevlogit as gl
from gevlogit.estimation._search._class_starts import LinearStandIn
from tests.classes.support import MEMBERSHIP, TRUTH, fitted, model_of, simulate, table
from tests.equivalence.study import simulated_table
from tests.support import LONG, assert_same_fit, choose, differences, recorded

SLOPES = "choice ~ x + price + only(1, 'd') | 0"


def truth(classes):
    constant = "only(1, 'd')"
    by_class = pd.DataFrame(TRUTH[:classes], columns=["x", "price", constant])
    found = {f"{name}[{c + 1}]": by_class.loc[c, name] for c in by_class.index for name in by_class}
    for c, (level, age) in enumerate(MEMBERSHIP[: classes - 1], 2):
        found |= {f"class[{c}]": level, f"class[{c}]:age": age}
    return pd.Series(found)


def test_simulated_classes_are_recovered():
    data = simulate(600, 6, classes=3, spread=0)
    fit = model_of(data, SLOPES, classes=3).fit()
    assert ((fit.params - truth(3)).abs() / fit.bse).max(skipna=False) < 3.3
    true = data.groupby("person")["true"].first()
    posterior = fit.posterior_classes()
    right = posterior.idxmax(axis=1) == true
    assert right.mean() == pytest.approx(posterior.max(axis=1).mean(), abs=0.035)
    assert f"{fit.maxima['searches'][0]} of 40 starts reached" in fit.summary().as_text()


def test_no_start_of_another_optimiser_ends_higher():
    model, rng = (
        model_of(simulate(40, 8, 3), SLOPES, classes=4, membership=None),
        np.random.default_rng(0),
    )
    with recorded():
        fit = model.fit()
    ends = [
        -optimize.minimize(lambda p: -model.loglike(p), start, jac=lambda p: -model.score(p)).fun
        for start in rng.normal(size=(5, len(fit.params)))
    ]
    assert np.ptp(ends) > 0.1
    assert max(ends) < fit.llf + 1e-5
    for _, row in fit.maxima.iloc[:3].iterrows():
        assert model.loglike(row[fit.params.index]) == pytest.approx(row["llf"], abs=1e-6)


def ranked(data):
    noise = np.random.default_rng(1).normal(size=len(data))
    return data.assign(choice=(-9 * data["choice"] - noise).groupby(data["case"]).rank())


#: Models that the linear logit of the starts is equal to: their options, and a change of the table.
LINEAR = {
    "ragged": ({"classes": 3}, lambda d: d[(d["w"] < 1) | (d["choice"] == 1)]),
    "ranks": ({"ranks": True, "freq_weights": "weight"}, ranked),
    "counts": (
        {"counts": True, "panel": None},
        lambda d: d.assign(choice=d["choice"] + (d["w"] > 1)),
    ),
    "tied": ({"constraints": ["x[1] = 2 * x[2] + 1", "class[2]:age = price[1]"]}, lambda d: d),
}


@settings(max_examples=10)
@given(st.sampled_from(list(LINEAR)), st.integers(0, 99))
def test_the_kernel_of_the_starts_agrees_with_the_likelihood(name, seed):
    options, change = LINEAR[name]
    problem = model_of(change(simulate(12, 3, seed=seed)), **options)._model.problem
    stand_in = LinearStandIn(problem)
    logit = stand_in.logit
    x = np.random.default_rng(seed).normal(size=logit.basis.shape[2])

    def value(x):
        full = stand_in.to_full(logit.tables(x[None])[0])
        return problem.objective(problem.coordinates.from_full(full), 0).value

    kernel = logit.derivatives(x[None])
    assert kernel.value[0] == pytest.approx(value(x), rel=1e-12)
    np.testing.assert_allclose(kernel.gradient[0], differences(value, x), atol=1e-7)
    slopes = differences(lambda x: logit.derivatives(x[None]).gradient[0], x)
    np.testing.assert_allclose(kernel.missing[0] - kernel.complete[0], slopes, atol=1e-7)


def repeated(data):
    """Everyone faces the same three cases, and makes choices of their own."""
    return data.assign(**{name: np.resize(data[name][:12], len(data)) for name in ("x", "price")})


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (lambda: repeated(simulate(40, 5)), {"sample_weights": "weight"}),
        (lambda: simulate(900, 1), {"classes": 3, "membership": None}),
        (lambda: simulate(12, 3), {"classes": 14, "shared": ["price"]}),
    ],
    ids=["repeated cases", "many choosers", "many classes"],
)
def test_many_starts_at_once_each_get_their_own_derivatives(data, options):
    problem = model_of(data(), **options)._model.problem
    stand_in = LinearStandIn(problem)
    points = stand_in.draw(12, np.random.default_rng(0))

    def in_model(x):
        return problem.coordinates.from_full(stand_in.to_full(stand_in.logit.tables(x[None])[0]))

    kernel, x = stand_in.logit.derivatives(points), points[-1]
    jacobian = np.array([in_model(x + step) - in_model(x) for step in np.eye(len(x))])
    exact = problem.objective(in_model(x), 2)
    assert kernel.value[-1] == pytest.approx(exact.value, rel=1e-12)
    np.testing.assert_allclose(kernel.gradient[-1], jacobian @ exact.gradient, atol=1e-9)
    hessian = jacobian @ exact.hessian @ jacobian.T
    np.testing.assert_allclose(kernel.missing[-1] - kernel.complete[-1], hessian, atol=1e-9)


def test_classes_with_random_coefficients_end_as_high_as_from_the_truth():
    model = model_of(simulate(120, 8, spread=0.7), SLOPES, random={"x": "normal"})
    with recorded():
        fit = model.fit()
        from_truth = model.fit({**truth(2), "sd[x][1]": 0.7, "sd[x][2]": 0.7})
    assert fit.llf > from_truth.llf - 0.05
    assert fit.maxima["searches"].sum() == fit.mle_settings["restarts"] + 1 == 8


def test_classes_whose_hessians_cannot_fit_are_refused(switch):
    switch(usable_memory=lambda: 6e7)
    with pytest.raises(gl.DataError, match="Each of 100 classes has 8 parameters"):
        model_of(table(), classes=100)
    model_of(table(), classes=50)


@settings(max_examples=6)
@given(st.integers(0, 2**32), st.floats(-3, 3))
def test_the_same_data_give_the_same_classes_in_the_same_order(seed, power):
    data, fit = table(), fitted("plain")
    other = data.sample(frac=1, random_state=seed % 99).assign(
        person=lambda own: (own["person"] * 37 % 90).astype(str), x=lambda own: own["x"] * 10**power
    )
    found = model_of(other).fit(seed=seed)
    units = np.where(fit.params.index.str.startswith("x["), 10**power, 1.0)
    np.testing.assert_allclose(found.params * units, fit.params, atol=1e-7)
    assert found.class_shares().estimate.is_monotonic_decreasing


@pytest.mark.parametrize("options", [{}, {"numeraire": "price"}, {"shared": ["Intercept", "z"]}])
def test_the_level_of_a_chooser_variable_costs_no_precision(options):
    near, far = (
        model_of(table().assign(z=table()["z"] + level), "choice ~ x + price | z", **options).fit(
            restarts=7
        )
        for level in (0, 1e8)
    )
    assert far.llf == pytest.approx(near.llf, abs=1e-6)
    slopes = near.params.index[~near.params.index.str.startswith("Intercept")]
    np.testing.assert_allclose(far.tvalues[slopes], near.tvalues[slopes], rtol=1e-5)
    assert near.model.loglike(near.params) == pytest.approx(near.evaluate()["llf"], rel=1e-12)


def test_classes_that_are_told_apart_keep_their_numbers():
    fit = fitted("plain")
    small = fit.params["x[2]"]
    for options, bounds in [
        ({"fixed": {"x[1]": small}}, None),
        ({"constraints": f"x[1] = x[2] + {small - fit.params['x[1]']}"}, None),
        ({}, {"x[1]": (small - 0.2, None)}),
    ]:
        found = model_of(table(), **options).fit(bounds=bounds, restarts=7)
        assert found.llf == pytest.approx(fit.llf, abs=1e-8)
        assert found.params["price[1]"] == pytest.approx(fit.params["price[2]"], rel=1e-6)


def test_the_others_are_in_order_when_one_class_is_told_apart():
    fit = model_of(simulate(150, 6, 3), SLOPES, classes=3, fixed={"x[1]": -1.5}).fit(restarts=15)
    shares = fit.class_shares().estimate
    assert shares[2] > shares[3]
    assert shares[2] > shares[1]


def test_equal_shares_are_ordered_by_the_coefficients():
    model = model_of(table(), membership=None, fixed={"class[2]": 0})
    fits = [model.fit(restarts=0, seed=seed) for seed in range(4)]
    for fit in fits[1:]:
        assert_same_fit(fit, fits[0])


def test_shared_is_a_constraint_and_a_plain_name_fixes_every_class():
    shared = model_of(table(), shared=["price"], fixed={"Intercept[b]": 0}).fit(restarts=7)
    zeros = {"Intercept[b][1]": 0, "Intercept[b][2]": 0}
    tied = model_of(table(), constraints="price[1] = price[2]", fixed=zeros).fit(restarts=7)
    assert tied.llf == pytest.approx(shared.llf, abs=1e-9)
    np.testing.assert_allclose(
        tied.bse.rename({"price[1]": "price"})[shared.bse.index], shared.bse, 1e-6
    )
    money = model_of(table(), shared=["price"], numeraire="price", fixed=zeros).fit(restarts=7)
    assert money.params["sigma"] == pytest.approx(-1 / shared.params["price"])


def test_some_starting_values_and_a_dask_dataframe():
    fit = fitted("plain")
    assert_same_fit(fit.model.fit({"x[1]": 0.0}), fit)
    lazy = model_of(dd.from_pandas(table().sample(frac=1, random_state=0), 3)).fit(restarts=3)
    assert_same_fit(lazy, fit)
    pd.testing.assert_frame_equal(lazy.posterior_classes(), fit.posterior_classes(), atol=1e-7)
    np.testing.assert_allclose(lazy.wtp("price").bse, fit.wtp("price").bse, rtol=1e-5)


def test_a_class_that_empties_is_named():
    with pytest.warns(EstimationWarning, match="Class 3 is empty.*classes=2"):
        fit = model_of(
            table(), SLOPES, classes=3, membership=None, fixed={"price[3]": 40, "x[3]": 0}
        ).fit()
    assert fit.llf == pytest.approx(model_of(table(), SLOPES, membership=None).fit().llf, abs=1e-4)
    assert fit.bse.filter(like="[3]").isna().all()
    assert fit.bse.filter(like="[1]").notna().all()


def test_two_classes_that_coincide_are_named():
    """Every chooser makes the same choices, so the choosers differ less than chance would have."""
    one = simulate(1, 30)
    data = pd.concat([one.assign(person=k, case=one["case"] + 30 * k) for k in range(9)])
    with pytest.warns(EstimationWarning, match="Classes 1 and 2 coincide.*classes=1"):
        fit = model_of(data, SLOPES, membership=None).fit()
    assert fit.bse.isna().all()
    assert fit.llf == pytest.approx(gl.MNLogit.from_formula(SLOPES, data, **LONG).fit().llf)


def test_a_class_whose_coefficients_diverge_is_named():
    data = table()
    cheapest = choose(data, -1e6 * data["price"])["choice"]
    data = data.assign(choice=data["choice"].where(data["person"] >= 25, cheapest))
    data = data[(data["true"] == 2) | (data["person"] < 25)]
    slopes = {"formula": "choice ~ x + price | 0", "membership": None}
    with pytest.warns(PerfectSeparationWarning, match=r"class \d diverge: .*price"):
        fit = model_of(data, **slopes).fit(restarts=7)
    assert not fit.converged
    assert fit.bse.filter(like="price").isna().sum() == 1
    with pytest.warns(EstimationWarning, match="makes its choices with certainty"):
        model_of(data, **slopes, numeraire="price").fit(restarts=7)


def test_in_money_a_few_cases_that_are_fitted_perfectly_are_named_too():
    options = {"panel": None, "membership": "z", "numeraire": "price"}
    with pytest.warns(PerfectSeparationWarning, match="class 1 diverge"):
        model_of(simulated_table(classes=True), "choice ~ x + price | z", **options).fit(restarts=3)


def test_membership_that_is_predicted_perfectly_is_named():
    data = simulate(60, 12, spread=0)
    data = data.assign(sure=1 * ((data["true"] == 2) & (data["person"] % 2 == 0)))
    with pytest.warns(PerfectSeparationWarning, match=r"Membership .* diverge: 'class\[2\]:sure'"):
        fit = model_of(data, SLOPES, membership="sure").fit()
    assert fit.bse.isna().sum() == 1
    with pytest.warns(ValueWarning, match="do not pin down"):
        assert fit.class_shares().bse.isna().all()


def test_membership_that_is_nearly_a_step_is_named_and_profiled():
    data = simulate(30, 12, spread=0)
    level = 2.0 * data["true"] - 3
    # Two choosers lie just on the wrong side.
    odd = data["person"].isin(data.groupby("true")["person"].first())
    data = data.assign(
        level=level.mask(odd, -0.01 * level).mask(
            data["person"].between(10, 19) & ~odd, 0.03 * level
        )
    )
    with pytest.warns(EstimationWarning, match="almost perfectly"):
        fit = model_of(data, SLOPES, membership="level").fit(restarts=7)
    slope = fit.params["class[2]:level"]
    near = min(np.ravel(fit.profile("class[2]:level", points=0).conf_int()), key=abs)
    held = model_of(data, SLOPES, membership="level", fixed={"class[2]:level": near})
    with recorded():
        statistic = 2 * (fit.llf - held.fit(restarts=7).llf)
    assert 0 < near / slope < 1
    assert statistic == pytest.approx(3.841459, abs=1e-4)


def test_a_plain_name_bounds_every_class():
    with pytest.warns(EstimationWarning, match="on its bound"):
        fit = model_of(table()).fit(bounds={"x": (None, 1.5)}, restarts=7)
    assert fit.params[["x[1]", "x[2]"]].max() == pytest.approx(1.5)
    assert fit.class_shares().estimate.is_monotonic_decreasing


def test_a_class_that_likes_the_numeraire_is_refused():
    data = table().assign(price=table()["price"] * (3 - 2 * table()["true"]))
    with pytest.raises(gl.IdentificationError, match="'price' in one class has the opposite sign"):
        model_of(data, numeraire="price").fit(restarts=7)


def test_the_likelihood_ratio_is_refused_between_numbers_of_classes():
    fit, data = fitted("plain"), table()
    logit = gl.MNLogit.from_formula("choice ~ x + price", data, **LONG).fit()
    for other in (logit, model_of(data, classes=1).fit()):
        with pytest.raises(ValueError, match=r"2 and 1 classes.*gl\.compare"):
            fit.lr_test(other)
    assert np.isnan(fit.llr_pvalue)
    assert gl.compare({"one": logit, "two": fit})["bic"].idxmin() == "two"
    for options, df in (({"membership": None}, 1), ({"shared": ["Intercept"]}, 3)):
        small = model_of(data, **options).fit(restarts=3)
        test = fit.lr_test(small)
        assert (test.df, test.statistic) == (df, pytest.approx(2 * (fit.llf - small.llf)))
    money = fitted("money")
    assert money.lr_test(fit).statistic == pytest.approx(2 * (money.llf - fit.llf))
    wald = fit.wald_test_terms().table
    assert wald.loc["class:age", "statistic"] == pytest.approx(fit.tvalues["class[2]:age"] ** 2)
    assert wald.loc["x", "df_constraint"] == 2


def test_a_profile_does_not_let_the_classes_trade_numbers():
    fit = fitted("plain")
    ends = fit.profile("price[2]", points=0).conf_int()
    np.testing.assert_allclose(
        np.ravel(ends), fit.conf_int().loc["price[2]"], atol=fit.bse["price[2]"] / 2
    )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"classes": 0}, ValueError, "classes must be a whole number"),
        ({"classes": 2.0}, ValueError, "classes must be a whole number"),
        ({"shared": ["prise"]}, ValueError, "shared names 'prise'.*'price'"),
        ({"shared": ["x", "price", "Intercept"]}, gl.IdentificationError, "same coefficients"),
        ({"membership": "z"}, gl.DataError, "membership variable 'z' varies within"),
        ({"membership": "x"}, gl.DataError, "in membership"),
        ({"membership": "age - 1"}, gl.DataError, "always has a constant"),
        ({"membership": "y ~ age"}, gl.DataError, "membership must list"),
        ({"membership": "age + I(2 * age)"}, gl.IdentificationError, "In membership.*'age'"),
        ({"formula": "choice ~ x + age"}, gl.IdentificationError, "'age' never varies"),
        ({"fixed": {"x[3]": 0}}, ValueError, r"fixed names 'x\[3\]'"),
        ({"fixed": {"x": 0, "x[1]": 1}}, ValueError, "already set"),
        ({"fixed": {"x[1]": 1}, "scale": "free"}, gl.IdentificationError, "class 2 a unit"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        model_of(table(), **options)


@pytest.mark.slow
def test_intervals_cover():
    runs, true = 1000, truth(3)
    ages = np.linspace(-6, 6, 241)
    index = np.exp(np.column_stack([0 * ages, MEMBERSHIP[:, 0] + ages[:, None] * MEMBERSHIP[:, 1]]))
    chances = index / index.sum(axis=1, keepdims=True)
    covered = []
    for seed in range(runs):
        data = simulate(500, 8, classes=3, seed=seed, spread=0)
        fit = model_of(data, SLOPES, classes=3).fit(restarts=7, threads=1)
        # The classes are numbered by their size in the sample, which two of them may trade.
        if fit.params["x[2]"] < fit.params["x[3]"]:
            fit = fit.model.fit(
                fit.params.rename(lambda name: name.translate(str.maketrans("23", "32"))), maxiter=0
            )
        age = data.groupby("person")["age"].first()
        shares = np.array([np.interp(age, ages, own).mean() for own in chances.T])
        pairs = [
            (fit.params - true, fit.bse),
            (fit.class_shares().estimate - shares, fit.class_shares().bse),
            (
                fit.wtp("price").estimate[["x"]] + shares @ (TRUTH[:, 0] / TRUTH[:, 1]),
                fit.wtp("price").bse[["x"]],
            ),
        ]
        covered.append(pd.concat([gap.abs() < 1.959964 * error[gap.index] for gap, error in pairs]))
    rates = pd.DataFrame(covered).mean()
    print(rates.round(3).to_string())
    assert rates.between(0.93, 0.97).all()
