"""The null model is a special case of the fit, however the fit is spelt."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.support import TRAVEL, build


def test_a_fixed_slope_stays_in_the_null(travel):
    travel["noise"] = np.random.default_rng(0).normal(size=len(travel))
    fit = gl.MNLogit.from_formula("choice ~ wait + noise", travel, **TRAVEL, fixed={"wait": -0.1})
    assert round(fit.fit().llr_pvalue, 3) == 0.945


def test_against_statsmodels_with_an_offset():
    anes = gl.datasets.load_anes96()
    fit = gl.MNLogit.from_formula("vote ~ age + selfLR", anes, fixed={"selfLR[1]": 0.9}).fit()
    x, family = sm.add_constant(anes["age"]), sm.families.Binomial()
    theirs = sm.GLM(anes["vote"], x, family, offset=0.9 * anes["selfLR"]).fit()
    null = sm.GLM(anes["vote"], x["const"], family, offset=0.9 * anes["selfLR"]).fit()
    assert_allclose([fit.llf, fit.llnull, fit.df_model], [theirs.llf, null.llf, 1])


@pytest.mark.parametrize(
    ("kind", "fixed"),
    [
        ("NestedLogit", {"sigma[low]": 0.3, "price": -1.0}),
        ("OGEV", {"sigma": 0.4, "price": -1.0}),
        ("MixedLogit", {"sd[x]": 0.7}),
    ],
)
def test_fixed_scales_and_spreads_stay_in_the_null(kind, fixed, table):
    fit = build(kind, table, fixed=fixed).fit()
    slopes = {name: float(name.startswith("sigma")) for name in fit.params.index[4:]}
    assert_allclose(fit.llnull, build(kind, table, fixed={**fixed, **slopes}).fit().llf)


def test_a_constant_that_sets_the_unit(travel):
    def fit(**options):
        return gl.MNLogit.from_formula("choice ~ gcost + wait", travel, **TRAVEL, **options).fit()

    plain, other = fit(), fit(fixed={"Intercept[train]": 1}, scale="free")
    assert_allclose([other.llnull, other.df_model], [plain.llnull, 2])


def test_the_p_value_is_flagged_where_it_does_not_hold(table):
    model = build("MNLogit", table)
    bounded = model.fit(bounds={"x": (0.1, None)})
    assert np.isnan(bounded.llr_pvalue)
    assert "exclude the null" in " ".join(str(bounded.summary()).split())


def test_equal_sample_weights_of_any_size_are_no_weights(table):
    plain = build("NestedLogit", table).fit(cov_type="HC0")
    fit = build("NestedLogit", table.assign(s=1000), sample_weights="s").fit()
    assert_allclose([*fit.bse, fit.aic, fit.bic], [*plain.bse, plain.aic, plain.bic], rtol=1e-6)
    assert_allclose(fit.llf, 1000 * plain.llf)
