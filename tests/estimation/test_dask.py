"""A Dask DataFrame gives the fit that the same table gives in memory."""

import io
from functools import cache

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from tests.support import TRAVEL, build, clean_fit, clean_table, simulated

MAIN = ["MNLogit", "NestedLogit", "OGEV"]
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "village"}}


@pytest.fixture
def threads():
    """Dask's own default, in place of the suite's."""
    with dask.config.set(scheduler="threads"):
        yield


def split(table, cuts):
    """Partitions that end at the given rows, whatever the cases."""
    ends = [0, *cuts, len(table)]
    return dd.from_map(lambda k: table.iloc[ends[k] : ends[k + 1]], range(len(ends) - 1))


def assert_equal_fits(got, expected):
    assert list(got.params.index) == list(expected.params.index)
    assert_allclose(got.params, expected.params, rtol=0, atol=1e-8)
    assert_allclose(got.bse, expected.bse, rtol=0, atol=1e-8)
    assert_allclose(
        [got.llf, got.llnull, got.nobs], [expected.llf, expected.llnull, expected.nobs], rtol=1e-12
    )


@pytest.mark.parametrize("kind", [*MAIN, "CrossNestedLogit"])
def test_cases_that_straddle_partitions(kind, table, threads):
    # One case spans three partitions, one partition is empty and one holds part of a case only.
    assert_equal_fits(build(kind, split(table, [501, 503, 503, 1200, 1999])).fit(), clean_fit(kind))


@pytest.mark.parametrize(
    "arrange",
    [
        lambda t: t.sample(frac=1, random_state=0),
        lambda t: t.set_index("case"),
        lambda t: t.set_index("case")[::-1],
    ],
)
def test_cases_scattered_or_in_the_index(arrange, table):
    # A search from the answer takes few passes, and would leave it if the sums differed.
    clean = clean_fit("MNLogit")
    assert_equal_fits(build("MNLogit", split(arrange(table), [333, 1001])).fit(clean.params), clean)


def test_files_that_the_planner_fuses(travel, tmp_path):
    dd.from_pandas(travel, npartitions=8).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    frame, formula = frame[frame["income"] > 0], "choice ~ gcost + wait | income"
    expected = gl.MNLogit.from_formula(formula, travel, **TRAVEL).fit()
    assert_allclose(expected.predict(frame).compute(), expected.predict(), atol=1e-12)
    assert_equal_fits(
        gl.MNLogit.from_formula(formula, frame, **TRAVEL).fit(expected.params), expected
    )


@cache
def spanning_models():
    table = clean_table().copy()
    table["tier"] = np.where(table["w"] > 0, "base", np.where(table["case"] < 300, "early", "late"))
    table = table.assign(village=table["case"] % 41, times=1 + table["case"] % 2)
    table = table[(table["alt"] != "e") | (table["case"] > 150) | (table["choice"] == 1)]
    formula = "choice ~ standardize(x) + bs(price, df=4) + tier | center(z)"
    return [
        build("NestedLogit", data, formula, freq_weights="times")
        for data in (split(table, [402, 1500]), table)
    ]


@pytest.mark.parametrize("options", [{"cov_type": "HC0"}, {"cov_type": "opg"}, CLUSTERED])
def test_levels_transforms_weights_and_covariances_span_the_table(options):
    lazy, model = spanning_models()
    expected = model.fit(**options)
    start = None if options is CLUSTERED else expected.params
    assert_equal_fits(lazy.fit(start, **options), expected)


def test_one_row_per_chooser_and_a_partition_of_incomplete_cases():
    anes = gl.datasets.load_anes96().sort_values("PID")
    anes["age"] = anes["age"].where(np.arange(944) >= 20)
    with pytest.warns(ValueWarning, match="20 cases were dropped"):
        fits = [
            gl.MNLogit.from_formula("PID ~ age", data).fit()
            for data in (split(anes, [20, 500]), anes)
        ]
    assert_equal_fits(*fits)


def test_a_pilot_on_some_partitions(switch):
    switch(pilot_cases=400)
    table = simulated(2000)
    assert_equal_fits(
        build("OGEV", split(table, range(2001, 10_000, 2000))).fit(), build("OGEV", table).fit()
    )


def test_outputs_by_case_stay_lazy(table, threads):
    frame, clean = split(table, [502, 1203]), clean_fit("NestedLogit")
    fit = build("NestedLogit", frame).fit()
    for call in ("predict", "surplus", "selection_terms", "conditional_means"):
        for lazy in (getattr(fit, call)(), getattr(clean, call)(frame)):
            assert isinstance(lazy, dd.DataFrame | dd.Series)
            assert_allclose(lazy.compute(), getattr(clean, call)(), atol=1e-7)
    assert_allclose(
        fit.predict(layout="long").compute().sort_index(), clean.predict(layout="long"), atol=1e-8
    )
    assert_allclose(
        fit.model.score_obs(fit.params).compute(), clean.model.score_obs(fit.params), atol=1e-10
    )
    assert fit.simulate(seed=1).compute().equals(fit.simulate(seed=1).compute())
    with pytest.raises(gl.DataError, match="in memory"):
        fit.pred_table()
    file = io.BytesIO()
    fit.save(file)
    assert_allclose(gl.load(io.BytesIO(file.getvalue())).predict(table), clean.predict(), atol=1e-8)


def test_refusals(table):
    with pytest.raises(gl.DataError, match="repeated in case 100"):
        build("MNLogit", split(pd.concat([table[:501], table[500:]]), [501]))
    with pytest.raises(gl.DataError, match="other rows"):
        build("MNLogit", split(table, [500]), "choice ~ I(x / x.std())")


def test_like_partitions_get_their_own_random_numbers():
    anes = gl.datasets.load_anes96()
    fit = gl.MNLogit.from_formula("vote ~ 1", anes).fit()
    drawn = fit.simulate(split(pd.concat([anes, anes]), [944]), seed=1).compute().to_numpy()
    assert 0.4 < (drawn[:944] == drawn[944:]).mean() < 0.6
