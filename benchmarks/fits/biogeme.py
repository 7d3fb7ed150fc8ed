"""Biogeme, on the fastest of its settings that were tried on these workloads.

- Version 3.2, whose engine is C++. Version 3.3.2 compiles each model with JAX, and took 40 s of CPU
  for a multinomial logit of 1,000 cases that takes 3.2.14 about one.
- Newton steps on its exact Hessian: its BFGS took 9 times as long, and SciPy's optimiser nearly 3.
- Linear utilities as such, all cores, and no audit, report files or saved iterations.
"""

import biogeme.biogeme
import numpy as np
import pandas as pd
from biogeme import models
from biogeme.database import Database
from biogeme.expressions import Beta, Variable, bioLinearUtility
from biogeme.nests import (
    NestsForCrossNestedLogit,
    NestsForNestedLogit,
    OneNestForCrossNestedLogit,
    OneNestForNestedLogit,
)
from biogeme.parameters import Parameters

from benchmarks.fits import Fit, alternatives


def parameter(name, start=0.0, low=None, high=None):
    # Biogeme passes names to its engine as text, in which brackets and commas have a meaning.
    return Beta("b" + name.encode().hex(), start, low, high, 0)


def inverse_scale(name):
    return parameter(name, 1.2, 0.01)


def share(name):
    return parameter(name, 0.5, 1e-6, 1 - 1e-6)


def ordered_nests(count):
    """OGEV with window 1. Allocations are the weights to the power σ, since W = α^(1/σ)."""
    mu, weight = inverse_scale("sigma"), share("W[1]")
    alpha = [(1 - weight) ** (1 / mu), weight ** (1 / mu)]
    for r in range(count + 1):
        yield mu, {r - m: alpha[m] for m in (0, 1) if 0 <= r - m < count}


def crossed_nests(options, labels):
    """gevlogit's ``nests``, with each alternative in one or two of them."""
    nests = options["nests"]
    for name, members in nests.items():
        scale = "sigma" if options.get("sigma") == "common" else f"sigma[{name}]"
        allocations = {}
        for label in members:
            homes = [home for home in nests if label in nests[home]]
            if isinstance(members, dict):
                alpha = members[label]
            elif len(homes) == 1:
                alpha = 1.0
            else:
                second = share(f"alpha[{homes[1]},{label}]")
                alpha = second if name == homes[1] else 1 - second
            allocations[labels.index(label)] = alpha
        yield inverse_scale(scale) if len(members) > 1 else 1.0, allocations


def log_probability(model, labels):
    slopes = {name: parameter(name) for name in model.attributes}
    utility = {}
    for j, label in enumerate(labels):
        utility[j] = bioLinearUtility([(b, Variable(f"{x}_{j}")) for x, b in slopes.items()])
        if j and model.constants:
            utility[j] += parameter(f"Intercept[{label}]")
    choice, offered = Variable("choice"), dict.fromkeys(utility, 1)
    if model.kind == "MNLogit":
        return models.loglogit(utility, None, choice)
    if model.kind == "NestedLogit":
        nests = tuple(
            OneNestForNestedLogit(inverse_scale(f"sigma[{name}]"), list(map(labels.index, members)))
            for name, members in model.options["nests"].items()
        )
        return models.lognested(utility, None, NestsForNestedLogit(list(utility), nests), choice)
    ordered = model.kind == "OGEV"
    pairs = ordered_nests(len(labels)) if ordered else crossed_nests(model.options, labels)
    nests = tuple(OneNestForCrossNestedLogit(*pair) for pair in pairs)
    return models.logcnl(utility, offered, NestsForCrossNestedLogit(list(utility), nests), choice)


def estimate(wide, log_p, **settings):
    estimator = biogeme.biogeme.BIOGEME(
        Database("choices", wide),
        log_p,
        parameters=Parameters(),
        skip_audit=True,
        optimization_algorithm="simple_bounds_newton",
        generate_html=False,
        generate_pickle=False,
        save_iterations=False,
        **settings,
    )
    estimator.modelName = "benchmark"
    return estimator.estimate()


def fit(table, model, **settings):
    labels = alternatives(table)
    wide = {"choice": table["choice"].to_numpy().reshape(-1, len(labels)).argmax(axis=1)}
    for name in model.attributes:
        columns = table[name].to_numpy(dtype=float).reshape(-1, len(labels)).T
        wide |= {f"{name}_{j}": column for j, column in enumerate(columns)}
    result = estimate(pd.DataFrame(wide), log_probability(model, labels), **settings)
    if not result.algorithm_has_converged():
        raise RuntimeError(f"Biogeme did not converge: {result.data.optimizationMessages}")
    names = [bytes.fromhex(name[1:]).decode() for name in result.data.betaNames]
    params = np.array(result.data.betaValues)
    bse = np.sqrt(np.diag(result.data.varCovar))
    # Biogeme estimates μ = 1/σ. At a maximum the delta method is exact for the Hessian's errors.
    scales = np.char.startswith(names, "sigma")
    params[scales], bse[scales] = 1 / params[scales], bse[scales] / params[scales] ** 2
    return Fit.named(result.data.logLike, names, params, bse)
