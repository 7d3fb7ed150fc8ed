"""Trial climbs stop early on the way to a known end, and still end where they would have."""

import numpy as np
import pytest

import gevlogit as gl
from gevlogit.estimation._class_shares import numbered_like
from gevlogit.estimation._likelihood._outer_product import OuterProductLikelihood
from gevlogit.estimation._search._coordinates import evaluate
from gevlogit.estimation._search._multistart import Trial
from tests.classes.support import FORMULA, model_of, simulate, table
from tests.support import LONG


def climbs(problem, points, together):
    """The value at each point's end, and the steps that all of them took."""
    steps = []
    trial = Trial(problem, 200, steps.append)
    trials = [trial if together else Trial(problem, 200, steps.append) for _ in points]
    return [one.climb(x).value for one, x in zip(trials, points, strict=True)], len(steps)


def test_climbs_that_join_a_trail_end_where_they_would_alone():
    nests = {"low": ["a", "b"], "high": ["c", "d"]}
    problem = gl.NestedLogit.from_formula(FORMULA, table(), **LONG, nests=nests)._model.problem
    points = np.random.default_rng(0).uniform(0.3, 1.5, (6, len(problem.parameters.free)))
    (alone, all_steps), (together, steps) = (climbs(problem, points, way) for way in (False, True))
    np.testing.assert_allclose(together, alone, atol=1e-4)
    assert steps < all_steps


@pytest.mark.parametrize("options", [{}, {"numeraire": "price"}])
def test_classes_are_matched_whatever_their_numbers(options):
    problem = model_of(simulate(12, 3), classes=3, **options)._model.problem
    coordinates = problem.coordinates
    x = np.random.default_rng(0).uniform(0.3, 1.5, len(problem.parameters.free))
    turned = problem.tastes.renumbered(coordinates.to_full(x), np.array([1, 2, 0]))
    matched = numbered_like(problem, coordinates.from_full(turned), x + 0.01)
    np.testing.assert_allclose(matched, x, atol=1e-12)


def test_the_steps_of_bhhh_take_the_outer_product_of_the_choosers_scores():
    model = model_of(simulate(12, 3), "choice ~ x + price | 0", random={"x": "normal"}, draws=4)
    problem, params = model._model.problem, np.linspace(0.3, 0.9, len(model.data.xnames))
    full, basis = problem.parameters.full(params), problem.parameters.affine[1]
    sums = evaluate(OuterProductLikelihood(problem.likelihood), problem.source, full, basis, 2)
    scores = model.score_obs(params)
    assert sums.value == pytest.approx(model.loglike(params), rel=1e-12)
    np.testing.assert_allclose(sums.gradient, model.score(params), atol=1e-10)
    np.testing.assert_allclose(sums.hessian, -scores.T @ scores, atol=1e-10)
