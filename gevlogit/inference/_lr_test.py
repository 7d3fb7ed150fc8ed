"""The likelihood-ratio test of a fit against a special case of it.

The ratio is χ² only if the smaller model lies inside the larger one's limits. On a boundary, as
with a standard deviation of zero, it is a mixture of χ² distributions, and under a sandwich
covariance it must be adjusted. `_hypothesis` has those distributions, and this module chooses.
"""

from __future__ import annotations

import numpy as np

from gevlogit._errors import DataError, first_few
from gevlogit._findings import Finding, Note
from gevlogit._types import Floats
from gevlogit.estimation._covariance import refuse_model_based, ties_cases_together
from gevlogit.estimation._fit import Fit, fit_of
from gevlogit.estimation._search._trust_region import unit_rows
from gevlogit.inference._hypothesis import (
    HypothesisTest,
    adjusted_ratio,
    chi_bar,
    design_effects,
    orthant_weights,
)
from gevlogit.inference._special_cases import (
    active_nests,
    allowed_directions,
    match_by_name,
    nest_members,
    why_not_special_case,
)

#: The weights of χ²(df − 1) and χ²(df): exact with one boundary, and conservative with more.
_HALF_AND_HALF = np.full(2, 0.5)


def lr_test(large: Fit, restricted: object) -> HypothesisTest:
    """Test the results ``restricted`` against a larger fit, under the larger one's covariance."""
    small = fit_of(restricted)
    if small is None:
        raise TypeError(
            f"restricted must be a fit of this package, not {type(restricted).__name__}."
        )
    for fit in (large, small):
        fit.require_estimates("A likelihood-ratio test")
    df, statistic, notes = _compare(large, small)

    boundary = _Boundary(large, small)
    if boundary.idle:
        text = (
            f"{first_few(boundary.idle)} has no effect under the null, so the p-value is only "
            "a guide. Fix it at given values, or simulate the statistic."
        )
        notes.append(Finding("approximate inference", text).warn())
    if boundary.inward:
        notes.append(f"The null is on a boundary for {first_few(boundary.inward)}.")

    if large.is_sandwich:
        return _adjusted_test(large, small, statistic, df, bool(boundary.inward), notes)
    weights: Floats = np.ones(1)
    if boundary.inward:
        rows = _distinct(np.array(list(boundary.inward.values())) @ large.parameters.affine[1])
        cov_factor = rows @ large.cov_factor
        is_regular = boundary.is_orthant and len(rows) <= df and not rows[:, large.undefined].any()
        if is_regular and np.linalg.matrix_rank(cov_factor) == len(rows):
            weights = orthant_weights(cov_factor)
        else:
            weights = _HALF_AND_HALF
            if len(rows) > 1:
                notes.append(
                    "The mixture's weights are not known here, so the p-value is an upper bound."
                )
    pvalue, distribution = chi_bar(statistic, df, weights)
    return HypothesisTest("Likelihood-ratio test", statistic, pvalue, df, distribution, notes)


