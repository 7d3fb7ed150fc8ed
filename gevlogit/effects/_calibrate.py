"""Constants moved so that predicted shares meet targets.

The constants c solve ``s(c, θ) = target``, so they are a function of the other parameters, with
the slope ``−(∂s/∂c)⁻¹ ∂s/∂θ``. That slope replaces their own sampling error in the covariance.
The shift of an added alternative that has a target is one more such constant. It has no entry in
the full vector, so its slope is kept in `Model.shift_slopes`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from gevlogit._errors import DataError, first_few
from gevlogit._findings import Note
from gevlogit._types import Floats
from gevlogit.effects._averages import share_jet
from gevlogit.effects._sample import case_weights
from gevlogit.effects._targets import Targets, moves_by_scale, read_targets
from gevlogit.estimation._fit import Fit
from gevlogit.inference._delta import loose_parameters
from gevlogit.inference._doubts import warn_if_unsound
from gevlogit.prediction._scenario import Scenario, scenario_of
from gevlogit.specification._latent_classes import LatentClasses

#: The relative error in a share at which the search stops, and the most that it may leave.
_AIM, _TOLERANCE = 1e-13, 1e-9
_MOST_STEPS, _MOST_HALVINGS, _LOT = 200, 40, 32
#: The longest step, in units of the overall scale.
_LONGEST = 10.0
_TINY = 1e-300


class _Shares:
    """The table's shares at x: the constants' moves along ``steps``, and then the shifts'."""

    def __init__(self, fit: Fit, scenario: Scenario, targets: Targets) -> None:
        self.scenario, self.targets, self.weights = scenario, targets, case_weights(scenario)
        self.unit = fit.full[fit.model.unit]
        #: (constant, step), and the same steps as changes in the full vector.
        basis = fit.parameters.affine[1][:, targets.constants]
        sizes = np.where(fit.parameters.has_unit @ np.abs(basis @ targets.levers) > 0, self.unit, 1)
        pulls = _steps(targets) * sizes[:, None]
        self.steps = targets.levers @ pulls
        self.directions = (basis @ self.steps).T
        shifts = np.eye(len(targets.moves))[:, scenario.alternatives.isin(targets.shifted)]
        levers = np.column_stack([targets.moves @ pulls, self.unit * shifts])
        levers = levers[targets.members.any(axis=0)]
        #: Takes out of a change in x what moves all alike, as a shift against its twin's constant.
        self.telling = np.linalg.pinv(levers - levers[0], 1e-10) @ (levers - levers[0])

    def at(self, x: Floats) -> Scenario:
        moves, shifts = np.split(x, [len(self.directions)])
        scenario = self.scenario.at(self.scenario.full + moves @ self.directions)
        added = dict(scenario.schema.added)
        for label, shift in zip(self.targets.shifted, shifts, strict=True):
            added[label] = added[label][0], added[label][1] + float(shift * self.unit)
        scenario.schema = replace(scenario.schema, added=added)
        return scenario

    def jet(self, x: Floats, directions: Floats, shift_slopes: dict[Any, Floats]) -> Floats:
        """By group, with only those shifts following the parameters that ``shift_slopes`` has."""
        scenario, starts = self.at(x), range(0, max(len(directions), 1), _LOT)
        scenario.model = replace(scenario.model, shift_slopes=shift_slopes)
        jets = [share_jet(scenario, self.weights, directions[k : k + _LOT]) for k in starts]
        return np.vstack([jets[0][0], *(jet[1:] for jet in jets)]) @ self.targets.members.T

    def gaps(self, x: Floats) -> Floats:
        """The logarithm of each group's share over its target."""
        shares = self.jet(x, self.directions[:0], {})[0]
        return np.log(np.maximum(shares, _TINY) / self.targets.shares)

    def slopes(self, x: Floats) -> Floats:
        """Those of `gaps`, as (group, entry of x)."""
        rows = list(self.jet(x, self.directions, {}))
        # The slope in a shift is what it adds along a direction that it follows. Any will do.
        along = np.eye(1, len(self.scenario.full), self.scenario.model.parameters.overall)
        for label in self.targets.shifted:
            moving = self.jet(x, self.unit * along, {label: along[0]})
            rows.append(moving[1] - self.jet(x, self.unit * along, {})[1])
        return (np.array(rows[1:]) / np.maximum(rows[0], _TINY)).T @ self.telling


def _steps(targets: Targets) -> Floats:
    """The ways in which the constants may move together, as columns.

    The table says nothing of an alternative that it does not offer. Such a one keeps its distance
    from the mean of the others' constants, weighted by the targets, whichever is the base.
    """
    members, moves = targets.members, targets.moves
    offered, free = members.any(axis=0), np.eye(moves.shape[1])
    if not len(targets.absent):
        return free
    mean = targets.shares / members.sum(axis=1) @ members @ moves
    kept = linalg.null_space(targets.absent - mean)
    gaps = moves[offered] - mean
    enough = kept.size and np.linalg.matrix_rank(gaps @ kept, 1e-9) == np.linalg.matrix_rank(
        gaps, 1e-9
    )
    return kept if enough else free


def _least_squares(slopes: Floats, gaps: Floats) -> Floats:
    """The shortest solution: sets of alternatives that never meet leave their levels open."""
    return np.linalg.lstsq(slopes, gaps, rcond=1e-12)[0]


