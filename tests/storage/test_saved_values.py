"""Saved values keep their meaning, and saved files are read with care."""

import collections
import dataclasses
import datetime
import decimal
import enum
import http
import io
import os
import pickle
import types
import typing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import gevlogit as gl
from gevlogit._storage._archive import pack, restore
from tests.storage.test_saving import reopened, saved
from tests.support import LABELS, build, clean_fit, simulated

DAYS = pd.date_range("2020-03-27 12:00", periods=4)
Cuts = collections.namedtuple("Cuts", "low high")


def through(value):
    return restore(pack(value, remove_data=False, for_pickle=False))


def arrow(values, kind):
    return pd.arrays.ArrowExtensionArray(pa.array([*values, None], kind))


COLUMNS = [
    *(pd.array([1, None, 0], dtype=t) for t in ("Int8", "UInt64", "Float32", "boolean", "string")),
    *(pd.array([1, 0], dtype=t) for t in ("Int64", "boolean", "Sparse[float]", "float16", ">f8")),
    *(
        pd.Series(v, dtype=object)
        for v in ([1, 2], [1, 1.0, True, "1"], ["a", np.nan], ["a", None])
    ),
    *(pd.Series(v, dtype=object) for v in ([[1], [2]], [1, 2.5], [None, None], list(DAYS))),
    *(DAYS.tz_localize(z) for z in ("Europe/Oslo", "UTC", "+05:30")),
    DAYS.as_unit("s"),
    DAYS.as_unit("ns") + pd.Timedelta(1),
    DAYS.date,
    DAYS.time,
    DAYS - DAYS[0],
    DAYS.to_period("Q-MAR"),
    pd.cut([1, 5, 9], 2),
    pd.interval_range(0.0, 3.0, closed="left"),
    pd.Categorical(DAYS.tz_localize("Europe/Oslo"), ordered=True),
    pd.Categorical(pd.Index([1, 2], dtype=object)),
    pd.Series(["a", None]),
    arrow(DAYS.date, pa.date32()),
    arrow(DAYS.time, pa.time64("us")),
    arrow(DAYS.tz_localize("Europe/Oslo"), pa.timestamp("ns", "Europe/Oslo")),
    arrow(DAYS - DAYS[0], pa.duration("s")),
    arrow([2**62 + 1], pa.int64()),
    arrow([0.1], pa.float32()),
    arrow([True], pa.bool_()),
    arrow(["a"], pa.large_string()),
    arrow([decimal.Decimal("1.50")], pa.decimal128(5, 2)),
    arrow([[1, 2]], pa.list_(pa.int32())),
    arrow(["b", "a"], pa.dictionary(pa.int8(), pa.string())),
]


@pytest.mark.parametrize("values", COLUMNS, ids=lambda values: str(values.dtype))
def test_a_column_keeps_its_dtype_and_values(values):
    frame = pd.Series(values).to_frame("v")
    again = through(frame)
    pd.testing.assert_frame_equal(again, frame, check_exact=True)
    assert list(map(repr, again["v"])) == list(map(repr, frame["v"]))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([1, 2], dtype=object),
        pd.Index([(1, 2), (3, 4)], tupleize_cols=False),
        pd.MultiIndex.from_arrays([[1, 2]], names=["only"]),
        pd.MultiIndex([[2**60 + 1], ["b", "a"]], [[0, -1], [0, 1]]),
        pd.CategoricalIndex(["b", "a"], ["b", "a"], ordered=True),
        DAYS.tz_localize("Europe/Oslo"),
    ],
)
def test_an_index(index):
    pd.testing.assert_index_equal(through(index), index, exact=True)


class Bounds(typing.NamedTuple):
    low: float

    def doubled(self):
        return 2 * self.low


@dataclasses.dataclass(frozen=True, order=True)
class Point:
    low: float


KEPT = [
    ("x > v.low", Cuts(0.2, 1)),
    ("x > v.low", types.SimpleNamespace(low=0.2)),
    ("x > v.round(1)", np.float64(0.24)),
    ("x > v.step / 10", range(0, 9, 3)),
    ("x * alt.map(v)", collections.defaultdict(lambda: 2.0, a=1.0)),
    ("x * alt.map(v)", collections.Counter("aab")),
    ("x * alt.map(v)", collections.OrderedDict(zip(LABELS, range(5), strict=True))),
    ("x * (day.dt.day - v.day)", datetime.datetime(2020, 3, 28)),
    ("x * (when > v)", pd.Timestamp("2020-03-28", tz="Europe/Oslo")),
    ("x * when.dt.hour + v", 0),
]
NAMED = [
    ("x > v.doubled()", Bounds(0.1)),
    ("x > v.low", Point(0.2)),
    ("x > v.value / 1000", http.HTTPStatus.OK),
    ("x * alt.map(v)", collections.defaultdict(lambda: np.pi, a=1.0)),
    ("x > v.mean()", np.ma.array([0.2, 9.0], mask=[False, True])),
]


