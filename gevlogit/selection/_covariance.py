"""The covariance of both steps' estimates, the first stage's first, as L with covariance L L'."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg

from gevlogit._errors import DataError
from gevlogit._progress import Progress
from gevlogit._types import Bools, Floats, Ints
from gevlogit.selection._clusters import CaseClusters
from gevlogit.selection._corrections import ScaledShocks, mills_ratio
from gevlogit.selection._first_stage import InfluenceFunction
from gevlogit.selection._least_squares import CollinearError, LeastSquares, square_root
from gevlogit.selection._model import OutcomeModel
from gevlogit.selection._sample import Regime

#: A step, as a share of the shocks' scale.
_STEP = 1e-6


def _regressor_slopes(
    model: OutcomeModel, regime: Regime, first: InfluenceFunction
) -> Iterator[tuple[slice, Floats]]:
    """Block by block, the derivatives of the added regressors: (case, regressor, direction).

    Where slots are fewer than directions, it is cheaper to move each utility in turn.
    """
    sets, correction, ways = model.choice_sets, model.correction, first.directions.T
    shocks, n_slots = sets.shocks(None), sets.offered.shape[1]
    by_slot = sets.n_points == 1 and len(ways) - first.n_shape >= n_slots
    n_direct, step = first.n_shape if by_slot else len(ways), _STEP * shocks[1]
    moved = [sets.shocks(first.params + _STEP * way) for way in ways[: first.n_shape]]

    def block_slopes(cases: Ints) -> Floats:
        u, slots = sets.utilities(cases, None), sets.slots(cases, regime.code)
        level = u - u.max(axis=2, keepdims=True)

        def at(law: ScaledShocks, change: Floats | float, params: Floats | None = None) -> Floats:
            masses = sets.log_masses(cases, params)
            terms = sets.terms_at(correction, law, level + change, masses, cases, slots)
            return correction.regressors(terms, regime.code)

        here = at(shocks, 0.0)
        found = np.empty((*here.shape, len(ways)))
        du = (sets.utility_slope(cases, u, first.params, way) for way in ways)
        for k in range(n_direct):
            law = moved[k] if k < first.n_shape else shocks
            there = at(law, _STEP * next(du), first.params + _STEP * ways[k])
            found[:, :, k] = (there - here) / _STEP
        if by_slot:
            # Only differences of utility matter, so the first slot need not move.
            each = [at(shocks, step * unit) - here for unit in np.eye(n_slots)[1:]]
            rest = np.stack([slope[:, 0] for slope in du], axis=2)
            found[:, :, n_direct:] = np.stack(each, axis=2) / step @ (rest[:, 1:] - rest[:, :1])
        return found

    for block in sets.blocks(len(regime.cases), max(len(ways) // 4, 1)):
        yield block, block_slopes(regime.cases[block])


def _equation_slopes(
    model: OutcomeModel, regime: Regime, ols: LeastSquares, first: InfluenceFunction, resid: Floats
) -> Floats:
    """The derivative of the normal equations along the first stage's directions."""
    k, basis = regime.x.shape[1], ols.basis
    total = np.zeros((len(ols.params), len(first.root)))
    for block, slopes in _regressor_slopes(model, regime, first) if total.size else ():
        weights = ols.weights[block]
        total += ols.whiten[k:].T @ np.tensordot(weights * resid[block], slopes, axes=1)
        total -= (basis[block].T * weights) @ (ols.params[k:] @ slopes)
    return total


def _directions(model: OutcomeModel, first: InfluenceFunction) -> Floats:
    return linalg.block_diag(first.directions, *(ols.back for _, ols in model.regressions))


def two_step_influences(model: OutcomeModel, first: InfluenceFunction) -> tuple[Floats, Floats]:
    """Columns of changes in the estimates, and how each case moves the estimates along them."""
    parts = [first.by_case]
    for regime, ols in model.regressions:
        influence = first.by_case @ _equation_slopes(model, regime, ols, first, ols.resid).T
        influence[regime.cases] += ols.basis * (ols.weights * ols.resid)[:, None]
        parts.append(influence)
    return _directions(model, first), np.hstack(parts)


def sandwich(model: OutcomeModel, first: InfluenceFunction, clusters: CaseClusters) -> Floats:
    """The first stage's scores stacked with the normal equations, over all cases."""
    directions, by_case = two_step_influences(model, first)
    return directions @ square_root(clusters.sums(by_case))


def heckman(model: OutcomeModel, first: InfluenceFunction) -> Floats:
    """Heckman's covariance, which takes the errors as normal with one variance."""
    own, shared = [np.zeros((len(first.root), 0))], [first.root]
    for regime, ols in model.regressions:
        lost = mills_ratio(model.choice_sets.log_shares(regime.cases, regime.code))[1]
        hidden = ols.params[-1] ** 2 * lost
        variances = np.average(ols.resid**2 + hidden, weights=ols.weights) - hidden
        values, vectors = np.linalg.eigh((ols.basis.T * (ols.weights * variances)) @ ols.basis)
        if values[0] < 0:
            raise DataError(
                "Heckman's covariance is not positive here, because the implied correlation is "
                "far beyond 1. Use cov_type='two-step', which does not rest on it."
            )
        own.append(vectors * np.sqrt(values))
        shared.append(_equation_slopes(model, regime, ols, first, 0 * ols.resid) @ first.root)
    return _directions(model, first) @ np.hstack([np.vstack(shared), linalg.block_diag(*own)])


def refit_two_steps(model: OutcomeModel, multipliers: Floats) -> Floats | None:
    """Both stages' estimates, and then the variance of each regime's residuals."""
    params = model.first.refit(multipliers, model.correction)
    if params is None:
        return None
    weights = multipliers * model.first.observed.weights
    try:
        each = [model.regress(regime, weights, params) for regime in model.regimes]
    except CollinearError:
        return None
    return np.concatenate([params, *(ols.params for ols in each), [ols.variance for ols in each]])


def bootstrap(
    refit: Callable[[Floats], Floats | None],
    clusters: CaseClusters,
    count: int,
    rng: np.random.Generator,
    progress: bool | None,
) -> tuple[Floats, Bools, str | None]:
    """The estimates of the samples that could be fitted, which those are, and a note on others."""
    found = []
    with Progress("Bootstrap", count, progress) as bar:
        for _ in range(count):
            found.append(refit(clusters.resample(rng)))
            bar.advance()
    kept = np.array([params is not None for params in found])
    draws = np.array([params for params in found if params is not None])
    if kept.all():
        return draws, kept, None
    failed = (
        f"{count - len(draws):,} of {count:,} bootstrap samples could not be fitted: the "
        "likelihood had no maximum, or the outcome equation was collinear, as when a level is rare."
    )
    if len(draws) < max(2, count / 2):
        raise DataError(f"{failed} Simplify the model, or leave cov_type out.")
    return draws, kept, f"{failed} They are left out, so the errors may be too small."
