"""Summaries as text, HTML, LaTeX and CSV, in which every label is only ever text."""

from __future__ import annotations

import copy
import html
import numbers
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from gevlogit._findings import Note

_WIDTH = 78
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
    escaped = text.translate(_LATEX)
    # After a line break, LaTeX would read a leading bracket or star as an argument.
    return "{}" + escaped if escaped[:1] in ("[", "*") else escaped


def number(value: float, digits: int = 4) -> str:
    """Fixed decimals where they keep the leading digits, else an exponent; a dash for NaN."""
    if np.isnan(value):
        return "-"
    plain = value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e6
    return f"{value:.{digits}f}" if plain else f"{value:.3e}"


def _field(text: str, separator: str) -> str:
    """A spreadsheet runs text that begins as a formula does, unless an apostrophe comes first."""
    if text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text):
        text = "'" + text
    if any(mark in text for mark in (separator, *',;"\t\r\n')):
        return '"' + text.replace('"', '""') + '"'
    return text


def _as_csv(rows: Sequence[Sequence[str]], separator: str = ",") -> str:
    width = max(map(len, rows), default=0)
    padded = ([*row, *[""] * (width - len(row))] for row in rows)
    return "\n".join(separator.join(_field(cell, separator) for cell in row) for row in padded)


class Table(SimpleTable):
    """Rows of text. The first is a header, unless the rows are pairs of a name and a value."""

    def __init__(
        self,
        rows: Sequence[Sequence[Any]],
        title: str = "",
        pairs: bool = False,
        header: bool = True,
        align: str = "r",
    ) -> None:
        self._pairs, self._header, self._align = pairs, header and not pairs, align
        super().__init__([[str(cell) for cell in row] for row in rows], title=title or None)

    @classmethod
    def of(cls, table: SimpleTable) -> Table:
        """Any of statsmodels' tables, as one that escapes its text."""
        if isinstance(table, Table):
            return table
        rows = [[cell.format(0).strip() for cell in row] for row in table]
        return cls(rows, table.title, header=bool(rows) and table[0].datatype == "header")

    @property
    def _rows(self) -> list[list[str]]:
        """The cells as they now stand, after any edits."""
        width = max(map(len, self), default=0)
        return [[*map(str, row), *[""] * (width - len(row))] for row in self]

    def _is_name(self, column: int) -> bool:
        return column % 2 == 0 if self._pairs else column == 0

    def _is_label(self, row: int, column: int) -> bool:
        return self._is_name(column) or (self._header and not row)

    def _side(self, column: int) -> str:
        return "l" if self._is_name(column) else self._align

    def lines(self, width: int) -> list[str]:
        rows = self._rows
        sizes = [max(map(len, column)) for column in zip(*rows, strict=True)]
        spare = max(width - sum(sizes) - 2 * (len(sizes) - 1), 0)
        wide = [k for k in range(len(sizes)) if not self._is_name(k)]
        for place, k in enumerate(wide):
            sizes[k] += spare // len(wide) + (place < spare % len(wide))
        pads = [
            {"l": str.ljust, "c": str.center}.get(self._side(k), str.rjust)
            for k in range(len(sizes))
        ]
        body = ["  ".join(pads[k](cell, sizes[k]) for k, cell in enumerate(row)) for row in rows]
        if self._header and body:
            body.insert(1, "-" * len(body[0]))
        return body

    def records(self) -> list[list[str]]:
        """The title and the rows, with numbers as a program reads them and a dash left empty."""

        def value(text: str) -> str:
            return (
                text.replace(",", "") if _THOUSANDS.fullmatch(text) else "" if text == "-" else text
            )

        rows = [
            [cell if self._is_label(r, k) else value(cell) for k, cell in enumerate(row)]
            for r, row in enumerate(self._rows)
        ]
        return [[self.title], *rows] if self.title else rows

    def as_text(self, **options: Any) -> str:
        return _as_text([self], [])

    def as_csv(self, **options: Any) -> str:
        return _as_csv(self.records(), options.get("colsep", ","))

    def as_html(self, **options: Any) -> str:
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

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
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
        return "\n".join(
            [r"\begin{center}\footnotesize\setlength{\tabcolsep}{4pt}", *lines, r"\end{center}"]
            if center
            else lines
        )


def _as_text(tables: Sequence[Table], notes: Sequence[str]) -> str:
    width = max((len(line) for table in tables for line in table.lines(_WIDTH)[:1]), default=_WIDTH)
    lines = [table.title.center(width).rstrip() for table in tables[:1] if table.title]
    for place, table in enumerate(tables):
        if table:
            lines.append("=" * width)
        if table.title and place:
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


class _Rendering:
    def _content(self) -> tuple[list[Table], list[str]]:
        """The tables and notes as they now stand, after any edits."""
        raise NotImplementedError

    def as_text(self) -> str:
        return _as_text(*self._content())

    def as_csv(self) -> str:
        tables, notes = self._content()
        sections = [table.records() for table in tables]
        sections.append([[f"[{k}] {note}"] for k, note in enumerate(notes, 1)])
        return _as_csv([row for rows in sections if rows for row in ([], *rows)][1:])

    def as_html(self) -> str:
        tables, notes = self._content()
        notes = [f"<p>[{k}] {html.escape(note)}</p>" for k, note in enumerate(notes, 1)]
        return "\n".join([*(table.as_html() for table in tables), *notes])

    def as_latex(self, label: str = "") -> str:
        tables, notes = self._content()
        notes = [rf"\noindent {latex(f'[{k}] {note}')}\par" for k, note in enumerate(notes, 1)]
        marks = [rf"\label{{{label}}}"] if label else []
        return "\n".join([*marks, *(table.as_latex_tabular() for table in tables), *notes])

    def __repr__(self) -> str:
        return self.as_text()


