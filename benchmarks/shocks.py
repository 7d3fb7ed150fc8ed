"""The formulas on arrays beside SciPy's, and the accuracy of those that have no closed form.

Run as ``python -m benchmarks.shocks``.
"""

import time
import timeit
from functools import partial

import numpy as np
from scipy import special, stats

from gevlogit.shocks import CustomGEV, Gumbel, Independent, NestedGEV, Normal, OrderedGEV
from gevlogit.welfare import compensating_variation


def seconds(function, *args):
    """The least CPU time of three calls."""
    times = []
    for _ in range(3):
        start = time.process_time()
        function(*args)
        times.append(time.process_time() - start)
    return min(times)


def closed_forms():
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


def plain_log_sum(u):
    best = u.max()
    return best + np.log(np.exp(u - best).sum())


def one_small_array():
    """Each call should take at most four times NumPy's plain log-sum."""

    def microseconds(function, u):
        return min(timeit.repeat(partial(function, u), number=1000, repeat=7)) * 1e3

    print("\n| one row | J | `surplus` (µs) | `probabilities` (µs) | plain log-sum (µs) |")
    print("| --- |" + " ---: |" * 4)
    for width in (5, 20):
        u, positions = np.random.default_rng(0).normal(size=width), list(range(width))
        nested = NestedGEV([positions[::2], positions[1::2]], 0.5)
        for shocks in (Gumbel(), nested, OrderedGEV(width, [0.5, 0.5], 0.5)):
            functions = shocks.surplus, shocks.probabilities, plain_log_sum
            times = " | ".join(f"{microseconds(function, u):.1f}" for function in functions)
            print(f"| `{type(shocks).__name__}` | {width} | {times} |")


def costs(shocks, rng):
    """Milliseconds a case for the probabilities, and for the mean cv when every price changes."""
    width = shocks.n_alternatives
    u, (old, new) = rng.normal(size=(100, width)), rng.uniform(0, 25, (2, 4, width))

    def mean_cv():
        before = 6 * np.log(100 - old)
        compensating_variation(
            shocks, before, lambda y: 6 * np.log(y[..., None] - new), 100.0, progress=False
        )

    return f"{1e3 * seconds(shocks.probabilities, u) / 100:.2g} | {1e3 * seconds(mean_cv) / 4:.0f}"


def first_with_one_factor(u, loadings, sd):
    """ln P of the first alternative, by trapezoids over a common factor and its own shock."""
    grid = 0.08 * np.arange(-200, 201)
    factor, own = grid[:, None], grid
    terms = stats.norm.logpdf(factor) + stats.norm.logpdf(own) + 2 * np.log(0.08)
    for b in range(1, len(u)):
        lead = u[0] - u[b] + (loadings[0] - loadings[b]) * factor + sd[0] * own
        terms += special.log_ndtr(lead / sd[b])
    return special.logsumexp(terms)


def normal():
    print("\n| `Normal`, J | error in P | in ln P, to P = 1e-40 | P (ms) | mean cv (ms) |")
    print("| ---: | ---: | ---: | ---: | ---: |")
    rng = np.random.default_rng(0)
    for width in range(2, 8):
        pairs = []
        for behind in np.linspace(-2, 16, 100):
            loadings, sd = rng.uniform(-1, 1, width), rng.uniform(0.4, 1, width)
            shocks = Normal(np.outer(loadings, loadings) + np.diag(sd**2))
            u = rng.normal(size=width) - behind * np.eye(width)[0]
            pairs.append([shocks.log_probabilities(u)[0], first_with_one_factor(u, loadings, sd)])
        found, exact = np.array([pair for pair in pairs if pair[1] > np.log(1e-40)]).T
        errors = np.abs(np.exp(found) - np.exp(exact)).max(), np.abs(found - exact).max()
        print(f"| {width} | {errors[0]:.0e} | {errors[1]:.0e} | {costs(shocks, rng)} |")


def custom():
    print("\n| `CustomGEV`, J | error in P | Jacobian | means | P (ms) | mean cv (ms) |")
    print("| ---: | ---: | ---: | ---: | ---: | ---: |")
    rng = np.random.default_rng(0)

    def generator(y):
        return (y[..., ::2] ** 10).sum(axis=-1) ** 0.1 + (y[..., 1::2] ** 2).sum(axis=-1) ** 0.5

    for width in (4, 10, 30):
        ours, positions = CustomGEV(generator, width), list(range(width))
        theirs = NestedGEV([positions[::2], positions[1::2]], [0.1, 0.5])
        u = 2 * rng.normal(size=(20, width))
        errors = [
            np.abs(getattr(ours, name)(u, *args) - getattr(theirs, name)(u, *args)).max()
            for name, *args in [["probabilities"], ["jacobian"], ["conditional_means", 0]]
        ]
        print(f"| {width} | {' | '.join(f'{e:.0e}' for e in errors)} | {costs(ours, rng)} |")


if __name__ == "__main__":
    closed_forms()
    one_small_array()
    normal()
    custom()
