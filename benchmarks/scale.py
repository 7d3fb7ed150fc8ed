"""A fit of 50 million rows from Parquet, on workers whose memory is far below the data's size.

Run as ``python -m benchmarks.scale``. It needs about 4 GB of temporary disk.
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
WORKERS, MEMORY = 2, "1GB"


def write(folder, files):
    """Simulated nested choices. Each file ends three rows into a case, which the next completes."""
    shocks, size, rest = NestedGEV(list(NESTS.values()), SCALES), 0, None
    for k in range(files):
        table = simulated_long(shocks, CASES_A_FILE, constants=False, seed=k)
        table["case"] += k * CASES_A_FILE
        size += table.memory_usage(index=False).sum()
        cut = len(table) - 7 * (k < files - 1)
        pd.concat([rest, table[:cut]]).to_parquet(folder / f"part.{k}.parquet", index=False)
        rest = table[cut:]
    return size


def peak_bytes():
    """This process's largest resident size. getrusage would count its parent's too."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000_000)
    files = parser.parse_args().rows // (10 * CASES_A_FILE)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary, "table")
        folder.mkdir()
        size = write(folder, files)
        options = {"n_workers": WORKERS, "threads_per_worker": 1, "memory_limit": MEMORY}
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with LocalCluster(**options, **local) as cluster, Client(cluster) as client:
            workers, start = set(client.nthreads()), time.perf_counter()
            fit = gl.NestedLogit.from_formula(
                f"choice ~ {' + '.join(names(10))}",
                dd.read_parquet(folder),
                case="case",
                alt="alt",
                nests=NESTS,
            ).fit(progress=True)
            seconds = time.perf_counter() - start
            peak, kept = max(client.run(peak_bytes).values()), set(client.nthreads()) == workers
    truth = np.concatenate([np.zeros(9), np.linspace(-0.5, 0.5, 10), SCALES])
    print("| rows | in memory | workers | peak a worker | time | largest \\|z\\| from the truth |")
    print("| ---: | ---: | ---: | ---: | ---: | ---: |")
    print(
        f"| {10 * fit.nobs:,} | {size / 1e9:.1f} GB | {WORKERS} × {MEMORY} | {peak / 1e6:.0f} MB | "
        f"{seconds:.0f} s | {np.abs((fit.params - truth) / fit.bse).max():.1f} |"
    )
    print(f"Converged: {fit.converged}. No worker was restarted: {kept}.")


if __name__ == "__main__":
    main()
