"""Target shares, and the constants that can meet them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from gevlogit._errors import DataError, first_few, show, suggest
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._schema import Schema
from gevlogit.data._values import differs_within, locate, not_found
from gevlogit.effects._reach import ChoiceSets
from gevlogit.effects._sample import by_label, case_weights
from gevlogit.estimation._fit import Fit
from gevlogit.prediction._scenario import Scenario
from gevlogit.specification._names import constant_entries

_SUM_TOLERANCE = 1e-6


@dataclass
class Targets:
    """Alternatives are numbered as in the scenario. Those that share a constant form a group."""

    #: The positions of the constants among the estimated parameters.
    constants: Ints
    #: (constant, lever): the ways in which they move. In latent classes all move alike.
    levers: Floats
    #: (alternative, lever): what a unit of each adds to utility.
    moves: Floats
    #: The same for the fitted alternatives that have constants of their own, but are not on offer.
    absent: Floats
    #: The added alternatives that have a target, and so have their shift moved.
    shifted: list[Any]
    #: (group, alternative): who is in each. An alternative that is not on offer is in none.
    members: Floats
    shares: Floats


def _label_columns(schema: Schema) -> list[int]:
    """The attributes' columns that depend on nothing but the label, such as those of C(alt)."""
    part = schema.generic
    return [
        k
        for k, column in enumerate(part.columns)
        if all({*part.factors[f].data_columns()} <= {schema.roles.alt} for f, _ in column.pieces)
    ]


def _constants(fit: Fit) -> Ints:
    """The estimated parameters that move nothing but constants."""
    schema, basis = fit.model.schema, fit.parameters.affine[1]
    own = fit.model.tastes.class_entries[:, [*constant_entries(schema), *_label_columns(schema)]]
    others = np.delete(basis, own.ravel(), axis=0)
    return np.flatnonzero(~others.any(axis=0))


def _name_dummies(scenario: Scenario) -> str:
    """Advice on the 0/1 columns that mark alternatives in this table; empty if there are none."""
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


def moves_by_scale(fit: Fit) -> bool:
    """Whether each latent class has a scale and constants of its own, which then move in step."""
    tastes, parameters = fit.model.tastes, fit.parameters
    own = [parameters.overall, *parameters.free[_constants(fit)].tolist()]
    return all(len(tastes.copies(k)) > 1 for k in own if k in tastes.class_entries[0])


