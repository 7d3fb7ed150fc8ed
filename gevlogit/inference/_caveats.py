"""What the reader of any answer should know about the fit behind it.

A prediction or an effect can be computed from a fit that did not converge, or whose nests' scales
make no distribution. Every answer takes its warnings, notes and refusals about that from here.
"""

from __future__ import annotations

from gevlogit._errors import first_few
from gevlogit._findings import Finding, Note
from gevlogit.estimation._fit import Fit

NOT_CONVERGED = Finding(
    "not converged",
    "The fit did not converge, so this answer does not rest on maximum likelihood estimates. See "
    "the notes of the fit's summary().",
)


def scales_above_parent(fit: Fit) -> list[str]:
    """List the labels of the nests' scales that exceed the scale above them."""
    return fit.parameters.labels(child for child, _ in fit.parameters.above_parent(fit.full))


def require_distribution(fit: Fit, what: str) -> None:
    """Refuse the call that ``what`` names, unless the fit is a random utility model."""
    if above := scales_above_parent(fit):
        raise ValueError(
            f"{what[0].upper()}{what[1:]} needs a distribution of the shocks, and this fit has "
            f"none: {first_few(above)} exceeds the scale above it. Fit again with fit(rum=True)."
        )


def caveats(fit: Fit) -> list[Note]:
    """List the notes on the fit that the summary of every answer repeats."""
    notes: list[Note] = [] if fit.converged else [NOT_CONVERGED]
    if above := scales_above_parent(fit):
        notes.append(
            f"{first_few(above)} exceeds the scale above it, so the fit is not a random utility "
            "model, and making one alternative worse can lower another's share. Fit again with "
            "fit(rum=True)."
        )
    # Older files do not say whether a maximum is regular.
    others = [(llf, all(is_regular)) for llf, _, _, *is_regular in fit.maxima[1:]]
    if any(is_regular for _, is_regular in others):
        notes.append("The likelihood has several local maxima; this is for the one reported.")
    elif any(llf > fit.maxima[0][0] for llf, _ in others):
        notes.append(
            "The likelihood is higher at a point that is no regular maximum; this is for the "
            "maximum reported."
        )
    return [*notes, *fit.cautions, *fit.calibration]


def warn_if_unsound(fit: Fit) -> None:
    """Warn if the fit did not converge, unless the caller chose its values with maxiter=0."""
    if not fit.converged and fit.settings["maxiter"]:
        NOT_CONVERGED.warn()
