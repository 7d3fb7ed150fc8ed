"""The cross-nested logit, in which each alternative is a group of its own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

from gevlogit._errors import DataError, check_option, show
from gevlogit._types import Label, Table
from gevlogit.data._dataset import Dataset
from gevlogit.data._learn import ObservedLevels
from gevlogit.data._schema import Schema
from gevlogit.models._base import ChoiceModel
from gevlogit.models._nested import is_collection, known_label, scale_of
from gevlogit.models._options import FormulaOptions, Options
from gevlogit.specification._nesting import Nest, Nesting

if TYPE_CHECKING:
    from typing_extensions import Unpack


class CrossNestedLogit(ChoiceModel):
    """The cross-nested logit, in which an alternative may belong in part to several nests.

    ``P_a = ∂S/∂u_a`` with ``S = δ ln Σ_r (Σ_a α_ra^(δ/σ_r) exp(u_a/σ_r))^(σ_r/δ)``, where each
    alternative's allocations ``α_ra`` add up to 1.

    Parameters
    ----------
    endog, exog : array_like
        As for `MNLogit`. Most models are built with `from_formula`.
    nests : dict
        Lists of alternatives by the nest's name, whose allocations ``alpha[nest,alt]`` are then
        estimated, the first of each alternative being implied; or ``{nest: {alt: allocation}}``
        to fix them. Alternatives left out stand alone, and a nest of one has no scale.
    sigma : {"free", "common"}
        A scale ``sigma[nest]`` for each nest, or one ``sigma`` for all.
    **options
        See `MNLogit.from_formula`.

    Examples
    --------
    >>> import gevlogit as gl
    >>> fit = gl.CrossNestedLogit.from_formula(
    ...     "choice ~ gcost + wait", gl.datasets.load_travel_mode(), case="individual", alt="mode",
    ...     nests={"ground": {"train": 1, "bus": 1, "car": 0.8}, "own": {"car": 0.2}},
    ... ).fit()
    >>> print(fit.all_params["alpha[own,car]"])
    0.2
    """

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Table,
        *,
        nests: Mapping[Label, object] | None = None,
        sigma: Literal["free", "common"] = "free",
        **options: Unpack[FormulaOptions],
    ) -> CrossNestedLogit:
        """Build the model from a formula and a table; see the class and `MNLogit.from_formula`."""
        return cls._from_formula(locals())

    def _nest(
        self, schema: Schema, observed: ObservedLevels, data: Dataset, options: Options
    ) -> Nesting:
        """Make one level of nests beneath the root, which holds the alternatives left out."""
        check_option("sigma", options["sigma"], ("free", "common"))
        nests = _read_nests(options["nests"], observed)
        listed = dict.fromkeys(label for members in nests.values() for label in members)
        groups = {label: k for k, label in enumerate(dict.fromkeys([*schema.labels, *listed]))}
        schema.label_groups = groups

        # The nests. One with a single alternative on offer takes the overall scale, number 0.
        nesting = Nesting.rooted("delta", [k for label, k in groups.items() if label not in listed])
        nesting.allocations = True
        for name, members in nests.items():
            has_scale = sum(label in schema.labels for label in members) > 1
            scale = scale_of(nesting, name, options["sigma"]) if has_scale else 0
            nesting.nests.append(Nest(name, scale, 0))

        # Their members. An alternative in several nests has a simplex of allocations.
        for label in listed:
            homes = [nest for nest in nesting.nests[1:] if label in nests[nest.name]]
            given = [nests[nest.name][label] for nest in homes]
            if len(homes) == 1:
                if given[0] is not None and abs(given[0] - 1) > 1e-9:
                    raise ValueError(
                        f"The allocations of {show(label)} must add up to 1, not {given[0]:g}. Put "
                        "the rest in another nest, which may hold it alone."
                    )
                homes[0].members.append((groups[label], None))
                continue
            weights = [nesting.parameter(f"alpha[{nest.name},{label}]") for nest in homes]
            nesting.simplexes.append(weights)
            for nest, weight, value in zip(homes, weights, given, strict=True):
                nest.members.append((groups[label], weight))
                if value is not None:
                    nesting.given[weight] = value
        return nesting


def _read_nests(nests: object, observed: ObservedLevels) -> dict[str, dict[Label, float | None]]:
    """Read each nest's members, with their allocations where given. Zeros are left out."""
    if not isinstance(nests, Mapping) or not nests or not all(map(is_collection, nests.values())):
        raise TypeError(
            "nests must be a dict of lists, or of dicts of allocations, such as "
            f"{{'fast': ['air', 'car'], 'ground': ['car', 'bus']}}, not {nests!r}."
        )
    by_nest = {}
    for name, members in nests.items():
        if isinstance(members, Mapping):
            pairs = list(members.items())
        else:
            pairs = [(label, None) for label in members]
        if any(is_collection(value) or isinstance(label, Mapping | list) for label, value in pairs):
            raise TypeError(f"A cross-nested logit has one level, but {name!r} holds another nest.")
        labels = [known_label(observed, label, f"The nest {name!r}") for label, _ in pairs]
        if len(set(labels)) < len(labels) or not labels:
            raise DataError(f"The nest {name!r} must list some alternatives, each once.")
        by_nest[str(name)] = {
            label: None if value is None else float(value)
            for label, (_, value) in zip(labels, pairs, strict=True)
            if value != 0
        }
    return by_nest
