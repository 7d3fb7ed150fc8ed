"""Each faster way of reading a table gives what the general way does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gevlogit as gl
from gevlogit.data._formula._parse import Resolver, parse
from gevlogit.data._ids import code_cases, number_copies, repeated_labels
from gevlogit.data._labels import encode
from gevlogit.data._response import Choices
from tests.support import LONG, choose, grid


def test_ids_that_are_sorted_already():
    ids = pd.Series([3, 3, 7, 7, 7, 20], name="case")
    codes, cases = code_cases(ids)
    backwards, same_cases = code_cases(ids[::-1])
    assert_array_equal(codes, backwards[::-1])
    pd.testing.assert_index_equal(cases, same_cases)


@pytest.mark.parametrize("n_labels", [3, 1000], ids=["grid", "sort"])
def test_copies_among_few_labels_and_many(n_labels):
    case = np.array([0, 1, 0, 1, 0])
    assert number_copies(case, np.array([0, 0, 1, 2, 2]), 2, n_labels) is None
    copies = number_copies(case, np.array([2, 0, 2, 1, 2]), 2, n_labels)
    assert_array_equal(copies, [0, 0, 1, 0, 2])


@pytest.mark.parametrize("number", [1, 2], ids=["attributes", "chooser"])
def test_numeric_terms_are_coded_as_patsy_would(number):
    resolver = Resolver(list("yabc"), {}, None, alt="alt")
    part = parse("y ~ b:a + a + np.log(c) | a + b:c", resolver, long=True)[number]
    part.choose_coding({}, number == 2, [])
    assert part.columns == part._ask_patsy({}, number == 2, [[] for _ in part.terms])


def test_choices_of_some_cases_with_and_without_counts():
    cases, slots = np.array([2, 0, 2]), np.array([4, 1, 3])
    single = Choices(np.arange(3), slots).take(cases)
    counted = Choices(np.arange(3), slots, np.ones(3)).take(cases)
    assert_array_equal([single.case, single.slot], [counted.case, counted.slot])
    assert_array_equal(single.slot, [3, 4, 3])


@pytest.mark.parametrize("dtype", ["int8", "int64"])
@pytest.mark.parametrize("labels", [[5, 0, 3], [5, -1, 3], [127, 2]])
def test_small_integers_are_coded_as_other_labels_are(labels, dtype):
    values = pd.Series(np.resize(labels, 3000), dtype=dtype)
    codes, in_use = encode(values)
    same_codes, same_labels = encode(values.astype(object))
    assert_array_equal(codes, same_codes)
    assert in_use == same_labels == sorted(labels)


@pytest.mark.parametrize(
    ("case", "label", "expected"),
    [
        ([0, 0, 1, 1], [1, 0, 1, 0], [1, 0]),
        ([0, 0], [1, 0], [1, 0]),
        ([0, 0, 1, 1], [1, 0, 0, 1], None),
        ([0, 0, 1, 1], [1, 1, 1, 1], None),
        ([0, 1, 1, 0], [1, 0, 1, 0], None),
        ([1, 1, 0, 0], [1, 0, 1, 0], None),
        ([0, 0, 0, 1], [1, 0, 1, 0], None),
        ([0, 0, 1], [1, 0, 1], None),
    ],
)
def test_which_rows_are_balanced(case, label, expected):
    labels = repeated_labels(np.array(case), np.array(label), max(case) + 1)
    assert (labels if labels is None else labels.tolist()) == expected


@pytest.mark.parametrize("labels", [[0, 1, 2, 3], [2, 0, 3, 1]])
@pytest.mark.parametrize("nests", [{"n": [0, 3]}, "nest"], ids=["listed", "by row"])
def test_a_balanced_table_and_the_same_rows_shuffled(labels, nests):
    table = grid(80, labels)
    table = choose(table, table["x"]).assign(nest=lambda t: (t["alt"] + t["case"] % 3) % 4 // 2)
    balanced, shuffled = (
        gl.NestedLogit.from_formula("choice ~ x + price", rows, **LONG, nests=nests)
        for rows in (table, table.sample(frac=1, random_state=0))
    )
    params = np.linspace(0.3, 0.9, len(balanced.exog_names))
    assert_allclose(balanced.score(params), shuffled.score(params))


@pytest.mark.parametrize(("n_cases", "n_in_pilot"), [(700, None), (900, 200), (4000, 250)])
def test_a_pilot_takes_parts_of_large_blocks_and_leaves_the_fit_alone(n_cases, n_in_pilot, switch):
    table = grid(n_cases, [0, 1, 2])
    table = choose(table, table["x"])
    expected = gl.MNLogit.from_formula("choice ~ x + price", table, **LONG).fit()
    switch(pilot_cases=200, block_cells=3 * 8 * 320)
    model = gl.MNLogit.from_formula("choice ~ x + price", table, **LONG)
    pilot = model._model.problem.source.pilot()
    size = pilot and sum(len(block.cases) for block in pilot.blocks)
    assert size == n_in_pilot
    assert_allclose(model.fit().params, expected.params, atol=1e-9)
