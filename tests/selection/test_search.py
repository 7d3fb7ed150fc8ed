"""The search among the maxima of the joint likelihood."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import gevlogit as gl
from tests.support import recorded

#: By direct maximisation in a separate program. R's sampleSelection publishes the lower.
HIGHEST, LOWER = -1479.654, -1581.258
CHOICE = "lfp ~ age + I(age**2) + faminc + kids + educ"
WAGE = "wage ~ exper + I(exper**2) + educ + city"


def mroz(unit=1.0):
    women = gl.datasets.load_mroz()
    wage = (women["wage"] * unit).where(women["lfp"] == 1)
    return women.assign(kids=1 * (women["kids5"] + women["kids618"] > 0), wage=wage)


def heckman(women, **options):
    first = smf.probit(CHOICE, women).fit(disp=False)
    return gl.SelectionModel.from_formula(WAGE, women, selection=first, **options)


@pytest.mark.parametrize("unit", [1.0, 2000.0, -0.01])
def test_the_highest_maximum_of_mrozs_wages(unit, tmp_path):
    fit = heckman(mroz(unit).sample(frac=1, random_state=1)).fit(method="ml")
    regular = fit.maxima.query("regular")
    assert_allclose(regular["llf"] + 428 * np.log(abs(unit)), [HIGHEST, LOWER], atol=1e-3)
    assert_allclose(regular["rho"] * np.sign(unit), [0.993, -0.132], atol=1e-3)
    assert_allclose(regular["educ"] / unit, [0.666, 0.457], atol=1e-3)
    assert_allclose(fit.maxima.loc[0, fit.params.index].astype(float), fit.params)
    assert "several maxima" in str(fit.summary())
    fit.save(tmp_path / "fit", remove_data=True)
    pd.testing.assert_frame_equal(gl.load(tmp_path / "fit").maxima, fit.maxima)


def test_one_start_finds_the_published_maximum():
    model = heckman(mroz())
    for options in ({"restarts": 0}, {"start_params": {"rho": 0.0}}):
        assert model.fit(method="ml", **options).llf == pytest.approx(LOWER, abs=1e-3)
    fit = model.fit(method="ml", start_params={"rho": 0.0}, restarts=6)
    assert fit.llf == pytest.approx(HIGHEST, abs=1e-3)
    with pytest.raises(ValueError, match="restarts= goes with method='ml'"):
        model.fit(restarts=3)
    assert not hasattr(model.fit(), "maxima")


@pytest.mark.parametrize("stage", ["probit", "MNLogit"])
def test_a_large_sample_is_profiled_on_a_part(stage):
    """Copies of a sample have its maxima."""

    def fit(women):
        if stage == "probit":
            return heckman(women).fit(method="ml")
        first = gl.MNLogit.from_formula(CHOICE, women).fit()
        model = gl.SelectionModel.from_formula(WAGE, women, selection=first, alternative=1)
        return model.fit(method="ml")

    small, large = fit(mroz()), fit(pd.concat([mroz()] * 10, ignore_index=True))
    assert small.params["rho"] > 0.98
    assert_allclose(large.llf, 10 * small.llf)


def test_the_second_of_two_regimes_has_the_higher_maximum():
    women = mroz()
    noise = np.random.default_rng(0).normal(size=len(women))
    model = heckman(women.assign(wage=women["wage"].fillna(pd.Series(noise))), alternative=[0, 1])
    fit, once = model.fit(method="ml"), model.fit(method="ml", restarts=0)
    assert fit.llf > once.llf + 90
    assert fit.params["rho[1]"] == pytest.approx(0.993, abs=0.003)


def small_sample(seed, n=150):
    """With no excluded variable, so that rho is barely identified."""
    x, choice, error = np.random.default_rng(seed).normal(size=(3, n))
    seen = x + choice > 0
    y = np.where(seen, x + 0.5 * choice + 0.87 * error, np.nan)
    return pd.DataFrame({"x": x, "seen": 1 * seen, "y": y})


def fitted(table, **options):
    first = smf.probit("seen ~ x", table).fit(disp=False)
    with recorded():
        model = gl.SelectionModel.from_formula("y ~ x", table, selection=first, **options)
        return model.fit(method="ml")


def test_a_rho_that_runs_to_its_bound_displaces_nothing():
    fit = fitted(small_sample(0, 60))
    assert fit.bse.notna().all()
    spike = fit.maxima.iloc[1]
    assert spike["llf"] > fit.llf
    assert abs(spike["rho"]) == pytest.approx(0.9999)
    assert not spike["regular"]


def test_a_binary_outcome_ends_at_the_highest_that_scipy_finds():
    table = small_sample(42, 300)
    table["y"] = (1.0 * (table["y"] > 0.8)).where(table["seen"] == 1)
    fit = fitted(table, outcome="binary")
    seen, x = table["seen"] == 1, table["x"].to_numpy()
    nodes, weights = np.polynomial.legendre.leggauss(40)

    def loss(p):
        z, sign = p[0] + p[1] * x, 2 * table["y"][seen].to_numpy() - 1
        h, k, top = z[seen], sign * (p[2] + p[3] * x[seen]), sign * np.arcsin(np.tanh(p[4]))
        # The bivariate normal's probability is the integral of its density over the correlation.
        angle = top * (nodes[:, None] + 1) / 2
        density = np.exp((h * k * np.sin(angle) - (h * h + k * k) / 2) / np.cos(angle) ** 2)
        both = stats.norm.cdf(h) * stats.norm.cdf(k) + weights @ density * top / (4 * np.pi)
        return -np.log(np.maximum(both, 1e-300)).sum() - stats.norm.logcdf(-z[~seen]).sum()

    near = [*fit.selection_params, *fit.params[:2]]
    ends = [-optimize.minimize(loss, [*near, angle]).fun for angle in (0.3, 1.4)]
    assert np.ptp(ends) > 0.001
    assert fit.llf == pytest.approx(max(ends), abs=1e-5)
