"""The one object that holds every effect."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gevlogit._errors import check_option, first_few
from gevlogit._figures import positions_in_order, tick_text
from gevlogit._findings import Finding, Note
from gevlogit._storage import Saveable
from gevlogit._summaries import Summary
from gevlogit._text_table import estimates_frame, frame_table, normal_quantile
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._ids import append_level
from gevlogit.effects import _plot
from gevlogit.estimation._fit import Fit
from gevlogit.inference._delta import fieller
from gevlogit.specification._order import ordered_labels

_SAVED = ("estimate", "errors", "title", "quantity", "form", "notes", "denominator", "order")


class Effect(Saveable, kind="effect"):
    """Elasticities, marginal effects, shares or willingness to pay, with their standard errors.

    The methods of a fitted model return these. For a quantity ``g(θ)`` the standard error is the
    delta method's, ``√(g' V g)`` with V the fit's own covariance and the data taken as fixed.

    Examples
    --------
    >>> import gevlogit as gl
    >>> data = gl.datasets.load_travel_mode()
    >>> fit = gl.MNLogit.from_formula("choice ~ gcost", data, case="individual", alt="mode").fit()
    >>> effect = fit.elasticities("gcost")
    >>> effect.estimate.shape, effect.conf_int().shape
    ((4, 4), (16, 2))
    """

    def __init__(
        self,
        estimate: pd.Series | pd.DataFrame,
        errors: Floats,
        *,
        title: str,
        quantity: str,
        form: str,
        notes: Sequence[Note],
        denominator: Floats | None = None,
        order: list[Any] | None = None,
    ) -> None:
        self._estimate, self._errors = estimate, errors
        self._title, self._quantity, self._notes = title, quantity, list(notes)
        #: "matrix", "intervals" or "lines", by the plot that suits it. By case it is "cases", or
        #: "case rows" where a case takes one row.
        self._form = form
        self._denominator = denominator
        #: Labels in the order in which a figure shows them, where the model has one.
        self._order = order

    @property
    def _by_case(self) -> bool:
        return self._form.startswith("case")

    @property
    def estimate(self) -> Any:
        """The estimates, as a labelled Series or DataFrame."""
        return self._estimate.copy()

    @property
    def bse(self) -> Any:
        """Standard errors, in the shape of `estimate`."""
        return self._like(self._errors)

    @property
    def tvalues(self) -> Any:
        """z statistics against zero; NaN for a quantity that has no sampling error."""
        errors = np.where(self._errors > 0, self._errors, np.nan)
        return self._like(self._estimate.to_numpy() / errors)

    @property
    def pvalues(self) -> Any:
        """Two-sided normal p-values of `tvalues`."""
        return self._like(2 * special.ndtr(-np.abs(self.tvalues.to_numpy())))

    @property
    def margeff(self) -> Floats:
        """`estimate` as an array under statsmodels' name, with the cases first if by case."""
        return self._array(self._estimate.to_numpy())

    @property
    def margeff_se(self) -> Floats:
        """`bse` in the form of `margeff`."""
        return self._array(self._errors)

    def _array(self, values: Floats) -> Floats:
        if self._form != "cases":
            return values.copy()
        rows = self._estimate.index.get_level_values(-1).nunique()
        return values.reshape(-1, rows, values.shape[1]).copy()

    def _like(self, values: Floats) -> Any:
        if self._estimate.ndim == 1:
            return pd.Series(values, self._estimate.index, name=self._estimate.name, copy=True)
        return pd.DataFrame(values, self._estimate.index, self._estimate.columns, copy=True)

    def _long(self) -> pd.Series:
        """The estimates with one row for each."""
        table = self._estimate
        if table.ndim == 1:
            return table
        columns = table.columns[np.tile(np.arange(table.shape[1]), len(table))]
        index = append_level(table.index.repeat(table.shape[1]), columns)
        return pd.Series(table.to_numpy().ravel(), index)

    def conf_int(self, alpha: float = 0.05, *, method: str = "delta") -> pd.DataFrame:
        """Confidence intervals, with a row for each estimate and the ends in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            One less the coverage.
        method : {"delta", "fieller"}
            ``estimate ± z · bse``; or, for willingness to pay ``N / D``, the values t at which
            ``N − t D = 0`` is not rejected. If D cannot be told from zero that set is unbounded,
            and is given as the whole line, with a warning.
        """
        check_option("method", method, ("delta", "fieller"))
        long, errors, z = self._long(), self._errors.ravel(), normal_quantile(alpha)
        values = long.to_numpy()
        if method == "delta":
            lower, upper = values - z * errors, values + z * errors
        elif self._denominator is None:
            raise ValueError(
                "Fieller's interval is for mean willingness to pay with a cost coefficient that is "
                "the same for all choosers. Use method='delta'."
            )
        else:
            lower, upper = fieller(values, errors, self._denominator, z)
            for finding in _unbounded(pd.Series(upper, long.index), alpha):
                finding.warn()
        return pd.DataFrame({0: lower, 1: upper}, index=long.index)

    def summary_frame(self, alpha: float = 0.05, *, method: str = "delta") -> pd.DataFrame:
        """A row for each estimate, with its standard error, z test and `conf_int`."""
        errors = self._errors.ravel()
        frame = estimates_frame(self._long(), errors, alpha, np.where(errors > 0, 0.0, np.nan))
        frame[frame.columns[-2:]] = self.conf_int(alpha, method=method).to_numpy()
        return frame.rename(columns={"coef": self._quantity})

    def _in_order(self, labels: pd.Index) -> Ints:
        return positions_in_order(labels, self._order)

    def _by_pair(self, ordered: bool = False) -> tuple[pd.DataFrame, pd.Index]:
        """Answers by case as a column for each effect, and the row that each is from."""
        values, columns = self.margeff, self._estimate.columns
        if self._form == "case rows":
            table = self._estimate.iloc[:, self._in_order(columns)]
            table = table.loc[:, _with_figures(table)]
            return table, table.columns
        rows = self._estimate.index.get_level_values(-1)[: values.shape[1]]
        if ordered:
            down, across = self._in_order(rows), self._in_order(columns)
            values, rows, columns = values[:, down][:, :, across], rows[down], columns[across]
        names = [f"{row}, {column}" for row in rows for column in columns]
        table = pd.DataFrame(values.reshape(len(values), -1), columns=names)
        kept = _with_figures(table)
        return table.loc[:, kept], rows.repeat(len(columns))[kept]

    def _by_unit(self, rows: pd.Index) -> list[Ints]:
        """The sets of rows that may share an axis. A figure per unit of x has x's own unit."""
        per_unit = self._quantity in ("wtp", "coefficient") or self._quantity.endswith("/dx")
        return _plot.by_variable(rows) if per_unit else [np.arange(len(rows))]

    def summary(self, alpha: float = 0.05, *, method: str = "delta") -> Summary:
        """`summary_frame` as text, HTML or LaTeX. Answers by case are shown by their quartiles."""
        notes = list(self._notes)
        if self._by_case:
            frame = self._by_pair()[0].describe().drop("count").T
            notes.append("The table describes the cases, unweighted; summary_frame() lists them.")
        else:
            frame = self.summary_frame(alpha, method=method)
            # In a table, NaN mostly marks a pair that does not apply, and would swamp the rest.
            if self._estimate.ndim > 1 and frame[self._quantity].notna().any():
                frame = frame.dropna(subset=[self._quantity])
            if method == "fieller":
                notes += ["The intervals are Fieller's.", *_unbounded(frame.iloc[:, -1], alpha)]
            if frame.index.nlevels > 1:
                names = ", ".join(f"<{name}>" for name in frame.index.names)
                notes.insert(0, f"The rows read: {names}.")
                frame.index = [", ".join(map(tick_text, row)) for row in frame.index]
        return Summary([frame_table(frame, self._title)], notes)

    def plot(
        self, ax: Any = None, *, kind: str | None = None, alpha: float = 0.05, method: str = "delta"
    ) -> Any:
        """Draw the effects. This needs matplotlib.

        Willingness to pay and marginal effects are per unit of each variable, so each variable,
        and the constants, have a panel with its own scale.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            If there are several panels, its place is divided among them, and it becomes the first.
        kind : {"matrix", "intervals"}, optional
            By default elasticities and diversion ratios are a coloured matrix, a share curve is
            lines with bands, answers by case are box plots, and the rest are points with intervals.
        alpha : float
            As for `conf_int`.
        method : {"delta", "fieller"}
            As for `conf_int`.

        Returns
        -------
        matplotlib Figure
        """
        if kind is not None:
            check_option("kind", kind, ("matrix", "intervals"))
            if self._by_case or (kind == "matrix" and self._estimate.ndim == 1):
                raise ValueError(f"These effects cannot be drawn as kind={kind!r}. Leave kind out.")
        form = kind or self._form
        table = pd.DataFrame(self._estimate)
        rows = np.arange(len(table)) if form == "lines" else self._in_order(table.index)
        columns = self._in_order(table.columns)
        shown = table.iloc[rows, columns]
        if self._by_case:
            pairs, sources = self._by_pair(ordered=True)
            ax = _plot.boxes(ax, pairs, self._quantity, self._by_unit(sources))
        elif form == "matrix":
            errors = self._errors[rows][:, columns]
            ax = _plot.matrix(ax, shown, errors, self._quantity, self._by_unit(shown.index))
        else:
            ends = self.conf_int(alpha, method=method).to_numpy().reshape(*table.shape, 2)
            ends, label = (
                ends[rows][:, columns],
                f"{self._quantity} ({100 * (1 - alpha):g}% interval)",
            )
            if form == "lines":
                ax = _plot.lines(ax, shown, ends, label)
            else:
                ax = _plot.intervals(ax, shown, ends, label, self._by_unit(shown.index))
        ax.set_title(self._title, parse_math=False)
        return ax.figure

    def __repr__(self) -> str:
        return f"{self._title}\n{self._estimate!r}"

    def _to_state(self, remove_data: bool) -> dict[str, Any]:
        if remove_data and self._by_case:
            raise ValueError("These effects are by case, so remove_data=True would leave nothing.")
        return {name: getattr(self, f"_{name}") for name in _SAVED}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Effect:
        return cls(**state)


def _with_figures(table: pd.DataFrame) -> Bools:
    """The columns that are not wholly NaN; or all of them, if all are."""
    filled = table.notna().any().to_numpy()
    return filled if filled.any() else ~filled


def _unbounded(upper: pd.Series, alpha: float) -> list[Finding]:
    """A finding, if some of the ``upper`` ends of Fieller's intervals are infinite."""
    if not np.isinf(upper).any():
        return []
    text = (
        f"Fieller's interval is unbounded for {first_few(upper.index[np.isinf(upper)])}: the "
        f"effect of cost is not significant at the level {alpha:g}."
    )
    return [Finding("undefined", text)]


def display_order(fit: Fit, *stems: str) -> list[Any] | None:
    """An OGEV's labels in their order, after the rows that each stem names by label."""
    labels = ordered_labels(fit.model.schema, fit.model.nesting)
    if labels is None:
        return None
    return [*(f"{stem}[{label}]" for stem in stems for label in labels), *labels]
