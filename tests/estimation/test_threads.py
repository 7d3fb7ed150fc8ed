"""How many threads a likelihood's passes take by default."""

import pytest

import gevlogit as gl
from tests.classes.support import FORMULA, NESTS, model_of, table
from tests.support import LONG

RANDOM = {"random": {"x": "normal"}, "draws": 8}


@pytest.mark.parametrize(
    ("options", "threads"),
    [
        (RANDOM, 1),
        ({**RANDOM, "nests": NESTS}, None),
        ({**RANDOM, "scale_by": "z"}, None),
        ({"classes": 2, "nests": NESTS}, 1),
        ({"classes": 2, **RANDOM}, 1),
        ({"classes": 2, **RANDOM, "nests": NESTS}, None),
    ],
)
def test_only_the_engine_under_draws_takes_several(options, threads):
    if "classes" in options:
        model = model_of(table(), **options)
    else:
        model = gl.MixedLogit.from_formula(FORMULA, table(), **LONG, **options)
    assert model._model.problem.likelihood.threads == threads
