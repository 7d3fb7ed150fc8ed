"""What all results share: summaries, and errors and Wald tests from a factor of the covariance.

statsmodels' own versions invert the covariance as it stands, which depends on the variables'
units, and let one undefined standard error spoil every test.
"""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from gevlogit._errors import check_option, first_few
from gevlogit._findings import Note
from gevlogit._summaries import FrameSummary, Summary
from gevlogit._text_table import TextTable, frame_table, normal_quantile
from gevlogit._types import Bools, Floats
from gevlogit.inference._implied import Testable
from gevlogit.inference._intervals import interval

#: The tables as numbers and as text, and the notes.
SummaryParts = tuple[list[pd.DataFrame], list[TextTable], Sequence[Note]]
#: A standard error this small beside the largest is the rounding in a variance of zero.
_NO_VARIANCE = 1e-12
_SUMMARY2_COLUMNS = {"coef": "Coef.", "std err": "Std.Err."}


class _Contrasts(ContrastResults):
    """statsmodels' z or t tests, with a summary in which names are only ever text."""

    def summary(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None
    ) -> TextTable:
        title = "Test for Constraints" if title is None else title
        names = self.c_names if xname is None else xname
        letter = "t" if self.distribution == "t" else "z"
        lower, upper = self.conf_int(alpha).T
        columns = {
            "coef": self.effect,
            "std err": self.sd,
            letter: self.statistic,
            f"P>|{letter}|": np.atleast_1d(self.pvalue),
            f"[{alpha / 2:g}": lower,
            f"{1 - alpha / 2:g}]": upper,
        }
        return frame_table(pd.DataFrame(columns, index=list(names)), title)


def _check_yname(yname: Any) -> None:
    if not (yname is None or isinstance(yname, str)):
        raise TypeError(
            f"The first argument is a name for the response, not {yname!r}. Pass the level of the "
            "intervals as alpha=."
        )


