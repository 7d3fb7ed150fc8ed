"""Missing values: which blanks make a term missing, and the cases that are lost to them."""

from __future__ import annotations

import ast
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gevlogit._errors import DataError, first_few, name_cases, show
from gevlogit._findings import Finding, Note
from gevlogit._types import Bools
from gevlogit.data._formula import Columns, Factor
from gevlogit.data._formula._code import called_name
from gevlogit.data._values import missing_rows

#: Functions that give a blank a value of its own.
_TAKE_BLANKS = {"isna", "isnull", "isnan", "isfinite", "notna", "notnull", "nan_to_num"}
#: Summaries that skip blanks, and so can fill them.
_SUMMARIES = {"mean", "median", "min", "max", "quantile", "transform"}
#: Where labels are many, one that is on fewer rows than this may be blank on them by chance.
_FEWEST_BLANKS = 5

REMEDIES = (
    "Fill the values in (0 for a row not chosen), or mark rows that are not on offer with "
    "available=. For an attribute that some alternatives lack, write only() or pass outside=. "
    "To keep a label 'None' or 'NA', give read_csv keep_default_na=False, na_values=['']."
)


def term_gaps(factor: Factor, get: Columns, n_rows: int) -> Bools:
    """Find the rows on which a factor is missing, given a function that reads their columns.

    A blank makes missing all that is computed from it, unless the code fills it in, tests for it,
    or picks another value there. The factor's own value cannot tell, since NaN > 3 is False.
    """
    never = np.zeros(n_rows, dtype=bool)
    blanks = {f"_c{k}": missing_rows(get(name)) for k, name in enumerate(factor.data_columns())}

    def picked(test: ast.expr, if_true: Bools, if_false: Bools) -> Bools:
        source = ast.unparse(test)
        if any(f"_t{k}(" in source for k in range(len(factor.transforms))):
            # A transform such as center() learns from the complete cases, which are not yet known.
            return gaps(test) | if_true | if_false
        holds = replace(factor, source=f"({source}) == True", kinds=None).evaluate(get, n_rows)
        return gaps(test) | np.where(np.asarray(holds, dtype=float) == 1, if_true, if_false)

    def gaps(node: ast.AST) -> Bools:
        if isinstance(node, ast.Name):
            blank = blanks.get(node.id)
            return never if blank is None else blank
        if isinstance(node, ast.Call):
            name = called_name(node)
            given = [*node.args, *(keyword.value for keyword in node.keywords)]
            if name in _TAKE_BLANKS:
                return never
            if name in ("fillna", "combine_first") and given:
                is_summary = called_name(given[0]) in _SUMMARIES
                return never if is_summary else gaps(node.func) & gaps(given[0])
            if name == "where" and len(node.args) == 3:
                return picked(given[0], gaps(given[1]), gaps(given[2]))
            if name == "where" and node.args and len(given) == 2:
                return picked(given[0], gaps(node.func), gaps(given[1]))
            if name == "mask" and node.args and len(given) == 2:
                return picked(given[0], gaps(given[1]), gaps(node.func))
        missing = never
        for child in ast.iter_child_nodes(node):
            missing = missing | gaps(child)
        return missing

    # A transform learns from every row, even one whose value is then replaced.
    tree, transforms = ast.parse(factor.source), {f"_t{k}" for k in range(len(factor.transforms))}
    learners = [node for node in ast.walk(tree) if called_name(node) in transforms]
    return np.any([gaps(node) for node in (tree, *learners)], axis=0)


def _lacking_attribute(column: Any, lacking: list[Any], others: list[Any]) -> DataError:
    """The refusal of a column that the alternatives ``lacking`` never have, and ``others`` do."""
    name = column if str(column).isidentifier() else f"Q({column!r})"
    listed = ", ".join(map(repr, others[:8])) + (", ..." if len(others) > 8 else "")
    return DataError(
        f"Column {show(column)} is blank on every row of {first_few(lacking)}. Give it a value "
        f"there, or in the formula write {name}.fillna(0) if a blank means 0, or "
        f"only({name}, {listed}) if it applies only to the others. If {show(lacking[0])} is "
        f"choosing nothing, pass outside={lacking[0]!r}. If the column describes the chooser, "
        f"copy it to all of a case's rows with groupby(case)[{column!r}].transform('first')."
    )


@dataclass
class Losses:
    """What reading left out or filled in. Those of several chunks add up."""

    n_dropped: int = 0
    examples: list[Any] = field(default_factory=list)
    #: The columns whose blanks lost cases.
    columns: list[Any] = field(default_factory=list)
    #: Rows that are blank throughout.
    n_empty: int = 0
    filled: list[Any] = field(default_factory=list)
    #: For such a column of a long table, the blank rows of each alternative that needs it.
    blanks: dict[Any, Counter[Any]] = field(default_factory=dict)
    #: The rows that each alternative was on before any case was dropped.
    rows: Counter[Any] = field(default_factory=Counter)
    #: Whether each alternative has coefficients of its own.
    labelled: bool = False

    def __add__(self, other: Losses) -> Losses:
        blanks = {name: Counter(counts) for name, counts in self.blanks.items()}
        for name, counts in other.blanks.items():
            # Unlike a sum of Counters, this keeps the alternatives that have no blank.
            blanks.setdefault(name, Counter()).update(counts)
        return Losses(
            self.n_dropped + other.n_dropped,
            (self.examples + other.examples)[:5],
            list(dict.fromkeys(self.columns + other.columns)),
            self.n_empty + other.n_empty,
            list(dict.fromkeys(self.filled + other.filled)),
            blanks,
            self.rows + other.rows,
            self.labelled or other.labelled,
        )

    def _cases(self) -> str:
        return name_cases(self.examples) + (", ..." if self.n_dropped > len(self.examples) else "")

    def where(self) -> str:
        return f"missing values in {first_few(self.columns)} ({self._cases()})"

    def refuse_blank_alternatives(self) -> None:
        """Refuse a column that is blank for an alternative. The losses must be a whole table's."""
        fewest = 1 if self.labelled else _FEWEST_BLANKS
        for column, blanks in self.blanks.items():
            if lacking := [label for label, n in blanks.items() if n == self.rows[label] >= fewest]:
                others = [label for label in blanks if blanks[label] < self.rows[label]]
                raise _lacking_attribute(column, lacking, others)

    def findings(self) -> list[Finding]:
        """Say how many cases were dropped, if any, without a warning and without their ids."""
        cases = "1 case was" if self.n_dropped == 1 else f"{self.n_dropped:,} cases were"
        text = f"{cases} dropped for missing values in {first_few(self.columns)}."
        return [Finding("cases dropped", text)] if self.n_dropped else []

    def report(self) -> list[Note]:
        """Warn of a whole table's dropped cases, and return notes that hold no case's id."""
        self.refuse_blank_alternatives()
        details = f"See {self._cases()}. {REMEDIES}"
        notes: list[Note] = [finding.warn(details) for finding in self.findings()]
        if self.n_empty:
            notes.append(f"Empty rows of the table were skipped: {self.n_empty:,}.")
        if self.filled:
            notes.append(
                f"Blanks in {first_few(self.filled)} were filled from the case's other rows."
            )
        return notes
