"""A block's design, laid out so that one product of matrices takes it to an observation's nodes.

Observations of about one shape are padded into a `Stack`. At a node, the utility of each row is

    u = Σ_c terms_c · level_c,

in which the *terms* do not depend on the node, and the *levels* do not depend on the row. The first
level is 1. The rest are the variables v if no index is transformed, and otherwise the random
coefficients, each times any random scale. The slope of u in a parameter inside a term, or in a
case's scale, has the same levels and terms of its own. So all terms are computed once a pass.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import Block
from gevlogit.estimation._likelihood._mixture import Panel
from gevlogit.estimation._likelihood._nodes import Indices
from gevlogit.specification._design import Design

#: The most by which the lengths of panels, or the sizes of choice sets, differ within a stack.
_SIMILAR = 1.6


@dataclass
class Stack:
    """Observations of about one shape, padded to the largest, with the longest first.

    A *cell* is a place in one of the block's arrays (slot, case), once that is laid flat.
    """

    #: For each: its place among the block's, its chooser, and how many choices it made.
    places: Ints
    choosers: Ints
    lengths: Ints
    #: (observation, choice): the case, and the slot that was chosen. Padding repeats the first.
    cases: Ints
    chosen: Ints
    #: (observation, row, choice): each row's cell, and whether the row is mere padding.
    cells: Ints
    padding: Bools
    #: (observation, row, choice): the cell from which each row is measured, if there is one.
    origins: Ints | None

    def lay_out(self, by_cell: Floats) -> Floats:
        """Turn (cell, column) into (observation, row, choice, column)."""
        rows = by_cell.take(self.cells, axis=0)
        if self.origins is not None:
            rows -= by_cell.take(self.origins, axis=0)
        return rows


def stacks_of(block: Block, slots: Ints | None) -> list[Stack]:
    """Return a block's stacks, which it keeps, since no parameter changes them.

    The rows are the ``slots`` in that order. With None they are each choice's *rivals*, which are
    the other alternatives on offer, measured from the chosen one.
    """
    key = "stacks", None if slots is None else slots.tobytes()
    return block.derived(key, partial(_make_stacks, block, slots))


def _make_stacks(block: Block, slots: Ints | None) -> list[Stack]:
    """Sort a block's observations by their shape, and find the cells of their rows."""
    panel, case, slot = Panel(block), block.choices.case, block.choices.slot
    _, n_slots, n_cases = block.generic.shape

    # Each choice's rows, as (choice, row): their slots, and whether they are real.
    is_real = np.ones((len(case), n_slots), bool) if block.absent is None else ~block.absent.T[case]
    if slots is None:
        is_real[np.arange(len(case)), slot] = False
        rivals = np.argsort(~is_real, axis=1, kind="stable")
        is_real = np.take_along_axis(is_real, rivals, axis=1)
        row_slots = np.where(is_real, rivals, slot[:, None])
        widths = np.maximum(np.maximum.reduceat(is_real.sum(axis=1), panel.starts), 1)
    else:
        row_slots, is_real = np.broadcast_to(slots, is_real.shape), is_real[:, slots]
        widths = np.full(len(panel), n_slots)

    # Group the observations by the logarithms of their length and their width.
    lengths = panel.lengths
    ratios = [lengths.max() / lengths, widths.max() / widths]
    length_grade, width_grade = (np.log(ratios) / np.log(_SIMILAR)).astype(int)
    shapes = length_grade * (width_grade.max() + 1) + width_grade

    stacks = []
    for shape in np.unique(shapes):
        places = np.flatnonzero(shapes == shape)
        places = places[np.argsort(-lengths[places], kind="stable")]
        turn, width = np.arange(lengths[places[0]]), widths[places].max()
        is_made = turn < lengths[places, None]
        choice = panel.starts[places, None] + np.where(is_made, turn, 0)
        cases, chosen = case[choice], slot[choice]
        padding = ~(is_real[choice, :width].swapaxes(1, 2) & is_made[:, None])
        cells = row_slots[choice, :width].swapaxes(1, 2) * n_cases + cases[:, None]
        origins = None
        if slots is None:
            origins = (chosen * n_cases + cases)[:, None].repeat(width, axis=1)
            cells = np.where(padding, origins, cells)
        choosers, cells = panel.choosers[panel.chooser[places]], np.ascontiguousarray(cells)
        stacks.append(
            Stack(places, choosers, lengths[places], cases, chosen, cells, padding, origins)
        )
    return stacks


