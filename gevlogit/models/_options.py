"""The options that every model takes, and the reading of a table with them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, TypedDict

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, check_option, first_few, warn
from gevlogit.data._dataset import Dataset
from gevlogit.data._formula._parse import Resolver, parse, read_sum
from gevlogit.data._learn import Survey, learn
from gevlogit.data._partitions import Partitions
from gevlogit.data._roles import Roles
from gevlogit.data._schema import Schema
from gevlogit.data._table import as_column, as_table, column_names, is_dask, snapshot
from gevlogit.data._tally import Tally


class Options(TypedDict, total=False):
    base: Hashable
    available: Any
    offset: Any
    freq_weights: Any
    sample_weights: Any
    fixed: Mapping[str, float] | None
    constraints: str | Sequence[str] | None
    numeraire: str | None
    scale: float | Literal["free"] | None
    missing: Literal["drop", "raise"]


class FormulaOptions(Options, total=False):
    case: Hashable
    alt: Hashable
    counts: bool
    eval_env: Any


_COLUMN_ROLES = (
    "case",
    "alt",
    "available",
    "offset",
    "freq_weights",
    "sample_weights",
    "group",
    "panel",
)


def _roles(options: Mapping[str, Any], extra: dict[Any, Any]) -> Roles:
    """The roles. Values given in place of a column's name go into ``extra``, under a new name."""

    def column(role: str, given: Any) -> Any:
        if isinstance(given, Mapping) and role in ("available", "offset"):
            return {label: column(f"{role}[{label}]", one) for label, one in given.items()}
        if given is None or isinstance(given, str) or np.ndim(given) == 0:
            return given
        extra[f"<{role}>"] = given
        return f"<{role}>"

    roles = Roles(**{role: column(role, options.get(role)) for role in _COLUMN_ROLES})
    roles.counts, roles.missing = options.get("counts", False), options.get("missing", "drop")
    check_option("missing", roles.missing, ("drop", "raise"))
    check_option("counts", roles.counts, (False, True))
    if roles.long and roles.case is None:
        raise DataError("A long table needs case= as well as alt=: the column of each row's case.")
    if not roles.long and roles.group is not None:
        raise DataError(
            "Nests or positions given by a column need a long table: pass case= and alt=. With "
            "one row per chooser, list the labels."
        )
    for role in ("available", "offset"):
        given = getattr(roles, role)
        if given is not None and isinstance(given, dict) == roles.long:
            form = "a column's name" if roles.long else "a dict of a column for each alternative"
            layout = "a long table" if roles.long else "one row per chooser"
            raise DataError(f"With {layout}, {role}= must be {form}.")
    return roles


def _specify(formula: str, resolver: Resolver, roles: Roles) -> tuple[Schema, list[str]]:
    """The formula's specification, and cautions about its response."""
    schema = Schema(roles, formula, *parse(formula, resolver, roles.long))
    schema.summands, cautions = read_sum(schema.left_side, resolver, roles.long)
    if roles.counts and not (roles.long or schema.summands):
        raise DataError(
            "counts=True needs a long table: pass case= and alt=. With a column of counts for "
            "each alternative write 'yes + no ~ x', and for rows that stand for several choosers "
            "use freq_weights=."
        )
    roles.counts = roles.counts or bool(schema.summands)
    if roles.counts and roles.panel is not None:
        raise DataError(
            "panel= follows single choosers, so it cannot go with counts=True or a response that "
            "adds up counts. Give each choice a case of its own."
        )
    for caution in cautions:
        warn(caution, ValueWarning)
    return schema, cautions


def read(
    formula: str,
    data: Any,
    names: Mapping[str, Any],
    options: Mapping[str, Any],
    draws: int | None,
) -> tuple[Schema, Dataset | Partitions, Survey]:
    """Parse the formula, and learn from the table all that reading it takes."""
    extra: dict[Any, Any] = {}
    roles, lazy = _roles(options, extra), is_dask(data)
    table = data if lazy else as_table(data)
    resolver = Resolver(column_names(table), names, None if lazy else len(table))
    schema, cautions = _specify(formula, resolver, roles)
    schema.generic.held = schema.specific.held = list(map(str, options.get("fixed") or ()))
    extra.update(resolver.borrowed)
    dataset: Dataset | Partitions
    if not lazy:
        table = snapshot(table, schema.used_columns())
        for name, values in extra.items():
            table[name] = as_column(table, name.strip("<>"), values)
        dataset = Dataset(schema, table, draws)
    elif draws is not None:
        raise DataError(
            "MixedLogit needs a table in memory. Call .compute() on the Dask DataFrame."
        )
    elif extra:
        raise DataError(f"With a Dask DataFrame, {first_few(extra)} must name a column.")
    else:
        dataset = Partitions(schema, table, schema.used_columns())
    survey = learn(schema, dataset, resolver.coding, options)
    survey.notes += cautions
    yes_or_no = not (roles.long or roles.counts) and len(schema.labels) == 2
    if yes_or_no and {"case", "alt"} <= set(resolver.columns):
        warn(
            "The table has the columns 'case' and 'alt', but without alt= each row is taken as a "
            "chooser making a yes-or-no choice. For a long table pass case='case', alt='alt'.",
            ValueWarning,
        )
    return schema, dataset, survey


def check_sample(schema: Schema, counts: Tally) -> list[str]:
    """Refuse a sample that holds no choice. Returns the notes that it warned of."""
    if not counts.weight:
        raise DataError("Every weight is zero, so there is nothing to fit. Check the weights.")
    if counts.n_single == counts.n_cases:
        raise DataError(
            "Every case has only one alternative, so there is no choice to explain. A long table "
            "needs the rows not chosen too, and case= must be the same on all of them."
        )
    notes = []
    if schema.roles.panel is not None and counts.n_choosers == counts.n_cases:
        notes.append(
            f"Each value of {schema.roles.panel!r} has only one case, so panel= changes nothing. "
            "Name the column that a chooser's cases share, or leave panel out."
        )
    if counts.n_single:
        notes.append(
            f"Cases with only one alternative, which carry no information: {counts.n_single:,}."
        )
    for note in notes:
        warn(note, ValueWarning)
    return notes
