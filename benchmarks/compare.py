"""gevlogit beside other packages. Run as ``python -m benchmarks.compare``.

Each package gets the same table in a process of its own, and is timed from a DataFrame to standard
errors after one small discarded fit. The report is Markdown; progress goes to standard error.
"""

import argparse
import compileall
import os
import platform
import re
import statistics
import sys
from dataclasses import dataclass
from pathlib import Path

import gevlogit
from benchmarks import runner
from benchmarks.runner import NAMES
from benchmarks.workloads import workloads

MB = 1e6
#: Times faster than the fastest peer on its fastest route.
SPEED_TARGETS = {"electricity": 15, "mixed": 10, "multinomial": 5, "nested": 20, "choosers": 3}
HEADLINE = ["electricity", "mixed", "multinomial", "nested", "ogev"]


@dataclass
class Measured:
    table_bytes: int
    #: Pairs of an entry and its outcome.
    rows: list

    @property
    def ours(self):
        finished = (got for entry, got in self.rows if entry.package == "gevlogit" and got.runs)
        return next(finished, None)


def parse():
    names = [*workloads(), "import"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    add = parser.add_argument
    add("--workloads", nargs="+", choices=names, default=names, metavar="W", help=", ".join(names))
    add("--packages", nargs="+", choices=NAMES, default=NAMES, metavar="P", help=", ".join(NAMES))
    add("--headline", action="store_true", help="only the five main workloads, on fast routes")
    add("--scale", type=float, default=1, help="a factor on the simulated cases and the draws")
    add("--limit", type=float, default=60, help="seconds after which a fit is stopped (60)")
    add("--budget", type=float, default=25, help="seconds that the repeats of a fit may take (25)")
    runner.add_interpreter_options(parser)
    options = parser.parse_args()
    if min(options.scale, options.limit, options.budget) <= 0:
        parser.error("--scale, --limit and --budget must be positive.")
    if options.headline:
        options.workloads = [name for name in options.workloads if name in HEADLINE]
    chosen = {}
    for name, workload in workloads(options.scale).items():
        workload.entries = [one for one in workload.entries if one.package in options.packages]
        if options.headline:
            workload.entries = [one for one in workload.entries if not one.slow]
        if name in options.workloads and workload.entries:
            chosen[name] = workload
    used = {entry.package for workload in chosen.values() for entry in workload.entries}
    packages = [package for package in NAMES if package in {"gevlogit", "statsmodels", *used}]
    return options, chosen, runner.find_interpreters(parser, options, packages)


def measure(name, workload, pythons, options):
    table, rows = workload.table(), []
    size = int(table.memory_usage(index=False).sum())
    with runner.stored(table) as path:
        del table
        for entry in workload.entries:
            print(f"{name}: {NAMES[entry.package]}, {entry.errors}", file=sys.stderr, flush=True)
            outcome = runner.run(
                pythons[entry.package],
                entry.package,
                path,
                workload.model,
                entry.settings,
                limit=options.limit,
                warm_rows=workload.warm_rows,
                runs=workload.runs,
                budget=options.budget,
            )
            rows.append((entry, outcome))
    return Measured(size, rows)


def import_seconds(first):
    """What importing gevlogit adds in a fresh interpreter that has imported ``first``."""
    # pip leaves compiled files beside an installed package, and a checkout may have none.
    compileall.compile_dir(Path(gevlogit.__file__).parent, quiet=1)
    code = f"import {first}, time; t = time.perf_counter(); import gevlogit; "
    code += "print(time.perf_counter() - t)"
    return statistics.median(float(runner.python_output(sys.executable, code)) for _ in range(5))


def figure(value):
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"


def markdown(header, rows, text_columns):
    rule = ["---"] * text_columns + ["---:"] * (len(header) - text_columns)
    lines = ([*row, *[""] * (len(header) - len(row))] for row in [header, rule, *rows])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + "\n"


def workload_table(measured, limit):
    rows, ours = [], measured.ours
    for entry, got in measured.rows:
        row = [NAMES[entry.package], entry.errors.replace("hessian", "Hessian")]
        if got.runs:
            row += [
                figure(got.seconds),
                figure(got.seconds / ours.seconds) if ours else "",
                figure(got.cpu),
                str(got.runs),
                "" if got.peak is None else f"{got.peak / MB:,.0f}",
                f"{got.fit.llf:,.3f}",
            ]
        else:
            row.append(got.problem.replace("|", "/"))
            if got.timed_out and ours:
                row.append(f"over {figure(limit / ours.seconds)}")
        rows.append(row)
    header = ["package", "errors", "seconds", "× gevlogit", "CPU seconds", "runs", "peak MB"]
    return markdown([*header, "log-likelihood"], rows, 2)


def speed_targets(results):
    """Against the fastest peer, whichever errors it gives."""
    for name, target in SPEED_TARGETS.items():
        if name not in results or not (ours := results[name].ours):
            continue
        peers = [(e, got) for e, got in results[name].rows if got.runs and got is not ours]
        if peers:
            entry, got = min(peers, key=lambda pair: pair[1].seconds)
            errors = "Hessian" if entry.errors == "hessian" else "outer-product"
            what = f"{name}: times faster than {NAMES[entry.package]} with {errors} errors"
            yield what, got.seconds / ours.seconds, "at least", target


def own_targets(results):
    ours = {name: measured.ours for name, measured in results.items() if measured.ours}
    ratios = [
        ("OGEV: time over the nested fit's", "ogev", "nested", 2),
        ("mixed: time with 10 times the choosers", "electricity-choosers", "electricity", 12),
    ]
    for name in ("multinomial", "nested"):
        ratios += [
            (f"{name}: time with 10 times the cases", f"{name}-cases", name, 12),
            (
                f"{name}: time with 10 times the alternatives",
                f"{name}-alts-100",
                f"{name}-alts-10",
                12,
            ),
        ]
    for what, top, bottom, target in ratios:
        if top in ours and bottom in ours:
            yield what, ours[top].seconds / ours[bottom].seconds, "at most", target
    for name in ("multinomial", "nested"):
        large = f"{name}-cases"
        if large in ours and ours[large].peak is not None:
            what = f"{name}: peak memory over the columns' bytes, with 10 times the cases"
            yield what, ours[large].peak / results[large].table_bytes, "at most", 1.5
    if "travel" in ours:
        what = "travel mode: milliseconds from formula to summary"
        yield what, 1000 * ours["travel"].seconds, "at most", 50


def import_targets():
    for first in ("statsmodels.api", "statsmodels.base.model"):
        yield f"import: seconds added to `{first}`", import_seconds(first), "at most", 0.2


def target_table(targets):
    rows = []
    for what, value, side, target in targets:
        met = value >= target if side == "at least" else value <= target
        rows.append([what, figure(value), f"{side} {target}", "yes" if met else "**no**"])
    return markdown(["measure", "measured", "target", "met"], rows, 1)


def hardware():
    chip, info = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if info.exists() and (found := re.search(r"model name\s*: (.*)", info.read_text())):
        chip = found[1]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    caps = [f"{name}={value}" for name, value in os.environ.items() if "_NUM_THREADS" in name]
    return ", ".join([chip, f"{cores} cores", f"{memory:.0f} GiB", platform.system(), *caps])


def main():
    options, chosen, pythons = parse()
    versions = [f"{NAMES[name]} {runner.version(python, name)}" for name, python in pythons.items()]
    versions += [f"{x} {runner.version(sys.executable, x)}" for x in ("NumPy", "SciPy", "pandas")]
    print(f"{hardware()}. Python {platform.python_version()}, {', '.join(versions)}.\n")
    print(
        "Times are medians, from a DataFrame to standard errors, after a small discarded fit. "
        f"Slow fits are repeated only as often as {options.budget:g} s allow. Peak memory is what "
        "a fit adds to a process that already holds the table, whose size is in each heading.\n"
    )
    results = {}
    for name, workload in chosen.items():
        results[name] = measured = measure(name, workload, pythons, options)
        print(f"### {workload.title} ({figure(measured.table_bytes / MB)} MB)\n")
        print(workload_table(measured, options.limit), flush=True)
    targets = [*speed_targets(results), *own_targets(results)]
    if "import" in options.workloads and "gevlogit" in options.packages:
        targets += import_targets()
    if targets:
        scaled = f", at {options.scale:g} times the sizes they are set for" * (options.scale != 1)
        print(f"### Targets{scaled}\n\n{target_table(targets)}")
    outcomes = [got for measured in results.values() for _, got in measured.rows]
    if any(got.problem and not got.timed_out for got in outcomes):
        raise SystemExit("Some fits failed; see the tables.")


if __name__ == "__main__":
    main()
