"""The coordinates that the optimiser works in, chosen so that units and levels do not matter.

Constants are taken at middling values of the variables. Where the overall scale δ is free,
everything that has a unit is divided by it, and δ's own coordinate is 1/δ: the multinomial logit is
then concave, and the fit is the very same problem as the one with δ = 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gevlogit._errors import first_few
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._schema import Schema
from gevlogit.data._source import Source
from gevlogit.estimation._likelihood import Likelihood, Sums
from gevlogit.specification._names import constant_entries
from gevlogit.specification._parameters import Limit, Parameters
from gevlogit.specification._tastes import Tastes
from gevlogit.specification._unit import is_divisible


@dataclass
class Centring:
    """In the likelihood, each constant also carries ``centres`` @ its label's ``slopes``."""

    constants: Ints
    slopes: Ints
    centres: Floats
    #: For each constant, the place of the base's, which stays at zero: only differences matter.
    base: Ints | int = 0

    def of_first_class(self, n_labels: int) -> Centring:
        """Latent classes have their constants and slopes one class after another."""
        first = slice(n_labels)
        return Centring(
            self.constants[first], self.slopes[:, first], self.centres, np.ravel(self.base)[0]
        )

    def apply(self, full: Floats, sign: float = 1.0) -> Floats:
        moved = full.copy()
        if len(self.constants):
            carried = np.tensordot(self.centres, full[self.slopes], axes=1)
            moved[self.constants] += sign * (carried - carried[self.base])
        return moved


def moved(basis: Floats) -> Bools:
    """The rows that some column changes."""
    return np.count_nonzero(basis, axis=1) > 0


class Coordinates:
    """The likelihood reads ``origin + basis @ x``. The limits are ``rows @ x ≥ levels``."""

    def __init__(self, parameters: Parameters, centring: Centring) -> None:
        self.parameters, self.centring = parameters, centring
        free, overall = parameters.free, parameters.overall
        # Dividing moves a logarithm by ln δ, which no linear limit on it could follow.
        bounded = {*parameters.bounds} & {*parameters.log_means}
        self.divided = overall not in parameters.fixed and not bounded and is_divisible(parameters)
        self._has_unit = parameters.has_unit
        both = np.column_stack(parameters.affine[::-1])
        if self.divided:
            self.rate = int(np.flatnonzero(free == overall)[0])
            # Divided by δ, a level is a multiple of 1/δ, and a multiple of δ is a level.
            scaled = np.flatnonzero(self._has_unit)
            both[scaled, self.rate], both[scaled, -1] = both[scaled, -1], both[scaled, self.rate]
        both = centring.apply(both)
        for k in parameters.implied.keys() & {*centring.constants.tolist()}:
            # What the free constants absorb, those that follow them must give up.
            for j, weight in parameters.implied[k][0].items():
                both[k] -= weight * (both[j] - np.append(free == j, 0))
        for position in np.flatnonzero(np.isin(free, centring.constants)):
            both[free[position]] = np.arange(both.shape[1]) == position
        self.basis, self.origin = both[:, :-1], both[:, -1]
        self._uncentred = centring.apply(both, -1.0)
        self.wanted = moved(self.basis)
        coefficients = parameters.are("coefficient", "membership")
        #: The coordinates in which utility is linear, but for any that a scale or spread follows.
        self.linear = moved(self.basis[coefficients].T)
        followed = moved(self.basis[~coefficients].T)
        self.linear &= ~followed | (self.divided & (free == overall))
        self.limits: list[Limit] = []
        rows = [row for limit in parameters.limits() if (row := self._row(limit)) is not None]
        stacked = np.array(rows).reshape(len(rows), len(free) + 1)
        self.rows, self.levels = stacked[:, :-1], -stacked[:, -1]

    def _row(self, limit: Limit) -> Floats | None:
        row = sum(weight * self._uncentred[k] for k, weight in limit.row.items())
        assert isinstance(row, np.ndarray)
        row[self.rate if self.divided and self._has_unit[limit.parameter] else -1] -= limit.level
        if row[:-1].any():
            self.limits.append(limit)
            return row
        if row[-1] < -1e-12:
            what = "constraint on" if limit.parameter in self.parameters.tied else "fixed value of"
            raise ValueError(
                f"The {what} {first_few(self.parameters.labels(limit.row))} breaks "
                f"{'rum=True' if limit.kind == 'rum' else 'its bounds'}. Relax one or the other."
            )
        return None

    def inner(self, x: Floats) -> Floats:
        """The vector that the likelihood reads."""
        return self.origin + self.basis @ x

    def to_full(self, x: Floats) -> Floats:
        full = self._uncentred @ np.append(x, 1.0)
        if self.divided:
            full[self._has_unit] /= x[self.rate]
            full[self.parameters.log_means] -= np.log(abs(x[self.rate]))
        return self.parameters.full(full[self.parameters.free])

    def from_full(self, full: Floats) -> Floats:
        scale = full[self.parameters.overall]
        inner = np.where(self._has_unit, full / scale, full) if self.divided else full
        x = self.centring.apply(inner)[self.parameters.free]
        if self.divided:
            x[np.isin(self.parameters.free, self.parameters.log_means)] -= np.log(abs(scale))
            x[self.rate] = 1.0 / scale
        return x

    def jacobian(self, x: Floats) -> Floats:
        """The derivative of the estimated parameters, in natural units, in x."""
        free = self.parameters.free
        jacobian = self._uncentred[free, :-1]
        if self.divided:
            scaled = self._has_unit[free]
            jacobian[scaled, self.rate] -= self.to_full(x)[free][scaled]
            jacobian[scaled] /= x[self.rate]
            jacobian[np.isin(free, self.parameters.log_means), self.rate] -= 1.0 / x[self.rate]
        return jacobian


