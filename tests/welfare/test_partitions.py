"""Welfare on a Dask DataFrame is that of its rows in memory."""

import copy
import io
import pickle
from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from tests.effects.test_partitions import markets, said, slow_but
from tests.estimation.test_dask import split
from tests.support import LONG, build, clean_table, recorded

CUTS = [202, 202, 400]


@cache
def before():
    table = clean_table()[:600]
    case = table["case"]
    region = pd.Categorical(np.where(case < 50, "south", "north"), ["west", "south", "north"])
    return table.assign(
        region=region, times=1 + case % 3, other=1.0 * (case > 60), income=4 + case % 5
    )


@cache
def after():
    """Only in the last cases does a get better and dearer, so that the sign is in doubt."""
    table = before()
    first, late = table["alt"] == "a", table["case"] >= 100
    table = table.assign(price=table["price"] + first, x=table["x"] + 1.7 * (first & late))
    return table[(table["alt"] != "b") | (table["case"] % 2 == 0)]


@cache
def fitted(kind, formula="choice ~ x + price | z", **options):
    options = {name: dict(value) for name, value in options.items()}
    with recorded():
        return build(kind, before(), formula, freq_weights="times", **options).fit(rum=True)


def assert_same_population(got, expected, rtol=1e-8):
    assert_frame_equal(got.population(), expected.population(), rtol=rtol)
    assert str(got.summary()) == str(expected.summary())
    assert repr(got) == repr(expected)


@pytest.mark.slow
def test_population_figures_and_their_errors():
    fit = fitted("NestedLogit")
    expected = fit.welfare(after(), cost="price")
    got = fit.welfare(split(after(), [150]), cost="price", data=split(before(), CUTS))
    assert_same_population(got, expected)
    by_group = (found.population("region", weights="other") for found in (got, expected))
    assert_frame_equal(*by_group, rtol=1e-8)
    assert_frame_equal(got.transitions(), expected.transitions(), atol=1e-9)
    assert_series_equal(got.compensated_shares(), expected.compensated_shares())
    assert_series_equal(got.mean().compute().sort_index(), expected.mean())


def test_thesign_is_in_doubt_for_all_partitions_or_none():
    fit, frame = fitted("MNLogit"), split(before(), CUTS)
    # Taken alone, the first cases leave no doubt, and no error in the share who gain.
    early = fit.welfare(after().query("case < 60"), cost="price", data=before()[:300])
    assert early.population()["gain_se"].iloc[0] == 0
    policy = frame.map_partitions(lambda table: after()[after().index.isin(table.index)])
    got, expected = (
        fit.welfare(policy, cost="price", data=frame),
        fit.welfare(after(), cost="price"),
    )
    assert_frame_equal(got.population("other"), expected.population("other"), rtol=1e-8)
    assert_frame_equal(got.cdf([-0.5, 0]).compute(), expected.cdf([-0.5, 0]))


CASES = {
    "lognormal": (("MixedLogit",), {"random": (("price", "-lognormal"),)}, {"cost": "price"}),
    "normal": (("MixedLogit",), {"random": (("price", "normal"),)}, {"cost": "price"}),
    "income": (("MNLogit", "choice ~ x + np.log(income - price)"), {}, {"income": "income"}),
    "ev": (("OGEV",), {}, {"cost": "price", "measure": "ev"}),
}


@pytest.mark.parametrize("name", slow_but(CASES, 1))
def test_notes_and_warnings_are_the_whole_tables(name):
    arguments, options, money = CASES[name]
    fit, frame = fitted(*arguments, **options), split(before(), [302])
    policy = frame.assign(price=frame["price"].mask(frame["alt"] == "a", frame["price"] + 1))
    got, heard = said(lambda: fit.welfare(policy, data=frame, **money))
    expected, told = said(lambda: fit.welfare(policy.compute(), **money))
    assert heard == told
    assert_same_population(got, expected, 1e-6)


@pytest.mark.slow
def test_counts_one_row_per_chooser_and_a_table_in_memory_beside_partitions():
    table = markets().assign(choice=lambda t: t["choice"] + 9 * (t["price"] < 2))
    fit = gl.MNLogit.from_formula("choice ~ price", split(table, [52]), counts=True, **LONG).fit()
    local = gl.MNLogit.from_formula("choice ~ price", table, counts=True, **LONG).fit()
    fewer = table[table["alt"] != "a"]
    dearer = fewer.assign(price=fewer["price"] * 1.1 - 0.2)
    assert_same_population(fit.welfare(fewer, cost="price"), local.welfare(fewer, cost="price"))
    assert_same_population(
        fit.welfare(dearer, cost="price", data=split(fewer, [9, 99])),
        local.welfare(dearer, cost="price", data=fewer),
    )
    anes = gl.datasets.load_anes96()[:200]
    anes = anes.assign(y=anes["age"] / 50).set_axis(np.arange(200) % 90)
    fit = gl.MNLogit.from_formula("vote ~ selfLR", anes, offset={0: "y", 1: "y"}).fit()
    moved = anes.assign(y=anes["y"] + anes["selfLR"] / 7)
    with recorded():
        got = fit.welfare(split(moved, [50]), income="y", data=split(anes, [90, 180]))
        assert_same_population(got, fit.welfare(moved, income="y"), 1e-6)


def test_the_summary_repeats_what_the_partitions_found():
    term = "np.log(income - price)"
    fit = fitted("MNLogit", f"choice ~ x + {term}", fixed=((term, 0.9),))
    old = before()[:20]
    new = old[(old["alt"] != "b") | (old["case"] < 3)]
    with pytest.warns(ValueWarning, match="diverges in case 3"):
        got = fit.welfare(split(new, [10]), income="income", data=split(old, [10]))
    file = io.BytesIO()
    got.save(file)
    notes = gl.load(io.BytesIO(file.getvalue())).summary().extra_txt
    assert "The mean diverges in case 3" in notes
    assert notes.count("responds too little") == 1


def test_the_summary_repeats_that_cases_were_dropped():
    old = before()[:20].assign(x=lambda t: t["x"].mask(t["case"] == 1))
    for table in (old, split(old, [10])):
        with pytest.warns(ValueWarning, match="dropped"):
            welfare = fitted("MNLogit").welfare(table, cost="price", data=table)
        file = io.BytesIO()
        welfare.save(file)
        assert "dropped" in gl.load(io.BytesIO(file.getvalue())).summary().extra_txt


def test_copies_saved_results_and_refusals():
    fit, frame = fitted("MNLogit"), dd.from_pandas(before(), 2)
    found = fit.welfare(frame.assign(price=frame["price"] + 1), cost="price", data=frame)
    assert found.population()["mean"].iloc[0] == pytest.approx(-1)
    for other in (copy.deepcopy(found), pickle.loads(pickle.dumps(found))):
        assert other.population("times")["mean"].tolist() == pytest.approx([-1, -1, -1])
    for remove_data in (False, True):
        file = io.BytesIO()
        found.save(file, remove_data=remove_data)
        saved = gl.load(io.BytesIO(file.getvalue()))
        assert_same_population(saved, found)
        with pytest.raises(gl.DataError, match="saved result does not hold"):
            saved.population("other")
    with pytest.raises(gl.DataError, match=r"atoms\(\) needs tables in memory"):
        found.atoms()
    with pytest.raises(gl.DataError, match="must each name a column"):
        found.population(np.zeros(120))
    with pytest.raises(gl.DataError, match="must hold the same cases"):
        fit.welfare(frame[frame["case"] != 70], cost="price", data=frame)
