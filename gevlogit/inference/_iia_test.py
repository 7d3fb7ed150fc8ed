"""Hausman and McFadden's test of the independence of irrelevant alternatives.

The model is fitted again to the reduced choice sets, in coordinates where the full fit's
information is the identity. Directions in which the reduced information vanishes are those that
the reduced sets cannot identify, so no coefficient has to be picked out by name.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gevlogit._errors import DataError, first_few
from gevlogit._findings import Finding, Note
from gevlogit._types import Bools, Floats
from gevlogit.data._block import Block
from gevlogit.data._partitioned import MappedSource
from gevlogit.data._response import Choices
from gevlogit.estimation._clusters import sum_by
from gevlogit.estimation._covariance import cluster_sums
from gevlogit.estimation._fit import Fit
from gevlogit.estimation._likelihood import Evaluation, Sums
from gevlogit.estimation._search._coordinates import objective_of
from gevlogit.estimation._search._trust_region import LinearLimits, Objective, Search
from gevlogit.inference._hypothesis import HypothesisTest, chi_bar
from gevlogit.specification._products import weighted_square

_NO_INFORMATION = 1e-9
_MAX_STEPS = 100
#: Where the likelihood rises for ever, the gain that is left is about the information. So the
#: search must stop well below the least information that counts.
_TOLERANCE = 1e-13


def _reduce(dropped: Bools, block: Block) -> tuple[Block, Bools]:
    """The block without some labels or those who chose them, and which choices remain."""
    gone = dropped[:, None] if block.labels is None else dropped[block.labels]
    gone, choices = np.broadcast_to(gone, block.generic.shape[1:]), block.choices
    stays = ~gone[choices.slot, choices.case]
    if not stays.any():
        return replace(block, frequency=np.zeros(len(block.cases))), stays
    kept, case = np.unique(choices.case[stays], return_inverse=True)
    count = None if choices.count is None else choices.count[stays]
    return block.take(kept, Choices(case, choices.slot[stays], count), gone[:, kept]), stays


def _reduced_block(dropped: Bools, block: Block) -> Block:
    return _reduce(dropped, block)[0]


@dataclass
class _Influence:
    """Each choice's effect on the reduced estimate less its effect on the full one."""

    dropped: Bools
    #: For each fit, the likelihood at its estimate and the map from scores to effects.
    full: tuple[Evaluation, Floats]
    reduced: tuple[Evaluation, Floats]

    def _by_choice(self, block: Block) -> Floats:
        effects = -self.full[0].units(block).scores.T @ self.full[1]
        reduced, stays = _reduce(self.dropped, block)
        if stays.any():
            effects[stays] += self.reduced[0].units(reduced).scores.T @ self.reduced[1]
        return effects

    def by_case(self, block: Block) -> Floats:
        return sum_by(
            block.choices.case, self._by_choice(block) * block.weights[:, None], len(block.cases)
        )

    def outer(self, block: Block) -> Floats:
        units = replace(self.full[0].units(block), scores=self._by_choice(block).T).pooled(block)
        return weighted_square(units.scores, units.robust_weights)


def _information(objective: Objective, x: Floats) -> Floats:
    hessian = objective(x, 2).hessian
    assert hessian is not None
    return -hessian


def _reduced_fit(
    objective: Objective, x: Floats, ways: Floats, unit: float
) -> tuple[Floats, Floats] | None:
    """The move along ``ways`` to the maximum and the information there; None if it runs off.

    ``unit`` is the mean sample weight.
    """
    size = ways.shape[1]

    def along(z: Floats, order: int) -> Sums:
        sums = objective(x + ways @ z, order)
        if sums.gradient is None or sums.hessian is None:
            return Sums(sums.value)
        return Sums(sums.value, sums.gradient @ ways, ways.T @ sums.hessian @ ways)

    search = Search(
        along,
        metric=lambda _: np.eye(size) / unit,
        region=LinearLimits(np.zeros((0, size)), np.zeros(0), np.zeros(0, bool), np.zeros(0, bool)),
        moving=np.ones(size, dtype=bool),
        unit=unit,
        tolerance=_TOLERANCE * unit,
        precision=0.0,
        report=lambda _: None,
    )
    run = search.run(np.zeros(size), _MAX_STEPS)
    assert run.sums.hessian is not None
    if not run.converged or np.linalg.eigvalsh(-run.sums.hessian)[0] < _NO_INFORMATION / 10:
        return None
    return run.x, -run.sums.hessian


