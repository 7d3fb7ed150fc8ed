"""Which moments of welfare exist, and what the user is told of those that do not.

A moment can fail in two ways. It *diverges* if the integral is infinite under the draws
themselves, and it is then reported as infinite. But an average over draws is finite even where the
distribution that they stand for has no mean. That is judged from the distribution's support, and
such a moment is refused.

If ``Pr(|T| > t)`` falls as ``t ** -power``, the moments of a lower order than the power exist. A
policy that changes only prices and incomes is undone by the same sums under all tastes, so T is
bounded. Any other leaves a shortfall of utility, and T is large where money makes it up slowly:

- A marginal utility of money λ that can have either sign leaves no mean.
- If its support ends at zero, with ``Pr(λ < x)`` of the order ``x ** k``, and utility grows as
  ``t ** g``, the power is ``k g``. k is infinite for a lognormal, and g is 0 for a logarithm.
- Under a logarithm T is the exponential of the shortfall. So a lognormal shortfall leaves no mean,
  and after a withdrawal the power is the least coefficient of the logarithm over the shocks' scale.

A coefficient that is not lognormal is taken to have tails no heavier than a normal's, so that the
exponential of any multiple of it has a mean. A distribution with heavier ones, such as the Laplace
or the logistic, would need a rule of its own in `_tail_powers`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from gevlogit._findings import Finding
from gevlogit._types import Bools, Floats, Ints
from gevlogit.specification._design import Design
from gevlogit.specification._tastes import Points, Tastes
from gevlogit.specification._utility import utility_at
from gevlogit.welfare._blocks import CaseBlock
from gevlogit.welfare._by_case import CaseDistributions
from gevlogit.welfare._policy import Policy, real_change

#: The moments' names, by their order.
MOMENTS = {1: "mean", 2: "variance"}
#: A draw that stands for an infinite one.
_FAR_DRAW = 1e100
#: A multiple of income that stands for an infinite sum.
_FAR_INCOME = 1e30
#: A part of a sum, or a power, that is this small is rounding.
_ROUNDING = 1e-6

#: By the way in which money is given: why a moment may not exist, and what would give it one.
_REASONS = {
    "cost": "under the distribution of the coefficients the marginal utility of money comes too "
    "near zero. To have one, fit a coefficient of cost that is '-lognormal' or not random.",
    "income": "under the distribution of the coefficients some choosers care too little for more "
    "income, next to what the policy changes. To have one, fit a coefficient of income that is not "
    "random, and no lognormal one on the attributes.",
    "draws": "the marginal utility of income has both signs among the draws. To have one, draw it "
    "from a distribution that keeps its sign, such as the lognormal.",
}

# What the user is told.


def diverges(distributions: CaseDistributions, order: int) -> Bools:
    """Mark the cases whose mean (1) or variance (2) is infinite under the draws themselves."""
    values = distributions.mean() if order == 1 else distributions.moments()[1]
    return ~np.isfinite(values) & ~distributions.lacks_moment(order)


def report_divergence(
    distributions: CaseDistributions, order: int, what: str, warn: bool = True
) -> None:
    """Keep a finding if the mean (1) or the variance (2) of ``what`` diverges in some case."""
    infinite = diverges(distributions, order)
    if infinite.any():
        in_both_tails = order == 1 and np.isnan(distributions.mean()[infinite]).any()
        distributions.report(
            "undefined",
            f"The {MOMENTS[order]} of {what} diverges in {{cases}}, and is reported as infinite: "
            "utility responds too little to very large sums. Use quantile() or cdf() instead.",
            infinite if warn else None,
            "It is NaN where both tails diverge." if in_both_tails else "",
        )


def standard_deviation(distributions: CaseDistributions, what: str) -> Floats:
    """Give the standard deviation of ``what`` by case, with a warning where it diverges."""
    report_divergence(distributions, 2, what)
    return np.sqrt(distributions.moments()[1])


def examine_cases(distributions: CaseDistributions, what: str) -> Floats:
    """Work out one partition's means, and report any divergence.

    Returns four counts of cases: all of them, those in which money has the wrong sign (each by the
    share of its draws), those with no mean, and those with no variance.
    """
    report_divergence(distributions, 1, what)
    if not (distributions.is_linear or diverges(distributions, 1).any()):
        report_divergence(distributions, 2, what, warn=False)
    wrong_sign = _wrong_sign_shares(distributions).sum() if distributions.n_draws > 1 else 0
    lacking = [distributions.lacks_moment(order).sum() for order in MOMENTS]
    return np.array([distributions.n_cases, wrong_sign, *lacking], dtype=float)


def judge_counts(counts: Floats, what: str, money: str) -> tuple[list[Finding], dict[str, str]]:
    """Warn of what random coefficients do, from the whole table's counts of `examine_cases`.

    ``money`` is "cost", "income" or, on arrays, "draws". Returns the findings, and by the name of
    each moment that does not exist, the message that refuses it.
    """
    n_cases, wrong_sign, *lacking = counts
    findings = []
    if wrong_sign:
        text = (
            f"Money has the wrong sign in {100 * wrong_sign / n_cases:.2g}% of the draws. Such a "
            "chooser's loss counts as a positive sum, and their gain as a negative one. The shares "
            "who gain and lose are not affected."
        )
        findings.append(Finding("wrong sign", text).warn())
    refusals = {
        moment: f"The {moment} of {what} does not exist in {count:,.0f} of {n_cases:,.0f} cases, "
        f"because {_REASONS[money]} quantile(), cdf() and the shares who gain and lose in "
        "population() need none."
        for moment, count in zip(MOMENTS.values(), lacking, strict=True)
        if count
    }
    if "mean" in refusals:
        findings.append(Finding("undefined", refusals["mean"]).warn())
    elif "variance" in refusals:
        # Nothing that is returned depends on it, so it is left for the summary and for std().
        findings.append(Finding("undefined", refusals["variance"]))
    return findings, refusals


# On arrays, where only the draws are known.


def _wrong_sign_shares(distributions: CaseDistributions) -> Floats:
    """Give, by case, the share of the draws in which utility falls with income."""

    def of_block(block: CaseBlock) -> list[Floats]:
        return [block.utility.mean_over_draws(1.0 * (block.utility.direction < 0))]

    return distributions.gather("Checking", of_block)[0]


def count_moments_from_draws(distributions: CaseDistributions) -> Ints:
    """Count, by case, how many of the mean and the variance exist.

    Draws of both signs stand for a distribution that passes through zero. That leaves neither,
    unless all the draws have the same finite thresholds, which bound the sum.
    """
    has_one_sign = _wrong_sign_shares(distributions) == 0
    if has_one_sign.all():
        return np.full(distributions.n_cases, 2)

    def ever_offered(block: CaseBlock) -> list[Floats]:
        best = np.maximum(block.utility.reference, block.utility.current)
        return [np.where((best > -np.inf).any(axis=2), 1.0, 0.0)]

    offered = distributions.gather("Checking", ever_offered)[0] > 0
    thresholds, _ = distributions.atoms()
    is_bounded = (np.isfinite(thresholds) | ~offered).all(axis=1)
    return np.where(has_one_sign | is_bounded, 2, 0)


# After a fit, from the support of the coefficients.


def count_moments(policy: Policy) -> Ints:
    """Count, by case, how many of the mean and the variance exist in every latent class."""
    scenario = policy.compensated.scenario
    tastes, powers = scenario.tastes, np.full(scenario.n_cases, np.inf)
    classes = zip(tastes.classes(scenario.full), tastes.class_units(scenario.full), strict=True)
    with np.errstate(all="ignore"):
        for (within, full), unit in classes:
            support = _Support(within, full, unit)
            for cases in scenario.blocks():
                powers[cases] = np.fmin(powers[cases], _tail_powers(policy, support, cases))
    return (powers[:, None] > np.array(list(MOMENTS)) + _ROUNDING).sum(axis=1)


class _Range(NamedTuple):
    """The ends of a utility over the support of the coefficients, each as (slot, case)."""

    least: Floats
    greatest: Floats
    #: Within x of the least there is a probability of the order x ** order.
    order: Floats


class _Support:
    """The values that the coefficients of one class can take.

    It takes a utility as *terms*, (term, slot, case): its fixed part, and then the column that
    each random coefficient multiplies. ``unit`` is the class's scale over the model's.
    """

    def __init__(self, tastes: Tastes, full: Floats, unit: float) -> None:
        size, self._unit = tastes.n_random, unit
        # Uniform numbers that put one coefficient at each of its ends, and the rest at the median.
        uniforms = np.hstack([1 + np.eye(size), 1 - np.eye(size)])[:, None] / 2
        ends = tastes.points(full, np.clip(tastes.from_uniforms(uniforms), -_FAR_DRAW, _FAR_DRAW))
        self._fixed, self._columns = Points(ends.shared), ends.columns

        # Each of these is (random coefficient, 1, 1).
        self._low = ends.values.min(axis=2, keepdims=True)
        self._high = ends.values.max(axis=2, keepdims=True)
        self._median = tastes.points(full, np.zeros((size, 1, 1))).values
        orders = [mixing.tail_order for mixing in tastes.distributions if not mixing.is_scale]
        self._orders = np.where(self._low < self._high, np.reshape(orders, (-1, 1, 1)), 0.0)
        #: The sign of a lognormal coefficient, whose far end overflows; 0 for any other.
        self.lognormal_sign = 1.0 * (self._high == np.inf) - (self._low == -np.inf)
        #: The least factor by which a random scale multiplies all of utility.
        self.least_scale = 1.0 if ends.scale is None else float(ends.scale.min())

    def terms(self, design: Design) -> Floats:
        """Split the utility of a design into its terms."""
        design = design.rescaled()
        fixed = utility_at(design, self._fixed).values
        return np.concatenate([fixed[None], design.expanded(self._columns)]) / self._unit

    def at_median(self, terms: Floats) -> Floats:
        """Evaluate a utility with each random coefficient at its median, as (slot, case)."""
        return terms[0] + (terms[1:] * self._median).sum(axis=0)

    def range(self, terms: Floats) -> _Range:
        """Find the ends of a utility, by putting each coefficient at one of its own."""
        fixed, columns = terms[0], terms[1:]

        def at_ends(if_positive: Floats, if_negative: Floats) -> Floats:
            products = columns * np.where(columns > 0, if_positive, if_negative)
            return fixed + np.where(columns == 0, 0.0, products).sum(axis=0)

        least, greatest = at_ends(self._low, self._high), at_ends(self._high, self._low)
        # A support is often constrained to end at zero, which rounding must not move it past.
        size = np.abs(fixed) + np.abs(columns * self._median).sum(axis=0)
        least[(np.abs(least) <= _ROUNDING * size) & (least < greatest)] = 0.0
        return _Range(least, greatest, np.where(columns == 0, 0.0, self._orders).sum(axis=0))


def _tail_powers(policy: Policy, support: _Support, cases: Ints) -> Floats:
    """Find, by case, the power at which the heavier tail of T falls in one class."""
    # The shortfall that money must make up. "Old" is the reference, and "new" is compensated.
    in_old, in_new = (table.offered(cases) for table in policy.both)
    fixed = [table.scenario.change(cases, table.fixed_columns(cases)) for table in policy.both]
    old, new = map(support.terms, fixed)
    shortfall = support.range(np.where(in_old & in_new, real_change(new, old), 0.0))

    # How near the marginal utility of money comes to zero.
    richer = policy.compensated.change(cases, policy.more_money(cases, 1e-3), policy.reference)
    marginal = support.range(support.terms(richer))
    defined = in_new & ~np.isnan(marginal.least)
    changes_sign = (defined & (marginal.least < 0)).any(axis=0)
    ends_at_zero = (~defined | (marginal.least == 0)).all(axis=0)
    order = np.where(defined, marginal.order, 0.0).max(axis=0)

    # The upper tail of T holds those who are worse off than at the reference, and the lower those
    # who are better off.
    powers = np.full(len(cases), np.inf)
    for side, gap, only_on_one_side in (
        (1, shortfall.greatest, in_old & ~in_new),
        (-1, -shortfall.least, in_new & ~in_old),
    ):
        is_unbounded = (only_on_one_side | (gap > 0)).any(axis=0)
        if not is_unbounded.any():
            continue
        growth: Floats = np.ones(len(cases))
        if not policy.linear:
            growth, log_slopes = _growth(policy, support, cases, side)
        is_slow = growth < _ROUNDING
        power = np.where(ends_at_zero, np.where(is_slow, 0.0, order * growth), np.inf)

        # Utility grows as a logarithm, or is bounded.
        if is_slow.any():
            best_old = np.where(in_old, support.lognormal_sign * old[1:], -np.inf).max(axis=1)
            best_new = np.where(in_new, support.lognormal_sign * new[1:], -np.inf).max(axis=1)
            gap_is_lognormal = (side * real_change(best_new, best_old) > 0).any(axis=0)
            # A bounded utility cannot make up a shortfall without limit, of any distribution.
            beyond_reach = (growth < -_ROUNDING) & (gap > np.sqrt(_FAR_DRAW)).any(axis=0)
            power[is_slow & (gap_is_lognormal | beyond_reach)] = 0.0
            if side > 0:
                withdrawal = _withdrawal_power(
                    policy, support, log_slopes, only_on_one_side, in_new
                )
                power = np.fmin(power, np.where(is_slow, withdrawal, np.inf))
        power[changes_sign] = 0.0
        powers = np.fmin(powers, np.where(is_unbounded, power, np.inf))
    return powers


def _growth(policy: Policy, support: _Support, cases: Ints, side: int) -> tuple[Floats, _Range]:
    """Measure how utility moves with enormous sums of the sign ``side``.

    Returns by case the g of ``t ** g``, which is negative if utility is bounded, and NaN if it is
    undefined there or has turned round; and the range of its slope in ``ln t``.
    """
    money = side * policy.more_money(cases, _FAR_INCOME)
    changes = [
        policy.compensated.change(cases, money * np.e**k, policy.reference) for k in range(3)
    ]
    terms = np.array([support.terms(change) for change in changes])
    # Over two steps of 1 in ln t, the second rise is e ** g times the first.
    rises = side * real_change(terms[:-1], terms[1:])
    first, second = support.at_median(rises[0]), support.at_median(rises[1])
    growth = np.where(second == 0, -np.inf, np.log(second / first))
    growth[(second < 0) | ~policy.compensated.offered(cases)] = np.nan
    return np.fmax.reduce(growth), support.range(rises[1])


def _withdrawal_power(
    policy: Policy, support: _Support, log_slopes: _Range, withdrawn: Bools, kept: Bools
) -> Floats:
    """Find, by case, the power for those who lose an alternative, at the least slopes in ``ln t``.

    It is the rate at which the log probability of the withdrawn alternatives falls in ``ln t``.
    It is given as infinite where the slopes are not random, since the draws then show the tail.
    """
    slopes_vary = (kept & (log_slopes.least < log_slopes.greatest)).any(axis=0)
    is_random = slopes_vary | (support.least_scale < 1)
    least = support.least_scale * np.fmax(log_slopes.least, 0.0)

    def log_tail(log_money: float) -> Floats:
        utilities = np.select([kept, withdrawn], [log_money * least, 0.0], -np.inf)
        log_shares = policy.shocks.log_probabilities(utilities.T).T
        return special.logsumexp(np.where(withdrawn, log_shares, -np.inf), axis=0)

    rate = (log_tail(1e3) - log_tail(2e3)) / 1e3
    return np.where(is_random & withdrawn.any(axis=0), rate, np.inf)
