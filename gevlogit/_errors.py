"""The package's errors and warnings, and the phrases that its messages share.

A refusal says what is wrong, where, and what to do. The functions here word the parts that recur,
so that every message quotes a label or offers a near match in the same way.
"""

from __future__ import annotations

import difflib
import importlib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType, ModuleType

from statsmodels.tools.sm_exceptions import ModelWarning

_PACKAGE = os.path.dirname(__file__) + os.sep


class DataError(ValueError):
    """The table, the formula or a saved file cannot be used as given."""

    __module__ = "gevlogit"


class IdentificationError(ValueError):
    """The data cannot tell some parameters of the specification apart."""

    __module__ = "gevlogit"


class RUMWarning(ModelWarning):
    """A nest's scale exceeds its parent's, so the fit is not a random utility model."""

    __module__ = "gevlogit"


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line of the call stack that lies outside the package."""
    frame: FrameType | None = sys._getframe()  # noqa: SLF001 (Python documents it)
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def show(value: object) -> str:
    """Return a label as a message prints it: text in quotes, and anything else bare."""
    if type(value) is tuple:
        return f"({', '.join(map(show, value))})"
    return repr(str(value)) if isinstance(value, str) else str(value)


def first_few(values: Iterable[object], limit: int = 5) -> str:
    """List the first ``limit`` values and count the rest, as in "3, 7 and 40 more"."""
    items = list(values)
    listed = ", ".join(show(item) for item in items[:limit])
    return listed if len(items) <= limit else f"{listed} and {len(items) - limit:,} more"


def name_cases(cases: Iterable[object]) -> str:
    """Phrase some ids as "case 3", or as "cases 3, 7, 8, 9, 11 and 40 more"."""
    items = list(cases)
    return f"{'case' if len(items) == 1 else 'cases'} {first_few(items)}"


def _did_you_mean(name: object, options: Iterable[object]) -> str:
    """Return a sentence that offers the option nearest to ``name``, or "" if none is near."""
    folded = {str(option).casefold(): option for option in options}
    close = difflib.get_close_matches(str(name).casefold(), list(folded), n=1, cutoff=0.6)
    return f"Did you mean {show(folded[close[0]])}?" if close else ""


def suggest(name: object, candidates: Iterable[object]) -> str:
    """Return a sentence that offers the candidate nearest to ``name``, or else lists them."""
    options = list(candidates)
    return _did_you_mean(name, options) or f"Choose from {first_few(options, 12)}."


def check_option(name: str, value: object, options: Iterable[object]) -> None:
    """Refuse a ``value`` of the argument ``name`` that is not one of its ``options``."""
    allowed = list(options)
    # The types must match too, since True == 1.
    if not any(type(value) is type(option) and value == option for option in allowed):
        listed = ", ".join(map(repr, allowed))
        hint = _did_you_mean(value, allowed)
        raise ValueError(f"{name} must be one of {listed}, not {value!r}. {hint}".strip())


def check_whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """Return the argument ``name`` as an int, if it is a whole number within the limits."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        count = int(value)
        if count >= least and (most is None or count <= most):
            return count
    limits = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise ValueError(f"{name} must be a whole number {limits}, not {value!r}.")


def check_keywords(function: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a keyword that ``function`` does not know, listing those that it does."""
    allowed = list(known)
    for name in given:
        if name not in allowed:
            raise TypeError(
                f"{function}() got an unexpected keyword argument {name!r}. It takes "
                f"{first_few(allowed, 40)}. {_did_you_mean(name, allowed)}".strip()
            )


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, from gevlogit's {extra!r} extra: pip install {package}"
        ) from error
