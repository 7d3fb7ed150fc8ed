"""The limits that memory sets on a design."""

import pytest

import gevlogit as gl
from gevlogit import _limits


def test_the_hessian_must_fit(switch):
    switch(usable_memory=lambda: 2**30)
    _limits.check_coefficients(1000, "")
    with pytest.raises(gl.DataError, match=r"Hessian of 8,000 coefficients.*limit of 1.0 GiB"):
        _limits.check_coefficients(8000, "")
