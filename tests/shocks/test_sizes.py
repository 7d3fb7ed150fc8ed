"""One case, a few and many give the same numbers, and what cannot fit in memory is refused."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gevlogit as gl
from gevlogit.shocks import CustomGEV, Gumbel, Independent, NestedGEV, OrderedGEV
from gevlogit.shocks._base import formulas_of
from gevlogit.shocks._nest_pass import NestPass
from tests.shocks.families import GEV


def awkward_utilities(n_cases):
    """Utilities of four alternatives, near and far apart, of which the last three may be absent."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=(n_cases, 4)) * rng.choice([1, 30, 1e4], (n_cases, 1))
    u[:, 1:][rng.random((n_cases, 3)) < 0.3] = -np.inf
    return rng.permuted(u, axis=1)


@pytest.mark.parametrize("name", GEV)
@pytest.mark.parametrize("method", ["surplus", "probabilities", "log_probabilities", "jacobian"])
def test_one_case_a_few_and_many_agree(name, method):
    compute, u = getattr(GEV[name], method), awkward_utilities(300)
    many = compute(u)[:20]
    assert_allclose(compute(u[:20]), many, rtol=1e-12, atol=1e-15)
    assert_allclose([compute(row) for row in u[:20]], many, rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("name", GEV)
@pytest.mark.parametrize("leading", [(), (1,), (1, 1), (2,)])
def test_shapes_and_a_case_with_nothing_on_offer(name, leading):
    formulas, u = formulas_of(GEV[name], 4), np.full((*leading, 4), -np.inf)
    assert_allclose(formulas.surplus(u), np.full(leading, -np.inf), strict=True)
    assert_allclose(formulas.probabilities(u), np.zeros(u.shape), strict=True)


@pytest.mark.parametrize("name", GEV)
def test_the_jacobian_of_the_logarithms_is_their_slope(name):
    shocks, u = GEV[name], np.random.default_rng(0).normal(size=(3, 4))
    up, down = (shocks.log_probabilities(u[:, None] + h * np.eye(4)) for h in (1e-6, -1e-6))
    nest_pass = NestPass(formulas_of(shocks, 4).parameters, u.T.copy())
    assert_allclose(nest_pass.log_jacobian().T, (up - down) / 2e-6, atol=1e-7)


CALLS = {
    "jacobian": lambda shocks, u: shocks.jacobian(u),
    "log_probabilities": lambda shocks, u: shocks.log_probabilities(u),
    "surplus_derivatives": lambda shocks, u: shocks.surplus_derivatives(u, 1.0),
    "selection": lambda shocks, u: shocks.selection(u),
    "conditional_means": lambda shocks, u: shocks.conditional_means(u, 0),
    "winning_shock": lambda shocks, u: shocks.winning_shock(u),
    "invert": lambda shocks, u: shocks.invert(u),
    "cdf": lambda shocks, u: shocks.cdf(u),
    "a law": lambda shocks, u: shocks.max_utility(u[:1000]).cdf(np.zeros((1000, 1))),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    "shocks",
    [GEV["ordered"], Independent(stats.norm()), CustomGEV(lambda y: y.sum(axis=-1), 4)],
    ids=["ordered", "independent", "custom"],
)
def test_what_cannot_fit_is_refused_before_the_work(shocks, call, switch):
    switch(memory_limit=lambda: 2_000_000)
    u = np.full((50_000, 4), 0.25)
    tracemalloc.start()
    try:
        with pytest.raises(gl.DataError, match=r"over the limit.*Pass fewer cases"):
            CALLS[call](shocks, u)
        assert tracemalloc.get_traced_memory()[1] < u.nbytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("shocks", [Gumbel(), NestedGEV([[0, 2], [1, 3]], 0.5)], ids=repr)
@pytest.mark.parametrize("call", ["log_probabilities", "surplus_derivatives", "invert", "cdf"])
def test_just_below_the_limit_the_work_fits_in_memory(shocks, call, switch):
    u = np.full((40_000, 4), 0.25)
    switch(usable_memory=lambda: 8 * u.nbytes)
    tracemalloc.start()
    try:
        CALLS[call](shocks, u)
        assert tracemalloc.get_traced_memory()[1] < 8 * u.nbytes
    finally:
        tracemalloc.stop()


def test_too_many_alternatives_for_one_case_are_refused(switch):
    switch(memory_limit=lambda: 2_000_000, entries_at_once=10_000)
    with pytest.raises(gl.DataError, match="Use fewer alternatives"):
        Independent(stats.norm()).probabilities(3.0 * np.arange(60))
    with pytest.raises(gl.DataError, match="Use fewer alternatives"):
        OrderedGEV(300, [0.5, 0.5], 0.5).mean()
