"""What a table's column names say of a mistake in reading or reshaping it."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

from gevlogit._errors import show, suggest

_SEPARATORS = "._- :/"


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


def looks_wide(names: Iterable[Any]) -> bool:
    """Whether the names run through labels, as ``price.bus`` and ``price.car`` do."""
    texts = [str(name) for name in names]
    if "case" in texts and "alt" in texts:
        return False
    labels: dict[str, set[str]] = defaultdict(set)
    for text in texts:
        if match := re.fullmatch(r"(.+[._])([^._]+)", text):
            labels[match[1]].add(match[2])
    runs = {stem: frozenset(found) for stem, found in labels.items() if len(found) > 1}
    # One run with underscores, such as hh_size and hh_income, is an ordinary way to name things.
    return "alt" not in texts and (
        len(set(runs.values())) < len(runs)
        or any(stem.endswith(".") or len(found) > 2 for stem, found in runs.items())
    )


def other_spelling(stem: str, sep: str, names: Iterable[Any]) -> str:
    """How to gather the columns of a stem that no name starts with, followed by ``sep``."""
    texts = [name for name in names if isinstance(name, str) and name != stem]
    marks = re.escape(_SEPARATORS)
    after = (re.fullmatch(f"{re.escape(stem)}([{marks}]*).+", text) for text in texts)
    found = Counter(match[1] for match in after if match).most_common(1)
    if found and found[0][1] > 1:
        example = next(text for text in texts if text.startswith(stem + found[0][0]))
        return f'For columns such as {show(example)}, pass sep="{found[0][0]}".'
    before = (re.fullmatch(f"(.+?)[{marks}]*{re.escape(stem)}", text) for text in texts)
    columns = {match[1]: match[0] for match in before if match}
    if len(columns) > 1:
        shown = dict(list(columns.items())[:8])
        spelt = repr({stem: shown}) if shown == columns else f"{repr({stem: shown})[:-2]}, ...}}}}"
        return f"The labels come first in the names, so spell them out: attributes={spelt}."
    return (
        f"Check the stem and sep=, or spell the columns out as a dict. {suggest(stem + sep, texts)}"
    )
