"""The options that every model takes, and the reading of a table with them.

`MNLogit.from_formula` documents them. Here they are checked, and turned into the `Roles` of the
table's columns, before any row is read.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict

import numpy as np
import patsy
from numpy.typing import ArrayLike

from gevlogit._errors import (
    DataError,
    check_option,
)
from gevlogit._findings import Finding, Note
from gevlogit._types import Label, Table
from gevlogit.data._counts import SampleCounts
from gevlogit.data._dataset import Dataset
from gevlogit.data._formula import Resolver
from gevlogit.data._formula._parse import split_outside
from gevlogit.data._ids import id_name, is_name
from gevlogit.data._labels import plain
from gevlogit.data._learn import ObservedLevels, learn
from gevlogit.data._read import read_fit_table
from gevlogit.data._roles import POSITION, Roles
from gevlogit.data._sample import implied_notes
from gevlogit.data._schema import Schema
from gevlogit.data._table import (
    as_table,
    column_names,
    is_dask,
)
from gevlogit.models._specify import specify

#: An option as the user gave it, which may be of any type.
Unchecked: TypeAlias = Any
#: All the keywords of a call, by name.
Options: TypeAlias = Mapping[str, Unchecked]
#: A column's name, or its values.
Column: TypeAlias = Hashable | ArrayLike


class ArrayOptions(TypedDict, total=False):
    """The options of a model made from arrays."""

    base: Label
    panel: Column
    available: Column | Mapping[Label, Column]
    offset: Column | Mapping[Label, Column]
    freq_weights: Column
    sample_weights: Column
    fixed: Mapping[str, float] | None
    constraints: str | Sequence[str] | None
    numeraire: str | None
    scale: float | Literal["free"] | None
    missing: Literal["drop", "raise"]


class FormulaOptions(ArrayOptions, total=False):
    """The options of a model made from a formula and a table."""

    case: Hashable | list[Hashable]
    alt: Hashable
    counts: bool | Literal["as_given"]
    ranks: bool
    worst: Column
    shares: bool
    outside: Label
    subset: Column
    repeated: bool
    nonlinear: Mapping[str, float] | None
    scale_by: str | None
    eval_env: int | Mapping[str, object] | patsy.EvalEnvironment


#: The roles whose column is an id, which several columns may make together.
_ID_ROLES = ("case", "panel", "cluster")
#: The roles that take a dict of a column for each alternative, in a table of one row per chooser.
_ROLES_BY_LABEL = ("available", "offset")
_OTHER_ROLES = ("alt", "freq_weights", "sample_weights", "group", "worst")


def _read_roles(
    options: Options, columns: list[Hashable], n_rows: int | None, extra: dict[str, ArrayLike]
) -> Roles:
    """Read the roles of a table's columns. ``n_rows`` is None for a Dask table.

    Values that were given in place of a column's name go into ``extra``, under a made-up name.
    """

    def column(role: str, given: Unchecked) -> Unchecked:
        """Return the name of the role's column, or None if it has none."""
        if isinstance(given, Mapping) and role in _ROLES_BY_LABEL:
            return {label: column(f"{role}[{label}]", one) for label, one in given.items()}
        if role in _ID_ROLES:
            given = id_name(given, columns, n_rows)
            if is_name(given):
                return given
        if given is None or isinstance(given, str) or np.ndim(given) == 0:
            return given
        extra[f"<{role}>"] = given
        return f"<{role}>"

    of_columns = (*_ID_ROLES, *_ROLES_BY_LABEL, *_OTHER_ROLES)
    roles = Roles(**{role: column(role, options.get(role)) for role in of_columns})
    roles.missing, roles.outside = options.get("missing", "drop"), plain(options.get("outside"))
    check_option("missing", roles.missing, ("drop", "raise"))
    check_option("counts", options.get("counts", False), (False, True, "as_given"))
    roles.counts = bool(options.get("counts"))
    for name in ("ranks", "shares", "repeated"):
        check_option(name, options.get(name, False), (False, True))
        setattr(roles, name, options.get(name, False))
    roles.subset = options.get("subset") is not None
    _check_roles(roles)
    return roles


