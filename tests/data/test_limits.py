"""The limits that memory sets on a design."""

import numpy as np
import patsy
import pytest

import gevlogit as gl
from gevlogit import _limits
from gevlogit.data._formula._parse import _in_brackets, _terms


def test_the_hessian_must_fit(switch):
    switch(usable_memory=lambda: 2**30)
    _limits.check_coefficients(1000, "")
    with pytest.raises(gl.DataError, match=r"Hessian of 8,000 coefficients.*limit of 1.0 GiB"):
        _limits.check_coefficients(8000, "")


@pytest.mark.parametrize("ending", ["", " - x7 + 0 + x8:x9", " + 0 + (1 + x0)", " - 1 + x3"])
def test_a_sum_of_many_terms_is_read_as_patsy_reads_it(ending):
    text = " + ".join(f"x{k}" for k in range(120)) + ending + " + I(z - 1)"
    assert _in_brackets(text) != text
    assert _terms(text) == patsy.ModelDesc.from_formula(text).rhs_termlist


def test_more_terms_than_python_has_levels_of_recursion():
    rng = np.random.default_rng(0)
    model = gl.MNLogit(rng.integers(2, size=1500), rng.normal(size=(1500, 520)))
    assert model.loglike(np.zeros(520)) == pytest.approx(-1500 * np.log(2))