def iia_test(fit: Fit, drop: Any, robust: bool | None) -> HypothesisTest:
    schema = fit.model.schema
    # Files of formats 1 and 2 may hold a pseudo-likelihood's fit without a sandwich.
    needs_sandwich = fit.is_sandwich or schema.roles.pseudo is not None
    if robust is None:
        robust = needs_sandwich
    elif needs_sandwich and not robust:
        reason = schema.roles.pseudo or f"cov_type={fit.cov_type!r}"
        raise ValueError(f"With {reason} only the robust test is valid. Leave robust out.")
    dropped, problem = _dropped(fit, drop), fit.problem
    coordinates = problem.coordinates
    x = coordinates.from_full(fit.full)
    source = MappedSource(problem.source, partial(_reduced_block, dropped))
    reduced = objective_of(problem.likelihood, source, coordinates)
    names = first_few(label for label, gone in zip(schema.labels, dropped, strict=True) if gone)

    frame = np.linalg.inv(np.linalg.cholesky(_information(problem.objective, x))).T
    values, vectors = np.linalg.eigh(frame.T @ _information(reduced, x) @ frame)
    ways = frame @ vectors[:, values > _NO_INFORMATION]
    unit = fit.model.counts.mean_sample_weight
    solution = _reduced_fit(reduced, x, ways, unit) if ways.size else None
    if solution is None:
        raise DataError(
            f"Without {names} the remaining choices identify no coefficient, or are predicted "
            "perfectly. Drop fewer or other alternatives."
        )
    gap, inverse = solution[0], np.linalg.inv(solution[1])

    def robust_form() -> tuple[float, int, bool]:
        points = [
            problem.likelihood.at(coordinates.inner(at), np.asarray(coordinates.wanted))
            for at in (x, x + ways @ gap)
        ]
        to_full = coordinates.basis[points[0].rows] @ ways
        covariance = _sandwich(
            fit, _Influence(dropped, (points[0], to_full), (points[1], to_full @ inverse))
        )
        # Sample weights have no unit, and neither should the test of rank.
        size = np.sqrt(np.trace(covariance) / len(gap)) or 1.0
        return quadratic_form(gap / size, covariance / size**2)

    statistic, df, definite = (
        robust_form() if robust else quadratic_form(gap, inverse - np.eye(len(gap)))
    )
    if not df:
        raise DataError(f"Leaving out {names} changes no estimate, so there is nothing to test.")
    notes: list[Note] = [
        f"Left out: {names}. The covariance is {'a sandwich' if robust else 'classical'}."
    ]
    if not robust:
        other, rank, _ = robust_form()
        notes.append(
            f"The classical test tends to reject too often. With robust=True the statistic is "
            f"{other:.4f} on {rank} degrees of freedom, and the p-value "
            f"{chi_bar(other, rank, np.ones(1))[0]:.4g}."
        )
    if not definite:
        text = (
            "The difference of the covariances is not positive definite, so the classical "
            "statistic may be negative or misleading. Pass robust=True."
        )
        notes.append(Finding("approximate inference", text).warn(str(notes[-1])))
    pvalue, distribution = chi_bar(statistic, df, np.ones(1))
    return HypothesisTest(
        "Hausman-McFadden test of IIA", statistic, pvalue, df, distribution, notes
    )


def quadratic_form(gap: Floats, covariance: Floats) -> tuple[float, int, bool]:
    """Compute ``gap′ covariance⁺ gap``, the rank, and whether no variance is negative.

    The coordinates must be ones in which a variance of 1e-8 is negligible.
    """
    values, vectors = np.linalg.eigh(covariance)
    kept = np.abs(values) > 1e-8
    statistic = ((gap @ vectors[:, kept]) ** 2 / values[kept]).sum()
    return float(statistic), int(kept.sum()), bool((values[kept] > 0).all())


def _dropped(fit: Fit, drop: Any) -> Bools:
    """Which labels go, if this fit can be tested."""
    model, schema = fit.model, fit.model.schema
    if model.tastes.is_random or len(model.nesting.nests) > 1:
        raise ValueError(
            f"{model.family} does not assume IIA. Call iia_test on an MNLogit fit, or "
            "pass that fit to this one's lr_test."
        )
    if not fit.converged or fit.undefined.any():
        raise ValueError(
            "iia_test needs a converged fit with every parameter identified and off its "
            "bounds. See the notes in summary()."
        )
    labels = list(drop) if np.iterable(drop) and not isinstance(drop, str) else [drop]
    dropped = np.isin(
        np.arange(len(schema.labels)), [schema.find_label(label, "drop") for label in labels]
    )
    if not 0 < dropped.sum() <= len(dropped) - 2:
        raise ValueError(
            f"drop must name at least one of the {len(dropped)} alternatives, and leave two."
        )
    return dropped


def _sandwich(fit: Fit, influence: _Influence) -> Floats:
    data = fit.model.data_at_hand
    if fit.cov_type != "cluster":
        return data.source().total(influence.outer)
    if fit.clusters is None:
        raise DataError("The saved fit did not keep its clusters. Fit the model again.")
    repeats = "repeats_choosers" in fit.cov_details
    sums, n_clusters = cluster_sums(fit.model, fit.clusters, repeats, influence.by_case)
    return sums.T @ sums * n_clusters / (n_clusters - 1)
