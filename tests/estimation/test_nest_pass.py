"""The likelihood's pass over the nests, with and without a maximum subtracted in each nest."""

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gevlogit as gl
from gevlogit.shocks._nest_graph import NestGraph, NestMembers, NestParameters
from gevlogit.shocks._nest_pass import NestPass
from tests.estimation.test_derivatives import (
    FORMULAS,
    check_derivatives,
    random_options,
    random_params,
    random_table,
)
from tests.support import LONG, choose, differences, grid
from tests.switches import switched


def assert_same_both_ways(model, params):
    """Compare the value, score and Hessian with those that always subtract the maximum."""
    methods = model.loglike, model.score, model.hessian
    with switched(safe_range=1.0):
        careful = [method(params) for method in methods]
    for method, expected in zip(methods, careful, strict=True):
        assert np.isfinite(expected).all()
        error = 1e-10 * max(np.abs(expected).max(), 1)
        assert_allclose(method(params), expected, rtol=0, atol=error)


@pytest.mark.parametrize("kind", ["MNLogit", "NestedLogit", "OGEV", "CrossNestedLogit"])
@given(seed=st.integers(0, 2**31))
@settings(max_examples=12)
def test_both_ways_agree(kind, seed):
    rng = np.random.default_rng(seed)
    options = random_options(rng, kind)
    options |= [{}, {"scale": 1.7}, {"numeraire": "price"}, {"scale_by": "z"}][rng.integers(4)]
    table = random_table(rng, counts=False)
    try:
        model = getattr(gl, kind).from_formula(
            FORMULAS[rng.integers(3)], table, **LONG, sample_weights="weight", **options
        )
    except gl.IdentificationError:
        reject()
    params = random_params(rng, model)
    slopes = [name in ("x", "price") for name in model.exog_names]
    assert_same_both_ways(model, np.where(slopes, rng.choice([1, 1, 30, 700]), 1) * params)


@pytest.mark.parametrize(
    ("kind", "options", "nesting"),
    [
        ("MNLogit", {}, []),
        ("NestedLogit", {"nests": {"n": ["a", "b"]}}, [0.5]),
        ("OGEV", {"order": list("abcde"), "window_weights": "free"}, [0.5, 0.3]),
        ("OGEV", {"order": list("abcde"), "window_weights": "free"}, [0.5, 0.0]),
    ],
)
@pytest.mark.parametrize("slope", [1.0, 700.0])
def test_they_agree_within_the_range_of_exponentials_and_beyond(kind, options, nesting, slope):
    table = random_table(np.random.default_rng(0), counts=False)
    model = getattr(gl, kind).from_formula("choice ~ x | 0", table, **LONG, **options)
    assert_same_both_ways(model, [slope, *nesting])


@pytest.mark.parametrize("sigma", [0.03, 0.5, 1.0, 3.0])
@pytest.mark.parametrize("weight", [0.0, 1e-4, 1 - 1e-4])
def test_they_agree_near_the_limits(sigma, weight):
    # Nearer still, terms in 1 / weight cancel, and the rounding of both exceeds the tolerance.
    table = random_table(np.random.default_rng(0), counts=False)
    options = {**LONG, "order": list("abcde"), "window_weights": "free"}
    model = gl.OGEV.from_formula("choice ~ x | 0", table, **options)
    assert_same_both_ways(model, [0.7, sigma, weight])


def test_a_nest_whose_exponentials_underflow_is_not_taken_for_empty():
    nests = [NestMembers(np.array([0, 1])), NestMembers(np.array([2]), (0,))]
    parameters = NestParameters(NestGraph(3, nests), np.array([0.01, 1.0]), np.zeros(4))
    u = np.array([[-10.0, -np.inf], [-10.0, -np.inf], [0.0, 0.0]])
    with np.errstate(all="ignore"):
        values = NestPass(parameters, u, from_best=False).inclusive_values[0]
    assert_allclose(values, [-10 + 0.01 * np.log(2), -np.inf], rtol=1e-14)


@pytest.mark.parametrize("first", [1e-320, -2.0])
def test_the_hessian_is_linear_in_a_weight_that_is_tiny_or_negative(first):
    """A selection model's joint likelihood weights each case by a slope, which can underflow."""
    table = random_table(np.random.default_rng(0), counts=False)
    model = gl.OGEV.from_formula("choice ~ x | 0", table, **LONG, order=list("abcde"))
    problem = model._model.problem
    (block,), full = problem.source.blocks, problem.parameters.full(np.array([1, 0.5]))
    evaluation = problem.likelihood.at(full, problem.coordinates.wanted)

    def hessian(weight):
        weights = np.where(np.arange(len(block.cases)) < 5, weight, 1.0)
        return evaluation.sums(2, block, weights).hessian

    assert_allclose(hessian(first), hessian(0.0) + first * (hessian(1.0) - hessian(0.0)))


@pytest.mark.parametrize("window", [1, 2])
@pytest.mark.parametrize(
    "options", [{}, {"scale": 1.7}, {"numeraire": "price"}, {"scale_by": "z"}], ids=str
)
@pytest.mark.parametrize("weights", [{}, {"window_weights": "free"}], ids=str)
def test_the_hessian_of_overlapping_nests_is_the_slope_of_the_score(window, options, weights):
    rng = np.random.default_rng(window)
    table = random_table(rng, counts=False)
    options = {**LONG, **options, **weights, "window": window, "sample_weights": "weight"}
    model = gl.OGEV.from_formula("choice ~ x + price | z", table, order=list("abcde"), **options)
    params = random_params(rng, model)
    assert_same_both_ways(model, params)
    hessian = np.asarray(model.hessian(params))
    assert_allclose(hessian, differences(model.score, params), atol=1e-6 * np.abs(hessian).max())


def test_a_path_of_weight_zero_among_three_leaves_the_others_their_digits():
    table = random_table(np.random.default_rng(0), counts=False)
    options = {**LONG, "order": list("abcde"), "window": 2}
    for weights in ([0.0, 0.4, 0.6], [0.4, 0.0, 0.6], [0.4, 0.6, 0.0]):
        model = gl.OGEV.from_formula("choice ~ x | 0", table, **options, window_weights=weights)
        check_derivatives(model, np.array([0.7, 0.5]))


def test_a_graph_so_large_that_its_sums_are_sparse():
    table = grid(30, list(range(60)))
    table = choose(table, table["x"])
    model = gl.OGEV.from_formula("choice ~ x | 0", table, **LONG, window_weights="free")
    params = np.array([0.7, 0.5, 0.3])
    assert_same_both_ways(model, params)
    check_derivatives(model, params, "two directions")
