"""The benchmark of every path leaves out no public name, and its lines run."""

import sys

import pytest

from benchmarks.paths import timing
from benchmarks.paths.lines import Line
from benchmarks.paths.names import left_out
from benchmarks.paths.studies import STUDIES

LINES = {line for study in STUDIES.values() for line in study.lines}
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak memory from /proc")


def test_every_public_name_has_a_line():
    assert left_out(LINES) == []
    others = [line for line in LINES if "diversion_ratios" not in line.code]
    assert left_out(others) == ["fit.diversion_ratios"]


@on_linux
@pytest.mark.slow
def test_every_public_name_gives_an_answer_in_some_study():
    names = ["logit", "nested", "mixed", "classes", "selection, probit", "selection, Heckman"]
    answered = set()
    for name in [*names, *(name for name in STUDIES if name.startswith("arrays"))]:
        study = STUDIES[name]
        timings = timing.run(study, study.lines, min(study.cases, 400), 5, True, limit=60)
        answered |= {line for line, taken in timings.items() if not taken.refusal}
    assert left_out(answered) == []


@on_linux
def test_a_line_is_stopped_at_the_limit_and_a_refusal_is_kept():
    study = STUDIES["arrays, Gumbel"]
    codes = ["while True: pass", "shocks.invert(u)", "shocks.nest_shares(u)"]
    lines = [Line(code) for code in codes]
    endless, refused = timing.run(study, lines, 3, 5, False, limit=0.2).values()
    assert endless.stopped
    assert "probabilities" in refused.refusal
