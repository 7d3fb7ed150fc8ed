"""Cross-validation, against fitting to each part of the table by hand."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import gevlogit as gl
from tests.support import build, clean_fit, clean_table, recorded

#: Three villages of unlike sizes, so that with three folds each is one and ``nobs`` tells which.
TABLE = clean_table().assign(
    village=lambda t: np.digitize(t["case"], [100, 220]), person=lambda t: t["case"] // 20
)


def cube(x):
    return x**3


def by_village(model, **options):
    found = model.cross_validate(3, groups="village", **options)
    return found.sort_values("nobs").drop(columns="converged")


@pytest.mark.parametrize(
    ("kind", "formula", "options", "fit_options"),
    [
        ("OGEV", "choice ~ x + price | 0", {}, {"bounds": {"sigma": (0.8, None)}}),
        pytest.param(
            "MixedLogit",
            "choice ~ x + price",
            {"panel": "person", "draws": 8},
            {},
            marks=pytest.mark.slow,
        ),
        # Each of these changes with the means or knots, as there is no term to absorb them.
        ("MNLogit", "choice ~ cube(standardize(price)) | 0 + center(z)", {}, {}),
        ("MNLogit", "choice ~ cr(x, df=3, constraints='center') | 0", {}, {}),
    ],
)
def test_each_fold_is_a_fit_that_never_saw_it(kind, formula, options, fit_options):
    options = {**options, "eval_env": {"cube": cube}}
    with recorded():
        model = build(kind, TABLE, formula, **options)
        before = model.fit().predict()
        expected = [
            build(kind, TABLE[TABLE["village"] != k], formula, **options)
            .fit(**fit_options)
            .evaluate(TABLE[TABLE["village"] == k])
            for k in range(3)
        ]
        assert_allclose(by_village(model, **fit_options), expected, rtol=1e-6)
        assert_frame_equal(model.fit().predict(), before)


def test_a_spline_runs_on_to_held_out_extremes():
    """With no inner knots it is a cubic."""
    spline, cubic = (
        by_village(build("MNLogit", TABLE, f"choice ~ {terms}"))
        for terms in ("bs(x, df=3)", "x + I(x**2) + I(x**3)")
    )
    assert_allclose(spline, cubic, rtol=1e-6)


def test_folds_keep_choosers_whole_whatever_the_order_of_the_rows():
    """Each person has 20 cases."""
    logit = build("MNLogit", TABLE, "choice ~ x | 0")
    found = logit.cross_validate(3, groups="person")
    assert found["nobs"].tolist() == [140, 140, 120]
    assert found["converged"].all()
    shuffled = build("MNLogit", TABLE.sample(frac=1, random_state=0), "choice ~ x | 0")
    assert_frame_equal(shuffled.cross_validate(3, groups="person"), found)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": TABLE["person"].to_numpy()}}
    assert_frame_equal(logit.cross_validate(3, **clustered), found)
    assert not np.allclose(logit.cross_validate(3, 1, groups="person")["llf"], found["llf"])

    panel = build(
        "MixedLogit", TABLE, "choice ~ x | 0", panel="person", draws=2, fixed={"sd[x]": 0}
    )
    assert_frame_equal(panel.cross_validate(3), found, rtol=1e-6)
    with pytest.raises(gl.DataError, match="would split the panel's choosers 0, 1"):
        panel.cross_validate(groups="z")

    # Side by side, the logit takes the panel's folds.
    table = gl.compare({"logit": logit.fit(), "panel": panel.fit()}, folds=3)
    assert_allclose(table["cv_llf"], found["llf"].sum())
    assert_allclose(table["cv_hit_rate"], found["hit_rate"] @ found["nobs"] / 400)


@pytest.mark.slow
def test_a_loaded_fit_is_fitted_again_under_its_own_options():
    model, file = build("OGEV", TABLE), io.BytesIO()
    options = {"bounds": {"sigma": (0.8, None)}, "rum": True}
    with recorded():
        model.fit(cov_type="cluster", cov_kwds={"groups": "village"}, **options).save(file)
        loaded, expected = gl.load(io.BytesIO(file.getvalue())), by_village(model, **options)
        assert_frame_equal(by_village(loaded.model, **options), expected)
        found = gl.compare({"loaded": loaded}, folds=3)
    assert_allclose(found["cv_llf"], expected["llf"].sum())


def test_clusters_given_as_values_stay_whole():
    model = build("MNLogit", TABLE)
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": TABLE["person"]})
    expected = model.cross_validate(2, groups="person")["llf"].sum()
    assert_allclose(gl.compare({"fit": fit}, folds=2)["cv_llf"], expected)
    forgetful = type(fit._results)(model, replace(fit._fit, cluster_codes=None))
    with pytest.raises(gl.DataError, match="Pass them as groups="):
        gl.compare({"fit": forgetful}, folds=2)
    assert_allclose(gl.compare({"fit": forgetful}, folds=2, groups="person")["cv_llf"], expected)


def test_folds_go_by_the_choosers_on_whom_errors_are_clustered():
    table = TABLE.assign(resp=TABLE["case"] // 5, task=TABLE["case"] % 5)
    plain = build("MNLogit", table)
    expected = plain.cross_validate(2, groups="resp")
    declared = build("MNLogit", table, panel="resp")
    for model in (declared, build("MNLogit", table, case=["resp", "task"])):
        assert_frame_equal(model.cross_validate(2), expected)
    compared = gl.compare({"plain": plain.fit(), "declared": declared.fit()}, folds=2)
    assert_allclose(compared["cv_llf"], expected["llf"].sum())
    with pytest.raises(gl.DataError, match="would split the panel's choosers"):
        declared.cross_validate(2, groups="case")
    assert_allclose(declared.fit().evaluate(TABLE)["llf"], declared.fit().llf)
    # Three values are too few to be choosers by default.
    few = build("MNLogit", table, case=["village", "case"])
    assert_frame_equal(few.cross_validate(2), plain.cross_validate(2))


def test_criteria_are_not_fooled_by_repeated_choices():
    """Copies of a chooser's case add nothing, so they multiply the effective parameters."""
    once = TABLE.assign(resp=TABLE["case"], weight=7.0)
    copies = pd.concat([once.assign(case=once["case"] + 1000 * k) for k in range(4)])
    model = build("MNLogit", once)
    robust, plain = model.fit(cov_type="HC0"), model.fit()
    trace = np.trace(np.linalg.solve(plain.cov_params(), robust.cov_params()))
    single = gl.compare({"robust": robust, "plain": plain})
    assert_allclose(single["n_effective"], [trace, len(plain.params)])
    assert_allclose(single["adjusted_aic"], -2 * plain.llf + 2 * single["n_effective"])
    assert "n_effective" not in gl.compare({"plain": plain})

    n = once["resp"].nunique()
    repeated = gl.compare({"fit": build("MNLogit", copies, panel="resp").fit()})
    # Clustered errors have a small-sample factor of about 1 + 1/n + k/nobs.
    assert_allclose(repeated["n_effective"], 4 * trace, rtol=5 / n)
    weighted = gl.compare({"fit": build("MNLogit", once, sample_weights="weight").fit()})
    assert_allclose(weighted["adjusted_bic"], single.loc["robust", "adjusted_bic"])


