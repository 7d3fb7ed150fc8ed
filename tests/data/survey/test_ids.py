"""Ids of several columns."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gevlogit as gl
from gevlogit.data._ids import code_cases, joint_id
from tests.data.survey.support import IDS, by_hand, conjoint
from tests.support import assert_same_fit

FORMULA = "choice ~ price + size"


def model(table, **options):
    return gl.MNLogit.from_formula(FORMULA, table, **{**IDS, **options})


@given(st.lists(st.tuples(st.integers(-2, 11), st.sampled_from(["1", "11", "a", ""])), min_size=1))
def test_rows_share_a_case_exactly_when_all_the_parts_agree(pairs):
    table = pd.DataFrame(pairs, columns=["a", "b"])
    ids = joint_id([table["a"], table["b"]])
    assert list(ids.isna()) == [b == "" for _, b in pairs]
    whole = [pair for pair in pairs if pair[1]]
    if whole:
        codes, cases = code_cases(ids.dropna())
        assert list(cases) == sorted(set(whole))
        assert list(cases[codes]) == whole


def test_answers_carry_a_multiindex():
    table = by_hand(conjoint())
    fit = model(table.sample(frac=1, random_state=0)).fit()
    expected = model(table, case="id", panel="resp").fit()
    assert_same_fit(fit, expected)
    for found in (fit.predict(), fit.surplus(table.set_index(["resp", "task"])), fit.simulate()):
        assert found.index.names == ["resp", "task"]
        assert list(found.index) == [divmod(k, 100) for k in expected.predict().index]
    assert_allclose(fit.predict(), expected.predict(), rtol=1e-7)
    assert_same_fit(model(table, case=["id"], panel="resp").fit(), expected)


@pytest.mark.parametrize("shuffled", [False, True])
def test_on_dask(shuffled):
    table = by_hand(conjoint()).assign(task=lambda t: "t" + t["task"].astype(str))
    expected = model(table).fit(cov_type="cluster", cov_kwds={"groups": ["resp", "task"]})
    table = table.sample(frac=1, random_state=0, ignore_index=True) if shuffled else table
    frame = dd.from_pandas(table, 3 if shuffled else 7)
    fit = model(frame).fit(cov_type="cluster", cov_kwds={"groups": ["resp", "task"]})
    assert_same_fit(fit, expected)
    found = expected.predict(frame).compute()
    assert list(found.index) == list(expected.predict().index)
    assert_allclose(found, expected.predict())


def test_clusters_by_a_joint_id_are_kept_and_may_be_indexed_by_it():
    table = by_hand(conjoint()).assign(wave=lambda t: t["resp"] % 2, seat=lambda t: t["resp"] // 2)
    expected = model(table).fit(cov_type="cluster", cov_kwds={"groups": "resp"})
    by_case = table.groupby(["resp", "task"])["resp"].first().iloc[::-1]
    for groups in (by_case, list(table["resp"]), ("wave", "seat")):
        fit = model(table).fit(cov_type="cluster", cov_kwds={"groups": groups})
        assert_same_fit(fit, expected)
    file = io.BytesIO()
    fit.save(file)
    loaded = gl.load(io.BytesIO(file.getvalue()))
    assert_allclose(loaded.iia_test("A").statistic, expected.iia_test("A").statistic)


def test_faulty_ids():
    table = by_hand(conjoint())
    with pytest.raises(gl.DataError, match=r"no column 'tsak'. Did you mean 'task'"):
        model(table, case=["resp", "tsak"])
    with pytest.raises(gl.DataError, match="gives no case for rows 5"):
        model(table.assign(task=table["task"].mask(table.index == 5)))
    with pytest.raises(gl.DataError, match=r"Nothing is chosen in case \(1, 2\)"):
        model(table.assign(choice=table["choice"] * (table["id"] != 102)))
    with pytest.raises(gl.DataError, match="may list several columns"):
        model(table, case="resp")
    with pytest.raises(gl.DataError, match="Two-way"):
        model(table).fit(cov_type="cluster", cov_kwds={"groups": table[["resp", "task"]]})
    padded = model(table.reindex(range(len(table) + 2))).fit()
    assert_same_fit(padded, model(table).fit())


def test_a_wide_table():
    table = by_hand(conjoint())
    wide = table.pivot(index=["resp", "task"], columns="concept", values=["price", "size"])
    wide.columns = [".".join(pair) for pair in wide.columns]
    wide["choice"] = table[table["choice"] == 1].set_index(["resp", "task"])["concept"]
    for given_as in (wide, wide.reset_index().iloc[::-1]):
        long = gl.wide_to_long(given_as, "choice", ["price", "size"], case=["resp", "task"])
        for case in ("case", ["resp", "task"]):
            assert_same_fit(
                model(long, case=case, alt="alt", panel="resp").fit(), model(table).fit()
            )
    twice = wide.reset_index().assign(task=lambda t: np.minimum(t["task"], 4))
    with pytest.raises(gl.DataError, match=r"repeats cases \(1, 4\)"):
        gl.wide_to_long(twice, "choice", ["price"], case=["resp", "task"])


def test_a_column_whose_own_name_is_a_tuple():
    table = by_hand(conjoint())
    renamed = table.rename(columns={"price": ("price", 1), "id": ("resp", "task")})
    options = {"case": ("resp", "task"), "alt": "concept"}
    fit = gl.MNLogit.from_formula("choice ~ Q(('price', 1)) + size", renamed, **options).fit()
    file = io.BytesIO()
    fit.save(file)
    found, expected = gl.load(io.BytesIO(file.getvalue())).predict(), model(table, case="id").fit()
    assert list(found.index) == list(expected.predict().index)
    assert_allclose(found, expected.predict())
