"""Tables, figures and saving."""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import gevlogit as gl
from tests.support import LABELS, build, clean_fit, clean_table

CALLS = {
    "matrix": lambda fit, data: fit.elasticities("price", data),
    "chooser": lambda fit, data: fit.elasticities("z", data),
    "cases": lambda fit, data: fit.elasticities("price", data, at="each"),
    "margeff": lambda fit, data: fit.get_margeff(data=data),
    "diversion": lambda fit, data: fit.diversion_ratios("price", data),
    "shares": lambda fit, data: fit.shares(data),
    "curve": lambda fit, data: fit.share_curve("z", [1, -1], data),
    "wtp": lambda fit, data: fit.wtp("price"),
}
ODD = ["<b>", "$x^", "$\\frac$", "a_b", "50%"]


@pytest.fixture(scope="module")
def odd():
    table = clean_table().replace({"alt": dict(zip(LABELS, ODD, strict=True))})
    return build("NestedLogit", table, labels=ODD).fit(), table.query("case < 10")


@pytest.mark.parametrize("name", CALLS)
def test_every_effect(odd, name):
    effect = CALLS[name](*odd)
    values, errors = effect.estimate.to_numpy().ravel(), effect.bse.to_numpy().ravel()
    margin = stats.norm.ppf(0.95) * errors
    assert_allclose(effect.conf_int(0.1), np.column_stack([values - margin, values + margin]))
    assert_allclose(effect.pvalues.to_numpy().ravel(), 2 * stats.norm.sf(np.abs(values / errors)))
    assert_allclose(effect.summary_frame()["z"], effect.tvalues.to_numpy().ravel())
    assert "<b>" not in effect.summary().as_html()
    assert r"a\_b" in effect.summary().as_latex()

    copy = pickle.loads(pickle.dumps(effect))
    assert str(copy.summary()) == str(effect.summary())
    assert repr(copy) == repr(effect)

    ax = Figure().subplots()
    assert effect.plot(ax=ax) is ax.figure
    ax.figure.draw_without_rendering()


def test_intervals_are_labelled_by_row_and_column():
    effect = clean_fit("MNLogit").elasticities("price")
    assert_allclose(effect.conf_int().loc[("a", "c")].mean(), effect.estimate.loc["a", "c"])
    ax = effect.plot(Figure().subplots()).axes[0]
    assert_allclose(ax.images[0].get_array(), effect.estimate)
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("probability of", "price of")


def test_fieller_intervals_are_drawn_and_saved():
    effect = pickle.loads(pickle.dumps(clean_fit("MNLogit").wtp("price")))
    ax = effect.plot(Figure().subplots(), method="fieller").axes[0]
    drawn = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(drawn, clean_fit("MNLogit").wtp("price").conf_int(method="fieller"))
    with pytest.raises(ValueError, match="cannot be drawn"):
        effect.plot(kind="matrix")


def test_nests(kind):
    fit = clean_fit(kind)
    ax = fit.plot_nests(Figure().subplots()).axes[0]
    texts = [text.get_text() for text in ax.texts]
    assert set(LABELS) <= set(texts)
    for name in fit.params.filter(like="sigma").index:
        assert any(f"σ = {fit.params[name]:.3g}" in text for text in texts)


def test_a_test_is_saved(tmp_path):
    test = clean_fit("NestedLogit").lr_test(clean_fit("MNLogit"))
    test.save(tmp_path / "test.pickle")
    copy = gl.load(tmp_path / "test.pickle")
    assert tuple(copy) == tuple(test)
    assert "chi2(2)" in str(copy.summary())