def _check_roles(roles: Roles) -> None:
    """Refuse roles that contradict each other, or the layout of the table."""
    if len(roles.response_options) > 1:
        raise DataError(
            f"{' and '.join(roles.response_options)} are different kinds of response. Keep one."
        )
    if not isinstance(roles.outside, Hashable):
        raise TypeError(f"outside takes one alternative's label, not {roles.outside!r}.")
    if not roles.long and (roles.ranks or roles.outside is not None):
        raise DataError(
            f"{'ranks=True' if roles.ranks else 'outside='} needs a long table: pass case= and "
            "alt=. gl.wide_to_long makes one."
        )
    if roles.long and roles.case is None:
        raise DataError("A long table needs case= as well as alt=: the column of each row's case.")
    if not roles.long and roles.group is not None:
        raise DataError(
            "Nests or positions given by a column need a long table: pass case= and alt=. With "
            "one row per chooser, list the labels."
        )
    for role in _ROLES_BY_LABEL:
        given = getattr(roles, role)
        if roles.long and isinstance(given, dict):
            raise DataError(f"With a long table, {role}= must be a column's name.")
        if not roles.long and given is not None and not isinstance(given, dict):
            raise DataError(
                f"With one row per chooser, {role}= must be a dict of a column for each "
                "alternative."
            )


def _is_unlabelled(formula: object, options: Options) -> bool:
    """Tell whether the call has ``case``, no ``alt``, and a formula that ends in ``| 0``.

    That asks for a long table whose alternatives have no labels.
    """
    has_only_case = options.get("case") is not None and options.get("alt") is None
    if not (has_only_case and isinstance(formula, str)):
        return False
    later_parts = ["".join(part.split()) for part in split_outside(formula, "|")[1:]]
    return later_parts in (["0"], ["-1"])


def read(
    formula: str, data: Table, names: Mapping[str, object], options: Options, draws: int | None
) -> tuple[Schema, Dataset, ObservedLevels]:
    """Parse the formula, open the table, and learn from it the levels, knots and labels.

    ``names`` are those that the formula may use beside the columns. ``draws`` is the number of
    points of the tastes that a block is sized for.
    """
    table = data if is_dask(data) else as_table(data)
    n_rows = None if is_dask(table) else len(table)
    alt = options.get("alt")
    if _is_unlabelled(formula, options):
        options = {**options, "alt": POSITION}

    given_as_values: dict[str, ArrayLike] = {}
    roles = _read_roles(options, column_names(table), n_rows, given_as_values)
    resolver = Resolver(column_names(table), names, n_rows, None if alt is None else roles.alt)
    schema = specify(formula, resolver, roles, options)
    given_as_values.update(resolver.borrowed)

    dataset, notes = read_fit_table(schema, table, draws, options.get("subset"), given_as_values)
    observed = learn(dataset, resolver.coding, options)
    observed.notes += notes
    return schema, dataset, observed


def check_sample(schema: Schema, counts: SampleCounts) -> list[Note]:
    """Refuse a sample that holds no choice. Returns notes on it."""
    if not counts.weight:
        raise DataError("Every weight is zero, so there is nothing to fit. Check the weights.")
    if counts.n_single == counts.n_cases:
        raise DataError(
            "Every case has only one alternative, so there is no choice to explain. A long table "
            "needs the rows not chosen too, and case= must be the same on all of them."
        )
    notes: list[Note] = []
    if schema.roles.panel is not None and counts.n_choosers == counts.n_cases:
        notes.append(
            f"Each value of {schema.roles.panel!r} has only one case, so panel= changes nothing. "
            "Name the column that a chooser's cases share, or leave panel out."
        )
    if counts.n_single:
        text = f"Cases with only one alternative, which carry no information: {counts.n_single:,}."
        notes.append(Finding("no information", text).warn())
    return [*notes, *implied_notes(schema, counts.chosen / counts.weight)]