@dataclass
class StackedDesign:
    """Some observations' design. Each array is (observation, ..., row, choice, level or column).

    The *curved* parameters are the wanted λ's inside terms, and then the γ's of the case's scale.
    """

    terms: Floats
    #: The slopes of utility in the indices' levels, and then in the coefficients among the others.
    columns: Floats
    #: (observation, curved parameter, ...): the slopes of the terms.
    term_slopes: Floats
    #: For the Hessian, (observation, λ, ...) and (observation, λ, λ, ...): the slopes of the
    #: columns, and the terms' second derivatives, in the lower triangle.
    column_slopes: Floats
    term_curvatures: Floats
    #: (observation, γ, 1, choice, 1): the variable z of each γ.
    scale_variables: Floats

    def take(self, some: Ints, length: int) -> StackedDesign:
        """Copy the first ``length`` choices of some of the observations."""
        return StackedDesign(*(getattr(self, f.name)[some, ..., :length, :] for f in fields(self)))

    def without_others(self) -> StackedDesign:
        """Keep only what the gradient in the indices needs."""
        n_indices = self.terms.shape[3] - 1
        columns, no_slopes = self.columns[..., :n_indices], self.term_slopes[:, :0]
        return replace(_linear_design(self.terms, columns), term_slopes=no_slopes)


def _linear_design(terms: Floats, columns: Floats) -> StackedDesign:
    """Make a design that has no curved parameters."""
    nothing = terms[:, None][:, :0]
    return StackedDesign(terms, columns, nothing, nothing, nothing[:, None][:, :0], nothing)


def stack_design(
    design: Design, stacks: list[Stack], indices: Indices, unit: float, order: int
) -> list[StackedDesign]:
    """Lay out a block's design for each of its stacks, with utility divided by ``unit``.

    It is made ready for ``order`` derivatives in the others of ``indices``.
    """
    others = indices.others if order else indices.others[:0]
    coefficients = others[others < len(indices.shared)]
    lambdas = list(design.slopes)
    gammas = [entry for entry in design.scale_variables if entry in others]

    def laid_out(part: Design, with_coefficients: bool) -> list[tuple[Floats, Floats]]:
        """List each stack's terms and columns, for the design or one of its derivatives."""
        entries = coefficients if with_coefficients else coefficients[:0]
        by_cell = _by_cell(design.rescaled(part), indices, entries, unit)
        return [_terms_and_columns(stack.lay_out(by_cell), indices) for stack in stacks]

    stacked = [_linear_design(*pair) for pair in laid_out(design, True)]
    if not (lambdas or gammas):
        return stacked

    slopes = [laid_out(design.slopes[entry], order > 1) for entry in lambdas]
    curvatures = {pair: laid_out(part, False) for pair, part in design.second_slopes.items()}
    z = np.reshape([design.scale_variables[k] for k in gammas], (-1, design.generic.shape[2]))
    for number, (stack, one) in enumerate(zip(stacks, stacked, strict=True)):
        # Utility is divided by exp(z′γ), so its slope in γ is −z u.
        one.scale_variables = z[:, stack.cases].swapaxes(0, 1)[:, :, None, :, None]
        in_lambdas = [slope[number][0][:, None] for slope in slopes]
        in_gammas = -one.scale_variables * one.terms[:, None]
        one.term_slopes = np.concatenate([*in_lambdas, in_gammas], axis=1)
        if order > 1 and lambdas:
            one.column_slopes = np.stack([slope[number][1] for slope in slopes], axis=1)
            n, *shape = one.terms.shape
            one.term_curvatures = np.zeros((n, len(lambdas), len(lambdas), *shape))
            for (first, second), curvature in curvatures.items():
                place = lambdas.index(second), lambdas.index(first)
                one.term_curvatures[:, place[0], place[1]] = curvature[number][0]
    return stacked


def _by_cell(design: Design, indices: Indices, coefficients: Ints, unit: float) -> Floats:
    """Write out a linear design as (cell, column), divided by ``unit``.

    The columns are the utility that all nodes share, each index's x, and those of ``coefficients``.
    """
    shared = design.times(indices.shared[None])
    if design.shifts is not None:
        shared += design.shifts
    columns = np.concatenate([shared, design.expanded([*indices.tastes.columns, *coefficients])])
    if indices.scale is not None:
        # A random scale multiplies the shared utility, which is therefore its column.
        columns[1 + indices.scale], columns[0] = shared[0], 0.0
    if unit != 1.0:
        columns /= unit
    return np.ascontiguousarray(columns.reshape(len(columns), -1).T)


def _terms_and_columns(rows: Floats, indices: Indices) -> tuple[Floats, Floats]:
    """Split the columns of `_by_cell`, which run along the last axis, as `StackedDesign` does."""
    n_levels = 1 + indices.size
    loadings = np.eye(n_levels)
    if not indices.transformed:
        # Utility is linear in the factors, so the coefficients need never be formed.
        loadings[1:] = indices.loadings
    terms = rows.reshape(-1, rows.shape[3])[:, :n_levels] @ loadings
    return terms.reshape(*rows.shape[:3], n_levels), rows[..., 1:]
