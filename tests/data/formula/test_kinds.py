"""A term means the same whatever its columns' storage, or else the table is refused."""

import datetime
import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gevlogit as gl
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
        ("when.dt.hour", lambda t: t.assign(when=t["when"] + pd.Timedelta(1, "ns"))),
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
    expected = eval(code, {"np": np, "datetime": datetime, **table})
    result = fit(f"I({code})", table)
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
        ("zoned.dt.hour", "zoned", lambda c: c.dt.tz_localize(None), "tz_localize"),
        ("when.dt.hour", "when", lambda c: c.dt.tz_localize("Asia/Tokyo"), "tz_localize"),
    ],
)
def test_what_cannot_be_converted_is_refused(code, name, spoil, remedy):
    table = typed()
    with pytest.raises(gl.DataError, match=f"'{name}'.*{remedy}"):
        fit(f"I({code})", table).predict(table.assign(**{name: spoil(table[name])}))


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("term", ["code", "C(code)", "I(code == '01')", "code.isin(['02']):x"])
def test_a_code_that_arrives_as_a_number_is_refused(term, dtype):
    table = typed().astype({"code": dtype})
    result, text = fit(term, table), table.to_csv(index=False)
    with pytest.raises(gl.DataError, match=r"dtype=\{'code': str\}|has the level 1, 2"):
        result.predict(pd.read_csv(io.StringIO(text)))
    mended = pd.read_csv(io.StringIO(text), dtype={"code": str})
    assert_allclose(result.predict(mended), result.predict())


def test_a_number_that_may_be_either_of_two_levels_is_refused():
    table = typed().assign(code=lambda t: t["k"].map({1: "01", 2: "1", 3: "2"}))
    result = fit("code", table)
    with pytest.raises(gl.DataError, match="has the level 1,"):
        result.predict(from_csv(table))
    assert_allclose(result.predict(table.assign(code=2), "utility"), result.params["code[T.2]"])


@pytest.mark.parametrize("term", ["high({})", "np.floor(10 * {})", "I({} >= 0.3)", "np.log({})"])
def test_single_precision_gives_the_fit_of_the_decimals(term):
    table, names = typed(), {"high": lambda x: x > 0.2}
    table["tenth"] = table["tenth"].replace(0.1, 0.7).replace(0.3, 0.1)
    table["single"] = table["tenth"].astype("float32")
    got, expected = (fit(term.format(name), table, **names) for name in ("single", "tenth"))
    assert_allclose(got.params, expected.params, rtol=1e-12)
    assert_allclose(expected.predict(table.assign(tenth=table["single"])), got.predict())


@pytest.mark.parametrize("prepare", [lambda t: t, partitioned])
@pytest.mark.parametrize(
    ("term", "on_products"),
    [
        ("bs(q, df=4):buy", "bs(q, df=4)"),
        ("center(q):buy", "center(q)"),
        ("I(standardize(q) * buy)", "standardize(q)"),
        ("np.where(buy == 1, center(q), 0)", "center(q)"),
    ],
)
def test_a_transform_learns_nothing_from_placeholders(term, on_products, prepare):
    table = typed()
    expected = fit(f"only({on_products}, 'b', 'c', 'd', 'e')", table)
    for placeholder in (0, 99):
        got = fit(term, prepare(table.assign(q=table["q"].replace(0, placeholder))))
        assert_allclose(got.params, expected.params, rtol=1e-6)


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("q + center(q):buy", lambda t: t["q"] - t["q"].mean()),
        ("q + center(x):woman:buy + x", lambda t: (t["x"] - t["x"].mean()) * t["woman"]),
    ],
)
def test_a_transform_learns_from_every_cell_that_is_read(term, by_hand):
    table = typed().assign(woman=lambda t: t["case"] % 2)
    expected = fit("q + v:buy" + " + x" * term.endswith("x"), table.assign(v=by_hand(table)))
    assert_allclose(fit(term, table).llf, expected.llf)


def test_a_chooser_variable_hides_no_cell_from_a_transform():
    table = typed().assign(woman=lambda t: t["case"] % 2)
    utility = (table["x"] - table["x"].mean()) * table["woman"]
    assert_term(fit("center(x):woman", table), table, utility)