def fit_with(term, value):
    table = simulated(100)
    days = DAYS[table["case"] % 4]
    table["day"] = arrow(days.date, pa.date32())[:-1]
    table["when"] = days.tz_localize("UTC").tz_convert("Europe/Oslo")
    return build("MNLogit", table, f"choice ~ I({term})", eval_env={"v": value}).fit(), table


@pytest.mark.parametrize(("term", "value"), KEPT)
def test_a_value_in_a_formula_is_kept(term, value):
    fit, table = fit_with(term, value)
    loaded = reopened(reopened(fit))
    assert_allclose(loaded.predict(), fit.predict())
    assert_allclose(loaded.predict(table), fit.predict())


@pytest.mark.parametrize(("term", "value"), NAMED)
def test_or_else_save_says_so(term, value):
    fit, _ = fit_with(term, value)
    with pytest.warns(UserWarning, match=f"'v', of type {type(value).__name__}.*namespace="):
        content = saved(fit)
    assert_allclose(gl.load(io.BytesIO(content), namespace={"v": value}).predict(), fit.predict())
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(), fit.predict())


def labelled(labels):
    table = simulated(100)
    table["alt"] = pd.Series([labels[LABELS.index(a)] for a in table["alt"]], dtype=object)
    return build("MNLogit", table).fit(), table


@pytest.mark.parametrize("labels", [list(http.HTTPStatus)[:5], [Cuts(k, 1) for k in range(5)]])
def test_labels_of_a_class_that_can_be_kept(labels):
    fit, table = labelled(labels)
    assert str(reopened(fit).summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(reopened(fit).predict(table), fit.predict())


@pytest.mark.parametrize("base", [None, str])
def test_labels_of_a_local_enum(base):
    mode = enum.Enum("Mode", {label.upper(): label for label in LABELS}, type=base)
    fit, table = labelled(list(mode))
    with pytest.warns(UserWarning, match="members of Mode.*namespace=") as caught:
        content = saved(fit)
    assert len(caught) == 1
    for loaded in (
        gl.load(io.BytesIO(content), namespace={"Mode": mode}),
        pickle.loads(pickle.dumps(fit)),
    ):
        pd.testing.assert_frame_equal(loaded.predict(table), fit.predict())
    if base is None:
        with pytest.raises(gl.DataError, match=r"Mode\..*namespace="):
            gl.load(io.BytesIO(content))
    else:
        assert_allclose(gl.load(io.BytesIO(content)).predict(table), fit.predict())


def test_ids_that_only_a_pickle_can_hold():
    table = simulated(100)
    fit = build("MNLogit", table.assign(case=table["case"].map(Point))).fit()
    with pytest.raises(gl.DataError, match="Column 'case' holds a value of type Point"):
        saved(fit)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).predict(), fit.predict())
    assert_allclose(reopened(build("MNLogit", table).fit()).predict(), fit.predict())


@pytest.mark.parametrize("protocol", range(6))
def test_every_protocol_of_pickle(protocol):
    fit = clean_fit("MNLogit")
    file = io.BytesIO(pickle.dumps(fit, protocol) * 2)
    assert gl.load(file).llf == gl.load(file).llf == fit.llf
    for other in ([fit], (fit,), {"fit": fit}):
        with pytest.raises(gl.DataError, match="not a saved"):
            gl.load(io.BytesIO(pickle.dumps(other, protocol)))


def test_every_wrong_bit_and_every_cut():
    profile = gl.Profile(1.0, 0.5, 2.0, 0.05, pd.Series([-3.0, -1.0], name="llf"))
    content = saved(profile)
    for size in range(len(content)):
        with pytest.raises(gl.DataError):
            gl.load(io.BytesIO(content[:size]))
        for bit in range(8):
            wrong = bytearray(content)
            wrong[size] ^= 1 << bit
            try:
                loaded = gl.load(io.BytesIO(wrong))
            except gl.DataError:
                continue
            assert repr(vars(loaded)) == repr(vars(profile))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_and_a_link_are_written_through(tmp_path):
    fit, pipe, link = clean_fit("MNLogit"), tmp_path / "pipe", tmp_path / "link"
    os.mkfifo(pipe)
    with ThreadPoolExecutor(1) as pool:
        loaded = pool.submit(gl.load, pipe)
        fit.save(pipe)
        assert loaded.result().llf == fit.llf
    assert pipe.is_fifo()
    link.symlink_to(tmp_path / "file")
    for _ in range(2):
        fit.save(link)
    assert link.is_symlink()
    assert gl.load(tmp_path / "file").llf == fit.llf


def test_a_migration_runs_for_older_files_only(monkeypatch, switch):
    profile = gl.Profile(1.0, 0.5, 2.0, 0.05, pd.Series([-3.0]))
    with monkeypatch.context() as patch:
        patch.setattr("gevlogit._storage._archive.FORMAT", 1)
        old = saved(profile)
    steps = {("profile", 1): lambda state: {**state, "alpha": 0.1}}
    switch(migrations=steps)
    assert (gl.load(io.BytesIO(old)).alpha, reopened(profile).alpha) == (0.1, 0.05)
