"""Each model gives back the distribution that made the data, however its nests are stated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gevlogit.shocks import CrossNestedGEV, Gumbel, NestedGEV, OrderedGEV
from tests.support import (
    LABELS,
    assert_same_fit,
    build,
    choose,
    clean_fit,
    grid,
)


@pytest.mark.parametrize(
    ("kind", "options", "shocks", "truth"),
    [
        ("MNLogit", {}, Gumbel(0.7, loc=np.zeros(5)), {"sigma": 0.7}),
        (
            "NestedLogit",
            {"nests": {"low": ["a", "b"], "high": ["c", {"top": ["d", "e"]}]}},
            NestedGEV([[0, 1], [2, [3, 4]]], [0.5, 0.9, 0.4], 1.4),
            {"delta": 1.4, "sigma[low]": 0.5, "sigma[high]": 0.9, "sigma[top]": 0.4},
        ),
        (
            "OGEV",
            {"window": 2, "window_weights": "free"},
            OrderedGEV(5, [0.6, 0.3, 0.1], 0.4, 1.2),
            {"delta": 1.2, "sigma": 0.4, "W[1]": 0.3, "W[2]": 0.1},
        ),
        (
            "OGEV",
            {"window_weights": [0.3, 0.7], "sigma": "free"},
            OrderedGEV(5, [0.3, 0.7], [0.3, 0.3, 0.7, 0.5, 0.2, 0.2], 1.0),
            {"delta": 1.0, "sigma[1]": 0.3, "sigma[2]": 0.7, "sigma[3]": 0.5, "sigma[4]": 0.2},
        ),
        (
            "CrossNestedLogit",
            {"sigma": "free"},
            CrossNestedGEV([[1, 1, 0.3, 0, 0], [0, 0, 0.7, 1, 1]], [0.3, 0.5], 1.1),
            {"delta": 1.1, "sigma[low]": 0.3, "sigma[high]": 0.5, "alpha[high,c]": 0.7},
        ),
    ],
)
def test_simulated_data_give_back_the_distribution(kind, options, shocks, truth):
    table = grid(30_000, seed=5)
    table = choose(table, 0.8 * table["x"] - table["price"], shocks, seed=5)
    fit = build(kind, table, "choice ~ x + price | 0", numeraire="price", **options).fit()
    truth = pd.Series({"x": 0.8, **truth})
    assert list(fit.params.index) == list(truth.index)
    assert fit.wald_test((np.eye(len(truth)), truth.to_numpy())).pvalue > 0.01
    assert (fit.bse < 0.08).all()
    assert np.abs(fit.model.score(fit.params) * fit.bse).max() < 1e-6
    u = fit.predict(table[:50], which="utility")
    assert_allclose(fit.shocks.probabilities(u), fit.predict(table[:50]))


def test_cross_nesting_contains_nesting_and_ogev(table):
    nested = build(
        "CrossNestedLogit", table, nests={"low": ["a", "b"], "high": list("cde")}, sigma="free"
    )
    assert_same_fit(nested.fit(), clean_fit("NestedLogit"))
    windows = {r: dict.fromkeys(LABELS[max(r - 1, 0) : r + 1], 0.5) for r in range(6)}
    assert_same_fit(build("CrossNestedLogit", table, nests=windows).fit(), clean_fit("OGEV"))


def test_nests_and_positions_from_a_column(table):
    table["nest"] = np.where(table["alt"] <= "b", "low", "high")
    fit = build("NestedLogit", table, nests="nest").fit()
    assert_allclose(
        fit.params[clean_fit("NestedLogit").params.index],
        clean_fit("NestedLogit").params,
        atol=1e-8,
    )
    assert_allclose(fit.shocks.probabilities(fit.predict(which="utility")), fit.predict())
    table["place"] = pd.Categorical(table["alt"], LABELS, ordered=True)
    assert_same_fit(build("OGEV", table, order="place").fit(), clean_fit("OGEV"))
    assert_same_fit(
        build("OGEV", table.assign(alt=table["place"]), order=None).fit(), clean_fit("OGEV")
    )
