"""What the default starts add to the time of a fit: ``python -m benchmarks.starts [cases ...]``."""

import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

import gevlogit as gl

SHOCKS = gl.shocks.CrossNestedGEV([[1, 1, 0.5, 0, 0], [0, 0, 0.5, 1, 1]], 0.5)
MODELS = {
    "nested": (gl.NestedLogit, {"nests": {"low": [0, 1], "high": [2, 3, 4]}}),
    "OGEV": (gl.OGEV, {}),
    "OGEV, free weights": (gl.OGEV, {"window_weights": "free"}),
    "cross-nested": (gl.CrossNestedLogit, {"nests": {"low": [0, 1, 2], "high": [2, 3, 4]}}),
    "scale_by": (gl.MNLogit, {"scale_by": "z"}),
}


def table(n):
    rng = np.random.default_rng(0)
    x, price = rng.normal(size=(2, n, 5))
    best = (x - price + SHOCKS.rvs(n, seed=rng)).argmax(axis=1)
    columns = {
        "case": np.arange(n)[:, None],
        "alt": np.arange(5),
        "x": x,
        "price": price,
        "z": rng.normal(size=(n, 1)),
        "choice": 1 * (best[:, None] == np.arange(5)),
    }
    return pd.DataFrame({k: np.broadcast_to(v, (n, 5)).ravel() for k, v in columns.items()})


def seconds(fit):
    """The least CPU time of three calls, and the result."""
    times = []
    for _ in range(3):
        start = time.process_time()
        results = fit()
        times.append(time.process_time() - start)
    return min(times), results


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| cases | model | one start, s | default, s | starts |")
    for n in map(int, sys.argv[1:] or [400, 100_000]):
        data = table(n)
        for name, (kind, options) in MODELS.items():
            model = kind.from_formula("choice ~ x + price", data, case="case", alt="alt", **options)
            once, (default, fit) = seconds(partial(model.fit, restarts=0))[0], seconds(model.fit)
            starts = fit.mle_settings["restarts"] + 1
            print(f"| {n:,} | {name} | {once:.3f} | {default:.3f} | {starts} |")
