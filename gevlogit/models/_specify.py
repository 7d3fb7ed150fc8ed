"""From a formula and the options about its terms to a schema that has yet to see the data."""

from __future__ import annotations

import keyword
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from gevlogit._errors import DataError, IdentificationError, first_few
from gevlogit.data._formula import (
    Among,
    Factor,
    Resolver,
    check_not_regressor,
    parse,
    parse_chooser_terms,
    read_sum,
)
from gevlogit.data._roles import Roles
from gevlogit.data._schema import Schema
from gevlogit.data._values import locate


def _restrict_terms(schema: Schema, base: Any) -> None:
    """Keep the attributes off the outside alternative, and give it a constant."""
    outside, generic = schema.roles.outside, schema.generic
    is_base = base is not None and locate([base], [outside])[0] == 0
    if outside is not None and not (schema.chooser.intercept or is_base):
        own = Among(schema.roles.alt, (outside,), others=False)
        generic.terms.append([len(generic.factors)])
        generic.factors.append(Factor(f"Intercept[{outside}]", "1", among=own))
    generic.restrict(schema.inside)
    schema.specific.restrict(schema.inside)


def _fixed(options: Mapping[str, Any]) -> dict[str, Any]:
    """From a dict or a Series. Anything else is refused once the parameters are known."""
    fixed: Any = options.get("fixed")
    return dict(fixed.items()) if hasattr(fixed, "items") else {}


def _starts(options: Mapping[str, Any], resolver: Resolver) -> dict[str, float]:
    """The names that are parameters inside terms. One that is fixed starts at that value."""
    given: Any = options.get("nonlinear") or {}
    if not isinstance(given, Mapping):
        raise TypeError("nonlinear takes a starting value for each name, as in {'lam': 1}.")
    for name, start in given.items():
        if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name):
            raise DataError(f"nonlinear names {name!r}, which Python does not allow as a name.")
        if resolver.in_table(name):
            raise DataError(
                f"nonlinear names {name!r}, which is also a column. Rename one of them."
            )
        if not (isinstance(start, numbers.Real) and np.isfinite(float(start))):
            raise ValueError(f"nonlinear must start {name!r} at a finite number, not {start!r}.")
    return {name: float((dict(given) | _fixed(options))[name]) for name in given}


def _add_curvature(schema: Schema, resolver: Resolver, scale_by: Any) -> None:
    schema.nonlinear = resolver.nonlinear
    if scale_by is not None:
        schema.scale = parse_chooser_terms(scale_by, resolver, "scale_by")
    used = {name for factor in schema.factors for name in factor.parameters}
    if schema.left_side.parameters:
        raise DataError("The response cannot depend on a parameter. Take it out of the left side.")
    if unused := [name for name in schema.nonlinear if name not in used]:
        raise IdentificationError(
            f"nonlinear names {first_few(unused)}, which the formula does not use, so it moves "
            "nothing. Write it into a term, or leave it out."
        )


def _parsed(formula: str, resolver: Resolver, roles: Roles) -> Schema:
    """The formula's three parts and its response."""
    schema = Schema(roles, formula, *parse(formula, resolver, roles.long))
    schema.summands = read_sum(schema.left_side, resolver, roles.long)
    if roles.counts and not (roles.long or schema.summands):
        raise DataError(
            "counts=True needs a long table: pass case= and alt=. With a column of counts for "
            "each alternative write 'yes + no ~ x', and for rows that stand for several choosers "
            "use freq_weights=."
        )
    if schema.summands and roles.worst is not None:
        raise DataError("worst= needs a response that names the best alternative, and not counts.")
    roles.counts = roles.counts or (bool(schema.summands) and not roles.shares)
    if (roles.counts or roles.shares) and roles.panel is not None:
        raise DataError(
            "panel= follows single choosers, so it cannot go with counts=True, shares=True or a "
            "response that adds up counts. Give each choice a case of its own, or leave panel out "
            "and cluster the errors by the chooser."
        )
    return schema


def _check_responses_apart(schema: Schema) -> None:
    """Refuse a response, one of its counts or ``worst=`` among all that utility reads."""
    roles = schema.roles
    regressors = [name for factor in schema.factors for name in factor.data_columns()]
    regressors += roles.offsets().values()
    for response in schema.summands or [schema.left_side]:
        check_not_regressor(response.name, response.data_columns(), regressors, roles.alt)
    if roles.worst is not None:
        check_not_regressor(f"worst={roles.worst!r}", [roles.worst], regressors, roles.alt)


def specify(formula: str, resolver: Resolver, roles: Roles, options: Mapping[str, Any]) -> Schema:
    """The schema of a formula and a model's options, before anything is learned from the data."""
    resolver.nonlinear = _starts(options, resolver)
    schema = _parsed(formula, resolver, roles)
    _add_curvature(schema, resolver, options.get("scale_by"))
    if options.get("membership") is not None:
        schema.membership = parse_chooser_terms(options["membership"], resolver, "membership")
    _check_responses_apart(schema)
    _restrict_terms(schema, options.get("base"))
    schema.generic.held = schema.specific.held = [str(name) for name in _fixed(options)]
    return schema
