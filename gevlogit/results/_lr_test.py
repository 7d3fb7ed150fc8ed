"""The likelihood-ratio test, and which of its restrictions lie on a boundary."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, first_few, warn
from gevlogit._types import Floats
from gevlogit.effects._hypothesis import HypothesisTest, chi_bar, orthant_weights
from gevlogit.results._base import FittedModel
from gevlogit.results._order import is_ordered, ordered_labels


@dataclass
class _Boundary:
    """The restrictions beyond which the larger model cannot go."""

    #: For each, the name of its parameter and the direction in the full vector that leaves it.
    rows: dict[str, Floats] = field(default_factory=dict)
    #: False where the region near the null is not a product of half-lines.
    regular: bool = True
    #: Parameters that have no effect under the null.
    idle: list[str] = field(default_factory=list)


def _nest_members(fit: FittedModel) -> list[frozenset[Any]]:
    """What each nest holds, in terms that two fits to the same data share."""
    schema, nests = fit.model._schema, fit.model._nesting.nests
    groups = schema.label_groups or {}
    if schema.steady_groups is not None:
        groups = dict(zip(schema.labels, schema.steady_groups, strict=True))
    elif schema.group_levels is not None:
        groups = {level: group for group, level in enumerate(schema.group_levels)}
    members = [{k for k, group in groups.items() if group in dict(n.members)} for n in nests]
    for k, nest in reversed(list(enumerate(nests))):
        if nest.parent is not None:
            members[nest.parent] |= members[k]
    return [frozenset(own) for own in members]


def _active_nests(fit: FittedModel) -> list[frozenset[Any]]:
    """The nests whose scale is free to differ from their parent's, or is fixed apart from it."""
    nests, parameters = fit.model._nesting.nests, fit._parameters
    affine = np.column_stack(parameters.affine)[parameters.overall :]
    return [
        members
        for nest, members in zip(nests, _nest_members(fit), strict=True)
        if nest.parent is not None
        and (affine[nest.scale] != affine[nests[nest.parent].scale]).any()
    ]


def _boundary(full: FittedModel, small: FittedModel) -> _Boundary:
    parameters, nesting, mixing = full._parameters, full.model._nesting, full.model._mixing
    unit, names, found = (
        np.eye(len(parameters.names)),
        parameters.labels(range(len(parameters.names))),
        _Boundary(),
    )
    null, estimated = small.all_params, small._parameters.labels(small._parameters.free)
    active, first = _active_nests(small), parameters.overall

    def imposed(k: int) -> float | None:
        """A parameter's value under the null; None if it is estimated there, or not known."""
        if names[k] in null:
            return None if names[k] in estimated else float(null[names[k]])
        return {
            "coefficient": 0.0,
            "scale": None if active else small._estimates.full[small._parameters.overall],
        }.get(parameters.kinds[k])

    if parameters.rum:
        pairs: dict[tuple[int, int], bool] = {}
        for nest, members in zip(nesting.nests, _nest_members(full), strict=True):
            if nest.parent is not None:
                pair = first + nest.scale, first + nesting.nests[nest.parent].scale
                gone = not active if nesting.simplexes else members not in active
                if not nesting.apart or nest.parent:
                    pairs[pair] = pairs.get(pair, True) and gone
        for (child, parent), gone in pairs.items():
            if gone and (parameters.affine[1][child] != parameters.affine[1][parent]).any():
                found.rows[names[child]] = unit[parent] - unit[child]
        found.regular = len(found.rows) == sum(gone and a != b for (a, b), gone in pairs.items())
    for k, ends in parameters.bounds.items():
        if k not in parameters.fixed and imposed(k) in ends:
            found.rows[names[k]] = unit[k] if imposed(k) == ends[0] else -unit[k]
    for simplex in parameters.simplexes:
        free = [k for k in simplex if k in parameters.free]
        if not active:
            found.idle += parameters.labels(free)
            continue
        absent = not any(names[k] in null for k in simplex)
        for k in free if absent else [k for k in simplex if k not in parameters.fixed]:
            if names[k] not in estimated and null.get(names[k], 0.0) == 0:
                found.rows[names[k]] = unit[k]
                found.regular &= not absent
    if mixing is not None:
        for e, (q, j) in enumerate(mixing.entries):
            k, name = full.model._schema.n_coefficients + e, f"sd[{mixing.names[q]}]"
            if (
                q == j
                and k not in parameters.fixed
                and name not in estimated
                and not null.get(name, 0.0)
            ):
                found.rows[name] = unit[k]
                found.regular &= q not in mixing.correlated
    return found


def _same_data(first: FittedModel, second: FittedModel) -> bool:
    a, b = (
        dict(zip(f.model._schema.labels, f.model._tally.chosen, strict=True))
        for f in (first, second)
    )
    totals = [[f.nobs, f.model._tally.equal_shares] for f in (first, second)]
    return a.keys() == b.keys() and np.allclose(
        [*totals[0], *a.values()], [*totals[1], *(b[label] for label in a)], rtol=1e-9, atol=0
    )


def _other_windows(full: FittedModel, small: FittedModel) -> bool:
    """Whether the larger OGEV fixes a window weight that the smaller one has otherwise."""
    large, little = (
        {p.names[k]: p.fixed.get(k) for k in p.simplexes[0]}
        for p in (full._parameters, small._parameters)
    )
    pairs = [(large.get(name, 0.0), little.get(name, 0.0)) for name in {*large, *little}]
    return any(a is not None and (b is None or abs(a - b) > 1e-9) for a, b in pairs)


