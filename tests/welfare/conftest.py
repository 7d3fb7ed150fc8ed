import numpy as np
import pytest

import gevlogit as gl
from tests.support import choose, grid


@pytest.fixture(scope="session")
def table():
    """Simulated choices with utility in the log of what is left to spend, and nested shocks."""
    n, rng = 400, np.random.default_rng(5)
    rows = grid(n).assign(income=np.repeat(rng.uniform(8, 20, n), 5))
    taste = 0.8 + 0.5 * np.repeat(rng.normal(size=n), 5)
    utility = taste * rows["x"] + 12 * np.log(rows["income"] - rows["price"])
    shocks = gl.shocks.CrossNestedGEV([[1, 1, 0.5, 0, 0], [0, 0, 0.5, 1, 1]], 0.3)
    return choose(rows, utility, shocks)


@pytest.fixture(scope="session")
def fishing():
    return gl.datasets.load_fishing()
