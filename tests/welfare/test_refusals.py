"""What ``results.welfare`` refuses, and how its result is saved."""

import copy
import io
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from tests.support import LONG, build, recorded
from tests.welfare import regions
from tests.welfare.regions import assert_same_population
from tests.welfare.test_results import CURVED, policy


@pytest.fixture(scope="module")
def fit(table):
    return build("MNLogit", table, CURVED).fit()


def test_a_translog_turns_down_for_the_poorest_anglers(fishing):
    formula = "choice ~ np.log(income - price) + I(np.log(income - price) ** 2) + catch"
    fit = gl.MNLogit.from_formula(formula, fishing, **LONG).fit()
    turn = np.exp(-fit.params.iloc[-3] / (2 * fit.params.iloc[-2]))
    new = fishing.assign(price=fishing["price"] + 120 * (fishing["alt"] == "charter"))
    poor = new.loc[new["income"] - new["price"] < turn, "case"].unique()
    with pytest.raises(gl.DataError, match=f"does not rise .* cases {poor[0]}, {poor[1]}"):
        fit.welfare(new, income="income")
    rest = ~new["case"].isin(poor)
    assert (fit.welfare(new[rest], income="income", data=fishing[rest]).mean() < 0).all()


def test_a_fit_that_is_no_distribution(table):
    with recorded():
        fit = build("NestedLogit", table, CURVED, fixed={"sigma[low]": 1.5}).fit()
    with pytest.raises(ValueError, match=r"sigma\[low\].*rum=True"):
        fit.welfare(table, income="income")


def test_a_divergent_mean(table):
    fit = build("MNLogit", table, CURVED, fixed={"np.log(income - price)": 0.9}).fit()
    new = table[(table["alt"] != "e") | (table["case"] != 7)]
    with pytest.warns(ValueWarning, match="diverges in case 7,"):
        w = fit.welfare(new, income="income")
    assert w.mean()[7] == -np.inf
    assert -np.inf < w.quantile(0.01)[7] < 0
    groups = w.population(np.arange(400) == 7)
    assert list(groups["mean"]) == [0, -np.inf]
    assert "diverges in case 7" in str(w.summary())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("choice ~ price | income", {"income": "income"}, "only as a chooser variable"),
        (CURVED, {"cost": "price"}, "linear in 'price'"),
        ("choice ~ price + I(price > 2)", {"cost": "price"}, "linear in 'price'"),
        ("choice ~ x | 1 | price", {"cost": "price"}, "one slope for every alternative"),
        ("choice ~ I(price / income)", {"cost": "price"}, "before the policy and after"),
        ("choice ~ x + price", {"cost": "x"}, "does not fall with 'x'"),
        ("choice ~ x + price", {"income": "price"}, "does not rise"),
        (CURVED, {"income": "incme"}, "Did you mean 'income'"),
    ],
)
def test_a_column_that_is_not_money(table, formula, options, message):
    with pytest.raises(gl.DataError, match=message):
        build("MNLogit", table, formula).fit().welfare(policy(table), **options)


def test_bad_calls(fit, table):
    for options in ({}, {"income": "income", "cost": "price"}):
        with pytest.raises(TypeError, match="exactly one"):
            fit.welfare(table, **options)
    with pytest.raises(TypeError, match="column's name"):
        fit.welfare(table, income=table["income"])
    with pytest.raises(ValueError, match="measure must be"):
        fit.welfare(table, income="income", measure="CV")
    with pytest.raises(gl.DataError, match=r"infinite in cases 0, 1"):
        fit.welfare(table.assign(income=np.inf), income="income")
    with pytest.raises(gl.DataError, match="no level to match"):
        fit.welfare(table.assign(income=0.5), income="income", measure="ev")

    w = fit.welfare(policy(table), income="income")
    with pytest.raises(gl.DataError, match="indexed by the 400 cases"):
        w.population(table["z"])
    with pytest.raises(gl.DataError, match="varies within"):
        w.population("x")
    with pytest.raises(gl.DataError, match="no case 400"):
        w.plot(400)


def test_the_tables_must_hold_the_same_cases(fit, table, hold):
    with pytest.raises(gl.DataError, match=r"must hold the same cases.*case 4\."):
        fit.welfare(hold(table[table["case"] != 4]), income="income")


def test_labels_are_only_text(table):
    odd = table.assign(alt=table["alt"].replace("a", "<b>$_"))
    w = build("MNLogit", odd, CURVED).fit().welfare(odd, income="income")
    assert "&lt;b&gt;" in w.summary().as_html()
    assert r"\$\_" in w.summary().as_latex()


def test_later_edits_of_the_table_change_nothing(fit, table):
    new = policy(table).copy()
    w, expected = (fit.welfare(t, income="income") for t in (new, new.copy()))
    new.loc[:, "price"] = 0.0
    assert_series_equal(w.cdf(-0.5), expected.cdf(-0.5))


