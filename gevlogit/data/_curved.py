"""The design columns with parameters inside, and what computing them again takes."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from gevlogit._types import Floats
from gevlogit.data._formula import Expression, Part
from gevlogit.data._sample import Sample
from gevlogit.data._schema import Schema


@dataclass
class _Piece:
    """A factor with parameters, and the rows of the inputs that are its own."""

    expression: Expression
    parameters: list[str]
    inputs: slice


@dataclass
class _Product:
    """A design column: some pieces, times the row of the inputs that holds its other factors."""

    number: int
    pieces: list[int]
    rest: int | None

    def of(self, values: list[Any], inputs: Floats) -> Any:
        column = reduce(operator.mul, [values[piece] for piece in self.pieces])
        if self.rest is None:
            return column
        # Where the term does not apply, its inputs are fillers and may give anything.
        return np.where(inputs[self.rest] != 0, column * inputs[self.rest], 0.0)


def _curved(part: Part) -> tuple[list[int], list[int]]:
    """A part's factors that have parameters, and its columns that hold one of them."""
    factors = [f for f, factor in enumerate(part.factors) if factor.parameters]
    columns = [k for k, c in enumerate(part.columns) if any(f in factors for f, _ in c.pieces)]
    return factors, columns


def _rest(part: Part, k: int) -> Part | None:
    """A part whose one column is column k without its curved factors; None if that is just 1."""
    column = part.columns[k]
    pieces = [(f, pick) for f, pick in column.pieces if not part.factors[f].parameters]
    if not pieces and column.among is None:
        return None
    return replace(part, columns=[replace(column, pieces=pieces)])


def curved_inputs(sample: Sample) -> Iterator[tuple[Floats, bool]]:
    """Each input of `CurvedColumns`, and whether it is by case and not by row."""
    for part in sample.schema.parts:
        (get, case), (factors, columns) = sample.schema.reader(part, sample.rows), _curved(part)
        for f in factors:
            yield from ((x, part.by_case) for x in part.factors[f].inputs(get, len(case)).T)
        for rest in filter(None, (_rest(part, k) for k in columns)):
            yield next(rest.build(get, len(case))), part.by_case


class CurvedColumns:
    def __init__(self, schema: Schema) -> None:
        self.pieces: list[_Piece] = []
        self.products: list[_Product] = []
        self.n_inputs = 0
        for first, part in schema.numbered_parts():
            (factors, columns), start = _curved(part), len(self.pieces)
            for f in factors:
                expression = part.factors[f].expression()
                own = slice(self.n_inputs, self.n_inputs + expression.n_inputs)
                self.pieces.append(_Piece(expression, list(part.factors[f].parameters), own))
                self.n_inputs = own.stop
            for k in columns:
                pieces = [
                    start + factors.index(f) for f, _ in part.columns[k].pieces if f in factors
                ]
                has_rest = _rest(part, k) is not None
                self.products.append(
                    _Product(first + k, pieces, self.n_inputs if has_rest else None)
                )
                self.n_inputs += has_rest

    def __call__(self, inputs: Floats, parameters: dict[str, Any]) -> dict[int, Any]:
        """The columns by their number. One is a `Taylor` if any of its parameters is."""
        values = [
            piece.expression(inputs[piece.inputs], [parameters[name] for name in piece.parameters])
            for piece in self.pieces
        ]
        with np.errstate(all="ignore"):
            return {product.number: product.of(values, inputs) for product in self.products}