Objective = Callable[[Floats, int], Sums]


def evaluate(
    likelihood: Likelihood, source: Source, inner: Floats, basis: Floats, order: int
) -> Sums:
    """The log-likelihood at ``inner``, with derivatives along the columns of ``basis``."""
    point = likelihood.at(inner, moved(basis) & (order > 0))
    sums = source.total(partial(point.sums, order))
    basis = basis[point.rows]
    with np.errstate(all="ignore"):
        if sums.gradient is not None:
            sums.gradient = sums.gradient @ basis
        if sums.hessian is not None:
            hessian = basis.T @ sums.hessian @ basis
            sums.hessian = (hessian + hessian.T) / 2
    return sums


def objective_of(likelihood: Likelihood, source: Source, coordinates: Coordinates) -> Objective:
    """The log-likelihood in x: −∞ wherever it or a derivative is not a finite number."""
    scales = coordinates.parameters.are("scale")

    def objective(x: Floats, order: int) -> Sums:
        inner = coordinates.inner(x)
        if not (inner[scales] > 0).all():
            return Sums(-np.inf)
        sums = evaluate(likelihood, source, inner, coordinates.basis, order)
        parts = (sums.value, sums.gradient, sums.hessian)
        return sums if all(np.isfinite(p).all() for p in parts if p is not None) else Sums(-np.inf)

    return objective


def choose_centring(
    schema: Schema, parameters: Parameters, tastes: Tastes, means: Floats
) -> Centring:
    """Variables are centred only where free constants can absorb it."""
    own = np.array(constant_entries(schema), dtype=np.intp)
    slopes = np.arange(schema.n_generic, schema.n_coefficients).reshape(-1, len(schema.labels))
    centring = Centring(own[:0], slopes, np.zeros(len(means)))
    if not len(own):
        return centring
    constants, by_class = tastes.class_entries[:, own], tastes.class_entries[:, slopes]
    if any(k in parameters.fixed for k in np.delete(constants, schema.base, axis=1).ravel()):
        return centring
    if any(0 < np.isin(list(row), constants).sum() < len(row) for row, _ in parameters.equations):
        return centring
    if set(own.tolist()) & set(tastes.log_means):
        return centring
    centres = np.where(np.arange(len(means)) == schema.constant, 0.0, means)
    centres[np.isin(slopes, tastes.within.columns).any(axis=1)] = 0.0
    # A constant that latent classes share cannot absorb slopes that differ between them.
    if (np.delete(constants, schema.base, axis=1) == np.delete(own, schema.base))[1:].any():
        centres[(by_class != slopes).any(axis=(0, 2))] = 0.0
    bases = schema.base + len(own) * np.arange(len(constants)).repeat(len(own))
    return Centring(constants.ravel(), np.hstack(list(by_class)), centres, bases)
