"""How often the default search misses the best regular maximum that many starts find."""

from collections import Counter

import numpy as np
import pytest

import gevlogit as gl
from gevlogit.shocks import CrossNestedGEV, OrderedGEV
from tests.support import LONG, choose, grid, recorded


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


def misses(fit, reference):
    """Whether the reference has a regular maximum above the one that the fit reports."""
    regular = reference.maxima.query("regular")["llf"]
    return bool(len(regular)) and fit.llf < regular.max() - 1e-3


@pytest.mark.slow
def test_the_default_seldom_misses_the_best_of_fifty_starts():
    counts = Counter()
    for seed in range(200):
        model, rum = simulated_model(seed)
        with recorded():
            once, fit = model.fit(rum=rum, restarts=0), model.fit(rum=rum)
            reference = model.fit(rum=rum, restarts=49, seed=1 + seed)
        has_regular = reference.maxima["regular"].any()
        facts = {
            "samples": 1,
            "starts": fit.mle_settings["restarts"] + 1,
            "with a regular maximum": has_regular,
            "with several": reference.maxima["regular"].sum() > 1,
            "with a higher spike": reference.maxima["llf"].max() > reference.llf,
            "one start is lower": misses(once, reference),
            "one start is irregular": has_regular and not once.maxima["regular"][0],
            "the default is lower": misses(fit, reference),
            "the default is irregular": has_regular and not fit.maxima["regular"][0],
        }
        counts.update({(type(model).__name__, name): int(n) for name, n in facts.items()})
    print(*(f"{n:5} {kind}: {name}" for (kind, name), n in counts.items()), sep="\n")
    failures = ("the default is lower", "the default is irregular")
    assert sum(n for (_, name), n in counts.items() if name in failures) <= 2
