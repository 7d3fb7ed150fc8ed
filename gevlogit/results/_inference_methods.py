"""The members of choice results that judge the fit: its statistics and tests."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from gevlogit.estimation._fit import Fit
from gevlogit.inference import _statistics
from gevlogit.inference._hypothesis import HypothesisTest
from gevlogit.inference._iia_test import iia_test
from gevlogit.inference._implied import Testable
from gevlogit.inference._lr_test import lr_test
from gevlogit.inference._nesting_tests import nesting_z
from gevlogit.inference._profile import Profile, profile


class InferenceMethods:
    """See `gevlogit.inference`."""

    _fit: Fit

    def _testable(self) -> Testable:
        return Testable.of(self._fit.parameters)

    @property
    def tvalues(self) -> pd.Series:
        """z statistics, as the summary prints them.

        A nest's scale is tested against the scale above it, which is the test of no nesting. The
        overall scale and the weights have no test. All else is tested against zero.
        """
        return nesting_z(self._fit)

    @property
    def llf(self) -> float:
        """The maximised log-likelihood, with the weights as they were given."""
        return self._fit.llf

    @property
    def llnull(self) -> float:
        """The log-likelihood with only the constants estimated. Offsets and fixed values stay."""
        return self._fit.llnull

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against the null model, ``2 (llf − llnull)``."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The p-value of `llr`; NaN where its law is not known, as with latent classes.

        Under robust or clustered errors it is that of Rao and Scott's adjusted ratio.
        """
        return _statistics.null_test(self._fit)[0]

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R², ``1 − llf / llnull``."""
        return _statistics.pseudo_r_squared(self._fit)

    @property
    def nobs(self) -> float:
        """The number of choices: each case, times its frequency weight and its counts."""
        return self._fit.nobs

    @property
    def df_model(self) -> int:
        """The number of estimated parameters other than the constants."""
        return _statistics.df_model(self._fit)

    @property
    def df_resid(self) -> float:
        """``nobs`` less the number of estimated parameters."""
        return self.nobs - len(self._fit.parameters.free)

    @property
    def aic(self) -> float:
        """``−2 llf + 2 k``, for k estimated parameters, with sample weights scaled to mean 1."""
        return _statistics.aic(self._fit)

    @property
    def bic(self) -> float:
        """``−2 llf + k ln nobs``, with sample weights scaled to mean 1."""
        return _statistics.bic(self._fit)

    def lr_test(self, restricted: Any) -> HypothesisTest:
        """The likelihood-ratio test of a model nested in this one, ``2 (llf − restricted.llf)``.

        The statistic is referred to a χ², unless the restricted model lies on the edge of this
        one: a nest's scale equal to its parent's under ``rum=True``, a standard deviation or a
        weight of zero, or one of ``bounds``. It is then referred to a mixture of χ² laws. With one
        such restriction of df in all, that is ½ χ²(df − 1) + ½ χ²(df). With several, the weights
        follow from this fit's covariance; where they cannot, the same half-and-half mixture is
        used, which is then conservative.

        If this fit has robust or clustered errors, the test is Rao and Scott's: the ratio is
        divided by the mean design effect of the restrictions.

        Parameters
        ----------
        restricted : ChoiceResults
            A fit to the same cases. Other nests, windows or laws are refused, and so is a model
            that does not keep this one's ``constraints``; that its formula is a special case of
            this one's is not checked.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> import gevlogit as gl
        >>> data, ids = gl.datasets.load_travel_mode(), {"case": "individual", "alt": "mode"}
        >>> formula, nests = "choice ~ gcost + wait | income", {"ground": ["train", "bus", "car"]}
        >>> logit = gl.MNLogit.from_formula(formula, data, **ids).fit()
        >>> nested = gl.NestedLogit.from_formula(formula, data, nests=nests, **ids).fit(rum=True)
        >>> nested.lr_test(logit)
        <Likelihood-ratio test: statistic 3.6854, p-value 0.02745, 0.5 chi2(0) + 0.5 chi2(1)>
        """
        return lr_test(self._fit, restricted)

    def iia_test(
        self, drop: Sequence[Hashable] | Hashable, *, robust: bool | None = None
    ) -> HypothesisTest:
        """Hausman and McFadden's test of the multinomial logit.

        If irrelevant alternatives are irrelevant, leaving some out, with those who chose them,
        does not change the coefficients. The statistic is ``d' V⁻¹ d``, where d is the change in
        all that the reduced choice sets still identify. The base alternative may be dropped.

        Parameters
        ----------
        drop : label or list of labels
            The alternatives to leave out.
        robust : bool, optional
            False takes the classical ``V = V_reduced − V_full``, which may fail to be positive
            definite and rejects too often. True takes the sandwich covariance of d, which allows
            for sample weights and clusters. It is the default, and the only choice, after a fit
            with robust or clustered errors.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> import gevlogit as gl
        >>> data, ids = gl.datasets.load_travel_mode(), {"case": "individual", "alt": "mode"}
        >>> fit = gl.MNLogit.from_formula("choice ~ gcost + wait", data, **ids).fit()
        >>> test = fit.iia_test(drop=["air"])
        >>> test.df, test.pvalue < 0.001
        (4, True)
        """
        return iia_test(self._fit, drop, robust)

    def profile(self, name: str, *, alpha: float = 0.05, points: int = 21) -> Profile:
        """The values of a parameter that a likelihood-ratio test does not reject.

        These are the θ with ``2 (llf − max llf given θ) ≤ χ²₁(1 − α)``. Unlike a Wald interval it
        keeps within the parameter's limits, need not be symmetric, and exists on a bound. Under
        robust or clustered errors, the ratio is first divided by the parameter's design effect.

        Parameters
        ----------
        name : str
            An estimated or an implied parameter. The others are fitted again under the same bounds
            and constraints.
        alpha : float
        points : int
            Further values, across the interval and a little beyond, at which to trace the curve.

        Returns
        -------
        Profile

        Examples
        --------
        >>> import gevlogit as gl
        >>> fit = gl.OGEV.from_formula("PID ~ selfLR", gl.datasets.load_anes96()).fit()
        >>> bool(fit.conf_int().loc["sigma", 0] < 0 < fit.profile("sigma", points=0).lower)
        True
        """
        return profile(self._fit, name, alpha, points)
