"""The time of answers after a fit, beside the fit's own: ``python -m benchmarks.answers``."""

import statistics
import sys
import time

import numpy as np

import gevlogit as gl
from benchmarks import tables
from benchmarks.welfare import TERM, doubled
from benchmarks.workloads import simulated


def seconds(call, runs=3):
    """The median time of a call, after one that is discarded."""
    call()
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def nested(cases, alternatives, constants):
    """A workload, its table, and a function that fits it."""
    workload = simulated("NestedLogit", cases, (), alternatives, constants)
    table, model = workload.table(), workload.model
    formula = f"choice ~ {' + '.join(model.attributes)} | {int(constants)}"

    def fit():
        options = {"case": "case", "alt": "alt", **model.options}
        return gl.NestedLogit.from_formula(formula, table, **options).fit(progress=False)

    return workload.title, table, fit


def report(title, fit, calls):
    """``calls`` gives each name a function of the results, and its target in fits or seconds."""
    results, unit = fit(), seconds(fit)
    print(f"### {title}\n\n| call | seconds | × the fit | at most |")
    print(f"| --- | ---: | ---: | ---: |\n| the fit | {unit:.2f} | | |")
    for name, (call, target) in calls.items():
        taken = seconds(lambda call=call: call(results))
        print(f"| `{name}` | {taken:.2f} | {taken / unit:.1f} | {target} |", flush=True)
    print()


def main(scale=1.0):
    column = tables.names(10)[0]
    title, table, fit = nested(round(100_000 * scale), 10, constants=True)
    rises = np.random.default_rng(0).uniform(0, 1, len(table))
    dearer = table.assign(**{column: table[column] + rises})
    calls = {
        "shares()": (lambda fit: fit.shares(progress=False), 1),
        "elasticities(x)": (lambda fit: fit.elasticities(column, progress=False), 3),
        "get_margeff()": (lambda fit: fit.get_margeff(progress=False), 5),
        "welfare(cost=).summary()": (
            lambda fit: fit.welfare(dearer, cost=column, progress=False).summary(),
            4,
        ),
    }
    report(title, fit, calls)

    title, _, fit = nested(round(5_000 * scale), 1_000, constants=False)
    calls = {
        "elasticities(x, own=True)": (
            lambda fit: fit.elasticities(column, own=True, progress=False),
            "about 1",
        ),
        "elasticities(x)": (lambda fit: fit.elasticities(column, progress=False), "a few"),
    }
    report(title, fit, calls)

    anglers = gl.datasets.load_fishing()
    options = {"case": "case", "alt": "alt", "random": {"catch": "normal"}}
    model = gl.MixedLogit.from_formula(f"choice ~ {TERM} + catch", anglers, **options)

    def welfare(fit):
        return fit.welfare(doubled(anglers), income="income", tol=1e-9, progress=False)

    calls = {
        "welfare(income=).mean()": (lambda fit: welfare(fit).mean(), "3 s"),
        "welfare(income=).population()": (lambda fit: welfare(fit).population(), "15 s"),
    }
    report("mixed: 1,182 anglers", lambda: model.fit(progress=False), calls)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
