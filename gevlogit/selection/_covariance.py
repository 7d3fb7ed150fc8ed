"""The covariance of the second stage's estimates, as a factor L with covariance L L'."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from gevlogit._errors import DataError, warn
from gevlogit._progress import Progress
from gevlogit._types import Floats, Ints
from gevlogit.corrections._situations import Situations
from gevlogit.corrections._terms import Correction, mills_ratio
from gevlogit.estimation._covariance import sum_by
from gevlogit.selection._first import FirstStage, Linearised
from gevlogit.selection._regression import CollinearError, Regression, square_root
from gevlogit.selection._sample import Regime


@dataclass
class Groups:
    """Each case's independent group (−1 if it has no weight), and each group's copies."""

    codes: Ints
    copies: Floats

    def sums(self, values: Floats) -> Floats:
        """Rows whose outer products add up to the variance of the total."""
        own = self.codes >= 0
        return (
            sum_by(self.codes[own], values[own], len(self.copies)) / np.sqrt(self.copies)[:, None]
        )

    def resample(self, rng: np.random.Generator) -> Floats:
        """The multiple of its weight that each case gets in a bootstrap sample."""
        total = self.copies.sum()
        counts = rng.multinomial(max(round(total), 1), self.copies / total)
        return np.append(counts / self.copies, 0.0)[self.codes]


@dataclass
class SecondStage:
    first: FirstStage
    situations: Situations
    correction: Correction
    regimes: list[Regime]
    constant: int | None

    def regress(self, regime: Regime, weights: Floats, params: Floats | None = None) -> Regression:
        """Least squares on the cases that have weight, at the first stage's ``params``."""
        own = weights[regime.cases] > 0
        terms = self.situations.terms(self.correction, regime.cases[own], regime.code, params)
        design = np.column_stack([regime.x[own], self.correction.regressors(terms, regime.code)])
        if len(design) <= design.shape[1]:
            raise CollinearError(np.arange(design.shape[1]))
        return Regression(design, regime.y[own], weights[regime.cases[own]], self.constant)

    def _pull(self, regime: Regime, fit: Regression, first: Linearised, resid: Floats) -> Floats:
        """The derivative of the normal equations along the first stage's directions."""
        k, basis = regime.x.shape[1], fit.basis
        total = np.zeros((len(fit.params), first.root.shape[0]))
        if not total.size:
            return total
        for block, slopes in self.situations.slopes(
            self.correction, regime.cases, regime.code, first.ways
        ):
            weights = fit.weights[block]
            total += fit.whiten[k:].T @ np.tensordot(weights * resid[block], slopes, axes=1)
            total -= (basis[block].T * weights) @ (fit.params[k:] @ slopes)
        return total

    def sandwich(self, fits: list[Regression], first: Linearised, groups: Groups) -> Floats:
        """The first stage's scores stacked with the normal equations, over all cases."""
        parts = []
        for regime, fit in zip(self.regimes, fits, strict=True):
            influence = first.influence @ self._pull(regime, fit, first, fit.resid).T
            influence[regime.cases] += fit.basis * (fit.weights * fit.resid)[:, None]
            parts.append(influence)
        back = linalg.block_diag(*(fit.back for fit in fits))
        return back @ square_root(groups.sums(np.hstack(parts)))

    def heckman(self, fits: list[Regression], first: Linearised) -> Floats:
        """Heckman's covariance, which takes the errors as normal with one variance."""
        own, shared = [], []
        for regime, fit in zip(self.regimes, fits, strict=True):
            lost = mills_ratio(self.situations.log_shares(regime.cases, regime.code))[1]
            variances = np.mean(fit.resid**2) + fit.params[-1] ** 2 * (lost.mean() - lost)
            values, vectors = np.linalg.eigh((fit.basis.T * variances) @ fit.basis)
            if values[0] < 0:
                raise DataError(
                    "Heckman's covariance is not positive here, because the implied correlation is "
                    "far beyond 1. Use cov_type='two-step', which does not rest on it."
                )
            own.append(fit.back @ vectors * np.sqrt(values))
            shared.append(fit.back @ self._pull(regime, fit, first, 0 * fit.resid) @ first.root)
        return square_root(np.hstack([linalg.block_diag(*own), np.vstack(shared)]).T)

    def _refit(self, multipliers: Floats) -> Floats | None:
        params = self.first.refit(multipliers, self.correction)
        if params is None:
            return None
        weights = multipliers * self.first.cases.weights
        try:
            return np.concatenate([self.regress(r, weights, params).params for r in self.regimes])
        except CollinearError:
            return None

    def bootstrap(
        self, resample: Callable[[], Floats], replications: int, progress: bool | None
    ) -> tuple[Floats, list[str]]:
        """The estimates of both stages refitted to each sample, and a note on any that failed."""
        found = []
        with Progress("Bootstrap", replications, progress) as bar:
            for _ in range(replications):
                found.append(self._refit(resample()))
                bar.advance()
        kept = [params for params in found if params is not None]
        failed = (
            f"{replications - len(kept):,} of {replications:,} bootstrap samples could not be "
            "fitted: the first stage had no maximum, or the outcome equation was collinear, as "
            "when a level is rare."
        )
        if len(kept) < max(2, replications / 2):
            raise DataError(f"{failed} Simplify the model, or use cov_type='two-step'.")
        notes = [f"{failed} They are left out, so the errors may be too small."] * (
            len(kept) < replications
        )
        for note in notes:
            warn(note, ConvergenceWarning)
        return np.array(kept), notes
