"""The simulated likelihood of a logit without nests, several times faster than by the engine.

With v the utility of a rival less that of the chosen row, as (rival, draw) for one chooser,

    e = exp(v),    t = 1 + Σ e over a choice's rivals,    L = Π 1/t over the choices,

and the score given a draw is −Σ (e/t) ∇v. Since ∇v is a column times a factor of the draw, one
product of e/t with the weighted factors sums it over the draws. The Hessian given a draw is
−Σ P_j P_l (∇v_j − ∇v_l)(∇v_j − ∇v_l)' over a choice's pairs of alternatives, which is summed in the
same way. Nothing is indexed by case and draw, and the chosen row costs nothing.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Bools, Floats, Ints
from gevlogit.estimation._factors import Factors
from gevlogit.estimation._panels import Stack, Stacks
from gevlogit.specification._products import inner
from gevlogit.specification._random_tastes import RandomTastes

#: Numbers in the working arrays of a tile: some choosers under some draws.
TILE_CELLS = 250_000
#: With more draws at once OpenBLAS packs the products and wakes its threads, which is slower.
_MOST_DRAWS = 2048
#: The utility of a rival that is mere padding. Its exponential vanishes beside 1.
_PADDING = -50.0
#: A likelihood below this may have lost draws that matter to underflow.
_LEAST = 1e-250

#: Some choosers' draws, as (dimension, chooser, draw), beneath a row of ones.
Draws = Callable[[Ints, slice], Floats]


@dataclass
class _Tile:
    """Some of a stack's observations. The arrays run over (observation, rival, choice, ...)."""

    differences: Floats
    #: v is these times the leading factors.
    loads: Floats
    #: Where v is to be overwritten as padding, if the loads could not say so.
    padding: Bools | None
    weights: Floats

    def part(self, some: slice, length: int) -> _Tile:
        """Some observations, up to so many choices."""
        cut = (some, slice(None), slice(length))
        padding = None if self.padding is None else self.padding[cut]
        return _Tile(self.differences[cut], self.loads[cut], padding, self.weights[some])

    def utilities(self, factors: Floats, out: Floats) -> Floats:
        """v, as (rival, choice, observation, draw)."""
        n, _, _, size = self.loads.shape
        loads = self.loads.reshape(n, -1, size)
        np.matmul(loads, _by_observation(factors[:size]), out=_by_observation(out))
        if self.padding is not None:
            out[self.padding.transpose(1, 2, 0)] = _PADDING
        return out


@dataclass
class _Moments:
    """Means over some draws, under each observation's posterior weights."""

    #: The logarithm of the sum of the likelihood over the draws.
    log_total: Floats
    #: (observation, rival, choice, factor): of a rival's probability times a factor.
    first: Floats | None = None
    #: (observation, pair of alternatives, choice, factor): of both probabilities times a factor and
    #: the first factor.
    second: Floats | None = None
    #: Of the Hessian plus the squared score given a draw, summed under the sample's weights, but
    #: for the part that follows from ``second``.
    square: Floats | None = None

    def joined(self, other: _Moments) -> _Moments:
        """With those of the same single observation under further draws."""
        total = np.logaddexp(self.log_total, other.log_total)
        own, its = np.exp(self.log_total - total), np.exp(other.log_total - total)
        pairs = (self.first, other.first), (self.second, other.second), (self.square, other.square)
        return _Moments(total, *(None if a is None else own * a + its * b for a, b in pairs))

    def place(self, some: slice, part: _Moments) -> None:
        """Take in those of some of the observations."""
        self.log_total[some] = part.log_total
        for whole, own in ((self.first, part.first), (self.second, part.second)):
            if whole is not None and own is not None:
                whole[some, :, : own.shape[2]] = own
        if self.square is not None and part.square is not None:
            self.square += part.square


def _direct(e: Floats) -> tuple[Floats | float, Floats, Floats, Floats] | None:
    """From v, which becomes e, with one logarithm an observation.

    It gives the chosen row's e, the totals t, the posterior weights and the log of ΣL; or None if
    the numbers left the range of floating point.
    """
    np.exp(e, out=e)
    totals = np.add(e[0], 1.0, out=_scratch.empty(*e.shape[1:]))
    for rival in e[1:]:
        totals += rival
    shares = totals.prod(axis=0)
    if not (shares.max() < np.inf or totals.max() < np.inf):
        return None
    np.reciprocal(shares, out=shares)
    total = shares.sum(axis=1)
    if not total.min() > _LEAST:
        return None
    shares *= 1 / total[:, None]
    return 1.0, totals, shares, np.log(total)


def _in_logs(e: Floats) -> tuple[Floats | float, Floats, Floats, Floats]:
    """The same for any utilities and any length of panel, at about twice the cost."""
    top = e.max(axis=0, initial=0.0)
    e -= top
    np.exp(e, out=e)
    chosen = np.exp(-top)
    totals = e.sum(axis=0) + chosen
    log_p = -(top + np.log(totals)).sum(axis=0)
    best = log_p.max(axis=1)
    shares = np.exp(log_p - best[:, None])
    total = shares.sum(axis=1)
    return chosen, totals, shares / total[:, None], best + np.log(total)


