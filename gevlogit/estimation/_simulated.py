"""The simulated likelihood of random coefficients, on the same engine.

Each (case, draw) is a case to the engine. With w_r the posterior weight of a chooser's draw r and
s_r, H_r the derivatives given that draw, the chooser's score is s = Σ w_r s_r and the Hessian is
Σ w_r (H_r + s_r s_r') − s s'.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import BLOCK_CELLS, Block
from gevlogit.estimation._engine import Sweep
from gevlogit.estimation._likelihood import Evaluation, Likelihood, Sums, Units
from gevlogit.shocks._graph import soft_maximum
from gevlogit.specification._tastes import Mixing
from gevlogit.specification._utility import Leaves, expanded, inner

_KEPT_DRAWS = 2**24
_PILOT_SHARE, _FEWEST_DRAWS = 8, 32


class SimulatedLikelihood(Likelihood):
    """The full vector lists the coefficients, the spreads and then the nesting's parameters."""

    def __init__(self, fixed: Likelihood, mixing: Mixing) -> None:
        super().__init__(fixed.nesting, fixed.n_coefficients, fixed.n_labels, fixed.centres)
        self.mixing = mixing
        self._kept: dict[tuple[int, int, int, int], Floats] = {}
        self._room = _KEPT_DRAWS

    def cheaper(self) -> Likelihood | None:
        n_draws = max(self.mixing.n_draws // _PILOT_SHARE, _FEWEST_DRAWS)
        if 2 * n_draws > self.mixing.n_draws:
            return None
        return SimulatedLikelihood(self, replace(self.mixing, n_draws=n_draws))

    def draws(self, choosers: Ints, which: slice) -> Floats:
        """Draws are kept up to a fixed budget, and beyond it made afresh in each pass."""
        key = (int(choosers[0]), len(choosers), which.start, which.stop)
        z = self._kept.get(key)
        if z is None:
            z = self.mixing.draws(choosers, which)
            if z.size <= self._room:
                self._kept[key], self._room = z, self._room - z.size
        return z

    def at(self, full: Floats, wanted: Bools) -> SimulatedEvaluation:
        return SimulatedEvaluation(self, full, wanted)


class DrawDesign:
    """Products where x[t, j, (i, r)] = columns[t, j, i] · factors[kind[t], i, r]."""

    def __init__(self, columns: Floats, factors: Floats, kind: Ints) -> None:
        self.x, self.factors, self.kind, self.size = columns, factors, kind, len(columns)
        self.grid = factors.shape[1:]

    def _by_case(self, weights: Floats) -> Floats:
        return weights.reshape(len(weights), *self.grid).transpose(1, 0, 2)

    def project(self, leaves: Leaves, weights: Floats, out: Floats) -> None:
        np.matmul(
            self.x[:, leaves].transpose(2, 0, 1), self._by_case(weights), out=self._by_case(out)
        )
        self._scale(out.reshape(self.size, *self.grid))

    def _scale(self, terms: Floats) -> None:
        for term, kind in zip(terms, self.kind, strict=True):
            term *= self.factors[kind]

    def total(self, weights: Floats) -> Floats:
        summed = self._by_case(weights) @ self.factors.transpose(1, 2, 0)
        return np.einsum("tji,ijt->t", self.x, summed[:, :, self.kind])

    def gram(self, weights: Floats) -> Floats:
        out = np.empty((self.size, self.size))
        by_case = self._by_case(weights)
        for kind, factor in enumerate(self.factors):
            mine, later = np.flatnonzero(self.kind == kind), np.flatnonzero(self.kind >= kind)
            summed = by_case @ _scratch.product(self.factors[kind:], factor).transpose(1, 2, 0)
            weighted = self.x[later] * summed.T[self.kind[later] - kind]
            cross = np.tensordot(self.x[mine], weighted, axes=((1, 2), (1, 2)))
            out[np.ix_(mine, later)], out[np.ix_(later, mine)] = cross, cross.T
        return out

    def rows(self, slot: Ints, case: Ints) -> Floats:
        """Entries come in runs of one per draw."""
        n_draws = self.grid[1]
        cases = case[::n_draws] // n_draws
        factors = self.factors if len(cases) == self.grid[0] else self.factors[:, cases]
        out = _scratch.taken(factors, self.kind, 0)
        out *= self.x[:, slot[::n_draws], cases][:, :, None]
        return out.reshape(self.size, len(case))


class _Panel:
    """How a block's choices group into independent observations."""

    def __init__(self, block: Block) -> None:
        assert block.panel is not None
        self.choosers, self.of_case = np.unique(block.panel, return_inverse=True)
        chooser = self.of_case[block.choices.case]
        # With counts, each row stands for choosers of its own, who share the case's draws.
        new = np.append(True, (chooser[1:] != chooser[:-1]) | (block.choices.count is not None))
        self.starts, self.of_entry = np.flatnonzero(new), np.cumsum(new) - 1
        self.chooser = chooser[self.starts]

    def by_case(self, values: Floats) -> Floats:
        """(term, chooser, draw) as (term, case, draw)."""
        return _scratch.taken(values, self.of_case, 1)

    def sum(self, values: Floats) -> Floats:
        """Sum (..., entry, draw) within observations."""
        if len(self.starts) == len(self.of_entry):
            return values
        if len(self.starts) > 32:
            return np.add.reduceat(values, self.starts, axis=-2)
        return (self.of_entry == np.arange(len(self.starts))[:, None]).astype(float) @ values


def _log_total(log_p: Floats) -> Floats:
    values = log_p.copy().T
    return soft_maximum(values, 1.0, np.empty_like(values))


class SimulatedEvaluation(Evaluation):
    likelihood: SimulatedLikelihood

    def __init__(self, likelihood: SimulatedLikelihood, full: Floats, wanted: Bools) -> None:
        super().__init__(likelihood, full, wanted)
        self.mixing = mixing = likelihood.mixing
        k = likelihood.n_coefficients
        self.spreads = full[k : k + len(mixing.entries)]
        self.scale = mixing.laws.index("scale") if "scale" in mixing.laws else None
        self.random = [q for q in range(len(mixing.laws)) if q != self.scale]
        self.sure = full[:k].copy()
        self.sure[[mixing.columns[q] for q in self.random]] = 0.0
        self.used = np.union1d(np.flatnonzero(wanted[:k] | (self.sure != 0)), mixing.columns)
        #: For each parameter of utility: its row, its random coefficient and its z (None if sure).
        owner = {mixing.columns[q]: q for q in self.random}
        self.parameters: list[tuple[int, int | None, int | None]] = [
            (row, owner.get(row), None) for row in np.flatnonzero(wanted[:k]).tolist()
        ]
        self.parameters += [
            (k + e, q, j) for e, (q, j) in enumerate(mixing.entries) if wanted[k + e]
        ]
        self.rows = np.append([row for row, _, _ in self.parameters], self.shape_rows).astype(
            np.intp
        )

    def _sweep_draws(
        self, block: Block, panel: _Panel, which: slice
    ) -> tuple[Sweep, Floats, Floats]:
        """The sweep, the draws, and the matrix that adds the design's terms into parameters."""
        likelihood, mixing = self.likelihood, self.mixing
        z = likelihood.draws(panel.choosers, which)
        beta = mixing.coefficients(self.full, self.spreads, z)
        x = expanded(block, likelihood.centres, likelihood.n_labels, self.used)
        sure = np.tensordot(self.sure[self.used], x, axes=1)
        own = x[np.searchsorted(self.used, mixing.columns)]
        scale = np.ones(z.shape[1:]) if self.scale is None else beta[self.scale]
        # Utility is the sum of these columns, each times its factor.
        bases = [sure, *own[self.random]]
        levels = [scale, *(scale * beta[q] for q in self.random)]
        n_slots, n_cases, n_draws = *sure.shape, z.shape[2]
        utility = _scratch.empty(n_slots, n_cases, n_draws)
        by_case = panel.by_case(np.array(levels)).transpose(1, 0, 2)
        np.matmul(np.array(bases).T, by_case, out=utility.transpose(1, 0, 2))
        if block.absent is not None:
            utility[block.absent] = -np.inf

        factors, terms = [scale], []
        for number, (row, q, j) in enumerate(self.parameters):
            if q is not None and q == self.scale:
                pairs = [(base, level * z[q]) for base, level in zip(bases, levels, strict=True)]
            elif q is None or (j is None and not mixing.sign(q)):
                terms.append((number, x[np.searchsorted(self.used, row)], 0))
                continue
            else:
                factor = scale * beta[q] if mixing.sign(q) else scale
                pairs = [(own[q], factor if j is None else factor * z[j])]
            for column, factor in pairs:
                terms.append((number, column, len(factors)))
                factors.append(factor)
        design = DrawDesign(
            np.array([column for _, column, _ in terms]).reshape(len(terms), n_slots, n_cases),
            panel.by_case(np.array(factors)),
            np.array([kind for _, _, kind in terms], dtype=np.intp),
        )
        targets = [
            *(number for number, _, _ in terms),
            *range(len(self.parameters), len(self.rows)),
        ]
        choices = block.choices
        slot, case = _scratch.integers(2, len(choices.case), n_draws)
        slot[:] = choices.slot[:, None]
        np.add(choices.case[:, None] * n_draws, np.arange(n_draws), out=case)
        sweep = Sweep(
            self.shape(block),
            design,
            utility.reshape(n_slots, -1),
            slot.ravel(),
            case.ravel(),
            block.absent is not None,
        )
        return sweep, z, np.eye(len(self.rows))[:, targets]

    def _posterior(
        self, block: Block, panel: _Panel
    ) -> tuple[Floats, Iterator[tuple[Sweep, Floats, Floats, Floats]]]:
        """Each observation's log-likelihood, and its draws' sweeps and weights by batch."""
        n_draws = self.mixing.n_draws
        cells = len(block.choices.case) * max(block.generic.shape[1], len(self.rows))
        step = max(2 * BLOCK_CELLS // cells, 1)
        batches = [slice(start, min(start + step, n_draws)) for start in range(0, n_draws, step)]

        def run(which: slice) -> tuple[Sweep, Floats, Floats, Floats]:
            sweep, z, adder = self._sweep_draws(block, panel, which)
            return sweep, z, adder, panel.sum(sweep.log_p.reshape(-1, z.shape[2]))

        only = run(batches[0]) if len(batches) == 1 else None
        totals = [_log_total((only or run(which))[3]) for which in batches]
        total = np.logaddexp.reduce(totals, axis=0)
        runs = (only or run(which) for which in batches)
        weighted = ((*parts, np.exp(log_p - total[:, None])) for *parts, log_p in runs)
        return total - np.log(n_draws), weighted  # type: ignore[return-value]

    def _draw_scores(self, sweep: Sweep, panel: _Panel, adder: Floats, n_draws: int) -> Floats:
        scores = panel.sum(sweep.scores.reshape(adder.shape[1], len(panel.of_entry), n_draws))
        return scores if len(scores) == len(adder) else np.tensordot(adder, scores, axes=1)

    def sums(self, order: int, block: Block) -> Sums:
        panel = _Panel(block)
        weights = block.weights[panel.starts]
        with np.errstate(all="ignore"), _scratch.reused():
            log_p, batches = self._posterior(block, panel)
            value = float((weights * log_p).sum())
            if not order or not len(self.rows):
                return Sums(value, *[np.zeros(0), np.zeros((0, 0))][:order])
            mean = np.zeros((len(self.rows), len(weights)))
            hessian = np.zeros((len(self.rows), len(self.rows)))
            for sweep, z, adder, shares in batches:
                scores = self._draw_scores(sweep, panel, adder, z.shape[2])
                mean += np.einsum("pur,ur->pu", scores, shares)
                if order > 1:
                    shares *= weights[:, None]
                    given = sweep.hessian(_scratch.taken(shares, panel.of_entry, 0).ravel())
                    weighted = _scratch.product(scores, shares).reshape(len(scores), -1)
                    hessian += adder @ given @ adder.T + inner(
                        weighted, scores.reshape(len(scores), -1)
                    )
                    if any(map(self.mixing.sign, range(len(z)))):
                        hessian += self._exponent_curvature(weighted, z[:, panel.chooser])
            hessian -= (mean * weights) @ mean.T
        return Sums(value, mean @ weights, hessian if order > 1 else None)

    def _exponent_curvature(self, weighted: Floats, z: Floats) -> Floats:
        """Under exp, the second derivative in (a, b) is the first in a times b's own z."""
        moments = np.column_stack([weighted @ z.reshape(len(z), -1).T, weighted.sum(axis=1)])
        out = np.zeros((len(weighted), len(weighted)))
        for b, (_, q, j) in enumerate(self.parameters):
            if q is not None and self.mixing.sign(q):
                for a, (_, other, _) in enumerate(self.parameters):
                    if other == q or q == self.scale:
                        out[a, b] = out[b, a] = moments[a, -1 if j is None else j]
        return out

    def units(self, block: Block) -> Units:
        panel = _Panel(block)
        with np.errstate(all="ignore"), _scratch.reused():
            log_p, batches = self._posterior(block, panel)
            scores = sum(
                np.einsum("pur,ur->pu", self._draw_scores(sweep, panel, adder, z.shape[2]), shares)
                for sweep, z, adder, shares in batches
            )
        first = panel.starts
        return Units(
            block.choices.case[first],
            log_p,
            np.asarray(scores),
            block.weights[first],
            block.repeats[first],
        )

    def posterior_means(self, block: Block) -> tuple[Ints, Floats]:
        """The block's choosers, and each one's mean coefficients given their choices."""
        panel = _Panel(block)
        with np.errstate(all="ignore"), _scratch.reused():
            means = sum(
                np.einsum(
                    "qur,ur->uq",
                    self.mixing.coefficients(self.full, self.spreads, z[:, panel.chooser]),
                    shares,
                )
                for _, z, _, shares in self._posterior(block, panel)[1]
            )
        count = block.choices.count
        share = (panel.chooser == np.arange(len(panel.choosers))[:, None]) * (
            1.0 if count is None else count
        )
        return panel.choosers, share @ means / share.sum(axis=1)[:, None]
