"""How much of an outcome's variance selection hides, and the outcome's covariance with the shocks.

The outcome's error is ``η = Σ r_j h_j + ν``, with h_j the standardised shocks and ν independent of
them. Its variance is that of the residuals plus ``Var(r'h) − Var(r'h | chosen)``.
"""

from __future__ import annotations

import numpy as np

from gevlogit._types import Floats, Ints
from gevlogit.corrections._scores import gumbel_rule, score, truncated_moments
from gevlogit.corrections._situations import Situations
from gevlogit.corrections._terms import Correction, mills_ratio, overall_scale
from gevlogit.shocks import Gumbel

_GUMBEL_VARIANCE = np.pi**2 / 6
#: Enough draws that their error is small beside the sampling error, within a limit on memory.
_DRAWS_A_CASE, _FEWEST_DRAWS, _MOST_DRAWS, _MOST_CELLS = 500, 2**17, 2**20, 2**23


def hidden_variance(
    situations: Situations,
    correction: Correction,
    coefficients: Floats,
    regime: int,
    cases: Ints,
    weights: Floats,
    repeats: Floats,
) -> tuple[float, Floats]:
    """The variance to add to the residuals', and ``σ ρ`` for each of the correlations."""
    if correction.name == "lee":
        lost = mills_ratio(situations.log_shares(cases, regime))[1]
        return float(coefficients[0] ** 2 * np.average(lost, weights=weights)), coefficients
    situations = situations.without_idle_draws(cases)
    if correction.name == "own" and situations.n_draws == 1:
        # The winner's shock is Gumbel with the same scale as before.
        return 0.0, coefficients * np.sqrt(_GUMBEL_VARIANCE)
    if correction.name == "dahl" or situations.labels is not None:
        width = len(situations.alternatives) if correction.every_shock else 1
        return np.nan, np.full(width, np.nan)
    shown = slice(None) if correction.every_shock else slice(regime, regime + 1)
    r = correction.loadings(coefficients, regime, len(situations.alternatives))
    normal = correction.name == "dmf2"
    if situations.n_draws == 1 and isinstance(situations.shocks(None), Gumbel):
        each = exact_within(situations, r, regime, cases, normal)
        within, linked = float(np.average(each, weights=weights)), r
    else:
        means = correction.regressors(situations.terms(correction, cases, regime), regime)
        within, linked = simulated_within(
            situations, r, regime, cases, weights, means @ coefficients, normal, repeats
        )
    variance = 1.0 if normal else _GUMBEL_VARIANCE
    return float(variance * r @ linked - within), np.sqrt(variance) * linked[shown]


def exact_within(
    situations: Situations, r: Floats, regime: int, cases: Ints, normal: bool
) -> Floats:
    """``Var(r'h | chosen)`` in the logit, whose losers are independent given the best utility."""
    points, weights = gumbel_rule(0.6, 22.0)
    shocks, lost, found = situations.shocks(None), np.arange(len(r)) != regime, []
    for block in situations.blocks(len(cases), len(points)):
        limits = points[:, None] - shocks.log_probabilities(
            situations.utilities(cases[block], None)
        )
        means, variances = truncated_moments(limits[:, :, lost], normal)
        total = means @ r[lost] + r[regime] * score(limits[:, :, regime], normal)
        between = (total - (total @ weights)[:, None]) ** 2
        found.append((between + variances @ r[lost] ** 2) @ weights)
    return np.concatenate(found)


def simulated_within(
    situations: Situations,
    r: Floats,
    regime: int,
    cases: Ints,
    weights: Floats,
    means: Floats,
    normal: bool,
    repeats: Floats | None = None,
) -> tuple[float, Floats]:
    """The mean of ``Var(r'h | chosen)`` and ``corr(h) r``, from exact draws with a fixed seed.

    A case gets draws in proportion to its weight over its probability, so that the draws in which
    the regime wins represent the cases by weight.
    """
    shocks, rng, n_slots = situations.shocks(None), np.random.default_rng(0), len(r)
    shares = np.exp(situations.log_shares(cases, regime))
    repeats = np.ones(len(cases)) if repeats is None else repeats
    order = np.argsort(shares, kind="stable")
    need = (weights / np.maximum(shares, 0.01 * np.average(shares, weights=repeats)))[order]
    n_draws = min(
        max(round(_DRAWS_A_CASE * repeats.sum()), _FEWEST_DRAWS),
        _MOST_DRAWS,
        _MOST_CELLS // n_slots,
    )
    counts = np.diff(np.round(need.cumsum() / need.sum() * n_draws), prepend=0).astype(np.intp)
    order, counts = order[counts > 0], counts[counts > 0]
    scale, squares, wins, products = overall_scale(shocks, n_slots), 0.0, 0, np.zeros(n_slots)
    for block in situations.blocks(len(order)):
        own = np.repeat(np.arange(len(counts[block])), counts[block])
        u = situations.utilities(cases[order[block]], None)
        u = u[own, rng.integers(situations.n_draws, size=len(own))]
        draws = shocks.rvs(len(own), seed=rng, n_alternatives=n_slots)
        scores = score((draws - shocks.mean()) / scale + np.euler_gamma, normal)
        total, won = scores @ r, (u + draws).argmax(axis=1) == regime
        squares += ((total - means[order[block]][own])[won] ** 2).sum()
        wins, products = wins + int(won.sum()), products + total @ scores
    linked = r if isinstance(shocks, Gumbel) else products / n_draws / _GUMBEL_VARIANCE
    return squares / wins if wins else np.nan, linked
