"""Reading the ``nests`` argument of a nested logit into a tree."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from gevlogit._errors import DataError, check_option, show, suggest
from gevlogit.data._learn import Survey
from gevlogit.data._limits import MAX_NEST_DEPTH
from gevlogit.data._schema import Schema
from gevlogit.data._values import locate
from gevlogit.specification._nesting import Nest, Nesting

#: A nest as read: its name, its own alternatives and the nests inside it.
_Branch = tuple[str, list[Any], list["_Branch"]]


def known_label(survey: Survey, label: Any, where: str) -> Any:
    """The data's own spelling of an alternative that an argument names."""
    (position,) = locate([label], survey.known)
    if position < 0:
        raise DataError(
            f"{where} names {show(label)}, which is not an alternative in {survey.source}. "
            + suggest(label, survey.known)
        )
    return survey.known[position]


def is_collection(members: Any) -> bool:
    return isinstance(members, Iterable) and not isinstance(members, str | bytes)


def scale_of(nesting: Nesting, name: Any, sigma: str) -> int:
    return nesting.parameter("sigma" if sigma == "common" else f"sigma[{name}]")


def _read(name: str, members: Any, survey: Survey, seen: dict[Any, str], depth: int) -> _Branch:
    if depth > MAX_NEST_DEPTH:
        raise DataError(f"The nests are more than {MAX_NEST_DEPTH} deep, which is the limit.")
    labels, inner = [], []
    for member in (
        members if is_collection(members) and not isinstance(members, Mapping) else [members]
    ):
        if isinstance(member, Mapping):
            inner += [_read(str(k), v, survey, seen, depth + 1) for k, v in member.items()]
        elif isinstance(member, list | set):
            raise DataError(f"A nest inside {name!r} has no name. Write it as {{'name': [...]}}.")
        else:
            label = known_label(survey, member, f"The nest {name!r}")
            if label in seen:
                raise DataError(
                    f"{show(label)} is in both {seen[label]!r} and {name!r}. A nested logit lists "
                    "each alternative once; for nests that overlap, use CrossNestedLogit."
                )
            seen[label] = name
            labels.append(label)
    if not labels and not inner:
        raise DataError(f"The nest {name!r} is empty. List its alternatives, or remove it.")
    return name, labels, inner


def _names(branch: _Branch) -> list[str]:
    return [name for inner in branch[2] for name in (inner[0], *_names(inner))]


def build_tree(schema: Schema, survey: Survey, nests: Any, sigma: str) -> Nesting:
    """A group is the alternatives that sit directly in one nest."""
    check_option("sigma", sigma, ("free", "common"))
    nesting = Nesting.rooted("delta", [])
    if schema.roles.group is not None:
        schema.use_group_column(survey.groups.values, survey.homes)
        for group, name in enumerate(survey.groups.values):
            if survey.group_sizes[name] > 1:
                nesting.nests.append(
                    Nest(str(name), scale_of(nesting, name, sigma), 0, [(group, None)])
                )
            else:
                nesting.nests[0].members.append((group, None))
                nesting.lone[group] = str(name)
        return nesting
    if not isinstance(nests, Mapping) or not nests:
        raise TypeError(
            "nests must be a dict such as {'ground': ['train', 'bus', 'car']}, or the name of a "
            f"column that gives each row's nest, not {nests!r}."
        )
    root = _read("", nests, survey, {}, 0)
    names = _names(root)
    for name in names:
        if names.count(name) > 1:
            raise DataError(f"Two nests are named {name!r}. Give each its own name.")
    offered, groups = set(schema.labels), dict.fromkeys(schema.labels, 0)

    def in_use(branch: _Branch) -> int:
        return len(offered.intersection(branch[1])) + sum(in_use(inner) > 0 for inner in branch[2])

    def attach(branch: _Branch, parent: int) -> None:
        name, labels, inner = branch
        # A nest with one member has no scale of its own, and is no nest at all.
        real = in_use(branch) > 1
        if real:
            nesting.nests.append(Nest(name, scale_of(nesting, name, sigma), parent))
            parent = len(nesting.nests) - 1
            nesting.nests[parent].members.append((parent, None))
        groups.update({label: parent for label in labels if real or label in offered})
        for child in inner:
            attach(child, parent)

    nesting.nests[0].members.append((0, None))
    for branch in root[2]:
        attach(branch, 0)
    schema.label_groups = groups
    return nesting
