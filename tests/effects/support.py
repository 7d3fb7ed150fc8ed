"""Tables and fits that are hard on effects, and the references that their tests share."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from tests.support import LONG, build, clean_table, recorded

#: It hides its columns in transforms and interactions.
TANGLED = "choice ~ x + np.log(price) + price:z + C(kind) | z + I(z**2) | w"


@cache
def ragged():
    """Simulated choices with weights, a factor, a dummy and some rows not on offer."""
    table, rng = clean_table().copy(), np.random.default_rng(5)
    n = table["case"].nunique()
    table["weight"] = np.repeat(rng.integers(1, 4, n), 5)
    table["kind"] = rng.choice(["old", "new", "used"], len(table))
    table["member"] = np.repeat(rng.integers(0, 2, n), 5)
    table["sale"] = rng.integers(0, 2, len(table))
    withdrawn = (rng.random(len(table)) < 0.25) & table["alt"].isin(["a", "b", "d"])
    return table[(table["choice"] == 1) | ~withdrawn].reset_index(drop=True)


@cache
def tangled(kind):
    return build(kind, ragged(), TANGLED, freq_weights="weight").fit()


def without_errors(fit):
    """A copy that computes estimates alone, which takes a small part of the time."""
    return at_parameters(fit, fit.params)


def at_parameters(fit, params, factor=None):
    """A copy at other parameters, with the covariance ``factor @ factor.T``: by default none."""
    record = fit._fit
    full = record.parameters.full(params)
    factor = record.cov_factor[:, :0] if factor is None else factor
    return type(fit._results)(fit.model, replace(record, full=full, cov_factor=factor))


@cache
def tangled_estimates(kind):
    return without_errors(tangled(kind))


def weights_of(table):
    weights = table.groupby(LONG["case"])["weight"].first().to_numpy()
    return weights / weights.sum()


def nudged(table, column, step, alternative=None, relative=False):
    """The table with a column moved, on one alternative's rows or on all."""
    rows = 1.0 if alternative is None else table["alt"] == alternative
    return table.assign(
        **{column: table[column] + step * rows * (table[column] if relative else 1)}
    )


def slope(function, table, *move, step=1e-5, **options):
    column, *rest = move
    high, low = (function(nudged(table, column, h, *rest, **options)) for h in (step, -step))
    return np.asarray(high - low) / (2 * step)


# Tables in partitions.

#: Where to cut `unlike`: through a case, and so as to leave a partition empty.
CUTS = [202, 202, 400]


@cache
def unlike():
    """In the first 41 cases, each column looks like something that it is not in the rest."""
    table, rng = clean_table()[:600].copy(), np.random.default_rng(5)
    early = table["case"] <= 40
    table["sale"] = np.where(early, 0, rng.integers(0, 2, 600))
    table["stops"] = np.where(early, rng.integers(0, 2, 600), rng.integers(0, 4, 600))
    table["grade"] = np.where(early, "fair", rng.choice(["fair", "good"], 600))
    table["age"] = np.where(early, table["z"] ** 2, rng.uniform(size=600))
    table["w"] = np.where(early, table["w"].abs().round(), 3 * table["w"])
    table["times"] = np.where(table["case"] >= 80, 1 + table["case"] % 3, 0.5)
    table["on"] = ~(early & (table["alt"] == "e")) | (table["choice"] == 1)
    return table


@cache
def small_fit():
    return build("MNLogit", unlike(), "choice ~ x | 0", sample_weights="times").fit()


@cache
def markets():
    table = unlike()[:200]
    return table.assign(choice=1 + (table["x"] > 0) * (1 + table["case"]))


def said(call, *arguments):
    with recorded() as caught:
        return call(*arguments), sorted(str(warning.message) for warning in caught)


def assert_as_in_memory(call, frame, table):
    (got, heard), (expected, told) = said(call, frame), said(call, table)
    assert heard == told
    for name in ("estimate", "bse"):
        a, b = (pd.DataFrame(getattr(effect, name)) for effect in (got, expected))
        pd.testing.assert_frame_equal(a, b, rtol=1e-7, atol=1e-11)
    assert got.summary().extra_txt == expected.summary().extra_txt


def slow_but(names, n_quick):
    return [pytest.param(k, marks=[pytest.mark.slow] * (n >= n_quick)) for n, k in enumerate(names)]
