"""The travel table as spreadsheets save it, read back with a plain read_csv."""

import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.support import GROUND, TRAVEL, recorded


def fit(text):
    table = pd.read_csv(io.BytesIO(text.encode()))
    return gl.NestedLogit.from_formula(
        "choice ~ gcost + wait | income", table, **TRAVEL, nests=GROUND
    ).fit()


def saved(table, **options):
    return table.to_csv(index=False, **options)


@pytest.mark.parametrize(
    "save",
    [
        lambda t: "\ufeff" + saved(t, lineterminator="\r\n"),
        lambda t: saved(t, quoting=1),
        lambda t: t.to_csv(),
        lambda t: saved(t, lineterminator="\n").replace("\n", ",,\n"),
        lambda t: saved(t) + ",,,,,,,,\n" * 3,
        lambda t: saved(t.astype({"individual": float, "choice": float}), float_format="%.2E"),
        lambda t: saved(t.assign(choice=t["choice"].map({1: "TRUE", 0: "FALSE"}))),
        lambda t: saved(t.assign(income=t["income"].where(t["mode"] == "air"))),
        lambda t: saved(t.assign(gcost=t["gcost"].map("\xa0{} ".format))),
    ],
)
def test_same_fit(save, travel):
    with recorded():
        assert_allclose(fit(save(travel)).llf, -187.682457, atol=1e-5)


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda t: saved(t, sep=";"), "no column 'choice'.*sep="),
        (lambda t: saved(t, sep="\t"), "no column 'choice'.*sep="),
        (lambda t: "sep=;\n" + saved(t, sep=";"), "no column 'choice'.*skiprows=1"),
        (lambda t: "Travel survey,,,,,,,,\n" + saved(t), "no column 'choice'.*skiprows="),
        (lambda t: saved(t).replace(",", ", "), "no column 'choice'.*' choice'"),
        (lambda t: saved(t.astype({"gcost": float}), decimal=","), "'gcost'.*'70,0'"),
        (lambda t: saved(t.assign(gcost=t["gcost"].map("${}".format))), r"'gcost'.*'\$70'"),
        (
            lambda t: saved(t.assign(income=(t["income"] * 1000).map("{:,}".format))),
            "'income'.*'35,000'",
        ),
        (lambda t: saved(t.assign(wait=t["wait"].astype(object).replace(0, "-"))), "'wait'.*'-'"),
        (lambda t: saved(t.assign(wait=t["wait"].where(t["wait"] > 0))), "'wait' is blank.*'car'"),
        (
            lambda t: saved(t.assign(individual=t["individual"].where(t["mode"] == "air"))),
            "'individual'.*ffill",
        ),
        (lambda t: saved(t.assign(mode=t["mode"].str.upper())), "Did you mean 'CAR'"),
        (lambda t: saved(t) + "Total,,210,1,1,1,1,1,1\n" + saved(t), "'gcost'"),
    ],
)
def test_named_cause(save, message, travel):
    with recorded(), pytest.raises(gl.DataError, match=message):
        fit(save(travel))
