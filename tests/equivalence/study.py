"""A study: one way to state a model and its policy, on simulated data."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import dask.dataframe as dd
import numpy as np

import gevlogit as gl
from tests.support import KINDS, choose, grid

LABELS = list("abcd")
N_CASES = 240

#: The options that every spelling is crossed with.
OPTIONS = {
    "kind": KINDS,
    "style": ["plain", "money", "rich"],
    "weights": ["unweighted", "frequencies", "sampled"],
    "errors": ["default", "clustered"],
    "sets": ["full", "ragged"],
}
PLAIN_TERMS = ("x + price", "z")
RICH_TERMS = ("x + price + standardize(x):z + w:sale + C(grade)", "center(z)")
NESTS = {"low": ["a", "b"], "high": ["c", "d"]}
OVERLAP = {"low": {"a": 1, "b": 1, "c": 0.5}, "high": {"c": 0.5, "d": 1}}
OVERLAP_FREE = {"low": ["a", "b", "c"], "high": ["c", "d"]}
MODELS = {
    "MNLogit": ({}, {}),
    "NestedLogit": ({"nests": NESTS}, {"nests": "nest", "sigma": "common"}),
    "OGEV": ({"order": LABELS}, {"order": "position", "window_weights": [0.4, 0.6]}),
    "CrossNestedLogit": (
        {"nests": OVERLAP, "sigma": "common"},
        {"nests": OVERLAP_FREE, "sigma": "common"},
    ),
    "MixedLogit": (
        {"random": {"x": "normal"}, "draws": 8},
        {"random": {"x": "lognormal"}, "draws": 8, "panel": "person", "nests": {"low": ["a", "b"]}},
    ),
}


def unchanged(value):
    return value


@dataclass(frozen=True)
class Study:
    """``table`` is always long. The functions turn it into what the package is given."""

    kind: str
    table: object
    attributes: str
    choosers: str
    options: dict
    fit_options: dict
    response: str = "choice"
    #: Applied to the fit's table, and to every other table.
    fit_form: Callable = unchanged
    new_form: Callable = unchanged
    #: Applied to the fitted results.
    afterwards: Callable = unchanged
    #: Whether answers are asked for with the table, and not for the fit's own data.
    passes_data: bool = False
    is_lazy: bool = False
    #: The estimated parameters as the other spelling has them, from ``all_params``.
    restated: Callable | None = None
    context: Callable = contextlib.nullcontext
    #: The attribute that is money, if there is one.
    cost: str | None = "price"
    #: The package's labels as the table's.
    plain_labels: dict = field(default_factory=dict)
    #: A pattern for the answers, or their entries, that rightly differ from the other spelling's.
    unlike: str = "$^"

    def given(self, **options):
        return replace(self, options={**self.options, **options})

    def without(self, *names):
        if not self.options.keys() & names:
            return self
        return replace(self, options={k: v for k, v in self.options.items() if k not in names})

    @property
    def formula(self):
        bar = f"{self.attributes} | " * ("alt" in self.options)
        return f"{self.response} ~ {bar}{self.choosers}"

    def fit(self):
        model = getattr(gl, self.kind).from_formula(
            self.formula, self.fit_form(self.table), **self.options
        )
        return self.afterwards(model.fit(**self.fit_options))

    @property
    def data(self):
        return self.baseline if self.passes_data else None

    @property
    def summed_data(self):
        """For answers that add up over the cases, which a Dask fit gives for its own."""
        return None if self.is_lazy else self.data

    @property
    def summed_policy(self):
        return dd.from_pandas(self.policy, 3, sort=False) if self.is_lazy else self.policy

    @property
    def baseline(self):
        return self.new_form(self.table)

    @property
    def policy(self):
        """Alternative a gets better and dearer, by about as much; b leaves half of the cases."""
        table, first = self.table, self.table["alt"] == "a"
        table = table.assign(x=table["x"] + first, price=table["price"] + 0.9 * first)
        withdrawn = (table["alt"] == "b") & (table["origin"] % 2 == 0)
        if "available" in self.options:
            return self.new_form(table.assign(offered=table["offered"] * ~withdrawn))
        return self.new_form(table[~withdrawn])


@cache
def simulated_table():
    table, rng = grid(N_CASES, LABELS, seed=11), np.random.default_rng(12)
    case, position = table["case"], table["alt"].map(LABELS.index)
    table = table.assign(
        origin=case,
        person=case // 3,
        village=case // 6,
        times=1 + case // 3 % 3,
        weight=0.5 + case // 3 % 4 / 2,
        position=position,
        nest=np.where(position < 2, "low", "high"),
        grade=rng.choice(["fair", "good"], len(table)),
        sale=rng.integers(0, 2, len(table)),
        v=rng.normal(size=len(table)),
        offered=1,
    )
    taste = np.exp(0.5 * rng.normal(size=N_CASES))[table["person"]]
    u = taste * table["x"] - table["price"] + 0.5 * table["v"] + 0.2 * position * table["z"]
    shocks = gl.shocks.CrossNestedGEV([[1, 1, 0.5, 0], [0, 0, 0.5, 1]], 0.15, delta=1.5)
    return choose(table, u, shocks, seed=13)


def study_of(kind, style, weights, errors, sets):
    table, rich = simulated_table(), style == "rich"
    if sets == "ragged":
        # Some cases lack a whole nest.
        absent = (table["case"] % 5 == 0) & (table["nest"] == "high")
        absent |= (table["case"] % 5 == 1) & (table["alt"] == "a")
        chosen_absent = (absent * table["choice"]).groupby(table["case"]).transform("max")
        table = table[~absent | (chosen_absent == 1)]
    options = {"case": "case", "alt": "alt", **MODELS[kind][rich]}
    if style == "money":
        options["numeraire"] = "price"
    if weights != "unweighted":
        options.update(
            {"freq_weights": "times"} if weights == "frequencies" else {"sample_weights": "weight"}
        )
    fit_options = {"rum": True, "restarts": 0}
    if errors == "clustered":
        fit_options.update(cov_type="cluster", cov_kwds={"groups": "village"})
    return Study(kind, table, *(RICH_TERMS if rich else PLAIN_TERMS), options, fit_options)
