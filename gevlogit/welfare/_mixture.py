"""Whether a mean over random tastes exists, and how well the draws give it."""

from __future__ import annotations

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import warn
from gevlogit._types import Floats, Ints
from gevlogit.prediction._masses import log_masses
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.specification._tastes import Points, Tastes
from gevlogit.specification._utility import utility_at
from gevlogit.welfare._policy import Policy
from gevlogit.welfare._state import State
from gevlogit.welfare._utility import slots_last

_LARGE_SIMULATION_ERROR = 0.02
#: A draw that stands for an infinite one.
_FAR = 1e100


def can_reach_zero(policy: Policy) -> bool:
    """Whether some taste, drawn or not, brings the marginal utility of money down to zero."""
    scenario = policy.states[1].scenario
    classes = scenario.tastes.classes(scenario.full)
    return any(_reaches_zero(policy, *own) for own in classes if own[0].is_simulated)


def _reaches_zero(policy: Policy, tastes: Tastes, full: Floats) -> bool:
    paid, points = policy.states[1], tastes.points(full, tastes.draws())
    sizes, (low, high) = np.abs(points.values).mean(axis=2)[..., None], _supports(tastes, full)
    for cases in policy.blocks:
        with np.errstate(all="ignore"):
            # Marginal utility is linear in the coefficients, and a scale leaves its sign alone.
            change = paid.change(cases, policy.more_money(cases, 1e-3))
            change = change.plain(change)
            sure = utility_at(change, Points(points.shared)).values
            weights = change.expanded(points.columns)
            noise = 1e-6 * (np.abs(sure) + (np.abs(weights) * sizes).sum(axis=0))
            least = np.where(weights > 0, weights * low, weights * high)
            least = sure + np.where(np.abs(weights) * sizes > noise, least, 0.0).sum(axis=0)
        if (least < -noise)[paid.scenario.offered[cases].T].any():
            return True
    return False


def simulation_notes(policy: Policy) -> list[str]:
    """How far the mean is from that over many more draws, judged by the log-sum on 16 cases.

    The finer draws reach further into the tails, where a lognormal marginal utility of money is
    least and sums of money are greatest.
    """
    scenario = policy.scenarios[0]
    tastes, weights = scenario.tastes, scenario.weights
    if scenario.n_draws == 1 or (other := tastes.finer_draws()) is None:
        return []
    picks = np.searchsorted(weights.cumsum(), weights.sum() * (np.arange(16) + 0.5) / 16)
    own, finer = (
        (
            _logsums(policy, picks, z)
            * np.exp(log_masses(scenario.at(draws=z), picks, base=base)[0])
        ).sum(axis=1)
        for z, base in ((scenario.draws, None), other)
    )
    error = abs(own.mean() - finer.mean()) / (np.abs(finer).mean() or 1.0)

    note = f"The simulation error of the mean is about {100 * error:.2g}% of its size."
    if error > _LARGE_SIMULATION_ERROR:
        note += (
            " The standard errors leave it out. A wide lognormal coefficient, or a coefficient of "
            "money that comes near zero, needs very many draws: fit with more, report quantiles, "
            "or value an attribute with wtp(), which is exact."
        )
        warn(note, ValueWarning)
    return [note]


def _supports(tastes: Tastes, full: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest value of each coefficient that varies, as (coefficient, 1, 1)."""
    size = len(tastes.draws())
    ends = np.hstack([1 + np.eye(size), 1 - np.eye(size)])[:, None] / 2
    with np.errstate(all="ignore"):
        values = tastes.points(full, np.clip(tastes.from_uniforms(ends), -_FAR, _FAR)).values
    return values.min(axis=2, keepdims=True), values.max(axis=2, keepdims=True)


def _logsums(policy: Policy, cases: Ints, draws: Floats) -> Floats:
    """The log-sum approximation for each case and draw."""
    fixed, paid = (State(s.scenario.at(draws=draws), policy.column) for s in policy.states)
    shocks, found = policy.shocks, []
    for case in cases[:, None]:
        money = policy.more_money(case, 1e-6)
        target, now = (slots_last(np.fmax(s.utilities(case), -np.inf)) for s in (fixed, paid))
        with np.errstate(all="ignore"):
            slopes = finite_or_zero(slots_last(paid.rise(case, money, fixed)) / np.abs(money))
            marginal = (shocks.probabilities(now) * slopes).sum(axis=2)
            found.append((shocks.surplus(target) - shocks.surplus(now)) / marginal)
    return finite_or_zero(np.concatenate(found))
