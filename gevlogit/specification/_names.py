"""Naming a model's parameters, and settling which of them the arguments fix."""

from __future__ import annotations

import numbers
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from gevlogit._errors import DataError, IdentificationError, first_few, suggest
from gevlogit.data._schema import Schema
from gevlogit.specification._constraints import (
    Constraint,
    constrained,
    determines,
    read_constraints,
)
from gevlogit.specification._log_names import full_name
from gevlogit.specification._nesting import Nesting
from gevlogit.specification._parameters import Parameters
from gevlogit.specification._tastes import Tastes
from gevlogit.specification._unit import sets_unit


def coefficient_names(schema: Schema) -> list[str | None]:
    """In the order of the likelihood's vector; None for the offset's, the base's and those of
    alternatives that a term does not apply to."""
    names: list[str | None] = [column.name for column in schema.generic.columns]
    names += [None] * bool(schema.roles.offsets())
    for part in (schema.chooser, schema.specific):
        for column in part.columns:
            own = np.ones(len(schema.labels), dtype=bool)
            if part is schema.chooser:
                own[schema.base] = False
            elif column.among is not None:
                own = column.among.holds(schema.labels)
            pairs = zip(schema.labels, own, strict=True)
            names += [f"{column.name}[{label}]" if has else None for label, has in pairs]
    return names


def coefficient_terms(schema: Schema) -> list[str | None]:
    """The formula's term behind each coefficient."""
    terms: list[str | None] = [column.term for column in schema.generic.columns]
    terms += [None] * bool(schema.roles.offsets())
    return terms + [
        c.term
        for part in (schema.chooser, schema.specific)
        for c in part.columns
        for _ in schema.labels
    ]


def constant_entries(schema: Schema) -> list[int]:
    return [] if schema.constant is None else schema.coefficients_of(schema.constant).tolist()


def every_constant(schema: Schema) -> list[int]:
    """The second part's constants, and those that ``only()`` or ``outside=`` puts in the first."""
    return constant_entries(schema) + schema.own_constants


def nonlinear_starts(schema: Schema) -> dict[str, float]:
    """The parameters inside terms, and those of a case's scale."""
    return {**schema.nonlinear, **{f"scale[{c.name}]": 0.0 for c in schema.scale.columns}}


def _order(schema: Schema) -> list[int]:
    everything = np.arange(schema.n_coefficients)
    if schema.array_names is not None:
        # statsmodels lays its flat vector out alternative by alternative.
        return everything[schema.n_generic :].reshape(-1, len(schema.labels)).T.ravel().tolist()
    return list(dict.fromkeys([*every_constant(schema), *everything.tolist()]))


def build_parameters(
    schema: Schema, nesting: Nesting, tastes: Tastes, options: Mapping[str, Any]
) -> Parameters:
    names = coefficient_names(schema)
    fixed = {k: float(k < schema.n_generic) for k, name in enumerate(names) if name is None}
    kinds = ["coefficient"] * len(names) + tastes.kinds
    names += tastes.parameter_names
    starts = nonlinear_starts(schema)
    names += starts
    kinds += ["nonlinear"] * len(starts)
    overall = len(names)
    names += nesting.names
    kinds += ["weight" if weight else "scale" for weight in nesting.is_weight]
    plain, names = names, tastes.labelled(names)
    repeated = [name for name, count in Counter(names).items() if name is not None and count > 1]
    if repeated:
        raise DataError(
            f"Two parameters would both be named {first_few(repeated)}. Use a variable in only one "
            "of the second and third parts of the formula, or rename the column, label or nest."
            + " Write arithmetic on a nonlinear parameter inside I()."
            * bool(schema.nonlinear)
        )
    order = [*_order(schema), *range(schema.n_coefficients, len(names))]
    parameters = Parameters(
        names=names,
        kinds=kinds,
        order=tastes.ordered([k for k in order if k not in fixed]),
        overall=overall,
        fixed=fixed,
        simplexes=[[overall + k for k in simplex] for simplex in nesting.simplexes],
        scale_pairs=[(overall + a, overall + b) for a, b in nesting.scale_pairs()],
        log_means=list(tastes.log_means),
        log_spreads=tastes.log_spreads,
        starts=dict(enumerate(starts.values(), overall - len(starts))),
    )

    given = options.get("fixed")
    if given is not None and not hasattr(given, "items"):
        raise TypeError("fixed must be a dict of values by parameter name, as in {'price': -1}.")
    values = {overall + k: value for k, value in nesting.given.items()}
    # A name without a class's number stands for every class.
    in_every_class = {
        parameters.shown_as(k, name): tastes.copies(k)
        for k, name in enumerate(plain)
        if name is not None and name not in names
    }
    for name, value in {} if given is None else given.items():
        entries = in_every_class.get(full_name(name, in_every_class))
        for k in entries or [parameters.find(name, "fixed")]:
            if k in values:
                raise ValueError(f"fixed names {names[k]!r}, which other arguments already set.")
            values[k] = float(value)
    constraints = read_constraints(
        options.get("constraints"), parameters, schema.labels[schema.base]
    )
    numeraire, scale = options.get("numeraire"), options.get("scale")
    return _with_unit(parameters, values, constraints, schema, tastes, numeraire, scale)


def _with_unit(
    parameters: Parameters,
    values: dict[int, float],
    constraints: list[Constraint],
    schema: Schema,
    tastes: Tastes,
    numeraire: Any,
    scale: Any,
) -> Parameters:
    """Settle the normalisation: either the overall scale is fixed, or utility has a unit."""
    overall, name = parameters.overall, parameters.names[parameters.overall]
    if not (scale is None or scale == "free" or isinstance(scale, numbers.Real)):
        raise ValueError(f"scale must be a positive number or 'free', not {scale!r}.")
    if numeraire is not None:
        attributes = [column.name for column in schema.generic.columns]
        if numeraire not in attributes:
            raise ValueError(
                f"numeraire names {numeraire!r}, which is not a term of the formula's first part. "
                + (suggest(numeraire, attributes) if attributes else "It must be an attribute.")
            )
        copies = tastes.copies(attributes.index(numeraire))
        if {values.setdefault(k, -1.0) for k in copies} != {-1.0}:
            raise ValueError(f"numeraire fixes {numeraire!r} at -1. Take it out of fixed=.")
        if isinstance(scale, numbers.Real):
            raise ValueError(
                f"numeraire makes {name} an estimate, so scale={scale} cannot hold too. Leave "
                f"scale out, or to fix both write fixed={{{name!r}: {scale}}}."
            )
    if overall in values and scale is not None:
        raise ValueError(f"Both scale= and fixed= set {name}. Keep one of them.")
    parameters = parameters.with_fixed(values)
    if constraints and determines(parameters, constraints, overall):
        if scale is not None:
            raise ValueError(f"Both scale= and constraints= set {name}. Keep one of them.")
    elif numeraire is None and scale != "free" and overall not in values:
        parameters = parameters.with_fixed({overall: 1.0 if scale is None else float(scale)})
    parameters = constrained(parameters, constraints)
    if not sets_unit(parameters):
        raise IdentificationError(
            f"scale='free' cannot identify {name}: multiplying it and all the coefficients by one "
            "number changes no probability. Give utility a unit with numeraire='price', a non-zero "
            "value in fixed= or constraints=, or an offset=, or leave scale out."
        )
    return parameters
