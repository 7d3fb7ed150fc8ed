"""Fits whose formula hides its columns in transforms and interactions, on ragged choice sets."""

from dataclasses import replace
from functools import cache

import numpy as np

from tests.support import LONG, build, clean_table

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


def at_parameters(fit, params, root=None):
    """A copy at other parameters, with the covariance ``root @ root.T``: by default none."""
    record = fit._fit
    full = record.parameters.full(params)
    root = record.root[:, :0] if root is None else root
    return type(fit._results)(fit.model, replace(record, full=full, root=root))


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
