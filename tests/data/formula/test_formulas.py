"""The formula language, against patsy's own design matrices."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.support import LONG, build


@pytest.fixture
def rich(table):
    rng = np.random.default_rng(0)
    table["g"] = rng.choice(["p", "q", "r"], len(table)).astype(object)
    table["h"] = rng.integers(1, 4, len(table))
    return table.assign(flag=table["w"] > 0, **{"a|b": rng.random(len(table))})


@pytest.mark.parametrize(
    "terms",
    [
        "g + x",
        "C(h) * g",
        "x:g + flag",
        "C(g, Treatment('q')):price + C(h, Poly)",
        "C(g, Sum, levels=['r', 'p', 'q'])",
        "center(x) + standardize(price, ddof=1) + center(center(w) ** 2)",
        "bs(x, df=5):flag + bs(price, knots=[1.5, 2], degree=2)",
        "cr(x, df=4, constraints='center') + cc(price, df=4, constraints='center')",
        "te(cr(x, df=3), cr(w, df=3), constraints='center')",
        "Q('a|b') + I((g == 'p') | (h > 2)) + np.maximum(x, 0)",
        "(x + price + w) ** 2 - x:w",
    ],
)
def test_columns_and_names_are_patsys(terms, rich):
    design = patsy.dmatrix(terms, rich, return_type="dataframe").drop(columns="Intercept")
    model = gl.MNLogit.from_formula(f"choice ~ {terms} | 0", rich, **LONG)
    assert model.exog_names == list(design.columns)
    params = np.random.default_rng(0).normal(size=design.shape[1])
    some = rich[100:150]
    assert_allclose(
        model.predict(params, some, "utility", "long"), (design @ params)[some.index], atol=1e-10
    )


@pytest.mark.parametrize(
    ("right", "constants", "others"),
    [
        ("x", True, ["x"]),
        ("x - 1", False, ["x"]),
        ("x | 0", False, ["x"]),
        ("1", True, []),
        ("0 + flag | 0", False, ["flag[T.True]"]),
        ("0 + flag | 1", True, ["flag[T.True]"]),
        ("x - 1 | z", False, ["x", "z[b]", "z[c]", "z[d]", "z[e]"]),
        ("0 + x | z", False, ["x", "z[b]", "z[c]", "z[d]", "z[e]"]),
        ("x + 0 | z", False, ["x", "z[b]", "z[c]", "z[d]", "z[e]"]),
        ("-1 + x | z | 1", False, ["x", "z[b]", "z[c]", "z[d]", "z[e]"]),
        ("-1 | z", False, ["z[b]", "z[c]", "z[d]", "z[e]"]),
        ("0 | z", True, ["z[b]", "z[c]", "z[d]", "z[e]"]),
        ("x | 1 | 0", True, ["x"]),
        ("0 | 1 | x - 1", False, ["x[a]", "x[b]", "x[c]", "x[d]", "x[e]"]),
        ("0 | z - 1", False, ["z[b]", "z[c]", "z[d]", "z[e]"]),
        ("0 | 0 | x", False, ["x[a]", "x[b]", "x[c]", "x[d]", "x[e]"]),
    ],
)
def test_constants(right, constants, others, rich):
    expected = [f"Intercept[{k}]" for k in "bcde"] * constants + others
    assert build("MNLogit", rich, f"choice ~ {right}").exog_names == expected


def test_the_callers_names_are_seen_and_kept(table):
    def bend(values):
        return np.abs(values) ** 0.5

    cut, extra = [2.0], table["w"] * 2  # noqa: F841
    fit = gl.MNLogit.from_formula(
        "choice ~ bend(x) + I(price > cut[0]) + extra", table, **LONG
    ).fit()
    cut[0] = 99.0
    by_hand = table.assign(b=bend(table["x"]), dear=table["price"] > 2, extra=table["w"] * 2)
    assert_allclose(
        fit.predict(by_hand), build("MNLogit", by_hand, "choice ~ b + dear + extra").fit().predict()
    )
    with pytest.raises(gl.DataError, match="no column 'extra'"):
        fit.predict(table)
    with pytest.raises(gl.DataError, match="refers to the table"):
        gl.MNLogit.from_formula("choice ~ table.x", table, **LONG)


def test_columns_may_share_a_name_with_patsys_functions(rich):
    renamed = rich.rename(columns={"x": "C", "price": "I"})
    got = build("MNLogit", renamed, "choice ~ C + I(I * 2) + C(h)").fit()
    assert_allclose(got.llf, build("MNLogit", rich, "choice ~ x + price + C(h)").fit().llf)


def test_a_name_with_a_dot_points_to_q(table):
    with pytest.raises(gl.DataError, match=r"Q\('price.us'\)"):
        build("MNLogit", table.assign(**{"price.us": 1}), "choice ~ np.log(price.us)")


def test_digits_as_text_stay_labels_where_the_formula_says_so(rich):
    expected = build("MNLogit", rich, "choice ~ I(h == 2) + C(h):x").fit()
    rich["h"] = rich["h"].astype(str)
    assert_allclose(build("MNLogit", rich, "choice ~ I(h == '2') + C(h):x").fit().llf, expected.llf)
    assert "read as numbers" in str(build("MNLogit", rich, "choice ~ h").fit().summary())


def test_a_users_stateful_transform(table):
    class Capped:
        def memorize_chunk(self, x):
            self.cap = np.median(x)

        def memorize_finish(self):
            pass

        def transform(self, x):
            return np.minimum(x, self.cap)

    names = {"capped": patsy.stateful_transform(Capped)}
    fit = gl.MNLogit.from_formula("choice ~ capped(x) | 0", table, **LONG, eval_env=names).fit()
    expected = fit.params.iloc[0] * np.minimum(table["x"][:5], table["x"].median())
    assert_allclose(fit.predict(table[:5], "utility", "long"), expected)


@pytest.mark.parametrize(
    ("term", "fitted", "new"),
    [
        (
            "I(k >= 'mid')",
            pd.Categorical(["low", "mid", "high"], ["low", "mid", "high"], True),
            ["mid", "high"],
        ),
        ("k.isin([1])", [0, 1, 2], ["1", "2"]),
        ("k", ["many", "1", "two"], ["1", "two"]),
        ("k", [0, 1, 2], pd.Categorical([1, 2])),
    ],
)
def test_a_term_means_the_same_whatever_the_new_tables_dtype(term, fitted, new, table):
    codes = np.random.default_rng(0).integers(3, size=len(table))
    codes[:2] = [1, 2]
    fit = build(
        "MNLogit", table.assign(k=pd.Series(fitted).take(codes).array), f"choice ~ {term}"
    ).fit()
    got = fit.predict(table[:2].assign(k=new), "utility", "long")
    assert_allclose(got, fit.predict(which="utility", layout="long")[:2])
