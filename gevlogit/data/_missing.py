"""Missing values: which blanks make a term missing, and the record of the cases lost to them.

A case with a missing value on a row on offer is dropped whole. Dropping only the row would shrink
its choice set, and so change the model in silence. `Rows._drop_incomplete_cases` does the dropping.
"""

from __future__ import annotations

import ast
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from gevlogit._errors import DataError, first_few, name_cases, show
from gevlogit._findings import Finding, Note
from gevlogit._types import Bools, ColumnName, Label
from gevlogit.data._formula._code import ColumnReader, called_name
from gevlogit.data._formula._factor import Factor
from gevlogit.data._formula._names import names_in
from gevlogit.data._values import missing_rows

#: Functions that give a blank a value of its own.
_TAKE_BLANKS = {"isna", "isnull", "isnan", "isfinite", "notna", "notnull", "nan_to_num"}
#: Summaries that skip blanks, and so can fill them.
_SUMMARIES = {"mean", "median", "min", "max", "quantile", "transform"}
#: Where labels are many, one that is on fewer rows than this may be blank on them by chance.
_FEWEST_BLANKS = 5
#: How many of the dropped cases a message names.
N_EXAMPLES = 5

_REMEDIES = (
    "Fill the values in (0 for a row not chosen), or mark rows that are not on offer with "
    "available=. For an attribute that some alternatives lack, write only() or pass outside=. "
    "To keep a label 'None' or 'NA', give read_csv keep_default_na=False, na_values=['']."
)


def term_gaps(factor: Factor, get: ColumnReader, n_rows: int) -> Bools:
    """Mark the rows on which a factor is missing, by following the blanks through its code.

    A blank makes missing all that is computed from it, unless the code fills it in, tests for it,
    or picks another value there. The factor's value cannot tell, since NaN > 3 is False.
    """
    nowhere = np.zeros(n_rows, dtype=bool)
    blanks = {symbol: missing_rows(get(name)) for symbol, name in factor.column_symbols.items()}
    transforms = factor.transform_symbols.keys()

    def gaps(node: ast.AST) -> Bools:
        """Mark the rows on which one piece of the code is missing."""
        if isinstance(node, ast.Name):
            blank = blanks.get(node.id)
            return nowhere if blank is None else blank
        if isinstance(node, ast.Call):
            name = called_name(node)
            given = [*node.args, *(keyword.value for keyword in node.keywords)]
            if name in _TAKE_BLANKS:
                return nowhere
            if name in ("fillna", "combine_first") and given:
                is_summary = called_name(given[0]) in _SUMMARIES
                return nowhere if is_summary else gaps(node.func) & gaps(given[0])
            if name == "where" and len(node.args) == 3:  # np.where(test, a, b)
                return gaps_of_branch(given[0], given[1], given[2])
            if name == "where" and node.args and len(given) == 2:  # a.where(test, b)
                return gaps_of_branch(given[0], node.func, given[1])
            if name == "mask" and node.args and len(given) == 2:  # b.mask(test, a)
                return gaps_of_branch(given[0], given[1], node.func)
        return np.any([nowhere, *map(gaps, ast.iter_child_nodes(node))], axis=0)

    def gaps_of_branch(test: ast.expr, if_true: ast.expr, if_false: ast.expr) -> Bools:
        """Mark the rows on which a test is missing, or the branch that it picks is."""
        if names_in(test) & transforms:
            # A transform such as center() learns from the complete cases, which are not yet known.
            return gaps(test) | gaps(if_true) | gaps(if_false)
        condition = replace(factor, source=f"({ast.unparse(test)}) == True", kinds=None)
        holds = np.asarray(condition.evaluate(get, n_rows), dtype=float) == 1
        return gaps(test) | np.where(holds, gaps(if_true), gaps(if_false))

    # A transform learns from every row, even one whose value is then replaced.
    tree = ast.parse(factor.source)
    transform_calls = [node for node in ast.walk(tree) if called_name(node) in transforms]
    return np.any([gaps(node) for node in (tree, *transform_calls)], axis=0)


