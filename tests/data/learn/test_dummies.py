"""Which dummies a factor gets, and when it has too many."""

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.support import LONG, build, clean_table, grid


@pytest.fixture
def brands():
    table = clean_table()
    brand = np.random.default_rng(0).choice(["ash", "elm", "oak"], len(table))
    table = table.assign(brand=brand, age=table["z"], sex=np.where(table["case"] % 2, "m", "f"))
    return table.assign(elm=1.0 * (brand == "elm"), oak=1.0 * (brand == "oak"))


MAIN = ["brand[T.elm]", "brand[T.oak]"]


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("brand + brand:age", [*MAIN, "brand[T.elm]:age", "brand[T.oak]:age"]),
        ("age:brand + x", ["age:brand[T.elm]", "age:brand[T.oak]", "x"]),
        ("brand + brand:sex", [*MAIN, "brand[T.elm]:sex[T.m]", "brand[T.oak]:sex[T.m]"]),
        ("brand:price", ["brand[ash]:price", "brand[elm]:price", "brand[oak]:price"]),
        ("brand:age:x", ["brand[ash]:age:x", "brand[elm]:age:x", "brand[oak]:age:x"]),
        ("sex:x", ["sex[f]:x", "sex[m]:x"]),
    ],
)
def test_a_level_is_dropped_only_where_all_are_collinear(terms, names, brands):
    assert build("MNLogit", brands, f"choice ~ {terms} | 0").exog_names == names


@pytest.mark.parametrize(
    "shape", ["{0} + {0}:age | 0", "x | 0 | {0}:age", "{0}:sex:bs(age, df=3) | 0", "{0}:sex | 0"]
)
def test_the_fit_is_that_of_dummies_made_by_hand(shape, brands):
    got = build("MNLogit", brands, "choice ~ " + shape.format("brand")).fit()
    expected = build("MNLogit", brands, "choice ~ " + shape.format("(elm + oak)")).fit()
    assert_allclose(got.llf, expected.llf)
    assert_allclose(np.sort(got.params), np.sort(expected.params), atol=1e-6)


def test_a_variable_that_varies_in_one_partition_keeps_every_level(brands):
    for table, width in ((brands, 2), (brands.assign(age=brands["age"].shift(-1)[1500:]), 3)):
        lazy = dd.from_pandas(table.fillna({"age": 1.0}), npartitions=3)
        assert len(build("MNLogit", lazy, "choice ~ brand:age | 0").exog_names) == width


def test_fixing_one_of_a_full_set_keeps_the_set(brands):
    formula = "choice ~ brand + brand:age | 0"
    got = build("MNLogit", brands, formula, fixed={"brand[oak]:age": 0}).fit()
    assert list(got.params.index) == [*MAIN, "brand[ash]:age", "brand[elm]:age"]
    assert_allclose(got.llf, build("MNLogit", brands, formula).fit().llf)


@pytest.mark.parametrize(
    "right",
    ["x + C(id)", "x | C(id)", "x | 1 | C(id)", "x | C(id):z", "x + C(row)", "x | name"],
)
def test_an_id_as_a_factor(right):
    table = grid(2000, list("abcd")).assign(choice=np.tile([1, 0, 0, 0], 2000))
    table = table.assign(id=table["case"], row=table.index, name="n" + table["case"].astype(str))
    with pytest.raises(gl.DataError, match=r"(id\)|row\)|name) takes [28],000 values.*as an id"):
        gl.MNLogit.from_formula(f"choice ~ {right}", table, **LONG)


def test_many_levels_that_repeat_are_no_id():
    table = grid(600, list("ab")).assign(choice=np.tile([1, 0], 600))
    table["g"] = np.random.default_rng(0).permutation(1200) % 250
    assert len(gl.MNLogit.from_formula("choice ~ C(g) | 0", table, **LONG).exog_names) == 249
