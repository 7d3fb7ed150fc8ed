"""The ordered generalised extreme value model."""

from __future__ import annotations

import itertools
import numbers
import re
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from gevlogit._errors import DataError, check_option, first_few, show
from gevlogit.data._formula._names import caller_names
from gevlogit.data._learn import Survey
from gevlogit.data._limits import MAX_WINDOW
from gevlogit.data._outside import OWN_NEST
from gevlogit.data._positions import POSITION
from gevlogit.data._schema import Schema
from gevlogit.data._values import sort_labels
from gevlogit.estimation._model import Data
from gevlogit.models._base import ChoiceModel
from gevlogit.models._options import FormulaOptions, Options
from gevlogit.models._trees import known_label, scale_of
from gevlogit.specification._nesting import Nest, Nesting

if TYPE_CHECKING:
    from typing_extensions import Unpack


def _is_only_alphabetical(labels: list[Any]) -> bool:
    """Whether text is in the alphabet's order, and does not itself show that order to be meant.

    Single letters do show it, and so do rising numbers among the same words, as in 18-24, 25-34.
    """
    if len(labels) < 3 or not all(isinstance(label, str) for label in labels):
        return False
    if labels != sorted(labels) or all(len(label) == 1 for label in labels):
        return False
    figures = [re.search(r"-?\d*\.?\d+", label) for label in labels]
    if not all(figures) or len({"".join(filter(str.isalpha, label)) for label in labels}) > 1:
        return True
    return any(a >= b for a, b in itertools.pairwise(float(n[0]) for n in figures if n))


class OGEV(ChoiceModel):
    """Small's (1987) ordered GEV model, in which neighbours in an order are closer substitutes.

    ``P_a = ∂S/∂u_a`` with ``S = δ ln Σ_r (Σ_a W[r − a] exp(u_a/σ_r))^(σ_r/δ)``. With positions
    counted from 0, window r holds those from ``r − M`` to ``r``.

    Parameters
    ----------
    endog, exog : array_like
        As for `MNLogit`. Most models are built with `from_formula`.
    order : list or str, optional
        The labels in order, or the column that gives each row's position, in which there may be
        ties and only the ranks matter. By default numeric or ordered-categorical order; a
        categorical whose order is merely the alphabet's is refused.
    window : int
        M: how many places apart two alternatives may be and still share a window.
    window_weights : "equal", "free" or sequence of float
        ``W[0], …, W[M]``, which add up to 1. When they are free, ``W[0]`` is implied.
    sigma : {"common", "free"}
        One ``sigma``, or ``sigma[r]`` for each window. An end window with one alternative shares
        its neighbour's.
    **options
        See `MNLogit.from_formula`.

    Examples
    --------
    >>> import gevlogit as gl
    >>> fit = gl.OGEV.from_formula("PID ~ selfLR", gl.datasets.load_anes96(), window=2).fit()
    >>> print(fit.params["sigma"].round(3))
    0.19
    """

    _keywords = ("order", "window", "window_weights", "sigma")

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        order: Sequence[Any] | None = None,
        window: int = 1,
        window_weights: Literal["equal", "free"] | Sequence[float] = "equal",
        sigma: Literal["common", "free"] = "common",
        **options: Unpack[Options],
    ) -> None:
        self._from_arrays(
            endog, exog, options, order=order, window=window, weights=window_weights, sigma=sigma
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        order: Sequence[Any] | str | None = None,
        window: int = 1,
        window_weights: Literal["equal", "free"] | Sequence[float] = "equal",
        sigma: Literal["common", "free"] = "common",
        **options: Unpack[FormulaOptions],
    ) -> OGEV:
        """Build the model from a formula and a table; see the class and `MNLogit.from_formula`."""
        names = caller_names(options.get("eval_env", 0))
        own = {"order": order, "window": window, "weights": window_weights, "sigma": sigma}
        return cls._from_formula(formula, data, names, options, **own)

    def _columns(self, **own: Any) -> dict[str, Any]:
        return {"group": own["order"]} if isinstance(own["order"], str) else {}

    def _positions(self, schema: Schema, survey: Survey, order: Any) -> list[tuple[Any, bool]]:
        """Each position's name, and whether it holds a single alternative."""
        by_column = isinstance(order, str)
        if order is None and schema.roles.alt == POSITION:
            raise DataError("Without alt=, OGEV needs order= to name a column of positions.")
        if order is None or by_column:
            levels = survey.groups if by_column else survey.labels
            if by_column and OWN_NEST in levels.values:
                raise DataError(
                    f"The outside alternative {show(schema.roles.outside)} needs a position in "
                    f"{show(order)}. List its rows with one, or give order= the labels in order."
                )
            if not levels.has_order:
                raise DataError(
                    f"OGEV needs an order, and {first_few(levels.values)} in "
                    f"{show(order) if by_column else survey.source} have none but the alphabet's. "
                    "Pass order= with the labels in order, or use numbers or an ordered "
                    "categorical."
                )
            ranked = levels.values if levels.ordered else sort_labels(levels.values)
            is_written = schema.summands and schema.array_names is None
            if not is_written and _is_only_alphabetical(ranked):
                raise DataError(
                    f"{first_few(ranked)} in {show(order) if by_column else survey.source} are in "
                    "alphabetical order, which pandas gives by default. Pass order= with the "
                    "labels in their true order, even if it is this one, or a column of numbers."
                )
        else:
            if isinstance(order, set | frozenset | dict):
                raise TypeError("order must be a list of the labels in order, or a column's name.")
            ranked = [known_label(survey, label, "order") for label in order]
            times = Counter(ranked)
            for label in [*schema.labels, *ranked]:
                if times[label] != 1:
                    raise DataError(
                        f"order must list each alternative in {survey.source} once, but has "
                        f"{show(label)} {times[label]} times. For ties, give a column of positions."
                    )
        if by_column:
            schema.use_group_column(ranked, survey.homes)
        else:
            schema.label_groups = {label: position for position, label in enumerate(ranked)}
        return [(name, not by_column or survey.group_sizes[name] == 1) for name in ranked]

    def _nest(self, schema: Schema, survey: Survey, data: Data, **own: Any) -> Nesting:
        window, given = own["window"], own["weights"]
        check_option("sigma", own["sigma"], ("common", "free"))
        if not isinstance(window, numbers.Integral) or not 1 <= int(window) <= MAX_WINDOW:
            raise ValueError(
                f"window must be a whole number from 1 to {MAX_WINDOW}, not {window!r}."
            )
        window, positions = int(window), self._positions(schema, survey, own["order"])
        nesting, n_windows = Nesting.rooted("delta", []), len(positions) + window
        first, last = int(positions[0][1]), n_windows - 1 - positions[-1][1]
        scales = [
            scale_of(nesting, min(max(r, first), last), own["sigma"]) for r in range(n_windows)
        ]
        weights = [nesting.parameter(f"W[{m}]") for m in range(window + 1)]
        nesting.simplexes = [weights]
        if isinstance(given, str):
            check_option("window_weights", given, ("equal", "free"))
            given = [1 / (window + 1)] * (window + 1) if given == "equal" else []
        elif np.shape(given) != (window + 1,):
            raise ValueError(
                f"window_weights must hold window + 1 = {window + 1} values that add up to 1, or "
                f"be 'equal' or 'free', not {given!r}."
            )
        nesting.given = dict(zip(weights, map(float, given), strict=False))
        for r, scale in enumerate(scales):
            inside = range(max(r - window, 0), min(r + 1, len(positions)))
            nesting.nests.append(Nest(str(r), scale, 0, [(p, weights[r - p]) for p in inside]))
        return nesting
