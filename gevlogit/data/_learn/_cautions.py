"""Terms and weights that are computed as written, yet from other values than are meant."""

from __future__ import annotations

import ast
import copy
from collections.abc import Iterator
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, show
from gevlogit._types import Bools, Floats
from gevlogit.data._formula import Columns, Factor, agree, some_rows
from gevlogit.data._rows import Rows
from gevlogit.data._schema import Schema
from gevlogit.data._values import as_flags, as_numbers

#: Fewer ignored cells than this may share a value by chance.
_FEWEST_FILLERS = 10
_GROSS = 1e7
#: The usual size of a column's values is judged from this many.
_SAMPLED = 2000


def gross_value(name: str, values: Floats) -> str | None:
    """A caution if a value is so far beyond the rest that it swamps their digits."""
    some = values
    if len(values) > _SAMPLED:
        # Evenly spaced rows could all be those of one alternative, or of one task.
        some = np.random.default_rng(0).choice(values, _SAMPLED)
    sizes = np.sort(np.abs(some))
    sizes = sizes[sizes > 0]
    if len(sizes) < 10:
        return None
    typical, largest = sizes[len(sizes) * 8 // 10], max(values.max(), -values.min())
    if not _GROSS * typical < largest < np.inf:
        return None
    return (
        f"{name} reaches a size of {largest:.0e}, where most values are about {typical:.2g} or "
        "less. If that is a code for a missing value, make it NaN: as it is, it can spoil the fit."
    )


def gross_weights_and_offsets(schema: Schema, rows: Rows) -> dict[str, str]:
    """The cautions of `gross_value` for the columns that the formula does not read."""
    columns = {f"The weight {show(name)}": rows.weight(name) for name in schema.roles.weights()}
    available = schema.roles.availabilities()
    for label, name in schema.roles.offsets().items():
        values = as_numbers(rows.column(name))
        if label in available:
            values = values[as_flags(rows.column(available[label])) == 1]
        columns[f"The offset {show(name)}"] = values[np.isfinite(values)]
    return {name: note for name, values in columns.items() if (note := gross_value(name, values))}


def _set_against(factor: Factor, column: str) -> Iterator[Any]:
    """The constants in the comparisons and the calls that take a column directly."""
    for node in ast.walk(ast.parse(factor.source)):
        if not isinstance(node, ast.Compare | ast.Call):
            continue
        sides = [getattr(side, "value", side) for side in ast.iter_child_nodes(node)]
        if any(getattr(side, "id", None) == column for side in sides):
            for inner in ast.walk(node):
                named = factor.names.get(getattr(inner, "id", ""))
                value: Any = inner.value if isinstance(inner, ast.Constant) else named
                yield from value if pd.api.types.is_list_like(value) else [value]


def hidden_numbers(factor: Factor, get: Columns) -> str | None:
    """A caution if the code may look for a number that has given way to its value label."""
    for k, (name, as_labels) in enumerate(factor.columns):
        categories = list(getattr(get(name).dtype, "categories", []))
        labels = [value for value in categories if isinstance(value, str)]
        if not 0 < len(labels) < len(categories):
            continue
        sought = [v for v in _set_against(factor, f"_c{k}") if isinstance(v, Real | str)]
        missed = any(isinstance(v, Real) and v not in categories for v in sought)
        if missed or not (sought or as_labels):
            return (
                f"Column {show(name)} has value labels, such as {show(labels[-1])}, in place of "
                f"some numbers, so {factor.name} does not see those numbers. Pass "
                "convert_categoricals=False to read_stata or read_spss, or write the labels."
            )
    return None


def may_learn_fillers(schema: Schema) -> list[tuple[Factor, Any]]:
    """The attributes that a stateful transform reads, and that no term has on their own."""
    parts = (schema.generic, schema.specific)
    terms = [
        {name for f in term for name in part.factors[f].data_columns()}
        for part in parts
        for term in part.terms
    ]
    return [
        (factor, name)
        for part in parts
        for factor in part.factors
        for name in factor.data_columns()
        if factor.transforms and {name} not in terms
    ]


def _with(get: Columns, name: Any, values: Any) -> Columns:
    return lambda other: pd.Series(values, name=name) if other == name else get(other)


def _ignored(schema: Schema, rows: Rows, name: Any) -> Bools:
    """The rows whose design stays the same whatever the column holds."""
    values, same = as_numbers(rows.column(name)), np.ones(len(rows), dtype=bool)
    ends = [_with(rows.column, name, np.full(len(rows), v)) for v in (values.min(), values.max())]
    for part in (schema.generic, schema.specific):
        designs = (part.build(get, len(rows), part.using(name)) for get in (rows.column, *ends))
        for now, low, high in zip(*designs, strict=True):
            same &= (now == low) & (now == high)
    # What a chooser variable switches off, as in time:female, is no filler.
    return same & (np.bincount(rows.case, ~same) > 0)[rows.case]


def _filler_matters(factor: Factor, get: Columns, name: Any, ignored: Bools) -> bool:
    """Whether other rows' values change both without the filler and under another."""
    values, real = as_numbers(get(name)), some_rows(get, ~ignored)

    def taught_by(table: Columns) -> Any:
        pupil = copy.deepcopy(factor)
        for k, transform in enumerate(pupil.transforms):
            transform.learn([pupil.observe(k, table, None)])
        return pupil.evaluate(real, int((~ignored).sum()))

    now, ends = taught_by(get), (values[~ignored].min(), values[~ignored].max())
    refilled = (_with(get, name, np.where(ignored, end, values)) for end in ends)
    return not agree(now, taught_by(real)) and not all(agree(now, taught_by(t)) for t in refilled)


def learned_fillers(schema: Schema, rows: Rows) -> list[str]:
    """Cautions for transforms that learn from one value in cells which utility ignores."""
    notes = []
    for factor, name in may_learn_fillers(schema) if len(rows) else []:
        # A column of labels has no ends to try, and a few rows may be too few to learn from.
        with suppress(DataError, ValueError):
            get, own = factor.own_rows(rows.column)
            ignored = _ignored(schema, rows, name)[own]
            cells = as_numbers(get(name))[ignored]
            filled = len(cells) >= _FEWEST_FILLERS and (cells == cells[0]).all()
            if filled and _filler_matters(factor, get, name, ignored):
                notes.append(
                    f"{factor.name} learns from rows where utility ignores {show(name)}, which "
                    f"all hold {cells[0]:g}, so that filler changes the estimates. Leave "
                    "those rows out of the term with only() or outside=. Or take the "
                    "numbers from the other rows and write them out, as in I((x - 1.5) / 0.8), "
                    "or as a spline's knots=, lower_bound= and upper_bound= with a filler "
                    "between the bounds."
                )
    return notes
