"""The latent-class logit, and the reading of which parameters its classes share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

from gevlogit._errors import IdentificationError, check_whole_number
from gevlogit._limits import FEW_VALUES, check_cells, check_coefficients
from gevlogit._types import ColumnName, Label, Table
from gevlogit.data._dataset import Dataset
from gevlogit.data._learn import ObservedLevels
from gevlogit.data._schema import Schema
from gevlogit.models._base import ChoiceModel
from gevlogit.models._mixed import check_draws, optional_tree, random_tastes
from gevlogit.models._options import FormulaOptions, Options
from gevlogit.specification._full_vector import common_blocks
from gevlogit.specification._latent_classes import LatentClasses
from gevlogit.specification._naming import coefficient_names, named_coefficients
from gevlogit.specification._nesting import Nesting
from gevlogit.specification._tastes import BLOCK_NODES, Tastes

if TYPE_CHECKING:
    from typing_extensions import Unpack

#: Far more than data can tell apart, so a larger number is a slip.
_MOST_CLASSES = 100
#: The search holds up to twice so many square matrices, and `check_cells` allows for twice.
_HESSIANS = 12


class LatentClassLogit(ChoiceModel):
    """The logit in which each chooser has the coefficients of one of a few unobserved classes.

    A chooser's likelihood is ``Σ_c π_c Π_t P_t(β_c)``, a sum over the classes of a product over
    their cases. Membership is a logit with class 1 as its base: ``π_c ∝ exp(γ_c' z)``. ``fit``
    tries many starts, and numbers the classes from the largest, unless ``fixed``, ``constraints``
    or ``bounds`` tells them apart.

    Parameters
    ----------
    endog, exog : array_like
        As for `MNLogit`. Most models are built with `from_formula`.
    classes : int
        The number of classes. Each has its own coefficients, such as ``price[1]``.
    panel : str or list of str, optional
        The column, or columns, of choosers who make several choices and keep their class.
    membership : str, optional
        The chooser variables z, as terms such as ``"age + C(region)"``. Their coefficients are
        ``class[2]:age``, and the constants are ``class[2]``.
    shared : list of str, optional
        The coefficients or terms that are the same in every class, with their spreads if they are
        random. With ``numeraire`` each class has its own scale, unless the numeraire or the scale
        is listed here.
    nests : dict or str, optional
        Nests within the classes, as for `NestedLogit`. The classes share the nests' scales.
    sigma : {"free", "common"}
        As for `NestedLogit`.
    random : dict, optional
        Random coefficients within the classes, as for `MixedLogit`.
    correlated : bool or list of str
        As for `MixedLogit`.
    draws : int, optional
        As for `MixedLogit`.
    seed : int
        For the draws. That of the starts is an argument of ``fit``.
    **options
        See `MNLogit.from_formula`. In ``fixed``, a name without a class stands for every class.

    Examples
    --------
    >>> import gevlogit as gl
    >>> fit = gl.LatentClassLogit.from_formula(
    ...     "choice ~ price + battery + brand | 0", gl.datasets.simulate_conjoint(),
    ...     case=["resp", "task"], alt="concept", outside="none", classes=2, panel="resp",
    ... ).fit()
    >>> fit.params[["price[1]", "price[2]"]].round(2).tolist()
    [-0.04, -0.02]
    """

    _group_option = "nests"

    @classmethod
    def from_formula(  # type: ignore[misc]
        cls,
        formula: str,
        data: Table,
        *,
        classes: int = 2,
        panel: ColumnName | list[ColumnName] | None = None,
        membership: str | None = None,
        shared: Sequence[str] = (),
        nests: Mapping[Label, object] | str | None = None,
        sigma: Literal["free", "common"] = "free",
        random: Mapping[str, str] | None = None,
        correlated: bool | Sequence[str] = False,
        draws: int | None = None,
        seed: int = 0,
        **options: Unpack[FormulaOptions],
    ) -> LatentClassLogit:
        """Build the model from a formula and a table; see the class and `MNLogit.from_formula`."""
        return cls._from_formula(locals())

    def _checked(self, options: Options) -> Options:
        """Check ``classes``, ``draws`` and ``seed``, and read a ``membership`` of "1" as none."""
        check_whole_number("classes", options["classes"], 1, _MOST_CLASSES)
        check_draws(options)
        membership = options["membership"]
        if isinstance(membership, str) and membership.strip() == "1":
            # Membership always has its constants.
            return {**options, "membership": None}
        return options

    def _block_points(self, options: Options) -> int:
        return int(options["classes"]) * (1 if options["random"] is None else BLOCK_NODES)

    def _nest(
        self, schema: Schema, observed: ObservedLevels, data: Dataset, options: Options
    ) -> Nesting:
        return optional_tree(schema, observed, data, options)

    def _tastes(self, schema: Schema, nesting: Nesting, options: Options) -> Tastes:
        """Work out which parameters each class has for itself."""
        within = Tastes(schema.n_coefficients)
        if options["random"] is not None or options["correlated"]:
            within = random_tastes(schema, options)

        # The coefficients and spreads that each class has for itself.
        names = [*coefficient_names(schema), *(spread.name for spread in within.parameters)]
        common = [one.name for block in common_blocks(schema, nesting).values() for one in block]
        listed = _as_list(options["shared"])
        shared = _shared_places(schema, within, [name for name in listed if name not in common])
        specific = {k: name for k, name in enumerate(names) if name is not None and k not in shared}

        # An overall scale that is estimated differs by class too, unless it or its unit is shared.
        numeraire, scale_name = options.get("numeraire"), nesting.names[0]
        is_estimated = options.get("scale") == "free" or numeraire is not None
        shares_unit = numeraire is not None and numeraire in {names[k] for k in shared}
        has_scales = is_estimated and scale_name not in listed and not shares_unit

        n_classes = int(options["classes"])
        if n_classes > 1 and not has_scales and set(specific.values()) <= {numeraire}:
            raise IdentificationError(
                "The classes would have the same coefficients, so nothing could tell them apart. "
                "Take a term out of shared=, or add one to the formula."
            )
        _check_size(n_classes, len(names) + 1 + len(schema.membership.columns))
        return LatentClasses(
            within,
            n_classes,
            specific,
            scale_name if has_scales else None,
            [column.name for column in schema.membership.columns],
            n_common=len(common),
            n_shocks=len(nesting.names),
        )


def _check_size(n_classes: int, per_class: int) -> None:
    """Refuse classes whose Hessian would not fit. The starts count shared parameters in each."""
    count = n_classes * per_class
    cause = (
        f"Each of {n_classes} classes has {per_class:,} parameters. Use fewer classes or fewer "
        "terms, or drop the constants with '| 0'."
    )
    check_coefficients(count, cause)
    if count > FEW_VALUES:
        check_cells("The classes' Hessians", (_HESSIANS, count, count), cause)


def _as_list(names: str | Sequence[str] | None) -> list[str]:
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(names)


def _shared_places(schema: Schema, within: Tastes, names: list[str]) -> set[int]:
    """Find the coefficients and spreads with these names, and the spreads of those coefficients."""
    spreads = dict(enumerate(within.parameters, schema.n_coefficients))
    by_name = {spread.name: place for place, spread in spreads.items()}
    places: set[int] = set()
    for name in names:
        if name in by_name:
            places.add(by_name[name])
        else:
            places.update(named_coefficients(schema, name, "shared"))
    return places | {place for place, spread in spreads.items() if spread.sized_like in places}