def _compare(large: Fit, small: Fit) -> tuple[int, float, list[Note]]:
    """Refuse fits that cannot be compared. Returns df, the ratio, and notes."""
    refuse_model_based(large.cov_type, large.model.schema.roles.pseudo)
    if not _same_data(large, small):
        raise DataError(
            f"The two fits are not to the same choices and choice sets ({large.nobs:,} and "
            f"{small.nobs:,} observations). Drop the cases with missing values from both."
        )
    n_classes = [fit.model.tastes.n_classes for fit in (large, small)]
    if n_classes[0] != n_classes[1]:
        raise ValueError(
            f"The fits have {n_classes[0]} and {n_classes[1]} classes. With a class fewer, its "
            "share is on a boundary and its coefficients have no meaning, so the likelihood ratio "
            "is not chi-squared. Set their aic and bic side by side with gl.compare."
        )
    df, statistic = len(large.params) - len(small.params), 2 * (large.llf - small.llf)
    reason = why_not_special_case(large, small) if df >= 0 else why_not_special_case(small, large)
    if reason is not None:
        raise ValueError(
            f"Neither model is a special case of the other: {reason}. A likelihood ratio "
            "cannot choose between them. Set their aic and bic side by side with gl.compare, or "
            "test each against a model that holds both, such as a wide window with "
            "window_weights='free'."
        )
    if df < 1:
        raise ValueError(
            f"restricted must have fewer parameters than this fit's {len(large.params)}, but it "
            f"has {len(small.params)}. Call lr_test on the larger model."
        )
    rounding = 1e-10 * (abs(large.llf) + 1)
    if statistic < -100 * rounding:
        raise ValueError(
            f"The restricted model fits better ({small.llf:.4f} against {large.llf:.4f}), so it "
            "is not a special case of this one, or this fit is not at its maximum. Try "
            "fit() with more restarts=, or start from the restricted estimates."
        )
    # A panel's likelihood itself allows for what the smaller model's clusters allow for.
    if small.is_sandwich and not (large.is_sandwich or ties_cases_together(large.model)):
        raise ValueError(
            f"The restricted fit has cov_type={small.cov_type!r}, and this one {large.cov_type!r}. "
            "The test follows this one's covariance, so give both the same panel= and cov_type."
        )
    notes: list[Note] = []
    if not (large.converged and small.converged):
        text = "One of the fits did not converge, so the statistic may be wrong."
        notes.append(Finding("not converged", text).warn())
    return df, statistic if statistic > rounding else 0.0, notes


def _same_data(first: Fit, second: Fit) -> bool:
    """Tell from their totals whether two fits are to the same choices and choice sets."""
    labels = first.model.schema.labels
    if set(labels) != set(second.model.schema.labels):
        return False

    def totals(fit: Fit) -> list[float]:
        chosen = dict(zip(fit.model.schema.labels, fit.model.counts.chosen, strict=True))
        return [fit.nobs, fit.model.counts.equal_shares, *(chosen[label] for label in labels)]

    return np.allclose(totals(first), totals(second), rtol=1e-9, atol=0)


class _Boundary:
    """The limits of the larger model on which the smaller one lies."""

    def __init__(self, large: Fit, small: Fit) -> None:
        #: For each such limit, by its parameter's label: the direction, in the larger's full
        #: vector, that leads away from it.
        self.inward: dict[str, Floats] = {}
        #: Whether near the null those directions can each be taken regardless of the others.
        self.is_orthant = True
        #: The parameters that have no effect under the null.
        self.idle: list[str] = []

        self._large, self._small, self._parameters = large, small, large.parameters
        self._labels = large.parameters.labels(range(large.parameters.size))
        self._axes = np.eye(large.parameters.size)
        #: Of the smaller model: all its values by label, those that it estimates, and its nests.
        self._values = small.all_params.to_dict()
        self._estimated = set(small.parameters.labels(small.parameters.varying))
        self._nests = active_nests(small)

        if large.parameters.rum:
            self._add_scales()
        self._add_bounds()
        self._add_weights()
        self._add_spreads()

    def _is_zero(self, label: str) -> bool:
        """Tell whether the smaller model holds a parameter at zero, or lacks it."""
        return label not in self._estimated and not self._values.get(label, 0.0)

    def _add_scales(self) -> None:
        """Add the nests whose scale equals its parent's under the null, its limit under ``rum``."""
        nesting, shocks = self._large.model.nesting, self._parameters.blocks.shocks
        # By the entries of a scale and its parent: whether the smaller lacks all such nests.
        is_absent: dict[tuple[int, int], bool] = {}
        for nest, members in zip(nesting.nests, nest_members(self._large), strict=True):
            if nest.parent is None or (nesting.apart and nest.parent == 0):
                continue
            pair = shocks[nest.scale], shocks[nesting.nests[nest.parent].scale]
            absent = not self._nests if nesting.simplexes else members not in self._nests
            is_absent[pair] = is_absent.get(pair, True) and absent

        origin, basis = self._parameters.affine
        n_restricted = 0
        for (child, parent), absent in is_absent.items():
            moves_apart = (basis[child] != basis[parent]).any()
            # Scales that the larger model itself holds equal restrict nothing.
            if absent and (moves_apart or origin[child] != origin[parent]):
                n_restricted += 1
                if moves_apart:
                    self.inward[self._labels[child]] = self._axes[parent] - self._axes[child]
        self.is_orthant = len(self.inward) == n_restricted

    def _add_bounds(self) -> None:
        """Add the parameters whose value under the null is one of their ``bounds``."""
        parameters, small = self._parameters, self._small
        matches = match_by_name(self._large, small)
        is_spread = parameters.are("spread", "loading")
        for entry, (low, high) in parameters.bounds.items():
            if entry not in matches or entry in parameters.fixed:
                continue
            match = matches[entry]
            # A spread that the smaller model lacks is left to `_add_spreads`.
            if match in small.parameters.varying or (match is None and is_spread[entry]):
                continue
            value = 0.0 if match is None else small.full[match]
            if value in (low, high):
                side = 1.0 if value == low else -1.0
                self.inward[self._labels[entry]] = side * self._axes[entry]

    def _add_weights(self) -> None:
        """Add the weights that are zero under the null. Without nests, they have no effect."""
        parameters = self._parameters
        for simplex in parameters.simplexes:
            free = [k for k in simplex if k in parameters.free]
            if not self._nests:
                self.idle += parameters.labels(free)
                continue
            # If the smaller lacks the whole simplex, it is at a corner, but which is not known.
            is_absent = not any(self._labels[k] in self._values for k in simplex)
            for k in free if is_absent else [k for k in simplex if k not in parameters.fixed]:
                if self._is_zero(self._labels[k]):
                    self.inward[self._labels[k]] = self._axes[k]
                    self.is_orthant &= not is_absent

    def _add_spreads(self) -> None:
        """Add the standard deviations that are zero under the null."""
        tastes = self._large.model.tastes
        for entry, label, is_independent in tastes.zero_spreads():
            # The smaller model's classes may share a spread, which then has no class's number.
            shared = label.rpartition("[")[0]
            if tastes.has_classes and shared in self._values:
                label = shared
            if entry not in self._parameters.fixed and self._is_zero(label):
                self.inward[label] = self._axes[entry]
                self.is_orthant &= is_independent


