"""What statsmodels' users and tools expect, of every model."""

import html.parser
import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from stargazer.stargazer import Stargazer
from statsmodels.base.model import LikelihoodModel, LikelihoodResultsWrapper
from statsmodels.iolib.summary2 import summary_col

import gevlogit as gl
from tests.support import (
    GROUND,
    KINDS,
    LABELS,
    TRAVEL,
    build,
    clean_fit,
    clean_table,
    first_slope,
    own_options,
)


def test_attributes(kind):
    fit = clean_fit(kind)
    k, names = len(fit.params), list(fit.params.index)
    assert isinstance(fit, LikelihoodResultsWrapper)
    assert isinstance(fit.model, LikelihoodModel)
    assert fit.model.exog_names == names == list(fit.bse.index) == list(fit.cov_params().columns)
    assert fit.model.endog_names == "choice"
    assert (fit.nobs, fit.df_model, fit.df_resid) == (400, k - 4, 400 - k)
    assert_allclose(fit.llf, fit.model.loglike(fit.params[::-1]))
    assert_allclose(fit.llnull, build("MNLogit", clean_table(), "choice ~ 1").fit().llf)
    pvalue = stats.chi2.sf(2 * (fit.llf - fit.llnull), k - 4)
    assert_allclose(fit.llr_pvalue, np.nan if kind == "LatentClassLogit" else pvalue)
    assert_allclose(
        fit.cov_params(), np.linalg.inv(fit.model.information(fit.params)), rtol=1e-5, atol=1e-10
    )
    assert_allclose(fit.conf_int(0.1).T, stats.norm.interval(0.9, fit.params, fit.bse))
    assert_allclose(fit.mle_retvals["score"], 0, atol=1e-10)
    assert fit.model.loglikeobs(fit.params).shape == (400,)
    assert fit.pred_table().to_numpy().sum() == 400
    assert fit.shocks.rvs(3, seed=0).shape == (3, 5)
    assert kind in repr(fit)
    assert kind in repr(fit.model)


def test_wald_tests(kind):
    fit = clean_fit(kind)
    against_zero = ~fit.params.index.str.match("sigma|alpha")
    assert_allclose(
        fit.t_test(np.eye(len(fit.params))).pvalue[against_zero], fit.pvalues[against_zero]
    )
    names = ["z[b]", "z[c]", "z[d]", "z[e]"]
    expected = fit.params[names] @ np.linalg.solve(fit.cov_params(column=names), fit.params[names])
    assert_allclose(fit.wald_test(", ".join(names)).statistic, expected)
    assert_allclose(fit.wald_test_terms().table.loc["z"], [expected, stats.chi2.sf(expected, 4), 4])
    assert_allclose(fit.f_test(names).fvalue, expected / 4)
    pair = [first_slope(kind), "price"]
    test, cov = fit.t_test(f"{pair[0]} + price = 0.1"), fit.cov_params().loc[pair, pair]
    assert_allclose(test.tvalue, (fit.params[pair].sum() - 0.1) / cov.to_numpy().sum() ** 0.5)
    several = ["x"] * (kind == "LatentClassLogit") + ["Intercept", "z"]
    assert list(fit.wald_test_terms(skip_single=True).table.index) == several
    with pytest.raises(ValueError, match="cannot be read"):
        fit.t_test("prize = 0")


def test_arrays_serve_every_model(kind, table):
    people = table[table["choice"] == 1]
    options = {"MixedLogit": {"random": {"z[b]": "normal"}, "draws": 8}}.get(
        kind, own_options(kind)
    )
    by_array = getattr(gl, kind)(people["alt"], people[["z", "x"]], **options)
    by_formula = getattr(gl, kind).from_formula("alt ~ 0 + z + x", people, **options)
    params = dict(
        zip(by_formula.exog_names, np.linspace(0.2, 0.7, len(by_formula.exog_names)), strict=True)
    )
    assert_allclose(by_array.loglike(params), by_formula.loglike(params))


def test_the_summary_tests_a_scale_against_no_nesting(travel):
    model = gl.NestedLogit.from_formula
    for unit in ({}, {"numeraire": "gcost"}):
        fit = model("choice ~ gcost + wait | income", travel, **TRAVEL, nests=GROUND, **unit).fit()
        row = fit.summary2().tables[2].loc["sigma[ground]"]
        assert_allclose(row[["z", "corr"]], [(0.636636 - 1) / 0.15395, 1 - 0.636636**2], rtol=1e-3)
    assert "-187.682" in fit.summary().as_csv()


@pytest.mark.parametrize("kind", ["OGEV", "CrossNestedLogit"])
def test_the_summarys_correlation_against_draws(kind):
    fit = clean_fit(kind)
    draws = fit.shocks.rvs(400_000, seed=0)
    assert_allclose(
        fit.summary2().tables[2].loc["sigma", "corr"], np.corrcoef(draws[:, :2].T)[0, 1], atol=0.006
    )


@pytest.fixture
def awkward(table):
    labels = ["a", "<script>b</script>", "c_1 & 50%", r"\input{d}", "e$#^~|"]
    table["alt"] = table["alt"].map(dict(zip(LABELS, labels, strict=True)))
    return build("NestedLogit", table, nests={"<i>": labels[:2]}, base="a").fit()


@pytest.mark.parametrize("method", ["summary", "summary2"])
def test_labels_are_only_text(awkward, method):
    summary = getattr(awkward, method)(title="<b>&")
    tags, texts, parser = set(), [], html.parser.HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(summary._repr_html_())
    assert tags == {"table", "caption", "tr", "th", "td", "p"}
    assert set(awkward.params.index) <= set(texts)
    latex = summary.as_latex()
    assert r"z[c\_1 \& 50\%]" in latex
    assert r"\input" not in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(awkward, tmp_path):
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{head}\n{awkward.summary().as_latex()}\n\\end{{document}}")
    subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, check=True, capture_output=True
    )


def test_table_makers():
    fits = [build(kind, clean_table()).fit() for kind in KINDS]
    tables = [
        summary_col(fits, float_format="%.3f", model_names=KINDS).as_text(),
        summary_col(fits, float_format="%.3f").as_latex(),
        Stargazer(fits).render_latex(),
        Stargazer(fits).render_html(),
    ]
    for text in tables:
        assert "sigma[low]" in text or "sigma=low" in text
        for fit in fits:
            assert f"{fit.params['price']:.3f}" in text
            assert f"({fit.bse['price']:.3f})" in text
