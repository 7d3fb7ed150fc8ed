"""A study in brief, on real data. Run it with `make demo`."""

import numpy as np
from statsmodels.iolib.summary2 import summary_col

import gevlogit as gl


def show(heading, *parts):
    print(f"\n\n### {heading}\n", *parts, sep="\n")


def travel():
    data = gl.datasets.load_travel_mode()
    formula = "choice ~ gcost + wait | income"
    options = {"case": "individual", "alt": "mode", "base": "car", "numeraire": "gcost"}
    logit = gl.MNLogit.from_formula(formula, data, **options).fit()
    show("Travel between Sydney and Melbourne, with utility and sigma in dollars", logit.summary())

    nests = {"ground": ["train", "bus", "car"]}
    nested = gl.NestedLogit.from_formula(formula, data, nests=nests, **options).fit()
    show("Ground modes are closer substitutes for each other than for air", nested.summary())
    elasticities = nested.elasticities("gcost").estimate.round(2)
    show("Elasticities of each row's share in each column's cost", elasticities)
    return summary_col([logit, nested], model_names=["Logit", "Nested"], float_format="%.2f")


def party():
    anes = gl.datasets.load_anes96()
    fit = gl.OGEV.from_formula("PID ~ selfLR", anes, window=2, window_weights="free").fit()
    show("Party identification, from strong Democrat to strong Republican", fit.summary())


def wages():
    women = gl.datasets.load_mroz()
    women["work"] = np.select(
        [women["hours"] == 0, women["hours"] < 1500], ["none", "part"], "full"
    )
    first = gl.MNLogit.from_formula("work ~ educ + exper + age + kids5 + nwifeinc", women).fit()
    fit = gl.SelectionModel.from_formula(
        "np.log(wage) ~ educ + exper", women, selection=first, alternative="full", correction="lee"
    ).fit()
    show("Married women's full-time wages, corrected for the choice of hours", fit.summary())


def fishing():
    data = gl.datasets.load_fishing()
    formula = "choice ~ np.log(income - price) + catch"
    fit = gl.MNLogit.from_formula(formula, data, case="case", alt="alt").fit()
    dearer = data.assign(price=data["price"] * np.where(data["alt"] == "charter", 1.5, 1))
    welfare = fit.welfare(dearer, income="income")
    show("What anglers lose, in dollars, if charters cost half as much again", welfare.summary())


if __name__ == "__main__":
    table = travel()
    party()
    wages()
    fishing()
    show("The travel models, for a paper", table.as_latex())
