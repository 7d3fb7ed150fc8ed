"""Coverage of the intervals for treatment effects, σ and ρ, on simulated data.

Run as ``python -m benchmarks.selection_effects_coverage [runs] [design ...]``.
"""

import sys
import warnings
from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

import gevlogit as gl

CASES, POPULATION = 2000, 2_000_000
GUMBEL_SD = np.pi / np.sqrt(6)
#: For the errors of regimes 0 and 1: σ, ρ with the normal index, and loadings on three shocks.
SIGMA, RHO = np.array([0.8, 1.0]), np.array([0.3, 0.5])
LOADINGS, NOISE = np.array([[0.3, -0.1, 0.1], [-0.2, 0.4, 0.0]]), 0.7
#: The alternatives, the error that links the stages, and each fit's method and options.
DESIGNS = {
    "probit": (2, "lee", {"two steps": ("two-step", {}), "likelihood": ("ml", {})}),
    "binary": (2, "lee", {"likelihood": ("ml", {"outcome": "binary"})}),
    "lee": (3, "lee", {"two steps": ("two-step", {"correction": "lee"}), "likelihood": ("ml", {})}),
    "dmf1": (3, "shocks", {"two steps": ("two-step", {})}),
}


def simulate(design, n, rng):
    """The variables of the choice, the choices, and the outcomes under regimes 0 and 1."""
    size, link, _ = DESIGNS[design]
    x, z, noise = rng.normal(size=n), rng.normal(size=(n, size)), rng.normal(size=(n, 2))
    u = z + np.outer(x, [0.0, 0.6, -0.3][:size])
    eps = rng.normal(size=(n, 2)) / np.sqrt(2) if size == 2 else rng.gumbel(size=(n, size))
    if link == "shocks":
        errors = (eps - np.euler_gamma) @ LOADINGS.T + NOISE * noise
    else:
        indices = np.column_stack([normal_index(u, eps, k) for k in (0, 1)])
        errors = SIGMA * (RHO * indices + np.sqrt(1 - RHO**2) * noise)
    y = np.array([0.3, 1.0]) + np.outer(x, [0.5, 1.0]) + errors
    return x, z, (u + eps).argmax(axis=1), (y > 0.6) * 1.0 if design == "binary" else y


def normal_index(u, eps, k):
    """A standard normal that exceeds −Φ⁻¹(P) exactly for those who choose k."""
    if u.shape[1] == 2:
        return eps[:, k] - eps[:, 1 - k]
    rivals = np.delete(u, k, axis=1)
    lead = eps[:, k] - (rivals + np.delete(eps, k, axis=1)).max(axis=1)
    return special.ndtri(special.expit(lead + special.logsumexp(rivals, axis=1)))


@cache
def truth(design):
    """The effects of regime 1 in place of 0, and its σ and ρ."""
    _, _, chosen, y = simulate(design, POPULATION, np.random.default_rng(2**32))
    gain, sigma, rho = y[:, 1] - y[:, 0], SIGMA[1], RHO[1]
    if DESIGNS[design][1] == "shocks":
        sigma = np.hypot(GUMBEL_SD * np.linalg.norm(LOADINGS[1]), NOISE)
        rho = GUMBEL_SD * LOADINGS[1, 1] / sigma
    effects = gain.mean(), gain[chosen == 1].mean(), gain[chosen == 0].mean()
    return pd.Series([*effects, sigma, rho], ["ATE", "ATT", "ATU", "sigma", "rho"])


def first_stage(x, z, chosen):
    if z.shape[1] == 2:
        return sm.Probit(chosen, np.column_stack([np.ones(CASES), x, z])).fit(disp=False)
    long = {
        "case": np.arange(CASES).repeat(3),
        "alt": np.tile(np.arange(3), CASES),
        "choice": (chosen[:, None] == np.arange(3)).ravel(),
        "x": x.repeat(3),
        "z": z.ravel(),
    }
    return gl.MNLogit.from_formula("choice ~ z | x", long, case="case", alt="alt").fit(disp=False)


def one_run(design, seed):
    x, z, chosen, y = simulate(design, CASES, np.random.default_rng(seed))
    seen = np.select([chosen == 0, chosen == 1], list(y.T), np.nan)
    first, people = first_stage(x, z, chosen), {"case": np.arange(CASES), "x": x, "y": seen}
    for name, (method, options) in DESIGNS[design][2].items():
        model = gl.SelectionModel.from_formula("y ~ x", people, selection=first, **options)
        fit = model.fit(method=method)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Lee's correction does not tell")
            effects = fit.treatment_effects(1, 0)
        # Where there is a ρ for each shock, this takes the regime's own.
        rho = fit.rho_conf_int().loc["rho[1][1]" if design == "dmf1" else "rho[1]"]
        sigma = fit.sigma[1] + np.array([-1.96, 1.96]) * fit.sigma_bse[1]
        lower, upper = np.vstack([effects.conf_int(), sigma, rho]).T
        covered = truth(design).between(lower, upper).where(~np.isnan(lower))
        yield {"fit": name, **covered.astype(float)}


@cache
def study(design, runs):
    """A row for each fit, with the share of intervals that cover each truth."""
    rows = pd.DataFrame([row for seed in range(runs) for row in one_run(design, seed)])
    return rows.groupby("fit", sort=False).mean()


def main(runs=1000, *designs):
    print("| design | fit | ATE | ATT | ATU | σ | ρ |")
    print("| --- | --- |" + " ---: |" * 5)
    for design in designs or DESIGNS:
        for name, row in study(design, int(runs)).iterrows():
            cells = " | ".join("" if np.isnan(share) else f"{share:.1%}" for share in row)
            print(f"| {design} | {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
