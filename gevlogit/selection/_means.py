"""A regime's mean outcome given a choice, as a function of its coefficients."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from gevlogit._errors import DataError, name_cases, show
from gevlogit._types import Floats, Ints
from gevlogit.selection._choice_sets import ChoiceSets
from gevlogit.selection._copula import chance_of_one
from gevlogit.selection._corrections import Correction, mills_ratio
from gevlogit.selection._model import OutcomeModel

#: From each case's x'b, and the regime's coefficients that follow b.
Mean = Callable[[Floats, Floats], Floats]
#: With less than this left for the other alternatives, dividing by it would cost too many digits.
_NEARLY_SURE = 1e-4


def mean_for_anyone(model: OutcomeModel, index: Floats, added: Floats) -> Floats:
    return special.ndtr(index) if model.binary else index


class Means:
    """For some cases. Regimes and choices are positions in the first stage's labels."""

    def __init__(self, model: OutcomeModel, sets: ChoiceSets, cases: Ints) -> None:
        self.model, self.correction, self.sets, self.cases = model, model.correction, sets, cases
        # The regimes share these.
        self._terms = cache(lambda correction, choice: sets.terms(correction, cases, choice))

    def given(self, code: int, choice: int | None) -> Mean:
        """``choice`` is None for any choice but the regime itself."""
        if choice != code and not self.correction.uses_shocks:
            # Lee's correction serves only where there is one other alternative.
            choice = None
        if choice is None:
            self._refuse_several(code)
        if self.model.binary:
            return self._chance(code, selected=choice is not None)
        terms = self._unselected(code) if choice is None else self.regressors(code, choice)
        if self.model.method == "ml":
            return lambda index, added: index + terms[:, 0] * added[0] * added[1]
        return lambda index, added: index + terms @ added

    def _chance(self, code: int, selected: bool) -> Mean:
        if selected:
            log_p = self.sets.log_shares(self.cases, code)
            return lambda index, added: chance_of_one(index, log_p, added[0])
        log_rest = self.sets.log_rest(self.cases, code)
        return lambda index, added: chance_of_one(index, log_rest, -added[0])

    def regressors(self, code: int, choice: int) -> Floats:
        """What multiplies each of the correction's coefficients in the mean of the error."""
        correction, n = self.correction, len(self.sets.alternatives)
        if choice == code and not correction.every_shock:
            return self._terms(correction, code)
        each = correction if correction.every_shock else Correction.named("dmf1")
        units = np.eye(len(correction.names(self.model.first.labels, code)))
        loadings = np.column_stack([correction.loadings(unit, code, n) for unit in units])
        return self._terms(each, choice) @ loadings

    def _refuse_several(self, code: int) -> None:
        sets = self.sets
        several = sets.holding(self.cases, code).sum(axis=1) > 1
        if several.any():
            raise DataError(
                f"{show(sets.alternatives[code])} stands on several rows of "
                f"{name_cases(sets.ids[self.cases[several]])}, each with an outcome of its own, so "
                "it has no one counterfactual. Give each row its own label, or pass a table "
                "without those cases."
            )

    def _unselected(self, code: int) -> Floats:
        """The error has mean zero, so this follows from its mean among the selected."""
        sets = self.sets
        if not self.correction.uses_shocks:
            log_rest = sets.log_rest(self.cases, code)
            has_rival = log_rest > -np.inf
            ratio = mills_ratio(np.where(has_rival, log_rest, -1.0))[0]
            return np.where(has_rival, -ratio, np.nan)[:, None]
        log_p = sets.log_shares(self.cases, code)
        rest = -np.expm1(log_p)
        has_rival = sets.offered[self.cases].sum(axis=1) > (log_p > -np.inf)
        terms = -self.regressors(code, code) * np.exp(log_p)[:, None] / rest[:, None]
        terms[log_p == -np.inf] = 0.0
        sure = np.flatnonzero((rest < _NEARLY_SURE) & has_rival)
        if len(sure):
            few = Means(self.model, sets, self.cases[sure])
            others = [k for k in range(len(sets.alternatives)) if k != code]
            shares = special.softmax([sets.log_shares(few.cases, k) for k in others], axis=0)
            each = [few.regressors(code, k) for k in others]
            terms[sure] = np.nansum(shares[:, :, None] * each, axis=0)
        terms[~has_rival] = np.nan
        return terms
