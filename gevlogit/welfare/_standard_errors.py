"""How each case's mean, and its chances to gain and to lose, vary with the estimates."""

from __future__ import annotations

import numpy as np
from scipy import special

from gevlogit._types import Floats, Ints
from gevlogit.inference._parameter_draws import draw_parameters
from gevlogit.prediction._masses import log_masses, masses_vary
from gevlogit.prediction._scenario import of_cases
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.shocks._flow import Flow
from gevlogit.specification._utility import utility_at
from gevlogit.welfare._derivatives import Derivatives
from gevlogit.welfare._distribution import CaseBlock, Distribution
from gevlogit.welfare._policy import Policy

#: A change in a utility, or in a column, of this part of its size is rounding.
_ROUNDING = 1e-13
#: Utilities at a time under each draw of the parameters, so that their design stays in the cache.
_AT_ONCE = 2**15


def deviations(
    policy: Policy, distribution: Distribution, whole: tuple[bool, int] | None = None
) -> list[Floats]:
    """For the mean, gain and lose, (case, error): changes with uncorrelated unit errors.

    The shares jump where an alternative turns from better to worse, which a derivative does not
    see. So if the estimates leave that open, the parameters are drawn.
    """
    fit = policy.fit
    if (fit.undefined & ~np.isin(fit.parameters.free, fit.held)).any():
        return [np.full((distribution.n_cases, 1), np.nan)] * 3
    if not fit.root.size:
        return [np.zeros((distribution.n_cases, 0))] * 3
    directions, drawn = fit.full_root.T, whole[0] if whole else sign_is_in_doubt(policy)
    draws = _ParameterDraws(policy, whole and whole[1]) if drawn else None

    def answer(block: CaseBlock) -> list[Floats]:
        derivatives = Derivatives(policy, block, directions)
        if draws:
            return [derivatives.mean(), *draws.deviations(block.cases)]
        return [derivatives.mean(), *derivatives.better_and_worse()[:: -block.sign]]

    found = distribution.gather("Standard errors", answer)
    found[0][~np.isfinite(distribution.mean)] = np.nan
    return found


def sign_is_in_doubt(policy: Policy) -> bool:
    """Whether some alternative's change in utility is within four standard errors of zero."""
    fit, (before, after) = policy.fit, policy.scenarios
    old, new, overall = before.columns, after.columns, fit.parameters.overall
    changed = [k for k in old if not np.array_equal(old[k], new[k])]
    old, new = ({k: columns[k] for k in changed} for columns in (old, new))
    root = fit.full_root
    for cases in policy.blocks * bool(changed):
        with np.errstate(all="ignore"):
            first, second = of_cases(old, cases), of_cases(new, cases)
            columns = {k: difference(first[k], second[k], 0.0) for k in changed}
            design = before.change(cases, columns)
            # Only these entries move a change, so a few directions stand for all.
            entries = np.union1d(design.entries, range(before.schema.n_coefficients, overall + 1))
            factor = np.linalg.qr(root[entries].T, mode="r")
            directions = np.zeros((len(factor), len(root)))
            directions[:, entries] = factor

            change = utility_at(design, before.points_of(cases))
            unit = directions[:, overall, None, None] / fit.full[overall]
            moved = change.along(directions) - unit * change.values
            near = change.values**2 < 16 * np.einsum("djn,djn->jn", moved, moved)
        counts = (before.offered & after.offered)[cases].T & (before.weights[cases] > 0)
        if (near.reshape(*counts.shape, -1) & counts[..., None]).any():
            return True
    return False


def difference(old: Floats, new: Floats, size: float) -> Floats:
    """``new − old``, and zero where that is rounding."""
    change = new - old
    change[np.abs(change) <= _ROUNDING * (np.abs(finite_or_zero(old)) + size)] = 0.0
    return change


class _ParameterDraws:
    """The shares who gain and lose under draws from the estimates' sampling distribution."""

    def __init__(self, policy: Policy, size: int | None = None) -> None:
        fit, before = policy.fit, policy.scenarios[0]
        self.scenarios = policy.scenarios
        self.each = before.n_draws * before.n_slots
        count = 256 if (size or before.n_cases * self.each) < 2**16 else 64
        vectors = draw_parameters(fit.parameters, fit.full, fit.root, count)
        self.scales = vectors[:, fit.parameters.overall]
        self.changes = vectors - fit.full
        inside_terms = fit.parameters.starts.keys() & set(fit.parameters.varying)
        self.is_curved = bool(inside_terms or fit.model.shift_slopes)
        vectors[:, fit.model.nonlinear_entries[0]] = fit.full[fit.model.nonlinear_entries[0]]
        self.models = [(at, at.network()) for at in map(before.at, vectors)]

    def deviations(self, cases: Ints) -> Floats:
        """As (gain or lose, draw, case), scaled so that their squares add up to the variance."""
        size = max(_AT_ONCE // self.each, 1)
        lots = np.split(cases, range(size, len(cases), size))
        shares = np.concatenate([self._shares(lot) for lot in lots], axis=2)
        return (shares - shares.mean(axis=1, keepdims=True)) / np.sqrt(len(self.models))

    def _shares(self, cases: Ints) -> Floats:
        designs = [scenario.design(cases) for scenario in self.scenarios]
        found = np.empty((2, len(self.models), len(cases)))
        # A coefficient and the power inside its term trade off along a curve, which normal draws
        # would leave. Utility itself is nearer to normal, so it is moved in a straight line.
        first = self.scenarios[0]
        curved = [utility_at(d, first.points_of(cases)) for d in designs] if self.is_curved else []
        weights, draws = self._masses(cases), first.draws_of(cases)
        for k, (at, network) in enumerate(self.models):
            points = at.tastes.points(at.full, draws) if draws is not at.draws else at.points
            with np.errstate(invalid="ignore"):
                values = [u.values + u.along(self.changes[k, None])[0] for u in curved]
            values = values or [utility_at(design, points).values for design in designs]
            before, after = (np.fmax(own, -np.inf) for own in values)
            change = difference(before, after, self.scales[k])
            shares = Flow(network, np.maximum(before, after)).probabilities()
            for row, side in zip(found, (change > 0, change < 0), strict=True):
                row[k] = ((shares * side).sum(axis=0).reshape(len(cases), -1) * weights[k]).sum(
                    axis=1
                )
        return found

    def _masses(self, cases: Ints) -> list[Floats]:
        """The points' probabilities under each draw. Their logarithms move in a straight line."""
        first = self.scenarios[0]
        if not masses_vary(first):
            return [np.exp(first.log_weights)] * len(self.models)
        logs = log_masses(first, cases, self.changes)
        return list(special.softmax(logs[0] + logs[1:], axis=2))
