"""Mixed logits by time and by accuracy: ``python -m benchmarks.integration [electricity.csv]``.

The file is Train's electricity survey as a long table. It is not distributed here, so without it a
simulated table of its size stands in. Release 0.2.0, which averages over draws from the population
as the peers do, is taken from git. "Exact" is a fit on 16,384 nodes of another seed.
"""

import argparse
import subprocess
import tempfile
from dataclasses import replace

import pandas as pd

from benchmarks import runner, tables
from benchmarks.compare import figure, markdown
from benchmarks.fits import Model
from benchmarks.fits.gevlogit import fit

RELEASE = "e60e1fd"
EXACT = {"draws": 16_384, "seed": 99}


def with_options(model, **options):
    return replace(model, options=model.options | options)


def timed(python, package, table, model, settings=None, source=None):
    with runner.stored(table) as path:
        limits = {"limit": 300, "warm_rows": 4_800, "runs": 5, "budget": 20}
        found = runner.run(python, package, path, model, settings or {}, source=source, **limits)
    if found.problem:
        raise SystemExit(f"{runner.NAMES[package]} {found.problem}")
    return found


def distances(found, exact):
    """The largest in an estimate, in standard errors; in a standard error; and in the llf."""
    params, bse = pd.Series(exact.params), pd.Series(exact.bse)
    return [
        f"{((pd.Series(found.params) - params) / bse).abs().max():.2f}",
        f"{(pd.Series(found.bse) / bse - 1).abs().max():.0%}",
        f"{abs(found.llf - exact.llf):.2f}",
    ]


def in_a_panel(pythons, release, table):
    random = dict.fromkeys(tables.SUPPLIER, "normal")
    model = Model("MixedLogit", tables.SUPPLIER, [], False, {"random": random, "panel": "id"})
    exact, ours = fit(table, with_options(model, **EXACT)), pythons["gevlogit"]
    outcomes = {"gevlogit, by default": timed(ours, "gevlogit", table, model)}
    for draws in (1_024, 65_536):
        outcomes[f"gevlogit 0.2.0, {draws:,} draws"] = timed(
            ours, "gevlogit", table, with_options(model, draws=draws), source=release
        )
    for draws in (1_024, 4_096):
        outcomes[f"xlogit, {draws:,} draws"] = timed(
            pythons["xlogit"],
            "xlogit",
            table,
            with_options(model, draws=draws),
            {"errors": "outer product"},
        )
    rows = [
        [name, figure(got.seconds), *distances(got.fit, exact)] for name, got in outcomes.items()
    ]
    print(markdown(["fit", "seconds", "estimates", "errors", "log-likelihood"], rows, 1))


def in_cross_sections(python, release):
    rows = []
    for count in (1, 2, 3, 5):
        table = tables.mixed_cross_section(5_000, count)
        random = dict.fromkeys(tables.names(count), "normal")
        model = Model("MixedLogit", tables.names(5), [], False, {"random": random})
        times = (timed(python, "gevlogit", table, model, source=one) for one in (None, release))
        rows.append([str(count), *(figure(got.seconds) for got in times)])
    print(markdown(["random coefficients", "seconds", "seconds in 0.2.0"], rows, 1))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("electricity", nargs="?")
    runner.add_interpreter_options(parser)
    options = parser.parse_args()
    pythons = runner.find_interpreters(parser, options, ["gevlogit", "xlogit"])
    path = options.electricity
    with tempfile.TemporaryDirectory(prefix="gevlogit-release-") as release:
        files = subprocess.check_output(["git", "archive", RELEASE, "gevlogit"], cwd=runner.ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=files, check=True)
        in_a_panel(pythons, release, pd.read_csv(path) if path else tables.electricity_twin(361))
        in_cross_sections(pythons["gevlogit"], release)
