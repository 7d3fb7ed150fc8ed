"""With every scale and weight given, only a tree of nests is sure to have one maximum."""

from functools import cache

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import gevlogit as gl
from tests.support import LONG, built, choose, grid, recorded

LABELS = list("abcd")
SIGMA = 0.03
#: The same overlapping nests, as a window that slides and as allocations.
WINDOWS = [[0], [0, 1], [1, 2], [2, 3], [3]]
OVERLAPPING = {
    "OGEV": {"order": LABELS},
    "CrossNestedLogit": {
        "nests": {f"n{k}": {LABELS[j]: 0.5 for j in own} for k, own in enumerate(WINDOWS)},
        "sigma": "common",
    },
}


def table():
    """A sample in which the search from the default start ends at a lower maximum."""
    data, shocks = grid(60, LABELS, seed=6), gl.shocks.OrderedGEV(4, [0.5, 0.5], 0.2)
    return choose(data, data["x"] - data["price"], shocks, seed=6)


def model_of(kind, data, **options):
    return built(kind, "choice ~ x + price | 0", data, {**LONG, **options})


def loglike_by_hand(slopes, data):
    """Every weight is a half, and so cancels."""
    u = (data[["x", "price"]].to_numpy() @ slopes).reshape(-1, 4) / SIGMA
    inside = np.array([[j in own for j in range(4)] for own in WINDOWS])
    within = np.where(inside, u[:, None], -np.inf)
    sums = special.logsumexp(within, axis=2, keepdims=True)
    logs = special.logsumexp(within - sums + special.log_softmax(SIGMA * sums, axis=1), axis=1)
    return logs.ravel()[data["choice"] == 1].sum()


@cache
def highest_on_a_grid():
    data = table()
    slopes, lowest, *_ = optimize.brute(
        lambda slopes: -loglike_by_hand(slopes, data), [(0, 2), (-2, 0)], Ns=25, full_output=True
    )
    return slopes, -lowest


@pytest.mark.parametrize("kind", OVERLAPPING)
def test_the_highest_maximum_is_found_where_nests_overlap(kind):
    slopes, llf = highest_on_a_grid()
    model = model_of(kind, table(), **OVERLAPPING[kind], fixed={"sigma": SIGMA})
    fit = model.fit()
    assert_allclose(fit.llf, llf, atol=1e-6)
    assert_allclose(fit.params, slopes, atol=1e-3)
    assert model.fit(restarts=0).llf < llf - 0.5


@pytest.mark.parametrize(
    ("form", "options", "times"),
    [
        (lambda t: t.assign(x=1e4 * t["x"] + 1e6, price=t["price"] / 1e3), {}, 1),
        (lambda t: t.assign(n=3), {"freq_weights": "n"}, 3),
        (lambda t: dd.from_pandas(t, 1), {}, 1),
    ],
    ids=["units", "frequencies", "dask"],
)
def test_the_highest_maximum_is_found_however_the_table_comes(form, options, times):
    model = model_of("OGEV", form(table()), order=LABELS, fixed={"sigma": SIGMA}, **options)
    fit = model.fit()
    assert_allclose(fit.llf / times, highest_on_a_grid()[1], atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "options", "restarts"),
    [
        ("MNLogit", {}, 0),
        ("MNLogit", {"numeraire": "price"}, 0),
        ("NestedLogit", {"fixed": {"sigma[low]": 0.5}}, 0),
        ("NestedLogit", {"fixed": {"sigma[low]": 3}}, 4),
        ("NestedLogit", {"fixed": {"sigma[low]": 0.2}, "numeraire": "price"}, 4),
        ("OGEV", {"fixed": {"sigma": 0.5}, "constraints": "x + price = 0"}, 4),
        ("OGEV", {"fixed": {"sigma": 0.5, "x": 1}, "numeraire": "price"}, 4),
        ("OGEV", {"fixed": {"sigma": 0.5, "x": 1, "price": -1}}, 4),
    ],
)
def test_restarts_are_skipped_only_where_the_likelihood_is_concave(kind, options, restarts):
    nests = {"NestedLogit": {"nests": {"low": ["a", "b"]}}, "OGEV": {"order": LABELS}}
    model = model_of(kind, table(), **nests.get(kind, {}), **options)
    with recorded():
        once, fit = model.fit(restarts=0), model.fit(restarts=4)
    assert fit.mle_settings["restarts"] == restarts
    assert_allclose(fit.llf, once.llf)
