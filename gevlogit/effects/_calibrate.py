"""Constants moved so that predicted shares meet targets.

The constants c solve ``s(c, θ) = target``, so they are a function of the other parameters, with
the slope ``−(∂s/∂c)⁻¹ ∂s/∂θ``. That slope replaces their own sampling error in the covariance.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from gevlogit._errors import DataError, first_few
from gevlogit._types import Floats
from gevlogit.effects._averages import share_jet
from gevlogit.effects._sample import case_weights
from gevlogit.effects._targets import Targets, groups_of, moves_by_scale, read_targets
from gevlogit.estimation._fit import Fit
from gevlogit.inference._delta import loose_parameters
from gevlogit.inference._doubts import warn_if_unsound
from gevlogit.prediction._scenario import Scenario, scenario_of
from gevlogit.specification._latent_classes import LatentClasses

#: The relative error in a share at which the search stops, and the most that it may leave.
_AIM, _TOLERANCE = 1e-13, 1e-9
_MOST_STEPS, _MOST_HALVINGS, _LOT = 200, 40, 32
#: The longest step, and that of a difference in a shift, in units of the overall scale.
_LONGEST, _DIFFERENCE = 10.0, 1e-7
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

    def jet(self, x: Floats, directions: Floats) -> Floats:
        """By alternative."""
        scenario, starts = self.at(x), range(0, max(len(directions), 1), _LOT)
        jets = [share_jet(scenario, self.weights, directions[k : k + _LOT]) for k in starts]
        return np.vstack([jets[0][0], *(jet[1:] for jet in jets)])

    def gaps(self, x: Floats) -> Floats:
        """The logarithm of each group's share over its target."""
        shares = self.targets.members @ self.jet(x, self.directions[:0])[0]
        return np.log(np.maximum(shares, _TINY) / self.targets.shares)

    def slopes(self, x: Floats, gaps: Floats) -> Floats:
        """Those of `gaps`, as (group, entry of x)."""
        jet = self.jet(x, self.directions) @ self.targets.members.T
        shifts = _DIFFERENCE * np.eye(len(x))[len(self.directions) :]
        by_shift = [(self.gaps(x + step) - gaps) / _DIFFERENCE for step in shifts]
        return np.vstack([jet[1:] / np.maximum(jet[0], _TINY), *by_shift]).T @ self.telling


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
        found = _better(shares, x, gaps, -_least_squares(shares.slopes(x, gaps), gaps))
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


def _root(fit: Fit, shares: _Shares, x: Floats) -> Floats:
    """The covariance's root, with the constants following the other parameters."""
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
    directions = np.vstack([shares.directions, (fit.parameters.affine[1] @ root).T])
    # A shift is taken as known, so an added alternative counts with the one that it is like.
    members = groups_of(targets.moves, targets.members.sum(axis=0) > 0)
    jet = np.matmul(shares.jet(x, directions), members.T)
    own, others = np.split(jet[1:] / jet[0], [len(shares.directions)])
    root[targets.constants] -= shares.steps @ _least_squares(own.T, others.T)
    # A constant that no other parameter bears on is left with mere rounding.
    root[np.linalg.norm(root, axis=1) < 1e-11 * np.linalg.norm(fit.root, axis=1)] = 0.0
    return root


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
        notes.append(
            f"The shift of {first_few(targets.shifted)} was calibrated too. Standard errors take "
            "it as known, so an added alternative's share and that of the one it is like have "
            "errors, and only their sum has none."
        )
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
    notes = _notes(targets)
    return replace(
        fit,
        model=replace(fit.model, schema=solved.schema),
        full=solved.full,
        root=_root(fit, function, x),
        undefined=undefined,
        held=[k for k in fit.held if k not in fit.parameters.free[constants]],
        llf=np.nan,
        score=np.full(len(fit.score), np.nan),
        notes=notes + [note for note in fit.notes if note not in fit.calibration],
        calibration=notes,
    )