def _notes_in(text: str | Sequence[Note] | None) -> list[str]:
    notes = text.split("\n") if isinstance(text, str) else text or []
    return [str(note) for note in notes if note]


class Summary(_Rendering, summary.Summary):
    """statsmodels' summary: ``tables``, ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``."""

    def __init__(self, tables: list[Table], notes: Sequence[Note]) -> None:
        self.tables = tables
        self.extra_txt: str | None = None
        self.add_extra_txt(notes)

    def add_extra_txt(self, etext: Sequence[Note]) -> None:
        added = [note.replace("\n", " ") for note in _notes_in(etext)]
        self.extra_txt = "\n".join([*_notes_in(self.extra_txt), *added]) or None

    def _content(self) -> tuple[list[Table], list[str]]:
        return [Table.of(table) for table in self.tables], _notes_in(self.extra_txt)


@dataclass
class _Sheet:
    """A frame of a `FrameSummary`, with the tables that show it for as long as it is unedited."""

    frame: pd.DataFrame
    settings: dict[str, Any]
    tables: Sequence[Table] = ()

    def __post_init__(self) -> None:
        self._original, self._first_settings = self.frame.copy(), dict(self.settings)

    def show(self, frame: pd.DataFrame) -> Sequence[Table]:
        settings = self.settings
        if self.tables and settings == self._first_settings and frame.equals(self._original):
            return self.tables
        title = self.tables[0].title if len(self.tables) == 1 else ""
        return [frame_table(frame, title, **settings)]


class FrameSummary(_Rendering, summary2.Summary):
    """statsmodels' second kind of summary, whose ``tables`` are DataFrames of numbers.

    Each frame is shown by one of ``tables``, but the second takes any that are left over.
    """

    def __init__(
        self, frames: list[pd.DataFrame], tables: list[Table], notes: Sequence[Note]
    ) -> None:
        summary2.Summary.__init__(self)
        self.title, self.extra_txt = tables[0].title, _notes_in(notes)
        tables[0].title = None
        self._sheets: list[_Sheet] = []
        end = 2 + len(tables) - len(frames)
        shown = [tables[:1], tables[1:end], *([table] for table in tables[end:])]
        for place, frame in enumerate(frames):
            self.add_df(frame, index=place > 0, header=place > 0, float_format=None)
            self._sheets[-1].tables = shown[place]

    def add_df(
        self,
        df: pd.DataFrame,
        index: bool = True,
        header: bool = True,
        float_format: str | None = "%.4f",
        align: str = "r",
    ) -> None:
        super().add_df(df, index, header, float_format, align)
        self._sheets.append(_Sheet(df, self.settings[-1]))

    def add_base(
        self,
        results: Any,
        alpha: float = 0.05,
        float_format: str = "%.4f",
        title: str | None = None,
        xname: Sequence[str] | None = None,
        yname: str | None = None,
    ) -> None:
        # statsmodels' version reads attributes that only its own results have.
        if not hasattr(results, "_kind"):
            super().add_base(results, alpha, float_format, title, xname, yname)
            return
        other = results.summary2(yname, xname, title, alpha)
        for frame, settings in zip(other.tables, other.settings, strict=True):
            self.add_df(frame, settings["index"], settings["header"], float_format)
        self.title, self.extra_txt = other.title, [*self.extra_txt, *other.extra_txt]

    def _sheet(self, place: int, frame: pd.DataFrame) -> _Sheet:
        """A frame keeps its own settings, and one put in another's place takes that one's."""
        settings = self.settings[place] if len(self.settings) == len(self.tables) else {}
        own = [sheet for sheet in self._sheets if sheet.frame is frame]
        placed = [sheet for sheet in own or self._sheets if sheet.settings is settings]
        return next(iter(placed + own), None) or _Sheet(frame, settings)

    def _content(self) -> tuple[list[Table], list[str]]:
        tables = [
            t for k, frame in enumerate(self.tables) for t in self._sheet(k, frame).show(frame)
        ]
        if self.title and tables and not tables[0].title:
            tables[0] = copy.copy(tables[0])
            tables[0].title = self.title
        elif self.title:
            tables.insert(0, Table([], self.title))
        return tables, _notes_in(self.extra_txt)


def pairs_table(
    left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]], title: str
) -> Table:
    """Names and values in two columns, as at the top of statsmodels' summaries."""
    blank = [("", "")] * max(len(left), len(right))
    rows = zip([*left, *blank], [*right, *blank], blank, strict=False)
    return Table([[*a, *b] for a, b, _ in rows], title, pairs=True)


def estimates_frame(estimate: pd.Series, error: Any, alpha: float, null: Any = 0.0) -> pd.DataFrame:
    """Estimates with z tests against ``null`` (NaN for no test) and Wald intervals."""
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
) -> Table:
    def cell(column: Any, value: Any) -> str:
        if not isinstance(value, numbers.Real):
            return str(value)
        if float_format is not None:
            return (float_format % value).strip()
        short = column in ("z", "P>|z|", "t", "P>|t|", "corr") and abs(float(value)) < 1e6
        return f"{value:.3f}" if short else number(float(value))

    rows = [
        [name, *(cell(column, value) for column, value in zip(frame.columns, row, strict=True))]
        for name, row in zip(frame.index, frame.to_numpy(dtype=object), strict=True)
    ]
    rows = [["", *frame.columns]] * bool(header) + rows
    shown = rows if index else [row[1:] for row in rows]
    return Table(shown, title, pairs=not (index or header), header=header, align=align)


def normal_quantile(alpha: float) -> float:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, as in 0.05, not {alpha!r}.")
    return -float(special.ndtri(alpha / 2))
