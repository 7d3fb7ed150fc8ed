"""However a Dask DataFrame is made and cut, it gives what its rows give in memory."""

import datetime
import gc

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from tests.estimation.test_dask import assert_equal_fits, split
from tests.support import LONG, build, choose, clean_fit, clean_table, grid


def assert_same_answer(lazy, expected):
    got = lazy.compute()
    assert list(got.index) == list(expected.index)
    assert got.ndim == 1 or list(got.columns) == list(expected.columns)
    assert_allclose(got, expected, atol=1e-8)


def assert_as_in_memory(frame, table, formula="choice ~ x + price | z", fit=None, **options):
    expected = build("MNLogit", table, formula, **options).fit(**fit or {})
    # A search from the answer takes few passes, and would leave it if the sums differed.
    got = build("MNLogit", frame, formula, **options).fit(expected.params, **fit or {})
    assert_equal_fits(got, expected)
    assert_same_answer(got.predict(), expected.predict())
    return got, expected


def files(tables):
    """Partitions that keep their own dtypes, as files that were written apart do."""
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_map(lambda k: tables[k], range(len(tables)))


def thirds(table):
    return [table[:502], table[502:1203], table[1203:]]


def scattered(table):
    return table.sample(frac=1, random_state=0)


def with_people(frame):
    people = clean_table().groupby("case", as_index=False)["z"].first()
    return frame.drop(columns="z").merge(dd.from_pandas(people, npartitions=2), on="case")


PLANS = {
    "filters=": lambda path: dd.read_parquet(path, filters=[("case", ">=", 70)]),
    "a new column": lambda path: dd.read_parquet(path).assign(x=lambda t: t["x"] + t["w"]),
    "a merge": lambda path: with_people(dd.read_parquet(path)),
    "the case as index": lambda path: dd.read_parquet(path).set_index("case"),
    "another index": lambda path: dd.read_parquet(path).set_index("w", npartitions=3),
    "repartition": lambda path: dd.read_parquet(path).repartition(npartitions=3),
    "emptied files": lambda path: dd.read_parquet(path).query("case > 250 or case < 60"),
    "CSV blocks": lambda path: dd.read_csv(path.parent / "table.csv", blocksize=60_000),
}


