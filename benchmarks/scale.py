"""Large fits from Parquet, on workers whose memory is capped. The data are simulated.

``python -m benchmarks.scale`` fits a nested logit to 50 million rows, and needs about 4 GB of
temporary disk. ``python -m benchmarks.scale --mixed`` fits a mixed logit to 100,000 choosers with
10 tasks each. Both then time shares, elasticities and welfare over the partitions.
"""

import argparse
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import gevlogit as gl
from benchmarks.tables import names, simulated_long
from gevlogit.shocks import NestedGEV

NESTS = {"a": [0, 1, 2], "b": [3, 4, 5], "c": [6, 7, 8, 9]}
SCALES = [0.5, 0.65, 0.8]
CASES_A_FILE = 25_000
SLOPES = np.linspace(-0.5, 0.5, 10)
#: The mixed logit's: the standard deviations of its last three coefficients, and its shape.
SPREADS, TASKS, ALTERNATIVES = [0.4, 0.6, 0.8], 10, 5
WORKERS = 2
FORMULA, LONG = f"choice ~ {' + '.join(names(10))}", {"case": "case", "alt": "alt"}


def nested_file(number):
    shocks = NestedGEV(list(NESTS.values()), SCALES)
    return simulated_long(shocks, CASES_A_FILE, constants=False, seed=number)


def mixed_file(number):
    table = simulated_long(None, CASES_A_FILE, ALTERNATIVES, seed=number)
    rng, chooser = np.random.default_rng([number, 1]), table["case"].to_numpy() // TASKS
    tastes = np.tile(SLOPES, (CASES_A_FILE // TASKS, 1))
    tastes[:, -len(SPREADS) :] += SPREADS * rng.normal(size=(len(tastes), len(SPREADS)))
    utility = (table[names(10)].to_numpy() * tastes[chooser]).sum(axis=1)
    chosen = (utility + rng.gumbel(size=len(table))).reshape(-1, ALTERNATIVES).argmax(axis=1)
    choice = 1 * (table["alt"] == chosen.repeat(ALTERNATIVES))
    return table.assign(choice=choice, chooser=chooser + number * len(tastes))


def write(folder, files, simulate):
    """Each file ends seven rows short, within a case, and the next one completes it."""
    size, rest = 0, None
    for k in range(files):
        table = simulate(k)
        table["case"] += k * CASES_A_FILE
        size += table.memory_usage(index=False).sum()
        cut = len(table) - 7 * (k < files - 1)
        pd.concat([rest, table[:cut]]).to_parquet(folder / f"part.{k}.parquet", index=False)
        rest = table[cut:]
    return size


def fit_nested(frame):
    """The results, and the true parameters."""
    fit = gl.NestedLogit.from_formula(FORMULA, frame, nests=NESTS, **LONG).fit(progress=True)
    return fit, np.concatenate([np.zeros(9), SLOPES, SCALES])


def fit_mixed(frame, draws):
    random = dict.fromkeys(names(10)[-len(SPREADS) :], "normal")
    options = {"random": random, "panel": "chooser", "draws": draws, **LONG}
    fit = gl.MixedLogit.from_formula(f"{FORMULA} | 0", frame, **options).fit(progress=True)
    return fit, np.concatenate([SLOPES, SPREADS])


def answers(fit, frame):
    """x0 is the cost, and the policy raises that of the first alternative."""
    policy = frame.assign(x0=frame["x0"].mask(frame["alt"] == 0, frame["x0"] + 1))
    return {
        "shares()": fit.shares,
        "elasticities(x)": lambda: fit.elasticities("x0"),
        "welfare(...).population()": lambda: fit.welfare(policy, cost="x0").population(),
    }


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def peak_bytes():
    """This process's largest resident size. getrusage would count its parent's too."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000_000, help="of the nested logit")
    parser.add_argument("--mixed", action="store_true")
    parser.add_argument("--choosers", type=int, default=100_000, help="of the mixed logit")
    parser.add_argument("--draws", type=int, default=256)
    parser.add_argument("--memory", default="1GB", help="each worker's cap")
    parser.add_argument("--fit-only", action="store_true")
    given = parser.parse_args()
    files = (given.choosers * TASKS if given.mixed else given.rows // 10) // CASES_A_FILE
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary, "table")
        folder.mkdir()
        size = write(folder, files, mixed_file if given.mixed else nested_file)
        options = {"n_workers": WORKERS, "threads_per_worker": 1, "memory_limit": given.memory}
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with LocalCluster(**options, **local) as cluster, Client(cluster) as client:
            workers, frame = set(client.nthreads()), dd.read_parquet(folder)
            (fit, truth), seconds = timed(
                lambda: fit_mixed(frame, given.draws) if given.mixed else fit_nested(frame)
            )
            peak = max(client.run(peak_bytes).values())
            print(
                "| rows | in memory | workers | peak a worker | time | "
                "largest \\|z\\| from the truth |"
            )
            print("| ---: | ---: | ---: | ---: | ---: | ---: |")
            print(
                f"| {len(frame):,} | {size / 1e9:.2f} GB | {WORKERS} × {given.memory} | "
                f"{peak / 1e6:.0f} MB | {seconds:.0f} s | "
                f"{np.abs((fit.params - truth) / fit.bse).max():.1f} |",
                flush=True,
            )
            for name, call in {} if given.fit_only else answers(fit, frame).items():
                seconds, peak = timed(call)[1], max(client.run(peak_bytes).values())
                print(f"{name}: {seconds:.0f} s, peak so far {peak / 1e6:.0f} MB", flush=True)
            kept = set(client.nthreads()) == workers
    print(f"Converged: {fit.converged}. No worker was restarted: {kept}.")


if __name__ == "__main__":
    main()