def _better(shares: _Shares, x: Floats, gaps: Floats, step: Floats) -> tuple[Floats, Floats] | None:
    """A point along the step that is nearer to the targets, with its gaps."""
    step = step * _LONGEST / max(np.abs(step).max(), _LONGEST)
    for _ in range(_MOST_HALVINGS):
        found = shares.gaps(x + step)
        if found @ found < gaps @ gaps:
            return x + step, found
        if np.abs(gaps).max() < _TOLERANCE:
            break
        step = step / 2
    return None


def _solve(shares: _Shares) -> Floats:
    """Newton's method on the logarithms of the shares, which are nearly linear in the constants."""
    x: Floats = np.zeros(len(shares.directions) + len(shares.targets.shifted))
    gaps = shares.gaps(x)
    for _ in range(_MOST_STEPS):
        if np.abs(gaps).max() < _AIM:
            break
        found = _better(shares, x, gaps, -_least_squares(shares.slopes(x), gaps))
        if found is None:
            break
        x, gaps = found
    if not np.abs(gaps).max() < _TOLERANCE:
        worst, targets = np.abs(gaps).argmax(), shares.targets
        labels, target = (
            shares.scenario.alternatives[targets.members[worst] > 0],
            targets.shares[worst],
        )
        raise DataError(
            f"No constants were found that meet the targets: the share of {first_few(labels)} "
            f"stops at {target * np.exp(gaps[worst]):.6g}, not {target:.6g}. Look for targets at "
            "the very limit of what the choice sets allow, for a nest's scale near zero, and for "
            "values in the table that leave an alternative no chance."
        )
    return x


def _covariance(fit: Fit, shares: _Shares, x: Floats) -> tuple[Floats, dict[Any, Floats]]:
    """The covariance's root, with the constants following the other parameters.

    Also returns the slopes with which the calibrated shifts follow them.
    """
    targets, root = shares.targets, fit.root.copy()
    tastes, free = fit.model.tastes, fit.parameters.free
    if isinstance(tastes, LatentClasses) and moves_by_scale(fit):
        # A class's constants moved by a multiple of its scale, which is itself an estimate.
        moved = shares.at(x).full - fit.full
        for entries, scale in zip(tastes.class_entries[1:], tastes.scale_entries[1:], strict=True):
            relative = (
                fit.full_root[[scale, tastes.overall]] / fit.full[[scale, tastes.overall], None]
            )
            rows = np.isin(free, np.setdiff1d(entries, tastes.class_entries[0]))
            root[rows] += np.outer(moved[free][rows], relative[0] - relative[1])
    directions = (fit.parameters.affine[1] @ root).T
    earlier = {a: row for a, row in fit.model.shift_slopes.items() if a not in targets.shifted}
    jet = shares.jet(x, directions, earlier)
    moves = -_least_squares(shares.slopes(x), (jet[1:] / jet[0]).T)
    of_constants, of_shifts = np.split(moves, [len(shares.directions)])
    root[targets.constants] += shares.steps @ of_constants
    # A constant that no other parameter bears on is left with mere rounding.
    root[np.linalg.norm(root, axis=1) < 1e-11 * np.linalg.norm(fit.root, axis=1)] = 0.0
    shift_rows = {label: directions @ slope for label, slope in earlier.items()}
    shift_rows.update(zip(targets.shifted, shares.unit * of_shifts, strict=True))
    return root, {label: _gradient(fit, root, row) for label, row in shift_rows.items()}


def _gradient(fit: Fit, root: Floats, row: Floats) -> Floats:
    """The gradient in the full vector of a quantity whose own row of ``root`` would be ``row``."""
    errors = np.linalg.norm(root, axis=1)
    varying = errors > 0
    standardised = np.linalg.lstsq(root[varying].T / errors[varying], row, rcond=1e-11)[0]
    gradient = np.zeros(len(fit.full))
    gradient[np.asarray(fit.parameters.free)[varying]] = standardised / errors[varying]
    return gradient


def _notes(targets: Targets) -> list[str]:
    notes = [
        "The constants were calibrated to target shares, so they are not estimates, and there is "
        "no log-likelihood. Standard errors take the targets and their table as exact, and solve "
        "for the constants again as the other parameters vary."
    ]
    if len(targets.absent):
        notes.append(
            "An alternative that the targets' table does not offer keeps the distance of its "
            "constant from the others' mean, weighted by the targets."
        )
    if targets.shifted:
        notes.append(f"The shift of {first_few(targets.shifted)} was calibrated as a constant is.")
    return notes


def calibrate(fit: Fit, shares: Any, data: Any) -> Fit:
    if fit.model.history is not None:
        raise ValueError(
            "Known choices were made under the estimated constants, so results from "
            "given_choices() cannot be calibrated. Calibrate the fit itself, for the population."
        )
    warn_if_unsound(fit)
    scenario = scenario_of(fit.model, fit.full, data)
    targets = read_targets(fit, scenario, shares)
    function = _Shares(fit, scenario, targets)
    x = _solve(function)
    solved, constants = function.at(x), targets.constants
    undefined, loose = fit.undefined.copy(), loose_parameters(fit)
    # The targets pin down a constant that the data did not, unless it follows something as loose.
    undefined[constants] = (loose if len(targets.absent) else np.delete(loose, constants)).any()
    notes: list[Note] = [*_notes(targets), *scenario.findings]
    root, shift_slopes = _covariance(fit, function, x)
    return replace(
        fit,
        model=replace(fit.model, schema=solved.schema, shift_slopes=shift_slopes),
        full=solved.full,
        root=root,
        undefined=undefined,
        held=[k for k in fit.held if k not in fit.parameters.free[constants]],
        llf=np.nan,
        score=np.full(len(fit.score), np.nan),
        notes=notes + [note for note in fit.notes if note not in fit.calibration],
        calibration=notes,
    )
