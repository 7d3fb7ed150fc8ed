"""One table of a summary, as text, HTML, LaTeX or CSV.

Labels come from the user's data, so each format escapes them: a label is never read as markup, or
as a spreadsheet's formula. statsmodels' own tables do not escape, which is why they are not used.
"""

from __future__ import annotations

import html
import numbers
import re
import textwrap
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from statsmodels.iolib.table import SimpleTable

#: The least width of a summary in characters, which is statsmodels'.
_WIDTH = 78
#: The spaces between two columns.
_GAP = 2
#: The columns of statistics that are printed to three decimals.
_STATISTICS = ("z", "P>|z|", "t", "P>|t|", "corr")
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|inf)", re.ASCII)
_THOUSANDS = re.compile(r"-?\d{1,3}(,\d{3})+(\.\d+)?", re.ASCII)
_LATEX = str.maketrans(
    {
        **{mark: "\\" + mark for mark in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": "$<$",
        ">": "$>$",
        "|": "$|$",
        "×": r"$\times$",
        "−": "$-$",
    }
)


def latex(text: str) -> str:
    """Escape text for a cell of a LaTeX table."""
    escaped = text.translate(_LATEX)
    # After a line break, LaTeX would read a leading bracket or star as an argument.
    return "{}" + escaped if escaped[:1] in ("[", "*") else escaped


def number(value: float, digits: int = 4) -> str:
    """Print a number with ``digits`` decimals, or with an exponent if those would hide it.

    NaN is a dash.
    """
    if np.isnan(value):
        return "-"
    fits_decimals = value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e6
    return f"{value:.{digits}f}" if fits_decimals else f"{value:.3e}"


def _csv_field(text: str, separator: str) -> str:
    """Quote one cell for a CSV file."""
    # A spreadsheet runs text that begins as a formula does, unless an apostrophe comes first.
    if text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text):
        text = "'" + text
    # Every usual separator is quoted, since a spreadsheet may split on any of them.
    if any(mark in text for mark in (separator, *',;"\t\r\n')):
        return '"' + text.replace('"', '""') + '"'
    return text


def _csv_value(text: str) -> str:
    """Return a printed number as a program reads it: without commas, and blank for a dash."""
    if text == "-":
        return ""
    return text.replace(",", "") if _THOUSANDS.fullmatch(text) else text


def _padded(rows: Sequence[Sequence[object]]) -> list[list[str]]:
    """Return rows as text, with blank cells added so that all are as long."""
    width = max(map(len, rows), default=0)
    return [[*map(str, row), *[""] * (width - len(row))] for row in rows]


def csv_text(rows: Sequence[Sequence[str]], separator: str = ",") -> str:
    """Write rows of cells as the text of a CSV file."""
    lines = (separator.join(_csv_field(cell, separator) for cell in row) for row in _padded(rows))
    return "\n".join(lines)


