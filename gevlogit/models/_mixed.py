"""The mixed logit, and the reading of its options, which latent classes take too."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

from gevlogit._errors import check_option, check_whole_number, first_few
from gevlogit._limits import MAX_DRAWS
from gevlogit._types import ColumnName, Label, Table
from gevlogit.data._dataset import Dataset
from gevlogit.data._learn import ObservedLevels
from gevlogit.data._schema import Schema
from gevlogit.models._base import ChoiceModel
from gevlogit.models._nested import build_tree
from gevlogit.models._options import FormulaOptions, Options
from gevlogit.specification._mixing import DISTRIBUTIONS, RANDOM_SCALE, MixingDistribution
from gevlogit.specification._naming import coefficient_names, named_coefficients
from gevlogit.specification._nesting import Nesting
from gevlogit.specification._random_tastes import RandomTastes
from gevlogit.specification._tastes import BLOCK_NODES, Tastes

if TYPE_CHECKING:
    from typing_extensions import Unpack

#: The nodes of a model whose fit has yet to choose their number.
_NODES = 4096
#: The points that answers average over, for one random coefficient, two, three, and more.
_POINTS = (128, 256, 1024, 2048)
#: The same where some coefficient is lognormal, since its tail needs points too.
_LOGNORMAL_POINTS = (256, 512, 2048, 4096)
#: A seed must fit a 64-bit integer, with room to count on from it.
_LARGEST_SEED = 2**62


class MixedLogit(ChoiceModel):
    """The logit with random coefficients, fitted by simulated maximum likelihood.

    A chooser's likelihood is ``∫ Π_t P_t(β) f(β) dβ``: the product over their cases, averaged over
    the distribution of the coefficients. Each random coefficient is ``mean + sd · z``, with z of
    mean 0 and variance 1, or plus or minus the exponential of that. The integral is taken on nodes
    that are placed on each chooser's posterior.

    Parameters
    ----------
    endog, exog : array_like
        As for `MNLogit`. Most models are built with `from_formula`.
    random : dict
        The distribution of each random coefficient, by its name or its term's: ``"normal"``,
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

    _group_option = "nests"

    @classmethod
    def from_formula(  # type: ignore[misc]
        cls,
        formula: str,
        data: Table,
        *,
        random: Mapping[str, str] | None = None,
        correlated: bool | Sequence[str] = False,
        panel: ColumnName | list[ColumnName] | None = None,
        draws: int | None = None,
        seed: int = 0,
        nests: Mapping[Label, object] | str | None = None,
        sigma: Literal["free", "common"] = "free",
        **options: Unpack[FormulaOptions],
    ) -> MixedLogit:
        """Build the model from a formula and a table; see the class and `MNLogit.from_formula`."""
        return cls._from_formula(locals())

    def _checked(self, options: Options) -> Options:
        check_draws(options)
        return options

    def _block_points(self, options: Options) -> int:
        return BLOCK_NODES

    def _nest(
        self, schema: Schema, observed: ObservedLevels, data: Dataset, options: Options
    ) -> Nesting:
        return optional_tree(schema, observed, data, options)

    def _tastes(self, schema: Schema, nesting: Nesting, options: Options) -> Tastes:
        return random_tastes(schema, options)


def optional_tree(
    schema: Schema, observed: ObservedLevels, data: Dataset, options: Options
) -> Nesting:
    """Build the nests beneath the tastes, or a plain logit's nesting if there are none."""
    if options["nests"] is None:
        return Nesting.rooted("sigma", [0])
    return build_tree(schema, observed, data, options["nests"], options["sigma"])


def check_draws(options: Options) -> None:
    """Check the options ``draws`` and ``seed``."""
    if options["draws"] is not None:
        check_whole_number("draws", options["draws"], 2, MAX_DRAWS)
    check_whole_number("seed", options["seed"], 0, _LARGEST_SEED)


def random_tastes(schema: Schema, options: Options) -> RandomTastes:
    """Build the tastes that ``random``, ``correlated``, ``draws`` and ``seed`` describe."""
    by_column = _read_random(schema, options["random"], options.get("numeraire"))
    correlated = _read_correlated(schema, options["correlated"], by_column)
    columns, distributions = list(by_column), list(by_column.values())
    # The Cholesky factor has its diagonal, and a lower triangle among those that are correlated.
    cells = [
        (q, j)
        for q in range(len(columns))
        for j in range(q + 1)
        if q == j or {columns[q], columns[j]} <= correlated
    ]
    if options["draws"] is None:
        points = _LOGNORMAL_POINTS if any(one.sign for one in distributions) else _POINTS
        n_points, n_nodes = points[min(len(columns), len(points)) - 1], _NODES
    else:
        n_points = n_nodes = int(options["draws"])
    names = coefficient_names(schema)
    return RandomTastes(
        schema.n_coefficients,
        [str(names[k]) for k in columns],
        columns,
        distributions,
        cells,
        n_points,
        int(options["seed"]),
        n_nodes,
        is_automatic=options["draws"] is None,
    )


def _read_random(
    schema: Schema, random: Mapping[str, str], numeraire: str | None
) -> dict[int, MixingDistribution]:
    """Read ``random`` as the distribution of each random coefficient, by its entry."""
    if not isinstance(random, Mapping) or not random:
        raise TypeError(f"random must be a dict such as {{'price': 'normal'}}, not {random!r}.")
    by_column: dict[int, MixingDistribution] = {}
    for name, given in random.items():
        check_option(f"The distribution of {name!r}", given, tuple(DISTRIBUTIONS))
        distribution = DISTRIBUTIONS[given]
        if name == numeraire:
            if not (distribution.is_normal and distribution.sign):
                raise ValueError(
                    f"The numeraire {name!r} can only be random as 'lognormal', since its size is "
                    "the inverse of the scale and must stay positive."
                )
            distribution = RANDOM_SCALE
        by_column.update(dict.fromkeys(named_coefficients(schema, name, "random"), distribution))
    return by_column


def _read_correlated(
    schema: Schema,
    correlated: bool | Sequence[str] | None,
    by_column: dict[int, MixingDistribution],
) -> set[int]:
    """Read ``correlated`` as the entries of the coefficients that are correlated."""
    eligible = [k for k, one in by_column.items() if one.is_normal and not one.is_scale]
    if isinstance(correlated, bool | None):
        joint = set(eligible) if correlated else set()
    else:
        listed = [correlated] if isinstance(correlated, str) else correlated
        joint = {k for name in listed for k in named_coefficients(schema, name, "correlated")}
    names = coefficient_names(schema)
    if correlated and (len(joint) < 2 or not joint <= set(eligible)):
        text = (
            "correlated needs two or more coefficients that are normal or lognormal in random=. No "
            "other distribution can be correlated, nor can the numeraire."
        )
        if others := [k for k, one in by_column.items() if not one.is_normal]:
            text += f" {names[others[0]]!r} is {by_column[others[0]].name!r}."
        raise ValueError(text)
    if correlated is True and len(joint) < len(by_column):
        left_out = first_few(names[k] for k in by_column if k not in joint)
        raise ValueError(
            f"correlated=True cannot include {left_out}: only normal and lognormal coefficients "
            "other than the numeraire can be correlated. To leave it independent, "
            f"pass correlated={[names[k] for k in eligible]}."
        )
    return joint
