"""Choose which combinations of options a test runs by default, and which in the slow suite."""

import heapq
from itertools import combinations, product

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


def cover(cases, size, taken=()):
    """Add to ``taken`` until it holds every combination of ``size`` values that ``cases`` do.

    Each step takes the first of the cases that add the most. What a case adds can only shrink,
    so it is counted again only when it comes to the top of the heap.
    """

    def combinations_in(case):
        return set(combinations(enumerate(case), size))

    sample, covered = list(taken), set().union(*map(combinations_in, taken))
    held = [combinations_in(case) for case in cases]
    heap = [(-len(values), number) for number, values in enumerate(held)]
    while heap:
        last_count, number = heapq.heappop(heap)
        held[number] -= covered
        if len(held[number]) == -last_count:
            sample.append(cases[number])
            covered |= held[number]
        elif held[number]:
            heapq.heappush(heap, (-len(held[number]), number))
    return sample
