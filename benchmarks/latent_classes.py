"""Latent classes against lcl-choice: ``python -m benchmarks.latent_classes [electricity.csv]``.

The file is Train's electricity survey as a long table. It is not distributed here, so without it a
simulated table of its size stands in. Both packages take the same number of starts, and give
standard errors. Each first fits the whole table once, untimed, so that JAX has compiled its code.
"""

import argparse

import numpy as np
import pandas as pd

from benchmarks import runner
from benchmarks.fits import Model
from benchmarks.tables import SUPPLIER, electricity_twin, suppliers, with_choices_of

#: Four classes near those of the electricity survey, and their shares.
CLASSES = [
    [-0.3, 0.0, 2.7, 2.1, -4.4, -4.5],
    [-1.3, -0.2, 0.6, 0.8, -14.0, -12.3],
    [-1.0, -0.1, 1.2, 1.1, -6.2, -8.3],
    [-0.6, -0.6, 0.5, 0.7, -6.0, -5.6],
]
SHARES = [0.35, 0.3, 0.2, 0.15]


def four_classes(choosers, tasks=10):
    rng = np.random.default_rng(0)
    table = suppliers(rng, np.full(choosers, tasks))
    return with_choices_of(table, rng.choice(CLASSES, choosers, p=SHARES), rng)


def timed(python, package, table, classes, starts):
    model = Model("LatentClassLogit", SUPPLIER, [], False, {"classes": classes, "panel": "id"})
    settings = {"starts": starts} if package == "lcl" else {"restarts": starts - 1}
    with runner.stored(table) as path:
        found = runner.run(
            python,
            package,
            path,
            model,
            settings,
            limit=600,
            warm_rows=len(table),
            runs=3,
            budget=15,
        )
    if found.problem:
        raise SystemExit(f"{runner.NAMES[package]} {found.problem}")
    return found


def against_the_peer(pythons, title, table, classes, starts):
    ours, theirs = (timed(pythons[name], name, table, classes, starts) for name in pythons)
    errors = "the maxima differ"
    if abs(ours.fit.llf - theirs.fit.llf) < 0.01:
        gap = max(abs(ours.fit.bse[name] / error - 1) for name, error in theirs.fit.bse.items())
        errors = f"errors within {gap:.2%}"
    print(f"{title}, {classes} classes, {starts} starts")
    print(f"  gevlogit   {ours.seconds:7.2f} s, log-likelihood {ours.fit.llf:.3f}")
    print(f"  lcl-choice {theirs.seconds:7.2f} s, log-likelihood {theirs.fit.llf:.3f}")
    print(f"  {theirs.seconds / ours.seconds:.1f} times (at least 5); {errors}\n")


def growth(python, sizes=(2_000, 20_000)):
    found = [timed(python, "gevlogit", four_classes(size), 4, 5) for size in sizes]
    for size, own in zip(sizes, found, strict=True):
        memory = "not measured" if own.peak is None else f"{own.peak / 1e6:.0f} MB"
        print(f"{size:,} choosers: {own.seconds:.2f} s, further memory {memory}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("electricity", nargs="?")
    runner.add_interpreter_options(parser)
    options = parser.parse_args()
    pythons = runner.find_interpreters(parser, options, ["gevlogit", "lcl"])
    if options.electricity:
        title, survey = "Electricity", pd.read_csv(options.electricity)
    else:
        title, survey = "A simulated table of its size", electricity_twin(361)
    against_the_peer(pythons, title, survey, 4, 20)
    against_the_peer(pythons, title, survey, 8, 20)
    against_the_peer(pythons, "5,000 simulated choosers × 10 tasks", four_classes(5_000), 4, 5)
    growth(pythons["gevlogit"])