class Inference(LikelihoodModelResults):
    """A subclass sets ``params`` and the private attributes below, and lays out its summary."""

    params: pd.Series
    #: L, with a row for each parameter, such that the covariance is L L'.
    _cov_root: Floats
    #: The parameters that have no ordinary standard error.
    _undefined: Bools
    #: The positions in `_testable` of each term of the formula.
    _terms: dict[str, list[int]]

    _cov_type: str
    _cov_details: dict[str, Any]
    scale = 1.0

    @property
    def cov_type(self) -> str:
        """The kind of covariance behind every standard error."""
        return self._cov_type

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """Its details, such as the number of clusters and whether the correction applies."""
        return dict(self._cov_details)

    def _summary_parts(
        self, yname: str | None, xname: Sequence[str] | None, title: str | None, alpha: float
    ) -> SummaryParts:
        raise NotImplementedError

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The fit's statistics, the estimates with their errors and intervals, and notes.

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
        _check_yname(yname)
        return Summary(*self._summary_parts(yname, xname, title, alpha)[1:])

    def summary2(
        self,
        yname: Any = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> FrameSummary:
        """The same as `summary`, but its ``tables`` are DataFrames of the unrounded numbers.

        A number as the first argument is ``alpha``, as in statsmodels' ``MNLogit``.
        """
        if isinstance(yname, numbers.Real):
            yname, alpha = None, float(yname)
        _check_yname(yname)
        frames, tables, notes = self._summary_parts(yname, xname, title, alpha)
        return FrameSummary([f.rename(columns=_SUMMARY2_COLUMNS) for f in frames], tables, notes)

    @property
    def use_t(self) -> bool:
        """False: inference is asymptotic."""
        return False

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of t and F tests: one less than the clusters, or ``df_resid``."""
        return self._cov_details["n_groups"] - 1 if self._cov_type == "cluster" else self.df_resid

    @property
    def cov_params_default(self) -> pd.DataFrame:
        """The same as ``cov_params()``. It cannot be set: pass ``cov_type`` to ``fit``."""
        return self.normalized_cov_params

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not offered: give `t_test` the contrasts by name."""
        raise NotImplementedError("Give t_test the contrasts, as in 'x[T.a] = x[T.b]'.")

    @property
    def bse(self) -> pd.Series:
        """Standard errors: NaN for a parameter on a bound or not pinned down."""
        errors = np.where(self._undefined, np.nan, np.linalg.norm(self._cov_root, axis=1))
        return pd.Series(errors, index=self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """z statistics against zero."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided normal p-values of `tvalues`."""
        return pd.Series(2 * stats.norm.sf(np.abs(self.tvalues)), index=self.params.index)

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The same as ``cov_params()``."""
        root = np.where(self._undefined[:, None], np.nan, self._cov_root)
        matrix = np.where(self._undefined | self._undefined[:, None], np.nan, root @ root.T)
        return pd.DataFrame(matrix, index=self.params.index, columns=self.params.index)

    def cov_params(self, r_matrix: Any = None, column: Any = None) -> Any:
        """The covariance V of the estimates, ``R V R'``, or the part for some parameters.

        Parameters
        ----------
        r_matrix : array_like or str, optional
            Linear combinations, as for `t_test`.
        column : int, str or list, optional
            Parameters, by position or name.
        """
        if r_matrix is not None:
            _, root = self._contrast(r_matrix)[1:]
            return root @ root.T
        matrix = self.normalized_cov_params
        if column is None:
            return matrix
        return (matrix.iloc if np.asarray(column).dtype.kind in "iu" else matrix.loc)[
            column, column
        ]

    def conf_int(self, alpha: float = 0.05, *, method: str = "wald") -> pd.DataFrame:
        """Confidence intervals, with the ends in the columns 0 and 1.

        Parameters
        ----------
        alpha : float
            One less the coverage.
        method : {"wald", "bounded"}
            ``"wald"`` is ``estimate ± z · standard error``. ``"bounded"`` takes that interval for
            the logarithm of a scale or a spread, and for the logit of a weight, and maps it back,
            so that it keeps within the parameter's range. Summaries print the bounded ones.

        Examples
        --------
        >>> import gevlogit as gl
        >>> fit = gl.OGEV.from_formula("PID ~ selfLR", gl.datasets.load_anes96()).fit()
        >>> wald, bounded = fit.conf_int(), fit.conf_int(method="bounded")
        >>> bool(wald.loc["sigma", 0] < 0 < bounded.loc["sigma", 0])
        True
        """
        check_option("method", method, ("wald", "bounded"))
        ranges = self._ranges() if method == "bounded" else "real"
        lower, upper = interval(self.params, self.bse, normal_quantile(alpha), ranges)
        return pd.DataFrame({0: lower, 1: upper}, index=self.params.index)

    def _ranges(self) -> Any:
        """The range of each parameter, as `interval` names them."""
        return "real"

    def _warn_of_test(self) -> None:
        # Under separation the parameters that diverge have no test, and the others' tests stand.
        if not self._undefined.any():
            self._warn_if_unsound()

    def _warn_if_unsound(self) -> None:
        """Warn if the estimates are no basis for an answer."""

    def _testable(self) -> Testable:
        return Testable.plain(self.params.index)

    def _contrast(self, r_matrix: Any) -> tuple[Floats, Floats, Floats]:
        """R b, its distance from the hypothesis, and R L, with NaN rows where it is undefined."""
        testable = self._testable()
        try:
            rows, known, levels = testable.read(r_matrix)
        except (patsy.PatsyError, ValueError) as error:
            raise ValueError(
                f"The hypothesis cannot be read: {error}\nIt may name the parameters "
                f"{first_few(testable.names, 20)}, or be a matrix with a column for each of params."
            ) from error
        root, effect = rows @ self._cov_root, rows @ self.params.to_numpy() + known
        root[rows[:, self._undefined].any(axis=1) | ~root.any(axis=1)] = np.nan
        return effect, effect - levels, root

    def t_test(self, r_matrix: Any, use_t: bool | None = None) -> ContrastResults:
        """z tests of linear hypotheses ``R b = q``, one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: ``"income[air] = income[bus]"``, a matrix R, or ``(R, q)``.
        use_t : bool, optional
            Refer to Student's t with `df_resid_inference` degrees of freedom.

        Examples
        --------
        >>> import gevlogit as gl
        >>> fit = gl.MNLogit.from_formula("PID ~ selfLR", gl.datasets.load_anes96()).fit()
        >>> bool(fit.t_test("selfLR[6] = selfLR[5]").pvalue < 0.001)
        True
        """
        effect, gap, root = self._contrast(r_matrix)
        self._warn_of_test()
        error = np.linalg.norm(root, axis=1) if root.size else np.full(len(gap), np.nan)
        test = {"t": gap / error} if use_t else {"statistic": gap / error, "distribution": "norm"}
        return _Contrasts(effect=effect, sd=error, df_denom=self.df_resid_inference, **test)

    def _wald(self, r_matrix: Any) -> tuple[float, int]:
        """The statistic, or NaN if it is undefined, and the number of independent restrictions."""
        _, gap, root = self._contrast(r_matrix)
        if np.isnan(root).any() or not root.size:
            return np.nan, len(gap)
        errors = np.linalg.norm(root, axis=1)
        z = gap / errors
        axes, sizes, _ = np.linalg.svd(root / errors[:, None], full_matrices=False)
        kept = sizes > _NO_VARIANCE * sizes[0]
        along = z @ axes[:, kept]
        # A restriction that repeats the others adds nothing. One that contradicts them, or that
        # too few clusters leave without a variance, makes the statistic infinite.
        if np.linalg.norm(z - axes[:, kept] @ along) > 1e-6 * max(float(np.linalg.norm(z)), 1.0):
            return np.nan, len(gap)
        return float(((along / sizes[kept]) ** 2).sum()), int(kept.sum())

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """The joint Wald test of ``R b = q``: ``(R b − q)' (R V R')⁻¹ (R b − q)``, a χ².

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As for `t_test`.
        use_f : bool, optional
            Report the F form, on `df_resid_inference` degrees of freedom.
        scalar : bool
            False gives the statistic as a 1 × 1 array, as older statsmodels did.

        Examples
        --------
        >>> import gevlogit as gl
        >>> fit = gl.MNLogit.from_formula("PID ~ selfLR", gl.datasets.load_anes96()).fit()
        >>> fit.wald_test("selfLR[1] = 0, selfLR[2] = 0").df_denom
        2
        """
        value, df = self._wald(r_matrix)
        if np.isnan(value) and not np.isfinite(self.cov_params(r_matrix)).all():
            raise ValueError(
                "The hypothesis is empty, or involves a parameter with no ordinary standard error "
                f"({first_few(self.params.index[self._undefined])}). Use a likelihood-ratio test."
            )
        if np.isnan(value):
            raise ValueError(
                f"The {df} restrictions cannot be tested together: they contradict each other, or "
                "there are no more clusters than restrictions. Test fewer of them."
            )
        self._warn_of_test()
        statistic = value if scalar else np.array([[value]])
        if use_f:
            return ContrastResults(F=statistic / df, df_denom=self.df_resid_inference, df_num=df)
        return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2")

    def f_test(self, r_matrix: Any) -> ContrastResults:
        """`wald_test` in its F form."""
        return self.wald_test(r_matrix, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A joint Wald test for each term of the formula, over all its coefficients.

        Parameters
        ----------
        skip_single : bool
            Leave out terms with one coefficient.
        extra_constraints : list of (name, hypothesis), optional
        combine_terms : list of str, optional
            For each, also test together all the terms whose names contain it.
        scalar : bool
            Accepted as in statsmodels; the table always holds plain numbers.
        """
        all_zero, terms = self._testable().all_zero, self._terms
        tests: list[tuple[str, Any]] = [
            (name, all_zero(own)) for name, own in terms.items() if len(own) > skip_single
        ]
        for text in combine_terms or ():
            own = [k for name, positions in terms.items() if text in name for k in positions]
            if not own:
                raise ValueError(
                    f"No term contains {text!r}. The terms are {first_few(terms, 20)}."
                )
            tests.append((text, all_zero(own)))
        tests += extra_constraints or []
        self._warn_of_test()
        found = [self._wald(hypothesis) for _, hypothesis in tests]
        table = pd.DataFrame(
            [(value, stats.chi2.sf(value, df), df) for value, df in found],
            index=[name for name, _ in tests],
            columns=["statistic", "pvalue", "df_constraint"],
        )
        return WaldTestResults(None, "chi2", None, table=table)
