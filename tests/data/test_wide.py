import io

import numpy as np
import pandas as pd
import pytest

import gevlogit as gl


@pytest.fixture
def wide():
    return pd.DataFrame(
        {"y": [2, 1], "t1": [5, 6], "t2": [7, 8], "tw1": [1, 2], "age": [30, 40]},
        index=["ann", "bo"],
    )


def test_stems_numeric_labels_and_an_attribute_that_one_alternative_lacks(wide):
    long = gl.wide_to_long(wide, "y", ["t", "tw"], sep="")
    expected = {
        "case": ["ann", "ann", "bo", "bo"],
        "alt": [1, 2, 1, 2],
        "y": [0, 1, 1, 0],
        "t": [5, 7, 6, 8],
        "tw": [1, np.nan, 2, np.nan],
        "age": [30, 30, 40, 40],
    }
    pd.testing.assert_frame_equal(long, pd.DataFrame(expected), check_dtype=False)


def test_new_data_without_a_response_gets_the_same_labels(wide):
    long = gl.wide_to_long(wide.drop(columns="y"), attributes={"t": {1: "t1", 2: "t2"}}, case="age")
    assert long[["case", "alt", "t"]].to_numpy().tolist() == [
        [30, 1, 5],
        [30, 2, 7],
        [40, 1, 6],
        [40, 2, 8],
    ]


def test_a_missing_choice_stays_missing(wide):
    assert gl.wide_to_long(wide.assign(y=[np.nan, 1]), "y", ["t", "tw"], "")[
        "y"
    ].isna().tolist() == [True, True, False, False]


def test_a_column_named_like_a_stem_is_kept_under_another_name(wide):
    long = gl.wide_to_long(wide.assign(t=[7, 6]), "y", ["t", "tw"], "")
    assert long[["t", "t_wide"]].to_numpy().T.tolist() == [[5, 7, 6, 8], [7, 7, 6, 6]]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"attributes": ["time"]}, "No column starts with 'time'"),
        ({}, {"attributes": "t"}, "list of stems"),
        ({}, {"attributes": {"t": {1: "t1", 2: "T2"}}}, "Did you mean 't2'"),
        ({"y": [3, 1]}, {}, "3 is chosen in case 'ann'"),
        ({"t": 1}, {"choice": "t"}, "needs the name 't'"),
        ({"case": 1}, {}, "repeats case 1"),
    ],
)
def test_refusals(wide, change, options, message):
    with pytest.raises(gl.DataError, match=message):
        gl.wide_to_long(
            wide.assign(**change),
            **{"choice": "y", "attributes": ["t", "tw"], "sep": "", **options},
        )


@pytest.mark.parametrize("delimiter", [";", "\t"])
@pytest.mark.parametrize("attributes", [["price"], {"price": {"bus": "price.bus"}}])
def test_a_file_read_as_one_column(delimiter, attributes):
    text = "mode,price.bus,price.car\ncar,2,5\n".replace(",", delimiter)
    with pytest.raises(gl.DataError, match=r"separator to read_csv\(sep=\)"):
        gl.wide_to_long(pd.read_csv(io.StringIO(text)), "mode", attributes)
    wide = pd.read_csv(io.StringIO(text), sep=delimiter)
    assert gl.wide_to_long(wide, "mode", ["price"])["price"].tolist() == [2, 5]


def test_new_data_without_the_case_column(table):
    fit = gl.MNLogit.from_formula("choice ~ price", table, case="case", alt="alt").fit()
    market = table[:5].drop(columns="case").assign(hh_size=1, hh_income=2)
    with pytest.raises(gl.DataError, match=r"no column 'case'.*add the column"):
        fit.predict(market)
    assert (fit.predict(market.assign(case=0)) - fit.predict()[:1]).abs().max(axis=None) < 1e-12


def test_empty_rows_of_a_wide_file():
    wide = pd.read_csv(io.StringIO("id,mode,price.bus,price.car\n7,car,2,5\n,,,\n,,,\n"))
    long = gl.wide_to_long(wide, "mode", ["price"], case="id")
    assert long[["case", "mode", "price"]].to_numpy().tolist() == [[7, 0, 2], [7, 1, 5]]


@pytest.mark.parametrize("stems", [["cost"], ["cost", "time"]])
@pytest.mark.parametrize("header", ["Cost.bus", " cost.bus", "cost_bus", "cost .bus", "costbus"])
def test_a_header_that_is_nearly_an_attributes(header, stems):
    wide = pd.DataFrame(
        {"mode": ["bus", "car"], header: [2, 3], "cost.car": [5, 4], "time.bus": 1, "time.car": 2}
    )
    with pytest.raises(gl.DataError, match=f"{header!r} differs from 'cost.bus'.*Rename it"):
        gl.wide_to_long(wide, "mode", stems)
    long = gl.wide_to_long(wide.rename(columns={header: "cost.bus"}), "mode", stems)
    assert long.query("alt == 'bus'")["cost"].tolist() == [2, 3]


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("cost.bus,cost.car,time.Bus,time.car", "'bus' and 'Bus' differ only"),
        ("cost.bus,cost.car,time.bus ,time.car", "'bus' and 'bus ' differ only"),
        ("cost.bus,cost.car,time.bus,time.bus", "'time.bus.1' is what pandas calls a second"),
    ],
)
def test_other_slips_in_a_header(header, message):
    wide = pd.read_csv(io.StringIO(f"mode,{header}\ncar,1,2,3,4\n"))
    with pytest.raises(gl.DataError, match=message):
        gl.wide_to_long(wide, "mode", ["cost", "time"])


def test_another_separator_is_passed_as_advised():
    wide = pd.DataFrame({"mode": ["car"], "price_bus": [2], "price_car": [5]})
    with pytest.raises(gl.DataError, match=r"Did you mean 'price_.*sep="):
        gl.wide_to_long(wide, "mode", ["price"])
    assert gl.wide_to_long(wide, "mode", ["price"], sep="_")["price"].tolist() == [2, 5]


def test_a_header_that_only_begins_like_an_attributes():
    wide = pd.DataFrame({"mode": ["car"], "time_bus": 2, "time_car": 5, "Time_Stamp": 9})
    assert gl.wide_to_long(wide, "mode", ["time"], "_")["Time_Stamp"].tolist() == [9, 9]
    with pytest.raises(gl.DataError, match="'Time_bus' differs from 'time_"):
        gl.wide_to_long(wide.rename(columns={"time_bus": "Time_bus"}), None, ["time"], "_")
