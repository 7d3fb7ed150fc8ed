"""The likelihood-ratio test, and which of its restrictions lie on a boundary."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gevlogit._errors import DataError, first_few
from gevlogit._findings import Finding, Note
from gevlogit._types import Floats
from gevlogit.estimation._covariance import refuse_model_based, ties_cases_together
from gevlogit.estimation._fit import Fit, fit_of
from gevlogit.estimation._newton import unit_rows
from gevlogit.inference._design_effects import adjusted_ratio, design_effects, without_unit
from gevlogit.inference._hypothesis import HypothesisTest, chi_bar, orthant_weights
from gevlogit.inference._restrictions import counterparts, unmet_constraint
from gevlogit.specification._order import is_ordered, ordered_labels


@dataclass
class _Boundary:
    """The restrictions beyond which the larger model cannot go."""

    #: For each, the name of its parameter and the direction in the full vector that leaves it.
    rows: dict[str, Floats] = field(default_factory=dict)
    #: False where the region near the null is not a product of half-lines.
    regular: bool = True
    #: Parameters that have no effect under the null.
    idle: list[str] = field(default_factory=list)


def _nest_members(fit: Fit) -> list[frozenset[Any]]:
    """What each nest holds, in terms that two fits to the same data share."""
    schema, nests = fit.model.schema, fit.model.nesting.nests
    groups = schema.label_groups or {}
    if schema.steady_groups is not None:
        groups = dict(zip(schema.labels, schema.steady_groups, strict=True))
    elif schema.group_levels is not None:
        groups = {level: group for group, level in enumerate(schema.group_levels)}
    members = [{k for k, group in groups.items() if group in dict(n.members)} for n in nests]
    for k, nest in reversed(list(enumerate(nests))):
        if nest.parent is not None:
            members[nest.parent] |= members[k]
    return [frozenset(own) for own in members]


def _active_nests(fit: Fit) -> list[frozenset[Any]]:
    """The nests whose scale is free to differ from their parent's, or is fixed apart from it."""
    nests, parameters = fit.model.nesting.nests, fit.parameters
    affine = np.column_stack(parameters.affine)[parameters.overall :]
    return [
        members
        for nest, members in zip(nests, _nest_members(fit), strict=True)
        if nest.parent is not None
        and (affine[nest.scale] != affine[nests[nest.parent].scale]).any()
    ]


def _boundary(full: Fit, small: Fit) -> _Boundary:
    parameters, nesting, tastes = full.parameters, full.model.nesting, full.model.tastes
    unit, names, found = (
        np.eye(len(parameters.names)),
        parameters.labels(range(len(parameters.names))),
        _Boundary(),
    )
    null, estimated = small.all_params.to_dict(), small.parameters.labels(small.parameters.varying)
    active, first = _active_nests(small), parameters.overall

    def imposed(k: int) -> float | None:
        """A parameter's value under the null; None if it is estimated there, or not known."""
        if names[k] in null:
            return None if names[k] in estimated else float(null[names[k]])
        if k in parameters.log_means:
            return None
        if k in full.model.nonlinear_entries[1]:
            return 0.0
        return {
            "coefficient": None if names[k].rpartition("[")[0] in null else 0.0,
            "membership": 0.0,
            "scale": None if active else small.full[small.parameters.overall],
        }.get(parameters.kinds[k])

    if parameters.rum:
        pairs: dict[tuple[int, int], bool] = {}
        for nest, members in zip(nesting.nests, _nest_members(full), strict=True):
            if nest.parent is not None:
                pair = first + nest.scale, first + nesting.nests[nest.parent].scale
                gone = not active if nesting.simplexes else members not in active
                if not nesting.apart or nest.parent:
                    pairs[pair] = pairs.get(pair, True) and gone
        # Scales that the larger model itself holds equal restrict nothing.
        affine = np.column_stack(parameters.affine)
        pairs = {(a, b): gone for (a, b), gone in pairs.items() if (affine[a] != affine[b]).any()}
        for (child, parent), gone in pairs.items():
            if gone and (parameters.affine[1][child] != parameters.affine[1][parent]).any():
                found.rows[names[child]] = unit[parent] - unit[child]
        found.regular = len(found.rows) == sum(pairs.values())
    for k, ends in parameters.bounds.items():
        if k not in parameters.fixed and imposed(k) in ends:
            found.rows[names[k]] = unit[k] if imposed(k) == ends[0] else -unit[k]
    for simplex in parameters.simplexes:
        free = [k for k in simplex if k in parameters.free]
        if not active:
            found.idle += parameters.labels(free)
            continue
        absent = not any(names[k] in null for k in simplex)
        for k in free if absent else [k for k in simplex if k not in parameters.fixed]:
            if names[k] not in estimated and null.get(names[k], 0.0) == 0:
                found.rows[names[k]] = unit[k]
                found.regular &= not absent
    for k, name, regular in tastes.zero_spreads():
        if tastes.has_classes and name.rpartition("[")[0] in null:
            # The smaller model's classes share this spread.
            name = name.rpartition("[")[0]
        if k not in parameters.fixed and name not in estimated and not null.get(name, 0.0):
            found.rows[name] = unit[k]
            found.regular &= regular
    return found


