"""The simulated likelihood of a logit without nests, several times faster than by the engine.

With v the utility of a rival less that of the chosen row, as (rival, draw) for one chooser,

    e = exp(v),    t = 1 + Σ e over a choice's rivals,    L = Π 1/t over the choices,

and the score given a draw is −Σ (e/t) ∇v. Since ∇v is a column times a factor of the draw, one
product of e/t with the weighted factors sums it over the draws. The Hessian given a draw is
−Σ P_j P_l (∇v_j − ∇v_l)(∇v_j − ∇v_l)' over a choice's pairs of alternatives, which is summed in the
same way. Nothing is indexed by case and draw, and the chosen row costs nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Floats, Ints
from gevlogit.estimation._factors import Factors
from gevlogit.estimation._panels import Stack, Stacks
from gevlogit.specification._products import inner
from gevlogit.specification._random_tastes import RandomTastes

#: Numbers in the working arrays of a tile: some choosers under some draws.
TILE_CELLS = 160_000
#: The utility of a rival that is mere padding. Its exponential vanishes beside 1.
_PADDING = -50.0
#: A likelihood below this may have lost draws that matter to underflow.
_LEAST = 1e-250

#: Some choosers' draws, as (dimension, chooser, draw), beneath a row of ones.
Draws = Callable[[Ints, slice], Floats]


@dataclass
class _Moments:
    """Means over a tile's draws, under each observation's posterior weights."""

    #: The logarithm of the sum of the likelihood over the draws.
    log_total: Floats
    #: (observation, choice × rival, factor): of a rival's probability times a factor.
    first: Floats | None = None
    #: (observation, choice × pair, pair of factors): of two probabilities times two factors.
    second: Floats | None = None
    #: Of the squared score and the coefficients' own curvature, summed under the sample's weights.
    square: Floats | None = None

    def joined(self, other: _Moments) -> _Moments:
        """With those of the same single observation under further draws."""
        total = np.logaddexp(self.log_total, other.log_total)
        own, its = np.exp(self.log_total - total), np.exp(other.log_total - total)
        pairs = zip(
            (self.first, self.second, self.square),
            (other.first, other.second, other.square),
            strict=True,
        )
        return _Moments(total, *(None if a is None else own * a + its * b for a, b in pairs))


def _direct(e: Floats) -> tuple[Floats | float, Floats, Floats, Floats] | None:
    """From v as (choice, rival, observation, draw), which becomes e, without any logarithm.

    It gives the chosen row's e, the totals t, the posterior weights and the log of ΣL; or None if
    the numbers left the range of floating point.
    """
    np.exp(e, out=e)
    totals = np.add(e[:, 0], 1.0, out=_scratch.empty(len(e), *e.shape[2:]))
    for rival in range(1, e.shape[1]):
        totals += e[:, rival]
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
    top = e.max(axis=1, initial=0.0)
    e -= top[:, None]
    np.exp(e, out=e)
    chosen = np.exp(-top)
    totals = e.sum(axis=1) + chosen
    log_p = -(top + np.log(totals)).sum(axis=0)
    best = log_p.max(axis=1)
    shares = np.exp(log_p - best[:, None])
    total = shares.sum(axis=1)
    return chosen, totals, shares / total[:, None], best + np.log(total)


def _by_observation(array: Floats) -> Floats:
    """(..., observation, draw) as a matrix for each observation."""
    return array.reshape(-1, *array.shape[-2:]).transpose(1, 0, 2)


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
        size = len(self.rows)
        depth = order if size else 0
        log_p, scores = np.empty(len(weights)), np.zeros((size, len(weights)))
        hessian = np.zeros((size, size))
        for stack in stacks.stacks:
            own = weights[stack.places]
            found, factors = self._stack(stack, depth, own), self.factors
            log_p[stack.places] = found.log_total
            if found.first is not None:
                rivals = stack.differences.reshape(*found.first.shape[:2], -1)
                sums = (rivals.transpose(0, 2, 1) @ found.first)[:, :, factors.of_term]
                by_term = np.einsum("ukt,kt->tu", sums, factors.columns)
                scores[:, stack.places] = -factors.adder @ by_term
            if found.second is not None:
                hessian += found.square - self._information(stack, found.second, own)
        log_p -= np.log(self.tastes.n_points)
        if order < 2:
            return log_p, scores, None
        hessian -= (scores * weights) @ scores.T
        # Utility is divided by the scale, so its slope in the scale is a slope of every other.
        bend = np.outer(self.rows == self.overall, scores @ weights) / self.full[self.overall]
        return log_p, scores, hessian - bend - bend.T

    def _tiles(self, stack: Stack) -> Iterator[tuple[slice, list[slice]]]:
        """Some observations under all their draws, or else one under its draws in turn."""
        n_draws, first = self.tastes.n_points, 0
        while first < len(stack.lengths):
            height = stack.lengths[first] * stack.padding.shape[2] + len(self.tastes.laws)
            room = max(TILE_CELLS // height, 16)
            count, step = max(room // n_draws, 1), -(-n_draws // -(-n_draws // room))
            starts = range(0, n_draws, step)
            yield slice(first, first + count), [slice(a, min(a + step, n_draws)) for a in starts]
            first += count

    def _stack(self, stack: Stack, order: int, weights: Floats) -> _Moments:
        factors, (n, length, width, k) = self.factors, stack.differences.shape
        loads = (stack.differences.reshape(-1, k) @ factors.loadings).reshape(n, length * width, -1)
        padding = _PADDING * stack.padding.reshape(n, -1)
        if not factors.are_scaled:
            loads[:, :, 0] += padding
        padded = factors.are_scaled and padding.any()
        whole = _Moments(np.empty(n))
        if order:
            whole.first = np.zeros((n, length * width, factors.size))
        if order > 1:
            pairs = length * width * (width + 1) // 2, factors.size * (factors.size + 1) // 2
            whole.second, whole.square = np.zeros((n, *pairs)), np.zeros((len(self.rows),) * 2)
        for some, slices in self._tiles(stack):
            length = stack.lengths[some.start]
            tile = _Tile(
                stack.differences[some, :length],
                loads[some, : length * width],
                padding[some, : length * width] if padded else None,
                weights[some],
            )
            found = None
            for which in slices:
                with _scratch.reused():
                    more = self._tile(tile, self.draws(stack.choosers[some], which), order)
                found = more if found is None else found.joined(more)
            assert found is not None
            whole.log_total[some] = found.log_total
            for target, part in ((whole.first, found.first), (whole.second, found.second)):
                if target is not None and part is not None:
                    target[some, : part.shape[1]] = part
            if whole.square is not None:
                whole.square += found.square
        return whole

    def _tile(self, tile: _Tile, draws: Floats, order: int) -> _Moments:
        factors = self.factors.at(draws)
        e = _scratch.empty(*tile.differences.shape[1:3], *draws.shape[1:])
        found = _direct(tile.utilities(factors, e)) or _in_logs(tile.utilities(factors, e))
        chosen, totals, shares, log_total = found
        if not order:
            return _Moments(log_total)
        second = square = None
        if order > 1:
            p = np.divide(e, totals[:, None], out=_scratch.empty(*e.shape))
            square = self._square(tile, p, factors, shares * tile.weights[:, None], draws[1:])
            first_p = np.divide(chosen, totals, out=_scratch.empty(*totals.shape))
        e *= np.divide(shares, totals, out=totals)[:, None]
        if order > 1:
            pairs = _by_observation(_pair_products(e, p, first_p))
            second = pairs @ _factor_products(factors).transpose(1, 2, 0)
        return _Moments(log_total, _by_observation(e) @ factors.transpose(1, 2, 0), second, square)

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
        scores = by_term.reshape(len(by_term), -1)
        if len(scores) > len(self.rows):
            scores = own.adder @ scores
        weighted = _scratch.product(scores, weights.ravel())
        square = inner(weighted, scores)
        if any(self.tastes.signs):
            k = np.count_nonzero(self.rows < self.overall)
            points = self.tastes.points(self.full, z)
            square[:k, :k] += points.curvature(self.rows[:k], weighted[:k], np.arange(n))
        return square

    def _information(self, stack: Stack, second: Floats, weights: Floats) -> Floats:
        """The weighted sum of the posterior means of minus the Hessian given a draw."""
        factors, x = self.factors, stack.differences
        others = [x[:, :, j, None] - x[:, :, :j] for j in range(1, x.shape[2])]
        gaps = factors.columns.T @ np.concatenate([x, *others], axis=2).reshape(-1, x.shape[3]).T
        second *= weights[:, None, None]
        means = np.ascontiguousarray(second.reshape(gaps.shape[1], -1).T)
        found = np.empty((len(gaps), len(gaps)))
        for factor in np.unique(factors.of_term):
            low, high = np.minimum(factor, factors.of_term), np.maximum(factor, factors.of_term)
            mine = factors.of_term == factor
            found[mine] = gaps[mine] @ (gaps * means[high * (high + 1) // 2 + low]).T
        return factors.adder @ found @ factors.adder.T


@dataclass
class _Tile:
    differences: Floats
    #: (observation, choice × rival, factor): v is this times the factors, plus any ``padding``.
    loads: Floats
    padding: Floats | None
    weights: Floats

    def utilities(self, factors: Floats, out: Floats) -> Floats:
        v = _by_observation(out)
        np.matmul(self.loads, _by_observation(factors[: self.loads.shape[2]]), out=v)
        if self.padding is not None:
            v[self.padding < 0] = _PADDING
        return out


def _pair_products(weighted: Floats, p: Floats, chosen: Floats) -> Floats:
    """For each choice: every rival with the chosen row, and then each with those before it."""
    length, width = p.shape[:2]
    found = _scratch.empty(length, width * (width + 1) // 2, *p.shape[2:])
    np.multiply(weighted, chosen[:, None], out=found[:, :width])
    for j in range(1, width):
        first = width + j * (j - 1) // 2
        np.multiply(weighted[:, :j], p[:, j, None], out=found[:, first : first + j])
    return found


def _factor_products(factors: Floats) -> Floats:
    """Each factor times itself and those before it."""
    found = _scratch.empty(len(factors) * (len(factors) + 1) // 2, *factors.shape[1:])
    for f, factor in enumerate(factors):
        first = f * (f + 1) // 2
        np.multiply(factors[: f + 1], factor, out=found[first : first + f + 1])
    return found
