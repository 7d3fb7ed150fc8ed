"""Target shares: reading them, and finding the constants that can meet them.

A target can be met only for an alternative whose utility some estimated constant sets apart from
the others'. Alternatives that all the constants move alike form a *group*, which has one share.
Targets that no constants can meet are refused here, before any search.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse import csgraph

from gevlogit._errors import DataError, first_few, show, suggest
from gevlogit._types import Bools, Floats, Ints, Label
from gevlogit.data._formula._factor import columns_of
from gevlogit.data._ids import differs_within
from gevlogit.data._labels import locate, not_found
from gevlogit.data._schema import Schema
from gevlogit.effects._sample import by_label, case_weights
from gevlogit.estimation._fit import Fit
from gevlogit.prediction._scenario import Scenario
from gevlogit.specification._naming import constant_entries

#: How far from 1 the targets may add up.
_SUM_TOLERANCE = 1e-6
#: SciPy's maximum flow takes whole numbers, so shares are counted in parts of this.
_WHOLE = 2**30
#: The part of a choice set's weight that is set aside, so that each of its members gets some.
_RESERVED = 1e-6


@dataclass
class Targets:
    """The shares to be met. Alternatives are numbered as in the scenario."""

    #: The positions of the constants among the estimated parameters.
    constants: Ints
    #: (constant, combination): the combinations in which they may move. Each is one constant, or
    #: under latent classes its copies in all the classes.
    combinations: Floats
    #: (alternative, combination): what a unit of each adds to utility.
    loadings: Floats
    #: The same for the fitted alternatives that have constants of their own, but are not on offer.
    absent: Floats
    #: The added alternatives that have a target, and so have their shift moved.
    shifted: list[Label]
    #: (group, alternative): 1 for a member. An alternative that is not on offer is in no group.
    members: Floats
    #: By group.
    shares: Floats


def read_targets(
    fit: Fit, scenario: Scenario, shares: Mapping[Label, float] | pd.Series
) -> Targets:
    """Read a user's target shares for a table, and refuse those that no constants can meet."""
    labels, constants = scenario.alternatives, _constants(fit)
    if not len(constants):
        remedy = _advice_on_dummies(scenario) or (
            "Fit with them: take '| 0' out of the formula, and the constants out of fixed= and "
            "constraints=."
        )
        raise DataError(f"This fit has no estimated constants to move. {remedy}")
    targets = _read(shares, labels)
    offered = by_label(scenario, scenario.offered * case_weights(scenario)[:, None]) > 0
    _check_on_offer(targets, offered, labels)

    # What the constants do to each alternative's utility, whether or not it is on offer.
    combinations = _combinations(fit, constants)
    loadings = np.zeros((len(labels), combinations.shape[1]))
    loadings[offered] = _loadings(fit, constants, list(labels[offered])) @ combinations
    present = set(labels[offered])
    others = [label for label in fit.model.schema.labels if label not in present]
    absent = _loadings(fit, constants, others) @ combinations
    absent = absent[[not (row == loadings[offered]).all(axis=1).any() for row in absent]]

    # Group the alternatives that move alike. An added one with a target has a shift of its own.
    shifted = labels.isin(list(scenario.schema.added)) & (targets > 0)
    with_shifts = np.column_stack([loadings, np.eye(len(labels))[:, shifted]])
    group = np.unique(with_shifts[offered], axis=0, return_inverse=True)[1].ravel()
    members = np.zeros((group.max() + 1, len(labels)))
    members[group, np.flatnonzero(offered)] = 1.0

    wanted = _group_shares(targets, members, with_shifts, scenario)
    _check_choice_sets(scenario, members, wanted)
    return Targets(
        constants, combinations, loadings, absent, list(labels[shifted]), members, wanted
    )


# The constants.


def _label_columns(schema: Schema) -> list[int]:
    """List the attributes' design columns that depend only on the label, as those of C(alt) do."""
    part, labels = schema.generic, {schema.roles.alt}
    return [k for k in range(len(part.columns)) if {*columns_of(part.factors_in(k))} <= labels]


def _constants(fit: Fit) -> Ints:
    """Find the estimated parameters that move nothing but constants."""
    schema, basis = fit.model.schema, fit.parameters.affine[1]
    entries = fit.model.tastes.class_entries[
        :, [*constant_entries(schema), *_label_columns(schema)]
    ]
    return np.flatnonzero(~np.delete(basis, entries.ravel(), axis=0).any(axis=0))


def moves_by_scale(fit: Fit) -> bool:
    """Say whether each latent class has its own scale and constants, which then move in step."""
    tastes, parameters = fit.model.tastes, fit.parameters
    entries = [parameters.overall, *parameters.free[_constants(fit)].tolist()]
    by_class = (len(tastes.copies(k)) > 1 for k in entries if k in tastes.class_entries[0])
    return tastes.n_classes > 1 and all(by_class)