def _distinct(rows: Floats) -> Floats:
    """Keep one row for each direction: parameters that are tied reach a boundary as one."""
    directions = unit_rows(rows).round(12) + 0.0
    return rows[np.sort(np.unique(directions, axis=0, return_index=True)[1])]


def _levels_differ(large: Fit, small: Fit) -> bool:
    """Tell whether a factor has other levels in the two, so that one name may mean two things."""
    in_large, in_small = (
        {factor.name: {*factor.levels} for factor in fit.model.schema.factors if factor.levels}
        for fit in (large, small)
    )
    return any(in_large[name] != in_small[name] for name in in_large.keys() & in_small.keys())


def _adjusted_test(
    large: Fit, small: Fit, ratio: float, df: int, on_boundary: bool, notes: list[Note]
) -> HypothesisTest:
    """Make Rao and Scott's test, for a fit whose covariance is a sandwich."""
    allowed = allowed_directions(large, small)
    effects = design_effects(large, allowed, "A likelihood-ratio test")
    if len(effects) > df or not allowed.any(axis=0).all() or _levels_differ(large, small):
        raise ValueError(
            f"Under cov_type={large.cov_type!r} the likelihood ratio must be adjusted for the "
            "restrictions, and the smaller model's parameters do not show what they are. Write it "
            "as the larger one, on the same table and base=, with fixed= or constraints=, or give "
            "the restrictions to wald_test."
        )
    statistic, pvalue, distribution = adjusted_ratio(ratio, df, effects)
    notes.append(
        f"The ratio of {ratio:.4f} is divided by the mean design effect of cov_type="
        f"{large.cov_type!r}, as Rao and Scott proposed."
    )
    if on_boundary and df == 1:
        pvalue, distribution = chi_bar(statistic, df, _HALF_AND_HALF)
    elif on_boundary:
        notes.append("The p-value leaves the boundary out of account, so it is an upper bound.")
    title = "Adjusted likelihood-ratio test"
    return HypothesisTest(title, statistic, pvalue, df, distribution, notes)
