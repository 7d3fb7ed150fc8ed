"""Conjoint studies against bayesm: ``python -m benchmarks.conjoint [--rscript PATH]``.

Each simulated study is fitted with independent and with correlated normal coefficients, and by the
hierarchical logit of R's bayesm if ``Rscript`` can load that. bayesm has one normal component and
its default priors. It keeps every tenth draw, which is its fastest route, and the first half of the
chain is dropped. Its time leaves out starting R and reading the table.
"""

import argparse
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import gevlogit as gl
from benchmarks.compare import figure, markdown

#: Each study's respondents, tasks, profiles and coefficients.
STUDIES = [(400, 12, 4, 10), (500, 12, 4, 15), (600, 14, 4, 20)]
#: The levels of one attribute after another, for as many as are needed beside the price.
LEVELS = [4, 3, 4, 2, 3]
PRICES = [1.0, 1.5, 2.0, 2.5, 3.0]
IDS = ["id", "task", "profile", "choice"]

BAYESM = """
arguments <- commandArgs(TRUE)
table <- read.csv(arguments[1])
respondents <- lapply(unname(split(table, table$id)), function(rows)
  list(y = rows$profile[rows$choice == 1] + 1, X = as.matrix(rows[, -(1:4)])))
set.seed(0)
seconds <- system.time(chain <- bayesm::rhierMnlRwMixture(
  Data = list(p = max(table$profile) + 1, lgtdata = respondents),
  Prior = list(ncomp = 1),
  Mcmc = list(R = as.integer(arguments[2]), keep = 10, nprint = 0)))[["elapsed"]]
draws <- tail(chain$nmix$compdraw, length(chain$nmix$compdraw) %/% 2)
moments <- sapply(draws, function(draw) c(draw[[1]]$mu, crossprod(solve(draw[[1]]$rooti))))
writeLines(format(c(seconds, rowMeans(moments)), digits = 10), arguments[3])
"""


class Tastes(NamedTuple):
    """The mean and the covariance of the respondents' coefficients."""

    mean: np.ndarray
    covariance: np.ndarray

    @property
    def sds(self):
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlations(self):
        return (self.covariance / np.outer(self.sds, self.sds))[np.tril_indices(len(self.sds), -1)]


def simulate(n_respondents, n_tasks, n_profiles, size, seed=0):
    """Return a study with dummy-coded levels and a price, and the true `Tastes`."""
    rng = np.random.default_rng([seed, size, n_respondents])
    n_rows, columns = n_respondents * n_tasks * n_profiles, []
    while missing := size - 1 - sum(dummies.shape[1] for dummies in columns):
        n_levels = min(missing + 1, LEVELS[len(columns) % len(LEVELS)])
        columns.append(np.eye(n_levels)[rng.integers(n_levels, size=n_rows), 1:])
    design = np.column_stack([*columns, rng.choice(PRICES, n_rows)])

    # Three common factors give correlations of about ±0.25.
    mean = np.append(rng.normal(0.3, 0.7, size - 1), -1.2)
    sds = np.append(rng.uniform(0.7, 1.5, size - 1), 0.7)
    loadings = rng.normal(scale=0.5, size=(size, 3))
    products = loadings @ loadings.T + np.eye(size)
    scales = sds / np.sqrt(np.diag(products))
    truth = Tastes(mean, products * np.outer(scales, scales))

    draws = rng.normal(size=(n_respondents, size)) @ np.linalg.cholesky(truth.covariance).T
    utility = design.reshape(n_respondents, -1, size) @ (mean + draws)[:, :, None]
    utility = utility.reshape(-1, n_profiles) + rng.gumbel(size=(n_rows // n_profiles, n_profiles))
    is_chosen = utility == utility.max(axis=1, keepdims=True)
    ids = np.indices((n_respondents, n_tasks, n_profiles)).reshape(3, -1)
    table = pd.DataFrame(dict(zip(IDS, [*ids, is_chosen.ravel().astype(int)], strict=True)))
    table[[f"x{k}" for k in range(size)]] = design
    return table, truth


def by_gevlogit(table, correlated):
    """Return the seconds from the table to standard errors, and the estimated `Tastes`."""
    names, started = list(table.columns[len(IDS) :]), time.perf_counter()
    with warnings.catch_warnings():
        # Such a covariance often ends on its boundary.
        warnings.filterwarnings("ignore", message=".*(bound of 0|singular)")
        fit = gl.MixedLogit.from_formula(
            f"choice ~ {' + '.join(names)} | 0",
            table,
            case=["id", "task"],
            alt="profile",
            panel="id",
            random=dict.fromkeys(names, "normal"),
            correlated=correlated,
        ).fit(progress=False)
    seconds, (mean, spreads) = (
        time.perf_counter() - started,
        np.split(fit.params.to_numpy(), [len(names)]),
    )
    if not fit.converged:
        raise SystemExit("The fit did not converge.")
    cholesky = np.zeros((len(names), len(names)))
    cholesky[np.tril_indices(len(names)) if correlated else np.diag_indices(len(names))] = spreads
    return seconds, Tastes(mean, cholesky @ cholesky.T)


def by_bayesm(rscript, table, iterations):
    """Return the seconds of the chain, and the posterior mean of the `Tastes`."""
    with tempfile.TemporaryDirectory(prefix="gevlogit-bench-") as name:
        script, source, result = (Path(name) / file for file in ("fit.R", "table.csv", "result"))
        script.write_text(BAYESM)
        table.to_csv(source, index=False)
        command = [rscript, script, source, str(iterations), result]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        seconds, *moments = np.loadtxt(result)
    size = table.shape[1] - len(IDS)
    return seconds, Tastes(np.array(moments[:size]), np.reshape(moments[size:], (size, size)))


def has_bayesm(rscript):
    if shutil.which(rscript) is None:
        return False
    return not subprocess.run(
        [rscript, "-e", "library(bayesm)"], capture_output=True, check=False
    ).returncode


def compare(shape, rscript, iterations):
    """Print each fit's time, and its root mean square errors against the truth."""
    table, truth = simulate(*shape)
    fits = {"independent": by_gevlogit(table, False), "correlated": by_gevlogit(table, True)}
    if rscript is not None:
        fits[f"bayesm, {iterations:,} iterations"] = by_bayesm(rscript, table, iterations)
    rows = []
    for name, (seconds, tastes) in fits.items():
        gaps = [
            getattr(tastes, part) - getattr(truth, part) for part in ("mean", "sds", "correlations")
        ]
        errors = [f"{np.sqrt(np.mean(gap**2)):.3f}" for gap in gaps]
        rows.append([name, figure(seconds), figure(seconds / fits["correlated"][0]), *errors])
    print("{:,} respondents × {} tasks × {} profiles, {} coefficients\n".format(*shape))
    header = ["fit", "seconds", "× correlated", "error in means", "in sds", "in correlations"]
    print(markdown(header, rows, 1), end="\n\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rscript", default="Rscript", help="an Rscript that can load bayesm")
    parser.add_argument("--iterations", type=int, default=10_000, help="the length of its chain")
    options = parser.parse_args()
    rscript = options.rscript if has_bayesm(options.rscript) else None
    if rscript is None:
        print(f"{options.rscript} cannot load bayesm, so that is left out.\n")
    print("The correlated fit should take at most 3 times the independent, and half of bayesm's.\n")
    for shape in STUDIES:
        compare(shape, rscript, options.iterations)
