"""Which moments of welfare exist, judged from the support of the random coefficients.

An average over draws is finite even where there is no mean, so the draws cannot tell. If
``Pr(|T| > t)`` falls as ``t ** -power``, the moments of a lower order than the power exist.

A policy that changes only prices and incomes is undone by the same sums under all tastes, so T is
bounded. Any other leaves a shortfall of utility, and T is large where money makes it up slowly:

- A marginal utility of money that can have either sign leaves no mean.
- If its support ends at zero, with ``Pr(λ < x)`` of the order ``x ** k``, and utility grows as
  ``t ** g``, the power is ``k g``. k is infinite for a lognormal, and g is 0 for a logarithm.
- Under a logarithm T is the exponential of the shortfall. So a lognormal shortfall leaves no mean,
  and after a withdrawal the power is the least coefficient of the logarithm over the shocks' scale.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from gevlogit._types import Bools, Floats, Ints
from gevlogit.prediction._scenario import of_cases
from gevlogit.specification._design import Design
from gevlogit.specification._tastes import Points, Tastes
from gevlogit.specification._utility import utility_at
from gevlogit.welfare._policy import Policy
from gevlogit.welfare._standard_errors import difference
from gevlogit.welfare._state import State

#: A draw that stands for an infinite one, and a multiple of income that does.
_FAR_DRAW = 1e100
_FAR_INCOME = 1e30
#: A part of a sum, or a power, that is this small is rounding.
_ROUNDING = 1e-6
#: Within x of an end of its support, a law has a probability of the order x ** k.
_ORDERS = {"uniform": 1.0, "triangular": 2.0}


def finite_moments(policy: Policy) -> Ints:
    """By case, how many of the mean and the variance exist under the law of the tastes."""
    scenario = policy.states[1].scenario
    tastes, powers = scenario.tastes, np.full(scenario.n_cases, np.inf)
    units = tastes.units(scenario.full)[:: tastes.within.n_points]
    with np.errstate(all="ignore"):
        for (within, full), unit in zip(tastes.classes(scenario.full), units, strict=True):
            support = _Support(within, full, unit)
            for cases in scenario.blocks():
                powers[cases] = np.fmin(powers[cases], _powers(policy, support, cases))
    return (powers[:, None] > np.array([1, 2]) + _ROUNDING).sum(axis=1)


class _Range(NamedTuple):
    """Of a utility over the support of the tastes, as (slot, case)."""

    least: Floats
    greatest: Floats
    #: Within x of the least there is a probability of the order x ** order.
    order: Floats


class _Support:
    """The values that the coefficients of one class can take.

    A *form* is a utility as (term, slot, case): its fixed part, and then the column that each
    random coefficient multiplies. ``unit`` is the class's scale over the model's.
    """

    def __init__(self, tastes: Tastes, full: Floats, unit: float) -> None:
        size, self.unit = len(tastes.laws), unit
        ends = np.hstack([1 + np.eye(size), 1 - np.eye(size)])[:, None] / 2
        points = tastes.points(full, np.clip(tastes.from_uniforms(ends), -_FAR_DRAW, _FAR_DRAW))
        self.shared, self.columns = points.shared, points.columns
        #: Each as (random coefficient, 1, 1).
        self.low = points.values.min(axis=2, keepdims=True)
        self.high = points.values.max(axis=2, keepdims=True)
        self.median = tastes.points(full, np.zeros((size, 1, 1))).values
        orders = [_ORDERS.get(law, np.inf) for law in tastes.laws if law != "scale"]
        self.orders = np.where(self.low < self.high, np.reshape(orders, (-1, 1, 1)), 0.0)
        #: The sign of a lognormal coefficient, whose far end overflows; 0 for any other.
        self.lognormal = 1.0 * (self.high == np.inf) - (self.low == -np.inf)
        #: The least factor by which a random scale multiplies all of utility.
        self.least_scale = 1.0 if points.scale is None else float(points.scale.min())

    def form(self, design: Design) -> Floats:
        design = design.plain(design)
        fixed = utility_at(design, Points(self.shared)).values
        return np.concatenate([fixed[None], design.expanded(self.columns)]) / self.unit

    def at_median(self, form: Floats) -> Floats:
        return form[0] + (form[1:] * self.median).sum(axis=0)

    def range(self, form: Floats) -> _Range:
        fixed, columns = form[0], form[1:]
        ends = [
            np.where(columns == 0, 0.0, columns * np.where(columns > 0, one, other))
            for one, other in ((self.low, self.high), (self.high, self.low))
        ]
        least, greatest = (fixed + terms.sum(axis=0) for terms in ends)
        # A law is often constrained to end at zero, which rounding must not move it past.
        size = np.abs(fixed) + np.abs(columns * self.median).sum(axis=0)
        least[(np.abs(least) <= _ROUNDING * size) & (least < greatest)] = 0.0
        return _Range(least, greatest, np.where(columns == 0, 0.0, self.orders).sum(axis=0))


def _powers(policy: Policy, support: _Support, cases: Ints) -> Floats:
    """By case, the power at which the heavier tail of T falls in one class."""
    fixed, paid = policy.states
    old, new = (state.scenario.offered[cases].T for state in policy.states)
    old_form, new_form = (support.form(_without_money(state, cases)) for state in policy.states)
    shortfall = support.range(np.where(old & new, difference(new_form, old_form, 0.0), 0.0))
    marginal = support.range(
        support.form(paid.change(cases, policy.more_money(cases, 1e-3), fixed))
    )
    defined = new & ~np.isnan(marginal.least)
    changes_sign = (defined & (marginal.least < 0)).any(axis=0)
    ends_at_zero = (~defined | (marginal.least == 0)).all(axis=0)
    order = np.where(defined, marginal.order, 0.0).max(axis=0)

    powers = np.full(len(cases), np.inf)
    # The upper tail of T holds those who lose, and the lower those who gain.
    for side, gap, missing in (
        (1, shortfall.greatest, old & ~new),
        (-1, -shortfall.least, new & ~old),
    ):
        unbounded = (missing | (gap > 0)).any(axis=0)
        if not unbounded.any():
            continue
        growth: Floats = np.ones(len(cases))
        if not policy.linear:
            growth, slopes = _far_out(policy, support, cases, side)
        slow = growth < _ROUNDING
        power = np.where(ends_at_zero, np.where(slow, 0.0, order * growth), np.inf)
        if slow.any():
            best_old, best_new = (
                np.where(offered, support.lognormal * form[1:], -np.inf).max(axis=1)
                for offered, form in ((old, old_form), (new, new_form))
            )
            lognormal_gap = (side * difference(best_new, best_old, 0.0) > 0).any(axis=0)
            # A bounded utility cannot make up a shortfall without limit, of whatever law.
            beyond_reach = (growth < -_ROUNDING) & (gap > np.sqrt(_FAR_DRAW)).any(axis=0)
            power[slow & (lognormal_gap | beyond_reach)] = 0.0
            if side > 0:
                withdrawal = _of_withdrawal(policy, support, slopes, missing, new)
                power = np.fmin(power, np.where(slow, withdrawal, np.inf))
        power[changes_sign] = 0.0
        powers = np.fmin(powers, np.where(unbounded, power, np.inf))
    return powers


def _without_money(state: State, cases: Ints) -> Design:
    """The columns of the design that a sum of money leaves alone."""
    scenario, of_money = state.scenario, state.moved_columns(cases, 0.0)
    columns = {k: values for k, values in scenario.columns.items() if k not in of_money}
    return scenario.change(cases, of_cases(columns, cases))


def _far_out(policy: Policy, support: _Support, cases: Ints, side: int) -> tuple[Floats, _Range]:
    """How utility moves with enormous sums of the sign ``side``.

    Returns by case the g of ``t ** g``, which is negative if utility is bounded, and NaN if it is
    undefined there or has turned round; and the range of its slope in ``ln t``.
    """
    fixed, paid = policy.states
    money = side * policy.more_money(cases, _FAR_INCOME)
    forms = np.array([support.form(paid.change(cases, money * np.e**k, fixed)) for k in range(3)])
    steps = side * difference(forms[:-1], forms[1:], 0.0)
    first, second = (support.at_median(step) for step in steps)
    growth = np.where(second == 0, -np.inf, np.log(second / first))
    growth[(second < 0) | ~paid.scenario.offered[cases].T] = np.nan
    return np.fmax.reduce(growth), support.range(steps[1])


def _of_withdrawal(
    policy: Policy, support: _Support, slopes: _Range, withdrawn: Bools, kept: Bools
) -> Floats:
    """By case, the power for those who lose an alternative, at the least slopes in ``ln t``.

    It is infinite where the slopes are not random, since the draws then give the tail exactly.
    """
    is_random = (kept & (slopes.least < slopes.greatest)).any(axis=0) | (support.least_scale < 1)
    least = support.least_scale * np.fmax(slopes.least, 0.0)
    logs = []
    for log_money in (1e3, 2e3):
        utilities = np.select([kept, withdrawn], [log_money * least, 0.0], -np.inf)
        log_shares = policy.shocks.log_probabilities(utilities.T).T
        logs.append(special.logsumexp(np.where(withdrawn, log_shares, -np.inf), axis=0))
    return np.where(is_random & withdrawn.any(axis=0), (logs[0] - logs[1]) / 1e3, np.inf)
