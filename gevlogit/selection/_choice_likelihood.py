"""One of this package's models as the first part of a joint likelihood."""

from __future__ import annotations

import copy
from dataclasses import replace
from itertools import compress

import numpy as np

from gevlogit._errors import first_few
from gevlogit._findings import Finding
from gevlogit._types import Bools, Floats
from gevlogit.data._block import Block
from gevlogit.data._dataset import Dataset
from gevlogit.estimation._bootstrap import reweighted
from gevlogit.estimation._coordinates import evaluate
from gevlogit.estimation._fit import Fit
from gevlogit.selection._first_stage import ON_A_BOUND, FirstLikelihood
from gevlogit.specification._parameters import Limit, Parameters


def not_rum(parameters: Parameters, full: Floats) -> list[Finding]:
    above = parameters.labels(child for child, _ in parameters.above_parent(full))
    if not above:
        return []
    note = (
        f"The first stage's {first_few(above)} exceeds the scale above it, so "
        "it is not a random utility model and the correction rests on its probabilities alone. To "
        "keep it one, fit it again with fit(rum=True)."
    )
    return [Finding("not random utility", note)]


class ChoiceLikelihood(FirstLikelihood):
    """Under the fit's own bounds and ``rum=``."""

    def __init__(self, fit: Fit, dataset: Dataset) -> None:
        self._problem, self._parameters = fit.problem, fit.parameters
        self.blocks, self.n_cases = dataset.source().blocks, len(dataset.rows.cases)
        self._coordinates = self._problem.coordinates
        self.start, self.region = self._coordinates.from_full(fit.full), self._problem.region

    def on(self, kept: Bools) -> ChoiceLikelihood:
        parts = [block.part(kept[block.cases]) for block in self.blocks if kept[block.cases].any()]
        part, numbers = copy.copy(self), np.cumsum(kept) - 1
        part.n_cases = int(kept.sum())
        joined = Block.joined(parts, len(kept) // part.n_cases)
        part.blocks = [replace(block, cases=numbers[block.cases]) for block in joined]
        return part

    def _limits(self, tight: Bools) -> list[Limit]:
        return list(compress(self._coordinates.limits, tight))

    def held(self, tight: Bools) -> Bools:
        held = self._parameters.settled_by([limit.parameter for limit in self._limits(tight)])
        return np.isin(self._parameters.free, held)

    def params(self, x: Floats) -> Floats:
        tight = self._limits(self.region.slack(x) <= 0)
        return self._parameters.onto(self._coordinates.to_full(x), tight)[self._parameters.free]

    def coordinates(self, params: Floats) -> Floats:
        return self._coordinates.from_full(self._parameters.full(params))

    def jacobian(self, x: Floats) -> Floats:
        return self._coordinates.jacobian(x)

    def metric(self, x: Floats) -> Floats:
        return self._problem.metric(x)

    def by_case(self, x: Floats) -> tuple[Floats, Floats] | None:
        coordinates = self._coordinates
        inner = coordinates.inner(x)
        if not (inner[self._parameters.are("scale")] > 0).all():
            return None
        if coordinates.divided and x[coordinates.rate] <= 0:
            return None
        point = self._problem.likelihood.at(inner, coordinates.wanted)
        n, ways = self.n_cases, coordinates.basis[point.rows].T
        log_p, scores = np.zeros(n), np.zeros((len(x), n))
        for block in self.blocks:
            units = point.units(block)
            cases = block.cases[units.case]
            log_p[cases], scores[:, cases] = units.log_p, ways @ units.scores
        return log_p, scores

    def hessian(self, x: Floats, multipliers: Floats) -> Floats:
        coordinates, source = self._coordinates, reweighted(self.blocks, multipliers)
        sums = evaluate(
            self._problem.likelihood, source, coordinates.inner(x), coordinates.basis, 2
        )
        assert sums.hessian is not None
        return sums.hessian

    def findings(self, x: Floats) -> list[Finding]:
        parameters = self._parameters
        findings = not_rum(parameters, parameters.full(self.params(x)))
        if bound := dict.fromkeys(k.parameter for k in self._limits(self.region.slack(x) <= 0)):
            note = (
                f"The first stage's {first_few(parameters.labels(bound))} ended on a bound. It has "
                f"no ordinary standard error. {ON_A_BOUND} If that value is meant, set it with "
                "fixed=."
            )
            findings.append(Finding("on a bound", note))
        return findings