def _combinations(fit: Fit, constants: Ints) -> Floats:
    """Find the moves of the constants that add the same to every class's utility, as columns."""
    tastes, labels = fit.model.tastes, fit.model.schema.labels
    if tastes.n_classes == 1:
        return np.eye(len(constants))
    units = tastes.class_units(fit.full) if moves_by_scale(fit) else np.ones(tastes.n_classes)
    first, *later = (_loadings(fit, constants, labels, c) / unit for c, unit in enumerate(units))
    alike = linalg.null_space(np.vstack([loadings - first for loadings in later]))
    if not alike.size:
        raise DataError(
            "Calibration moves the constants of all the classes alike, but some class has none "
            "that are estimated. Take them out of fixed= and constraints=."
        )
    # Give each combination a constant of its own, so that equal moves come out exactly equal.
    pivots = np.sort(linalg.qr(alike.T, pivoting=True)[2][: alike.shape[1]])
    return (alike @ np.linalg.inv(alike[pivots])).round(13)


def _loadings(fit: Fit, constants: Ints, labels: list[Label], c: int = 0) -> Floats:
    """Compute what a unit of each constant adds to utility in class c, as (label, constant)."""
    schema = fit.model.schema
    basis = fit.parameters.affine[1][fit.model.tastes.class_entries[c]][:, constants]
    loadings = np.zeros((len(labels), len(constants)))
    if not labels:
        return loadings
    if intercepts := constant_entries(schema):
        loadings += basis[intercepts][locate(schema.stand_ins(labels), schema.labels)]
    columns = _label_columns(schema)
    design = schema.generic.build(lambda name: pd.Series(labels, name=name), len(labels), columns)
    for k, values in zip(columns, design, strict=True):
        loadings += np.outer(values, basis[k])
    return loadings


def _advice_on_dummies(scenario: Scenario) -> str:
    """Say how to make constants of the 0/1 columns that mark alternatives; "" if there are none."""
    schema, offered = scenario.schema, scenario.offered
    label, constants = scenario.labels[offered], _label_columns(schema)
    remedies = {}
    for k, column in enumerate(schema.generic.columns):
        values = scenario.columns[k].T[offered]
        marks = np.isin(values, (0, 1)).all() and not differs_within(label, values).any()
        if marks and values.any() and k not in constants:
            marked = scenario.alternatives[np.unique(label[values == 1])]
            remedies[column.name] = f"only(1, {', '.join(map(show, marked))})"
    if not remedies:
        return ""
    return (
        f"Dummies such as {first_few(remedies)} are attributes, which calibration leaves alone. To "
        f"make them constants, write them in the formula as {' + '.join(remedies.values())}."
    )


# The targets.


def _read(shares: Mapping[Label, float] | pd.Series, labels: pd.Index) -> Floats:
    """Read each alternative's target, with NaN where there is none."""
    if not hasattr(shares, "keys") or isinstance(shares, pd.DataFrame):
        raise TypeError(
            "shares must be a dict or a Series of shares by alternative, as in "
            f"{{'bus': 0.3, 'car': 0.7}}, not a {type(shares).__name__}."
        )
    names, values = list(shares.keys()), pd.Series([value for _, value in shares.items()])
    where = locate(names, list(labels))
    if unknown := not_found(names, where):
        raise DataError(
            f"shares names {first_few(unknown)}, which is not an alternative of this table. "
            + suggest(unknown[0], labels)
        )
    if len(twice := np.flatnonzero(np.bincount(where) > 1)):
        raise ValueError(f"shares names {first_few(labels[twice])} twice. Give it one target.")
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if (bad := ~(np.isfinite(numbers) & (numbers >= 0))).any():
        raise ValueError(
            f"The target for {first_few(labels[where[bad]])} is not a number between 0 and 1."
        )
    targets = np.full(len(labels), np.nan)
    targets[where] = numbers
    return targets


def _check_on_offer(targets: Floats, offered: Bools, labels: pd.Index) -> None:
    """Refuse a share for an alternative that is not on offer, and none for one that is."""
    if (absent := ~offered & (targets > 0)).any():
        raise DataError(
            f"{first_few(labels[absent])} has a target, but is on offer in no case of this table. "
            "Leave it out, or pass as data= a table that offers it."
        )
    if (zero := offered & (targets == 0)).any():
        raise ValueError(
            f"No finite constant gives {first_few(labels[zero])} a share of zero. Give it a small "
            "share, or pass as data= a table in which it is not on offer."
        )


