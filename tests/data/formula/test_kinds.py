"""A term means the same whatever its columns' storage, and says so where it may mislead."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from tests.formats.keys import saved_archive
from tests.support import clean_table, recorded

LONG = {"case": "case", "alt": "alt"}


def typed():
    table = clean_table().query("case < 100").reset_index(drop=True)
    rng = np.random.default_rng(0)
    k = pd.Series(rng.integers(1, 4, len(table)))
    when = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 9000, len(k)), unit="h")
    return table.assign(
        k=k,
        real=k * 1.0,
        tenth=k / 10,
        single=(k / 10).astype("float32"),
        flag=k == 2,
        code=k.map({1: "01", 2: "02", 3: "10"}),
        when=when.as_unit("us"),
        zoned=when.tz_localize("UTC").tz_convert("America/New_York"),
        span=when - when.min(),
        day=when.date,
        iso=when.strftime("%Y-%m-%d"),
        sat=pd.Categorical(k, ordered=True).rename_categories({3: "high"}),
        buy=1.0 * (table["alt"] != "a"),
        q=rng.uniform(1, 3, len(k)) * (table["alt"] != "a"),
    )


def fit(term, table, **names):
    names = {"datetime": datetime, **names}
    return gl.MNLogit.from_formula(f"choice ~ {term} | 0", table, **LONG, eval_env=names).fit()


def reloaded(result, remove_data=True, **options):
    file = io.BytesIO()
    with recorded():
        result.save(file, remove_data=remove_data)
    file.seek(0)
    return gl.load(file, **options)


def assert_term(result, table, expected):
    got = result.predict(table, "utility", "long")
    assert_allclose(got, np.asarray(expected, dtype=float) * result.params.iloc[0], atol=1e-12)


def from_csv(table):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)))


def partitioned(table):
    pytest.importorskip("dask.dataframe")
    import dask.dataframe as dd

    return dd.from_pandas(table[["case", "alt", "choice", "k", "single", "q", "buy"]], 2)


@pytest.mark.parametrize(
    ("code", "change"),
    [
        ("real.astype(str) == '2.0'", lambda t: t.assign(real=t["k"])),
        ("zoned.dt.hour", lambda t: t.assign(zoned=t["zoned"].dt.tz_convert("UTC"))),
        ("zoned.dt.hour", from_csv),
        ("when.astype('int64') / 1e15", lambda t: t.assign(when=t["when"].dt.as_unit("s"))),
        ("when.astype('int64') / 1e15", from_csv),
        ("span.dt.days", from_csv),
        ("day > datetime.date(2020, 6, 1)", from_csv),
        ("iso > iso_day", lambda t: t.assign(iso=pd.to_datetime(t["iso"]))),
        ("~flag", lambda t: t.assign(flag=1 * t["flag"])),
        ("flag == True", lambda t: t.assign(flag=t["flag"].astype(str))),
        ("single > 0.2", from_csv),
        ("single == 0.3", lambda t: t.assign(single=t["single"].astype(float))),
        ("single.between(0.1, 0.2)", from_csv),
        ("single.eq(0.1)", from_csv),
        ("np.where(single <= 0.1, x, 0)", from_csv),
        ("tenth > 0.2", lambda t: t.assign(tenth=t["single"])),
    ],
)
def test_another_storage_type_gives_what_pandas_gave(code, change):
    table = typed()
    names = {"iso_day": table["iso"][0]}
    expected = eval(code, {"np": np, "datetime": datetime, **names, **table})
    result = fit(f"I({code})", table, **names)
    for own in (result, reloaded(result)):
        assert_term(own, table, expected)
        assert_term(own, change(table), expected)


def test_other_libraries():
    pl, table = pytest.importorskip("polars"), typed()
    code = "(single > 0.2) + zoned.dt.hour"
    foreign = pl.from_pandas(table.drop(columns="sat"))
    result = fit(f"I({code})", foreign)
    utc = foreign.with_columns(pl.col("zoned").dt.convert_time_zone("UTC"))
    assert_term(result, utc, eval(code, dict(table)))
    by_hand = fit("step", table.assign(step=table["single"] > 0.2))
    assert_allclose(fit("I(single > 0.2)", partitioned(table)).params, by_hand.params, rtol=1e-6)


def test_a_fraction_leaves_other_rows_alone():
    table = typed()
    new = table.assign(k=table["k"].where(table.index != 4, 2.5))
    assert_term(fit("I(k.astype(str) == '2')", table), new, new["k"] == 2)


@pytest.mark.parametrize(
    ("code", "name", "spoil", "remedy"),
    [
        ("when.dt.hour", "when", lambda c: c.dt.strftime("%d/%m/%Y"), "to_datetime"),
        ("when.dt.hour", "when", lambda c: c.astype("int64"), "to_datetime"),
        ("~flag", "flag", lambda c: c.map({True: "oui", False: "non"}), "Recode"),
    ],
)
def test_what_cannot_be_converted_is_refused(code, name, spoil, remedy):
    table = typed()
    with pytest.raises(gl.DataError, match=f"'{name}'.*{remedy}"):
        fit(f"I({code})", table).predict(table.assign(**{name: spoil(table[name])}))


@pytest.mark.parametrize(
    ("code", "name", "spoil", "remedy"),
    [
        ("code == '10'", "code", lambda c: c.astype(int), "dtype={'code': str}"),
        ("zoned.dt.hour", "zoned", lambda c: c.dt.tz_localize(None), "tz_localize"),
        ("when.dt.hour", "when", lambda c: c.dt.tz_localize("Asia/Tokyo"), "tz_localize"),
        ("when.dt.hour", "when", lambda c: c + pd.Timedelta(1, "ns"), "floor"),
    ],
)
def test_a_doubtful_conversion_warns(code, name, spoil, remedy):
    table = typed()
    result = fit(f"I({code})", table)
    with pytest.warns(ValueWarning, match=f"'{name}'.*{remedy}"):
        assert_term(result, table.assign(**{name: spoil(table[name])}), eval(code, dict(table)))


def test_a_hidden_threshold_on_single_precision_warns():
    table, names = typed(), {"high": lambda x: x > 0.2}
    with pytest.warns(ValueWarning, match="single precision of 'single'"):
        fit("high(single)", table, **names)
    mended = table.assign(single=table["single"].astype(str).astype(float))
    result = fit("high(single)", mended, **names)
    assert_term(result, mended, table["k"] > 2)
    with pytest.warns(ValueWarning, match="single precision"):
        result.predict(table)


@pytest.mark.parametrize("prepare", [lambda t: t, partitioned])
def test_a_function_that_changes_is_refused(prepare):
    table, settings = typed(), {"power": 0.5}
    names = {"bend": lambda x: x ** settings["power"]}
    result = fit("bend(k)", prepare(table), **names)
    settings["power"] = 2
    for own in (result, reloaded(result, remove_data=False, namespace=names)):
        with pytest.raises(gl.DataError, match=r"bend\(k\) no longer gives"):
            own.predict(table)
    settings["power"] = 0.5
    assert_term(result, table, np.sqrt(table["k"]))


def test_remembered_values_are_data():
    table = typed().assign(secret=lambda t: 1234.5 + t["k"])
    result = fit("bend(secret)", table, bend=lambda x: x - 1234)
    for remove_data in (False, True):
        with recorded():
            archive = saved_archive(result, remove_data)
        stored = b"".join(map(archive.read, archive.namelist()))
        assert (np.float64(1236.5).tobytes() in stored) is not remove_data


@pytest.mark.parametrize(
    "term", ["sat.isin([2, 3])", "I((sat == 2) | (sat == 3))", "sat.isin(top)"]
)
def test_a_number_behind_a_value_label_warns(term):
    with pytest.warns(ValueWarning, match="convert_categoricals=False"):
        fit(term, typed(), top=[2, 3])


@pytest.mark.parametrize("prepare", [lambda t: t, partitioned])
@pytest.mark.parametrize("term", ["bs(q, df=4):buy", "center(q):buy", "I(standardize(q) * buy)"])
def test_a_transform_that_learns_from_a_filler_warns(term, prepare):
    with pytest.warns(ValueWarning, match="ignores 'q', which all hold 0"):
        fit(term, prepare(typed()))


@pytest.mark.parametrize(
    "term", ["I((q - 2) / 0.6):buy", "bs(q, knots=[2], lower_bound=1, upper_bound=3):buy"]
)
def test_written_numbers_make_the_filler_idle(term):
    table = typed()
    with recorded() as caught:
        one, other = (fit(term, table.assign(q=table["q"].replace(0, v))) for v in (1, 2.5))
    assert not caught
    assert_allclose(one.params, other.params)


@pytest.mark.parametrize(
    "term",
    [
        "sat.isin([2, 'high'])",
        "I(sat == 2)",
        "sat.cat.codes",
        "center(x):buy",
        "center(q * buy)",
        "center(q):z",
        "np.log(single) + I(single**2)",
    ],
)
def test_no_false_alarms(term):
    with recorded() as caught:
        fit(term, typed())
    assert not caught
