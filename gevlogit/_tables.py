"""Summaries as text, HTML and LaTeX, in which every label is only ever text."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

_WIDTH = 78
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


class Table(SimpleTable):
    """Rows of text. The first is a header, unless the rows are pairs of a name and a value."""

    def __init__(self, rows: Sequence[Sequence[str]], title: str = "", pairs: bool = False) -> None:
        self._rows, self._pairs = [[str(cell) for cell in row] for row in rows], pairs
        super().__init__(self._rows, title=title or None)

    def _is_name(self, column: int) -> bool:
        return column % 2 == 0 if self._pairs else column == 0

    def lines(self, width: int) -> list[str]:
        sizes = [max(map(len, column)) for column in zip(*self._rows, strict=True)]
        spare = max(width - sum(sizes) - 2 * (len(sizes) - 1), 0)
        wide = [k for k in range(len(sizes)) if not self._is_name(k)]
        for place, k in enumerate(wide):
            sizes[k] += spare // len(wide) + (place < spare % len(wide))
        body = [
            "  ".join(
                (cell.ljust if self._is_name(k) else cell.rjust)(sizes[k])
                for k, cell in enumerate(row)
            )
            for row in self._rows
        ]
        if not self._pairs:
            body.insert(1, "-" * len(body[0]))
        return body

    def as_text(self, **options: Any) -> str:
        return _as_text([self], [])

    def as_html(self, **options: Any) -> str:
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        for r, row in enumerate(self._rows):
            tags = [
                "th" if self._is_name(k) or not (r or self._pairs) else "td"
                for k in range(len(row))
            ]
            cells = (
                f"<{tag}>{html.escape(cell)}</{tag}>" for tag, cell in zip(tags, row, strict=True)
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        columns = "".join("l" if self._is_name(k) else "r" for k in range(len(self._rows[0])))
        body = [" & ".join(map(latex, row)) + r" \\" for row in self._rows]
        if not self._pairs:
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
    width = max(len(table.lines(_WIDTH)[0]) for table in tables)
    lines = [tables[0].title.center(width).rstrip()] if tables[0].title else []
    for table in tables:
        lines.append("=" * width)
        if table.title and table is not tables[0]:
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
    _parts: list[Table]
    _notes: list[str]

    def as_text(self) -> str:
        return _as_text(self._parts, self._notes)

    def as_html(self) -> str:
        notes = [f"<p>[{k}] {html.escape(note)}</p>" for k, note in enumerate(self._notes, 1)]
        return "\n".join([*(table.as_html() for table in self._parts), *notes])

    def as_latex(self, label: str = "") -> str:
        notes = [
            rf"\noindent {latex(f'[{k}] {note}')}\par" for k, note in enumerate(self._notes, 1)
        ]
        marks = [rf"\label{{{label}}}"] if label else []
        return "\n".join([*marks, *(table.as_latex_tabular() for table in self._parts), *notes])

    def __repr__(self) -> str:
        return self.as_text()


class Summary(_Rendering, summary.Summary):
    """statsmodels' summary: ``tables``, ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``."""

    def __init__(self, tables: list[Table], notes: list[str]) -> None:
        self.tables = self._parts = tables
        self._notes, self.extra_txt = notes, "\n".join(notes) or None

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        self._notes = [*self._notes, *etext]
        self.extra_txt = "\n".join(self._notes)


class FrameSummary(_Rendering, summary2.Summary):
    """statsmodels' second kind of summary, whose ``tables`` are DataFrames of numbers."""

    def __init__(self, frames: list[pd.DataFrame], tables: list[Table], notes: list[str]) -> None:
        summary2.Summary.__init__(self)
        self.tables, self._parts, self._notes = frames, tables, notes
        self.title, self.extra_txt = tables[0].title, notes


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


def frame_table(frame: pd.DataFrame, title: str = "") -> Table:
    def cell(column: str, value: float) -> str:
        short = column in ("z", "P>|z|", "corr") and not np.isnan(value) and abs(value) < 1e6
        return f"{value:.3f}" if short else number(value)

    body = [
        [name, *(cell(column, value) for column, value in zip(frame.columns, row, strict=True))]
        for name, row in zip(frame.index, frame.to_numpy(), strict=True)
    ]
    return Table([["", *frame.columns], *body], title)


def normal_quantile(alpha: float) -> float:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, as in 0.05, not {alpha!r}.")
    return -float(special.ndtri(alpha / 2))
