"""Simulated choices and surplus agree with the probabilities."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from tests.support import LABELS, build, clean_fit


def test_simulated_choices_follow_the_probabilities(kind, table):
    fit = clean_fit(kind)
    many = table.loc[np.tile([0, 1, 3, 4], 20_000)].assign(case=np.repeat(np.arange(20_000), 4))
    counts = fit.simulate(many, seed=0).value_counts().reindex(LABELS, fill_value=0)
    expected = 20_000 * fit.predict(many[:4]).iloc[0]
    assert counts["c"] == 0
    assert stats.chisquare(counts.drop("c"), expected.drop("c")).pvalue > 0.001


def test_surplus_has_the_probabilities_as_its_slope(kind, table):
    table["shift"] = 0.0
    fit, bump = build(kind, table, offset="shift").fit(), 1e-5 * (table["alt"] == "c")
    slope = (fit.surplus(table.assign(shift=bump)) - fit.surplus(table.assign(shift=-bump))) / 2e-5
    assert_allclose(slope, fit.predict()["c"], atol=1e-8)
    chosen = table["choice"].to_numpy().reshape(-1, 5) == 1
    assert_allclose(
        fit.conditional_means().to_numpy()[chosen], fit.selection_terms().to_numpy()[chosen]
    )
