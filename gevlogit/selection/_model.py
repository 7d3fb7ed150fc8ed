"""The model of an outcome that is seen only after a choice."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from gevlogit._errors import DataError, check_keywords, check_option, first_few
from gevlogit._storage import Portable, Trimmed
from gevlogit._types import Floats
from gevlogit.corrections._terms import Correction
from gevlogit.data._arrays import from_arrays
from gevlogit.data._formula import Part
from gevlogit.data._formula._factor import Factor
from gevlogit.data._formula._names import caller_names
from gevlogit.data._formula._parse import Resolver
from gevlogit.data._table import as_column, as_table, column_names, is_dask, snapshot
from gevlogit.data._values import label_index
from gevlogit.results._wrapper import Names
from gevlogit.selection import _fit, _sample
from gevlogit.selection._arguments import check_array_ids, check_unknown, first_stage
from gevlogit.selection._binary import BinaryStage
from gevlogit.selection._covariance import SecondStage
from gevlogit.selection._first import FirstStage
from gevlogit.selection._formula import learn_outcome, learn_part, parse_outcome
from gevlogit.selection._match import Matched
from gevlogit.selection._outcome import misreadings
from gevlogit.selection._predict import predict
from gevlogit.selection._regression import Regression

if TYPE_CHECKING:
    from gevlogit.selection._results import SelectionResults


class SelectionModel(Portable, Model):
    """A linear outcome seen only for those who chose an alternative, by the two-step method.

    ``E[y | x, s chosen] = x'b + Σ_k c_k λ_k``, where the terms λ come from a fitted choice model.
    Most models are built with `from_formula`, which also describes the options.

    Parameters
    ----------
    endog : Series or array_like
        The outcome, missing where it is not seen. The index holds the first stage's case ids.
    exog : DataFrame or array_like
        The regressors, with a column of ones if there is to be a constant. Plain arrays serve only
        where the first stage's cases are numbered from 0.
    selection, alternative, correction, degree, missing
        As in `from_formula`.

    Examples
    --------
    >>> import numpy as np
    >>> import gevlogit as gl
    >>> people = gl.datasets.simulate_occupations(2000, seed=0)
    >>> first = gl.MNLogit.from_formula("sector ~ educ + kids + parent", people).fit()
    >>> exog = people[["educ"]].assign(const=1)
    >>> model = gl.SelectionModel(
    ...     np.log(people["wage"]), exog, selection=first, alternative="public", correction="own"
    ... )
    >>> list(model.fit().params.index)
    ['educ', 'const', 'lambda']
    """

    _table: pd.DataFrame | None

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        selection: Any,
        alternative: Any = None,
        correction: str = "dmf1",
        degree: int | None = None,
        missing: Literal["drop", "raise"] = "drop",
        **unknown: Any,
    ) -> None:
        check_unknown(unknown, formula=False)
        if np.ndim(endog) == 2 and np.shape(endog)[1] > 1:
            raise DataError("endog must be one column: the outcome of each case.")
        formula, table, names = from_arrays(endog, exog)
        first = first_stage(selection, caller_names(0))
        labelled = any(isinstance(x, pd.Series | pd.DataFrame) for x in (endog, exog))
        cautions = check_array_ids(first, table.index, labelled)
        method = Correction.named(correction, degree)
        self._build(formula, table, {}, first, alternative, method, None, missing, names)
        self._notes += cautions

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        selection: Any,
        alternative: Any = None,
        correction: str = "dmf1",
        degree: int | None = None,
        case: Hashable | None = None,
        missing: Literal["drop", "raise"] = "drop",
        eval_env: Any = 0,
        **unknown: Any,
    ) -> SelectionModel:
        """Build the model from a formula, a table and a fitted first stage.

        Parameters
        ----------
        formula : str
            ``"outcome ~ regressors"`` in patsy's language. It is evaluated only for the selected,
            so the others' outcomes may be missing or zero. An outcome with two values gives a
            linear probability model, and a warning.
        data : DataFrame
            The first stage's table, or one row per case; rows of the unselected may be left out.
            In a long table, a column that varies within cases is read on the regime's own row.
        selection : results
            A fit of any model of this package, or of statsmodels' ``Probit`` or ``Logit``. Its
            weights carry over to the outcome.
        alternative : label or list, optional
            The regime or regimes whose outcome to fit. By default, all those whose choosers'
            outcomes are not all missing or all equal. With several, each name in ``params`` ends
            in its regime, as in ``educ[public]``.
        correction : {"dmf1", "dmf", "dmf2", "own", "lee", "dahl"}
            With ``m_j = (E[ε_j | s] − E[ε_j]) / δ`` for the regime s: ``"dmf1"`` adds every m_j,
            ``"dmf"`` each ``m_j − m_s``, ``"dmf2"`` the like for shocks made normal (no nests),
            and ``"own"`` only m_s. ``"lee"`` adds ``φ(Φ⁻¹(P_s)) / P_s``, and ``"dahl"`` powers of
            P_s. After a probit, ``"dmf1"``, ``"dmf"`` and ``"own"`` are all ``"lee"``, which is
            then Heckman's estimator.
        degree : int, optional
            Of Dahl's polynomial; 3 by default.
        case : str, optional
            The column of ``data`` that holds the first stage's case ids. By default it is the
            first stage's own ``case``, or the index if it had none.
        missing : {"drop", "raise"}
            What to do with a selected case that lacks the outcome or a regressor.
        eval_env : int or dict, optional
            Where the formula finds names that are not columns: by default the caller's.

        Raises
        ------
        DataError
            If the table has a case that the first stage never saw, or lacks a selected one.
        IdentificationError
            If the regressors and the correction are collinear.

        Examples
        --------
        >>> import gevlogit as gl
        >>> people = gl.datasets.simulate_occupations(2000, seed=0)
        >>> first = gl.MNLogit.from_formula("sector ~ educ + kids + parent", people).fit()
        >>> model = gl.SelectionModel.from_formula("np.log(wage) ~ educ", people, selection=first)
        >>> list(model.alternatives)
        ['private', 'public', 'self']
        """
        check_unknown(unknown, formula=True)
        if is_dask(data):
            raise DataError("SelectionModel needs a table in memory. Call .compute() on it.")
        names, model = caller_names(eval_env), cls.__new__(cls)
        first, method = first_stage(selection, names), Correction.named(correction, degree)
        case = first.case if case is None else case
        model._build(formula, as_table(data), names, first, alternative, method, case, missing)
        return model

    def _build(
        self,
        formula: str,
        table: pd.DataFrame,
        names: Mapping[str, Any],
        first: FirstStage,
        alternative: Any,
        correction: Correction,
        case: Any,
        missing: str,
        array_names: list[str] | None = None,
    ) -> None:
        check_option("missing", missing, ("drop", "raise"))
        self.formula, self._first, self._case = formula, first, case
        self._correction, self._array_names = first.correction(correction), array_names
        resolver = Resolver(column_names(table), names, len(table))
        self._outcome, self._part = outcome, part = parse_outcome(formula, resolver)
        used = _sample.used_columns(outcome, part)
        self._table = table = snapshot(table, [*used, case, first.alt, first.available])
        for name, values in resolver.borrowed.items():
            table[name] = as_column(table, name, values)
        _sample.add_availability(first, table, case, used)
        matched = self._matched
        _sample.check_same_choices(first, matched, outcome)
        self._codes = codes = _sample.choose_regimes(first, matched, outcome, alternative)
        _sample.check_same_people(first, matched, part, codes)
        self._notes = _sample.report_losses(first, matched, used, codes, missing)
        unseen = [label for k, label in enumerate(first.labels) if k not in codes]
        if alternative is None and unseen:
            self._notes.append(f"No outcome that varies is seen under {first_few(unseen)}.")
        pieces = _sample.with_outcomes(first, matched, used, codes)
        seen, cases = matched.take(used, pieces), np.concatenate([own for _, own in pieces])
        learn_outcome(outcome, seen, first.cases.repeats[cases])
        self._notes += learn_part(part, seen, resolver, first.cases.repeats[cases])
        if array_names is not None:
            outcome.name = outcome.columns[0][0]
            part.unquote_names()
        clash = {c.name for c in part.columns} & set(self._correction.names(first.labels, None))
        if clash:
            raise DataError(f"{first_few(clash)} is the correction's name. Rename that column.")
        self._fits  # noqa: B018 (an unidentified model is refused here, before any fit)
        self._notes += misreadings(outcome, self._second.regimes)

    @cached_property
    def _matched(self) -> Matched:
        if self._table is None:
            raise DataError(
                "This result holds no data: it was saved with remove_data=True. Pass a table where "
                "the call takes one, or fit the model again."
            )
        used = _sample.used_columns(self._outcome, self._part)
        return Matched(self._table, self._first.cases.keys, self._case, used)

    @cached_property
    def _second(self) -> SecondStage:
        first, correction = self._first, self._correction
        regimes = _sample.read_regimes(first, self._matched, self._outcome, self._part, self._codes)
        ones = np.flatnonzero(np.all([(regime.x == 1).all(axis=0) for regime in regimes], axis=0))
        situations = first.read(None, correction.every_shock)[1]
        return SecondStage(
            first, situations, correction, regimes, int(ones[0]) if len(ones) else None
        )

    @cached_property
    def _fits(self) -> list[Regression]:
        return [_fit.regress(self, regime) for regime in self._second.regimes]

    def _names_of(self, code: int) -> list[str]:
        own = [column.name for column in self._part.columns]
        return own + self._correction.names(self._first.labels, code)

    def _suffix(self, code: int) -> str:
        return f"[{self._first.labels[code]}]" if len(self._codes) > 1 else ""

    def _split(self, values: Any) -> list[Floats]:
        """Values that run over ``params``, by regime."""
        return np.split(np.asarray(values), len(self._codes))

    @cached_property
    def data(self) -> Names:
        names = [name + self._suffix(k) for k in self._codes for name in self._names_of(k)]
        return Names(self._outcome.name, names)

    @property
    def alternatives(self) -> pd.Index:
        """The regimes whose outcomes are fitted."""
        return label_index([self._first.labels[code] for code in self._codes])

    @property
    def correction(self) -> str:
        """The correction in use."""
        return self._correction.name

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        *,
        replications: int | None = None,
        seed: Any = 0,
        progress: bool | None = None,
        **unknown: Any,
    ) -> SelectionResults:
        """Least squares with the correction's terms, and errors that allow for the first stage.

        Parameters
        ----------
        cov_type : {"two-step", "cluster", "bootstrap", "heckman"}, optional
            ``"two-step"``, the default, is the sandwich of both stages' estimating equations, and
            is robust to heteroskedasticity. ``"cluster"`` sums them within clusters.
            ``"bootstrap"`` refits both stages. ``"heckman"`` is the classic covariance after a
            probit, for normal errors.
        cov_kwds : dict, optional
            ``{"groups": column or array}``, for ``"cluster"`` or to resample clusters. The column
            may be in either stage's table. Clustered errors take the factor ``G/(G − 1)`` unless
            ``"use_correction"`` is False.
        replications : int, optional
            Bootstrap samples; 200 by default.
        seed : int or Generator
            For the bootstrap.
        progress : bool, optional
            By default a progress bar appears once the bootstrap has taken two seconds.

        Returns
        -------
        SelectionResults
            Inside statsmodels' results wrapper.

        Examples
        --------
        >>> import gevlogit as gl
        >>> people = gl.datasets.simulate_occupations(2000, seed=0)
        >>> first = gl.MNLogit.from_formula("sector ~ educ + kids + parent", people).fit()
        >>> model = gl.SelectionModel.from_formula("np.log(wage) ~ educ", people, selection=first)
        >>> model.fit("cluster", {"groups": "region"}).cov_kwds["n_groups"]
        60
        """
        from gevlogit.selection._results import wrap

        check_keywords("fit", unknown, _fit.Settings.__annotations__)
        options = {} if cov_kwds is None else cov_kwds
        return wrap(
            self,
            _fit.estimate(self, _fit.Settings(cov_type, options, replications, seed, progress)),
        )

    def predict(
        self,
        params: Any,
        exog: Any = None,
        which: str = "unconditional",
        *,
        given: Any = None,
        selection_data: Any = None,
    ) -> pd.Series | pd.DataFrame:
        """Mean outcomes at any coefficients; see `SelectionResults.predict`."""
        names = self.data.xnames
        by_name = isinstance(params, pd.Series) and set(params.index) == set(names)
        values = np.asarray(params[names] if by_name else params, dtype=float)
        if values.shape != (len(names),):
            raise ValueError(f"params must hold the {len(names)} coefficients {first_few(names)}.")
        return predict(self, values, exog, which, given, selection_data)

    def _without_data(self) -> SelectionModel:
        model = copy.copy(self)
        model._table, model._first = None, self._first.without_data()
        for name in ("_matched", "_second", "_fits"):
            model.__dict__.pop(name, None)
        return model

    def _to_state(self, remove_data: bool) -> dict[str, Any]:
        table = None
        if self._table is not None and not remove_data:
            roles = [self._case, self._first.alt, self._first.available]
            used = [*_sample.used_columns(self._outcome, self._part), *roles]
            table = Trimmed(self._table, used)
        return {
            "formula": self.formula,
            "first": self._first.to_state(remove_data),
            "correction": vars(self._correction),
            "outcome": self._outcome.to_state(),
            "part": self._part.to_state(),
            "case": self._case,
            "array_names": self._array_names,
            "codes": self._codes,
            "notes": self._notes,
            "table": table,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        first = state["first"]
        self._first = (
            first_stage(first["choice"], {}) if "choice" in first else BinaryStage.from_state(first)
        )
        self.formula, self._correction = state["formula"], Correction(**state["correction"])
        self._outcome, self._part = (
            Factor.from_state(state["outcome"]),
            Part.from_state(state["part"]),
        )
        self._case, self._codes = state["case"], state["codes"]
        self._array_names = state["array_names"]
        self._notes, self._table = state["notes"], state["table"]

    def __repr__(self) -> str:
        return (
            f"<SelectionModel {self.formula!r}: {self.correction!r} after {self._first.name}, for "
            f"{first_few(self.alternatives)}>"
        )
