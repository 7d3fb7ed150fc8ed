"""The likelihood of both stages at once, with its exact score and Hessian.

The search's coordinates are the first stage's own, and then for each regime: the coefficients on an
orthonormal design, ln σ, and atanh ρ. A linear outcome is measured from its least-squares line, in
units of the residuals' spread.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from gevlogit._errors import DataError, show
from gevlogit._types import Bools, Floats, Ints
from gevlogit.estimation._likelihood import Sums
from gevlogit.estimation._newton import Region, Run, Search
from gevlogit.selection._copula import Terms, binary_terms, linear_terms, log_density, normal_index
from gevlogit.selection._least_squares import LeastSquares
from gevlogit.selection._model import OutcomeModel
from gevlogit.selection._sample import Regime

LARGEST_RHO = 0.9999
LARGEST_ANGLE = float(np.arctanh(LARGEST_RHO))
#: A choice whose log probability is above this is certain, and its slopes are mere rounding.
_CERTAIN = -1e-14
#: Cases at a time, so that their Hessians stay in the cache.
_RUN = 8192


class Equation:
    """One regime's outcome, whose coordinates stand at ``own`` among all."""

    def __init__(self, model: OutcomeModel, regime: Regime, start: int) -> None:
        self.regime, self.binary, self.k = regime, model.binary, regime.x.shape[1]
        self.own = slice(start, start + len(model.names_in(regime.code)))
        weights = model.first.observed.weights[regime.cases]
        self.shares = weights / weights.sum()
        ols = LeastSquares(regime.x, regime.y, self.shares, model.constant)
        self.unit = 1.0 if self.binary else float(np.sqrt(ols.variance))
        if self.unit <= 1e-13 * np.abs(regime.y).max():
            raise DataError(
                f"The regressors give the outcome exactly under {show(regime.label)}, so the "
                "likelihood has no maximum. Remove the term that repeats the outcome."
            )
        self.origin = np.zeros(self.k) if self.binary else ols.params
        self.y = regime.y if self.binary else ols.resid / self.unit
        self.basis, self.back = np.ascontiguousarray(ols.basis.T), ols.back * self.unit

    def on(self, kept: Bools) -> Equation:
        """For the cases that are marked among all, numbered afresh, in the same coordinates."""
        part, stays = copy.copy(self), kept[self.regime.cases]
        part.regime = replace(self.regime, cases=(np.cumsum(kept) - 1)[self.regime.cases[stays]])
        part.y, part.basis = self.y[stays], self.basis[:, stays]
        return part

    def coefficients(self, x: Floats) -> Floats:
        slopes, rest = np.split(x[self.own], [self.k])
        sigma = self.unit * np.exp(rest[:-1])
        return np.concatenate([self.origin + self.back @ slopes, sigma, np.tanh(rest[-1:])])

    def coordinates(self, coefficients: Floats) -> Floats:
        slopes, rest = np.split(coefficients, [self.k])
        index = self.regime.x @ (slopes - self.origin) / self.unit
        angle = np.arctanh(np.clip(rest[-1:], -LARGEST_RHO, LARGEST_RHO))
        return np.r_[self.basis @ (self.shares * index), np.log(rest[:-1] / self.unit), angle]

    def jacobian(self, x: Floats) -> Floats:
        rest = self.coefficients(x)[self.k :]
        return linalg.block_diag(self.back, np.diag([*rest[:-1], 1 - rest[-1] ** 2]))

    def terms(self, x: Floats, log_p: Floats, some: slice) -> Terms:
        """For some of the cases, with derivatives in ln P where the copula's are in z."""
        slopes, rest = np.split(x[self.own], [self.k])
        z, index = normal_index(log_p), slopes @ self.basis[:, some]
        terms = (binary_terms if self.binary else linear_terms)(self.y[some], z, index, *rest)
        gradient, hessian = terms.gradient, terms.hessian
        rate = np.where(log_p < _CERTAIN, np.exp(log_p - log_density(z)), 0.0)
        hessian[0, 0] += z * gradient[0]
        hessian[0] *= rate
        hessian[:, 0] *= rate
        gradient[0] *= rate
        hessian[0, 0] += gradient[0]
        return Terms(terms.value - np.log(self.unit), gradient, hessian)


