"""Bias and coverage of each correction under its own assumptions, on simulated data.

Run as ``python -m benchmarks.selection_coverage [runs]``.
"""

import sys

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

import gevlogit as gl

LABELS, REGIME, CASES, SLOPE = list("abcd"), 1, 3000, 1.0
FIRST_STAGES = {
    "MNLogit": (gl.shocks.Gumbel(), {}),
    "NestedLogit": (
        gl.shocks.NestedGEV([[0, 1], [2, 3]], 0.5),
        {"nests": {"low": ["a", "b"], "high": ["c", "d"]}, "sigma": "common"},
    ),
    "OGEV": (gl.shocks.OrderedGEV(4, [0.5, 0.5], 0.5), {"order": LABELS}),
}


def errors(shocks, u, eps):
    """For each correction, an error that meets its assumptions, and one of its coefficients."""
    centred, own = eps - shocks.mean(), np.arange(4) == REGIME
    value = u + eps
    shortfall = value[:, ~own].max(axis=1) - value[:, REGIME]
    # The shortfall's rank in its own distribution, which is below P exactly for the selected.
    rank = shocks.probabilities(u + shortfall[:, None] * own)[:, REGIME]
    found = {
        "own": (0.8 * centred[:, REGIME], "lambda", 0.8),
        "lee": (-special.ndtri(rank), "lambda", 1.0),
        "dmf": (centred @ [-0.4, 0.8, -0.3, -0.1], "lambda[a]", -0.4),
        "dmf1": (centred @ [-0.3, 0.8, 0.3, 0.0], "lambda[b]", 0.8),
        "dahl": (-4 * (rank - 0.5) + 3 * ((rank - 0.5) ** 2 - 1 / 12), "lambda[P]", -3.5),
    }
    if isinstance(shocks, gl.shocks.Gumbel):
        normal = special.ndtri_exp(-np.exp(-eps))
        found["dmf2"] = (normal @ [-0.3, 1.0, 0.3, 0.0], "lambda[b]", 1.0)
    return found


def one_run(kind, seed):
    (shocks, options), rng = FIRST_STAGES[kind], np.random.default_rng(seed)
    x, z = rng.normal(size=CASES), rng.normal(size=(CASES, 4))
    u = z + np.outer(x, [0.0, 0.8, -0.2, 0.2]) + [0.0, 0.5, 0.0, 0.0]
    eps = shocks.rvs(CASES, seed=rng, n_alternatives=4)
    chosen = (u + eps).argmax(axis=1)
    long = {
        "case": np.arange(CASES).repeat(4),
        "alt": pd.Categorical.from_codes(np.tile(np.arange(4), CASES), LABELS),
        "choice": (chosen[:, None] == np.arange(4)).ravel(),
        "x": x.repeat(4),
        "z": z.ravel(),
    }
    model = getattr(gl, kind).from_formula(
        "choice ~ z | x", long, case="case", alt="alt", **options
    )
    first, seen = model.fit(rum=True, disp=False), chosen == REGIME
    for correction, (error, name, truth) in errors(shocks, u, eps).items():
        y = np.where(seen, SLOPE * x + error + 0.3 * rng.normal(size=CASES), np.nan)
        people = {"case": np.arange(CASES), "x": x, "y": y}
        fit = gl.SelectionModel.from_formula(
            "y ~ x", people, selection=first, correction=correction
        ).fit()
        yield {
            "first stage": kind,
            "correction": correction,
            "ols": sm.OLS(y[seen], sm.add_constant(x[seen])).fit().params[1] - SLOPE,
            "gap": fit.params["x"] - SLOPE,
            "bse": fit.bse["x"],
            "covered": abs(fit.params["x"] - SLOPE) < 1.96 * fit.bse["x"],
            "added": abs(fit.params[name] - truth) < 1.96 * fit.bse[name],
        }


def study(kind, runs):
    """A row for each correction."""
    rows = pd.DataFrame([row for seed in range(runs) for row in one_run(kind, seed)])
    return rows.groupby("correction", sort=False).agg(
        ols=("ols", "mean"),
        bias=("gap", "mean"),
        spread=("gap", "std"),
        bse=("bse", "mean"),
        covered=("covered", "mean"),
        added=("added", "mean"),
    )


def main(runs=1000):
    print("| first stage | correction | OLS bias | bias | s.d. | mean s.e. | covers b | covers c |")
    print("| --- | --- |" + " ---: |" * 6)
    for kind in FIRST_STAGES:
        for name, row in study(kind, runs).iterrows():
            print(
                f"| `{kind}` | `{name}` | {row.ols:.3f} | {row.bias:.4f} | {row.spread:.4f} | "
                f"{row.bse:.4f} | {row.covered:.1%} | {row.added:.1%} |",
                flush=True,
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