def _same_data(first: Fit, second: Fit) -> bool:
    a, b = (
        dict(zip(f.model.schema.labels, f.model.tally.chosen, strict=True)) for f in (first, second)
    )
    totals = [[f.nobs, f.model.tally.equal_shares] for f in (first, second)]
    return a.keys() == b.keys() and np.allclose(
        [*totals[0], *a.values()], [*totals[1], *(b[label] for label in a)], rtol=1e-9, atol=0
    )


def _other_windows(full: Fit, small: Fit) -> bool:
    """Whether the larger OGEV fixes a window weight that the smaller one has otherwise."""
    large, little = (
        {p.names[k]: p.fixed.get(k) for k in p.simplexes[0]}
        for p in (full.parameters, small.parameters)
    )
    pairs = [(large.get(name, 0.0), little.get(name, 0.0)) for name in {*large, *little}]
    return any(a is not None and (b is None or abs(a - b) > 1e-9) for a, b in pairs)


def _other_nests(full: Fit, small: Fit) -> bool:
    """Whether the smaller tree has a nest that the larger lacks."""
    schemas = full.model.schema, small.model.schema
    if any(schema.group_levels is not None and schema.steady_groups is None for schema in schemas):
        return False
    labels = frozenset(schemas[0].labels)
    nests = [members & labels for members in _nest_members(full)]
    return any(members & labels not in nests for members in _active_nests(small))


def _other_tastes(full: Fit, small: Fit) -> str | None:
    """How the smaller model's coefficients vary in a way that the larger one's cannot."""
    if len(small.model.tastes.class_entries) > 1:
        if full.model.tally.n_choosers != small.model.tally.n_choosers:
            return "their panels differ"
        has = [fit.model.schema.membership.columns for fit in (full, small)]
        if has[1] and not has[0]:
            return "only the smaller has membership variables"
    larger, smaller = full.model.pooled, small.model.pooled
    own, other, parameters = larger.tastes, smaller.tastes, smaller.parameters
    spreads = enumerate(other.owners, other.n_coefficients)
    varying = {parameters.names[column] for k, column in spreads if parameters.fixed.get(k, 1)}
    if not varying:
        return None
    if not own.is_random:
        return "only the smaller has random coefficients"
    if full.model.tally.n_choosers != small.model.tally.n_choosers:
        return "their panels differ"
    laws = dict(zip(own.names, own.laws, strict=True))
    for name, law in zip(other.names, other.laws, strict=True):
        if name in varying and name in larger.parameters.names and laws.get(name) != law:
            return f"{name} has another law in each"
    return None


def _not_nested(full: Fit, small: Fit) -> str | None:
    """A reason why the smaller model cannot be a special case of the larger, if one is plain."""
    models = full.model, small.model
    if len(full.params) == len(small.params):
        return f"both have {len(full.params)} parameters"
    if reason := _other_tastes(full, small):
        return reason
    if models[1].schema.scale.columns and not models[0].schema.scale.columns:
        return "only the smaller has scale_by"
    has_nests = bool(_active_nests(small))
    return (_other_shocks(full, small) if has_nests else None) or unmet_constraint(
        full, small, has_nests
    )


