"""Reading ``constraints=``, and naming those that cannot be read or cannot hold."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import patsy

from gevlogit._errors import first_few, suggest
from gevlogit.specification._equations import Equation
from gevlogit.specification._log_names import read_linear, short_names
from gevlogit.specification._parameters import Parameters

#: A constraint as it was written, and one of its equations.
Constraint = tuple[str, Equation]

_NUMBER = r"\d*\.?\d+(?:[eE][-+]?\d+)?"
#: What could be one name: brackets and a call's parentheses may hold spaces and operators.
_WORD = r"(?:\[[^\]]*\]+|(?<=\w)\([^)]*\)+|[^\s=+*/,()<>^-])+"
_LINEAR = "Only sums of numbers times parameters are allowed: write 'a / b = 2' as 'a = 2 * b'."


def read_constraints(given: Any, parameters: Parameters, base: Any) -> list[Constraint]:
    """``base`` is the label of the base alternative."""
    texts = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise TypeError(
            "constraints must be a string or a list of strings, as in 'time[bus] = time[train]', "
            f"not {given!r}."
        )
    return [(text, equation) for text in texts for equation in _equations(text, parameters, base)]


def _equations(text: str, parameters: Parameters, base: Any) -> list[Equation]:
    if not text.strip():
        raise ValueError("A constraint is empty. Write one as in 'a = 2 * b', or leave it out.")
    names = parameters.labels(parameters.order)
    try:
        with np.errstate(all="ignore"):
            rows, levels = read_linear(text, names)
    except patsy.PatsyError as error:
        fault = _fault(text, [*names, *short_names(names)], base, error.message)
        raise ValueError(f"The constraint {text!r} {fault}") from None
    if not (np.isfinite(rows).all() and np.isfinite(levels).all()):
        raise ValueError(f"The constraint {text!r} divides by zero or holds an infinite number.")
    return [
        ({parameters.order[k]: float(row[k]) for k in np.flatnonzero(row)}, float(level))
        for row, level in zip(rows, levels, strict=True)
    ]


def _fault(text: str, names: list[str], base: Any, message: str) -> str:
    """Why patsy could not read a constraint."""
    known = "|".join([*map(re.escape, sorted(names, key=len, reverse=True)), _NUMBER])
    tokens = re.findall(rf"(?:{known})(?![\w.:\[(])|(\*\*|[<>^]|!=|{_WORD})", text)
    strange = [token for token in tokens if token]
    if {"<", ">", "!="} & set(strange):
        return "is not an equality. For limits on a parameter, pass bounds= to fit."
    if {"**", "^"} & set(strange) or message.startswith(("Can't multiply", "Can't divide")):
        return f"is not linear. {_LINEAR}"
    if not strange:
        return f"cannot be read: {message}. Write it as for t_test, as in 'a = 2 * b'."
    name, hint = strange[0], suggest(strange[0], names)
    stem = name.removesuffix(f"{base}]")
    if stem.endswith("[") and any(other.startswith(stem) for other in names):
        hint = f"{base} is the base alternative, so write 0 in its place."
    elif "[T." in name:
        hint += " A factor's reference level has no coefficient: write 0 in its place."
    elif name.endswith(")"):
        hint += f" Nor can it be a function of one. {_LINEAR}"
    return f"names {name!r}, which is not a parameter of this model. {hint}"


def determines(parameters: Parameters, constraints: list[Constraint], entry: int) -> bool:
    """Whether the constraints, with the fixed values, leave an entry only one value."""
    implied = replace(parameters, equations=[equation for _, equation in constraints]).implied
    return entry in implied and not implied[entry][0]


def constrained(parameters: Parameters, constraints: list[Constraint]) -> Parameters:
    if not constraints:
        return parameters
    elimination, equations = parameters.elimination(), []
    for number, (text, equation) in enumerate(constraints):
        if (left := elimination.add(equation, number)) is None:
            equations.append(equation)
            continue
        # One that follows from the others is true already, and takes no degree of freedom.
        if left[0]:
            others = _behind(parameters, constraints, number, left[1])
            raise ValueError(f"The constraint {text!r} contradicts {others}. Remove one of them.")
    texts = list(dict.fromkeys(text for text, _ in constraints))
    try:
        found = replace(parameters, equations=equations, constraints=texts).with_fixed({})
    except ValueError as error:
        raise ValueError(f"The constraints {first_few(texts)} cannot hold. {error}") from None
    if found.equations and found.interior is None:
        limited = [k for k in found.tied if found.kinds[k] in ("scale", "weight", "spread")]
        raise ValueError(
            f"Under the constraints {first_few(texts)}, some scale, weight or spread is always "
            f"zero or negative: see {first_few(found.labels(limited))}. Change the constraints, or "
            "hold a weight or a spread at zero with fixed=."
        )
    return found


def _behind(
    parameters: Parameters, constraints: list[Constraint], own: int, sources: set[int | None]
) -> str:
    """In words, what settles a constraint before it is imposed. The source None is a simplex."""
    numbers = sorted(number for number in sources if number is not None)
    entries = {k for number in numbers for k in constraints[number][1][0]}
    texts = [constraints[number][0] for number in numbers if number != own]
    found = ["what it already says" if t == constraints[own][0] else repr(t) for t in texts]
    if fixed := sorted(entries & parameters.fixed.keys()):
        values = ", ".join(f"{parameters.names[k]} = {parameters.fixed[k]:g}" for k in fixed)
        found.append(f"{values}, which the model holds fixed")
    found += ["the weights' adding up to 1"] * (None in sources)
    return " and ".join(dict.fromkeys(found))
