"""σ and ρ: the spread of the outcome's error before selection, and its link with the shocks.

The outcome's error is ``η = Σ r_j h_j + ν``, with h_j the standardised shocks and ν independent of
them. Its variance is that of the residuals plus ``Var(r'h) − Var(r'h | chosen)``.
"""

from __future__ import annotations

import numpy as np

from gevlogit._types import Floats, Ints
from gevlogit.selection._choice_sets import ChoiceSets
from gevlogit.selection._corrections import mills_ratio
from gevlogit.selection._least_squares import LeastSquares
from gevlogit.selection._model import OutcomeModel
from gevlogit.selection._sample import Regime
from gevlogit.selection._shock_moments import gumbel_rule, standardised, truncated_moments
from gevlogit.shocks import Gumbel

_GUMBEL_VARIANCE = np.pi**2 / 6
#: Enough draws that their error is small beside the sampling error, within a limit on memory.
_DRAWS_A_CASE, _FEWEST_DRAWS, _MOST_DRAWS, _MOST_CELLS = 500, 2**17, 2**20, 2**23


def sigma_and_rho(model: OutcomeModel) -> list[tuple[float, Floats]]:
    """For each regime."""
    found, packed = [], model.choice_sets
    simulated = model.correction.name == "own" and len(packed.weights) > 1
    spread = model.first.read(None, every_shock=True)[1] if simulated else packed
    for regime, ols in model.regressions:
        sets = packed if packed.repeated[regime.cases].any() else spread
        hidden, covariances = _hidden_variance(model, sets, regime, ols)
        variance = np.average(ols.resid**2, weights=ols.weights) + hidden
        sigma = float(np.sqrt(variance)) if variance > 0 else np.nan
        found.append((sigma, covariances / sigma))
    return found


def _hidden_variance(
    model: OutcomeModel, sets: ChoiceSets, regime: Regime, ols: LeastSquares
) -> tuple[float, Floats]:
    """The variance to add to the residuals', and ``σ ρ`` for each of the correlations."""
    correction, cases, code = model.correction, regime.cases, regime.code
    coefficients, weights = ols.params[regime.x.shape[1] :], ols.weights
    if correction.name == "lee":
        lost = mills_ratio(sets.log_shares(cases, code))[1]
        return float(coefficients[0] ** 2 * np.average(lost, weights=weights)), coefficients
    sets = sets.without_idle_points(cases)
    if correction.name == "own" and len(sets.weights) == 1:
        # The winner's shock is Gumbel with the same scale as before.
        return 0.0, coefficients * np.sqrt(_GUMBEL_VARIANCE)
    if correction.name == "dahl" or sets.labels is not None:
        return np.nan, np.full(len(sets.alternatives) if correction.every_shock else 1, np.nan)
    shown = slice(None) if correction.every_shock else slice(code, code + 1)
    r = correction.loadings(coefficients, code, len(sets.alternatives))
    normal = correction.name == "dmf2"
    if len(sets.weights) == 1 and isinstance(sets.shocks(None)[0], Gumbel):
        each = exact_within(sets, r, code, cases, normal)
        within, linked = float(np.average(each, weights=weights)), r
    else:
        means = correction.regressors(sets.terms(correction, cases, code), code) @ coefficients
        repeats = model.first.observed.repeats[cases]
        within, linked = simulated_within(sets, r, code, cases, weights, means, normal, repeats)
    variance = 1.0 if normal else _GUMBEL_VARIANCE
    return float(variance * r @ linked - within), np.sqrt(variance) * linked[shown]


def exact_within(sets: ChoiceSets, r: Floats, regime: int, cases: Ints, normal: bool) -> Floats:
    """``Var(r'h | chosen)`` in the logit, whose losers are independent given the best utility."""
    points, weights = gumbel_rule(0.6, 22.0)
    shocks, lost, found = sets.shocks(None)[0], np.arange(len(r)) != regime, []
    for block in sets.blocks(len(cases), len(points)):
        limits = points[:, None] - shocks.log_probabilities(sets.utilities(cases[block], None))
        means, variances = truncated_moments(limits[:, :, lost], normal)
        total = means @ r[lost] + r[regime] * standardised(limits[:, :, regime], normal)
        between = (total - (total @ weights)[:, None]) ** 2
        found.append((between + variances @ r[lost] ** 2) @ weights)
    return np.concatenate(found)


def simulated_within(
    sets: ChoiceSets,
    r: Floats,
    regime: int,
    cases: Ints,
    weights: Floats,
    means: Floats,
    normal: bool,
    repeats: Floats,
) -> tuple[float, Floats]:
    """The mean of ``Var(r'h | chosen)`` and ``corr(h) r``, from exact draws with a fixed seed.

    A case gets draws in proportion to its weight over its probability, so that the draws in which
    the regime wins represent the cases by weight.
    """
    (shocks, scale), rng, n_slots = sets.shocks(None), np.random.default_rng(0), len(r)
    shares = np.exp(sets.log_shares(cases, regime))
    order = np.argsort(shares, kind="stable")
    need = (weights / np.maximum(shares, 0.01 * np.average(shares, weights=repeats)))[order]
    n_draws = min(
        max(round(_DRAWS_A_CASE * repeats.sum()), _FEWEST_DRAWS),
        _MOST_DRAWS,
        _MOST_CELLS // n_slots,
    )
    counts = np.diff(np.round(need.cumsum() / need.sum() * n_draws), prepend=0).astype(np.intp)
    order, counts = order[counts > 0], counts[counts > 0]
    squares, wins, products = 0.0, 0.0, np.zeros(n_slots)
    for block in sets.blocks(len(order)):
        own = np.repeat(np.arange(len(counts[block])), counts[block])
        points = rng.integers(len(sets.weights), size=len(own))
        u = sets.utilities(cases[order[block]], None)[own, points]
        draws = shocks.rvs(len(own), seed=rng, n_alternatives=n_slots)
        h = standardised((draws - shocks.mean()) / scale + np.euler_gamma, normal)
        # Points are drawn evenly, so a win counts by its point's probability.
        total, won = h @ r, ((u + draws).argmax(axis=1) == regime) * sets.weights[points]
        squares += (total - means[order[block]][own]) ** 2 @ won
        wins, products = wins + won.sum(), products + total @ h
    linked = r if isinstance(shocks, Gumbel) else products / n_draws / _GUMBEL_VARIANCE
    return squares / wins if wins else np.nan, linked
