"""The EM algorithm for many starts at once, in a latent-class logit with linear utility.

Minus the Hessian is the *complete* information, which known classes would give, less the *missing*
information, which is lost because they are not known (Louis 1982). A step divides the gradient by
the complete information less some part of the missing. Counting none of it is the EM algorithm in
its gradient form, which is steady far from a maximum. Counting all of it is Newton's method. Each
start moves from the one to the other as its steps succeed.

This is a second implementation of the likelihood, kept because a few calls to NumPy serve all the
starts, which makes it many times as fast. A test holds the two equal.

A *table* has a row for each class: its coefficients of utility, and then those of membership.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import Block
from gevlogit.data._partitioned import Source
from gevlogit.estimation._likelihood._mixture import Panel, posterior_weights
from gevlogit.estimation._search._trust_region import Report
from gevlogit.specification._design import Design

#: Starts are evaluated so many at a time that an array of this many numbers holds their products.
_BATCH_CELLS = 100_000
#: They climb so many at a time that this many numbers hold a square matrix for each.
_MATRIX_CELLS = 2**21
#: A choice that is less likely than exp(−this) counts as that, which keeps every sum finite.
_WIDEST_GAP = 500.0
#: The first steps are purely EM's.
_EM_STEPS = 4
#: A start that has not ended after so many steps is on its way to infinity.
MOST_STEPS = 150
#: The first step's greatest length, in utility's typical change.
_FIRST_RADIUS = 2.0
#: The gain, for observations of weight 1, below which a start has ended.
_TOLERANCE = 1e-6


@dataclass
class _Derivatives:
    """The log-likelihood of several starts and its derivatives, each with the start first."""

    value: Floats
    gradient: Floats
    complete: Floats
    missing: Floats

    @property
    def arrays(self) -> list[Floats]:
        return [self.value, self.gradient, self.complete, self.missing]

    def __add__(self, other: _Derivatives) -> _Derivatives:
        return _Derivatives(*(a + b for a, b in zip(self.arrays, other.arrays, strict=True)))


def _outer(left: Floats, right: Floats) -> Floats:
    """Sum, over the last axis, the outer products along the axis before it."""
    return left @ right.swapaxes(-1, -2)


def _add_by_class(matrices: Floats, by_class: Floats) -> None:
    """Add matrices (start, class, k, k) along the diagonal of matrices over all the classes."""
    width = by_class.shape[2]
    for c in range(by_class.shape[1]):
        place = slice(c * width, (c + 1) * width)
        matrices[:, place, place] += by_class[:, c]


class _Differences:
    """A block as d, the other alternatives' columns less the chosen one's.

    The probability of a choice is then 1 / (1 + Σ exp(β′d)).
    """

    def __init__(self, design: Design, columns: Ints, block: Block) -> None:
        case, chosen = block.choices.case, block.choices.slot
        x = design.rescaled().expanded(columns)
        others = np.arange(x.shape[1] - 1)[:, None]
        others = others + (others >= chosen)
        #: As (column, other alternative, choice).
        self.d = np.ascontiguousarray(x[:, others, case] - x[:, chosen, case][:, None])
        self.offered = None if block.absent is None else 1.0 * ~block.absent[others, case]
        self.panel = Panel(block)
        self.weights, self.z = self.panel.weights, self.panel.membership

    def derivatives(self, tables: Floats) -> _Derivatives:
        """Return the derivatives in the entries of ``tables``, which is (start, class, entry)."""
        (k, _, n_choices), firsts = self.d.shape, self.panel.starts
        n_starts, n_classes, width = tables.shape
        weights, z, d = self.weights, self.z, self.d.reshape(k, -1)

        # The other alternatives' probabilities, as (start, class, other alternative, choice).
        odds = tables[:, :, :k].reshape(n_starts * n_classes, k) @ d
        odds = np.exp(np.clip(odds, -_WIDEST_GAP, _WIDEST_GAP, out=odds), out=odds)
        odds = odds.reshape(n_starts, n_classes, -1, n_choices)
        if self.offered is not None:
            odds *= self.offered
        totals = odds.sum(axis=2) + 1.0
        probabilities = np.divide(odds, totals[:, :, None], out=odds)

        # Each class's probability before and after the choices, as (start, class, chooser).
        indices = tables[:, :, k:] @ z
        log_likelihoods = -np.add.reduceat(np.log(totals), firsts, axis=2)
        log_numerator, posterior = posterior_weights(indices + log_likelihoods, axis=1)
        log_denominator, prior = posterior_weights(indices, axis=1)

        # Given a class, the score is −Σ E[d] in its utility and z in its membership, less a part
        # that all classes share. The gradient is the score's posterior mean, and the missing
        # information is its posterior covariance.
        mean_d = np.einsum("scjn,kjn->sckn", probabilities, self.d)
        scores = np.empty((n_starts, n_classes, width, len(firsts)))
        scores[:, :, :k], scores[:, :, k:] = -np.add.reduceat(mean_d, firsts, axis=3), z
        expected = scores * posterior[:, :, None]
        weighted = expected * weights
        gradient = weighted.sum(axis=3)
        gradient[:, :, k:] -= prior * weights @ z.T
        by_chooser = n_starts, n_classes * width, len(firsts)
        missing = -_outer(weighted.reshape(by_chooser), expected.reshape(by_chooser))
        _add_by_class(missing, _outer(weighted, scores))

        # The complete information is that of each class's logit, with the posterior as weights:
        # Σ (E[dd′] − E[d] E[d]′). To that is added the information of the logit of membership.
        choice_weights = (posterior * weights).take(self.panel.of_choice, axis=2)[:, :, None]
        probabilities *= choice_weights
        prior_z = prior[:, :, None] * z
        by_class = np.zeros((n_starts, n_classes, width, width))
        by_class[:, :, :k, :k] = _outer(probabilities.reshape(n_starts, n_classes, 1, -1) * d, d)
        by_class[:, :, :k, :k] -= _outer(mean_d * choice_weights, mean_d)
        by_class[:, :, k:, k:] = _outer(prior_z * weights, z)
        membership = (width * np.arange(n_classes)[:, None] + np.arange(k, width)).ravel()
        prior_z = prior_z.reshape(n_starts, len(membership), -1)
        complete = np.zeros(missing.shape)
        complete[:, membership[:, None], membership] = -_outer(prior_z * weights, prior_z)
        _add_by_class(complete, by_class)
        value = (log_numerator - log_denominator) @ weights
        return _Derivatives(value, gradient.reshape(n_starts, -1), complete, missing)


def _block_derivatives(
    design: Callable[[Block], Design], columns: Ints, tables: Floats, block: Block
) -> _Derivatives:
    """Return a block's derivatives, taking the starts in batches that fit the cache."""
    with np.errstate(all="ignore"):
        differences = _Differences(design(block), columns, block)
        size = max(_BATCH_CELLS // (tables.shape[1] * differences.d[0].size), 1)
        batches = [
            differences.derivatives(tables[first : first + size]).arrays
            for first in range(0, len(tables), size)
        ]
    return _Derivatives(*map(np.concatenate, zip(*batches, strict=True)))


def _block_class_sizes(membership: Floats, block: Block) -> Floats:
    """Sum each class's prior probability, from coefficients (start, class, variable)."""
    panel = Panel(block)
    z, weights = panel.membership, panel.weights
    return np.array([special.softmax(one @ z, axis=0) @ weights for one in membership])


@dataclass
class LinearClassLogit:
    """A latent-class logit whose table is ``origin + basis @ x``.

    ``basis`` is (class, entry, place in x), and a length of one in x changes utility by about one.
    The methods take a row of x for each start.
    """

    source: Source
    design: Callable[[Block], Design]
    #: The columns of the design that the coefficients of utility multiply.
    columns: Ints
    origin: Floats
    basis: Floats
    mean_weight: float

    def tables(self, x: Floats) -> Floats:
        """Return the tables, as (start, class, entry)."""
        return self.origin + np.einsum("ckx,sx->sck", self.basis, x)

    def class_sizes(self, x: Floats) -> Floats:
        """Return the weight that each class has by its prior probabilities, as (start, class)."""
        membership = self.tables(x)[:, :, len(self.columns) :]
        return self.source.total(partial(_block_class_sizes, membership))

    def derivatives(self, x: Floats) -> _Derivatives:
        """Return the log-likelihood and its derivatives in x."""
        total = self.source.total(
            partial(_block_derivatives, self.design, self.columns, self.tables(x))
        )
        basis = self.basis.reshape(self.origin.size, -1)
        complete, missing = (basis.T @ matrix @ basis for matrix in (total.complete, total.missing))
        return _Derivatives(total.value, total.gradient @ basis, complete, missing)

    def climb(self, x: Floats, maxiter: int, report: Report) -> tuple[Floats, Floats, Bools]:
        """Return where each start ends, the log-likelihood there, and whether it converged."""
        size = max(_MATRIX_CELLS // self.origin.size**2, 1)
        batches = [
            self._climb_together(x[first : first + size], min(maxiter, MOST_STEPS), report)
            for first in range(0, len(x), size)
        ]
        ends, values, converged = map(np.concatenate, zip(*batches, strict=True))
        return ends, values, converged

    def _climb_together(
        self, x: Floats, maxiter: int, report: Report
    ) -> tuple[Floats, Floats, Bools]:
        """Do as `climb`, for one batch. Each start has its own radius and its own caution."""
        x, current = x.copy(), self.derivatives(x)
        # A caution of 1 gives EM's step, and a caution of 0 gives Newton's.
        caution, radius = np.ones(len(x)), np.full(len(x), _FIRST_RADIUS)
        converged, live = np.zeros(len(x), dtype=bool), np.arange(len(x))
        for iteration in range(maxiter):
            # Drop the starts that have nothing left to gain.
            step, gain = self._steps(current, live, caution[live])
            converged[live] = gain < _TOLERANCE * self.mean_weight
            live, step = live[~converged[live]], step[~converged[live]]
            if not len(live):
                break

            # Take the steps that prove to gain.
            whole_length = np.linalg.norm(step, axis=1)
            length = np.minimum(whole_length, radius[live])
            trial_x = x[live] + step * (length / whole_length)[:, None]
            trial = self.derivatives(trial_x)
            gains = trial.value > current.value[live]
            x[live[gains]] = trial_x[gains]
            for old, new in zip(current.arrays, trial.arrays, strict=True):
                old[live[gains]] = new[gains]

            # Grow bolder after a success, and more cautious after a failure.
            bolder = caution[live] / (3.0 if iteration >= _EM_STEPS else 1.0)
            caution[live] = np.where(gains, bolder, np.clip(10 * caution[live], 0.01, 1.0))
            radius[live] = np.where(gains, np.maximum(radius[live], 2 * length), length / 3)
            report(float(current.value.max()))
        return x, current.value, converged

    def _steps(self, current: _Derivatives, live: Ints, caution: Floats) -> tuple[Floats, Floats]:
        """Return the step of each ``live`` start, and about what it has left to gain.

        Along directions in which the complete information is I and the missing one is diagonal, the
        step is the slope over 1 − the share that is missing, or over ``caution`` if that is more.
        """
        complete, identity = current.complete[live], np.eye(self.basis.shape[2])
        ridge = 1e-9 * self.mean_weight + 1e-13 * np.trace(complete, axis1=1, axis2=2)
        whitening = np.linalg.inv(np.linalg.cholesky(complete + ridge[:, None, None] * identity))
        missing, vectors = np.linalg.eigh(_outer(whitening @ current.missing[live], whitening))
        directions = whitening.swapaxes(1, 2) @ vectors
        slopes = np.einsum("sx,sxd->sd", current.gradient[live], directions)
        lengths = slopes / np.maximum(1 - missing, caution[:, None])
        gain = (slopes**2 / np.maximum(1 - missing, 1e-3)).sum(axis=1)
        return np.einsum("sxd,sd->sx", directions, lengths), gain
