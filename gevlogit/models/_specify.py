"""Make a schema from a formula and the options about its terms, before any data are seen.

What contradicts itself is refused here, so that no table is read for a model that cannot be.
"""

from __future__ import annotations

import keyword
import math
import numbers
from collections.abc import Mapping
from typing import Any

from gevlogit._errors import DataError, IdentificationError, first_few
from gevlogit._types import Label
from gevlogit.data._dataset import Dataset
from gevlogit.data._formula import (
    Factor,
    Resolver,
    check_not_regressor,
    columns_of,
    parse,
    parse_chooser_terms,
    read_sum,
)
from gevlogit.data._labels import AlternativeSet, locate
from gevlogit.data._roles import Roles
from gevlogit.data._schema import Schema


def specify(formula: str, resolver: Resolver, roles: Roles, options: Mapping[str, Any]) -> Schema:
    """Parse a formula, with the terms that a model's ``options`` add to it or restrict."""
    # A dict or a Series. Anything else is refused once the parameters are known.
    fixed = dict(options["fixed"].items()) if hasattr(options.get("fixed"), "items") else {}
    resolver.nonlinear = _starting_values(options.get("nonlinear") or {}, fixed, resolver)

    schema = Schema(roles, formula, *parse(formula, resolver, roles.long))
    schema.nonlinear = resolver.nonlinear
    _read_counts(schema, resolver)
    if options.get("scale_by") is not None:
        schema.scale = parse_chooser_terms(options["scale_by"], resolver, "scale_by")
    _check_parameters_used(schema)
    if options.get("membership") is not None:
        schema.membership = parse_chooser_terms(options["membership"], resolver, "membership")
    _check_responses_apart(schema)

    _restrict_terms(schema, options.get("base"))
    schema.generic.fixed_names = schema.specific.fixed_names = [str(name) for name in fixed]
    return schema


def _starting_values(
    nonlinear: object, fixed: Mapping[str, float], resolver: Resolver
) -> dict[str, float]:
    """Check ``nonlinear=``, and return each parameter's start: its fixed value, if it has one."""
    if not isinstance(nonlinear, Mapping):
        raise TypeError("nonlinear takes a starting value for each name, as in {'lam': 1}.")
    for name, start in nonlinear.items():
        if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name):
            raise DataError(f"nonlinear names {name!r}, which Python does not allow as a name.")
        if resolver.in_table(name):
            raise DataError(
                f"nonlinear names {name!r}, which is also a column. Rename one of them."
            )
        if not (isinstance(start, numbers.Real) and math.isfinite(start)):
            raise ValueError(f"nonlinear must start {name!r} at a finite number, not {start!r}.")
    return {name: float(fixed.get(name, start)) for name, start in nonlinear.items()}


def _read_counts(schema: Schema, resolver: Resolver) -> None:
    """Take a response such as ``yes + no`` as counts, and refuse the options that clash."""
    roles = schema.roles
    schema.summands = read_sum(schema.left_side, resolver, roles.long)
    if roles.counts and not (roles.long or schema.summands):
        raise DataError(
            "counts=True needs a long table: pass case= and alt=. With a column of counts for "
            "each alternative write 'yes + no ~ x', and for rows that stand for several choosers "
            "use freq_weights=."
        )
    if schema.summands and roles.worst is not None:
        raise DataError("worst= needs a response that names the best alternative, and not counts.")
    if schema.summands and not roles.shares:
        roles.counts = True
    if (roles.counts or roles.shares) and roles.panel is not None:
        raise DataError(
            "panel= follows single choosers, so it cannot go with counts=True, shares=True or a "
            "response that adds up counts. Give each choice a case of its own, or leave panel out "
            "and cluster the errors by the chooser."
        )


def _check_parameters_used(schema: Schema) -> None:
    """Refuse a parameter of ``nonlinear=`` that is in the response, or is in no term."""
    if schema.left_side.parameters:
        raise DataError("The response cannot depend on a parameter. Take it out of the left side.")
    used = {name for factor in schema.factors for name in factor.parameters}
    if unused := [name for name in schema.nonlinear if name not in used]:
        raise IdentificationError(
            f"nonlinear names {first_few(unused)}, which the formula does not use, so it moves "
            "nothing. Write it into a term, or leave it out."
        )


def _check_responses_apart(schema: Schema) -> None:
    """Refuse a response, one of its counts or ``worst=`` among all that utility reads."""
    roles = schema.roles
    regressors = [*columns_of(schema.factors), *roles.offsets().values()]
    for response in schema.summands or [schema.left_side]:
        check_not_regressor(response.name, response.data_columns(), regressors, roles.alt)
    if roles.worst is not None:
        check_not_regressor(f"worst={roles.worst!r}", [roles.worst], regressors, roles.alt)


def _restrict_terms(schema: Schema, base: Label) -> None:
    """Keep the attributes off the outside alternative, and give it a constant if it has none."""
    outside, generic = schema.roles.outside, schema.generic
    is_base = base is not None and locate([base], [outside])[0] == 0
    if outside is not None and not (schema.chooser.intercept or is_base):
        only_outside = AlternativeSet(schema.roles.alt, (outside,), complement=False)
        generic.terms.append([len(generic.factors)])
        generic.factors.append(Factor(f"Intercept[{outside}]", "1", applies_to=only_outside))
    generic.restrict(schema.inside)
    schema.specific.restrict(schema.inside)


def name_array_columns(schema: Schema, dataset: Dataset, names: list[str]) -> None:
    """Give a model built from arrays its variables' plain names, and find its constant."""
    chooser = schema.chooser
    schema.array_names = names
    schema.left_side.name = " + ".join(map(str, schema.left_side.data_columns()))
    chooser.unquote_names()
    for k, column in enumerate(chooser.columns):
        (factor,) = chooser.factors_in(k)
        factor.name = column.term
        is_candidate = schema.constant is None and factor.levels is None
        if is_candidate and (dataset.whole.rows.case_column(column.term) == 1).all():
            schema.constant = k
