"""Groups of `scale_by=` whose choices are certain, or no better than chance."""

from functools import cache

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import build, grid, recorded

B, C = "scale[C(g)[T.b]]", "scale[C(g)[T.c]]"


@cache
def groups(certain="", contrary=""):
    """Three groups. Some always take the highest x, and some lean to the lowest."""
    table = grid(150, seed=5)
    g = np.array(list("abc"))[table["case"] % 3]
    noise = np.random.default_rng(0).gumbel(size=len(table)) * ~np.isin(g, list(certain))
    u = table["x"] * np.where(np.isin(g, list(contrary)), -0.3, 1.0) + noise
    return table.assign(g=g, choice=1 * (u == u.groupby(table["case"]).transform("max")))


def separated(table, formula="choice ~ x | 0", kind="MNLogit", scale_by="C(g)", **options):
    """The fit, and the parameters that its one warning of separation names."""
    with recorded() as caught:
        fit = build(kind, table, formula, scale_by=scale_by, **options).fit(restarts=0)
    (text,) = [str(w.message) for w in caught if "Separation" in str(w.message)]
    named = [name for name in fit.params.index if repr(name) in text]
    assert not fit.converged
    assert fit.bse[named].isna().all()
    return fit, named


@pytest.mark.parametrize(
    ("certain", "contrary", "expected"),
    [("a", "", ["x", B, C]), ("", "a", ["x", B, C]), ("bc", "", [B, C]), ("", "b", [B])],
)
def test_whichever_group_it_is(certain, contrary, expected):
    assert separated(groups(certain, contrary))[1] == expected


def test_under_a_coding_with_no_reference_group():
    fit, named = separated(groups("c"), scale_by="C(g, Sum)")
    assert named == list(fit.params.index)


def test_a_group_of_two_cases():
    table = groups("a").query("g != 'a' or case < 6")
    assert separated(table, scale_by="I(g == 'a')")[1] == ["scale[I(g == 'a')[T.True]]"]


def test_the_other_errors_are_those_without_the_group():
    table = groups("a")
    fit, named = separated(table, kind="NestedLogit")
    with recorded():
        rest = build("NestedLogit", table.query("g != 'a'"), "choice ~ x | 0", scale_by="C(g)")
        rest = rest.fit(restarts=0)
    assert named == ["x", B, C]
    assert_allclose(fit.bse.iloc[3:], rest.bse.iloc[2:], rtol=1e-3)


def test_with_a_free_scale_it_is_the_scale_that_diverges():
    assert separated(groups("a"), "choice ~ I(-x) | 0", numeraire="I(-x)")[1] == [B, C, "sigma"]


def test_a_coefficient_near_zero_beside_an_offset_keeps_its_error():
    table = groups("b")
    slope = build("MNLogit", table.query("g == 'a'"), "choice ~ x | 0").fit()
    fit, named = separated(table.assign(o=(slope.params["x"] - 1e-3) * table["x"]), offset="o")
    assert named == [B]
    assert_allclose(fit.bse["x"], slope.bse["x"], rtol=1e-4)


def test_a_bound_leaves_a_maximum():
    with recorded() as caught:
        model = build("MNLogit", groups("a"), "choice ~ x | 0", scale_by="C(g)")
        assert model.fit(bounds={"x": (0, 20)}).converged
    assert [str(w.message)[:17] for w in caught] == ["x is on its bound"]


@pytest.mark.slow
def test_with_random_coefficients_and_with_dask():
    mixed = {"kind": "MixedLogit", "random": {"x": "lognormal"}, "draws": 8}
    assert separated(groups("a"), **mixed)[1] == ["meanlog[x]", B, C]
    assert len(separated(dd.from_pandas(groups("c"), 2), scale_by="C(g, Sum)")[1]) == 3
