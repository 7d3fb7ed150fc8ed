"""The names of the coefficients, and the reading of names that users write.

A lognormal coefficient's parameters belong to its logarithm. In a table beside another model, a row
called ``price`` would pass for the coefficient itself, so they are shown as ``meanlog[price]`` and
``sdlog[price]``. Wherever a parameter is looked up, the *short names* ``price`` and ``sd[price]``
find them too. A latent class's number comes last, so ``x[2]`` finds ``meanlog[x][2]``.
"""

from __future__ import annotations

import re
from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike

from gevlogit._errors import suggest
from gevlogit._types import Floats
from gevlogit.data._schema import Schema

Key = TypeVar("Key")

#: The mean of a logarithm: it captures the coefficient's name, and any latent class's number.
_MEAN_OF_LOG = re.compile(r"meanlog\[(.*?)\](\[\d+\])?", re.DOTALL)


def coefficient_names(schema: Schema) -> list[str | None]:
    """Name the coefficients, in the order of the full vector.

    None stands for those that are not parameters: the offset's, the base alternative's, and those
    of alternatives to which a term does not apply.
    """
    names: list[str | None] = [column.name for column in schema.generic.columns]
    if schema.roles.offsets():
        names.append(None)
    for part in (schema.chooser, schema.specific):
        for column in part.columns:
            applies = np.ones(len(schema.labels), dtype=bool)
            if part is schema.chooser:
                applies[schema.base] = False
            elif column.applies_to is not None:
                applies = column.applies_to.holds(schema.labels)
            for label, is_parameter in zip(schema.labels, applies, strict=True):
                names.append(f"{column.name}[{label}]" if is_parameter else None)
    return names


def coefficient_terms(schema: Schema) -> list[str | None]:
    """List the formula's term behind each coefficient. The offset has None."""
    terms: list[str | None] = [column.term for column in schema.generic.columns]
    if schema.roles.offsets():
        terms.append(None)
    for column in [*schema.chooser.columns, *schema.specific.columns]:
        terms += [column.term] * len(schema.labels)
    return terms


def named_coefficients(schema: Schema, name: str, where: str) -> list[int]:
    """Find one coefficient by its name, or all those of a term. ``where`` is the argument."""
    names, terms = coefficient_names(schema), coefficient_terms(schema)
    if name in names:
        return [names.index(name)]
    entries = [k for k, term in enumerate(terms) if term == name and names[k] is not None]
    if not entries:
        raise ValueError(
            f"{where} names {name!r}, which is not a coefficient or a term of the formula. "
            + suggest(name, filter(None, names))
        )
    return entries


def constant_entries(schema: Schema) -> list[int]:
    """List the entries of the constants in the formula's second part, one for each label."""
    return [] if schema.constant is None else schema.coefficients_of(schema.constant).tolist()


def every_constant(schema: Schema) -> list[int]:
    """List `constant_entries`, and those that ``only()`` or ``outside=`` puts in the first part."""
    return constant_entries(schema) + schema.generic_constants


def mean_of_log(name: str, ends_in_class: bool = False) -> str:
    """Write ``meanlog[x]`` for ``x``, or ``meanlog[x][2]`` for ``x[2]`` if the 2 is a class."""
    if not ends_in_class:
        return f"meanlog[{name}]"
    coefficient, _, number = name.rpartition("[")
    return f"meanlog[{coefficient}][{number}"


def spread_of_log(name: str) -> str:
    """Write ``sdlog[x]`` for ``sd[x]``. An entry of a Cholesky factor keeps its name."""
    return "sdlog" + name.removeprefix("sd") if name.startswith("sd[") else name


def full_name(name: Key, names: Container[str]) -> Key | str:
    """Find the one of ``names`` that ``name`` is short for. Anything else comes back as it is."""
    if not isinstance(name, str) or name in names:
        return name
    candidates = mean_of_log(name), mean_of_log(name, ends_in_class=True), spread_of_log(name)
    return next((full for full in candidates if full in names), name)


def short_names(names: Sequence[str]) -> dict[str, int]:
    """Map each short name to the position, in ``names``, of the parameter that it finds."""
    positions = {}
    for position, name in enumerate(names):
        if match := _MEAN_OF_LOG.fullmatch(name):
            positions["".join(match.groups(default=""))] = position
        elif name.startswith("sdlog["):
            positions["sd" + name.removeprefix("sdlog")] = position
    return {short: position for short, position in positions.items() if short not in names}


def by_name(params: ArrayLike | Mapping[str, float]) -> dict[str, float] | None:
    """Return a user's parameters as a dict, or None if they are to be read by position."""
    if isinstance(params, Mapping | pd.Series):
        values = dict(params.items())
        if not values or any(isinstance(name, str) for name in values):
            return values
    return None


def read_linear(hypothesis: object, names: Sequence[str]) -> tuple[Floats, Floats]:
    """Read equations in ``names``, in patsy's language, as R (equation, name) and q in R b = q."""
    short = short_names(names)
    equations = patsy.DesignInfo([*names, *short]).linear_constraint(hypothesis)
    rows, on_short = np.hsplit(equations.coefs, [len(names)])
    rows[:, list(short.values())] += on_short
    return rows, equations.constants[:, 0]


class ParameterIndex(pd.Index):
    """An index of parameters in which a short name finds its row.

    Only look-ups are affected. Alignment goes by the full names, so that a logarithm is never set
    beside a coefficient.
    """

    def _full(self, name: object) -> object:
        return full_name(name, set(self))

    def __contains__(self, key: object) -> bool:
        return super().__contains__(self._full(key))

    def get_loc(self, key: object) -> object:
        return super().get_loc(self._full(key))

    def _get_indexer_strict(self, key: Iterable[object], axis_name: str) -> object:
        # pandas has no public hook for looking up a list of labels.
        return super()._get_indexer_strict([self._full(name) for name in key], axis_name)

    def __reduce__(self) -> tuple[object, ...]:
        # Users' pickles of `params` name this function and its module, so neither may be renamed.
        return parameter_index, (list(self), self.name)


def parameter_index(names: Sequence[str], name: Hashable = None) -> pd.Index:
    """Make the index of a table of parameters: a plain one, unless some have short names."""
    if not short_names(names):
        return pd.Index(names, name=name)
    # pandas lets a subclass hold only NumPy's dtypes, and its constructor never returns one.
    index = pd.Index(names, dtype=object, name=name)
    index.__class__ = ParameterIndex
    return index