@pytest.fixture(scope="module")
def parquet(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "table"
    dd.from_pandas(clean_table(), npartitions=6).to_parquet(path, write_index=False)
    clean_table().to_csv(path.parent / "table.csv", index=False)
    return path


@pytest.mark.filterwarnings("ignore:Sorted columns detected")
@pytest.mark.parametrize("plan", PLANS)
def test_frames_that_the_planner_rewrites(plan, parquet):
    frame = PLANS[plan](parquet)
    assert_as_in_memory(frame, frame.compute(), "choice ~ x | 0 + z")


@settings(max_examples=6)
@given(
    cuts=st.lists(st.integers(0, 40), min_size=1, max_size=4).map(sorted),
    order=st.just(range(40)) | st.permutations(range(40)),
)
def test_any_cuts_and_any_order_of_rows(cuts, order):
    table, fit = clean_table().iloc[list(order)], clean_fit("NestedLogit")
    for layout in ("wide", "long"):
        lazy = fit.predict(split(table, cuts), layout=layout)
        assert_same_answer(lazy, fit.predict(table, layout=layout))


def test_answers_for_scattered_rows_come_in_order(table):
    # Each file's index starts again, so only their order can match the answers to the rows.
    parts = [part.reset_index(drop=True) for part in thirds(scattered(table))]
    got, expected = assert_as_in_memory(files(parts), pd.concat(parts))
    assert_same_answer(got.predict(layout="long"), expected.predict(layout="long"))
    assert_same_answer(got.conditional_means(), expected.conditional_means())
    assert_same_answer(got.surplus(), expected.surplus())
    assert list(got.simulate(seed=0).compute().index) == list(range(400))
    for call in ("loglikeobs", "score_obs"):
        lazy, plain = (getattr(fit.model, call)(got.params) for fit in (got, expected))
        assert_allclose(lazy.compute(), plain, atol=1e-10)


IDS = {
    "integers and floats": [lambda c: c, lambda c: c.astype(float), lambda c: c.astype("Int32")],
    "text": [lambda c: c.astype(str), lambda c: c.astype(str).astype("category")] * 2,
    "dates": [
        lambda c, unit=unit: pd.to_datetime(c, unit="D").dt.as_unit(unit)
        for unit in ("s", "ns", "us")
    ],
}


@pytest.mark.parametrize("arrange", [lambda t: t, scattered])
@pytest.mark.parametrize("kind_of_id", IDS)
def test_ids_whose_dtype_differs(kind_of_id, arrange, table):
    table, casts, fit = arrange(table), IDS[kind_of_id], clean_fit("MNLogit")
    parts = [t.assign(case=cast(t["case"])) for t, cast in zip(thirds(table), casts, strict=False)]
    expected = fit.predict(table.assign(case=casts[0](table["case"])))
    assert_same_answer(fit.predict(files(parts)), expected)


def test_ids_that_are_numbers_in_one_file_and_text_in_another(table):
    frame = files([table[:502], table[502:].astype({"case": str})])
    with pytest.raises(gl.DataError, match=r"'case' holds ids of several types.*astype\(str\)"):
        build("MNLogit", frame)
    assert_equal_fits(build("MNLogit", frame.astype({"case": str})).fit(), clean_fit("MNLogit"))


@pytest.mark.parametrize("arrange", [lambda t: t, scattered])
def test_rows_without_an_id(arrange, table):
    table = arrange(table.astype({"case": float}))
    blank = pd.DataFrame(np.nan, [5000, 5001], table.columns).astype({"alt": table["alt"].dtype})
    parts = [blank[:1], table[:502], blank[1:], table[502:]]
    got, expected = assert_as_in_memory(files(parts), pd.concat(parts))
    assert_same_answer(got.predict(layout="long"), expected.predict(layout="long"))
    with pytest.raises(gl.DataError, match="no case for rows 5001"):
        build("MNLogit", files([table, blank[1:].assign(x=1.0)]))


def tiers(table):
    names = np.where(table["w"] > 0, "low", np.where(table["case"] < 300, "mid", "high"))
    return table.assign(tier=pd.Categorical(names, ["low", "mid", "high"], ordered=True))


def in_use(table, *columns):
    return table.assign(**{name: table[name].cat.remove_unused_categories() for name in columns})


@pytest.mark.parametrize("term", ["tier", "I(tier > 'low')", "I(tier.cat.codes)"])
def test_ordered_categories_that_some_partitions_lack(term, table):
    table = tiers(table)
    frame = files([in_use(part, "tier") for part in thirds(table)])
    assert_as_in_memory(frame, table, f"choice ~ x + {term}")


def test_ordered_categories_that_leave_the_order_open(table):
    table = tiers(table)
    frame = files([in_use(table[:1500], "tier"), in_use(table[1500:], "tier")])
    with pytest.raises(gl.DataError, match=r"ordered categories of 'tier' differ.*astype"):
        build("MNLogit", frame, "choice ~ x + tier")
    assert_as_in_memory(frame.astype({"tier": table["tier"].dtype}), table, "choice ~ x + tier")


def test_unknown_categories_and_a_label_in_one_partition(table):
    table = table.assign(tier=tiers(table)["tier"].tolist()).sort_values("alt")
    dtypes = {"alt": "category", "tier": "category"}
    frame = split(table, [400, 1300]).astype(dtypes)
    assert_as_in_memory(frame, table.astype(dtypes), "choice ~ x + tier")


def test_counts_weights_and_a_cluster_in_the_index(table):
    table["choice"] = 3 * table["choice"] + (table["w"] > 1)
    table = table.assign(weight=table["case"] % 4, village=table["case"] % 23).set_index("village")
    fit = {"cov_type": "cluster", "cov_kwds": {"groups": "village"}}
    frame = split(scattered(table), [502])
    assert_as_in_memory(frame, table, fit=fit, counts=True, sample_weights="weight")


def test_one_row_per_chooser():
    anes = gl.datasets.load_anes96().assign(id=np.arange(944)[::-1])
    parts = [anes[:300], anes[300:].reset_index(drop=True)]
    for options in ({}, {"case": "id"}):
        got, expected = (
            gl.MNLogit.from_formula("PID ~ age", data, **options).fit()
            for data in (files(parts), pd.concat(parts))
        )
        assert_equal_fits(got, expected)
        for layout in ("wide", "long"):
            assert_same_answer(got.predict(layout=layout), expected.predict(layout=layout))
    with pytest.raises(gl.DataError, match="several rows for case 900"):
        gl.MNLogit.from_formula("PID ~ age", files([anes, anes[43:44]]), case="id")


def test_a_fit_to_arrays_takes_a_frame():
    anes = gl.datasets.load_anes96()
    exog = pd.DataFrame({0: 1.0, 1: anes["age"]})
    fit = gl.MNLogit(anes["PID"], exog).fit()
    assert_same_answer(fit.predict(split(exog, [300])), fit.predict())


def test_cases_that_the_fit_dropped_are_not_predicted(table):
    table["choice"] = table["choice"].mask(table["case"].isin([3, 100, 101]))
    with pytest.warns(ValueWarning, match="3 cases were dropped"):
        got, expected = (build("MNLogit", t).fit() for t in (split(table, [500, 510]), table))
    for layout in ("wide", "long"):
        assert_same_answer(got.predict(layout=layout), expected.predict(layout=layout))


def test_packed_partitions_beside_plain_ones():
    rng, labels = np.random.default_rng(0), np.arange(60)
    whole = grid(200, labels)
    small = rng.random((200, 60)).argsort(axis=1).ravel() < 4
    offered = (whole["case"] < 20) | (small & (whole["alt"] < 30 + whole["case"] // 7))
    offered |= whole["alt"] < 2
    table = choose(whole, np.where(offered, whole["x"], -np.inf))[offered]
    frame = split(table, [1200, 1500])
    got, expected = assert_as_in_memory(frame, table, "choice ~ x | 0")
    new = table.assign(alt=table["alt"].mask(table["case"] == 199, table["alt"] + 100))[1200:]
    for call in (lambda t: expected.predict(t, which="utility"), expected.selection_terms):
        assert_same_answer(call(split(new, [300])), call(new))
    assert_same_answer(got.predict(layout="long"), expected.predict(layout="long"))


def test_a_term_keeps_the_fits_spread_in_every_partition(table):
    fit = build("MNLogit", table, "choice ~ I(x / x.std())").fit()
    frame = split(table, [500])
    assert_same_answer(fit.predict(frame), fit.predict())


def test_a_term_that_looks_rowwise_in_each_file(table):
    table["year"] = 2000 + table["case"] // 200
    frame = split(table, [1000])
    with pytest.raises(gl.DataError, match=r"year\.min.*other rows"):
        build("MNLogit", frame, "choice ~ I(x * (1 + year - year.min()))")
    frame = frame.assign(since=frame["year"] - frame["year"].min())
    assert_as_in_memory(
        frame, table.assign(since=table["year"] - 2000), "choice ~ I(x * (1 + since))"
    )


def test_nests_that_meet_only_in_the_new_data(table):
    table["nest"] = np.where(table["case"] % 2, "odd", "even")
    fit = build("NestedLogit", table, nests="nest", fixed={"sigma[odd]": 1}).fit()
    table.loc[1999, "nest"] = "even"
    with pytest.raises(gl.DataError, match=r"case 399\. No case of the fit"):
        fit.predict(split(table, [500])).compute()


def test_a_chooser_keeps_one_taste_across_partitions(table):
    fit = build("MixedLogit", table.assign(person=table["case"] // 2), panel="person").fit()
    assert_same_answer(fit.predict(split(table, [502])), fit.predict(table))
    # With so wide a gap in x, the sign of the taste decides the choice.
    new = grid(4000, ["a", "b"]).assign(x=np.tile([0, 1e6], 4000), person=lambda t: t.case % 2000)
    drawn = fit.simulate(split(new, [4000]), seed=1).compute().to_numpy() == "b"
    assert (drawn[:2000] == drawn[2000:]).all()
    share = fit.predict(new[:2])["b"].item()
    assert 0 < drawn.mean() < 1
    assert abs(drawn.mean() - share) < 0.04


def test_simulated_labels_keep_their_type(table):
    days = {label: datetime.date(2020, 1, k + 1) for k, label in enumerate("abcde")}
    table["alt"] = table["alt"].astype(object).map(days)
    fit = gl.MNLogit.from_formula("choice ~ x", table, **LONG).fit()
    assert set(fit.simulate(files(thirds(table)), seed=0).compute()) == set(days.values())


def test_a_table_that_changes_between_passes(table):
    parts = thirds(table)
    model = build("MNLogit", files(parts))
    parts[1] = parts[1][5:]
    with pytest.raises(gl.DataError, match=r"had 701 rows now has 696.*persist"):
        model.fit()


def test_blanks_that_pass_for_a_chooser_variable_in_one_partition():
    table = clean_table().copy()
    table.loc[1:4, "w"] = np.nan
    with pytest.warns(ValueWarning, match="1 case was dropped.*'w'"):
        fit = build("MNLogit", split(table, [5]), "choice ~ x + x:w").fit()
    assert fit.nobs == 399
    assert "filled" not in str(fit.summary())


def test_an_unsorted_table_is_shuffled_once_and_leaves_no_files(table, tmp_path):
    reads = []

    def counted(partition):
        reads.append(len(partition))
        return partition

    def spilled():
        return sum(file.stat().st_size for file in tmp_path.rglob("*") if file.is_file())

    table = table.sample(frac=1, random_state=0)
    frame = dd.from_pandas(table, 3, sort=False)
    frame = frame.map_partitions(counted, meta=frame._meta)
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        model = gl.MNLogit.from_formula("choice ~ x + price", frame, **LONG)
        n_reads, size = len(reads), spilled()
        fit = model.fit()
        assert (len(reads), spilled()) == (n_reads, size)
        assert 0 < size < table.memory_usage(deep=True).sum()
        answer = fit.predict()
        first, size = answer.compute(), spilled()
        assert answer.compute().equals(first)
        assert spilled() == size
    assert_allclose(first, fit.predict(table))
    del model, fit, answer
    gc.collect()
    assert not list(tmp_path.iterdir())