class JointLikelihood:
    """``multipliers`` scale each case's weight, as a bootstrap sample does."""

    def __init__(self, model: OutcomeModel) -> None:
        self.first, observed = model.first.likelihood(), model.first.observed
        self.size = self.n_first = len(self.first.start)
        self.equations: list[Equation] = []
        for regime in model.regimes:
            self.equations.append(Equation(model, regime, self.size))
            self.size = self.equations[-1].own.stop
        #: Where each regime's atanh ρ stands.
        self.angles = np.array([equation.own.stop - 1 for equation in self.equations])
        self.weights, self.choosers = observed.weights, observed.units
        #: The weight of one observation.
        self.unit = float(self.weights[self.weights > 0].mean())
        self.multipliers: Floats = np.ones(len(self.weights))
        self._without_outcome = self.weights > 0
        for regime in model.regimes:
            self._without_outcome[regime.cases] = False
        own, unit = self.first.region, np.eye(self.size)[self.angles]
        padded = np.pad(own.rows, [(0, 0), (0, self.size - self.n_first)])
        plain = np.zeros(2 * len(unit), dtype=bool)
        #: The first stage's limits, and then those of each ρ.
        self.region = Region(
            np.vstack([padded, unit, -unit]),
            np.append(own.levels, np.full(len(plain), -LARGEST_ANGLE)),
            np.append(own.floors, plain),
            np.append(own.edges, plain),
        )

    def on(self, kept: Bools) -> JointLikelihood:
        """That of the cases that are marked, for a search in the same coordinates."""
        part = copy.copy(self)
        part.first, part.equations = self.first.on(kept), [each.on(kept) for each in self.equations]
        for name in ("weights", "choosers", "multipliers", "_without_outcome"):
            setattr(part, name, getattr(self, name)[kept])
        return part

    def estimates(self, x: Floats) -> Floats:
        """The first stage's parameters, and then the outcome's."""
        each = (equation.coefficients(x) for equation in self.equations)
        return np.concatenate([self.first.params(x[: self.n_first]), *each])

    def coordinates(self, first: Floats, coefficients: Floats) -> Floats:
        pairs = zip(self.equations, np.split(coefficients, len(self.equations)), strict=True)
        return np.concatenate([first, *(equation.coordinates(own) for equation, own in pairs)])

    def jacobian(self, x: Floats) -> Floats:
        each = (equation.jacobian(x) for equation in self.equations)
        return linalg.block_diag(self.first.jacobian(x[: self.n_first]), *each)

    def metric(self, x: Floats) -> Floats:
        # At twice the length, a step cannot throw σ or ρ far.
        own = 4 * np.eye(self.size - self.n_first)
        return linalg.block_diag(self.first.metric(x[: self.n_first]), own)

    def held(self, tight: Bools) -> Bools:
        """The estimates that some limits of the region hold."""
        own, rest = np.split(tight, [len(self.first.region.rows)])
        held = np.pad(self.first.held(own), (0, self.size - self.n_first))
        held[self.angles] = rest.reshape(2, -1).any(axis=0)
        return held

    def _runs(
        self, x: Floats, log_p: Floats, scores: Floats
    ) -> Iterator[tuple[Ints, Terms, list[tuple[slice, Floats]]]]:
        """Runs of cases with their terms. For each argument of those: the coordinates that move
        it, and its gradient in them as (coordinate, case)."""
        for equation in self.equations:
            start, k = equation.own.start, equation.k
            for first in range(0, len(equation.y), _RUN):
                some = slice(first, first + _RUN)
                cases = equation.regime.cases[some]
                chain = [
                    (slice(0, self.n_first), scores[:, cases]),
                    (slice(start, start + k), equation.basis[:, some]),
                ]
                ones = np.ones((1, len(cases)))
                chain += [(slice(j, j + 1), ones) for j in range(start + k, equation.own.stop)]
                yield cases, equation.terms(x, log_p[cases], some), chain

    def sums(self, x: Floats, order: int = 2) -> Sums:
        """The log-likelihood and its derivatives, or −∞ where any is not a finite number."""
        found = self.first.by_case(x[: self.n_first])
        if found is None:
            return Sums(-np.inf)
        (log_p, scores), weights = found, self.weights * self.multipliers
        value = weights[self._without_outcome] @ log_p[self._without_outcome]
        gradient, hessian = np.zeros(self.size), np.zeros((self.size, self.size))
        # The likelihood's slope in each case's ln P.
        pull = self._without_outcome * 1.0
        with np.errstate(all="ignore"):
            for cases, terms, chain in self._runs(x, log_p, scores):
                own, pull[cases] = weights[cases], terms.gradient[0]
                value += own @ terms.value
                for i, (rows, left) in enumerate(chain if order else ()):
                    if i:
                        gradient[rows] += left @ (own * terms.gradient[i])
                    for j, (columns, right) in enumerate(chain[: i + 1]):
                        hessian[rows, columns] += (left * (own * terms.hessian[i, j])) @ right.T
            if not np.isfinite([value, pull.sum(), hessian.sum()]).all():
                return Sums(-np.inf)
        if not order:
            return Sums(float(value))
        first = slice(0, self.n_first)
        gradient[first] = scores @ (weights * pull)
        hessian[first, first] += self.first.hessian(x[first], self.multipliers * pull)
        if not np.isfinite(hessian).all():
            return Sums(-np.inf)
        return Sums(float(value), gradient, np.tril(hessian) + np.tril(hessian, -1).T)

    def scores(self, x: Floats) -> Floats:
        """As (case, coordinate), with the case's weight included."""
        found = self.first.by_case(x[: self.n_first])
        assert found is not None
        scores = np.zeros((self.size, len(self.weights)))
        scores[: self.n_first, self._without_outcome] = found[1][:, self._without_outcome]
        with np.errstate(over="ignore"):
            for cases, terms, chain in self._runs(x, *found):
                for slope, (rows, inner) in zip(terms.gradient, chain, strict=True):
                    scores[rows, cases] = inner * slope
        return (scores * self.weights).T

    @property
    def tolerance(self) -> float:
        """A gain in log-likelihood too small to chase."""
        return 1e-13 * float(self.weights.sum())

    def climb(self, x: Floats, maxiter: int, held: Bools | None = None, rough: float = 0.0) -> Run:
        """Newton's steps from x. ``held`` marks the regimes whose ρ stays as it is.

        With ``rough``, a step that promises a smaller gain is the last, and is not checked.
        """
        moving = np.ones(self.size, dtype=bool)
        if held is not None:
            moving[self.angles[held]] = False
        region, total = self.region.among(moving), float(self.weights.sum())
        stop = (rough, np.inf) if rough else (self.tolerance, 1e-7)
        search = Search(self.sums, self.metric, region, moving, total, *stop, lambda _: None)
        return search.run(x, maxiter)
