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
from gevlogit.data._values import missing_rows

#: Functions that give a blank a value of its own.
_TAKE_BLANKS = {"isna", "isnull", "isnan", "isfinite", "notna", "notnull", "nan_to_num"}
#: Summaries that skip blanks, and so can fill them.
_SUMMARIES = {"mean", "median", "min", "max", "quantile", "transform"}
#: Where labels are many, one that is on fewer rows than this may be blank on them by chance.
_FEWEST_BLANKS = 5

REMEDIES = (
    "Fill the values in (0 for a row not chosen), or mark rows that are not on offer with "
    "available=. For an attribute that some alternatives lack, write only() or pass outside=."
)


def _function_name(node: ast.AST) -> str | None:
    """The last name of the function or method that a node calls; None if it is no call."""
    function = getattr(node, "func", None)
    return getattr(function, "attr", getattr(function, "id", None))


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
            name = _function_name(node)
            given = [*node.args, *(keyword.value for keyword in node.keywords)]
            if name in _TAKE_BLANKS:
                return never
            if name in ("fillna", "combine_first") and given:
                is_summary = _function_name(given[0]) in _SUMMARIES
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
    learners = [node for node in ast.walk(tree) if _function_name(node) in transforms]
    return np.any([gaps(node) for node in (tree, *learners)], axis=0)


@dataclass
class Blanks:
    """Where a column of a long table is blank, counted by alternative."""

    #: The rows that need it and lack it; and of those, the ones whose case has it on another row.
    missing: Counter[Any]
    beside_values: Counter[Any]
    present: Counter[Any]
    #: Whether the formula reads it. Otherwise it holds offsets, nests or positions.
    in_formula: bool
    #: Whether each alternative has coefficients of its own.
    labelled: bool

    def __add__(self, other: Blanks) -> Blanks:
        return replace(
            self,
            missing=self.missing + other.missing,
            beside_values=self.beside_values + other.beside_values,
            present=self.present + other.present,
        )

    def refuse_alternatives(self, column: Any, rows: Counter[Any]) -> None:
        """Refuse a column that an alternative seems not to have, given each one's ``rows``."""
        fewest = 1 if self.labelled else _FEWEST_BLANKS
        wholly = [label for label, n in self.missing.items() if n == rows[label] >= fewest]
        mostly = [
            label
            for label, n in self.beside_values.items()
            if n >= _FEWEST_BLANKS and n > rows[label] / 2
        ]
        if not (lacking := wholly or mostly):
            return
        how_many = "every row" if wholly else "most rows"
        remedy = "Give it a value there."
        others = [label for label in self.present if label not in wholly + mostly]
        if self.in_formula:
            name = column if str(column).isidentifier() else f"Q({column!r})"
            listed = ", ".join(map(repr, others[:8])) + ", ..." * (len(others) > 8)
            remedy = f"If a blank means a value such as 0, write {name}.fillna(0) in the formula."
            if others:
                remedy += f" If it applies only to the others, write only({name}, {listed})."
            if len(lacking) == 1:
                remedy += (
                    f" If {show(lacking[0])} is choosing nothing, pass outside={lacking[0]!r}."
                )
            remedy += (
                " If it describes the chooser, copy it to all of a case's rows with "
                f"groupby(case)[{column!r}].transform('first')."
            )
        raise DataError(
            f"Column {show(column)} is blank on {how_many} of {first_few(lacking)}. {remedy} If "
            "the values are unknown, take those cases out of the table."
        )


@dataclass
class Losses:
    """What reading left out or filled in. Those of several chunks add up."""

    n_dropped: int = 0
    examples: list[Any] = field(default_factory=list)
    #: The columns whose blanks lost cases, and those of them that hold labels.
    columns: list[Any] = field(default_factory=list)
    label_columns: list[Any] = field(default_factory=list)
    #: Rows that are blank throughout.
    n_empty: int = 0
    filled: list[Any] = field(default_factory=list)
    blanks: dict[Any, Blanks] = field(default_factory=dict)
    #: The rows that each alternative was on before any case was dropped.
    rows: Counter[Any] = field(default_factory=Counter)

    def __add__(self, other: Losses) -> Losses:
        blanks = self.blanks | other.blanks
        for name in self.blanks.keys() & other.blanks.keys():
            blanks[name] = self.blanks[name] + other.blanks[name]
        return Losses(
            self.n_dropped + other.n_dropped,
            (self.examples + other.examples)[:5],
            list(dict.fromkeys(self.columns + other.columns)),
            list(dict.fromkeys(self.label_columns + other.label_columns)),
            self.n_empty + other.n_empty,
            list(dict.fromkeys(self.filled + other.filled)),
            blanks,
            self.rows + other.rows,
        )

    def _cases(self) -> str:
        return name_cases(self.examples) + (", ..." if self.n_dropped > len(self.examples) else "")

    def where(self) -> str:
        return f"missing values in {first_few(self.columns)} ({self._cases()})"

    def remedy(self) -> str:
        if not self.label_columns:
            return REMEDIES
        return (
            f"{REMEDIES} If {first_few(self.label_columns)} had a label such as 'None' or 'NA', "
            "read_csv made it missing: read the file with keep_default_na=False, na_values=['']."
        )

    def refuse_blank_alternatives(self) -> None:
        """Refuse a column that is blank for an alternative. The losses must be a whole table's."""
        for name, blanks in self.blanks.items():
            blanks.refuse_alternatives(name, self.rows)

    def findings(self) -> list[Finding]:
        """Say how many cases were dropped, if any, without a warning and without their ids."""
        cases = "1 case was" if self.n_dropped == 1 else f"{self.n_dropped:,} cases were"
        text = f"{cases} dropped for missing values in {first_few(self.columns)}."
        return [Finding("cases dropped", text)] if self.n_dropped else []

    def report(self) -> list[Note]:
        """Warn of a whole table's dropped cases, and return notes that hold no case's id."""
        self.refuse_blank_alternatives()
        details = f"See {self._cases()}. {self.remedy()}"
        notes: list[Note] = [finding.warn(details) for finding in self.findings()]
        if self.n_empty:
            notes.append(f"Empty rows of the table were skipped: {self.n_empty:,}.")
        if self.filled:
            notes.append(
                f"Blanks in {first_few(self.filled)} were filled from the case's other rows."
            )
        return notes