class TextTable(SimpleTable):
    """Rows of text, whose first column holds names.

    With ``pairs`` every other column holds names, each followed by its value, and there is no
    header. ``align`` is "l", "c" or "r", for the columns of values.
    """

    def __init__(
        self,
        rows: Sequence[Sequence[object]],
        title: str = "",
        pairs: bool = False,
        header: bool = True,
        align: str = "r",
    ) -> None:
        self._pairs, self._header, self._align = pairs, header and not pairs, align
        super().__init__([[str(cell) for cell in row] for row in rows], title=title or None)

    @classmethod
    def of(cls, table: SimpleTable) -> TextTable:
        """Return any of statsmodels' tables as one that escapes its text."""
        if isinstance(table, TextTable):
            return table
        rows = [[cell.format(0).strip() for cell in row] for row in table]
        return cls(rows, table.title, header=bool(rows) and table[0].datatype == "header")

    @property
    def _rows(self) -> list[list[str]]:
        """The cells as they now stand, after any edits."""
        return _padded(self)

    def _is_name(self, column: int) -> bool:
        return column % 2 == 0 if self._pairs else column == 0

    def _is_label(self, row: int, column: int) -> bool:
        return self._is_name(column) or (self._header and not row)

    def _side(self, column: int) -> str:
        return "l" if self._is_name(column) else self._align

    def lines(self, width: int) -> list[str]:
        """Return the rows as lines of at least ``width`` characters, with a rule under a header."""
        rows = self._rows
        sizes = [max(map(len, column)) for column in zip(*rows, strict=True)]

        # The columns of values share out the room that is left.
        spare = max(width - sum(sizes) - _GAP * (len(sizes) - 1), 0)
        value_columns = [k for k in range(len(sizes)) if not self._is_name(k)]
        for place, k in enumerate(value_columns):
            each, left_over = divmod(spare, len(value_columns))
            sizes[k] += each + 1 if place < left_over else each

        def aligned(cell: str, column: int) -> str:
            pad = {"l": str.ljust, "c": str.center}.get(self._side(column), str.rjust)
            return pad(cell, sizes[column])

        body = [(" " * _GAP).join(aligned(cell, k) for k, cell in enumerate(row)) for row in rows]
        if self._header and body:
            body.insert(1, "-" * len(body[0]))
        return body

    def records(self) -> list[list[str]]:
        """Return the title and the rows as a CSV file holds them."""
        rows = [
            [cell if self._is_label(r, k) else _csv_value(cell) for k, cell in enumerate(row)]
            for r, row in enumerate(self._rows)
        ]
        return [[self.title], *rows] if self.title else rows

    def as_text(self, **options: object) -> str:
        return plain_text([self], [])

    def as_csv(self, colsep: str = ",", **options: object) -> str:
        return csv_text(self.records(), colsep)

    def as_html(self, **options: object) -> str:
        """Return an HTML table, in which labels are header cells."""
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        for r, row in enumerate(self._rows):
            tags = ["th" if self._is_label(r, k) else "td" for k in range(len(row))]
            cells = (
                f"<{tag}>{html.escape(cell)}</{tag}>" for tag, cell in zip(tags, row, strict=True)
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **options: object) -> str:
        """Return a ``tabular`` for the booktabs package, centred in small type if ``center``."""
        columns = "".join(map(self._side, range(max(map(len, self), default=1))))
        body = [" & ".join(map(latex, row)) + r" \\" for row in self._rows]
        if self._header and body:
            body.insert(1, r"\midrule")
        if self.title:
            body.insert(0, rf"\multicolumn{{{len(columns)}}}{{c}}{{{latex(self.title)}}} \\")
        lines = [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            *body,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        if center:
            opening = r"\begin{center}\footnotesize\setlength{\tabcolsep}{4pt}"
            lines = [opening, *lines, r"\end{center}"]
        return "\n".join(lines)


def plain_text(tables: Sequence[TextTable], notes: Sequence[str]) -> str:
    """Print tables under one another, all as wide as the widest, and then the numbered notes.

    The first table's title heads the whole.
    """
    width = max((len(line) for table in tables for line in table.lines(_WIDTH)[:1]), default=_WIDTH)
    lines = []
    if tables and tables[0].title:
        lines.append(tables[0].title.center(width).rstrip())
    for place, table in enumerate(tables):
        if len(table):
            lines.append("=" * width)
        if table.title and place > 0:
            lines.append(table.title)
        lines += [line.rstrip() for line in table.lines(width)]
    lines.append("=" * width)
    if notes:
        lines += ["", "Notes:"]
    for k, note in enumerate(notes, 1):
        lines += textwrap.wrap(
            f"[{k}] {note}",
            width,
            subsequent_indent="    ",
            break_on_hyphens=False,
            break_long_words=False,
        )
    return "\n".join(lines)


def pairs_table(
    left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]], title: str
) -> TextTable:
    """Set two lists of names and values side by side, as at the top of statsmodels' summaries."""
    rows = zip_longest(left, right, fillvalue=("", ""))
    return TextTable([[*first, *second] for first, second in rows], title, pairs=True)


def estimates_frame(
    estimate: pd.Series, error: pd.Series, alpha: float, null: ArrayLike = 0.0
) -> pd.DataFrame:
    """Tabulate estimates with their z tests against ``null`` (NaN for none) and Wald intervals."""
    z, margin = (estimate - null) / error, normal_quantile(alpha) * error
    columns = {
        "coef": estimate,
        "std err": error,
        "z": z,
        "P>|z|": 2 * special.ndtr(-np.abs(z)),
        f"[{alpha / 2:g}": estimate - margin,
        f"{1 - alpha / 2:g}]": estimate + margin,
    }
    return pd.DataFrame(columns, index=estimate.index)


def frame_table(
    frame: pd.DataFrame,
    title: str = "",
    *,
    index: bool = True,
    header: bool = True,
    float_format: str | None = None,
    align: str = "r",
) -> TextTable:
    """Print a DataFrame's cells into a table, with or without its ``index`` and ``header``.

    ``float_format`` is a %-format for every number. By default each gets the digits that it needs.
    """

    def cell(column: object, value: object) -> str:
        if not isinstance(value, numbers.Real):
            return str(value)
        if float_format is not None:
            return (float_format % value).strip()
        if column in _STATISTICS and abs(float(value)) < 1e6:
            return f"{value:.3f}"
        return number(float(value))

    rows = [
        [name, *(cell(column, value) for column, value in zip(frame.columns, row, strict=True))]
        for name, row in zip(frame.index, frame.to_numpy(dtype=object), strict=True)
    ]
    if header:
        rows.insert(0, ["", *frame.columns])
    if not index:
        rows = [row[1:] for row in rows]
    return TextTable(rows, title, pairs=not (index or header), header=header, align=align)


def normal_quantile(alpha: float) -> float:
    """Return the half-width, in standard errors, of an interval that misses with chance alpha."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, as in 0.05, not {alpha!r}.")
    return -float(special.ndtri(alpha / 2))
