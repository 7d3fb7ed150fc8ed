"""Simulated latent classes, and their likelihood put together by hand from ordinary models."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ModelWarning

import gevlogit as gl
from tests.support import LONG, choose, differences, grid

LABELS = list("abcd")
NESTS = {"low": ["a", "b"]}
FORMULA = "choice ~ x + price | 1"
#: By class: x, price, and the constant of d.
TRUTH = np.array([[0.3, -2.0, 0.5], [2.0, -0.8, -0.5], [-1.5, -1.0, 0.0]])
#: For each class after the first: the constant of membership, and the coefficient of age.
MEMBERSHIP = np.array([[-0.5, 0.8], [-0.9, -0.5]])
#: The options that the tests of every answer are run under.
VARIANTS = {
    "plain": {},
    "money": {"numeraire": "price", "nests": NESTS},
    "random": {"random": {"x": "normal"}, "draws": 8, "shared": ["Intercept", "sd[x]"]},
    "random money": {
        "random": {"price": "lognormal"},
        "draws": 8,
        "numeraire": "price",
        "shared": ["Intercept", "sd[price]"],
        # The table has no random scale, so its estimate would be 0.
        "fixed": {"sd[price]": 0.4},
    },
    "curved": {"scale_by": "z", "fixed": {"x[1]": 0.25}, "sample_weights": "weight"},
}


def simulate(n=90, tasks=5, classes=2, seed=0, spread=0.7):
    """With a ``spread``, x and the scale vary within a class, and a and b are in a nest."""
    table, rng = grid(n * tasks, LABELS, seed), np.random.default_rng([seed, 3])
    person, age = table["case"] // tasks, rng.normal(size=n)
    index = np.column_stack([np.zeros(n), MEMBERSHIP[:, 0] + age[:, None] * MEMBERSHIP[:, 1]])
    true = (index[:, :classes] + rng.gumbel(size=(n, classes))).argmax(axis=1)
    tastes = TRUTH[true] + spread * rng.normal(size=(n, 1)) * [1, 0, 0]
    tastes *= np.exp(spread / 2 * rng.normal(size=(n, 1)))
    u = (np.column_stack([table["x"], table["price"], table["alt"] == "d"]) * tastes[person]).sum(1)
    own = {"age": age[person], "weight": 1 + person % 3 / 2, "income": 8.0 + person % 5}
    table = table.assign(person=person, true=1 + true[person], old=1 * (age[person] > 0), **own)
    shocks = gl.shocks.NestedGEV([[0, 1], 2, 3], [0.4]) if spread else None
    return choose(table, u, shocks, seed)


table = cache(simulate)


def model_of(data, formula=FORMULA, **options):
    options = {**LONG, "panel": "person", "membership": "age", **options}
    return gl.LatentClassLogit.from_formula(formula, data, **options)


@cache
def fitted(variant, formula=FORMULA):
    with warnings.catch_warnings():
        # Eight draws are few, and are meant to be.
        warnings.filterwarnings("ignore", "The simulation error")
        return model_of(table(), formula, **VARIANTS[variant]).fit(rum=True, restarts=7)


def at(fit, params, **options):
    """Results at other parameters."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        return fit.model.fit(params, maxiter=0, **options)


def errors_by_differences(fit, statistic):
    """The delta method, along a root of the covariance. ``statistic`` takes results."""
    values, vectors = np.linalg.eigh(fit.cov_params())
    ways = (vectors * np.sqrt(values.clip(0))).T[values > 1e-14]

    def moved(way):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)
            return np.ravel(statistic(at(fit, fit.params + way)))

    slopes = [(moved(1e-3 * way) - moved(-1e-3 * way)) / 2e-3 for way in ways]
    return np.linalg.norm(slopes, axis=0)


def class_values(values, c, names):
    """From all the parameters, those of one class under their plain names."""
    own = pd.Series({name: values.get(f"{name}[{c}]", values.get(name)) for name in names})
    if "delta[1]" in values:
        own["sigma[low]"] *= values[f"delta[{c}]"] / values["delta[1]"]
    return own


def ordinary_model(data, options, formula=FORMULA):
    """The model of a single class, with every coefficient free and no weights."""
    own = {k: v for k, v in options.items() if k not in ("shared", "fixed", "sample_weights")}
    if "random" in own:
        return gl.MixedLogit.from_formula(formula, data, **LONG, panel="person", **own)
    return (gl.NestedLogit if "nests" in own else gl.MNLogit).from_formula(
        formula, data, **LONG, **own
    )


def priors(values, data):
    """As persons × classes."""
    age = data.groupby("person")["age"].first()
    classes = [c for c in range(2, 4) if f"class[{c}]" in values]
    index = [0 * age] + [values[f"class[{c}]"] + values[f"class[{c}]:age"] * age for c in classes]
    return pd.DataFrame(special.softmax(np.column_stack(index), axis=1), age.index)


def joint_logs(values, data, single):
    """The logarithm of each class's prior times its likelihood, as persons × classes."""
    logs = np.log(priors(values, data))
    for c in logs:
        terms = single.loglikeobs(class_values(values, c + 1, single.data.xnames))
        logs[c] += terms.reshape(len(logs), -1).sum(axis=1)
    return logs


def slope_in(function, data, column, rows=True):
    """The derivative of a function of a table, as a column moves in some rows."""
    moved = lambda h: function(data.assign(**{column: data[column] + h[0] * rows}))  # noqa: E731
    return differences(lambda h: np.asarray(moved(h)), [0.0], 1e-3)[..., 0]
