"""The names of a lognormal coefficient's parameters, which say that they belong to its logarithm.

In a table beside another model, a row called ``price`` would pass for the coefficient itself. So
the two parameters are shown as ``meanlog[price]`` and ``sdlog[price]``. Wherever a parameter is
looked up, the short names ``price`` and ``sd[price]`` find them too.
"""

from __future__ import annotations

from collections.abc import Container, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy

from gevlogit._types import Floats


def mean_of_log(name: str) -> str:
    """``meanlog[x]`` for ``x``."""
    return f"meanlog[{name}]"


def spread_of_log(name: str) -> str:
    """``sdlog[x]`` for ``sd[x]``. An entry of a Cholesky factor keeps its name."""
    return "sdlog" + name.removeprefix("sd") if name.startswith("sd[") else name


def full_name(name: Any, names: Container[str]) -> Any:
    """The one of ``names`` that ``name`` is short for. Anything else comes back as it is."""
    if not isinstance(name, str) or name in names:
        return name
    return next((full for full in (mean_of_log(name), spread_of_log(name)) if full in names), name)


def short_names(names: Sequence[str]) -> dict[str, int]:
    """Each short name, with the position in ``names`` of the parameter that it finds."""
    positions = {}
    for position, name in enumerate(names):
        if name.startswith("meanlog["):
            positions[name.removeprefix("meanlog[").removesuffix("]")] = position
        elif name.startswith("sdlog["):
            positions["sd" + name.removeprefix("sdlog")] = position
    return {short: position for short, position in positions.items() if short not in names}


def read_linear(hypothesis: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    """R and q in ``R b = q``, from equations in ``names`` written in patsy's language."""
    short = short_names(names)
    equations = patsy.DesignInfo([*names, *short]).linear_constraint(hypothesis)
    rows, on_short = np.hsplit(equations.coefs, [len(names)])
    rows[:, list(short.values())] += on_short
    return rows, equations.constants[:, 0]


class ParameterIndex(pd.Index):
    """An index of parameters in which a short name finds its row.

    Only look-ups are affected. Alignment goes by the full names, so that a logarithm is never set
    beside a coefficient.
    """

    def _full(self, name: Any) -> Any:
        return full_name(name, set(self))

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(self._full(key))

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(self._full(key))

    def _get_indexer_strict(self, key: Any, axis_name: str) -> Any:
        # pandas has no public hook for looking up a list of labels.
        return super()._get_indexer_strict([self._full(name) for name in key], axis_name)

    def __reduce__(self) -> Any:
        return parameter_index, (list(self), self.name)


def parameter_index(names: Sequence[str], name: Any = None) -> pd.Index:
    """The index of a table of parameters: a plain one, unless some have short names."""
    if not short_names(names):
        return pd.Index(names, name=name)
    # pandas lets a subclass hold only NumPy's dtypes, and its constructor never returns one.
    index = pd.Index(names, dtype=object, name=name)
    index.__class__ = ParameterIndex
    return index
