"""What other tools read from a fit says what our own summary says."""

import ast
import io
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

import gevlogit as gl
from tests.support import TRAVEL, build, clean_fit, clean_table, recorded


def test_a_nests_scale_is_tested_against_its_parents(travel):
    fit = gl.NestedLogit.from_formula(
        "choice ~ gcost + wait | income", travel, **TRAVEL, nests={"public": ["train", "bus"]}
    ).fit()
    name = "sigma[public]"
    assert round(fit.pvalues[name], 3) == 0.203
    assert_allclose(fit.pvalues[name], fit.t_test(f"{name} = 1").pvalue)
    assert "*" not in summary_col([fit], stars=True).tables[0].loc[name].item()


@pytest.mark.parametrize("options", [{}, {"numeraire": "price"}])
def test_pvalues_are_the_summarys(kind, options):
    fit = build(kind, clean_table(), **options).fit()
    tables = [table for table in fit.summary2().tables if "P>|z|" in table]
    printed = pd.concat(tables)["P>|z|"]
    shown = [name for name in fit.params.index if name in printed]
    assert len(shown) >= len(fit.params) - 2
    assert_allclose(fit.pvalues[shown], printed[shown])


def lognormal(**options):
    return build("MixedLogit", clean_table(), random={"x": "lognormal"}, **options)


@cache
def lognormal_fit():
    return lognormal().fit()


def test_a_logarithm_is_not_set_beside_a_coefficient():
    fits = [clean_fit("MixedLogit"), lognormal_fit()]
    table = summary_col(fits).tables[0]
    side_by_side = pd.concat([fit.params for fit in fits], axis=1)
    for plain, log in (("x", "meanlog[x]"), ("sd[x]", "sdlog[x]")):
        assert table.loc[plain].iloc[1] == table.loc[log].iloc[0] == ""
        assert side_by_side.loc[[plain, log]].isna().to_numpy().tolist() == [[0, 1], [1, 0]]
        assert log in Stargazer(fits).render_html()


@pytest.mark.parametrize(("short", "full"), [("x", "meanlog[x]"), ("sd[x]", "sdlog[x]")])
def test_the_short_name_finds_it(short, full):
    fit = lognormal_fit()
    assert full in list(fit.params.index)
    series = [fit.params, fit.bse, fit.pvalues, fit.all_params, fit.params.round(2)]
    for values in (*series, fit.conf_int()[0], pickle.loads(pickle.dumps(fit.params))):
        assert short in values
        assert values[short] == values.loc[short] == values[[short]].item() == values[full]
    assert fit.cov_params().loc[short, short] == fit.cov_params(column=full)
    assert fit.t_test(f"{short} = 1").pvalue == fit.t_test(f"{full} = 1").pvalue
    for name in (short, full):
        for options in ({"fixed": {name: 0.25}}, {"constraints": f"{name} = 0.25"}):
            assert lognormal(**options).fit().all_params[full] == 0.25
        with recorded():
            assert lognormal().fit(bounds={name: (2, 3)}).params[full] == pytest.approx(2)
            assert lognormal().fit({name: 0.25}, maxiter=0).params[full] == pytest.approx(0.25)
    renamed = fit.params.rename({full: short}).to_dict()
    assert_allclose(fit.model.loglike(renamed), fit.llf)


def test_a_table_with_short_names_is_an_ordinary_one():
    params = lognormal_fit().params
    plain = pd.Series(params.to_numpy(), list(params.index))
    for change in (
        lambda s: s.sort_index(),
        lambda s: s.iloc[2:].drop("price"),
        lambda s: s + plain,
        lambda s: s.reindex(["price", "x"]),
        lambda s: pd.concat([s, s]),
        lambda s: s[s.index.str.contains("log")],
        lambda s: s.set_axis(s.index.astype(str).insert(0, "first")[:-1]),
        lambda s: s.to_frame("b").T.assign(extra=1.0).iloc[0],
        lambda s: s.groupby(level=0).sum(),
        lambda s: s.loc[s.index[:2]],
    ):
        assert change(params).to_csv() == change(plain).to_csv()
    with pytest.raises(KeyError):
        params["median[x]"]


@pytest.mark.parametrize("name", ["x", "meanlog[x]"])
def test_a_name_without_a_class_stands_for_every_class(name):
    options = {"random": {"x": "lognormal"}, "draws": 8, "shared": ["Intercept", "z"]}
    held = build("LatentClassLogit", clean_table(), fixed={name: 0.1}, **options)
    assert not any("meanlog" in name for name in held.exog_names)
    with recorded():
        fit = build("LatentClassLogit", clean_table(), **options).fit(
            bounds={name: (2, 3)}, restarts=0, maxiter=2
        )
    assert fit.params[["x[1]", "x[2]"]].between(2 - 1e-9, 3 + 1e-9).all()


def test_every_message_is_plain_ascii():
    """A Windows console or LaTeX would stumble over a Greek letter in a note."""
    strange = []
    for path in Path(gl.__file__).parent.rglob("*.py"):
        if "plot" in path.name or path.name in ("_text_table.py", "_figures.py"):
            continue
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        unprinted = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
        calls = (node for node in nodes if isinstance(node, ast.Call))
        unprinted |= {id(call.args[0]) for call in calls if ast.unparse(call.func) == "re.compile"}
        strange += [
            (path.name, node.value)
            for node in nodes
            if isinstance(node, ast.Constant) and isinstance(node.value, str)
            if id(node) not in unprinted and not node.value.isascii()
        ]
    assert strange == []


def test_a_summary_prints_to_a_windows_console(kind):
    summary = clean_fit(kind).summary()
    print(summary, file=io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert summary.as_latex().isascii()


def test_names_in_a_tests_summary_are_text():
    test = clean_fit("MNLogit").t_test("x = 0")
    table = test.summary(xname=["<b>_"], title="a&b")
    assert "&lt;b&gt;_" in table.as_html()
    assert "a&amp;b" in table.as_html()
    assert r"$<$b$>$\_" in table.as_latex_tabular()
    assert f"{test.effect[0]:.4f}" in str(test)


@pytest.mark.parametrize("name", ["cov_params_default", "normalized_cov_params", "use_t", "scale"])
def test_a_setting_that_would_be_ignored_is_refused(name):
    fit = clean_fit("MNLogit")
    with pytest.raises(AttributeError, match="cannot be set"):
        setattr(fit, name, np.eye(10))
    assert fit.cov_params_default.equals(fit.cov_params())


def test_the_level_as_the_first_argument():
    fit = clean_fit("MNLogit")
    assert str(fit.summary2(0.1)) == str(fit.summary2(alpha=0.1)) != str(fit.summary2())
    with pytest.raises(TypeError, match="alpha="):
        fit.summary(0.1)


def test_changing_params_changes_nothing_in_the_fit():
    fit = clean_fit("MNLogit")
    before, test = fit.tvalues * fit.bse, fit.t_test("x = 0").effect
    params = fit.params
    params["x"] = 0.0
    assert_allclose(fit.params, before)
    assert_allclose(fit.t_test("x = 0").effect, test)