def _other_nests(full: FittedModel, small: FittedModel) -> bool:
    """Whether the smaller tree has a nest that the larger lacks."""
    schemas = full.model._schema, small.model._schema
    if any(schema.group_levels is not None and schema.steady_groups is None for schema in schemas):
        return False
    labels = frozenset(schemas[0].labels)
    nests = [members & labels for members in _nest_members(full)]
    return any(members & labels not in nests for members in _active_nests(small))


def _not_nested(full: FittedModel, small: FittedModel) -> str | None:
    """A reason why the smaller model cannot be a special case of the larger, if one is plain."""
    models = full.model, small.model
    if len(full.params) == len(small.params):
        return f"both have {len(full.params)} parameters"
    if models[0]._mixing is None and small._parameters.are("spread")[small._parameters.free].any():
        return "only the smaller has random coefficients"
    if not _active_nests(small):
        return None
    if len(models[0]._nesting.nests) == 1:
        return "only the smaller has nests"
    if all(is_ordered(model._nesting) for model in models):
        first, second = (ordered_labels(model._schema, model._nesting) for model in models)
        if first and second and first not in (second, second[::-1]):
            return "their orders differ"
        return "their windows or window weights differ" if _other_windows(full, small) else None
    trees = not any(model._nesting.simplexes for model in models)
    return "their nests differ" if trees and _other_nests(full, small) else None


class LikelihoodRatio(FittedModel):
    def lr_test(self, restricted: Any) -> HypothesisTest:
        """The likelihood-ratio test of a model nested in this one, ``2 (llf − restricted.llf)``.

        The statistic is referred to a χ², unless the restricted model lies on the edge of this
        one: a nest's scale equal to its parent's under ``rum=True``, a standard deviation or a
        weight of zero, or one of ``bounds``. It is then referred to a mixture of χ² laws. With one
        such restriction of df in all, that is ½ χ²(df − 1) + ½ χ²(df). With several, the weights
        follow from this fit's covariance; where they cannot, the same half-and-half mixture is
        used, which is then conservative.

        Parameters
        ----------
        restricted : ChoiceResults
            A fit to the same cases. Other nests or windows are refused; that its formula is a
            special case of this one's is not checked.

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
        small = getattr(restricted, "_results", restricted)
        df, statistic, notes = self._compared_with(small)
        boundary = _boundary(self, small)
        weights: Floats = np.ones(1)
        if boundary.rows:
            rows = np.array(list(boundary.rows.values())) @ self._parameters.affine[1]
            root = rows @ self._cov_root
            known = boundary.regular and len(rows) <= df and not rows[:, self._undefined].any()
            known = known and np.linalg.matrix_rank(root) == len(root)
            weights = orthant_weights(root) if known else np.full(2, 0.5)
            notes.append(f"The null is on a boundary for {first_few(boundary.rows)}.")
            if not known and len(rows) > 1:
                notes.append(
                    "The mixture's weights are not known here, so the p-value is an upper bound."
                )
        if boundary.idle:
            notes.append(
                f"{first_few(boundary.idle)} has no effect under the null, so the p-value is only "
                "a guide. Fix it at given values, or simulate the statistic."
            )
            warn(notes[-1], ValueWarning)
        pvalue, distribution = chi_bar(statistic, df, weights)
        return HypothesisTest("Likelihood-ratio test", statistic, pvalue, df, distribution, notes)

    def _compared_with(self, small: Any) -> tuple[int, float, list[str]]:
        """The number of restrictions, the statistic and notes, if the fits can be compared."""
        if not isinstance(small, FittedModel):
            raise TypeError(
                f"restricted must be a fit of this package, not {type(small).__name__}."
            )
        if any(fit.model._schema.roles.sample_weights is not None for fit in (self, small)):
            raise ValueError("With sample weights the likelihood ratio is not a χ². Use wald_test.")
        if not _same_data(self, small):
            raise DataError(
                f"The two fits are not to the same choices and choice sets ({self.nobs:,} and "
                f"{small.nobs:,} observations). Drop the cases with missing values from both."
            )
        df, statistic = len(self.params) - len(small.params), 2 * (self.llf - small.llf)
        reason = _not_nested(self, small) if df >= 0 else _not_nested(small, self)
        if reason is not None:
            raise ValueError(
                f"Neither model is a special case of the other: {reason}. A likelihood ratio "
                "cannot choose between them. Compare their aic or bic, or test each against a "
                "model that holds both, such as a wide window with window_weights='free'."
            )
        if df < 1:
            raise ValueError(
                f"restricted must have fewer parameters than this fit's {len(self.params)}, but it "
                f"has {len(small.params)}. Call lr_test on the larger model."
            )
        rounding = 1e-10 * (abs(self.llf) + 1)
        if statistic < -100 * rounding:
            raise ValueError(
                f"The restricted model fits better ({small.llf:.4f} against {self.llf:.4f}), so it "
                "is not a special case of this one, or this fit is not at its maximum. Try "
                "fit(restarts=10), or start from the restricted estimates."
            )
        notes = []
        if not (self.converged and small.converged):
            notes.append("One of the fits did not converge, so the statistic may be wrong.")
        if {self.cov_type, small.cov_type} & {"HC0", "cluster"}:
            notes.append(
                "The likelihood ratio ignores robust and clustered errors; wald_test uses them."
            )
        for note in notes:
            warn(note, ValueWarning)
        return df, statistic if statistic > rounding else 0.0, notes
