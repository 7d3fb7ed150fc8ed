"""Ids and measurements in the place of the alternatives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.support import build, choose, grid


def test_a_measurement_as_the_response():
    table = grid(100).drop(columns="alt")
    with pytest.raises(gl.DataError, match="'price' has 500 different values"):
        gl.MNLogit.from_formula("price ~ x", table)


@pytest.mark.parametrize(
    ("formula", "ids"),
    [
        ("choice ~ x + price", {"alt": "id"}),
        ("choice ~ x + price", {"alt": "person"}),
        ("choice ~ x + price | 0", {"alt": "person"}),
        ("id ~ x + price", {}),
        ("person ~ x + price", {}),
        ("id ~ x", {"alt": None, "case": None}),
    ],
)
def test_an_id_for_the_alternatives(kind, formula, ids):
    table = grid(600)
    table = choose(table, table["x"]).assign(id=table.index, person=table["case"] + 1000)
    if "case" in ids:
        table = table.drop(columns="case")
    with pytest.raises(gl.DataError, match=ids.get("alt") or formula.split()[0]):
        build(kind, table, formula, **ids)


def test_a_label_on_one_row_may_stand_for_many_choosers():
    table = pd.DataFrame({"case": 0, "alt": np.arange(60), "n": 20 + np.arange(60) ** 2})
    expected = np.log(table["n"][1:] / 20)
    assert_allclose(build("MNLogit", table, "n ~ 1", counts=True).fit().params, expected)
    assert_allclose(
        gl.MNLogit.from_formula("alt ~ 1", table[["alt", "n"]], freq_weights="n").fit().params,
        expected,
    )
