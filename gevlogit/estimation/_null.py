"""The null model: the special case of a model in which only the constants are estimated.

It is the model's own likelihood under more restrictions, so the one search fits it. Where it is a
logit on full choice sets, its maximum is known from the shares alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from gevlogit.estimation._model import Model
from gevlogit.estimation._search._problem import MAXITER
from gevlogit.estimation._search._starts import equal_shares, logit_problem
from gevlogit.specification._naming import every_constant
from gevlogit.specification._normalisation import in_unit_of
from gevlogit.specification._parameters import Parameters

#: Stands for the logarithm of a lognormal coefficient of zero.
_LOG_ZERO = -700.0


def null_parameters(model: Model) -> Parameters:
    """Hold the estimated slopes and spreads at zero, and the nests' scales at their parent's.

    What the model fixes stays fixed. Under a free overall scale, though, a fixed slope or an offset
    only sets the unit. Its effect is estimated through that scale, and the null drops it too.
    Constraints among the constants stay.
    """
    parameters = model.parameters
    if parameters.equations:
        null = _under_constraints(model)
        broken = null.broken()
        return replace(null, equations=[each for each in null.equations if each not in broken])
    if model.unit in parameters.fixed:
        return _at_null_values(model, parameters)
    # The scale is free, and the null is a logit of the constants. The scale stays free only if
    # constants alone give utility its unit.
    constants, is_coefficient = every_constant(model.schema), parameters.are("coefficient")
    given = {k: value for k, value in parameters.fixed.items() if value and is_coefficient[k]}
    if not (given and given.keys() <= set(constants)):
        given = {parameters.overall: 1.0}
    kept = [k for k in constants if k not in parameters.fixed] + [parameters.overall]
    zero_logs = {k: _LOG_ZERO for k in parameters.log_means if k not in kept}
    return parameters.reduced_to(kept, zero_logs | given)


def dropped_nonlinear_terms(model: Model) -> list[int]:
    """List the fixed coefficients that the null model sets to zero under a fixed scale.

    Their terms have an estimated parameter inside, which has no natural null value.
    """
    parameters, generic = model.parameters, model.schema.generic
    if model.unit not in parameters.fixed:
        return []
    estimated = set(parameters.labels(set(parameters.varying) & set(parameters.blocks.nonlinear)))
    return [
        k
        for k, column in enumerate(generic.columns)
        if parameters.fixed.get(k)
        and any(estimated & generic.factors[f].parameters.keys() for f, _ in column.pieces)
    ]


def ruled_out(model: Model) -> list[int]:
    """List the entries whose values in the null model break the constraints."""
    broken = _under_constraints(model).broken() if model.parameters.equations else []
    return sorted({k for row, _ in broken for k in row} & set(model.parameters.order))


def _under_constraints(model: Model) -> Parameters:
    """Hold the null values, and keep the equations whether they can then hold or not."""
    parameters = model.parameters
    if model.unit not in parameters.fixed:
        parameters = in_unit_of(parameters, model.unit)
    null = _at_null_values(model, parameters)
    # Even weights may break the equations on them, so take any that do not.
    tied = set(parameters.tied)
    weights = [k for simplex in parameters.simplexes if tied & set(simplex) for k in simplex]
    if not weights or parameters.interior is None:
        return null
    return replace(null, fixed=null.fixed | {k: float(parameters.interior[k]) for k in weights})


def _at_null_values(model: Model, parameters: Parameters) -> Parameters:
    """Hold all but the constants at their null values, where the unit of utility is fixed."""
    constants, fixed = every_constant(model.schema), dict(parameters.fixed)
    parents = dict(parameters.scale_pairs)
    for k, kind in enumerate(parameters.kinds):
        if k in fixed or k in constants or kind == "weight":
            continue
        if kind == "scale":
            fixed[k] = fixed.get(parents.get(k, model.unit), fixed[model.unit])
        else:
            fixed[k] = _LOG_ZERO if k in parameters.log_means else 0.0
    fixed |= parameters.even_weights() | parameters.nonlinear_start
    fixed |= dict.fromkeys(dropped_nonlinear_terms(model), 0.0)
    return replace(parameters, fixed=fixed, bounds={}, rum=False)


def _is_logit(null: Parameters) -> bool:
    """Say whether no coefficient is random, and each nest's scale is unused or the overall one."""
    values = null.affine[0]
    scales, spreads = values[null.are("scale")], values[null.are("spread", "loading")]
    return not spreads.any() and bool(np.isin(scales, (0.0, values[null.overall])).all())


def null_loglike(model: Model, null: Parameters) -> float:
    """Return the greatest log-likelihood that the model has under the parameters ``null``."""
    counts, is_logit = model.counts, _is_logit(null)
    if is_logit and not np.delete(null.affine[0], null.blocks.shocks).any():
        if not len(null.free):
            return counts.equal_shares
        if not counts.n_partial and len(null.free) == len(model.schema.labels) - 1:
            # The constants reproduce the shares, so the maximum is Σ n_j ln(n_j / n).
            return float(special.xlogy(counts.chosen, counts.chosen / counts.weight).sum())
    problem = replace(model.problem, parameters=null)
    if is_logit:
        problem = logit_problem(problem)
    return float(problem.search().run(equal_shares(problem), MAXITER).sums.value)
