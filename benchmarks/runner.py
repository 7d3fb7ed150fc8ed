"""Run a package in a process of its own, in a temporary folder, within a time limit."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from benchmarks.fits import Fit

ROOT = Path(__file__).resolve().parents[1]
NAMES = {
    "gevlogit": "gevlogit",
    "statsmodels": "statsmodels",
    "larch": "Larch",
    "xlogit": "xlogit",
    "biogeme": "Biogeme",
    "torchdcm": "TorchDCM",
    "lcl": "lcl-choice",
}
#: The environment of each peer that needs one: ``.venv-NAME``, from ``benchmarks/NAME.txt``.
HOMES = {
    "larch": "peers",
    "xlogit": "peers",
    "biogeme": "biogeme",
    "torchdcm": "torchdcm",
    "lcl": "lcl",
}
#: Seconds allowed for importing, compiling and the discarded run.
WARM_UP_LIMIT = 300


@dataclass
class Outcome:
    """Medians over the timed runs, or in ``problem`` the reason why there are none."""

    seconds: float | None = None
    cpu: float | None = None
    runs: int = 0
    peak: int | None = None
    fit: Fit | None = None
    problem: str = ""
    timed_out: bool = False


def add_interpreter_options(parser):
    for name in dict.fromkeys(HOMES.values()):
        packages = " and ".join(NAMES[package] for package, home in HOMES.items() if home == name)
        parser.add_argument(
            f"--{name}-python",
            default=str(ROOT / f".venv-{name}" / "bin" / "python"),
            metavar="PATH",
            help=f"the interpreter that has {packages} (default: that of .venv-{name})",
        )


def find_interpreters(parser, options, packages):
    """Each package's interpreter. One that is missing stops the run before it starts."""
    found = {}
    for package in packages:
        home = HOMES.get(package)
        # Not resolved: the link to the base interpreter leads out of the environment.
        found[package] = os.path.abspath(
            getattr(options, f"{home}_python") if home else sys.executable
        )
        if not os.path.exists(found[package]):
            parser.error(
                f"{NAMES[package]} needs {found[package]}. Create it with `make bench`, or point "
                f"--{home}-python at an interpreter that has benchmarks/{home}.txt installed."
            )
    return found


def python_output(python, code):
    done = subprocess.run([python, "-c", code], cwd=ROOT, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{python} failed:\n{done.stderr}")
    return done.stdout.strip()


def version(python, package):
    if package == "gevlogit":
        return python_output(python, "import gevlogit; print(gevlogit.__version__)")
    return python_output(python, f"import importlib.metadata as m; print(m.version({package!r}))")


@contextmanager
def stored(table):
    """The table as a file of plain arrays, which any version of pandas can read."""
    with tempfile.TemporaryDirectory(prefix="gevlogit-table-") as folder:
        path = Path(folder, "table.npz")
        columns = {
            name: column.to_numpy(None if column.dtype.kind in "if" else str)
            for name, column in table.items()
        }
        np.savez(path, **columns)
        yield path


def run(
    python, package, table, model, settings, *, limit, warm_rows=0, runs=1, budget=0, source=None
):
    """Up to ``runs`` fits of the stored table, stopping before they pass ``budget`` seconds in all.

    The first ``warm_rows`` rows are fitted once beforehand. ``limit`` bounds each timed fit.
    ``source`` is a folder that holds another release of gevlogit.
    """
    job = {"package": package, "table": str(table), "model": asdict(model), "settings": settings}
    job |= {"warm_rows": warm_rows, "runs": runs, "budget": budget}
    path = os.pathsep.join(str(folder) for folder in (source, ROOT) if folder)
    with tempfile.TemporaryDirectory(prefix="gevlogit-bench-") as name:
        folder = Path(name)
        (folder / "job.json").write_text(json.dumps(job))
        (folder / "runs.jsonl").touch()
        with (folder / "log.txt").open("w") as log:
            process = subprocess.Popen(
                [python, "-m", "benchmarks.worker"],
                cwd=folder,
                env={**os.environ, "PYTHONPATH": path, "TMPDIR": name},
                stdout=log,
                stderr=log,
            )
            lines, stopped = watch(process, folder / "runs.jsonl", limit)
        if process.returncode and not stopped:
            last = (folder / "log.txt").read_text().strip().splitlines()[-1:]
            return Outcome(problem=f"failed with status {process.returncode}: {''.join(last)}")
    if not lines:
        return Outcome(problem=f"did not warm up in {WARM_UP_LIMIT} s")
    timed = [json.loads(line) for line in lines[1:]]
    if not timed:
        return Outcome(problem=f"stopped at the limit of {limit:g} s", timed_out=True)
    seconds, cpu = (statistics.median(line[key] for line in timed) for key in ("seconds", "cpu"))
    return Outcome(seconds, cpu, len(timed), timed[0]["peak"], Fit(**timed[0]["fit"]))


def watch(process, path, limit):
    """The lines that the worker wrote, and whether it had to be stopped."""
    seen, deadline = 0, time.monotonic() + WARM_UP_LIMIT
    try:
        while True:
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.25)
            ended = process.poll() is not None
            lines = path.read_text().split("\n")[:-1]
            if len(lines) > seen:
                seen, deadline = len(lines), time.monotonic() + limit
            if ended or time.monotonic() > deadline:
                return lines, not ended
    finally:
        process.kill()
        process.wait()
