"""The README and the manual: the code runs, it prints what is shown, and links lead somewhere.

``python -m tests.test_manual docs/page.md`` writes a page's output and draws its figures afresh.
"""

import io
import re
import runpy
import sys
from contextlib import redirect_stdout
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import gevlogit as gl

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FILES = ROOT / "docs" / "files.md"
#: A block of Python, with the output and the figure that may follow it.
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n?```text\n(?P<shown>.*?)^```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<image>[^)]+)\))?",
    re.MULTILINE | re.DOTALL,
)
DECIMAL = re.compile(r"(-?\d+\.\d+(?:e[-+]\d+)?)")


def name(page):
    return page.relative_to(ROOT).as_posix()


def run(page):
    """Run a page's examples in turn. Yield each with what it printed, and the names so far."""
    text, names = page.read_text("utf-8"), {}
    for example in EXAMPLE.finditer(text):
        lines_above = "\n" * text.count("\n", 0, example.start("code"))
        layout = pd.option_context("display.width", 80, "display.max_columns", None)
        with layout, redirect_stdout(io.StringIO()) as output:
            exec(compile(lines_above + example["code"], str(page), "exec"), names)
        yield example, "".join(f"{s.rstrip()}\n" for s in output.getvalue().splitlines()), names
    plt.close("all")


def last_digit(number):
    return Decimal(10) ** number.as_tuple().exponent


def agree(shown, printed):
    """Whether two outputs differ only in spacing, by one in a last digit, or past the sixth."""
    ours, theirs = DECIMAL.split(shown), DECIMAL.split(printed)
    if [words.split() for words in ours[::2]] != [words.split() for words in theirs[::2]]:
        return False
    pairs = zip(map(Decimal, ours[1::2]), map(Decimal, theirs[1::2]), strict=True)
    return all(
        abs(a - b) <= max(min(last_digit(a), last_digit(b)), abs(a) / 10**6) for a, b in pairs
    )


def check(page):
    for example, printed, _ in run(page):
        if example["shown"] is not None and not agree(example["shown"], printed):
            assert printed == example["shown"]


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("wait   -0.250  210", True),
        ("wait -0.251 210", True),
        ("wait -0.252 210", False),
        ("wait -0.3 210", False),
        ("wait 0.250 210", False),
        ("wait -0.250 211", False),
        ("cost -0.250 210", False),
        ("wait -0.250 210 0.1", False),
        ("", False),
    ],
)
def test_only_spacing_and_rounding_may_differ(printed, expected):
    assert agree("wait -0.250 210", printed) is expected


@pytest.mark.parametrize(
    "page", [p for p in PAGES if p != FILES and EXAMPLE.search(p.read_text("utf-8"))], ids=name
)
def test_code_prints_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check(page)


def test_every_kind_of_file_gives_the_same_fit(tmp_path, monkeypatch):
    pytest.importorskip("openpyxl")
    pyreadstat = pytest.importorskip("pyreadstat")
    monkeypatch.chdir(tmp_path)
    trips = gl.datasets.load_travel_mode()
    trips["gcost"] += 1000.25  # changes no choice, but needs a decimal mark and a thousands mark
    modes = dict(enumerate(["air", "train", "bus", "car"], start=1))
    coded = trips.assign(mode=[list(modes.values()).index(mode) + 1 for mode in trips["mode"]])
    labels = {"mode": modes, "wait": {0: "no wait"}}
    coded.to_stata("trips.dta", write_index=False, value_labels=labels)
    pyreadstat.write_sav(coded, "trips.sav", variable_value_labels=labels)
    merged = trips.assign(individual=trips["individual"].mask(trips["individual"].duplicated()))
    merged.to_excel("trips.xlsx", sheet_name="Trips", startrow=2, index=False)
    trips["gcost"] = trips["gcost"].map("{:,.2f}".format).str.translate(str.maketrans(",.", ".,"))
    trips.to_csv("trips.csv", sep=";", index=False, encoding="cp1252")
    check(FILES)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_all_output_follows_its_code(page):
    assert "```text" not in EXAMPLE.sub("", page.read_text("utf-8"))


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_demo(capsys):
    runpy.run_path(str(ROOT / "examples" / "demo.py"), run_name="__main__")
    output = capsys.readouterr().out
    for text in (
        "MNLogit Regression",
        "NestedLogit Regression",
        "OGEV Regression",
        "W[1]",
        "lambda",
    ):
        assert text in output


def refresh(page):
    """Write each example's output into its text block, and its ``figure`` into its image."""
    text, outputs = page.read_text("utf-8"), []
    for example, printed, names in run(page):
        if example["shown"] is not None:
            outputs.append((example.span("shown"), printed))
        if example["image"] and "figure" in names:
            names.pop("figure").savefig(page.parent / example["image"], dpi=100)
    for (start, end), printed in reversed(outputs):
        text = text[:start] + printed + text[end:]
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for path in sys.argv[1:]:
        refresh(Path(path))
