"""The null model: the special case of a model in which only the constants are estimated."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from gevlogit.estimation._model import Model
from gevlogit.estimation._start import logit_origin, logit_problem
from gevlogit.specification._names import every_constant
from gevlogit.specification._parameters import Parameters
from gevlogit.specification._unit import in_unit_of

#: Stands for the logarithm of a lognormal coefficient of zero.
_LOG_ZERO = -700.0


def null_parameters(model: Model) -> Parameters:
    """Estimated slopes and spreads are zero, and estimated nest scales equal their parent's.

    What the model fixes stays fixed. Under a free overall scale, though, a fixed slope or an offset
    only sets the unit. Its effect is estimated through that scale, and the null drops it too.
    Constraints among the constants stay.
    """
    if model.parameters.equations:
        null = _under_constraints(model)
        broken = null.broken()
        return replace(null, equations=[e for e in null.equations if e not in broken])
    parameters, constants = model.parameters, every_constant(model.schema)
    overall, fixed = parameters.overall, dict(parameters.fixed)
    if model.unit not in fixed:
        given = [k for k, value in fixed.items() if value and parameters.kinds[k] == "coefficient"]
        if given and set(given) <= set(constants):
            return _logit_with(parameters, constants, {k: fixed[k] for k in given})
        return _logit_with(parameters, constants, {overall: 1.0})
    return _at_null_values(model, parameters)


def held_curves(model: Model) -> list[int]:
    """Fixed coefficients of terms with an estimated parameter, which has no natural null value."""
    parameters, part = model.parameters, model.schema.generic
    estimated = set(parameters.labels(set(parameters.varying) & parameters.starts.keys()))
    return [
        k
        for k, column in enumerate(part.columns if model.unit in parameters.fixed else [])
        if parameters.fixed.get(k)
        and any(estimated & part.factors[f].parameters.keys() for f, _ in column.pieces)
    ]


def ruled_out(model: Model) -> list[int]:
    """The entries whose values in the null model break the constraints."""
    broken = _under_constraints(model).broken() if model.parameters.equations else []
    return sorted({k for row, _ in broken for k in row} & {*model.parameters.order})


def _under_constraints(model: Model) -> Parameters:
    """The null values, with the equations whether they can then hold or not."""
    parameters = model.parameters
    if model.unit not in parameters.fixed:
        parameters = in_unit_of(parameters, model.unit)
    null = _at_null_values(model, parameters)
    tied = [k for s in parameters.simplexes if {*s} & {*parameters.tied} for k in s]
    if not tied or parameters.interior is None:
        return null
    return replace(null, fixed={**null.fixed, **{k: float(parameters.interior[k]) for k in tied}})


def _at_null_values(model: Model, parameters: Parameters) -> Parameters:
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
    fixed |= dict.fromkeys(held_curves(model), 0.0)
    return replace(parameters, fixed=fixed, bounds={}, rum=False)


def _logit_with(parameters: Parameters, constants: list[int], unit: dict[int, float]) -> Parameters:
    """A multinomial logit with the model's free constants, and the values that set its unit."""
    free = [k for k in constants if k not in parameters.fixed] + [parameters.overall]
    fixed = {k: 0.0 for k in range(len(parameters.kinds)) if k not in free}
    fixed.update({k: _LOG_ZERO for k in parameters.log_means if k in fixed})
    fixed.update(parameters.nonlinear_start)
    return replace(parameters, fixed={**fixed, **unit}, scale_pairs=[], bounds={}, rum=False)


def _is_logit(null: Parameters) -> bool:
    """Whether no nest's scale differs from the overall one, and no coefficient is random."""
    values = null.affine[0]
    scales, spreads = values[null.are("scale")][1:], values[null.are("spread", "loading")]
    return not spreads.any() and bool(np.isin(scales, (0.0, values[null.overall])).all())


def null_loglike(model: Model, null: Parameters) -> float:
    tally = model.tally
    if _is_logit(null) and not null.affine[0][: null.overall].any():
        if not len(null.free):
            return tally.equal_shares
        if not tally.n_partial and len(null.free) == len(model.schema.labels) - 1:
            return float(special.xlogy(tally.chosen, tally.chosen / tally.weight).sum())
    problem = replace(model.problem, parameters=null)
    if _is_logit(null):
        problem = logit_problem(problem)
    x = logit_origin(problem)
    return float(problem.search(np.ones(len(x), dtype=bool), lambda _: None).run(x, 200).sums.value)
