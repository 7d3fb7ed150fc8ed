"""A regression's formula on a flat table means what it does to patsy."""

from functools import partial

import numpy as np
import pandas as pd
import patsy
from numpy.testing import assert_allclose

from gevlogit.data._formula._parse import Resolver
from gevlogit.data._regression import complete_rows, design_matrix, learn_part, parse_regression
from gevlogit.data._table import get_column

TABLE = pd.DataFrame(
    {
        "y": [1.0, 2, 3, 4, 5, 6],
        "x": [0.5, np.nan, 2, 3, 7, 4],
        "z": [1.0, 2, np.nan, 4, 5, 9],
        "g": list("abcabc"),
    }
)


def test_a_blank_loses_its_row_unless_the_term_fills_it_in():
    left, part = parse_regression("y ~ x.fillna(0) + z", Resolver(list(TABLE), {}, None))
    rows, columns = complete_rows([left, *part.factors], TABLE)
    assert (rows.tolist(), columns) == ([0, 1, 3, 4, 5], ["z"])
    rows, columns = complete_rows([left, *part.factors], TABLE, blanks_by_term=False)
    assert (rows.tolist(), columns) == ([0, 3, 4, 5], ["x", "z"])


def test_frequencies_give_the_design_of_the_expanded_table():
    table, frequencies, terms = TABLE.dropna(), np.array([1, 3, 1, 2]), "g + standardize(x)"
    resolver = Resolver(list(table), {}, None)
    part = parse_regression(f"y ~ {terms}", resolver)[1]
    learn_part(part, table, resolver.coding, frequencies.astype(float))
    design = design_matrix(part, partial(get_column, table), table.index)
    expected = patsy.dmatrix(terms, table.loc[table.index.repeat(frequencies)])
    assert [column.name for column in part.columns] == expected.design_info.column_names
    assert_allclose(design.repeat(frequencies, axis=0), expected)
