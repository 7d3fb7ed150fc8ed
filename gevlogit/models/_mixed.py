"""The mixed logit."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import check_option, first_few, suggest, warn
from gevlogit.data._formula._names import caller_names
from gevlogit.data._learn import Survey
from gevlogit.data._limits import MAX_DRAWS
from gevlogit.data._schema import Schema
from gevlogit.estimation._model import Data
from gevlogit.models._apart import marked_if_apart
from gevlogit.models._base import ChoiceModel
from gevlogit.models._options import FormulaOptions, Options
from gevlogit.models._trees import build_tree
from gevlogit.specification._names import coefficient_names, coefficient_terms
from gevlogit.specification._nesting import Nesting
from gevlogit.specification._random_tastes import LAWS, RandomTastes
from gevlogit.specification._tastes import Tastes

if TYPE_CHECKING:
    from typing_extensions import Unpack


class MixedLogit(ChoiceModel):
    """The logit with random coefficients, fitted by simulated maximum likelihood.

    A chooser's likelihood is ``(1/R) Σ_r Π_t P_t(β_r)``: the mean over R draws of the product over
    their cases. Each random coefficient is ``mean + sd · z``, with z of mean 0 and variance 1, or
    plus or minus the exponential of that.

    Parameters
    ----------
    endog, exog : array_like
        As for `MNLogit`. Most models are built with `from_formula`.
    random : dict
        The law of each random coefficient, by its name or its term's: ``"normal"``,
        ``"lognormal"``, ``"-lognormal"`` (always negative), ``"triangular"`` or ``"uniform"``.
        ``sd[name]`` is a standard deviation: a uniform's half-width is √3 of it and a
        triangular's √6. A lognormal's two parameters are those of its logarithm. A lognormal
        ``numeraire`` makes the scale random: ``u = exp(sd · z) (−price + ...)``.
    correlated : bool or list of str
        Correlate all the normal and lognormal coefficients, or those listed. ``params`` then holds
        their Cholesky factor ``chol[a,b]``, and ``all_params`` adds ``sd[a]`` and ``corr[a,b]``.
    panel : str or list of str, optional
        The column, or columns, of choosers who make several choices with the same coefficients.
    draws : int
        Scrambled Sobol' draws for each chooser. Powers of two are best balanced.
    seed : int
        Draws follow the choosers' sorted ids, so the order of the rows does not matter.
    nests, sigma : optional
        Nests beneath the random coefficients, as for `NestedLogit`.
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

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        random: Mapping[str, str] | None = None,
        correlated: bool | Sequence[str] = False,
        panel: Any = None,
        draws: int = 512,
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
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        random: Mapping[str, str] | None = None,
        correlated: bool | Sequence[str] = False,
        panel: Hashable | list[Hashable] | None = None,
        draws: int = 512,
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
        for name, least, most in (("draws", 2, MAX_DRAWS), ("seed", 0, 2**62)):
            if not isinstance(own[name], numbers.Integral) or not least <= own[name] <= most:
                raise ValueError(
                    f"{name} must be a whole number from {least} to {most:,}, not {own[name]!r}."
                )
        return {
            "panel": own["panel"],
            "group": own["nests"] if isinstance(own["nests"], str) else None,
        }

    def _nest(self, schema: Schema, survey: Survey, data: Data, **own: Any) -> Nesting:
        if own["nests"] is None:
            return Nesting.rooted("sigma", [0])
        tree = build_tree(schema, survey, own["nests"], own["sigma"])
        return marked_if_apart(tree, data.source())

    def _coefficients(self, schema: Schema, name: str, where: str) -> list[int]:
        names, terms = coefficient_names(schema), coefficient_terms(schema)
        if name in names:
            return [names.index(name)]
        found = [k for k, term in enumerate(terms) if term == name and names[k] is not None]
        if not found:
            raise ValueError(
                f"{where} names {name!r}, which is not a coefficient or a term of the formula. "
                + suggest(name, filter(None, names))
            )
        return found

    def _tastes(
        self, schema: Schema, numeraire: str | None, notes: list[str], **own: Any
    ) -> Tastes:
        random, correlated, names = (
            own["random"],
            own["correlated"],
            coefficient_names(schema),
        )
        if not isinstance(random, Mapping) or not random:
            raise TypeError(f"random must be a dict such as {{'price': 'normal'}}, not {random!r}.")
        laws = {}
        for name, law in random.items():
            check_option(f"The law of {name!r}", law, LAWS)
            if name == numeraire and not law.endswith("lognormal"):
                raise ValueError(
                    f"The numeraire {name!r} can only be random as 'lognormal', since its size is "
                    "the inverse of the scale and must stay positive."
                )
            law = "scale" if name == numeraire else law
            laws.update(dict.fromkeys(self._coefficients(schema, name, "random"), law))
        columns = list(laws)
        normal = [k for k in columns if laws[k].endswith("normal")]
        if isinstance(correlated, bool | None):
            joint = normal if correlated else []
        else:
            listed = [correlated] if isinstance(correlated, str) else correlated
            joint = [k for name in listed for k in self._coefficients(schema, name, "correlated")]
        if correlated and (len(set(joint)) < 2 or not set(joint) <= set(normal)):
            raise ValueError(
                "correlated needs two or more coefficients, all normal or lognormal in random= and "
                "none the numeraire."
            )
        if correlated is True and (apart := [names[k] for k in columns if k not in joint]):
            notes.append(
                f"correlated=True leaves out {first_few(apart)}, which stays independent: only "
                "normal and lognormal coefficients other than the numeraire can be correlated. To "
                f"say so, pass correlated={[names[k] for k in joint]}."
            )
            warn(notes[-1], ValueWarning)
        entries = [
            (q, j)
            for q, row in enumerate(columns)
            for j, column in enumerate(columns[: q + 1])
            if q == j or (row in joint and column in joint)
        ]
        labels = [str(names[k]) for k in columns]
        return RandomTastes(
            schema.n_coefficients,
            labels,
            columns,
            list(laws.values()),
            entries,
            int(own["draws"]),
            int(own["seed"]),
        )
