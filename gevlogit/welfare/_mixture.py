"""How well the draws of random tastes give a mean."""

from __future__ import annotations

import numpy as np

from gevlogit._findings import Finding, Note
from gevlogit._types import Floats, Ints
from gevlogit.prediction._masses import log_masses
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.welfare._policy import Policy
from gevlogit.welfare._state import State
from gevlogit.welfare._utility import slots_last

_LARGE_SIMULATION_ERROR = 0.02


def simulation_notes(policy: Policy) -> list[Note]:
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
        return [Finding("simulation error", note).warn()]
    return [note]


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
