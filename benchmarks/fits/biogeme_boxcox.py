"""Biogeme's time for a Box-Cox in time, with the settings of `benchmarks.fits.biogeme`.

It prints the faster of its own ``boxcox`` and the plain formula, each a median after a warm fit.
"""

import json
import statistics
import sys
import time

import pandas as pd
from biogeme import models
from biogeme.expressions import Beta, Variable

from benchmarks.fits.biogeme import estimate


def fit(wide, labels, transform):
    slope, cost, lam = (
        Beta(name, start, -10, 10, 0) for name, start in (("t", 0), ("c", 0), ("l", 1))
    )
    utility, offered = {}, {}
    for j, label in enumerate(labels):
        utility[j] = slope * transform(Variable(f"time_{j}"), lam) + cost * Variable(f"cost_{j}")
        offered[j] = Variable(f"available_{j}")
        if j:
            utility[j] += Beta(label, 0, None, None, 0)
    return estimate(wide, models.loglogit(utility, offered, Variable("choice"))).data.logLike


def timed(wide, labels, transform):
    times = []
    for _ in range(4):
        start = time.perf_counter()
        llf = fit(wide, labels, transform)
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:]), llf


def main(path):
    table = pd.read_csv(path)
    table["time"] = table["time"].where(table["available"] == 1, 1.0)
    labels = sorted(table["alt"].unique())
    table["alt"] = table["alt"].map(labels.index)
    wide = table.pivot(index="case", columns="alt", values=["time", "cost", "available"])
    wide.columns = [f"{name}_{j}" for name, j in wide.columns]
    wide["choice"] = table[table["choice"] == 1].set_index("case")["alt"]
    transforms = (models.boxcox, lambda x, lam: (x**lam - 1) / lam)
    print(json.dumps(min(timed(wide, labels, transform) for transform in transforms)))


if __name__ == "__main__":
    main(sys.argv[1])
