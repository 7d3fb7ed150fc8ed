"""The named blocks of the full vector, and the kinds of parameter in them.

The *full vector* holds every parameter in its natural units, whether it is estimated, fixed or
implied by others. Code finds a parameter by its block and treats it by its kind, so a new sort of
parameter takes a field of `ParameterBlocks`, a line in `_full_vector`, and maybe a row of `KINDS`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sized
from typing import Literal, NamedTuple


class Kind(NamedTuple):
    """What all the parameters of one kind have in common."""

    #: Whether it is in the unit of utility, and so doubles when utility and every scale do.
    has_unit: bool
    #: Whether it multiplies a column of data in a logit, whose likelihood is then concave in it.
    is_linear: bool
    #: The values that it may take. Shares are not negative, and a set of them adds up to 1.
    values: Literal["real", "positive", "nonnegative", "share"]


#: In the order in which they give way: an equation is solved for a parameter of its earliest kind.
KINDS = {
    # A window's weight, or an alternative's allocation to a nest.
    "weight": Kind(has_unit=False, is_linear=False, values="share"),
    # The scale of the shocks: overall, in a nest, or in a latent class.
    "scale": Kind(has_unit=True, is_linear=False, values="positive"),
    # A random coefficient's standard deviation, or a diagonal entry of a Cholesky factor.
    "spread": Kind(has_unit=True, is_linear=False, values="nonnegative"),
    # An entry of a Cholesky factor below the diagonal.
    "loading": Kind(has_unit=True, is_linear=False, values="real"),
    # A parameter inside a term, or in a case's scale.
    "nonlinear": Kind(has_unit=False, is_linear=False, values="real"),
    # A coefficient in the logit that assigns choosers to latent classes.
    "membership": Kind(has_unit=False, is_linear=True, values="real"),
    # A coefficient of utility.
    "coefficient": Kind(has_unit=True, is_linear=True, values="real"),
}


class Parameter(NamedTuple):
    """One entry of the full vector, as the part of the model that needs it declares it."""

    #: None for an entry that users never see: a base alternative's zero, or an offset's one.
    name: str | None
    #: A key of `KINDS`.
    kind: str
    #: Where the search starts. None if that follows from a plain logit's solution.
    start: float | None = None
    #: The coefficient whose column of the design it multiplies, and so whose typical size it has;
    #: −1 if there is none.
    sized_like: int = -1


class ParameterBlocks(NamedTuple):
    """The entries of each block, which are none in a model that lacks it.

    The blocks follow each other in this order, which saved files rely on.
    """

    #: The coefficients of the design's columns: their means if random, in the first class.
    coefficients: range
    #: The standard deviations of random coefficients, or the entries of their Cholesky factor.
    spreads: range
    #: The coefficients and spreads of the latent classes after the first, and then their scales.
    later_classes: range
    #: For each of those classes, its constant and its coefficients in the logit of membership.
    membership: range
    #: The parameters inside terms, which ``nonlinear=`` names.
    nonlinear: range
    #: The coefficients of ``scale_by=``, in the logarithm of a case's scale.
    case_scale: range
    #: The overall scale, and then the nests' scales and weights, as the `Nesting` numbers them.
    shocks: range

    @classmethod
    def holding(cls, contents: Mapping[str, Sized]) -> ParameterBlocks:
        """Lay blocks end to end, given their parameters by the block's name."""
        ranges, end = [], 0
        for name in cls._fields:
            start, end = end, end + len(contents.get(name, ()))
            ranges.append(range(start, end))
        return cls(*ranges)
