"""Simulated tables, the five models on one table, and numerical derivatives."""

import warnings
from contextlib import contextmanager
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd

import gevlogit as gl
from gevlogit.estimation._model import Model

LABELS = list("abcde")
LONG = {"case": "case", "alt": "alt"}
FORMULA = "choice ~ x + price | z"
TRAVEL = {"case": "individual", "alt": "mode", "base": "car"}
GROUND = {"fly": ["air"], "ground": ["train", "bus", "car"]}
KINDS = ["MNLogit", "NestedLogit", "OGEV", "CrossNestedLogit", "MixedLogit", "LatentClassLogit"]


#: Those in which all choosers have the same coefficients.
ONE_TASTE = KINDS[:4]
#: How the names of the parameters that have no unit begin.
UNITLESS = ("W[", "alpha[", "class[")


def first_slope(kind):
    """The name of the coefficient of x, or of the first class's."""
    return "x[1]" if kind == "LatentClassLogit" else "x"


def own_options(kind, labels=LABELS):
    a, b, c, d, e = labels
    return {
        "MNLogit": {},
        "NestedLogit": {"nests": {"low": [a, b], "high": [c, d, e]}},
        "OGEV": {"order": list(labels)},
        "CrossNestedLogit": {"nests": {"low": [a, b, c], "high": [c, d, e]}, "sigma": "common"},
        "MixedLogit": {"random": {"x": "normal"}, "draws": 32},
        "LatentClassLogit": {"classes": 2},
    }[kind]


def build(kind, data, formula=FORMULA, labels=LABELS, **options):
    options = {**LONG, **own_options(kind, labels), **options}
    return built(kind, formula, data, options)


def built(kind, formula, data, options, by_class="x"):
    """Unless told what they share, latent classes differ in one coefficient alone.

    The others then have the names that they have in every model.
    """
    if kind == "LatentClassLogit" and "shared" not in options:
        alone = {**options, "classes": 1, "constraints": None, "fixed": None}
        with recorded(), mock.patch.object(Model, "problem", None):
            one = gl.LatentClassLogit.from_formula(formula, data, **{**alone, "scale": None})
        names = list(one._model.tastes.specific.values())
        names.remove(by_class if by_class in names else names[-1])
        options = {**options, "shared": [*names, one._model.nesting.names[0]]}
    return getattr(gl, kind).from_formula(formula, data, **options)


def grid(n, labels=LABELS, seed=0):
    """A long table of simulated variables, with no choices yet."""
    rng, size = np.random.default_rng(seed), len(labels)
    return pd.DataFrame(
        {
            "case": np.repeat(np.arange(n), size),
            "alt": np.tile(labels, n),
            "x": rng.normal(size=n * size),
            "price": rng.uniform(1, 3, size=n * size),
            "w": rng.normal(size=n * size),
            "z": np.repeat(rng.normal(size=n), size),
        }
    )


def choose(table, utility, shocks=None, seed=0):
    """Add the choices that maximise utility plus exact draws of the shocks."""
    n = table["case"].nunique()
    u = np.asarray(utility, dtype=float).reshape(n, -1)
    rng = np.random.default_rng([seed, 1])
    noise = rng.gumbel(size=u.shape) if shocks is None else shocks.rvs(n, seed=rng)
    best = (u + noise).argmax(axis=1)
    return table.assign(choice=(best[:, None] == np.arange(u.shape[1])).ravel().astype(int))


def exploded(table):
    """A case for each rank but the last, which chooses from the rows not ranked above it."""
    stages = []
    for rank in range(1, int(table["rank"].max()) + 1):
        left = table[~(table["rank"] < rank)]
        by_case = left.groupby("case")["rank"]
        left = left[(by_case.transform("min") == rank) & (by_case.transform("size") > 1)]
        own = {"ranking": left["case"], "choice": 1 * (left["rank"] == rank)}
        stages.append(left.assign(**own, case=left["case"] + 10_000 * (rank - 1)))
    return pd.concat(stages, ignore_index=True)


def simulated(n=400, seed=3):
    """Choices with overlapping nests and a random taste, which all six models fit regularly."""
    table = grid(n, seed=seed)
    taste = 0.8 + 0.5 * np.repeat(np.random.default_rng([seed, 2]).normal(size=n), 5)
    u = taste * table["x"] - table["price"] + table["z"] * np.tile([0, 0.3, 0.5, -0.3, 0.2], n)
    shocks = gl.shocks.CrossNestedGEV([[1, 1, 0.5, 0, 0], [0, 0, 0.5, 1, 1]], 0.25)
    return choose(table, u, shocks, seed)


clean_table = cache(simulated)


@cache
def clean_fit(kind):
    return build(kind, clean_table()).fit()


def differences(function, x, step=1e-4):
    """Fourth-order central differences, with the parameters on the last axis."""
    x = np.asarray(x, dtype=float)
    columns = []
    for h in np.diag(np.broadcast_to(step, x.shape)):
        near, far = function(x + h) - function(x - h), function(x + 2 * h) - function(x - 2 * h)
        columns.append((8 * near - far) / (12 * h.sum()))
    return np.stack(columns, axis=-1)


@contextmanager
def recorded():
    """Collect the warnings of a block, whatever they are."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def assert_same_fit(got, expected, tolerance=1e-6):
    np.testing.assert_allclose(got.llf, expected.llf, rtol=1e-9)
    np.testing.assert_allclose(got.params / got.bse, expected.params / expected.bse, atol=tolerance)
    np.testing.assert_allclose(got.bse, expected.bse, rtol=tolerance)
