"""statsmodels' two kinds of summary, shown through tables that escape their text.

Users edit a summary's ``tables``, title and notes before they print it, so nothing is rendered
until it is asked for.
"""

from __future__ import annotations

import copy
import html
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from statsmodels.base.model import Results
from statsmodels.iolib import summary, summary2

from gevlogit._findings import Note
from gevlogit._text_table import TextTable, csv_text, frame_table, latex, plain_text


class _Rendering:
    """The four formats of a summary, for a class that gives its tables and notes."""

    def _content(self) -> tuple[list[TextTable], list[str]]:
        """Return the tables and notes as they now stand, after any edits."""
        raise NotImplementedError

    def as_text(self) -> str:
        return plain_text(*self._content())

    def as_csv(self) -> str:
        """Return the tables and then the notes as the text of one CSV file."""
        tables, notes = self._content()
        sections = [table.records() for table in tables]
        sections.append([[f"[{k}] {note}"] for k, note in enumerate(notes, 1)])
        # A blank row parts each section from the one before.
        rows = [row for section in sections if section for row in ([], *section)]
        return csv_text(rows[1:])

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
    """Return the notes in a list, or in text with one to a line, that are not blank."""
    notes = text.split("\n") if isinstance(text, str) else text or []
    return [str(note) for note in notes if note]


class Summary(_Rendering, summary.Summary):
    """statsmodels' summary: ``tables``, ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``."""

    def __init__(self, tables: list[TextTable], notes: Sequence[Note]) -> None:
        self.tables = tables
        self.extra_txt: str | None = None
        self.add_extra_txt(notes)

    def add_extra_txt(self, etext: Sequence[Note]) -> None:
        added = [note.replace("\n", " ") for note in _notes_in(etext)]
        self.extra_txt = "\n".join([*_notes_in(self.extra_txt), *added]) or None

    def _content(self) -> tuple[list[TextTable], list[str]]:
        return [TextTable.of(table) for table in self.tables], _notes_in(self.extra_txt)


@dataclass
class _ShownFrame:
    """A frame of a `FrameSummary`, and how it is shown.

    ``settings`` are statsmodels' own for the frame. ``tables`` print it as ``summary()`` does, and
    serve for as long as the user edits neither the frame nor its settings.
    """

    frame: pd.DataFrame
    settings: dict[str, Any]
    tables: Sequence[TextTable] = ()

    def __post_init__(self) -> None:
        self._first_frame, self._first_settings = self.frame.copy(), dict(self.settings)

    def show(self, frame: pd.DataFrame) -> Sequence[TextTable]:
        """Return the tables for ``frame``, which is this one or has taken its place."""
        unedited = self.settings == self._first_settings and frame.equals(self._first_frame)
        if self.tables and unedited:
            return self.tables
        title = self.tables[0].title if len(self.tables) == 1 else ""
        return [frame_table(frame, title, **self.settings)]


class FrameSummary(_Rendering, summary2.Summary):
    """statsmodels' second kind of summary, whose ``tables`` are DataFrames of numbers.

    ``frames`` are the header, the estimates and any others. Each is printed as one of ``tables``,
    except that the estimates may take several.
    """

    def __init__(
        self, frames: list[pd.DataFrame], tables: list[TextTable], notes: Sequence[Note]
    ) -> None:
        summary2.Summary.__init__(self)
        self.title, self.extra_txt = tables[0].title, _notes_in(notes)
        tables[0].title = None
        self._shown: list[_ShownFrame] = []

        after_estimates = len(tables) - (len(frames) - 2)
        tables_by_frame = [tables[:1], tables[1:after_estimates]]
        tables_by_frame += [[table] for table in tables[after_estimates:]]
        for place, frame in enumerate(frames):
            self.add_df(frame, index=place > 0, header=place > 0, float_format=None)
            self._shown[-1].tables = tables_by_frame[place]

    def add_df(
        self,
        df: pd.DataFrame,
        index: bool = True,
        header: bool = True,
        float_format: str | None = "%.4f",
        align: str = "r",
    ) -> None:
        super().add_df(df, index, header, float_format, align)
        self._shown.append(_ShownFrame(df, self.settings[-1]))

    def add_base(
        self,
        results: Results,
        alpha: float = 0.05,
        float_format: str = "%.4f",
        title: str | None = None,
        xname: Sequence[str] | None = None,
        yname: str | None = None,
    ) -> None:
        """Add the tables and notes of another fit, which may be one of statsmodels'."""
        # statsmodels' version reads attributes that only its own results have.
        if not hasattr(results, "_kind"):
            super().add_base(results, alpha, float_format, title, xname, yname)
            return
        other = results.summary2(yname, xname, title, alpha)
        for frame, settings in zip(other.tables, other.settings, strict=True):
            self.add_df(frame, settings["index"], settings["header"], float_format)
        self.title, self.extra_txt = other.title, [*self.extra_txt, *other.extra_txt]

    def _shown_as(self, place: int, frame: pd.DataFrame) -> _ShownFrame:
        """Find how to show the frame that now stands at ``place`` in ``tables``.

        A frame that was moved keeps its settings. One put in another's place takes that one's.
        """
        settings = self.settings[place] if len(self.settings) == len(self.tables) else {}
        same_frame = [shown for shown in self._shown if shown.frame is frame]
        for shown in same_frame or self._shown:
            if shown.settings is settings:
                return shown
        return same_frame[0] if same_frame else _ShownFrame(frame, settings)

    def _content(self) -> tuple[list[TextTable], list[str]]:
        """Return the tables that show the frames, the first under the title, and the notes."""
        tables: list[TextTable] = []
        for place, frame in enumerate(self.tables):
            tables += self._shown_as(place, frame).show(frame)
        if self.title and tables and not tables[0].title:
            tables[0] = copy.copy(tables[0])
            tables[0].title = self.title
        elif self.title:
            tables.insert(0, TextTable([], self.title))
        return tables, _notes_in(self.extra_txt)
