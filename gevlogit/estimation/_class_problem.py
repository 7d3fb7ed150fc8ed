"""The problem of a latent-class model, once its classes are known to be identified."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from gevlogit._errors import IdentificationError, first_few
from gevlogit._types import Floats
from gevlogit.data._block import Block
from gevlogit.estimation._latent import membership_variables
from gevlogit.estimation._panels import Panel
from gevlogit.estimation._problem import Problem
from gevlogit.estimation._start import COLLINEAR
from gevlogit.specification._class_parameters import class_parameters
from gevlogit.specification._latent_classes import LatentClasses
from gevlogit.specification._parameters import Parameters
from gevlogit.specification._unit import sets_unit


def _moments(block: Block) -> Floats:
    first = Panel(block).starts
    variables = membership_variables(block, block.choices.case[first])
    return variables * block.weights[first] @ variables.T


def _check_membership(problem: Problem, tastes: LatentClasses) -> None:
    size = np.sqrt(np.diag(problem.membership))
    size[size == 0] = 1.0
    basis = problem.parameters.affine[1][tastes.membership_entries]
    free = basis.any(axis=(0, 2))
    unit = (problem.membership / size / size[:, None])[np.ix_(free, free)]
    values, vectors = np.linalg.eigh(unit)
    involved = np.linalg.norm(vectors[:, values < COLLINEAR], axis=1) > 1e-4
    if involved.any():
        names = np.array(["the constant", *tastes.membership])[free][involved]
        raise IdentificationError(
            f"In membership, these are collinear or always 0, so their coefficients cannot be told "
            f"apart: {first_few(names, 12)}. Remove a term, or if a variable is nearly constant "
            "beside its size, center() it."
        )


def _check_units(parameters: Parameters, tastes: LatentClasses) -> None:
    """A class's own scale needs a term whose coefficient is known, or is another class's too."""
    if not tastes.scale_name or tastes.n_classes == 1:
        return
    for c, entries in enumerate(tastes.class_entries):
        borrowed = any(
            k in parameters.tied or (k not in parameters.fixed and len(tastes.copies(k)) == 1)
            for k in entries[: tastes.n_coefficients]
        )
        if not (borrowed or sets_unit(class_parameters(parameters, tastes, [c]))):
            raise IdentificationError(
                f"Nothing gives the utility of class {c + 1} a unit, so {tastes.scale_name}"
                f"[{c + 1}] cannot be identified. Fix one of its coefficients at a value other "
                f"than 0, or pass shared=[{tastes.scale_name!r}] for one scale in all the classes."
            )


def class_problem(problem: Problem, of_classes: Callable[[Iterable[int]], Problem]) -> Problem:
    """``of_classes`` gives the identified problem of a model that has these classes as one."""
    tastes = problem.tastes
    assert isinstance(tastes, LatentClasses)
    _check_units(problem.parameters, tastes)
    try:
        pooled = of_classes(range(tastes.n_classes))
    except IdentificationError as error:
        # What cannot be estimated together may be fixed in different classes.
        try:
            pooled = [of_classes([c]) for c in range(tastes.n_classes)][0]  # noqa: RUF015
        except IdentificationError:
            raise error from None
    moments = problem.source.total(_moments)
    problem = replace(
        problem,
        covariance=pooled.covariance,
        curved_sizes=pooled.curved_sizes,
        membership=moments / moments[0, 0],
    )
    _check_membership(problem, tastes)
    return problem
