"""The distribution of a sum of money in each case, worked out block by block."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gevlogit._errors import DataError, name_cases
from gevlogit._findings import Finding, Kind
from gevlogit._limits import check_cells
from gevlogit._progress import Progress
from gevlogit._types import Bools, Floats, Ints
from gevlogit.shocks._accuracy import collecting
from gevlogit.shocks._arrays import COPIES, MOST_AT_ONCE, lots
from gevlogit.shocks._gev import GEVFormulas
from gevlogit.welfare._density import density
from gevlogit.welfare._linear import first_moments
from gevlogit.welfare._logsum import actual_shares, better_and_worse, logsum
from gevlogit.welfare._moments import Moments, moments
from gevlogit.welfare._population import pool_pairs
from gevlogit.welfare._quantiles import quantiles, sum_tails
from gevlogit.welfare._thresholds import Thresholds, find_thresholds
from gevlogit.welfare._transitions import atoms, compensated, ordinary
from gevlogit.welfare._utility import IndirectUtility

#: Utilities and thresholds are kept between questions up to this many, and found afresh beyond.
_KEPT = 2**23
#: The relative error above which a density comes with a warning, unless ``tol`` is looser.
_ROUGH_DENSITY = 1e-6

MOMENTS = {1: "mean", 2: "variance"}

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Cases:
    """Cases to be taken in ``blocks``, and the utility of each block."""

    blocks: Sequence[Ints]
    utility: Callable[[Ints], IndirectUtility]
    n_slots: int
    n_draws: int
    #: The sum reported is ``sign * T``.
    sign: int
    #: The cases at some positions, as a message names them.
    names: Callable[[Ints], Sequence[Any]]
    is_linear: bool = False


class Lot(NamedTuple):
    """Figures for some rows of a block, which are on the last axis of each array."""

    #: Each row's case in the block, in ascending order, and its probability within that case.
    cases: Ints
    weights: Floats
    figures: list[Floats]
    error: Floats


#: Takes the thresholds of some rows, and which they are, to figures and then their error.
OfRows = Callable[[Thresholds, slice], list[Floats]]


class CaseBlock:
    """Some cases, and what has been found out about them."""

    def __init__(self, cases: Ints, utility: IndirectUtility, sign: int, tol: float) -> None:
        self.cases, self.utility, self.sign, self.tol = cases, utility, sign, tol
        #: The cases in which utility was found not to rise with income.
        self.falling = np.zeros(len(cases), dtype=bool)

    @cached_property
    def thresholds(self) -> Thresholds:
        found = find_thresholds(self.utility, self.tol)
        # Rows that are to be refused are left out, so that the rest can still be checked.
        found.high[found.falling] = found.low[found.falling]
        self.falling |= found.utility.worst(found.falling)
        self.falling |= ~found.utility.worst(found.direction > 0)
        return found

    @cached_property
    def moments(self) -> Moments:
        found = moments(self.thresholds)
        self.falling |= self.rows.worst(found.falling)
        return found

    @property
    def rows(self) -> IndirectUtility:
        """Utility by the rows that the thresholds have."""
        return self.thresholds.utility

    @property
    def signs(self) -> Floats:
        """By row, what turns T into the sum reported."""
        return self.sign * self.thresholds.direction

    def show_progress(self, tick: Callable[[], None]) -> None:
        self.utility.tick = tick
        if "thresholds" in vars(self):
            self.rows.tick = tick

    def lump_sums(self, x: Floats) -> Floats:
        """By row, the value of T at which the sum reported is each case's ``x``."""
        return self.thresholds.snap(self.signs * x[self.rows.case])

    def in_lots(self, view: str, answer: OfRows) -> Iterator[Lot]:
        """Figures by choice for all the rows at once, or by pair of choices for a few at a time."""
        utility = self.rows
        size = n_rows = len(utility.rows)
        if view == "both":
            # A lot may take as much as the utilities do, so that a dense curve is not called often.
            size = max(MOST_AT_ONCE // utility.n_slots**2, n_rows // utility.n_slots, 1)
        for start in range(0, n_rows, size):
            rows = slice(start, start + size)
            *figures, error = answer(self.thresholds.take(rows), rows)
            yield Lot(utility.case[rows], utility.row_weights.ravel()[rows], figures, error)

    def compensated(self, view: str) -> Iterator[Lot]:
        """The probability of the choices in view, and the first moment of the sum with them."""

        def answer(thresholds: Thresholds, rows: slice) -> list[Floats]:
            joint = compensated(thresholds, view)
            return [joint.mass, self.signs[rows] * joint.moment, joint.error]

        return self.in_lots(view, answer)

    def ordinary(self) -> Iterator[Lot]:
        """The probability of each pair of choices with no lump sum. Each draw is a row."""
        utility = self.utility
        before, after = (u.reshape(len(u), -1) for u in (utility.reference, utility.current))
        cases, weights = utility.rows.repeat(utility.n_draws), utility.weights.ravel()
        for rows in lots(len(cases), utility.n_slots**2):
            mass, error = ordinary(utility, before[:, rows], after[:, rows], self.tol)
            yield Lot(cases[rows], weights[rows], [mass], error)

    def by_case(self, parts: Iterable[Lot]) -> list[Floats]:
        """The mean of each figure over a case's rows, and then their greatest error."""
        totals: list[Floats] = []
        errors = np.zeros(len(self.cases))
        for cases, weights, figures, error in parts:
            totals = totals or [np.zeros((*one.shape[:-1], len(errors))) for one in figures]
            starts = np.flatnonzero(np.diff(cases, prepend=-1))
            own = slice(cases[0], cases[-1] + 1)
            for total, values in zip(totals, figures, strict=True):
                terms = np.where(weights > 0, values * weights, 0.0)
                total[..., own] += np.add.reduceat(terms, starts, axis=-1)
            errors[own] = np.maximum(errors[own], np.maximum.reduceat(error, starts))
        return [*totals, errors]

    def without_offer(self) -> Ints:
        """The cases in which nothing is on offer at any income."""
        thresholds, utility = self.thresholds, self.rows
        rows = np.flatnonzero(thresholds.endless[1] & _is_empty(utility.current))
        if len(rows):
            rows = rows[_is_empty(utility.at(rows, thresholds.far(rows, 1)))]
        return np.unique(self.cases[utility.case[rows]])


def check_tolerance(tol: float) -> None:
    if not isinstance(tol, float) or not 1e-13 <= tol <= 1e-2:
        raise ValueError(f"tol must be a number from 1e-13 to 1e-2, not {tol!r}.")


class Distribution:
    """Answers with the cases first. ``x`` and ``q`` have the shape (cases, points)."""

    def __init__(self, cases: Cases, tol: float, progress: bool | None) -> None:
        check_tolerance(tol)
        self.cases, self.tol, self.progress = cases, tol, progress
        self.n_cases, self.n_draws = sum(map(len, cases.blocks)), cases.n_draws
        self._blocks: dict[int, CaseBlock] = {}
        #: What has been worked out so far, as plain values that can be saved.
        self.answers: dict[str, Any] = {}

    def recall(self, name: str, compute: Callable[[], Answer]) -> Answer:
        if name not in self.answers:
            self.answers[name] = compute()
        return self.answers[name]

    @property
    def findings(self) -> list[Finding]:
        """The facts that the answers have met so far, which the summary repeats."""
        return self.answers.get("findings", [])

    def keep(self, findings: Iterable[Finding]) -> None:
        self.answers["findings"] = list(dict.fromkeys([*self.findings, *findings]))

    def lacks_moment(self, order: int) -> Bools:
        """The cases in which the law of the tastes leaves no mean (1) or no variance (2)."""
        return self.answers.get("finite_moments", np.full(self.n_cases, 2)) < order

    @property
    def mean(self) -> Floats:
        """NaN where there is none."""
        mean = self.logsum if self.cases.is_linear else self.moments[0]
        return np.where(self.lacks_moment(1), np.nan, mean)

    @property
    def moments(self) -> list[Floats]:
        """Mean and variance."""

        def answer(block: CaseBlock) -> list[Floats]:
            found, rows = block.moments, block.rows
            means = block.signs * found.mean
            mean = rows.by_case(means)
            variance = rows.by_case(found.variance + (means - mean[rows.case]) ** 2)
            variance[~np.isfinite(mean)] = np.inf
            return [mean + 0.0, variance, rows.worst(found.error)]

        return self.recall("moments", lambda: self._checked(self._integrate("Welfare", answer)))

    def cdf(self, x: Floats) -> Floats:
        def answer(block: CaseBlock) -> list[Floats]:
            rows, signs = block.rows, block.signs
            sums = (signs * block.lump_sums(column) for column in x[block.cases].T)
            below = [sum_tails(block.thresholds, rows.rows, signs, at)[0] for at in sums]
            return [np.minimum(rows.by_case(np.array(below)), 1.0)]

        return self._integrate("Distribution", answer)[0] if x.size else x.copy()

    def quantile(self, q: Floats) -> Floats:
        def answer(block: CaseBlock) -> list[Floats]:
            levels = q[block.cases].T
            return [np.array([quantiles(block.thresholds, block.signs, one) for one in levels])]

        return self._integrate("Quantiles", answer)[0] + 0.0 if q.size else q.copy()

    @property
    def atoms(self) -> list[Floats]:
        """Each slot's threshold, NaN where it has none or it varies by draw, and its atom."""

        def answer(block: CaseBlock) -> list[Floats]:
            thresholds, shape = block.thresholds, (self.cases.n_slots, len(block.cases), -1)
            values = (block.signs * thresholds.values).reshape(shape)
            slack = thresholds.slack().reshape(shape)
            value = np.take_along_axis(values, slack.argmin(axis=2)[..., None], axis=2)
            common = (np.abs(values - value) <= 2 * slack).all(axis=2)
            mass, _ = atoms(thresholds, "second", (thresholds.low, thresholds.high))
            mass = block.rows.by_case(np.maximum(mass, 0))
            return [np.where(common, value[..., 0] + 0.0, np.nan), mass]

        return self.recall("atoms", lambda: self._integrate("Atoms", answer))

    def by_choice(self, view: str) -> list[Floats]:
        """The probability of each choice or pair of choices, and the mean given it."""

        def answer(block: CaseBlock) -> list[Floats]:
            quick = _by_first_choice(block) if view == "first" else None
            mass, moment, error = quick or in_general(block)
            return [mass, np.where(mass > 0, moment / mass + 0.0, np.nan), error]

        def in_general(block: CaseBlock) -> list[Floats]:
            self._require_offer(block)
            return block.by_case(block.compensated(view))

        self._check_size(view)
        return self.recall(view, lambda: self._checked(self.gather("Transitions", answer)))

    @property
    def compensated_shares(self) -> Floats:
        if self.cases.is_linear:
            # Money then moves every utility alike, and changes no choice.
            return self.actual_shares[self.cases.sign < 0]
        return self.by_choice("second")[0]

    def joint_cdf(self, x: Floats, view: str) -> Floats:
        """Pr(sum ≤ x, the choices in view), as (case, point, choices)."""

        def at(thresholds: Thresholds, t: Floats, signs: Floats) -> list[Floats]:
            window = np.where(signs > 0, -np.inf, t), np.where(signs > 0, t, np.inf)
            joint = compensated(thresholds, view, window)
            return [joint.mass, joint.error]

        return self._checked(self._at_points("Joint distribution", at, x, view))[0]

    def pdf(self, x: Floats) -> Floats:
        return self.joint_pdf(x, "neither")

    def joint_pdf(self, x: Floats, view: str) -> Floats:
        """The derivative of `joint_cdf` from the right, apart from its jumps."""

        def at(thresholds: Thresholds, t: Floats, signs: Floats) -> list[Floats]:
            if view == "neither":
                by_choice, error = density(thresholds, "first", t, signs)
                return [by_choice.sum(axis=0), error]
            return [*density(thresholds, view, t, signs)]

        found, error = self._at_points("Density", at, x, view)
        rough = error > max(self.tol, _ROUGH_DENSITY)
        if rough.any():
            self._report(
                "numerical error",
                "The density in {cases} may be inaccurate, because the marginal utility of income "
                "could not be resolved there: it is infinite, zero or not smooth. Use differences "
                "of cdf().",
                rough,
                f"The relative error is {error.max():.1g} or more.",
            )
        return found + 0.0

    @property
    def ordinary_transitions(self) -> Floats:
        """From the first choice to the second, with no lump sum."""

        def answer(block: CaseBlock) -> list[Floats]:
            return block.by_case(block.ordinary())

        self._check_size("both")
        return self.recall("ordinary", lambda: self._checked(self.gather("Transitions", answer))[0])

    def pooled_transitions(
        self, compensated: bool, codes: Ints, n_codes: int, weights: Floats
    ) -> Floats:
        """The weighted sum over the cases of the probability of each pair of codes.

        ``codes`` is (case, slot). The cases' own matrices are kept only if they are small.
        """
        check_cells("The table of transitions", (n_codes, n_codes), "Use fewer alternatives.")
        known = ("both" if compensated else "ordinary") in self.answers
        if known or self.n_cases * self.cases.n_slots**2 <= _KEPT:
            pairs = self.by_choice("both")[0] if compensated else self.ordinary_transitions
            return pool_pairs(pairs, codes, n_codes, weights)
        total = np.zeros((n_codes, n_codes))

        def answer(block: CaseBlock) -> list[Floats]:
            errors = np.zeros(len(block.cases))
            if not weights[block.cases].any():
                return [errors]
            if compensated:
                self._require_offer(block)
            for lot in block.compensated("both") if compensated else block.ordinary():
                cases, pairs = block.cases[lot.cases], np.moveaxis(lot.figures[0], -1, 0)
                total[:] += pool_pairs(pairs, codes[cases], n_codes, weights[cases] * lot.weights)
                np.maximum.at(errors, lot.cases, lot.error)
            return [errors]

        self._checked(self.gather("Transitions", answer))
        return total

    @property
    def logsum(self) -> Floats:
        """The change in surplus over the mean marginal utility of income."""

        def answer(block: CaseBlock) -> list[Floats]:
            return [block.sign * logsum(block.utility) + 0.0]

        values = self.recall("logsum", lambda: self.gather("Log-sum", answer)[0])
        return np.where(self.lacks_moment(1), np.nan, values)

    @property
    def gains_and_losses(self) -> list[Floats]:
        """The probabilities that the policy raises utility and that it lowers it."""
        return self.recall("gains", partial(self._by_state, "Gains", better_and_worse))

    @property
    def actual_shares(self) -> list[Floats]:
        """The choice probabilities before and after the policy."""
        return self.recall("shares", partial(self._by_state, "Shares", actual_shares))

    def reversed_share(self) -> Floats:
        """The share of the draws in which utility falls with income."""

        def answer(block: CaseBlock) -> list[Floats]:
            return [block.utility.mix(1.0 * (block.utility.direction < 0))]

        return self.gather("Checking", answer)[0]

    def is_bounded(self) -> Bools:
        """The cases in which all the draws have the same finite thresholds, which bound the sum."""

        def answer(block: CaseBlock) -> list[Floats]:
            best = np.maximum(block.utility.reference, block.utility.current)
            return [np.where((best > -np.inf).any(axis=2), 1.0, 0.0)]

        offered = self.gather("Checking", answer)[0] > 0
        return np.asarray((np.isfinite(self.atoms[0]) | ~offered).all(axis=1))

    def name(self, flags: Any) -> str:
        return name_cases(self.cases.names(np.flatnonzero(flags)))

    def diverging(self, order: int) -> Bools:
        """The cases whose mean (1) or variance (2) is infinite under the draws themselves."""
        values = self.mean if order == 1 else self.moments[1]
        return ~np.isfinite(values) & ~self.lacks_moment(order)

    def report_divergence(self, order: int, what: str, warn: bool = True) -> None:
        """Say so if the mean (1) or the variance (2) of ``what`` is infinite in some case."""
        if (infinite := self.diverging(order)).any():
            both_tails = order == 1 and np.isnan(self.mean[infinite]).any()
            self._report(
                "undefined",
                f"The {MOMENTS[order]} of {what} diverges in {{cases}}, and is reported as "
                "infinite: utility responds too little to very large sums. Use quantile() or cdf() "
                "instead.",
                infinite if warn else None,
                "It is NaN where both tails diverge." if both_tails else "",
            )

    def _report(self, kind: Kind, text: str, cases: Bools | None, details: str) -> None:
        """Keep a finding, and warn of it if there are ``cases`` to name where ``text`` has a gap.

        The one that is kept names none, so that it is the same in every partition of a table.
        """
        self.keep([Finding(kind, text.format(cases="some cases"))])
        if cases is not None:
            Finding(kind, text.format(cases=self.name(cases))).warn(details)

    def gather(self, label: str, answer: Callable[[CaseBlock], list[Floats]]) -> list[Floats]:
        """Join each block's answers, whose cases come last, and refuse utility that falls."""
        outputs: list[Floats] = []
        falling, single = np.zeros(self.n_cases, dtype=bool), len(self.cases.blocks) == 1
        bar = Progress(label, None if single else self.n_cases, self.progress)
        with bar, np.errstate(all="ignore"), collecting() as inaccuracies:
            for number, cases in enumerate(self.cases.blocks):
                block = self._block(number)
                block.show_progress(partial(bar.advance, int(single)))
                block.utility.verify()
                parts = answer(block)
                outputs = outputs or [np.empty((self.n_cases, *a.shape[:-1])) for a in parts]
                for output, part in zip(outputs, parts, strict=True):
                    output[cases] = np.moveaxis(part, -1, 0)
                falling[cases] = block.falling
                bar.advance(1 if single else len(cases))
        self.keep(inaccuracies)
        if falling.any():
            raise DataError(
                f"Utility does not rise with income over the range needed in {self.name(falling)}, "
                "so no single sum of money compensates. Every alternative's utility must rise. Use "
                "a form that does, such as log(income - price), or leave those cases out."
            )
        return outputs

    def _block(self, number: int) -> CaseBlock:
        if number in self._blocks:
            return self._blocks[number]
        cases = self.cases.blocks[number]
        block = CaseBlock(cases, self.cases.utility(cases), self.cases.sign, self.tol)
        if block.utility.dense or self.n_cases * self.n_draws * self.cases.n_slots <= _KEPT:
            self._blocks[number] = block
        return block

    def _integrate(self, label: str, answer: Callable[[CaseBlock], list[Floats]]) -> list[Floats]:
        """Gather answers that need thresholds."""

        def checked(block: CaseBlock) -> list[Floats]:
            self._require_offer(block)
            return answer(block)

        return self.gather(label, checked)

    def _at_points(
        self,
        label: str,
        at: Callable[[Thresholds, Floats, Floats], list[Floats]],
        x: Floats,
        view: str,
    ) -> list[Floats]:
        """Gather figures by choice and their errors, from ``at(thresholds, lump sums, signs)``."""
        if not x.size:
            return [np.empty(x.shape + self._choices(view)), np.zeros(self.n_cases)]
        self._check_size(view, x.shape[1])

        def at_one(block: CaseBlock, t: Floats) -> list[Floats]:
            signs = block.signs
            return block.by_case(block.in_lots(view, lambda some, k: at(some, t[k], signs[k])))

        def answer(block: CaseBlock) -> list[Floats]:
            by_point = [at_one(block, block.lump_sums(column)) for column in x[block.cases].T]
            values, errors = map(np.array, zip(*by_point, strict=True))
            return [values, errors.max(axis=0)]

        return self._integrate(label, answer)

    def _choices(self, view: str) -> tuple[int, ...]:
        """The shape of a case's figures for the choices in view."""
        return (self.cases.n_slots,) * {"neither": 0, "both": 2}.get(view, 1)

    def _check_size(self, view: str, n_points: int = 1) -> None:
        shape = (COPIES, self.n_cases * n_points, *self._choices(view))
        check_cells("The answer by case, with its working copies,", shape, "Pass fewer cases.")

    def _by_state(
        self, label: str, pair: Callable[[IndirectUtility], list[Floats]]
    ) -> list[Floats]:
        """Gather a pair of answers, whose order is reversed if the reference is the later state."""
        return self.gather(label, lambda block: pair(block.utility))[:: -self.cases.sign]

    def _require_offer(self, block: CaseBlock) -> None:
        if len(cases := block.without_offer()):
            raise DataError(
                f"Nothing is on offer at any income in {name_cases(self.cases.names(cases))}, so "
                "no sum of money compensates. Keep an alternative such as staying at home, and "
                "check for missing values."
            )

    def _checked(self, outputs: list[Floats]) -> list[Floats]:
        """Warn if the last output, the estimated error, exceeds the tolerance. Returns the rest."""
        *answers, error = outputs
        missed = ~(error <= self.tol)
        if missed.any():
            self._report(
                "numerical error",
                f"The integrals missed tol={self.tol:g} in {{cases}}. Check that utility is "
                "continuous in income, or raise tol.",
                missed,
                f"The estimated error is up to {error[missed].max():.1g}.",
            )
        return answers


def _is_empty(utilities: Floats) -> Any:
    """By row, whether nothing is on offer under some draw."""
    return (utilities == -np.inf).all(axis=0).any(axis=1)


def _by_first_choice(block: CaseBlock) -> list[Floats] | None:
    """The shares, moments and errors by the quick way for linear utility, where that serves."""
    utility, shape = block.utility, block.utility.reference.shape
    if not utility.is_linear or not isinstance(utility.shocks, GEVFormulas):
        return None
    if utility.falling.any():
        return None
    reference, current = (u.reshape(shape[0], -1) for u in (utility.reference, utility.current))
    found = first_moments(utility.shocks.network, reference, current, block.tol)
    if found is None:
        return None
    mass, moment = (values.reshape(shape) for values in found)
    moment *= block.sign * utility.direction / utility.slopes.max(axis=0)
    return [utility.mix(mass), utility.mix(moment), np.zeros(shape[1])]
