"""The variables x in which the search moves, chosen so that units and levels do not matter.

They differ from the estimated parameters in two ways. Constants are taken at middling values of the
variables, and not at 0. And where the overall scale δ is free, everything in the unit of utility is
divided by it, and δ's own coordinate is 1/δ. The multinomial logit is then concave, and the fit is
the very same problem as the one with δ = 1.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from gevlogit._errors import first_few
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._partitioned import Source
from gevlogit.data._schema import Schema
from gevlogit.estimation._likelihood import Likelihood, Sums
from gevlogit.estimation._search._trust_region import Objective
from gevlogit.specification._naming import constant_entries
from gevlogit.specification._normalisation import is_divisible
from gevlogit.specification._parameters import Limit, Parameters
from gevlogit.specification._tastes import Tastes


@dataclass
class Centring:
    """The centres of the variables that have a coefficient for each alternative.

    The likelihood reads a + b·z as (a + b·centre) + b·(z − centre).
    """

    #: The entries of the constants a, class after class and label by label.
    constants: Ints
    #: The entries of the slopes b, as (variable, constant).
    slopes: Ints
    centres: Floats
    #: For each constant, the place of the base's, which stays at zero: only differences matter.
    base: Ints | int = 0

    def of_first_class(self, n_labels: int) -> Centring:
        """Return the centring of the ordinary model that one latent class is."""
        first = slice(n_labels)
        base = np.ravel(self.base)[0]
        return Centring(self.constants[first], self.slopes[:, first], self.centres, base)

    def apply(self, full: Floats, sign: float = 1.0) -> Floats:
        """Move the constants to the centres, or back with a ``sign`` of −1.

        ``full`` is a full vector, or a matrix with such vectors as columns.
        """
        centred = full.copy()
        if len(self.constants):
            shifts = np.tensordot(self.centres, full[self.slopes], axes=1)
            centred[self.constants] += sign * (shifts - shifts[self.base])
        return centred


def choose_centring(
    schema: Schema, parameters: Parameters, tastes: Tastes, middles: Floats
) -> Centring:
    """Centre each variable at its middling value, if free constants can absorb that."""
    first_constants = np.array(constant_entries(schema), dtype=np.intp)
    slopes = np.arange(schema.n_generic, schema.n_coefficients).reshape(-1, len(schema.labels))
    uncentred = Centring(first_constants[:0], slopes, np.zeros(len(middles)))
    if not len(first_constants):
        return uncentred

    # Constants absorb nothing if one is fixed, tied to another kind of parameter, or lognormal.
    constants = tastes.class_entries[:, first_constants]
    estimated = np.delete(constants, schema.base, axis=1)
    is_fixed = any(k in parameters.fixed for k in estimated.ravel())
    is_tied = any(
        0 < np.isin(list(row), constants).sum() < len(row) for row, _ in parameters.equations
    )
    if is_fixed or is_tied or any(k in tastes.log_means for k in first_constants):
        return uncentred

    # Nor can they absorb a random slope, or slopes that differ between classes which share them.
    class_slopes = tastes.class_entries[:, slopes]
    centres = np.where(np.arange(len(middles)) == schema.constant, 0.0, middles)
    centres[np.isin(slopes, tastes.within.columns).any(axis=1)] = 0.0
    if (estimated[1:] == estimated[0]).any():
        centres[(class_slopes != slopes).any(axis=(0, 2))] = 0.0
    n_classes, n_labels = constants.shape
    bases = schema.base + n_labels * np.arange(n_classes).repeat(n_labels)
    return Centring(constants.ravel(), np.hstack(list(class_slopes)), centres, bases)


def nonzero_rows(matrix: Floats) -> Bools:
    """Mark the rows that are not all zero. In a basis, those are the entries that it moves."""
    return np.logical_or.reduce(matrix != 0, axis=1)


class Coordinates:
    """The map between x and the full vector. x has a place for each estimated parameter.

    Attributes
    ----------
    origin, basis
        The likelihood reads ``origin + basis @ x``: a full vector, centred, and perhaps divided.
    divided, rate
        Whether utility is divided by δ, and if so the place of 1/δ in x.
    wanted
        The entries of the full vector that x moves, in which derivatives are needed.
    linear
        The places of x in which utility is linear, but for any that a scale or a spread follows.
    limits, rows, levels
        The limits that x can affect, and the same as ``rows @ x ≥ levels``.
    """

    def __init__(self, parameters: Parameters, centring: Centring) -> None:
        self.parameters, self.centring = parameters, centring
        self._has_unit = parameters.has_unit
        free, overall = parameters.free, parameters.overall
        # Dividing moves a logarithm by ln δ, which no linear limit on it could follow.
        has_bounded_log = any(k in parameters.bounds for k in parameters.log_means)
        self.divided = (
            overall not in parameters.fixed and not has_bounded_log and is_divisible(parameters)
        )
        if self.divided:
            self.rate = int(np.flatnonzero(free == overall)[0])

        affine = self._centred_map()
        self.basis, self.origin = affine[:, :-1], affine[:, -1]
        self._uncentred = centring.apply(affine, -1.0)
        self.wanted = nonzero_rows(self.basis)

        is_linear = parameters.is_linear
        moves_others = nonzero_rows(self.basis[~is_linear].T)
        if self.divided:
            moves_others[self.rate] = False
        self.linear = nonzero_rows(self.basis[is_linear].T) & ~moves_others

        inequalities = [(limit, self._inequality(limit)) for limit in parameters.limits()]
        self.limits = [limit for limit, row in inequalities if row is not None]
        rows = np.array([row for _, row in inequalities if row is not None])
        rows = rows.reshape(len(self.limits), len(free) + 1)
        self.rows, self.levels = rows[:, :-1], -rows[:, -1]

    def _centred_map(self) -> Floats:
        """Return the matrix that takes (x, 1) to the vector that the likelihood reads."""
        parameters, constants = self.parameters, self.centring.constants
        free, (origin, basis) = parameters.free, parameters.affine
        affine = np.column_stack([basis, origin])
        if self.divided:
            # Divided by δ, a level is a multiple of 1/δ, and a multiple of δ is a level.
            rows, rate = np.flatnonzero(self._has_unit), self.rate
            affine[rows, rate], affine[rows, -1] = affine[rows, -1], affine[rows, rate]
        affine = self.centring.apply(affine)
        # A free constant's coordinate is the centred constant itself, so it absorbs the slopes.
        # An implied constant gives up as much as the free ones that it follows have absorbed.
        for k in parameters.implied.keys() & set(constants.tolist()):
            for j, weight in parameters.implied[k][0].items():
                affine[k] -= weight * (affine[j] - np.append(free == j, 0))
        for place in np.flatnonzero(np.isin(free, constants)):
            affine[free[place]] = np.arange(len(free) + 1) == place
        return affine

    def _inequality(self, limit: Limit) -> Floats | None:
        """Write a limit as ``row @ (x, 1) ≥ 0``. Return None if it holds whatever x is."""
        row = np.sum([weight * self._uncentred[k] for k, weight in limit.row.items()], axis=0)
        is_divided = self.divided and self._has_unit[limit.parameter]
        row[self.rate if is_divided else -1] -= limit.level
        if row[:-1].any():
            return row
        if row[-1] < -1e-12:
            what = "constraint on" if limit.parameter in self.parameters.tied else "fixed value of"
            raise ValueError(
                f"The {what} {first_few(self.parameters.labels(limit.row))} breaks "
                f"{'rum=True' if limit.kind == 'rum' else 'its bounds'}. Relax one or the other."
            )
        return None

    def likelihood_vector(self, x: Floats) -> Floats:
        """Return the full vector as the likelihood reads it: centred, and perhaps divided by δ."""
        return self.origin + self.basis @ x

    def to_full(self, x: Floats) -> Floats:
        """Return the full vector, in its natural units."""
        full = self._uncentred @ np.append(x, 1.0)
        if self.divided:
            full[self._has_unit] /= x[self.rate]
            full[self.parameters.log_means] -= np.log(abs(x[self.rate]))
        return self.parameters.full(full[self.parameters.free])

    def from_full(self, full: Floats) -> Floats:
        """Return the x of a full vector in its natural units."""
        free, scale = self.parameters.free, full[self.parameters.overall]
        if not self.divided:
            return self.centring.apply(full)[free]
        x = self.centring.apply(np.where(self._has_unit, full / scale, full))[free]
        x[np.isin(free, self.parameters.log_means)] -= np.log(abs(scale))
        x[self.rate] = 1.0 / scale
        return x

    def jacobian(self, x: Floats) -> Floats:
        """Return the derivative of the estimated parameters in x, as (parameter, place)."""
        free = self.parameters.free
        jacobian = self._uncentred[free, :-1]
        if self.divided:
            # With r = 1/δ, a parameter θ is u/r, so dθ = (du − θ dr)/r. A logarithm is u − ln r.
            has_unit, rate = self._has_unit[free], self.rate
            jacobian[has_unit, rate] -= self.to_full(x)[free][has_unit]
            jacobian[has_unit] /= x[rate]
            jacobian[np.isin(free, self.parameters.log_means), rate] -= 1.0 / x[rate]
        return jacobian


def evaluate(
    likelihood: Likelihood, source: Source, vector: Floats, basis: Floats, order: int
) -> Sums:
    """Sum the log-likelihood at a vector, with ``order`` derivatives along ``basis``'s columns."""
    point = likelihood.at(vector, nonzero_rows(basis) & (order > 0))
    sums = source.total(partial(point.sums, order))
    basis = basis[point.rows]
    with np.errstate(all="ignore"):
        if sums.gradient is not None:
            sums.gradient = sums.gradient @ basis
        if sums.hessian is not None:
            hessian = basis.T @ sums.hessian @ basis
            sums.hessian = (hessian + hessian.T) / 2
    return sums


def objective_of(
    likelihood: Likelihood, source: Source, coordinates: Coordinates, moving: Bools | None = None
) -> Objective:
    """Return the log-likelihood in x, which is −∞ wherever it or a derivative is not finite.

    If only some places of x are ``moving``, the derivatives in the others are left at 0.
    """
    scales = coordinates.parameters.are("scale")
    basis = coordinates.basis if moving is None else coordinates.basis * moving

    def objective(x: Floats, order: int) -> Sums:
        vector = coordinates.likelihood_vector(x)
        if not (vector[scales] > 0).all():
            return Sums(-np.inf)
        sums = evaluate(likelihood, source, vector, basis, order)
        parts = [part for part in (sums.value, sums.gradient, sums.hessian) if part is not None]
        return sums if all(np.isfinite(part).all() for part in parts) else Sums(-np.inf)

    return objective
