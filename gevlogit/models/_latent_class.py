"""The latent-class logit."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from gevlogit._errors import IdentificationError
from gevlogit.data._formula._names import caller_names
from gevlogit.data._learn import Survey
from gevlogit.data._schema import Schema
from gevlogit.estimation._model import Data
from gevlogit.models._base import ChoiceModel
from gevlogit.models._options import FormulaOptions, Options
from gevlogit.models._random import (
    check_count,
    optional_nests,
    panel_columns,
    random_tastes,
)
from gevlogit.specification._full_vector import common_blocks
from gevlogit.specification._latent_classes import LatentClasses
from gevlogit.specification._naming import coefficient_names, named_coefficients
from gevlogit.specification._nesting import Nesting
from gevlogit.specification._tastes import BLOCK_NODES, Tastes

if TYPE_CHECKING:
    from typing_extensions import Unpack

_MOST_CLASSES = 100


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

    _keywords = (
        "classes", "panel", "membership", "shared", "nests", "sigma", "random", "correlated",
        "draws", "seed",
    )  # fmt: skip

    def __init__(  # type: ignore[misc]
        self,
        endog: Any,
        exog: Any,
        *,
        classes: int = 2,
        panel: Any = None,
        shared: Sequence[str] = (),
        nests: Mapping[Any, Any] | None = None,
        sigma: Literal["free", "common"] = "free",
        random: Mapping[str, str] | None = None,
        correlated: bool | Sequence[str] = False,
        draws: int | None = None,
        seed: int = 0,
        **options: Unpack[Options],
    ) -> None:
        if "membership" in options:
            raise TypeError("membership= names columns, so it needs from_formula and a table.")
        own = classes, panel, None, shared, nests, sigma, random, correlated, draws, seed
        self._from_arrays(endog, exog, options, **dict(zip(self._keywords, own, strict=True)))

    @classmethod
    def from_formula(  # type: ignore[misc]
        cls,
        formula: str,
        data: Any,
        *,
        classes: int = 2,
        panel: Hashable | list[Hashable] | None = None,
        membership: str | None = None,
        shared: Sequence[str] = (),
        nests: Mapping[Any, Any] | str | None = None,
        sigma: Literal["free", "common"] = "free",
        random: Mapping[str, str] | None = None,
        correlated: bool | Sequence[str] = False,
        draws: int | None = None,
        seed: int = 0,
        **options: Unpack[FormulaOptions],
    ) -> LatentClassLogit:
        """Build the model from a formula and a table; see the class and `MNLogit.from_formula`."""
        names = caller_names(options.get("eval_env", 0))
        own = classes, panel, membership, shared, nests, sigma, random, correlated, draws, seed
        named = dict(zip(cls._keywords, own, strict=True))
        return cls._from_formula(formula, data, names, options, **named)

    def _columns(self, **own: Any) -> dict[str, Any]:
        check_count("classes", own["classes"], 1, _MOST_CLASSES)
        constant = isinstance(own["membership"], str) and own["membership"].strip() == "1"
        return {**panel_columns(own), "membership": None if constant else own["membership"]}

    def _n_points(self, **own: Any) -> int | None:
        return own["classes"] * (1 if own["random"] is None else BLOCK_NODES)

    def _nest(self, schema: Schema, survey: Survey, data: Data, **own: Any) -> Nesting:
        return optional_nests(schema, survey, data, own)

    def _tastes(self, schema: Schema, nesting: Nesting, options: Mapping[str, Any]) -> Tastes:
        within = Tastes(schema.n_coefficients)
        if options["random"] is not None or options["correlated"]:
            within = random_tastes(schema, options)
        names = [*coefficient_names(schema), *[p.name for p in within.parameters]]
        common = [p.name for b in common_blocks(schema, nesting).values() for p in b]
        listed = [options["shared"]] if isinstance(options["shared"], str) else options["shared"]
        listed, shared = list(() if listed is None else listed), set()
        for name in (name for name in listed if name not in common):
            spread = name in [p.name for p in within.parameters]
            shared |= {
                *([names.index(name)] if spread else named_coefficients(schema, name, "shared"))
            }
        shared |= {
            k for k, owner in enumerate(within.owners, schema.n_coefficients) if owner in shared
        }
        own = [(k, name) for k, name in enumerate(names) if name is not None and k not in shared]

        numeraire, scale_name = options.get("numeraire"), nesting.names[0]
        is_free = options.get("scale") == "free" or numeraire is not None
        is_shared = scale_name in listed or numeraire in {names[k] for k in shared} - {None}
        own_scale = scale_name if is_free and not is_shared else None
        if options["classes"] > 1 and not own_scale and all(name == numeraire for _, name in own):
            raise IdentificationError(
                "The classes would have the same coefficients, so nothing could tell them apart. "
                "Take a term out of shared=, or add one to the formula."
            )
        membership = [column.name for column in schema.membership.columns]
        n_classes, n_shocks = int(options["classes"]), len(nesting.names)
        return LatentClasses(
            within, n_classes, dict(own), own_scale, membership, len(common), n_shocks
        )
