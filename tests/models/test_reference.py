"""Published and independently computed fits, from default starting values."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.crossing import crossed

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "estimates.json").read_text())
TRAVEL = {"case": "individual", "alt": "mode", "base": "car"}
FISHING = {"case": "case", "alt": "alt", "base": "beach"}
NESTS = {"fly": ["air"], "ground": ["train", "bus", "car"]}
FITS = {
    "fishing_mnl": (gl.MNLogit, "choice ~ price + catch | income", "fishing", FISHING),
    "fishing_three_part": (gl.MNLogit, "choice ~ price | income | catch", "fishing", FISHING),
    "fishing_log_income": (
        gl.MNLogit,
        "choice ~ np.log(income - price) + catch",
        "fishing",
        FISHING,
    ),
    "travel_mnl": (gl.MNLogit, "choice ~ gcost + wait | income", "travel_mode", TRAVEL),
    "travel_nested": (
        gl.NestedLogit,
        "choice ~ gcost + wait | income",
        "travel_mode",
        {**TRAVEL, "nests": NESTS},
    ),
    "anes_ogev_window_1": (gl.OGEV, "PID ~ selfLR", "anes96", {"window": 1}),
    "anes_ogev_window_2": (gl.OGEV, "PID ~ selfLR", "anes96", {"window": 2}),
}


@pytest.mark.parametrize("name", REFERENCE)
def test_reference_fit(name):
    model, formula, data, options = FITS[name]
    fit = model.from_formula(formula, getattr(gl.datasets, f"load_{data}")(), **options).fit()
    params, bse = pd.Series(REFERENCE[name]["params"]), pd.Series(REFERENCE[name]["bse"])
    assert fit.converged
    assert set(fit.params.index) == set(params.index)
    assert abs(fit.llf - REFERENCE[name]["llf"]) < 1e-5
    assert ((fit.params - params).abs() / bse).max() < 1e-3
    assert (fit.bse / bse - 1).abs().max() < 1e-3


@crossed(2, cov_type=["nonrobust", "HC0", "cluster"], labelled=[True, False])
def test_arrays_give_statsmodels_numbers(cov_type, labelled):
    anes = gl.datasets.load_anes96()
    endog, exog = anes["PID"], sm.add_constant(anes[["logpopul", "selfLR", "age", "educ"]])
    if not labelled:
        endog, exog = endog.to_numpy(), exog.to_numpy()
    options = {"cov_type": cov_type}
    if cov_type == "cluster":
        options["cov_kwds"] = {"groups": anes["age"].to_numpy()}
    theirs = sm.MNLogit(np.asarray(endog), np.asarray(exog)).fit(disp=0, **options)
    ours = gl.MNLogit(endog, exog).fit(**options)
    assert_allclose(ours.params, theirs.params.ravel("F"), rtol=1e-8)
    assert_allclose(ours.bse, theirs.bse.ravel("F"), rtol=1e-6)
    assert_allclose(ours.predict(), theirs.predict(), rtol=1e-8)
    assert_allclose(ours.predict(exog[:3]), theirs.predict()[:3], rtol=1e-8)
    assert_allclose(ours.pred_table(), theirs.pred_table())
    assert_allclose(
        ours.model.score_obs(ours.params), theirs.model.score_obs(theirs.params), atol=1e-7
    )
    for name in ["llf", "llnull", "llr", "prsquared", "aic", "bic", "nobs", "df_model", "df_resid"]:
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6, err_msg=name)
    assert ours.params.index[0] == "const[1]"
