"""The nested logit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

from gevlogit.data._formula._names import caller_names
from gevlogit.data._learn import Survey
from gevlogit.data._schema import Schema
from gevlogit.estimation._model import Data
from gevlogit.models._apart import marked_if_apart
from gevlogit.models._base import ChoiceModel
from gevlogit.models._options import FormulaOptions, Options
from gevlogit.models._trees import build_tree
from gevlogit.specification._nesting import Nesting

if TYPE_CHECKING:
    from typing_extensions import Unpack


class NestedLogit(ChoiceModel):
    """The nested logit: ``P_a = q(a|r) Q(r)``, in a tree of any depth.

    Within a nest ``q(a|r) ∝ exp(u_a/σ_r)``, and among nests ``Q(r) ∝ exp(V_r/δ)`` with
    ``V_r = σ_r ln Σ_a exp(u_a/σ_r)``. Shocks in a nest have the correlation ``1 − (σ_r/δ)²``.

    Parameters
    ----------
    endog, exog : array_like
        As for `MNLogit`. Most models are built with `from_formula`.
    nests : dict or str
        Lists of alternatives by the nest's name. A list may hold further dicts, as in
        ``{"ground": ["car", {"public": ["train", "bus"]}]}``. Alternatives left out stand alone,
        and a nest of one has no scale. Or the column that gives each row's nest.
    sigma : {"free", "common"}
        A scale ``sigma[nest]`` for each nest, or one ``sigma`` for all.
    **options
        See `MNLogit.from_formula`.

    Examples
    --------
    >>> import gevlogit as gl
    >>> fit = gl.NestedLogit.from_formula(
    ...     "choice ~ gcost + wait | income",
    ...     gl.datasets.load_travel_mode(), case="individual", alt="mode", base="car",
    ...     nests={"fly": ["air"], "ground": ["train", "bus", "car"]},
    ... ).fit()
    >>> print(fit.params["sigma[ground]"].round(3))
    0.637
    """

    _keywords = ("nests", "sigma")

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        nests: Mapping[Any, Any] | None = None,
        sigma: Literal["free", "common"] = "free",
        **options: Unpack[Options],
    ) -> None:
        self._from_arrays(endog, exog, options, nests=nests, sigma=sigma)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        nests: Mapping[Any, Any] | str | None = None,
        sigma: Literal["free", "common"] = "free",
        **options: Unpack[FormulaOptions],
    ) -> NestedLogit:
        """Build the model from a formula and a table; see the class and `MNLogit.from_formula`."""
        names = caller_names(options.get("eval_env", 0))
        return cls._from_formula(formula, data, names, options, nests=nests, sigma=sigma)

    def _columns(self, **own: Any) -> dict[str, Any]:
        return {"group": own["nests"]} if isinstance(own["nests"], str) else {}

    def _nest(self, schema: Schema, survey: Survey, data: Data, **own: Any) -> Nesting:
        tree = build_tree(schema, survey, own["nests"], own["sigma"])
        return marked_if_apart(tree, data.source())
