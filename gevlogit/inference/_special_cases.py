"""Whether one fit's model is a special case of another's, and how their parameters correspond.

A likelihood ratio means nothing otherwise. The two full vectors have nothing in common but names,
so parameters are matched by name, and nests by their members. A pair is refused only for a reason
that those make plain: whether one formula spans the other is not checked.

Throughout, ``large`` is the fit with more parameters, and ``small`` the restricted one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gevlogit._errors import first_few
from gevlogit._types import Floats, Label
from gevlogit.estimation._fit import Fit
from gevlogit.inference._hypothesis import without_unit
from gevlogit.specification._nesting import is_ordered, ordered_labels
from gevlogit.specification._normalisation import in_unit_of, is_divisible

#: The sorts of parameter, as `_keys` names them, that are zero in a model that lacks them.
_ZERO_IF_ABSENT = ("coefficient", "spread", "case scale", "membership")


def nest_members(fit: Fit) -> list[frozenset[Label]]:
    """List all that lies beneath each nest: labels, or else the values of the nests' column."""
    schema, nests = fit.model.schema, fit.model.nesting.nests
    group_of = schema.group_of_label or {}
    if not group_of and schema.group_levels is not None:
        group_of = {level: group for group, level in enumerate(schema.group_levels)}
    members = []
    for nest in nests:
        groups = {group for group, _ in nest.members}
        members.append({label for label, group in group_of.items() if group in groups})
    # A nest comes after its parent.
    for k, nest in reversed(list(enumerate(nests))):
        if nest.parent is not None:
            members[nest.parent] |= members[k]
    return [frozenset(labels) for labels in members]


def active_nests(fit: Fit) -> list[frozenset[Label]]:
    """List the members of each nest whose scale is not held equal to its parent's."""
    nests, parameters = fit.model.nesting.nests, fit.parameters
    formulas = np.column_stack(parameters.affine)[parameters.blocks.shocks]
    return [
        members
        for nest, members in zip(nests, nest_members(fit), strict=True)
        if nest.parent is not None
        and (formulas[nest.scale] != formulas[nests[nest.parent].scale]).any()
    ]


def _keys(fit: Fit) -> dict[tuple[str, str], int]:
    """Index the entries, but for δ, by what means the same in any fit: their sort and name."""
    parameters, schema = fit.parameters, fit.model.schema
    entries = {}
    for k in parameters.order:
        if k == parameters.overall:
            continue
        name, sort = str(parameters.names[k]), parameters.kinds[k]
        if sort == "loading":
            sort = "spread"
        elif k in parameters.blocks.case_scale:
            sort = "case scale"
        is_log = k in parameters.log_means or k in parameters.log_spreads
        entries[sort, f"log {name}" if is_log else name] = k
    if schema.roles.offsets():
        entries["coefficient", f"offset {schema.roles.offset}"] = schema.n_generic - 1
    return entries


def match_by_name(large: Fit, small: Fit) -> dict[int, int | None]:
    """Say what the larger's entries are under the null: an entry of the smaller's, or None for 0.

    An entry is left out if the names do not show that.
    """
    in_large, in_small, has_nests = _keys(large), _keys(small), bool(active_nests(small))
    matches: dict[int, int | None] = {large.parameters.overall: small.parameters.overall}
    for (sort, name), k in in_large.items():
        match = in_small.get((sort, name))
        # The smaller model may have x in place of the larger's x[bus], or of x[2] for a class.
        pooled = sort, name.rpartition("[")[0]
        if sort in _ZERO_IF_ABSENT:
            if match is None and pooled not in in_large:
                match = in_small.get(pooled)
            # A logarithm has no value at which its coefficient is zero.
            if match is not None or k not in large.parameters.log_means:
                matches[k] = match
        elif (has_nests or sort == "nonlinear") and match is not None:
            matches[k] = match
        elif not has_nests and sort == "scale":
            matches[k] = small.parameters.overall
    return matches


def _sure_matches(large: Fit, small: Fit) -> dict[int, int | None]:
    """Keep those of `match_by_name` that are sure enough to refuse a test or to adjust it by.

    A name that only the smaller has may stand for several of the larger's: a summed column, or
    another base. No name of that sort can then be trusted.
    """
    in_large, matches = _keys(large), match_by_name(large, small)
    unclear = {sort for sort, _ in _keys(small).keys() - in_large.keys()}
    for (sort, _), k in in_large.items():
        if sort in unclear and sort in _ZERO_IF_ABSENT:
            matches.pop(k, None)
    for simplex in large.parameters.simplexes:
        # A narrower window lacks some weights of the same simplex.
        if "weight" not in unclear and matches.keys() & simplex:
            matches.update({k: None for k in simplex if k not in matches})
    return matches


def allowed_directions(large: Fit, small: Fit) -> Floats:
    """Find how the smaller model can move, as (entry of the larger's full vector, direction).

    The moves are as `without_unit` gives them. An entry with no counterpart does not move.
    """
    matches = _sure_matches(large, small)
    if active_nests(small) and not large.model.nesting.simplexes:
        # In trees, a nest that the smaller model lacks has the scale of the nest above it.
        small_scales = {
            members: small.parameters.blocks.shocks[nest.scale]
            for members, nest in zip(nest_members(small), small.model.nesting.nests, strict=True)
        }
        nests, shocks = large.model.nesting.nests, large.parameters.blocks.shocks
        for members, nest in zip(nest_members(large), nests, strict=True):
            if nest.parent is not None:
                above = matches[shocks[nests[nest.parent].scale]]
                matches[shocks[nest.scale]] = small_scales.get(members, above)
    parameters = small.parameters
    moves = without_unit(parameters, small.model.unit, small.full, parameters.affine[1])
    allowed = np.zeros((large.parameters.size, moves.shape[1]))
    for entry, match in matches.items():
        if match is not None:
            allowed[entry] = moves[match]
    return allowed


