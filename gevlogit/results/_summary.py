"""The summary of a choice model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gevlogit._errors import first_few
from gevlogit._tables import (
    FrameSummary,
    Summary,
    Table,
    estimates_frame,
    frame_table,
    normal_quantile,
    pairs_table,
)
from gevlogit._types import Floats
from gevlogit.results._base import FittedModel
from gevlogit.results._intervals import RANGES, interval
from gevlogit.results._order import is_ordered, order_note
from gevlogit.shocks._gev import GraphGEV
from gevlogit.specification._nesting import Nesting, Structure

_SUMMARY2_COLUMNS = {"coef": "Coef.", "std err": "Std.Err."}


def _correlation(nesting: Nesting, values: Floats, scale: int) -> float:
    """The correlation of the shocks of the first two members of a nest with this scale."""
    if not nesting.simplexes:
        return 1 - (values[scale] / values[0]) ** 2
    nests = [nest for nest in nesting.nests if nest.scale == scale]
    groups = [group for group, _ in max(nests, key=lambda nest: min(len(nest.members), 2)).members]
    structure = Structure(nesting, np.array((groups * 2)[:2]))
    shocks = GraphGEV(structure.graph, structure.scales(values), structure.shifts(values))
    # For extreme values it is −(6/π²) ∫ ln A(t) dt / (t (1 − t)), with A Pickands' function.
    z, step = np.linspace(-20, 20, 1601, retstep=True)
    u = values[0] * special.log_expit(np.column_stack([z, -z])) - shocks.mean()
    return float(-6 / np.pi**2 * shocks.surplus(u).sum() * step / values[0])


def bounded_frame(
    estimate: pd.Series, error: Any, alpha: float, ranges: Any, null: float = 0.0
) -> pd.DataFrame:
    """`estimates_frame`, with intervals that keep within the parameters' ranges."""
    frame = estimates_frame(estimate, error, alpha, null)
    ends = interval(estimate, error, normal_quantile(alpha), ranges)
    frame[frame.columns[-2:]] = np.column_stack(ends)
    return frame


