"""How often the default search misses the best regular maximum that many starts find."""

import numpy as np

import gevlogit as gl
from gevlogit.shocks import CrossNestedGEV, OrderedGEV
from tests.support import LONG, choose, grid


def simulated_model(seed):
    """A cross-nested logit or an OGEV with free weights, on 300 cases that follow it; and rum."""
    rng = np.random.default_rng([seed, 27])
    size = int(rng.integers(4, 7))
    labels, table = list(range(size)), grid(300, list(range(size)), seed)
    utility = table["x"] - table["price"] + np.tile(rng.normal(0, 0.5, size), 300)
    if seed % 2:
        window = int(rng.integers(1, 3))
        shocks = OrderedGEV(size, rng.dirichlet(np.full(window + 1, 2)), rng.uniform(0.3, 0.8))
        kind, options = gl.OGEV, {"window": window, "window_weights": "free"}
    else:
        n_shared = 1 if size == 4 else int(rng.integers(1, 3))
        cut = (size - n_shared + 1) // 2
        low = np.r_[np.ones(cut), rng.uniform(0.2, 0.8, n_shared), np.zeros(size - cut - n_shared)]
        shocks = CrossNestedGEV([low, 1 - low], rng.uniform(0.3, 0.8, 2))
        nests = {"low": labels[: cut + n_shared], "high": labels[cut:]}
        kind, options = gl.CrossNestedLogit, {"nests": nests}
    table = choose(table, utility, shocks, seed)
    return kind.from_formula("choice ~ x + price", table, **LONG, **options), seed % 4 > 1
