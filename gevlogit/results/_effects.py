"""Elasticities, marginal effects and diversion ratios."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, RUMWarning, check_option, first_few, show, warn
from gevlogit._types import Floats
from gevlogit.effects._delta import Sampling
from gevlogit.effects._effect import Effect, append_level
from gevlogit.results._moves import filler_notes, moves_of, pick_columns, slope_move
from gevlogit.results._setting import TYPICAL, Setting
from gevlogit.results._uncertain import Uncertain

#: The part of the overall scale below which a nest's scale makes derivatives erratic.
_KINKED = 1e-3
_METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_WHERE = {
    "overall": "over all cases",
    "each": "by case",
    "mean": "at the mean",
    "median": "at the median",
    "zero": "at zero",
}


def _table(setting: Setting, values: Floats, rows: pd.Index, columns: pd.Index) -> pd.DataFrame:
    """Label values of shape (cases or 1, rows, columns)."""
    if setting.each:
        inner = rows[np.tile(np.arange(len(rows)), setting.n_cases)]
        rows = append_level(setting.cases.repeat(len(rows)), inner)
    return pd.DataFrame(values.reshape(len(rows), -1), index=rows, columns=columns)


def _divide(top: Floats, bottom: Floats) -> Floats:
    return top / np.where(bottom == 0, np.nan, bottom)


class Effects(Uncertain):
    def _sampling_for_slopes(self) -> tuple[Sampling, list[str]]:
        sampling, notes = self._sampling()
        parameters, full = self._parameters, self._estimates.full
        tiny = np.flatnonzero(parameters.are("scale") & (full < _KINKED * full[parameters.overall]))
        if tiny.size:
            notes.append(
                f"{first_few(parameters.labels(tiny))} is next to zero, so probabilities move by "
                "steps, and their derivatives and standard errors are erratic. Compare shares() "
                "on changed data, or keep the scale from zero with bounds=."
            )
            warn(notes[-1], ValueWarning)
        return sampling, notes

    def elasticities(
        self,
        column: Hashable,
        data: Any = None,
        at: str = "overall",
        *,
        progress: bool | None = None,
    ) -> Effect:
        """Own and cross elasticities of the choice probabilities, ``∂ ln P_a / ∂ ln x_b``.

        Parameters
        ----------
        column : str
            A numeric column of the data. It is followed through every term that uses it, so for
            ``np.log(price)`` name ``"price"``.
        data : DataFrame, optional
            New data; by default the fit's own.
        at : {"overall", "mean", "each"}
            ``"overall"`` is the elasticity of the predicted share when x rises by the same
            percentage in every case: ``Σ_i w_i x_ib ∂P_ia/∂x_ib / Σ_i w_i P_ia``. ``"mean"`` is for
            one case with each alternative's mean attributes. ``"each"`` is for every case, and NaN
            where either alternative is not on offer.
        progress : bool, optional

        Returns
        -------
        Effect
            A row for each alternative a whose probability responds, under each case for
            ``"each"``, and a column for each b whose attribute moves. A chooser variable has one
            column.

        Examples
        --------
        >>> import gevlogit as gl
        >>> data = gl.datasets.load_travel_mode()
        >>> model = gl.MNLogit.from_formula("choice ~ gcost", data, case="individual", alt="mode")
        >>> fit = model.fit()
        >>> table = fit.elasticities("gcost").estimate
        >>> bool(table.loc["car", "car"] < 0 < table.loc["train", "car"])
        True
        """
        check_option("at", at, ("overall", "mean", "each"))
        setting = Setting(self._scenario(data), at, {})
        move = setting.place(slope_move(setting.cells, column), log_x=True)

        def statistic(params: Floats) -> Floats:
            found = setting.effects([move], at != "overall", params)
            found = _divide(found, setting.shares(params)) if at == "overall" else found
            return found.transpose(0, 2, 1)

        sampling, notes = self._sampling_for_slopes()
        values, errors = sampling.propagate(statistic, progress)
        labels = setting.alternatives[setting.present]
        moved = (
            labels.rename(f"{column} of")
            if move.separately
            else pd.Index([column], name="variable")
        )
        table = _table(setting, values, labels.rename("probability of"), moved)
        return Effect(
            table,
            errors.reshape(table.shape),
            title=f"Elasticities in {column}, {_WHERE[at]}",
            quantity="elasticity",
            form="cases" if setting.each else "matrix" if move.separately else "intervals",
            notes=notes,
            order=self._display_order(),
        )

    def diversion_ratios(
        self, column: Hashable, data: Any = None, *, progress: bool | None = None
    ) -> Effect:
        """Where the choosers go who leave an alternative, ``−(∂s_a/∂x_b) / (∂s_b/∂x_b)``.

        Here s is the predicted share, and x rises by the same small amount in every case.

        Parameters
        ----------
        column : str
            A numeric attribute of the alternatives, such as the price.
        data : DataFrame, optional
            New data; by default the fit's own.
        progress : bool, optional

        Returns
        -------
        Effect
            Laid out as `elasticities`: the column is the alternative b that is left, and the row
            the one a that is taken. Each column sums to one, and the diagonal is NaN.

        Examples
        --------
        >>> import gevlogit as gl
        >>> data = gl.datasets.load_travel_mode()
        >>> model = gl.MNLogit.from_formula("choice ~ gcost", data, case="individual", alt="mode")
        >>> fit = model.fit()
        >>> fit.diversion_ratios("gcost").estimate.sum().round(6).tolist()
        [1.0, 1.0, 1.0, 1.0]
        """
        setting = Setting(self._scenario(data), "overall", {})
        move = setting.place(slope_move(setting.cells, column), log_x=False)
        if not move.separately:
            raise DataError(
                f"{show(column)} is a chooser variable, which no one alternative can change. Name "
                "an attribute, such as the price, or use get_margeff()."
            )

        def statistic(params: Floats) -> Floats:
            gains = setting.effects([move], False, params)[0].T
            np.fill_diagonal(gains, np.nan)
            return _divide(gains, np.nansum(gains, axis=0))

        sampling, notes = self._sampling_for_slopes()
        values, errors = sampling.propagate(statistic, progress)
        if self._parameters.above_parent(self._estimates.full):
            warn(
                "A nest's scale exceeds the scale above it, so these ratios need not lie between 0 "
                "and 1, and are not shares of those who leave. Fit again with fit(rum=True).",
                RUMWarning,
            )
        labels = setting.alternatives[setting.present]
        return Effect(
            pd.DataFrame(values, index=labels.rename("to"), columns=labels.rename("from")),
            errors,
            title=f"Diversion ratios for a change in {column}",
            quantity="ratio",
            form="matrix",
            notes=notes,
            order=self._display_order(),
        )

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[Any, Any] | None = None,
        dummy: bool = False,
        count: bool = False,
        *,
        data: Any = None,
        columns: Sequence[Hashable] | str | None = None,
        progress: bool | None = None,
    ) -> Effect:
        """Marginal effects ``∂P_a/∂x`` of the data's columns, as in statsmodels.

        A column is followed through every term that uses it, so ``age + I(age**2)`` has one row.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            The weighted mean of the cases' effects; the effect at a typical case; or every case's
            (also spelt ``"each"``).
        method : {"dydx", "eyex", "dyex", "eydx"}
            An e takes the logarithm of the probability y or of the variable x. Overall, ``"eyex"``
            is the mean of the cases' elasticities, among those who have the alternative on offer;
            `elasticities` gives that of the share.
        atexog : dict, optional
            Values at which to hold some columns, by name.
        dummy : bool
            For factors and 0/1 columns, give the change from the base level, not a derivative.
        count : bool
            For other columns of whole numbers, give half the change from x − 1 to x + 1.
        data : DataFrame, optional
            New data; by default the fit's own.
        columns : list of str, optional
            Only these columns of the data. An offset is included only if named.
        progress : bool, optional

        Returns
        -------
        Effect
            Variables × the alternative whose probability responds. An attribute has a row for each
            alternative whose value moves, as in ``price[bus]``, and a factor one for each level
            but its base, as in ``region[T.west]``.

        Examples
        --------
        >>> import gevlogit as gl
        >>> fit = gl.MNLogit.from_formula("PID ~ selfLR + age", gl.datasets.load_anes96()).fit()
        >>> fit.get_margeff().margeff.shape
        (2, 7)
        """
        at, method = str(at).lower(), str(method).lower()
        check_option("at", at, ("overall", *TYPICAL, "all", "each"))
        check_option("method", method, _METHODS)
        at, log_x = "each" if at == "all" else at, method.endswith("ex")
        if (dummy or count) and log_x:
            raise ValueError(
                f"method={method!r} needs a derivative. Use 'dydx' or 'eydx' for steps."
            )
        setting = Setting(self._scenario(data), at, self._held_at(atexog))
        cells, group = setting.cells, setting.schema.roles.group
        names = pick_columns(cells, columns)
        moves = [
            setting.place(move, log_x)
            for name in names
            for move in moves_of(cells, name, dummy, count)
        ]
        if not moves:
            raise DataError("There is no variable to move: constants have no marginal effect.")

        sampling, notes = self._sampling_for_slopes()
        log = method.startswith("ey")
        values, errors = sampling.propagate(
            lambda params: setting.effects(moves, log, params), progress
        )
        labels = setting.alternatives[setting.present]
        rows = [
            name
            for move in moves
            for name in (
                [f"{move.name}[{label}]" for label in labels] if move.separately else [move.name]
            )
        ]
        table = _table(
            setting, values, pd.Index(rows, name="variable"), labels.rename("probability of")
        )
        if steps := [move.name for move in moves if move.step]:
            notes.append(f"These are discrete changes: {', '.join(steps)}.")
        for name in [] if log_x else names:
            notes += filler_notes(cells, name, setting.alternatives)
        if group in names:
            notes.append(
                f"{group} moves in utility only: each alternative keeps its nest or position."
            )
        if atexog:
            notes.append("Held at: " + ", ".join(f"{k} = {v}" for k, v in atexog.items()) + ".")
        return Effect(
            table,
            errors.reshape(table.shape),
            title=f"Marginal effects, {_WHERE[at]}",
            quantity=_METHODS[method],
            form="cases" if setting.each else "intervals",
            notes=notes,
            order=self._display_order(*(move.name for move in moves)),
        )

    def _held_at(self, atexog: Any) -> dict[Any, Any]:
        """``atexog`` by name. A model built from arrays also takes statsmodels' positions."""
        if atexog is None:
            return {}
        if not isinstance(atexog, Mapping) or any(
            np.ndim(v) or pd.isna(v) for v in atexog.values()
        ):
            raise TypeError(
                "atexog must be a dict of one value for each column, as in {'age': 40}. For whole "
                "rows, pass a table as data=."
            )
        names = dict(enumerate(self.model._schema.array_names or []))
        return {names.get(key, key): value for key, value in atexog.items()}
