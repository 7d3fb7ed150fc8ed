"""Between a latent-class model and the linear logit on which its starts are tried."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from gevlogit._types import Floats
from gevlogit.estimation._class_starts import LinearClasses
from gevlogit.estimation._problem import Problem
from gevlogit.estimation._start import allowed
from gevlogit.specification._latent_classes import LatentClasses

#: The range of the typical change in utility by which a start's classes differ from the logit.
_LEAST_SPREAD, _MOST_SPREAD = 0.2, 2.0
#: The effect on utility that stands in for a numeraire's, where that has the wrong sign.
_FAINT = 0.05


class ClassTables:
    """A table has a row for each class: its coefficients over its scale, and those of membership.

    It has no nests and no spreads, and the nonlinear parameters stay at their start. Where each
    class has a scale of its own, only the coefficients fixed at zero still restrict it.
    """

    def __init__(self, problem: Problem, tastes: LatentClasses) -> None:
        self.problem, self.tastes = problem, tastes
        k, origin = tastes.n_coefficients, problem.parameters.affine[0]
        used = problem.coordinates.wanted | (origin != 0)
        used[list(tastes.log_means)] = True
        self.columns = np.flatnonzero(used[tastes.class_entries[:, :k]].any(axis=0))
        self.entries = tastes.class_entries[:, self.columns]
        self.covariance = problem.covariance[np.ix_(self.columns, self.columns)]
        self._metric = linalg.block_diag(self.covariance, problem.membership)

        vector = np.zeros(len(origin))
        vector[list(problem.parameters.starts)] = list(problem.parameters.nonlinear_start.values())
        design = partial(problem.likelihood.design, full=vector, wanted=0 * used > 0, order=0)
        affine = self._affine()
        self.linear = LinearClasses(
            problem.source,
            design,
            self.columns,
            affine[:, :, -1],
            self._whitened(affine[:, :, :-1]),
            problem.mean_weight,
        )

    def _affine(self) -> Floats:
        """The table's basis and then its origin, as (class, coefficient, x and 1)."""
        problem, tastes = self.problem, self.tastes
        both = np.column_stack([problem.coordinates.basis, problem.coordinates.origin])
        utility, gammas = both[self.entries] / problem.utility_unit, both[tastes.membership_entries]
        gammas = np.concatenate([np.zeros((1, *gammas.shape[1:])), gammas])
        for entry, sign in tastes.log_means.items():
            if not both[entry, :-1].any():
                utility[self.entries == entry, -1] = sign * np.exp(both[entry, -1])
        if tastes.scale_name:
            own = np.diag(1.0 * utility.any(axis=2).ravel()).reshape(*self.entries.shape, -1)
            gammas = np.concatenate([np.zeros((*gammas.shape[:2], own.shape[2])), gammas], axis=2)
            utility = np.concatenate([own, 0 * utility], axis=2)
        return np.concatenate([utility, gammas], axis=1)

    def _whitened(self, basis: Floats) -> Floats:
        metric = np.einsum("ckx,kl,cly->xy", basis, self._metric, basis, optimize=True)
        moving = np.diag(metric) > 0
        size = np.sqrt(np.diag(metric)[moving])
        values, vectors = np.linalg.eigh(metric[np.ix_(moving, moving)] / size / size[:, None])
        kept = values > 1e-13
        return basis[:, :, moving] / size @ (vectors[:, kept] / np.sqrt(values[kept]))

    def logit(self) -> Floats:
        """The coefficients of one class for everyone."""
        origin, k = self.linear.origin, len(self.columns)
        known = ~self.linear.basis.any(axis=(0, 2)) & (origin == origin[0]).all(axis=0)
        known[k:] = True
        basis = self._whitened(np.eye(len(known))[None, :, ~known])
        one = replace(self.linear, origin=origin[:1] * known, basis=basis)
        return one.climb(np.zeros((1, basis.shape[2])), lambda _: None).tables[0, 0]

    def starts(self, logit: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Classes of equal size, scattered about the logit, as rows of x."""
        linear, k = self.linear, len(self.columns)
        size = np.sqrt(np.diag(self.covariance))
        size[size == 0] = 1.0
        root = np.linalg.cholesky(self.covariance / size / size[:, None] + 1e-6 * np.eye(k))
        noise = rng.normal(size=(count, len(linear.origin), k)) @ np.linalg.inv(root) / size
        spreads = np.exp(rng.uniform(np.log(_LEAST_SPREAD), np.log(_MOST_SPREAD), count)) / np.sqrt(
            max(k, 1)
        )
        changes = np.tile(logit - linear.origin, (count, 1, 1))
        changes[:, :, :k] += noise * spreads[:, None, None]
        changes *= linear.basis.any(axis=2)
        return np.tensordot(changes @ self._metric, linear.basis, axes=2)

    def tables_at(self, x: Floats) -> Floats:
        return self.linear.origin + self.linear.basis @ x

    def reach(self, table: Floats) -> float:
        """The typical size of what is estimated in utility, in the class where that is largest."""
        own = ((table - self.linear.origin) * self.linear.basis.any(axis=2))[:, : len(self.columns)]
        return float(np.sqrt(np.einsum("ck,kl,cl->c", own, self.covariance, own).max()))

    def rates(self, table: Floats) -> Floats:
        """One over each class's scale, as the terms that set the unit of utility give it."""
        parameters, tastes = self.problem.parameters, self.tastes
        setters = [({k: 1.0}, v) for k, v in parameters.fixed.items()] + parameters.equations
        setters = [(r, v) for r, v in setters if v and not r.keys() & tastes.log_means.keys()]
        found = np.full(len(table), np.nan)
        for c, entries in enumerate(self.entries.tolist()):
            own = dict(zip(entries, table[c], strict=False))
            if (scale := tastes.scale_entries[c]) in parameters.fixed:
                found[c] = 1 / parameters.fixed[scale]
            elif known := [(row, level) for row, level in setters if row.keys() <= own.keys()]:
                row, level = known[0]
                found[c] = sum(weight * own[k] for k, weight in row.items()) / level
        given = found[~np.isnan(found)]
        return np.nan_to_num(found, nan=given[0] if len(given) else 1 / self.problem.utility_unit)

    def full(self, table: Floats) -> Floats:
        """A start for the model itself, with no nesting and modest spreads."""
        problem, tastes, k = self.problem, self.tastes, len(self.columns)
        parameters, rates = problem.parameters, self.rates(table)
        given = parameters.affine[0][self.entries]
        effects = np.sqrt(np.einsum("ck,kl,cl->c", given, self.covariance, given))
        scales = 1 / np.where(rates > 0, rates, _FAINT / np.where(effects > 0, effects, 1.0))
        spread = np.sqrt(np.abs(np.diag(problem.covariance)))
        full = np.zeros(len(parameters.kinds))
        for c in reversed(range(tastes.n_classes)):
            vector = np.zeros(tastes.class_entries.shape[1])
            vector[self.columns], vector[-tastes.n_shocks :] = table[c, :k] * scales[c], scales[c]
            typical = scales[c] / np.where(spread > 0, spread, 1.0)
            full[tastes.class_entries[c]] = tastes.within.start(vector, vector, typical)
        full[tastes.membership_entries] = table[1:, k:] - table[0, k:]
        full[list(parameters.starts)] = list(parameters.nonlinear_start.values())
        return allowed(problem, problem.centring.apply(full, -1.0))
