"""The mixed logit."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from gevlogit.data._formula._names import caller_names
from gevlogit.data._learn import Survey
from gevlogit.data._schema import Schema
from gevlogit.estimation._model import Data
from gevlogit.models._base import ChoiceModel
from gevlogit.models._options import FormulaOptions, Options
from gevlogit.models._random import optional_nests, panel_columns, random_tastes
from gevlogit.specification._nesting import Nesting
from gevlogit.specification._tastes import BLOCK_NODES, Tastes

if TYPE_CHECKING:
    from typing_extensions import Unpack


class MixedLogit(ChoiceModel):
    """The logit with random coefficients, fitted by simulated maximum likelihood.

    A chooser's likelihood is ``∫ Π_t P_t(β) f(β) dβ``: the product over their cases, averaged over
    the law of the coefficients. Each random coefficient is ``mean + sd · z``, with z of mean 0 and
    variance 1, or plus or minus the exponential of that. The integral is taken on nodes that are
    placed on each chooser's posterior.

    Parameters
    ----------
    endog, exog : array_like
        As for `MNLogit`. Most models are built with `from_formula`.
    random : dict
        The law of each random coefficient, by its name or its term's: ``"normal"``,
        ``"lognormal"``, ``"-lognormal"`` (always negative), ``"triangular"`` or ``"uniform"``.
        ``sd[name]`` is a standard deviation: a uniform's half-width is √3 of it and a
        triangular's √6. A lognormal has ``meanlog[name]`` and ``sdlog[name]``. A lognormal
        ``numeraire`` makes the scale random: ``u = exp(sd · z) (−price + ...)``.
    correlated : bool or list of str
        Correlate all the normal and lognormal coefficients, or those listed. ``params`` then holds
        their Cholesky factor ``chol[a,b]``, and ``all_params`` adds ``sd[a]`` and ``corr[a,b]``.
        The random scale of a ``numeraire`` cannot be among them.
    panel : str or list of str, optional
        The column, or columns, of choosers who make several choices with the same coefficients.
    draws : int, optional
        The nodes for each chooser. By default the fit takes as many as bring each estimate within
        a tenth of a standard error of the exact one, each standard error within 5%, and the
        log-likelihood within 0.3. If 65,536 would not do that, it has not converged. A number is
        also that of the points over which the answers average.
    seed : int
        Nodes follow the choosers' sorted ids, so the order of the rows does not matter.
    nests : dict or str, optional
        Nests beneath the random coefficients, as for `NestedLogit`.
    sigma : {"free", "common"}
        As for `NestedLogit`.
    **options
        See `MNLogit.from_formula`.

    Examples
    --------
    >>> import gevlogit as gl
    >>> fit = gl.MixedLogit.from_formula(
    ...     "choice ~ gcost + wait", gl.datasets.load_travel_mode(), case="individual", alt="mode",
    ...     random={"wait": "normal"}, draws=128,
    ... ).fit()
    >>> list(fit.params.index[-2:])
    ['wait', 'sd[wait]']
    """

    _keywords = ("random", "correlated", "panel", "draws", "seed", "nests", "sigma")

    def __init__(  # type: ignore[misc]
        self,
        endog: Any,
        exog: Any,
        *,
        random: Mapping[str, str] | None = None,
        correlated: bool | Sequence[str] = False,
        panel: Any = None,
        draws: int | None = None,
        seed: int = 0,
        nests: Mapping[Any, Any] | None = None,
        sigma: Literal["free", "common"] = "free",
        **options: Unpack[Options],
    ) -> None:
        own = zip(
            self._keywords, (random, correlated, panel, draws, seed, nests, sigma), strict=True
        )
        self._from_arrays(endog, exog, options, **dict(own))

    @classmethod
    def from_formula(  # type: ignore[misc]
        cls,
        formula: str,
        data: Any,
        *,
        random: Mapping[str, str] | None = None,
        correlated: bool | Sequence[str] = False,
        panel: Hashable | list[Hashable] | None = None,
        draws: int | None = None,
        seed: int = 0,
        nests: Mapping[Any, Any] | str | None = None,
        sigma: Literal["free", "common"] = "free",
        **options: Unpack[FormulaOptions],
    ) -> MixedLogit:
        """Build the model from a formula and a table; see the class and `MNLogit.from_formula`."""
        names = caller_names(options.get("eval_env", 0))
        own = zip(
            cls._keywords, (random, correlated, panel, draws, seed, nests, sigma), strict=True
        )
        return cls._from_formula(formula, data, names, options, **dict(own))

    def _columns(self, **own: Any) -> dict[str, Any]:
        return panel_columns(own)

    def _n_points(self, **own: Any) -> int | None:
        return BLOCK_NODES

    def _nest(self, schema: Schema, survey: Survey, data: Data, **own: Any) -> Nesting:
        return optional_nests(schema, survey, data, own)

    def _tastes(self, schema: Schema, nesting: Nesting, options: Mapping[str, Any]) -> Tastes:
        return random_tastes(schema, options)