def why_not_special_case(large: Fit, small: Fit) -> str | None:
    """Give a reason why the smaller model cannot be a special case of the larger, if one is plain.

    Each function below gives such a reason, or None, for one part of the model.
    """
    if len(large.params) == len(small.params):
        return f"both have {len(large.params)} parameters"
    if reason := _other_tastes(large, small):
        return reason
    if small.parameters.blocks.case_scale and not large.parameters.blocks.case_scale:
        return "only the smaller has scale_by"
    return _other_shocks(large, small) or _unmet_restriction(large, small)


def _other_tastes(large: Fit, small: Fit) -> str | None:
    """Look for a way in which the smaller model's coefficients vary and the larger's cannot."""
    panels_differ = large.model.counts.n_choosers != small.model.counts.n_choosers
    if small.model.tastes.n_classes > 1:
        if panels_differ:
            return "their panels differ"
        if small.model.schema.membership.columns and not large.model.schema.membership.columns:
            return "only the smaller has membership variables"

    # Within a class, the smaller's coefficients whose spread is not fixed at zero.
    larger, smaller = large.model.pooled, small.model.pooled
    parameters = smaller.parameters
    varying = {
        parameters.names[parameters.sized_like[k]]
        for k in parameters.blocks.spreads
        if parameters.fixed.get(k) != 0
    }
    if not varying:
        return None
    if not larger.tastes.is_random:
        return "only the smaller has random coefficients"
    if panels_differ:
        return "their panels differ"
    in_large, in_small = (
        {name: one.name for name, one in zip(tastes.names, tastes.distributions, strict=True)}
        for tastes in (larger.tastes, smaller.tastes)
    )
    for name, distribution in in_small.items():
        is_in_both = name in varying and name in larger.parameters.names
        if is_in_both and in_large.get(name) != distribution:
            return f"{name} has another distribution in each"
    return None


def _other_shocks(large: Fit, small: Fit) -> str | None:
    """Look for a nest or a window of the smaller model that the larger cannot have."""
    if not active_nests(small):
        return None
    models = large.model, small.model
    if len(large.model.nesting.nests) == 1:
        return "only the smaller has nests"
    if all(is_ordered(model.nesting) for model in models):
        first, second = (ordered_labels(model.schema, model.nesting) for model in models)
        if first and second and first not in (second, second[::-1]):
            return "their orders differ"
        return "their windows or window weights differ" if _windows_differ(large, small) else None
    are_trees = not any(model.nesting.simplexes for model in models)
    return "their nests differ" if are_trees and _nests_differ(large, small) else None


def _windows_differ(large: Fit, small: Fit) -> bool:
    """Tell whether the larger OGEV fixes a window weight that the smaller one has otherwise."""
    # Each weight's fixed value, or None if it is estimated. One beyond the window is 0.
    in_large, in_small = (
        {parameters.names[k]: parameters.fixed.get(k) for k in parameters.simplexes[0]}
        for parameters in (large.parameters, small.parameters)
    )
    pairs = [(in_large.get(name, 0.0), in_small.get(name, 0.0)) for name in in_large | in_small]
    return any(a is not None and (b is None or abs(a - b) > 1e-9) for a, b in pairs)


def _nests_differ(large: Fit, small: Fit) -> bool:
    """Tell whether the smaller tree has a nest that the larger lacks."""
    schemas = large.model.schema, small.model.schema
    if any(schema.group_levels and schema.constant_groups is None for schema in schemas):
        # A label's nest varies from case to case, so nests cannot be known by their labels.
        return False
    labels = frozenset(large.model.schema.labels)
    nests = [members & labels for members in nest_members(large)]
    return any(members & labels not in nests for members in active_nests(small))


def _unmet_restriction(large: Fit, small: Fit) -> str | None:
    """Look for a fixed value or a constraint of the larger model that the smaller can break."""
    larger, smaller, unit = large.parameters, small.parameters, large.model.unit
    matches = _sure_matches(large, small)
    if (small_unit := matches.get(unit)) is None:
        return None

    # Put both in the same unit of utility.
    if any(len(fit.model.tastes.copies(fit.parameters.overall)) > 1 for fit in (large, small)):
        # Each class has a unit of its own, and only a zero is the same in every unit.
        zeros = {k: value for k, value in larger.fixed.items() if not value}
        larger = replace(larger, fixed=zeros, equations=[])
    elif larger.fixed.get(unit, np.nan) != smaller.fixed.get(small_unit):
        if not (is_divisible(larger) and is_divisible(smaller)):
            return None
        larger, smaller = in_unit_of(larger, unit), in_unit_of(smaller, small_unit)

    # Each of the smaller's entries is a row of coefficients on (1, its estimates). An equation
    # holds throughout that model if its terms' rows, less its level, add up to zero.
    formulas = np.column_stack(smaller.affine)
    constant = np.eye(1, formulas.shape[1])[0]
    fixed = [({k: 1.0}, value) for k, value in larger.fixed.items() if k != larger.overall]
    for row, level in [*fixed, *map(larger.relation, larger.implied)]:
        if not row.keys() <= matches.keys():
            continue
        terms = [weight * formulas[j] for k, weight in row.items() if (j := matches[k]) is not None]
        table = np.array([*terms, -level * constant])
        if (np.abs(table.sum(axis=0)) > 1e-9 * np.abs(table).sum(axis=0)).any():
            names = first_few(larger.names[k] or "the offset" for k in sorted(row))
            return f"the larger restricts {names} in a way that the smaller does not"
    return None
