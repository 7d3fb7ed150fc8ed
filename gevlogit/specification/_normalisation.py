"""The unit of utility, which choices do not reveal, and so must be set by a normalisation.

Multiplying utility and every scale by one number changes no probability (Train, section 2.5). That
multiplies the entries that have a unit, and adds a number to each mean of a logarithm. A model is
identified only if it restricts something that would change: by default the overall scale is 1, and
with ``numeraire=`` a cost's coefficient is −1.
"""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import Literal

from gevlogit._errors import IdentificationError, suggest
from gevlogit.data._schema import Schema
from gevlogit.specification._constraints import Constraint, constrained, determines
from gevlogit.specification._equations import Equation, combined
from gevlogit.specification._parameters import Parameters
from gevlogit.specification._tastes import Tastes


def hold_numeraire(
    values: dict[int, float], numeraire: str, schema: Schema, tastes: Tastes
) -> dict[int, float]:
    """Add the numeraire's coefficient of −1, in every latent class, to fixed values by entry."""
    attributes = [column.name for column in schema.generic.columns]
    if numeraire not in attributes:
        raise ValueError(
            f"numeraire names {numeraire!r}, which is not a term of the formula's first part. "
            + (suggest(numeraire, attributes) if attributes else "It must be an attribute.")
        )
    entries = tastes.copies(attributes.index(numeraire))
    if any(values.get(k, -1.0) != -1.0 for k in entries):
        raise ValueError(f"numeraire fixes {numeraire!r} at -1. Take it out of fixed=.")
    return values | dict.fromkeys(entries, -1.0)


def normalised(
    parameters: Parameters,
    values: dict[int, float],
    constraints: list[Constraint],
    has_numeraire: bool,
    scale: float | Literal["free"] | None,
) -> Parameters:
    """Impose fixed values and constraints, and fix the overall scale unless it is to be estimated.

    Options that set the scale twice are refused, and so is a free scale with nothing for a unit.
    """
    overall, name = parameters.overall, parameters.names[parameters.overall]
    if not (scale is None or scale == "free" or isinstance(scale, numbers.Real)):
        raise ValueError(f"scale must be a positive number or 'free', not {scale!r}.")
    if has_numeraire and isinstance(scale, numbers.Real):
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
    elif not has_numeraire and scale != "free" and overall not in values:
        parameters = parameters.with_fixed({overall: 1.0 if scale is None else float(scale)})
    parameters = constrained(parameters, constraints)

    if not sets_unit(parameters):
        raise IdentificationError(
            f"scale='free' cannot identify {name}: multiplying it and all the coefficients by one "
            "number changes no probability. Give utility a unit with numeraire='price', a non-zero "
            "value in fixed= or constraints=, or an offset=, or leave scale out."
        )
    return parameters


def _keeps_its_form(parameters: Parameters, row: dict[int, float]) -> bool:
    """Tell whether a change of unit leaves an equation's left side the same, or a multiple."""
    has_unit = parameters.has_unit[list(row)]
    if has_unit.any():
        return bool(has_unit.all())
    # Each mean of a logarithm gains the same number, which cancels only if their weights do.
    weights = [weight for k, weight in row.items() if k in parameters.log_means]
    return abs(sum(weights)) <= 1e-12 * sum(map(abs, weights))


def _relations(parameters: Parameters) -> list[Equation]:
    """List the restrictions that a change of unit could break, as equations.

    It cannot break a value fixed at 0, other than a logarithm's, or the weights' adding up.
    """
    fixed = [({k: 1.0}, x) for k, x in parameters.fixed.items() if x or k in parameters.log_means]
    implied = parameters.implied if parameters.equations else {}
    return fixed + [parameters.relation(k) for k in implied]


def is_divisible(parameters: Parameters) -> bool:
    """Tell whether every restriction stays linear once utility is divided by the overall scale."""
    if not (parameters.equations or parameters.log_means):
        return True
    return all(_keeps_its_form(parameters, row) for row, _ in _relations(parameters))


def unit_setters(parameters: Parameters) -> list[int]:
    """List the entries in utility's unit that are fixed, or implied, at a level other than zero."""
    has_unit = parameters.has_unit
    levels = {**parameters.fixed, **{k: level for k, (_, level) in parameters.implied.items()}}
    return [k for k, level in levels.items() if level and has_unit[k]]


def sets_unit(parameters: Parameters) -> bool:
    """Tell whether some restriction would break under a change of unit, and so sets the unit."""
    return bool(unit_setters(parameters)) or not is_divisible(parameters)


def in_unit_of(parameters: Parameters, unit: int) -> Parameters:
    """Restate the model with the scale in the entry ``unit`` at 1.

    A restriction that would then not be linear is dropped, as are the bounds.
    """
    has_unit = parameters.has_unit

    def stays_fixed(entry: int, value: float) -> bool:
        if entry == parameters.overall and entry != unit:
            # An overall scale that is not the unit plays no part.
            return True
        return entry not in parameters.log_means and not (value and has_unit[entry])

    fixed = {k: value for k, value in parameters.fixed.items() if stays_fixed(k, value)}
    relations = [
        (row, level)
        for row, level in _relations(parameters)
        if _keeps_its_form(parameters, row) and not row.keys() <= fixed.keys()
    ]
    # Of the relations whose level has a unit, the first only set that unit. The others say what
    # their left sides are in proportion to its left side.
    in_units = [(row, level) for row, level in relations if level and has_unit[next(iter(row))]]
    equations = [equation for equation in relations if equation not in in_units]
    for row, level in in_units[1:]:
        equations.append(combined((row, level), in_units[0], -level / in_units[0][1]))

    # A hidden entry that is no longer fixed, such as the offset's, needs a place in the order.
    order = list(dict.fromkeys([*parameters.order, *(parameters.fixed.keys() - fixed.keys())]))
    freed = replace(parameters, order=order, fixed=fixed, equations=equations, bounds={}, rum=False)
    return freed.with_fixed({unit: 1.0})
