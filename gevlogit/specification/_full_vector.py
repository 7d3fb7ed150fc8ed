"""Laying out the full vector from a model's parts, and applying the options that restrict it.

Each part declares the parameters of its own blocks. This is the one place that joins them.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from gevlogit._errors import DataError, first_few
from gevlogit._types import State
from gevlogit.data._schema import Schema
from gevlogit.specification._constraints import read_constraints
from gevlogit.specification._latent_classes import LatentClasses, restrictions_within
from gevlogit.specification._naming import coefficient_names, every_constant
from gevlogit.specification._nesting import Nesting
from gevlogit.specification._normalisation import hold_numeraire, normalised
from gevlogit.specification._parameter_blocks import Parameter, ParameterBlocks
from gevlogit.specification._parameters import Parameters
from gevlogit.specification._tastes import Tastes


def common_blocks(schema: Schema, nesting: Nesting) -> dict[str, list[Parameter]]:
    """Declare the blocks that end the full vector, which serve every latent class alike."""
    kinds = ["weight" if is_weight else "scale" for is_weight in nesting.is_weight]
    return {
        "nonlinear": [Parameter(name, "nonlinear", x) for name, x in schema.nonlinear.items()],
        "case_scale": [
            Parameter(f"scale[{c.name}]", "nonlinear", 0.0) for c in schema.scale.columns
        ],
        "shocks": [Parameter(name, kind) for name, kind in zip(nesting.names, kinds, strict=True)],
    }


def _lay_out(schema: Schema, nesting: Nesting, tastes: Tastes) -> Parameters:
    """Join the blocks. Nothing is fixed yet but the entries that users never see."""
    contents = {
        "coefficients": [
            Parameter(name, "coefficient", sized_like=k)
            for k, name in enumerate(coefficient_names(schema))
        ],
        **tastes.blocks,
        **common_blocks(schema, nesting),
    }
    blocks = ParameterBlocks.holding(contents)
    declared = [parameter for name in blocks._fields for parameter in contents.get(name, [])]
    plain_names = [parameter.name for parameter in declared]
    # The offset's coefficient is 1. Those of the base, and of alternatives left out, are 0.
    hidden = {k: float(k < schema.n_generic) for k, name in enumerate(plain_names) if name is None}
    order = [*_coefficient_order(schema), *range(blocks.coefficients.stop, len(declared))]
    shocks = blocks.shocks
    parameters = Parameters(
        names=tastes.with_class_numbers(plain_names),
        kinds=[parameter.kind for parameter in declared],
        sized_like=[parameter.sized_like for parameter in declared],
        blocks=blocks,
        order=tastes.ordered([k for k in order if k not in hidden]),
        overall=shocks.start,
        fixed=hidden,
        simplexes=[[shocks[k] for k in simplex] for simplex in nesting.simplexes],
        scale_pairs=[(shocks[child], shocks[parent]) for child, parent in nesting.scale_pairs()],
        log_means=list(tastes.log_means),
        log_spreads=tastes.log_spreads,
        numbered=tastes.class_entries[:, tastes.specific_places].ravel().tolist(),
        starts={k: one.start for k, one in enumerate(declared) if one.start is not None},
    )
    taken = set(parameters.names)
    in_every_class = {
        parameters.shown_as(k, name): tastes.copies(k)
        for k, name in enumerate(plain_names)
        if name is not None and name not in taken
    }
    return replace(parameters, in_every_class=in_every_class)


def _coefficient_order(schema: Schema) -> list[int]:
    """Order the coefficients as users see them: the constants first, and then as in the formula."""
    entries = np.arange(schema.n_coefficients)
    if schema.array_names is not None:
        # statsmodels lays its flat vector out alternative by alternative.
        return entries[schema.n_generic :].reshape(-1, len(schema.labels)).T.ravel().tolist()
    return list(dict.fromkeys([*every_constant(schema), *entries.tolist()]))


def _check_names_differ(parameters: Parameters, schema: Schema) -> None:
    """Refuse a model in which a name would not identify its parameter."""
    counts = Counter(name for name in parameters.names if name is not None)
    if repeated := [name for name, count in counts.items() if count > 1]:
        message = (
            f"Two parameters would both be named {first_few(repeated)}. Use a variable in only one "
            "of the second and third parts of the formula, or rename the column, label or nest."
        )
        if schema.nonlinear:
            message += " Write arithmetic on a nonlinear parameter inside I()."
        raise DataError(message)


def _read_fixed(
    fixed: Mapping[str, float] | None, parameters: Parameters, nesting: Nesting
) -> dict[int, float]:
    """Collect, by entry, the values of ``fixed=`` and those that the nests' arguments give."""
    values = {parameters.blocks.shocks[k]: value for k, value in nesting.given.items()}
    if fixed is None:
        return values
    if not hasattr(fixed, "items"):
        raise TypeError("fixed must be a dict of values by parameter name, as in {'price': -1}.")
    for name, value in fixed.items():
        for k in parameters.find_all(name, "fixed"):
            if k in values:
                raise ValueError(
                    f"fixed names {parameters.names[k]!r}, which other arguments already set."
                )
            values[k] = float(value)
    return values


def build_parameters(
    schema: Schema,
    nesting: Nesting,
    tastes: Tastes,
    fixed: Mapping[str, float] | None,
    constraints: str | Sequence[str] | None,
    numeraire: str | None,
    scale: float | Literal["free"] | None,
) -> Parameters:
    """Lay out a model's parameters, and restrict them by the options with these names."""
    parameters = _lay_out(schema, nesting, tastes)
    _check_names_differ(parameters, schema)
    values = _read_fixed(fixed, parameters, nesting)
    equations = read_constraints(constraints, parameters, schema.labels[schema.base])
    if numeraire is not None:
        values = hold_numeraire(values, numeraire, schema, tastes)
    return normalised(parameters, values, equations, numeraire is not None, scale)


def parameters_from_state(
    state: State, schema: Schema, nesting: Nesting, tastes: Tastes
) -> Parameters:
    """Rebuild the parameters from `Parameters.to_state` and the model's other parts."""
    return _lay_out(schema, nesting, tastes).with_state(state)


def class_parameters(
    parameters: Parameters,
    schema: Schema,
    nesting: Nesting,
    tastes: LatentClasses,
    classes: Iterable[int],
) -> Parameters:
    """Lay out a class vector, with the restrictions that all these latent classes have."""
    within = _lay_out(schema, nesting, tastes.within)
    fixed, equations = zip(
        *(restrictions_within(parameters, tastes, c) for c in classes), strict=True
    )
    # The coefficients keep the order that they have in the whole model.
    first = within.blocks.coefficients
    return replace(
        within,
        order=[k for k in parameters.order if k in first] + list(range(first.stop, within.size)),
        fixed={k: x for k, x in fixed[0].items() if all(one.get(k) == x for one in fixed)},
        equations=[e for e in equations[0] if all(e in one for one in equations)],
    )
