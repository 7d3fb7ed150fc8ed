"""A column means the same from every table library, and one that means nothing is named."""

import decimal
import io
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.support import LONG, build, clean_table

pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
N = 300
LIBRARIES = {"polars": pl.from_pandas, "arrow": pa.table}


def small():
    return clean_table()[:N].copy()


def typed():
    rng, table = np.random.default_rng(0), small()
    span = pd.Series(pd.to_timedelta(rng.integers(0, 20_000, N), "h"))
    when = pd.Timestamp("2020-01-01", tz="America/New_York") + span
    gap = table.index == 7
    return table.assign(
        when=when,
        day=when.dt.date,
        clock=when.dt.time,
        span=span,
        money=[decimal.Decimal(f"{v:.2f}") for v in table["price"]],
        grade=pd.Categorical(rng.choice(["lo", "mid", "hi"], N), ["lo", "mid", "hi"], True),
        k=pd.Series(2**60 + rng.integers(0, 3, N), dtype="Int64").mask(gap),
        flag=(table["w"] > 0).astype("boolean").mask(gap),
    )


@pytest.mark.filterwarnings("ignore:1 case was dropped")
@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I(when.dt.hour)", lambda t: t["when"].dt.hour),
        ("day.dt.dayofweek", lambda t: t["when"].dt.dayofweek),
        ("clock.map(lambda c: c.hour)", lambda t: t["when"].dt.hour),
        ("span.dt.days", lambda t: t["span"].dt.days),
        ("np.log(money)", lambda t: np.log(t["money"].astype(float))),
        ("I(k % 2)", lambda t: t["k"] % 2),
        ("I(~flag)", lambda t: ~t["flag"]),
    ],
)
def test_a_column_keeps_its_meaning(library, term, by_hand):
    table = typed()
    foreign = LIBRARIES[library](table)
    if library == "arrow":
        foreign = foreign.replace_schema_metadata()
    got = build("MNLogit", foreign, f"choice ~ {term} | 0").fit()
    expected = build("MNLogit", table.assign(v=by_hand(table)), "choice ~ v | 0").fit()
    assert_allclose(got.params, expected.params, rtol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(got)).predict(), expected.predict(), rtol=1e-6)


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
def test_large_ids_beside_an_empty_row(make):
    table = small()[["case", "alt", "choice", "x"]]
    columns = {name: [*values, None] for name, values in table.to_dict("list").items()}
    columns["case"] = [*(2**60 + table["case"]).tolist(), None]
    got = build("MNLogit", make(columns), "choice ~ x").fit()
    assert_allclose(got.llf, build("MNLogit", table, "choice ~ x").fit().llf)


@pytest.mark.parametrize("library", LIBRARIES)
def test_endog_and_exog(library):
    table = typed().assign(const=1.0)
    exog = LIBRARIES[library](table[["const", "x", "w"]])
    if library == "polars":
        endog = pl.Series("grade", table["grade"].tolist(), pl.Enum(["lo", "mid", "hi"]))
    else:
        endog = pa.array(table["grade"])
    got = gl.MNLogit(endog, exog).fit()
    expected = sm.MNLogit(table["grade"].cat.codes, table[["const", "x", "w"]]).fit(disp=0)
    assert_allclose(got.params[["x[mid]", "x[hi]"]], expected.params.loc["x"], atol=1e-6)
    assert_allclose(got.predict(exog.select(["w", "x", "const"])), expected.predict(), atol=1e-6)


ODD = {
    "lists": [[k, 1] for k in range(N)],
    "dicts": [{"a": k, "b": "c"} for k in range(N)],
    "bytes": [b"%d.5" % k for k in range(N)],
    "complex": np.arange(N) * 1j,
    "boxed": np.array([1j, "a"] * (N // 2), dtype=object),
    "objects": [object() for _ in range(N)],
    "arrays": [np.ones(2)] * N,
    "sets": [{k} for k in range(N)],
}


def odd_tables():
    table = small()
    for name, values in ODD.items():
        yield pytest.param(table.assign(odd=values), id=f"pandas {name}")
        yield pytest.param({**table.to_dict("list"), "odd": values}, id=f"dict {name}")
    polars = [pl.Series(ODD[name]) for name in ("lists", "dicts", "bytes")]
    polars += [pl.Series(ODD["objects"], dtype=pl.Object), polars[0].list.to_array(2)]
    for series in polars:
        yield pytest.param(pl.from_pandas(table).with_columns(odd=series), id=str(series.dtype))
    arrow = [pa.array(ODD[name]) for name in ("lists", "dicts", "bytes")]
    arrow.append(pa.UnionArray.from_sparse(pa.array([0] * N, pa.int8()), arrow[:2]))
    for array in arrow:
        yield pytest.param(pa.table(table).append_column("odd", array), id=str(array.type)[:12])
    yield pytest.param(table.assign(odd=pd.arrays.ArrowExtensionArray(arrow[0])), id="ArrowDtype")


@cache
def plain_prediction():
    return build("MNLogit", small(), "choice ~ x | 0").fit().predict()


@pytest.mark.parametrize("table", odd_tables())
def test_an_unknown_type_is_named_if_used_and_ignored_if_not(table):
    got = build("MNLogit", table, "choice ~ x | 0").fit()
    assert_allclose(pickle.loads(pickle.dumps(got)).predict(table), plain_prediction())
    for formula in ("choice ~ odd", "choice ~ x | odd", "choice ~ np.log(odd)", "odd ~ x"):
        with pytest.raises(gl.DataError, match="odd"):
            build("MNLogit", table, formula)
    for role in ("offset", "freq_weights", "available"):
        with pytest.raises(gl.DataError, match="odd"):
            build("MNLogit", table, "choice ~ x", **{role: "odd"})


@pytest.mark.parametrize("role", ["case", "alt"])
@pytest.mark.parametrize("kind", ["lists", "dicts", "complex"])
def test_an_unknown_type_as_an_id(role, kind):
    with pytest.raises(gl.DataError, match="Column 'odd' holds values of type"):
        gl.MNLogit.from_formula(
            "choice ~ x", small().assign(odd=ODD[kind]), **{**LONG, role: "odd"}
        )


@pytest.mark.parametrize("labels", [{39: "39 or older"}, {18: "a", 39: "b"}])
def test_a_number_with_value_labels(labels):
    table = clean_table().assign(age=np.random.default_rng(0).integers(18, 40, 2000))
    file = io.BytesIO()
    table.rename(columns={"case": "id"}).to_stata(file, value_labels={"age": labels})

    def model(formula, **options):
        read = pd.read_stata(io.BytesIO(file.getvalue()), **options)
        return gl.MNLogit.from_formula(formula, read, case="id", alt="alt")

    with pytest.raises(gl.DataError, match=r"'age' mixes numbers with labels.*categoricals=False"):
        model("choice ~ age")
    with pytest.raises(gl.DataError, match="convert_categoricals=False"):
        model("choice ~ np.log(age)")
    assert_allclose(
        model("choice ~ C(age)").fit().llf, build("MNLogit", table, "choice ~ C(age)").fit().llf
    )
    got = model("choice ~ age", convert_categoricals=False).fit()
    assert_allclose(got.params, build("MNLogit", table, "choice ~ age").fit().params)


def test_a_categorical_made_on_purpose_is_not_questioned():
    zone = np.random.default_rng(0).integers(0, 30, 2000)
    table = clean_table().assign(
        zone=pd.Categorical(zone), rating=pd.Categorical(zone % 5, None, True)
    )
    build("MNLogit", table, "choice ~ zone | 0")
    build("MNLogit", table, "choice ~ rating | 0")
