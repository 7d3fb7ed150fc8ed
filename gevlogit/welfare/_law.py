"""The law of a sum of money by case: rows taken in blocks, and averaged over coefficient draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from gevlogit._errors import DataError, name_cases, warn
from gevlogit._progress import Progress
from gevlogit._types import Floats, Ints
from gevlogit.welfare._flows import atoms, flows, ordinary
from gevlogit.welfare._moments import moments, tails
from gevlogit.welfare._path import EPS, Path
from gevlogit.welfare._roots import first_crossing
from gevlogit.welfare._span import RATIO, RUNGS, Span

#: Thresholds are kept between questions up to this many, and found afresh beyond.
_KEPT = 2**23

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Problem:
    """Cases to be taken in ``blocks``. The rows of ``path(cases)`` run over draws fastest."""

    blocks: Sequence[Ints]
    path: Callable[[Ints], Path]
    n_slots: int
    #: Shape (cases, draws); each case's add up to one.
    draw_weights: Floats
    #: The sum reported is ``sign * T``.
    sign: int
    #: The cases at some positions, as a message names them.
    names: Callable[[Ints], Sequence[Any]]


class Law:
    """Answers by case. Arguments such as ``x`` and ``q`` have the shape (cases, points)."""

    def __init__(self, problem: Problem, tol: float, progress: bool | None) -> None:
        if not isinstance(tol, float) or not 1e-13 <= tol <= 1e-2:
            raise ValueError(f"tol must be a number from 1e-13 to 1e-2, not {tol!r}.")
        self.problem, self.tol, self.progress = problem, tol, progress
        self.n_cases, self.n_draws = problem.draw_weights.shape
        self._spans: dict[int, Span] = {}
        #: What has been worked out so far, as plain values that can be saved.
        self.answers: dict[str, Any] = {}

    def recall(self, name: str, compute: Callable[[], Answer]) -> Answer:
        if name not in self.answers:
            self.answers[name] = compute()
        return self.answers[name]

    @property
    def moments(self) -> list[Floats]:
        """Mean and variance."""

        def block(span: Span, cases: Ints) -> list[Floats]:
            found = moments(span)
            span.falling |= found.falling
            means = self._signs(span) * found.mean
            mean = self.average(cases, means)
            between = (means - np.repeat(mean, self.n_draws)) ** 2
            variance = self.average(cases, found.variance + between)
            variance[~np.isfinite(mean)] = np.inf
            return [mean + 0.0, variance, self._worst(found.error)]

        return self.recall("moments", lambda: self._checked(self._sweep("Welfare", block)))

    def cdf(self, x: Floats) -> Floats:
        def block(span: Span, cases: Ints) -> list[Floats]:
            signs, columns = self._signs(span), []
            for column in x[cases].T:
                t = span.snap(signs * np.repeat(column, self.n_draws))
                below, above = tails(span, span.path.rows, t, signs > 0)
                columns.append(self.average(cases, np.where(signs > 0, below, above)))
            return [np.minimum(np.column_stack(columns), 1.0)]

        return self._sweep("Distribution", block)[0] if x.size else x.copy()

    def quantile(self, q: Floats) -> Floats:
        def block(span: Span, cases: Ints) -> list[Floats]:
            return [np.column_stack([self._invert(span, cases, level) for level in q[cases].T])]

        return self._sweep("Quantiles", block)[0] + 0.0 if q.size else q.copy()

    @property
    def atoms(self) -> list[Floats]:
        """Each slot's threshold, NaN where it has none or it varies by draw, and its atom."""

        def block(span: Span, cases: Ints) -> list[Floats]:
            shape = (len(cases), self.n_draws, -1)
            values = (self._signs(span)[:, None] * span.thresholds).reshape(shape)
            slack = span.slack(span.path.rows).reshape(shape)
            surest = slack.argmin(axis=1)[:, None]
            value = np.take_along_axis(values, surest, axis=1)
            common = (np.abs(values - value) <= 2 * slack).all(axis=1)
            mass, _ = atoms(span, "second", (span.low, span.high))
            mass = self.average(cases, np.maximum(mass, 0))
            return [np.where(common, value[:, 0] + 0.0, np.nan), mass]

        return self.recall("atoms", lambda: self._sweep("Atoms", block))

    def flows(self, view: str) -> list[Floats]:
        """The probability of each choice or pair of choices, and the mean given it."""

        def block(span: Span, cases: Ints) -> list[Floats]:
            found = flows(span, view)
            mass = self.average(cases, found.mass)
            moment = self.average(cases, (found.moment.T * self._signs(span)).T)
            return [mass, np.where(mass > 0, moment / mass + 0.0, np.nan), self._worst(found.error)]

        return self.recall(view, lambda: self._checked(self._sweep("Transitions", block)))

    def joint_cdf(self, x: Floats) -> Floats:
        """Pr(sum ≤ x, first choice, second choice), at one ``x`` for each case."""

        def block(span: Span, cases: Ints) -> list[Floats]:
            signs = self._signs(span)
            t = span.snap(signs * np.repeat(x[cases], self.n_draws))
            window = np.where(signs > 0, -np.inf, t), np.where(signs > 0, t, np.inf)
            found = flows(span, "both", window)
            return [self.average(cases, found.mass), self._worst(found.error)]

        return self._checked(self._sweep("Joint distribution", block))[0]

    @property
    def ordinary(self) -> Floats:
        """Transitions from the first choice to the second, with no lump sum."""

        def block(path: Path, cases: Ints) -> list[Floats]:
            found = ordinary(path, path.reference, path.current, self.tol)
            return [self.average(cases, found.mass), self._worst(found.error)]

        return self.recall(
            "ordinary", lambda: self._checked(self.at_outset("Transitions", block))[0]
        )

    def average(self, cases: Ints, values: Floats) -> Floats:
        """Average the rows of a block over the draws of each case."""
        if self.n_draws == 1:
            return values
        weights = self.problem.draw_weights[cases]
        weights = weights.reshape(*weights.shape, *[1] * (values.ndim - 1))
        values = values.reshape(len(cases), self.n_draws, *values.shape[1:])
        return np.where(weights > 0, weights * values, 0.0).sum(axis=1)

    def at_outset(self, label: str, block: Callable[[Path, Ints], list[Floats]]) -> list[Floats]:
        """Gather answers that need no thresholds."""
        return self._gather(label, lambda _, path, cases: block(path, cases))

    def name(self, flags: Any) -> str:
        return name_cases(self.problem.names(np.flatnonzero(flags)))

    def warn_of_divergence(self, moment: str, what: str, values: Floats) -> None:
        infinite = ~np.isfinite(values)
        if infinite.any():
            warn(
                f"The {moment} of {what} diverges in {self.name(infinite)}, and is reported as "
                f"infinite{' (NaN where both tails diverge)' * bool(np.isnan(values).any())}: "
                "utility responds too little to very large sums. Use quantile() or cdf() instead.",
                ValueWarning,
            )

    def _sweep(self, label: str, block: Callable[[Span, Ints], list[Floats]]) -> list[Floats]:
        """Gather answers that need thresholds, and refuse the cases in which utility falls."""

        def visit(number: int, path: Path, cases: Ints) -> list[Floats]:
            span = self._spans.get(number) or Span(path, self.tol)
            self._require_offer(span, cases)
            if path.dense or self.n_cases * self.n_draws * self.problem.n_slots <= _KEPT:
                self._spans[number] = span
            # Rows that are to be refused are left out, so that the rest can still be checked.
            span.high[span.falling] = span.low[span.falling]
            parts = block(span, cases)
            return [*parts, self._worst(span.falling) | ~self._worst(path.direction > 0)]

        *outputs, falling = self._gather(label, visit)
        if falling.any():
            raise DataError(
                f"Utility does not rise with income over the range needed in {self.name(falling)}, "
                "so no single sum of money compensates. Every alternative's utility must rise. Use "
                "a form that does, such as log(income - price), or leave those cases out."
            )
        return outputs

    def _gather(self, label: str, visit: Callable[[int, Path, Ints], list[Floats]]) -> list[Floats]:
        outputs: list[Floats] = []
        single = len(self.problem.blocks) == 1
        bar = Progress(label, None if single else self.n_cases, self.progress)
        with bar, np.errstate(all="ignore"):
            for number, cases in enumerate(self.problem.blocks):
                kept = self._spans.get(number)
                path = kept.path if kept else self.problem.path(cases)
                path.tick = partial(bar.advance, int(single))
                path.verify()
                parts = visit(number, path, cases)
                outputs = outputs or [np.empty((self.n_cases, *a.shape[1:])) for a in parts]
                for output, part in zip(outputs, parts, strict=True):
                    output[cases] = part
                bar.advance(1 if single else len(cases))
        return outputs

    def _require_offer(self, span: Span, cases: Ints) -> None:
        rows = np.flatnonzero(span.endless[1] & (span.path.current == -np.inf).all(axis=1))
        if len(rows):
            rows = rows[(span.path.utilities(rows, span.far(rows, 1)) == -np.inf).all(axis=1)]
        if len(rows):
            named = name_cases(self.problem.names(np.unique(cases[rows // self.n_draws])))
            raise DataError(
                f"Nothing is on offer at any income in {named}, so no sum of money compensates. "
                "Keep an alternative such as staying at home, and check for missing values."
            )

    def _signs(self, span: Span) -> Floats:
        return self.problem.sign * span.path.direction

    def _worst(self, values: Any) -> Any:
        return values.reshape(-1, self.n_draws).max(axis=1)

    def _checked(self, outputs: list[Floats]) -> list[Floats]:
        """Warn if the last output, the estimated error, exceeds the tolerance. Returns the rest."""
        *answers, error = outputs
        missed = ~(error <= self.tol)
        if missed.any():
            warn(
                f"The integrals missed tol={self.tol:g} in {self.name(missed)}; the estimated "
                f"error is up to {error[missed].max():.1g}. Check that utility is continuous in "
                "income, or raise tol.",
                ConvergenceWarning,
            )
        return answers

    def _invert(self, span: Span, cases: Ints, q: Floats) -> Floats:
        """The least x with Pr(sum ≤ x) ≥ q: first among the atoms, then between two of them."""
        m, signs = len(cases), self._signs(span)

        def excess(which: Ints, x: Floats, inclusive: bool = True) -> Floats:
            rows = (which[:, None] * self.n_draws + np.arange(self.n_draws)).ravel()
            up, level = signs[rows] > 0, np.repeat(q[which], self.n_draws)
            low, high = tails(span, rows, signs[rows] * np.repeat(x, self.n_draws), up == inclusive)
            low, high = np.where(up, low, high), np.where(up, high, low)
            return self.average(cases[which], np.where(level > 0.5, 1 - level - high, low - level))

        step = span.path.step.reshape(m, -1).min(axis=1)
        rungs = step[:, None] * np.append(RATIO ** np.arange(RUNGS + 1), np.inf)
        points = np.hstack([(signs[:, None] * span.thresholds).reshape(m, -1), rungs, -rungs])
        points.sort(axis=1)
        which = np.arange(m)
        lower, upper = np.zeros(m, dtype=np.intp), np.full(m, points.shape[1] - 1)
        while (upper - lower > 1).any():
            middle = (lower + upper + 1) // 2
            enough = excess(which, points[which, middle]) >= 0
            lower, upper = np.where(enough, lower, middle), np.where(enough, middle, upper)
        left, right = points[which, lower], points[which, upper]

        x = np.where(left == -np.inf, left, right)
        top = excess(which, right, inclusive=False)
        k = np.flatnonzero(np.isfinite(left + right) & (top > 0) & (q > 0) & (q < 1))
        if len(k):
            size = np.abs(left) + np.abs(right) + span.path.income[:: self.n_draws]
            x[k], _ = first_crossing(
                lambda some, at: excess(k[some], at),
                (left[k], right[k]),
                (excess(k, left[k]), top[k]),
                4 * EPS * size[k],
                (8 * EPS * np.minimum(q, 1 - q))[k],
            )
        bounds = (signs[:, None] * np.column_stack(span.bounds())).reshape(m, -1)
        return np.select([q == 0, q == 1], [bounds.min(axis=1), bounds.max(axis=1)], x)
