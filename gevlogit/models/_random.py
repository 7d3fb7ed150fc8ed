"""The arguments that the mixed logit and latent classes share."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

from gevlogit._errors import check_option, first_few
from gevlogit.data._learn import Survey
from gevlogit.data._limits import MAX_DRAWS
from gevlogit.data._schema import Schema
from gevlogit.estimation._model import Data
from gevlogit.models._apart import marked_if_apart
from gevlogit.models._trees import build_tree
from gevlogit.specification._mixing import DISTRIBUTIONS, RANDOM_SCALE
from gevlogit.specification._naming import coefficient_names, named_coefficients
from gevlogit.specification._nesting import Nesting
from gevlogit.specification._random_tastes import RandomTastes

#: The nodes of a model that has yet to choose its own.
_NODES = 4096
#: The points of the answers, for one random coefficient, for two, for three and for more; and the
#: same where some are lognormal, whose tails need points too.
_POINTS, _LOGNORMAL_POINTS = (128, 256, 1024, 2048), (256, 512, 2048, 4096)


def check_count(name: str, value: Any, least: int, most: int) -> None:
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")


def panel_columns(own: Mapping[str, Any]) -> dict[str, Any]:
    if own["draws"] is not None:
        check_count("draws", own["draws"], 2, MAX_DRAWS)
    check_count("seed", own["seed"], 0, 2**62)
    return {"panel": own["panel"], "group": own["nests"] if isinstance(own["nests"], str) else None}


def optional_nests(schema: Schema, survey: Survey, data: Data, own: Mapping[str, Any]) -> Nesting:
    if own["nests"] is None:
        return Nesting.rooted("sigma", [0])
    return marked_if_apart(build_tree(schema, survey, own["nests"], own["sigma"]), data.source())


def random_tastes(schema: Schema, own: Mapping[str, Any]) -> RandomTastes:
    numeraire = own.get("numeraire")
    random, correlated, names = own["random"], own["correlated"], coefficient_names(schema)
    if not isinstance(random, Mapping) or not random:
        raise TypeError(f"random must be a dict such as {{'price': 'normal'}}, not {random!r}.")
    laws = {}
    for name, law in random.items():
        check_option(f"The law of {name!r}", law, tuple(DISTRIBUTIONS))
        if name == numeraire and not law.endswith("lognormal"):
            raise ValueError(
                f"The numeraire {name!r} can only be random as 'lognormal', since its size is "
                "the inverse of the scale and must stay positive."
            )
        law = "scale" if name == numeraire else law
        laws.update(dict.fromkeys(named_coefficients(schema, name, "random"), law))
    columns = list(laws)
    normal = [k for k in columns if laws[k].endswith("normal")]
    if isinstance(correlated, bool | None):
        joint = normal if correlated else []
    else:
        listed = [correlated] if isinstance(correlated, str) else correlated
        joint = [k for name in listed for k in named_coefficients(schema, name, "correlated")]
    if correlated and (len(set(joint)) < 2 or not set(joint) <= set(normal)):
        raise ValueError(
            "correlated needs two or more coefficients that are normal or lognormal in random=. A "
            "uniform or triangular one cannot be correlated, nor can the numeraire."
        )
    if correlated is True and (apart := [names[k] for k in columns if k not in joint]):
        raise ValueError(
            f"correlated=True cannot include {first_few(apart)}: only normal and lognormal "
            "coefficients other than the numeraire can be correlated. To leave it independent, "
            f"pass correlated={[names[k] for k in joint]}."
        )
    entries = [
        (q, j)
        for q, row in enumerate(columns)
        for j, column in enumerate(columns[: q + 1])
        if q == j or (row in joint and column in joint)
    ]
    labels = [str(names[k]) for k in columns]
    points = (
        _POINTS if set(laws.values()) <= {"normal", "uniform", "triangular"} else _LOGNORMAL_POINTS
    )
    return RandomTastes(
        schema.n_coefficients,
        labels,
        columns,
        [DISTRIBUTIONS.get(law, RANDOM_SCALE) for law in laws.values()],
        entries,
        points[min(len(columns), len(points)) - 1] if own["draws"] is None else int(own["draws"]),
        int(own["seed"]),
        n_nodes=_NODES if own["draws"] is None else int(own["draws"]),
        is_automatic=own["draws"] is None,
    )