def _by_observation(array: Floats) -> Floats:
    """(..., observation, draw) as a matrix for each observation."""
    return array.reshape(-1, *array.shape[-2:]).transpose(1, 0, 2)


def _triangle(size: int) -> int:
    return size * (size + 1) // 2


def _pair_products(left: Floats, right: Floats | list[Floats]) -> Floats:
    """Each of ``right`` times its own of ``left`` and all the later ones."""
    found, used = _scratch.empty(_triangle(len(left)), *left.shape[1:]), 0
    for j in range(len(left)):
        np.multiply(left[j:], right[j], out=found[used : used + len(left) - j])
        used += len(left) - j
    return found


def _gaps(x: Floats) -> Floats:
    """From (observation, rival, choice, column), the differences within each pair of alternatives.

    They are (observation, pair × choice, column), in the order of `_pair_products`.
    """
    gaps = np.concatenate([x, *(x[:, j:] - x[:, j - 1, None] for j in range(1, x.shape[1]))], 1)
    return gaps.reshape(len(x), -1, x.shape[3])


def _cuts(total: int, most: int) -> list[slice]:
    """Equal runs of at most so many."""
    step = -(-total // -(-total // most))
    return [slice(start, min(start + step, total)) for start in range(0, total, step)]


class MixedLogitKernel:
    """At one full vector, with derivatives in ``rows``. Entry ``overall`` is the logit's scale."""

    def __init__(
        self, tastes: RandomTastes, draws: Draws, full: Floats, overall: int, rows: Ints
    ) -> None:
        self.tastes, self.draws, self.full, self.overall = tastes, draws, full, overall
        self.rows, self.factors = rows, Factors(tastes, full, overall, rows)

    def terms(
        self, stacks: Stacks, order: int, weights: Floats
    ) -> tuple[Floats, Floats, Floats | None]:
        """Each observation's log-likelihood and score, and the Hessian of their weighted sum."""
        size, adder = len(self.rows), self.factors.adder
        log_p, scores = np.empty(len(weights)), np.zeros((size, len(weights)))
        hessian = np.zeros((size, size))
        for stack in stacks.stacks:
            with _scratch.reused():
                own = weights[stack.places]
                found = self._stack(stack, order if size else 0, own)
                log_p[stack.places] = found.log_total
                if found.first is not None:
                    scores[:, stack.places] = self._scores(stack, found.first)
                if found.square is not None:
                    hessian += found.square
                if found.second is not None:
                    hessian -= adder @ self._plain_information(stack, found.second, own) @ adder.T
        log_p -= np.log(self.tastes.n_points)
        if order < 2:
            return log_p, scores, None
        hessian -= (scores * weights) @ scores.T
        # Utility is divided by the scale, so its slope in the scale is a slope of every other.
        bend = np.outer(self.rows == self.overall, scores @ weights) / self.full[self.overall]
        return log_p, scores, hessian - bend - bend.T

    def _stack(self, stack: Stack, order: int, weights: Floats) -> _Moments:
        factors, (n, width, length, k) = self.factors, stack.differences.shape
        loads = (stack.differences.reshape(-1, k) @ factors.loadings).reshape(n, width, length, -1)
        padded = bool(stack.padding.any())
        if padded and not factors.are_scaled:
            loads[stack.padding, 0], padded = _PADDING, False
        tile = _Tile(stack.differences, loads, stack.padding if padded else None, weights)
        whole = _Moments(np.empty(n))
        if order:
            whole.first = np.zeros((n, width, length, factors.size))
        if order > 1:
            whole.square = np.zeros((len(self.rows), len(self.rows)))
            if factors.runs[-1] < len(factors.of_term):
                whole.second = _scratch.zeros(n, _triangle(width), length, factors.size)
        for some, by_draws in self._tiles(stack, order):
            part = tile.part(some, stack.lengths[some.start])
            found = (self._tile(part, draws, order) for draws in by_draws)
            whole.place(some, reduce(_Moments.joined, found))
        return whole

    def _tiles(self, stack: Stack, order: int) -> Iterator[tuple[slice, Iterable[Floats]]]:
        """Some observations with all their draws, or else one with its draws in turn."""
        n_draws, width, first = self.tastes.n_points, stack.padding.shape[1], 0
        while first < len(stack.lengths):
            length = stack.lengths[first]
            room = max(TILE_CELLS // (width * length + len(self.tastes.laws)), 16)
            count = max(room // n_draws, 1) if n_draws <= _MOST_DRAWS else 1
            choosers = stack.choosers[first : first + count]
            if (run := min(room, _MOST_DRAWS)) < n_draws:
                yield (
                    slice(first, first + 1),
                    map(partial(self.draws, choosers), _cuts(n_draws, run)),
                )
            else:
                # Draws are kept by tile, so a Hessian's larger arrays divide the same tiles.
                height = _triangle(width) * length + len(self.factors.of_term)
                most = max(TILE_CELLS // (height * n_draws), 1) if order > 1 else len(choosers)
                draws = self.draws(choosers, slice(0, n_draws))
                for some in _cuts(len(choosers), most):
                    yield slice(first + some.start, first + some.stop), [draws[:, some]]
            first += len(choosers)

    def _tile(self, tile: _Tile, draws: Floats, order: int) -> _Moments:
        with _scratch.reused():
            (n, width, length, _), factors = tile.loads.shape, self.factors.at(draws)
            e = _scratch.empty(width, length, *draws.shape[1:])
            shares = _direct(tile.utilities(factors, e)) or _in_logs(tile.utilities(factors, e))
            chosen, totals, posterior, log_total = shares
            found, own = _Moments(log_total), self.factors
            if order > 1:
                rates = np.reciprocal(totals, out=totals)
                p = _scratch.product(e, rates)
                np.multiply(p, posterior, out=e)
                pairs = _by_observation(_pair_products(e, [chosen * rates, *p]))
                weights = posterior * tile.weights[:, None]
                found.square = self._square(tile, p, factors, weights, draws[1:])
                if own.runs[-1]:
                    information = self._varying_information(tile, pairs, factors)
                    found.square -= own.adder @ information @ own.adder.T
                if own.runs[-1] < len(own.of_term):
                    both = _scratch.product(factors, factors[0]) if own.are_scaled else factors
                    second = pairs @ both.transpose(1, 2, 0)
                    found.second = second.reshape(n, -1, length, len(factors))
            elif order:
                e *= np.divide(posterior, totals, out=totals)
            if order:
                first = _by_observation(e) @ factors.transpose(1, 2, 0)
                found.first = first.reshape(n, width, length, -1)
            return found

    def _square(
        self, tile: _Tile, p: Floats, factors: Floats, weights: Floats, z: Floats
    ) -> Floats:
        """The weighted sum of each draw's squared score, and of the coefficients' curvature."""
        own, (n, _, _, k) = self.factors, tile.differences.shape
        columns = tile.differences.reshape(n, -1, k) @ -own.columns
        by_term = _scratch.empty(len(own.of_term), *weights.shape)
        np.matmul(columns.transpose(0, 2, 1), _by_observation(p), out=_by_observation(by_term))
        for term, factor in zip(by_term, own.of_term.tolist(), strict=True):
            term *= factors[factor]
        scores = _scratch.empty(len(self.rows), weights.size)
        np.matmul(own.adder, by_term.reshape(len(by_term), -1), out=scores)
        weighted = _scratch.product(scores, weights.ravel())
        square = inner(weighted, scores)
        if any(self.tastes.signs):
            k = np.count_nonzero(self.rows < self.overall)
            points = self.tastes.points(self.full, z)
            square[:k, :k] += points.curvature(self.rows[:k], weighted[:k], np.arange(n))
        return square

    def _scores(self, stack: Stack, first: Floats) -> Floats:
        factors, n = self.factors, len(first)
        rivals = stack.differences.reshape(n, -1, len(factors.columns))
        sums = rivals.swapaxes(1, 2) @ first.reshape(n, -1, factors.size)
        return -factors.adder @ np.einsum(
            "ukt,kt->tu", sums[:, :, factors.of_term], factors.columns
        )

    def _varying_information(self, tile: _Tile, pairs: Floats, factors: Floats) -> Floats:
        """Minus the Hessian given a draw, summed for the terms in runs.

        Their columns are few, so it is first formed in those for each draw.
        """
        runs, of_term = self.factors.runs, self.factors.of_term
        gaps = _gaps(tile.differences @ self.factors.columns[:, runs[:-1]])
        gaps = np.ascontiguousarray(gaps.transpose(2, 0, 1))
        squares = _pair_products(gaps, gaps * tile.weights[:, None]).swapaxes(0, 1)
        by_draw = _scratch.empty(squares.shape[1], *factors.shape[1:])
        np.matmul(squares, pairs, out=_by_observation(by_draw))
        by_draw = by_draw.reshape(len(by_draw), -1)
        own = _scratch.taken(factors, of_term[: runs[-1]], 0).reshape(runs[-1], -1)
        found, used = np.zeros((len(of_term), len(of_term))), 0
        run_of = np.repeat(np.arange(len(runs) - 1), np.diff(runs))
        for run, (a, b) in enumerate(itertools.pairwise(runs.tolist())):
            with _scratch.reused():
                later = _scratch.taken(by_draw, used + run_of[a:] - run, 0)
                later *= own[a:]
                found[a:b, a : runs[-1]] = inner(own[a:b], later)
            used += len(runs) - 1 - run
        return np.triu(found) + np.triu(found, 1).T

    def _plain_information(self, stack: Stack, second: Floats, weights: Floats) -> Floats:
        """The rest of it: the rows and columns of the plain terms."""
        factors, first = self.factors, self.factors.runs[-1]
        gaps = _gaps(stack.differences @ factors.columns)
        means = second.reshape(*gaps.shape[:2], -1)[:, :, factors.of_term] * weights[:, None, None]
        found = np.zeros((gaps.shape[2], gaps.shape[2]))
        found[first:] = np.tensordot(gaps[:, :, first:], gaps * means, axes=((0, 1), (0, 1)))
        found[:, first:] = found[first:].T
        return found
