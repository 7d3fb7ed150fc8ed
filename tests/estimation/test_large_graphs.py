"""Graphs of many nests: exact derivatives, in memory that follows the size of the graph."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gevlogit as gl
from gevlogit._limits import MAX_NEST_DEPTH, MAX_WINDOW
from tests.estimation.test_derivatives import check_derivatives, random_params
from tests.support import LONG, choose, grid


def model_of(kind, n_cases, n_alternatives, formula="choice ~ x | 0", **options):
    table = grid(n_cases, list(range(n_alternatives)))
    return kind.from_formula(formula, choose(table, table["x"]), **LONG, **options)


def halves(labels):
    """Split the labels in two, and each part again, down to pairs."""
    if len(labels) <= 2:
        return list(labels)
    parts = labels[: len(labels) // 2], labels[len(labels) // 2 :]
    return {str(part): halves(part) for part in parts}


def chain(depth):
    """Make nests within nests, each of which adds one alternative."""
    return {f"n{depth}": [depth, chain(depth - 1) if depth > 1 else 0]}


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


OVERLAPPING = {f"n{k}": [(3 * k + j) % 24 for j in range(4 + k % 3)] for k in range(8)}


@pytest.mark.parametrize(
    ("kind", "n_alternatives", "options"),
    [
        (gl.OGEV, 150, {"sigma": "free", "window_weights": "free", "window": 2}),
        (gl.NestedLogit, 23, {"nests": halves(range(23))}),
        (gl.NestedLogit, MAX_NEST_DEPTH + 2, {"nests": chain(MAX_NEST_DEPTH)}),
        (gl.CrossNestedLogit, 25, {"nests": OVERLAPPING}),
    ],
    ids=["ordered", "tree", "deepest", "crossed"],
)
def test_derivatives_with_constants(kind, n_alternatives, options):
    model = model_of(kind, 40, n_alternatives, "choice ~ x", **options)
    check_derivatives(model, random_params(np.random.default_rng(0), model), "two directions")


def test_the_hessian_takes_memory_in_proportion_to_the_nests(switch):
    switch(scratch_cells=0)

    def peak(n_alternatives):
        model = model_of(gl.OGEV, 200, n_alternatives, sigma="free")
        return peak_bytes(lambda: model.hessian(np.full(len(model.exog_names), 0.7)))

    assert peak(120) < 5 * peak(30)


def test_the_widest_window_is_checked_in_bounded_memory(switch):
    switch(scratch_cells=0)
    options = {"window": MAX_WINDOW, "sigma": "free"}
    # All the paths' scores at once would take 160 MB.
    assert peak_bytes(lambda: model_of(gl.OGEV, 10, MAX_WINDOW + 2, **options)) < 60e6


def test_the_expected_hessian_of_overlapping_nests_averages_the_observed_ones():
    table = grid(30, list(range(4)))
    options = {**LONG, "window": 2, "window_weights": "free"}
    params = np.array([0.7, 0.5, 0.2, 0.3])
    model = gl.OGEV.from_formula("choice ~ x | 0", choose(table, table["x"]), **options)
    shocks = gl.shocks.OrderedGEV(4, [0.5, 0.2, 0.3], 0.5)
    shares = shocks.probabilities(0.7 * table["x"].to_numpy().reshape(30, 4))
    everyone = table.assign(choice=shares.ravel())
    expected = gl.OGEV.from_formula("choice ~ x | 0", everyone, shares=True, **options)

    problem = model._model.problem
    coordinates, (block,) = problem.coordinates, problem.source.blocks
    evaluation = problem.likelihood.at(problem.parameters.full(params), coordinates.wanted)
    basis = coordinates.basis[evaluation.rows]
    assert_allclose(basis.T @ evaluation.expected_hessian(block) @ basis, expected.hessian(params))
