"""The quicker sums for shallow graphs against the general engine."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gevlogit as gl
from gevlogit.estimation import _likelihood
from tests.estimation.test_derivatives import FORMULAS, random_options, random_params, random_table
from tests.support import LONG


def both_ways(model, params):
    """Value, score and Hessian with the quicker sums and without, and whether they were used."""
    quick, used, found = _likelihood.shallow_sums, [], []

    def watched(*arguments):
        used.append(quick(*arguments))
        return used[-1]

    for sums in (watched, lambda *_: None):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_likelihood, "shallow_sums", sums)
            found.append([model.loglike(params), model.score(params), model.hessian(params)])
    for got, expected in zip(*found, strict=True):
        assert np.isfinite(expected).all()
        assert_allclose(got, expected, rtol=0, atol=1e-10 * max(np.abs(expected).max(), 1))
    return any(sums is not None for sums in used)


@pytest.mark.parametrize("kind", ["MNLogit", "NestedLogit", "OGEV", "CrossNestedLogit"])
@given(seed=st.integers(0, 2**31))
@settings(max_examples=12)
def test_they_are_the_engines(kind, seed):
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
    both_ways(model, np.where(slopes, rng.choice([1, 1, 30, 700]), 1) * params)


@pytest.mark.parametrize(
    ("kind", "options", "shape"),
    [
        ("MNLogit", {}, []),
        ("NestedLogit", {"nests": {"n": ["a", "b"]}}, [0.5]),
        ("OGEV", {"order": list("abcde"), "window_weights": "free"}, [0.5, 0.3]),
        ("OGEV", {"order": list("abcde"), "window_weights": "free"}, [0.5, 0.0]),
    ],
)
def test_the_engine_takes_over_beyond_their_range(kind, options, shape):
    table = random_table(np.random.default_rng(0), counts=False)
    model = getattr(gl, kind).from_formula("choice ~ x | 0", table, **LONG, **options)
    assert both_ways(model, [1.0, *shape])
    assert not both_ways(model, [700.0, *shape])


@pytest.mark.parametrize("first", [1e-320, -2.0])
def test_the_hessian_is_linear_in_a_weight_that_is_tiny_or_negative(first):
    """A selection model's joint likelihood weights each case by a slope, which can underflow."""
    table = random_table(np.random.default_rng(0), counts=False)
    model = gl.OGEV.from_formula("choice ~ x | 0", table, **LONG, order=list("abcde"))
    problem = model._model.problem
    coordinates, (block,) = problem.coordinates, problem.source.blocks
    point = problem.likelihood.at(problem.parameters.full(np.array([1, 0.5])), coordinates.wanted)

    def hessian(weight):
        frequency = np.where(np.arange(len(block.cases)) < 5, weight, 1.0)
        return point.sums(2, replace(block, frequency=frequency)).hessian

    assert_allclose(hessian(first), hessian(0.0) + first * (hessian(1.0) - hessian(0.0)))
