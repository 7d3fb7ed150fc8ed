"""The time of answers after a fit, beside the fit's own: ``python -m benchmarks.answers``."""

import statistics
import sys
import time

import gevlogit as gl
from benchmarks import tables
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
    """``calls`` pairs each name with a function of the results and its target, in fits."""
    results, unit = fit(), seconds(fit)
    print(f"### {title}\n\n| call, with standard errors | seconds | × the fit | at most |")
    print(f"| --- | ---: | ---: | ---: |\n| the fit | {unit:.2f} | | |")
    for name, (call, target) in calls.items():
        taken = seconds(lambda call=call: call(results))
        print(f"| `{name}` | {taken:.2f} | {taken / unit:.1f} | {target} |", flush=True)
    print()


def main(scale=1.0):
    column = tables.names(10)[0]
    title, _, fit = nested(round(100_000 * scale), 10, constants=True)
    calls = {
        "shares()": (lambda fit: fit.shares(progress=False), 1),
        "elasticities(x)": (lambda fit: fit.elasticities(column, progress=False), 3),
        "get_margeff()": (lambda fit: fit.get_margeff(progress=False), 5),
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


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
