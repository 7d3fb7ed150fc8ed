"""Expressions mean what they mean to patsy, and integers never overflow."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.support import LONG, clean_table

BIG = 2**60


def rich():
    table, rng = clean_table()[:300].copy(), np.random.default_rng(0)
    return table.assign(
        educ=rng.integers(0, 5, 300),
        pay=rng.integers(20_000, 90_000, 300),
        big=BIG + rng.integers(0, 4, 300),
        g=pd.Series(rng.choice(["p", "q", "r"], 300), dtype=object),
        digit=pd.Series(rng.choice(["1", "2", "3"], 300), dtype=object),
        **{"a b": rng.random(300)},
    )


def is_third(values):
    return values.astype(str) == "3"


def log_fifth(values):
    return np.log(values**5)


NAMES = {
    "np": np,
    "pd": pd,
    "years": np.array([0.0, 6, 9, 12, 16]),
    "long": np.arange(300.0) ** 0.5,
    "name": "a b",
    "names": ["x", "w"],
    "two": "2",
    "BIG": BIG,
    "is_third": is_third,
    "log_fifth": log_fifth,
    "M": np.random.default_rng(1).normal(size=(300, 3)),
    "one": np.random.default_rng(2).normal(size=(300, 1)),
    "Z": pd.DataFrame(np.random.default_rng(3).normal(size=(300, 2)), columns=["u", "v"]),
    "kind": pd.Categorical(np.random.default_rng(4).choice(["lo", "hi"], 300), ["lo", "hi"]),
}


def assert_design(terms, table, design, new=None):
    model = gl.MNLogit.from_formula(f"choice ~ {terms} | 0", table, **LONG, eval_env=NAMES)
    params = np.random.default_rng(0).normal(size=design.shape[1]) / np.abs(design).max().to_numpy()
    got = model.predict(params, new, "utility", "long")
    assert_allclose(got, (design @ params)[got.index], atol=1e-10)
    return model


def patsys(terms, table):
    env = patsy.EvalEnvironment([NAMES])
    return patsy.dmatrix(terms, table, env, return_type="dataframe").drop(columns="Intercept")


INTEGERS = [
    "I(educ.astype(str) == '3') + is_third(educ):x",
    "educ.astype(str)",
    "I((educ + 1).astype(str) == '3') + I(np.maximum(educ, 2).astype(str) == '4')",
    "years[educ] + long[educ * 2]",
    "years[np.minimum(educ + 1, 4)] + np.take(years, educ)",
    "I(educ // 2) + I(educ & 1) + I(pay.values >> 3) + I(pay % 7) + I(~pay ^ 5)",
    "educ.map({0: 1, 1: 5, 2: 2, 3: 9, 4: 0}) + educ.apply(years.item)",
    "C(educ // 2) + educ.map('{:02d}'.format).str.endswith('1')",
    "I(big == BIG + 1) + I(big % 2) + big.isin([BIG + 2])",
    "I(big - BIG) + I(np.mod(big, 2))",
    "C(big)",
]


@pytest.mark.parametrize(
    "terms",
    [
        *INTEGERS,
        "Q(name) + Q(names[0]) + np.log(Q('a' + ' b')) + Q(name='w')",
        "bs(x=x, df=4) + center(x=price) + standardize(x=w, ddof=1)",
        "cr(x=x, df=3, constraints='center') + bs(w, 4, None, 2) + scale(pay)",
        "bs(x, df=6, degree=2) + cr(w, knots=[0.5, 0], constraints='center')",
        "cc(x, df=4, constraints=np.ones((1, 5)), lower_bound=-2, upper_bound=2)",
        "bs(w, knots=[1, 0]) + bs(x, df=4, include_intercept=True):price",
        "C(data=g, contrast=Sum) + C(C(educ, Helmert))",
        "C(g, levels=sorted(set(g), reverse=True)) + C(digit, Treatment(digit.max()))",
        "C(g, levels=list('rqp')) + C(educ, [[0], [1], [1], [2], [5]])",
        "I(digit == two) + np.isin(digit, ['1']) + I(digit.astype(str) == '3'):x",
        "np.where(x > 0, '1', '2') + g.apply(str.upper)",
        "np.column_stack([x, w]) + np.c_[price, educ]",
        "pd.get_dummies(g, drop_first=True, dtype=float)",
        "pd.cut(x, [-9, 0, 1, 9]) + I(list(w)) + price.values",
    ],
)
def test_terms_are_patsys(terms):
    table = rich()
    design = patsys(terms, table)
    new = None if "get_dummies" in terms else table[100:110]
    assert assert_design(terms, table, design, new).exog_names == list(design.columns)


@pytest.mark.parametrize(
    "terms",
    [
        "M + x",
        "Z + one",
        "M:g",
        "center(M) + np.exp(Z)",
        "M[:, 0] + M[:, 1:] + Z.u + Z['v']",
        "I(M @ np.array([1, 2, 3])) + Z.sum(axis=1) + Z[['v']]",
        "x + kind",
    ],
)
def test_the_callers_matrices_are_patsys(terms):
    design = patsys(terms, rich())
    assert assert_design(terms, rich(), design).exog_names == list(design.columns)


def test_a_matrix_follows_dropped_cases_and_new_data():
    table, matrix = rich(), NAMES["M"].copy()
    matrix[7, 1] = np.nan
    with pytest.warns(UserWarning, match=r"1 case was dropped.*M\[1\]"):
        fit = gl.MNLogit.from_formula("choice ~ M | 0", table, **LONG, eval_env={"M": matrix}).fit()
    with pytest.raises(gl.DataError, match="dict of columns that holds M"):
        fit.predict(table[:5])
    got = pickle.loads(pickle.dumps(fit)).predict({**table[:5], "M": matrix[:5]}, "utility", "long")
    assert_allclose(got, matrix[:5] @ fit.params)
    assert_design("M", {**table, "M": NAMES["M"] * 2}, patsys("M", table) * 2)


@pytest.mark.parametrize("dtype", ["Int64", "uint64", "int64[pyarrow]", object])
def test_every_integer_dtype(dtype):
    terms, table = " + ".join([INTEGERS[2], INTEGERS[9], "years[educ]"]), rich()
    if "pyarrow" in str(dtype):
        pytest.importorskip("pyarrow")
    other = table.astype({"educ": dtype, "big": dtype})
    assert_design(terms, other, patsys(terms, table))
    assert_design(terms, other, patsys(terms, table), table.astype({"educ": float}))


@pytest.mark.parametrize(
    "term",
    [
        "I(pay**5)",
        "I(pay * pay * pay * pay * pay)",
        "np.log(np.power(pay, 5))",
        "np.square(np.square(pay) * pay)",
        "pay.pow(5)",
        "np.prod([pay] * 5, axis=0)",
        "I(pay.values**5)",
        "I(np.where(x > 0, pay, 1) ** 5)",
        "log_fifth(pay)",
        "np.log(pay.apply(pow, args=(5,)))",
        "I(pay**-1)",
        "I(10**-educ)",
        "np.reciprocal(pay)",
        "np.piecewise(educ.values, [educ.values > 1], [0.5, 2])",
        "center(pay**5)",
        "I(pay.to_frame() ** 5)",
        "I(big * 16 * x)",
    ],
)
def test_integers_do_not_overflow(term):
    table = rich()
    floats = table.astype({"pay": float, "educ": float, "big": float})
    assert_design(term, table.astype({"pay": "int32", "educ": "uint8"}), patsys(term, floats))


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(st.integers(2, 2**62), st.integers(1, 4), st.integers(0, 2**62))
def test_products_are_pythons(top, power, shift):
    table = rich().assign(k=np.random.default_rng(0).integers(0, top, 300))
    exact = pd.DataFrame({"k": [float(k**power + shift * k) for k in table["k"].tolist()]})
    assert_design(f"I(k ** {power} + {shift} * k)", table, exact)


def test_effects_move_an_integer_by_fractions():
    table = rich()
    formula = "choice ~ I(educ**2) + np.log(pay) + I({}):x | 0"
    got = gl.MNLogit.from_formula(formula.format("educ.astype(str) == '3'"), table, **LONG).fit()
    floats = table.astype({"educ": float, "pay": float})
    expected = gl.MNLogit.from_formula(formula.format("educ == 3"), floats, **LONG).fit()
    for at in ("overall", "mean"):
        with pytest.warns(UserWarning, match="jumps as 'educ' moves"):
            effects = [fit.get_margeff(at).margeff for fit in (got, expected)]
        assert_allclose(*effects, rtol=1e-6)
        assert np.isnan(effects[0]).any(axis=1).tolist() == [True] * 5 + [False] * 15


def test_a_look_up_has_no_slope():
    fit = gl.MNLogit.from_formula("choice ~ years[educ] | 0", rich(), **LONG, eval_env=NAMES).fit()
    with pytest.raises(gl.DataError, match="'educ' is not a whole number"):
        fit.get_margeff()


def test_a_factor_saved_before_integers_were_kept_still_sees_floats():
    from gevlogit.data._formula._factor import Factor

    state = {"name": "f", "source": "_c0.astype(str) == '3.0'", "columns": [("k", False)]}
    factor = Factor.from_state({**state, "names": {"str": {"standard": True}}, "transforms": []})
    assert factor.evaluate(lambda _: pd.Series([3, 4]), 2).tolist() == [True, False]
