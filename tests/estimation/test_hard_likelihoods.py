"""Random small problems end at an optimum that SciPy cannot improve, or say why not."""

from collections import Counter

import numpy as np
import pytest
from scipy import optimize
from statsmodels.tools.sm_exceptions import ModelWarning

import gevlogit as gl
from gevlogit.shocks import NestedGEV, OrderedGEV
from tests.crossing import slow
from tests.support import LONG, choose, grid, recorded

CAUSES = [
    "Separation",
    "did not converge",
    "Hessian",
    "runs to 0",
    "runs to infinity",
    "bound",
    "exceeds",
    "starts reached",
]


def problem(seed):
    """Tiny samples, weak and absent nesting, rare alternatives and varying choice sets."""
    rng = np.random.default_rng([seed, 6])
    n, size = int(rng.choice([8, 15, 30, 60, 150])), int(rng.integers(3, 7))
    labels, sigma = list(range(size)), rng.choice([1.0, 1.0, 0.9, 0.6, 0.3])
    table = grid(n, labels, seed)
    constants = rng.normal(size=size) - 4 * (rng.random(size) < 0.15)
    u = rng.choice([0.2, 1.0, 2.5]) * table["x"] + np.tile(constants, n)
    offered = (rng.random(len(table)) < rng.choice([0.8, 1.0])) | (table["alt"] < 2)
    kind, options, shocks = ["MNLogit", "NestedLogit", "OGEV"][seed % 3], {}, None
    if kind == "NestedLogit":
        cut = int(rng.integers(2, size))
        shocks = NestedGEV([labels[:cut], labels[cut:]], sigma)
        options = {
            "nests": {"n": labels[:cut], "m": labels[cut:]},
            "sigma": str(rng.choice(["free", "common"])),
        }
    elif kind == "OGEV":
        window = int(rng.integers(1, 3))
        shocks = OrderedGEV(size, rng.dirichlet(np.ones(window + 1)), sigma)
        options = {"window": window, "window_weights": str(rng.choice(["equal", "free"]))}
    table = choose(table, u.where(offered, -np.inf), shocks, seed)[offered]
    formula = rng.choice(["x", "x + price | z", "x + price | 0", "0 | z"], p=[0.35, 0.25, 0.3, 0.1])
    return getattr(gl, kind), f"choice ~ {formula}", table, options, bool(rng.random() < 0.3)


def scipy_gain(fit, rum):
    """What two of SciPy's optimisers gain from the estimates, in steps of a standard error."""
    start, scales = fit.params.to_numpy(), fit.params.index.str.startswith("sigma")
    step = fit.bse.fillna(0.01).clip(upper=1).to_numpy()

    def loss(z):
        params = start + step * z
        outside = (params[scales] > (1 if rum else 1e3)).any() or (
            params[scales] < 1e-4 - 1e-15
        ).any()
        return 1e10 if outside else min(-fit.model.loglike(params), 1e10)

    zero = np.zeros(len(start))
    simplex = {"initial_simplex": np.vstack([zero, 0.01 * np.eye(len(zero))]), "maxfev": 300}
    ends = [
        optimize.minimize(loss, zero, method="L-BFGS-B", options={"maxiter": 10}).fun,
        optimize.minimize(loss, zero, method="Nelder-Mead", options=simplex).fun,
    ]
    return -min(ends) - fit.llf


def outcome(seed, counts):
    model, formula, table, options, rum = problem(seed)
    with recorded() as caught:
        try:
            fit = model.from_formula(formula, table, **LONG, **options).fit(rum=rum, progress=False)
        except (gl.IdentificationError, gl.DataError):
            counts["refused with a cause"] += 1
            return
    assert all(issubclass(w.category, ModelWarning | UserWarning) for w in caught), seed
    causes = [cause for cause in CAUSES if any(cause in str(w.message) for w in caught)]
    assert np.isfinite(fit.params).all(), seed
    assert np.isfinite(fit.llf), seed
    assert abs(fit.llf - fit.model.loglike(fit.params)) < 1e-6, seed
    assert bool(causes) == bool(caught), seed
    text = " ".join(str(fit.summary()).split())
    assert all(" ".join(str(w.message).split()) in text for w in caught), seed
    assert causes or (fit.converged and fit.bse.notna().all()), seed
    counts[f"warned: {causes[0]}" if causes else "clean optimum"] += 1
    # SciPy does not know the bound just above 0 at which a weight may stop.
    on_the_brink = fit.all_params.filter(like="W[").between(1e-13, 2e-13).any()
    if fit.converged and "Hessian" not in causes and not on_the_brink:
        assert scipy_gain(fit, rum) < 1e-6, seed
        counts["checked with SciPy"] += 1
    if model is not gl.MNLogit and "Separation" not in causes:
        with recorded():
            once = fit.model.fit(rum=rum, restarts=0, progress=False)
        if once.maxima["regular"][0]:
            assert fit.llf > once.llf - 1e-4, seed
        counts["nested, and not separated"] += 1
        counts["nested, and one start ends elsewhere"] += bool(abs(once.llf - fit.llf) > 1e-4)


@pytest.mark.parametrize("seed", [slow(k) if k == 14 else k for k in (*range(24), 208)])
def test_small_problem(seed):
    outcome(seed, Counter())


@pytest.mark.slow
def test_a_thousand_small_problems():
    counts = Counter()
    for seed in range(1000):
        outcome(seed, counts)
    print(*(f"{count:5} {name}" for name, count in sorted(counts.items())), sep="\n")
    assert counts["clean optimum"] > 300


@pytest.mark.parametrize("seed", range(0, 120, 3))
def test_separation_is_reported_exactly_when_a_linear_program_finds_it(seed):
    kind, formula, table, _, _ = problem(seed)
    with recorded() as caught:
        fit = kind.from_formula(formula, table, **LONG).fit()
    unit = np.eye(len(fit.params))
    design = np.column_stack([fit.model.predict(b, None, "utility", "long") for b in unit])
    margins = design[table["choice"] == 1][table["case"]] - design
    best = optimize.linprog(-margins.sum(axis=0), -margins, np.zeros(len(margins)), bounds=(-1, 1))
    assert any("Separation" in str(w.message) for w in caught) == (-best.fun > 1e-6)
