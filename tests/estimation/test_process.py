"""A fit leaves the process as it found it, and shares it with other threads."""

import io
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.support import build, clean_fit, clean_table, simulated


def test_fits_in_threads_leave_the_filters_and_the_random_state():
    models = [build("MNLogit", clean_table(), "choice ~ x + price | 0") for _ in range(8)]
    expected = models[0].fit().llf

    def state():
        return list(warnings.filters), np.geterr(), str(np.random.get_state())  # noqa: NPY002

    before = state()
    with ThreadPoolExecutor(len(models)) as pool:
        fits = list(pool.map(lambda model: model.fit(), models))
    assert state() == before
    assert [fit.llf for fit in fits] == pytest.approx([expected] * len(fits))


@pytest.mark.parametrize("kind", ["CrossNestedLogit", "MixedLogit"])
def test_reused_arrays_change_no_number(kind, switch):
    model = build(kind, simulated(3000))
    points = [clean_fit(kind).params * (1 - k / 50) for k in range(6)]
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(model.hessian, points))
    switch(scratch_cells=0)
    np.testing.assert_allclose(found, [model.hessian(point) for point in points], rtol=1e-10)


class Log:
    def __init__(self):
        self.text = ""

    def write(self, text):
        self.text += text


class Terminal(Log):
    def isatty(self):
        return True


@pytest.mark.parametrize("progress", [None, True])
def test_progress_goes_to_a_log_only_when_asked(progress, monkeypatch, switch):
    switch(seconds_before_progress=0.0)
    closed, log, terminal = io.StringIO(), Log(), Terminal()
    closed.close()
    for stream in (None, closed, log, terminal):
        monkeypatch.setattr(sys, "stderr", stream)
        assert clean_fit("MNLogit").model.fit(progress=progress).converged
    assert "Fitting" in terminal.text
    assert bool(log.text) == bool(progress)
