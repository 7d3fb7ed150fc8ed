"""Answers by case, for a table in memory and for a Dask DataFrame."""

import datetime
from functools import cache

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from tests.effects.support import ragged
from tests.partitions import assert_same_answer, computed
from tests.support import LABELS, LONG, build, clean_fit, clean_table, grid, recorded
from tests.switches import switched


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


def test_a_fit_to_arrays_takes_a_table_with_its_columns(hold):
    anes = gl.datasets.load_anes96()
    exog = pd.DataFrame({0: 1.0, 1: anes["age"]})
    fit = gl.MNLogit(anes["PID"], exog).fit()
    assert_same_answer(fit.predict(hold(exog)), fit.predict())


def test_a_term_keeps_the_fits_spread(table, hold):
    fit = build("MNLogit", table, "choice ~ I(x / x.std())").fit()
    assert_same_answer(fit.predict(hold(table[:500])), fit.predict()[:100])


def test_cases_that_the_fit_dropped_are_not_predicted(table, hold):
    lost = table["case"].isin([3, 133, 134])
    with pytest.warns(ValueWarning, match="3 cases were dropped"):
        fit = build("MNLogit", hold(table.assign(choice=table["choice"].mask(lost)))).fit()
    expected = build("MNLogit", table[~lost]).fit()
    assert_same_answer(fit.predict(), expected.predict())
    by_row = expected.predict(layout="long").reindex(table.index)
    assert_same_answer(fit.predict(layout="long"), by_row)


def test_nests_that_meet_only_in_the_new_data(table, hold):
    table["nest"] = np.where(table["case"] % 2, "odd", "even")
    fit = build("NestedLogit", table, nests="nest", fixed={"sigma[odd]": 1}).fit()
    table.loc[1999, "nest"] = "even"
    with pytest.raises(gl.DataError, match=r"case 399\. No case of the fit"):
        computed(fit.predict(hold(table)))


@cache
def panel_fit():
    table = clean_table()
    return build("MixedLogit", table.assign(person=table["case"] // 2), panel="person").fit()


def test_a_chooser_keeps_one_taste_in_all_their_cases(table, hold):
    fit = panel_fit()
    assert_same_answer(fit.predict(hold(table)), fit.predict())
    # With so wide a gap in x, the sign of the taste decides the choice.
    new = grid(4000, ["a", "b"]).assign(x=np.tile([0, 1e6], 4000), person=lambda t: t.case % 2000)
    drawn = computed(fit.simulate(hold(new), seed=1)).to_numpy() == "b"
    assert (drawn[:2000] == drawn[2000:]).all()
    share = fit.predict(new[:2])["b"].item()
    assert 0 < drawn.mean() < 1
    assert abs(drawn.mean() - share) < 0.04


def test_simulated_labels_keep_their_type(table, hold):
    days = {label: datetime.date(2020, 1, k + 1) for k, label in enumerate("abcde")}
    table["alt"] = table["alt"].astype(object).map(days)
    fit = gl.MNLogit.from_formula("choice ~ x", table, **LONG).fit()
    with dask.config.set({"dataframe.convert-string": False}):
        held = hold(table)
    assert set(computed(fit.simulate(held, seed=0))) == set(days.values())


def test_a_design_too_large_to_keep_is_made_for_each_run_of_cases():
    data, formula = ragged(), "choice ~ np.log(price):z + C(kind) + bs(x, df=4) | z | w"
    with recorded():
        fit = build("MNLogit", data, formula, offset="sale").fit()
    expected = fit.predict(), fit.shares().bse
    # Room for the table of probabilities, but not for the design.
    with switched(memory_limit=lambda: 16 * expected[0].size):
        np.testing.assert_allclose(fit.predict(), expected[0], rtol=1e-12)
        np.testing.assert_allclose(fit.shares().bse, expected[1], rtol=1e-12)
        with pytest.raises(gl.DataError, match="log"):
            fit.predict(data.assign(price=-1.0))
        with pytest.raises(gl.DataError, match="some of the cases at a time"):
            fit.get_margeff()
        assert fit.get_margeff(data=data.query("case < 3")).bse.notna().any(axis=None)
