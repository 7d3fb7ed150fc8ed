"""The design columns that have parameters inside them, as functions of those parameters.

A column such as ``boxcox(time / 60, lam):income`` changes at each step of the search. The table is
not read again for that. Each block keeps the column's *inputs*, here ``time / 60`` and ``income``,
and `NonlinearColumns` computes the column and its derivatives from them.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import reduce

import numpy as np

from gevlogit._types import Floats
from gevlogit.data._formula._factor import Expression
from gevlogit.data._formula._part import Part
from gevlogit.data._formula._taylor import Operand
from gevlogit.data._sample import Sample
from gevlogit.data._schema import Schema


def _nonlinear_factors(part: Part) -> list[int]:
    return [f for f, factor in enumerate(part.factors) if factor.parameters]


def _multipliers(part: Part) -> dict[int, Part | None]:
    """Map each nonlinear column to a part that builds the product of its other factors.

    That product is 0 for the alternatives to which the column does not apply. None stands for 1.
    """
    multipliers: dict[int, Part | None] = {}
    for k, column in enumerate(part.columns):
        if part.is_nonlinear(k):
            pieces = [(f, pick) for f, pick in column.pieces if not part.factors[f].parameters]
            is_one = not pieces and column.applies_to is None
            alone = replace(part, columns=[replace(column, pieces=pieces)])
            multipliers[k] = None if is_one else alone
    return multipliers


def nonlinear_inputs(sample: Sample) -> Iterator[tuple[Floats, bool]]:
    """Yield each input of `NonlinearColumns` in order, and whether it is by case and not by row."""
    for part in sample.schema.parts:
        get, case = sample.schema.reader(part, sample.rows)
        for f in _nonlinear_factors(part):
            for values in part.factors[f].inputs(get, len(case)).T:
                yield values, part.by_case
        for multiplier in _multipliers(part).values():
            if multiplier is not None:
                yield next(multiplier.build(get, len(case))), part.by_case


class NonlinearColumns:
    """Computes a schema's nonlinear columns from a block's inputs."""

    def __init__(self, schema: Schema) -> None:
        """Find where the inputs of each factor and column stand among `nonlinear_inputs`."""
        #: For each nonlinear factor: its expression, its parameters, and its inputs.
        self._factors: list[tuple[Expression, list[str], slice]] = []
        #: For each nonlinear column: its positions in ``_factors``, and its multiplier's input.
        self._columns: dict[int, tuple[list[int], int | None]] = {}
        n_inputs = 0
        for first_column, part in schema.numbered_parts():
            position = {}
            for f in _nonlinear_factors(part):
                position[f] = len(self._factors)
                expression = part.factors[f].expression()
                inputs = slice(n_inputs, n_inputs + expression.n_inputs)
                self._factors.append((expression, list(part.factors[f].parameters), inputs))
                n_inputs = inputs.stop
            for k, multiplier in _multipliers(part).items():
                factors = [position[f] for f, _ in part.columns[k].pieces if f in position]
                self._columns[first_column + k] = factors, None if multiplier is None else n_inputs
                if multiplier is not None:
                    n_inputs += 1

    def __call__(self, inputs: Floats, parameters: Mapping[str, Operand]) -> dict[int, Operand]:
        """Compute the columns, by their numbers, from ``inputs`` of (input, slot, case).

        A column is a `Taylor` if any of its parameters is.
        """
        values = [
            expression(inputs[rows], [parameters[name] for name in names])
            for expression, names, rows in self._factors
        ]
        columns = {}
        with np.errstate(all="ignore"):
            for number, (factors, multiplier) in self._columns.items():
                column = reduce(operator.mul, [values[f] for f in factors])
                if multiplier is not None:
                    # Where the term does not apply, its inputs are zeros, and may give anything.
                    column = np.where(inputs[multiplier] != 0, column * inputs[multiplier], 0.0)
                columns[number] = column
        return columns
