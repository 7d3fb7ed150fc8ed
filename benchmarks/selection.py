"""Analytic two-step errors beside a 200-draw bootstrap, on 100,000 simulated cases.

Run as ``python -m benchmarks.selection [replications]``. The time of fewer is scaled up to 200.
"""

import sys
import time

import statsmodels.formula.api as smf

import gevlogit as gl

CASES, REPLICATIONS = 100_000, 200
CHOICE = "educ + age + kids + unearned + parent"


def timed(function, *args, **options):
    start = time.process_time()
    return function(*args, **options), time.process_time() - start


def main(replications=REPLICATIONS):
    people = gl.datasets.simulate_occupations(CASES)
    people["public"] = (people["sector"] == "public").astype(int)
    nests = {"employed": ["private", "public"]}
    logit = gl.MNLogit.from_formula(f"sector ~ {CHOICE}", people).fit(disp=False)
    nested = gl.NestedLogit.from_formula(
        f"sector ~ {CHOICE}", people, nests=nests, fixed={"sigma[employed]": 0.8}
    ).fit(disp=False)
    probit = smf.probit(f"public ~ {CHOICE}", people).fit(disp=False)
    print("| first stage | correction | estimates (s) | analytic (s) | bootstrap (s) | ratio |")
    print("| --- | --- |" + " ---: |" * 4)
    for first, regime, correction in [
        (logit, "public", "dmf1"),
        (logit, None, "dmf1"),
        (logit, "public", "lee"),
        (nested, "public", "dmf1"),
        (probit, 1, "lee"),
    ]:
        model, estimates = timed(
            gl.SelectionModel.from_formula,
            "np.log(wage) ~ educ + age",
            people,
            selection=first,
            alternative=regime,
            correction=correction,
        )
        analytic = timed(model.fit)[1]
        bootstrap = (
            timed(model.fit, "bootstrap", replications=replications, progress=False)[1]
            * REPLICATIONS
            / replications
        )
        name = f"`{type(first.model).__name__}`{', all regimes' * (regime is None)}"
        print(
            f"| {name} | `{correction}` "
            f"| {estimates:.2f} | {analytic:.2f} | {bootstrap:.1f} | {bootstrap / analytic:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
