"""Collecting inaccuracies."""

from collections.abc import Iterator
from contextlib import contextmanager

from gevlogit._findings import Finding, holding


@contextmanager
def collecting(wanted: bool = True) -> Iterator[list[Finding]]:  # MOVED
    findings: list[Finding] = []
    with holding() as held:
        yield findings
    if wanted:
        findings += [finding.warn(details) for finding, details in held]
