"""The options that every model takes, as types. `MNLogit.from_formula` documents them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict

import patsy
from numpy.typing import ArrayLike

from gevlogit._types import Label

#: An option as the user gave it, which may be of any type.
Unchecked: TypeAlias = Any
#: All the keywords of a call, by name.
Options: TypeAlias = Mapping[str, Unchecked]
#: A column's name, or its values.
Column: TypeAlias = Hashable | ArrayLike


class ArrayOptions(TypedDict, total=False):
    """The options of a model made from arrays."""

    base: Label
    panel: Column
    available: Column | Mapping[Label, Column]
    offset: Column | Mapping[Label, Column]
    freq_weights: Column
    sample_weights: Column
    fixed: Mapping[str, float] | None
    constraints: str | Sequence[str] | None
    numeraire: str | None
    scale: float | Literal["free"] | None
    missing: Literal["drop", "raise"]


class FormulaOptions(ArrayOptions, total=False):
    """The options of a model made from a formula and a table."""

    case: Hashable | list[Hashable]
    alt: Hashable
    counts: bool | Literal["as_given"]
    ranks: bool
    worst: Column
    shares: bool
    outside: Label
    subset: Column
    repeated: bool
    nonlinear: Mapping[str, float] | None
    scale_by: str | None
    eval_env: int | Mapping[str, object] | patsy.EvalEnvironment
