"""The ordered generalised extreme value model, whose nests are windows that slide along an order.

The groups of its nesting are the positions in that order.
"""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from gevlogit._errors import DataError, check_option, check_whole_number, first_few, show
from gevlogit._limits import MAX_WINDOW
from gevlogit._types import Label, Table
from gevlogit.data._dataset import Dataset
from gevlogit.data._labels import Levels, sort_labels
from gevlogit.data._learn import ObservedLevels
from gevlogit.data._roles import OWN_NEST, POSITION
from gevlogit.data._schema import Schema
from gevlogit.models._base import ChoiceModel
from gevlogit.models._nested import known_label, scale_of
from gevlogit.models._options import FormulaOptions, Options
from gevlogit.specification._nesting import Nest, Nesting

if TYPE_CHECKING:
    from typing_extensions import Unpack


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

    _group_option = "order"

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Table,
        *,
        order: Sequence[Label] | str | None = None,
        window: int = 1,
        window_weights: Literal["equal", "free"] | Sequence[float] = "equal",
        sigma: Literal["common", "free"] = "common",
        **options: Unpack[FormulaOptions],
    ) -> OGEV:
        """Build the model from a formula and a table; see the class and `MNLogit.from_formula`."""
        return cls._from_formula(locals())

    def _nest(
        self, schema: Schema, observed: ObservedLevels, data: Dataset, options: Options
    ) -> Nesting:
        """Make a nest of each window r, in which position p has the weight W[r − p]."""
        check_option("sigma", options["sigma"], ("common", "free"))
        window = check_whole_number("window", options["window"], 1, MAX_WINDOW)
        is_single = _place_in_order(schema, observed, options["order"])
        n_positions, n_windows = len(is_single), len(is_single) + window
        nesting = Nesting.rooted("delta", [])

        # An end window with one alternative has no scale of its own, and takes its neighbour's.
        first = 1 if is_single[0] else 0
        last = n_windows - 2 if is_single[-1] else n_windows - 1
        scales = [
            scale_of(nesting, min(max(r, first), last), options["sigma"]) for r in range(n_windows)
        ]

        weights = [nesting.parameter(f"W[{m}]") for m in range(window + 1)]
        nesting.simplexes = [weights]
        if (values := _read_weights(options["window_weights"], window)) is not None:
            nesting.given = dict(zip(weights, values, strict=True))

        for r, scale in enumerate(scales):
            inside = range(max(r - window, 0), min(r + 1, n_positions))
            nesting.nests.append(Nest(str(r), scale, 0, [(p, weights[r - p]) for p in inside]))
        return nesting


def _read_weights(given: str | Sequence[float], window: int) -> list[float] | None:
    """Read ``window_weights`` as the values of W[0], …, W[M], or None if they are estimated."""
    if isinstance(given, str):
        check_option("window_weights", given, ("equal", "free"))
        return [1 / (window + 1)] * (window + 1) if given == "equal" else None
    if np.shape(given) != (window + 1,):
        raise ValueError(
            f"window_weights must hold window + 1 = {window + 1} values that add up to 1, or "
            f"be 'equal' or 'free', not {given!r}."
        )
    return [float(value) for value in given]


def _place_in_order(
    schema: Schema, observed: ObservedLevels, order: Sequence[Label] | str | None
) -> list[bool]:
    """Tell the schema each alternative's position. Returns whether each position holds only one."""
    if isinstance(order, str):
        if OWN_NEST in observed.groups.values:
            raise DataError(
                f"The outside alternative {show(schema.roles.outside)} needs a position in "
                f"{show(order)}. List its rows with one, or give order= the labels in order."
            )
        ranked = _natural_order(schema, observed.groups, show(order))
        schema.use_group_column(ranked, observed.group_of_label)
        return [observed.group_sizes[position] == 1 for position in ranked]

    if order is not None:
        ranked = _listed_order(schema, observed, order)
    elif schema.roles.alt == POSITION:
        raise DataError("Without alt=, OGEV needs order= to name a column of positions.")
    else:
        ranked = _natural_order(schema, observed.labels, observed.source)
    schema.label_groups = {label: position for position, label in enumerate(ranked)}
    return [True] * len(ranked)


def _listed_order(schema: Schema, observed: ObservedLevels, order: Sequence[Label]) -> list[Label]:
    """Check that a list names each alternative once, and return it in the data's spelling."""
    if isinstance(order, set | frozenset | dict):
        raise TypeError("order must be a list of the labels in order, or a column's name.")
    ranked = [known_label(observed, label, "order") for label in order]
    times = Counter(ranked)
    for label in [*schema.labels, *ranked]:
        if times[label] != 1:
            raise DataError(
                f"order must list each alternative in {observed.source} once, but has "
                f"{show(label)} {times[label]} times. For ties, give a column of positions."
            )
    return ranked


def _natural_order(schema: Schema, levels: Levels, source: str) -> list[Label]:
    """Rank a column's values by their size or their categories. ``source`` names the column."""
    if not levels.has_order:
        raise DataError(
            f"OGEV needs an order, and {first_few(levels.values)} in {source} have none but the "
            "alphabet's. Pass order= with the labels in order, or use numbers or an ordered "
            "categorical."
        )
    ranked = levels.values if levels.ordered else sort_labels(levels.values)
    # In a response such as 'bad + fair + good', the user has written the order out.
    is_written = schema.summands and schema.array_names is None
    if not is_written and _is_only_alphabetical(ranked):
        raise DataError(
            f"{first_few(ranked)} in {source} are in alphabetical order, which pandas gives by "
            "default. Pass order= with the labels in their true order, even if it is this one, or "
            "a column of numbers."
        )
    return ranked


def _is_only_alphabetical(labels: list[Label]) -> bool:
    """Tell whether text is in the alphabet's order, and does not itself show that to be meant.

    Single letters do show it, and so do rising numbers among the same words, as in 18-24, 25-34.
    """
    texts = [label for label in labels if isinstance(label, str)]
    if len(labels) < 3 or len(texts) < len(labels):
        return False
    if texts != sorted(texts) or all(len(text) == 1 for text in texts):
        return False
    figures = [float(match[0]) for text in texts if (match := re.search(r"-?\d*\.?\d+", text))]
    words = {"".join(filter(str.isalpha, text)) for text in texts}
    if len(figures) < len(texts) or len(words) > 1:
        return True
    return any(a >= b for a, b in itertools.pairwise(figures))
