"""The null model, tests and profiles of fits with constraints."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import gevlogit as gl
from tests.support import build, clean_fit, clean_table, recorded
from tests.switches import switched

EQUAL_SCALES = "sigma[low] = sigma[high]"
MONEY = {"numeraire": "price"}


def fitted(kind, constraints, **options):
    return build(kind, clean_table(), constraints=constraints, **options).fit()


@pytest.mark.parametrize("unit", [{}, MONEY])
def test_the_null_model_keeps_constraints_among_the_constants(unit, table):
    fit = fitted("NestedLogit", ["Intercept[b] = Intercept[c]", "Intercept[d] = z[d]"], **unit)
    a, b, c, d, e = table.groupby("alt")["choice"].sum()
    counts = np.array([(a + d) / 2, (b + c) / 2, (b + c) / 2, (a + d) / 2, e])
    assert_allclose(fit.llnull, special.xlogy(counts, counts / counts.sum()).sum())
    assert fit.df_model == len(fit.params) - 2
    assert_allclose(fit.llr_pvalue, stats.chi2.sf(fit.llr, fit.df_model))


def test_the_null_model_keeps_a_ratio_of_scales_in_any_unit():
    plain = build("NestedLogit", clean_table(), fixed={"sigma[low]": 0.5}).fit()
    fit = fitted("NestedLogit", "sigma[low] = delta / 2", **MONEY)
    assert_allclose([fit.llf, fit.llnull, fit.df_model], [plain.llf, plain.llnull, plain.df_model])


@pytest.mark.parametrize("text", ["x - price = 2", "sigma[low] = 2 * sigma[high]"])
def test_constraints_that_exclude_the_null_model(text):
    fit = fitted("NestedLogit", text)
    assert_allclose(fit.llnull, clean_fit("NestedLogit").llnull)
    assert np.isnan(fit.llr_pvalue)
    assert "exclude the null model" in " ".join(str(fit.summary()).split())


def test_tied_weights_do_not_exclude_it():
    fit = fitted("OGEV", "W[0] = 2 * W[2]", window=2, window_weights="free")
    assert_allclose(fit.llnull, clean_fit("OGEV").llnull)
    assert 0 < fit.llr_pvalue < 1e-9


def test_likelihood_ratios_among_constrained_fits():
    free, one = clean_fit("NestedLogit"), fitted("NestedLogit", "x = -price")
    two = fitted("NestedLogit", ["x = 1", EQUAL_SCALES], **MONEY)
    for larger, smaller, df in [(free, one, 1), (free, two, 2), (one, two, 1)]:
        statistic = 2 * (larger.llf - smaller.llf)
        assert_allclose(
            tuple(larger.lr_test(smaller)), (statistic, stats.chi2.sf(statistic, df), df)
        )
    assert two.lr_test(fitted("MNLogit", "x = -price")).df == 1
    summed = build("MNLogit", clean_table(), "choice ~ I(x - price) | z").fit()
    assert one.lr_test(summed).df == 2


@pytest.mark.parametrize(
    ("larger", "kind", "smaller", "formula"),
    [
        ("z[b] = z[c]", "NestedLogit", "z[b] = z[d] = z[e]", "x + price"),
        ("x = 1", "NestedLogit", "x = 0.5, z[b] = 0", "x + price"),
        ("x = -price", "MNLogit", None, "x"),
        ("sigma[low] = 2 * sigma[high]", "MNLogit", None, "x + price"),
    ],
)
def test_a_model_that_breaks_the_constraints_is_not_nested(larger, kind, smaller, formula):
    small = fitted(kind, smaller, formula=f"choice ~ {formula} | z")
    with pytest.raises(ValueError, match=r"the larger restricts .* gl\.compare"):
        fitted("NestedLogit", larger).lr_test(small)


def test_a_symmetric_window_holds_equal_weights_but_no_narrower_window():
    symmetric = fitted("OGEV", "W[0] = W[2]", window=2, window_weights="free")
    assert symmetric.lr_test(fitted("OGEV", None, window=2)).distribution == "chi2(1)"
    with pytest.raises(ValueError, match="the larger restricts"):
        symmetric.lr_test(clean_fit("OGEV"))


def test_tied_parameters_reach_a_boundary_as_one(table):
    logit = clean_fit("MNLogit")
    tied = build("NestedLogit", table, constraints=EQUAL_SCALES).fit(rum=True).lr_test(logit)
    common = build("NestedLogit", table, sigma="common").fit(rum=True).lr_test(logit)
    assert str(tied.summary().tables[0]) == str(common.summary().tables[0])
    assert "upper bound" not in str(tied.summary())

    # A spread that follows its mean is not at zero, and so on no boundary.
    following = fitted("MixedLogit", "sd[x] = x / 2")
    assert clean_fit("MixedLogit").lr_test(following).distribution == "chi2(1)"


@pytest.mark.parametrize(
    ("text", "name", "unit"),
    [
        ("z[c] = 0.1 - z[b]", "z[c]", {}),
        ("sigma[low] + sigma[high] = 0.9", "sigma[high]", {}),
        ("x = 0.7 * delta", "x", MONEY),
    ],
)
def test_the_profile_of_an_implied_parameter(text, name, unit):
    fit = fitted("NestedLogit", text, **unit)
    for end in fit.profile(name, points=0).conf_int():
        held = fitted("NestedLogit", text, **unit, fixed={name: end})
        assert_allclose(fit.lr_test(held).pvalue, 0.05, rtol=1e-4)


def test_a_term_is_tested_with_its_implied_coefficients():
    fit = fitted("MNLogit", "z[b] = x / 3, z[c] = z[d], price = -x")
    table = fit.wald_test_terms().table
    assert_allclose(table.loc["price", "statistic"], fit.tvalues["x"] ** 2)
    assert table.loc["z", "df_constraint"] == 3
    assert_allclose(table.loc["z", "statistic"], fit.wald_test("x, z[c], z[e]").statistic)


@pytest.mark.slow
def test_an_outcome_equation_after_a_scale_that_follows_a_coefficient(table):
    """Which of the two the first stage calls free is no matter to the outcome's errors."""

    def errors():
        first = build("NestedLogit", table, constraints="sigma[high] = x / 2").fit()
        outcome = table[table["choice"] == 1]
        with recorded():
            model = gl.SelectionModel.from_formula("w ~ x", outcome, selection=first)
            return "x" in first.params, model.fit().bse

    x_is_free, one = errors()
    kinds = ("coefficient", "scale")
    with switched(implied_first=kinds):
        x_is_still_free, other = errors()
    assert x_is_free
    assert not x_is_still_free
    assert_allclose(one, other, rtol=1e-5)
