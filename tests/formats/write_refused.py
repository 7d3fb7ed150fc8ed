"""Results of 0.2.0 whose tables or options are now refused, or read by other rules.

This ran once, beside the package of 0.2.0, to write ``format_2_refused``. Those files are never
written again.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import gevlogit as gl

FOLDER = Path(__file__).parent


def tables():
    t = gl.datasets.load_travel_mode()[:240]
    ids = {"case": "individual", "alt": "mode"}
    rng = np.random.default_rng(0)

    def fit(formula, table, model=gl.MNLogit, **options):
        return model.from_formula(formula, table, **{**ids, **options}).fit()

    bus, late = t["mode"] == "bus", t["individual"] > 30
    some = t[~(bus & late & (t["choice"] == 0))]
    times = {"air": "9:00", "bus": "10:00", "car": "11:00", "train": "8:00"}
    return {
        "filled down": fit(
            "choice ~ gcost + z:gcost | 0", t.assign(z=t["income"].where(t["mode"] == "air"))
        ),
        "fillna dropped": fit(
            "choice ~ gcost + w.fillna(0) | 0", t.assign(w=t["wait"].mask(t.index % 23 == 0))
        ),
        "blank alternative": fit("choice ~ gcost + w | 0", some.assign(w=some["wait"].mask(bus))),
        "repeats": fit(
            "choice ~ gcost | 0",
            t.assign(mode=np.where(t.index % 8 < 2, 0, rng.integers(1, 40, 240))),
        ),
        "look-alike labels": fit(
            "choice ~ gcost | 0", t.assign(mode=t["mode"].mask(bus & late, "Bus "))
        ),
        "look-alike ids": fit(
            "choice ~ gcost | 0",
            t.assign(individual=t["individual"].map(lambda k: "aA"[k % 2] + str(k // 2))),
        ),
        "ranks as counts": fit(
            "r ~ wait | 0",
            t.assign(r=t.groupby("individual")["gcost"].rank(method="first")),
            counts=True,
        ),
        "alphabetical": fit(
            "choice ~ gcost + wait | 0",
            t.assign(mode=pd.Categorical(t["mode"].map(times), ordered=True)),
            gl.OGEV,
            fixed={"sigma": 0.8},
        ),
        "no alt": gl.MNLogit.from_formula(
            "choice ~ gcost", t.rename(columns={"individual": "case", "mode": "alt"})
        ).fit(),
        "implied outside": fit("choice ~ gcost | 0", t[t["mode"] != "car"], outside="car"),
    }


def odd_columns():
    travel = gl.datasets.load_travel_mode().query("individual <= 70").reset_index(drop=True)
    k = np.random.default_rng(0).integers(0, 3, len(travel))
    return travel.assign(
        g=np.array(["bus", "Bus", "car"], dtype=object)[k],
        digit=np.array(["x", "1", "2"], dtype=object)[k],
        single=np.array([0.1, 0.2, 0.7], dtype="float32")[k],
        sat=pd.Categorical(k).rename_categories({2: "high"}),
        buy=1.0 * (travel["mode"] != "car"),
        gappy=travel["wait"].mask(travel.index == 5),
    )


FORMULAS = {
    "minus one": "choice ~ gcost - 1 | income",
    "look-alike levels": "choice ~ gcost + g + I(g == 'bus'):wait",
    "text": "choice ~ gcost + I(digit == '1')",
    "single precision": (
        "choice ~ I(single > 0.1) + np.floor(10 * single):gcost + np.log(single):wait"
    ),
    "value labels": "choice ~ gcost + sat",
    "placeholders": "choice ~ gcost + bs(travel, df=3):buy + center(wait):buy",
    "a mean": "choice ~ gcost | I(income - income.mean())",
    "within cases": "choice ~ I(gcost / gcost.groupby(individual).transform('min'))",
    "filled in": "choice ~ gcost + gappy.fillna(0)",
    "response as regressor": "choice ~ gcost + I(np.sin(travel) * choice)",
    "arithmetic response": "choice + 0 * wait ~ gcost",
}


def formulas():
    return {
        name: gl.MNLogit.from_formula(formula, odd_columns(), case="individual", alt="mode").fit()
        for name, formula in FORMULAS.items()
    }


def effects():
    travel = gl.datasets.load_travel_mode().query("individual <= 100")
    ids = {"case": "individual", "alt": "mode", "base": "car"}
    logit = gl.MNLogit.from_formula("choice ~ gcost + wait", travel, **ids).fit()
    wider = pd.concat([travel, travel[travel["mode"] == "train"].assign(mode="fast", wait=10)])
    targets = {"air": 0.15, "train": 0.1, "bus": 0.1, "car": 0.5, "fast": 0.15}
    survey = gl.datasets.simulate_conjoint().query("resp <= 20")
    mixed = gl.MixedLogit.from_formula(
        "choice ~ price + battery | 0",
        survey,
        case=["resp", "task"],
        alt="concept",
        outside="none",
        panel="resp",
        random={"battery": "normal"},
        draws=8,
    ).fit()
    return {
        "calibrated_shift": logit.add_alternative("fast", like="train").calibrate(targets, wider),
        "given_choices": mixed.given_choices(survey[survey["task"] < 8]),
    }


def welfare():
    travel = gl.datasets.load_travel_mode()[:240]
    ids = {"case": "individual", "alt": "mode", "base": "car"}
    air = travel["mode"] == "air"
    ratio = gl.MNLogit.from_formula("choice ~ I(gcost / income) + wait", travel, **ids).fit()
    sized = gl.MNLogit.from_formula("choice ~ gcost + wait | size", travel, **ids).fit()
    normal = gl.MixedLogit.from_formula(
        "choice ~ gcost + wait",
        travel,
        random={"gcost": "normal"},
        fixed={"gcost": -0.02, "sd[gcost]": 0.015},
        draws=8,
        **ids,
    ).fit()
    few = travel[:12]
    return {
        "welfare, income not left to spend": ratio.welfare(
            few.assign(gcost=few["gcost"] + 0.1 * air[:12]), income="income", data=few
        ),
        "welfare, chooser variable changed": sized.welfare(
            few.assign(size=few["size"] + 1), cost="gcost", data=few
        ),
        "welfare, normal cost": normal.welfare(few[~air[:12]], cost="gcost", data=few),
    }


def selection():
    people = gl.datasets.simulate_occupations(200, seed=3)
    people = people.assign(public=(people["sector"] == "public") * 1, w=1 + people["kids"])
    choice, wage = "public ~ educ + kids + unearned", "np.log(wage) ~ educ"
    logit = gl.MNLogit.from_formula(choice, people)
    first, probit = logit.fit(), smf.probit(choice, people)

    def model(first, formula=wage, table=people):
        return gl.SelectionModel.from_formula(
            formula, table, selection=first, alternative=1, correction="lee"
        )

    travel = gl.datasets.load_travel_mode()
    modes = gl.MNLogit.from_formula(
        "choice ~ gcost + wait", travel, case="individual", alt="mode"
    ).fit()
    trips = travel[travel["choice"].isin([1, "yes"])].assign(wait=lambda t: 60.0 * t["wait"])
    weighted = gl.MNLogit.from_formula(choice, people, sample_weights="w").fit()
    return {
        "selection after a first stage that stopped": model(logit.fit(maxiter=1)).fit(),
        "selection with two values": model(first, "I(wage > 18) ~ educ").fit(),
        "selection with a pooled term": model(first, "wage ~ I(educ - educ.mean())").fit(),
        "selection with a filled blank": model(
            first, "wage ~ x.fillna(0)", people.assign(x=people["age"].where(people["age"] > 30))
        ).fit(),
        "selection with a sum": model(first, "wage + kids ~ educ").fit(),
        "selection by row numbers": model(
            first, "wage ~ years", people[["wage"]].assign(years=people["age"])
        ).fit(),
        "selection after a regularised probit": model(
            probit.fit_regularized(alpha=0.1, disp=False)
        ).fit(),
        "selection after a clustered probit": model(
            probit.fit(disp=False, cov_type="cluster", cov_kwds={"groups": people["region"]})
        ).fit(),
        "selection nonrobust with weights": model(weighted).fit("nonrobust", method="ml"),
        "selection with a copied attribute": gl.SelectionModel.from_formula(
            "np.log(travel) ~ wait",
            trips,
            selection=modes,
            correction="own",
            alternative=["air", "train"],
        ).fit(),
    }


def answers(name, result):
    """The numbers that a result must keep giving."""
    if name.startswith("welfare"):
        parts = [result.mean(), result.std()]
    else:
        parts = [result.params, result.bse, result.predict()[:8]]
        if not name.startswith("selection"):
            parts += [result.llf, result.nobs, result.model.loglike(result.params)]
    return np.concatenate([np.ravel(part) for part in parts]).astype(float).tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = tables() | formulas() | effects() | welfare() | selection()
    expected = {name: answers(name, result) for name, result in found.items()}
    with open(FOLDER / "format_2_refused.pickle", "xb") as file:
        pickle.dump(found, file, protocol=4)
    (FOLDER / "format_2_refused.json").write_text(json.dumps(expected) + "\n")
