"""Many starts at once for a latent-class logit with linear utility and no nests.

Each step divides the gradient by the information that known classes would give, less the part of
it that is lost because they are not known. Counting none of that loss is the EM algorithm, which is
steady far from a maximum. Counting all of it is Newton's method. Each start moves from the one to
the other as its steps succeed.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import partial, reduce

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import Block
from gevlogit.data._source import Source
from gevlogit.estimation._latent import log_total, membership_variables
from gevlogit.estimation._panels import Panel
from gevlogit.specification._design import Design

_BATCH_CELLS = 100_000
_MATRIX_CELLS = 2**21
#: A choice that is less likely than exp(−this) counts as that, which keeps every sum finite.
_WIDEST_GAP = 500.0
_EM_STEPS, _MOST_STEPS = 4, 150
#: The first step's greatest length, in utility's typical change.
_FIRST_RADIUS = 2.0
#: The gain, in observations, below which a start has ended.
_ENDED = 1e-6


@dataclass
class _Moments:
    """By start, over the coefficients of utility and then of membership, class by class."""

    value: Floats
    gradient: Floats
    #: The information were the classes known, and the part of it that is lost.
    complete: Floats
    missing: Floats
    #: The weight that each class has by its prior probabilities.
    sizes: Floats

    def __add__(self, other: _Moments) -> _Moments:
        return _Moments(*(a + b for a, b in zip(_parts(self), _parts(other), strict=True)))


def _parts(moments: _Moments) -> list[Floats]:
    return list(vars(moments).values())


class _Differences:
    """A block as the other alternatives' columns less the chosen one's: (column, other, choice)."""

    def __init__(self, design: Design, columns: Ints, block: Block) -> None:
        case, slot = block.choices.case, block.choices.slot
        x = design.plain(design).expanded(columns)
        others = np.arange(x.shape[1] - 1)[:, None]
        others = others + (others >= slot)
        self.d = np.ascontiguousarray(x[:, others, case] - x[:, slot, case][:, None])
        self.offered = None if block.absent is None else 1.0 * ~block.absent[others, case]
        self.panel = Panel(block)
        self.weights = block.weights[self.panel.starts]
        self.z = membership_variables(block, case[self.panel.starts])

    def moments(self, tables: Floats) -> _Moments:
        """``tables`` is (start, class, coefficient)."""
        (k, _, n), starts, weights, z = self.d.shape, self.panel.starts, self.weights, self.z
        n_starts, n_classes, width = tables.shape
        rows = self.d.reshape(k, -1)
        odds = tables[:, :, :k].reshape(n_starts * n_classes, k) @ rows
        odds = np.exp(np.clip(odds, -_WIDEST_GAP, _WIDEST_GAP, out=odds), out=odds)
        odds = odds.reshape(n_starts, n_classes, -1, n)
        if self.offered is not None:
            odds *= self.offered
        totals = odds.sum(axis=2) + 1.0
        shares = np.divide(odds, totals[:, :, None], out=odds)
        log_prior = tables[:, :, k:] @ z
        log_prior -= log_total(log_prior, 1)
        joint = log_prior - np.add.reduceat(np.log(totals), starts, axis=2)
        log_p = log_total(joint, 1)
        prior, posterior = np.exp(log_prior), np.exp(joint - log_p)

        means = np.einsum("scjn,kjn->sckn", shares, self.d)
        scores = np.empty((n_starts, n_classes, width, len(starts)))
        scores[:, :, :k], scores[:, :, k:] = -np.add.reduceat(means, starts, axis=3), z
        expected = scores * posterior[:, :, None]
        weighted = expected * weights
        gradient = weighted.sum(axis=3)
        gradient[:, :, k:] -= prior * weights @ z.T
        missing = -_outer(*(x.reshape(n_starts, -1, len(starts)) for x in (weighted, expected)))
        _add_by_class(missing, _outer(weighted, scores))

        by_choice = (posterior * weights).take(self.panel.of_entry, axis=2)[:, :, None]
        own = np.zeros((n_starts, n_classes, width, width))
        shares *= by_choice
        own[:, :, :k, :k] = _outer(shares.reshape(n_starts, n_classes, 1, -1) * rows, rows)
        own[:, :, :k, :k] -= _outer(means * by_choice, means)
        by_prior = prior[:, :, None] * z
        own[:, :, k:, k:] = _outer(by_prior * weights, z)
        complete = np.zeros(missing.shape)
        gammas = (width * np.arange(n_classes)[:, None] + np.arange(k, width)).ravel()
        by_prior = by_prior.reshape(n_starts, len(gammas), -1)
        complete[:, gammas[:, None], gammas] = -_outer(by_prior * weights, by_prior)
        _add_by_class(complete, own)
        value = log_p[:, 0] @ weights
        return _Moments(value, gradient.reshape(n_starts, -1), complete, missing, prior @ weights)


def _outer(left: Floats, right: Floats) -> Floats:
    return left @ right.swapaxes(-1, -2)


def _add_by_class(matrices: Floats, own: Floats) -> None:
    width = own.shape[2]
    for c in range(own.shape[1]):
        place = slice(c * width, (c + 1) * width)
        matrices[:, place, place] += own[:, c]


def _block_moments(
    design: Callable[[Block], Design], columns: Ints, tables: Floats, block: Block
) -> _Moments:
    with np.errstate(all="ignore"):
        differences = _Differences(design(block), columns, block)
        size = max(_BATCH_CELLS // (tables.shape[1] * differences.d[0].size), 1)
        lots = [differences.moments(tables[s : s + size]) for s in range(0, len(tables), size)]
    return _Moments(*map(np.concatenate, zip(*map(_parts, lots), strict=True)))


@dataclass
class Ends:
    """Where some starts ended. ``tables`` is (start, class, coefficient)."""

    tables: Floats
    values: Floats
    sizes: Floats
    converged: Bools

    def __add__(self, other: Ends) -> Ends:
        return Ends(*map(np.concatenate, zip(astuple(self), astuple(other), strict=True)))


@dataclass
class LinearClasses:
    """A table of the classes' coefficients is ``origin + basis @ x``.

    ``basis`` is (class, coefficient, x), and a length of one in x changes utility by about one.
    """

    source: Source
    design: Callable[[Block], Design]
    #: The entries of the coefficients of utility.
    columns: Ints
    origin: Floats
    basis: Floats
    #: The weight of one observation.
    unit: float

    def _moments(self, x: Floats) -> _Moments:
        tables = self.origin + np.einsum("ckx,sx->sck", self.basis, x)
        found = self.source.total(partial(_block_moments, self.design, self.columns, tables))
        basis = self.basis.reshape(self.origin.size, -1)
        found.gradient = found.gradient @ basis
        found.complete, found.missing = (
            basis.T @ m @ basis for m in (found.complete, found.missing)
        )
        return found

    def climb(self, x: Floats, report: Callable[[float], None], maxiter: int = _MOST_STEPS) -> Ends:
        """Where the search ends from each row of ``x``.

        Each start holds several square matrices of the parameters, so only so many go at once.
        """
        size = max(_MATRIX_CELLS // self.origin.size**2, 1)
        lots = (self._climb(x[s : s + size], report, maxiter) for s in range(0, len(x), size))
        return reduce(operator.add, lots)

    def _climb(self, x: Floats, report: Callable[[float], None], maxiter: int) -> Ends:
        x, here = x.copy(), self._moments(x)
        caution, radius = np.ones(len(x)), np.full(len(x), _FIRST_RADIUS)
        converged, live = np.zeros(len(x), dtype=bool), np.arange(len(x))
        for number in range(min(maxiter, _MOST_STEPS)):
            step, gain = self._step(here, live, caution[live])
            converged[live] = gain < _ENDED * self.unit
            going = ~converged[live]
            live, step = live[going], step[going]
            if not len(live):
                break
            length = np.linalg.norm(step, axis=1)
            taken = np.minimum(length, radius[live])
            trial = x[live] + step * (taken / length)[:, None]
            there = self._moments(trial)
            better = there.value > here.value[live]
            x[live[better]] = trial[better]
            for own, new in zip(_parts(here), _parts(there), strict=True):
                own[live[better]] = new[better]
            eased = caution[live] / (3.0 if number >= _EM_STEPS else 1.0)
            caution[live] = np.where(better, eased, np.clip(10 * caution[live], 0.01, 1.0))
            radius[live] = np.where(better, np.maximum(radius[live], 2 * taken), taken / 3)
            report(float(here.value.max()))
        tables = self.origin + np.einsum("ckx,sx->sck", self.basis, x)
        return Ends(tables, here.value, here.sizes, converged)

    def _step(self, here: _Moments, live: Ints, caution: Floats) -> tuple[Floats, Floats]:
        """Each step, and about what is left to gain.

        At least ``caution`` of the complete information counts, in every direction.
        """
        complete, eye = here.complete[live], np.eye(self.basis.shape[2])
        ridge = 1e-9 * self.unit + 1e-13 * np.trace(complete, axis1=1, axis2=2)
        frame = np.linalg.inv(np.linalg.cholesky(complete + ridge[:, None, None] * eye))
        lost, ways = np.linalg.eigh(_outer(frame @ here.missing[live], frame))
        ways = frame.swapaxes(1, 2) @ ways
        slopes = np.einsum("sx,sxw->sw", here.gradient[live], ways)
        step = np.einsum("sxw,sw->sx", ways, slopes / np.maximum(1 - lost, caution[:, None]))
        return step, (slopes**2 / np.maximum(1 - lost, 1e-3)).sum(axis=1)
