"""The faults that only latent classes have, for the verdict on a fit."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np

from gevlogit._errors import first_few
from gevlogit._findings import Finding
from gevlogit._types import Bools, Floats
from gevlogit.estimation._class_search import FAR
from gevlogit.estimation._class_totals import ClassTotals
from gevlogit.estimation._diagnosis import Diagnosis
from gevlogit.estimation._maximise import Solution
from gevlogit.estimation._problem import Problem
from gevlogit.specification._latent_classes import LatentClasses

#: A class is empty below this many choosers.
_EMPTY = 0.02
#: Two classes coincide if their utilities typically differ by less than this part of the scale.
_ALIKE = 0.01
#: A typical change in a variable of membership that moves the log odds this far decides the class.
_STEEP = 8.0
_SCALES = (
    "{} has reached the limit of its ratio to the first class's scale: one of the two classes "
    "makes its choices with certainty. It has no ordinary standard error. List the numeraire in "
    "shared=, or use fewer classes."
)


class ClassFaults:
    def __init__(
        self, problem: Problem, solution: Solution, full: Floats, totals: ClassTotals
    ) -> None:
        assert isinstance(problem.tastes, LatentClasses)
        self.problem, self.tastes = problem, problem.tastes
        self.solution, self.full = solution, full
        choosers = totals.table.sum(axis=0) / problem.mean_weight
        self.empty = np.flatnonzero(choosers < _EMPTY).tolist()
        others = [c for c in range(self.tastes.n_classes) if c not in self.empty]
        self.alike = [pair for pair in combinations(others, 2) if self._distance(*pair) < _ALIKE]

    def _distance(self, a: int, b: int) -> float:
        problem, tastes, k = self.problem, self.tastes, self.tastes.n_coefficients
        first, second = (self._over_scale(c) for c in (a, b))
        gap, own = first - second, slice(k, k + len(tastes.within.kinds))
        sizes = problem.sizes / np.where(problem.parameters.has_unit, problem.utility_unit, 1.0)
        logs = [*tastes.within.log_means, *range(own.start, own.stop)]
        square = ((gap[logs] / sizes[logs]) ** 2).sum()
        gap[logs] = 0.0
        return float(np.sqrt(abs(square + gap[:k] @ problem.covariance @ gap[:k])))

    def _size(self, c: int) -> float:
        """The typical size of a class's utilities, over its scale."""
        coefficients = self._over_scale(c)[: self.tastes.n_coefficients]
        return float(np.sqrt(abs(coefficients @ self.problem.covariance @ coefficients)))

    def _over_scale(self, c: int) -> Floats:
        tastes, scale = self.tastes, self.full[self.tastes.scale_entries[c]]
        vector = tastes.class_vector(self.problem.centring.apply(self.full), c)
        vector[self.problem.parameters.has_unit[tastes.class_entries[c]]] /= scale
        vector[list(tastes.within.log_means)] -= np.log(scale)
        return vector

    def _of_class(self, c: int) -> Bools:
        """The estimated parameters that belong to this class alone."""
        entries = self.tastes.class_entries
        own = np.setdiff1d(entries[c], np.delete(entries, c, axis=0))
        return np.isin(self.problem.parameters.free, own)

    @property
    def _of_membership(self) -> Bools:
        return self.problem.parameters.are("membership")[self.problem.parameters.free]

    @property
    def undefined(self) -> Bools:
        """The estimated parameters that an empty class, or two alike, leave without an error."""
        free, gammas = self.problem.parameters.free, self.tastes.membership_entries
        found = np.zeros(len(free), dtype=bool)
        for c in {*self.empty, *(c for pair in self.alike for c in pair)}:
            found |= self._of_class(c) | np.isin(free, gammas[c - 1] if c else gammas)
        return found

    def _degenerate(self) -> list[Finding]:
        fewer = self.tastes.n_classes - len(self.empty) - len({b for _, b in self.alike})
        advice = f"have no standard errors. The data support fewer classes: use classes={fewer}."
        texts = [
            f"Class {c + 1} is empty: its share runs to 0, so its parameters are arbitrary and "
            + advice
            for c in self.empty
        ]
        texts += [
            f"Classes {a + 1} and {b + 1} coincide: they have the same coefficients, so their "
            f"shares are arbitrary, and their parameters {advice}"
            for a, b in self.alike
        ]
        return [Finding("degenerate classes", text) for text in texts]

    def _diverging(self, diverging: Bools) -> list[Finding]:
        parameters, texts = self.problem.parameters, []
        for c in range(self.tastes.n_classes):
            if (own := diverging & self._of_class(c)).any():
                texts.append(
                    f"The coefficients of class {c + 1} diverge: "
                    f"{first_few(parameters.labels(parameters.free[own]), 12)}. Some of its "
                    "choices are predicted perfectly, as when its members never take some "
                    "alternative or always take the cheapest. Those values are arbitrary and have "
                    "no standard errors. Hold them with fixed=, bound them in every class with "
                    "bounds=, list them in shared=, or use fewer classes."
                )
        if (own := diverging & self._of_membership).any():
            texts.append(
                f"Membership is predicted perfectly for some choosers, so these diverge: "
                f"{first_few(parameters.labels(parameters.free[own]), 12)}. Their values are "
                "arbitrary and have no standard errors. Drop or merge the variable in membership=, "
                "or use fewer classes."
            )
        return [Finding("separation", text) for text in texts]

    def _steep(self, diverging: Bools) -> list[Finding]:
        """Coefficients of membership that are finite, but make a step of its logit."""
        moments, entries = self.problem.membership, self.tastes.membership_entries[:, 1:]
        spreads = np.sqrt(np.abs(np.diag(moments) - moments[0] ** 2))[1:]
        parameters = self.problem.parameters
        steep = np.isin(parameters.free, entries[np.abs(self.full[entries]) * spreads > _STEEP])
        if not (steep := steep & ~diverging & ~self.undefined).any():
            return []
        text = (
            f"Membership is predicted almost perfectly, so the standard error of "
            f"{first_few(parameters.labels(parameters.free[steep]))} is no guide, and nor are "
            "those of the classes' shares. Use profile() or lr_test, or simplify membership=."
        )
        return [Finding("degenerate classes", text)]

    def _diagnosis(self) -> Diagnosis:
        """The search's, less what an empty class or two alike explain.

        In money, a class whose choices are certain has its scale run to 0 along a flat ridge. That
        is divergence too.
        """
        diagnosis, certain = self.solution.diagnosis, np.zeros(len(self.undefined), dtype=bool)
        for c in range(self.tastes.n_classes):
            if self._size(c) > FAR:
                certain |= diagnosis.flat & self._of_class(c)
        return replace(
            diagnosis,
            diverging=(diagnosis.diverging | certain) & ~self.undefined,
            flat=diagnosis.flat & ~certain & ~self.undefined,
        )

    def _named_here(self, never_chosen: list[object]) -> Bools:
        """The estimated parameters whose divergence has no better cause than their class."""
        parameters, named = self.problem.parameters, self._of_membership
        if self.tastes.n_classes > 1 and not never_chosen:
            for c in range(self.tastes.n_classes):
                named |= self._of_class(c)
        vanishing = np.isin(parameters.free, parameters.log_means) & (self.solution.run.x < 0)
        return named & ~vanishing

    def findings(self, never_chosen: list[object]) -> tuple[list[Finding], Solution]:
        """Each fault of the classes under its own name, and the solution less what they explain."""
        parameters, diagnosis = self.problem.parameters, self._diagnosis()
        named = diagnosis.diverging & self._named_here(never_chosen)
        scales = set(self.tastes.scale_entries.tolist()) - {self.tastes.overall}
        limited = [k for k in diagnosis.binding if k.parameter in scales and k.kind != "bound"]
        own = self._degenerate() + self._diverging(named)
        own += [
            Finding("on a bound", _SCALES.format(parameters.names[k.parameter])) for k in limited
        ]

        binding = [k for k in diagnosis.binding if k not in limited]
        rest = replace(diagnosis, binding=binding, diverging=diagnosis.diverging & ~named)
        run = replace(self.solution.run, converged=self.solution.run.converged or bool(own))
        return [*own, *self._steep(diagnosis.diverging)], replace(
            self.solution, run=run, diagnosis=rest
        )