class Summaries(FittedModel):
    def _header(self, yname: str | None, title: str | None) -> Table:
        model, tally, roles = self.model, self.model._tally, self.model._schema.roles
        pvalue = self._llr_pvalue()
        left = [
            ("Dep. Variable:", yname or model.endog_names),
            ("Model:", type(model).__name__),
            ("Method:", "MLE" if model._mixing is None else "Simulated MLE"),
            ("No. Observations:", f"{self.nobs:,.10g}"),
            *[("No. Cases:", f"{tally.n_cases:,}")] * (self.nobs != tally.n_cases),
            *[("No. Choosers:", f"{tally.n_choosers:,}")] * (roles.panel is not None),
            ("No. Alternatives:", f"{len(model._schema.labels):,}"),
            ("converged:", str(self.converged)),
            ("Covariance Type:", self.cov_type),
        ]
        right = [
            ("Df Model:", str(self.df_model)),
            ("Log-Likelihood:", f"{self.llf:.3f}"),
            ("LL-Null:", f"{self.llnull:.3f}"),
            ("Pseudo R-squ.:", f"{self.prsquared:.4f}"),
            ("LLR p-value:", "-" if np.isnan(pvalue) else f"{pvalue:.4g}"),
            ("AIC:", f"{self.aic:.2f}"),
            ("BIC:", f"{self.bic:.2f}"),
        ]
        return pairs_table(left, right, title or f"{type(model).__name__} Regression Results")

    def _distribution_frame(self, alpha: float) -> pd.DataFrame:
        parameters, found = self._parameters, self._estimates
        overall, basis = parameters.overall, parameters.affine[1]
        shown = [k for k in parameters.order if k >= overall and basis[k].any()]

        def error(row: Floats, k: int) -> float:
            size = np.linalg.norm(row @ found.root)
            lost = (row[found.undefined & ~np.isin(parameters.free, found.held)] != 0).any()
            return (
                np.nan
                if k in found.held or lost or size < 1e-10 * abs(found.full[k])
                else float(size)
            )

        estimate = pd.Series(found.full[shown], index=parameters.labels(shown), dtype=float)
        errors = np.array([error(basis[k], k) for k in shown])
        ranges = [RANGES[parameters.kinds[k]] for k in shown]
        frame = bounded_frame(estimate, errors, alpha, ranges, np.nan)
        frame["corr"] = np.nan
        valid, nesting = not parameters.above_parent(found.full), self.model._nesting
        pairs = replace(nesting, apart=False).scale_pairs()
        parents = {overall + child: overall + parent for child, parent in pairs[::-1]}
        for name, k in zip(estimate.index, shown, strict=True):
            if k in parents:
                # The test is of the ratio, so that it is the same under every normalisation.
                above = found.full[parents[k]]
                slope = basis[k] - found.full[k] / above * basis[parents[k]]
                z = (found.full[k] - above) / error(slope, k)
                frame.loc[name, ["z", "P>|z|"]] = z, 2 * special.ndtr(-abs(z))
                below = not parameters.simplexes and found.full[k] <= found.full[overall]
                if (valid or below) and not nesting.apart:
                    frame.loc[name, "corr"] = _correlation(
                        self.model._nesting, found.full[overall:], k - overall
                    )
        return frame

    def _random_frame(self, alpha: float) -> pd.DataFrame:
        return pd.DataFrame()

    def _model_notes(self) -> list[str]:
        model, parameters, full = self.model, self._parameters, self._estimates.full
        overall, schema = parameters.overall, model._schema
        scale = parameters.names[overall]
        if overall in parameters.fixed:
            notes = [f"Normalisation: {scale} = {full[overall]:g}."]
        elif model._numeraire is not None:
            notes = [
                f"Normalisation: the coefficient of the numeraire {model._numeraire} is -1, so "
                f"utility and {scale} are in its units."
            ]
        else:
            notes = [
                f"Normalisation: the fixed values or the offset set the unit, and {scale} is "
                "estimated."
            ]
        if schema.chooser.columns:
            notes[0] += f" The base alternative is {schema.labels[schema.base]}."
        fixed = [k for k in parameters.order if k in parameters.fixed and k != overall]
        fixed = [k for k in fixed if parameters.names[k] != model._numeraire]
        if fixed:
            listed = ", ".join(f"{parameters.names[k]} = {full[k]:.6g}" for k in fixed[:12])
            notes.append(f"Fixed: {listed}{', ...' * (len(fixed) > 12)}.")
        if is_ordered(model._nesting):
            notes.append(order_note(schema))
        if model._nesting.apart:
            notes.append(
                "Each case lies wholly in one nest, so delta plays no part and does not limit the "
                "nests' scales. Each is tested against the scale above it, not against zero."
            )
        elif any(k not in parameters.fixed for k, _ in parameters.scale_pairs):
            pair = "the first two neighbours" if parameters.simplexes else "two members"
            notes.append(
                "A nest's scale is tested against the scale above it (no nesting), not against "
                f"zero. corr is the correlation of the shocks of {pair}."
            )
        if parameters.are(*RANGES)[parameters.free].any():
            notes.append(
                "Intervals are bounded: those of scales and spreads are formed on the log scale, "
                "of weights on the logit, and of correlations on atanh. See "
                "conf_int(method='bounded')."
            )
        if schema.roles.sample_weights is not None:
            notes.append(
                "With sample weights this is a pseudo-likelihood: use Wald tests. AIC and BIC take "
                "the weights scaled to a mean of 1."
            )
        if self._llr_caution():
            notes.append(self._llr_caution())
        if self.cov_type == "cluster":
            by = f" of {self.cov_kwds['groups']}" if "groups" in self.cov_kwds else ""
            notes.append(
                f"Standard errors allow for {self.cov_kwds.get('n_groups', 0):,} clusters{by}."
            )
        if schema.constant is None:
            notes.append("The formula has no Intercept, so the null model has no constants either.")
        if schema.added:
            notes.append(f"Added after the fit: {first_few(schema.added)}.")
        return notes

    def _summary_parts(
        self, yname: str | None, xname: Sequence[str] | None, title: str | None, alpha: float
    ) -> tuple[list[pd.DataFrame], list[Table], list[str]]:
        coefficients = self._parameters.are("coefficient")[self._parameters.free]
        frames = {
            "": estimates_frame(self.params, self.bse, alpha)[coefficients],
            "Random coefficients": self._random_frame(alpha),
            "Distribution of the shocks": self._distribution_frame(alpha),
        }
        if xname is not None:
            if len(xname) != len(self.params):
                raise ValueError(
                    f"xname must hold {len(self.params)} names, one for each of params."
                )
            names = dict(zip(self.params.index, xname, strict=True))
            frames = {heading: frame.rename(index=names) for heading, frame in frames.items()}
        frames = {heading: frame for heading, frame in frames.items() if len(frame)}
        header = self._header(yname, title)
        tables = [header, *(frame_table(frame, heading) for heading, frame in frames.items())]
        notes = [*self._estimates.notes, *self._model_notes(), *self.model._notes]
        return [pd.DataFrame(header.data), *frames.values()], tables, notes

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The fit, the coefficients, the parameters of the distribution, and notes.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the response, for each of ``params``, and for the table.
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        statsmodels Summary
            With ``as_text``, ``as_html``, ``as_latex`` (which needs booktabs) and ``as_csv``.

        Examples
        --------
        >>> import gevlogit as gl
        >>> fit = gl.OGEV.from_formula("PID ~ selfLR", gl.datasets.load_anes96()).fit()
        >>> "Distribution of the shocks" in fit.summary().as_text()
        True
        """
        return Summary(*self._summary_parts(yname, xname, title, alpha)[1:])

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> FrameSummary:
        """The same as `summary`, but its ``tables`` are DataFrames of the unrounded numbers."""
        frames, tables, notes = self._summary_parts(yname, xname, title, alpha)
        return FrameSummary([f.rename(columns=_SUMMARY2_COLUMNS) for f in frames], tables, notes)
