"""Time one package on one table, in that package's own interpreter. `benchmarks.runner` starts it.

It reads ``job.json`` in its working folder, and appends a line of JSON to ``runs.jsonl`` there
after the warm-up and after each timed run.
"""

import ctypes
import gc
import json
import re
import time
from contextlib import suppress
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.fits import Model


def resident(field):
    """Bytes of this process in memory, now (VmRSS) or at their peak (VmHWM)."""
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def restart_peak():
    """Forget the peak so far and return the bytes now held; None where that needs Linux."""
    gc.collect()
    # Freed pages that the allocator keeps would hide as much new memory.
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return None
    return resident("VmRSS")


def report(**line):
    with open("runs.jsonl", "a") as file:
        print(json.dumps(line), file=file)


def main():
    job = json.loads(Path("job.json").read_text())
    fit, model = import_module(f"benchmarks.fits.{job['package']}").fit, Model(**job["model"])
    with np.load(job["table"]) as columns:
        table = pd.DataFrame(dict(columns))
    if job["warm_rows"]:
        small = Model(**job["model"])
        if "draws" in small.options:
            small.options = {**small.options, "draws": 16}
        # A fit too small to converge has still compiled and imported all that it needs.
        with suppress(RuntimeError, np.linalg.LinAlgError):
            fit(table.iloc[: job["warm_rows"]], small, **job["settings"])
    report()
    spent = 0.0
    for count in range(1, job["runs"] + 1):
        # Only the first run is measured for memory, so the others find the allocator warm.
        held = restart_peak() if count == 1 else None
        start, cpu = time.perf_counter(), time.process_time()
        result = fit(table, model, **job["settings"])
        seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
        peak = None if held is None else resident("VmHWM") - held
        report(seconds=seconds, cpu=cpu, peak=peak, fit=asdict(result))
        spent += seconds
        if spent + spent / count > job["budget"]:
            break


if __name__ == "__main__":
    main()
