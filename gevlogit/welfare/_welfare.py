"""The result of a welfare analysis: the questions that can be put to it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gevlogit._errors import DataError, check_option
from gevlogit._findings import Finding, Note
from gevlogit._tables import Summary
from gevlogit._types import Floats, Ints
from gevlogit.shocks._arrays import not_negative
from gevlogit.welfare._arrays import by_point, points
from gevlogit.welfare._distribution import MOMENTS, Distribution
from gevlogit.welfare._plot import draw
from gevlogit.welfare._population import GroupSums, pool
from gevlogit.welfare._summary import Overview, summarise

SIGNS = {"cv": -1, "ev": 1}
NAMES = {"cv": "compensating variation", "ev": "equivalent variation"}

#: By the way in which money is given: why a moment may not exist, and what would give it one.
_NO_MOMENT = {
    "cost": "under the distribution of the coefficients the marginal utility of money comes too "
    "near zero. To have one, fit a coefficient of cost that is '-lognormal' or not random.",
    "income": "under the distribution of the coefficients some choosers care too little for more "
    "income, next to what the policy changes. To have one, fit a coefficient of income that is not "
    "random, and no lognormal one on the attributes.",
    "draws": "the marginal utility of income has both signs among the draws. To have one, draw it "
    "from a law that keeps its sign, such as the lognormal.",
}


class Welfare:
    """The law of compensating or equivalent variation in each case. Positive is a gain.

    `compensating_variation` and `equivalent_variation` return it, and answers are arrays whose
    leading shape ``(...)`` is that of the cases. ``results.welfare`` returns a subclass whose
    answers are labelled.

    The choice in the state where the money changes hands is the *compensated* one, made at the
    income that evens out utility. That is the choice after the policy for compensating variation,
    and the choice before it for equivalent variation. The other choice is the actual one.

    Attributes
    ----------
    measure : {"cv", "ev"}
    tol : float
        The error allowed in a mean, relative to the mean absolute value, and in a probability.

    Examples
    --------
    >>> import numpy as np
    >>> import gevlogit as gl
    >>> cv = gl.welfare.compensating_variation(
    ...     gl.shocks.Gumbel(),
    ...     before=8 * np.log([45, 40]),
    ...     after=lambda y: 8 * np.log(y[..., None] - [5, 20]),
    ...     income=50,
    ... )
    >>> cv.quantile([0.01, 0.1, 0.5]).round(2)
    array([-10.  ,  -7.64,   0.  ])
    >>> cv.transitions().round(3)
    array([[0.72 , 0.   ],
           [0.208, 0.073]])
    """

    def __init__(self, distribution: Distribution, measure: str, shape: tuple[int, ...]) -> None:
        self._distribution, self.measure, self._shape = distribution, measure, shape

    @property
    def tol(self) -> float:
        return self._distribution.tol

    def mean(self, given: str | None = None) -> Any:
        """The mean by case, overall or given the choices.

        ``E[cv] = y − E[Y]``, where ``Pr(Y > y, i before) = P_i(h(y))`` for y below i's threshold.

        Parameters
        ----------
        given : {None, "before", "after", "both"}

        Returns
        -------
        array of shape (...), (..., J) given one choice, or (..., J, J) given both
            Infinite where the mean diverges, and NaN given a choice that nobody makes. Given both,
            the choice before comes first.

        Raises
        ------
        gevlogit.DataError
            If the distribution of random coefficients leaves no mean in some case.
        """
        check_option("given", given, (None, "before", "after", "both"))
        self._require_moment(1)
        if given is None:
            return self._label(self._distribution.mean, self.measure)
        return self._label_means(*self._by_choice(given))

    def std(self) -> Any:
        """The standard deviation over the shocks, by case; infinite where it diverges."""
        self._require_moment(2)
        self._distribution.report_divergence(2, NAMES[self.measure])
        return self._label(np.sqrt(self._distribution.moments[1]), "std")

    def cdf(self, x: ArrayLike) -> Any:
        """The probability of a value no greater than ``x``, which broadcasts with the cases."""
        return by_point(self._distribution.cdf, "x", x, self._shape)

    def pdf(self, x: ArrayLike) -> Any:
        """The density at ``x`` of the part that is not atoms. ``x`` broadcasts with the cases.

        It is the sum of `joint_pdf` over the choices, and integrates to one less the probabilities
        of `atoms`. Where it jumps, as at an atom, the value is its limit from the right.

        Examples
        --------
        >>> import numpy as np
        >>> import gevlogit as gl
        >>> cv = gl.welfare.compensating_variation(
        ...     gl.shocks.Gumbel(), [0, 0], lambda y: y[..., None] - [0, 2], income=0
        ... )
        >>> cv.pdf([-3, -1, 1]).round(4)  # logistic between the atoms at −2 and 0
        array([0.    , 0.1966, 0.    ])
        """
        return by_point(self._distribution.pdf, "x", x, self._shape)

    def quantile(self, q: ArrayLike) -> Any:
        """The least x with ``cdf(x) ≥ q``, where ``q`` broadcasts with the cases.

        At 0 and 1 it gives the least and the greatest sum that any choice could call for.
        """
        return by_point(self._distribution.quantile, "q", q, self._shape)

    def atoms(self) -> Any:
        """The single values that have positive probability.

        Those who keep an alternative all need the same sum, the one that restores its utility.

        Returns
        -------
        values, probabilities : arrays of shape (..., J)
            By the compensated choice. Alternatives may share a value. A value is NaN where there is
            none, or where it differs between draws of the coefficients.
        """
        values, probabilities = self._distribution.atoms
        return self._label(values, "value", np.nan), self._label(probabilities, "probability")

    def joint_cdf(self, x: ArrayLike) -> Any:
        """``Pr(value ≤ x, i before, j after)`` at ``[..., i, j]``, for one x or one per case."""
        return self._by_pair(self._distribution.joint_cdf, x, "probability")

    def joint_pdf(self, x: ArrayLike) -> Any:
        """The density of the value with i before and j after, for one x or one per case.

        For compensating variation it is ``−∂P_i/∂u_j (h(y)) v_j′(y)`` at ``y = income − x``,
        between the thresholds of j and i (Dagsvik and Karlström 2005, theorem 4 and corollary 3).
        It is at ``[..., i, j]``. Those who keep their choice are in `atoms`, and have no density.

        Examples
        --------
        >>> import numpy as np
        >>> import gevlogit as gl
        >>> cv = gl.welfare.compensating_variation(
        ...     gl.shocks.Gumbel(), [0, 0], lambda y: y[..., None] - [0, 2], income=0
        ... )
        >>> cv.joint_pdf(-1).round(4)
        array([[0.    , 0.    ],
               [0.1966, 0.    ]])
        """
        return self._by_pair(self._distribution.joint_pdf, x, "density")

    def transitions(self, *, compensated: bool = True) -> Any:
        """``Pr(i before, j after)`` at ``[..., i, j]``.

        A compensated transition is ``∫ −∂P_i/∂u_j (h(y)) v_j′(y) dy`` between the two thresholds.

        Parameters
        ----------
        compensated : bool
            If False, the ordinary transitions, in which no money changes hands.
        """
        return self._label(self._transitions(compensated), "probability")

    def compensated_shares(self) -> Any:
        """The probability of each compensated choice, of shape ``(..., J)``."""
        return self._label(self._distribution.compensated_shares, "share")

    def logsum(self) -> Any:
        """The log-sum approximation to the mean, ``(S after − S before) / λ``, by case.

        λ is the marginal utility of income at the actual income, in the state where the money
        changes hands, averaged over the choices there. It is exact if utility is linear in income.
        """
        self._require_moment(1)
        return self._label(self._distribution.logsum, "logsum")

    def population(self, by: Any = None, *, weights: ArrayLike | None = None) -> pd.DataFrame:
        """Figures for all the cases together, or for groups of them.

        Parameters
        ----------
        by : array_like, optional
            Each case's group.
        weights : array_like, optional
            How many choosers each case stands for.

        Returns
        -------
        DataFrame
            A row for each group, with its ``weight``, the ``mean`` and ``total``, the shares who
            ``gain`` and ``lose``, and the mean of the ``logsum`` approximation. For a fitted model,
            ``mean_se``, ``total_se``, ``gain_se`` and ``lose_se`` are the standard errors that come
            from the estimated parameters. Where `mean` is refused, the means and totals are NaN.
        """
        groups = None if by is None else self._per_case("by", by)
        counts = self._weights
        if weights is not None:
            counts = not_negative("weights", np.asarray(self._per_case("weights", weights)))
            if not counts.any():
                raise ValueError("weights must not all be zero.")
        return self._group_sums(groups, counts).table()

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """Population figures beside the log-sum approximation, and figures by alternative.

        Parameters
        ----------
        alpha : float
            One less the coverage of the confidence intervals, where there are standard errors.
        """
        overall, table = self.population().iloc[0], self._by_alternative()
        state = "before" if self.measure == "cv" else "after"
        table[f"mean given {state}"] = table.pop("moment") / table.pop("mass")
        notes = [*self._overview().notes(overall["weight"], self.tol), *self._notes()]
        notes += self._findings
        return summarise(NAMES[self.measure].capitalize(), overall, table, notes, alpha)

    def plot(self, case: Any = None, *, ax: Any = None) -> Any:
        """Draw the distribution with its atoms, and the compensated transitions.

        Parameters
        ----------
        case : optional
            One case: its index on arrays, or its label for a fitted model. By default, all of them.
        ax : matplotlib Axes, optional
            A pair, or one for the distribution alone.

        Returns
        -------
        matplotlib.figure.Figure
        """
        weights = self._weights
        if case is not None:
            weights = np.zeros(len(weights))
            weights[self._position(case)] = 1.0
        transitions = self._pooled_transitions(True, weights)
        order = self._in_order(transitions.index)
        transitions = transitions.iloc[order, order]
        return draw(
            self._distribution, weights / weights.sum(), transitions, NAMES[self.measure], ax
        )

    def __repr__(self) -> str:
        name, cases = NAMES[self.measure].capitalize(), self._overview().cases
        return f"<{name} in {cases}: mean {self._overall_mean():.6g}>"

    @property
    def _findings(self) -> list[Finding]:
        return self._distribution.findings

    def _require_moment(self, order: int) -> None:
        """Refuse a mean (1) or a variance (2) that does not exist."""
        if refusal := self._refusals.get(MOMENTS[order]):
            raise DataError(refusal)

    @property
    def _refusals(self) -> dict[str, str]:
        return self._distribution.answers.get("refusals", {})

    def _overall_mean(self) -> float:
        mean, weights = self._distribution.mean, self._weights
        return pool(mean, np.zeros(len(mean), dtype=np.intp), 1, weights)[0] / weights.sum()

    def _overview(self) -> Overview:
        found = self._distribution
        diverging = found.cases.names(np.flatnonzero(found.diverging(1)))
        return Overview.of(found.n_cases, found.n_draws, diverging, found.answers.get("doubt", ""))

    def _group_sums(self, groups: pd.Series | None, weights: Floats) -> GroupSums:
        found = self._distribution
        figures = np.column_stack([found.mean, *found.gains_and_losses, found.logsum])
        return GroupSums.of(figures, self._deviations() or [], weights, groups)

    def _by_alternative(self) -> pd.DataFrame:
        """The population's shares; and with each actual choice, its mass and the sum's moment."""
        found = self._distribution
        names = ("share before", "share after", "compensated", "mass", "moment")
        shares = (*found.actual_shares, found.compensated_shares)
        mass, means = found.by_choice("first")
        means = np.where(found.lacks_moment(1)[:, None], np.nan, means)
        figures = (*shares, mass, np.where(mass > 0, mass * means, 0.0))
        return pd.DataFrame(dict(zip(names, map(self._pool, figures), strict=True)))

    def _by_pair(self, function: Callable[[Floats, str], Floats], x: ArrayLike, name: str) -> Any:
        sums = points("x", self._per_case("x", x) if np.ndim(x) else x)
        pairs = function(np.broadcast_to(sums, self._distribution.n_cases)[:, None], "both")
        return self._label(self._orient(pairs[:, 0]), name)

    def _by_choice(self, given: str) -> list[Floats]:
        if given == "both":
            return [self._orient(pairs) for pairs in self._distribution.by_choice("both")]
        return self._distribution.by_choice(
            "first" if (given == "before") == (self.measure == "cv") else "second"
        )

    def _transitions(self, compensated: bool) -> Floats:
        check_option("compensated", compensated, (True, False))
        return (
            self._by_choice("both")[0]
            if compensated
            else self._orient(self._distribution.ordinary_transitions)
        )

    def _orient(self, pairs: Floats) -> Floats:
        return pairs if self.measure == "cv" else pairs.swapaxes(1, 2)

    def _pool(self, values: Floats) -> pd.Series:
        """The weighted mean over the cases of figures by slot, labelled."""
        names, weights = self._alternatives, self._weights
        return pd.Series(pool(values, self._codes, len(names), weights) / weights.sum(), names)

    def _pooled_transitions(self, compensated: bool, weights: Floats) -> pd.DataFrame:
        """The weighted mean over the cases of `transitions`, labelled."""
        names = self._alternatives
        sums = self._distribution.pooled_transitions(compensated, self._codes, len(names), weights)
        shares = self._orient(sums[None])[0] / weights.sum()
        return pd.DataFrame(shares, index=names.rename("before"), columns=names.rename("after"))

    # A fitted model's result replaces what follows.

    def _in_order(self, labels: pd.Index) -> Ints:
        return np.arange(len(labels))

    def _notes(self) -> list[Note]:
        return []

    @property
    def _weights(self) -> Floats:
        return np.ones(self._distribution.n_cases)

    @property
    def _alternatives(self) -> pd.Index:
        return pd.RangeIndex(self._distribution.cases.n_slots)

    @property
    def _codes(self) -> Ints:
        """The alternative in each slot of each case."""
        n_slots = self._distribution.cases.n_slots
        return np.broadcast_to(np.arange(n_slots), (self._distribution.n_cases, n_slots))

    def _label(self, values: Floats, name: str, fill: float = 0.0) -> Any:
        return values.reshape(self._shape + values.shape[1:]).copy()[()]

    def _label_means(self, mass: Floats, means: Floats) -> Any:
        return self._label(means, self.measure, np.nan)

    def _per_case(self, name: str, values: Any) -> pd.Series:
        if np.shape(values) != self._shape:
            raise ValueError(
                f"{name} must have one entry per case, of shape {self._shape}, "
                f"not {np.shape(values)}."
            )
        return pd.Series(values if len(self._shape) == 1 else np.ravel(values))

    def _position(self, case: Any) -> Any:
        return np.arange(self._distribution.n_cases).reshape(self._shape)[case]

    def _deviations(self) -> list[Floats] | None:
        """How mean, gain and lose move with uncorrelated unit errors in the parameters."""
        return None


def examine(distribution: Distribution, measure: str, money: str) -> None:
    """Refuse or warn at once, whichever question comes later. ``money`` is a key of _NO_MOMENT."""
    counts = examine_cases(distribution, measure)
    findings, refusals = judge_tastes(counts, distribution.n_cases, measure, money)
    distribution.keep(findings)
    distribution.answers["refusals"] = refusals


def examine_cases(distribution: Distribution, measure: str) -> Floats:
    """Work out the means and report any divergence, in a table or in one partition of it.

    Returns three sums over the cases: of the share of the draws in which utility falls with money,
    of those with no mean, and of those with no variance.
    """
    distribution.report_divergence(1, NAMES[measure])
    if not (distribution.cases.is_linear or distribution.diverging(1).any()):
        distribution.report_divergence(2, NAMES[measure], warn=False)
    wrong_sign = distribution.reversed_share().sum() if distribution.n_draws > 1 else 0.0
    return np.array([wrong_sign, *(distribution.lacks_moment(order).sum() for order in MOMENTS)])


def judge_tastes(
    counts: Floats, n_cases: int, measure: str, money: str
) -> tuple[list[Finding], dict[str, str]]:
    """From the sums of `examine_cases`, warn of what random coefficients do to the answers.

    Returns the findings, and the message that refuses each moment that does not exist.
    """
    findings = []
    if counts[0]:
        text = (
            f"Money has the wrong sign in {100 * counts[0] / n_cases:.2g}% of the draws. Such a "
            "chooser's loss counts as a positive sum, and their gain as a negative one. The shares "
            "who gain and lose are not affected."
        )
        findings.append(Finding("wrong sign", text).warn())
    refusals = {
        moment: f"The {moment} of {NAMES[measure]} does not exist in {counts[order]:,.0f} of "
        f"{n_cases:,} cases, because {_NO_MOMENT[money]} quantile(), cdf() and the shares who gain "
        "and lose in population() need none."
        for order, moment in MOMENTS.items()
        if counts[order]
    }
    if "mean" in refusals:
        findings.append(Finding("undefined", refusals["mean"]).warn())
    elif "variance" in refusals:
        # Nothing that is returned depends on it, so it is left for the summary and for std().
        findings.append(Finding("undefined", refusals["variance"]))
    return findings, refusals
