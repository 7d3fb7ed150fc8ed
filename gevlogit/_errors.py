"""The package's errors and warnings, and the phrases that its messages share."""

from __future__ import annotations

import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType, ModuleType
from typing import Any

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


def show(value: Any) -> str:
    """A label as a message prints it: text in quotes, anything else bare."""
    if type(value) is tuple:
        return f"({', '.join(map(show, value))})"
    return repr(str(value)) if isinstance(value, str) else str(value)


def first_few(values: Iterable[Any], limit: int = 5) -> str:
    """List the first values and count the rest."""
    items = list(values)
    listed = ", ".join(show(item) for item in items[:limit])
    return listed if len(items) <= limit else f"{listed} and {len(items) - limit:,} more"


def name_cases(cases: Iterable[Any]) -> str:
    """'case 3', or 'cases 3, 7, 8, 9, 11 and 40 more'."""
    items = list(cases)
    return f"{'case' if len(items) == 1 else 'cases'} {first_few(items)}"


def suggest(name: Any, candidates: Iterable[Any]) -> str:
    """A sentence that offers the nearest match, or else lists what there is."""
    options = list(candidates)
    folded = {str(option).casefold(): option for option in options}
    close = difflib.get_close_matches(str(name).casefold(), list(folded), n=1, cutoff=0.6)
    if close:
        return f"Did you mean {show(folded[close[0]])}?"
    return f"Choose from {first_few(options, 12)}."


def check_option(name: str, value: Any, options: Iterable[Any]) -> None:
    """Refuse a value that is not one of an argument's options."""
    allowed = list(options)
    if not any(type(value) is type(option) and value == option for option in allowed):
        listed = ", ".join(map(repr, allowed))
        nearest = suggest(value, allowed)
        hint = f" {nearest}" if nearest.startswith("Did") else ""
        raise ValueError(f"{name} must be one of {listed}, not {value!r}.{hint}")


_CLUSTERS = "pass cov_type='cluster', cov_kwds={'groups': column} to fit"

#: What to do in place of a keyword of statsmodels or of another call. Several may share a key.
_OF_MODELS = {
    "subset": "Here only a choice model's from_formula takes it. Filter first: data[mask].",
    "drop_cols": "In statsmodels it drops columns of the design. Leave the term out of the "
    "formula, or hold a coefficient at 0 with fixed={name: 0}.",
    "hasconst": "In statsmodels it says whether there is a constant, which is found here without "
    "it. Leave it out.",
    "check_rank": "In statsmodels it checks for collinear terms, which is always done here. Leave "
    "it out.",
    "exposure": "In statsmodels its logarithm is an offset. Pass the logarithm as offset=.",
    "family link": "In statsmodels it picks a GLM. Here the class is the model: leave it out.",
    "weights var_weights": "Pass freq_weights= if a case stands for several identical ones, or "
    "sample_weights= for a survey's weights.",
    "cov_type cov_kwds method maxiter start_params bounds rum": "It is an argument of fit.",
    "cluster clusters": f"To cluster errors by chooser, pass panel=. Otherwise {_CLUSTERS}.",
    "nests": "It is an argument of NestedLogit and CrossNestedLogit.",
    "order window": "It is an argument of OGEV.",
    "random draws correlated": "It is an argument of MixedLogit.",
}
_OF_FIT = {
    "tol gtol xtol ftol pgtol": "In statsmodels it says when to stop. Here the search always runs "
    "to the precision of the likelihood: leave it out.",
    "full_output retall callback fargs skip_hessian warn_convergence": "In statsmodels it "
    "controls what the optimiser reports. Leave it out.",
    "use_t": "In statsmodels it asks for Student's t. Tests here use the normal distribution: "
    "leave it out.",
    "groups cluster clusters": f"For clustered errors, {_CLUSTERS}.",
    "weights freq_weights sample_weights fixed base panel": "Give it to the model, not to fit; "
    "weights are freq_weights= or sample_weights=.",
}
_OF_COVARIANCES = {
    "df_correction": "In statsmodels it takes the degrees of freedom of t and F tests from the "
    "number of clusters, as they always are here. Leave it out.",
    "use_t": _OF_FIT["use_t"],
    "time maxlags kernel weights_func": "In statsmodels it belongs to HAC errors, which are not "
    "offered. Cluster by the chooser to allow for dependence over time.",
    "scaling_factor": "In statsmodels it multiplies the covariance. Multiply cov_params() instead.",
}
_LONG = (
    "Arrays hold one row per chooser. For a long table call "
    "{model}.from_formula('choice ~ price', data, case='id', alt='mode'), with your columns' names."
)


def _explain(function: str, name: str, known: list[str]) -> str | None:
    """Advice on a keyword that ``function``, which takes those in ``known``, does not have."""
    if function.startswith("SelectionModel"):
        table = {key: _OF_MODELS[key] for key in ("subset", "hasconst")}
        table["weights freq_weights sample_weights"] = "Both stages use the first stage's weights."
    elif "freq_weights" in known:
        table = dict(_OF_MODELS)
        if "case" in known:
            table["groups"] = (
                "In statsmodels' conditional logit it names the choice sets. Here that is case=, "
                f"with alt= for each row's alternative. For clustered errors, {_CLUSTERS}."
            )
        else:
            table["case alt groups counts"] = _LONG.format(model=function)
    else:
        table = {"fit": _OF_FIT, "cov_kwds": _OF_COVARIANCES}.get(function, {})
    return next((text for names, text in table.items() if name in names.split()), None)


def _is_slip(word: str, option: str) -> bool:
    """Whether a word is an option cut short, or with a letter after the first wrong or moved."""
    if len(word) != len(option):
        return len(word) > 3 and option.startswith(word)
    wrong = sum(a != b for a, b in zip(word, option, strict=True))
    return word[0] == option[0] and (wrong == 1 or sorted(word) == sorted(option))


def check_keywords(function: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse an unknown keyword, saying what it is elsewhere or naming a close known one."""
    allowed = list(known)
    for name in given:
        if name not in allowed:
            word = str(name).casefold()
            close = difflib.get_close_matches(word, allowed, n=1, cutoff=0.8)
            close += [option for option in allowed if _is_slip(word, option)]
            hint = f"Did you mean {close[0]!r}?" if close else f"It takes {first_few(allowed, 30)}."
            raise TypeError(
                f"{function}() got an unexpected keyword argument {name!r}. "
                + (_explain(function, name, allowed) or hint)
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
