"""What a Box-Cox term costs: ``python -m benchmarks.nonlinear [swissmetro.csv]``.

The file is the long Swissmetro table, with the columns case, alt, choice, available, time and cost.
It is not distributed here, so without it a simulated table of its size stands in.
"""

import json
import subprocess
import sys
import tempfile
import timeit

import numpy as np
import pandas as pd
from scipy import special

import gevlogit as gl
from benchmarks.workloads import simulated

IDS = {"case": "case", "alt": "alt"}


def seconds(call, runs=3):
    """The median time of a call, after one that is discarded."""
    call()
    return np.median(timeit.repeat(call, number=1, repeat=runs))


def with_choices(table, utility, size):
    noisy = np.reshape(utility + np.random.default_rng(1).gumbel(size=len(table)), (-1, size))
    return table.assign(choice=(noisy == noisy.max(axis=1, keepdims=True)).ravel().astype(int))


def stand_in(cases=6_768):
    rng = np.random.default_rng(0)
    table = pd.MultiIndex.from_product([range(cases), ["car", "sm", "train"]], names=list(IDS))
    table = table.to_frame(False).assign(available=1)
    table[["time", "cost"]] = rng.lognormal(0, 0.5, (len(table), 2))
    utility = -1.7 * special.boxcox(table["time"], 0.5) - 1.1 * table["cost"]
    return with_choices(table, utility.to_numpy(), 3)


def against_the_linear_fit(cases=100_000):
    workload = simulated("MNLogit", cases)
    table, (first, *others) = workload.table(), workload.model.attributes
    table[first] = np.exp(table[first] / 2)
    utility = special.boxcox(table[first], 0.5) - 0.3 * table[others].sum(axis=1)
    table = with_choices(table, utility.to_numpy(), 10)

    def fit(term, **options):
        formula = f"choice ~ {' + '.join([term, *others])}"
        return gl.MNLogit.from_formula(formula, table, **IDS, **options).fit(progress=False)

    linear = seconds(lambda: fit(first), 7)
    curved = seconds(lambda: fit(f"boxcox({first}, lam)", nonlinear={"lam": 1}), 7)
    print(f"{workload.title}\n\nlinear {linear:.2f} s; one Box-Cox term {curved:.2f} s", end="")
    print(f", {curved / linear:.1f} times (at most 3)\n")


def against_biogeme(path=None):
    table = stand_in() if path is None else pd.read_csv(path)
    options = {**IDS, "available": "available", "nonlinear": {"lam": 1}}

    def fit():
        return gl.MNLogit.from_formula("choice ~ boxcox(time, lam) + cost", table, **options).fit()

    ours = seconds(fit, 7)
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        table.to_csv(file.name)
        command = [".venv-biogeme/bin/python", "-m", "benchmarks.fits.biogeme_boxcox", file.name]
        theirs, llf = json.loads(subprocess.check_output(command).splitlines()[-1])
    print(f"{'Swissmetro' if path else 'A simulated table of its size'}, Box-Cox in time\n")
    print(f"gevlogit {ours:.3f} s ({fit().llf:.3f}); Biogeme {theirs:.2f} s ({llf:.3f})", end="")
    print(f", {theirs / ours:.0f} times (at least 20)")


if __name__ == "__main__":
    against_the_linear_fit()
    against_biogeme(*sys.argv[1:])
