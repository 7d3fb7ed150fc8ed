"""What a table's column names say of a mistake in reading its file."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any


def misread_file(names: Iterable[Any]) -> str:
    """How to read the file again, if its header was not split or not found; otherwise ""."""
    texts = [str(name) for name in names]
    joined = [text for text in texts if re.search("[;\t|]", text)]
    if len(texts) == 1 and "," in texts[0]:
        joined = texts
    if joined and not joined[0].startswith("sep=") and len(texts) <= 2:
        return f"Its header is {joined[0][:60]!r}: pass the file's separator to read_csv(sep=)."
    if texts and texts[0].startswith("sep="):
        return "Its first line only names the separator: pass read_csv(skiprows=1) and that sep=."
    if sum(text.startswith("Unnamed: ") for text in texts) > 1 or len(texts) == 1:
        return "If the file has lines above its header, pass skiprows= to read_csv or read_excel."
    return ""
