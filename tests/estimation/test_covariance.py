"""Weights, counts and the four covariances."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.stats.sandwich_covariance import cov_white_simple
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from gevlogit.estimation._clusters import Clusters
from gevlogit.estimation._covariance import Influence, two_stage_influence
from tests.crossing import crossed
from tests.support import KINDS, assert_same_fit, build, clean_fit, differences, recorded

CLOSED_FORM = ["MNLogit", "NestedLogit", "OGEV", "CrossNestedLogit"]
COVARIANCES = {
    "nonrobust": {},
    "opg": {"cov_type": "opg"},
    "HC0": {"cov_type": "HC0"},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": "village"}},
}


@pytest.mark.parametrize("cov", COVARIANCES)
def test_covariances_are_their_textbook_formulas(kind, cov, table):
    table = table.assign(village=table["case"] % 37, weight=1 + table["case"] % 3 / 2)
    role = "freq_weights" if cov in ("nonrobust", "opg") else "sample_weights"
    fit = build(kind, table, **{role: "weight"}).fit(**COVARIANCES[cov])
    scores, bread = fit.model.score_obs(fit.params), np.linalg.inv(-fit.model.hessian(fit.params))
    weights, sums = (
        table["weight"].to_numpy()[::5],
        pd.DataFrame(scores).groupby(np.arange(400) % 37).sum().to_numpy(),
    )
    expected = {
        "nonrobust": bread,
        "opg": np.linalg.inv(scores.T / weights @ scores),
        "HC0": bread @ scores.T @ scores @ bread,
        "cluster": bread @ sums.T @ sums @ bread * 37 / 36 * 399 / (400 - len(bread)),
    }
    assert_allclose(fit.cov_params(), expected[cov], rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("cov_type", ["nonrobust", "opg"])
def test_a_pseudo_likelihood_is_not_trusted(cov_type, table):
    with pytest.raises(ValueError, match=r"not valid with sample weights.*freq_weights="):
        build("MNLogit", table.assign(weight=4), sample_weights="weight").fit(cov_type=cov_type)
    with pytest.raises(ValueError, match=r"not valid with shares.*counts=True"):
        build("MNLogit", table, shares=True).fit(cov_type=cov_type)
    halved = build("MNLogit", table).fit(cov_type=cov_type).bse / 2
    repeated = build("MNLogit", table.assign(weight=4), freq_weights="weight")
    counted = build("MNLogit", table.assign(choice=4 * table["choice"]), counts=True)
    for model in (repeated, counted):
        assert_allclose(model.fit(cov_type=cov_type).bse, halved, rtol=1e-6)


@pytest.mark.parametrize("panel", [{}, {"panel": "case"}])
def test_statsmodels_own_sandwich_reads_frequencies(kind, panel, table):
    table["times"] = table["case"] % 4
    with recorded():
        model = build(kind, table, freq_weights="times", **panel)
        fit = model.fit(cov_type="HC0")
    assert_allclose(cov_white_simple(fit, use_correction=False), fit.cov_params(), rtol=1e-4)


@crossed(2, kind=CLOSED_FORM, cov=COVARIANCES)
def test_frequencies_and_counts_equal_the_expanded_table(kind, cov, table):
    table = table.assign(village=table["case"] % 37, times=table["case"] % 3)
    others = table.assign(
        choice=np.roll(table["choice"].to_numpy().reshape(-1, 5), 1, axis=0).ravel()
    )
    copies = [
        table[table["times"] > k].assign(case=lambda t, k=k: t["case"] + 1000 * k) for k in range(2)
    ]
    extra = others[others["case"] % 12 == 1]
    expanded = build(kind, pd.concat([*copies, extra.assign(case=extra["case"] + 5000)])).fit(
        **COVARIANCES[cov]
    )
    weighted = build(
        kind, pd.concat([table, extra.assign(case=extra["case"] + 5000)]), freq_weights="times"
    )
    counts = (table["choice"] * table["times"]).add(extra["choice"], fill_value=0)
    counted = build(kind, table.assign(choice=counts)[table["times"] > 0], counts=True)
    for fit in (weighted.fit(**COVARIANCES[cov]), counted.fit(**COVARIANCES[cov])):
        assert_same_fit(fit, expanded)
        for name in ("nobs", "llnull", "bic", "df_resid"):
            assert_allclose(getattr(fit, name), getattr(expanded, name), err_msg=name)
        assert_allclose(fit.pred_table(), expanded.pred_table())


@crossed(2, kind=KINDS, factor=[1e-9, 1e9])
def test_sample_weights_have_no_unit(kind, factor, table):
    table["weight"] = 1 + table["case"] % 3
    fit = build(kind, table, sample_weights="weight").fit()
    scaled = build(kind, table, sample_weights=table["weight"] * factor).fit()
    assert fit.cov_type == "HC0"
    assert_allclose(scaled.llr_pvalue, fit.llr_pvalue, rtol=1e-4)
    assert_allclose(scaled.params, fit.params, atol=1e-7)
    assert_allclose(scaled.bse, fit.bse, rtol=1e-6)


def test_weights_and_an_offset_against_statsmodels_glm():
    anes = gl.datasets.load_anes96()
    fit = gl.MNLogit.from_formula(
        "vote ~ selfLR", anes, freq_weights="educ", offset={1: "logpopul"}
    ).fit()
    glm = sm.GLM.from_formula(
        "vote ~ selfLR",
        anes,
        family=sm.families.Binomial(),
        freq_weights=anes["educ"],
        offset=anes["logpopul"],
    ).fit(tol=1e-13)
    assert_allclose(fit.params, glm.params, rtol=1e-8)
    assert_allclose(fit.bse, glm.bse, rtol=1e-6)
    assert_allclose([fit.llf, fit.llnull], [glm.llf, glm.llnull])


def test_ways_to_give_clusters(table):
    table["village"] = (table["case"] % 37).map("v{}".format)
    by_case = table.groupby("case")["village"].first()
    shuffled = table.sample(frac=1, random_state=0)

    def errors(data, groups):
        return build("MNLogit", data).fit(cov_type="cluster", cov_kwds={"groups": groups}).bse

    expected = errors(table, "village")
    assert_allclose(errors(table, by_case.to_numpy()), expected)
    for groups in (shuffled["village"].to_numpy(), table["village"], by_case[::-1]):
        assert_allclose(errors(shuffled, groups), expected)
    # In a shuffled table the order of a bare array of cases would be a guess.
    with pytest.raises(gl.DataError, match="cannot be matched"):
        errors(shuffled, by_case.to_numpy())


def test_too_few_clusters():
    model = clean_fit("MNLogit").model
    with pytest.warns(ValueWarning, match="4 clusters for 10 parameters"):
        model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(400) % 4})
    with pytest.raises(gl.DataError, match="one cluster"):
        model.fit(cov_type="cluster", cov_kwds={"groups": np.zeros(400)})


def test_clusters_with_one_row_per_chooser_and_unsorted_ids():
    anes = gl.datasets.load_anes96().assign(id=np.random.default_rng(0).permutation(944))

    def errors(groups, data=anes):
        model = gl.MNLogit.from_formula("vote ~ selfLR + educ", data, case="id")
        return model.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse

    assert_allclose(errors(anes.set_index("id")["age"]), errors("age"))
    with pytest.warns(ValueWarning, match="dropped"), pytest.raises(gl.DataError, match="matched"):
        errors(anes["age"].to_numpy()[1:], anes.assign(educ=anes["educ"].where(anes.index > 0)))


def test_two_stages_with_different_rows_give_the_stacked_sandwich():
    """A mean over markets, and then a mean over their choosers that depends on the first."""
    rng, market = np.random.default_rng(0), np.arange(200) // 5
    price, y = 1e-6 * rng.normal(size=40), 1e6 * rng.normal(size=200)

    def equations(theta):
        by_chooser = y - 3e12 * theta[0] - theta[1]
        return np.column_stack([price - theta[0], np.bincount(market, by_chooser)])

    units = np.array([1e-6, 1e6])
    theta = np.array([price.mean(), y.mean() - 3e12 * price.mean()])
    slope = differences(lambda t: equations(t * units).sum(axis=0) / units, theta / units)
    expected = np.linalg.solve(slope, (equations(theta) / units).T)

    first = Influence(np.eye(1) / 40, equations(theta)[:, :1])
    second = Influence(np.eye(1) / 200, Clusters.of(market).sums((y - y.mean())[:, None]))
    factor = two_stage_influence(first, [(second, np.array([[-3e12 * 200 / 40]]))]).cov_factor()
    factor /= units[:, None]
    assert_allclose(factor @ factor.T, expected @ expected.T, rtol=1e-6)