def _levers(fit: Fit, constants: Ints) -> Floats:
    """The moves of the constants that add the same to the utility of every class."""
    tastes, labels = fit.model.tastes, fit.model.schema.labels
    if len(tastes.class_entries) == 1:
        return np.eye(len(constants))
    units = tastes.units(fit.full)[:: tastes.n_points // len(tastes.class_entries)]
    units = units if moves_by_scale(fit) else np.ones(len(units))
    moves = [_moves(fit, constants, labels, c) / unit for c, unit in enumerate(units)]
    gaps = np.vstack([own - moves[0] for own in moves[1:]])
    alike = linalg.null_space(gaps)
    if not alike.size:
        raise DataError(
            "Calibration moves the constants of all the classes alike, but some class has none "
            "that are estimated. Take them out of fixed= and constraints=."
        )
    # Give each lever a constant of its own, so that equal moves come out exactly equal.
    pivots = np.sort(linalg.qr(alike.T, pivoting=True)[2][: alike.shape[1]])
    return (alike @ np.linalg.inv(alike[pivots])).round(13)


def _moves(fit: Fit, constants: Ints, labels: list[Any], c: int = 0) -> Floats:
    """What a unit of each constant adds to the utility of each of these alternatives in a class."""
    schema = fit.model.schema
    basis = fit.parameters.affine[1][fit.model.tastes.class_entries[c]][:, constants]
    moves, columns = np.zeros((len(labels), len(constants))), _label_columns(schema)
    if own := constant_entries(schema):
        moves += basis[own][locate(schema.stand_ins(labels), schema.labels)]
    if labels:
        design = schema.generic.build(
            lambda name: pd.Series(labels, name=name), len(labels), columns
        )
        for k, values in zip(columns, design, strict=True):
            moves += np.outer(values, basis[k])
    return moves


def _read(shares: Any, labels: pd.Index) -> Floats:
    """Each alternative's target; NaN where there is none."""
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


def _group_shares(targets: Floats, members: Floats, moves: Floats, scenario: Scenario) -> Floats:
    """Each group's share. One group of several alternatives may take what the others leave."""
    labels = scenario.alternatives
    alone, named = members.sum(axis=1) == 1, ~np.isnan(targets)
    single, tied = members[alone].any(axis=0), members[~alone].any(axis=0)
    levels = np.column_stack([moves[members.argmax(axis=1)], np.ones(len(members))])
    if (~alone).sum() > 1 or not alone.any() or np.linalg.matrix_rank(levels) < len(members):
        raise DataError(
            "The estimated constants are too few to set these alternatives' shares apart. Fit with "
            "a constant for each alternative but the base, none of them fixed or constrained. "
            f"{_name_dummies(scenario)}".strip()
        )
    if (tied & named).any():
        raise DataError(
            f"{first_few(labels[tied])} have no estimated constants that set them apart, so they "
            f"cannot have a target each. Give targets for {first_few(labels[single])} alone, and "
            "these share the rest. Or fit with a constant for each, and give a target to any added "
            f"alternative. {_name_dummies(scenario)}".strip()
        )
    if (single & ~named).any():
        raise ValueError(
            f"shares has no target for {first_few(labels[single & ~named])}. Give one for each "
            "alternative on offer that has a constant, and for the base."
        )
    shares = members @ np.nan_to_num(targets)
    total = shares.sum()
    if tied.any() and total >= 1:
        raise ValueError(
            f"The targets add up to {total:.7g}, which leaves nothing for "
            f"{first_few(labels[tied])}. They must add up to less than 1."
        )
    if not tied.any() and abs(total - 1) > _SUM_TOLERANCE:
        raise ValueError(
            f"The targets add up to {total:.7g}, not 1. Correct them, or if they are counts, "
            "percentages or rounded, divide them by their sum."
        )
    return np.where(alone, shares, 1 - total) if tied.any() else shares / total


def _check_reach(scenario: Scenario, members: Floats, shares: Floats) -> None:
    group = members.argmax(axis=0)[scenario.labels[scenario.offered]]
    sets = ChoiceSets(np.nonzero(scenario.offered)[0], group, case_weights(scenario), len(shares))
    if (some := sets.overdrawn(shares)) is not None:
        these, others = (
            first_few(scenario.alternatives[members[side].any(axis=0)]) for side in (some, ~some)
        )
        raise DataError(
            f"The targets give {these} a share of {shares[some].sum():.6g} in all, but only "
            f"{sets.reach(some):.6g} of the choosers have any of that on offer: the rest must "
            f"choose from {others}. Lower those targets, or check what the table offers."
        )


def read_targets(fit: Fit, scenario: Scenario, shares: Any) -> Targets:
    """Refuses targets that no constants can meet."""
    labels, constants = scenario.alternatives, _constants(fit)
    if not len(constants):
        remedy = _name_dummies(scenario) or (
            "Fit with them: take '| 0' out of the formula, and the constants out of fixed= and "
            "constraints=."
        )
        raise DataError(f"This fit has no estimated constants to move. {remedy}")
    targets = _read(shares, labels)
    offered = by_label(scenario, scenario.offered * case_weights(scenario)[:, None]) > 0
    _check_on_offer(targets, offered, labels)
    levers = _levers(fit, constants)
    moves = np.zeros((len(labels), levers.shape[1]))
    moves[offered] = _moves(fit, constants, list(labels[offered])) @ levers
    present = set(labels[offered])
    absent = (
        _moves(fit, constants, [a for a in fit.model.schema.labels if a not in present]) @ levers
    )
    absent = absent[[not (row == moves[offered]).all(axis=1).any() for row in absent]]
    shifted = labels.isin(list(scenario.schema.added)) & (targets > 0)
    with_shifts = np.column_stack([moves, np.eye(len(labels))[:, shifted]])
    members = _groups_of(with_shifts, offered)
    wanted = _group_shares(targets, members, with_shifts, scenario)
    _check_reach(scenario, members, wanted)
    return Targets(constants, levers, moves, absent, list(labels[shifted]), members, wanted)


def _groups_of(moves: Floats, offered: Bools) -> Floats:
    """As `Targets.members`, the alternatives on offer that move alike."""
    group = np.unique(moves[offered], axis=0, return_inverse=True)[1].ravel()
    members = np.zeros((group.max() + 1, len(moves)))
    members[group, np.flatnonzero(offered)] = 1.0
    return members
