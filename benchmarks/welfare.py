"""Welfare beside the fit, beside simulation, and with more cases.

Run as ``python -m benchmarks.welfare``.
"""

import time
import tracemalloc

import numpy as np
import pandas as pd

import gevlogit as gl

TERM = "np.log(income - price)"
#: Draws timed for each angler. The time for the draws needed is scaled up from these.
DRAWS = 20_000


def seconds(function, repeats=3):
    """The least CPU time of some calls, and the last one's value."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        value = function()
        times.append(time.process_time() - start)
    return min(times), value


def doubled(data):
    return data.assign(price=data["price"] * (1 + data["alt"].isin(["boat", "charter"])))


def simulated_means(fit, data, new):
    """Simulation at its fastest: common draws, and each draw's income solved in closed form."""
    slope, income = fit.params[TERM], data.groupby("case")["income"].first().to_numpy()
    before = fit.predict(which="utility")
    old, prices = (
        table.pivot(index="case", columns="alt", values="price")[before.columns].to_numpy()
        for table in (data, new)
    )
    before = before.to_numpy()
    eps = np.random.default_rng(0).gumbel(size=(4, DRAWS))
    means = np.empty(len(income))
    for k, y in enumerate(income):
        u = before[k, :, None] + eps
        needed = prices[k, :, None] + (y - old[k, :, None]) * np.exp((u.max(axis=0) - u) / slope)
        means[k] = y - needed.min(axis=0).mean()
    return means


def main():
    data = gl.datasets.load_fishing()
    fit = gl.MNLogit.from_formula(f"choice ~ {TERM} + catch", data, case="case", alt="alt").fit()
    new = doubled(data)
    best = fit.welfare(new, income="income", tol=1e-12)
    exact, means = seconds(lambda: fit.welfare(new, income="income", tol=1e-6).mean())
    # Enough draws for a relative standard error of 1e-3 for the median angler; half need more.
    needed = np.median((best.std() / best.mean() / 1e-3) ** 2)
    part, rough = seconds(lambda: simulated_means(fit, data, new), 1)
    simulation = part * needed / DRAWS
    assert np.median(np.abs(rough / best.mean() - 1)) < 5e-3 * np.sqrt(needed / DRAWS)

    print("| means for 1,182 anglers | relative error | CPU (s) | times as long |")
    print("| --- | ---: | ---: | ---: |")
    error = np.abs(means / best.mean() - 1).max()
    print(f"| exact, `tol=1e-6` | {error:.0e} at most | {exact:.3f} | 1 |")
    print(
        f"| simulation, {needed:,.0f} draws each (scaled from {DRAWS:,}) | 1e-03 at the median "
        f"| {simulation:.1f} | {simulation / exact:,.0f} |"
    )

    print("\n| cases | CPU (s) | µs a case | peak memory (MB) | bytes a case |")
    print("| ---: | ---: | ---: | ---: | ---: |")
    for copies in (1, 10, 100):
        many = pd.concat([data.assign(case=data["case"] + 2000 * k) for k in range(copies)])
        changed, n = doubled(many), 1182 * copies

        def run(many=many, changed=changed):
            return fit.welfare(changed, income="income", data=many, tol=1e-6, progress=False)

        cpu, _ = seconds(run, 3 if copies < 100 else 1)
        tracemalloc.start()
        run()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"| {n:,} | {cpu:.3f} | {1e6 * cpu / n:.0f} | {peak / 1e6:.0f} | {peak / n:,.0f} |")


if __name__ == "__main__":
    main()