def _other_shocks(full: Fit, small: Fit) -> str | None:
    """How the smaller model's nests or windows are not the larger one's."""
    models = full.model, small.model
    if len(models[0].nesting.nests) == 1:
        return "only the smaller has nests"
    if all(is_ordered(model.nesting) for model in models):
        first, second = (ordered_labels(model.schema, model.nesting) for model in models)
        if first and second and first not in (second, second[::-1]):
            return "their orders differ"
        return "their windows or window weights differ" if _other_windows(full, small) else None
    trees = not any(model.nesting.simplexes for model in models)
    return "their nests differ" if trees and _other_nests(full, small) else None


def _distinct(rows: Floats) -> Floats:
    """One row for each direction: parameters that are tied together reach a boundary as one."""
    directions = unit_rows(rows).round(12) + 0.0
    return rows[np.sort(np.unique(directions, axis=0, return_index=True)[1])]


def _allowed_directions(fit: Fit, small: Fit) -> Floats:
    """How the smaller model can move, as (entry of the larger's full vector, direction).

    An entry of which the smaller model knows nothing does not move.
    """
    has_nests = bool(_active_nests(small))
    places = counterparts(fit, small, has_nests)
    if has_nests and not fit.model.nesting.simplexes:
        # In trees, a nest that the smaller model lacks has the scale of the nest above it.
        theirs = zip(_nest_members(small), small.model.nesting.nests, strict=True)
        scales = {members: small.parameters.overall + nest.scale for members, nest in theirs}
        nests, first = fit.model.nesting.nests, fit.parameters.overall
        for members, nest in zip(_nest_members(fit), nests, strict=True):
            if nest.parent is not None:
                above = places[first + nests[nest.parent].scale]
                places[first + nest.scale] = scales.get(members, above)
    parameters = small.parameters
    moves = without_unit(parameters, small.model.unit, small.full, parameters.affine[1])
    allowed = np.zeros((len(fit.full), moves.shape[1]))
    for entry, place in places.items():
        if place is not None:
            allowed[entry] = moves[place]
    return allowed


def _other_levels(fit: Fit, small: Fit) -> bool:
    """Whether a factor has other levels in the two, so that one name may mean two things."""
    own, other = (
        {factor.name: {*factor.levels} for factor in one.model.schema.factors if factor.levels}
        for one in (fit, small)
    )
    return any(own[name] != other[name] for name in own.keys() & other.keys())


def _adjusted_test(
    fit: Fit, small: Fit, ratio: float, df: int, on_boundary: bool, notes: list[Note]
) -> HypothesisTest:
    """Rao and Scott's test, for a fit whose covariance is a sandwich."""
    allowed = _allowed_directions(fit, small)
    effects = design_effects(fit, allowed, "A likelihood-ratio test")
    if len(effects) > df or not allowed.any(axis=0).all() or _other_levels(fit, small):
        raise ValueError(
            f"Under cov_type={fit.cov_type!r} the likelihood ratio must be adjusted for the "
            "restrictions, and the smaller model's parameters do not show what they are. Write it "
            "as the larger one, on the same table and base=, with fixed= or constraints=, or give "
            "the restrictions to wald_test."
        )
    statistic, pvalue, distribution = adjusted_ratio(ratio, df, effects)
    notes.append(
        f"The ratio of {ratio:.4f} is divided by the mean design effect of cov_type="
        f"{fit.cov_type!r}, as Rao and Scott proposed."
    )
    if on_boundary and df == 1:
        pvalue, distribution = chi_bar(statistic, df, np.full(2, 0.5))
    elif on_boundary:
        notes.append("The p-value leaves the boundary out of account, so it is an upper bound.")
    title = "Adjusted likelihood-ratio test"
    return HypothesisTest(title, statistic, pvalue, df, distribution, notes)


