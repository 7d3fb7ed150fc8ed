"""The formulas on arrays, beside SciPy's. Run as ``python -m benchmarks.shocks``."""

import time
from functools import partial

import numpy as np
from scipy import special, stats

from gevlogit.shocks import Gumbel, Independent, NestedGEV, OrderedGEV


def seconds(function, *args):
    """The least CPU time of three calls."""
    times = []
    for _ in range(3):
        start = time.process_time()
        function(*args)
        times.append(time.process_time() - start)
    return min(times)


def main():
    rng = np.random.default_rng(0)
    u, chosen = rng.normal(size=(1_000_000, 5)), rng.integers(5, size=1_000_000)
    peers = {
        "Gumbel.surplus": partial(special.logsumexp, axis=-1),
        "Gumbel.probabilities": partial(special.softmax, axis=-1),
    }
    print("| call | cases × 5 | gevlogit (s) | SciPy (s) |\n| --- | ---: | ---: | ---: |")
    for shocks, cases in [
        (Gumbel(), 1_000_000),
        (NestedGEV([[0, 1], [2, 3, 4]], 0.5), 1_000_000),
        (OrderedGEV(5, [0.5, 0.5], 0.5), 1_000_000),
        (Independent(stats.norm()), 2_000),
    ]:
        for method, args in [
            ("surplus", [u[:cases]]),
            ("probabilities", [u[:cases]]),
            ("conditional_means", [u[: cases // 10], chosen[: cases // 10]]),
        ]:
            name = f"{type(shocks).__name__}.{method}"
            ours = seconds(getattr(shocks, method), *args)
            peer = f"{seconds(peers[name], *args):.3f}" if name in peers else ""
            print(f"| `{name}` | {len(args[0]):,} | {ours:.3f} | {peer} |")


if __name__ == "__main__":
    main()
