"""What the fixed values and the equations become when the unit of utility changes.

Another unit multiplies the entries that have one, and adds a number to each mean of a logarithm.
"""

from __future__ import annotations

from dataclasses import replace

from gevlogit.specification._equations import Equation, combined
from gevlogit.specification._parameters import Parameters


def _keeps_its_form(parameters: Parameters, row: dict[int, float]) -> bool:
    """Whether in another unit an equation is the same, or has a multiple of its level."""
    has_unit = parameters.has_unit[list(row)]
    logs = [weight for k, weight in row.items() if k in parameters.log_means]
    shifts = abs(sum(logs)) > 1e-12 * sum(map(abs, logs))
    return bool(has_unit.all()) or not (has_unit.any() or shifts)


def _relations(parameters: Parameters) -> list[Equation]:
    """All that holds among the entries, but for the weights' adding up and values fixed at 0."""
    fixed = [({k: 1.0}, v) for k, v in parameters.fixed.items() if v or k in parameters.log_means]
    implied = parameters.implied if parameters.equations else {}
    return fixed + [parameters.relation(k) for k in implied]


def is_divisible(parameters: Parameters) -> bool:
    """Whether all that holds is still linear once utility is divided by the overall scale."""
    if not (parameters.equations or parameters.log_means):
        return True
    return all(_keeps_its_form(parameters, row) for row, _ in _relations(parameters))


def unit_setters(parameters: Parameters) -> list[int]:
    """The entries in utility's unit that are fixed, or implied, at a level other than zero."""
    has_unit = parameters.has_unit
    levels = {**parameters.fixed, **{k: level for k, (_, level) in parameters.implied.items()}}
    return [k for k, level in levels.items() if level and has_unit[k]]


def sets_unit(parameters: Parameters) -> bool:
    return bool(unit_setters(parameters)) or not is_divisible(parameters)


def in_unit_of(parameters: Parameters, unit: int) -> Parameters:
    """The same model with the scale ``unit`` at 1, less any relation that is then not linear."""
    has_unit, overall = parameters.has_unit, parameters.overall
    # An overall scale that is not the unit plays no part, and stays as it is.
    fixed = {
        k: value
        for k, value in parameters.fixed.items()
        if k not in parameters.log_means and (not (value and has_unit[k]) or k == overall != unit)
    }
    relations = [
        (row, level)
        for row, level in _relations(parameters)
        if _keeps_its_form(parameters, row) and not row.keys() <= fixed.keys()
    ]
    levelled = [(row, level) for row, level in relations if level and has_unit[next(iter(row))]]
    equations = [equation for equation in relations if equation not in levelled]
    # One level only set the unit. The others are known in proportion to it.
    equations += [combined(e, levelled[0], -e[1] / levelled[0][1]) for e in levelled[1:]]
    order = list(dict.fromkeys([*parameters.order, *(parameters.fixed.keys() - fixed.keys())]))
    plain = replace(parameters, order=order, fixed=fixed, equations=equations, bounds={}, rum=False)
    return plain.with_fixed({unit: 1.0})