def lr_test(fit: Fit, restricted: Any) -> HypothesisTest:
    """Test the fit ``restricted`` against this larger one, under the larger one's covariance."""
    small = fit_of(restricted)
    if small is None:
        raise TypeError(
            f"restricted must be a fit of this package, not {type(restricted).__name__}."
        )
    for one in (fit, small):
        one.require_estimates("A likelihood-ratio test")
    df, statistic, notes = _compare(fit, small)
    boundary = _boundary(fit, small)
    if boundary.idle:
        text = (
            f"{first_few(boundary.idle)} has no effect under the null, so the p-value is only "
            "a guide. Fix it at given values, or simulate the statistic."
        )
        notes.append(Finding("approximate inference", text).warn())
    if boundary.rows:
        notes.append(f"The null is on a boundary for {first_few(boundary.rows)}.")
    if fit.is_sandwich:
        return _adjusted_test(fit, small, statistic, df, bool(boundary.rows), notes)
    weights: Floats = np.ones(1)
    if boundary.rows:
        rows = _distinct(np.array(list(boundary.rows.values())) @ fit.parameters.affine[1])
        root = rows @ fit.root
        known = boundary.regular and len(rows) <= df and not rows[:, fit.undefined].any()
        known = known and np.linalg.matrix_rank(root) == len(root)
        weights = orthant_weights(root) if known else np.full(2, 0.5)
        if not known and len(rows) > 1:
            notes.append(
                "The mixture's weights are not known here, so the p-value is an upper bound."
            )
    pvalue, distribution = chi_bar(statistic, df, weights)
    return HypothesisTest("Likelihood-ratio test", statistic, pvalue, df, distribution, notes)


def _compare(fit: Fit, small: Fit) -> tuple[int, float, list[Note]]:
    """The number of restrictions, the statistic and notes, if the fits can be compared."""
    refuse_model_based(fit.cov_type, fit.model.schema.roles.pseudo)
    if not _same_data(fit, small):
        raise DataError(
            f"The two fits are not to the same choices and choice sets ({fit.nobs:,} and "
            f"{small.nobs:,} observations). Drop the cases with missing values from both."
        )
    n_classes = [len(one.model.tastes.class_entries) for one in (fit, small)]
    if n_classes[0] != n_classes[1]:
        raise ValueError(
            f"The fits have {n_classes[0]} and {n_classes[1]} classes. With a class fewer, its "
            "share is on a boundary and its coefficients have no meaning, so the likelihood ratio "
            "is not chi-squared. Set their aic and bic side by side with gl.compare."
        )
    df, statistic = len(fit.params) - len(small.params), 2 * (fit.llf - small.llf)
    reason = _not_nested(fit, small) if df >= 0 else _not_nested(small, fit)
    if reason is not None:
        raise ValueError(
            f"Neither model is a special case of the other: {reason}. A likelihood ratio "
            "cannot choose between them. Set their aic and bic side by side with gl.compare, or "
            "test each against a model that holds both, such as a wide window with "
            "window_weights='free'."
        )
    if df < 1:
        raise ValueError(
            f"restricted must have fewer parameters than this fit's {len(fit.params)}, but it "
            f"has {len(small.params)}. Call lr_test on the larger model."
        )
    rounding = 1e-10 * (abs(fit.llf) + 1)
    if statistic < -100 * rounding:
        raise ValueError(
            f"The restricted model fits better ({small.llf:.4f} against {fit.llf:.4f}), so it "
            "is not a special case of this one, or this fit is not at its maximum. Try "
            "fit() with more restarts=, or start from the restricted estimates."
        )
    # A panel's likelihood itself allows for what the smaller model's clusters allow for.
    if small.is_sandwich and not (fit.is_sandwich or ties_cases_together(fit.model)):
        raise ValueError(
            f"The restricted fit has cov_type={small.cov_type!r}, and this one {fit.cov_type!r}. "
            "The test follows this one's covariance, so give both the same panel= and cov_type."
        )
    notes: list[Note] = []
    if not (fit.converged and small.converged):
        text = "One of the fits did not converge, so the statistic may be wrong."
        notes.append(Finding("not converged", text).warn())
    return df, statistic if statistic > rounding else 0.0, notes