def _group_shares(targets: Floats, members: Floats, loadings: Floats, scenario: Scenario) -> Floats:
    """Work out each group's share. One group of several alternatives may take what is left."""
    labels, named = scenario.alternatives, ~np.isnan(targets)
    alone = members.sum(axis=1) == 1
    single, tied = members[alone].any(axis=0), members[~alone].any(axis=0)

    # The constants, with a level common to all, must be able to give each group any utility.
    levels = np.column_stack([loadings[members.argmax(axis=1)], np.ones(len(members))])
    if (~alone).sum() > 1 or not alone.any() or np.linalg.matrix_rank(levels) < len(members):
        raise DataError(
            "The estimated constants are too few to set these alternatives' shares apart. Fit with "
            "a constant for each alternative but the base, none of them fixed or constrained. "
            f"{_advice_on_dummies(scenario)}".strip()
        )
    if (tied & named).any():
        raise DataError(
            f"{first_few(labels[tied])} have no estimated constants that set them apart, so they "
            f"cannot have a target each. Give targets for {first_few(labels[single])} alone, and "
            "these share the rest. Or fit with a constant for each, and give a target to any added "
            f"alternative. {_advice_on_dummies(scenario)}".strip()
        )
    if (single & ~named).any():
        raise ValueError(
            f"shares has no target for {first_few(labels[single & ~named])}. Give one for each "
            "alternative on offer that has a constant, and for the base."
        )

    shares = members @ np.nan_to_num(targets)
    total = shares.sum()
    if tied.any():
        if total >= 1:
            raise ValueError(
                f"The targets add up to {total:.7g}, which leaves nothing for "
                f"{first_few(labels[tied])}. They must add up to less than 1."
            )
        return np.where(alone, shares, 1 - total)
    if abs(total - 1) > _SUM_TOLERANCE:
        raise ValueError(
            f"The targets add up to {total:.7g}, not 1. Correct them, or if they are counts, "
            "percentages or rounded, divide them by their sum."
        )
    return shares / total


# Whether the choice sets allow them.


def _check_choice_sets(scenario: Scenario, members: Floats, shares: Floats) -> None:
    """Refuse targets that give some groups more choosers than have them on offer."""
    group = members.argmax(axis=0)[scenario.labels[scenario.offered]]
    sets = ChoiceSets(np.nonzero(scenario.offered)[0], group, case_weights(scenario), len(shares))
    if (some := sets.overdrawn(shares)) is not None:
        these, others = (
            first_few(scenario.alternatives[members[side].any(axis=0)]) for side in (some, ~some)
        )
        raise DataError(
            f"The targets give {these} a share of {shares[some].sum():.6g} in all, but only "
            f"{sets.offering(some):.6g} of the choosers have any of that on offer: the rest must "
            f"choose from {others}. Lower those targets, or check what the table offers."
        )


class ChoiceSets:
    """The distinct choice sets of a table, and the share of the weight that faces each.

    ``case`` and ``member`` list what each case offers, and ``weights`` are by case.
    """

    def __init__(self, case: Ints, member: Ints, weights: Floats, n_members: int) -> None:
        offers = sparse.csr_matrix((np.ones(len(case)), (case, member)), (len(weights), n_members))
        offers = offers.sign()[weights > 0]
        # A set is known by the sum of its members' hashes.
        hashes = pd.util.hash_array(offers.indices.astype(np.int64) + 1)
        keys = np.add.reduceat(hashes, offers.indptr[:-1])
        _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
        totals = np.bincount(kind, weights[weights > 0])
        #: (choice set, member), and by choice set.
        self.offers, self.weights = offers[first], totals / totals.sum()

    def offering(self, members: Bools) -> float:
        """Add up the weight of the cases that offer any of some members."""
        return float(self.weights @ (self.offers @ members > 0))

    def overdrawn(self, targets: Floats) -> Bools | None:
        """Find some members whose targets ask for all of the cases that offer them, or more.

        By Hall's theorem the targets can be met unless there are such, and a minimum cut finds
        them. Asking for all is too much only if those cases offer something else too, since a
        model gives everything on offer some chance.
        """
        members = self._minimum_cut(targets)
        offered_with_others = (self.offers @ members * (self.offers @ ~members)).any()
        most = self.offering(members) + (-1e-9 if offered_with_others else 1e-9)
        return members if targets[members].sum() > most else None

    def _minimum_cut(self, targets: Floats) -> Bools:
        """Mark the members on the source's side of a minimum cut.

        The flow runs from a source to each member, up to its target; on to the choice sets that
        offer it; and from each of those to a sink, up to its weight.
        """
        n_sets, n = self.offers.shape
        reserved = _RESERVED * self.offers.T @ (self.weights / np.diff(self.offers.indptr))
        demand = _in_whole_parts(np.maximum(targets - reserved, 0))
        supply = _in_whole_parts((1 - _RESERVED) * self.weights)

        source, sink, links = n + n_sets, n + n_sets + 1, self.offers.tocoo()
        tails = np.concatenate([np.full(n, source), links.col, n + np.arange(n_sets)])
        heads = np.concatenate([np.arange(n), n + links.row, np.full(n_sets, sink)])
        unlimited = np.full(links.nnz, 3 * _WHOLE // 2)
        capacities = np.concatenate([demand, unlimited, supply]).astype(np.int32)
        graph = sparse.csr_matrix((capacities, (tails, heads)), (sink + 1, sink + 1))
        has_room = graph - csgraph.maximum_flow(graph, source, sink).flow > 0
        return np.isin(np.arange(n), csgraph.breadth_first_order(has_room, source)[0])


def _in_whole_parts(shares: Floats) -> Floats:
    """Round shares to parts of `_WHOLE` by their running total, so that errors do not add up."""
    return np.diff(np.round(_WHOLE * shares.cumsum()), prepend=0.0)
