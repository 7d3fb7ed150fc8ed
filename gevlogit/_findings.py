"""Findings: the facts about the statistics that the package warns of.

A check that finds such a fact makes a `Finding`. The finding warns once, and is kept among the
notes that the summary prints. Code asks for a finding's ``kind``, and never reads its text.
Input that is ambiguous is refused instead, and data that merely look odd are not checked.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Literal

from scipy.integrate import IntegrationWarning
from statsmodels.tools.sm_exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    EstimationWarning,
    HessianInversionWarning,
    PerfectSeparationWarning,
    ValueWarning,
)

from gevlogit._errors import RUMWarning, warn

Kind = Literal[
    "not converged",
    "separation",
    "flat likelihood",
    "on a bound",
    "not random utility",
    "several maxima",
    "wrong sign",
    "weak identification",
    "degenerate classes",
    "few clusters",
    "cases dropped",
    "no information",
    "simulation error",
    "numerical error",
    "approximate inference",
    "undefined",
]

#: The class of warning that each kind of fact raises.
CATEGORIES: dict[Kind, type[Warning]] = {
    "not converged": ConvergenceWarning,
    "separation": PerfectSeparationWarning,
    "flat likelihood": HessianInversionWarning,
    "on a bound": EstimationWarning,
    "not random utility": RUMWarning,
    "several maxima": EstimationWarning,
    "wrong sign": EstimationWarning,
    "weak identification": CollinearityWarning,
    # A latent class that is empty, like another, or told apart almost perfectly.
    "degenerate classes": EstimationWarning,
    "few clusters": ValueWarning,
    "cases dropped": ValueWarning,
    # Cases or restrictions that add nothing, such as a case with one alternative.
    "no information": ValueWarning,
    "simulation error": EstimationWarning,
    # An integral or a derivative that missed its tolerance.
    "numerical error": IntegrationWarning,
    # A standard error or a test whose usual theory does not hold here.
    "approximate inference": ValueWarning,
    # A figure that is NaN, infinite or unbounded, with the reason.
    "undefined": ValueWarning,
}


@dataclass(frozen=True)
class Finding:
    """A fact about the statistics: its ``kind`` for code, and its ``text`` for people."""

    kind: Kind
    text: str

    def __str__(self) -> str:
        return self.text

    def warn(self, details: str = "") -> Finding:
        """Raise the warning, and return the finding to be kept for the summary.

        ``details`` ends the warning alone. Ids of cases go there, because a result that is saved
        without its data keeps its notes.
        """
        if (held := _HELD.get()) is not None:
            held.append((self, details))
        else:
            warn(f"{self.text} {details}".strip(), CATEGORIES[self.kind])
        return self


def warn_of_inaccuracy(text: str, details: str = "") -> None:
    """Warn of a numerical error. Its size goes in ``details``, so that a summary has one note."""
    Finding("numerical error", text).warn(details)


#: Findings with the details of their warnings, which have yet to be raised.
Held = list[tuple[Finding, str]]
_HELD: ContextVar[Held | None] = ContextVar("held", default=None)


@contextmanager
def holding() -> Iterator[Held]:
    """Give a list that collects this thread's findings in place of their warnings.

    A worker uses it to hand its findings back, and an answer to keep them for its summary.
    """
    held: Held = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


#: A line under a summary: a finding, or a plain remark that raises no warning.
Note = Finding | str


def findings_of(notes: Iterable[Note], *kinds: Kind) -> list[Finding]:
    """Return the findings among ``notes`` that are of one of ``kinds``, or all if none is named."""
    findings = [note for note in notes if isinstance(note, Finding)]
    return [finding for finding in findings if not kinds or finding.kind in kinds]
