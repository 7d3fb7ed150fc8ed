"""Parametrise a test so that a part of its cases runs by default, and the rest are slow."""

from itertools import product

import pytest


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


def crossed(one_in, always=(), **axes):
    """Cross the arguments' values, and leave one combination in ``one_in`` to the default suite.

    Every value of every argument occurs by default. A value in ``always`` does so with all others.
    """
    cases, seen = [], set()
    for numbered in product(*map(enumerate, axes.values())):
        places, values = zip(*numbered, strict=True)
        quick = sum(places) % one_in == 0 or any(value in always for value in values)
        cases.append(pytest.param(*values) if quick else slow(*values))
        seen.update(enumerate(places) if quick else ())
    assert len(seen) == sum(map(len, axes.values())), "some value occurs only in slow cases"
    return pytest.mark.parametrize(list(axes), cases)