def reloaded(result, **options):
    file = io.BytesIO()
    result.save(file, **options)
    file.seek(0)
    return gl.load(file)


@pytest.mark.parametrize("kind", ["CrossNestedLogit", "MixedLogit"])
def test_saving(table, kind):
    old = table[table["case"] < 3]
    new = old.assign(price=old["price"] + (old["alt"] == "a"))
    w = build(kind, table, CURVED).fit(rum=True).welfare(new, income="income", data=old)
    for twin in (reloaded(w), pickle.loads(pickle.dumps(reloaded(w)))):
        assert repr(twin) == repr(w)
        assert_series_equal(twin.quantile(0.1), w.quantile(0.1))
        assert_frame_equal(twin.transitions(), w.transitions())
    assert str(twin.summary()) == str(w.summary())


def test_saving_a_fit_that_dropped_cases(table):
    holed = table.assign(choice=table["choice"].mask(table["case"] == 2))
    with pytest.warns(ValueWarning, match="dropped"):
        fit = build("MNLogit", holed, CURVED).fit()
    w = fit.welfare(policy(table[table["case"] != 2]), income="income")
    assert_series_equal(reloaded(w).cdf(0), w.cdf(0))


def test_saving_without_data(fit, table):
    w = fit.welfare(table.assign(x=0), income="income")
    file = io.BytesIO()
    w.save(file, remove_data=True)
    assert table["price"].to_numpy()[:2].tobytes() not in file.getvalue()
    light = reloaded(reloaded(w, remove_data=True))
    assert_series_equal(light.std(), w.std())
    assert str(light.summary()) == str(w.summary())
    groups = pd.Series(np.arange(400) % 3)
    assert_frame_equal(light.population(groups), w.population(groups))
    with pytest.raises(gl.DataError, match="remove_data=True"):
        light.cdf(0)


def test_a_fit_without_its_data_takes_a_baseline(fit, table):
    light = reloaded(fit, remove_data=True)
    new = table.assign(price=table["price"] + (table["alt"] == "a"))
    w = light.welfare(new, income="income", data=table)
    assert_allclose(w.population(), fit.welfare(new, income="income").population())
    with pytest.raises(ValueError, match="data"):
        light.welfare(policy(table), income="income")


def test_the_saved_summary_repeats_that_the_mean_diverges(hold):
    term = "np.log(income - price)"
    fit = regions.fitted("MNLogit", f"choice ~ x + {term}", fixed=((term, 0.9),))
    old = regions.before()[:20]
    new = old[(old["alt"] != "b") | (old["case"] < 3)]
    with pytest.warns(ValueWarning, match="diverges in case 3"):
        w = fit.welfare(hold(new), income="income", data=hold(old))
    notes = reloaded(w).summary().extra_txt
    assert "The mean diverges in case 3" in notes
    assert notes.count("responds too little") == 1


def test_the_saved_summary_repeats_that_cases_were_dropped(hold):
    old = hold(regions.before()[:20].assign(x=lambda t: t["x"].mask(t["case"] == 1)))
    with pytest.warns(ValueWarning, match="dropped"):
        w = regions.fitted("MNLogit").welfare(old, cost="price", data=old)
    assert "dropped" in reloaded(w).summary().extra_txt


def dearer_by_one(hold):
    old = hold(regions.before())
    return regions.fitted("MNLogit").welfare(
        old.assign(price=old["price"] + 1), cost="price", data=old
    )


def test_copies_keep_the_tables_and_saved_results_the_population(hold):
    w = dearer_by_one(hold)
    assert w.population()["mean"].iloc[0] == pytest.approx(-1)
    for twin in (copy.deepcopy(w), pickle.loads(pickle.dumps(w))):
        assert twin.population("times")["mean"].tolist() == pytest.approx([-1, -1, -1])
    transitions = w.transitions()
    for remove_data in (False, True):
        saved = reloaded(reloaded(w, remove_data=remove_data))
        assert_same_population(saved, w)
        assert_frame_equal(saved.transitions(), transitions)
        assert_series_equal(saved.compensated_shares(), w.compensated_shares())


def test_what_a_dask_dataframe_cannot_serve():
    w = dearer_by_one(lambda table: dd.from_pandas(table, 2))
    for remove_data in (False, True):
        with pytest.raises(gl.DataError, match="saved result does not hold"):
            reloaded(w, remove_data=remove_data).population("other")
    with pytest.raises(gl.DataError, match=r"atoms\(\) needs tables in memory"):
        w.atoms()
    with pytest.raises(gl.DataError, match="must each name a column"):
        w.population(np.zeros(120))
