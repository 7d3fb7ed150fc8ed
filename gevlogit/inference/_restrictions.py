"""Whether one fit's constraints hold throughout another's model, as a likelihood ratio needs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gevlogit._errors import first_few
from gevlogit.estimation._fit import Fit
from gevlogit.specification._normalisation import in_unit_of, is_divisible

#: The kinds of parameter that a model without them holds at zero, by what they describe.
_ZERO_IF_ABSENT = {
    "coefficient": "mean",
    "spread": "variation",
    "loading": "variation",
    "membership": "membership",
}


def _keys(fit: Fit) -> dict[tuple[str, str], int]:
    """The entries under keys that mean the same in any fit: what they describe, and a name."""
    parameters, schema = fit.parameters, fit.model.schema
    found = {}
    for k in parameters.order:
        name, kind = str(parameters.names[k]), parameters.kinds[k]
        kind = "noise" if k in fit.model.nonlinear_entries[1] else kind
        is_log = k in parameters.log_means or k in parameters.log_spreads
        found[_ZERO_IF_ABSENT.get(kind, kind), f"log {name}" if is_log else name] = k
    if schema.roles.offsets():
        found["mean", f"offset {schema.roles.offset}"] = schema.n_generic - 1
    return {key: k for key, k in found.items() if k != parameters.overall}


def counterparts(full: Fit, small: Fit, has_nests: bool) -> dict[int, int | None]:
    """The smaller model's entry for each of the larger's that is known there; None for a zero."""
    own, other = _keys(full), _keys(small)
    # A name that only the smaller has may stand for several: a summed column, or another base.
    unclear = {group for group, _ in other.keys() - own.keys()}
    found: dict[int, int | None] = {full.parameters.overall: small.parameters.overall}
    for key, k in own.items():
        if key[0] in ("mean", "variation", "noise", "membership"):
            if key[0] not in unclear and (key in other or k not in full.parameters.log_means):
                found[k] = other.get(key)
        elif (has_nests or key[0] == "nonlinear") and key in other:
            found[k] = other[key]
        elif not has_nests and key[0] == "scale":
            found[k] = small.parameters.overall
    for simplex in full.parameters.simplexes:
        # A narrower window lacks some weights of the same simplex.
        if "weight" not in unclear and found.keys() & simplex:
            found.update({k: None for k in simplex if k not in found})
    return found


def unmet_constraint(full: Fit, small: Fit, has_nests: bool) -> str | None:
    """What the larger model imposes and the smaller does not, as far as their names can tell."""
    larger, smaller, unit = full.parameters, small.parameters, full.model.unit
    places = counterparts(full, small, has_nests)
    if (other_unit := places.get(unit)) is None:
        return None
    if any(len(fit.model.tastes.copies(fit.parameters.overall)) > 1 for fit in (full, small)):
        # Each class has a unit of its own, and only a zero is the same in every unit.
        larger = replace(
            larger, fixed={k: v for k, v in larger.fixed.items() if not v}, equations=[]
        )
    elif larger.fixed.get(unit, np.nan) != smaller.fixed.get(other_unit):
        if not (is_divisible(larger) and is_divisible(smaller)):
            return None
        larger, smaller = in_unit_of(larger, unit), in_unit_of(smaller, other_unit)
    affine = np.column_stack(smaller.affine)
    fixed = [({k: 1.0}, value) for k, value in larger.fixed.items() if k != larger.overall]
    for row, level in [*fixed, *map(larger.relation, larger.implied)]:
        if not row.keys() <= places.keys():
            continue
        terms = [w * affine[j] for k, w in row.items() if (j := places[k]) is not None]
        table = np.array([*terms, -level * (np.arange(affine.shape[1]) == 0)])
        if (np.abs(table.sum(axis=0)) > 1e-9 * np.abs(table).sum(axis=0)).any():
            names = first_few(larger.names[k] or "the offset" for k in sorted(row))
            return f"the larger restricts {names} in a way that the smaller does not"
    return None