def test_closed_rows_and_lost_cases_stay_as_they_were():
    closed = (TABLE["alt"] == "a") & (TABLE["choice"] == 0) & (TABLE["w"] > 0)
    # The chooser variable is written once a case, often on a row that is not on offer.
    table = TABLE.assign(open=~closed, z=TABLE["z"].where(TABLE["alt"] == "a"))
    with recorded():
        model = build(
            "MNLogit", table.assign(x=table["x"].where(table["case"] > 4)), available="open"
        )
    expected = build("MNLogit", TABLE[~closed & (TABLE["case"] > 4)]).cross_validate(2)
    assert_frame_equal(model.cross_validate(2), expected)


def test_a_level_that_only_one_fold_has():
    table = TABLE.assign(sale=(TABLE["village"] == 0) & (TABLE["w"] > 0))
    with pytest.raises(gl.IdentificationError, match=r"without fold \d.*sale"):
        by_village(build("MNLogit", table, "choice ~ x + sale"))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"folds": 1}, ValueError, "from 2 to the number of choosers or groups, 400"),
        ({"folds": 2.5}, ValueError, "whole number"),
        ({"folds": 4, "groups": "village"}, ValueError, "groups, 3, not 4"),
        ({"seed": None}, ValueError, "seed must be"),
        ({"groups": "vilage"}, gl.DataError, "Did you mean 'village'"),
        ({"groups": "x"}, gl.DataError, "varies within"),
        ({"rumm": True}, TypeError, "rum"),
        ({"method": "simplex"}, ValueError, "method must be"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        build("MNLogit", TABLE).cross_validate(**options)


def test_what_cannot_be_fitted_again():
    fit = build("MNLogit", TABLE).fit()
    with recorded():
        given = fit.model.fit(pd.Series(0.0, fit.params.index), maxiter=0)
    with pytest.raises(ValueError, match="'given' was not estimated"):
        gl.compare({"given": given, "fit": clean_fit("MNLogit")}, folds=2)
    fit.remove_data()
    with pytest.raises(gl.DataError, match="needs the model's table in memory"):
        fit.model.cross_validate()


def test_the_options_of_the_covariance_are_checked_as_in_a_fit(table):
    model = build("MNLogit", table)
    with pytest.raises(ValueError, match="cov_type"):
        model.cross_validate(2, cov_type="clustered")
    with pytest.raises(ValueError, match="go together"):
        model.cross_validate(2, cov_kwds={"groups": "case"})
