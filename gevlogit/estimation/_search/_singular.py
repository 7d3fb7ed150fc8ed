"""A covariance of correlated coefficients that ends on its boundary, or next to it.

With many coefficients, the maximum often has a singular covariance. The last columns of its pivoted
Cholesky factor are then 0. Next to 0 the likelihood has the form a s² − b s⁴, and Newton's steps
would crawl there. So columns that are 0 to within the promised accuracy are held, as any estimate
on a bound is, and the other standard errors are given their values. Larger columns are never held,
since that would leave their part of the uncertainty out of the sds and the correlations.

Other directions of the factor may be *faint*, with a curvature within its own sampling error of 0.
They keep their variance. But the standard errors of the entries that hinge on them change by tens
of percent with the seed, so `_accuracy` may give those up. Those of the sds hardly change.

`as_declared` reports the solution on the factor that the user asked for.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from gevlogit._types import Bools, Floats, Ints
from gevlogit.estimation._likelihood import Sums
from gevlogit.estimation._search._diagnosis import Diagnosis, diagnose
from gevlogit.estimation._search._pivoting import Factor
from gevlogit.estimation._search._problem import Problem
from gevlogit.estimation._search._trust_region import Objective, Run

#: Columns are 0 if together they are within this many standard errors of it: the promised accuracy.
_ZERO = 0.1
#: A direction is faint if its curvature is within this many of its own standard errors of 0.
_FAINT = 1.0
#: An entry hinges on those if, given them, its standard error would be below this share of itself.
_HINGES = 0.9
#: Columns that are 0 move utility by less than this many scales.
_LARGEST_MOVE = 0.16
#: Columns are held only once moving them would gain no more than the nodes' error seems to offer.
_SETTLED = 0.04
#: Nor may the likelihood curve upwards in them by more than this many of that curvature's own
#: standard errors, which are about √(2/n) times the typical curvature for n choosers.
_UPWARD = 0.2
#: An entry that a limit holds already has a standard error below this, in units of utility.
_ROUNDING = 1e-10


@dataclass
class _LastColumns:
    """The columns of a factor from one on. The arrays are for when all the rest adapt to them."""

    #: The number of the first, and their places in x.
    first: int
    places: Ints
    #: Their gradient.
    slopes: Floats
    #: What must be taken from their Hessian to turn any upward curvature downward.
    upward: Floats


def _n_choosers(problem: Problem) -> float:
    """Count the choosers, with those whom frequency weights repeat."""
    return problem.counts.n_choosers * problem.mean_weight / problem.counts.mean_sample_weight


def _last_columns(
    factor: Factor, x: Floats, sums: Sums, settled_from: float = np.inf
) -> _LastColumns | None:
    """Find the most last columns that have settled within `_ZERO` standard errors of 0.

    Those from the column ``settled_from`` on are known to have settled.
    """
    problem, (gradient, hessian) = factor.problem, sums.derivatives
    # Work in units of utility, and for sample weights whose mean is 1.
    sizes, weight = factor.sizes, problem.counts.mean_sample_weight
    x, gradient = x / sizes, gradient * sizes / weight
    information = -hessian * np.outer(sizes, sizes) / weight
    frequency = problem.mean_weight / weight
    typical = abs(np.median(np.diag(information)[factor.places]))
    least = _UPWARD * typical * np.sqrt(2 / _n_choosers(problem))

    for first in range(len(factor.order)):
        last = factor.places_from(first)
        if np.abs(x[last]).max() > _LARGEST_MOVE or not least:
            continue
        # Schur's complement is the information once the rest adapt.
        rest = np.setdiff1d(np.arange(len(x)), last)
        between = information[np.ix_(rest, last)]
        try:
            follow = np.linalg.solve(information[np.ix_(rest, rest)], between)
        except np.linalg.LinAlgError:
            return None
        values, vectors = np.linalg.eigh(information[np.ix_(last, last)] - between.T @ follow)
        slopes = vectors.T @ (gradient[last] - follow.T @ gradient[rest])
        # A curvature of next to 0 does not last, so it is taken to be at least that of the noise.
        curvatures = np.maximum(np.abs(values), least)
        gain = slopes**2 @ (0.5 / curvatures)
        has_settled = values[0] > -least and gain < _SETTLED * frequency * np.sqrt(len(last))
        squared_errors = curvatures @ (vectors.T @ x[last]) ** 2
        if (has_settled or first >= settled_from) and squared_errors < _ZERO**2:
            vectors = vectors / sizes[last, None]
            upward = vectors * (np.abs(values) - values) @ vectors.T
            return _LastColumns(first, last, weight * vectors @ slopes, weight * upward)
    return None


def holding_zero_columns(problem: Problem, objective: Objective) -> Objective:
    """Return an objective that has a maximum in any columns that are 0, so that none moves."""
    if (factor := Factor.of(problem)) is None or not factor.is_large:
        return objective

    held_from = np.inf

    def held(x: Floats, order: int) -> Sums:
        """Evaluate the objective. Columns that were held before stay so, while they are 0."""
        nonlocal held_from
        sums = objective(x, order)
        if sums.hessian is None or not (zero := _last_columns(factor, x, sums, held_from)):
            return sums
        held_from = zero.first
        gradient, hessian = (array.copy() for array in sums.derivatives)
        gradient[zero.places] -= zero.slopes
        hessian[np.ix_(zero.places, zero.places)] -= zero.upward
        return Sums(sums.value, gradient, hessian)

    return held


@dataclass
class Declared:
    """The end of a search, on the parameters that the user declared."""

    problem: Problem
    x: Floats
    diagnosis: Diagnosis
    #: The derivative of this x in that of the search, less its regression on the held entries.
    jacobian: Floats
    #: The estimated parameters in those last columns of a Cholesky factor that are 0.
    is_held: Bools
    #: Those of its other entries whose standard errors hinge on a faint direction.
    hinges: Bools


def _given(jacobian: Floats, cov_factor: Floats, rows: Floats) -> Floats:
    """Take from the estimates ``jacobian @ x`` their regression on ``rows @ x``."""
    inverse = linalg.pinv(rows @ cov_factor, atol=_ROUNDING)
    return jacobian - jacobian @ cov_factor @ inverse @ rows


def _faint_rows(factor: Factor, hessian: Floats) -> Floats:
    """Find the faint directions of a factor, as rows that measure how far x has moved along each.

    Let W be the information in the coefficients' means. For n choosers, the curvature in a small
    column has a standard error of about W √(2/n), as that of a normal variance has.
    """
    problem, (row, column) = factor.problem, np.tril_indices(len(factor.order))
    place_of = {entry: place for place, entry in enumerate(problem.parameters.free.tolist())}
    means = [place_of.get(problem.tastes.columns[q], -1) for q in factor.order]
    if min(means) < 0 or np.linalg.eigvalsh(in_means := -hessian[np.ix_(means, means)])[0] <= 0:
        return hessian[:0]
    yardstick = in_means[np.ix_(row, row)] * (column == column[:, None])
    values, vectors = linalg.eigh(-hessian[np.ix_(factor.places, factor.places)], yardstick)
    faint = vectors[:, values < _FAINT * np.sqrt(2 / _n_choosers(problem))]
    rows = np.zeros((faint.shape[1], len(hessian)))
    rows[:, factor.places] = faint.T @ yardstick / np.sqrt(problem.counts.weight)
    return rows


def as_declared(problem: Problem, run: Run, diagnosis: Diagnosis) -> Declared:
    """Undo any pivoting, and hold the last columns of a factor if they are 0."""
    x, free, cov_factor = run.x, problem.parameters.free, diagnosis.cov_factor
    is_held, hinges = np.zeros((2, len(x)), dtype=bool)
    if (factor := Factor.of(problem)) is None:
        return Declared(problem, x, diagnosis, np.eye(len(x)), is_held, hinges)
    declared, size = factor.in_order(sorted(factor.order)), len(factor.order)
    zero = _last_columns(factor, x, run.sums) if run.converged else None
    rank = size if zero is None else zero.first
    x = x.copy()
    x[factor.places_from(rank)] = 0.0
    jacobian = unheld = factor.jacobian_for(declared, x, rank)

    # The rows of what is held are in units of utility.
    held_rows = np.diag(1 / factor.sizes)[factor.places_from(rank)]
    if rank < size:
        jacobian = _given(unheld, cov_factor, held_rows)
        jacobian[declared.places_from(rank)] = 0.0
    if factor.is_large and len(faint := _faint_rows(factor, run.sums.derivatives[1])):
        rows = np.vstack([held_rows, faint])
        errors, given = (
            np.linalg.norm(one @ cov_factor, axis=1)[declared.places]
            for one in (jacobian, _given(unheld, cov_factor, rows))
        )
        hinges[declared.places] = given < _HINGES * errors
    is_held[declared.places_from(rank)] = True

    # What the diagnosis says of single entries of a pivoted factor is said of the whole.
    on_bound = {limit.parameter for limit in diagnosis.binding}
    diverging, flat = diagnosis.diverging.copy(), diagnosis.flat.copy()
    if declared is not factor:
        on_bound -= set(free[factor.places])
        for mask in (diverging, flat):
            mask[factor.places] = mask[factor.places].any()
    in_zero_columns = set(free[declared.places_from(rank)])
    binding = [
        limit
        for limit in declared.problem.coordinates.limits
        if limit.parameter in in_zero_columns
        or (limit.parameter in on_bound and limit in diagnosis.binding)
    ]
    cov_factor = jacobian @ cov_factor
    diagnosis = replace(
        diagnosis, binding=binding, diverging=diverging, flat=flat, cov_factor=cov_factor
    )
    point = factor.point_for(declared, x)
    return Declared(declared.problem, point, diagnosis, jacobian, is_held, hinges & ~is_held)


def as_searched(problem: Problem, x: Floats) -> tuple[Problem, Floats, Floats, Floats]:
    """Take a maximum x that was reported back into an order in which a search would have left it.

    Returns that problem and its x, and a factor of the inverse of the information with a row for
    each place of that x. The last array is the same factor with a row for each declared estimate.
    """
    factor = Factor.of(problem)
    if factor is not None and factor.is_large and factor.is_poorly_ordered(x):
        factor, x = factor.pivoted(x)
        problem = factor.problem
    run = Run(x, holding_zero_columns(problem, problem.objective)(x, 2), 0, converged=True)
    diagnosis = diagnose(problem, run)
    declared = as_declared(problem, run, diagnosis)
    of_estimates = declared.problem.coordinates.jacobian(declared.x) @ declared.diagnosis.cov_factor
    return problem, x, diagnosis.cov_factor, of_estimates
