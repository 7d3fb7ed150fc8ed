"""A fitted selection model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from gevlogit._errors import DataError, first_few, show, warn
from gevlogit._storage import Saveable
from gevlogit._tables import FrameSummary, Summary
from gevlogit._types import Floats
from gevlogit.corrections._first_stage import NOT_A_MAXIMUM
from gevlogit.corrections._variance import hidden_variance
from gevlogit.data._values import label_index, locate
from gevlogit.results._inference import Inference
from gevlogit.results._wrapper import ResultsWrapper
from gevlogit.selection._fit import Estimates
from gevlogit.selection._model import SelectionModel
from gevlogit.selection._summary import summary_parts


class SelectionResults(Saveable, Inference, kind="selection"):
    """A fitted `SelectionModel`. It behaves as statsmodels' results do.

    With several regimes, what is one number for a regime becomes a Series over them.

    Attributes
    ----------
    params : Series
        Regime by regime, the outcome's coefficients and then the correction's.
    model : SelectionModel

    Examples
    --------
    >>> import gevlogit as gl
    >>> people = gl.datasets.simulate_occupations(2000, seed=0)
    >>> first = gl.MNLogit.from_formula("sector ~ educ + kids + parent", people).fit()
    >>> fit = gl.SelectionModel.from_formula("np.log(wage) ~ educ", people, selection=first).fit()
    >>> fit.t_test("educ[public] = educ[private]").effect.shape
    (1,)
    """

    def __init__(self, model: SelectionModel, estimates: Estimates) -> None:
        self.model, self._estimates = model, estimates
        self.params = pd.Series(estimates.params, index=pd.Index(model.data.xnames), copy=True)
        self._cov_root, self._undefined = estimates.root, np.zeros(len(self.params), dtype=bool)
        terms, self._terms = [column.term for column in model._part.columns], {}
        for code, own in zip(model._codes, self._positions(), strict=True):
            for k, position in enumerate(own):
                term = (terms[k] if k < len(terms) else "lambda") + model._suffix(code)
                self._terms.setdefault(term, []).append(int(position))

    def _positions(self) -> list[Any]:
        return self.model._split(np.arange(len(self.params)))

    def _warn_if_unsound(self) -> None:
        if NOT_A_MAXIMUM in self._estimates.notes:
            warn(NOT_A_MAXIMUM, ConvergenceWarning)

    def _by_regime(self, values: Sequence[float], name: str) -> Any:
        if len(values) == 1:
            return values[0]
        return pd.Series(values, index=self.model.alternatives, name=name)

    @property
    def nobs(self) -> float:
        """The number of outcomes, each as often as its frequency weight says."""
        nobs = sum(self._estimates.nobs)
        return int(nobs) if nobs == int(nobs) else nobs

    @property
    def df_model(self) -> int:
        """The number of coefficients other than the intercepts."""
        return len(self.params) - self._estimates.has_constant * len(self.model._codes)

    @property
    def df_resid(self) -> float:
        """``nobs`` less the number of coefficients."""
        return self.nobs - len(self.params)

    @property
    def rsquared(self) -> float:
        """The share of the outcome's variance within regimes that the fit explains."""
        found = self._estimates
        left, whole = np.array(found.weights or found.nobs) @ np.array(found.variances)
        return float(1 - left / whole)

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for the number of coefficients."""
        return 1 - (1 - self.rsquared) * (self.nobs - len(self._estimates.nobs)) / self.df_resid

    @property
    def llf(self) -> NoReturn:
        """Not defined: a two-step estimator has no likelihood."""
        raise AttributeError("A two-step estimator has no likelihood. Use wald_test.")

    @property
    def cov_type(self) -> str:
        """The kind of covariance behind every standard error."""
        return self._estimates.cov_type

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """The number of clusters, and of bootstrap samples fitted, where they apply."""
        return dict(self._estimates.cov_details)

    @property
    def bootstrap_params(self) -> pd.DataFrame | None:
        """The estimates in each bootstrap sample, for percentile intervals; otherwise None."""
        replications = self._estimates.replications
        return (
            None
            if replications is None
            else pd.DataFrame(replications, columns=self.params.index, copy=True)
        )

    def _over_outcomes(self, values: list[Floats], name: str) -> pd.Series:
        cases = np.concatenate([regime.cases for regime in self.model._second.regimes])
        order = np.argsort(cases)
        ids = self.model._first.cases.keys.cases[cases[order]]
        return pd.Series(np.concatenate(values)[order], index=ids, name=name)

    @property
    def resid(self) -> pd.Series:
        """The outcome less its mean given the choice, for the cases in the regression."""
        return self._over_outcomes([fit.resid for fit in self.model._fits], "resid")

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean outcome given the choice, for the cases in the regression."""
        outcomes = [regime.y for regime in self.model._second.regimes]
        return self._over_outcomes(outcomes, "fittedvalues") - self.resid.to_numpy()

    @property
    def _implied(self) -> list[tuple[float, Floats]]:
        found, model = self._estimates, self.model
        if found.implied is None:
            correction, implied = model._correction, []
            spread = correction.every_shock or (
                correction.uses_shocks and model._second.situations.n_draws > 1
            )
            situations = model._first.read(None, spread)[1]
            for regime, fit, (left, _) in zip(
                model._second.regimes, model._fits, found.variances, strict=True
            ):
                added = fit.params[regime.x.shape[1] :]
                repeats = model._first.cases.repeats[regime.cases]
                hidden, covariances = hidden_variance(
                    situations, correction, added, regime.code, regime.cases, fit.weights, repeats
                )
                sigma = float(np.sqrt(left + hidden)) if left + hidden > 0 else np.nan
                implied.append((sigma, covariances / sigma))
            found.implied = implied
        return found.implied

    @property
    def sigma(self) -> Any:
        """The standard deviation of the outcome's error before selection; NaN after ``"dahl"``.

        ``σ² = mean(resid²) + Var(E[η | ε]) − mean Var(E[η | ε] | s chosen)``. With nests or random
        coefficients the last two terms may need simulation, which has a fixed seed.
        """
        return self._by_regime([sigma for sigma, _ in self._implied], "sigma")

    @property
    def rho(self) -> Any:
        """The implied correlation of the outcome's error with the shocks. It may exceed 1.

        For ``"lee"`` it is with the normal index of selection, and for ``"own"`` with the regime's
        own shock: a number for each regime. For the ``"dmf"`` kinds there is one for each
        alternative's shock: a Series, or a DataFrame with a column for each regime.
        """
        model, values = self.model, [rho for _, rho in self._implied]
        if not model._correction.every_shock:
            return self._by_regime([float(rho[0]) for rho in values], "rho")
        shocks = label_index(model._first.labels)
        frame = pd.DataFrame(np.column_stack(values), index=shocks, columns=model.alternatives)
        return frame.iloc[:, 0].rename("rho") if len(values) == 1 else frame

    def selection_test(self, alternative: Any = None) -> ContrastResults:
        """The joint Wald test of no selection: all the correction's coefficients are zero.

        Parameters
        ----------
        alternative : label, optional
            Test one regime. By default all are tested together.

        Examples
        --------
        >>> import gevlogit as gl
        >>> people = gl.datasets.simulate_occupations(2000, seed=0)
        >>> first = gl.MNLogit.from_formula("sector ~ educ + kids + parent", people).fit()
        >>> model = gl.SelectionModel.from_formula("np.log(wage) ~ educ", people, selection=first)
        >>> model.fit().selection_test("public").df_denom
        4
        """
        return self.wald_test(self._no_selection(alternative))

    def _no_selection(self, alternative: Any) -> Floats:
        blocks, regimes = self._positions(), list(self.model.alternatives)
        if alternative is not None:
            (which,) = locate([alternative], regimes)
            if which < 0:
                raise DataError(
                    f"{show(alternative)} is not one of the fitted regimes: {first_few(regimes)}."
                )
            blocks = [blocks[which]]
        added = np.concatenate([own[len(self.model._part.columns) :] for own in blocks])
        return np.eye(len(self.params))[added]

    def predict(
        self,
        exog: Any = None,
        which: str = "unconditional",
        *,
        given: Any = None,
        selection_data: Any = None,
    ) -> pd.Series | pd.DataFrame:
        """The mean outcome under each regime s, for every case, whatever it chose.

        Parameters
        ----------
        exog : DataFrame, optional
            New data, which need no outcome and no choice. By default the fit's own.
        which : {"unconditional", "conditional", "counterfactual"}
            ``x'b``, for someone assigned to s at random; ``E[y_s | x, s chosen]``; or
            ``E[y_s | x, s not chosen]``, what those who chose otherwise would have had. The last
            two also need the first stage's variables, and are NaN where the condition cannot hold.
        given : label, optional
            With ``"counterfactual"``, the mean for those who chose this alternative.
        selection_data : DataFrame, optional
            The first stage's variables, if they are in a table of their own.

        Returns
        -------
        Series or DataFrame
            By case, with a column for each regime if there are several. It is on the scale of the
            formula's left side: a mean of logs is not the log of a mean.

        Examples
        --------
        >>> import gevlogit as gl
        >>> people = gl.datasets.simulate_occupations(2000, seed=0)
        >>> first = gl.MNLogit.from_formula("sector ~ educ + kids + parent", people).fit()
        >>> model = gl.SelectionModel.from_formula("np.log(wage) ~ educ", people, selection=first)
        >>> model.fit().predict(which="counterfactual", given="home").shape
        (2000, 3)
        """
        self._warn_if_unsound()
        return self.model.predict(
            self.params, exog, which, given=given, selection_data=selection_data
        )

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The fit, each regime's coefficients, σ, the correlations and the test of no selection.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the outcome, for each of ``params``, and for the table.
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        statsmodels Summary
            With ``as_text``, ``as_html``, ``as_latex`` (which needs booktabs) and ``as_csv``.
        """
        return Summary(*summary_parts(self, yname, xname, title, alpha)[1:])

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> FrameSummary:
        """The same as `summary`, but its ``tables`` are DataFrames of the unrounded numbers."""
        frames, tables, notes = summary_parts(self, yname, xname, title, alpha)
        columns = {"coef": "Coef.", "std err": "Std.Err."}
        return FrameSummary([frame.rename(columns=columns) for frame in frames], tables, notes)

    def remove_data(self) -> None:
        """Let go of both stages' data. The models that were fitted keep their own."""
        self._implied  # noqa: B018 (computed while the data are still here)
        self.model = self.model._without_data()

    def _to_state(self, remove_data: bool) -> dict[str, Any]:
        estimates = {**vars(self._estimates), "implied": self._implied}
        return {"model": self.model._to_state(remove_data), "estimates": estimates}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> SelectionResults:
        model = SelectionModel.__new__(SelectionModel)
        model.__setstate__(state["model"])
        return wrap(model, Estimates(**state["estimates"]))

    def __repr__(self) -> str:
        model = self.model
        return (
            f"<SelectionModel results: {self.nobs:,} outcomes, {len(self.params)} coefficients, "
            f"{model.correction!r} after {model._first.name}>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def wrap(model: SelectionModel, estimates: Estimates) -> SelectionResults:
    return ResultsWrapper(SelectionResults(model, estimates))
