"""The nested logit, and the reading of ``nests=`` into a tree, which other models use too.

A *group* is a set of alternatives that the nesting treats alike: here, those that sit directly in
one nest. The schema maps alternatives to groups, and the `Nesting` knows only the groups.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeGuard

import numpy as np

from gevlogit._errors import DataError, check_option, show, suggest
from gevlogit._limits import MAX_NEST_DEPTH
from gevlogit._types import Label, Table
from gevlogit.data._block import Block
from gevlogit.data._dataset import Dataset
from gevlogit.data._labels import locate
from gevlogit.data._learn import ObservedLevels
from gevlogit.data._partitioned import Source
from gevlogit.data._schema import Schema
from gevlogit.models._base import ChoiceModel
from gevlogit.models._options import FormulaOptions, Options
from gevlogit.specification._nesting import Nest, Nesting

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

    _group_option = "nests"

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Table,
        *,
        nests: Mapping[Label, object] | str | None = None,
        sigma: Literal["free", "common"] = "free",
        **options: Unpack[FormulaOptions],
    ) -> NestedLogit:
        """Build the model from a formula and a table; see the class and `MNLogit.from_formula`."""
        return cls._from_formula(locals())

    def _nest(
        self, schema: Schema, observed: ObservedLevels, data: Dataset, options: Options
    ) -> Nesting:
        return build_tree(schema, observed, data, options["nests"], options["sigma"])


def known_label(observed: ObservedLevels, label: Label, where: str) -> Label:
    """Find the data's own spelling of an alternative that the argument ``where`` names."""
    (position,) = locate([label], observed.known)
    if position < 0:
        raise DataError(
            f"{where} names {show(label)}, which is not an alternative in {observed.source}. "
            + suggest(label, observed.known)
        )
    return observed.known[position]


def is_collection(members: object) -> TypeGuard[Iterable[Label]]:
    """Tell a list, or anything like one, from a single label."""
    return isinstance(members, Iterable) and not isinstance(members, str | bytes)


def scale_of(nesting: Nesting, name: Label, sigma: str) -> int:
    """Return the number of a nest's scale under the option ``sigma``, adding it if it is new."""
    return nesting.parameter("sigma" if sigma == "common" else f"sigma[{name}]")


def build_tree(
    schema: Schema,
    observed: ObservedLevels,
    data: Dataset,
    nests: Mapping[Label, object] | str,
    sigma: str,
) -> Nesting:
    """Build the nesting that ``nests`` describes, and give the schema each alternative's group."""
    check_option("sigma", sigma, ("free", "common"))
    if isinstance(nests, str):
        nesting = _tree_from_column(schema, observed, sigma)
    elif isinstance(nests, Mapping) and nests:
        nesting = _tree_from_dict(schema, observed, nests, sigma)
    else:
        raise TypeError(
            "nests must be a dict such as {'ground': ['train', 'bus', 'car']}, or the name of a "
            f"column that gives each row's nest, not {nests!r}."
        )
    apart = len(nesting.nests) > 1 and not _nests_meet(nesting, data.source())
    return replace(nesting, apart=apart)


def _tree_from_column(schema: Schema, observed: ObservedLevels, sigma: str) -> Nesting:
    """Make a nest of each value of the column that has several alternatives in some case."""
    nesting = Nesting.rooted("delta", [])
    schema.use_group_column(observed.groups.values, observed.group_of_label)
    for group, name in enumerate(observed.groups.values):
        if observed.group_sizes[name] > 1:
            scale = scale_of(nesting, name, sigma)
            nesting.nests.append(Nest(str(name), scale, 0, [(group, None)]))
        else:
            nesting.nests[0].members.append((group, None))
            nesting.lone[group] = str(name)
    return nesting


class _Branch(NamedTuple):
    """A nest as the user wrote it."""

    name: str
    #: The alternatives directly in it, and the nests inside it.
    labels: list[Label]
    inner: list[_Branch]

    def descendants(self) -> Iterator[_Branch]:
        for branch in self.inner:
            yield branch
            yield from branch.descendants()

    def n_members(self, offered: set[Label]) -> int:
        """Count its alternatives that are ever on offer, and its inner nests that hold any."""
        n_inner = sum(branch.n_members(offered) > 0 for branch in self.inner)
        return len(offered.intersection(self.labels)) + n_inner


def _read_branch(
    name: str, members: object, observed: ObservedLevels, nest_of: dict[Label, str], depth: int
) -> _Branch:
    """Read one nest and those inside it. ``nest_of`` collects the alternatives met so far."""
    if depth > MAX_NEST_DEPTH:
        raise DataError(f"The nests are more than {MAX_NEST_DEPTH} deep, which is the limit.")
    listed = members if is_collection(members) and not isinstance(members, Mapping) else [members]
    branch = _Branch(name, [], [])
    for member in listed:
        if isinstance(member, Mapping):
            for inner_name, inner in member.items():
                child = _read_branch(str(inner_name), inner, observed, nest_of, depth + 1)
                branch.inner.append(child)
        elif isinstance(member, list | set):
            raise DataError(f"A nest inside {name!r} has no name. Write it as {{'name': [...]}}.")
        else:
            label = known_label(observed, member, f"The nest {name!r}")
            if label in nest_of:
                raise DataError(
                    f"{show(label)} is in both {nest_of[label]!r} and {name!r}. A nested logit "
                    "lists each alternative once; for nests that overlap, use CrossNestedLogit."
                )
            nest_of[label] = name
            branch.labels.append(label)
    if not branch.labels and not branch.inner:
        raise DataError(f"The nest {name!r} is empty. List its alternatives, or remove it.")
    return branch


def _tree_from_dict(
    schema: Schema, observed: ObservedLevels, nests: Mapping[Label, object], sigma: str
) -> Nesting:
    """Make the nests that are listed. Each nest's number is also that of its group."""
    root = _read_branch("", nests, observed, {}, 0)
    for name, count in Counter(branch.name for branch in root.descendants()).items():
        if count > 1:
            raise DataError(f"Two nests are named {name!r}. Give each its own name.")
    nesting, offered = Nesting.rooted("delta", [0]), set(schema.labels)
    groups = dict.fromkeys(schema.labels, 0)

    def attach(branch: _Branch, parent: int) -> None:
        """Add a branch, and then those inside it, beneath the nest numbered ``parent``."""
        if branch.n_members(offered) > 1:
            home = len(nesting.nests)
            scale = scale_of(nesting, branch.name, sigma)
            nesting.nests.append(Nest(branch.name, scale, parent, [(home, None)]))
            groups.update(dict.fromkeys(branch.labels, home))
        else:
            # A nest with one member has no scale, so the member joins the nest above.
            home = parent
            groups.update({label: home for label in branch.labels if label in offered})
        for inner in branch.inner:
            attach(inner, home)

    for branch in root.inner:
        attach(branch, 0)
    schema.label_groups = groups
    return nesting


def _count_meetings(nesting: Nesting, block: Block) -> int:
    groups = block.slot_groups
    offered = np.ones((len(groups), 1), dtype=bool) if block.absent is None else ~block.absent
    return int(nesting.meetings(groups, offered).sum())


def _nests_meet(nesting: Nesting, source: Source) -> bool:
    """Tell whether any case chooses between top-level nests, which separate samples never do.

    A part of a large table nearly always shows it, so the whole is read only if that does not.
    """
    parts = [part for part in (source.pilot(), source) if part is not None]
    return any(part.total(partial(_count_meetings, nesting)) for part in parts)