@dataclass
class Losses:
    """What reading a table left out or filled in. Those of its partitions add up with ``+``."""

    #: How many cases were dropped, the ids of the first few, and the columns that they lack.
    n_dropped: int = 0
    examples: list[Hashable] = field(default_factory=list)
    columns: list[ColumnName] = field(default_factory=list)
    #: How many rows are blank throughout.
    n_empty: int = 0
    #: The columns whose blanks were filled from the case's other rows.
    filled: list[ColumnName] = field(default_factory=list)
    #: For each attribute among ``columns``, the blank rows of each alternative that needs it.
    blanks: dict[ColumnName, Counter[Label]] = field(default_factory=dict)
    #: The rows that each alternative was on before any case was dropped.
    rows: Counter[Label] = field(default_factory=Counter)
    #: Whether each alternative has coefficients of its own.
    labelled: bool = False

    def __add__(self, other: Losses) -> Losses:
        """Pool two partitions' losses."""
        blanks = {name: Counter(counts) for name, counts in self.blanks.items()}
        for name, counts in other.blanks.items():
            # Unlike a sum of Counters, this keeps the alternatives that have no blank.
            blanks.setdefault(name, Counter()).update(counts)
        return Losses(
            n_dropped=self.n_dropped + other.n_dropped,
            examples=(self.examples + other.examples)[:N_EXAMPLES],
            columns=list(dict.fromkeys(self.columns + other.columns)),
            n_empty=self.n_empty + other.n_empty,
            filled=list(dict.fromkeys(self.filled + other.filled)),
            blanks=blanks,
            rows=self.rows + other.rows,
            labelled=self.labelled or other.labelled,
        )

    def _name_examples(self) -> str:
        return name_cases(self.examples) + (", ..." if self.n_dropped > len(self.examples) else "")

    def refusal(self, subject: str, remedy: str) -> DataError:
        """Make the error for missing values. ``subject`` opens it, as "3 cases have" does."""
        return DataError(
            f"{subject} missing values in {first_few(self.columns)} "
            f"({self._name_examples()}). {_REMEDIES} {remedy}"
        )

    def refuse_blank_alternatives(self) -> None:
        """Refuse a column that is blank for an alternative. The losses must be a whole table's."""
        fewest = 1 if self.labelled else _FEWEST_BLANKS
        for column, blanks in self.blanks.items():
            if lacking := [label for label, n in blanks.items() if n == self.rows[label] >= fewest]:
                others = [label for label in blanks if blanks[label] < self.rows[label]]
                raise _lacking_attribute(column, lacking, others)

    def findings(self) -> list[Finding]:
        """Say how many cases were dropped, if any, without a warning and without their ids."""
        if not self.n_dropped:
            return []
        cases = "1 case was" if self.n_dropped == 1 else f"{self.n_dropped:,} cases were"
        text = f"{cases} dropped for missing values in {first_few(self.columns)}."
        return [Finding("cases dropped", text)]

    def report(self) -> list[Note]:
        """Warn of a whole table's dropped cases, and return notes that hold no case's id."""
        details = f"See {self._name_examples()}. {_REMEDIES}"
        notes: list[Note] = [finding.warn(details) for finding in self.findings()]
        if self.n_empty:
            notes.append(f"Empty rows of the table were skipped: {self.n_empty:,}.")
        if self.filled:
            notes.append(
                f"Blanks in {first_few(self.filled)} were filled from the case's other rows."
            )
        return notes


def _lacking_attribute(column: ColumnName, lacking: list[Label], others: list[Label]) -> DataError:
    """Make the error for a column that the alternatives ``lacking`` never have."""
    name = column if str(column).isidentifier() else f"Q({column!r})"
    listed = ", ".join(map(repr, others[:8])) + (", ..." if len(others) > 8 else "")
    return DataError(
        f"Column {show(column)} is blank on every row of {first_few(lacking)}. Give it a value "
        f"there, or in the formula write {name}.fillna(0) if a blank means 0, or "
        f"only({name}, {listed}) if it applies only to the others. If {show(lacking[0])} is "
        f"choosing nothing, pass outside={lacking[0]!r}. If the column describes the chooser, "
        f"copy it to all of a case's rows with groupby(case)[{column!r}].transform('first')."
    )
